"""The parts of the report that time kernels: alone, beside `cpu`, and in other variants."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np

import gputdi
from benchmarks.card.parts import Tell
from benchmarks.card.sizes import IS_REHEARSAL, SIZES
from gputdi.backends.cuda import source
from gputdi.backends.cuda.roofline import WORK
from gputdi.diagnostics.benchmark.measuring import kernel_rows, kernel_sizes
from gputdi.diagnostics.benchmark.peaks import measured_peaks
from gputdi.diagnostics.benchmark.report import as_text, largest, peaks_in_words
from gputdi.diagnostics.benchmark.timing import hardware
from gputdi.diagnostics.workloads import Call, difference, rows_of, tolerance_of, totals, workloads
from gputdi.engine.precision import wants_pairs
from gputdi.utils.cores import usable_cores
from gputdi.utils.kernel_files import compiled_kernel, kernel_text

_ROUNDS = 1 if IS_REHEARSAL else 7
# One thread takes some tenths of a millisecond for so many rounds of peak.cu.
_BUSY_ROUNDS = 1 << 16
_MAIN_WORK = "U16_3 from totals", "X2, Y2, Z2 from totals"
# By constant of gputdi.backends.cuda.source: the kernels that it shapes, and the values to try.
_VARIANTS = {
    "_TILE_BLOCKS": ("on_tiles", (5, 7)),
    "DECIMATE_RUN": ("decimate", (2, 8)),
}


def _busy_launch() -> Callable[[], None]:
    """A launch that occupies the stream. An idle card would time the host's next launch too."""
    cupy = import_module("cupy")
    kernel = compiled_kernel(cupy.cuda.runtime.getDevice(), kernel_text("peak.cu"), "peak_floats")
    return partial(kernel, (1,), (1,), (np.int32(_BUSY_ROUNDS), cupy.zeros(1, np.float32)))


def launch_seconds(call: Call) -> dict[str, float]:
    """The time that a call keeps the GPU in each of the back end's kernels, between events."""
    cuda, launch = import_module("cupy").cuda, import_module("gputdi.backends.cuda.launch")
    compiled, events = launch.compiled_kernel, list[tuple[str, Any, Any]]()

    keep_busy = _busy_launch()

    def between_events(device: int, text: str, name: str) -> Callable[..., None]:
        def timed(*arguments: Any) -> None:
            kernel, start, stop = compiled(device, text, name), cuda.Event(), cuda.Event()
            keep_busy()
            start.record()
            kernel(*arguments)
            stop.record()
            events.append((name, start, stop))

        return timed

    call()  # compiles
    rounds = []
    for _ in range(_ROUNDS):
        events.clear()
        with patch.object(launch, "compiled_kernel", between_events):
            call()
        cuda.runtime.deviceSynchronize()
        rounds.append(seconds := defaultdict[str, float](float))
        for name, start, stop in events:
            seconds[name] += cuda.get_elapsed_time(start, stop) / 1e3
    return {name: median(each[name] for each in rounds) for name in rounds[0]}


def _per_sample(seconds: dict[str, float]) -> dict[str, float]:
    return {name: 1e9 * own / SIZES.kernel_samples for name, own in seconds.items()}


def _listed(nanoseconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {own:.3g}" for name, own in nanoseconds.items())


def kernels(scratch: Path, tell: Tell) -> None:
    """The kernels' own time, without the host's, against the least that the card's peaks allow."""
    peaks = measured_peaks()
    tell(peaks_in_words(peaks._asdict()), results={"peaks": peaks._asdict()})
    precision = "mixed" if wants_pairs("cuda", "auto") else "double"
    for work, call in workloads(SIZES.kernel_samples, "cuda").items():
        by_kernel = _per_sample(launch_seconds(call))
        total, least = sum(by_kernel.values()), 1e9 * WORK[work][precision].least_seconds(peaks)
        text = f"{work}: {total:.3g} ns a sample, {total / least:.2g} times the model's least"
        figures = {"work": work, "nanoseconds": total, "least": least, "by_kernel": by_kernel}
        tell(f"{text}\n    {_listed(by_kernel)}", headline=work in _MAIN_WORK, **figures)


def benchmark(scratch: Path, tell: Tell) -> None:
    """The kernels of `gputdi doctor --benchmark`, as whole calls, beside `cpu` on all cores."""
    peaks, rows = measured_peaks(), []
    # The largest size tells the most, and the sizes below it are held against the reference.
    for size in reversed(kernel_sizes(has_gpu=True)):
        own = list(kernel_rows(size, peaks))
        tell(f"timed {size:,} samples", results={"rows": own})
        for row in (row for row in own if row["wrong"]):
            tell("{work} on {way} is off by {error:.1e}".format(**row), wrong=True)
        rows += own
    results = {"hardware": hardware(), "peaks": peaks._asdict(), "rows": rows}
    print(as_text(results))
    for work in _MAIN_WORK:
        if "cpu" in (ways := largest(results)[work]):
            ratio = ways["cpu"]["nanoseconds"] / ways["cuda"]["nanoseconds"]
            tell(f"{work}: {ratio:.3g} times as fast as cpu", headline=True)


@contextmanager
def _built_with(constant: str, value: int) -> Iterator[None]:
    launch = import_module("gputdi.backends.cuda.launch")
    source.kernel_source.cache_clear()
    try:
        with (
            patch.object(source, constant, value),
            patch.object(launch, constant, value, create=True),
        ):
            yield
    finally:
        source.kernel_source.cache_clear()


def builds(scratch: Path, tell: Tell) -> None:
    """Compile the variants into CuPy's cache on disk, while nothing is timed."""
    texts = []
    for constant, (_, values) in _VARIANTS.items():
        for value in values:
            with _built_with(constant, value):
                texts += [
                    source.kernel_source(1),
                    source.kernel_source(20, wants_pairs("cuda", "auto")),
                ]
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(partial(compiled_kernel, 0, name="decimate"), texts))
    tell(f"{len(texts)} modules for the variants", headline=True)


def variants(scratch: Path, tell: Tell) -> None:
    """Time the kernels with other constants and in the other precision, and check each result."""
    streams = totals(SIZES.kernel_samples).to("cuda")
    call = partial(gputdi.process, streams, downsample=10)
    expected, usual = rows_of(call()), _per_sample(launch_seconds(call))
    tell(f"as built, in ns a sample: {_listed(usual)}", by_kernel=usual)

    def compare(variant: str, shaped: str, other: Call) -> None:
        by_kernel = _per_sample(launch_seconds(other))
        ours, theirs = (
            sum(own for name, own in each.items() if shaped in name) for each in (by_kernel, usual)
        )
        is_wrong = not difference(rows_of(other()), expected) < tolerance_of(_MAIN_WORK[1])
        text = f"{variant}: {ours / theirs:.2f} of the time{', and another result' * is_wrong}"
        tell(
            f"{text}\n    {_listed(by_kernel)}", headline=True, wrong=is_wrong, by_kernel=by_kernel
        )

    for constant, (shaped, values) in _VARIANTS.items():
        for value in values:
            with _built_with(constant, value):
                compare(f"{constant} = {value}", shaped, call)
    precision = "double" if wants_pairs("cuda", "auto") else "mixed"
    compare(f"precision {precision}", "on_tiles", partial(call, precision=precision))

"""What users will run on the GPU, from every kernel to a whole file, held against the host."""

import tempfile
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import gputdi
from gputdi.diagnostics.workloads import (
    FS,
    T0,
    Call,
    difference,
    fluctuations,
    l1_rows,
    light_times,
    rows_of,
    smooth_noise,
    tolerance_of,
    totals,
    workloads,
    write_record,
)
from gputdi.engine.devices import host_backend
from gputdi.errors import holding_warnings
from gputdi.inference import spectrum
from gputdi.model import Instrument, Orbits, Sky
from gputdi.model.sources.black_holes import RINGDOWN, Knots
from gputdi.model.sources.surrogate import Surrogate, surrogate_points
from gputdi.records.measurements import streams_of
from gputdi.templates.mergers import MergerEnvelopes

# The samples on which each kernel is checked.
_SAMPLES = 1 << 15
# The length of the file that goes through l1.
_L1_DAYS = 0.125
# A record that states this takes extended precision.
_NO_FLOOR = {"noise": {"optical_path": 0.0, "test_mass": 0.0}}
_BINARIES = [
    [3e-3, 1e-16, 1.0, 1.0, 0.3, 0.2, 0.7, 0.4],
    [7e-3, 0.0, 1.0, 4.0, -0.9, 1.0, 2.0, 3.0],
]
# The duration of the plan on which the binaries' kernels are checked.
_BINARY_SECONDS = 1e6
# The bins of the spectrum that they are added into.
_BINARY_BINS = 8000
_MERGERS = [
    [2e6, 1e6, 0.5, 0.3, 10.0, T0, 1.0, 0.3, 0.8, 0.4, 2.0],
    [2.1e6, 1e6, 0.4, 0.2, 20.0, T0 + 30, 4.0, -0.9, 2.0, 1.4, 5.0],
]


def check_gpu() -> int:
    """Print a line for each call. The status is 1 if any fails or is wrong."""
    device = import_module("cupy").cuda.runtime.getDevice()
    print(f"\nGPU {device} against the host, on {_SAMPLES} samples:")
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder, "record.h5")
        size = write_record(record, _L1_DAYS)
        on_host, on_gpu = kernel_calls("numpy", _SAMPLES), kernel_calls("cuda", _SAMPLES)
        for calls, backend in ((on_host, host_backend()), (on_gpu, "cuda")):
            calls["l1 from a file, in three chunks"] = partial(_l1, record, size // 3, backend)
        verdicts = [_is_sound(work, call, on_host[work]) for work, call in on_gpu.items()]
    return int(not all(verdicts))


def _is_sound(work: str, call: Call, reference: Call) -> bool:
    expected = rows_of(reference())
    try:
        error = difference(rows_of(call()), expected)
    except Exception as failure:  # the report must go on, whatever a broken installation raises
        print(f"  {work:<44} FAILED: {type(failure).__name__}: {failure}", flush=True)
        return False
    is_sound = error < tolerance_of(work)
    print(f"  {work:<44} error {error:.1e}  {'ok' if is_sound else 'WRONG'}", flush=True)
    return is_sound


def kernel_calls(backend: str, size: int) -> dict[str, Call]:
    """Calls that between them launch every kernel, in each arithmetic."""
    place, xp = ("cuda", import_module("cupy")) if backend == "cuda" else ("cpu", np)
    process = partial(gputdi.process, backend=backend)
    streams = totals(size).to(place)
    x = xp.asarray(smooth_noise(1, size)[0])
    tabulated = fluctuations(size).replace(delays=light_times(size)).to(place)
    return {
        **workloads(size, backend, precision="double"),
        "X2, Y2, Z2 from totals, in float pairs": partial(process, streams, precision="mixed"),
        "T2, in compensated arithmetic": partial(process, streams, "T2", closure=False),
        "X2 in extended precision": partial(process, streams.replace(metadata=_NO_FLOOR), "X2"),
        "U16_3 with the delays as arrays": partial(process, tabulated, "U16_3"),
        "A2 with closure, downsampled": partial(process, streams, "A2", closure=True, downsample=2),
        "a Welch spectrum, by FFT": lambda: spectrum(x, FS, size / FS / 8)[1],
        "noise, through locks and a filter": partial(_simulated, size, backend),
        **_template_calls(backend, xp),
        "the envelopes of two mergers": _merger_call(backend, xp),
    }


def _simulated(size: int, backend: str) -> list[Any]:
    """Two beat notes of a locked instrument, whose physics has so many samples."""
    instrument = Instrument(locking="N1-12", antialias=(240, 1.1, 2.9))
    with holding_warnings():
        data = gputdi.simulate(size / FS / 4, FS, instrument=instrument, t0=T0, backend=backend)
    return [streams_of(data)["sci"][link] for link in ("12", "23")]


def _template_calls(backend: str, xp: Any) -> dict[str, Call]:
    orbits = Orbits.keplerian()
    binaries = xp.asarray(_BINARIES)
    plan = gputdi.BinaryPlan(orbits, _BINARY_SECONDS, T0, ["A2", "E2"], backend=backend)
    products = plan.inner_products(smooth_noise(2, _BINARY_BINS), np.eye(2))
    times = T0 + np.linspace(0, 1e5, 64)
    amplitudes = xp.ones((1, times.size), complex)
    phases = xp.asarray(1e-2 * (times - T0)[None])
    modes = times, amplitudes, 1j * amplitudes, phases, Sky(1.0, 0.3), orbits
    return {
        "the spectrum of two binaries": partial(plan.spectrum, binaries, _BINARY_BINS),
        "their inner products": lambda: list(products(binaries)),
        "the response to a mode": lambda: gputdi.modes_to_tdi(*modes, backend=backend).sampled(
            0.1, 1000, T0 + 2e4
        ),
    }


def _merger_call(backend: str, xp: Any) -> Call:
    values = np.array(_MERGERS)
    unit_times = Knots(0.0, 1.0, 10.0, np.inf).between(-1e4, RINGDOWN)
    surrogate = Surrogate.tangent(_made_up_merger, unit_times, surrogate_points(values)[0])
    channels = [gputdi.combination(name) for name in ("A2", "E2")]
    times = T0 + np.linspace(-2e4, 1e3, 40)
    envelopes = MergerEnvelopes(Orbits.keplerian(), channels, "icrs", times, surrogate, values[0])
    return lambda: envelopes.on(xp)(xp.asarray(values), backend)[0]


def _made_up_merger(ratio: float, spin1: float, spin2: float, times: np.ndarray) -> Any:
    """A `waveform` of two harmonics that needs no package."""
    amplitude = (1 + 0.1j * spin1) / (1 + (times / 100) ** 2) ** 0.25
    orbit = (5 + ratio + spin2) * np.arcsinh(times / 50)
    return {(2, 2): (amplitude, 2 * orbit), (3, 3): (amplitude / ratio, 3 * orbit)}


def _l1(record: Path, chunk_size: int, backend: str) -> np.ndarray:
    output = record.with_name(f"{backend}.h5")
    gputdi.l1_file(record, output, backend=backend, chunk_size=chunk_size)
    return l1_rows(output)

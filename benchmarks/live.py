"""`L1Stream` on a broken week against the batch, and its cost for a packet over a month.

python -m benchmarks.live [DAYS of the month]
"""

import itertools
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gputdi
from gputdi.model import Flaw, Instrument, realistic
from gputdi.utils.arrays import finite_runs

_DAY = 86400.0
_BANDS = 0.0005, 0.001, 0.002, 0.006, 0.02, 0.06, 0.14
_UNEVEN = 300, 77.25, 611, 5, 300, 2000
# A spectrum's segment holds so many cycles of its lowest frequency.
_CYCLES = 8


class Run(NamedTuple):
    """What a stream gave. After each packet, its data reached `latencies` seconds past that."""

    tdi: gputdi.TDI
    latencies: list[float]


def streamed(data: gputdi.Measurements, lengths: Iterable[float], **options: Any) -> Run:
    """Push a record in packets of these lengths in seconds, in turn."""
    stream, parts, latencies = gputdi.L1Stream(**options), [], []
    start, end, cycle = data.t0, data.t0 + data.size / data.fs, itertools.cycle(lengths)
    while start < end:
        stop = min(start + next(cycle), end)
        if part := stream.push(data.crop(start, stop)):
            parts.append(part)
        if parts:
            latencies.append(stop - parts[-1].t0 - parts[-1].size / parts[-1].fs)
        start = stop
    return Run(gputdi.concatenate([*parts, stream.close()]), latencies)


def noise_over_the_batch(live: gputdi.TDI, batch: gputdi.TDI, edges: Sequence[float]) -> np.ndarray:
    """The ratio of the amplitude spectra after the settling, as (combinations, bands in Hz)."""
    from scipy.signal import welch

    settled = max((each.stop for each in live.events if each.kind == "settling"), default=live.t0)
    span = max(settled, live.t0, batch.t0), min(live.times[-1], batch.times[-1])
    length, ratios = round(_CYCLES / edges[0] * live.fs), []
    for name in batch:
        pair = np.array([each.crop(*span)[name] for each in (live, batch)])
        runs = [(a, b) for a, b in finite_runs(pair.sum(axis=0)) if b - a >= length]
        spectra = [
            welch(pair[:, a:b], live.fs, ("kaiser", 18), length, detrend="linear") for a, b in runs
        ]
        f = spectra[0][0]
        powers = sum((b - a) * own for (a, b), (_, own) in zip(runs, spectra, strict=True))
        bands = np.array(
            [powers[:, (f >= a) & (f < b)].sum(axis=1) for a, b in itertools.pairwise(edges)]
        )
        ratios.append(np.sqrt(bands[:, 0] / bands[:, 1]))
    return np.array(ratios)


def broken_week() -> None:
    """Print the noise of a week with every kind of flaw, over the batch's."""
    flaws = [
        Flaw("gap", 0.3 * _DAY, duration=100),
        Flaw("clock_reset", 0.8 * _DAY),
        Flaw("dark_arm", 1.5 * _DAY, duration=6000),
        Flaw("gap", 2.2 * _DAY, duration=25_000),
        Flaw("clock_reset", 2.3 * _DAY, link="23"),
        Flaw("tilt_jump", 2.3 * _DAY),
        Flaw("range_jump", 3.1 * _DAY),
        Flaw("glitch", 3.6 * _DAY),
        Flaw("kick", 4.1 * _DAY),
        Flaw("dropout", 4.7 * _DAY, duration=3000),
        Flaw("range_outlier", 5.2 * _DAY),
        Flaw("angle_spike", 5.5 * _DAY),
        Flaw("range_hole", 6.0 * _DAY, duration=200),
    ]
    lisa = realistic(Instrument(), duration=7 * _DAY)
    data = gputdi.simulate(7 * _DAY, instrument=lisa, total=True, flaws=flaws)
    with tempfile.TemporaryDirectory() as folder:
        data.write(record := Path(folder, "record.h5"))
        gputdi.l1_file(record, Path(folder, "l1.h5"))
        batch = gputdi.read_tdi(Path(folder, "l1.h5"))
    live, latencies = streamed(data, _UNEVEN)
    print(f"Final after at most {max(latencies):.0f} s")
    for name, tdi in (("live", live), ("batch", batch)):
        print(
            name,
            tdi.flags.sum(),
            "flagged:",
            ", ".join(f"{each.kind} at {each.start:.0f} s" for each in tdi.events),
        )
    # Only the first settling is left out. The one after the coefficients' jump counts.
    first = live.events[0].stop
    live = gputdi.concatenate([live.crop(first + 1)])
    live.metadata["events"] = ()
    print("bands from [mHz]", *(f"{1e3 * edge:6g}" for edge in _BANDS[:-1]))
    for name, ratios in zip(batch, noise_over_the_batch(live, batch, _BANDS), strict=True):
        print(f"{name:16}", *(f"{ratio:6.3f}" for ratio in ratios))


def month(days: int) -> None:
    """Print the time for a packet of five minutes and the peak memory, day by day."""
    from gputdi.io.simulation import write_simulation
    from gputdi.simulation.simulator import Simulator

    simulator = Simulator(
        days * _DAY, 4.0, realistic(Instrument(), duration=days * _DAY), total=True
    )
    stream = gputdi.L1Stream()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{day}.h5") for day in range(days)]
        write_simulation(simulator, paths, False, None, lambda *_: None)
        for day, path in enumerate(paths):
            data, seconds = gputdi.read(path), []
            for start in data.t0 + np.arange(0, _DAY, 300):
                packet, before = data.crop(start, start + 300), time.perf_counter()
                stream.push(packet)
                seconds.append(time.perf_counter() - before)
            del data, packet
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            times = f"median {np.median(seconds):.3f} s, longest {max(seconds):.3f} s"
            print(f"day {day + 1:2}: {times}, peak {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("always", gputdi.DataWarning)
    month(int(sys.argv[1]) if sys.argv[1:] else 30)
    broken_week()

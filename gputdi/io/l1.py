"""What a complete Mojito file has beside the combinations: eta, light times, orbits and noise."""

import math
from itertools import pairwise
from typing import Any

import h5py
import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.ground.arrays import runs_of
from gputdi.inference.cross_spectra import cross_spectra, log_frequencies, segment_length
from gputdi.io.draft import allocate
from gputdi.io.tdi import describe_sampling, flagged_runs
from gputdi.model.orbits import Orbits
from gputdi.model.sky import rotation
from gputdi.records.tables import Sampling

CHANNELS = ("X2", "Y2", "Z2", "A2", "E2", "T2")
ETAS = tuple(f"eta_{link}" for link in LINKS)
FILLS = ("linear", "zero")
_NOISE_GROUPS = {
    "XYZ": (CHANNELS[:3], "tdi_flags"),
    "AET": (CHANNELS[3:], "tdi_flags"),
    "eta": (ETAS, "eta_flags"),
}
# In seconds: the step of the light times and the orbits, and the span of one noise estimate.
_ORBIT_STEP, _NOISE_SPAN = 250.0, 4 * 86400.0
_FREQUENCIES = 256
# A bridge over a gap starts and ends at the mean of this many samples.
_ABUTMENT, _PIECE = 16, 1 << 18


def describe_l1(root: h5py.Group, sampling: Sampling, orbits: Orbits) -> None:
    t0, fs, size = sampling
    count = max(math.ceil((size - 1) / fs / _ORBIT_STEP), 3) + 1
    times = np.linspace(t0, t0 + (size - 1) / fs, count)
    for name in ("ltts", "orbits"):
        describe_sampling(root.create_group(name), Sampling(t0, 1 / (times[1] - times[0]), count))
    for prefix, rows in (("ltt", orbits(times)), ("ltt_derivative", orbits.rates(times))):
        root["ltts"].update(
            {f"{prefix}_{link}": row for link, row in zip(LINKS, rows, strict=True)}
        )
    for prefix, rows in (
        ("position", orbits.positions(times)),
        ("velocity", orbits.velocities(times)),
    ):
        vectors = rows @ rotation(orbits.frame, "icrs")
        root["orbits"].update({f"sc_{prefix}_{n}": each for n, each in enumerate(vectors, 1)})

    group, spans = root.create_group("noise_estimates"), max(round(size / fs / _NOISE_SPAN), 1)
    describe_sampling(group, Sampling(t0 + (size / spans - 1) / fs / 2, fs * spans / size, spans))
    group.create_group("log_frequency_sampling").attrs.update(fmin=0.0, fmax=0.0, size=_FREQUENCIES)
    for name, (members, _) in _NOISE_GROUPS.items():
        allocate(group, name, "<c16", (spans, _FREQUENCIES, len(members), len(members)))
    allocate(group, "segments", "<i8", (spans,))


def measure_noise(root: h5py.Group, fs: float, passband: float) -> None:
    """A span that gaps leave no segment of takes the nearest estimate, and counts 0 `segments`."""
    group, series = root["noise_estimates"], root["tdis"]
    size, spans = series["tdi_flags"].size, group["segments"].size
    edges = np.linspace(0, size, spans + 1).astype(int).tolist()
    longest = 0
    for low, high in pairwise(edges):
        longest = max([longest, *(b - a for a, b in runs_of([series["tdi_flags"][low:high] == 0]))])
    length = segment_length(longest)
    f = log_frequencies(length, fs, passband, _FREQUENCIES)
    for name, value in (("fmin", f[0]), ("fmax", f[-1])):
        group["log_frequency_sampling"].attrs.modify(name, value)
    for name, (members, flags) in _NOISE_GROUPS.items():
        counts = np.zeros(spans, int)
        for number, (low, high) in enumerate(pairwise(edges)):
            rows = np.array([series[member][low:high] for member in members])
            runs = runs_of([series[flags][low:high] == 0])
            group[name][number], counts[number] = cross_spectra(rows, runs, fs, length, f)
        measured = np.flatnonzero(counts)
        for number in np.flatnonzero(counts == 0).tolist() if measured.size else ():
            group[name][number] = group[name][measured[np.abs(measured - number).argmin()]]
        if name == "XYZ":
            group["segments"][:] = counts


def fill_gaps(root: h5py.Group, fill: str) -> None:
    """Every flagged sample gets a number, and stays flagged."""
    series = root["tdis"]
    for names, flags in ((CHANNELS, series["tdi_flags"]), (ETAS, series["eta_flags"])):
        for start, stop in flagged_runs(flags):
            for name in names:
                ends = (
                    _abutments(series[name], flags, start, stop)
                    if fill == "linear"
                    else ([0], [0.0])
                )
                for first in range(start, stop, _PIECE):
                    samples = np.arange(first, min(first + _PIECE, stop))
                    series[name][first : first + samples.size] = np.interp(samples, *ends)


def _abutments(series: h5py.Dataset, flags: h5py.Dataset, start: int, stop: int) -> tuple[Any, Any]:
    """The mean position and value of the good samples just before a gap, and just after it."""
    ends = []
    for low, high in (
        (max(start - _ABUTMENT, 0), start),
        (stop, min(stop + _ABUTMENT, series.size)),
    ):
        if (good := np.flatnonzero(flags[low:high] == 0)).size:
            ends.append((low + good.mean(), series[low:high][good].mean()))
    positions, values = zip(*(ends or [(0, 0.0)]), strict=True)
    return positions, values

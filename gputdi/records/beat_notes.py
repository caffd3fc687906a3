"""Beat notes: those given with fluctuations, or those read off total frequencies."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gputdi.algebra.paths import RIGHT_BENCH
from gputdi.errors import InputError, warn
from gputdi.records.delay_table import KnotTable, Sampling, bridged, stacked
from gputdi.utils.arrays import Array, namespace, to_host
from gputdi.utils.robust import row_medians
from gputdi.utils.row_kernels import stacked_samples

Streams = Mapping[str, Mapping[str, Array]]

# Beat notes drift by megahertz in a year. Offsets are taken anew after a drift of so many hertz,
# since the rounding of what is left shows in T2.
_DRIFT = 5e3
# In seconds: the shortest and the longest time for which offsets hold.
_BLOCK_SECONDS = 21_600, 2 * 86400
_BLOCK_LIMITS = 1 << 14, 1 << 21
_PROBES = 32
# No laser fluctuates by this many hertz, and no phasemeter works below them.
LOWEST_TOTAL = 1e5
# Far above any Doppler shift or clock offset, and far below 1 MHz in 2.4 GHz.
_LARGEST_R = 2e-5
LEFT_SENDERS = [1, 2, 0]


class BeatNotes(NamedTuple):
    """Typical signed beat notes in Hz, a column for each block of the record."""

    sci: np.ndarray  # six rows
    ref: np.ndarray  # three rows, for the left benches
    curves: KnotTable | None = None  # A and B, if they were given
    block_length: int = 0  # in samples, if they drift


def blocks(sampling: Sampling, wanted: int = 0) -> Iterator[tuple[int, int]]:
    """The stretches of a record that share their offsets, of about `wanted` samples if not 0."""
    least, most = _BLOCK_LIMITS
    shortest, longest = (min(max(seconds * sampling.fs, least), most) for seconds in _BLOCK_SECONDS)
    length = int(min(max(wanted or longest, shortest), longest))
    # A short rest joins the block before it.
    return pairwise([*range(0, max(sampling.size - length // 2, 1), length), sampling.size])


def given_beat_notes(sci: Mapping[str, Array], ref: Mapping[str, Array], size: int) -> BeatNotes:
    """The table of beat notes that a user gave, in Hz by link, for a record of `size` samples."""
    table = stacked([*sci.values(), *ref.values()], size)
    typical = row_medians(to_host(table[:, :: max(size // _PROBES, 1)]))[:, None]
    for left, right in enumerate(RIGHT_BENCH):
        table[left] -= table[6 + LEFT_SENDERS[left]]
        table[right] += table[6 + left]
    table[6:] = namespace(table).stack([table[6 + sender] for sender in LEFT_SENDERS])
    return BeatNotes(typical[:6], typical[6:], KnotTable(table))


@np.errstate(invalid="ignore", over="ignore")
def measured_beat_notes(
    streams: Streams, sampling: Sampling, total: bool, modulation: Mapping[str, float]
) -> BeatNotes | None:
    """The beat notes of totals, and None for fluctuations. Warns if one looks like the other."""
    if not sampling.size:
        return None
    first = "sci" if "sci" in streams else "eta"
    length = _steady_length(streams[first], sampling.size) if total else 0
    spans = list(blocks(sampling, length))
    names = [name for name in streams if name != "tmi"] if total else [first]
    probes = _probes([row for name in names for row in streams[name].values()], spans)
    typical = dict(zip(names, np.split(_medians(probes), len(names)), strict=True))
    carriers = typical[first]
    largest = np.nan_to_num(np.abs(carriers)).max()
    if not total:
        if largest > LOWEST_TOTAL:
            warn(f"the streams reach {largest:.3g} Hz, like total frequencies. Pass total=True")
        return None
    if 0 < largest < LOWEST_TOTAL:
        warn(f"the totals are only {largest:.3g} Hz, like fluctuations. Pass total=False")
    _check_signs(typical)
    if "sci_sideband" in typical:
        nominal = np.array(list(modulation.values()))[:, None]
        sidebands = slice(6 * names.index("sci_sideband"), 6 * names.index("sci_sideband") + 6)
        distances = _medians([block[sidebands] - block[:6] for block in probes])
        error = np.nan_to_num(distances - (nominal[::-1] - nominal))
        if (worst := np.abs(error).max()) > _LARGEST_R * nominal.min():
            warn(f"sidebands lie {worst:.3g} Hz from where modulation_frequencies puts them")
    ref = typical["ref"][:3] if "ref" in typical else np.zeros((3, carriers.shape[1]))
    return BeatNotes(bridged(carriers), bridged(ref), None, length)


@np.errstate(invalid="ignore", over="ignore")
def _steady_length(links: Mapping[str, Array], size: int) -> int:
    """The samples in which the fastest link drifts by `_DRIFT`."""
    if size <= _BLOCK_LIMITS[0]:
        return 0
    step = size // _PROBES
    probes = to_host(stacked_samples(list(links.values()), slice(None, None, step)))
    change = np.nan_to_num(row_medians(np.abs(np.diff(probes)))).max()
    return math.ceil(step * _DRIFT / max(change, 1.0))


def _probes(rows: list[Array], spans: list[tuple[int, int]]) -> list[np.ndarray]:
    """For each block, a few samples of each row."""
    strided = (slice(a, b, max((b - a) // _PROBES, 1)) for a, b in spans)
    return [to_host(stacked_samples(rows, samples)) for samples in strided]


def _medians(probes: list[np.ndarray]) -> np.ndarray:
    return np.array([row_medians(block) for block in probes]).T


def _check_signs(typical: Mapping[str, np.ndarray]) -> None:
    """The two reference beat notes of a spacecraft have opposite signs, unless signs were lost."""
    if "ref" not in typical or any((values < 0).any() for values in typical.values()):
        return
    left = typical["ref"][:3]
    right = typical["ref"][list(RIGHT_BENCH)]
    if ((left > LOWEST_TOTAL) & (np.abs(left - right) < 0.01 * left)).any():
        raise InputError(
            "the beat notes have no signs: all are positive, as a phasemeter gives them. Multiply "
            "each by its sign from the frequency plan: distant minus local for sci, and adjacent "
            "minus local for tmi and ref"
        )

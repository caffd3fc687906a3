"""Finds the samples of beat notes that are no data: dropouts to zero, and cycle slips."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.records.beat_notes import LOWEST_TOTAL
from gputdi.utils.arrays import Array, namespace, to_host
from gputdi.utils.robust import OUTLIER_SIGMAS, centre_and_spread

# Laser noise hides a slip in any one stream. It cancels in the difference of each of these pairs.
_PAIRS = (("sci_sideband", "sci"), ("tmi", "ref"), ("ref_sideband", "ref"))
# Half a cycle, spread by an anti-alias filter, still moves the phase by more cycles in one sample.
_SLIP = 0.1
# In Hz or cycles. Fluctuations this large hold laser noise, and so are never exactly zero.
_LASER_NOISE = 1e-2
_HOST_PIECE = 1 << 14


class Scales(NamedTuple):
    """In the streams' units."""

    slip: float  # the least step that a cycle slip makes
    live: float  # a stream that gets this large is never zero while it is measured


def scales_of(units: str, total: bool, fs: float, laser_frequency: float) -> Scales:
    hertz = 1 / laser_frequency if units == "fractional" else 1.0
    slip = _SLIP if units == "phase" else _SLIP * fs * hertz
    return Scales(slip, LOWEST_TOTAL if total else _LASER_NOISE * hertz)


def slip_half_width(fs: float, filter_delay: float) -> int:
    """The samples on each side that are flagged with a slip, which the filter has spread."""
    return math.ceil(abs(filter_delay) * fs) + 2


@np.errstate(invalid="ignore", over="ignore")
def screen(
    streams: dict[str, dict[str, Array]], total: bool, scales: Scales, half_width: int
) -> bool:
    """Replace each stream that has such samples by a copy with NaN there. True if any has a gap.

    Fluctuations are screened only if they have sidebands, which shows that they are measured.
    """
    pairs = [pair for pair in _PAIRS if pair[0] in streams]
    if not (total or "sci_sideband" in streams):
        return False
    gaps = False
    for link in LINKS:
        rough = [
            (first, second)
            for first, second in pairs
            if not _is_level(streams[first][link], streams[second][link], scales.slip)
        ]
        # Zeros in one stream of a pair would have made the pair rough.
        suspects = {"sci", "ref", "eta"}.union(*rough)
        for name, links in streams.items():
            if name in suspects or not links[link][:1].all():
                before, links[link] = links[link], _without_zeros(links[link], total, scales.live)
                gaps |= before is not links[link]

        for pair in rough:
            difference = streams[pair[0]][link] - streams[pair[1]][link]
            slips = _slips(difference, total, scales.slip)
            gaps |= bool(slips) or not math.isfinite(float(difference.sum()))
            for name in pair if slips else ():
                stream = streams[name][link] = streams[name][link].copy()
                for slip in slips:
                    stream[max(slip - half_width, 0) : slip + half_width + 2] = np.nan
    return gaps


def _pieces(stream: Array) -> Iterator[slice]:
    """Slices that overlap by a sample. On the host they are short enough to stay in cache."""
    length = _HOST_PIECE if namespace(stream) is np else max(stream.size, 1)
    return (slice(start, start + length + 1) for start in range(0, stream.size, length))


@np.errstate(invalid="ignore", over="ignore")
def _is_level(first: Array, second: Array, step: float) -> bool:
    differences = (first[piece] - second[piece] for piece in _pieces(first))
    return all(float(each.max() - each.min()) < step for each in differences)


def _without_zeros(stream: Array, total: bool, live: float) -> Array:
    """A stream that never holds a beat note, such as a locked one's offset, keeps its zeros."""
    if not bool((zeros := stream == 0).any()):
        return stream
    loud = abs(stream) > live
    if not total:
        # A fluctuation passes through zero, so only a run of zeros beside noise is a dropout.
        pairs = zeros[1:] & zeros[:-1]
        zeros[:-1], zeros[-1] = pairs, False
        zeros[1:] = zeros[1:] | pairs
        loud = loud[2:] & loud[1:-1] & loud[:-2] & (stream[2:] != stream[1:-1])
    dropped = bool(loud.any()) and bool(zeros.any())
    return namespace(stream).where(zeros, np.nan, stream) if dropped else stream


@np.errstate(invalid="ignore", over="ignore")
def _slips(difference: Array, total: bool, least: float) -> list[int]:
    """The samples after which the difference jumps."""
    steps = difference[1:] - difference[:-1]
    if not steps.size or float(steps.max() - steps.min()) <= least:
        return []
    centre, spread = centre_and_spread(steps, 1024)
    # Fluctuations without any noise are a test signal, whose steps are meant.
    if not (spread > 0 or (total and spread == 0)):
        return []
    steps = abs(steps - centre)
    jumps = (steps > max(least, OUTLIER_SIGMAS * spread)) & (steps < np.inf)
    return to_host(namespace(steps).flatnonzero(jumps)).tolist()

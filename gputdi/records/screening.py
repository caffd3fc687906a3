"""Finds the samples of beat notes that are no data: dropouts, cycle slips and upsets."""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.records.beat_notes import LOWEST_TOTAL
from gputdi.records.quality import Event
from gputdi.records.streams import RowKey
from gputdi.records.upsets import (
    FARTHEST_FROM_NOMINAL,
    SWITCHING_STEP,
    Habits,
    Upset,
    flipped_runs,
    nominal_difference,
    stuck_runs,
    switches,
)
from gputdi.utils.arrays import Array, namespace, runs_of, to_host
from gputdi.utils.intervals import Run, merged
from gputdi.utils.robust import OUTLIER_SIGMAS, centre_and_spread
from gputdi.utils.summary import RowSummary
from gputdi.utils.zeros import is_noise, stretches_in

# Laser noise hides a slip in any one stream. It cancels in the difference of each of these pairs.
PAIRS = (("sci_sideband", "sci"), ("tmi", "ref"), ("ref_sideband", "ref"))
_CARRIERS = ("sci", "ref", "eta")
# Half a cycle, spread by an anti-alias filter, still moves the phase by more cycles in one sample.
_SLIP = 0.1
# In Hz or cycles. Fluctuations this large hold laser noise, and so are never exactly zero.
_LASER_NOISE = 1e-2
# A dropout cuts such noise off at far more than this share of that size.
_FADED = 1e-6
Streams = dict[str, dict[str, Array]]


class Screening(NamedTuple):
    """How to screen a record. Sizes are in the streams' units."""

    total: bool
    slip: float  # the least step that a cycle slip makes
    noisy: float  # samples that differ by this much hold laser noise
    half_width: int  # as `slip_half_width` gives it
    modulation: Mapping[str, float]
    habits: Habits

    @staticmethod
    def of(
        units: str,
        total: bool,
        fs: float,
        laser_frequency: float,
        filter_delay: float,
        modulation: Mapping[str, float],
        habits: Habits,
    ) -> "Screening":
        hertz = 1 / laser_frequency if units == "fractional" else 1.0
        slip = _SLIP if units == "phase" else _SLIP * fs * hertz
        half_width = slip_half_width(fs, filter_delay)
        return Screening(total, slip, _LASER_NOISE * hertz, half_width, modulation, habits)

    @property
    def live(self) -> float:
        """A stream that gets this large is never zero while it is measured."""
        return LOWEST_TOTAL if self.total else self.noisy


def slip_half_width(fs: float, filter_delay: float) -> int:
    """The samples on each side that are flagged with a slip, which the filter has spread."""
    return math.ceil(abs(filter_delay) * fs) + 2


@np.errstate(invalid="ignore", over="ignore")
def screen(streams: Streams, summary: RowSummary, how: Screening) -> tuple[bool, list[Upset]]:
    """Replace each stream that has such samples by a copy with NaN there.

    Returns whether any stream has a gap, and the upsets. `summary` is of the streams' rows, in
    their order. Fluctuations without sidebands may be a test signal, and lose only zeros in noise.
    """
    if next(iter(streams.values()))["12"].size < 2:
        return False, []
    gaps = not how.total and _blank_zeros_in_noise(streams, summary)
    if not (how.total or "sci_sideband" in streams):
        return gaps, []
    pairs = [(first, second, k) for k in LINKS for first, second in PAIRS if first in streams]
    firsts, seconds = ([streams[pair[k]][pair[2]] for pair in pairs] for k in (0, 1))
    differences = RowSummary(firsts, seconds)
    rough = [pair for row, pair in enumerate(pairs) if not differences.is_smooth(row, how.slip)]
    # A fault in only one stream of a pair would have made the pair rough.
    suspects = {(name, link) for *names, link in rough for name in names}
    suspects |= set(product(_CARRIERS, LINKS))
    rows = dict(enumerate(product(streams, LINKS)))
    upsets = list[Upset]()
    for row, (name, link) in rows.items():
        if ((name, link) in suspects or not summary.first(row)) and summary.has_zeros(row):
            before = streams[name][link]
            streams[name][link] = _without_zeros(before, how.total, how.live)
            gaps |= before is not streams[name][link]
        if (name, link) in suspects and _may_be_stuck((name, link), summary, row, how):
            found = list(stuck_runs((name, link), streams[name][link], how.noisy, how.habits))
            upsets += _blanked(streams, found, [name])
    for row, (first, second, link) in enumerate(pairs):
        nominal = nominal_difference(first, link, how.modulation) if how.total else np.nan
        is_far = abs(differences.first(row) - nominal) > FARTHEST_FROM_NOMINAL
        if how.total and (is_far or (first, second, link) in rough):
            off = streams[first][link] - streams[second][link] - nominal
            upsets += _blanked(
                streams, list(flipped_runs((first, link), off, how.habits)), [first, second]
            )
        if (first, second, link) in rough:
            gaps |= _blank_slips(streams, first, second, link, how)
    for row, (name, link) in rows.items():
        if how.total and name in _CARRIERS and summary.may_move(row, SWITCHING_STEP):
            found = list(switches((name, link), streams[name][link], how.half_width))
            upsets += _blanked(streams, found, [name])
    return gaps or bool(upsets), upsets


def _blank_zeros_in_noise(streams: Streams, summary: RowSummary) -> bool:
    """Put NaN in the runs of zeros of each stream that holds noise. Returns whether any had one."""
    found = False
    for row, (name, link) in enumerate(product(streams, LINKS)):
        stream = streams[name][link]
        if summary.has_zeros(row) and any(summary.extremes(row)):
            zeros = [(start, stop) for start, stop in runs_of([stream == 0]) if stop - start > 1]
            if zeros and is_noise(stretches_in(stream, runs_of([abs(stream) > 0]))):
                _blank(streams, [name], link, zeros)
                found = True
    return found


def _may_be_stuck(key: RowKey, summary: RowSummary, row: int, how: Screening) -> bool:
    """Whether a row repeats a value, and is not just a locked beat note that never moves."""
    if not summary.may_be_stuck(row):
        return False
    low, high = summary.extremes(row)
    return key in how.habits.noisy or not high - low < how.noisy / 2


def _blanked(streams: Streams, upsets: list[Upset], names: list[str]) -> list[Upset]:
    """Put NaN where the upsets of one link are, in these streams. Returns the upsets."""
    if upsets:
        _blank(streams, names, upsets[0].key[1], [each.samples for each in upsets])
    return upsets


def _blank(streams: Streams, names: list[str], link: str, runs: list[Run]) -> None:
    for name in names:
        stream = streams[name][link] = streams[name][link].copy()
        for start, stop in merged(runs):
            stream[max(start, 0) : stop] = np.nan


def _blank_slips(streams: Streams, first: str, second: str, link: str, how: Screening) -> bool:
    """Put NaN around a pair's cycle slips. Returns whether the pair has any gap."""
    difference = streams[first][link] - streams[second][link]
    if slips := _slips(difference, how.total, how.slip):
        runs = [(slip - how.half_width, slip + how.half_width + 2) for slip in slips]
        _blank(streams, [first, second], link, runs)
    return bool(slips) or not math.isfinite(float(difference.sum()))


def events_of(upsets: list[Upset], t0: float, fs: float) -> tuple[Event, ...]:
    """The upsets as events. Those of one kind that overlap are one event."""
    events = []
    for kind in dict.fromkeys(each.kind for each in upsets):
        own = [each for each in upsets if each.kind == kind]
        for start, stop in merged(each.samples for each in own):
            parts = [each for each in own if start <= each.samples[0] < stop]
            place = ", ".join(dict.fromkeys(" ".join(each.key) for each in parts))
            size = max((each.size for each in parts), key=abs)
            events.append(Event(kind, t0 + start / fs, t0 + stop / fs, place, size))
    return tuple(events)


def _without_zeros(stream: Array, total: bool, live: float) -> Array:
    """A stream that never holds a beat note, such as a locked one's offset, keeps its zeros."""
    zeros, loud = stream == 0, abs(stream) > live
    if not total:
        # A fluctuation passes through zero, so only a run of zeros beside noise is a dropout.
        pairs = zeros[1:] & zeros[:-1]
        zeros[:-1], zeros[-1] = pairs, False
        zeros[1:] = zeros[1:] | pairs
        borders = zeros[1:] != zeros[:-1]
        if not (borders & ~(abs(stream[1:] - stream[:-1]) < _FADED * live)).any():
            return stream  # a pulse without noise has died away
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

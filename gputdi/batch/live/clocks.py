"""What a stream remembers of the clocks: the ground's correlations, and the resets since."""

from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.clocks import LEADS
from gputdi.calibration.delays import DelayedOrbits
from gputdi.records.clock_fit import ClockFit
from gputdi.records.quality import Event
from gputdi.records.time_correlations import TimeCorrelations, joined_correlations

# In seconds. Older time correlations are dropped.
_MEMORY = 60 * 86400.0
# In seconds. A smaller reset does not matter beside the errors of the time correlations.
_LEAST_RESET = 1e-3
# In seconds for each second: how far a trend may run off, with drifting clocks and a short fit.
_RUNNING_OFF = 3e-8


class RangeTrend(NamedTuple):
    """By link, a straight line for the pseudorange less the light time. NaN if none is known."""

    times: np.ndarray  # (6,): the stamps at which the lines were taken, in seconds
    surpluses: np.ndarray  # (6,): seconds
    rates: np.ndarray  # (6,)

    @staticmethod
    def unknown() -> "RangeTrend":
        return RangeTrend(*np.full((3, len(LINKS)), np.nan))

    @staticmethod
    def of(fit: Any, orbits: DelayedOrbits, times: np.ndarray) -> "RangeTrend":
        """From a fit of the pseudoranges, at a time for each link, or NaN for a link without."""
        at = np.nan_to_num(times, nan=np.nanmax(times))
        surpluses, rates = fit(at) - orbits(at), fit.rates(at) - orbits.rates(at)
        return RangeTrend(times, np.diag(surpluses) + 0 * times, np.diag(rates) + 0 * times)

    @staticmethod
    def of_clocks(clocks: ClockFit, orbits: DelayedOrbits) -> "RangeTrend":
        """From the end of an earlier output's fit of the clocks."""
        time = clocks.times[-1]
        offsets, later = clocks(np.array([time, time + 1])).T
        rates = later - offsets
        stamps = time + orbits.seconds + LEADS.clip(0) @ offsets
        sent = -LEADS.clip(None, 0) @ rates * orbits(stamps[:1])[:, 0]
        return RangeTrend(stamps, LEADS @ offsets + sent, LEADS @ rates)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The surpluses as (6, n), at times (n,) or (6, n)."""
        elapsed = times - self.times[:, None]
        return np.asarray(self.surpluses[:, None] + self.rates[:, None] * elapsed)


class LiveClocks:
    """`resets` has a row for each: the stamps between which it fell, and the three jumps."""

    def __init__(self) -> None:
        self.trend = RangeTrend.unknown()
        self.resets = list[list[float]]()
        self._ground: TimeCorrelations | None = None

    def hear(self, correlations: TimeCorrelations | None) -> None:
        self._ground = joined_correlations([self._ground, correlations])

    def correlations(self, now: float) -> TimeCorrelations | None:
        """Those up to a stamp, as they would be had the clocks always been set as they are now."""
        if self._ground is None:
            return None
        times, offsets = self._ground
        stamps = times + np.nanmedian(offsets)
        # A record may begin before its first correlations, and has to take those.
        reach = max(
            np.searchsorted(stamps, now, "right"), np.isfinite(offsets).argmax(axis=1).max() + 1
        )
        first = min(np.searchsorted(stamps, now - _MEMORY), max(reach - 2, 0))
        self._ground = TimeCorrelations(times[first:], offsets[:, first:])
        times, stamps, offsets = (
            each[..., first:reach].copy() for each in (times, stamps, offsets)
        )
        self.resets = [each for each in self.resets if each[1] > stamps[0]]
        for last, following, *jumps in self.resets:
            spare = np.abs(jumps).max()
            is_unsure = (stamps > last - spare) & (stamps < following + spare)
            offsets[:, stamps < last] += np.array(jumps)[:, None]
            if not is_unsure.all():
                offsets[:, is_unsure] = np.nan
        return TimeCorrelations(times, offsets)

    def follow(self, new: RangeTrend, start: float) -> list[Event]:
        """Take the trend of a window that begins at a stamp, and note a reset since the last."""
        old, events = self.trend, []
        steps = new.surpluses - old(new.times[:, None])[:, 0]
        if (known := np.isfinite(steps)).any():
            tolerance = _LEAST_RESET + _RUNNING_OFF * np.abs(new.times - old.times)[known].max()
            jumps = np.linalg.lstsq(LEADS[known], steps[known])[0]
            # The links tell only differences, and most likely two of the clocks ran on.
            jumps -= np.median(jumps)
            jumps *= np.abs(jumps) > tolerance
            if jumps.any() and np.abs(LEADS @ jumps - steps)[known].max() < 2 * tolerance:
                span = min(float(np.nanmax(old.times)), start), start
                self.resets.append([*span, *jumps.tolist()])
                old = old._replace(surpluses=old.surpluses + LEADS @ jumps)
                events = [
                    Event("clock reset", *span, f"spacecraft {clock + 1}", float(jumps[clock]))
                    for clock in np.flatnonzero(jumps)
                ]
        self.trend = RangeTrend(*np.where(np.isfinite(new.times), new, old))
        return events

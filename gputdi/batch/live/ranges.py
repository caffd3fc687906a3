"""The delays of a moving window, from its own pseudoranges."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.batch.live.clocks import LiveClocks, RangeTrend
from gputdi.batch.live.curvature import steadied
from gputdi.batch.live.window import Window
from gputdi.calibration.delays import DelayedOrbits, clock_lead, followed_from, whole_wraps
from gputdi.calibration.ranging import RangeCalibration, fit_rows
from gputdi.calibration.source import InMemory
from gputdi.calibration.wraps import SHORTEST_TEST
from gputdi.errors import holding_warnings, warn
from gputdi.records.delay_table import Sampling
from gputdi.records.measurements import Measurements
from gputdi.records.quality import Event
from gputdi.records.streams import RANGES
from gputdi.utils.arrays import runs_of

# In seconds. A wrapped range that is this far off its trend may be whole wraps off too.
_ASTRAY = 2e-6
# So many samples in a row on two links are a reset of a clock, and no outliers.
_ASTRAY_FOR = 8
# The test of the wraps takes at most so many seconds.
_LONGEST_TEST = 6000.0
# In seconds. Fewer pseudoranges give no rate that could bridge a gap.
_SHORTEST_TREND = 200.0
_STEPS = "clock reset", "range jump"


class LiveRanges:
    """A window of pseudoranges. Samples count from the stamp `t0`, at `fs` Hz.

    A fit holds a step while that is young. Then `cut` moves past it, so that no window begins just
    before one, where it could not be told from wild values. `offsets` are the seconds by which each
    link has jumped. From `lost` on, if that is not None, the wraps are not known.
    """

    def __init__(self, t0: float, fs: float, start: int, orbits: DelayedOrbits) -> None:
        self._t0, self._fs, self._orbits = t0, fs, orbits
        self.window = Window(start, np)
        self.clocks = LiveClocks()
        self.cut = self._unwrapped = start
        self.offsets = np.zeros(len(LINKS))
        self.lost: int | None = None
        self._steps = list[Event]()

    def append(self, rows: dict[str, np.ndarray], count: int) -> None:
        """Add so many samples, given by link. A zero is a dropout."""
        given = {
            (RANGES, link): np.where(rows[link] != 0, rows[link] - offset, np.nan)
            if link in rows
            else np.full(count, np.nan)
            for link, offset in zip(LINKS, self.offsets, strict=True)
        }
        self.window.append(given, count)

    def pass_steps(self, needed: int) -> None:
        """Move `cut` past the last fit's steps that lie before the first sample still needed."""
        for step in self._steps:
            if self.cut < (first := round((step.stop - self._t0) * self._fs)) <= needed:
                self.cut = first
            if step.kind == "range jump" and first <= needed:
                link = step.place.removeprefix("link ")
                self.offsets[LINKS.index(link)] += step.size
                self.window.rows(max(first, self.window.start))[RANGES, link][:] -= step.size
        self._steps = []

    def fit(self, start: int) -> RangeCalibration | None:
        """The delays from a sample on, or None if no link has a pseudorange there."""
        rows = self._rows(start, self.lost)
        if not any(np.isfinite(row).any() for row in rows.values()):
            return None
        # A link without any is unknown throughout, and so dark. It may yet come back.
        return replace(fit_rows(rows, self._sampling(start, rows)), absent=())

    def follow(self, fit: RangeCalibration, start: int) -> tuple[RangeCalibration, list[Event]]:
        """Carry on from a fit from a sample on.

        Returns it with steady curvatures, and the resets that no window has held.
        """
        self._steps = [event for event in fit.events if event.kind in _STEPS]
        measured = {
            link: self._t0 + (start + np.flatnonzero(np.isfinite(row))) / self._fs
            for link, row in self._rows(start, self.lost).items()
        }
        first_epoch = [
            own[own <= min(fit.resets, default=[np.inf])[0]] for own in measured.values()
        ]
        least = _SHORTEST_TREND * self._fs
        times = np.array([own[-1] if own.size > least else np.nan for own in first_epoch])
        events = []
        if np.isfinite(times).any():
            trend = RangeTrend.of(fit.fits[0], self._orbits, times)
            events = self.clocks.follow(trend, self._t0 + start / self._fs)
        return steadied(fit, self._orbits, measured), events

    def unwrap(self, period: float, load: Callable[[int, RangeCalibration], Measurements]) -> None:
        """Put the new pseudoranges on their wraps. `load` gives the streams from a sample on."""
        if self.lost is None:
            start = max(self._unwrapped - _ASTRAY_FOR, self.window.start, self.cut)
            times = self._t0 + np.arange(start, self.window.end) / self._fs
            expected = self._orbits(times) + self.clocks.trend(times)
            is_astray = self._move_to(expected, start, period)
            runs = runs_of([is_astray.sum(axis=0) > 1])
            self.lost = next((start + a for a, b in runs if b - a >= _ASTRAY_FOR), None)
        if self.lost is not None:
            self._find_wraps(self.lost, period, load)
        self._unwrapped = self.window.end

    def _move_to(self, expected: np.ndarray, start: int, period: float) -> np.ndarray:
        """Take the wraps nearest to `expected`. Returns where that leaves a range far from it."""
        rows = self._rows(start, None).values()
        for row, own in zip(rows, expected, strict=True):
            row += np.nan_to_num(np.round((own - row) / period)) * period
        return np.asarray(np.isfinite(list(rows)) & ~(np.abs(list(rows) - expected) < _ASTRAY))

    def _find_wraps(
        self, lost: int, period: float, load: Callable[[int, RangeCalibration], Measurements]
    ) -> None:
        """Let the laser noise tell the wraps, once there is enough of it."""
        end, fs = self.window.end, self._fs
        start = max(lost, end - round(_LONGEST_TEST * fs), self.window.start)
        rows, times = self._rows(start, None), self._t0 + np.arange(start, end) / fs
        if min(np.isfinite(row).sum() for row in rows.values()) > SHORTEST_TEST * fs:
            ground = self.clocks.correlations(times[-1])
            for (link, row), light in zip(rows.items(), self._orbits(times), strict=True):
                good, expected = np.isfinite(row), light + clock_lead(ground, link, times)
                row[good] = followed_from(expected[good], row[good], period)
            with holding_warnings():
                fit = fit_rows(rows, self._sampling(start, rows))
                source = InMemory(load(start, fit))
                wraps, are_known = whole_wraps(source, (0, end - start), fit, self._orbits, period)
            if are_known and not fit.resets:
                self._move_to(fit.plus(wraps)(times), start, period)
                self.cut, self.lost, self._steps = start, None, []
                return
        if start > lost:
            warn(
                f"the wraps of the pseudoranges are not known from t = {self._t0 + lost / fs:.10g} "
                f"s on, and so nothing is formed. That takes {SHORTEST_TEST:g} s of laser noise on "
                "all six links"
            )

    def _rows(self, start: int, stop: int | None) -> dict[str, np.ndarray]:
        rows = self.window.rows(start, None if stop is None else max(stop, start))
        return {link: row for (_, link), row in rows.items()}

    def _sampling(self, start: int, rows: dict[str, np.ndarray]) -> Sampling:
        return Sampling(self._t0 + start / self._fs, self._fs, rows["12"].size)

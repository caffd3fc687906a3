"""The two moves that change a window's list of binaries: adding peaks, and swapping a blend."""

from typing import NamedTuple

import numpy as np

from gputdi.inference.search.catalogue.candidates import (
    CROWDED_BELOW,
    GRID_SHARE,
    SHOWS_IN_POWER,
    Searcher,
)
from gputdi.inference.search.catalogue.window import Solution, Span, Window
from gputdi.inference.search.f_statistic import mirrored
from gputdi.utils.arrays import to_host
from gputdi.utils.fourier import fft

# While a window is still being resolved, a binary may stay if it is this far below the threshold.
GRACE = 1.0
# A single peak is added if it has this share of the threshold's SNR, since a joint fit may raise
# it.
_PROMISE = 0.88
# Two binaries in the bulge often look like one louder binary elsewhere. So a peak in the bulge is
# preferred if it has this share of the highest one's statistic: at first, and in a swap.
_BULGE_AT_FIRST = 0.7
_BULGE_IN_A_SWAP = 0.5
# In a swap, binaries with this likeness to those that are taken out may move too.
_LINKED = 0.005
_MOST_LINKED = 4
# A swap that lowers the cost by this much makes its surroundings worth trying again.
_DECISIVE = 10.0
# In a record of under so many seconds, distant skies fit a binary almost as well as its own. Above
# this SNR the wrong one leaves enough to be taken for more binaries, so all skies are tried.
_SHORT_RECORD = 1e7
_LOUD = 30.0


class _Swap(NamedTuple):
    """One way to take a blend apart."""

    most: int  # the binaries that are taken out
    is_whole_knot: bool  # whether the neighbours of the neighbours are taken too
    is_seeded: bool  # whether the new search starts in the bulge


# A place gets these swaps in turn, until one of them succeeds.
SWAPS = _Swap(3, False, True), _Swap(14, True, True), _Swap(2, False, False)


class Resolver:
    """Works on one window."""

    def __init__(self, window: Window, searcher: Searcher, random: np.random.Generator) -> None:
        self._window, self._searcher, self._random = window, searcher, random
        self._is_crowded = window.centre / window.setting.duration < CROWDED_BELOW
        self._bins = window.setting.middle_bins

    def grown(
        self,
        solution: Solution,
        span: Span,
        least: float,
        bulge: float = _BULGE_AT_FIRST,
        most: int = 99,
        rounds: int = 10,
    ) -> Solution:
        """Add up to `most` peaks at a time and refit, until none in the span has SNR `least`."""
        window, data = self._window, None
        for _ in range(rounds):
            # So loud a binary shows in the power, and a window without an excess needs no search.
            if least > SHOWS_IN_POWER and self._excess(solution, span) < 0.4 * least**2:
                break
            values, rest = before = solution
            for k, peak in self._searcher.peaks(window, rest, span, least, most):
                if bulge < 1 and self._is_crowded:
                    near = max(k - window.half_width, span[0]), min(k + window.half_width, span[1])
                    rival = self._searcher.in_the_bulge(window, rest, near)
                    peak = (
                        rival
                        if rival.height > max(bulge * peak.height, GRID_SHARE * least**2)
                        else peak
                    )
                starts = np.vstack([peak.starts, mirrored(peak.starts[:2], "ecliptic")])
                found, statistic = window.best_single(starts, rest)
                if statistic > _LOUD**2 and window.setting.duration < _SHORT_RECORD:
                    starts = np.vstack([found, self._searcher.all_over_the_sky(window, found[0])])
                    found, statistic = window.best_single(starts, rest, is_thorough=True)
                if statistic > (_PROMISE * least) ** 2 and window.holds(found)[0]:
                    values = np.vstack([values, found])
                    rest = rest - window.signal(found)
            if len(values) == len(before.values):
                break
            data = before.rest + window.signal(before.values) if data is None else data
            solution = window.refitted(values, data, window.threshold - GRACE)
            if before.chi_square - solution.chi_square < (window.threshold - GRACE) ** 2:
                break
        return solution

    def swapped(self, solution: Solution, span: Span, tries: np.ndarray) -> tuple[Solution, bool]:
        """Try a swap about each binary in the span, and tell whether any was decisive.

        `tries` counts the swaps that each of the window's bins has had since its last change.
        """
        window = self._window
        tried = set[int]()
        likeness = None
        is_changed = False
        places = self._bins(solution.values)
        for k in self._random.permutation(
            places[(places >= span[0]) & (places < span[1])]
        ).tolist():
            turn = int(tries[int(k) - window.first])
            places = self._bins(solution.values)
            if turn >= len(SWAPS) or int(k) in tried or not places.size:
                continue
            likeness = window.likeness(solution.values) if likeness is None else likeness
            taken, linked = _blend_about(int(np.abs(places - k).argmin()), likeness, SWAPS[turn])
            fresh = {int(k), *places[taken].astype(int).tolist()} - tried
            tries[[each - window.first for each in fresh]] += 1
            tried |= fresh
            if taken.size + linked.size == 1 or (taken.size == 1 and turn):
                continue
            low = max(places[taken].min() - 6, span[0] - window.half_width / 2)
            high = min(places[taken].max() + 6, span[1] + window.half_width / 2)
            rest = solution.rest + window.signal(solution.values[taken])
            new = self._searched_afresh(
                Solution(solution.values[linked], rest), (low, high), taken.size, SWAPS[turn]
            )
            moved = np.append(taken, linked)
            if (
                gain := window.cost(Solution(solution.values[moved], solution.rest))
                - window.cost(new)
            ) > 1:
                values = np.vstack([np.delete(solution.values, moved, axis=0), new.values])
                solution, likeness = Solution(values, new.rest), None
                if gain > _DECISIVE:
                    tries[max(int(low) - window.first, 0) : int(high) - window.first] = 0
                    is_changed = True
        return solution, is_changed

    def _searched_afresh(self, solution: Solution, span: Span, count: int, swap: _Swap) -> Solution:
        if swap.is_seeded and self._is_crowded:
            seeds = int(np.clip(count + self._random.integers(-1, 2), 1, 8))
            solution = self._seeded(solution, span, seeds)
        bulge = _BULGE_IN_A_SWAP if swap.is_seeded else 1.0
        return self.grown(solution, span, self._window.threshold, bulge, 1, count + 1)

    def _seeded(self, solution: Solution, span: Span, count: int) -> Solution:
        """Pick binaries from the bulge's grid with only amplitudes free, then let all move."""
        window, (values, rest) = self._window, solution
        data = rest + window.signal(values)
        jitter = np.array([0.05 / window.setting.duration, 0.02, 0.02])
        for _ in range(count):
            peak = self._searcher.in_the_bulge(window, rest, span)
            if peak.height < window.threshold**2:
                break
            seed = peak.starts[self._random.integers(len(peak.starts))].copy()
            seed[[1, 3, 4]] += self._random.standard_normal(3) * jitter
            values, rest = window.with_amplitudes(np.vstack([values, seed]), data)
        if len(values) == len(solution.values):
            return solution
        return window.refitted(values, data, window.threshold - GRACE, 20)

    def _excess(self, solution: Solution, span: Span) -> float:
        """The most power above the noise's that a binary's width holds, anywhere in the span."""
        from scipy.ndimage import uniform_filter1d

        window = self._window
        width = int(2 * self._window.half_width)
        powers = (np.abs(to_host(fft(solution.rest))) ** 2 / window.points - 2).sum(axis=0)
        first, last = (max(int(k) - window.first, 0) for k in span)
        return float(uniform_filter1d(powers, width)[first : last + 1].max() * width)


def _blend_about(number: int, likeness: np.ndarray, swap: _Swap) -> tuple[np.ndarray, np.ndarray]:
    """The binaries to take out about one of them, and the others that may move."""
    taken = _most_alike(likeness[number], 0.03, 12 if swap.is_whole_knot else swap.most)
    if swap.is_whole_knot:
        taken = _most_alike(likeness[taken].max(axis=0), 0.08, swap.most)
    moving = _most_alike(likeness[taken].max(axis=0), _LINKED, taken.size + _MOST_LINKED)
    return taken, np.setdiff1d(moving, taken)


def _most_alike(likeness: np.ndarray, least: float, most: int) -> np.ndarray:
    return np.argsort(-likeness)[: min(int((likeness > least).sum()), most)]

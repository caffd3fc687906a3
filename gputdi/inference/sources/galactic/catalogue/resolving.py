"""The two moves that change a window's list of binaries: adding peaks, and swapping a blend.

A swap takes some overlapping binaries out, searches their place afresh, and keeps the new ones if
they cost less.

A `residual` is what some binaries leave of the window's whitened data, as (eigenchannels, points).
A `span` is a range of bins, counted from zero frequency. A statistic or a peak's height is a
squared SNR. The cost is `CatalogueWindow.cost`, and the likeness `CatalogueWindow.likeness`. The
shares and counts below are tuned numbers.

`window.threshold` is the least SNR of a catalogue's entry, and `window.half_width` how many bins a
binary may reach on each side. A window is crowded if it lies at frequencies where binaries blend.
Only there is the bulge, the sky about the Galactic centre, given a search of its own.
"""

from typing import NamedTuple

import numpy as np

from gputdi.inference.sampling.proposals import wrapped
from gputdi.inference.sources.galactic.catalogue.candidates import (
    CROWDED_BELOW,
    GRID_SHARE,
    SHOWS_IN_POWER,
    PeakFinder,
)
from gputdi.inference.sources.galactic.catalogue.semicoherent import Peak
from gputdi.inference.sources.galactic.catalogue.window import (
    BinSpan,
    CatalogueWindow,
    Entries,
    WindowFit,
)
from gputdi.inference.sources.galactic.parameters import FREQUENCY, INTRINSIC, LATITUDE, LONGITUDE
from gputdi.inference.sources.galactic.sky_grid import mirrored
from gputdi.utils.arrays import Array, to_host
from gputdi.utils.fourier import fft

# While a window is still being resolved, a binary may stay if it is this far below the threshold.
GRACE = 1.0
# A single peak is added if it has this share of the threshold's SNR. A joint fit may raise it.
_PROMISE = 0.88
# A binary puts at least this share of its squared SNR into the power within its width.
_POWER_SHARE = 0.4
# Two binaries in the bulge often look like one louder binary elsewhere. So a peak in the bulge is
# preferred if it has this share of the highest one's statistic.
_BULGE_AT_FIRST = 0.7
# In a seeded swap this share is enough.
_BULGE_IN_A_SWAP = 0.5
# A blend holds the binaries that have this likeness to its first one.
_BLENDED = 0.03
# A whole knot starts from up to so many of those, and adds all that have this likeness to any.
_KNOT_START = 12
_KNOTTED = 0.08
# In a swap, binaries with this likeness to those that are taken out may move too.
_LINKED = 0.005
_MOST_LINKED = 4
# A swap searches so many bins beyond the binaries that it takes out.
_SWAP_BINS = 6
# A doubtful blend has its swaps so many times more. Seeds are random, so each may end elsewhere.
_RETRIES = 6
# A blend is doubtful if two of its binaries have this likeness, and so may stand for one.
_TWINS = 0.7
# A swap is kept if it lowers the cost by this much.
_WORTHWHILE = 1.0
# One that lowers the cost by this much makes its surroundings worth trying again.
_DECISIVE = 10.0
# A seeded swap starts from up to so many binaries in the bulge, fitted in so many steps.
_MOST_SEEDS = 8
_SEED_STEPS = 20
# A search adds peaks and refits up to so many times, with in effect no limit on the peaks.
_MOST_REFITS = 10
_ALL_PEAKS = 99
# So many of a peak's best starts are also tried at their mirror images in the ecliptic.
_MIRRORED_STARTS = 2
# In bins and radians: seeds are moved at random by so much, so that no two swaps are the same.
_JITTER = np.array([0.05, 0.02, 0.02])
# In a record of under so many seconds, distant skies fit a binary almost as well as its own.
_SHORT_RECORD = 1e7
# Above this SNR the wrong sky leaves enough to be taken for more binaries, so all are tried.
_LOUD = 30.0
# A drift beyond the grid is followed if it raises a binary's statistic by this factor.
_CLEARLY_HEAVIER = 1.3
# A rival mode counts if it lies so many of an entry's errors away.
_DISTINCT_SIGMAS = 4.0
# Of frequency, drift, longitude and latitude. Zero stands for no period.
_INTRINSIC_PERIODS = np.array([0, 0, 2 * np.pi, 0])


class _Swap(NamedTuple):
    """One way to take a blend apart."""

    most: int  # the binaries that are taken out
    is_whole_knot: bool  # whether the neighbours of the neighbours are taken too
    is_seeded: bool  # whether the new search starts in the bulge
    is_a_retry: bool = False  # whether only a blend that `_is_doubtful` gets it


_FIRST_TRIES = (
    _Swap(most=3, is_whole_knot=False, is_seeded=True),
    _Swap(most=14, is_whole_knot=True, is_seeded=True),
    _Swap(most=2, is_whole_knot=False, is_seeded=False),
)
_ONE_RETRY = (
    _Swap(most=3, is_whole_knot=False, is_seeded=True, is_a_retry=True),
    _Swap(most=14, is_whole_knot=True, is_seeded=True, is_a_retry=True),
    _Swap(most=4, is_whole_knot=False, is_seeded=False, is_a_retry=True),
)
# A place gets each of these swaps once, in turn. Only a `_DECISIVE` gain starts it on them afresh.
SWAPS = _FIRST_TRIES + _RETRIES * _ONE_RETRY


class _Blend(NamedTuple):
    """Indices into a window's binaries."""

    taken: np.ndarray  # those that a swap takes out
    linked: np.ndarray  # the others that may move


class Swapped(NamedTuple):
    """What the swaps in a window have led to."""

    fit: WindowFit
    tries: np.ndarray  # for each of the window's bins: how many of `SWAPS` it has now had
    was_decisive: bool  # whether any swap lowered the cost by `_DECISIVE`


class Resolver:
    """Adds binaries to one window's fit, and swaps its blends."""

    def __init__(
        self, window: CatalogueWindow, finder: PeakFinder, random: np.random.Generator
    ) -> None:
        self._window = window
        self._finder = finder
        self._random = random
        self._is_crowded = window.centre / window.record.duration < CROWDED_BELOW
        self._least_to_stay = window.threshold - GRACE

    def grown(
        self,
        fit: WindowFit,
        span: BinSpan,
        least_snr: float,
        bulge_share: float | None = _BULGE_AT_FIRST,
        at_a_time: int = _ALL_PEAKS,
        refits: int = _MOST_REFITS,
    ) -> WindowFit:
        """Add peaks and refit, until none in the span has the least SNR.

        Each of up to `refits` joint fits takes in up to `at_a_time` new peaks. A peak in the bulge
        is preferred if it has `bulge_share` of a peak's height, or never if that is None.
        """
        window = self._window
        data = None  # the residual with the fit's binaries put back, formed only if a peak is found
        for _ in range(refits):
            # A loud binary shows in the power, so a window without an excess needs no search.
            if least_snr > SHOWS_IN_POWER and self._excess(fit, span) < _POWER_SHARE * least_snr**2:
                break
            values = self._with_peaks(fit, span, least_snr, bulge_share, at_a_time)
            if len(values) == len(fit.values):
                break
            if data is None:
                data = fit.residual + window.signal(fit.values)
            before = fit.chi_square
            fit = window.refitted(values, data, self._least_to_stay)
            # A gain below that of the faintest binary means that the new peaks came to nothing.
            if before - fit.chi_square < self._least_to_stay**2:
                break
        return fit

    def swapped(self, fit: WindowFit, span: BinSpan, tries: np.ndarray) -> Swapped:
        """Try the next of `SWAPS` about each binary in the span, in random order.

        `tries` says for each of the window's bins, from `window.first` on, how many of `SWAPS` it
        has had. A decisive swap resets that in the bins that it searched.
        """
        window = self._window
        bins = window.record.middle_bins(fit.values)
        in_span = bins[(bins >= span[0]) & (bins < span[1])]
        tries = tries.copy()
        tried: set[int] = set()  # the bins that have had their one swap of this call
        likeness = None  # of the fit's binaries, formed when a swap needs it
        was_decisive = False
        for k in self._random.permutation(in_span).tolist():
            turn = int(tries[int(k) - window.first])
            # This bin has had all its swaps or this call's, or swaps have left no binary at all.
            if turn >= len(SWAPS) or int(k) in tried or not bins.size:
                continue
            if likeness is None:
                likeness = window.likeness(fit.values)
            # An earlier swap may have moved or removed the binary that was at this bin.
            nearest = int(np.abs(bins - k).argmin())
            blend = _blend_about(nearest, likeness, SWAPS[turn])
            newly_tried = {int(k), *bins[blend.taken].astype(int).tolist()} - tried
            tries[[each - window.first for each in newly_tried]] += 1
            tried |= newly_tried
            # A binary outside any blend gets only the first swap, and none if nothing is linked.
            if blend.taken.size == 1 and (turn > 0 or not blend.linked.size):
                continue
            if SWAPS[turn].is_a_retry and not self._is_doubtful(fit.values, likeness, blend):
                continue

            low = max(bins[blend.taken].min() - _SWAP_BINS, span[0] - window.half_width / 2)
            high = min(bins[blend.taken].max() + _SWAP_BINS, span[1] + window.half_width / 2)
            new, gain = self._with_swap(fit, blend, (low, high), SWAPS[turn])
            if gain > _WORTHWHILE:
                fit = new
                bins = window.record.middle_bins(fit.values)
                likeness = None
            if gain > _DECISIVE:
                tries[max(int(low) - window.first, 0) : int(high) - window.first] = 0
                was_decisive = True
        return Swapped(fit, tries, was_decisive)

    def with_rival_modes(self, entries: Entries, residual: Array) -> Entries:
        """The entries, with errors that reach any other mode that fits nearly as well.

        A Fisher error describes one peak. If a distinct rival lies further off, the error becomes
        half the distance, so that two sigma reach the rival. The entries have been subtracted
        from `residual`. Their `inflation` grows by the most that any of their errors does.
        """
        window = self._window
        sigma = entries.sigma.copy()
        for number, values in enumerate(entries.values):
            # The mirror image in the ecliptic has the same Doppler shift, so it is a likely rival.
            starts = mirrored(values[None], "ecliptic")
            if window.record.duration < _SHORT_RECORD:
                starts = np.vstack([starts, self._finder.all_over_the_sky(window, values)])
            offsets = (window.rivals(values, starts, residual) - values)[:, INTRINSIC]
            furthest = np.abs(wrapped(offsets, _INTRINSIC_PERIODS)).max(axis=0)
            errors = entries.sigma[number, INTRINSIC]
            if (furthest > _DISTINCT_SIGMAS * errors).any():
                sigma[number, INTRINSIC] = np.maximum(errors, furthest / 2)
        widening = (sigma / entries.sigma).max(axis=1, initial=1.0)
        return entries._replace(sigma=sigma, inflation=entries.inflation * widening)

    def _is_doubtful(self, values: np.ndarray, likeness: np.ndarray, blend: _Blend) -> bool:
        """Whether a blend has two binaries that are alike, or one outside the inner Galaxy."""
        has_twins = np.triu(likeness[np.ix_(blend.taken, blend.taken)], 1).max() > _TWINS
        return bool(has_twins or self._window.strays(values[blend.taken]).any())

    def _with_peaks(
        self, fit: WindowFit, span: BinSpan, least_snr: float, bulge_share: float | None, most: int
    ) -> np.ndarray:
        """The fit's values, and those of up to `most` new peaks that are each fitted alone.

        Each new binary is subtracted before the next is fitted. See `grown` for `bulge_share`.
        """
        window = self._window
        values, residual = fit
        for k, peak in self._finder.peaks(window, fit.residual, span, least_snr, most):
            if bulge_share is not None and self._is_crowded:
                near = max(k - window.half_width, span[0]), min(k + window.half_width, span[1])
                rival = self._finder.in_the_bulge(window, residual, near)
                # The bulge's peak must also be high enough for a binary of the least SNR.
                if rival.height > max(bulge_share * peak.height, GRID_SHARE * least_snr**2):
                    peak = rival
            # Peaks come highest first, and each gets an extra trial until one has been added. A
            # swap, whose `most` is 1, goes without.
            is_highest = most > 1 and len(values) == len(fit.values)
            found, statistic = self._fitted_alone(peak, residual, is_highest)
            # A binary that has climbed to the window's edge or beyond is not added, however loud.
            if statistic > (_PROMISE * least_snr) ** 2 and window.holds(found).item():
                values = np.vstack([values, found])
                residual = residual - window.signal(found)
        return values

    def _fitted_alone(
        self, peak: Peak, residual: Array, is_highest: bool
    ) -> tuple[np.ndarray, float]:
        """The best binary near a peak or its mirror image, as (1, 8), and its statistic.

        A loud peak, or one that `is_highest` in its window, is also tried at far larger drifts.
        """
        window = self._window
        starts = np.vstack([peak.starts, mirrored(peak.starts[:_MIRRORED_STARTS], "ecliptic")])
        found, statistic = window.best_single(starts, residual)
        is_loud = statistic > _LOUD**2
        is_heavy = False
        # A binary that drifts faster than any of the grid would be taken for a row of others.
        # It lifts the noise that is measured about it, and so need not seem loud.
        if is_loud or is_highest:
            heavy = self._finder.at_any_drift(window, residual, found[0])
            is_heavy = heavy.height > _CLEARLY_HEAVIER * max(statistic, window.threshold**2)
        if is_heavy:
            found = heavy.starts
        # The sky may be wrong if it was fitted with the wrong drift, or in a short record.
        if is_heavy or (is_loud and window.record.duration < _SHORT_RECORD):
            starts = np.vstack([found, self._finder.all_over_the_sky(window, found[0])])
            return window.best_single(starts, residual, is_thorough=True)
        return found, statistic

    def _with_swap(
        self, fit: WindowFit, blend: _Blend, span: BinSpan, swap: _Swap
    ) -> tuple[WindowFit, float]:
        """The window's fit after a swap within a span of bins, and by how much it costs less.

        The blend's taken binaries go back into the residual, and new ones are sought there. The
        linked ones are refitted with those, and all others stay subtracted as they are.
        """
        window = self._window
        count = blend.taken.size
        residual = fit.residual + window.signal(fit.values[blend.taken])
        new = WindowFit(fit.values[blend.linked], residual)
        if swap.is_seeded and self._is_crowded:
            # The blend may truly hold one binary fewer or more than the fit had.
            seeds = np.clip(count + self._random.integers(-1, 2), 1, _MOST_SEEDS)
            new = self._seeded(new, span, int(seeds))
        bulge_share = _BULGE_IN_A_SWAP if swap.is_seeded else None
        new = self.grown(new, span, window.threshold, bulge_share, at_a_time=1, refits=count + 1)

        replaced = np.append(blend.taken, blend.linked)
        gain = window.cost(WindowFit(fit.values[replaced], fit.residual)) - window.cost(new)
        untouched = np.delete(fit.values, replaced, axis=0)
        return WindowFit(np.vstack([untouched, new.values]), new.residual), gain

    def _seeded(self, fit: WindowFit, span: BinSpan, count: int) -> WindowFit:
        """The fit with up to `count` more binaries, which start at peaks in the bulge.

        While they are picked only the amplitudes are fitted, so that the first cannot leave the
        bulge to mimic the whole blend. Then all move together.
        """
        window = self._window
        values, residual = fit
        data = residual + window.signal(values)
        jitter = _JITTER / [window.record.duration, 1, 1]
        for _ in range(count):
            peak = self._finder.in_the_bulge(window, residual, span)
            if peak.height < window.threshold**2:
                break
            seed = peak.starts[self._random.integers(len(peak.starts))].copy()
            seed[[FREQUENCY, LONGITUDE, LATITUDE]] += self._random.standard_normal(3) * jitter
            values, residual = window.with_amplitudes(np.vstack([values, seed]), data)
        if len(values) == len(fit.values):
            return fit
        return window.refitted(values, data, self._least_to_stay, rounds=_SEED_STEPS)

    def _excess(self, fit: WindowFit, span: BinSpan) -> float:
        """The most power above the noise's in a binary's width in the span, as a squared SNR."""
        from scipy.ndimage import uniform_filter1d

        window = self._window
        powers = np.abs(to_host(fft(fit.residual))) ** 2 / window.points
        # Noise has a power of 2 in each eigenchannel, which `noise_share` lowers for long gaps.
        excess = (powers - 2 * window.noise_share).sum(axis=0)
        width = int(2 * window.half_width)
        first, last = (max(int(k) - window.first, 0) for k in span)
        return float(uniform_filter1d(excess, width)[first : last + 1].max() * width)


def _blend_about(number: int, likeness: np.ndarray, swap: _Swap) -> _Blend:
    """The binaries that a swap about this one involves, from their `likeness` (n, n)."""
    if swap.is_whole_knot:
        start = _most_alike(likeness[number], _BLENDED, _KNOT_START)
        taken = _most_alike(likeness[start].max(axis=0), _KNOTTED, swap.most)
    else:
        taken = _most_alike(likeness[number], _BLENDED, swap.most)
    moving = _most_alike(likeness[taken].max(axis=0), _LINKED, taken.size + _MOST_LINKED)
    return _Blend(taken, np.setdiff1d(moving, taken))


def _most_alike(likeness: np.ndarray, least: float, most: int) -> np.ndarray:
    """The indices of up to `most` binaries with more than the least likeness, the highest first."""
    count = min(int((likeness > least).sum()), most)
    return np.argsort(-likeness)[:count]

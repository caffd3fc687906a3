"""Resolves one band of a few thousand bins, in passes over its windows.

A band is a core, whose binaries are wanted, with a margin on each side. A window is a few hundred
of the band's bins. It fits the binaries that it holds together, but answers only for its own bins.
The own bins of a pass's windows lie end to end, over the core and a little beyond.

              v the bin `job.first`, which is column 0
    band      |--- margin ---|=============== core ===============|--- margin ---|
    a window        |......|# own bins #|......|
    the next                     |......|# own bins #|......|

A bin is a frequency times the record's duration. A column is an index into the band's arrays, and
equals the bin less `job.first`. A half width is how many bins a binary reaches on each side.

A blend is a few overlapping binaries. A swap takes them out, searches their place afresh, and keeps
the better fit. `resolving.py` has the kinds of swap, `SWAPS`.

`resolve` makes passes until no window has work left, but at most `_MOST_PASSES`. In each pass:

 1. `_renew` subtracts the known binaries from the data, and measures the noise that is left.
 2. `_places` lays out the windows, with other borders than in the last pass.
 3. `_task_at` says whether a window still needs a search for more binaries, or swaps of its blends.
 4. `_work_on` does that, and `_exchange` puts the window's new binaries in place of its old ones.

`finish` then drops the faintest binaries, and measures the errors of the others.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gputdi.inference.noise.covariance import WhiteningTable
from gputdi.inference.sources.galactic.catalogue.candidates import PeakFinder
from gputdi.inference.sources.galactic.catalogue.record import SearchedRecord
from gputdi.inference.sources.galactic.catalogue.resolving import GRACE, SWAPS, Resolver
from gputdi.inference.sources.galactic.catalogue.running_noise import RunningNoise
from gputdi.inference.sources.galactic.catalogue.window import CatalogueWindow, Entries, WindowFit
from gputdi.inference.sources.galactic.parameters import rows_of
from gputdi.inference.sources.galactic.view import BinaryView
from gputdi.templates.binaries import analytic_series
from gputdi.utils.arrays import Array, moved, to_host
from gputdi.utils.cores import one_blas_thread
from gputdi.utils.fourier import fft, ifft
from gputdi.utils.intervals import Run

# The search ends after so many passes, with no warning, even if some windows have not settled.
_MOST_PASSES = 40
# Swaps begin with this pass, once the loud binaries are out of the noise estimate.
_FIRST_SWAPS = 2
# A window is searched down to this share of the SNR of the loudest excess nearby. Until that is
# fitted, its side bands would be taken for binaries.
_LADDER = 0.15
# Nearby is within so many bins.
_LADDER_BINS = 1500
# A window that was searched in vain is searched again once the power sought falls by this factor.
_WORTH_A_SEARCH = 1.1
# A window has changed if its chi squared fell by this much.
_CHANGED = 25.0
# Each pass shifts the windows by the golden section of so many bins, so that no shift recurs.
_GOLDEN_SECTION = 0.382
_SHIFT_BINS = 64
# A window holds at least so many times the bins that a binary may reach on one side.
_HALF_WIDTHS = 5.2
_FEWEST_POINTS = 128
# In those half widths: windows reach so far beyond the core, and keep this margin on each side.
_BESIDE_THE_CORE = 2
_WINDOW_MARGIN = 1.5
# A half width is taken at a frequency that is so many bins above the window's start.
_LOOK_AHEAD = 100
# The noise is taken as flat in a window's own bins, which span at most this share of f.
_FLAT_SHARE = 0.1
_FEWEST_OWN_BINS = 4
# A binary may move in a window if it lies this share of its half width from the edges.
_FREE_MARGIN = 0.8
# Binaries below this SNR steady their neighbours' fits, but most are too far off to be listed.
_LEAST_LISTED = 7.5
# Beside the core the threshold is higher by this SNR, to leave faint binaries to their own band.
_MARGIN_SNR = 1
# No time of a window counts as having less than this share of its data.
_LEAST_DUTY = 0.1


class KnownBinaries(NamedTuple):
    """The binaries that have been found so far."""

    values: np.ndarray  # (n, 8)
    snr: np.ndarray  # (n,)

    def pick(self, is_kept: np.ndarray) -> "KnownBinaries":
        """Some of the binaries."""
        return KnownBinaries(self.values[is_kept], self.snr[is_kept])

    def joined(self, others: "KnownBinaries") -> "KnownBinaries":
        """These binaries, and then the others."""
        values = np.vstack([self.values, others.values])
        return KnownBinaries(values, np.append(self.snr, others.snr))


class BandJob(NamedTuple):
    """A band to resolve, with its margins. It holds all that a worker needs."""

    record: SearchedRecord
    core: Run  # the bins whose binaries are wanted
    first: int  # the first bin of `spectrum`
    spectrum: np.ndarray  # (channels, bins): of the tapered data less the known binaries
    taper: np.ndarray  # the taper's Fourier coefficients, from the constant one on
    table: WhiteningTable  # of the noise model
    known: KnownBinaries  # those within the spectrum
    least_snr: float  # no fainter binary is sought, even if it is above a window's threshold
    is_last_round: bool  # only then are blends swapped, and errors widened to rival modes
    in_galaxy: bool  # whether the Galaxy's shape may serve as the prior on the sky
    is_injection: bool  # whether the record states that it has no noise


class BandResult(NamedTuple):
    """The binaries of a band's core, and the noise that they leave."""

    entries: Entries
    noise: np.ndarray  # (1 + channels, n): frequencies in Hz, and the residual's spectra


class _WindowPlace(NamedTuple):
    """A window's bins, and those among them that it answers for."""

    first: int  # the window's first bin
    points: int  # the count of its bins, and so of its points in time
    start: int  # the first of its own bins
    stop: int  # the bin after the last of those

    @property
    def middle(self) -> float:
        """The middle of the own bins, at which the noise and the threshold are taken."""
        return (self.start + self.stop) / 2

    def owns(self, bins: np.ndarray) -> np.ndarray:
        """Which of these bins the window answers for."""
        return np.asarray((bins >= self.start) & (bins < self.stop))


class _Task(NamedTuple):
    """What a window needs in one pass."""

    must_search: bool
    must_swap: bool
    least_snr: float  # of the binaries that a search seeks
    power: float  # of such a binary, in units of the noise model


class _Duty(NamedTuple):
    """The share of the time about each of a window's points for which there are data.

    A window divides its data by the duty, to undo the gaps. In a long gap the true duty is zero,
    but a band's data are not quite, since cutting a spectrum smears the gap's edges. So the divisor
    has a floor. The times at the floor then hold less noise than the whitener assumes, and tests
    for an excess of power must expect only `noise_share` of the usual noise.
    """

    by_time: Array  # (points,): the divisor, with its floor
    mean: float  # of the true duty
    noise_share: float  # 1, unless a long gap meets the floor

    @staticmethod
    def of(taper: np.ndarray, xp: Any, points: int) -> "_Duty":
        """The duty at so many points, from the taper's Fourier coefficients."""
        harmonics = points // 2
        # Fejer's weights smooth the taper without making it negative.
        smoothed = taper[:harmonics] * (1 - np.arange(harmonics) / harmonics)
        true = np.fft.irfft(smoothed, points) * points
        floored = np.maximum(true, _LEAST_DUTY)
        return _Duty(moved(floored, xp), float(true.mean()), float(np.mean(true / floored)))


def window_points(record: SearchedRecord, k: float) -> int:
    """How many bins a window has at the bin k: a power of two that holds a binary with room."""
    needed = _HALF_WIDTHS * record.half_width(k + _LOOK_AHEAD)
    return max(1 << math.ceil(math.log2(needed)), _FEWEST_POINTS)


def resolve(job: BandJob) -> BandResult:
    """Find the binaries of a band, in up to `_MOST_PASSES` passes, until all windows settle."""
    with one_blas_thread():
        search = _BandSearch(job)
        for number in range(_MOST_PASSES):
            has_worked = search.make_pass(number)
            # An idle pass ends the search only if swaps have had their turn. Only the last round of
            # `rounds.py` has any.
            swaps_are_to_come = number <= _FIRST_SWAPS and job.is_last_round
            if not (has_worked or swaps_are_to_come):
                break
        return search.finish(number=number + 1)


class _BandSearch:
    """The state of a band's search: its binaries, its residual and that residual's noise.

    The data and the residual are spectra of shape (channels, columns). A `number` counts the passes
    from 0.
    """

    def __init__(self, job: BandJob) -> None:
        xp = job.record.xp
        self._job = job
        self._record = job.record
        self._size = job.spectrum.shape[1]
        self._finder = PeakFinder(job.record)
        self._random = np.random.default_rng(job.core[0])
        self._known = job.known
        self._duty_at = cache(partial(_Duty.of, job.taper, xp))
        # A product in time is a convolution of spectra, which twice the length keeps from wrapping.
        length = 1 << (2 * self._size).bit_length()
        self._taper_in_time = moved(np.fft.irfft(job.taper[: length // 2], length) * length, xp)

        # The job's spectrum lacks all known binaries. Those of this band are about to be refitted,
        # so they are put back into the data. Those of other bands stay subtracted.
        model = self._tapered_model()
        self._data = moved(job.spectrum, xp) + model
        self._residual = self._data - model
        self._noise = self._measured_noise()
        # Whether `_exchange` has patched the residual since it was last formed in full.
        self._is_provisional = False

        # For each column: the `_Task.power` down to which a search has found nothing more.
        self._searched_down_to = np.full(self._size, np.inf)
        # For each column: how many of `SWAPS` it has had. Only a decisive swap there resets that.
        self._swaps_tried = np.zeros(self._size, int)

    def make_pass(self, number: int) -> bool:
        """Work on each window that has not settled, and tell whether there was any."""
        self._renew()
        half_width = self._record.half_width(sum(self._job.core) / 2)
        # For each column: the SNR of the loudest power nearby that is not yet fitted.
        loudest = self._noise.loudest_excess(half_width, _LADDER_BINS)
        has_worked = False
        for place in self._places(number):
            task = self._task_at(place, number, loudest)
            if task.must_search or task.must_swap:
                self._work_on(place, task)
                has_worked = True
        return has_worked

    def finish(self, number: int) -> BandResult:
        """Drop the binaries that are too faint to list, and give the core's others their errors.

        `number` is that of the next pass, and only sets the windows' borders.
        """
        self._renew()
        places = list(self._places(number))
        for place in places:
            window, is_free = self._window(place)
            values = self._known.values[is_free]
            data = window.view.data + window.signal(values)
            listed = window.refitted(values, data, max(window.threshold, _LEAST_LISTED))
            self._exchange(window, is_free, listed.values)

        self._renew()
        # Errors are measured only now, when no window's refit can change the residual any more.
        entries = Entries.joined([self._entries(place) for place in places])
        bins = self._record.middle_bins(entries.values)
        low, high = self._job.core
        in_core = entries.pick((bins >= low) & (bins < high))
        return BandResult(in_core, self._noise.spectra(low, high))

    def _places(self, number: int) -> Iterator[_WindowPlace]:
        """The windows of a pass, which cover the core and the room beside it."""
        record = self._record
        core_start, core_stop = self._job.core
        band_first = self._job.first
        # A binary on the border of two windows lies within one of them in the next pass.
        shift = _SHIFT_BINS * (number * _GOLDEN_SECTION % 1)
        start = core_start - int(_BESIDE_THE_CORE * record.half_width(core_start) + shift)
        while start < core_stop + _BESIDE_THE_CORE * record.half_width(core_stop):
            points = window_points(record, start)
            margins = 2 * _WINDOW_MARGIN * record.half_width(start + _LOOK_AHEAD)
            # At low frequencies the noise's slope limits the own bins more than the margins do.
            with_flat_noise = max(_FLAT_SHARE * start, _FEWEST_OWN_BINS)
            own_bins = int(min(points - margins, with_flat_noise))
            # The window is centred on its own bins, unless it would then leave the band.
            centred = start - (points - own_bins) // 2
            first = int(np.clip(centred, band_first, band_first + self._size - points))
            own_start = max(start, first)
            own_stop = min(start + own_bins, first + points)
            # At the spectrum's ends, the room beside the core may lie wholly outside the band.
            if own_start < own_stop:
                yield _WindowPlace(first, points, own_start, own_stop)
            start += own_bins

    def _task_at(self, place: _WindowPlace, number: int, loudest: np.ndarray) -> _Task:
        """What the pass of this number has left to do in a window.

        A window needs no search if one has found nothing more in it, at about the power that is now
        sought. It needs no swap once each of its binaries has had them all. It has then settled.
        `loudest` holds for each column the SNR of the loudest excess nearby.
        """
        job = self._job
        own_columns = self._own_columns(place)
        is_in_core = place.stop > job.core[0] and place.start < job.core[1]
        threshold = self._finder.threshold(place.middle) + (0 if is_in_core else _MARGIN_SNR)
        above_side_bands = _LADDER * loudest[own_columns].max(initial=0.0)
        least_snr = max(threshold, job.least_snr, above_side_bands)
        # The noise falls as binaries are subtracted, so the same SNR then means a fainter binary.
        power = least_snr**2 * self._noise.level(place.middle)
        last_searched = self._searched_down_to[own_columns].max(initial=0.0)
        may_swap = is_in_core and job.is_last_round and number >= _FIRST_SWAPS
        return _Task(
            must_search=bool(last_searched > _WORTH_A_SEARCH * power),
            must_swap=may_swap and self._has_swaps_left(place),
            least_snr=least_snr,
            power=power,
        )

    def _work_on(self, place: _WindowPlace, task: _Task) -> None:
        """Refit a window's binaries, and swap them and search for more as the task says."""
        window, is_free = self._window(place)
        resolver = Resolver(window, self._finder, self._random)
        before = WindowFit(self._known.values[is_free], window.view.data)
        # A fit needs data that hold its binaries, so the free ones go back into the residual.
        data = before.residual + window.signal(before.values)
        # The refit drops faint binaries, but for now keeps those within `GRACE` of the threshold.
        fit = window.refitted(before.values, data, window.threshold - GRACE)

        was_decisive = False
        if task.must_swap:
            columns = self._columns(window)
            swapped = resolver.swapped(fit, (place.start, place.stop), self._swaps_tried[columns])
            fit, was_decisive = swapped.fit, swapped.was_decisive
            self._swaps_tried[columns] = swapped.tries
        # A decisive swap has lowered the cost by much, and so calls for a search too.
        if task.must_search or was_decisive:
            # A binary of the own bins may have its highest peak a little beyond them.
            span = place.start - window.half_width / 2, place.stop + window.half_width / 2
            fit = resolver.grown(fit, span, task.least_snr)
            self._searched_down_to[self._own_columns(place)] = task.power

        gain = before.chi_square - fit.chi_square
        if len(fit.values) != len(before.values) or gain > _CHANGED:
            # The change may have uncovered more, so the next pass searches here again.
            self._searched_down_to[self._own_columns(place)] = np.inf
        self._exchange(window, is_free, fit.values)

    def _has_swaps_left(self, place: _WindowPlace) -> bool:
        """Whether any binary in a window's own bins has not yet had all of `SWAPS`."""
        bins = self._record.middle_bins(self._known.values)
        columns = bins[place.owns(bins)].astype(int) - self._job.first
        return bool((self._swaps_tried[columns] < len(SWAPS)).any())

    def _entries(self, place: _WindowPlace) -> Entries:
        """The binaries in a window's own bins, with their SNRs and errors.

        In the last round the errors also allow for rival modes: other places on the sky that fit a
        binary almost as well.
        """
        window, is_free = self._window(place)
        values = self._known.values[is_free]
        is_own = place.owns(self._record.middle_bins(values))
        if not is_own.any():
            return Entries.joined([])
        residual = window.view.data  # a new window holds the data less all the known binaries
        entries = window.entries(WindowFit(values, residual)).pick(is_own)
        if not self._job.is_last_round:
            return entries  # of which only the values and the SNRs go into the next round
        resolver = Resolver(window, self._finder, self._random)
        return resolver.with_rival_modes(entries, residual)

    def _window(self, place: _WindowPlace) -> tuple[CatalogueWindow, np.ndarray]:
        """The window on the residual, and a mask of the known binaries that are free to move in it.

        The window's data are the residual's bins as a series in time. They are weighted so that
        templates without gaps can be matched to them.
        """
        record = self._record
        first_column = place.first - self._job.first
        in_time = ifft(self._residual[:, first_column : first_column + place.points])
        whitener = moved(self._noise.whitener(place.middle, place.points), record.xp)
        # Let h and n be the signal and the noise without gaps, S the power of n, and d the duty:
        #     in_time = d h + sqrt(d) n,    so    in_time / d = h + n / sqrt(d).
        # The noise of that has the power S / d. The whitener is for the measured power, which is
        # mean(d) S, so it needs the factor sqrt(d mean(d)).
        duty = self._duty_at(place.points)
        whitener = whitener * (duty.by_time * duty.mean) ** 0.5
        view = BinaryView(whitener, None, record.plan(place.points), place.first, lead=0.0)
        view = dataclasses.replace(view, data=view.whiten(in_time / duty.by_time))
        threshold = self._finder.threshold(place.middle)
        window = CatalogueWindow(record, view, threshold, duty.noise_share, self._job.in_galaxy)
        from_centre = np.abs(record.middle_bins(self._known.values) - window.centre)
        return window, from_centre < place.points / 2 - _FREE_MARGIN * window.half_width

    def _own_columns(self, place: _WindowPlace) -> slice:
        """The band's columns for a window's own bins."""
        return slice(place.start - self._job.first, place.stop - self._job.first)

    def _columns(self, window: CatalogueWindow) -> slice:
        """The band's columns for all of a window's bins."""
        first_column = window.first - self._job.first
        return slice(first_column, first_column + window.points)

    def _exchange(self, window: CatalogueWindow, is_free: np.ndarray, values: np.ndarray) -> None:
        """Put binaries (n, 8) in place of a window's free ones, in the list and the residual.

        The residual is patched only in the window's columns, which is cheap and serves the next
        window. It is provisional until `_renew` adds the side bands that the change has elsewhere.
        """
        old_values = self._known.values[is_free]
        both = np.vstack([old_values, values])
        if not len(both):
            return
        rows = moved(rows_of(both), self._record.xp)
        # The series has one more time, at the record's end, which a window's FFT leaves out.
        signals = analytic_series(window.view.plan, rows, window.first)[..., : window.points]
        old, new = signals[: len(old_values)], signals[len(old_values) :]
        change = old.sum(axis=0) - new.sum(axis=0)
        # `_window` divides by this floored duty, and so will find just what the new fit leaves.
        duty = self._duty_at(window.points).by_time
        self._residual[:, self._columns(window)] += fft(change * duty)
        self._is_provisional = True

        squared_snrs = (abs(window.view.whiten(new)) ** 2).sum(axis=(1, 2))
        fitted = KnownBinaries(values, to_host(squared_snrs) ** 0.5)
        self._known = self._known.pick(~is_free).joined(fitted)

    def _renew(self) -> None:
        """If the residual is provisional, form it again in full, and measure its noise."""
        if self._is_provisional:
            self._residual = self._data - self._tapered_model()
            self._noise = self._measured_noise()
            self._is_provisional = False

    def _tapered_model(self) -> Array:
        """The known binaries' spectrum with the side bands of the gaps, as (channels, columns)."""
        channels = len(self._job.spectrum)
        padded = self._record.xp.zeros((channels, self._taper_in_time.size), complex)
        padded[:, : self._size] = self._record.spectrum(*self._known, self._job.first, self._size)
        return fft(ifft(padded) * self._taper_in_time)[:, : self._size]

    def _measured_noise(self) -> RunningNoise:
        """The noise of the residual, allowing for what the known binaries' fits took out of it."""
        job = self._job
        bins = self._record.middle_bins(self._known.values)
        return RunningNoise(
            to_host(self._residual),
            job.first,
            self._record.duration,
            job.table,
            job.taper,
            bins,
            job.is_injection,
        )

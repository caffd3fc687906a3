"""Resolves one band of a few thousand bins, in passes over its windows."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gputdi.inference.binary_band import BinaryBand
from gputdi.inference.search.catalogue.candidates import Searcher
from gputdi.inference.search.catalogue.noise import MeasuredNoise
from gputdi.inference.search.catalogue.resolving import GRACE, SWAPS, Resolver
from gputdi.inference.search.catalogue.setting import Setting, rows_of
from gputdi.inference.search.catalogue.window import Measures, Solution, Window
from gputdi.inference.wide_band import NoiseTable
from gputdi.templates.binaries import analytic_series
from gputdi.utils.arrays import Array, moved, to_host
from gputdi.utils.cores import one_blas_thread
from gputdi.utils.fourier import fft, ifft

_MOST_PASSES = 14
# Swaps begin with this pass, once the loud binaries are out of the noise estimate.
_FIRST_SWAPS = 2
# A window is searched down to this share of the loudest excess within so many bins. Until that is
# fitted, its side bands would be taken for binaries.
_LADDER = 0.15
_LADDER_BINS = 1500
# A window has changed if its chi squared fell by this much.
_CHANGED = 25.0
# Each pass shifts the windows by this share of their step, the golden section.
_SHIFT = 0.382
# Binaries below this SNR steady their neighbours' fits, but most are too far off to be listed.
_LEAST_LISTED = 7.5


class Known(NamedTuple):
    """The binaries that an earlier round has found."""

    values: np.ndarray  # (n, 8)
    snr: np.ndarray

    def part(self, kept: np.ndarray) -> "Known":
        return Known(self.values[kept], self.snr[kept])


class BandJob(NamedTuple):
    """A band to resolve, with its margins. It holds all that a worker needs."""

    setting: Setting
    core: tuple[int, int]  # the bins whose binaries are wanted
    first: int  # the first bin of `spectrum`
    spectrum: np.ndarray  # (channels, bins): of the tapered data less the known binaries
    taper: np.ndarray  # the taper's Fourier coefficients, from the constant one on
    table: NoiseTable  # of the noise model
    known: Known  # those within the spectrum
    least_snr: float  # above 0, only binaries this loud are sought, and none are swapped
    in_galaxy: bool  # whether the Galaxy's shape may serve as the prior on the sky


class BandResult(NamedTuple):
    """The binaries of a band's core. The four arrays after `values` are those of `Measures`."""

    values: np.ndarray
    snr: np.ndarray
    needed_snr: np.ndarray
    sigma: np.ndarray
    inflation: np.ndarray
    noise: np.ndarray  # (1 + channels, n): frequencies in Hz, and the residual's spectra

    @property
    def known(self) -> Known:
        return Known(self.values, self.snr)


class _Place(NamedTuple):
    """A window's bins, and those among them that it answers for."""

    first: int
    points: int
    start: int
    stop: int


def window_points(setting: Setting, k: float) -> int:
    """The bins of a window at the bin k: over five times what a binary may reach on one side."""
    return max(1 << math.ceil(math.log2(5.2 * setting.half_width(k + 100))), 128)


def resolve(job: BandJob) -> BandResult:
    """Find the binaries of a band."""
    with one_blas_thread():
        return _Passes(job).run()


class _Passes:
    """The state of a band's search."""

    def __init__(self, job: BandJob) -> None:
        self._job = job
        self._setting = job.setting
        self._searcher = Searcher(job.setting)
        self._random = np.random.default_rng(job.core[0])
        size = job.spectrum.shape[1]
        self._values, self._snrs = job.known
        self._duty = float(job.taper[0].real)
        # A product in time is a convolution of spectra, which twice the length keeps from wrapping.
        length = 1 << (2 * size).bit_length()
        self._taper = moved(np.fft.irfft(job.taper[: length // 2], length) * length, job.setting.xp)
        model = self._tapered_model()
        self._data = moved(job.spectrum, job.setting.xp) + model
        self._subtract(model)
        # For each bin: the noise power above which the last search was empty, and its swaps.
        self._cleared = np.full(size, np.inf)
        self._tries = np.zeros(size, int)

    def run(self) -> BandResult:
        for number in range(_MOST_PASSES):
            self._renew()
            half_width = self._setting.half_width(sum(self._job.core) / 2)
            loudest = self._noise.loudest_excess(half_width, _LADDER_BINS)
            worked = [self._work_on(place, number, loudest) for place in self._places(number)]
            if not any(worked) and (number > _FIRST_SWAPS or self._job.least_snr):
                break
        self._renew()
        places = list(self._places(number + 1))
        for place in places:
            window, free = self._window(place)
            data = window.band.data + window.signal(self._values[free])
            least = max(window.threshold, _LEAST_LISTED)
            self._replace(window, free, window.refitted(self._values[free], data, least).values)
        self._renew()
        parts = list(map(self._measured, places))
        values, *measures = (np.concatenate(each) for each in zip(*parts, strict=True))
        bins = self._setting.middle_bins(values)
        low, high = self._job.core
        kept = (bins >= low) & (bins < high)
        return BandResult._make(
            [*(each[kept] for each in (values, *measures)), self._noise.spectra(low, high)]
        )

    def _tapered_model(self) -> Array:
        """The binaries' spectrum with the data's gaps."""
        xp, (channels, size) = self._setting.xp, self._job.spectrum.shape
        model = xp.zeros((channels, self._taper.size), complex)
        model[:, :size] = self._setting.spectrum(self._values, self._snrs, self._job.first, size)
        return fft(ifft(model) * self._taper)[:, :size]

    def _renew(self) -> None:
        """Form the residual again, if the binaries have changed."""
        if self._values is not self._subtracted:
            self._subtract(self._tapered_model())

    def _subtract(self, model: Array) -> None:
        """Take the current binaries' spectrum from the data, and measure the noise that is left."""
        self._subtracted = self._values
        self._residual = self._data - model
        bins = self._setting.middle_bins(self._values)
        job, duration = self._job, self._setting.duration
        self._noise = MeasuredNoise(
            to_host(self._residual), job.first, duration, job.table, job.taper, bins
        )

    def _places(self, number: int) -> Iterator[_Place]:
        """The windows that cover the core and the room beside it."""
        setting, (low, high), size = self._setting, self._job.core, self._cleared.size
        k = low - int(2 * setting.half_width(low) + 64 * (number * _SHIFT % 1))
        while k < high + 2 * setting.half_width(high):
            half = setting.half_width(k + 100)
            points = window_points(setting, k)
            # The noise is taken as flat over the bins that a window answers for.
            step = int(min(points - 3 * half, max(0.1 * k, 4)))
            first = int(
                np.clip(k - (points - step) // 2, self._job.first, self._job.first + size - points)
            )
            yield _Place(first, points, max(k, first), min(k + step, first + points))
            k += step

    def _work_on(self, place: _Place, number: int, loudest: np.ndarray) -> bool:
        """Refit, swap and search in a window, unless it has settled. Tell whether it had not."""
        job, middle = self._job, (place.start + place.stop) / 2
        own = slice(place.start - job.first, place.stop - job.first)
        is_inner = place.stop > job.core[0] and place.start < job.core[1]
        floor = max(self._searcher.threshold(middle) + (not is_inner), job.least_snr)
        least = max(floor, _LADDER * loudest[own].max(initial=0.0))
        power = least**2 * self._noise.level(middle)
        bins = self._setting.middle_bins(self._values)
        must_search = self._cleared[own].max(initial=0.0) > 1.1 * power
        tries = self._tries[
            bins[(bins >= place.start) & (bins < place.stop)].astype(int) - job.first
        ]
        may_swap = is_inner and number >= _FIRST_SWAPS and not job.least_snr
        must_swap = may_swap and (tries < len(SWAPS)).any()
        if not (must_search or must_swap):
            return False
        window, free = self._window(place)
        resolver = Resolver(window, self._searcher, self._random)
        before = Solution(self._values[free], window.band.data)
        data = before.rest + window.signal(before.values)
        solution = window.refitted(before.values, data, window.threshold - GRACE)
        if must_swap:
            own_tries = self._tries[place.first - job.first :][: place.points]
            solution, is_changed = resolver.swapped(solution, (place.start, place.stop), own_tries)
            must_search |= is_changed
        if must_search:
            span = place.start - window.half_width / 2, place.stop + window.half_width / 2
            solution = resolver.grown(solution, span, least)
            self._cleared[own] = power
        if len(solution.values) != free.sum() or before.chi_square - solution.chi_square > _CHANGED:
            self._cleared[own] = np.inf
        self._replace(window, free, solution.values)
        return True

    def _measured(self, place: _Place) -> tuple[np.ndarray, ...]:
        """The binaries that a window answers for, and their `Measures`."""
        window, free = self._window(place)
        values = self._values[free]
        bins = self._setting.middle_bins(values)
        if not (own := (bins >= place.start) & (bins < place.stop)).any():
            return values[own], *Measures(np.zeros(0), np.zeros(0), np.zeros((0, 8)), np.zeros(0))
        return tuple(
            each[own] for each in (values, *window.measures(Solution(values, window.band.data)))
        )

    def _window(self, place: _Place) -> tuple[Window, np.ndarray]:
        """The window on the residual, and which binaries are free in it."""
        setting = self._setting
        middle = (place.start + place.stop) / 2
        start = place.first - self._job.first
        whitener = moved(self._noise.whitener(middle, place.points), setting.xp)
        band = BinaryBand(whitener, None, None, setting.plan(place.points), place.first, 0.0)
        band = dataclasses.replace(
            band, data=band.whiten(ifft(self._residual[:, start : start + place.points]))
        )
        window = Window(
            setting, band, self._searcher.threshold(middle), self._duty, self._job.in_galaxy
        )
        apart = np.abs(setting.middle_bins(self._values) - window.centre)
        return window, apart < place.points / 2 - 0.8 * window.half_width

    def _replace(self, window: Window, free: np.ndarray, values: np.ndarray) -> None:
        """Put a window's new binaries in place of its free ones, in the list and the residual."""
        if not (len(both := np.vstack([self._values[free], values]))):
            return
        xp = self._setting.xp
        count = int(free.sum())
        start = window.first - self._job.first
        series = analytic_series(window.band.plan, moved(rows_of(both), xp), window.first)[..., :-1]
        change = series[:count].sum(axis=0) - series[count:].sum(axis=0)
        self._residual[:, start : start + window.points] += fft(change)
        snrs = to_host((abs(window.band.whiten(series[count:])) ** 2).sum(axis=(1, 2))) ** 0.5
        self._values = np.vstack([self._values[~free], values])
        self._snrs = np.append(self._snrs[~free], snrs)

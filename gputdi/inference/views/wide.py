"""Several channels over a wide band: tapered at their gaps, transformed and whitened.

A template is sampled as the data are, and gets the same taper. The sum of the squares of what is
left of the data is then chi squared.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.noise.covariance import Covariance, WhiteningTable
from gputdi.inference.residual import EvenTimes, Residual, TaperedData, Trend
from gputdi.inference.views.view import View
from gputdi.spectra.tapers import SHORTEST_RAMP, smooth_step
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.fourier import irfft, rfft

# In Hz. The noise models hold above this, and the ramps of a taper keep trends out.
LOWEST = 5e-5
# The record must also hold so many cycles of the lowest frequency.
_LEAST_CYCLES = 8
# No view starts below this bin.
_LOWEST_BIN = 2
# In a record without data, each of the two ramps takes at most this share of it.
_RAMP_SHARE = 0.25
# A taper below this leaves nothing of any signal.
_NO_DATA = 1e-4
# The weight at the lowest frequency of a view that is faded in.
_LEAST_WEIGHT = 1e-3
# A polynomial under the taper has no power above so many cycles in its stretch, or in a ramp.
_TREND_CYCLES = 10
# Mixes of trends below this share of the largest are only rounding.
_LEAST_TREND = 1e-7


@dataclass(frozen=True, eq=False)
class WideView(View):
    """The points are bins. Each whitened value has a mean square of 2 in noise without gaps."""

    sampling: EvenTimes
    taper: Array  # (samples,)
    tapered: Array  # (channels, samples): the data in fractional frequency, times the taper
    table: WhiteningTable  # from which the whitener is interpolated
    length: int  # of the transforms, in samples with their padding
    bins: slice  # those of a transform that are the view's points
    free_trends: tuple[Trend, ...] = ()  # see `with_free_trends`
    # (n, eigenchannels, the first bins): templates that span those, orthonormal in a real product
    trend_axes: Array | None = None

    @staticmethod
    def of(
        start: float,
        fs: float,
        data: TaperedData,
        table: WhiteningTable,
        free_trends: tuple[Trend, ...] = (),
    ) -> "WideView":
        """The view of data from `start` seconds on, over the frequencies of the table."""
        from scipy.fft import next_fast_len

        sampling = EvenTimes(start, fs, int(data.taper.size))
        length = next_fast_len(sampling.size, real=True)
        first_bin = max(math.ceil(table.f[0] * length / fs), _LOWEST_BIN)
        below_nyquist = length // 2 - 1
        last_bin = min(math.floor(table.f[-1] * length / fs), below_nyquist)
        bins = slice(first_bin, last_bin + 1)

        f = np.arange(bins.start, bins.stop) * fs / length
        # A product is 4 df sum(conj(a) b / S), with df = fs / length and spectra of rfft / fs.
        whitener = table(f) * math.sqrt(4 / fs / length)
        whitener = moved(whitener, namespace(data.taper))
        empty = WideView(whitener, None, sampling, data.taper, data.series, table, length, bins)
        empty = replace(empty, free_trends=free_trends, trend_axes=empty._axes_of(free_trends))
        return replace(empty, data=empty._transformed(data.series))

    @property
    def f(self) -> np.ndarray:
        """The bins' frequencies in Hz."""
        return np.arange(self.bins.start, self.bins.stop) * (self.sampling.fs / self.length)

    def templates(self, signals: Array) -> Array:
        """Taper, transform and whiten signals of shape (..., channels, samples)."""
        return self._transformed(signals * self.taper)

    def whiten_responses(self, responses: np.ndarray) -> Array:
        """From smooth responses (n, channels, the table's frequencies) to (n, eigenchannels, bins).

        A response and its noise share their nulls, so their ratio is what is interpolated.
        """
        whitened = np.einsum("fmc,ncf->nmf", self.table.whiteners, responses)
        f = self.f
        rows = [np.interp(f, self.table.f, row) for row in whitened.reshape(-1, self.table.f.size)]
        return moved(np.reshape(rows, (*whitened.shape[:2], -1)), namespace(self.data))

    def in_time(self, whitened: Array) -> Array:
        """Whitened values (..., bins) as series whose sum of squares is chi squared."""
        shape = *whitened.shape[:-1], self.length // 2 + 1
        spectra = namespace(whitened).zeros(shape, complex)
        spectra[..., self.bins] = whitened
        series = irfft(spectra, self.length)[..., : self.sampling.size]
        # By Parseval's theorem, the series' sum of squares is 2 / length times that of the bins.
        return series * math.sqrt(self.length / 2)

    def matched_series(self, whitened: Array) -> Array:
        """The matched filter (channels, samples) of whitened values (eigenchannels, bins).

        This is the adjoint of `templates`: sum(filter * signal) is the real product of the signal's
        template with `whitened`, and needs no transform of the signal.
        """
        return self._adjoint(self._without_trends(whitened.copy()))

    def matched_trends(self) -> Iterator[Array]:
        """The matched filter (channels, samples) of each of the `trend_axes`."""
        for axis in () if self.trend_axes is None else self.trend_axes:
            whitened = namespace(axis).zeros_like(self.data)
            whitened[:, : axis.shape[1]] = axis
            yield self._adjoint(whitened)

    def with_free_trends(self, trends: tuple[Trend, ...]) -> "WideView":
        """The view in which polynomials of these degrees, in these stretches, count for nothing.

        The data have lost a polynomial in each stretch. With it went a part of any signal that has
        few cycles there. This takes the same part from the templates, by leaving out of the data
        and the templates all that such a polynomial could mimic.
        """
        if trends == self.free_trends:
            return self
        data = TaperedData(self.taper, self.tapered)
        return WideView.of(self.sampling.start, self.sampling.fs, data, self.table, trends)

    def _adjoint(self, whitened: Array) -> Array:
        by_channel = (self.whitener.conj() * whitened[:, None]).sum(axis=0)
        return self.in_time(by_channel) * math.sqrt(self.length / 2) * self.taper

    def cut(
        self, start: float, stop: float, ramps: tuple[float, float], highest: float = math.inf
    ) -> "WideView":
        """The part between two times and below `highest` Hz. Times are in seconds.

        An end that is new gets its ramp: the first of `ramps` at the start, the second at the stop.
        """
        own_start, fs, size = self.sampling
        first = int(np.clip((start - own_start) * fs, 0, size))
        last = int(np.clip((stop - own_start) * fs, 0, size))
        since_first = (np.arange(last - first) + 0.5) / fs
        window = np.ones(last - first)
        if first > 0:
            window *= smooth_step(since_first / ramps[0])
        if last < size:
            window *= smooth_step(since_first[::-1] / ramps[1])
        data = self._under(window, slice(first, last))
        return WideView.of(
            own_start + first / fs, fs, data, self.table.up_to(highest), self.free_trends
        )

    def with_gaps(self, gaps: Sequence[tuple[float, float]]) -> "WideView":
        """The view with more gaps, each between two times in seconds."""
        if not gaps:
            return self
        own_start, fs, size = self.sampling
        times = own_start + np.arange(size) / fs
        from_a_gap = np.full(size, np.inf)  # seconds to the nearest, and negative inside one
        for start, stop in gaps:
            from_a_gap = np.minimum(from_a_gap, np.maximum(start - times, times - stop))
        window = smooth_step(from_a_gap / SHORTEST_RAMP)
        return WideView.of(
            own_start, fs, self._under(window, slice(None)), self.table, self.free_trends
        )

    def last_time_with_data(self, before: float) -> float:
        """The latest time in seconds, up to `before`, at which the taper is not near zero."""
        start, fs, size = self.sampling
        last = int(np.clip((before - start) * fs, 0, size - 1))
        has_data = to_host(self.taper[: last + 1]) > _NO_DATA
        # `before` itself will do if its sample has data, unless it lies beyond the record's end.
        if has_data[-1] and before < self.sampling.stop:
            return before
        samples_since_data = int(has_data[::-1].argmax())
        return start + (last - samples_since_data) / fs

    def with_noise(self, table: WhiteningTable) -> "WideView":
        """The same data, whitened by another table."""
        if table is self.table:
            return self
        data = TaperedData(self.taper, self.tapered)
        return WideView.of(self.sampling.start, self.sampling.fs, data, table, self.free_trends)

    def faded_in(self) -> "WideView":
        """The view whose weight rises smoothly over its lowest octave.

        A sharp end of the band would link samples that lie days apart.
        """
        f = self.table.f
        weights = np.maximum(smooth_step(np.log2(f / f[0])), _LEAST_WEIGHT)
        return self.with_noise(self.table.scaled(np.tile(weights**-2, (len(self.data), 1))))

    def _under(self, window: np.ndarray, samples: slice) -> TaperedData:
        """Some of the samples, under a further window."""
        window = moved(window, namespace(self.taper))
        return TaperedData(self.taper[samples] * window, self.tapered[:, samples] * window)

    def _transformed(self, tapered: Array) -> Array:
        """Transform and whiten series that have their taper."""
        padded = namespace(tapered).zeros((*tapered.shape[:-1], self.length))
        padded[..., : self.sampling.size] = tapered
        return self._without_trends(self.whiten(rfft(padded)[..., self.bins]))

    def _without_trends(self, whitened: Array) -> Array:
        """Take the `trend_axes` out of whitened values (..., eigenchannels, bins), in place."""
        if self.trend_axes is not None:
            count, eigenchannels, bins = self.trend_axes.shape
            axes = self.trend_axes.reshape(count, -1)
            low = whitened[..., :bins].reshape(-1, eigenchannels * bins)
            along = (low.conj() @ axes.T).real @ axes
            whitened[..., :bins] -= along.reshape(*whitened.shape[:-1], bins)
        return whitened

    def _axes_of(self, trends: tuple[Trend, ...]) -> Array | None:
        """The `trend_axes` of these trends, or None if the view holds none of them."""
        start, fs, size = self.sampling
        times = start + np.arange(size) / fs
        taper = to_host(self.taper)
        shortest = min([SHORTEST_RAMP, *(trend.stop - trend.start for trend in trends)])
        bins = int(np.searchsorted(self.f, _TREND_CYCLES / shortest)) + 1
        spectra = []
        for trend in trends:
            x = 2 * (times - trend.start) / (trend.stop - trend.start) - 1
            inside = np.where(np.abs(x) <= 1, taper, 0.0)
            for power in range(trend.degree + 1 if inside.any() else 0):
                spectra.append(np.fft.rfft(inside * x**power, self.length)[self.bins][:bins].copy())
        if not spectra:
            return None
        # Each polynomial may lie in any one channel.
        whitener = to_host(self.whitener[..., :bins])
        rows = np.einsum("mcf,nf->ncmf", whitener, spectra, order="C")
        rows = rows.reshape(-1, whitener[:, 0].size).view(np.float64)
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        axes = np.ascontiguousarray(axes[sizes > _LEAST_TREND * sizes[0]]).view(complex)
        return moved(axes.reshape(len(axes), len(whitener), -1), namespace(self.taper))


def wide_view(residual: Residual, noise: Covariance, highest: float) -> WideView:
    """The view of a residual up to `highest` Hz, whitened by the noise of mid-record."""
    sampling = residual.sampling
    data = residual.tapered(SHORTEST_RAMP)
    low = max(LOWEST, _LEAST_CYCLES / sampling.duration)
    high = min(highest, residual.highest)
    spans_an_octave = high >= 2 * low
    if not spans_an_octave:
        raise InputError(f"these data are good only from {low:.3g} to {high:.3g} Hz")
    table = noise.whitening_table((low, high), sampling.middle)
    return WideView.of(sampling.start, sampling.fs, data, table)


def empty_wide_view(sampling: EvenTimes, table: WhiteningTable) -> WideView:
    """The view of a record without gaps or data."""
    since_start = (np.arange(sampling.size) + 0.5) / sampling.fs
    from_the_ends = np.minimum(since_start, since_start[::-1])
    ramp = min(SHORTEST_RAMP, _RAMP_SHARE * sampling.duration)
    taper = smooth_step(from_the_ends / ramp)
    channels = table.whiteners.shape[-1]
    data = TaperedData(taper, np.zeros((channels, sampling.size)))
    return WideView.of(sampling.start, sampling.fs, data, table)

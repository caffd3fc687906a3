"""The unbroken stretches of a series: their tapers, and their slow trends."""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gputdi.errors import InputError
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.intervals import Run, pieces_of

# Samples that are worked on at a time. A processor wants its caches.
_PIECE = 1 << 15
# A GPU's host pays for each operation, whatever its size. At the highest degree this takes 400 MB.
_PIECE_ON_A_GPU = 1 << 20
# Total frequencies leave a trend that turns with the orbits. It gets a degree for each such span.
_SECONDS_PER_DEGREE = 4 * 86400
_LOWEST_DEGREE = 3
_HIGHEST_DEGREE = 48
# A ramp of a trend's weights takes this share of its stretch, over the square of the terms.
_WEIGHTS_REACH = 4.0
# A ramp takes this share of its stretch.
_RAMP_SHARE = 0.05
# In seconds. Shorter ramps let a line of SNR 4,000 leak to frequencies that are millihertz away.
SHORTEST_RAMP = 2500.0
# In seconds. Longer ramps would only lose data.
LONGEST_RAMP = 10_000.0


def ramp_samples(size: int, fs: float, frequency: float = math.inf) -> int:
    """The samples in each ramp of a stretch of `size` samples at `fs` Hz.

    For a line at `frequency` Hz, a ramp lasts at least one cycle.
    """
    seconds = np.clip(_RAMP_SHARE * size / fs, SHORTEST_RAMP, LONGEST_RAMP)
    seconds = max(seconds, 1 / frequency)
    return min(math.ceil(seconds * fs), size // 4)


def trend_degree(size: int, fs: float) -> int:
    """The degree of the polynomial that is taken off a stretch of `size` samples at `fs` Hz."""
    degree = _LOWEST_DEGREE + int(size / fs / _SECONDS_PER_DEGREE)
    return min(degree, _HIGHEST_DEGREE, size // 4)


def smooth_step(x: Array) -> Array:
    """The Planck taper's ramp, which rises from 0 to 1 as x does, and is smooth to every order."""
    xp = namespace(x)
    x = xp.clip(x, 1e-9, 1 - 1e-9)
    exponent = 1 / (1 - x) - 1 / x
    return xp.asarray((1 + xp.tanh(exponent / 2)) / 2)


def long_runs(runs: list[Run], fs: float, least: int, purpose: str) -> list[Run]:
    """The runs that have at least `least` samples, or an error that says what `purpose` needs."""
    long_enough = [(start, stop) for start, stop in runs if stop - start >= least]
    if long_enough:
        return long_enough
    raise InputError(
        f"{purpose} needs {least / fs:.6g} s without a gap, and the longest such stretch is "
        f"{longest_run(runs) / fs:.6g} s. Use a longer record"
    )


def longest_run(runs: list[Run]) -> int:
    """The samples in the longest of some runs, or 0 if there is none."""
    return max((stop - start for start, stop in runs), default=0)


class Stretch:
    """One run of samples of anything that can be sliced, read a piece at a time.

    Its taper has ramps of `ramp` samples that are smooth to every order, so that far noise stays
    out. Its trend is a polynomial, fitted under weights with longer ramps of that shape. A signal
    of few cycles to a ramp would otherwise show in the trend, and no template has that taken off.
    """

    def __init__(self, series: Array, fs: float, run: Run, ramp: int) -> None:
        self.start, self.stop = run
        self._series = series
        self._ramp = ramp
        self._xp = namespace(series[:1])
        size = self.stop - self.start
        self._degree = trend_degree(size, fs)
        self._trend = self._fitted_trend()

    def taper(self, low: int, high: int) -> Array:
        """The taper from the series' sample `low` up to `high`."""
        return self._window(low, high, self._ramp)

    def _window(self, low: int, high: int, ramp: float) -> Array:
        xp = self._xp
        if self.start + ramp <= low and high <= self.stop - ramp:
            return xp.ones(high - low)
        middles = xp.arange(low, high) + 0.5
        from_the_ends = xp.minimum(middles - self.start, self.stop - middles)
        return smooth_step(from_the_ends / ramp)

    def detrended(self, low: int, high: int) -> Array:
        """The series less its trend, from the sample `low` up to `high`."""
        values = self._series[low:high].copy()
        for first, last in self._pieces(low, high):
            trend = self._trend @ self._chebyshev(first, last)
            values[first - low : last - low] -= trend
        return values

    def _fitted_trend(self) -> Array:
        """The trend's Chebyshev coefficients, from the normal equations."""
        # A polynomial may grow fast beyond its data, within about its degree^-2 of the span.
        share = min(_WEIGHTS_REACH / (self._degree + 1) ** 2, 0.5)
        ramp = max(self._ramp, share * (self.stop - self.start))
        gram = 0.0
        moments = 0.0
        for low, high in self._pieces(self.start, self.stop):
            basis = self._chebyshev(low, high)
            weighted = basis * self._window(low, high, ramp)
            gram = gram + weighted @ basis.T
            moments = moments + weighted @ self._series[low:high]
        coefficients, *_ = np.linalg.lstsq(to_host(gram), to_host(moments))
        return moved(coefficients, self._xp)

    def _pieces(self, low: int, high: int) -> list[Run]:
        length = _PIECE if self._xp is np else _PIECE_ON_A_GPU
        return pieces_of((low, high), length)

    def _chebyshev(self, low: int, high: int) -> Array:
        """The polynomials up to the trend's degree at these samples, a row each."""
        xp = self._xp
        size = self.stop - self.start
        numbers = xp.arange(low - self.start, high - self.start)
        x = (2 * numbers + 1) / size - 1
        if xp is np:
            return chebvander(x, self._degree).T
        # The closed form takes three launches, and the recurrence four for each degree.
        degrees = xp.arange(self._degree + 1)
        return xp.cos(degrees[:, None] * xp.arccos(x))

"""Whitens the data with a filter that needs no later samples, and decimates them.

A first filter, at the data's rate, takes out the steep rise of the noise. A second, after the
decimation, whitens what is left by the model as the data correct it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.early.lines import lines_in
from gputdi.inference.early.noise_level import measured_ratios
from gputdi.inference.noise.covariance import LOWEST_MODELLED, checked_noise
from gputdi.inference.residual import Residual
from gputdi.spectra.tapers import ramp_samples, smooth_step
from gputdi.utils.intervals import Run

# In seconds: about the step of the whitened data.
_STEP = 25.0
# The data are white up to this share of their new rate. Above it the filter falls steeply.
_WHITE_SHARE = 0.33
_FALL = 14
# In Hz. The first filter is flat below this, which keeps it short.
_FLAT_BELOW = 3e-4
# In seconds: the lengths of the two filters.
_FIRST_LENGTH = 30_000.0
_SECOND_LENGTH = 2e6
# The first filter's gain is at least this share of its largest.
_LEAST_GAIN = 1e-12
# In Hz. The second filter's gain falls as the frequency squared from the first to the second.
_TRENDS = 8e-6, 1e-6
# In seconds. The data fade in after each gap, and count once the filters have settled.
_FADE = 1000.0
_SETTLED = 1500.0
# A stretch is used if it lasts so many seconds.
_SHORTEST = 2500.0
_TABLE_SIZE = 1200


@dataclass(frozen=True, eq=False)
class Whitened:
    """Channels whose noise is white, with a variance of 1 where `weights` is 1.

    The filter's gains (channels, f) are tabulated at `f` Hz, which rise geometrically.
    """

    times: np.ndarray  # seconds, evenly spaced up to the last sample with data
    weights: np.ndarray  # 0 in gaps
    f: np.ndarray
    _runs: list[Run]  # that were filtered, each from rest
    _flattened: np.ndarray  # (channels, samples): the data after the first filter
    _first_gains: np.ndarray
    _spectra: np.ndarray  # (channels, f): the noise after the first filter

    @staticmethod
    def of(residual: Residual, mix: np.ndarray, noise: np.ndarray, f: np.ndarray) -> "Whitened":
        """Whiten the channels `mix @ residual`, whose PSDs at `frequencies_for` it are `noise`."""
        from scipy.signal import oaconvolve

        (start, fs, _), factor = residual.sampling, decimation_of(residual)
        runs = [(a, b) for a, b in residual.runs if b - a > _SHORTEST * fs]
        if not runs:
            raise InputError(f"an early warning needs {_SHORTEST:g} s of data without a gap")
        level = checked_noise(noise).mean(axis=0)
        taps = _causal_filter(_flattening(f, level), fs, _FIRST_LENGTH)
        grid = np.arange(runs[-1][1] - 1, runs[0][0] - 1, -factor)[::-1]
        flattened, weights, filtered = np.zeros((len(mix), grid.size)), np.zeros(grid.size), []
        for first, last in runs:
            stretches = residual.stretches((first, last), ramp_samples(last - first, fs))
            values = mix @ np.array([each.detrended(first, last) for each in stretches])
            values *= residual.scale * smooth_step(np.arange(last - first) / fs / _FADE)
            own = slice(*np.searchsorted(grid, (first, last)))
            flattened[:, own] = oaconvolve(values, taps[None], axes=1)[:, grid[own] - first]
            weights[own] = grid[own] - first > _SETTLED * fs
            filtered.append((own.start, own.stop))
        gains = _gains_of(taps, fs, f)
        spectra = noise * np.abs(gains) ** 2
        return Whitened(start + grid / fs, weights, f, filtered, flattened, gains, spectra)

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @cached_property
    def _second_filters(self) -> np.ndarray:
        def gain(spectrum: np.ndarray, at: np.ndarray) -> np.ndarray:
            trend = (at**2 + _TRENDS[1] ** 2) / (at**2 + _TRENDS[0] ** 2)
            return np.asarray(trend * np.sqrt(2 * self.step / np.interp(at, self.f, spectrum)))

        rate = 1 / self.step
        filters = (
            _causal_filter(partial(gain, own), rate, _SECOND_LENGTH) for own in self._spectra
        )
        return np.array(list(filters))

    @cached_property
    def values(self) -> np.ndarray:
        """The whitened data without their lines, as (channels, samples)."""
        from scipy.signal import fftconvolve

        values = np.zeros(self._flattened.shape)
        for start, stop in self._runs:
            taps, size = self._second_filters[:, : stop - start], stop - start
            values[:, start:stop] = fftconvolve(self._flattened[:, start:stop], taps, axes=1)[
                :, :size
            ]
        return values - lines_in(values, self.weights > 0, self.step)

    @cached_property
    def gains(self) -> np.ndarray:
        """From fractional frequency to the `values`, as (channels, f)."""
        second = [_gains_of(taps, 1 / self.step, self.f) for taps in self._second_filters]
        return np.asarray(self._first_gains * np.array(second))

    def corrected(self, signals: np.ndarray | float = 0.0) -> "Whitened":
        """The data under the noise that they show beside some whitened signals."""
        ratios = measured_ratios(self.values - signals, self.weights > 0, self.step, self.f)
        return replace(self, _spectra=self._spectra * ratios)

    def weighted(self, factors: np.ndarray) -> "Whitened":
        """The same data, with a factor on each sample's weight."""
        changed = replace(self, weights=self.weights * factors)
        vars(changed).update(values=self.values, gains=self.gains)
        return changed


def decimation_of(residual: Residual) -> int:
    """The data's samples for each whitened one."""
    return max(round(_STEP * residual.sampling.fs), 1)


def frequencies_for(residual: Residual) -> np.ndarray:
    """In Hz: where the noise is whitened."""
    highest = min(_WHITE_SHARE * residual.sampling.fs / decimation_of(residual), residual.highest)
    return np.geomspace(LOWEST_MODELLED, highest, _TABLE_SIZE)


def _flattening(f: np.ndarray, level: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The first filter's gain, for noise with this PSD at `f` Hz."""

    def gain(at: np.ndarray) -> np.ndarray:
        power = np.interp(np.hypot(at, _FLAT_BELOW), f, level) * np.maximum(at / f[-1], 1) ** _FALL
        return np.asarray(np.maximum(power**-0.5, _LEAST_GAIN * level.min() ** -0.5))

    return gain


def _causal_filter(
    gain: Callable[[np.ndarray], np.ndarray], fs: float, seconds: float
) -> np.ndarray:
    """The taps at `fs` Hz of the filter of least delay with this gain, from its cepstrum."""
    size = 1 << math.ceil(math.log2(2 * seconds * fs))
    cepstrum = np.fft.irfft(np.log(gain(np.fft.rfftfreq(size, 1 / fs))))
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    taps = np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[: size // 2]
    # A sharp end would let the high frequencies through.
    return np.asarray(taps * smooth_step(np.linspace(2, 0, taps.size)))


def _gains_of(taps: np.ndarray, fs: float, f: np.ndarray) -> np.ndarray:
    """A filter's complex gain at `f` Hz."""
    from scipy.interpolate import CubicSpline

    size = 4 * taps.size
    count = math.ceil(f[-1] * size / fs) + 2
    return np.asarray(CubicSpline(np.arange(count) * fs / size, np.fft.rfft(taps, size)[:count])(f))

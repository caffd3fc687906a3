"""Endless Gaussian noise with a given spectrum, band-limited as a phasemeter's output is.

White noise passes a short symmetric filter, which limits the band and sets the level, and then a
recursive one, which gives the slopes at low frequency that a short filter cannot.
"""

from functools import cache

import numpy as np
from scipy import signal

from gputdi.model.instrument import (
    NOISE_NAMES,
    RELAXATION_KNEE,
    TEST_MASS_KNEES,
    noise_shape,
)

# As shares of the sampling rate: the spectrum is exact below the first, and gone above the second.
PASSBAND, STOPBAND = 0.175, 0.25
_ATTENUATION_DB = 200
# Below this frequency in Hz the spectra level off, so that the noise stays bounded.
_LOWEST = 1e-5


class NoiseSeries:
    """One noise of one bench, in fractional frequency. Each has a random stream of its own."""

    def __init__(
        self, name: str, number: int, level: float, fs: float, laser_frequency: float, seed: int
    ) -> None:
        taps, self._sections = _filters(name, fs, laser_frequency)
        self._taps, self._silent = level * taps, level == 0
        self._random = np.random.default_rng([seed, NOISE_NAMES.index(name), number])
        self._history = self._random.standard_normal(taps.size - 1)
        self._state = np.zeros((len(self._sections), 2))

    def draw(self, size: int) -> np.ndarray:
        """The next samples."""
        if self._silent:
            return np.zeros(size)
        white = np.concatenate([self._history, self._random.standard_normal(size)])
        self._history = white[size:].copy()
        limited = signal.oaconvolve(white, self._taps, mode="valid")
        coloured, self._state = signal.sosfilt(self._sections, limited, zi=self._state)
        return coloured


@cache
def _filters(name: str, fs: float, laser_frequency: float) -> tuple[np.ndarray, np.ndarray]:
    zeros, poles = (np.exp(2 * np.pi * np.array(roots) / fs) for roots in _roots(name, fs))
    length, beta = signal.kaiserord(_ATTENUATION_DB, 2 * (STOPBAND - PASSBAND))
    lags = np.arange(-(length // 2), length // 2 + 1)
    # The short filter is the Fourier integral, up to the cut-off, of what the other leaves to do.
    cutoff, points = (PASSBAND + STOPBAND) / 2, 4096
    cycles = (np.arange(points) + 0.5) * cutoff / points
    f = np.maximum(cycles * fs, 30 * _LOWEST)
    recursive = np.abs(signal.freqz_zpk(zeros, poles, 1, f, fs=fs)[1])
    gain = noise_shape(name, f, laser_frequency) * np.sqrt(fs / 2) / recursive
    taps = np.cos(2 * np.pi * np.outer(lags, cycles)) @ gain * (2 * cutoff / points)
    return taps * signal.windows.kaiser(lags.size, beta), signal.zpk2sos(zeros, poles, 1)


def _roots(name: str, fs: float) -> tuple[list[complex], list[complex]]:
    """Zeros and poles in the Laplace plane, in Hz, with the slopes of `noise_shape`."""

    def quartic(knee: float) -> list[complex]:
        return [knee * (-1 + 1j) / np.sqrt(2), knee * (-1 - 1j) / np.sqrt(2)]

    if name == "clock":
        # Alternating poles and zeros, two of each to a decade, make half a slope.
        ladder = -(10 ** np.arange(np.log10(_LOWEST) - 0.5, np.log10(fs), 0.25))
        return list(ladder[1::2]), list(ladder[::2])
    if name == "test_mass":
        return [-TEST_MASS_KNEES[0], *quartic(TEST_MASS_KNEES[1])], quartic(_LOWEST)
    return quartic(RELAXATION_KNEE), quartic(_LOWEST) if name == "laser" else [-_LOWEST]

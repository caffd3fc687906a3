"""Endless Gaussian noise with a given spectrum, band-limited as a phasemeter's output is.

White noise passes a short symmetric filter, which limits the band and sets the level, and then a
recursive one, which gives the slopes at low frequency that a short filter cannot. A level that is a
function of frequency adds a long symmetric filter.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from gputdi.engine.noise_levels import LOWEST_FREQUENCY
from gputdi.model.noise import ALL_NOISES, Noise, value_at
from gputdi.model.noise.shapes import SpectralShape, amplitude_spectrum

# As a share of the sampling rate: the spectrum is exact below this.
PASSBAND = 0.175
# Above this share the spectrum is gone.
STOPBAND = 0.25
_ATTENUATION_DB = 200
# The foreground's number among a seed's random streams.
FOREGROUND_STREAM = 17
# The long filter resolves this many hertz, unless it would need more taps than these.
_RESOLUTION = 2e-5
_MOST_TAPS = 1 << 19
# Its window's side lobes are 100 dB down.
_LONG_FILTER_BETA = 13.0


class NoiseSeries:
    """One noise at one place, as `amplitude_spectrum` has it. Each has a random stream of its own.

    `number` tells the streams of one noise apart. `rates` are the sampling rate and the laser
    frequency, in Hz. The series begins `earlier` samples before the seed's first. That changes the
    later samples only by a slow drift.
    """

    def __init__(
        self,
        name: str,
        place: str,
        number: int,
        noise: Noise,
        rates: tuple[float, float],
        seed: int,
        earlier: int = 0,
    ) -> None:
        from scipy.signal import fftconvolve

        (fs, nu), level = rates, value_at(noise, name, place)
        shape = SpectralShape.of(noise, name, place)
        taps, self._sections = _filters(shape, fs, nu)
        if callable(level):
            excess = _long_filter(
                lambda f: amplitude_spectrum(noise, name, place, f, nu) / shape(f, nu), fs
            )
            taps, level = fftconvolve(taps, excess), 1.0
        self._taps = level * taps
        self._random = np.random.default_rng([seed, stream_of(name), number])
        self._history = self._random.standard_normal(taps.size - 1)
        if earlier:
            before = np.random.default_rng([seed, stream_of(name), number, 1])
            self._history = np.concatenate([before.standard_normal(earlier), self._history])
        self._state = np.zeros((len(self._sections), 2))

    def draw(self, size: int) -> np.ndarray:
        """The next samples. The first call must take the earlier ones."""
        from scipy import signal  # slow to import, and reading a file needs none of it

        missing = size + self._taps.size - 1 - self._history.size
        white = np.concatenate([self._history, self._random.standard_normal(missing)])
        self._history = white[size:].copy()
        limited = convolved(white, self._taps)
        coloured, self._state = signal.sosfilt(self._sections, limited, zi=self._state)
        return coloured


def convolved(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """SciPy's `oaconvolve` in the mode "valid", without its copies of a long series.

    That takes a tenth off the time of a simulation. The blocks have SciPy's length, so that the
    rounding is the same too.
    """
    from scipy import fft, signal, special

    overlap = taps.size - 1
    fastest = -overlap * special.lambertw(-1 / (2 * math.e * overlap), k=-1).real
    block = fft.next_fast_len(math.ceil(fastest))
    if x.size <= 2 * block:
        return np.asarray(signal.oaconvolve(x, taps, mode="valid"))
    step = block - overlap
    whole = x.size // step * step
    blocks = np.zeros((whole // step + 1, block))
    blocks[:-1, :step] = x[:whole].reshape(-1, step)
    blocks[-1, : x.size - whole] = x[whole:]
    spectra = np.fft.rfft(blocks)
    spectra *= np.fft.rfft(taps, block)
    np.fft.irfft(spectra, block, out=blocks)
    blocks[1:, :overlap] += blocks[:-1, step:]
    return blocks[:, :step].ravel()[overlap : x.size]


def stream_of(name: str) -> int:
    """The number of a noise among a seed's random streams."""
    place = ALL_NOISES.index(name)
    return place + (place >= FOREGROUND_STREAM)


def _long_filter(gain: Callable[[np.ndarray], np.ndarray], fs: float) -> np.ndarray:
    """Symmetric taps with this gain at each frequency in Hz, by the window method."""
    size = min(1 << max(int(fs / _RESOLUTION), 256).bit_length(), _MOST_TAPS)
    f = np.clip(np.fft.rfftfreq(size, 1 / fs), fs / size, STOPBAND * fs)
    taps = np.fft.fftshift(np.fft.irfft(gain(f)))[1:]
    return np.asarray(taps * np.kaiser(taps.size, _LONG_FILTER_BETA))


@cache
def _filters(
    shape: SpectralShape, fs: float, laser_frequency: float
) -> tuple[np.ndarray, np.ndarray]:
    from scipy import signal

    zeros, poles = (np.exp(2 * np.pi * np.array(roots) / fs) for roots in _roots(shape, fs))
    length, beta = signal.kaiserord(_ATTENUATION_DB, 2 * (STOPBAND - PASSBAND))
    lags = np.arange(-(length // 2), length // 2 + 1)
    # The short filter is the Fourier integral, up to the cut-off, of what the other leaves to do.
    cutoff, points = (PASSBAND + STOPBAND) / 2, 4096
    cycles = (np.arange(points) + 0.5) * cutoff / points
    f = np.maximum(cycles * fs, 30 * LOWEST_FREQUENCY)
    recursive = np.abs(signal.freqz_zpk(zeros, poles, 1, f, fs=fs)[1])
    gain = shape(f, laser_frequency) * np.sqrt(fs / 2) / recursive
    taps = np.cos(2 * np.pi * np.outer(lags, cycles)) @ gain * (2 * cutoff / points)
    return taps * signal.windows.kaiser(lags.size, beta), signal.zpk2sos(zeros, poles, 1)


def _quartic(knee: float) -> list[complex]:
    """The two roots of a factor whose squared gain is 1 + (f / knee)^4."""
    return [knee * (-1 + 1j) / np.sqrt(2), knee * (-1 - 1j) / np.sqrt(2)]


def _roots(shape: SpectralShape, fs: float) -> tuple[list[complex], list[complex]]:
    """Zeros and poles in the Laplace plane, in Hz, with the slopes of the shape."""
    name, knee = shape.name, shape.knee
    # Alternating poles and zeros, two of each to a decade, make a share of a slope.
    ladder = -(10 ** np.arange(np.log10(LOWEST_FREQUENCY) - 0.5, np.log10(fs), 0.25))
    if name == "clock":
        return list(ladder[1::2]), list(ladder[::2])
    if name.endswith("modulation"):
        return list(ladder[::2]), list(ladder[::2] * 10 ** (0.5 / 3))
    if name == "test_mass":
        return _test_mass_roots(ladder[::2], shape)
    if name == "laser":
        return _quartic(knee or LOWEST_FREQUENCY), _quartic(LOWEST_FREQUENCY)
    if knee:
        return _quartic(knee), [-LOWEST_FREQUENCY]
    return [-LOWEST_FREQUENCY], [-LOWEST_FREQUENCY] if name == "ranging" else []


def _test_mass_roots(
    rungs: np.ndarray, shape: SpectralShape
) -> tuple[list[complex], list[complex]]:
    _, relax, red, pink, blue = shape
    zeros = [-red or -LOWEST_FREQUENCY, *(_quartic(blue) if blue else [])]
    poles = _quartic(LOWEST_FREQUENCY)
    if relax:
        zeros = [*zeros, *_quartic(relax)]
        poles = [*poles, *_quartic(LOWEST_FREQUENCY)]
    if pink:
        # Each pair makes the step that the spectrum takes from one rung to the next.
        f = -rungs[rungs > -1e3 * pink]
        excess = np.sqrt(1 + pink / f / (1 + (red / f) ** 2))
        steps = np.sqrt(excess[:-1] / excess[1:])
        middles = -np.sqrt(f[:-1] * f[1:])
        zeros = [*zeros, *(middles * steps)]
        poles = [*poles, *(middles / steps)]
    return zeros, poles

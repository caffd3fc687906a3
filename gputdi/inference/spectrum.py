"""Welch spectra of series that span twenty decades in power, and may have gaps."""

import numpy as np

from gputdi.errors import InputError
from gputdi.ground import limits
from gputdi.ground.aliases import Series
from gputdi.ground.arrays import Array, finite_runs, moved, namespace
from gputdi.ground.checks import real_array
from gputdi.inference.stretches import Stretch, long_runs

# Side lobes below -240 dB keep laser noise near the Nyquist frequency out of the millihertz band.
_KAISER_BETA = 30.0
_OVERLAP = 0.8
# The window's main lobe is this many bins wide on each side, so lower bins show only the trend.
_FIRST_BIN = 10
_SHORTEST, _LONGEST_DEFAULT = 64, 1 << 20
_BATCH = 1 << 19  # samples beyond one segment that are held at a time


def spectrum(series: Series, fs: float, segment: float | None = None) -> tuple[Array, Array]:
    """Frequencies in Hz and the one-sided power spectral density, in the series' units^2 / Hz.

    series: a NumPy or CuPy array sampled at `fs` Hz. Only its stretches without NaN that hold a
        whole segment are used, each with its slow trend removed.
    segment: in seconds, by default a quarter of the longest stretch. The spectrum starts at ten
        cycles to a segment.
    """
    series = real_array("the series", series)
    if series.ndim != 1:
        raise InputError(f"a spectrum is of one series, not of shape {series.shape}")
    return welch(series, limits.RATE.checked("the sampling rate fs", fs), segment)


def welch(series: Array, fs: float, segment: float | None) -> tuple[Array, Array]:
    """`spectrum`, in flat memory, of anything that can be sliced."""
    length, xp = _segment_length(series, fs, segment), namespace(series)
    runs = long_runs(series, fs, length, "a spectrum with this segment")
    limits.check_memory(64 * length, "a spectrum with this segment", "Pick a shorter one")
    hop, window = length - int(_OVERLAP * length), _window(length)
    scale, window = 2 / fs / float(window @ window), moved(window, xp)
    total, count = xp.zeros(length // 2 + 1), 0
    for run in runs:
        stretch = Stretch(series, fs, run, length // 8)
        starts, at_once = range(run[0], run[1] - length + 1, hop), _BATCH // hop + 1
        for batch in (starts[k : k + at_once] for k in range(0, len(starts), at_once)):
            values = stretch.detrended(batch[0], batch[-1] + length)
            for start in batch:
                total += abs(xp.fft.rfft(values[start - batch[0] :][:length] * window)) ** 2
        count += len(starts)
    f = xp.arange(total.size) * (fs / length)
    return f[_FIRST_BIN:-1], (total * (scale / count))[_FIRST_BIN:-1]


def _segment_length(series: Array, fs: float, segment: float | None) -> int:
    if segment is None:
        longest = max((stop - start for start, stop in finite_runs(series)), default=0)
        return _round_down(min(max(longest // 4, _SHORTEST), _LONGEST_DEFAULT))
    if (length := round(limits.DURATION.checked("the segment", segment) * fs)) < _SHORTEST:
        raise InputError(f"a segment needs {_SHORTEST} samples, so at least {_SHORTEST / fs:g} s")
    return length


def _window(length: int) -> np.ndarray:
    from scipy.special import i0

    x = np.linspace(-1, 1, length, endpoint=False)
    return np.asarray(i0(_KAISER_BETA * np.sqrt(1 - x * x)) / i0(_KAISER_BETA))


def _round_down(length: int) -> int:
    """To a length that transforms quickly."""
    unit = 1 << (length.bit_length() - 5)
    return length // unit * unit

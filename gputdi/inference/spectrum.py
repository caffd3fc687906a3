"""Welch spectra of series that span twenty decades in power, and may have gaps."""

from typing import Any

from gputdi.errors import InputError
from gputdi.ground.arrays import Array, finite_runs, namespace, signal_module
from gputdi.ground.checks import positive_number, real_array
from gputdi.inference.stretches import detrended, long_runs, taper

# Side lobes below -240 dB keep laser noise near the Nyquist frequency out of the millihertz band.
_WINDOW = ("kaiser", 30.0)
_OVERLAP = 0.8
# The window's main lobe is this many bins wide on each side, so lower bins show only the trend.
_FIRST_BIN = 10
_SHORTEST, _LONGEST_DEFAULT = 64, 1 << 20
_SEGMENTS_AT_ONCE = 16


def spectrum(series: Any, fs: float, segment: float | None = None) -> tuple[Array, Array]:
    """Frequencies in Hz and the one-sided power spectral density, in the series' units^2 / Hz.

    series: a NumPy or CuPy array sampled at `fs` Hz. Only its stretches without NaN that hold a
        whole segment are used, each with its slow trend removed.
    segment: in seconds, by default a quarter of the longest stretch. The spectrum starts at ten
        cycles to a segment.
    """
    series, fs = real_array("the series", series), positive_number("the sampling rate fs", fs)
    if series.ndim != 1:
        raise InputError(f"a spectrum is of one series, not of shape {series.shape}")
    if segment is None:
        longest = max((stop - start for start, stop in finite_runs(series)), default=0)
        length = _round_down(min(max(longest // 4, _SHORTEST), _LONGEST_DEFAULT))
    elif (length := round(positive_number("the segment", segment) * fs)) < _SHORTEST:
        raise InputError(f"a segment needs {_SHORTEST} samples, so at least {_SHORTEST / fs:g} s")
    xp, hop = namespace(series), length - int(_OVERLAP * length)
    total, count = xp.zeros(length // 2 + 1), 0
    for start, stop in long_runs(series, fs, length, "a spectrum with this segment"):
        stretch = detrended(series[start:stop], taper(stop - start, length // 8, xp), fs)
        for first in range(0, stretch.size - length + 1, _SEGMENTS_AT_ONCE * hop):
            batch = stretch[first : first + length + (_SEGMENTS_AT_ONCE - 1) * hop]
            f, power = signal_module(xp).welch(
                batch, fs=fs, window=_WINDOW, nperseg=length, noverlap=length - hop, detrend=False
            )
            segments = (batch.size - length) // hop + 1
            total, count = total + segments * power, count + segments
    return f[_FIRST_BIN:-1], (total / count)[_FIRST_BIN:-1]


def _round_down(length: int) -> int:
    """To a length that transforms quickly."""
    unit = 1 << (length.bit_length() - 5)
    return length // unit * unit

"""Compares a result's spectrum with its expected noise, band by band, and ignores its signals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gputdi.utils.intervals import Run
from gputdi.utils.welch import Welch

# In seconds. A shorter segment does not resolve 6 mHz.
_SHORTEST = 600.0
# Side lobes are 160 dB down, and the main lobe is this many bins wide on each side.
_BETA, MAIN_LOBE = 20.0, 7
# Under this window, about so many neighbouring bins share their noise.
_SHARING = 3
# More segments would only cost time: these give each band to 1%.
_MOST_SEGMENTS = 48
# The model is evaluated on so many frequencies for each bin, to be smoothed as the data are.
_FINER = 2
# In standard deviations: a bin that is louder in the mean holds a line.
_LINE = 4.0
# Times the mean power: one segment's bin that is louder holds a passing signal. Noise is that loud
# once in 8,000 times.
_PASSING = 9.0


class Ratios(NamedTuple):
    """Each Welch segment's power over the expected power."""

    f: np.ndarray
    values: np.ndarray  # (segments, f)

    def level(self, low: float, high: float) -> tuple[float, float]:
        """The noise's mean ratio in a band, and its number of independent values, or zeros."""
        values = self.values[:, (self.f >= low) & (self.f < high)]
        values = values[:, np.isfinite(values).all(axis=0)]
        if values.shape[1] < MAIN_LOBE:
            return 0.0, 0.0
        count, kept = len(values), np.ones(values.shape, bool)
        quartile = values.size // 4
        level = np.partition(values, quartile, axis=None)[quartile] / np.log(4 / 3)
        for _ in range(3):
            passing = values > _PASSING * level
            means = np.minimum(values, _PASSING * level).mean(axis=0)
            # The tail of a mean of exponential values, by Wilson and Hilferty's cube.
            loud = means > level * (1 - 1 / (9 * count) + _LINE / (3 * count**0.5)) ** 3
            loud |= passing.all(axis=0)
            kept = ~passing & (np.convolve(loud, np.ones(5), "same") == 0)
            if not kept.any():
                return 0.0, 0.0
            level = values[kept].mean()
        return float(level), kept.sum() / _SHARING


def ratios_to_floor(
    series: Any,
    runs: Sequence[Run],
    fs: float,
    highest: float,
    floor: Callable[[np.ndarray], np.ndarray],
    longest: float,
) -> Ratios:
    """`series` is anything that can be sliced, and `floor` maps Hz to its expected PSD.

    The ratios go up to `highest` Hz, in segments of at most `longest` seconds.
    """
    longest = min(max((stop - start for start, stop in runs), default=0) * 0.7, longest * fs)
    if longest < max(_SHORTEST * fs, 8 * MAIN_LOBE):
        return Ratios(np.zeros(0), np.zeros((0, 0)))
    unit = 1 << int(longest).bit_length() - 3
    length = int(longest) // unit * unit
    method = Welch(length, length // 4, _BETA)
    starts = [start for run in runs for start in method.starts(run)]
    starts = starts[:: -(-len(starts) // _MOST_SEGMENTS)]
    bins = max(min(int(highest * length / fs), length // 2 - MAIN_LOBE), MAIN_LOBE + 1)
    transforms = (next(method.transforms(series[k : k + length], [0], True)) for k in starts)
    power = np.array([np.abs(each[:bins]) ** 2 for each in transforms]) * method.density_scale(fs)
    ratios = power / _smoothed(floor, method, fs, bins)
    return Ratios(np.arange(MAIN_LOBE, bins) * fs / length, ratios[:, MAIN_LOBE:])


def _smoothed(
    floor: Callable[[np.ndarray], np.ndarray], method: Welch, fs: float, bins: int
) -> np.ndarray:
    """The floor as the window sees it, which fills in the nulls."""
    half = _FINER * MAIN_LOBE
    lobe = np.abs(np.fft.rfft(method.window, _FINER * method.length)[: half + 1]) ** 2
    lobe = np.concatenate([lobe[:0:-1], lobe])
    steps = np.maximum(np.arange(-half, _FINER * (bins - 1) + half + 1), 1)
    fine = floor(steps * fs / method.length / _FINER)
    smooth = np.convolve(fine, lobe / lobe.sum(), "valid")[::_FINER]
    return np.where(smooth > 0, smooth, np.nan)

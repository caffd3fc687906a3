"""By how much whitened data are louder than they should be, at each frequency.

The Galaxy's faint binaries count as noise, since a chirp passes them all. The level is a median
over the latest times, which a transient or the end of an inspiral hardly moves.
"""

from itertools import pairwise

import numpy as np

# A band is at least this share of its frequency wide.
_LEAST_WIDTH = 0.12
# It holds at least so many independent values, so that a faint inspiral cannot lift it.
_LEAST_VALUES = 150
# It is measured on so many of its latest values, since the Galaxy's level follows the seasons.
_MOST_VALUES = 1500
_BLOCKS = 7
# The standard error of a median, over that of a mean.
_MEDIANS_ERROR = 1.25
# A ratio that is within so many of its errors of 1 is mostly taken as 1.
_CHANCE = 2.0
# In steps of the table: the ratios are smoothed over this, since a template takes their slopes.
_SMOOTHING = 8.0


def measured_ratios(
    values: np.ndarray, has_data: np.ndarray, step: float, f: np.ndarray
) -> np.ndarray:
    """The power (channels, f) of values `step` seconds apart, over that of unit white noise."""
    from scipy.ndimage import gaussian_filter1d

    seconds, size = has_data.sum() * step, has_data.size
    edges = [f[0]]
    while (edge := edges[-1] + max(_LEAST_WIDTH * edges[-1], _LEAST_VALUES / seconds)) < f[-1]:
        edges.append(edge)
    if len(edges) < 2:
        return np.ones((len(values), f.size))
    spectra = np.fft.rfft(values * has_data)
    bins = np.round(np.array(edges) * size * step).astype(int)
    logs = [_log_ratio(spectra[:, a:b], has_data) for a, b in pairwise(bins)]
    centres = np.convolve(edges, [0.5, 0.5], "valid")
    rows = [np.interp(np.log(f), np.log(centres), row) for row in np.transpose(logs)]
    return np.asarray(np.exp(gaussian_filter1d(np.array(rows), _SMOOTHING, mode="nearest")))


def _log_ratio(bins: np.ndarray, has_data: np.ndarray) -> np.ndarray:
    """Of each channel, from the bins (channels, n) of one band."""
    count = bins.shape[1]
    powers = np.abs(np.fft.ifft(bins)) ** 2 * count / has_data.size
    # Each of those values stands for the samples about its time.
    limits = np.clip((np.arange(count + 1) - 0.5) * has_data.size / count, 0, None).astype(int)
    shares = np.add.reduceat(has_data, limits[:-1], dtype=float) / np.diff(
        [*limits[:-1], has_data.size]
    )
    behind = np.cumsum(shares[::-1])[::-1]
    used = min(behind[0], _MOST_VALUES)
    blocks = np.minimum(behind / used * _BLOCKS * (1 - 1e-9), _BLOCKS).astype(int)
    means = [
        powers[:, blocks == k].sum(axis=1) / max(shares[blocks == k].sum(), 1)
        for k in range(_BLOCKS)
    ]
    # The median of a mean of so many exponential values lies a little low.
    logs = np.log(np.median(means, axis=0) / (1 - _BLOCKS / used / 3) + 1e-30)
    chance = _CHANCE * _MEDIANS_ERROR / used**0.5
    return np.asarray(logs * logs**4 / (logs**4 + chance**4))

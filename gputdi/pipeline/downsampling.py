"""A low-pass filter and decimation that shift no time stamp."""

from functools import cache

import numpy as np

# The filter is flat to this share of the new Nyquist frequency, and shut from that frequency on.
PASSBAND = 0.8
# Laser noise near the old Nyquist frequency can be 1e9 times the floor that it would fold onto.
_ATTENUATION_DB = 200
LARGEST_FACTOR = 10_000


@cache
def _taps(factor: int) -> np.ndarray:
    from scipy import signal

    length, beta = signal.kaiserord(_ATTENUATION_DB, (1 - PASSBAND) / factor)
    half = -(-length // (2 * factor)) * factor
    return signal.firwin(2 * half + 1, (1 + PASSBAND) / 2 / factor, window=("kaiser", beta))


def half_length(factor: int) -> int:
    """The samples that the filter needs on each side, a multiple of the factor."""
    return 0 if factor == 1 else _taps(factor).size // 2


def downsampled(rows: np.ndarray, factor: int) -> np.ndarray:
    """Every `factor`-th sample from `half_length` on, and NaN where the filter meets one."""
    if factor == 1:
        return rows.copy()
    from scipy import signal

    taps, bad = _taps(factor), np.isnan(rows)
    count, skipped = (rows.shape[1] - taps.size) // factor + 1, (taps.size - 1) // factor
    result = signal.upfirdn(taps, np.where(bad, 0.0, rows), down=factor)[:, skipped:][:, :count]
    if bad.any():
        so_far = np.pad(np.cumsum(bad, axis=1), ((0, 0), (1, 0)))
        starts = factor * np.arange(count)
        result[so_far[:, starts + taps.size] > so_far[:, starts]] = np.nan
    return result

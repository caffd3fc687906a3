"""Finds transients in a combination: glitches, and mergers too.

The series is whitened by its own linear prediction, so that the threshold comes from its own noise
and steady lines pass unnoticed. Prediction from the past errs only from a transient's start on, and
prediction from the future only until its end. Together they bound the transient.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gputdi.utils.arrays import runs_of
from gputdi.utils.intervals import merged
from gputdi.utils.robust import OUTLIER_SIGMAS, centre_and_spread, median
from gputdi.utils.welch import orthonormal_cubics

# In Hz: the rate at which the search runs.
_RATE = 0.4
# The smoothing window is 170 dB down on the laser noise near the Nyquist frequency.
_SMOOTHING_BETA, _SMOOTHING_STEPS = 22.0, 8
# In samples at that rate: the longest predictor, the shortest run, and the data for one predictor.
_ORDER, _SHORTEST_RUN, _PIECE = 64, 192, 1 << 14
# A predictor is learnt from at most so many samples, and has at least so many for each of its taps.
_TRAINING, _SAMPLES_A_TAP = 2048, 24
# Errors above so many standard deviations are kept out of the training.
_SUSPECT = 5.0
# As fractional frequency per root hertz, far below any floor. Rounding in a series without noise
# is smaller, and is no transient.
QUIETEST = 1e-22


class Transient(NamedTuple):
    start: int
    stop: int
    peak: float  # in standard deviations


def find_transients(series: np.ndarray, fs: float, quietest: float) -> list[Transient]:
    """The transients in a series that may have gaps. `quietest` is `QUIETEST` in its units."""
    step = max(round(fs / _RATE), 1)
    half = _SMOOTHING_STEPS * max(step, 2) // 2
    taps, found = _smoothing(2 * half + 1), []
    for start, stop in runs_of([np.isfinite(series)]):
        if stop - start < _SHORTEST_RUN * step + taps.size:
            continue
        run = series[start:stop] - series[start]
        windows = np.lib.stride_tricks.sliding_window_view(run, taps.size)[::step]
        slow = np.einsum("mj,j->m", windows, taps)
        for low, high, peak in _in_run(slow / (quietest * np.sqrt(fs / step / 2))):
            found.append(
                Transient(start + low * step, min(start + high * step + 2 * half, stop), peak)
            )
    return found


@lru_cache(maxsize=4)
def _smoothing(length: int) -> np.ndarray:
    taps = np.kaiser(length, _SMOOTHING_BETA)
    return np.asarray(taps / taps.sum())


def _in_run(x: np.ndarray) -> Iterator[Transient]:
    """In the units of `x`, white noise of unit variance is negligible."""
    order, both = min(x.size // _SAMPLES_A_TAP, _ORDER), np.zeros((2, x.size))
    for low, high in pairwise(np.linspace(0, x.size, max(x.size // _PIECE, 1) + 1).astype(int)):
        start = max(low - order, 0)
        piece = _detrended(x[start : high + order])
        taps, errors = _robust_predictor(piece, order), np.full((2, piece.size), np.nan)
        errors[0, order:] = _filtered(piece, taps)
        errors[1, :-order] = _filtered(piece, taps[::-1])
        centre, spread = centre_and_spread(errors[0])
        scale = max(spread, float(np.linalg.norm(taps)))
        both[:, low:high] = np.abs(errors[:, low - start : high - start] - centre) / scale
    forward, backward = (runs_of([row > OUTLIER_SIGMAS]) for row in both)
    for low, high in merged([*forward, *backward], order):
        onset = min((a for a, _ in forward if low <= a < high), default=low)
        end = max((b for _, b in backward if low < b <= high), default=high)
        yield Transient(min(onset, end), max(onset, end), float(np.nanmax(both[:, low:high])))


def _detrended(x: np.ndarray) -> np.ndarray:
    """Take out the slow trend that total frequencies leave."""
    cubics = _cubics(x.size)
    return np.asarray(x - cubics @ x @ cubics)


@lru_cache(maxsize=4)
def _cubics(size: int) -> np.ndarray:
    return orthonormal_cubics(np.ones(size))


def _robust_predictor(x: np.ndarray, order: int) -> np.ndarray:
    """Start from the quarter of the data that predicts the whole best, then add all clean data."""
    rows = np.arange(0, x.size - order, (x.size - order) // _TRAINING + 1)
    windows = np.lib.stride_tricks.sliding_window_view(x, order + 1)[rows]
    grams = np.array([_gram(part) for part in np.array_split(windows, 4)])
    candidates = _predictors(grams, rows.size // 4)
    best = candidates[median(np.abs(candidates @ windows.T)).argmin()]
    errors = _filtered(x, best)
    centre, spread = centre_and_spread(errors)
    if not (wild := np.abs(errors - centre) > _SUSPECT * spread).any():
        return _predictors(grams.sum(axis=0), rows.size)
    clean = windows[np.convolve(wild, np.ones(order + 1))[rows] == 0]
    return _predictors(_gram(clean), len(clean)) if len(clean) > rows.size // 4 else best


def _gram(windows: np.ndarray) -> np.ndarray:
    return np.asarray(windows.T @ windows)


def _predictors(grams: np.ndarray, count: int) -> np.ndarray:
    """The taps that leave the error of predicting a window's last sample from the others.

    Each of the Gram matrices is of `count` windows.
    """
    # The ridge is a little white noise, which keeps an empty band from being amplified.
    grams = grams + np.maximum(count, 1e-13 * grams[..., :1, :1]) * np.eye(grams.shape[-1])
    taps = np.ones(grams.shape[:-1])
    taps[..., :-1] = -np.linalg.solve(grams[..., :-1, :-1], grams[..., :-1, -1:])[..., 0]
    return taps


def _filtered(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """`numpy.correlate` in its valid mode, by matrix products, which are three times as fast."""
    order = taps.size - 1
    blocks = np.append(x, np.zeros(-x.size % order)).reshape(-1, order)
    padded = np.concatenate([np.zeros(order - 1), taps, np.zeros(order - 1)])
    band = np.lib.stride_tricks.sliding_window_view(padded, order)[:, ::-1].copy()
    return np.ravel(blocks[:-1] @ band[:order] + blocks[1:] @ band[order:])[: x.size - order]

"""Tells gaps that were filled with zeros from a signal that is zero: noise never is."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gputdi.utils.arrays import to_host
from gputdi.utils.intervals import Run

# The samples in which noise is looked for at a time.
STRETCH = 128
# So many stretches decide by their majority, since a merger alone is hard to predict too.
VOTES = 7
# The order of the linear prediction, which follows six tones exactly.
_ORDER = 12
# Of the samples' size. Prediction misses a wave by less, even in float32, and noise by more.
_UNPREDICTABLE = 1e-6
# Noise has at least this share of distinct values. Rounding errors have a few, and 0 is one.
_DISTINCT = 0.9
# A stretch is the tail of a pulse if one of so many parts has under this share of the largest.
_PARTS = 4
_FADED = 1e-6


def is_noise(stretches: Iterable[np.ndarray]) -> bool:
    """Whether most of the first few stretches without a zero or a gap are unpredictable."""
    whole = (each for each in stretches if each.all() and np.isfinite(each).all())
    votes = [_is_unpredictable(each) for each in islice(whole, VOTES)]
    return sum(votes) > len(votes) / 2


def stretches_in(series: Any, runs: Sequence[Run]) -> Iterator[np.ndarray]:
    """A few stretches from all over these runs of anything that can be sliced, on the host."""
    counts = np.array([(stop - start) // STRETCH for start, stop in runs], int)
    ends, total = np.cumsum(counts), int(counts.sum())
    for number in np.unique((np.arange(min(total, VOTES)) + 0.5) / min(total, VOTES) * total // 1):
        run = int(np.searchsorted(ends, number, "right"))
        start = runs[run][0] + int(number - ends[run] + counts[run]) * STRETCH
        yield to_host(series[start : start + STRETCH])


def _is_unpredictable(samples: np.ndarray) -> bool:
    if np.unique(samples).size < _DISTINCT * samples.size:
        return False
    sizes = np.abs(samples).reshape(_PARTS, -1).max(axis=1)
    if sizes.min() < _FADED * sizes.max():
        return False
    windows = np.lib.stride_tricks.sliding_window_view(samples / np.abs(samples).max(), _ORDER + 1)
    past, present = windows[:, :-1], windows[:, -1]
    error = present - past @ np.linalg.lstsq(past, present)[0]
    return bool(np.linalg.norm(error) > _UNPREDICTABLE * np.linalg.norm(present))

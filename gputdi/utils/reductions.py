"""Sums over the rows of a batch, each of which is one launch on a GPU."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from gputdi.utils.arrays import Array, namespace, on_device
from gputdi.utils.cuda_streams import resident


def rows_within(values: Array, limits: np.ndarray) -> Array:
    """Whether each row of values (..., n) is finite, and within the limits (n, 2) on the host."""
    largest = np.finfo(float).max
    low, high = np.ascontiguousarray(limits.clip(-largest, largest).T)
    if not on_device(values):
        return ((values >= low) & (values <= high)).all(axis=-1)
    low, high = (resident(each, namespace(values)) for each in (low, high))
    inputs = "float64 x, float64 low, float64 high"
    kernel = _kernel("rows_within", inputs, "bool", "x >= low && x <= high", "a && b", "true")
    return kernel(values, low, high, axis=-1)


def less_half_the_squares(peak: float, marks: Array, rows: Array, target: Array) -> Array:
    """peak + marks - |target - row|^2 / 2, for float32 rows (batch, n) and a target (n,).

    A mark (batch,) is 0, NaN or -inf, and so may be added any number of times.
    """
    if not on_device(rows):
        misses = target - rows
        return peak + marks - np.einsum("ij,ij->i", misses, misses) / 2
    inputs = "float64 share, float64 mark, float32 x, float64 target"
    term = "share + mark - 0.5 * (target - x) * (target - x)"
    kernel = _kernel("less_half_the_squares", inputs, "float64", term, "a + b", "0")
    return kernel(peak / target.size, marks[:, None], rows, target, axis=-1)


@cache
def _kernel(name: str, inputs: str, result: str, term: str, join: str, identity: str) -> Any:
    reduction = import_module("cupy").ReductionKernel
    return reduction(inputs, f"{result} out", term, join, "out = a", identity, name)

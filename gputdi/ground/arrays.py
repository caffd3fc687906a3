"""One way to handle NumPy and CuPy arrays, without importing CuPy for those who have none."""

import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np

# A NumPy or a CuPy array. CuPy has no usable type stubs.
Array: TypeAlias = Any


def on_device(value: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(value, cupy.ndarray)


def namespace(*values: object) -> Any:
    """The module `cupy` if any value is a CuPy array, and otherwise `numpy`."""
    return sys.modules["cupy"] if any(map(on_device, values)) else np


def device_of(value: Any) -> AbstractContextManager[Any]:
    """Makes the GPU of a CuPy array current, since CuPy would copy it to the current one."""
    return value.device if on_device(value) else nullcontext()


def to_host(value: Array) -> np.ndarray:
    return value.get() if on_device(value) else np.asarray(value)


def moved(value: Array, xp: Any) -> Array:
    """The value as an array of the module `xp`, copied only if it has to move."""
    return to_host(value) if xp is np else xp.asarray(value)


def signal_module(xp: Any) -> Any:
    """`scipy.signal`, or its CuPy counterpart."""
    if xp is np:
        return import_module("scipy.signal")
    with warnings.catch_warnings():
        # Importing it warns that cupyx.jit is experimental, which is not our users' concern.
        warnings.simplefilter("ignore", FutureWarning)
        return import_module("cupyx.scipy.signal")


def finite_runs(series: Array) -> list[tuple[int, int]]:
    """The (start, stop) of every unbroken stretch of finite samples."""
    xp = namespace(series)
    good = xp.zeros(series.size + 2, dtype=bool)
    good[1:-1] = xp.isfinite(series)
    edges = to_host(xp.flatnonzero(good[1:] != good[:-1])).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))

"""What a CUDA stream keeps to itself, and the pinned memory through which copies overlap."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from gputdi.utils.arrays import Array

# Rows are read and uploaded in groups of at most so many bytes, which bounds the pinned memory.
_STAGED_BYTES = 1 << 26


class StreamCache:
    """Keeps the last `size` values for each thread, apart for each GPU and stream.

    Work on two streams is unordered. So one must not read a table that another is still uploading,
    nor share another's scratch memory, as CuPy's own cache of FFT plans does (CuPy issue 8079).
    """

    def __init__(self, size: int) -> None:
        self._size, self._local = size, threading.local()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """The value that `make` gave for this key on the current stream."""
        cuda = import_module("cupy").cuda
        held = vars(self._local).setdefault("held", OrderedDict())
        stream = cuda.get_current_stream()
        place = cuda.runtime.getDevice(), stream.ptr, key
        if place not in held:
            # Holding the stream keeps a later one from getting its handle.
            held[place] = make(), stream
            if len(held) > self._size:
                held.popitem(last=False)
        held.move_to_end(place)
        return held[place][0]


class TableCache:
    """Keeps the last `size` results of functions that make NumPy tables, on any device."""

    def __init__(self, size: int) -> None:
        self._on_host = lru_cache(maxsize=size)(lambda make, *arguments: make(*arguments))
        self._on_streams = StreamCache(size)

    def get(self, xp: Any, make: Callable[..., Sequence[np.ndarray]], *arguments: Hashable) -> Any:
        """The tables of `make(*arguments)` as arrays of `xp`. They must not be changed."""
        tables = self._on_host(make, *arguments)
        if xp is np:
            return tables
        return self._on_streams.get((make, arguments), lambda: list(map(xp.asarray, tables)))


_tables = StreamCache(128)


def resident(table: np.ndarray, xp: Any) -> Array:
    """A small table as an array of `xp`, uploaded once for each stream. It must not be changed."""
    if xp is np:
        return table
    return _tables.get((table.tobytes(), table.dtype.str, table.shape), lambda: xp.asarray(table))


def pinned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Doubles in pinned host memory. `cupyx` offers this too, but threads race in its import."""
    size = math.prod(shape)
    memory = import_module("cupy").cuda.alloc_pinned_memory(8 * max(size, 1))
    return np.frombuffer(memory, np.float64, size).reshape(shape)


def uploaded(shape: tuple[int, int], fill: Callable[[slice, np.ndarray], object]) -> list[Array]:
    """Rows on the current GPU, which `fill(rows, out)` writes on the host.

    One group of rows travels while the next is filled, and nothing waits for the last.
    """
    cupy = import_module("cupy")
    at_once = max(_STAGED_BYTES // (8 * max(shape[1], 1)), 1)
    groups = []
    for first in range(0, shape[0], at_once):
        rows = slice(first, min(first + at_once, shape[0]))
        fill(rows, staged := pinned_empty((rows.stop - first, shape[1])))
        groups.append(cupy.asarray(staged))  # CuPy keeps the memory until the copy is over
    return [row for group in groups for row in group]

"""What a CUDA stream keeps to itself, and the pinned memory through which copies overlap."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from gputdi.utils.arrays import Array

# Doubles in a block of an upload. Two buffers of this size serve all uploads, so that none has to
# pin and touch fresh memory.
_STAGED = 1 << 19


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
_staging = StreamCache(4)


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


def uploaded(shape: tuple[int, int], fill: Callable[[slice, int, np.ndarray], object]) -> Array:
    """A table on the current GPU. `fill(rows, first, out)` writes it on the host, block by block.

    `out` is for these rows, from the column `first` on. One block travels while the next is
    filled, and nothing waits for the last.
    """
    cupy = import_module("cupy")
    table, stream = cupy.empty(shape), cupy.cuda.get_current_stream()
    buffers, target = _staging.get(None, _staging_buffers), table.data.ptr
    for rows, first, count in _blocks(*shape):
        buffers.reverse()
        memory, address, is_free = buffers[0]
        size = (rows.stop - rows.start) * count
        is_free.synchronize()
        fill(rows, first, memory[:size].reshape(-1, count))
        kind = cupy.cuda.runtime.memcpyHostToDevice
        cupy.cuda.runtime.memcpyAsync(target, address, 8 * size, kind, stream.ptr)
        is_free.record(stream)
        target += 8 * size
    return table


def _blocks(rows: int, columns: int) -> Iterator[tuple[slice, int, int]]:
    """The rows, first column and columns of each block, in the order of the table's memory."""
    at_once = max(_STAGED // max(columns, 1), 1)
    for row in range(0, rows, at_once):
        for first in range(0, columns, _STAGED):
            yield slice(row, min(row + at_once, rows)), first, min(_STAGED, columns - first)


def _staging_buffers() -> list[tuple[np.ndarray, int, Any]]:
    """Two pinned buffers, each with its address and the event after which it may be filled."""
    cuda = import_module("cupy").cuda
    buffers = [pinned_empty((_STAGED,)) for _ in range(2)]
    return [(own, own.ctypes.data, cuda.Event(block=True, disable_timing=True)) for own in buffers]

"""Launches the kernels on the current stream, and never waits for them.

CuPy checks no argument of a raw kernel, so every number is given its C type here, and the structs
below follow those in the .cu files member by member.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import cupy
import numpy as np

from gputdi.backends.cuda.source import OPTIONS, kernel_source
from gputdi.backends.interface import Curves, Job
from gputdi.ground.arrays import Array

xp = cupy
_THREADS = 128
_WINDOW_ROWS = 21

_STREAMS = np.dtype([("rows", np.uint64, 30)], align=True)
_LEVELS = np.dtype([("by_link", np.float64, (7, 6))], align=True)
_WINDOW = np.dtype(
    [("rows", np.uint64, _WINDOW_ROWS), ("start", np.int64), ("stop", np.int64)], align=True
)
_CURVES = np.dtype(
    [
        ("values", np.uint64),
        ("knots", np.int64),
        ("step_bits", np.int64),
        ("record_size", np.int64),
        ("inverse_step", np.float64),
    ],
    align=True,
)


def delay(x: Array, seconds: Array, fs: float, order: int, out: Array) -> None:
    arguments = x, seconds, np.int64(seconds.size > 1), np.float64(fs), np.int64(x.size), out
    _launch("delay", order, x.size, 1, arguments)


def combine(job: Job, start: int, stop: int, out: Array) -> None:
    levels = _struct(_LEVELS, job.levels)
    delays, beat_notes = _curves(job.delays, job.size), _curves(job.beat_notes, job.size)
    clock, doppler = np.int32(job.clock), np.float64(job.doppler)
    if job.has_eta:
        window = _struct(_WINDOW, _addresses(job.streams, _WINDOW_ROWS), 0, job.size)
    else:
        first, last = job.window(start, stop)
        # Freeing this on return is safe: CuPy's pool hands it only to later work on this stream.
        # Rows of whole 128-byte lines keep every warp's stores aligned.
        scratch = cupy.empty((_WINDOW_ROWS, (last - first + 15) // 16 * 16))
        window = _struct(_WINDOW, _addresses(list(scratch), _WINDOW_ROWS), first, last)
        streams = _struct(_STREAMS, _addresses(job.streams, 30))
        _launch("split_streams", job.order, last - first, 3, (streams, levels, window))
        modulated = np.int32(job.has_modulation)
        received = window, levels, delays, clock, modulated, doppler
        _launch("add_received", job.order, last - first, 6, received)
    edges, use_outputs, use_weights = job.tree
    arguments = (
        *(window, levels, delays, beat_notes),
        *(edges, np.int32(edges.shape[0]), use_outputs, use_weights, clock, doppler),
        *(np.int64(start), np.int64(stop), np.int32(out.shape[0]), out),
    )
    _launch("combine", job.order, stop - start, 1, arguments)


def _launch(name: str, order: int, samples: int, rows: int, arguments: tuple[Any, ...]) -> None:
    if samples > 0:
        kernel = _module(cupy.cuda.runtime.getDevice(), order).get_function(name)
        kernel((-(-samples // _THREADS), rows), (_THREADS,), arguments)


@cache
def _module(device: int, order: int) -> Any:
    """A module belongs to the device that was current when it was first used."""
    return cupy.RawModule(code=kernel_source(order), options=OPTIONS)


def _struct(layout: np.dtype, *members: Any) -> np.ndarray:
    """CuPy passes a NumPy array of one element by value."""
    return np.array([members], dtype=layout)


def _curves(curves: Curves, record_size: int) -> np.ndarray:
    values, step_bits = curves
    (address,) = _addresses([values], 1)
    return _struct(_CURVES, address, values.shape[1], step_bits, record_size, 0.5**step_bits)


def _addresses(arrays: Sequence[Array], length: int) -> list[int]:
    """Device pointers, filled up with nulls."""
    if not all(array.dtype == np.float64 and array.flags.c_contiguous for array in arrays):
        raise TypeError("a kernel can point only at contiguous float64 arrays")
    return [array.data.ptr for array in arrays] + [0] * (length - len(arrays))

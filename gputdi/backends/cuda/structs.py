"""The structs of the .cu files, member by member.

CuPy passes a NumPy array of one element by value. It checks no argument of a raw kernel, so every
number gets its C type here or at its launch.
"""

import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from gputdi.backends.cuda.source import MOST_SUMMANDS
from gputdi.backends.interface import Filters, ShiftJob, StreamOffsets, Sums, Tiles, Tree
from gputdi.backends.merger_jobs import KnotJob, RowJob
from gputdi.backends.template_jobs import BinaryJob, ModeJob, Terms
from gputdi.records.delay_table import KnotTable
from gputdi.utils.arrays import Array

TILED_ROWS = 12  # eta and r, which are all that tiles need
WINDOW_ROWS = 21  # those, and what the benches send
_SUMMAND = struct.Struct("=Qdd")


def _struct(
    pointers: Sequence[int], integers: Sequence[int] = (), doubles: Sequence[Any] = ()
) -> np.ndarray:
    """Every struct has its pointers first, then its long longs, then its doubles."""
    layout, dtype = _layout(len(pointers), len(integers), len(doubles))
    return np.frombuffer(layout.pack(*pointers, *integers, *doubles), dtype)


@cache
def _layout(pointers: int, integers: int, doubles: int) -> tuple[struct.Struct, np.dtype]:
    layout = struct.Struct(f"={pointers}Q{integers}q{doubles}d")
    # CuPy asks NumPy to describe each argument, which takes longer for a type with named fields.
    return layout, np.dtype((np.void, layout.size))


def _addresses(arrays: Sequence[Array], length: int = 0, dtype: Any = np.float64) -> list[int]:
    """Device pointers, filled up with nulls."""
    dtype = np.dtype(dtype)
    found = [each.data.ptr for each in arrays if each.dtype == dtype and each.flags.c_contiguous]
    if len(found) < len(arrays):
        raise TypeError(f"a kernel can point only at contiguous arrays of {dtype}")
    return found + [0] * (length - len(found))


def summands(sums: Sums, width: int) -> np.ndarray:
    """A row of `width` summands for each sum. Each has its pointer first, and then its factors."""
    content = bytearray(_SUMMAND.size * MOST_SUMMANDS)
    for row, own in enumerate(sums):
        addresses = _addresses([each.row for each in own])
        for place, (address, each) in enumerate(zip(addresses, own, strict=True), row * width):
            _SUMMAND.pack_into(content, _SUMMAND.size * place, address, each.weight, each.slope)
    return np.frombuffer(content, _layout(3 * MOST_SUMMANDS, 0, 0)[1])


def batch(x: Array, out: Array) -> np.ndarray:
    """The struct `Batch`, for an input and an output of shape (groups, rows, samples)."""
    groups, rows, size = x.shape
    return _struct(
        _addresses([x, out], dtype=x.dtype), (size, 1 + (x.dtype.kind == "c"), groups, rows)
    )


def shifts(job: ShiftJob, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `Shifts` of shift.cu, its delays and its tree. What the job does not use is zeros."""
    if path := job.path:
        return _struct([0], [0], (job.fs, path.doppler)), curves(path.delays, size), tree(path.tree)
    given = _struct(_addresses([job.seconds]), [job.seconds.shape[1]], (job.fs, 0.0))
    return given, _struct([0] * 5), _struct([0] * 5)


def streams(arrays: Sequence[Array]) -> np.ndarray:
    """The struct `Streams`: the addresses of up to 30 rows."""
    return _struct(_addresses(arrays, 30))


def offsets(values: StreamOffsets) -> np.ndarray:
    """The struct `StreamOffsets`, which is passed by value."""
    return _struct((), (), [number for by_link in values for number in by_link])


def window(rows: Sequence[Array], start: int, stop: int) -> np.ndarray:
    return _struct(_addresses(rows, WINDOW_ROWS), (start, stop))


def window_in(scratch: Array, start: int, stop: int) -> np.ndarray:
    """A `Window` on the rows of one contiguous table."""
    (first,), step = _addresses([scratch]), scratch.strides[0]
    rows = range(first, first + step * len(scratch), step)
    return _struct([*rows, *[0] * (WINDOW_ROWS - len(rows))], (start, stop))


def curves(table: KnotTable, record_size: int) -> np.ndarray:
    """The struct `KnotTable`, for a record of so many samples."""
    values, step_bits = table
    return _struct(
        _addresses([values]), (values.shape[-1], step_bits, record_size), [0.5**step_bits]
    )


def tree(table: Tree) -> np.ndarray:
    """The struct `Tree`."""
    pointers = _addresses(table[:2], dtype=np.int32) + _addresses(table[2:])
    return _struct(pointers, [table.edges.shape[0]])


def output(out: Array, first_row: int, start: int, stop: int) -> np.ndarray:
    """The struct of the outputs from `first_row` on, and of the samples to make."""
    return _struct(_addresses([out]), (*out.shape, first_row, start, stop))


def tiles(table: Tiles, first: int, readings: Array) -> np.ndarray:
    """The struct `Tiles`, for the tiles from `first` on and their table of readings."""
    count, per_tile, _ = readings.shape
    return _struct(
        _addresses([readings]), (first, count, table.length, per_tile), [table.linear_below]
    )


def filters(table: Filters, work: Array) -> np.ndarray:
    """The struct of closure's filters, with the rows in which they work."""
    pointers = _addresses(table[:3], dtype=np.int32) + _addresses([table.weights, work])
    sizes = work.shape[1], *table.lags.shape, table.weights.shape[1]
    return _struct(pointers, (*sizes, table.origin, table.stretch_bits))


def terms(table: Terms) -> np.ndarray:
    """The struct `Terms` of a template."""
    pointers = _addresses(table[:2], dtype=np.int32) + _addresses([table.use_weights])
    return _struct(pointers, (table.table.shape[0], table.events))


def binary_job(job: BinaryJob, batch: int, outputs: int) -> np.ndarray:
    """The struct `BinaryJob`, for so many binaries and combinations."""
    pointers = _addresses([job.geometry, job.knot_times, job.centre, job.weights])
    sizes = job.knot_times.size, job.first_knot.size, outputs, batch
    pointers += _addresses([job.first_knot], dtype=np.int32)
    return _struct(pointers, sizes, [job.duration, *job.room])


def bands(values: Array, first: Array) -> np.ndarray:
    """The struct of complex bands (batch, combinations, bins), and of their first bins."""
    pointers = _addresses([values], dtype=np.complex128) + _addresses([first], dtype=np.int64)
    return _struct(pointers, values.shape)


def splines(knots: Array, coefficients: Array) -> np.ndarray:
    return _struct(_addresses([knots, coefficients]), (*knots.shape, coefficients.shape[-1]))


def mode_job(job: ModeJob, outputs: int, modes: int) -> np.ndarray:
    """The struct `ModeJob`, for so many combinations and modes."""
    sizes = *job.geometry.shape, outputs, modes
    return _struct(_addresses([job.geometry]), sizes, (job.start, job.step, job.lag))


def row_job(job: RowJob, batch: int) -> np.ndarray:
    """The struct `RowJob`, for so many binaries."""
    centre, whitener, factors = job.monomials
    pointers = _addresses([job.series], dtype=np.complex128)
    pointers += _addresses([job.azimuthal, centre, whitener, job.turn])
    pointers += _addresses([factors], dtype=np.int32)
    sizes = len(job.series), len(job.orders), *factors.shape, batch
    return _struct(pointers, sizes, [job.origin])


def knot_job(job: KnotJob, batch: int, columns: int) -> np.ndarray:
    """The struct `KnotJob`, for a result of this shape."""
    tables = job.mixing, job.times, job.geometry, job.carriers, job.edges, job.pieces
    pointers = _addresses([*tables, job.reference, job.scales])
    pointers += _addresses([job.ends, job.places], dtype=np.int32)
    harmonics, stride = job.carriers.shape
    sizes = *job.mixing.shape, job.events, job.knots, stride, harmonics, job.edges.size - 1
    return _struct(pointers, (*sizes, batch, columns))

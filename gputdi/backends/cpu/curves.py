"""Delays and beat notes at the shifted times of a tile of samples."""

import math
from typing import Any, NamedTuple

import numpy as np

from gputdi.backends.cpu.interpolation import TINY
from gputdi.backends.cpu.lanes import (
    WIDTH,
    Pointer,
    all_between,
    inlined,
    lane_numbers,
    load,
    offset,
    pointer,
    spread,
    store,
    subroutine,
)
from gputdi.backends.interface import Curves


class Table(NamedTuple):
    """`Curves` as compiled code holds them."""

    values: Pointer
    knots: int
    step_bits: int
    inverse_step: float
    record_size: int


@inlined
def table_of(curves: Curves, record_size: int) -> Table:
    values, step_bits = curves
    address = pointer(values.ctypes.data)
    return Table(address, values.shape[1], step_bits, 1 / (1 << step_bits), record_size)


@inlined
def _cubic(knots: Any, u: Any, inverse_step: float) -> Any:
    """Value and rate at u of the cubic through four knots at -1, 0, 1 and 2."""
    a, b, c, d = knots
    quadratic = ((c - b) - (b - a)) * 0.5
    cubic = ((d - a) - 3.0 * (c - b)) * (1 / 6)
    linear = (c - b) - quadratic - cubic
    value = b + u * (linear + u * (quadratic + u * cubic))
    return value, (linear + u * (2.0 * quadratic + u * (3.0 * cubic))) * inverse_step


@inlined
def _is_inside(table: Table, index: int, shift: float) -> bool:
    return index - (table.record_size - 1) <= shift <= index


@inlined
def _locate(table: Table, index: int, shift: float) -> tuple[int, float]:
    """The knot at or before index - shift, and the samples from that knot to `index`."""
    whole = index >> table.step_bits
    rest = index - (whole << table.step_bits)
    cell = whole + math.floor((rest - shift) * table.inverse_step)
    return cell, float(index - (cell << table.step_bits))


@subroutine
def _one(table: Table, knots: Pointer, index: int, shift: float) -> tuple[float, float]:
    if not _is_inside(table, index, shift):
        return np.nan, np.nan
    cell, past = _locate(table, index, shift)
    k = min(max(cell, 1), table.knots - 3)
    u = (past - shift) * table.inverse_step + (cell - k)
    return _cubic((knots[k - 1], knots[k], knots[k + 1], knots[k + 2]), u, table.inverse_step)


@inlined
def _lanes(table: Table, knots: Pointer, index: int, shifts: Pointer) -> Any:
    """Whether WIDTH samples from `index` can go together, and then their values and rates."""
    shift = load(shifts, 0)
    if _is_inside(table, index, shifts[0]):
        cell, past = _locate(table, index, shifts[0])
        if table.step_bits == 0:
            u = past - shift
            if 1 <= cell <= table.knots - 2 - WIDTH and all_between(u, -TINY, 1.0):
                a, b = load(knots, cell - 1), load(knots, cell)
                return True, _cubic((a, b, load(knots, cell + 1), load(knots, cell + 2)), u, 1.0)
        else:
            u = ((past + lane_numbers()) - shift) * table.inverse_step
            end = min((table.record_size - 1) * table.inverse_step - cell, 1.0)
            if all_between(u, -TINY, end):
                k = min(max(cell, 1), table.knots - 3)
                near = knots[k - 1], knots[k], knots[k + 1], knots[k + 2]
                return True, _cubic(near, u + float(cell - k), table.inverse_step)
    return False, (shift, shift)


@subroutine
def curve_tile(
    table: Table, row: int, index: int, count: int, shifts: Pointer, out: tuple[Pointer, Pointer]
) -> None:
    """out[0][k] = the row's curve at index + k - shifts[k], and out[1][k] its change per sample.

    Both are filled to a multiple of WIDTH, and `shifts` must be as long.
    """
    values, rates = out
    knots = offset(table.values, row * table.knots)
    for group in range(0, count, WIDTH):
        if table.knots == 1:
            together, (value, rate) = True, (spread(knots[0]), spread(0.0))
        else:
            together, (value, rate) = _lanes(table, knots, index + group, offset(shifts, group))
        if together:
            store(values, group, value)
            store(rates, group, rate)
        else:
            for k in range(group, group + WIDTH):
                values[k], rates[k] = _one(table, knots, index + k, shifts[k])

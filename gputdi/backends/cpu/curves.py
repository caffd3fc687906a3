"""Delays and beat notes at the shifted times of a tile of samples."""

import math
from typing import Any, NamedTuple

import numpy as np

from gputdi.backends.cpu.interpolation import TINY
from gputdi.backends.cpu.lanes import (
    WIDTH,
    Outputs,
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
def _fit(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The coefficients of the cubic through four knots at -1, 0, 1 and 2."""
    quadratic = ((c - b) - (b - a)) * 0.5
    cubic = ((d - a) - 3.0 * (c - b)) * (1 / 6)
    return b, (c - b) - quadratic - cubic, quadratic, cubic


@inlined
def _evaluate(coefficients: Any, u: Any, inverse_step: float) -> Any:
    """Horner's rule, whose partial sums also give the rate."""
    constant, linear, quadratic, cubic = coefficients
    inner = u * cubic + quadratic
    outer = u * inner + linear
    return u * outer + constant, (u * (u * cubic + inner) + outer) * inverse_step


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
    return _evaluate(
        _fit(knots[k - 1], knots[k], knots[k + 1], knots[k + 2]), u, table.inverse_step
    )


@inlined
def _run(
    table: Table, knots: Pointer, index: int, start: int, count: int, shifts: Pointer, out: Outputs
) -> int:
    """Go on from `start` for as long as the knots follow one pattern. Returns where that ended."""
    if not _is_inside(table, index + start, shifts[start]):
        return start
    (cell, past), k = _locate(table, index + start, shifts[start]), start
    if table.step_bits == 0:
        # A knot for each sample, so the cell moves along with the sample.
        while k < count and 1 <= cell <= table.knots - 2 - WIDTH:
            u = past - load(shifts, k)
            if not all_between(u, -TINY, 1.0):
                break
            a, b, c = load(knots, cell - 1), load(knots, cell), load(knots, cell + 1)
            _store_both(out, k, _evaluate(_fit(a, b, c, load(knots, cell + 2)), u, 1.0))
            k, cell = k + WIDTH, cell + WIDTH
        return k
    near = min(max(cell, 1), table.knots - 3)
    coefficients = _fit(knots[near - 1], knots[near], knots[near + 1], knots[near + 2])
    end = min((table.record_size - 1) * table.inverse_step - cell, 1.0)
    samples = past + lane_numbers()
    while k < count:
        u = (samples - load(shifts, k)) * table.inverse_step
        if not all_between(u, -TINY, end):
            break
        _store_both(out, k, _evaluate(coefficients, u + float(cell - near), table.inverse_step))
        k, samples = k + WIDTH, samples + float(WIDTH)
    return k


@inlined
def _store_both(out: Outputs, k: int, results: Any) -> None:
    store(out[0], k, results[0])
    store(out[1], k, results[1])


@subroutine
def curve_tile(
    table: Table, row: int, index: int, count: int, shifts: Pointer, out: Outputs
) -> None:
    """out[0][k] = the row's curve at index + k - shifts[k], and out[1][k] its change per sample.

    Up to WIDTH samples past `count` may be read and written too.
    """
    knots, done = offset(table.values, row * table.knots), 0
    if table.knots == 1:
        for k in range(0, count, WIDTH):
            _store_both(out, k, (spread(knots[0]), spread(0.0)))
        return
    while done < count:
        start, done = done, _run(table, knots, index, done, count, shifts, out)
        if done == start:
            done += WIDTH
            for k in range(start, done):
                out[0][k], out[1][k] = _one(table, knots, index + k, shifts[k])

"""Lagrange interpolation of a tile of samples.

WIDTH neighbouring samples nearly always have the same whole shift, and then take the lanes. The
rest (edges, gaps, crossings, rough delays) go one by one through the same polynomial.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gputdi.backends.cpu.lanes import (
    WIDTH,
    Pointer,
    all_between,
    inlined,
    load,
    pointer,
    spread,
    store,
    subroutine,
)
from gputdi.backends.stencil import FADE, LARGEST_SHIFT, Stencil

# Nothing lies between this and zero that could matter, so it turns < into <=.
TINY = 1e-300


class Taps(NamedTuple):
    """A `Stencil` as compiled code holds it."""

    slopes: Pointer
    intercepts: Pointer
    number: int
    scale: float
    lead: int
    rounding: float
    fade_start: float


class Source(NamedTuple):
    """One or two streams that are read at the same places. They hold the samples start to stop."""

    first: Pointer
    second: Pointer
    paired: bool
    start: int
    stop: int


@inlined
def taps_of(stencil: Stencil) -> Taps:
    slopes, intercepts, scale, lead, rounding, fade_start = stencil
    addresses = pointer(slopes.ctypes.data), pointer(intercepts.ctypes.data)
    return Taps(*addresses, slopes.size, scale, lead, rounding, fade_start)


def _interpolator(fetch: Any, constant: Any) -> Any:
    """The same code for lanes and for single numbers. An unused second result costs nothing."""

    @inlined
    def polynomial(source: Source, tap: int, mu: Any, taps: Taps) -> Any:
        product, first, second = constant(taps.scale), constant(0.0), constant(0.0)
        for k in range(taps.number):
            factor = mu * taps.slopes[k] - taps.intercepts[k]
            first = first * factor + product * fetch(source.first, tap + k)
            second = second * factor + product * fetch(source.second, tap + k)
            product = product * factor
        return first, second

    @inlined
    def interpolate(source: Source, tap: int, mu: Any, fading: bool, taps: Taps) -> Any:
        first, second = polynomial(source, tap, mu, taps)
        if fading:
            next_first, next_second = polynomial(source, tap + 1, mu - 1.0, taps)
            progress = (mu - taps.fade_start) * (0.5 / FADE)
            share = progress * progress * (3.0 - 2.0 * progress)
            first = first + share * (next_first - first)
            second = second + share * (next_second - second)
        return first, second

    return interpolate


_interpolate_lanes = _interpolator(load, spread)
_interpolate_one = _interpolator(inlined(lambda stream, index: stream[index]), float)


@inlined
def _finite_or_nan(value: Any) -> Any:
    return value * 0.0 + value


@subroutine
def _read_one(source: Source, index: int, shift: float, taps: Taps) -> tuple[float, float]:
    if abs(shift) < LARGEST_SHIFT:
        whole = math.floor(taps.rounding - shift)
        mu, base, size = -shift - whole, index + whole - source.start, source.stop - source.start
        if mu == 0 and 0 <= base < size:
            return source.first[base], source.second[base]
        tap, fading = base - taps.lead, mu > taps.fade_start
        if tap >= 0 and tap + taps.number + fading <= size:
            return _interpolate_one(source, tap, mu, fading, taps)
    return np.nan, np.nan


@inlined
def _read_lanes(
    source: Source, index: int, k: int, shifts: Pointer, taps: Taps, out: tuple[Pointer, Pointer]
) -> bool:
    """Read the samples k to k + WIDTH together, unless they differ in their stencils."""
    if not abs(shifts[k]) < LARGEST_SHIFT:
        return False
    whole = math.floor(taps.rounding - shifts[k])
    first_mu, mu = -shifts[k] - whole, -float(whole) - load(shifts, k)
    tap = index + k + whole - source.start - taps.lead
    if tap < 0 or tap + taps.number + WIDTH > source.stop - source.start:
        return False

    fading = first_mu > taps.fade_start
    if fading:
        low, high = taps.fade_start, 1.0 - taps.rounding
    elif first_mu > 0:
        low, high = 0.0, taps.fade_start
    elif first_mu < 0:
        low, high = -taps.rounding, 0.0
    else:
        low, high = -TINY, TINY
    if not all_between(mu, low, high):
        return False

    if first_mu == 0:
        store(out[0], k, _finite_or_nan(load(source.first, tap + taps.lead)))
        if source.paired:
            store(out[1], k, _finite_or_nan(load(source.second, tap + taps.lead)))
    elif source.paired:
        first, second = _interpolate_lanes(source, tap, mu, fading, taps)
        store(out[0], k, _finite_or_nan(first))
        store(out[1], k, _finite_or_nan(second))
    else:
        store(out[0], k, _finite_or_nan(_interpolate_lanes(source, tap, mu, fading, taps)[0]))
    return True


@subroutine
def read_tile(
    source: Source,
    index: int,
    count: int,
    shifts: Pointer,
    taps: Taps,
    out: tuple[Pointer, Pointer],
) -> None:
    """out[0][k] = the first stream at index + k - shifts[k], and likewise a paired second."""
    for group in range(0, count, WIDTH):
        if group + WIDTH <= count and _read_lanes(source, index, group, shifts, taps, out):
            continue
        for k in range(group, min(group + WIDTH, count)):
            first, second = _read_one(source, index + k, shifts[k], taps)
            out[0][k] = _finite_or_nan(first)
            if source.paired:
                out[1][k] = _finite_or_nan(second)

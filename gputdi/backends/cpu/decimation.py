"""The dot products of a decimating filter. All functions sum in the same order, and so agree."""

from typing import Any, NamedTuple

from gputdi.backends.cpu.compiling import inlined, subroutine
from gputdi.backends.cpu.interpolation import finite_or_nan
from gputdi.backends.cpu.lanes import WIDTH, Pointer, lane_sum, load, offset, spread, store


class Filter(NamedTuple):
    """Output m is the sum over j < length of taps[j] * x[m * stride + j]."""

    x: Pointer
    stride: int
    length: int
    spacing: int  # outputs that are so far apart start a whole number of lanes apart
    padded: Pointer  # the taps that fill whole lanes, with 2 * spacing * stride zeros on each side
    last: Pointer  # a lane's worth that ends with the other taps, and is zero before them


@subroutine
def one_output(f: Filter, m: int) -> float:
    """The filter's output number m."""
    x, total = offset(f.x, m * f.stride), spread(0.0)
    taps = offset(f.padded, 2 * f.spacing * f.stride)
    for j in range(0, f.length - WIDTH + 1, WIDTH):
        total = total + load(taps, j) * load(x, j)
    return _finished(f, m, total)


@subroutine
def six_outputs(f: Filter, m: int, out: Pointer) -> None:
    """The outputs from m on that are `spacing` apart. Loads are the limit, and these share them.

    The padding's zeros let a gap spoil the neighbours too, so a NaN must be computed again.
    """
    shift = f.spacing * f.stride
    early, late = offset(f.x, m * f.stride), offset(f.x, m * f.stride + 3 * shift)
    a = b = c = d = e = g = spread(0.0)
    for j in range(0, f.length + 2 * shift - WIDTH + 1, WIDTH):
        x = load(early, j)
        y = load(late, j)
        w = offset(f.padded, j)
        a = a + load(w, 2 * shift) * x
        d = d + load(w, 2 * shift) * y
        b, e = b + load(w, shift) * x, e + load(w, shift) * y
        c, g = c + load(w, 0) * x, g + load(w, 0) * y
    for number, total in enumerate((a, b, c, d, e, g)):
        out[m + number * f.spacing] = _finished(f, m + number * f.spacing, total)


@inlined
def neighbouring_outputs(f: Filter, m: int, out: Pointer) -> None:
    """An output in each lane, from m on. The stride is 1, and there are fewer taps than lanes."""
    x, total = offset(f.x, m + f.length - WIDTH), spread(0.0)
    for j in range(WIDTH - f.length, WIDTH):
        total = total + f.last[j] * load(x, j)
    store(out, m, finite_or_nan(total))


@inlined
def _finished(f: Filter, m: int, lanes: Any) -> Any:
    """Add the taps that fill no whole set of lanes, and sum."""
    x = offset(f.x, m * f.stride + f.length - WIDTH)
    if f.length >= WIDTH:
        return finite_or_nan(lane_sum(lanes + load(f.last, 0) * load(x, 0)))
    total = 0.0
    for j in range(WIDTH - f.length, WIDTH):
        total += f.last[j] * x[j]
    return finite_or_nan(total)

"""Shifts of a single stream: by given times, or along a path."""

import math
from collections.abc import Iterator

from gputdi.algebra.paths import LINKS, parse_path, reduced
from gputdi.algebra.polynomial import Term
from gputdi.backends.interface import Clock, Job
from gputdi.engine.devices import backend_name, running_on
from gputdi.engine.execute import curves_on, tree_on
from gputdi.engine.offsets import block_levels
from gputdi.engine.tree import build_tree
from gputdi.errors import InputError
from gputdi.ground.aliases import Delays, Series
from gputdi.ground.arrays import Array, moved, namespace
from gputdi.ground.checks import checked_order, finite_number, positive_number, real_array
from gputdi.records.tables import Sampling, delay_curves


def delay(
    x: Array, seconds: Series, fs: float, order: int = 20, backend: str | None = None
) -> Array:
    """x(t - seconds), by Lagrange interpolation.

    x: a NumPy or CuPy array sampled at `fs` Hz along its last axis.
    seconds: a number, or one for each sample. A positive one delays, a negative one advances.
    order: from 1 to 95; the stencil has order + 1 samples.
    backend: "cuda", "cpu" or "numpy". By default CuPy arrays take the first, NumPy the second.

    Returns float64 of the shape and kind of `x`, with NaN where the stencil meets an end or a gap.
    """
    x, seconds = _checked_series(x), real_array("seconds", seconds)
    fs, order = positive_number("the sampling rate fs", fs), checked_order(order)
    if seconds.shape not in ((), (1,), x.shape[-1:]):
        raise InputError(
            f"unequal lengths: x has {x.shape[-1]} samples and seconds has shape {seconds.shape}. "
            "Give one number, or one for each sample"
        )
    with running_on(backend_name(backend, x), x) as kernels:
        seconds, out = moved(seconds, kernels.xp).reshape(-1), kernels.xp.empty(x.shape)
        for series, target in _rows(moved(x, kernels.xp), out):
            kernels.delay(series, seconds, fs, order, target)
        return moved(out, namespace(x))


def delay_chain(
    x: Array,
    path: str,
    delays: Delays,
    fs: float,
    order: int = 20,
    backend: str | None = None,
    *,
    doppler: bool = False,
    t0: float = 0.0,
) -> Array:
    """Apply a whole path of delays and advances to x, with one interpolation.

    path: such as "1<2<1>3", which is D_12 D_21 A_13 x. `i<j` is the delay x(t - d_ij(t)), and `i>j`
        the advance that undoes D_ji.
    delays: light travel times in seconds at reception, in any form that `Measurements` takes. Only
        the links on the path are needed.
    doppler: multiply by the path's Doppler factor, as a frequency needs and a phase does not.
    t0: the time of the first sample in seconds, for delays that come from orbits.

    The other arguments and the result are those of `delay`.
    """
    x, word, order = _checked_series(x), reduced(parse_path(path)), checked_order(order)
    size = x.shape[-1]
    record = Sampling(finite_number("t0", t0), positive_number("the sampling rate fs", fs), size)
    needed = [link for link in LINKS if any(step.link == link for step in word)]
    with running_on(backend_name(backend, x), x) as kernels:
        xp = kernels.xp
        curves = curves_on(delay_curves(delays, record, needed), xp)
        # A combination of one term, with x in the place of every eta.
        tree = tree_on(build_tree([[Term(LINKS[0], word, 1.0)]]), xp)
        settings = block_levels(None, 0, None), Clock.OFF, bool(doppler), order, (0, 0)
        out = xp.empty(x.shape)
        for series, target in _rows(moved(x, xp), out):
            job = Job((series,) * 6, curves, curves, tree, *settings)
            kernels.combine(job, 0, size, target.reshape(1, size))
        return moved(out, namespace(x))


def _checked_series(x: Array) -> Array:
    x = real_array("x", x)
    if x.ndim == 0:
        raise InputError("x is a single number; give an array with time along its last axis")
    return x


def _rows(x: Array, out: Array) -> Iterator[tuple[Array, Array]]:
    if x.size:
        shape = math.prod(x.shape[:-1]), x.shape[-1]
        yield from zip(x.reshape(shape), out.reshape(shape), strict=True)

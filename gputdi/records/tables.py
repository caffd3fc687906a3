"""Delays and beat notes, however users give them, as the tables that kernels read."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.ground.aliases import Delays, LinkFunction, PerLink
from gputdi.ground.arrays import Array, moved, namespace, to_host
from gputdi.ground.checks import DELAY_DIGITS, real_array
from gputdi.records.links import by_link

# Over this many seconds a cubic follows any orbit's delays to rounding.
_KNOT_SPACING = 128.0
# How far a cubic through four knots can leave their range, as a share of it.
_OVERSHOOT = 0.32
_EPOCHS = 8


class Sampling(NamedTuple):
    """Sample n of `size` is at t0 + n / fs seconds."""

    t0: float
    fs: float
    size: int


class Curves(NamedTuple):
    """Slow functions of time, a row each, with a knot every 2**step_bits samples from sample 0.

    One column means constants. Otherwise there are at least four, and a value comes from the cubic
    through the nearest four knots. It is NaN outside the record.
    """

    values: Array
    step_bits: int = 0


class Arms(NamedTuple):
    """The delays of a record, and a summary of them on the host."""

    record: Sampling
    curves: Curves
    limits: dict[str, tuple[float, float]]  # least and greatest in samples, between knots too
    light_times: np.ndarray  # seconds, (6, a few epochs)
    rates: np.ndarray  # at the same epochs


def tabulated_arms(delays: Delays, record: Sampling) -> Arms:
    curves = delay_curves(delays, record)
    limits = {link: _limits(link, curves) for link in LINKS}
    spacing = max((curves.values.shape[1] - 1) // _EPOCHS, 1)
    knots = to_host(curves.values[:, ::spacing])
    with np.errstate(invalid="ignore"):
        rates = np.diff(knots, append=knots[:, -1:]) / (spacing << curves.step_bits)
    middles = np.array([[sum(pair) / 2] for pair in limits.values()])
    light_times = np.where(np.isfinite(knots), knots, middles) / record.fs
    return Arms(record, curves, limits, light_times, np.where(np.isfinite(rates), rates, 0.0))


def delay_curves(delays: Delays, record: Sampling, needed: Sequence[str] = LINKS) -> Curves:
    """Six rows of delays in samples. The rows of links that are not needed are zero."""
    if isinstance(delays, str | os.PathLike):
        raise InputError(f"delays cannot be a path: pass gputdi.read_orbits({str(delays)!r})")
    if callable(delays):
        values, step_bits = _tabulated("delays", delays, record)
        return Curves(values * record.fs, step_bits)
    given = link_series("delays", delays, record.size, needed, DELAY_DIGITS)
    table = stacked([given.get(link, 0.0) for link in LINKS], record.size)
    table *= record.fs
    return Curves(table)


def link_series(
    name: str, values: PerLink, size: int, needed: Sequence[str] = LINKS, digits: str | None = None
) -> dict[str, Array]:
    """A constant, or a value for each sample, for each needed link."""
    series = {}
    for link, value in by_link(name, values, needed).items():
        array = series[link] = real_array(f"{name}[{link}]", value, digits)
        if array.size == 1:
            series[link] = array = array.reshape(())
            if isinstance(array, np.ndarray) and not np.isfinite(array):
                raise InputError(f"{name}[{link}] is {array}; a constant must be finite")
        elif array.shape != (size,):
            raise InputError(
                f"unequal lengths: {name}[{link}] has shape {array.shape} and the data have "
                f"{size} samples. Give one value, or one for each sample"
            )
        elif size < 4:
            raise InputError(f"{name} that vary need a record of at least 4 samples, not {size}")
    return series


def stacked(rows: Sequence[Any], size: int) -> Array:
    """The rows as one table, of one column if they are all constants."""
    xp = namespace(*rows)
    table = xp.empty((len(rows), size if any(getattr(row, "ndim", 0) for row in rows) else 1))
    for number, row in enumerate(rows):
        table[number] = moved(row, xp)
    return table


def _tabulated(name: str, function: LinkFunction, record: Sampling) -> Curves:
    span = max(record.size - 1, 3)
    step_bits = max(int(math.log2(min(_KNOT_SPACING * record.fs, span / 3))), 0)
    # The last sample is asked for too, so that an orbit which ends too early says so.
    samples = np.append(np.arange(0, span + 1, 1 << step_bits), span)
    values = real_array(name, function(record.t0 + samples / record.fs), DELAY_DIGITS)
    if values.shape != (6, samples.size):
        raise InputError(
            f"a function for {name} must return shape (6, number of times), here "
            f"{(6, samples.size)}, not {values.shape}"
        )
    return Curves(values[:, :-1], step_bits)


def _limits(link: str, delays: Curves) -> tuple[float, float]:
    row = delays.values[LINKS.index(link)]
    smallest, largest = float(row.min()), float(row.max())
    if not math.isfinite(largest - smallest):
        xp = namespace(row)
        good = xp.isfinite(row)
        smallest = float(xp.where(good, row, np.inf).min())
        largest = float(xp.where(good, row, -np.inf).max())
    if not 0 <= smallest < np.inf:
        found = "is negative" if smallest < 0 else "has no finite sample"
        raise InputError(f"the delay of link {link} {found}; give light travel times in seconds")
    slack = _OVERSHOOT * (largest - smallest)
    if delays.step_bits:
        # The record may end almost a whole step after the last knot.
        slack += 2 * np.nan_to_num(abs(float(row[-1] - row[-2])), posinf=0.0)
    return smallest - slack, largest + slack

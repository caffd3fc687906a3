"""Delays and beat notes, however users give them, as the tables that kernels read."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.records.links import by_link
from gputdi.utils.aliases import Delays, LinkFunction, PerLink
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.checks import DELAY_DIGITS, real_array
from gputdi.utils.limits import DELAY, TIME, Limit

# Over this many seconds a cubic follows any orbit's delays to rounding.
_KNOT_SPACING = 128.0
# How far a cubic through four knots can leave their range, as a share of it.
_OVERSHOOT = 0.32
_EPOCHS = 8
_MOST_SAMPLES_OF_DELAY = 1e22


class Sampling(NamedTuple):
    """Sample n of `size` is at t0 + n / fs seconds."""

    t0: float
    fs: float
    size: int

    def between(self, start: float | None, stop: float | None) -> tuple[int, int]:
        """The samples from the time `start` up to, but not including, `stop`. None is an end."""
        end = self.t0 + self.size / self.fs
        start = self.t0 if start is None else TIME.checked("start", start)
        stop = end if stop is None else TIME.checked("stop", stop)
        first, last = (
            min(max(math.ceil(round((time - self.t0) * self.fs, 6)), 0), self.size)
            for time in (start, stop)
        )
        if first >= last:
            raise InputError(
                f"no sample lies from {start:.10g} s to {stop:.10g} s. Give times as in `times`, "
                f"from {self.t0:.10g} s to {end:.10g} s"
            )
        return first, last


class KnotTable(NamedTuple):
    """Slow functions of time, a row each, with a knot every 2**step_bits samples from sample 0.

    One column means constants. Otherwise there are at least four, and a value comes from the cubic
    through the nearest four knots. It is NaN outside the record.
    """

    values: Array
    step_bits: int = 0


class DelayTable(NamedTuple):
    """The delays of a record, and a summary of them on the host."""

    sampling: Sampling
    curves: KnotTable
    limits: dict[str, tuple[float, float]]  # least and greatest in samples, between knots too
    light_times: np.ndarray  # seconds, (6, a few epochs)
    rates: np.ndarray  # at the same epochs
    coarse: KnotTable  # on the host and without gaps, with knots at least a minute or so apart
    smooth: bool  # whether those knots tell all that there is to know
    absent: tuple[str, ...]  # links without a delay, for which another link's stands in


def tabulate_delays(delays: Delays, sampling: Sampling) -> DelayTable:
    """The delays of a record as knots, with the limits and rates that a plan needs."""
    curves = delay_curves(delays, sampling, partial=True)
    absent = _absent_links(delays)
    limits = {link: _limits(link, curves) for link in LINKS}
    spacing = max((curves.values.shape[1] - 1) // _EPOCHS, 1)
    knots = to_host(curves.values[:, ::spacing])
    with np.errstate(invalid="ignore"):
        rates = np.diff(knots, append=knots[:, -1:]) / (spacing << curves.step_bits)
    middles = np.array([[sum(pair) / 2] for pair in limits.values()])
    light_times = np.where(np.isfinite(knots), knots, middles) / sampling.fs
    _check_light_times(light_times)
    rates = np.where(np.isfinite(rates), rates, 0.0)
    coarse, smooth = _coarse(curves, sampling)
    return DelayTable(sampling, curves, limits, light_times, rates, coarse, smooth, absent)


def delay_curves(
    delays: Delays, sampling: Sampling, needed: Sequence[str] = LINKS, partial: bool = False
) -> KnotTable:
    """Six rows of delays in samples. Links that are not needed, or not given, get stand-ins."""
    if isinstance(delays, str | os.PathLike):
        raise InputError(f"delays cannot be a path: pass gputdi.read_orbits({str(delays)!r})")
    if callable(delays):
        values, step_bits = tabulated("delays", delays, sampling)
        return KnotTable(values * sampling.fs, step_bits)
    given = link_series("delays", delays, sampling.size, DELAY, needed, DELAY_DIGITS, partial)
    spare = next(iter(given.values()), 0.0)
    table = stacked([given.get(link, spare) for link in LINKS], sampling.size)
    with np.errstate(over="ignore"):
        table *= sampling.fs
    return KnotTable(table)


def link_series(
    name: str,
    values: PerLink,
    size: int,
    limit: Limit,
    needed: Sequence[str] = LINKS,
    digits: str | None = None,
    partial: bool = False,
) -> dict[str, Array]:
    """A constant within the limit, or a value for each sample, for each needed link."""
    series = {}
    for link, value in by_link(name, values, needed, partial).items():
        array = series[link] = real_array(f"{name}[{link}]", value, digits, limit.unit)
        if array.size == 1:
            series[link] = array = to_host(array).reshape(())
            if not np.isfinite(array):
                raise InputError(f"{name}[{link}] is {array}; a constant must be finite")
            limit.checked(f"{name}[{link}]", array)
        elif array.shape != (size,):
            raise InputError(
                f"unequal lengths: {name}[{link}] has shape {array.shape} and the data have "
                f"{size} samples. Give one value, or one for each sample"
            )
        elif size < 4:
            raise InputError(f"{name} that vary need a record of at least 4 samples, not {size}")
    return series


def coarse_delays(delay_table: DelayTable, samples: np.ndarray) -> np.ndarray:
    """The delays in samples at these samples, to a few nanoseconds, with shape (6, n)."""
    values, step_bits = delay_table.coarse
    if values.shape[1] == 1:
        return np.repeat(values, samples.size, axis=1)
    position = samples / (1 << step_bits)
    cell = np.clip(position.astype(int), 0, values.shape[1] - 2)
    return values[:, cell] + (position - cell) * (values[:, cell + 1] - values[:, cell])


def flexing_rate(delay_table: DelayTable) -> float:
    """The fastest change of any delay, in seconds a second."""
    values, step_bits = delay_table.coarse
    return float(np.abs(np.diff(values)).max(initial=0.0)) / (1 << step_bits)


def arms_rate(delay_table: DelayTable) -> float:
    """The fastest change of any arm in seconds a second, which the clocks' rates do not enter."""
    values, step_bits = delay_table.coarse
    return float(np.abs(np.diff(values + values[::-1])).max(initial=0.0)) / (2 << step_bits)


def bridged(rows: np.ndarray) -> np.ndarray:
    """The rows with straight lines across their gaps, and 0 for a row that is all gap."""
    position = np.arange(rows.shape[1])
    return np.array(
        [
            np.interp(position, position[good], row[good]) if good.any() else 0.0 * position
            for row, good in zip(rows, np.isfinite(rows), strict=True)
        ]
    )


def curves_on(curves: KnotTable, xp: Any) -> KnotTable:
    """A table of knots as arrays of the module `xp`."""
    return KnotTable(xp.ascontiguousarray(moved(curves.values, xp)), curves.step_bits)


def stacked(rows: Sequence[Any], size: int) -> Array:
    """The rows as one table, of one column if they are all constants."""
    xp = namespace(*rows)
    table = xp.empty((len(rows), size if any(getattr(row, "ndim", 0) for row in rows) else 1))
    for number, row in enumerate(rows):
        table[number] = moved(row, xp)
    return table


def knot_bits(sampling: Sampling) -> int:
    """The base-2 logarithm of the number of samples between a delay table's knots."""
    span = max(sampling.size - 1, 3)
    return max(int(math.log2(min(_KNOT_SPACING * sampling.fs, span / 3))), 0)


def tabulated(name: str, function: LinkFunction, sampling: Sampling) -> KnotTable:
    """A function from times to the six links, checked and sampled on a record's knots."""
    span = max(sampling.size - 1, 3)
    step_bits = knot_bits(sampling)
    # The last sample is asked for too, so that an orbit which ends too early says so.
    samples = np.append(np.arange(0, span + 1, 1 << step_bits), span)
    values = real_array(name, function(sampling.t0 + samples / sampling.fs), DELAY_DIGITS, "s")
    if values.shape != (6, samples.size):
        raise InputError(
            f"a function for {name} must return shape (6, number of times), here "
            f"{(6, samples.size)}, not {values.shape}"
        )
    return KnotTable(values[:, :-1], step_bits)


def _limits(link: str, delays: KnotTable) -> tuple[float, float]:
    row = delays.values[LINKS.index(link)]
    smallest, largest = float(row.min()), float(row.max())
    if not math.isfinite(largest - smallest):
        xp = namespace(row)
        good = xp.isfinite(row)
        smallest = float(xp.where(good, row, np.inf).min())
        largest = float(xp.where(good, row, -np.inf).max())
    if smallest == np.inf:
        raise InputError(f"the delay of link {link} has no finite sample; leave that link out")
    if not max(-smallest, largest) < _MOST_SAMPLES_OF_DELAY:
        raise InputError(f"the delay of link {link} is absurdly large; give it in seconds")
    slack = _OVERSHOOT * (largest - smallest)
    if delays.step_bits:
        # The record may end almost a whole step after the last knot.
        slack += 2 * np.nan_to_num(abs(float(row[-1] - row[-2])), posinf=0.0)
    return smallest - slack, largest + slack


def _absent_links(delays: Delays) -> tuple[str, ...]:
    if callable(delays):
        return tuple(getattr(delays, "absent", ()))
    given = by_link("delays", delays, partial=True)
    return tuple(link for link in LINKS if link not in given)


def _check_light_times(light_times: np.ndarray) -> None:
    """Only round trips must be positive: a one-way delay holds the difference of two clocks."""
    for link, round_trip in zip(LINKS[:3], light_times + light_times[::-1], strict=False):
        if round_trip.min() < 0:
            raise InputError(
                f"the round trip over links {link} and {link[::-1]} is negative; give light "
                "travel times or pseudoranges in seconds"
            )


def _coarse(curves: KnotTable, sampling: Sampling) -> tuple[KnotTable, bool]:
    step_bits = max(knot_bits(sampling), curves.step_bits)
    values = to_host(curves.values[:, :: 1 << (step_bits - curves.step_bits)])
    whole = bool(np.isfinite(values).all())
    smooth = whole and (step_bits == curves.step_bits > 0 or curves.values.shape[1] == 1)
    return KnotTable(values if whole else bridged(values), step_bits), smooth

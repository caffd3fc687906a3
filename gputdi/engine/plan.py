"""A plan: combinations checked against what the data can give, and laid out for the kernels."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from gputdi.algebra.catalogue import combination
from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.polynomial import clock_obstacle
from gputdi.backends.interface import Tree
from gputdi.backends.stencil import extent
from gputdi.engine.laser_residual import laser_excess
from gputdi.engine.tree import build_tree
from gputdi.errors import DataWarning, InputError
from gputdi.ground.checks import checked_order
from gputdi.records.measurements import Measurements, tables_of
from gputdi.records.tables import Arms

DEFAULT_COMBINATIONS = ("X2", "Y2", "Z2")


@dataclass(frozen=True)
class Plan:
    """`margins` are the samples lost at the start and the end of a record. `reach` is a little
    wider: the input that an output may touch, its delays included.
    """

    combinations: dict[Any, Combination]
    tree: Tree
    clock: bool
    order: int
    margins: tuple[int, int]
    reach: tuple[int, int]


def make_plan(
    data: Measurements, asked: Any, clock: bool, order: int, arms: Arms | None = None
) -> Plan:
    """Plan for `data`, or for a longer record with these `arms` of which it is a piece."""
    arms = arms or tables_of(data).arms
    order = checked_order(order)
    combinations = keyed_combinations(asked)
    if clock:
        _check_clock_subtraction(data, combinations)
    values, limits = tuple(combinations.values()), tuple(arms.limits.items())
    margins, reach = _margins_and_reach(values, limits, order, data.eta is None)
    if (size := arms.record.size) <= sum(margins):
        raise InputError(
            f"the record is shorter than the combination: it has {size} samples, and "
            f"{', '.join(map(str, values))} at order {order} needs at least "
            f"{sum(margins) + 1}. Give a longer record, and check that the delays are in seconds"
        )
    _warn_of_laser_noise(arms, values)
    return Plan(combinations, _tree(values), bool(clock), order, margins, reach)


def keyed_combinations(asked: Any) -> dict[Any, Combination]:
    """Combinations under the keys they were asked by: from one, several, or a mapping by name."""
    if isinstance(asked, Mapping):
        found = {key: combination(value).named(str(key)) for key, value in asked.items()}
    else:
        several = isinstance(asked, Iterable) and not isinstance(asked, str)
        found = {}
        for item in asked if several else [asked]:
            value = combination(item)
            found[item if isinstance(item, str | Combination) else value] = value
    if not found:
        raise InputError("no combination was asked for; name at least one, such as 'X2'")
    for value in found.values():
        if not terms_of(value):
            raise InputError(f"the combination ({value}) is zero: all its terms cancel")
    return found


@lru_cache(maxsize=16)
def _tree(combinations: tuple[Combination, ...]) -> Tree:
    return build_tree([terms_of(value) for value in combinations])


def _check_clock_subtraction(data: Measurements, combinations: Mapping[Any, Combination]) -> None:
    remedy = "Turn it off with clock=False, or --no-clock"
    if data.sci_sideband is None:
        raise InputError(f"clock subtraction needs sidebands, and these data have none. {remedy}")
    if not data.total and data.sci_beat_notes is None:
        raise InputError(
            "clock subtraction from fluctuations needs sci_beat_notes and ref_beat_notes, in Hz. "
            "Give them, or pass total=True if the streams hold total frequencies"
        )
    for value in combinations.values():
        if reason := _clock_obstacle(value):
            raise InputError(f"clock subtraction does not apply to {value}: {reason}. {remedy}")


@lru_cache(maxsize=256)
def _clock_obstacle(value: Combination) -> str | None:
    return clock_obstacle(terms_of(value))


@lru_cache(maxsize=16)
def _margins_and_reach(
    combinations: tuple[Combination, ...],
    limits: tuple[tuple[str, tuple[float, float]], ...],
    order: int,
    from_streams: bool,
) -> tuple[tuple[int, int], tuple[int, int]]:
    delays = dict(limits)
    first_pass = {
        link: [max(samples, 0) * from_streams for samples in extent(order, *ends)]
        for link, ends in limits
    }
    before = after = 0
    for value in combinations:
        for link, word, _ in terms_of(value):
            # Curves are read along the way, and they too end with the record.
            low = high = 0.0
            for step in word:
                least, most = delays[step.link]
                low, high = (
                    (low - most, high - least) if step.advance else (low + least, high + most)
                )
                before, after = max(before, math.ceil(high)), max(after, math.ceil(-low))
            back, ahead = extent(order, low, high)
            before = max(before, back + first_pass[link][0])
            after = max(after, ahead + first_pass[link][1])
    # A window may also hold the stencil of a shift that rounding moved, and a curve's knots.
    spare = order + 4
    return (before, after), (before + spare, after + spare)


def _warn_of_laser_noise(arms: Arms, combinations: Iterable[Combination]) -> None:
    for value in combinations:
        if (excess := laser_excess(value, arms.light_times, arms.rates)) > 1:
            warnings.warn(
                f"{value} is of generation {value.generation:g}, and on these arms it leaves "
                f"laser noise at up to {excess:.2g} times LISA's noise floor. Use a "
                "second-generation combination, such as X2",
                DataWarning,
                stacklevel=4,
            )

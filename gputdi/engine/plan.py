"""A plan: combinations checked against what the data can give, and laid out for the kernels."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from gputdi.algebra.catalogue import CombinationLike, Combinations, combination
from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LINKS
from gputdi.algebra.polynomial import clock_obstacle
from gputdi.backends.interface import Tiles, Tree, Unclosed
from gputdi.backends.stencil import extent
from gputdi.engine.accuracy import Accuracy
from gputdi.engine.closure import ClosureDesign, closure_support, design_for
from gputdi.engine.laser_residual import laser_excess
from gputdi.engine.tiling import choose_tiles
from gputdi.engine.tree import build_tree
from gputdi.errors import Fix, InputError, warn
from gputdi.records.delay_table import DelayTable
from gputdi.records.measurements import Measurements, RecordTables
from gputdi.records.pseudoranges import no_ranges
from gputdi.records.streams import DWS_NAMES

DEFAULT_COMBINATIONS = ("X2", "Y2", "Z2")


class MissingLinkError(InputError):
    """A combination needs a link that the record lacks."""


class PlanOptions(NamedTuple):
    clock: bool
    order: int
    from_streams: bool  # not from eta
    modulated: bool = False  # whether r takes a share from the far bench, as eta does
    wants_pairs: bool = False  # as in `precision.wants_pairs`


@dataclass(frozen=True)
class Plan:
    """The tree that forms some combinations, and what it needs of a record.

    `margins` are the samples lost at the start and the end. `overlap` is a little wider: it is the
    input that an output may touch, including the knots of the delays.
    """

    combinations: tuple[Combination, ...]
    tree: Tree
    clock: bool
    order: int
    margins: tuple[int, int]
    overlap: tuple[int, int]
    tiles: Tiles
    closure: ClosureDesign | None
    lone_benches: tuple[int, ...]  # the spacecraft, from 0, that have lost one reference beat note
    unclosed: Unclosed | None = None  # the first combinations, if only the others take closure

    @property
    def uses_pairs(self) -> bool:
        return self.tiles.pairs or bool(self.unclosed and self.unclosed.tiles.pairs)

    @cached_property
    def link_weights(self) -> list[dict[int, float]]:
        """For each combination, its links' sums of weights. They vanish from generation 1.5 on."""
        found = []
        for terms in map(terms_of, self.combinations):
            sums = (math.fsum(each.weight for each in terms if each.link == link) for link in LINKS)
            found.append({row: total for row, total in enumerate(sums) if total})
        return found


def make_plan(
    values: tuple[Combination, ...],
    tables: RecordTables,
    wanted: PlanOptions,
    tolerance: float,
    closed: bool,
    accuracy: Accuracy = Accuracy(),  # noqa: B008, it is immutable
) -> Plan:
    """Plan for a record with these tables. `tolerance` is that of `gputdi.engine.tiling`."""
    delay_table = tables.delay_table
    design = design_for(delay_table) if closed else None
    of_r = closure_support(design, delay_table) if design else None
    margins, overlap = _margins_and_overlap(values, tuple(delay_table.limits.items()), wanted, of_r)
    tiles = choose_tiles(values, delay_table, wanted.order, tolerance, accuracy, wanted.wants_pairs)
    lone = {int(link[0]) - 1 for name, link in tables.missing.empty if name == "ref"}
    return Plan(
        values,
        _tree(values),
        wanted.clock,
        wanted.order,
        margins,
        overlap,
        tiles,
        design,
        tuple(sorted(lone)),
    )


def one_for_each(plan: Plan) -> tuple[Plan, ...]:
    """The plan, or a plan for each combination if extended precision can sum only one at a time."""
    if not plan.tiles.extended:
        return (plan,)
    return tuple(replace(plan, combinations=(v,), tree=_tree((v,))) for v in plan.combinations)


def joined(unclosed: Plan, closed: Plan) -> tuple[Plan, ...]:
    """Merge two plans if their first passes are the same. No result changes by a bit."""
    first, second = unclosed.tiles, closed.tiles
    alike = first.length == second.length if first.length else first == second
    if not alike or first.extended:
        return unclosed, closed
    margins = widest(unclosed.margins, closed.margins)
    overlap = widest(unclosed.overlap, closed.overlap)
    early = Unclosed(unclosed.tree, unclosed.tiles, len(unclosed.combinations))
    values = unclosed.combinations + closed.combinations
    return (replace(closed, combinations=values, margins=margins, overlap=overlap, unclosed=early),)


def widest(*supports: tuple[int, int]) -> tuple[int, int]:
    """The largest of several margins or overlaps, before an output and after it."""
    return max(before for before, _ in supports), max(after for _, after in supports)


def keyed_combinations(asked: Combinations) -> dict[Any, Combination]:
    """Combinations under the keys they were asked by: from one, several, or a mapping by name."""
    if hasattr(asked, "keys"):
        named = dict(cast(Mapping[Any, CombinationLike], asked))
        found = {key: combination(value).named(str(key)) for key, value in named.items()}
    else:
        several = isinstance(asked, Iterable) and not isinstance(asked, str)
        found = {}
        for item in cast(Iterable[CombinationLike], asked if several else [asked]):
            value = combination(item)
            key = item if isinstance(item, str | Combination) else value
            # Equal combinations are one key, so under another name this goes by that name.
            renamed = key in found and value.name and value.name != found[key].name
            found[value.name if renamed else key] = value
    if not found:
        raise InputError("no combination was asked for; name at least one, such as 'X2'")
    for value in found.values():
        if not terms_of(value):
            raise InputError(f"the combination ({value}) is zero: all its terms cancel")
    return found


@lru_cache(maxsize=16)
def _tree(combinations: tuple[Combination, ...]) -> Tree:
    return build_tree([terms_of(value) for value in combinations])


class TooShortError(InputError):
    """A record has too few samples for the shifts of a pipeline."""


def check_length(
    size: int, margins: tuple[int, int], values: Iterable[Combination], order: int
) -> None:
    """Refuse a record of `size` samples if the margins would leave none."""
    if size <= sum(margins):
        raise TooShortError(
            f"the record is shorter than the combination: it has {size} samples, and "
            f"{', '.join(map(str, values))} at order {order} needs at least "
            f"{sum(margins) + 1}. Give a longer record, and check that the delays are in seconds"
        )


def links_of(value: Combination) -> set[str]:
    """The links whose eta or whose delays a combination uses."""
    terms = terms_of(value)
    return {term.link for term in terms} | {step.link for term in terms for step in term.word}


def missing_link(value: Combination, tables: RecordTables, clock: bool) -> str | None:
    """Why a record cannot give this combination at all, if it lacks one of its links."""
    if not (tables.delay_table.absent or tables.missing.absent):
        return None
    used = links_of(value)
    if unranged := [link for link in tables.delay_table.absent if link in used]:
        return no_ranges(unranged)
    for name, link in sorted(tables.missing.absent):
        if link in used and name not in DWS_NAMES and (clock or "sideband" not in name):
            return (
                f"{name} is missing link {link}, which {value} uses. Add it, or pick a "
                "combination that does without"
            )
    return None


def check_clock_subtraction(data: Measurements, values: Iterable[Combination]) -> None:
    """Refuse clock subtraction if the data or the combinations do not allow it."""
    remedy = Fix("turn it off with {}", "clock", False)
    if data.sci_sideband is None:
        raise InputError("clock subtraction needs sidebands, and these data have none", remedy)
    if not data.total and data.sci_beat_notes is None:
        raise InputError(
            "clock subtraction from fluctuations needs sci_beat_notes and ref_beat_notes, in Hz. "
            "Give them, or pass total=True if the streams hold total frequencies"
        )
    for value in values:
        if reason := _clock_obstacle(value):
            raise InputError(f"clock subtraction does not apply to {value}: {reason}", remedy)


@lru_cache(maxsize=256)
def _clock_obstacle(value: Combination) -> str | None:
    return clock_obstacle(terms_of(value))


@lru_cache(maxsize=16)
def _margins_and_overlap(
    combinations: tuple[Combination, ...],
    limits: tuple[tuple[str, tuple[float, float]], ...],
    wanted: PlanOptions,
    closure: tuple[int, int] | None,
) -> tuple[tuple[int, int], tuple[int, int]]:
    delays = dict(limits)
    _, order, from_streams, modulated, *_ = wanted
    first_pass = {
        link: [max(samples, 0) * from_streams for samples in extent(order, *ends)]
        for link, ends in limits
    }
    if closure:
        longest = np.max(list(first_pass.values()), axis=0) * modulated + closure
        first_pass = {link: np.maximum(own, longest).tolist() for link, own in first_pass.items()}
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


def warn_of_laser_noise(delay_table: DelayTable, combinations: Iterable[Combination]) -> None:
    """Warn of each combination that leaves laser noise above the floor on these arms."""
    for value in combinations:
        if (excess := laser_excess(value, delay_table.light_times, delay_table.rates)) > 1:
            warn(
                f"{value} is of generation {value.generation:g}, and on these arms it leaves "
                f"laser noise at up to {excess:.2g} times LISA's noise floor. Use a "
                "second-generation combination, such as X2"
            )

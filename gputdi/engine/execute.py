"""Runs a plan on measurements."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LINKS, RIGHT_BENCH
from gputdi.backends.interface import ALL_LINKS, Clock, Filters, Job, Levels, Tiles, Tree
from gputdi.engine.closure import closure_filters
from gputdi.engine.devices import running_on
from gputdi.engine.offsets import block_levels
from gputdi.engine.plan import Plan
from gputdi.engine.tiling import grid_origin
from gputdi.ground.arrays import Array, moved
from gputdi.records.beat_notes import BeatNotes, blocks
from gputdi.records.measurements import Measurements, first_stream, streams_of, tables_of
from gputdi.records.streams import STREAM_NAMES
from gputdi.records.tables import Arms, curves_on


def execute(plan: Plan, data: Measurements, backend_name: str) -> Array:
    """A row for each combination, on the back end's device."""
    arms, beat_notes, modulation, _ = tables_of(data)
    totals = beat_notes if data.total else None
    clock = Clock.OFF if not plan.clock else Clock.MEASURED if data.total else Clock.LINEAR
    with running_on(backend_name, first_stream(data)) as backend:
        xp = backend.xp
        streams = [stream for links in streams_of(data).values() for stream in links.values()]
        streams = [moved(stream, xp) for stream in streams[: None if clock else 18]]
        delays = curves_on(arms.curves, xp)
        given = beat_notes.curves if beat_notes and clock == Clock.LINEAR else None
        notes, tree = curves_on(given, xp) if given else delays, tree_on(plan.tree, xp)
        tiles = plan.tiles._replace(origin=grid_origin(arms.sampling, plan.tiles.length))
        doppler = data.units != "phase"
        closure = plan.closure and _filters_on(
            closure_filters(plan.closure, arms, data.delays, clock, doppler), xp
        )
        tiles = tiles if arms.smooth else Tiles()
        settings = clock, doppler, plan.order, plan.reach, tiles, closure or None
        links = (
            ALL_LINKS if closure else sum(1 << link for link in set(plan.tree.edges[:, 0].tolist()))
        )
        out = xp.empty((len(plan.combinations), data.size))
        if totals and data.eta is not None:
            # The first pass would take the offsets off. Without it, one serves the whole record.
            totals = totals._replace(sci=np.repeat(totals.sci[:, :1], totals.sci.shape[1], axis=1))
            offsets = block_levels(totals, 0, None).eta
            streams = [stream - offset for stream, offset in zip(streams, offsets, strict=True)]
        for spacecraft in plan.lone_benches:
            totals = _bypass_references(streams, spacecraft, totals, modulation, xp)
        job = Job(
            tuple(streams), delays, notes, tree, block_levels(None, 0, None), *settings, links
        )
        spans = blocks(arms.sampling, totals.block_length if totals else 0)
        for block, (start, stop) in enumerate(spans):
            levels = block_levels(totals, block, modulation)
            backend.combine(job._replace(levels=levels), start, stop, out)
            if totals:
                _restore_offsets(plan, levels, out[:, start:stop])
        if tiles.length and data.eta is not None:
            _blank_starts(plan, arms, out)
        return out


def tree_on(tree: Tree, xp: Any) -> Tree:
    return Tree._make(moved(table, xp) for table in tree)


def _filters_on(filters: Filters, xp: Any) -> Filters:
    tables = (moved(table, xp) for table in filters[:4])
    return Filters._make((*tables, curves_on(filters.rates, xp), *filters[5:]))


def _bypass_references(
    streams: list[Array],
    spacecraft: int,
    totals: BeatNotes | None,
    modulation: dict[str, float],
    xp: Any,
) -> BeatNotes | None:
    """Let the laser of a spacecraft's one live bench stand for both, so that none is compared."""
    if totals:
        totals = totals._replace(ref=totals.ref * (np.arange(3) != spacecraft)[:, None])
    nominal = block_levels(totals, 0, modulation).ref_sideband
    for bench in (spacecraft, RIGHT_BENCH[spacecraft]):
        tmi, ref, sideband = (
            6 * STREAM_NAMES.index(n) + bench for n in ("tmi", "ref", "ref_sideband")
        )
        streams[tmi], streams[ref] = streams[tmi] - streams[ref], xp.zeros(streams[ref].size)
        if sideband < len(streams):
            streams[sideband] = streams[ref] + nominal[bench]
    return totals


def _blank_starts(plan: Plan, arms: Arms, out: Array) -> None:
    """Give tiles the exact form's valid range, which needs the delays wherever a path turns."""
    if arms.coarse.values.shape[1] > 1:
        first = dict(zip(LINKS, arms.coarse.values[:, 0].tolist(), strict=True))
        for row, value in zip(out, plan.combinations, strict=True):
            if turns := _turns(value):
                row[: math.ceil(max(sum(first[k] * n for k, n in turn) for turn in turns))] = np.nan


@lru_cache(maxsize=256)
def _turns(value: Combination) -> list[list[tuple[str, int]]]:
    """The links, with their signs, that lead to each point where an advance follows a delay."""
    words = {
        word[:k]
        for _, word, _ in terms_of(value)
        for k in range(1, len(word))
        if word[k].advance and not word[k - 1].advance
    }
    return [[(step.link, -1 if step.advance else 1) for step in word] for word in words]


def _restore_offsets(plan: Plan, levels: Levels, out: Array) -> None:
    """Add back the offsets of eta. They cancel from generation 1.5 on."""
    offsets = dict(zip(LINKS, levels.eta, strict=True))
    for row, value in enumerate(plan.combinations):
        if total := math.fsum(weight * offsets[link] for link, _, weight in terms_of(value)):
            out[row] += total

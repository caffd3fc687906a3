"""Runs a plan on measurements."""

import math
from typing import Any

import numpy as np

from gputdi.algebra.combination import terms_of
from gputdi.algebra.paths import LINKS
from gputdi.backends.interface import Clock, Curves, Job, Levels, Tree
from gputdi.engine.devices import running_on
from gputdi.engine.offsets import block_levels
from gputdi.engine.plan import Plan
from gputdi.ground.arrays import Array, moved
from gputdi.records.beat_notes import blocks
from gputdi.records.measurements import Measurements, first_stream, streams_of, tables_of


def execute(plan: Plan, data: Measurements, backend_name: str) -> Array:
    """A row for each combination, on the back end's device."""
    arms, beat_notes, modulation = tables_of(data)
    totals = beat_notes if data.total else None
    clock = Clock.OFF if not plan.clock else Clock.MEASURED if data.total else Clock.LINEAR
    doppler = data.units != "phase"
    with running_on(backend_name, first_stream(data)) as backend:
        xp = backend.xp
        streams = [stream for links in streams_of(data).values() for stream in links.values()]
        streams = [moved(stream, xp) for stream in streams[: None if clock else 18]]
        delays = curves_on(arms.curves, xp)
        given = beat_notes.curves if beat_notes and clock == Clock.LINEAR else None
        tables = delays, curves_on(given, xp) if given else delays, tree_on(plan.tree, xp)
        out = xp.empty((len(plan.combinations), data.size))
        if totals and data.eta is not None:
            # The first pass would take the offsets off. Without it, one serves the whole record.
            totals = totals._replace(sci=np.repeat(totals.sci[:, :1], totals.sci.shape[1], axis=1))
            offsets = block_levels(totals, 0, None).eta
            streams = [stream - offset for stream, offset in zip(streams, offsets, strict=True)]
        for block, (start, stop) in enumerate(blocks(arms.record)):
            levels = block_levels(totals, block, modulation)
            job = Job(tuple(streams), *tables, levels, clock, doppler, plan.order, plan.reach)
            backend.combine(job, start, stop, out)
            if totals:
                _restore_offsets(plan, levels, out[:, start:stop])
        return out


def curves_on(curves: Curves, xp: Any) -> Curves:
    return Curves(xp.ascontiguousarray(moved(curves.values, xp)), curves.step_bits)


def tree_on(tree: Tree, xp: Any) -> Tree:
    return Tree._make(moved(table, xp) for table in tree)


def _restore_offsets(plan: Plan, levels: Levels, out: Array) -> None:
    """Add back the offsets of eta. They cancel from generation 1.5 on."""
    offsets = dict(zip(LINKS, levels.eta, strict=True))
    for row, value in enumerate(plan.combinations.values()):
        if total := math.fsum(weight * offsets[link] for link, _, weight in terms_of(value)):
            out[row] += total

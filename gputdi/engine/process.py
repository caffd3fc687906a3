"""From measurements to combinations: make a plan, then execute it."""

import math
from typing import Any

import numpy as np

from gputdi.algebra.combination import terms_of
from gputdi.algebra.paths import LINKS
from gputdi.arrays import Array, moved, namespace
from gputdi.backends.interface import Clock, Curves, Job, Levels, Tree
from gputdi.engine.devices import backend_name, running_on
from gputdi.engine.levels import block_levels, blocks
from gputdi.engine.measurements import Measurements, first_stream, streams_of, survey_of
from gputdi.engine.plan import DEFAULT_COMBINATIONS, Plan, make_plan
from gputdi.engine.result import TDI
from gputdi.errors import InputError


def process(
    data: Measurements,
    combinations: Any = DEFAULT_COMBINATIONS,
    clock: bool = True,
    order: int = 20,
    backend: str | None = None,
) -> TDI:
    """Form TDI combinations, and subtract their clock noise in the same pass.

    combinations: one or several of anything that `gputdi.combination` takes, or a mapping from
        names of your own to such.
    clock: whether to subtract clock noise, which needs sidebands.
    order: of the Lagrange interpolation, from 1 to 95.
    backend: "cuda", "cpu" or "numpy". By default CuPy arrays take the first, NumPy the second.

    Returns a `TDI`, whose series have the length, units and kind of array of the input.
    """
    if not isinstance(data, Measurements):
        raise InputError(
            f"process takes Measurements, not {type(data).__name__}. Get them from gputdi.read, "
            "or build them with gputdi.Measurements"
        )
    plan = make_plan(data, combinations, clock, order)
    name = backend_name(backend, first_stream(data))
    with running_on(name, first_stream(data)):
        rows = moved(execute(plan, data, name), namespace(first_stream(data)))
    return TDI(
        _series=dict(zip(plan.combinations, rows, strict=True)),
        combinations=plan.combinations,
        fs=data.fs,
        t0=data.t0,
        units=data.units,
        laser_frequency=data.laser_frequency,
        settings=settings_of(plan, data, name),
        metadata=data.metadata,
    )


def execute(plan: Plan, data: Measurements, backend_name: str) -> Array:
    """A row for each combination, on the back end's device."""
    arms, beat_notes = survey_of(data)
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
            levels = block_levels(totals, block, data.modulation_frequencies)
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


def settings_of(plan: Plan, data: Measurements, backend: str) -> dict[str, Any]:
    """How a result was made, and what its theory depends on, as plain values."""
    arms, beat_notes = survey_of(data)
    settings = {
        "clock": plan.clock,
        "modulation_corrected": plan.clock and data.ref_sideband is not None,
        "order": plan.order,
        "backend": backend,
        "total": data.total,
        "streams": list(streams_of(data)),
        "light_times": _typical(arms.light_times),
    }
    if beat_notes:
        settings["sci_beat_notes"] = _typical(beat_notes.sci)
        settings["ref_beat_notes"] = _typical(beat_notes.ref)
    if data.modulation_frequencies:
        settings["modulation_frequencies"] = dict(data.modulation_frequencies)
    return settings


def _typical(rows: np.ndarray) -> dict[str, float]:
    return dict(zip(LINKS, np.nan_to_num(rows).mean(axis=1).tolist(), strict=False))

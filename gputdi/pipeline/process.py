"""From measurements in memory to combinations."""

from typing import Any

import numpy as np

from gputdi.algebra.catalogue import Combinations
from gputdi.algebra.paths import LINKS
from gputdi.engine.devices import backend_name, running_on
from gputdi.engine.execute import execute
from gputdi.engine.plan import DEFAULT_COMBINATIONS, Plan, make_plan
from gputdi.errors import InputError
from gputdi.ground.arrays import moved, namespace
from gputdi.records.measurements import Measurements, first_stream, streams_of, tables_of
from gputdi.records.result import TDI


def process(
    data: Measurements,
    combinations: Combinations = DEFAULT_COMBINATIONS,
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


def settings_of(plan: Plan, data: Measurements, backend: str) -> dict[str, Any]:
    """How a result was made, and what its theory depends on, as plain values."""
    arms, beat_notes, modulation = tables_of(data)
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
    if modulation:
        settings["modulation_frequencies"] = modulation
    return settings


def _typical(rows: np.ndarray) -> dict[str, float]:
    return dict(zip(LINKS, np.nan_to_num(rows).mean(axis=1).tolist(), strict=False))

"""From measurements in memory to combinations."""

import warnings
from dataclasses import replace

import numpy as np

from gputdi.algebra.catalogue import Combinations
from gputdi.engine.devices import backend_name, running_on
from gputdi.engine.plan import DEFAULT_COMBINATIONS
from gputdi.errors import DataWarning, InputError
from gputdi.ground.arrays import Array, moved, namespace
from gputdi.model.orbits import Orbits
from gputdi.model.spectra import Closure
from gputdi.pipeline.assembly import assemble
from gputdi.pipeline.request import check_streams, checked_request
from gputdi.pipeline.stage import Block, InMemory
from gputdi.pipeline.tilt_fit import survey_tilt
from gputdi.records.measurements import Measurements, first_stream, tables_of
from gputdi.records.result import TDI
from gputdi.records.tilt import Couplings, TTLFit


def process(
    data: Measurements,
    combinations: Combinations = DEFAULT_COMBINATIONS,
    clock: bool = True,
    order: int = 20,
    backend: str | None = None,
    *,
    ttl: bool | Couplings | None = False,
    tcb: bool = False,
    closure: Closure = "auto",
    orbits: Orbits | None = None,
    downsample: int = 1,
) -> TDI:
    """Form TDI combinations, and subtract their clock noise in the same pass.

    combinations: one or several of anything that `gputdi.combination` takes, or a mapping from
        names of your own to such.
    clock: whether to subtract clock noise, which needs sidebands.
    order: of the Lagrange interpolation, from 1 to 95.
    backend: "cuda", "cpu" or "numpy". By default CuPy arrays take the first, NumPy the second.
    ttl: subtract tilt-to-length noise and ranging biases. True fits them first. Or give a result of
        `fit_ttl`, or known coefficients in m/rad: a mapping like `TTLFit.coefficients`, with
        "ranging_biases" in metres if you have them, or an array of shape (4, 6).
    tcb: resample to barycentric time, with the filter's delay removed. Needs time correlations.
    closure: take readout noise out of the sidebands before the subtraction. "auto" does so where
        the predicted noise falls by over 10%, True everywhere, and False is the paper's method.
    orbits: for `tcb`, unless the data carry them. Without, times are good to a millisecond.
    downsample: filter, and keep every so-many-th sample.

    Returns a `TDI`, whose series have the units, kind of array and, unless downsampled, the length
    of the input.
    """
    source = _in_memory("process", data)
    if not isinstance(orbits, Orbits | None):
        raise InputError("orbits must be gputdi.model.Orbits. Read a file with gputdi.read_orbits")
    request = checked_request(combinations, clock, order, ttl, tcb, closure, downsample)
    name, example = backend_name(backend, first_stream(data)), first_stream(data)
    pipeline = assemble(source, source.overview(), replace(request, orbits=orbits), name)
    with running_on(name, example):
        rows = [moved(row, namespace(example)) for row in pipeline.run(Block(0, data), name).rows]
    _warn_if_empty(dict(zip(request.combinations, rows, strict=True)), data)
    return TDI(
        _series=dict(zip(request.combinations, rows, strict=True)),
        combinations=request.combinations,
        fs=data.fs / float(pipeline.factor),
        t0=pipeline.t0,
        units=data.units,
        laser_frequency=data.laser_frequency,
        settings=pipeline.settings,
        metadata=pipeline.metadata,
    )


def fit_ttl(
    data: Measurements, *, span: float | None = None, order: int = 20, backend: str | None = None
) -> TTLFit:
    """Fit the 24 tilt-to-length coefficients and the six ranging biases, on X2, Y2 and Z2.

    data: with `dws_phi` and `dws_eta`, in frequency or fractional units.
    span: a longer record is cut into spans of about this many seconds, each with its own values.
        By default it is a sixteenth of the record, from 10,000 s to half a day. Of a record of
        over three days, only a few hours in each span are used.

    The other arguments are those of `process`, which takes the result as `ttl`.
    """
    source = _in_memory("fit_ttl", data)
    request = checked_request(DEFAULT_COMBINATIONS, False, order, True, False, False, 1, span)
    check_streams(request, data)
    name = backend_name(backend, first_stream(data))
    return survey_tilt(source, source.overview(), request.ttl_span, request.order, name, map)


def _in_memory(function: str, data: Measurements) -> InMemory:
    if not isinstance(data, Measurements):
        raise InputError(
            f"{function} takes Measurements, not {type(data).__name__}. Get them from gputdi.read, "
            "or build them with gputdi.Measurements"
        )
    return InMemory(data)


def _warn_if_empty(series: dict[object, Array], data: Measurements) -> None:
    """On a GPU this would wait, so there `TDI.valid` says it."""
    empty = [
        str(key)
        for key, row in series.items()
        if namespace(row) is np and np.isnan(row[row.size // 2]) and np.isnan(row).all()
    ]
    if empty:
        holes = ", ".join(f"{name}[{link}]" for name, link in sorted(tables_of(data).holes.empty))
        cause = (
            f"there is no finite sample in {holes}"
            if holes
            else "no stretch between the gaps and the ends is long enough"
        )
        warnings.warn(f"{', '.join(empty)} is NaN throughout: {cause}", DataWarning, stacklevel=3)

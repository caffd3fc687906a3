"""The file of a fit: its samples as datasets, and the rest as JSON."""

import dataclasses
import io
import json

import h5py
import numpy as np

from gputdi.errors import InputError
from gputdi.inference.fisher import Forecast
from gputdi.inference.results.estimate import Estimate, GoodnessOfFit, Mode
from gputdi.io.hdf5 import (
    ESTIMATE_FORMAT,
    GLOBAL_FIT_FORMAT,
    json_object,
    member,
    opened,
    own_format,
    written_whole,
)
from gputdi.io.metadata import store_orbits, stored_orbits
from gputdi.model.sources import described_source, source_from
from gputdi.records.quality import Event
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import to_host

_ARRAYS = "samples", "log_likelihood", "sky_map"


def write_estimate(fit: Estimate, path: FilePath, overwrite: bool) -> None:
    """What `Estimate.write` does."""
    with written_whole(path, overwrite, ESTIMATE_FORMAT) as file:
        store_estimate(file, fit)


def stored_estimate(path: FilePath) -> Estimate:
    """What `gputdi.inference.read_estimate` does."""
    with opened(path) as file:
        if own_format(file) == GLOBAL_FIT_FORMAT:
            raise InputError("it holds a global fit. Read it with read_global_fit")
        if own_format(file) != ESTIMATE_FORMAT:
            raise InputError("it holds no fit. `gputdi estimate -o FILE.h5` writes one")
        return estimate_in(file)


def estimate_as_bytes(fit: Estimate) -> bytes:
    """A fit for a checkpoint."""
    with h5py.File(stream := io.BytesIO(), "w") as file:
        store_estimate(file, fit)
    return stream.getvalue()


def estimate_from_bytes(stored: bytes) -> Estimate:
    """The inverse of `estimate_as_bytes`."""
    with h5py.File(io.BytesIO(stored)) as file:
        return estimate_in(file)


def store_estimate(group: h5py.Group, fit: Estimate) -> None:
    """Fill an empty group with a fit."""
    apart = *_ARRAYS, "fisher", "orbits"
    summary = {f.name: getattr(fit, f.name) for f in dataclasses.fields(fit) if f.name not in apart}
    summary |= {name: described_source(summary[name]) for name in ("source", "fitted")}
    summary |= {"neighbours": list(map(described_source, fit.neighbours)), "snr": fit.snr}
    group.attrs.update(summary=json.dumps(summary), parameters=list(fit.mean))
    group["fisher"] = fit.fisher.matrix
    group.update({k: to_host(v) for k in _ARRAYS if (v := getattr(fit, k)) is not None})
    store_orbits(group, fit.orbits)


def estimate_in(group: h5py.Group) -> Estimate:
    """The inverse of `store_estimate`."""
    fields = json_object(group.attrs, "summary")
    fisher = Forecast(member(group, "fisher")[()], tuple(fields["mean"]), fields.pop("snr"))
    fields |= {k: fields[k] and source_from(fields[k]) for k in ("source", "fitted")}
    fields |= {name: np.asarray(group[name]) for name in _ARRAYS if name in group}
    fields |= {
        "priors": fields["priors"] and {k: tuple(v) for k, v in fields["priors"].items()},
        "goodness_of_fit": fields["goodness_of_fit"] and GoodnessOfFit(*fields["goodness_of_fit"]),
        "neighbours": tuple(map(source_from, fields["neighbours"])),
        "modes": tuple(Mode(*each) for each in fields["modes"]),
        # Version 1 has neither of these.
        "set_aside": tuple(Event(*each) for each in fields.get("set_aside", ())),
        "warnings": tuple(fields.get("warnings", ())),
    }
    return Estimate(fisher=fisher, orbits=stored_orbits(group), **fields)

"""The output file: the Mojito L1 layout, with what is needed to repeat and to interpret the run."""

import json
from collections.abc import Mapping
from typing import Any

import h5py

from gputdi.algebra.catalogue import combination
from gputdi.algebra.combination import Combination
from gputdi.errors import InputError
from gputdi.ground.aliases import FilePath
from gputdi.io.hdf5 import (
    TDI_FORMAT,
    json_object,
    member,
    opened,
    own_format,
    setting,
    stamp,
)
from gputdi.io.orbits import store_metadata, stored_metadata
from gputdi.records.result import TDI
from gputdi.records.tables import Sampling
from gputdi.version import __version__

_RESERVED = ("", ".", "..", "sampling", "tdi_flags")
_LONGEST_NAME = 2048
_WAVE_SIGNS = {
    1: "a wave y enters eta as +laser_frequency * y",
    -1: "a wave y enters eta as -laser_frequency * y, as in LISA Instrument 1.x",
    None: "the sign of a wave is that of the input's eta",
}


def dataset_names(combinations: Mapping[Any, Combination]) -> dict[str, Combination]:
    """What each is called in the file: its name, or else its loop as typed."""
    found: dict[str, Combination] = {}
    for key, value in combinations.items():
        if not (value.name or isinstance(key, str) or value.paths):
            raise InputError(f"the combination of {value} needs a name; give it one with .named()")
        name = value.name or (" ".join(key.split()) if isinstance(key, str) else str(value))
        if name in _RESERVED or {"/", "\\"} & set(name) or not name.isprintable():
            raise InputError(f"{name!r} cannot name a combination in a file; choose a plain name")
        if len(name) > _LONGEST_NAME:
            raise InputError(f"a combination's name may have {_LONGEST_NAME} characters at most")
        if found.setdefault(name, value) != value:
            raise InputError(f"two different combinations are called {name}; rename one")
    return found


def tdi_datasets(names: Mapping[str, Combination]) -> dict[str, str]:
    return {f"tdis/{name}": "<f8" for name in names} | {"tdis/tdi_flags": "i1"}


def wave_convention(metadata: Mapping[str, Any]) -> str:
    return _WAVE_SIGNS[metadata.get("wave_sign")]


def describe_tdi(
    file: h5py.File,
    root: h5py.Group,
    combinations: Mapping[str, Combination],
    record: Sampling,
    laser_frequency: float,
    settings: Mapping[str, Any],
    metadata: Mapping[str, Any],
) -> None:
    stamp(file, TDI_FORMAT)
    store_metadata(file, metadata)
    file.attrs.update(
        laser_frequency=laser_frequency,
        pipeline_name="gputdi",
        lolipops_version=f"none (gputdi {__version__})",
        units="Hz",
        time_frame="the input's own times: spacecraft clocks for instrument data, not barycentric",
        wave_convention=wave_convention(metadata),
        settings=json.dumps({**settings, "combinations": list(combinations)}),
        **{name: settings[name] for name in ("clock", "order", "backend")},
    )
    sampling = root["tdis"].create_group("sampling")
    sampling.attrs.update(t0=record.t0, dt=1 / record.fs, size=record.size)
    for name, value in combinations.items():
        attributes = root["tdis"][name].attrs
        attributes.update(units="Hz", generation=value.generation)
        attributes["polynomials"] = json.dumps(value.polynomials)
        if value.paths:
            attributes["paths"] = " minus ".join(value.paths)


def read_tdi(path: FilePath) -> TDI:
    """Read an output of `gputdi process` or `process_file`. The series are in Hz."""
    with opened(path) as file:
        if own_format(file) != TDI_FORMAT:
            raise InputError("it is not an output of gputdi process. Run that on it first")
        settings, group = json_object(file.attrs, "settings"), member(file, "tdis")
        sampling = member(group, "sampling").attrs
        datasets = {name: member(group, name) for name in setting(settings, "combinations")}
        return TDI(
            _series={name: dataset[()] for name, dataset in datasets.items()},
            combinations={
                name: combination(json_object(dataset.attrs, "polynomials")).named(name)
                for name, dataset in datasets.items()
            },
            fs=1 / setting(sampling, "dt"),
            t0=setting(sampling, "t0"),
            units="frequency",
            laser_frequency=setting(file.attrs, "laser_frequency"),
            settings=settings,
            metadata=stored_metadata(file),
        )

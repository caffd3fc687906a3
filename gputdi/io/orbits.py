"""LISA Orbits files, and the orbits and metadata that gputdi's own files carry."""

import json
import os
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from gputdi.errors import InputError
from gputdi.ground.aliases import FilePath
from gputdi.ground.checks import finite_number, positive_number
from gputdi.io.hdf5 import json_object, member, opened, plain, setting
from gputdi.model.orbits import Orbits, arguments_of

_LIGHT_TIMES = {"tps": "tps/ppr", "tcb": "tcb/ltt"}
# The same dataset names hold different coordinates.
_FRAMES = {"2": "ecliptic", "3": "icrs"}


def read_orbits(path: FilePath, timescale: str = "tps") -> Orbits:
    """Read a LISA Orbits 2.x or 3.x file.

    timescale: "tps" takes the proper pseudoranges, which go with data on the spacecraft's own
        times. "tcb" takes the light travel times in barycentric time.
    """
    if timescale not in _LIGHT_TIMES:
        raise InputError(f"unknown timescale {timescale!r}: use 'tps' or 'tcb'")
    with opened(path) as file:
        if "tcb/x" not in file:
            raise InputError("it has no tcb/x, so it is not a file of LISA Orbits 2.x or 3.x")
        version = str(setting(file.attrs, "version"))
        if (major := version.partition(".")[0]) not in _FRAMES:
            raise InputError(f"it is from LISA Orbits {version[:20]}; gputdi reads 2.x and 3.x")
        positions, light_times = file["tcb/x"][()], member(file, _LIGHT_TIMES[timescale])[()]
        if len(positions) < 2:
            raise InputError("it has fewer than two samples, so it covers no span of time")
        t0 = finite_number("t0", setting(file.attrs, "t0"))
        times = t0 + positive_number("dt", setting(file.attrs, "dt")) * np.arange(len(positions))
        name = f"{os.fspath(path)} ({_LIGHT_TIMES[timescale]})"
        return Orbits(times, positions, light_times, _FRAMES[major], name=name)


def store_metadata(file: h5py.File, metadata: Mapping[str, Any]) -> None:
    """Orbits go in a group, and the rest in an attribute."""
    rest = dict(metadata)
    if orbits := rest.pop("orbits", None):
        group = file.create_group("constellation")
        for name, value in arguments_of(orbits).items():
            (group if isinstance(value, np.ndarray) else group.attrs)[name] = value
    file.attrs["metadata"] = json.dumps(rest)


def stored_metadata(file: h5py.File) -> dict[str, Any]:
    metadata = json_object(file.attrs, "metadata")
    if group := file.get("constellation"):
        samples = {name: dataset[()] for name, dataset in group.items()}
        metadata["orbits"] = Orbits(**samples, **{k: plain(v) for k, v in group.attrs.items()})
    return metadata

"""The metadata that gputdi's own files carry: orbits and a fit as groups, and the rest as JSON."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from gputdi.errors import InputError
from gputdi.io.hdf5 import json_object, plain
from gputdi.io.mojito import store_noise, stored_noise
from gputdi.io.quality import stored_quality
from gputdi.model.orbits import Orbits, arguments_of
from gputdi.records.quality import Findings
from gputdi.records.tilt import TTLFit


def store_metadata(file: h5py.File, metadata: Mapping[str, Any]) -> None:
    """Write the metadata of a record or a result, apart from the findings of its check."""
    rest = dict(metadata)
    store_orbits(file, rest.pop("orbits", None))
    if fit := rest.pop("ttl", None):
        file.create_group("ttl").update({k: v for k, v in vars(fit).items() if v is not None})
    for name in Findings._fields:
        rest.pop(name, None)  # `store_quality` writes them, once the result is whole
    if estimates := rest.pop("noise_estimates", None):
        store_noise(file, estimates)
    file.attrs["metadata"] = json.dumps(rest, default=_plain)


def stored_metadata(file: h5py.File) -> dict[str, Any]:
    """The inverse of `store_metadata`, with the findings of any check."""
    metadata = json_object(file.attrs, "metadata")
    if orbits := stored_orbits(file):
        metadata["orbits"] = orbits
    if group := file.get("ttl"):
        metadata["ttl"] = TTLFit(**{name: dataset[()] for name, dataset in group.items()})
    if "ltts" not in file and (estimates := stored_noise(file)):
        metadata["noise_estimates"] = estimates  # those of another program, saved again
    if "quality" in file:
        metadata |= stored_quality(file)._asdict()
    return metadata


def store_orbits(file: h5py.Group, orbits: Orbits | None) -> None:
    """Write any orbits as the group "constellation"."""
    if orbits:
        group = file.create_group("constellation")
        for name, value in arguments_of(orbits).items():
            (group if isinstance(value, np.ndarray) else group.attrs)[name] = value


def stored_orbits(file: h5py.Group) -> Orbits | None:
    """The inverse of `store_orbits`."""
    if not (group := file.get("constellation")):
        return None
    samples = {name: dataset[()] for name, dataset in group.items()}
    return Orbits(**samples, **{k: plain(v) for k, v in group.attrs.items()})


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"metadata must be plain values to be saved, not {value!r:.60}. Remove that")

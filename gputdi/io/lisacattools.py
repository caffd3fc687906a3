"""A catalogue of binaries as lisacattools reads it: pandas' tables in HDF5, under its names."""

import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.results.estimate import Estimate
from gputdi.io.outputs import whole_or_not_at_all
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import to_host
from gputdi.utils.optional import optional_module

_NAMES = {
    "frequency": "Frequency",
    "drift": "Frequency Derivative",
    "amplitude": "Amplitude",
    "longitude": "Ecliptic Longitude",
    "latitude": "Ecliptic Latitude",
    "polarization": "Polarization",
    "inclination": "Inclination",
    "phase": "Initial Phase",
    "snr": "SNR",
}


def check_pytables() -> None:
    """Refuse to go on without the package that pandas needs for these files."""
    optional_module("tables", "a catalogue for lisacattools")


def write_lisacattools(
    catalogue: Catalogue, posteriors: Mapping[int, Estimate], path: FilePath, overwrite: bool
) -> None:
    """What `Catalogue.to_lisacattools` does."""
    import pandas

    check_pytables()
    if catalogue.duration is None:
        raise InputError("lisacattools needs the time of observation, which this catalogue lacks")
    names = _source_names(catalogue.rows[:, 0])
    chains = {names[number]: _chain(fit) for number, fit in posteriors.items()}
    # PyTables would store the marks as bit fields, which h5py cannot read.
    columns = {name: values.astype(float) for name, values in catalogue.columns().items()}
    detections = _renamed(columns) | {
        "epoch": np.full(len(catalogue), catalogue.epoch),
        "chain file": [Path(path).name if name in chains else "" for name in names],
    }
    metadata = {"Observation Time": [catalogue.duration], "parent": [""]}
    tables = {
        "metadata": pandas.DataFrame(metadata, [Path(path).stem]),
        "detections": pandas.DataFrame(detections, names),
        **{f"{name}_chain": pandas.DataFrame(chain) for name, chain in chains.items()},
    }
    # PyTables takes only a file's name, and no stream.
    with whole_or_not_at_all(path, overwrite) as stream, TemporaryDirectory() as folder:
        draft = Path(folder, "draft.h5")
        with pandas.HDFStore(draft, "w") as store, warnings.catch_warnings():
            # That is how this format holds text, of which PyTables warns at every write.
            warnings.filterwarnings("ignore", "serializing objects with pickle")
            for key, table in tables.items():
                store[key] = table
        with draft.open("rb") as written:
            shutil.copyfileobj(written, stream)


def _source_names(frequencies: np.ndarray) -> list[str]:
    """LDC and the frequency in units of 0.1 nHz, or the next number that is free."""
    numbers: dict[int, None] = {}
    for frequency in frequencies.tolist():
        number = round(1e10 * frequency)
        while number in numbers:
            number += 1
        numbers[number] = None
    return [f"LDC{number:010d}" for number in numbers]


def _chain(fit: Estimate) -> dict[str, Any]:
    """A binary's samples by column, with its longitudes within a turn."""
    samples = to_host(fit.samples).reshape(-1, len(fit.mean))
    columns = dict(zip(fit.mean, samples.T, strict=True))
    columns["amplitude"] = np.exp(columns.pop("ln_amplitude"))
    columns["longitude"] = columns["longitude"] % (2 * np.pi)
    return _renamed(columns)


def _renamed(columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The columns under lisacattools' names. Its "coslat" is the cosine of the colatitude."""
    renamed = {_NAMES.get(name, name): values for name, values in columns.items()}
    cosines = {"coslat": np.sin(columns["latitude"]), "cosinc": np.cos(columns["inclination"])}
    return renamed | cosines

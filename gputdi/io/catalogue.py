"""The files of a catalogue."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gputdi.errors import Fix, InputError
from gputdi.inference.results.catalogue import Catalogue
from gputdi.io.hdf5 import (
    CATALOGUE_FORMAT,
    GLOBAL_FIT_FORMAT,
    check_readable,
    member,
    naming,
    opened,
    own_format,
    setting,
    written_whole,
)
from gputdi.io.metadata import store_orbits, stored_orbits
from gputdi.io.outputs import whole_or_not_at_all
from gputdi.io.tables import tables_in
from gputdi.io.text import text_lines
from gputdi.model.binary_columns import COLUMNS
from gputdi.model.binary_rows import AMPLITUDE, FREQUENCY, BinaryList, read_table
from gputdi.records.quality import Event
from gputdi.utils.aliases import FilePath

_BY_BINARY = "rows", "snr", "sigma", "blended", "faint"
# A table without rows states its settings in notes above the names, which version 1 lacks.
_EMPTY_CSV_VERSION = 2
# How a note that holds a warning starts.
_WARNING = "# Warning: "


def write_catalogue(catalogue: Catalogue, path: FilePath, overwrite: bool) -> None:
    """What `Catalogue.write` does."""
    if Path(path).suffix.lower() == ".csv":
        return _write_csv(catalogue, path, overwrite)
    with written_whole(path, overwrite, CATALOGUE_FORMAT) as file:
        store_catalogue(file, catalogue)
    return None


def store_catalogue(group: h5py.Group, catalogue: Catalogue) -> None:
    """Fill an empty group with a catalogue."""
    known = {name: value for name, value in vars(catalogue).items() if value is not None}
    group.attrs.update({k: known[k] for k in ("epoch", "duration", "band") if k in known})
    group.update({k: known[k] for k in (*_BY_BINARY, "noise_frequencies") if k in known})
    group["rows"].attrs.update(columns=list(COLUMNS), frame="ecliptic")
    group["noise"] = list(catalogue.noise.values())
    group["noise"].attrs["channels"] = np.array(list(catalogue.noise), h5py.string_dtype())
    findings = {"set_aside": catalogue.set_aside, "warnings": catalogue.warnings}
    group["findings"] = json.dumps(findings)
    store_orbits(group, catalogue.orbits)


def _write_csv(catalogue: Catalogue, path: FilePath, overwrite: bool) -> None:
    """What holds for all binaries stands on each row, so that any program reads the table."""
    settings = {"epoch": catalogue.epoch, "duration": catalogue.duration}
    settings |= dict(zip(("band_low", "band_high"), catalogue.band or (), strict=False))
    settings = {name: value for name, value in settings.items() if value is not None}
    settings["format_version"] = 1 if len(catalogue) else _EMPTY_CSV_VERSION
    columns = catalogue.columns() | {k: np.full(len(catalogue), v) for k, v in settings.items()}
    notes = [] if len(catalogue) else [f"# {k} = {v:.17g}" for k, v in settings.items()]
    notes += [_WARNING + text for text in catalogue.warnings]
    with whole_or_not_at_all(path, overwrite) as stream:
        table, header = np.column_stack(list(columns.values())), [*notes, ",".join(columns)]
        np.savetxt(stream, table, "%.17g", ",", header="\n".join(header), comments="")


def stored_catalogue(
    path: FilePath, band: tuple[float, float], least_amplitude: float, epoch: float | None
) -> Catalogue:
    """What `gputdi.inference.read_catalogue` does."""

    def wanted(listed: BinaryList) -> dict[str, np.ndarray]:
        frequencies, amplitudes = listed.rows[:, FREQUENCY], listed.rows[:, AMPLITUDE]
        is_left_out = (frequencies < band[0]) | (frequencies > band[1])
        is_left_out |= np.abs(amplitudes) < least_amplitude
        return {k: x[~is_left_out] for k, x in {"rows": listed.rows, **listed.extras}.items()}

    with naming(path):
        check_readable(path)
        common: dict[str, Any]
        if stored := _stored(path):
            extras = {name: stored.pop(name) for name in _BY_BINARY if name in stored}
            listed = BinaryList(extras.pop("rows"), extras, {"epoch": stored["epoch"]}, None)
            common, pieces = stored | {"epoch": listed.epoch(epoch)}, [wanted(listed)]
        else:
            common, pieces = {}, []
            for listed in map(read_table, tables_in(path)):
                if (own := _common_fields(listed, epoch)) != (common := common or own):
                    raise InputError("its rows differ in their epoch. Split the table")
                pieces.append(wanted(listed))
            if "format_version" in listed.settings:
                notes = (line for line in text_lines(path) if line.startswith(_WARNING))
                common["warnings"] = tuple(note.removeprefix(_WARNING) for note in notes)
        names = set.intersection(*map(set, pieces))
        fields = {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
        order = np.argsort(fields["rows"][:, FREQUENCY], kind="stable")
        ordered: dict[str, Any] = {name: values[order] for name, values in fields.items()}
        return Catalogue(**common, **ordered)


def _common_fields(listed: BinaryList, epoch: float | None) -> dict[str, Any]:
    """The arguments of `Catalogue` that hold for all the rows of a table."""
    settings = listed.settings
    if (version := settings.get("format_version", 1)) > _EMPTY_CSV_VERSION:
        raise InputError(f"it has format version {version:g}, which needs a newer gputdi. Upgrade")
    if (epoch := listed.epoch(epoch)) is None and len(listed.rows):
        raise InputError(
            "it has no column epoch, for the time at which its frequencies and phases hold",
            Fix("give that time in seconds with {}", "epoch"),
        )
    band = settings.get("band_low"), settings.get("band_high")
    return {
        "epoch": epoch or 0.0,
        "duration": settings.get("duration"),
        "band": None if None in band else band,
    }


def _stored(path: FilePath) -> dict[str, Any] | None:
    """The arguments of `Catalogue`, if the file is gputdi's catalogue or global fit in HDF5."""
    if not h5py.is_hdf5(path):
        return None
    with opened(path) as file:
        if own_format(file) == GLOBAL_FIT_FORMAT:
            return catalogue_fields(member(file, "binaries"))
        return catalogue_fields(file) if own_format(file) == CATALOGUE_FORMAT else None


def catalogue_fields(file: h5py.Group) -> dict[str, Any]:
    """The arguments of the `Catalogue` that `store_catalogue` wrote."""
    noise = member(file, "noise")
    band = file.attrs.get("band")
    findings = json.loads(file["findings"][()]) if "findings" in file else {}  # not in version 1
    return {name: file[name][()] for name in (*_BY_BINARY, "noise_frequencies") if name in file} | {
        "epoch": setting(file.attrs, "epoch"),
        "duration": setting(file.attrs, "duration") if "duration" in file.attrs else None,
        "band": None if band is None else tuple(band.tolist()),
        "noise": dict(zip(noise.attrs["channels"], noise[()], strict=True)),
        "orbits": stored_orbits(file),
        "set_aside": tuple(Event(*each) for each in findings.get("set_aside", ())),
        "warnings": tuple(findings.get("warnings", ())),
    }

"""Finds the list of binaries in a file of any program: HDF5, FITS, ECSV or other text."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from gputdi.errors import InputError
from gputdi.io.hdf5 import member, opened, plain
from gputdi.io.text import text_lines
from gputdi.io.text_table import text_table
from gputdi.model.binary_columns import meaning_of, parameters_in
from gputdi.model.binary_rows import Table, table_of
from gputdi.utils.aliases import FilePath
from gputdi.utils.optional import optional_module

NO_CATALOGUE = (
    "it holds no catalogue: no table names a binary's frequency and amplitude. Rename those "
    "columns, or write a catalogue with `gputdi catalogue`"
)
# The lists of the LISA Data Challenge, which make one sky together.
_CHALLENGE = "sky/cat", "sky/vgb/cat", "sky/dgb/cat", "sky/igb/cat"
# GlobalGB's result has eight unnamed columns in our order, with an equatorial sky.
_GLOBAL_GB = "recovered_sources"
# The rows that are read at a time. Sangria has 29 million.
_PIECE = 1 << 20
_FITS_START = b"SIMPLE  ="
# In years. Older FITS files give the equinox of their coordinates as EPOCH.
_EQUINOXES = 1900, 1950, 2000


def tables_in(path: FilePath) -> Iterator[Table]:
    """The file's list of binaries, in one piece or more. Formats are told apart by content."""
    if h5py.is_hdf5(path):
        with opened(path) as file:
            for holder in _lists_in(file):
                yield from _pieces(holder)
        return
    with open(path, "rb") as stream:
        is_fits = stream.read(len(_FITS_START)) == _FITS_START
    if is_fits:
        table = _by_astropy(path, format="fits")
        if table and table.settings.get("EPOCH") in _EQUINOXES:
            table = replace(table, settings={})
    elif (lines := text_lines(path)) and lines[0].startswith("# %ECSV"):
        table = _by_astropy(lines, format="ascii.ecsv")
    else:
        table = text_table(lines)
    if table is None:
        raise InputError(NO_CATALOGUE)
    yield table


def _by_astropy(source: Any, **options: Any) -> Table | None:
    tables = optional_module("astropy.table", "reading this table")
    with warnings.catch_warnings():
        # A unit that matters and cannot be read is an error later, with its column's name.
        warnings.simplefilter("ignore", optional_module("astropy.units", "units").UnitsWarning)
        return table_of(tables.Table.read(source, **options))


def _lists_in(file: h5py.File) -> list[h5py.Dataset | h5py.Group]:
    """The datasets or groups whose columns name a frequency and an amplitude."""
    found = []

    def note(_: str, holder: Any) -> None:
        parameters = {each.parameter for name in _names(holder) if (each := meaning_of(name))}
        # lisacattools keeps the samples of one binary under such a name.
        if parameters >= {"frequency", "amplitude"} and not holder.name.endswith("_chain"):
            found.append(holder)

    if "sky" in file:
        for name in filter(file.__contains__, _CHALLENGE):
            note(name, file[name])
        if found:
            return found
    note("", file)
    file.visititems(note)
    if len(found) > 1:
        names = ", ".join(each.name for each in found[:6])
        raise InputError(f"it holds several lists of binaries: {names}. Copy one to its own file")
    if not found:
        raise InputError(NO_CATALOGUE)
    return found


def _names(holder: Any) -> list[str]:
    if isinstance(holder, h5py.Dataset):
        is_global_gb = holder.name == f"/{_GLOBAL_GB}" and holder.shape[1:] == (8,)
        return parameters_in("icrs") if is_global_gb else list(holder.dtype.names or ())
    if not isinstance(holder, h5py.Group):
        return []
    return list(_pandas_columns(holder) or holder)


def _pandas_columns(group: h5py.Group) -> dict[str, tuple[str, int]]:
    """The dataset and the place of each column in pandas' fixed format, which lisacattools uses.

    pandas' own reader would unpickle the columns of text, and so run what the file says.
    """
    return {
        str(plain(name)): (key.replace("_items", "_values"), place)
        for key in group
        if plain(group.attrs.get("pandas_type")) == "frame" and key.endswith("_items")
        for place, name in enumerate(group[key][()])
    }


def _pieces(holder: h5py.Dataset | h5py.Group) -> Iterator[Table]:
    settings = {name: plain(value) for name, value in {**holder.file.attrs, **holder.attrs}.items()}
    if f"{holder.name}.__table_column_meta__" in holder.file:
        yield from filter(None, [_by_astropy(holder.file, path=holder.name, format="hdf5")])
        return
    names = _names(holder)
    known = [name for name in names if meaning_of(name)]
    units = _units(holder, known)
    blocks = _pandas_columns(holder) if isinstance(holder, h5py.Group) else {}
    size = len(holder) if isinstance(holder, h5py.Dataset) else _rows_in(holder, known, blocks)
    for start in range(0, max(size, 1), _PIECE):
        span = slice(start, start + _PIECE)
        if isinstance(holder, h5py.Group) and blocks:
            columns = {k: member(holder, blocks[k][0])[span, blocks[k][1]] for k in known}
        elif isinstance(holder, h5py.Group):
            stored = {name: member(holder, name) for name in known}
            columns = {k: np.ravel(x[span] if x.shape else x[()]) for k, x in stored.items()}
        elif holder.dtype.names:
            rows = member(holder.file, holder.name)[span].ravel()
            columns = {name: rows[name] for name in known}
        else:
            columns = dict(zip(names, member(holder.file, holder.name)[span].T, strict=True))
        yield Table([(name, columns.get(name)) for name in names], units, settings, start)


def _rows_in(group: h5py.Group, names: list[str], blocks: Mapping[str, tuple[str, int]]) -> int:
    datasets = [blocks[name][0] for name in names] if blocks else names
    return max(max(group[name].shape[:1], default=1) for name in datasets)


def _units(holder: h5py.Dataset | h5py.Group, names: list[str]) -> dict[str, str]:
    """A unit is an attribute that has its column's name, or one of the column's own dataset."""
    units = {name: plain(holder.attrs.get(name)) for name in names}
    for name in filter(holder.__contains__, names) if isinstance(holder, h5py.Group) else ():
        attributes = {key.lower(): plain(value) for key, value in holder[name].attrs.items()}
        units[name] = attributes.get("units", attributes.get("unit", units[name]))
    return {name: unit for name, unit in units.items() if isinstance(unit, str)}

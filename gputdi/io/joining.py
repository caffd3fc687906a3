"""Opens one or several measurement files as one record."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.io.formats import identify
from gputdi.io.hdf5 import FileError, opened
from gputdi.io.identity import FileIdentity
from gputdi.io.layout import FileLayout
from gputdi.io.measurement_file import FilePart, MeasurementFile, rows_of
from gputdi.records.delay_table import Sampling
from gputdi.records.series import differences, facts_of
from gputdi.records.time_correlations import joined_correlations
from gputdi.utils.aliases import FilePath, FilePaths

# In samples. Files whose stamps are further off one grid cannot be joined without resampling.
_OFF_THE_GRID = 1e-4
_COMPARED_PIECE = 1 << 14


def open_files(paths: FilePaths) -> MeasurementFile:
    """One file, or several in any order, as one record."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise InputError("give the path of a measurement file, or a list of such paths")
    files = sorted(map(_open, listed), key=lambda each: (each[1].sampling.t0, each[0].path))
    (first, layout), parts = files[0], []
    t0, fs, _ = layout.sampling
    for part, own in files:
        offset = (own.sampling.t0 - t0) * fs
        for what in differences(_facts(layout), _facts(own)):
            raise _apart(first, part, f"they differ in {what}")
        if abs(offset - round(offset)) > _OFF_THE_GRID:
            shift = abs(offset - round(offset)) / fs
            raise _apart(first, part, f"their samples are {shift:.3g} s off each other's grid")
        parts.append(replace(part, start=round(offset), stop=round(offset) + part.stop))
    for number, part in enumerate(parts):
        for earlier in (each for each in parts[:number] if each.stop > part.start):
            _check_overlap(earlier, part)
    arguments = dict(layout.arguments)
    if ground := joined_correlations(own.arguments.get("time_correlations") for _, own in files):
        arguments["time_correlations"] = ground
    sampling = Sampling(t0, fs, max(part.stop for part in parts))
    keys = tuple(dict.fromkeys(key for part in parts for key in part.rows))
    layout = replace(layout, sampling=sampling, arguments=arguments)
    return MeasurementFile(tuple(parts), layout, keys).knowing_its_noise()


def _open(path: FilePath) -> tuple[FilePart, FileLayout]:
    with opened(path) as file:
        identity, layout = FileIdentity.of(path), identify(file)
        rows, size = rows_of(file, layout), layout.sampling.size
    return FilePart(os.fspath(path), identity, rows, layout.skipped, 0, size), layout


def _apart(first: FilePart, second: FilePart, reason: str) -> FileError:
    return FileError(
        f"{first.path} and {second.path} are not parts of one record: {reason}. Process them apart"
    )


def _facts(layout: FileLayout) -> dict[str, Any]:
    """What the files of one record agree in."""
    return {
        "their streams": (layout.streams, layout.pseudoranges),
        "the sampling rate": float(f"{layout.sampling.fs:.12g}"),
        "the pseudoranges' ambiguity": layout.ambiguity,
        **facts_of(layout.metadata),
    } | {k: v for k, v in layout.arguments.items() if k != "time_correlations"}


def _check_overlap(first: FilePart, second: FilePart) -> None:
    keys = [key for key in first.rows if key in second.rows]
    stop = min(first.stop, second.stop)
    for start in range(second.start, stop, _COMPARED_PIECE):
        shape = len(keys), min(_COMPARED_PIECE, stop - start)
        ours, theirs = (part.read(keys, start, np.empty(shape)) for part in (first, second))
        if (differs := ((ours != theirs) & np.isfinite(ours - theirs)).any(axis=1)).any():
            name, link = keys[differs.argmax()]
            raise _apart(first, second, f"they overlap in time, and disagree in {name}[{link}]")

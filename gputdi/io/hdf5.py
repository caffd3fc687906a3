"""Opening HDF5 files so that any fault becomes one message that names the file."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gputdi.errors import Advice, InputError
from gputdi.io.identity import InputChangedError
from gputdi.io.outputs import whole_or_not_at_all
from gputdi.utils.aliases import FilePath
from gputdi.utils.intervals import Run, complement, within
from gputdi.version import __version__

MEASUREMENTS_FORMAT = "gputdi measurements"
TDI_FORMAT = "gputdi tdi"
ESTIMATE_FORMAT = "gputdi estimate"
CATALOGUE_FORMAT = "gputdi catalogue"
GLOBAL_FIT_FORMAT = "gputdi global fit"
# The newest. A file gets the lowest version whose readers would understand it.
FORMAT_VERSIONS = {
    MEASUREMENTS_FORMAT: 4,
    TDI_FORMAT: 5,
    ESTIMATE_FORMAT: 2,
    CATALOGUE_FORMAT: 2,
    GLOBAL_FIT_FORMAT: 1,
}
# A file that is still being written keeps all its data under this group.
UNFINISHED = "unfinished"
_FROM_A_BAD_FILE = OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError


class FileError(InputError):
    """An InputError that already names its file."""

    @staticmethod
    def about(path: FilePath, error: Exception) -> "FileError":
        """The same error and fixes, after the file's name."""
        cause, fixes = (error.cause, error.fixes) if isinstance(error, Advice) else (str(error), ())
        return FileError(f"{os.fspath(path)}: {cause}", *fixes)


@contextmanager
def opened(path: FilePath) -> Iterator[h5py.File]:
    """The file for reading. What goes wrong while it is open is reported with its name."""
    with naming(path):
        check_readable(path)
        if not h5py.is_hdf5(os.fspath(path)):
            raise InputError("it is not an HDF5 file, which this input must be")
        with h5py.File(path, "r") as file:
            if UNFINISHED in file:
                raise InputError("it is from a run that did not finish. Resume that run first")
            yield file


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Turn whatever goes wrong into one error that names the file."""
    try:
        yield
    except (FileError, InputChangedError):
        raise
    except InputError as error:
        raise FileError.about(path, error) from None
    except _FROM_A_BAD_FILE as error:
        cause = "truncated" if "truncated" in str(error) else "damaged, or laid out unexpectedly"
        if isinstance(error, BlockingIOError):
            raise FileError(f"{os.fspath(path)}: another program is writing it; wait") from None
        # HDF5 does without a lock where the call is missing, but not where the call fails.
        if "unable to lock" in str(error):
            raise FileError(
                f"{os.fspath(path)}: its file system cannot lock files. Set the environment "
                "variable HDF5_USE_FILE_LOCKING=FALSE"
            ) from None
        raise FileError(
            f"{os.fspath(path)}: the file is {cause} ({error}). Copy or export it again"
        ) from error


def check_readable(path: FilePath) -> None:
    """Refuse a path that is no file, cannot be read, or is empty."""
    place = Path(path)
    if not place.is_file():
        raise InputError(
            "it is a folder, not a file" if place.is_dir() else "there is no such file"
        )
    if not os.access(place, os.R_OK):
        raise InputError("there is no permission to read it")
    if not place.stat().st_size:
        raise InputError("the file is empty. Copy or export it again")


def member(group: h5py.Group, name: str) -> Any:
    """A group's dataset or group, or an error that names what is missing."""
    if name not in group:
        place = f"{group.name}/{name}".lstrip("/")
        raise InputError(f"the file is incomplete: it has no {place}. Export it again with that")
    if isinstance(found := group[name], h5py.Dataset):
        _check_filters(found)
    return found


def _check_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # registers Blosc, LZ4, Zstandard and others
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.name[1:]} is compressed with a plugin that HDF5 lacks here (filter "
                f"{code} {plain(label)[:30]}). Run pip install hdf5plugin, or set HDF5_PLUGIN_PATH"
            )


def unwritten_runs(dataset: h5py.Dataset, index: tuple[int | None, ...] = (None,)) -> list[Run]:
    """The samples in chunks that were never written, which HDF5 would read as its fill value.

    `index` picks one series of the dataset, with None for the axis of time.
    """
    chunks, axis = dataset.chunks, index.index(None)
    if not chunks or dataset.is_virtual:
        return []
    if dataset.id.get_num_chunks() == math.prod(
        -(-n // k) for n, k in zip(dataset.shape, chunks, strict=True)
    ):
        return []
    origins: list[tuple[int, ...]] = []
    dataset.id.chunk_iter(lambda chunk: origins.append(chunk.chunk_offset))
    written = [
        (origin[axis], origin[axis] + chunks[axis])
        for origin in origins
        if all(
            k is None or first <= k < first + n
            for k, first, n in zip(index, origin, chunks, strict=True)
        )
    ]
    return complement(written, (0, dataset.shape[axis]))


def blank(values: np.ndarray, start: int, runs: Iterable[Run]) -> None:
    """Put NaN in values that begin at the sample `start`, within these runs."""
    for low, high in within(runs, (start, start + values.size)):
        values[low - start : high - start] = np.nan


def setting(settings: Mapping[str, Any], name: str) -> Any:
    """An attribute or a setting as a Python value, or an error that names it."""
    if name not in settings:
        raise InputError(f"the file is incomplete: it has no setting {name!r}. Export it again")
    return plain(settings[name])


def plain(value: Any) -> Any:
    """An attribute as a Python value."""
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def json_object(attributes: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The mapping that an attribute holds as JSON."""
    try:
        value = json.loads(setting(attributes, name))
    except (json.JSONDecodeError, TypeError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise InputError(f"its attribute {name} is not a JSON object. Export the file again")
    return value


def stamp(file: h5py.File, kind: str, version: int) -> None:
    """Mark a file with its format, that format's version, and gputdi's."""
    file.attrs.update(format=kind, format_version=version, gputdi_version=__version__)


@contextmanager
def written_whole(path: FilePath, overwrite: bool, kind: str) -> Iterator[h5py.File]:
    """A new file of one of gputdi's formats, which gets its name only once it is whole."""
    with whole_or_not_at_all(path, overwrite) as stream, h5py.File(stream, "w") as file:
        stamp(file, kind, FORMAT_VERSIONS[kind])
        yield file


def own_format(file: h5py.File) -> str | None:
    """Which of gputdi's formats the file has, if any."""
    kind = plain(file.attrs.get("format"))
    if not isinstance(kind, str) or kind not in FORMAT_VERSIONS:
        return None
    version = setting(file.attrs, "format_version")
    if version not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise InputError(
            f"it has format version {version}, and this gputdi reads up to version "
            f"{FORMAT_VERSIONS[kind]}. Upgrade gputdi"
        )
    return kind

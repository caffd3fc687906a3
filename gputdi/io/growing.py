"""A TDI file that can be read while it grows, and that survives being cut off at any moment.

The samples are appended to plain files in a folder beside it. The HDF5 file only describes them,
as external storage, and is replaced whole once they are on disk. So a reader never meets a writer.
"""

import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from gputdi.errors import InputError
from gputdi.io.outputs import lock, whole_or_not_at_all
from gputdi.utils.aliases import FilePath


class GrowingOutput:
    """`datasets` has the type of each series by its path in the file. `size` counts the samples."""

    def __init__(self, path: FilePath, datasets: Mapping[str, str]) -> None:
        self._path, self._datasets = Path(path), datasets
        self.folder = Path(f"{os.path.abspath(path)}.live")
        if self.folder.is_symlink():
            raise InputError(f"{self.folder} is a link to another folder; remove it")
        self.folder.mkdir(exist_ok=True)
        self._lock = (self.folder / "lock").open("ab")
        if not lock(self._lock.fileno()):
            self._lock.close()
            raise InputError(f"another run is writing {path}; wait for it, or stop it")
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()
        if not any(self._place(name).exists() for name in self._datasets):
            shutil.rmtree(self.folder, ignore_errors=True)

    def keep(self, size: int) -> None:
        """Carry on after so many samples. Any later ones are from a run that was cut off."""
        for name, dtype in self._datasets.items():
            place = self._place(name)
            if size and not (place.exists() and place.stat().st_size >= _bytes(size, dtype)):
                raise InputError(f"{place} lacks samples of {self._path}. Restore it")
        self.size = size

    def append(self, rows: Mapping[str, np.ndarray], describe: Callable[[h5py.File], None]) -> None:
        """Add samples to each series, and let `describe` complete the file that lists them."""
        for name, dtype in self._datasets.items():
            flags = (
                os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
            )
            with open(os.open(self._place(name), flags, 0o666), "r+b") as raw:
                raw.seek(_bytes(self.size, dtype))
                raw.write(np.ascontiguousarray(rows[name], dtype).data)
                raw.truncate()
                raw.flush()
                os.fsync(raw.fileno())
        self.size += next(iter(rows.values())).size
        with whole_or_not_at_all(self._path, overwrite=True) as stream:
            with h5py.File(stream, "w") as file:
                for name, dtype in self._datasets.items():
                    storage = os.fspath(self._place(name)), 0, _bytes(self.size, dtype)
                    file.create_dataset(name, (self.size,), dtype, external=[storage])
                describe(file)
            stream.flush()
            os.fsync(stream.fileno())

    def read(self, name: str, start: int, stop: int) -> np.ndarray:
        dtype = self._datasets[name]
        return np.fromfile(self._place(name), dtype, stop - start, offset=_bytes(start, dtype))

    def discard(self) -> None:
        """Remove the samples, once a whole file holds them."""
        for name in self._datasets:
            self._place(name).unlink(missing_ok=True)

    def _place(self, name: str) -> Path:
        return self.folder / name.replace("/", ".")


def _bytes(count: int, dtype: str) -> int:
    return count * np.dtype(dtype).itemsize

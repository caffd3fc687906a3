"""Checks an output's name, and gives a finished file that name without destroying anything."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO
from uuid import uuid4

import filelock

from gputdi.errors import Fix, InputError
from gputdi.io.identity import files_behind
from gputdi.utils.aliases import FilePath


def check_output(path: FilePath, overwrite: bool, inputs: Iterable[Any] = ()) -> None:
    """Refuse an output that cannot be written, or that would destroy something."""
    place = Path(path)
    if place.exists() and not place.is_file():
        raise InputError(f"the output {place} is not a regular file; give a file name")
    if not place.parent.is_dir():
        raise InputError(f"the output's folder {place.parent} does not exist; make it first")
    if not os.access(place.parent, os.W_OK):
        raise InputError(f"there is no permission to write in {place.parent}")
    for target in filter(os.path.exists, (place, partial_path(place))):
        for source in paths_among(inputs):
            for number, each in enumerate(files_behind(source)):
                if _same_file(each, target):
                    role = f"is read through the input {source}" if number else "is an input"
                    raise InputError(f"the output {target} {role}; choose another name")
    if os.path.lexists(place) and not overwrite:
        raise InputError(
            f"{place} already exists", Fix("choose another name, or pass {}", "overwrite", True)
        )


def partial_path(path: FilePath) -> Path:
    """The name that an output has until it is whole."""
    return Path(f"{os.fspath(path)}.partial")


def publish(partial: Path, path: Path, overwrite: bool) -> None:
    """Rename a finished file. Without `overwrite`, a file that has appeared meanwhile is kept."""
    if not overwrite:
        try:
            # Unlike a rename, this cannot replace a file that has appeared in the meantime.
            os.link(partial, path)
        except OSError:
            if os.path.lexists(path):
                raise FileExistsError(
                    f"{path} appeared during the run and was kept. The result is in {partial}"
                ) from None
        else:
            partial.unlink()
            return
    os.replace(partial, path)


@contextmanager
def whole_or_not_at_all(path: FilePath, overwrite: bool) -> Iterator[BinaryIO]:
    """A stream for an output. Its temporary file is new, so no link of that name is followed."""
    check_output(path, overwrite)
    partial = partial_path(f"{path}.{uuid4().hex[:8]}")
    try:
        with partial.open("x+b") as file:
            yield file
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    publish(partial, Path(path), overwrite)


def lock(descriptor: int) -> bool:
    """Lock a file until it is closed. False if another run holds it."""
    try:
        return filelock.lock_descriptor(descriptor, blocking=False)
    except OSError:
        return True  # some cluster file systems have no locks at all


def drop_second_name(path: FilePath) -> None:
    """Finish `publish` for a run that was killed between its two steps."""
    if not partial_path(path).is_symlink() and _same_file(partial_path(path), path):
        partial_path(path).unlink()


def paths_among(inputs: Iterable[Any]) -> Iterator[FilePath]:
    """The paths among some arguments, which may be lists of them, or anything else."""
    for each in inputs:
        if isinstance(each, str | os.PathLike):
            yield each
        elif isinstance(each, list | tuple):
            yield from paths_among(each)


def _same_file(first: FilePath, second: FilePath) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)

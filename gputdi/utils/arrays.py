"""One way to handle NumPy and CuPy arrays, without importing CuPy for those who have none."""

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import numpy as np

from gputdi.utils.staging import BLOCK_BYTES, uploaded_copy

# A NumPy or a CuPy array. CuPy has no usable type stubs.
Array: TypeAlias = Any
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_PIECE = 1 << 18
_SHORT_MASK = 1 << 17


class Summand(NamedTuple):
    """A row, and its factor: `weight` at the first sample, and `slope` more at each later one."""

    row: Array
    weight: float
    slope: float = 0.0


def on_device(value: object) -> bool:
    """Whether a value is a CuPy array. This never imports CuPy."""
    # While another thread imports CuPy, the module is there without its array class.
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def namespace(*values: object) -> Any:
    """The module `cupy` if any value is a CuPy array, and otherwise `numpy`."""
    return sys.modules["cupy"] if any(map(on_device, values)) else np


def device_of(value: Any) -> AbstractContextManager[Any]:
    """Makes the GPU of a CuPy array current, since CuPy would copy it to the current one."""
    return value.device if on_device(value) else nullcontext()


def on_arrays_device(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function so that it runs with the GPU of its first device array current.

    An argument that holds arrays, such as a `TDI`, offers one of them as `_example`.
    """

    @wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if not sys.modules.get("cupy"):
            return function(*arguments, **options)
        examples = map(_example_of, (*arguments, *options.values()))
        with device_of(next(filter(on_device, examples), None)):
            return function(*arguments, **options)

    return call


def _example_of(value: object) -> object:
    if isinstance(value, list | tuple) and value:
        return _example_of(value[0])
    return getattr(value, "_example", value)


def to_host(value: Array) -> np.ndarray:
    """The value as a NumPy array. From a GPU this waits for the copy."""
    if not on_device(value):
        return np.asarray(value)
    with value.device:
        return np.asarray(value.get())


def moved(value: Array, xp: Any) -> Array:
    """The value as an array of the module `xp`, copied only if it has to move."""
    if xp is np:
        return to_host(value)
    if on_device(value) and value.device.id != xp.cuda.runtime.getDevice():
        value = to_host(value)  # two GPUs need have no path between them, and share no stream
    # CuPy would pin all of an array. Within one block that takes no more, and never waits.
    if isinstance(value, np.ndarray) and value.nbytes > BLOCK_BYTES:
        return uploaded_copy(value)
    return xp.asarray(value)


def moved_beside(value: Array, example: Array) -> Array:
    """The value on the host or the GPU that holds `example`."""
    if not on_device(example):
        return to_host(value)
    with example.device:
        return moved(value, namespace(example))


def finite_runs(series: Array) -> list[tuple[int, int]]:
    """The (start, stop) of every stretch of finite samples, in anything that can be sliced."""
    length = max(series.size, 1) if on_device(series) else _PIECE
    pieces = (series[start : start + length] for start in range(0, series.size, length))
    with device_of(series):
        return runs_of(namespace(piece).isfinite(piece) for piece in pieces)


def runs_of(pieces: Iterable[Array]) -> list[tuple[int, int]]:
    """The (start, stop) of every run of True, in a mask that comes in consecutive pieces."""
    edges, start, last = list[int](), 0, False
    for mask in pieces:
        with device_of(mask):
            first, flips = _flips(mask)
        changes = (flips + start).tolist()
        edges += [start] * (first != last) + changes
        start = start + mask.size
        last = first != bool(len(changes) % 2)
    edges += [start] * last
    return list(zip(edges[::2], edges[1::2], strict=True))


def _flips(mask: Array) -> tuple[bool, np.ndarray]:
    """A mask's first value, and the samples that differ from the one before."""
    # A short mask travels in less time than the launches that would search it.
    if mask.size <= _SHORT_MASK:
        mask = to_host(mask)
    if bool(mask.all()):
        return True, np.zeros(0, int)
    return bool(mask[0]), to_host(namespace(mask).flatnonzero(mask[1:] != mask[:-1])) + 1

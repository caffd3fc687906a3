"""How a calibration reads a record, whether the record is in memory or in files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from gputdi.records.delay_table import Sampling
from gputdi.records.measurements import (
    Measurements,
    dws_of,
    first_stream,
    sampling_of,
    sliced,
    streams_of,
)
from gputdi.records.streams import RowKey
from gputdi.utils.aliases import Delays
from gputdi.utils.arrays import Array, on_device, to_host

# Like `map`. A run on files passes one that uses threads or a cluster.
ParallelMap: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
# Samples of a row that are read at a time: 2 MiB.
PIECE = 1 << 18
# A GPU's host pays for each operation, whatever its size. So it takes this many pieces at once.
_PIECES_ON_A_GPU = 4
# So many probes of a row make a median.
_ENOUGH_PROBES = 5
# They are looked for at so many places.
_MOST_PROBES = 100


class ReadableRecord(Protocol):
    """A record of which any stretch can be read."""

    @property
    def sampling(self) -> Sampling: ...

    @property
    def delays(self) -> Delays | None: ...

    @property
    def keys(self) -> Sequence[RowKey]:
        """The rows that the record holds, whether or not `load` includes them."""

    @property
    def on_gpu(self) -> bool:
        """Whether `rows` and `load` give CuPy arrays."""

    def varies(self, stream: str) -> bool:
        """Whether the record holds more than a constant for this stream."""

    def read(self, keys: Sequence[RowKey], start: int, out: np.ndarray) -> np.ndarray:
        """Fill a row of `out` for each key, with the samples from `start` on."""

    def rows(self, keys: Sequence[RowKey], start: int, stop: int) -> list[Array]:
        """Samples of these rows, on the device that works on them. They must not be changed."""

    def load(self, start: int, stop: int) -> Measurements:
        """Samples of all streams, as checked measurements."""

    def with_delays(self, delays: Delays) -> "ReadableRecord": ...


@dataclass(frozen=True)
class InMemory:
    """`Measurements` as a `ReadableRecord`."""

    data: Measurements

    @property
    def sampling(self) -> Sampling:
        return sampling_of(self.data)

    @property
    def delays(self) -> Delays | None:
        return self.data.delays

    @property
    def keys(self) -> list[RowKey]:
        streams = streams_of(self.data) | dws_of(self.data)
        return [(name, link) for name, links in streams.items() for link in links]

    @property
    def on_gpu(self) -> bool:
        return on_device(first_stream(self.data))

    def varies(self, stream: str) -> bool:
        return getattr(self.data, stream) is not None

    def read(self, keys: Sequence[RowKey], start: int, out: np.ndarray) -> np.ndarray:
        for (name, link), row in zip(keys, out, strict=True):
            row[:] = to_host(getattr(self.data, name)[link][start : start + row.size])
        return out

    def rows(self, keys: Sequence[RowKey], start: int, stop: int) -> list[Array]:
        return [getattr(self.data, name)[link][start:stop] for name, link in keys]

    def with_delays(self, delays: Delays) -> "InMemory":
        return InMemory(self.data.replace(delays=delays))

    def load(self, start: int, stop: int, **changes: Any) -> Measurements:
        return sliced(self.data, start, stop, **changes)


def read_length(source: ReadableRecord) -> int:
    """The samples of several rows that a scan should read at a time, which are whole pieces."""
    return PIECE * (_PIECES_ON_A_GPU if source.on_gpu else 1)


def pieces(source: ReadableRecord, key: RowKey, length: int = PIECE) -> Iterator[np.ndarray]:
    """A row from start to end. Each piece overwrites the one before."""
    size = source.sampling.size
    buffer = np.empty((1, min(length, size)))
    for start in range(0, size, length):
        yield source.read([key], start, buffer[:, : size - start])[0]


def probes(source: ReadableRecord, keys: Sequence[RowKey]) -> np.ndarray:
    """A few samples of each row from all over the record, with NaN in place of zeros.

    Rows that the first samples mostly miss, because of gaps, are probed at many more places.
    """
    size = source.sampling.size
    found = np.full((len(keys), _MOST_PROBES), np.nan)
    rows = list(range(len(keys)))
    for column, place in enumerate(probe_places(size, _MOST_PROBES)):
        out = source.read([keys[row] for row in rows], place, np.empty((len(rows), 1)))
        found[rows, column] = np.where(out[:, 0], out[:, 0], np.nan)
        rows = [row for row in rows if np.isfinite(found[row]).sum() < _ENOUGH_PROBES]
        if not rows:
            break
    return found


def probe_places(size: int, count: int) -> list[int]:
    """Samples at steps of the golden ratio, which fall evenly and follow no schedule of gaps."""
    return [int(size * ((0.5 + 0.6180339887 * number) % 1)) for number in range(count)]

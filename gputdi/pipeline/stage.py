"""What stages and surveys work on."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

from gputdi.ground.arrays import Array, device_of
from gputdi.ground.checks import real_array
from gputdi.records.links import by_link
from gputdi.records.measurements import (
    Measurements,
    Tables,
    dws_of,
    first_stream,
    streams_of,
    tables_of,
)
from gputdi.records.tables import Sampling


class Block(NamedTuple):
    """A stretch of a record. `start` is its first sample, counted at the rate of its rows."""

    start: int
    data: Measurements
    rows: Sequence[Array] = ()  # from the TDI stage on, on the back end's device


class Stage(Protocol):
    """Both pairs count input samples, before and after an output's own."""

    @property
    def reach(self) -> tuple[int, int]:
        """What an output may depend on, and so by how much chunks overlap."""

    @property
    def margins(self) -> tuple[int, int]:
        """What is lost at the ends of a record."""

    def __call__(self, block: Block, backend: str) -> Block: ...


class Source(Protocol):
    """A record, in memory or in a file, of which a survey can load any stretch."""

    @property
    def sampling(self) -> Sampling: ...

    def load(self, start: int, stop: int) -> Measurements: ...


class Overview(NamedTuple):
    """What planning needs to know of a record."""

    probe: Measurements  # any stretch of it, for its streams, units and metadata
    tables: Tables  # those of the probe, with the arms and holes of the whole
    span: tuple[int, int]  # the samples that will be processed, which are all that the arms cover


# Like `map`. A file's surveys pass one that uses threads or a cluster.
Spread: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class InMemory:
    data: Measurements

    @property
    def sampling(self) -> Sampling:
        return tables_of(self.data).arms.sampling

    def overview(self) -> Overview:
        return Overview(self.data, tables_of(self.data), (0, self.data.size))

    def load(self, start: int, stop: int) -> Measurements:
        data = self.data

        def cut(links: Mapping[str, Array] | None) -> dict[str, Array] | None:
            if links is None:
                return None
            return {k: v[start:stop] if v.size > 1 else v for k, v in links.items()}

        given = streams_of(data) | dws_of(data)
        given |= {name: getattr(data, name) for name in ("sci_beat_notes", "ref_beat_notes")}
        if not callable(data.delays):
            series = by_link("delays", data.delays, partial=True)
            given["delays"] = {k: real_array("delays", v, unit="s") for k, v in series.items()}
        with device_of(first_stream(data)):
            return data.replace(
                t0=data.t0 + start / data.fs, **{k: cut(v) for k, v in given.items()}
            )


def total(pairs: Iterable[tuple[int, int]]) -> tuple[int, int]:
    before, after = zip((0, 0), *pairs, strict=True)
    return sum(before), sum(after)

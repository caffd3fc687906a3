"""The stage that advances each beat note by the delay of its electronics."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from gputdi.engine.devices import running_on
from gputdi.engine.shifting import delay, support_of_shifts
from gputdi.errors import InputError
from gputdi.pipeline.stage import Chunk, Contribution, Planning, Stage
from gputdi.records.electronics import checked_electronics
from gputdi.records.measurements import first_stream, streams_of, with_streams
from gputdi.utils.aliases import PerLink
from gputdi.utils.arrays import moved

# Seconds by interferometer and link; None for the delays that the data state; False for none.
ElectronicsDelays: TypeAlias = Mapping[str, PerLink] | Literal[False] | None


@dataclass(frozen=True)
class ElectronicsCompensation(Stage):
    electronics_delays: ElectronicsDelays = None

    def __post_init__(self) -> None:
        if self.electronics_delays is not None and self.electronics_delays is not False:
            vars(self)["electronics_delays"] = checked_electronics(self.electronics_delays)

    def plan(self, planning: Planning) -> Contribution:
        given = self.electronics_delays
        if given is None:
            given = planning.metadata.electronics_delays
        seconds = {k: v for k, v in checked_electronics(given or {}).items() if any(v.values())}
        if not seconds:
            return Contribution()
        if planning.overview.probe.eta is not None:
            raise InputError("electronics delays apply to beat notes, and these data hold only eta")
        fs, order = planning.source.sampling.fs, planning.request.order
        shifts = [0.0, *(-value * fs for links in seconds.values() for value in links.values())]
        step = Advance(seconds, order, *support_of_shifts(order, min(shifts), max(shifts)))
        return Contribution(steps=[step], settings={"electronics_delays_removed": True})

    def notes(self, planning: Planning) -> Iterator[str]:
        if planning.settings.electronics_delays_removed:
            yield "the beat notes were advanced by the delays of their electronics"


@dataclass(frozen=True)
class Advance:
    seconds: Mapping[str, Mapping[str, float]]
    order: int
    margins: tuple[int, int]
    overlap: tuple[int, int]

    def __call__(self, chunk: Chunk, backend: str) -> Chunk:
        data, streams = chunk.data, {}
        with running_on(backend, first_stream(data)) as kernels:
            for name, links in streams_of(data).items():
                # A sideband passes the electronics of its carrier.
                seconds = self.seconds.get(name.removesuffix("_sideband"), {})
                streams[name] = {link: moved(stream, kernels.xp) for link, stream in links.items()}
                for link in (link for link, value in seconds.items() if value):
                    arguments = -seconds[link], data.fs, self.order, backend
                    streams[name][link] = delay(streams[name][link], *arguments)
        return chunk._replace(data=with_streams(data, streams))

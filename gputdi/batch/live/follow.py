"""`gputdi l1 --follow`: from the files that appear in a folder to an output that grows."""

import math
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from gputdi.batch.fingerprint import digest_of
from gputdi.batch.live.folder import Folder
from gputdi.batch.live.output import LiveOutput
from gputdi.batch.live.packets import ForeignPacketError, Packet
from gputdi.batch.live.resuming import restore, state_of
from gputdi.batch.live.stream import L1Stream
from gputdi.engine.devices import fastest_backend
from gputdi.errors import InputError, warn
from gputdi.io.measurement_file import MeasurementFile
from gputdi.io.orbits import OrbitFiles, as_orbits
from gputdi.io.outputs import check_output, paths_among
from gputdi.records.metadata import metadata_of
from gputdi.records.result import TDI
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath

# In seconds: the time between two looks at the folder.
_POLL = 0.5
# Options that may change when a run carries on.
_FREE = "backend", "precision", "wait", "start_from"


def follow(
    folder: FilePath,
    output: FilePath,
    orbits: OrbitFiles | None,
    options: Mapping[str, Any],
    *,
    idle: float | None,
    overwrite: bool,
    tell: Callable[[TDI], None],
) -> int:
    """Run a stream with these `options` until no file has changed for `idle` seconds, if ever.

    An output that a stream has left is carried on, unless `overwrite` is set. Each new part is
    passed to `tell`. Returns the output's number of samples.
    """
    idle = math.inf if idle is None else limits.IDLE.checked("the idle time", idle)
    inputs = list(paths_among([orbits, options.get("start_from")]))
    is_resumed = not overwrite and LiveOutput.is_growing(output)
    check_output(output, overwrite or is_resumed, inputs)
    files = Folder(folder, [output, *inputs])
    stream = _FollowingStream(files, orbits, options)
    fingerprint = digest_of({k: v for k, v in options.items() if k not in _FREE})
    with LiveOutput(output, fingerprint) as growing:

        def write(part: TDI | None) -> None:
            if part is not None:
                growing.add(part, stream.state())
                tell(part)

        if is_resumed:
            stream.carry_on(*growing.take_up())
        while time.monotonic() - files.changed_at < idle:
            for record in (records := files.new_files()):
                stream.push_file(record, write)
                files.changed_at = time.monotonic()
            time.sleep(_POLL * (not records))
        files.report_unreadable(math.inf)
        write(stream.close())
        growing.finish()
        return growing.size


class _FollowingStream(L1Stream):
    """Takes the rows of files as they are, and can carry on from an output."""

    def __init__(
        self, folder: Folder, orbits: OrbitFiles | None, options: Mapping[str, Any]
    ) -> None:
        backend = fastest_backend(options.get("backend"))
        # As light times for files without pseudoranges, by the time scale that those ask for.
        self._orbits_for = cache(lambda scale: as_orbits(orbits, scale) if orbits else None)
        super().__init__(self._orbits_for("tcb"), eta=True, **{**options, "backend": backend})
        self._folder = folder
        self._left: tuple[dict[str, Any], TDI] | None = None

    def carry_on(self, state: dict[str, Any], tail: TDI) -> None:
        self._left, self._earlier = (state, tail), metadata_of(tail)

    def state(self) -> dict[str, Any]:
        assert self._running
        return state_of(*self._running)

    def push_file(self, record: MeasurementFile, write: Callable[[TDI | None], None]) -> None:
        """A file that does not belong to a running stream is reported, and stops nothing."""
        orbits = self._orbits_for(record.layout.timescale)
        if self._running is None:
            self._start(next(self._folder.packets(record, orbits, record.sampling.size)), record)
        assert self._running
        sequencer, progress = self._running
        try:
            start, stop = sequencer.samples_of(record.sampling)
            self._late += sequencer.too_late((start, min(stop, sequencer.end)))
            for packet in self._folder.packets(record, orbits, sequencer.end - start):
                sequencer.take(packet)
                progress.recent.ranges.clocks.hear(packet.time_correlations)
                progress.recent.habits = self._folder.habits
                write(self._due())
        except ForeignPacketError as error:
            warn(f"{record.path} is left out: {error}")

    def _start(self, packet: Packet, record: MeasurementFile) -> None:
        if self._left is None:
            self._running = self._started(packet, record.sampling.t0, 0)
            return
        state, tail = self._left
        for name in ("mission", "seed"):
            if getattr(packet.metadata, name) != getattr(metadata_of(tail), name):
                raise InputError(
                    f"{record.path} is not of the output's record: it differs in {name}"
                )
        self._running = self._started(packet, state["t0"], state["start"])
        restore(state, tail, *self._running)

"""Packets of a record, and the order in which they are taken."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gputdi.calibration.ranging import calibration_of
from gputdi.calibration.wraps import SHORTEST_TEST
from gputdi.errors import InputError, warn
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.records.delay_table import Sampling
from gputdi.records.measurements import Measurements, sampling_of
from gputdi.records.metadata import Metadata, metadata_of
from gputdi.records.quality import Event
from gputdi.records.series import constants_of, differences, facts_of, sample_at, series_of
from gputdi.records.streams import RANGES, RowKey
from gputdi.records.time_correlations import TimeCorrelations
from gputdi.utils.aliases import Delays
from gputdi.utils.arrays import Array
from gputdi.utils.intervals import Run, within

# In seconds. A packet that lies further ahead is likelier to have a wrong time.
_LONGEST_GAP = 60 * 86400.0
# In seconds. So may a last few that lie further than this after the rest.
_SUSPECT_GAP = 3600.0
# So many of the latest gaps are remembered, to tell a late packet from a repeated one.
_GAPS_KEPT = 1000


class ForeignPacketError(InputError):
    """A packet does not belong to a stream, which can go on without it."""


@dataclass(frozen=True)
class Packet:
    """Some samples of a record, as rows that have not been screened."""

    sampling: Sampling
    rows: Mapping[RowKey, Array]
    constants: Mapping[str, Any]  # arguments of `Measurements`
    metadata: Metadata
    delays: Delays | None  # which count only if the rows have no pseudoranges
    period: float | None  # the seconds at which the pseudoranges may wrap
    time_correlations: TimeCorrelations | None

    @staticmethod
    def of(data: Measurements) -> "Packet":
        rows = series_of(data)
        # A record that was too short to tell its wraps has taken the nearest ones.
        fit = data.ranging_ambiguity and calibration_of(data.delays)
        metres = fit and fit.duration < SHORTEST_TEST and data.ranging_ambiguity
        return Packet(
            sampling_of(data),
            rows,
            constants_of(data),
            metadata_of(data),
            None if any(name == RANGES for name, _ in rows) else data.delays,
            metres / SPEED_OF_LIGHT if metres else None,
            data.time_correlations,
        )

    def part(self, start: int, stop: int) -> "Packet":
        t0, fs, _ = self.sampling
        rows = {key: row[start:stop] for key, row in self.rows.items()}
        return replace(self, sampling=Sampling(t0 + start / fs, fs, stop - start), rows=rows)

    @property
    def facts(self) -> dict[str, Any]:
        """What all the packets of a record agree in."""
        streams = {"streams": sorted({name for name, _ in self.rows})}
        return {**self.constants, **facts_of(self.metadata), **streams}


@dataclass
class Sequencer:
    """Hands on packets in order of time. Samples count from `t0`, and `end` is the next one due.

    A missing stretch is given up once `wait` seconds of the data after it have come.
    """

    t0: float
    fs: float
    wait: float
    end: int = 0
    gaps: list[Run] = field(default_factory=list)  # that were given up
    _pending: list[tuple[int, Packet]] = field(default_factory=list)
    _facts: dict[str, Any] | None = None

    def take(self, packet: Packet) -> None:
        """Keep what is new of a packet."""
        for name in differences(self._facts or packet.facts, packet.facts):
            raise ForeignPacketError(
                f"the packet from t = {packet.sampling.t0:.12g} s is not of this record: it "
                f"differs in {name}"
            )
        self._facts = packet.facts
        start, stop = self.samples_of(packet.sampling)
        if start - self.end > _LONGEST_GAP * self.fs:
            raise ForeignPacketError(
                f"the packet from t = {packet.sampling.t0:.12g} s lies "
                f"{(start - self.end) / self.fs / 86400:.4g} days ahead. Check its time, or start "
                "a new stream"
            )
        if start > self.end:
            # The sender may fill its arrays again while this one waits.
            packet = replace(packet, rows={key: row.copy() for key, row in packet.rows.items()})
        if stop > self.end and not any(
            a <= start and a + own.sampling.size >= stop for a, own in self._pending
        ):
            self._pending = sorted([*self._pending, (start, packet)], key=lambda each: each[0])

    def samples_of(self, sampling: Sampling) -> Run:
        try:
            start = sample_at(sampling.t0, self.t0, self.fs)
        except InputError as error:
            raise ForeignPacketError(str(error)) from None
        return start, start + sampling.size

    def too_late(self, span: Run) -> list[Event]:
        """Report the samples of a span that the stream has gone on without."""
        events = []
        for run in within([(min(span[0], 0), 0), *self.gaps], span):
            start, stop = (self.t0 + sample / self.fs for sample in run)
            warn(
                f"the samples from t = {start:.12g} s to {stop:.12g} s came too late, and are left "
                "out. A batch run of `gputdi l1` takes them in"
            )
            events.append(Event("late packet", start, stop, "all streams", run[1] - run[0]))
        return events

    def due(self, is_last: bool = False) -> Iterator[Packet | int]:
        """The next packets, or in place of one the number of samples that are given up."""
        while self._pending:
            start, packet = self._pending[0]
            if start > self.end:
                newest = max(a + own.sampling.size for a, own in self._pending)
                if not is_last and newest - start < self.wait * self.fs:
                    return
                if is_last and start - self.end > _SUSPECT_GAP * self.fs:
                    warn(
                        f"the last {(newest - start) / self.fs:g} s of data lie "
                        f"{(start - self.end) / self.fs:g} s after all the rest. Check their time"
                    )
                self.gaps = [*self.gaps[1 - _GAPS_KEPT :], (self.end, start)]
                missing, self.end = start - self.end, start
                yield missing
            del self._pending[0]
            if (repeated := self.end - start) < packet.sampling.size:
                self.end = start + packet.sampling.size
                yield packet.part(repeated, packet.sampling.size)

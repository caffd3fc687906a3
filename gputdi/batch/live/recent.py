"""The newest samples of a stream, as `Measurements` with delays from those samples alone."""

import numpy as np

from gputdi.batch.live.packets import Packet
from gputdi.batch.live.ranges import LiveRanges
from gputdi.batch.live.window import Window
from gputdi.calibration.delays import DelayedOrbits
from gputdi.model.orbits import Orbits
from gputdi.records.measurements import Measurements
from gputdi.records.quality import Event
from gputdi.records.series import nested
from gputdi.records.streams import RANGES, STREAM_NAMES
from gputdi.records.upsets import Habits
from gputdi.utils.aliases import Delays
from gputdi.utils.arrays import namespace, to_host


class Recent:
    """Samples count from the stamp `t0`. The streams stay on the first packet's device."""

    def __init__(self, packet: Packet, orbits: Orbits, t0: float, start: int) -> None:
        self.t0, self.fs = t0, packet.sampling.fs
        self.xp = namespace(next(iter(packet.rows.values())))
        self.habits = Habits()
        self._constants = packet.constants
        self._metadata = packet.metadata.updated(orbits=orbits).as_dict()
        self.orbits = DelayedOrbits(orbits, packet.metadata.filter_delay)
        self._is_ranged = any(name == RANGES for name, _ in packet.rows)
        self._delays: Delays = self.orbits
        self._period: float | None = None
        self._streams = Window(start, self.xp)
        self.ranges = LiveRanges(t0, self.fs, start, self.orbits)

    @property
    def start(self) -> int:
        return self._streams.start

    @property
    def end(self) -> int:
        return self._streams.end

    def stamp(self, sample: int) -> float:
        return self.t0 + sample / self.fs

    def append(self, packet: Packet | int) -> None:
        """Add the next samples, or so many that are missing."""
        count, rows = (
            (packet, {}) if isinstance(packet, int) else (packet.sampling.size, packet.rows)
        )
        self._streams.append({key: row for key, row in rows.items() if key[0] != RANGES}, count)
        self.ranges.append(
            {key[1]: to_host(row) for key, row in rows.items() if key[0] == RANGES}, count
        )
        if isinstance(packet, Packet):
            self.ranges.clocks.hear(packet.time_correlations)
            self._delays = self._delays if packet.delays is None else packet.delays
            self._period = self._period or packet.period

    def probe(self, packet: Packet) -> Measurements:
        """A few samples with a packet's streams, to ask the stages what they lack."""
        return Measurements(
            **nested({key: self.xp.full(4, np.nan) for key in packet.rows if key[0] != RANGES}),
            **self._constants,
            delays=1.0,
            metadata=self._metadata,
            time_correlations=packet.time_correlations,
        )

    def keep(self, count: int) -> None:
        """Drop all but the last so many samples."""
        self._streams.keep(count)
        self.ranges.window.keep(count)

    def settle(self, needed: int) -> None:
        """Unwrap the new pseudoranges, and pass their steps before the sample that is `needed`."""
        if self._period:
            self.ranges.unwrap(self._period, self._with_delays)
        self.ranges.pass_steps(needed)

    @property
    def steady_start(self) -> int:
        """The first sample that is held, and that lies after the steps that were passed."""
        return max(self.start, self.ranges.cut)

    def measurements(
        self, start: int, is_followed: bool = True
    ) -> tuple[Measurements | None, list[Event]]:
        """The samples from `start` on, or None if none can be used, and any reset before them.

        The fit of their delays is carried on only if it `is_followed`.
        """
        fit = self.ranges.fit(start) if self._is_ranged else None
        fit, events = self.ranges.follow(fit, start) if fit and is_followed else (fit, [])
        streams = self._streams.rows(start).items()
        beats = (row for (name, _), row in streams if name in (*STREAM_NAMES, "eta"))
        if (self._is_ranged and not fit) or not any(self.xp.isfinite(row).any() for row in beats):
            return None, events
        return self._with_delays(start, fit or self._delays, self.ranges.lost), events

    def _with_delays(self, start: int, delays: Delays, stop: int | None = None) -> Measurements:
        """The samples from `start` on, with NaN from any `stop` on."""
        rows = self._streams.rows(start)
        if stop is not None:
            is_known = self.xp.arange(start, self.end) < stop
            rows = {key: self.xp.where(is_known, row, np.nan) for key, row in rows.items()}
        return Measurements(
            **nested(rows),
            **self._constants,
            t0=self.stamp(start),
            delays=delays,
            metadata=self._metadata,
            time_correlations=self.ranges.clocks.correlations(self.stamp(self.end)),
            _habits=self.habits,
        )

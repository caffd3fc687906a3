"""Takes a record through the stages of `l1`, as its samples come in order."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from gputdi.batch.l1.layout import CHANNELS
from gputdi.batch.live.checking import Reported, RunningCheck
from gputdi.batch.live.packets import Packet
from gputdi.batch.live.recent import Recent
from gputdi.batch.live.seams import Seams
from gputdi.batch.live.tilt import LiveTilt
from gputdi.calibration.overview import Overview, overview_in_memory
from gputdi.calibration.readout_faults import ReadoutFault
from gputdi.calibration.segments import lit_runs, steady_stretches
from gputdi.calibration.source import InMemory
from gputdi.engine.devices import running_on
from gputdi.engine.plan import TooShortError
from gputdi.engine.uploads import on_backend
from gputdi.errors import InputError, holding_warnings, warn
from gputdi.pipeline.assembly import Pipeline, assemble, plan_stages
from gputdi.pipeline.downsampling import Decimate, Downsampling
from gputdi.pipeline.readout_faults import blanking, faults_within, with_faults
from gputdi.pipeline.stage import Chunk, Request
from gputdi.pipeline.tdi import FormTDI
from gputdi.pipeline.tilt import TiltSubtraction
from gputdi.records.measurements import Measurements, first_stream, tables_of
from gputdi.records.quality import Event, Findings
from gputdi.records.result import TDI
from gputdi.records.series import sample_at
from gputdi.records.tilt import TTLFit
from gputdi.utils import defaults
from gputdi.utils.arrays import Array, namespace
from gputdi.utils.intervals import pieces_of

# All these are in seconds.
# An output waits for so much data beyond those that it depends on. By then a step in the
# pseudoranges and a fault of a readout show as such.
_LOOKING_AHEAD = 50.0
# The stages run once so much output is due.
_LEAST_OUTPUT = 10.0
# A window has so much data before those that its outputs depend on, for the fit of its delays.
_LOOKING_BACK = 450.0
# A long packet is taken so much at a time. Such a window's fit is coarser, and looks further ahead.
_SLICE = 4000.0
_AHEAD_OF_A_SLICE = 500.0
# The combinations and the clocks' offsets are taken to need so much, until a plan has told.
_USUAL_REACH = 100.0
_SETTLING = "settling"


class Progress:
    """Outputs count from the time `origin`, once the first window has set that."""

    def __init__(
        self, recent: Recent, request: Request, backend: str, earlier: TTLFit | None
    ) -> None:
        self.recent, self._request, self._backend = recent, request, backend
        stages: dict[Any, Any] = {type(stage): stage for stage in request.stages}
        self._factor = Fraction(stages[Downsampling].downsample)
        subtraction = stages[TiltSubtraction]
        span = subtraction.ttl_span or defaults.TILT_SPAN_LIMITS[0]
        self.tilt = LiveTilt(span, earlier) if subtraction.ttl is True else None
        half = Decimate(self._factor).overlap[0] * (self._factor > 1)
        self._margins = half + self._samples(_USUAL_REACH), half
        self.seams = Seams(recent.xp)
        self.origin: float | None = None
        # Clocks that run far off move the outputs by so many steps of their grid.
        self.shift = 0
        self._lost_seconds = 0.0
        self._blank: TDI | None = None  # the last part, without its series
        self._faults = list[ReadoutFault]()
        self.reported = Reported()
        with running_on(backend) as kernels:
            self.check = RunningCheck(backend, kernels.xp)

    @property
    def held_samples(self) -> int:
        """The samples before the next output that are needed to go on."""
        window = sum(self._margins) + self._samples(_LOOKING_BACK + _AHEAD_OF_A_SLICE + _SLICE)
        return (
            max(window, self._samples(self.tilt.span if self.tilt else 0)) + self._factor.numerator
        )

    @property
    def first_needed(self) -> int:
        """The first sample of the next window, once there are outputs."""
        assert self.seams.done is not None
        start = self._sample_of(self.seams.done) - self._margins[0] - self._samples(_LOOKING_BACK)
        return max(start, self.recent.steady_start)

    def carry_on_from(self, tail: TDI) -> None:
        """Take up the end of what an earlier run has written, with all its events."""
        self._blank = replace(tail, _series={}, combinations=self._request.combinations)
        self.reported.events = list(tail.events)
        unsettled = [each for each in tail.events if each.kind == _SETTLING]
        series = {name: row.copy() for name, row in tail.items()}
        for row, event in product(series.values(), unsettled):
            row[(tail.times >= event.start) & (tail.times < event.stop)] = np.nan
        self.check.add(replace(tail, _series=series))

    def _sample_of(self, output: int) -> int:
        return math.floor((output - self.shift) * self._factor)

    def take(self, packet: Packet | int) -> Iterator[TDI]:
        """The parts that become final with the next samples, or with so many that are missing."""
        size = packet if isinstance(packet, int) else packet.sampling.size
        # The newest samples come alone, so that their window is a short one.
        newest = max(size - self._samples(_AHEAD_OF_A_SLICE), 0)
        for start, stop in [*pieces_of((0, newest), self._samples(_SLICE)), (newest, size)]:
            self.recent.append(
                stop - start if isinstance(packet, int) else packet.part(start, stop)
            )
            self.recent.keep(self.held_samples)
            yield from self._advance(_LOOKING_AHEAD if stop == size else _AHEAD_OF_A_SLICE)

    def finish(self) -> Iterator[TDI]:
        """The parts that are left once no more data will come."""
        return self._advance(None)

    def _samples(self, seconds: float) -> int:
        return math.ceil(seconds * self.recent.fs)

    def _advance(self, ahead: float | None) -> Iterator[TDI]:
        now = self.recent.stamp(self.recent.end)
        with holding_warnings() as held:
            if part := self._next_part(ahead):
                self._add_to_the_check(part)
            found = self.check.findings(self._lost_seconds, is_last=ahead is None)
        self.reported.warn(held, now)
        if part:
            events = tuple(sorted((*part.events, *found.events), key=lambda event: event.start))
            yield replace(part, metadata={**part.metadata, **found._asdict(), "events": events})

    def _add_to_the_check(self, part: TDI) -> None:
        """Noise that an unsettled fit leaves is listed as that, and is not judged."""
        scale = np.nan if self.tilt and not self.tilt.is_settled else 1.0
        self.check.add(
            replace(
                part,
                _series={name: scale * part[name] for name in CHANNELS},
                combinations={name: part.combinations[name] for name in CHANNELS},
            )
        )

    def _last_output(self, ahead: float | None, after: int) -> int:
        """The outputs up to which all are final, if each depends on so many later samples."""
        last = self.recent.end - 1 - after - self._samples(ahead or 0)
        return self.shift + math.floor(last / self._factor) + 1

    def _window_start(self, ahead: float | None) -> int | None:
        """The first sample of the next window, or None if too few outputs are due."""
        recent, factor, (before, after) = self.recent, self._factor, self._margins
        first = self.seams.done
        if first is None:
            first = math.ceil((recent.start + before) / factor)
        least = 1 if ahead is None else self._samples(_LEAST_OUTPUT) / factor
        if self._last_output(ahead, after if ahead else 0) - first < least:
            return None
        recent.settle(self._sample_of(first) - before)
        start = recent.steady_start if self.seams.done is None else self.first_needed
        # A window that begins with an output has its outputs on the stream's grid.
        return -(-start // factor.numerator) * factor.numerator

    def _next_part(self, ahead: float | None) -> TDI | None:
        if (start := self._window_start(ahead)) is None:
            return None
        recent, (before, after) = self.recent, self._margins
        is_long_enough = recent.end - start > before + after
        data, events = recent.measurements(start) if is_long_enough else (None, [])
        if data is None:
            return self._gap(self._last_output(ahead, after), events)
        data = on_backend(data, self._backend)
        with running_on(self._backend, first_stream(data)):
            try:
                pipeline, found = self._planned(data, start)
            except TooShortError:
                # Clocks that are far apart need a longer window, which later data will bring.
                if recent.end - start >= self._samples(_SLICE):
                    raise
                return None
            self._margins, self._lost_seconds = pipeline.margins, pipeline.lost_seconds(recent.fs)
            rows = self._final_rows(pipeline, data, start, ahead)
        if not rows:
            return None
        # An event is listed once it can no longer change.
        final = math.inf if ahead is None else recent.stamp(recent.end) - ahead
        events += [event for event in found if event.stop < final]
        if self._blank is None:
            _warn_of_empty_channels(dict(zip(self._request.combinations, rows, strict=True)))
        self._blank = self._blank_of(pipeline, data.laser_frequency)
        return self._part(rows, events)

    def _blank_of(self, pipeline: Pipeline, laser_frequency: float) -> TDI:
        """A window's result without its series."""
        return TDI(
            _series={},
            combinations=self._request.combinations,
            fs=self.recent.fs / float(self._factor),
            t0=0.0,
            units="frequency",
            laser_frequency=laser_frequency,
            settings=pipeline.settings.updated(product="l1", tcb=True).as_dict(),
            metadata=pipeline.metadata.as_dict() | ({"ttl": self.tilt.fit} if self.tilt else {}),
        )

    def _planned(self, data: Measurements, start: int) -> tuple[Pipeline, list[Event]]:
        """The steps for a window from a sample on, and the events in it."""
        overview, request = _with_dark_links(overview_in_memory(data)), self._request
        if self.tilt:
            self._refit_tilt(self.tilt, data, overview)
            request = _with_tilt(
                request,
                TiltSubtraction(self.tilt.in_use(data.t0, self.recent.stamp(self.recent.end))),
            )
        source = InMemory(data)
        pipeline = assemble(source, overview, request, self._backend)
        new = faults_within([(0, data.size)], pipeline, source, self._backend, map)
        # A later window holds less of what a fault stood out from.
        faults = [
            *new,
            *(_shifted(each, -start) for each in self._faults if each.samples[1] > start),
        ]
        self._faults = list({each[:3]: _shifted(each, start) for each in faults}.values())
        known = Findings((*pipeline.metadata.events, *tables_of(data).missing.events))
        events = with_faults(known, faults, pipeline, data.fs).events
        return blanking(pipeline, faults) if faults else pipeline, list(events)

    def _refit_tilt(self, tilt: LiveTilt, data: Measurements, overview: Overview) -> None:
        recent = self.recent
        stretches = steady_stretches(lit_runs(InMemory(data), overview, map), overview)
        if not stretches:
            return
        change = stretches[-1][0][0]
        since = data.t0 + change / data.fs if change else recent.stamp(recent.steady_start)
        if not tilt.is_due(since, now := recent.stamp(recent.end)):
            return
        start = max(recent.steady_start, recent.end - self._samples(tilt.span))
        stages = self._request.stages
        early = stages[: [type(stage) for stage in stages].index(FormTDI)]
        request = Request({}, self._request.order, early)
        request = _with_tilt(request, TiltSubtraction(True, tilt.span))
        # The windows report whatever these data hold.
        with holding_warnings():
            if (longer := recent.measurements(start, is_followed=False)[0]) is None:
                return
            overview = _with_dark_links(overview_in_memory(longer))
            try:
                fit = plan_stages(
                    InMemory(longer), overview, request, self._backend, map
                ).metadata.ttl
            except InputError:
                return  # too few data so far, and the samples are listed as settling
        assert fit
        done = self.seams.done
        used = -np.inf if done is None else recent.stamp(self._sample_of(done) + self._margins[1])
        tilt.offer(fit, now, used + _LOOKING_AHEAD)

    def _final_rows(
        self, pipeline: Pipeline, data: Measurements, start: int, ahead: float | None
    ) -> list[Array]:
        """The outputs that become final with a window that begins at the sample `start`."""
        if self.origin is None:
            self.origin = pipeline.t0 - start / self.recent.fs
        first = sample_at(pipeline.t0, self.origin, self.recent.fs / float(self._factor))
        self.shift = first - int(start / self._factor)
        stop, valid = (self._last_output(each, pipeline.margins[1]) for each in (ahead, 0))
        if self.seams.done is None:
            self.seams.done = first + math.ceil(pipeline.margins[0] / self._factor)
        if stop <= self.seams.done:
            return []
        rows = pipeline.run(Chunk(0, data), self._backend).rows
        scale = data.laser_frequency if data.units == "fractional" else 1.0
        return self.seams.final([scale * row for row in rows], first, stop, valid)

    def _gap(self, stop: int, events: list[Event]) -> TDI | None:
        """NaN up to an output, for a window without data. Before the first data there is none."""
        if self._blank is None or self.seams.done is None or stop <= self.seams.done:
            return None
        return self._part(self.seams.missing(len(self._request.combinations), stop), events)

    def _part(self, rows: list[Array], events: list[Event]) -> TDI:
        """The result that ends with the last final output."""
        assert self._blank is not None
        assert self.seams.done is not None
        assert self.origin is not None
        blank, count = self._blank, rows[0].size
        t0 = self.origin + (self.seams.done - count) / blank.fs
        events = self.reported.new_events(events, self.recent.stamp(self.recent.end))
        if self.tilt and not self.tilt.is_settled:
            events.append(Event(_SETTLING, t0, t0 + count / blank.fs, "tilt", np.nan))
        series = dict(zip(blank.combinations, rows, strict=True))
        metadata = {**blank.metadata, "events": tuple(events)}
        return replace(blank, _series=series, t0=t0, metadata=metadata)


def _warn_of_empty_channels(rows: Mapping[str, Array]) -> None:
    empty = [name for name in CHANNELS if not namespace(rows[name]).isfinite(rows[name]).any()]
    if 0 < len(empty) < len(CHANNELS):
        warn(f"{', '.join(empty)} are NaN from the start, for as long as a link has no data")


def _with_dark_links(overview: Overview) -> Overview:
    """A stream that is empty in a window has a gap there, and is not missing from the record."""
    missing = overview.tables.missing
    missing = missing._replace(empty=missing.absent, gaps=missing.gaps or bool(missing.empty))
    epochs = (
        each._replace(tables=each.tables._replace(missing=missing)) for each in overview.epochs
    )
    return overview._replace(epochs=tuple(epochs))


def _with_tilt(request: Request, tilt: TiltSubtraction) -> Request:
    stages = (tilt if isinstance(stage, TiltSubtraction) else stage for stage in request.stages)
    return replace(request, stages=tuple(stages))


def _shifted(fault: ReadoutFault, samples: int) -> ReadoutFault:
    return fault._replace(samples=(fault.samples[0] + samples, fault.samples[1] + samples))

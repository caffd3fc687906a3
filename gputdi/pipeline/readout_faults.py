"""Makes gaps of the listed transients that turn out to be faults of a readout.

Only the stretches around transients are read again, so a clean record pays nothing.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from gputdi.calibration.readout_faults import ReadoutFault, find_readout_faults
from gputdi.calibration.source import ParallelMap, ReadableRecord
from gputdi.calibration.transients import search_step
from gputdi.errors import InputError
from gputdi.pipeline.assembly import Pipeline
from gputdi.pipeline.gaps import Blank
from gputdi.pipeline.stage import StepLoader
from gputdi.pipeline.tdi import Combine
from gputdi.records.measurements import first_stream
from gputdi.records.quality import READOUT_FAULT, Event, Findings
from gputdi.utils.arrays import device_of
from gputdi.utils.intervals import Run, merged, pieces_of, within

# The rest count samples of the fastest search for transients.
_CONTEXT = 1024  # on each side of a transient, from which the noise is learnt
_PIECE = 1 << 14  # of a long transient are read at a time
_BLUR = 32  # by which the self-check's edges of a transient may lie beyond a fault's outputs


def faults_behind(
    findings: Findings,
    pipeline: Pipeline,
    source: ReadableRecord,
    backend: str,
    parallel_map: ParallelMap,
) -> list[ReadoutFault]:
    """The readouts' faults among a result's transients, in samples of the source."""
    fs, (before, after) = source.sampling.fs, pipeline.margins
    spans = [_samples(each, pipeline, fs) for each in findings.events if each.kind == "transient"]
    causes = merged((start - before, stop + after) for start, stop in spans)
    return faults_within(causes, pipeline, source, backend, parallel_map)


def faults_within(
    spans: Sequence[Run],
    pipeline: Pipeline,
    source: ReadableRecord,
    backend: str,
    parallel_map: ParallelMap,
) -> list[ReadoutFault]:
    """The readouts' faults in some spans of the source's samples."""
    places = [
        (piece, epoch)
        for epoch, _ in pipeline.epochs
        for span in within(spans, epoch)
        for piece in pieces_of(span, _PIECE * search_step(source.sampling.fs))
    ]
    early = tuple(takewhile(lambda step: not isinstance(step, Combine), pipeline.steps))
    settings = pipeline.settings
    search = _FaultSearch(StepLoader(source, early, backend), settings.clock, settings.order)
    spread = pipeline.slip_overlap  # an anti-alias filter rings above the band of the search
    return [
        fault._replace(samples=(fault.samples[0] - spread, fault.samples[1] + spread))
        for own in (parallel_map(search, places) if places else ())
        for fault in own
    ]


def _samples(event: Event, pipeline: Pipeline, fs: float) -> Run:
    return round((event.start - pipeline.t0) * fs), round((event.stop - pipeline.t0) * fs)


@dataclass(frozen=True)
class _FaultSearch:
    load: StepLoader
    clock: bool
    order: int

    def __call__(self, place: tuple[Run, Run]) -> list[ReadoutFault]:
        """The faults whose middle is in a piece. The piece comes with the samples of its epoch."""
        (start, stop), epoch = place
        context = _CONTEXT * search_step(self.load.source.sampling.fs)
        ((first, last),) = within([(start - context, stop + context)], epoch)
        try:
            data = self.load(first, last)
        except InputError:
            return []  # the orbits may end with the span that was processed
        with device_of(first_stream(data)):
            found = find_readout_faults(data, self.clock, self.order, self.load.backend)
        return [
            fault._replace(samples=(first + fault.samples[0], first + fault.samples[1]))
            for fault in found
            if start <= first + sum(fault.samples) / 2 < stop
        ]


def blanking(pipeline: Pipeline, faults: Sequence[ReadoutFault]) -> Pipeline:
    """The pipeline, with a gap in the streams at each fault."""
    runs: dict[tuple[str, ...], dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for fault in faults:
        for link in fault.links:
            runs[fault.streams][link].append(fault.samples)
    blanks = (Blank(streams, dict(own)) for streams, own in runs.items())
    return replace(pipeline, steps=(*blanks, *pipeline.steps))


def with_faults(
    findings: Findings, faults: Sequence[ReadoutFault], pipeline: Pipeline, fs: float
) -> Findings:
    """The findings with an event for each fault, less the transients that their gaps swallow."""
    (before, after), blur = pipeline.margins, _BLUR * search_step(fs)
    runs = merged(fault.samples for fault in faults)
    gaps = merged((start - after - blur, stop + before + blur) for start, stop in runs)
    events = [
        event
        for event in findings.events
        if event.kind != "transient" or within(gaps, own := _samples(event, pipeline, fs)) != [own]
    ]
    for start, stop in runs:
        parts = [fault for fault in faults if start <= fault.samples[0] < stop]
        place = ", ".join(dict.fromkeys(each.place for each in parts))
        times = pipeline.t0 + start / fs, pipeline.t0 + stop / fs
        events.append(Event(READOUT_FAULT, *times, place, max(k.peak for k in parts)))
    return findings._replace(events=tuple(sorted(events, key=lambda event: event.start)))

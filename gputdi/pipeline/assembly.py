"""The list of stages, and how they are planned into a pipeline for one record."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from gputdi.algebra.catalogue import Combinations
from gputdi.algebra.paths import LINKS
from gputdi.calibration.overview import Overview
from gputdi.calibration.source import InMemory, ParallelMap, ReadableRecord
from gputdi.engine.devices import running_on
from gputdi.engine.plan import keyed_combinations
from gputdi.errors import InputError
from gputdi.pipeline.barycentric import BarycentricTime
from gputdi.pipeline.downsampling import Downsampling
from gputdi.pipeline.electronics import ElectronicsCompensation
from gputdi.pipeline.gaps import Blank, UnknownDelays
from gputdi.pipeline.stage import Chunk, ChunkStep, Planning, Request, Stage, total
from gputdi.pipeline.tdi import FormTDI
from gputdi.pipeline.tilt import TiltSubtraction
from gputdi.records import total_phase
from gputdi.records.delay_table import DelayTable, coarse_delays
from gputdi.records.measurements import Measurements, RecordTables, first_stream, streams_of
from gputdi.records.metadata import Metadata, Settings, metadata_of
from gputdi.records.screening import slip_half_width
from gputdi.records.streams import STREAM_NAMES
from gputdi.utils.aliases import Delays
from gputdi.utils.checks import checked_order
from gputdi.utils.intervals import Run, complement, within
from gputdi.utils.limits import BEAT_NOTE

# Called with the number of steps that are done.
AfterStep: TypeAlias = Callable[[int], None] | None
# In the order in which a chunk passes them.
STAGES: list[type[Stage]] = [
    UnknownDelays,
    ElectronicsCompensation,
    TiltSubtraction,
    FormTDI,
    BarycentricTime,
    Downsampling,
]


@dataclass(frozen=True)
class Pipeline:
    """Makes a row for each combination, whose output m is at the time t0 + m * factor / fs."""

    steps: tuple[ChunkStep, ...]
    t0: float
    factor: Fraction
    settings: Settings
    metadata: Metadata
    notes: tuple[str, ...]
    slip_overlap: int  # the samples on each side of a cycle slip that are flagged with it
    epochs: tuple[tuple[Run, Delays | None], ...]  # the samples and the delays of each

    @property
    def margins(self) -> tuple[int, int]:
        return total(step.margins for step in self.steps)

    @property
    def overlap(self) -> tuple[int, int]:
        screening = self.slip_overlap, self.slip_overlap
        return total([screening, *(step.overlap for step in self.steps)])

    def lost_seconds(self, fs: float) -> float:
        """By how much the steps widen a gap, in a record that is sampled at `fs` Hz."""
        return sum(self.margins) / fs

    def run(self, chunk: Chunk, backend: str, after_step: AfterStep = None) -> Chunk:
        """Each epoch goes through the steps alone, and all land on one grid of outputs."""
        span = chunk.start, chunk.start + chunk.data.size
        for number, (samples, _) in enumerate(self.epochs):
            if within([samples], span) == [span]:
                return self._through_steps(chunk._replace(epoch=number), backend, after_step)
        first, last = (math.ceil(sample / self.factor) for sample in span)
        with running_on(backend, first_stream(chunk.data)) as kernels:
            xp = kernels.xp
            out = xp.full((len(self.settings.closure), last - first), np.nan)
            for number, (samples, _) in enumerate(self.epochs):
                if within([samples], span):
                    part = self._through_steps(self._epoch_of(chunk, number), backend)
                    for target, row in zip(out, part.rows, strict=True):
                        own = target[part.start - first :][: row.size]
                        own[:] = xp.where(xp.isnan(own), row, own)
        if after_step:
            after_step(len(self.steps))
        return Chunk(first, chunk.data, list(out))

    def _epoch_of(self, chunk: Chunk, number: int) -> Chunk:
        """The chunk's samples from one epoch, with a gap on each side for the clocks' offsets."""
        samples, delays = self.epochs[number]
        spare = max(self.overlap)
        span = chunk.start, chunk.start + chunk.data.size
        ((start, stop),) = within([(samples[0] - spare, samples[1] + spare)], span)
        data = InMemory(chunk.data).load(start - chunk.start, stop - chunk.start, delays=delays)
        outside = dict.fromkeys(LINKS, complement([samples], span))
        return Blank((*STREAM_NAMES, "eta"), outside)(Chunk(start, data, epoch=number), "numpy")

    def _through_steps(self, chunk: Chunk, backend: str, after_step: AfterStep = None) -> Chunk:
        for number, step in enumerate(self.steps, 1):
            chunk = step(chunk, backend)
            if after_step:
                after_step(number)
        return chunk


def checked_request(combinations: Combinations, order: int, **options: Any) -> Request:
    """Hand each option to the stage that has a field of its name."""
    keyed = keyed_combinations(combinations)
    order = checked_order(order)
    names = {stage: [option.name for option in fields(stage)] for stage in STAGES}
    if unknown := options.keys() - {name for own in names.values() for name in own}:
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    stages = (stage(**{k: options[k] for k in own if k in options}) for stage, own in names.items())
    return Request(keyed, order, tuple(stages))


def check_inputs(request: Request, data: Measurements) -> None:
    """Name in one error all that a request's stages need and the data lack."""
    if lacking := [text for stage in request.stages if (text := stage.missing_input(data))]:
        raise InputError(f"streams are missing: {'; '.join(lacking)}. Add them, or do without")


def plan_stages(
    source: ReadableRecord,
    overview: Overview,
    request: Request,
    backend: str,
    parallel_map: ParallelMap,
) -> Planning:
    """Let each stage prepare, from the last to the first, and then calibrate in order."""
    data, t0 = overview.probe, source.sampling.t0
    check_inputs(request, data)
    settings = _record_settings(overview).updated(order=request.order, backend=backend)
    planning = Planning(
        request, source, overview, backend, parallel_map, settings, metadata_of(data), t0
    )
    early_steps = []
    for stage in reversed(request.stages):
        prepared = stage.prepare(planning)
        early_steps.append(prepared.steps)  # they wait for their stage's turn
        planning = planning.plus(replace(prepared, steps=()))
    for stage in request.stages:
        planned = stage.plan(planning)
        planning = planning.plus(replace(planned, steps=(*early_steps.pop(), *planned.steps)))
    return planning


def assemble(
    source: ReadableRecord,
    overview: Overview,
    request: Request,
    backend: str,
    parallel_map: ParallelMap = map,
) -> Pipeline:
    """Run the calibrations that the request needs, and line up the steps of its stages."""
    data = overview.probe
    metadata = metadata_of(overview.probe)
    planning = plan_stages(source, overview, request, backend, parallel_map)
    events = tuple(sorted(planning.events, key=lambda event: event.start))
    return Pipeline(
        (*planning.steps, *planning.last_steps),
        planning.t0,
        planning.factor,
        planning.settings,
        planning.metadata.updated(events=events) if events else planning.metadata,
        tuple(note for stage in request.stages for note in stage.notes(planning)),
        slip_half_width(data.fs, metadata.filter_delay) + 1 + total_phase.HALF_WIDTH,
        tuple((epoch.samples, epoch.delays) for epoch in overview.epochs),
    )


def _record_settings(overview: Overview) -> Settings:
    """The facts of the record that a result's noise model depends on."""
    data, (_, span, _, tables) = overview.probe, overview.longest
    return Settings.of(
        total=data.total,
        streams=list(streams_of(data)),
        light_times=_typical(tables.delay_table.light_times),
        flexing=_flexing(tables.delay_table, span),
        **frequency_settings(tables),
    )


def frequency_settings(tables: RecordTables) -> dict[str, dict[str, float]]:
    """The settings that hold a record's typical beat notes and modulation frequencies, in Hz."""
    found = {}
    if notes := tables.beat_notes:
        found = {"sci_beat_notes": _typical(notes.sci), "ref_beat_notes": _typical(notes.ref)}
    return (
        found | {"modulation_frequencies": dict(tables.modulation)} if tables.modulation else found
    )


def _flexing(delay_table: DelayTable, span: tuple[int, int]) -> list[list[float]]:
    """The delays in seconds and their rates, in the middle of the span."""
    before, after = coarse_delays(delay_table, (span[1] - span[0]) / 2 + np.array([-8.0, 8.0])).T
    delays = (before + after) / 2 / delay_table.sampling.fs
    return [delays.tolist(), ((after - before) / 16).tolist()]


def _typical(rows: np.ndarray) -> dict[str, float]:
    means = np.where(np.isnan(rows), 0.0, rows).clip(BEAT_NOTE.least, BEAT_NOTE.most).mean(axis=1)
    return dict(zip(LINKS, means.tolist(), strict=False))

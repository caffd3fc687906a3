"""Runs the surveys that a request needs, and lines up its stages."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.engine.plan import check_clock_subtraction, check_length, warn_of_laser_noise
from gputdi.errors import DataWarning, InputError
from gputdi.ground.limits import BEAT_NOTE
from gputdi.model.instrument import instrument_from
from gputdi.model.orbits import barycentric
from gputdi.pipeline import downsampling
from gputdi.pipeline.barycentric import Mix, SumParts, ToBarycentricTime, split_by_clock
from gputdi.pipeline.clocks import clock_readings, fit_clocks
from gputdi.pipeline.closure import choose_closure
from gputdi.pipeline.ranging import RemoveBiases
from gputdi.pipeline.request import Request, check_streams
from gputdi.pipeline.stage import Block, Overview, Source, Spread, Stage, total
from gputdi.pipeline.tdi import FormTDI, Output
from gputdi.pipeline.tilt import SubtractTilt
from gputdi.pipeline.tilt_fit import has_biases, survey_tilt
from gputdi.records.measurements import filter_delay, streams_of
from gputdi.records.screening import slip_reach
from gputdi.records.tables import Arms, coarse_delays
from gputdi.records.tilt import TTLFit


@dataclass(frozen=True)
class Pipeline:
    """Output m, of a row for each combination, is at the time t0 + m * factor / fs."""

    stages: tuple[Stage, ...]
    t0: float
    factor: Fraction
    settings: dict[str, Any]
    metadata: dict[str, Any]
    spare: int  # the samples about a cycle slip that are flagged with it

    @property
    def margins(self) -> tuple[int, int]:
        return total(stage.margins for stage in self.stages)

    @property
    def reach(self) -> tuple[int, int]:
        return total([(self.spare, self.spare), *(stage.reach for stage in self.stages)])

    def run(self, block: Block, backend: str) -> Block:
        for stage in self.stages:
            block = stage(block, backend)
        return block


def assemble(
    source: Source, overview: Overview, request: Request, backend: str, spread: Spread = map
) -> Pipeline:
    data, tables, _ = overview
    check_streams(request, data)
    clock, values = _wants_clock(request, data.metadata), list(request.combinations.values())
    if clock:
        check_clock_subtraction(data, request.judged_by or values)
    settings, metadata = _settings(overview, clock, request.order, backend), dict(data.metadata)
    orbits = request.orbits or metadata.get("orbits")
    if orbits:
        metadata["orbits"] = barycentric(orbits)
    mode = request.closure if clock == request.clock else "none"
    closed = choose_closure(
        values,
        mode,
        clock,
        tables,
        lambda: instrument_from(settings, metadata, data.laser_frequency),
    )

    def forming(flags: Sequence[bool]) -> tuple[FormTDI, list[Output], Mix]:
        outputs = list(zip(values, flags, strict=True))
        parts, mix = split_by_clock(outputs) if request.tcb else (outputs, ())
        return FormTDI.planned(parts, overview, clock, request.order, request.judged_by), parts, mix

    tdi, parts, mix = forming(closed)
    if request.closure == "auto" and any(closed) and sum(tdi.margins) >= tables.arms.sampling.size:
        closed = [False] * len(values)  # too short for closure, and for the noise that it removes
        tdi, parts, mix = forming(closed)
    check_length(tables.arms.sampling.size, tdi.margins, values, request.order)
    warn_of_laser_noise(tables.arms, values)

    readings, later, t0 = clock_readings(overview), list[Stage](), source.sampling.t0
    if request.tcb:
        if readings is None:
            raise InputError("barycentric time needs the delays of all six links")
        clocks = fit_clocks(readings, orbits)
        resampling = ToBarycentricTime.planned(
            clocks, filter_delay(metadata), parts, request.order, data.fs
        )
        later, t0 = [resampling], t0 - resampling.jump
        metadata |= {"timescale": "tcb", "filter_delay": 0.0, "clocks": clocks.described()}
    elif readings:
        metadata["clock_readings"] = readings
    if request.factor != 1:
        later.append(downsampling.Downsample(request.factor))
        flat = downsampling.PASSBAND * data.fs / request.factor / 2
        metadata["passband"] = min(metadata.get("passband", flat), flat)
    if request.tcb:
        later.append(SumParts(mix))

    fit = request.ttl
    if fit is True:
        fit = survey_tilt(source, overview, request.ttl_span, request.order, backend, spread)
    earlier = _corrections(fit, overview) if isinstance(fit, TTLFit) else []
    if earlier:
        metadata["ttl"] = fit
    settings |= {
        "closure": dict(zip(request.combinations, closed, strict=True)),
        "ttl": bool(earlier),
        "ranging_biases_removed": len(earlier) > 1,
        "tcb": request.tcb,
        "downsample": _plain(request.factor),
        "tile": max(plan.tiles.length for plan in tdi.plans) * (backend != "numpy"),
    }
    spare = slip_reach(data.fs, filter_delay(data.metadata)) + 1 if data.total else 0
    return Pipeline((*earlier, tdi, *later), t0, request.factor, settings, metadata, spare)


def _wants_clock(request: Request, metadata: Mapping[str, Any]) -> bool:
    if request.clock and metadata.get("proper_time"):
        warnings.warn(
            "these data are in proper time: their time stamps have no clock noise, so subtraction "
            "would only add noise, and is left out. Pass clock=False, or --no-clock",
            DataWarning,
            stacklevel=4,
        )
        return False
    return request.clock


def _corrections(fit: TTLFit, overview: Overview) -> list[Stage]:
    tilt = SubtractTilt.planned(fit, overview.tables.arms)
    return [RemoveBiases(fit), tilt] if has_biases(fit) else [tilt]


def _settings(overview: Overview, clock: bool, order: int, backend: str) -> dict[str, Any]:
    """How a result was made, and what its theory depends on, as plain values."""
    data, (arms, beat_notes, modulation, _), span = overview
    settings = {
        "clock": clock,
        "modulation_corrected": clock and data.ref_sideband is not None,
        "order": order,
        "backend": backend,
        "total": data.total,
        "streams": list(streams_of(data)),
        "light_times": _typical(arms.light_times),
        "flexing": _flexing(arms, span),
    }
    if beat_notes:
        settings["sci_beat_notes"] = _typical(beat_notes.sci)
        settings["ref_beat_notes"] = _typical(beat_notes.ref)
    if modulation:
        settings["modulation_frequencies"] = dict(modulation)
    return settings


def _flexing(arms: Arms, span: tuple[int, int]) -> list[list[float]]:
    """The delays in seconds and their rates, in the middle of the span."""
    before, after = coarse_delays(arms, (span[1] - span[0]) / 2 + np.array([-8.0, 8.0])).T
    return [((before + after) / 2 / arms.sampling.fs).tolist(), ((after - before) / 16).tolist()]


def _typical(rows: np.ndarray) -> dict[str, float]:
    means = np.clip(np.nan_to_num(rows), BEAT_NOTE.least, BEAT_NOTE.most).mean(axis=1)
    return dict(zip(LINKS, means.tolist(), strict=False))


def _plain(factor: Fraction) -> float:
    return factor.numerator if factor.denominator == 1 else float(factor)

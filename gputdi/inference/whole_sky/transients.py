"""The global fit's jobs that find and fit mergers and glitches.

A job's data have all other known sources subtracted, and gaps at the glitches. Times are in
seconds, at the constellation unless they are a merger's own value.
"""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.priors import Choices
from gputdi.inference.sources.merger.likelihood import MergerLikelihood, merger_likelihood
from gputdi.inference.sources.merger.parameters import mass_in_seconds, merger_of
from gputdi.inference.sources.merger.scan import Candidate
from gputdi.inference.sources.merger.search import (
    BETTER_THAN_A_GLITCH,
    MergerModes,
    Verdict,
    loudest_candidate,
    searched,
)
from gputdi.inference.whole_sky.workers import Days, SkyJob
from gputdi.model.sources.black_holes import BlackHoleBinary
from gputdi.records.quality import Event
from gputdi.utils.progress import no_progress

# A merger is dropped if it lowers chi squared by less, which noise does in a few days' search.
_LEAST_GAIN = 40.0


class Merger(NamedTuple):
    """A merger's best fit, with the other peaks of its posterior."""

    modes: np.ndarray  # (n, 11): the peaks' values, the best first
    arrival: float
    snr: float
    false_alarm: float

    @property
    def source(self) -> BlackHoleBinary:
        return merger_of(self.modes[0], BlackHoleBinary(), "ecliptic")

    @property
    def mass(self) -> float:
        """The total mass in seconds."""
        return mass_in_seconds(self.modes[0])


class Finding(NamedTuple):
    """What a job makes of a transient."""

    merger: Merger | None
    glitches: tuple[Event, ...]
    change: float  # the squared SNR of the difference from what was known before


@dataclass(frozen=True, eq=False)
class Scan(SkyJob[Candidate | None]):
    """Seeks the loudest short signal between two times. There is none if the days are all gaps."""

    times: tuple[float, float]

    def result(self) -> Candidate | None:
        if not self.days.residual.has_long_runs:
            return None
        return loudest_candidate(_likelihood(self.days, self.times))

    def unpacked(self, stored: bytes) -> Candidate | None:
        values = json.loads(stored)
        return values and Candidate(*values)


@dataclass(frozen=True, eq=False)
class _FitJob(SkyJob[Finding]):
    """Fits a merger between two barycentric times."""

    times: tuple[float, float]

    def unpacked(self, stored: bytes) -> Finding:
        merger, glitches, change = json.loads(stored)
        merger = merger and Merger(np.array(merger[0]), *merger[1:])
        return Finding(merger, tuple(Event(*each) for each in glitches), change)


@dataclass(frozen=True, eq=False)
class Search(_FitJob):
    """Tells a merger from glitches, with no guess."""

    def result(self) -> Finding:
        verdict = searched(_likelihood(self.days, self.times), no_progress)
        merger = verdict.modes and _merger(verdict.likelihood, verdict.modes, verdict.false_alarm)
        glitches = _glitches(verdict)
        change = sum(each.size**2 for each in glitches) + (merger.snr**2 if merger else 0.0)
        return Finding(merger, glitches, change)


@dataclass(frozen=True, eq=False)
class Refit(_FitJob):
    """Fits a known merger again, which the days hold. It is dropped if the data do not need it.

    A merger that was found beside other sources may sit on a lesser peak, which no refit leaves.
    So a refit that goes `afresh` also searches, and keeps the better fit.
    """

    merger: Merger
    afresh: bool

    def result(self) -> Finding:
        known = self.merger
        plain = _likelihood(self.days, self.times)
        likelihood = plain.with_artefacts_freed(known.modes[0])
        fits = [MergerModes.near(likelihood, known.modes)]
        least_gain = _LEAST_GAIN
        glitches: tuple[Event, ...] = ()
        if self.afresh:
            verdict = searched(plain, no_progress)
            if verdict.modes:
                fits.append(MergerModes.near(likelihood, verdict.modes.values))
            elif glitches := _glitches(verdict):
                least_gain = sum(each.size**2 for each in glitches) + BETTER_THAN_A_GLITCH

        gains = 2 * likelihood.exact(np.array([each.best for each in fits]))
        if gains.max() < least_gain:
            return Finding(None, glitches, known.snr**2)
        best = fits[gains.argmax()]
        view = likelihood.view
        before, after = (plain.templates.dense(view, each) for each in (known.modes[0], best.best))
        merger = _merger(likelihood, best, known.false_alarm)
        return Finding(merger, (), view.snr_of(after - before) ** 2)


def _likelihood(days: Days, times: tuple[float, float]) -> MergerLikelihood:
    """That of a merger between two barycentric times."""
    noise = AssumedNoise(days.residual, days.instrument, days.noise)
    choices = Choices(priors={"merger_time": times})
    return merger_likelihood(BlackHoleBinary(), days.residual, noise, choices)


def _merger(likelihood: MergerLikelihood, modes: MergerModes, false_alarm: float) -> Merger:
    view = likelihood.view
    snr = view.snr_of(likelihood.templates.dense(view, modes.best))
    return Merger(modes.values, likelihood.arrival(modes.best), snr, false_alarm)


def _glitches(verdict: Verdict) -> tuple[Event, ...]:
    """The candidates that were no mergers. Their `size` is their SNR as glitches."""
    return tuple(each.gap.event for each in verdict.rejected)

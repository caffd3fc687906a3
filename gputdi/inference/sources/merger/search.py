"""Finds the loudest merger in a record, past any glitches that are louder.

`scan.py` finds the loudest short signal, and `inspirals.py` a merger that the data's end hides.
`glitches.py` fits a glitch to it, and `shape.py` a merger's masses and spins. If the merger fits
better, `sky_modes.py` finds the rest of its values.

A `Candidate` is a scan's peak: a time and a total mass in seconds, and a squared SNR as its
`statistic`. A shape is a fit of the masses, the spins and the time, with free amplitudes in place
of the distance and the angles. A mode is a peak of the posterior, as a point in the coordinates of
a chart. A gain is by how much a fit lowers chi squared, which is its squared SNR.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gputdi.inference.optimize import Minimum
from gputdi.inference.residual import Residual
from gputdi.inference.sources.base import FALSE_ALARM_RATE, Detection
from gputdi.inference.sources.merger.bank import Starts, ranked_starts
from gputdi.inference.sources.merger.chart import Chart
from gputdi.inference.sources.merger.glitches import FittedGlitch, best_glitch
from gputdi.inference.sources.merger.inspirals import edges_near, inspiral_starts, scan_inspirals
from gputdi.inference.sources.merger.laplace import LaplaceModes
from gputdi.inference.sources.merger.likelihood import (
    MergerLikelihood,
    TimedEvent,
    region_of,
    timed_transients,
)
from gputdi.inference.sources.merger.parameters import (
    LIGHT_TIME,
    MASS1,
    MASS2,
    TIME,
    mass_in_seconds,
)
from gputdi.inference.sources.merger.scan import SCANNED, TYPICAL_RATIO, Candidate, scan
from gputdi.inference.sources.merger.shape import fitted_shapes, most_of_noise
from gputdi.inference.sources.merger.sky_modes import points_of, refitted_modes, sky_modes
from gputdi.inference.sources.merger.templates import last_part
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.records.quality import Event
from gputdi.spectra.tapers import SHORTEST_RAMP
from gputdi.utils.aliases import Progress

# The scan's total masses, in solar masses.
_SCANNED_MASSES = 1e5, 5e7
# After so many glitches the search gives up.
_MOST_GLITCHES = 8
# A merger must fit better than a glitch by this much in chi squared.
BETTER_THAN_A_GLITCH = 20.0
# It must also explain this share of the transient's power, of which another merger may have some.
_LEAST_EXPLAINED = 0.25
# A glitch's gap lasts for so many of its decay times.
_DECAYS_IN_A_GAP = 12
# In seconds: the gap reaches so much further on each side.
_GAP_MARGIN = 500.0
# In seconds: a transient that lasts longer is not taken for a glitch without a fit.
_LONGEST_GLITCH = 5000.0
# A heavy template may match a cut-off inspiral up to so many of its total masses before the edge.
MASSES_TO_AN_EDGE = 500
# The progress bar counts the scan, the fit of the shape, and that of the sky.
_STEPS = 3
# Two sets of gaps are the same if their tapers differ by less than this.
_SAME_GAPS = 0.5


class RejectedCandidate(NamedTuple):
    """A transient that a glitch fits about as well as a merger, or that neither explains."""

    glitch: FittedGlitch
    merger_gain: float  # in chi squared
    peak_time: float  # the scan's, in seconds

    @property
    def gap(self) -> TimedEvent:
        """The times that cover both the glitch and the scan's peak."""
        place, time, decay, gain = self.glitch
        start = min(time, self.peak_time) - _GAP_MARGIN
        stop = max(time + _DECAYS_IN_A_GAP * decay, self.peak_time) + _GAP_MARGIN
        return TimedEvent(Event("transient", start, stop, place, math.sqrt(gain)), start, stop)

    def __str__(self) -> str:
        glitch = self.glitch
        return (
            f"the transient at {glitch.time:.0f} s is no merger: a glitch in {glitch.place} fits "
            f"it at SNR {math.sqrt(glitch.gain):.1f}, and a merger at "
            f"{math.sqrt(self.merger_gain):.1f}"
        )


class MergerModes(NamedTuple):
    """The modes of a merger's posterior, with the best first."""

    chart: Chart
    minima: list[Minimum]

    @property
    def best(self) -> np.ndarray:
        """The values of the best."""
        return self.chart.values(self.minima[0].point)

    @property
    def values(self) -> np.ndarray:
        """The values (n, 11) of all."""
        return self.chart.values(points_of(self.minima))

    @staticmethod
    def near(likelihood: MergerLikelihood, values: np.ndarray) -> "MergerModes":
        """The modes that a fit reaches from known ones' values (n, 11), the best first."""
        chart = likelihood.templates.chart(likelihood.arrival(values[0]), likelihood.priors)
        points = np.clip(chart.points(values), *chart.limits.T)
        minima = refitted_modes(likelihood.templates, likelihood.view, chart, points)
        return MergerModes(chart, minima)

    @property
    def laplace(self) -> LaplaceModes:
        return LaplaceModes.of(self.chart, self.minima)


@dataclass(frozen=True, eq=False, kw_only=True)
class MergerDetection(Detection[MergerLikelihood]):
    """Its likelihood has gaps at the glitches, and is referred to the merger if there is one."""

    modes: MergerModes | None
    rejected: tuple[RejectedCandidate, ...]


class Verdict(NamedTuple):
    """What a search makes of a record, before any work for the posterior."""

    likelihood: MergerLikelihood  # with gaps at the glitches
    modes: MergerModes | None  # of the loudest merger, if there is one
    candidate: Candidate  # the last scan's
    false_alarm: float  # of that, or of an inspiral that matches better
    rejected: tuple[RejectedCandidate, ...]


def find_merger(likelihood: MergerLikelihood, progress: Progress) -> MergerDetection:
    """The loudest merger within the priors. Louder glitches become gaps in the data."""
    likelihood, modes, candidate, false_alarm, rejected = searched(likelihood, progress)
    if modes:
        return detection_of(likelihood, modes, false_alarm, rejected)
    # There is no merger: what remains is too faint, or every candidate was a glitch. The last one
    # may then be loud, so the false alarm is raised to the rate that counts as no detection.
    return MergerDetection(
        likelihood=likelihood.with_noise_checked(None),
        best=_values_of(candidate, likelihood.priors.bounds),
        false_alarm=max(false_alarm, FALSE_ALARM_RATE),
        set_aside=tuple(each.event for each in likelihood.set_aside),
        modes=None,
        rejected=rejected,
    )


def searched(likelihood: MergerLikelihood, progress: Progress) -> Verdict:
    """Scan and fit, until the loudest candidate is a merger or is too faint."""
    rejected: tuple[RejectedCandidate, ...] = ()
    for _ in range(_MOST_GLITCHES):
        progress(0, _STEPS)
        glitches = tuple(each.gap for each in rejected)
        likelihood = likelihood.setting_aside(glitches)
        candidate = loudest_candidate(likelihood)
        inspiral = _hidden_merger(likelihood, candidate)
        loudest = inspiral if inspiral and inspiral.statistic > candidate.statistic else candidate
        if loudest.false_alarm >= FALSE_ALARM_RATE:
            break

        for others in _gaps_to_try(likelihood, loudest):
            alone = likelihood.setting_aside(glitches + others).with_trends_freed(
                loudest.time, loudest.mass
            )
            fit = _merger_or_glitch(alone, candidate, loudest, progress)
            if isinstance(fit, MergerModes):
                return Verdict(alone, fit, candidate, loudest.false_alarm, rejected)
            glitch = fit
        rejected += (glitch,)
    likelihood = likelihood.setting_aside(tuple(each.gap for each in rejected))
    return Verdict(likelihood, None, candidate, loudest.false_alarm, rejected)


def loudest_candidate(likelihood: MergerLikelihood) -> Candidate:
    """The scan's highest peak within the priors."""
    return scan(likelihood.templates, likelihood.view, *_scanned_ranges(likelihood))


def _scanned_ranges(likelihood: MergerLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """The limits of a scan's total masses and of its times, all in seconds."""
    bounds = likelihood.priors.bounds
    masses = np.clip(_SCANNED_MASSES, *(bounds[MASS1] + bounds[MASS2])) * SOLAR_MASS
    # The prior is on the time at the barycentre, and the scans take that at the constellation.
    return masses, bounds[TIME] + [-LIGHT_TIME, LIGHT_TIME]


def among_transients(detection: MergerDetection, rest: Residual) -> MergerDetection:
    """The detection with gaps at the transients of `rest`, the residual less the best merger.

    The search had gaps at all other transients, some of which may have been the merger's inspiral.
    It had none at the merger's own, which may hide a glitch.
    """
    assert detection.modes
    likelihood = detection.likelihood
    best = detection.best
    left = likelihood.apart_from(
        likelihood.arrival(best), mass_in_seconds(best), timed_transients(rest)
    )
    gaps = tuple(each.gap for each in detection.rejected) + left
    changed = likelihood.setting_aside(gaps)
    # The same transient's limits differ a little once the merger is gone, which changes nothing.
    if float(np.abs(changed.host_view.taper - likelihood.host_view.taper).max()) < _SAME_GAPS:
        return detection
    modes = MergerModes.near(changed, detection.modes.values)
    return detection_of(changed, modes, detection.false_alarm, detection.rejected)


def detection_of(
    likelihood: MergerLikelihood,
    modes: MergerModes,
    false_alarm: float,
    rejected: tuple[RejectedCandidate, ...],
) -> MergerDetection:
    """The detection of a merger, with the noise that it leaves."""
    # The scan may have misjudged the mass, on which the free trends depend.
    freed = likelihood.with_artefacts_freed(modes.best)
    checked = freed.with_noise_checked(modes.best)
    has_other_trends = freed.host_view.free_trends != likelihood.host_view.free_trends
    # The modes were fitted under the search's noise. That may differ from the final noise if
    # either of the two was scaled to the data.
    if has_other_trends or checked.noise.measured or likelihood.noise.measured:
        modes = MergerModes.near(checked, modes.values)
    return MergerDetection(
        likelihood=checked.referred_to(modes.best, region_of(modes.laplace)),
        best=modes.best,
        false_alarm=false_alarm,
        set_aside=tuple(each.event for each in likelihood.set_aside),
        modes=modes,
        rejected=rejected,
    )


def _hidden_merger(likelihood: MergerLikelihood, candidate: Candidate) -> Candidate | None:
    """The best inspiral that runs into a gap or the record's end, where one may well be.

    That is at the time of the user's guess, or else just after the scan's candidate: an inspiral
    that is cut off looks like a merger of a higher mass.
    """
    view = likelihood.host_view
    edges = []
    if likelihood.guess.merger_time is not None:
        edges = edges_near(view, likelihood.guess.merger_time)
    if not edges and candidate.false_alarm < FALSE_ALARM_RATE:
        edges = edges_near(view, candidate.time, wait=MASSES_TO_AN_EDGE * candidate.mass)
    ranges = _scanned_ranges(likelihood)
    found = [scan_inspirals(likelihood.templates, view, edge, *ranges) for edge in edges]
    return max(found, key=lambda inspiral: inspiral.statistic, default=None)


def _gaps_to_try(
    likelihood: MergerLikelihood, candidate: Candidate
) -> Iterator[tuple[TimedEvent, ...]]:
    """The record's other transients, as gaps for each try at fitting a candidate.

    A merger's last orbits are often listed as transients of their own, and the taper of a gap at
    one of them would hide the merger. So the first try leaves those near the candidate in the data.
    """
    others = likelihood.apart_from(candidate.time, candidate.mass, likelihood.transients)
    if candidate.edge is not None:
        # The inspiral is all that there is to fit, and may itself be listed as transients.
        others = tuple(each for each in others if each.stop - each.start < _LONGEST_GLITCH)
    last_seen = likelihood.original_view.last_time_with_data(candidate.time)
    first = last_seen - SCANNED * candidate.mass - SHORTEST_RAMP
    last = last_seen + SHORTEST_RAMP
    distant = tuple(each for each in others if each.stop < first or each.start > last)
    yield distant
    if distant != others:
        yield others


def _merger_or_glitch(
    likelihood: MergerLikelihood, candidate: Candidate, loudest: Candidate, progress: Progress
) -> MergerModes | RejectedCandidate:
    """Fit both, and keep the merger only if it is clearly better.

    `loudest` is the scan's own `candidate`, or else an inspiral that matches better.
    """
    templates = likelihood.templates
    view = likelihood.host_view
    part = last_part(view, loudest.time, loudest.mass, SCANNED)
    glitch = best_glitch(templates, last_part(view, candidate.time, candidate.mass, SCANNED))
    gain_to_beat = glitch.gain + BETTER_THAN_A_GLITCH

    # The shape's free amplitudes fit at least as well as any merger, so it may settle the matter.
    starts = _starts(likelihood, candidate, loudest)
    shapes = fitted_shapes(templates, part, loudest, starts, glitch.gain)
    progress(1, _STEPS)
    excess = part.snr_of(part.data) ** 2 - most_of_noise(part)
    if shapes[0].gain <= max(gain_to_beat, _LEAST_EXPLAINED * excess):
        return RejectedCandidate(glitch, shapes[0].gain, candidate.time)

    chart = templates.chart(loudest.time, likelihood.priors)
    modes = MergerModes(chart, sky_modes(templates, likelihood.view, chart, shapes))
    progress(2, _STEPS)
    # Twice the log-likelihood is the gain of the full merger, on the same part as the shape's.
    gain = 2 * float(part.log_likelihood_of(templates.dense(part, modes.best)))
    if gain <= gain_to_beat:
        return RejectedCandidate(glitch, max(gain, 0.0), candidate.time)
    return modes


def _starts(likelihood: MergerLikelihood, candidate: Candidate, loudest: Candidate) -> Starts:
    """Where the fits of the `loudest` candidate's shape start."""
    templates, view = likelihood.templates, likelihood.host_view
    if loudest.edge is None or loudest.time < loudest.edge:
        # The data hold the merger, if only under the taper.
        part = last_part(view, candidate.time, candidate.mass, SCANNED)
        from_the_bank = ranked_starts(templates, part, candidate)
        if loudest.edge is None:
            return from_the_bank
        from_the_bank = from_the_bank.later_by(candidate.time - loudest.time)
        return inspiral_starts(templates, view, loudest).beside(from_the_bank)
    return inspiral_starts(templates, view, loudest)


def _values_of(candidate: Candidate, bounds: np.ndarray) -> np.ndarray:
    """The values of the scan's template, with the priors' middles for those that it lacks."""
    values = bounds.mean(axis=1)
    values[MASS2] = candidate.mass / SOLAR_MASS / (1 + TYPICAL_RATIO)
    values[MASS1] = TYPICAL_RATIO * values[MASS2]
    values[TIME] = candidate.time
    return np.asarray(values)

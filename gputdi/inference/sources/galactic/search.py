"""From the F-statistic's peaks to the detection of one binary, alone or among its neighbours."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gputdi.engine.devices import host_backend
from gputdi.inference.sources.base import CONFIDENCE, Detection
from gputdi.inference.sources.galactic import f_statistic
from gputdi.inference.sources.galactic.climbing import Fits
from gputdi.inference.sources.galactic.f_statistic import GridSearch
from gputdi.inference.sources.galactic.likelihood import BinaryLikelihood
from gputdi.inference.sources.galactic.neighbours import (
    MOST_NEIGHBOURS,
    fit_neighbourhood,
    with_source_in_band,
    without_their_errors,
)
from gputdi.inference.sources.galactic.parameters import AMPLITUDE, FREQUENCY
from gputdi.utils.aliases import Progress

# The upper limit comes from so many of the prior's binaries.
_LIMIT_DRAWS = 400


@dataclass(frozen=True, eq=False, kw_only=True)
class BinaryDetection(Detection[BinaryLikelihood]):
    """A galactic binary's peaks."""

    peaks: Fits  # of one binary each, the highest first
    # The values (8,) of the source in a joint fit with its neighbours, free of the user's priors.
    # Only `among_neighbours` sets it, and only after a detection. So None means that the first
    # search found nothing, or that no neighbours were sought, and `checks.py` has nothing to check.
    # If it is set though nothing is `detected`, what was found is a binary beyond the priors.
    free_fit: np.ndarray | None = None


def find_binary(likelihood: BinaryLikelihood, progress: Progress) -> BinaryDetection:
    """The highest peaks of the F-statistic within the priors."""
    found = f_statistic.search(likelihood.view, likelihood.priors, progress)
    return _judged(likelihood, found)


def among_neighbours(detection: BinaryDetection) -> BinaryDetection:
    """Fit the other binaries of the band, subtract them, and search for the source again.

    That undoes the detection if it was only the side lobe of a binary beyond the priors.
    They are sought within `likelihood.surroundings`: priors that are wide enough to hold any binary
    that can overlap the source.
    """
    if not detection.detected:
        return detection
    likelihood = detection.likelihood
    view = likelihood.view
    around = fit_neighbourhood(
        view, likelihood.surroundings, detection.peaks.first_binaries, likelihood.noise
    )
    band = likelihood.priors.bounds[FREQUENCY]
    around = with_source_in_band(view, around, likelihood.surroundings, band)
    # The chains that follow take small steps, at each of which a GPU would make the host wait.
    backend = host_backend() if likelihood.backend == "cuda" else likelihood.backend
    likelihood = replace(likelihood, backend=backend)
    if not len(around.neighbours):
        return replace(detection, likelihood=likelihood, free_fit=around.source)

    # The grid's FFTs cannot allow for the neighbours' errors, so only its peaks do.
    subtracted = view.minus(view.summed_template(around.neighbours))
    found = f_statistic.search(subtracted, likelihood.priors)
    marginalised = without_their_errors(subtracted, around)
    starts = np.vstack([found.peaks.first_binaries, around.source])
    found = found._replace(peaks=f_statistic.peaks_from(marginalised, likelihood.priors, starts))

    likelihood = replace(likelihood, host_view=marginalised.on_backend(host_backend()))
    neighbours = tuple(map(likelihood.described, around.neighbours))
    return replace(_judged(likelihood, found), neighbours=neighbours, free_fit=around.source)


def is_complete(detection: BinaryDetection) -> bool:
    """Whether the source and fewer neighbours than make a crowd leave only noise in the band."""
    # A source just beyond its priors is followed later, and until then only the free fit holds it.
    sources = detection.peaks.first_binaries[0], detection.free_fit
    powers = (detection.likelihood.power_left_by(each) for each in sources if each is not None)
    left = min(powers, key=lambda power: power.ratio)
    leaves_noise = left.ratio < 1 or not left.differs
    return leaves_noise and len(detection.neighbours) < MOST_NEIGHBOURS


def _judged(likelihood: BinaryLikelihood, found: GridSearch) -> BinaryDetection:
    """The detection that a search amounts to: its best values, false alarm and upper limit."""
    priors = likelihood.priors
    highest = found.peaks.first_binaries[0]
    # The F-statistic always frees amplitude, inclination, polarisation and phase. So the values
    # that the user fixed are put back, and the others are clipped to their priors below.
    with_fixed_values = priors.completed(highest[priors.free], priors.free)
    return BinaryDetection(
        likelihood=likelihood,
        best=np.clip(with_fixed_values, *priors.limits.T),
        false_alarm=found.false_alarm(likelihood.noise),
        upper_limit=_upper_limit(likelihood, found.peaks.statistics[0]),
        peaks=found.peaks,
    )


def _upper_limit(likelihood: BinaryLikelihood, statistic: float) -> float:
    """The amplitude at which 95% of the prior's binaries would exceed a peak's F-statistic."""
    view = likelihood.host_view
    excess = likelihood.noise.excess  # the most power that the data may have over the noise in use
    random = np.random.default_rng(0)  # so that the same data give the same limit
    draws = likelihood.priors.drawn(random, (_LIMIT_DRAWS, 1))
    # With ln A = 0, a template's norm is its squared SNR for a unit amplitude.
    draws[..., AMPLITUDE] = 0.0
    norms = view.products(view.templates(draws)).gram.real.ravel()
    snr_per_amplitude = np.sqrt(norms / excess)
    peak_snr = math.sqrt(max(statistic, 0.0) / excess)
    # Noise moves a binary's measured SNR by about 1, so each draw gets its own such shift.
    needed_snr = peak_snr + random.standard_normal(_LIMIT_DRAWS)
    return float(np.quantile(needed_snr / snr_per_amplitude, CONFIDENCE))

"""Signs that a merger's fit is cut off by its priors, or is not accurate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gputdi.inference.optimize import curvature
from gputdi.inference.priors import Choices
from gputdi.inference.sampling.ensemble import Chains
from gputdi.inference.sources.base import Objection, SecondTry, edge_objection
from gputdi.inference.sources.merger.chains import CHECKED, NOTABLE_ERROR, heterodyne_errors
from gputdi.inference.sources.merger.laplace import least_squares
from gputdi.inference.sources.merger.likelihood import MergerLikelihood
from gputdi.inference.sources.merger.parameters import (
    MASS1,
    MASS2,
    MERGER_PARAMETERS,
    TIME,
    WIDER_PRIORS,
)
from gputdi.inference.sources.merger.search import MergerDetection
from gputdi.utils.covariance import covariance_of

# A peak at a limit leans on it if the data would put it so many standard errors beyond.
_LEANING_SIGMAS = 5.0
# A fit is wrong if its likelihood's errors could move a mean by so many standard errors.
_WRONG = 1.0
# If a first few samples show notable errors, so many times as many tell how much those matter.
_CLOSER_LOOK = 8
# A mass within this factor of a limit is near it. A chart limits the chirp mass, and not each mass.
_NEAR_A_LIMIT = 1.5


def second_try(detection: MergerDetection, choices: Choices) -> SecondTry | None:
    """Wider priors or a better guess of the time, if default priors cut the posterior off.

    A prior that the user gave is never changed. This is None if no change is left to make.
    """
    if not detection.detected:
        return None
    given = dict(choices.priors or {})
    missed = [name for name in _cut_off_parameters(detection) if name not in given]
    if not _is_near_a_mass_limit(detection):
        # The masses are then cut off by the waveform's largest ratio, which no prior can move.
        missed = [name for name in missed if name not in ("mass1", "mass2")]
    missed = [name for name in missed if name == "merger_time" or name in WIDER_PRIORS]
    guess = detection.likelihood.guess
    priors = dict(given)
    # The default prior on the time is centred on the guess, so a new guess moves it. Without a
    # guess it covers the whole record already.
    if "merger_time" in missed and guess.merger_time is not None:
        guess = replace(guess, merger_time=float(detection.best[TIME]))
    if "distance" in missed:
        priors["distance"] = WIDER_PRIORS["distance"]
    # Both are widened, since the fit moves in chirp mass and ratio only if their priors are alike.
    if {"mass1", "mass2"} & set(missed):
        priors = {name: WIDER_PRIORS[name] for name in ("mass1", "mass2")} | priors
    if guess is detection.likelihood.guess and priors == given:
        return None
    reason = f"the default prior on {missed[0]} misses the merger, so the fit follows it beyond"
    return SecondTry(guess, choices._replace(priors=priors), reason)


def _is_near_a_mass_limit(detection: MergerDetection) -> bool:
    """Whether either of the best masses lies near or beyond a limit of its prior."""
    masses = detection.best[[MASS1, MASS2]]
    low, high = detection.likelihood.priors.bounds[[MASS1, MASS2]].T
    return bool(((masses < _NEAR_A_LIMIT * low) | (masses > high / _NEAR_A_LIMIT)).any())


def merger_objections(detection: MergerDetection, chains: Chains) -> Iterator[Objection]:
    """Objections of a peak at an edge of the priors, of the heterodyne's error, and of glitches.

    The heterodyne is the fast approximate likelihood that the chains used. `detection.rejected` has
    the louder transients that the search took for glitches.
    """
    if detection.detected:
        yield from map(edge_objection, _cut_off_parameters(detection))
        shift = _largest_shift(detection.likelihood, chains)
        if shift > NOTABLE_ERROR:
            yield Objection(
                f"the heterodyned likelihood's errors may move a mean by up to {shift:.2g} of its "
                "standard error",
                is_fatal=shift > _WRONG,
            )
    if detection.rejected:
        reasons = "; ".join(map(str, detection.rejected))
        yield Objection(f"{reasons}. The fit takes such a time as a gap")


def _largest_shift(likelihood: MergerLikelihood, chains: Chains) -> float:
    """The most, in standard errors, by which dense templates could move any mean of the samples.

    They would weight each sample. By the Cauchy-Schwarz inequality, weights move a mean by at most
    their spread over their own mean.
    """
    random = np.random.default_rng(0)
    errors = heterodyne_errors(likelihood, chains, random)
    if np.abs(errors).max() > NOTABLE_ERROR:
        more = heterodyne_errors(likelihood, chains, random, _CLOSER_LOOK * CHECKED)
        errors = np.append(errors, more)
    weights = np.exp(errors - errors.max())
    return float(weights.std() / weights.mean())


def _cut_off_parameters(detection: MergerDetection) -> Iterator[str]:
    """The parameters whose best values the data push against their priors.

    The peak is judged in the chart, which is the fit's own coordinates. There the columns of mass1
    and mass2 may hold the chirp mass and the mass ratio, but are still called mass1 and mass2.
    """
    assert detection.modes
    chart, (best, *_) = detection.modes
    problem = least_squares(detection.likelihood.near, chart)
    _, pull, fisher = curvature(problem, best.point)
    # Newton's step, in standard errors, is about how far the peak would move without the limits.
    covariance = covariance_of(fisher)
    sigmas_beyond = np.abs(covariance @ pull) / np.sqrt(np.diag(covariance))
    to_the_limit = np.abs(problem.limits - best.point[:, None]).min(axis=1)
    for column in chart.priors.free:
        leans = to_the_limit[column] < 1e-9 and sigmas_beyond[column] > _LEANING_SIGMAS
        # The chart's limits on the masses and the time are not those of the priors, so the best
        # values may also lie beyond the priors without touching a limit.
        if leans or not chart.priors.inside(detection.best, [column]):
            yield MERGER_PARAMETERS[column]

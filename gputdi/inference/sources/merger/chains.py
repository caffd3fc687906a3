"""A merger's posterior in its chart, with a heterodyne that trial runs have shown to hold.

The chart is the set of coordinates in which chains move: it turns points into a user's values. The
heterodyne, `likelihood.near`, is a fast likelihood that holds near some reference values. In it a
polynomial surrogate stands for the waveform, and is valid where its `extent` is at most 1. Dense
templates are sampled as the data are, and so are slow but hold everywhere.
"""

from functools import partial

import numpy as np

from gputdi.inference.sampling.ensemble import Chains, Target, chain_count, sample
from gputdi.inference.sampling.moves import BlockMoves
from gputdi.inference.sources.base import no_progress
from gputdi.inference.sources.merger.coordinates import ChainCoordinates
from gputdi.inference.sources.merger.laplace import LaplaceModes
from gputdi.inference.sources.merger.likelihood import SPARE_DRAWS, MergerLikelihood, enough_of
from gputdi.inference.sources.merger.parameters import (
    INCLINATION,
    LATITUDE,
    LONGITUDE,
    has_allowed_masses,
)
from gputdi.inference.sources.merger.search import MergerDetection
from gputdi.model.sky import wave_axes

# A trial run keeps so many steps.
_TRIAL_STEPS = 60
# There are at least so many trial runs, and at most so many.
_LEAST_TRIALS = 2
_MOST_TRIALS = 6
# A heterodyne that errs gets more knots and a higher degree, up to so often.
_MOST_ATTEMPTS = 3
# That has helped if it leaves this share of the error.
_BETTER = 0.7
# The rounds in which the chains settle in each run.
_SETTLING = 4
# A new surrogate reaches so many times as far as the samples.
_ROOM = 1.7
# The chains have left the surrogate if any sample lies beyond this share of its range.
_SAFE_EXTENT = 0.9
# So many samples are checked against dense templates.
_CHECKED = 12
# Their log-likelihoods may differ by this much.
TOLERATED_ERROR = 0.15
# In telling a sample's image, the inclination counts this much beside the sky.
_INCLINATION_WEIGHT = 0.3


def merger_target(detection: MergerDetection, chains: int, random: np.random.Generator) -> Target:
    """The posterior, with at least so many chains, which start where the last trial run ended.

    Each trial run shows more of the posterior, to which the next one's coordinates and moves are
    fitted. If the heterodyne is inaccurate there, or the run nears the edge of its surrogate, the
    likelihood is referred to the run's best values.
    """
    assert detection.modes
    likelihood = detection.likelihood
    priors = likelihood.priors
    modes = detection.modes.laplace
    coordinates = ChainCoordinates.of(likelihood, modes.chart)
    values = _starts(likelihood, modes, chain_count(chains, len(priors.free)), random)
    samples = values[:0]
    attempt, last_error = 0, np.inf
    for count in range(1, _MOST_TRIALS + 1):
        target = _target(coordinates, modes, values, samples, random)
        trial = sample(target, priors, _TRIAL_STEPS, random, no_progress)
        values, samples = trial.values[-1], trial.flat
        error = heterodyne_error(likelihood, trial, random)
        extent = likelihood.near.extent(samples).max()
        # More knots cannot mend every error, and are not tried again once they have failed to.
        needs_knots = TOLERATED_ERROR < error < _BETTER * last_error and attempt < _MOST_ATTEMPTS
        is_sound = not needs_knots and extent < _SAFE_EXTENT
        if DEBUG:
            DEBUG(count, error, extent, trial, target)
        if not is_sound and count < _MOST_TRIALS:
            if needs_knots:
                attempt, last_error = attempt + 1, error
            likelihood = likelihood.referred_to(trial.best, _about(samples, modes), attempt)
            coordinates = ChainCoordinates.of(likelihood, modes.chart)
        coordinates = coordinates.straightened(samples)
        if is_sound and count >= _LEAST_TRIALS:
            break
    return _target(coordinates, modes, values, samples, random)


DEBUG = False


def heterodyne_error(
    likelihood: MergerLikelihood, chains: Chains, random: np.random.Generator
) -> float:
    """The largest error in the log-likelihood of a few samples, against dense templates.

    An error that all samples share changes no posterior, and is left out.
    """
    checked = random.choice(len(chains.flat), _CHECKED)
    exact = likelihood.exact(chains.flat[checked])
    errors = exact - chains.log_likelihood.ravel()[checked]
    return float(np.abs(errors - np.median(errors)).max())


def sky_mode_labels(detection: MergerDetection, samples: np.ndarray) -> np.ndarray:
    """For samples (n, 11), the number of the nearest image of the best fit's sky.

    The images are the eight directions that the constellation hardly tells apart, in the order of
    `Chart.sky_images`. The best fit's own is number 0.
    """
    assert detection.modes
    chart, (best, *_) = detection.modes
    images = chart.sky_images(best.point)
    # The first axis is the wave's direction of travel, so a product of two is a cosine on the sky.
    of_images, _, _ = wave_axes(images[:, LONGITUDE], images[:, LATITUDE])
    of_samples, _, _ = wave_axes(samples[:, LONGITUDE], samples[:, LATITUDE])
    # A mirror image also has the mirrored inclination, which tells it apart near the plane.
    same_sense = np.outer(np.cos(samples[:, INCLINATION]), np.cos(images[:, INCLINATION]))
    likeness = of_samples @ of_images.T + _INCLINATION_WEIGHT * same_sense
    return np.asarray(likeness.argmax(axis=1))


def _starts(
    likelihood: MergerLikelihood, modes: LaplaceModes, count: int, random: np.random.Generator
) -> np.ndarray:
    """Values (count, 11) that are drawn from the modes, at which the posterior is not zero."""
    low, high = modes.chart.limits.T
    points = modes.drawn(SPARE_DRAWS * count, widest=1.0, random=random)
    is_inside = ((points >= low) & (points <= high)).all(axis=1)
    # Points beyond the limits are clipped only to be converted. `enough_of` then drops them.
    values = modes.chart.values(np.clip(points, low, high))
    return enough_of(values, is_inside & _is_allowed(likelihood, values), count)


def _is_allowed(likelihood: MergerLikelihood, values: np.ndarray) -> np.ndarray:
    """Whether values (n, 11) lie within the priors and the surrogate's range."""
    is_allowed = likelihood.priors.inside(values) & has_allowed_masses(values)
    return np.asarray(is_allowed & (likelihood.near.extent(values) <= 1))


def _about(samples: np.ndarray, modes: LaplaceModes) -> np.ndarray:
    """Values (n, 11) that span some samples, with room for the chains to go further."""
    chart = modes.chart
    points = chart.points(samples)
    centre = points.mean(axis=0)
    wider = chart.values(np.clip(centre + _ROOM * (points - centre), *chart.limits.T))
    return np.vstack([samples, wider[has_allowed_masses(wider)]])


def _target(
    coordinates: ChainCoordinates,
    modes: LaplaceModes,
    start: np.ndarray,
    samples: np.ndarray,
    random: np.random.Generator,
) -> Target:
    """The posterior, with chains that start at values (n, 11), and moves that suit some samples."""
    symmetry = coordinates.image if coordinates.has_images else None
    distinct = np.unique(samples, axis=0)
    earlier = coordinates.points(distinct) if len(distinct) else distinct[:, : modes.mixture.axes]
    moves = BlockMoves(coordinates.carried(modes), coordinates.blocks, symmetry, earlier, random)
    evaluate = partial(coordinates.evaluate, random=random)
    return Target(evaluate, coordinates.points(start), coordinates.periods, moves, _SETTLING)

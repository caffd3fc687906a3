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
from gputdi.inference.sources.merger.coordinates import ChainCoordinates
from gputdi.inference.sources.merger.laplace import LaplaceModes
from gputdi.inference.sources.merger.likelihood import MergerLikelihood, enough_of
from gputdi.inference.sources.merger.parameters import (
    INCLINATION,
    LATITUDE,
    LONGITUDE,
    has_allowed_masses,
)
from gputdi.inference.sources.merger.search import MergerDetection
from gputdi.model.sky import wave_axes
from gputdi.utils.progress import no_progress

# A trial run keeps so many steps.
_TRIAL_STEPS = 60
# The hot runs have this temperature, and are at least so many.
_HOT = 2.0
_LEAST_HOT_TRIALS = 2
# There are at most so many trial runs at each temperature.
_MOST_TRIALS = 4
# A heterodyne that errs gets more knots and a higher degree, up to so often.
_MOST_ATTEMPTS = 2
# That has helped if it leaves this share of the error.
_BETTER = 0.7
# The rounds in which the chains settle in each run.
_SETTLING = 3
# A new surrogate reaches so many times as far as the samples.
_ROOM = 1.4
# So many starts are drawn for each chain, since the priors may exclude most.
_SPARE_DRAWS = 40
# The chains have left the surrogate if any sample lies beyond this share of its range.
_SAFE_EXTENT = 0.9
# So many samples are checked against dense templates.
CHECKED = 12
# If their log-likelihoods differ by this much, the heterodyne gets more knots.
_TOLERATED_ERROR = 0.15
# It gets still more for an error of this size.
NOTABLE_ERROR = 0.3
# In telling a sample's image, the inclination counts this much beside the sky.
_INCLINATION_WEIGHT = 0.3


def merger_target(detection: MergerDetection, chains: int, random: np.random.Generator) -> Target:
    """The posterior, with at least so many chains, which start where the last trial run ended."""
    assert detection.modes
    trials = _Trials(detection.likelihood, detection.modes.laplace, chains, random)
    trials.explore()
    for _ in range(_MOST_TRIALS):
        if trials.learn_from(trials.run(temperature=1.0)):
            break
    return trials.target(temperature=1.0)


class _Trials:
    """What trial runs have shown of a posterior. Each one's coordinates and moves suit the last.

    If the heterodyne is inaccurate where a run went, or the run nears the edge of its surrogate,
    the likelihood is referred to the run's best values.
    """

    def __init__(
        self,
        likelihood: MergerLikelihood,
        modes: LaplaceModes,
        chains: int,
        random: np.random.Generator,
    ) -> None:
        self._modes = modes
        self._random = random
        self._coordinates = ChainCoordinates.of(likelihood, modes.chart)
        count = chain_count(chains, len(likelihood.priors.free))
        self._values = _starts(likelihood, modes, count, random)
        # The samples of the last run at a temperature of 1, and of the last hot one.
        self._samples = self._hot_samples = self._values[:0]
        self._attempt = 0  # how often the heterodyne has been given more knots
        self._last_error = np.inf  # what it erred by before the last of those

    def explore(self) -> None:
        """Run hot chains, which reach tails and lesser modes, until the surrogate holds them."""
        for count in range(1, _MOST_TRIALS + 1):
            hot = self.run(_HOT)
            self._hot_samples = _some_of(hot)
            is_within = self._is_within_the_surrogate(hot)
            self._refit(None if is_within else hot.best)
            if is_within and count >= _LEAST_HOT_TRIALS:
                return

    def learn_from(self, chains: Chains) -> bool:
        """Adapt to a run at a temperature of 1, and say whether the likelihood held there."""
        self._values, self._samples = chains.values[-1], _some_of(chains)
        error = abs(heterodyne_errors(self._coordinates.likelihood, chains, self._random)).max()
        # More knots cannot mend every error, and are not tried again once they have failed to.
        may_improve = error < _BETTER * self._last_error and self._attempt < _MOST_ATTEMPTS
        needs_knots = error > (NOTABLE_ERROR if self._attempt else _TOLERATED_ERROR) and may_improve
        if needs_knots:
            self._attempt += 1
            self._last_error = error
        has_held = not needs_knots and self._is_within_the_surrogate(chains)
        self._refit(None if has_held else chains.best)
        return has_held

    def run(self, temperature: float) -> Chains:
        """A short run, from where the last one ended."""
        priors = self._modes.chart.priors
        chains = sample(self.target(temperature), priors, _TRIAL_STEPS, self._random, no_progress)
        self._values = chains.values[-1]
        return chains

    def target(self, temperature: float) -> Target:
        """The posterior at this temperature."""
        coordinates = self._coordinates
        cold, hot = map(coordinates.points, (self._samples, self._hot_samples))
        moves = BlockMoves(
            coordinates.carried(self._modes),
            coordinates.blocks,
            coordinates.image if coordinates.has_images else None,
            earlier=cold if len(cold) and temperature == 1 else hot,
            wider=hot,
            random=self._random,
        )
        evaluate = partial(coordinates.evaluate, random=self._random)
        start = coordinates.points(self._values)
        periods = coordinates.periods
        return Target(evaluate, start, periods, moves, _SETTLING, self._renewed, temperature)

    def _renewed(self, chains: Chains) -> Target:
        """The target for another try, after a whole run whose chains have not mixed.

        Some of those stuck in a tail or a lesser mode, which hot chains leave far sooner.
        """
        self.learn_from(chains)
        return self.target(temperature=1.0)._replace(hotter=self.target(_HOT))

    def _is_within_the_surrogate(self, chains: Chains) -> bool:
        return bool(self._coordinates.likelihood.near.extent(chains.flat).max() < _SAFE_EXTENT)

    def _refit(self, new_reference: np.ndarray | None) -> None:
        samples = np.vstack([self._samples, self._hot_samples, self._values])
        if new_reference is not None:
            region = _about(samples, self._modes)
            likelihood = self._coordinates.likelihood
            likelihood = likelihood.referred_to(new_reference, region, self._attempt)
            self._coordinates = ChainCoordinates.of(likelihood, self._modes.chart)
        self._coordinates = self._coordinates.straightened(samples)


def _some_of(chains: Chains) -> np.ndarray:
    """The distinct values (n, 11) at evenly spread steps, which are as many as a trial run's."""
    steps = chains.values[:: max(len(chains.values) // _TRIAL_STEPS, 1)]
    return np.unique(steps.reshape(-1, steps.shape[-1]), axis=0)


def heterodyne_errors(
    likelihood: MergerLikelihood, chains: Chains, random: np.random.Generator, count: int = CHECKED
) -> np.ndarray:
    """By how much dense templates raise the log-likelihood of so many samples.

    An error that all samples share changes no posterior, and is left out.
    """
    checked = random.choice(len(chains.flat), count)
    errors = likelihood.exact(chains.flat[checked]) - chains.log_likelihood.ravel()[checked]
    return np.asarray(errors - np.median(errors))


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
    points = modes.drawn(_SPARE_DRAWS * count, widest=1.0, random=random)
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

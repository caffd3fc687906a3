"""The posterior of an inspiral's masses, spins and wait, from a trigger.

The data fix the frequency at two times far better than any of those. So a point has the logs of
these two frequencies, and then the log of the mass ratio and the spins. The harmonic that was seen
may be any of the loud ones, and each of those aliases gets the weight of its evidence.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gputdi.inference.early.likelihood import BlockLikelihood, Inspirals, Wave, carriers
from gputdi.inference.early.response import Response
from gputdi.inference.early.scan import LOUD_HARMONICS, TYPICAL_SHAPE, Trigger
from gputdi.inference.early.tracks import LEAST_WAIT, Tracks, harmonics
from gputdi.inference.early.whitening import Whitened
from gputdi.inference.sampling.tempering import Cloud, evolved, tempered
from gputdi.model.sources.black_holes import LARGEST_MASS_RATIO, LARGEST_SPIN
from gputdi.model.sources.constants import SOLAR_MASS

# The priors are uniform in the logs of the total mass and the mass ratio, the spins and the wait.
MASSES = 3e4, 1e8  # solar masses
LONGEST_WAIT = 40 * 86400.0
_SHAPES = np.array(
    [[0, -LARGEST_SPIN, -LARGEST_SPIN], [math.log(LARGEST_MASS_RATIO), LARGEST_SPIN, LARGEST_SPIN]]
)
# The model errs by about this share of the wave. That counts as noise within each factor of e in
# the wait, so no such stretch gives an SNR above its inverse.
_MODEL_ERROR = 0.035
# The two frequencies are taken where these shares of the squared SNR lie later.
_PIVOTS = 0.85, 0.15
# They start within this share of the trigger's, and gain at most so many cycles on those by the
# time that halves the squared SNR.
_START_CYCLES = 1.0
_START_SHARE = 0.25
# The first fit takes the data that hold this share of the squared SNR.
_FIRST_SHARE = 0.93
# The span then grows by this factor, for as long as the data before it hold this squared SNR.
_GROWTH = 4.0
_WORTH_ADDING = 12.0
# An alias is dropped if the log of its evidence is so far below the best's.
_HOPELESS = 8.0
_POINTS = 320
# The samples are taken in so many rounds, this many moves apart.
ROUNDS = 8
_MOVES_APART = 3


class Pivots(NamedTuple):
    """Coordinates for the inspirals whose harmonic `seen` is the trigger's."""

    ages: np.ndarray  # (2,): seconds before the end, the earlier first
    seen: int

    def inspirals(self, points: np.ndarray) -> tuple[Inspirals, np.ndarray]:
        """The inspirals at points (n, 5), and the log of the prior's density there."""
        shapes = np.clip(points[:, 2:], *_SHAPES)
        f = np.exp(points[:, :2]) * 2 / self.seen
        masses, waits, areas = Tracks(shapes).through(f, self.ages[0] - self.ages[1])
        waits = waits - self.ages[1]
        is_inside = (shapes == points[:, 2:]).all(axis=1) & (areas > 0)
        is_inside &= (masses > MASSES[0] * SOLAR_MASS) & (masses < MASSES[1] * SOLAR_MASS)
        is_inside &= (waits > LEAST_WAIT * masses) & (waits < LONGEST_WAIT)
        return Inspirals(masses, waits, shapes), np.where(
            is_inside, np.log(areas + 1e-300), -np.inf
        )


class _Alias(NamedTuple):
    pivots: Pivots
    likelihood: BlockLikelihood
    cloud: Cloud
    log_evidence: float

    @property
    def best(self) -> np.ndarray:
        """The likeliest point, as (1, 5)."""
        return self.cloud.points[[self.cloud.logs[1].argmax()]]


class InspiralFit(NamedTuple):
    """`samples` has `ROUNDS` rounds of points, and the rest is of the likeliest alias."""

    samples: Inspirals
    log_likelihood: np.ndarray
    acceptance: float
    wave: Wave
    data: Whitened  # with the weights that allow for the model's error
    likelihood: BlockLikelihood
    neighbours: Inspirals  # of the wave's inspiral, a small step along each coordinate
    widths: np.ndarray  # of a prior on those steps


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits whitened `values`, which may have had signals taken out."""

    data: Whitened
    values: np.ndarray
    response: Response
    trigger: Trigger

    @cached_property
    def _ages(self) -> np.ndarray:
        return np.asarray(self.data.end - self.data.times[::-1])

    @cached_property
    def _reference(self) -> Inspirals:
        return Inspirals(
            np.array([self.trigger.mass]), np.array([self.trigger.wait]), TYPICAL_SHAPE[None]
        )

    @cached_property
    def _powers(self) -> np.ndarray:
        """The trigger's squared SNR in each sample of full weight, from the newest back."""
        sizes, rest = carriers(self._reference, self.response, self._ages, 0.0)
        powers = (abs(sizes * rest)[:, harmonics().tolist().index(2)] ** 2).sum(axis=0)
        return np.asarray(powers * self.trigger.statistic / (powers @ self.data.weights[::-1]))

    @cached_property
    def _trusted(self) -> Whitened:
        in_a_factor_of_e = self._powers * (self.trigger.wait + self._ages) / self.data.step
        return self.data.weighted(1 / (1 + _MODEL_ERROR**2 * in_a_factor_of_e[::-1]))

    @cached_property
    def _gathered(self) -> np.ndarray:
        """The trusted squared SNR of the samples from the newest back to each."""
        return np.cumsum(self._powers * self._trusted.weights[::-1])

    def _age_with(self, share: Any, gathered: np.ndarray) -> Any:
        return self._ages[np.searchsorted(gathered, np.multiply(share, gathered[-1]))]

    @cached_property
    def _first_gathered(self) -> np.ndarray:
        """Of the data in which the scan has found the trigger."""
        last = np.searchsorted(
            whole := np.cumsum(self._powers * self.data.weights[::-1]), _FIRST_SHARE * whole[-1]
        )
        return self._gathered[: last + 1]

    def triggered_signal(self) -> np.ndarray:
        """The whitened signal of the trigger's own harmonic, on the data that it was found in."""
        span, data = self._ages[self._first_gathered.size - 1], self.data
        arguments = self._reference, span, data.end, self.trigger.statistic
        wave = BlockLikelihood(data, self.values, self.response, *arguments).best_wave(
            self._reference
        )
        own = replace(wave, amplitudes=wave.amplitudes * (harmonics() == 2)[:, None])
        return np.asarray(own(data, self.response) * (data.times >= data.end - span))

    def posterior(self, random: np.random.Generator) -> InspiralFit | None:
        """None if no inspiral within the priors runs through the trigger's frequencies."""
        ages = self._age_with(_PIVOTS, self._first_gathered) + np.array([self.data.step, 0])
        f = Tracks(TYPICAL_SHAPE[None]).frequencies(
            self._reference.masses, self.trigger.wait + ages[None]
        )[0][0]
        apart = np.abs(ages - self._age_with(0.5, self._first_gathered)) + self.data.step
        reach = np.minimum(_START_CYCLES / apart / f, _START_SHARE)
        box = np.hstack([np.log(f) + np.outer([-1, 1], reach), _SHAPES])
        last = self._first_gathered.size - 1
        aliases = _hopeful(
            self._started(Pivots(ages, m), box, last, random) for m in LOUD_HARMONICS
        )
        while aliases and self._gathered[-1] - self._gathered[last] > _WORTH_ADDING:
            last = min(int(_GROWTH * last), self._ages.size - 1)
            aliases = _hopeful(self._extended(each, last, random) for each in aliases)
        return self._sampled(aliases, random) if aliases else None

    def _likelihood(self, reference: Inspirals, last: int) -> BlockLikelihood:
        anchor = self.data.end - self._age_with(0.5, self._first_gathered)
        arguments = reference, self._ages[last], anchor, self._gathered[last]
        return BlockLikelihood(self._trusted, self.values, self.response, *arguments)

    def _started(
        self, pivots: Pivots, box: np.ndarray, last: int, random: np.random.Generator
    ) -> _Alias | None:
        reference, prior = pivots.inspirals(np.append(box.mean(axis=0)[:2], TYPICAL_SHAPE)[None])
        points = random.uniform(box[0], box[1], (_POINTS, 5))
        if not np.isfinite(prior).all():
            inspirals, priors = pivots.inspirals(points)
            reference = inspirals.picked([int(priors.argmax())])
            if not np.isfinite(priors).any():
                return None
        likelihood = self._likelihood(reference, last)

        def densities(at: np.ndarray) -> np.ndarray:
            is_in_the_box = ((at >= box[0]) & (at <= box[1])).all(axis=1)
            logs = np.where(is_in_the_box, _log_posteriors(pivots, [likelihood], at)[0], -np.inf)
            return np.array([np.zeros(len(at)), logs])

        cloud = tempered(densities, points, random)
        return _Alias(pivots, likelihood, cloud, cloud.log_ratio)

    def _extended(self, alias: _Alias, last: int, random: np.random.Generator) -> _Alias:
        """The alias with the data back to an earlier sample."""
        longer = self._likelihood(alias.pivots.inspirals(alias.best)[0], last)
        densities = partial(_log_posteriors, alias.pivots, [alias.likelihood, longer])
        cloud = tempered(densities, alias.cloud.points, random)
        return _Alias(alias.pivots, longer, cloud, alias.log_evidence + cloud.log_ratio)

    def _sampled(self, aliases: list[_Alias], random: np.random.Generator) -> InspiralFit:
        weights = np.exp([each.log_evidence - aliases[0].log_evidence for each in aliases])
        counts = np.diff(np.round(np.cumsum([0, *weights]) / weights.sum() * _POINTS)).astype(int)
        rounds = [list[tuple[np.ndarray, ...]]() for _ in range(ROUNDS)]
        for alias, count in zip(aliases, counts.tolist(), strict=True):
            cloud = alias.cloud._replace(logs=alias.cloud.logs[[1, 1]])
            densities = partial(_log_posteriors, alias.pivots, [alias.likelihood] * 2)
            for own in rounds if count else ():
                cloud = evolved(densities, cloud, 1.0, _MOVES_APART, random)
                rows = random.permutation(_POINTS)[:count]
                inspirals, priors = alias.pivots.inspirals(cloud.points[rows])
                own.append((*inspirals, cloud.logs[1, rows] - priors))
        *columns, logs = map(
            np.concatenate, zip(*(each for own in rounds for each in own), strict=True)
        )
        best = aliases[0]
        # The frequencies are free, and the rest may vary as far as it does in the posterior.
        steps = (
            1e-3
            * best.cloud.points.std(axis=0)
            * np.sign(best.cloud.points.mean(axis=0) - best.best[0] + 1e-30)
        )
        return InspiralFit(
            Inspirals(*columns),
            logs,
            best.cloud.acceptance,
            best.likelihood.best_wave(best.pivots.inspirals(best.best)[0]),
            self._trusted,
            best.likelihood,
            best.pivots.inspirals(best.best + np.diag(steps))[0],
            1e3 * np.array([10, 10, 1, 1, 1]),
        )


def _log_posteriors(
    pivots: Pivots, likelihoods: list[BlockLikelihood], points: np.ndarray
) -> np.ndarray:
    """Under each likelihood, as (likelihoods, points)."""
    inspirals, priors = pivots.inspirals(points)
    logs = np.tile(priors, (len(likelihoods), 1))
    if (inside := np.flatnonzero(np.isfinite(priors))).size:
        found = {each: each(inspirals.picked(inside)) for each in set(likelihoods)}
        logs[:, inside] += [found[each] for each in likelihoods]
    return logs


def _hopeful(found: Iterable[_Alias | None]) -> list[_Alias]:
    """Those that may matter, with the likeliest first."""
    aliases = sorted(filter(None, found), key=lambda each: -each.log_evidence)
    return [each for each in aliases if each.log_evidence > aliases[0].log_evidence - _HOPELESS]

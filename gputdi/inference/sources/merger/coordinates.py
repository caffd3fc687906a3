"""The coordinates in which a merger's chains move, and the posterior in them.

They start from those of a `Chart`, and change three things, each as far as the priors allow:

- The masses, the spins and the time are straightened by a `Bend`.
- The sky and the polarisation are counted in the frame of the constellation. There the images of a
  mode are simple shifts and reflections.
- The logarithm and the argument of the measured amplitude stand for the distance and the phase.

The first five coordinates and the last two then hardly depend on the four angles between them.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gputdi.inference.sampling.bending import Bend
from gputdi.inference.sampling.ensemble import Evaluation
from gputdi.inference.sampling.moves import Block
from gputdi.inference.sampling.proposals import Mixture, Proposal, wrapped
from gputdi.inference.sources.merger.amplitudes import AmplitudeLikelihood
from gputdi.inference.sources.merger.antenna import with_the_same_ratio
from gputdi.inference.sources.merger.chart import Chart, turned
from gputdi.inference.sources.merger.heterodyne import Heterodyne
from gputdi.inference.sources.merger.laplace import PRIOR_WIDTHS, LaplaceModes
from gputdi.inference.sources.merger.likelihood import MergerLikelihood
from gputdi.inference.sources.merger.parameters import (
    DISTANCE,
    INCLINATION,
    INTRINSIC,
    LATITUDE,
    LONGITUDE,
    PHASE,
    POLARIZATION,
    TIME,
    has_allowed_masses,
    mass_in_seconds,
)
from gputdi.utils.arrays import moved, to_host

_ANGLES = [LONGITUDE, LATITUDE, INCLINATION, POLARIZATION]
_AMPLITUDE = [DISTANCE, PHASE]
# A mode's covariance is carried into these coordinates by steps of this share of its widths.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class ChainCoordinates:
    """Points are (n, free parameters), and values (n, 11)."""

    chart: Chart
    likelihood: MergerLikelihood
    heterodyne: Heterodyne  # the likelihood's, on its back end
    amplitudes: AmplitudeLikelihood | None  # None if the distance and the phase stay
    frame: np.ndarray | None  # (3, 3): the constellation's axes, or None if the sky's angles stay
    bend: Bend

    @staticmethod
    def of(likelihood: MergerLikelihood, chart: Chart) -> "ChainCoordinates":
        """The coordinates for a likelihood that has a reference, as yet without a bend."""
        priors, near, xp = likelihood.priors, likelihood.near, likelihood.xp
        amplitudes = None
        if priors.periods[PHASE] and DISTANCE in priors.free and AmplitudeLikelihood.suits(near):
            amplitudes = AmplitudeLikelihood(near).on(xp)
        may_turn = priors.periods[[LONGITUDE, POLARIZATION]].all() and LATITUDE in priors.free
        frame = chart.constellation_axes() if may_turn else None
        return ChainCoordinates(chart, likelihood, near.on(xp), amplitudes, frame, Bend())

    def straightened(self, values: np.ndarray) -> Self:
        """The coordinates whose bend is fitted to these samples."""
        widths = PRIOR_WIDTHS.copy()
        widths[TIME] *= mass_in_seconds(self.heterodyne.reference)
        free = {axis: widths[axis] for axis in INTRINSIC if axis in self.chart.priors.free}
        return replace(self, bend=Bend.fitted(self.chart.points(values), free))

    @property
    def periods(self) -> np.ndarray:
        """Of each axis, or 0."""
        return np.asarray(self.chart.priors.periods[self.chart.priors.free])

    @property
    def blocks(self) -> list[Block]:
        """The four angles; all else; and the sky, which the other two angles follow."""
        others = [axis for axis in range(self.periods.size) if axis not in self._angles]
        on_the_sky = [Block(self._angles[:2], self._following)] if self.has_images else []
        return [Block(self._angles), Block(others), *on_the_sky]

    @property
    def _angles(self) -> list[int]:
        """The axes of those that are free."""
        return [axis for axis, column in enumerate(self.chart.priors.free) if column in _ANGLES]

    @property
    def has_images(self) -> bool:
        """Whether `image` is a move in these coordinates."""
        is_whole = self.frame is not None and self.amplitudes is not None
        return is_whole and INCLINATION in self.chart.priors.free

    def points(self, values: np.ndarray) -> np.ndarray:
        """The coordinates of some values."""
        points = self.bend.straightened(self.chart.points(values))
        if self.frame is not None:
            points = turned(points, self.frame.T)
        if self.amplitudes and len(values):
            logarithms = np.log(self.amplitudes.amplitudes(values))
            points[:, DISTANCE], points[:, PHASE] = logarithms.real, logarithms.imag
        return points[:, self.chart.priors.free]

    def carried(self, modes: LaplaceModes) -> Mixture:
        """The Gaussians of some modes, in these coordinates."""
        centres, covariances = [], []
        for centre, root in zip(modes.mixture.centres, modes.mixture.roots, strict=True):
            # Each pair of steps has a side within the priors, on which the waveform is smooth.
            nudged = centre + _STEP * np.vstack([0 * centre, root.T, -root.T])
            own, *others = self.points(modes.chart.values(modes.completed(nudged)))
            slopes = wrapped(np.array(others) - own, self.periods) / _STEP
            centres.append(own)
            covariances.append(slopes.T @ slopes / 2)
        return Mixture(np.array(centres), np.array(covariances), modes.mixture.shares, self.periods)

    def evaluate(self, points: np.ndarray, random: np.random.Generator) -> Evaluation:
        """The posterior at some points. Of two twins it is the sum, and the values are a draw."""
        priors = self.chart.priors
        whole = np.tile(self.chart.limits[:, 0], (len(points), 1))
        whole[:, priors.free] = points
        log_prior = _log_isotropic(whole, priors.free)
        in_chart = self.bend.bent(whole if self.frame is None else turned(whole, self.frame))
        values = self.chart.values(in_chart)
        decided = [c for c in priors.free if not (self.amplitudes and c in _AMPLITUDE)]
        is_allowed = priors.inside(values, decided) & has_allowed_masses(values)
        is_allowed &= np.isfinite(log_prior)

        heights, sums = np.full((2, len(points)), -np.inf)
        if is_allowed.any():
            found = self._heights(values[is_allowed], whole[is_allowed], random)
            sums[is_allowed], heights[is_allowed], values[is_allowed] = found
        # Beyond the surrogate's region the heights are NaN.
        is_allowed &= priors.inside(values) & ~np.isnan(sums)
        return Evaluation(np.where(is_allowed, sums + log_prior, -np.inf), heights, values)

    def image(self, points: np.ndarray, random: np.random.Generator) -> Proposal:
        """A move to one of the 16 orientations that show the same 22 harmonic in long waves."""
        longitude, latitude, inclination, polarization = self._angles
        images = points.copy()
        is_mirrored = random.random(len(points)) < 0.5
        for axis in (latitude, inclination, polarization):
            images[is_mirrored, axis] *= -1
        images[is_mirrored, inclination] += math.pi
        images[:, [longitude, polarization]] += (
            math.pi / 2 * random.integers(4, size=(len(points), 2))
        )
        return Proposal(images, np.zeros(len(points)))

    def _following(self, points: np.ndarray, skies: np.ndarray) -> Proposal:
        """The points at new skies, with the orientations that show the same 22 harmonic."""
        new = points.copy()
        new[:, self._angles], log_jacobian = with_the_same_ratio(points[:, self._angles], skies)
        return Proposal(new, log_jacobian)

    def _heights(
        self, values: np.ndarray, whole: np.ndarray, random: np.random.Generator
    ) -> Evaluation:
        """The posterior under flat priors, at points whose eleven coordinates are `whole`."""
        if not self.amplitudes:
            heights = to_host(self.heterodyne.log_likelihood(moved(values, self.likelihood.xp)))
            return Evaluation(heights, heights, values)
        values, both = self.amplitudes(values, np.exp(whole[:, DISTANCE] + 1j * whole[:, PHASE]))
        # The highest after adding Gumbel noise is a draw in proportion to the likelihoods.
        twin = (both + random.gumbel(size=both.shape)).argmax(axis=0)
        values[:, PHASE] += math.pi * twin
        with np.errstate(invalid="ignore"):
            return Evaluation(np.logaddexp(*both), both[twin, np.arange(twin.size)], values)


def _log_isotropic(points: np.ndarray, free: list[int]) -> np.ndarray:
    """The log-prior of the free ones of the latitude and the inclination, in any frame."""
    log_prior = np.zeros(len(points))
    for column, equator in ((LATITUDE, 0.0), (INCLINATION, math.pi / 2)):
        if column in free:
            offsets = np.abs(points[:, column] - equator)
            density = np.cos(np.minimum(offsets, math.pi / 2))
            log_prior += np.where(offsets < math.pi / 2, np.log(density), -np.inf)
    return log_prior

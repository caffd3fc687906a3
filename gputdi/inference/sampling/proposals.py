"""Proposals from a mixture that follows the posterior, and so carries chains between its modes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The components have at least so many degrees of freedom, which gives them heavy tails.
_LEAST_FREEDOM = 5
# In many dimensions they have so many for each axis, or most draws would land too far out.
_FREEDOM_PER_AXIS = 1.5
# The best step of a random walk on a Gaussian, in its widths and times the root of the dimensions.
_BEST_STEP = 2.38
# A local step is one of these multiples of that.
_STEP_SCALES = 0.3, 0.7, 1.0
# A kernel estimate has so many centres.
_CENTRES = 120
# Each centre is shaped by so many of its nearest neighbours.
_NEIGHBOURS = 40
# Those neighbours are sought among so many points for each centre.
_CANDIDATES_A_CENTRE = 5
# A component is refitted if it holds so many points for each dimension.
_POINTS_PER_AXIS = 12
# A component is split if it holds so many times that.
_SPLIT_FROM = 6
# Its two copies start so many of its widths to each side, in a random direction. This is tuned.
_SPLIT_OFFSET = 0.2
_K_MEANS_ROUNDS = 3
# A refitted component keeps this part of its old share, so that none dies out.
_KEPT_SHARE = 0.1
# A component's mass is estimated from about so many draws.
_DRAWS_PER_COMPONENT = 40
# It is dropped if its share is then below this part of the largest.
_LEAST_KEPT_SHARE = 1e-3
# Added to the correlations' diagonal, so that a singular matrix still has a Cholesky factor.
_LOADING = 1e-12
# Keeps the logarithm of a share of zero finite.
_LEAST_SHARE = 1e-300


class Proposal(NamedTuple):
    """A move of n chains."""

    points: np.ndarray  # (n, axes)
    log_hastings: np.ndarray  # (n,): the log of the way back's density over that of the way there


class Mixture:
    """A mixture of Student's t distributions. Throughout, `points` are (n, axes).

    Attributes
    ----------
    centres : ndarray
        (components, axes).
    covariances : ndarray
        (components, axes, axes): of the Gaussians whose widths Student's t then varies.
    shares : ndarray
        (components,): the chance of each. They are scaled to add up to 1.
    periods : ndarray
        (axes,): the period of each, or 0.
    roots : ndarray
        (components, axes, axes): the Cholesky factors of the covariances.
    """

    def __init__(
        self, centres: np.ndarray, covariances: np.ndarray, shares: np.ndarray, periods: np.ndarray
    ) -> None:
        self.centres = centres
        self.covariances = covariances
        self.shares = shares / shares.sum()
        self.periods = periods
        self.axes = periods.size
        self._freedom = max(_LEAST_FREEDOM, _FREEDOM_PER_AXIS * self.axes)

        # The axes' scales differ by many decades, so only the correlations are factored.
        scales = np.sqrt(_diagonals(covariances))
        correlations = covariances / (scales[:, :, None] * scales[:, None])
        unit_roots = np.linalg.cholesky(correlations + _LOADING * np.eye(self.axes))
        # root @ (unit normal) is a component's offset, and offset @ whitener undoes that.
        self.roots = scales[:, :, None] * unit_roots
        self._whiteners = np.linalg.inv(unit_roots).swapaxes(1, 2) / scales[:, :, None]
        self._log_volumes = np.log(_diagonals(self.roots)).sum(axis=1)
        self._log_heights = np.log(self.shares + _LEAST_SHARE) - self._log_volumes

    def drawn(self, count: int, random: np.random.Generator) -> np.ndarray:
        """So many points, as (count, axes)."""
        return self.gaussian_draws(self._student_widths(count, random), random)

    def gaussian_draws(self, widths: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Points (n, axes) from Gaussian components, widened by the n factors in `widths`."""
        centres, offsets = self._centres_and_offsets(widths, random)
        return np.asarray(centres + offsets)

    def jump(self, points: np.ndarray, random: np.random.Generator) -> Proposal:
        """New points that do not depend on the old ones."""
        widths = self._student_widths(len(points), random)
        centres, offsets = self._centres_and_offsets(widths, random)
        new = centres + offsets
        of_old, of_new = self._total_log_density(np.vstack([points, new])).reshape(2, -1)
        # The density counts only an angle's nearest image, so a draw beyond that is refused.
        wraps = (self.periods > 0) & (np.abs(offsets) > self.periods / 2)
        return Proposal(new, np.where(wraps.any(axis=1), -np.inf, of_old - of_new))

    def local_step(self, points: np.ndarray, random: np.random.Generator) -> Proposal:
        """Gaussian steps in the shape of each point's own component.

        A step may end in another component, which would make the way back more or less likely.
        `there` and `back` are the unit normal draws that the two ways need, up to a sign.
        """
        scale = random.choice(_STEP_SCALES) * _BEST_STEP / self.axes**0.5
        old = self._owners(points)
        there = random.standard_normal(points.shape)
        steps = scale * (self.roots[old] @ there[..., None])[..., 0]
        new = self._owners(points + steps)
        back = (steps[:, None] @ self._whiteners[new])[:, 0] / scale
        exponents = ((there**2).sum(axis=1) - (back**2).sum(axis=1)) / 2
        log_hastings = exponents + self._log_volumes[old] - self._log_volumes[new]
        return Proposal(points + steps, log_hastings)

    def marginal(self, axes: list[int]) -> "Mixture":
        """The mixture of some of the axes alone."""
        covariances = self.covariances[:, axes][:, :, axes]
        return Mixture(self.centres[:, axes], covariances, self.shares, self.periods[axes])

    def kernel_estimate(
        self, points: np.ndarray, random: np.random.Generator, count: int = _CENTRES
    ) -> "Mixture":
        """A kernel estimate of the points' density, which follows any shape in a few dimensions.

        So many of the points become components, each with the scatter of its nearest neighbours
        as its covariance. With too few distinct points the mixture stays as it is.
        """
        points = distinct(points)
        if len(points) < count:
            return self
        points = random.permutation(points)[: _CANDIDATES_A_CENTRE * count]
        centres = points[:count]
        offsets = wrapped(points - centres[:, None], self.periods)
        distances = np.linalg.norm(offsets / points.std(axis=0), axis=-1)
        nearest = distances.argpartition(_NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
        offsets = np.take_along_axis(offsets, nearest[..., None], axis=1)
        covariances = offsets.swapaxes(1, 2) @ offsets / _NEIGHBOURS
        return Mixture(centres, covariances, np.ones(count), self.periods)

    def refitted(self, points: np.ndarray, random: np.random.Generator) -> "Mixture":
        """The mixture moved to these points by rounds of k-means, with its fullest part split."""
        points = distinct(points)
        counts = np.bincount(self._owners(points), minlength=len(self.shares))
        mixture = self
        if counts.max() > _SPLIT_FROM * _POINTS_PER_AXIS * self.axes:
            mixture = self._split(int(counts.argmax()), random)
        for _ in range(_K_MEANS_ROUNDS):
            mixture = mixture._moved_to(points)
        return mixture

    def reweighted(
        self, log_posterior: Callable[[np.ndarray], np.ndarray], random: np.random.Generator
    ) -> "Mixture":
        """The mixture with shares that follow the posterior's mass in each component.

        Importance sampling finds those masses. A share is the root of one, which gives a lesser
        component a fair trial. Components with next to no mass are dropped.
        """
        count = len(self.shares)
        even = Mixture(self.centres, self.covariances, np.ones(count), self.periods)
        points = even.drawn(_DRAWS_PER_COMPONENT * count, random)
        # Each draw's weight is shared among the components that could have drawn it.
        log_weights = log_posterior(points) - 2 * even._total_log_density(points)
        log_masses = np.logaddexp.reduce(even._log_densities(points) + log_weights, axis=1)
        if not np.isfinite(log_masses).any():
            return self
        shares = np.exp((log_masses - log_masses.max()) / 2)
        kept = shares > _LEAST_KEPT_SHARE
        return Mixture(self.centres[kept], self.covariances[kept], shares[kept], self.periods)

    def _student_widths(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Student's t is a Gaussian whose width is drawn too. These are factors on the widths."""
        return np.sqrt(self._freedom / random.chisquare(self._freedom, count))

    def _centres_and_offsets(
        self, widths: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each factor on the widths: a drawn component's centre, and a draw about it."""
        thresholds = np.cumsum(self.shares)[:-1]
        components = np.searchsorted(thresholds, random.random(widths.size))
        normal = random.standard_normal((widths.size, self.axes, 1))
        offsets = (self.roots[components] @ normal)[..., 0]
        return self.centres[components], offsets * widths[:, None]

    def _split(self, component: int, random: np.random.Generator) -> "Mixture":
        """The mixture with two copies of a component, which are set a little apart."""
        order = np.append(np.arange(len(self.shares)), component)
        direction = self.roots[component] @ random.standard_normal(self.axes)
        centres = self.centres[order]
        centres[[component, -1]] += np.outer([_SPLIT_OFFSET, -_SPLIT_OFFSET], direction)
        return Mixture(centres, self.covariances[order], self.shares[order], self.periods)

    def _moved_to(self, points: np.ndarray) -> "Mixture":
        """One round of k-means: each component takes the moments of the points that it owns."""
        owners = self._owners(points)
        centres = self.centres.copy()
        covariances = self.covariances.copy()
        counts = np.bincount(owners, minlength=len(centres))
        for component in np.flatnonzero(counts >= _POINTS_PER_AXIS * self.axes):
            offsets = wrapped(points[owners == component] - centres[component], self.periods)
            centres[component] += offsets.mean(axis=0)
            covariances[component] = np.cov(offsets.T)
        shares = (1 - _KEPT_SHARE) * counts / counts.sum() + _KEPT_SHARE * self.shares
        return Mixture(centres, covariances, shares, self.periods)

    def _owners(self, points: np.ndarray) -> np.ndarray:
        """For each point, the component that most likely drew it."""
        return np.asarray(self._log_densities(points).argmax(axis=0))

    def _total_log_density(self, points: np.ndarray) -> np.ndarray:
        """The log of the whole mixture's density at each point, up to a constant."""
        logs = self._log_densities(points)
        highest = logs.max(axis=0)  # taken out of the sum, which would underflow
        return np.asarray(np.log(np.exp(logs - highest).sum(axis=0)) + highest)

    def _log_densities(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's part of the density, as (components, n), less a constant."""
        offsets = wrapped(points - self.centres[:, None], self.periods)
        whitened = offsets @ self._whiteners
        squares = np.einsum("pnk,pnk->pn", whitened, whitened)
        exponent = -(self._freedom + self.axes) / 2
        tails = exponent * np.log1p(squares / self._freedom)
        return np.asarray(tails + self._log_heights[:, None])


def distinct(points: np.ndarray) -> np.ndarray:
    """Points (n, axes) without the repeats that a chain makes while it stays put."""
    # Sorting one number for each is far faster than sorting rows.
    spreads = np.ptp(points, axis=0)
    keys = (points - points[0]) @ (1 / np.where(spreads, spreads, 1.0))
    return np.asarray(points[np.unique(keys, return_index=True)[1]])


def wrapped(offsets: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Bring offsets (..., axes) within half a period of zero, on the axes whose period is not 0.

    This overwrites `offsets` and returns the same array, so pass one that nothing else uses.
    """
    for axis in np.flatnonzero(periods):
        turns = np.round(offsets[..., axis] / periods[axis])
        offsets[..., axis] -= periods[axis] * turns
    return offsets


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("pkk->pk", matrices))

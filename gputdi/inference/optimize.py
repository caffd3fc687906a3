"""Minimises the squares of a whitened residual, by Levenberg-Marquardt steps within limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gputdi.utils.arrays import Array, to_host

# The steps that are tried together have these multiples of the damping.
_DAMPING_FACTORS = np.array([0.05, 3.0])
_FIRST_DAMPING = 1e-6
# If no step lowers chi squared, the damping rises by this factor, up to so many times.
_DAMPING_RISE = 100
_MOST_RISES = 5
# After a good step, the next round starts from that step's damping over this.
_DAMPING_FALL = 2
# The scaled Fisher matrix has a diagonal of ones, so eigenvalues below this are only rounding.
_LEAST_EIGENVALUE = 1e-14
# A step may gain up to so many times what the quadratic model promises.
_BEST_CASE = 3

# From residuals (batch, real numbers) to their pulls (batch, n), by the derivatives at some point.
_PullOf = Callable[[Array], np.ndarray]


class LeastSquares(NamedTuple):
    """A least-squares problem in n parameters."""

    residuals: Callable[[np.ndarray], Array]  # from points (batch, n) to complex (batch, ...)
    steps: np.ndarray  # (n,): for finite differences
    limits: np.ndarray  # (n, 2). Equal limits fix a parameter.
    widths: np.ndarray  # (n,): of a Gaussian that stands for the prior in the steps and the errors


class Curvature(NamedTuple):
    """The quadratic model of chi squared about a point."""

    chi_square: float
    pull: np.ndarray  # (n,): minus half the gradient
    fisher: np.ndarray  # (n, n): with the precision of the problem's widths added


class Minimum(NamedTuple):
    """Where a descent ended."""

    point: np.ndarray
    chi_square: float
    fisher: np.ndarray  # with the precision of the problem's widths added


def curvature(problem: LeastSquares, point: np.ndarray) -> Curvature:
    """The quadratic model about a point (n,), from one-sided differences."""
    return _linearised(problem, point)[0]


def _linearised(problem: LeastSquares, point: np.ndarray) -> tuple[Curvature, _PullOf]:
    low, high = problem.limits.T
    free = np.flatnonzero(high > low)
    # A step that would pass the upper limit is taken downward.
    steps = np.where(point + problem.steps > high, -problem.steps, problem.steps)
    nudged = point + np.diag(steps)[free]
    rows = _as_real_rows(problem.residuals(np.vstack([point, nudged])))
    # The first row stays the residual, and the others become its changes. One product then holds
    # chi squared in its corner, the gradient in its first row, and the Fisher matrix in the rest.
    rows[1:] -= rows[0]
    products = to_host(rows @ rows.T)

    steps = steps[free]
    fisher = np.diag(problem.widths**-2.0)
    fisher[np.ix_(free, free)] += products[1:, 1:] / np.outer(steps, steps)
    pull = np.zeros(point.size)
    pull[free] = -products[0, 1:] / steps

    def pull_of(residuals: Array) -> np.ndarray:
        pulls = np.zeros((len(residuals), point.size))
        pulls[:, free] = -to_host(residuals @ rows[1:].T) / steps
        return pulls

    return Curvature(float(products[0, 0]), pull, fisher), pull_of


def descend(
    problem: LeastSquares,
    start: np.ndarray,
    rounds: int = 30,
    tolerance: float = 0.02,
    goal: float = np.inf,
) -> Minimum:
    """Descend from `start` (n,) for at most so many rounds, each of one step.

    It ends once a step promises to lower chi squared by less than `tolerance`, or lowers it by less
    than half that, and by far less than foreseen. It is given up if it has no hope of bringing chi
    squared below `goal`. Its Fisher matrix may be that of the point before the last step.
    """
    point = np.clip(start, *problem.limits.T)
    damping = _FIRST_DAMPING
    for _ in range(rounds):
        (chi_square, pull, fisher), pull_of = _linearised(problem, point)
        steps = _DampedSteps(fisher, pull, can_move(point, pull, *problem.limits.T))
        is_hopeless = chi_square - _BEST_CASE * steps.promise > goal
        if steps.promise < tolerance or is_hopeless:
            break
        better = _better_point(problem, point, chi_square, steps, damping, pull_of)
        if better is None:
            break
        gain = chi_square - better.chi_square
        # Along a thin valley the damping itself may have kept the gain small.
        was_held_back = steps.promise_with(better.next_damping * _DAMPING_FALL) < 2 * gain
        point, chi_square, damping = better
        if gain < tolerance / 2 and not was_held_back:
            break
    return Minimum(point, chi_square, fisher)


def can_move(point: np.ndarray, pull: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which parameters a step may change: all but those that are pressed against a limit."""
    is_pressed_down = (point <= low) & (pull <= 0)
    is_pressed_up = (point >= high) & (pull >= 0)
    return np.asarray(~(is_pressed_down | is_pressed_up))


def by_chi_square(minima: list[Minimum]) -> list[Minimum]:
    """The minima, with the lowest first."""
    return sorted(minima, key=lambda minimum: minimum.chi_square)


class _DampedSteps:
    """Marquardt's steps for any damping, from one diagonalisation of the scaled Fisher matrix."""

    def __init__(self, fisher: np.ndarray, pull: np.ndarray, is_free: np.ndarray) -> None:
        """The first two are a `Curvature`'s. Only the parameters in the mask `is_free` move."""
        self.is_free = is_free
        # Scaled to a diagonal of ones, the matrix has no units, so one damping suits all axes.
        self._scales = np.diag(fisher)[is_free] ** -0.5
        scaled = fisher[np.ix_(is_free, is_free)] * np.outer(self._scales, self._scales)
        eigenvalues, self._axes = np.linalg.eigh(scaled)
        self._eigenvalues = np.maximum(eigenvalues, _LEAST_EIGENVALUE)
        self._pulls = self._along_axes(pull)
        # By how much an undamped step would lower chi squared, if that were quadratic.
        self.promise = self._pulls**2 @ (1 / self._eigenvalues)

    def __call__(self, dampings: np.ndarray) -> np.ndarray:
        """The steps in the free parameters, with a row for each damping."""
        along_axes = self._pulls / (self._eigenvalues + dampings[:, None])
        return np.asarray(along_axes @ self._axes.T * self._scales)

    def promise_with(self, damping: float) -> float:
        """By how much a damped step would lower chi squared, if that were quadratic."""
        damped = self._eigenvalues + damping
        return float(self._pulls**2 @ ((damped + damping) / damped**2))

    def corrections(self, dampings: np.ndarray, pulls_after: np.ndarray) -> np.ndarray:
        """What to add to those steps, given the pulls (dampings, n) that they leave.

        A straight step leaves a curved valley. The pull that it leaves, beyond what the quadratic
        model foresaw, is undone with the same matrix. That is a geodesic acceleration.
        """
        damped = self._eigenvalues + dampings[:, None]
        foreseen = self._pulls * dampings[:, None] / damped
        along_axes = (self._along_axes(pulls_after) - foreseen) / damped
        return np.asarray(along_axes @ self._axes.T * self._scales)

    def _along_axes(self, pulls: np.ndarray) -> np.ndarray:
        return np.asarray(pulls[..., self.is_free] * self._scales @ self._axes)


class _Improvement(NamedTuple):
    point: np.ndarray
    chi_square: float
    next_damping: float


def _better_point(
    problem: LeastSquares,
    point: np.ndarray,
    chi_square: float,
    steps: _DampedSteps,
    damping: float,
    pull_of: _PullOf,
) -> _Improvement | None:
    """Raise the damping until a step lowers chi squared, if any does."""
    for _ in range(_MOST_RISES):
        dampings = damping * _DAMPING_FACTORS
        trials = np.tile(point, (dampings.size, 1))
        trials[:, steps.is_free] += steps(dampings)
        trials = np.clip(trials, *problem.limits.T)
        rows = _as_real_rows(problem.residuals(trials))
        squares = to_host((rows * rows).sum(axis=1))
        if not squares[0] < chi_square:
            bent = trials.copy()
            bent[:, steps.is_free] += steps.corrections(dampings, pull_of(rows))
            bent = np.clip(bent, *problem.limits.T)
            rows = _as_real_rows(problem.residuals(bent))
            trials = np.vstack([trials, bent])
            dampings = np.tile(dampings, 2)
            squares = np.append(squares, to_host((rows * rows).sum(axis=1)))
        best = squares.argmin()
        if squares[best] < chi_square:
            return _Improvement(trials[best], float(squares[best]), dampings[best] / _DAMPING_FALL)
        damping *= _DAMPING_RISE
    return None


def _as_real_rows(residuals: Array) -> Array:
    """Each point's residuals as one row, in which a complex value takes two places."""
    return residuals.reshape(len(residuals), -1).view(np.float64)


def distinct_minima(
    minima: list[Minimum],
    margin: float,
    sigmas: float,
    shortest: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> list[Minimum]:
    """The minima within `margin` of the least chi squared, the best first, and each peak once.

    Two are one peak if they lie within so many `sigmas`. If some axes are periodic, `shortest`
    takes offsets (n, axes) to their shortest form.
    """
    best, *others = by_chi_square(minima)
    kept = [best]
    for other in others:
        offsets = shortest(np.array([each.point - other.point for each in kept]))
        squared_sigmas = np.einsum("ka,ab,kb->k", offsets, other.fisher, offsets)
        if (squared_sigmas > sigmas**2).all() and other.chi_square < best.chi_square + margin:
            kept.append(other)
    return kept

"""Looks for other minima along the valleys that lead from a merger's best fit.

An inspiral fixes a few mixes of the masses, the spins and the time, and leaves a curved valley.
Along it chi squared may rise and fall again, and a descent finds only the nearest minimum. So one
coordinate is moved in steps and held, while the others are fitted. That traces its profile.
"""

from collections.abc import Iterator

import numpy as np

from gputdi.inference.optimize import LeastSquares, Minimum, descend
from gputdi.inference.sources.merger.chart import LN_MASS_RATIO
from gputdi.inference.sources.merger.parameters import SPIN2
from gputdi.utils.covariance import covariance_of

# The coordinates whose profiles are traced, and the step in each.
_STEPS = {SPIN2: 0.2, LN_MASS_RATIO: 0.12}
# A profile is followed for at most so many steps each way.
_MOST_STEPS = 12
# It is given up once it has risen by this much in chi squared, plus this share of the squared SNR.
_BARRIER = 100.0
_BARRIER_SHARE = 1e-3
# The limits on each step's descent: its rounds, and the gain in chi squared at which it stops.
_ROUNDS = 10
_TOLERANCE = 1.0


def other_valleys(problem: LeastSquares, best: Minimum, snr: float) -> Iterator[np.ndarray]:
    """Points (11,) at which a profile through the best fit has another minimum."""
    highest = best.chi_square + _BARRIER + _BARRIER_SHARE * snr**2
    for axis, step in _STEPS.items():
        for direction in (-1, 1):
            profile = [best, *_profile(problem, best, axis, direction * step, highest)]
            chi_squares = np.array([each.chi_square for each in profile] + [np.inf])
            # The last point counts if the profile is still falling there.
            falls = np.diff(chi_squares) < 0
            for index in np.flatnonzero(falls[:-1] & ~falls[1:]) + 1:
                yield profile[index].point


def _profile(
    problem: LeastSquares, start: Minimum, axis: int, step: float, highest: float
) -> Iterator[Minimum]:
    """The fits with one coordinate held ever further from a minimum, until they pass `highest`."""
    last = start
    low, high = problem.limits[axis]
    for _ in range(_MOST_STEPS):
        value = float(np.clip(last.point[axis] + step, low, high))
        if value == last.point[axis] or last.chi_square > highest:
            return
        if last is start:
            # The other coordinates first follow as the Fisher matrix says, and then as before.
            column = covariance_of(start.fisher)[axis]
            slopes = column / column[axis]
        limits = problem.limits.copy()
        limits[axis] = value
        foreseen = last.point + slopes * (value - last.point[axis])
        fit = descend(problem._replace(limits=limits), foreseen, _ROUNDS, _TOLERANCE)
        slopes = (fit.point - last.point) / (value - last.point[axis])
        last = fit
        yield fit

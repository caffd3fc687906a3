"""A change of coordinates that straightens a thin, curved posterior, and keeps its volumes' ratios.

Each coordinate in turn has a polynomial of those before it taken off, and is then scaled. This is a
triangular transport map, fitted to samples by least squares.
"""

from typing import NamedTuple

import numpy as np

from gputdi.utils.monomials import FURTHEST, Monomials

# The polynomials have this degree, in up to so many of the first coordinates.
_DEGREE = 3
_MOST_VARIABLES = 3
# Beyond so many standard deviations of a variable, they stop following it.
_REACH = 5.0
# A coordinate's width is at least this share of its prior's, even if no chain has moved in it.
_LEAST_WIDTH = 1e-12


class _Shear(NamedTuple):
    axis: int
    earlier: list[int]  # the straightened axes on which its mean depends
    monomials: Monomials
    coefficients: np.ndarray
    width: float

    def mean(self, straight: np.ndarray) -> np.ndarray:
        return np.asarray(self.monomials(straight[:, self.earlier]) @ self.coefficients)


class Bend:
    """The map for some axes of points (n, axes). It leaves the others alone."""

    def __init__(self, steps: tuple[_Shear, ...] = ()) -> None:
        self._steps = steps

    @staticmethod
    def fitted(points: np.ndarray, prior_widths: dict[int, float]) -> "Bend":
        """The map under which these points scatter like a unit Gaussian, in the axes named.

        The axis that is least constrained for its prior's width comes first, since a ridge is a
        function of the coordinates along it.
        """
        straight = points.copy()
        left = dict(prior_widths)
        steps: list[_Shear] = []
        while left:
            earlier = [step.axis for step in steps[:_MOST_VARIABLES]]
            whitener = np.eye(len(earlier)) * FURTHEST / _REACH
            monomials = Monomials.of(np.zeros(len(earlier)), whitener, _DEGREE)
            terms = monomials(straight[:, earlier])
            coefficients = np.linalg.lstsq(terms, points[:, list(left)])[0]
            rests = points[:, list(left)] - terms @ coefficients
            shares = rests.std(axis=0) / list(left.values())
            widest = int(shares.argmax())
            axis = list(left)[widest]
            width = max(shares[widest], _LEAST_WIDTH) * left.pop(axis)
            steps.append(_Shear(axis, earlier, monomials, coefficients[:, widest], width))
            straight[:, axis] = rests[:, widest] / width
        return Bend(tuple(steps))

    def straightened(self, points: np.ndarray) -> np.ndarray:
        """From the posterior's own coordinates to the straight ones."""
        straight = points.copy()
        for step in self._steps:
            straight[:, step.axis] = (points[:, step.axis] - step.mean(straight)) / step.width
        return straight

    def bent(self, straight: np.ndarray) -> np.ndarray:
        """The inverse of `straightened`."""
        points = straight.copy()
        for step in self._steps:
            points[:, step.axis] = straight[:, step.axis] * step.width + step.mean(straight)
        return points

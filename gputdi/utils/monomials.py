"""The terms of a polynomial in a few variables, for least-squares fits over a region."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gputdi.utils.arrays import Array

# A whitened coordinate is taken to be at most this large, so that no polynomial runs away.
FURTHEST = 2.0
# These are added to an axis's spread and to a scaled variance, which are 0 for a constant axis.
_LEAST_SPREAD = 1e-7
_LEAST_VARIANCE = 1e-12


class Monomials(NamedTuple):
    """All products of whitened coordinates up to some degree. The first term is the constant."""

    centre: Array  # (axes,)
    whitener: Array  # (axes, axes): it brings the region within the unit ball
    # int32, (degree, terms): each term is a product of `degree` factors, which are numbered as in
    # (1, x, y, ...). So for degree 3 the column (0, 1, 1) is the term x^2.
    factors: Array

    @staticmethod
    def of(centre: np.ndarray, whitener: np.ndarray, degree: int) -> "Monomials":
        """The terms up to this degree, in the coordinates (point - centre) @ whitener."""
        terms = list(combinations_with_replacement(range(centre.size + 1), degree))
        return Monomials(centre, whitener, np.array(terms, np.int32).T.copy())

    @staticmethod
    def spanning(points: np.ndarray, degree: int) -> "Monomials":
        """The terms over the region of points (n, axes). An axis may be constant."""
        centre = points.mean(axis=0)
        offsets = points - centre
        # The axes have unlike units, so each is scaled before the principal axes are found.
        scales = points.std(axis=0) + _LEAST_SPREAD
        variances, axes = np.linalg.eigh(np.cov((offsets / scales).T))
        widths = np.sqrt(np.maximum(variances, 0) + _LEAST_VARIANCE)
        whitener = axes / widths / scales[:, None]
        longest = np.linalg.norm(offsets @ whitener, axis=1).max()
        return Monomials.of(centre, whitener / max(longest, 1.0), degree)

    @staticmethod
    def count_for(axes: int, degree: int) -> int:
        """How many terms a polynomial of this degree has, in so many variables."""
        return math.comb(axes + degree, degree)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """The coordinates of points (n, axes), in which the region is the unit ball."""
        return np.asarray((points - self.centre) @ self.whitener)

    def extent(self, points: np.ndarray) -> np.ndarray:
        """Each point's distance from the centre, which is at most 1 within the region."""
        return np.asarray(np.linalg.norm(self.whitened(points), axis=1))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Each term at each point, as (n, terms)."""
        with_ones = np.ones((self.centre.size + 1, len(points)))
        with_ones[1:] = self.whitened(points).T.clip(-FURTHEST, FURTHEST)
        return np.asarray(with_ones[self.factors].prod(axis=0).T)

"""Polynomials that stand in for a merger's waveform, and take whole batches.

The total mass only scales a waveform's time and size. So a surrogate holds the harmonics for a
total mass of 1, at fixed times, as polynomials in the three coordinates of `surrogate_points`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gputdi.model.sources.black_holes import (
    LARGEST_MASS_RATIO,
    LARGEST_SPIN,
    RINGDOWN,
    Knots,
    ModeFunction,
    fade_at,
)
from gputdi.model.sources.harmonics import Orders
from gputdi.model.sources.phenom import phenom_thm
from gputdi.utils.monomials import Monomials

# The splines through the times have this degree.
SPLINE_DEGREE = 5
# A waveform changes ever faster as the larger hole's spin nears 1. It is smooth in the square root
# of the spin's distance from this tuned value.
STEEPEST_SPIN = 1.02
# The parts of a harmonic in a table.
PHASE, REAL, IMAGINARY = range(3)
# A fit takes so many points for each of its coefficients.
_POINTS_PER_TERM = 2
# It ignores mixes of terms below this share of the largest, such as those of a constant axis.
_LEAST_SINGULAR_VALUE = 1e-9
# In total masses: the time at which the harmonics' phases are tied to the first one's.
_TIED_AT = -300.0
# The step of a tangent's central differences.
_STEP = 1e-5
# Over the whole range, this degree follows IMRPhenomTHM's last 1,000 total masses to 0.3% of the 22
# harmonic in the median, and to 4% at worst.
_WHOLE_DEGREE = 10
# Those polynomials start so many total masses before the merger, and have knots of this density.
_WHOLE_LENGTH = 1e11
_WHOLE_DENSITY = 14.0


def surrogate_points(masses_and_spins: np.ndarray) -> np.ndarray:
    """The coordinates (n, 3) of rows that start with mass1, mass2, spin1 and spin2."""
    mass1, mass2, spin1, spin2 = masses_and_spins.T[:4]
    ln_ratio = np.log(np.maximum(mass1 / mass2, 1.0))
    return np.column_stack([ln_ratio, -np.sqrt(np.abs(STEEPEST_SPIN - spin1)), spin2])


# The least and the greatest of each coordinate, as (2, 3).
_LIMITS = surrogate_points(
    np.array(
        [[1, 1, -LARGEST_SPIN, -LARGEST_SPIN], [LARGEST_MASS_RATIO, 1, LARGEST_SPIN, LARGEST_SPIN]]
    )
)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A waveform for a total mass of 1, over the region of its `monomials`."""

    waveform: ModeFunction
    orders: Orders
    times: np.ndarray  # in total masses from the merger
    monomials: Monomials
    # (terms, times, 3, harmonics): the phase in cycles, and the amplitude's two parts
    coefficients: np.ndarray

    @staticmethod
    def spanning(
        waveform: ModeFunction | None, times: np.ndarray, points: np.ndarray, degree: int
    ) -> "Surrogate":
        """The surrogate over the region of many points (n, 3), fitted at a spread of a few."""
        monomials = Monomials.spanning(points, degree)
        count = _POINTS_PER_TERM * Monomials.count_for(3, degree)
        chosen = _spread_out(monomials.whitened(points), count)
        return _fitted(waveform, times, monomials, points[chosen])

    @staticmethod
    def tangent(waveform: ModeFunction | None, times: np.ndarray, point: np.ndarray) -> "Surrogate":
        """The waveform and its first derivatives at a point (3,)."""
        points = _around(point)
        monomials = Monomials.of(points.mean(axis=0), np.eye(3), 1)
        return _fitted(waveform, times, monomials, points).exact_at(point)

    @staticmethod
    def everywhere(waveform: ModeFunction | None) -> "Surrogate":
        """A rough surrogate for all mass ratios, spins and times. It takes seconds to fit."""
        from scipy.stats import qmc

        low, high = _LIMITS
        monomials = Monomials.of((low + high) / 2, np.diag(2 / (high - low)), _WHOLE_DEGREE)
        count = _POINTS_PER_TERM * Monomials.count_for(3, _WHOLE_DEGREE)
        # Points that crowd at the edges, as Chebyshev's do, keep a polynomial from swinging there.
        shares = np.sin(np.pi / 2 * qmc.Halton(3, scramble=False).random(count)) ** 2
        times = Knots(0.0, 1.0, _WHOLE_DENSITY, math.inf).between(-_WHOLE_LENGTH, RINGDOWN)
        return _fitted(waveform, times, monomials, low + shares * (high - low))

    def at_times(self, times: np.ndarray) -> Self:
        """The surrogate interpolated to other times within its own."""
        return replace(self, times=times, coefficients=_mixed(self._cardinal(times), self))

    def exact_at(self, point: np.ndarray) -> Self:
        """The surrogate less its error at a point (3,)."""
        _, exact = _table(self.waveform, self.times, point)
        coefficients = self.coefficients.copy()
        coefficients[0] += exact - self._table_at(point)
        return replace(self, coefficients=coefficients)

    def touching_at(self, point: np.ndarray) -> Self:
        """The surrogate less its error at a point (3,), and less that error's slopes there."""
        points = _around(point)
        errors = [_table(self.waveform, self.times, p)[1] - self._table_at(p) for p in points]
        # The constant and the three linear terms come first.
        solver = np.linalg.pinv(self.monomials(points)[:, :4])
        coefficients = self.coefficients.copy()
        coefficients[:4] += np.tensordot(solver, errors, 1)
        return replace(self, coefficients=coefficients).exact_at(point)

    def faded(self, point: np.ndarray, fs: float) -> Self:
        """The surrogate without what aliases at a point (3,), for `fs` samples to a total mass."""
        frequencies = self.splines(point)(self.times, 1)[:, PHASE]
        coefficients = self.coefficients.copy()
        coefficients[:, :, REAL:] *= fade_at(frequencies / fs)[:, None]
        return replace(self, coefficients=coefficients)

    def splines(self, point: np.ndarray) -> Any:
        """For a point (3,), the spline from times to tables (times, 3, harmonics)."""
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(self.times, self._table_at(point), SPLINE_DEGREE)

    def since(self, time: float) -> Self:
        """The surrogate without the times that it does not need from this one on."""
        first = max(int(np.searchsorted(self.times, time)) - SPLINE_DEGREE, 0)
        return replace(self, times=self.times[first:], coefficients=self.coefficients[:, first:])

    def as_b_splines(self) -> tuple[np.ndarray, np.ndarray]:
        """SciPy's knots of the B-splines, and their coefficients, in the shape of the own ones."""
        return self._cardinal.t, _mixed(self._cardinal.c, self)

    @cached_property
    def _cardinal(self) -> Any:
        """The splines that are each 1 at one of the times, and 0 at the others."""
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(self.times, np.eye(self.times.size), SPLINE_DEGREE)

    def _table_at(self, point: np.ndarray) -> np.ndarray:
        return np.tensordot(self.monomials(point[None])[0], self.coefficients, 1)


def _around(point: np.ndarray) -> np.ndarray:
    """Points (6, 3) within the limits, for central differences at a point (3,)."""
    centre = np.clip(point, _LIMITS[0] + _STEP, _LIMITS[1] - _STEP)
    return np.asarray(centre + _STEP * np.vstack([np.eye(3), -np.eye(3)]))


def _mixed(matrix: np.ndarray, surrogate: Surrogate) -> np.ndarray:
    """A surrogate's coefficients, with a matrix (rows, times) applied to the axis of time."""
    terms, times, *parts = surrogate.coefficients.shape
    return (matrix @ surrogate.coefficients.reshape(terms, times, -1)).reshape(terms, -1, *parts)


def _fitted(
    waveform: ModeFunction | None, times: np.ndarray, monomials: Monomials, points: np.ndarray
) -> Surrogate:
    """The least-squares fit to the waveform at points (n, 3)."""
    waveform = waveform or phenom_thm
    orders, tables = zip(*(_table(waveform, times, point) for point in points), strict=True)
    solver = np.linalg.pinv(monomials(points), _LEAST_SINGULAR_VALUE)
    # The first table is taken off, so that the large phases keep their digits.
    coefficients = np.tensordot(solver, np.array(tables) - tables[0], 1)
    coefficients[0] += tables[0]
    return Surrogate(waveform, orders[0], times, monomials, coefficients)


def _table(
    waveform: ModeFunction, times: np.ndarray, point: np.ndarray
) -> tuple[Orders, np.ndarray]:
    """The waveform at one point (3,), as (times, 3, harmonics)."""
    ln_ratio, root, spin2 = point.tolist()
    spin1 = min(max(STEEPEST_SPIN - root**2, -LARGEST_SPIN), LARGEST_SPIN)
    found = waveform(math.exp(ln_ratio), spin1, spin2, times)
    amplitude = np.array([np.conj(each) for each, _ in found.values()], complex).T
    phase = np.array([each for _, each in found.values()]).T
    # From one binary to the next, a model may move a sign from a harmonic's amplitude to its phase.
    # So all that a phase has beyond its share of the first harmonic's goes into the amplitude.
    m = np.array([order for _, order in found])
    tied = phase[np.abs(times - _TIED_AT).argmin()]
    offsets = tied - m / m[0] * tied[0]
    amplitude = amplitude * np.exp(1j * offsets)
    cycles = (phase - offsets) / (2 * np.pi)
    return tuple(found), np.stack([cycles, amplitude.real, amplitude.imag], axis=1)


def _spread_out(points: np.ndarray, count: int) -> list[int]:
    """The numbers of so many of the points, of which each is the furthest from all before it."""
    chosen = [int(np.linalg.norm(points, axis=1).argmin())]
    distances = np.full(len(points), np.inf)
    while len(chosen) < count:
        offsets = points - points[chosen[-1]]
        distances = np.minimum(distances, np.einsum("na,na->n", offsets, offsets))
        chosen.append(int(distances.argmax()))
    return chosen

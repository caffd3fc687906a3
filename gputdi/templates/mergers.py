"""A merger's harmonics in some combinations at fixed times, for a batch of binaries.

Those times are the knots. An envelope is a harmonic in one combination, over the carrier that it
has in a reference binary. Values are a `BlackHoleBinary`'s eleven numbers: the two masses, the two
spins, the distance, the merger time, the sky's two angles, the inclination, the polarisation and
the phase.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from gputdi.algebra.combination import Combination
from gputdi.backends.merger_jobs import (
    FACTORS_EACH,
    FIRST_FACTOR,
    KNOT_BLOCK,
    SPLINE_TAPS,
    KnotJob,
    RowJob,
)
from gputdi.backends.template_jobs import CENTRE_ROWS, ROWS_EACH
from gputdi.engine.devices import host_backend, template_kernels
from gputdi.model.orbits import Orbits
from gputdi.model.sky import rotation, wave_axes
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.model.sources.harmonics import inclination_series
from gputdi.model.sources.surrogate import PHASE, REAL, Surrogate, surrogate_points
from gputdi.templates.events import events_of
from gputdi.utils.arrays import Array, moved, on_device

# Chebyshev nodes follow a wave to this share of its third difference, which TDI takes.
_NODE_ERROR = 1e-5
# They allow for a wave that is so many times as fast as the reference.
_FASTER = 1.3
# An amplitude changes by up to so many factors of e from one time of a surrogate to the next.
_CHANGE_A_STEP = 0.5
# Nodes span at least so many radians each way, so that TDI's differences keep their digits.
_LEAST_RADIANS = 0.1
# No polynomial of a lower degree has a third difference and an estimate of its error.
_LEAST_NODES = 5


class Selection(NamedTuple):
    """Which real numbers of the envelopes (knots, outputs, harmonics) to give, and in what form."""

    kept: np.ndarray  # (kept,): their indices
    reference: np.ndarray  # (all,): what to take from each
    scales: np.ndarray  # (kept,): the factor on each difference


def lag_of(orbits: Orbits, combinations: Sequence[Combination], time: float) -> float:
    """The seconds by which combinations show a wave after it passes the constellation's centre."""
    events = events_of(tuple(combinations))
    ago = events.geometry(orbits, np.array([time]))[CENTRE_ROWS::ROWS_EACH][: events.terms.events]
    return float(ago.max() + ago.min()) / 2


class MergerEnvelopes:
    """The envelopes at knots, which are `times` of the data in seconds. Orbits are not checked.

    A call takes values (batch, 11) on the device that `on` has named, and never waits for it.

    Attributes
    ----------
    phase : numpy.ndarray
        (knots, harmonics): the reference's carriers, in radians.
    """

    def __init__(
        self,
        orbits: Orbits,
        combinations: Sequence[Combination],
        frame: str,
        times: np.ndarray,
        surrogate: Surrogate,
        reference: np.ndarray,
    ) -> None:
        """`frame` is that of the sky's angles. The surrogate must hold at the `reference`."""
        mass1, mass2, _, _, _, origin, longitude, latitude, *_ = reference.tolist()
        mass = (mass1 + mass2) * SOLAR_MASS
        turn = rotation(frame, orbits.frame)
        events = events_of(tuple(combinations))
        lag = lag_of(orbits, combinations, times[-1])
        geometry = events.geometry(orbits, times)
        places = geometry[CENTRE_ROWS:].reshape(-1, ROWS_EACH, times.size)[: events.terms.events]
        places[:, 0] -= lag
        radius = float((np.abs(places[:, 0]) + np.linalg.norm(places[:, 1:], axis=1)).max())

        passing = times - origin - lag
        travel = wave_axes(longitude, latitude)[0] @ turn
        unit_times = (passing - travel @ geometry[:CENTRE_ROWS]) / mass
        splines = surrogate.splines(surrogate_points(reference[None])[0])
        cycles = splines(np.clip(unit_times, *surrogate.times[[0, -1]]))[:, PHASE]
        self.phase = 2 * np.pi * cycles
        rates = _rates_near(splines, surrogate.times, unit_times, radius / mass)
        radii = np.maximum(radius / mass, _LEAST_RADIANS / rates)
        size = 2 * len(combinations) * cycles.size

        self._rows = RowJob(
            surrogate.orders,
            *inclination_series(surrogate.orders),
            surrogate.monomials,
            turn,
            origin,
        )
        self._knots = KnotJob(
            ends=events.terms.table[:, :2].copy(),
            mixing=events.mixing(len(combinations)),
            events=events.terms.events,
            knots=times.size,
            times=_padded(passing),
            geometry=_padded(geometry),
            carriers=_padded(cycles.T),
            edges=None,
            pieces=None,
            radii=_padded(mass * radii),
            nodes=_padded(_node_counts(rates * radii)),
            places=np.arange(size, dtype=np.int32),
            reference=np.zeros(size),
            scales=np.ones(size),
        )
        self._columns = size
        self._take(surrogate)

    def __call__(self, values: Array, backend: str | None = None) -> tuple[Array, Array]:
        """The envelopes' real and imaginary parts as (batch, columns), and marks (batch,).

        A mark is 0, NaN beyond the surrogate's region, or -inf for a forbidden mass ratio.
        """
        kernels = template_kernels(backend or ("cuda" if on_device(values) else host_backend()))
        xp, batch = kernels.xp, len(values)
        count, splines, *series = self._shape
        rows = xp.empty((batch, FIRST_FACTOR + FACTORS_EACH * series[-1]))
        terms, marks = xp.empty((batch, count)), xp.empty(batch)
        kernels.merger_rows(self._rows, xp.ascontiguousarray(values), rows, terms, marks)
        # SIMD lanes read a little past the last binary's splines.
        coefficients = xp.empty((batch + 1, self._coefficients.shape[1]))[:batch]
        xp.matmul(terms, self._coefficients, out=coefficients)
        out = xp.empty((batch, self._columns))
        kernels.merger_changes(
            self._knots, rows, coefficients.reshape(batch, splines, *series), out
        )
        return out, marks

    def of(self, values: np.ndarray) -> np.ndarray:
        """Without a `Selection`, the complex envelopes (batch, knots, outputs, harmonics)."""
        knots, harmonics = self.phase.shape
        return np.asarray(self(values)[0].view(complex).reshape(len(values), knots, -1, harmonics))

    def selecting(self, selection: Selection) -> Self:
        """The envelopes that give only the scaled changes of some numbers."""
        kept, reference, scales = selection
        places = np.full(reference.size, -1, np.int32)
        places[kept] = np.arange(kept.size)
        other = copy.copy(self)
        other._knots = self._knots._replace(
            places=places, reference=reference, scales=scales[places]
        )
        other._columns = kept.size
        return other

    def with_surrogate(self, surrogate: Surrogate) -> Self:
        """The envelopes of another surrogate, over the same carriers."""
        other = copy.copy(self)
        other._take(surrogate)
        return other

    def on(self, xp: Any) -> Self:
        """The envelopes with their tables on the host, or on the current GPU."""
        other = copy.copy(self)
        other._rows, other._knots = _moved(self._rows, xp), _moved(self._knots, xp)
        other._coefficients = moved(self._coefficients, xp)
        return other

    def _take(self, surrogate: Surrogate) -> None:
        from scipy.interpolate import BSpline

        knots, coefficients = surrogate.as_b_splines()
        self._shape = coefficients.shape
        self._coefficients = coefficients.reshape(len(coefficients), -1)
        degree = SPLINE_TAPS - 1
        edges = knots[degree:-degree].copy()
        each_alone = BSpline(knots, np.eye(coefficients.shape[1]), degree)
        # The B-splines that are not zero on a piece start with the one of the piece's number.
        numbers = np.arange(edges.size - 1)[:, None]
        taps = numbers + np.arange(SPLINE_TAPS)
        powers = [
            each_alone(edges[:-1], power)[numbers, taps] / math.factorial(power)
            for power in range(SPLINE_TAPS)
        ]
        # SIMD lanes read a little past the last piece.
        pieces = np.pad(np.stack(powers, axis=1), [(0, 1), (0, 0), (0, 0)])
        self._knots = self._knots._replace(edges=edges, pieces=pieces)
        self._rows = self._rows._replace(monomials=surrogate.monomials)


def _padded(table: np.ndarray) -> np.ndarray:
    """A table (..., knots), with its last knot repeated up to a whole block."""
    widths = [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % KNOT_BLOCK)]
    return np.ascontiguousarray(np.pad(table, widths, "edge"))


def _moved(job: Any, xp: Any) -> Any:
    """A named tuple with all its arrays moved, and those of the named tuples in it."""
    if hasattr(job, "_make"):
        return job._make(_moved(field, xp) for field in job)
    return moved(job, xp) if hasattr(job, "ndim") else job


def _rates_near(splines: Any, times: np.ndarray, knots: np.ndarray, radius: float) -> np.ndarray:
    """For each knot, about the most radians that a wave turns in a total mass, within `radius`.

    `splines` is the reference's wave through `times`. All times are in total masses.
    """
    is_sounding = (splines(times)[:, REAL:] != 0).any(axis=1)
    rates = 2 * np.pi * np.abs(splines(times, 1)[:, PHASE] * is_sounding).max(axis=1)
    rates = _FASTER * rates + _CHANGE_A_STEP / np.gradient(times)
    # The wave is fastest at an end of a knot's reach, or at the merger.
    reach = knots - radius, knots + radius, np.clip(0.0, knots - radius, knots + radius)
    return np.asarray(np.interp(reach, times, rates).max(axis=0))


def _node_counts(radians: np.ndarray) -> np.ndarray:
    """The Chebyshev nodes that follow waves which turn by so much over the nodes' radius."""
    from scipy.special import gammaln

    # On n nodes, a sinusoid that turns by r over the radius errs by 2 (r / 2)^n / n!.
    counts = np.arange(_LEAST_NODES, _LEAST_NODES + 20 + 2 * math.ceil(radians.max()))
    ln_errors = math.log(2) + counts * np.log(radians[:, None] / 2) - gammaln(counts + 1)
    is_enough = ln_errors < np.log(_NODE_ERROR * np.minimum(radians[:, None], 1) ** 3)
    return counts[is_enough.argmax(axis=1)].astype(np.int32)

"""What the back ends are given for a merger's envelopes at fixed times, for a batch of binaries.

A call has three steps. `merger_rows` turns each binary's eleven values into a row of numbers and
the terms of a polynomial. A matrix product turns those terms into B-splines of its harmonics. Then
`merger_changes` reads the splines at the events of each knot. Units are those of template_jobs.py.
"""

from typing import NamedTuple

from gputdi.model.sources.harmonics import Orders
from gputdi.utils.arrays import Array
from gputdi.utils.monomials import Monomials

# A binary's row starts with its axes k, u and v. Then come its merger time from the origin, and one
# over its total mass.
MERGER_TIME = 9
INVERSE_MASS = 10
# From here on each harmonic has the real and imaginary parts of its factors in h+ and in hx.
FIRST_FACTOR = 11
FACTORS_EACH = 4
# So many B-splines are not zero at a time. Each is a polynomial with as many coefficients.
SPLINE_TAPS = 6
# The series of a harmonic: its phase, and the real and imaginary parts of its amplitude.
WAVE_PARTS = 3
# Tables are padded to a multiple of so many knots, which any processor's SIMD width divides.
KNOT_BLOCK = 32


class RowJob(NamedTuple):
    orders: Orders
    series: Array  # complex, (powers, 2 * harmonics): `inclination_series` of those
    azimuthal: Array  # (harmonics,): each one's m
    monomials: Monomials
    turn: Array  # (3, 3): `rotation` from the frame of the sky's angles to that of the orbits
    origin: float  # the time from which all others count


class KnotJob(NamedTuple):
    """The last axes of `times`, `geometry`, `carriers`, `radii` and `nodes` are padded."""

    ends: Array  # int32, (terms, 2): the events of each term's emission and reception
    mixing: Array  # (terms, outputs): each term's weight in each output
    events: int
    knots: int
    times: Array  # (knots,), from the origin: when the wave that shows at each passes the centre
    geometry: Array  # (rows, knots). An event's `ago` counts from the knot's time in `times`.
    carriers: Array  # (harmonics, knots): the phases that are taken out of the envelopes
    edges: Array  # (intervals + 1,): those of the B-splines' pieces, in total masses
    pieces: Array  # (intervals, powers, SPLINE_TAPS): polynomials in the time from the lower edge
    # All events lie within a knot's radius. There a polynomial through so many Chebyshev nodes
    # follows the wave, which a back end may read in place of the events.
    radii: Array  # (knots,)
    nodes: Array  # int32, (knots,)
    # These three have an entry for each real number of the envelopes (knots, outputs, harmonics).
    places: Array  # int32: its column in the result, or -1 to leave it out
    reference: Array
    scales: Array

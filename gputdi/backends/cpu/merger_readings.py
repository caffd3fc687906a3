"""When the knots of a merger read its wave, and with what weights. Each narrow lane has a knot.

A reading has a row for its time, and then rows for the weights of h+ and hx in each output. There
is one for each event. But all events lie within 90 s, where a slow wave is a polynomial. So their
readings are mostly condensed into those of a few Chebyshev nodes, which all harmonics share.

Tables have rows of NARROW doubles. `geometry` is that of one block of knots.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from gputdi.backends.cpu.compiling import inlined, subroutine
from gputdi.backends.cpu.lanes import (
    NARROW,
    Pointer,
    at_least,
    load_narrow,
    offset,
    spread_narrow,
    store_narrow,
)
from gputdi.backends.merger_jobs import KnotJob
from gputdi.backends.template_jobs import CENTRE_ROWS, ROWS_EACH

Lanes: TypeAlias = Any
# Where the wave's direction of travel starts in a binary's row.
K_AXIS = 0
# Where its two axes of polarisation start.
_U_AXIS = 3
_V_AXIS = 6


@inlined
def row_of(table: Pointer, number: int) -> Lanes:
    """One row of a table."""
    return load_narrow(table, number * NARROW)


@inlined
def set_row(table: Pointer, number: int, lanes: Lanes) -> None:
    """Write one row of a table."""
    store_narrow(table, number * NARROW, lanes)


@inlined
def _add(table: Pointer, number: int, lanes: Lanes) -> None:
    set_row(table, number, row_of(table, number) + lanes)


@inlined
def reading_rows(job: KnotJob) -> int:
    """The rows of one reading."""
    return int(1 + 2 * job.mixing.shape[1])


@inlined
def along(geometry: Pointer, number: int, binary: np.ndarray, axis: int) -> Lanes:
    """The product of one of a binary's axes with the geometry's vector that starts at a row."""
    x, y, z = row_of(geometry, number), row_of(geometry, number + 1), row_of(geometry, number + 2)
    return x * binary[axis] + y * binary[axis + 1] + z * binary[axis + 2]


@inlined
def read_events(job: KnotJob, geometry: Pointer, binary: np.ndarray, out: Pointer) -> None:
    """The events' readings, with times that count from that of the wave at the centre."""
    size = reading_rows(job)
    for part in range(job.events * size):
        set_row(out, part, spread_narrow(0.0))
    for event in range(job.events):
        place = CENTRE_ROWS + ROWS_EACH * event
        ago = row_of(geometry, place) + along(geometry, place + 1, binary, K_AXIS)
        set_row(out, event * size, 0.0 - ago)
    for term in range(len(job.ends)):
        place = CENTRE_ROWS + ROWS_EACH * (job.events + term)
        n_u, n_v = along(geometry, place, binary, _U_AXIS), along(geometry, place, binary, _V_AXIS)
        divisor = at_least(2.0 - 2.0 * along(geometry, place, binary, K_AXIS), 1e-15)
        scale = row_of(geometry, place + 3) / divisor
        plus, cross = (n_u * n_u - n_v * n_v) * scale, 2.0 * n_u * n_v * scale
        for output in range(job.mixing.shape[1]):
            weight = job.mixing[term, output]
            for end in range(2 if weight else 0):
                part = job.ends[term, end] * size + 1 + 2 * output
                _add(out, part, plus * weight)
                _add(out, part + 1, cross * weight)
                weight = -weight


@subroutine
def chebyshev_nodes(count: int) -> np.ndarray:
    """So many nodes from -1 to 1, and one over the product of each one's distances to the rest."""
    table = np.empty((2, count))
    for node in range(count):
        angle = math.pi * (node + 0.5) / count
        table[0, node] = math.cos(angle)
        table[1, node] = (1 - 2 * (node % 2)) * math.sin(angle) * 2.0 ** (count - 1) / count
    return table


@inlined
def condense(
    job: KnotJob, events: Pointer, radii: Lanes, nodes: np.ndarray, lagrange: Pointer, out: Pointer
) -> None:
    """Readings at `chebyshev_nodes`, which give for any polynomial what the events give."""
    size, count = reading_rows(job), nodes.shape[1]
    for event in range(job.events):
        x, weights = row_of(events, event * size) / radii, offset(lagrange, event * count * NARROW)
        # A node's Lagrange weight has a factor for each node before it, and for each after it.
        product = spread_narrow(1.0)
        for node in range(count):
            set_row(weights, node, product * nodes[1, node])
            product = product * (x - nodes[0, node])
        product = spread_narrow(1.0)
        for node in range(count - 1, -1, -1):
            set_row(weights, node, row_of(weights, node) * product)
            product = product * (x - nodes[0, node])
    for node in range(count):
        set_row(out, node * size, radii * nodes[0, node])
        for part in range(1, size, 2):
            plus, cross = spread_narrow(0.0), spread_narrow(0.0)
            for event in range(job.events):
                weight = row_of(lagrange, event * count + node)
                plus = plus + weight * row_of(events, event * size + part)
                cross = cross + weight * row_of(events, event * size + part + 1)
            set_row(out, node * size + part, plus)
            set_row(out, node * size + part + 1, cross)

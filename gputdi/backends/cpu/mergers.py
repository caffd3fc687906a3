"""The kernel for a merger's envelopes, with a knot in each SIMD lane.

A reading is a time at which a knot reads the wave, with the weights of h+ and hx in each output.
There is one for each event. But all events lie within 90 s, where a slow wave is a polynomial. So
their readings are mostly condensed into those of a few Chebyshev nodes, which all harmonics share.

Scratch tables have rows of WIDTH doubles.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from gputdi.backends.cpu.circle import borrowed, cosine_and_sine
from gputdi.backends.cpu.compiling import entry_point, inlined, subroutine
from gputdi.backends.cpu.lanes import WIDTH, Pointer, larger, load, offset, pointer, spread, store
from gputdi.backends.merger_jobs import (
    FACTORS_EACH,
    FIRST_FACTOR,
    INVERSE_MASS,
    MERGER_TIME,
    SPLINE_TAPS,
    WAVE_PARTS,
    KnotJob,
)
from gputdi.backends.template_jobs import CENTRE_ROWS, ROWS_EACH

Lanes: TypeAlias = Any
# Where the three axes start in a binary's row.
_K, _U, _V = 0, 3, 6


@entry_point
def merger_changes(
    job: KnotJob, rows: np.ndarray, splines: np.ndarray, span: tuple[int, int], out: np.ndarray
) -> None:
    """`splines` is (batch, B-splines, series), in memory that runs on for WIDTH doubles."""
    outputs, harmonics = job.mixing.shape[1], len(job.carriers)
    rows, splines, out = borrowed(rows), borrowed(splines), borrowed(out)
    # A reading has a row for its time, and then two for each output.
    events = np.empty((job.events, 1 + 2 * outputs, WIDTH))
    nodes = np.empty_like(events)
    lagrange = np.empty((job.events, job.events, WIDTH))
    wave = np.empty((WAVE_PARTS * harmonics, WIDTH))
    sums = np.empty((2 * outputs * harmonics, WIDTH))
    series = np.empty(len(wave) + WIDTH)
    times = np.empty(WIDTH)
    pieces = np.zeros(WIDTH, np.int64)
    chebyshev = np.empty((job.events, 2, job.events))
    for count in range(min(job.nodes.max() + 1, job.events)):
        _fill_chebyshev(chebyshev[count], count)

    for number in range(span[0], span[1]):
        row, coefficients = rows[number], splines[number]
        pieces[:] = 0
        for first in range(0, job.knots, WIDTH):
            _read_events(job, first, row, _start(events))
            readings, count = _start(events), job.nodes[first : first + WIDTH].max()
            if count < job.events:
                _condense(
                    job, first, readings, chebyshev[count], count, _start(lagrange), _start(nodes)
                )
                readings = _start(nodes)
            at_centre = load(_start(job.times), first) - row[MERGER_TIME]
            at_centre = at_centre - _along(job, first, 0, row, _K)
            sums[:] = 0.0
            for each in range(min(count, job.events)):
                reading = offset(readings, each * (1 + 2 * outputs) * WIDTH)
                store(_start(times), 0, (at_centre + _row(reading, 0)) * row[INVERSE_MASS])
                for lane in range(WIDTH):
                    pieces[lane] = _splined(job, coefficients, times[lane], pieces[lane], series)
                    for part in range(len(wave)):
                        wave[part, lane] = series[part]
                _add_reading(job, first, row, reading, _start(wave), _start(sums))
            _write(job, first, sums, out[number])


@inlined
def _start(array: np.ndarray) -> Pointer:
    return pointer(array.ctypes.data)


@inlined
def _row(table: Pointer, number: int) -> Lanes:
    return load(table, number * WIDTH)


@inlined
def _set(table: Pointer, number: int, lanes: Lanes) -> None:
    store(table, number * WIDTH, lanes)


@inlined
def _add(table: Pointer, number: int, lanes: Lanes) -> None:
    _set(table, number, _row(table, number) + lanes)


@inlined
def _geometry(job: KnotJob, first: int, number: int) -> Lanes:
    """A row of the geometry, at the knots from `first` on."""
    return load(_start(job.geometry), number * job.geometry.shape[1] + first)


@inlined
def _along(job: KnotJob, first: int, number: int, row: np.ndarray, axis: int) -> Lanes:
    """The product of one of a binary's axes with the geometry's vector that starts at a row."""
    x, y, z = row[axis], row[axis + 1], row[axis + 2]
    total = _geometry(job, first, number) * x + _geometry(job, first, number + 1) * y
    return total + _geometry(job, first, number + 2) * z


@subroutine
def _read_events(job: KnotJob, first: int, row: np.ndarray, out: Pointer) -> None:
    """The events' readings, with times that count from that of the wave at the centre."""
    outputs = job.mixing.shape[1]
    size = 1 + 2 * outputs
    for event in range(job.events):
        place = CENTRE_ROWS + ROWS_EACH * event
        ago = _geometry(job, first, place) + _along(job, first, place + 1, row, _K)
        _set(out, event * size, 0.0 - ago)
        for part in range(1, size):
            _set(out, event * size + part, spread(0.0))
    for term in range(len(job.ends)):
        place = CENTRE_ROWS + ROWS_EACH * (job.events + term)
        n_u, n_v = _along(job, first, place, row, _U), _along(job, first, place, row, _V)
        divisor = larger(2.0 - 2.0 * _along(job, first, place, row, _K), spread(1e-15))
        scale = _geometry(job, first, place + 3) / divisor
        plus, cross = (n_u * n_u - n_v * n_v) * scale, 2.0 * n_u * n_v * scale
        for output in range(outputs):
            weight = job.mixing[term, output]
            for end in range(2 if weight else 0):
                part = job.ends[term, end] * size + 1 + 2 * output
                _add(out, part, plus * weight)
                _add(out, part + 1, cross * weight)
                weight = -weight


@subroutine
def _fill_chebyshev(out: np.ndarray, count: int) -> None:
    """So many nodes from -1 to 1, and one over the product of each one's distances to the rest."""
    for node in range(count):
        angle = math.pi * (node + 0.5) / count
        out[0, node] = math.cos(angle)
        out[1, node] = (1 - 2 * (node % 2)) * math.sin(angle) * 2.0 ** (count - 1) / count


@subroutine
def _condense(
    job: KnotJob,
    first: int,
    events: Pointer,
    chebyshev: np.ndarray,
    count: int,
    lagrange: Pointer,
    out: Pointer,
) -> None:
    """Readings at so many nodes, which give for any polynomial what the events give."""
    size = 1 + 2 * job.mixing.shape[1]
    radii = load(_start(job.radii), first)
    for event in range(job.events):
        x = _row(events, event * size) / radii
        # A node's Lagrange weight has a factor for each node before it, and for each after it.
        product = spread(1.0)
        for node in range(count):
            _set(lagrange, node * job.events + event, product * chebyshev[1, node])
            product = product * (x - chebyshev[0, node])
        product = spread(1.0)
        for node in range(count - 1, -1, -1):
            place = node * job.events + event
            _set(lagrange, place, _row(lagrange, place) * product)
            product = product * (x - chebyshev[0, node])
    for node in range(count):
        _set(out, node * size, radii * chebyshev[0, node])
        for part in range(1, size, 2):
            plus, cross = spread(0.0), spread(0.0)
            for event in range(job.events):
                weight = _row(lagrange, node * job.events + event)
                plus = plus + weight * _row(events, event * size + part)
                cross = cross + weight * _row(events, event * size + part + 1)
            _set(out, node * size + part, plus)
            _set(out, node * size + part + 1, cross)


@inlined
def _splined(
    job: KnotJob, coefficients: np.ndarray, time: float, piece: int, out: np.ndarray
) -> int:
    """Put all series at a time into `out`. Its piece is sought from `piece`, and returned."""
    edges, last = job.edges, job.edges.size - 2
    time = min(max(time, edges[0]), edges[last + 1])
    while piece > 0 and time < edges[piece]:
        piece -= 1
    while piece < last and time >= edges[piece + 1]:
        piece += 1
    # Here the lanes hold the taps' weights, and then the series.
    polynomials = offset(_start(job.pieces), piece * SPLINE_TAPS * SPLINE_TAPS)
    weights = spread(0.0)
    for power in range(SPLINE_TAPS - 1, -1, -1):
        weights = weights * (time - edges[piece]) + load(polynomials, power * SPLINE_TAPS)
    store(_start(out), 0, weights)
    taps = out[0], out[1], out[2], out[3], out[4], out[5]
    size = coefficients.shape[1]
    for first in range(0, size, WIDTH):
        total = spread(0.0)
        for tap in range(SPLINE_TAPS):
            total = total + taps[tap] * load(_start(coefficients), (piece + tap) * size + first)
        store(_start(out), first, total)
    return piece


@subroutine
def _add_reading(
    job: KnotJob, first: int, row: np.ndarray, reading: Pointer, wave: Pointer, sums: Pointer
) -> None:
    """Add what one reading takes of each harmonic, over its carrier, to each output."""
    harmonics, stride = job.carriers.shape
    for harmonic in range(harmonics):
        carrier = load(_start(job.carriers), harmonic * stride + first)
        cosine, sine = cosine_and_sine(_row(wave, harmonic) - carrier)
        real, imaginary = _row(wave, harmonics + harmonic), _row(wave, 2 * harmonics + harmonic)
        real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
        factor = FIRST_FACTOR + FACTORS_EACH * harmonic
        for output in range(job.mixing.shape[1]):
            plus, cross = _row(reading, 1 + 2 * output), _row(reading, 2 + 2 * output)
            gain_real = plus * row[factor] + cross * row[factor + 2]
            gain_imaginary = plus * row[factor + 1] + cross * row[factor + 3]
            part = 2 * (output * harmonics + harmonic)
            _add(sums, part, gain_real * real - gain_imaginary * imaginary)
            _add(sums, part + 1, gain_real * imaginary + gain_imaginary * real)


@inlined
def _write(job: KnotJob, first: int, sums: np.ndarray, out: np.ndarray) -> None:
    for lane in range(min(WIDTH, job.knots - first)):
        for part in range(len(sums)):
            index = (first + lane) * len(sums) + part
            if job.places[index] >= 0:
                change = sums[part, lane] - job.reference[index]
                out[job.places[index]] = change * job.scales[index]

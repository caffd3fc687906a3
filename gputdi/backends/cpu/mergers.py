"""The kernel for a merger's envelopes.

It takes one block of knots through all binaries, so that the block's geometry stays in the cache.
merger_readings.py says when the knots read the wave. That is then read knot by knot, with a
harmonic in each narrow lane.
"""

from typing import NamedTuple

import numpy as np

from gputdi.backends.cpu.circle import borrowed, cosine_and_sine
from gputdi.backends.cpu.compiling import entry_point, inlined
from gputdi.backends.cpu.lanes import (
    NARROW,
    WIDTH,
    Pointer,
    load,
    load_narrow,
    offset,
    pointer,
    spread_narrow,
    store,
    store_narrow,
)
from gputdi.backends.cpu.launch import aligned_zeros
from gputdi.backends.cpu.merger_readings import (
    K_AXIS,
    along,
    chebyshev_nodes,
    condense,
    read_events,
    reading_rows,
    row_of,
    set_row,
)
from gputdi.backends.merger_jobs import (
    FACTORS_EACH,
    FIRST_FACTOR,
    INVERSE_MASS,
    MERGER_TIME,
    SPLINE_TAPS,
    KnotJob,
)

# With what it takes to condense the events, a node costs as much as so many of them.
_COST_OF_A_NODE = 2


class Scratch(NamedTuple):
    """A thread's tables. The rows of those up to `taps` have NARROW doubles."""

    geometry: np.ndarray  # of the block
    events: np.ndarray  # their readings
    nodes: np.ndarray  # theirs
    lagrange: np.ndarray  # a row for each event and node
    sums: np.ndarray  # the real and imaginary parts of the wave, as h+ and as hx weigh it
    taps: np.ndarray  # for each reading of one knot, the weights of the B-splines there
    # These have all harmonics of one reading, and then those of the next.
    cycles: np.ndarray
    real: np.ndarray
    imaginary: np.ndarray


def scratch_for(job: KnotJob) -> Scratch:
    """The tables that `merger_changes` needs."""
    readings = job.events * (1 + 2 * job.mixing.shape[1])
    rows = len(job.geometry), readings, readings, job.events**2 // _COST_OF_A_NODE, 4, job.events
    wave = job.events * len(job.carriers) + WIDTH
    return Scratch(*map(aligned_zeros, [*(NARROW * count for count in rows), wave, wave, wave]))


@entry_point
def merger_changes(
    job: KnotJob, rows: np.ndarray, splines: np.ndarray, scratch: Scratch, out: np.ndarray
) -> None:
    """`splines` is (batch, B-splines, series), in memory that runs on for NARROW doubles."""
    rows, splines, out = borrowed(rows), borrowed(splines), borrowed(out)
    geometry, events = _start(scratch.geometry), _start(scratch.events)
    harmonics, size = len(job.carriers), reading_rows(job)
    carriers = np.zeros((job.knots, harmonics + NARROW))
    for knot, harmonic in np.ndindex(job.knots, harmonics):
        carriers[knot, harmonic] = job.carriers[harmonic, knot]
    pieces = np.zeros((NARROW, job.events), np.int64)

    for first in range(0, job.knots, NARROW):
        for number in range(len(job.geometry)):
            place = number * job.geometry.shape[1] + first
            set_row(geometry, number, load_narrow(_start(job.geometry), place))
        count = job.nodes[first : first + NARROW].max()
        is_condensed = _COST_OF_A_NODE * count < job.events
        nodes = chebyshev_nodes(count * is_condensed)
        readings, count = (_start(scratch.nodes), count) if is_condensed else (events, job.events)
        radii, times = load_narrow(_start(job.radii), first), load_narrow(_start(job.times), first)

        for number in range(len(rows)):
            binary, coefficients = rows[number], splines[number]
            read_events(job, geometry, binary, events)
            if is_condensed:
                condense(job, events, radii, nodes, _start(scratch.lagrange), readings)
            # From here on a reading's time is in total masses from the merger.
            at_centre = times - binary[MERGER_TIME] - along(geometry, 0, binary, K_AXIS)
            for row in range(0, count * size, size):
                set_row(readings, row, (at_centre + row_of(readings, row)) * binary[INVERSE_MASS])
            for knot in range(first, min(first + NARROW, job.knots)):
                own, own_pieces = offset(readings, knot - first), pieces[knot - first, :count]
                _weigh_taps(job, own, own_pieces, number == 0, _start(scratch.taps))
                _read_splines(job, coefficients, own_pieces, _start(carriers[knot]), scratch)
                _turn(scratch, count * harmonics)
                for output in range(job.mixing.shape[1]):
                    for harmonic in range(0, harmonics, NARROW):
                        _sum_readings(job, own, count, output, harmonic, scratch)
                        _write(job, binary, (knot, output, harmonic), scratch.sums, out[number])


@inlined
def _start(array: np.ndarray) -> Pointer:
    return pointer(array.ctypes.data)


@inlined
def _weigh_taps(
    job: KnotJob, readings: Pointer, pieces: np.ndarray, is_first: bool, taps: Pointer
) -> None:
    """Find the splines' piece at each of a knot's readings, and the weights of its taps.

    `pieces` holds those of the binary before, which are mostly the same. For the first binary each
    is sought from that of the reading before.
    """
    edges, last = job.edges, job.edges.size - 2
    piece = pieces[0]
    for each in range(pieces.size):
        time = min(max(readings[each * reading_rows(job) * NARROW], edges[0]), edges[last + 1])
        piece = piece if is_first else pieces[each]
        while piece > 0 and time < edges[piece]:
            piece -= 1
        while piece < last and time >= edges[piece + 1]:
            piece += 1
        pieces[each] = piece
        powers, x = offset(_start(job.pieces), piece * SPLINE_TAPS**2), time - edges[piece]
        weights = load_narrow(powers, (SPLINE_TAPS - 1) * SPLINE_TAPS)
        for power in range(SPLINE_TAPS - 2, -1, -1):
            weights = weights * x + load_narrow(powers, power * SPLINE_TAPS)
        set_row(taps, each, weights)


@inlined
def _read_splines(
    job: KnotJob, coefficients: np.ndarray, pieces: np.ndarray, carriers: Pointer, scratch: Scratch
) -> None:
    """Each harmonic's amplitude at a knot's readings, and its phase less the knot's carrier."""
    harmonics, size = len(job.carriers), coefficients.shape[1]
    for each in range(pieces.size):
        for first in range(0, harmonics, NARROW):
            series = offset(_start(coefficients), pieces[each] * size + first)
            cycles, real, imaginary = spread_narrow(0.0), spread_narrow(0.0), spread_narrow(0.0)
            for tap in range(SPLINE_TAPS):
                weight = scratch.taps[each * NARROW + tap]
                cycles = cycles + weight * load_narrow(series, tap * size)
                real = real + weight * load_narrow(series, tap * size + harmonics)
                imaginary = imaginary + weight * load_narrow(series, tap * size + 2 * harmonics)
            # The next reading overwrites the lanes that hold no harmonic.
            place = each * harmonics + first
            store_narrow(_start(scratch.cycles), place, cycles - load_narrow(carriers, first))
            store_narrow(_start(scratch.real), place, real)
            store_narrow(_start(scratch.imaginary), place, imaginary)


@inlined
def _turn(scratch: Scratch, count: int) -> None:
    """Turn so many amplitudes by their phases."""
    reals, imaginaries = _start(scratch.real), _start(scratch.imaginary)
    for first in range(0, count, WIDTH):
        cosine, sine = cosine_and_sine(load(_start(scratch.cycles), first))
        real, imaginary = load(reals, first), load(imaginaries, first)
        store(reals, first, real * cosine - imaginary * sine)
        store(imaginaries, first, real * sine + imaginary * cosine)


@inlined
def _sum_readings(
    job: KnotJob, readings: Pointer, count: int, output: int, harmonic: int, scratch: Scratch
) -> None:
    """Fill `scratch.sums` for one output, and the harmonics from one on."""
    plus_real = plus_imaginary = cross_real = cross_imaginary = spread_narrow(0.0)
    for each in range(count):
        place = each * len(job.carriers) + harmonic
        real = load_narrow(_start(scratch.real), place)
        imaginary = load_narrow(_start(scratch.imaginary), place)
        row = each * reading_rows(job) + 1 + 2 * output
        plus, cross = readings[row * NARROW], readings[(row + 1) * NARROW]
        plus_real, plus_imaginary = plus_real + plus * real, plus_imaginary + plus * imaginary
        cross_real, cross_imaginary = cross_real + cross * real, cross_imaginary + cross * imaginary
    for row, lanes in enumerate((plus_real, plus_imaginary, cross_real, cross_imaginary)):
        set_row(_start(scratch.sums), row, lanes)


@inlined
def _write(
    job: KnotJob, binary: np.ndarray, at: tuple[int, int, int], sums: np.ndarray, out: np.ndarray
) -> None:
    """Write the changes at a knot and an output, of the harmonics from one on."""
    (knot, output, first), harmonics = at, len(job.carriers)
    for lane in range(min(NARROW, harmonics - first)):
        factor = FIRST_FACTOR + FACTORS_EACH * (first + lane)
        plus = complex(sums[lane], sums[NARROW + lane])
        cross = complex(sums[2 * NARROW + lane], sums[3 * NARROW + lane])
        envelope = plus * complex(binary[factor], binary[factor + 1])
        envelope += cross * complex(binary[factor + 2], binary[factor + 3])
        index = 2 * ((knot * job.mixing.shape[1] + output) * harmonics + first + lane)
        for part in (envelope.real, envelope.imag):
            if job.places[index] >= 0:
                out[job.places[index]] = (part - job.reference[index]) * job.scales[index]
            index += 1

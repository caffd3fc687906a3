"""Calls the Numba kernels, which run both passes on one cache-sized span after another."""

import math
import threading
from collections.abc import Sequence

import numpy as np

from gputdi.backends.cpu import kernels, noise
from gputdi.backends.cpu.intermediate import WINDOW_ROWS
from gputdi.backends.cpu.lanes import WIDTH
from gputdi.backends.cpu.threads import in_parallel
from gputdi.backends.cpu.workspace import (
    OVERRUN,
    ROW_LENGTH,
    TOTALS,
    Inputs,
    Memory,
    Method,
    Projections,
    StreamsPresent,
    Walk,
)
from gputdi.backends.expansion import LONGEST_TILE, R_ORDER, inverse_denominators, reduced_weights
from gputdi.backends.interface import (
    FILTER_ROWS,
    Edge,
    Filters,
    Job,
    ShiftJob,
    StrainJob,
    Streams,
    Sums,
)
from gputdi.backends.noise_jobs import NoiseLevelJob
from gputdi.backends.row_by_row import shift_row_by_row
from gputdi.backends.stencil import stencil

xp = np
# Tiles in each window of eta and r: many against the margins, and few enough for the caches.
_MOST_TILES = 8
# A short record takes fewer, down to this.
_FEWEST_TILES = 2
# It aims for so many windows, so that every thread has some.
_SPANS = 32
_local = threading.local()


def _delay(x: np.ndarray, seconds: np.ndarray, fs: float, order: int, out: np.ndarray) -> None:
    def task(start: int, stop: int) -> None:
        addresses = x.ctypes.data, seconds.ctypes.data, _memory("shifts", ROW_LENGTH)
        kernels.delay(addresses, seconds.size > 1, fs, stencil(order), start, stop, out)

    in_parallel(task, 0, x.size, cost=1)


def combine(job: Job, start: int, stop: int, out: np.ndarray) -> None:
    present = (
        None if job.has_eta else StreamsPresent(bool(job.streams.sci_sideband), job.has_modulation)
    )
    row_count = 0 if job.has_eta else WINDOW_ROWS + FILTER_ROWS * bool(job.closure)
    first_pass = present, job.closure, None
    rows = [row if row.size >= WIDTH else np.resize(row, WIDTH) for row in _needed(job).rows]
    _both_passes(job, rows, first_pass, row_count, (start, stop), out[:, None])


def _needed(job: Job) -> Streams:
    """For an unused link's science beat notes, a stream that is fetched anyway stands in."""
    streams = job.streams

    def own(links: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(x if job.links >> k & 1 else streams.ref[k] for k, x in enumerate(links))

    return streams._replace(sci=own(streams.sci), sci_sideband=own(streams.sci_sideband))


def respond(job: StrainJob, out: np.ndarray) -> None:
    first_pass = None, None, Projections(job.projections, job.step_bits)
    _both_passes(job.second_pass, (job.plus, job.cross), first_pass, 6, (0, out[0].size), out)


def shift(job: ShiftJob, x: np.ndarray, out: np.ndarray) -> None:
    shift_row_by_row(_delay, combine, job, x, out)


def tabulated(job: Job) -> Job:
    return job


def resident(table: np.ndarray) -> np.ndarray:
    return table


def mix(sums: Sums, start: int, stop: int, out: np.ndarray) -> None:
    terms = [term for own in sums for term in own]
    addresses = _addresses([term.row for term in terms])
    factors = np.array([term[1:] for term in terms], float)
    ends = np.cumsum([len(own) for own in sums])

    def task(begin: int, end: int) -> None:
        kernels.mix(addresses, factors, ends, (begin, end, start), out)

    in_parallel(task, start, stop, cost=len(terms) // 16)


def decimate(x: np.ndarray, taps: np.ndarray, first: int, stride: int, out: np.ndarray) -> None:
    spacing = WIDTH // math.gcd(stride, WIDTH)
    padding, rest = 2 * spacing * stride, taps.size % WIDTH
    table = aligned_zeros(WIDTH + 2 * padding + taps.size)
    table[WIDTH - rest : WIDTH] = taps[taps.size - rest :]
    table[WIDTH + padding :][: taps.size - rest] = taps[: taps.size - rest]
    steps = first, stride, spacing

    def task(start: int, stop: int) -> None:
        kernels.decimate((x.ctypes.data, x.size), (table, taps.size), steps, start, stop, out)

    in_parallel(task, 0, out.size, cost=taps.size // 32)


def draw_noise(job: NoiseLevelJob, out: np.ndarray) -> None:
    in_parallel(lambda *span: noise.draw_noise(job, span, out), 0, len(out), out.shape[1] // 2)


def _addresses(rows: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([row.ctypes.data for row in rows], dtype=np.uintp)


def _both_passes(
    job: Job,
    rows: Sequence[np.ndarray],
    first_pass: tuple[StreamsPresent | None, Filters | None, Projections | None],
    row_count: int,
    samples: tuple[int, int],
    out: np.ndarray,
) -> None:
    inputs = Inputs(_addresses(rows), job.links)
    tickets = np.zeros(1, np.int64)
    method = _method(job, len(out))
    direct = None, True, job.tiles.extended or None
    second_pass = (_link_weights(method), None, None) if job.tiles.length else direct

    def task(*_: int) -> None:
        memory = _thread_memory(job, row_count, len(out), out.shape[-1])
        kernels.combine(inputs, method, memory, samples, tickets, out, *first_pass, *second_pass)

    in_parallel(task, *samples, len(job.tree.edges))


def _link_weights(method: Method) -> np.ndarray:
    """Each output's weights, summed for each link. They cancel from generation 1.5 on."""
    sums = np.zeros((sum(walk.outputs for walk in method.walks), 6))
    for tree, _, first, _ in (walk for walk in method.walks if walk.outputs):
        edges = Edge._make(tree.edges.T)
        links = np.repeat(edges.link, edges.last_use - edges.first_use)
        np.add.at(sums[first:], (tree.use_outputs, links), tree.level_weights)
    return sums


def _method(job: Job, outputs: int) -> Method:
    tree, tiles, early, _ = job.unclosed or (job.tree, job.tiles, 0, None)
    return Method(
        job.delays,
        job.beat_notes,
        (Walk(tree, tiles, 0, early), Walk(job.tree, job.tiles, early, outputs - early)),
        job.offsets,
        stencil(job.order),
        np.concatenate([inverse_denominators(order) for order in (job.order, R_ORDER)]),
        reduced_weights(job.order) if job.tiles.length else np.zeros((0, 0)),
        int(job.clock),
        float(job.doppler),
        job.overlap,
    )


def _thread_memory(job: Job, row_count: int, outputs: int, size: int) -> Memory:
    tiles = min(max(size // (_SPANS * LONGEST_TILE), _FEWEST_TILES), _MOST_TILES)
    span = LONGEST_TILE * max(tiles, -(-10 * sum(job.overlap) // LONGEST_TILE))
    # An odd number of cache lines keeps the rows from falling on the same cache sets.
    length = (min(span + sum(job.overlap) + WIDTH, size) + OVERRUN) // 16 * 16 + 24
    rows = _memory("window", row_count * length) + 8 * length * np.arange(row_count)
    scratch = _memory("scratch", (TOTALS + outputs * bool(job.tiles.length)) * ROW_LENGTH)
    return Memory(rows.astype(np.uintp), scratch, span)


def _memory(name: str, size: int) -> int:
    """The address of `aligned_zeros` that the thread keeps, and uses again."""
    held = vars(_local).get(name)
    if held is None or held.size < size:
        held = vars(_local)[name] = aligned_zeros(size)
    return int(held.ctypes.data)


def aligned_zeros(size: int) -> np.ndarray:
    """Doubles that start on a cache line, so that no load of lanes needs two."""
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]

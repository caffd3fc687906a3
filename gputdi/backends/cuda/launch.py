"""Launches the kernels on the current stream, and never waits for them.

Scratch is freed on return, which is safe: CuPy's pool hands it only to later work on this stream.
"""

from functools import partial
from itertools import accumulate, product
from typing import Any, NamedTuple

import cupy
import numpy as np

from gputdi.backends.cuda import structs
from gputdi.backends.cuda.source import (
    DECIMATE_RUN,
    DECIMATE_THREADS,
    MOST_SUMMANDS,
    NOISE_THREADS,
    ROWS_OF_A_THREAD,
    RUN,
    TILE_THREADS,
    kernel_source,
    reading_doubles,
)
from gputdi.backends.interface import (
    FILTER_LEVELS,
    FILTER_ROWS,
    Filters,
    Job,
    ShiftJob,
    StrainJob,
    Sums,
    Unclosed,
)
from gputdi.backends.noise_jobs import PHASES, NoiseLevelJob
from gputdi.records.delay_table import KnotTable
from gputdi.utils import cuda_streams
from gputdi.utils.arrays import Array
from gputdi.utils.kernel_files import compiled_kernel

xp = cupy
_THREADS = 128
# Of a batch of waves, this many samples go through both passes at a time.
_GROUP_SAMPLES = 1 << 22
# They lie in at most so many rows.
_GROUP_ROWS = 1 << 15


# The structs of the streams, of their offsets, and of the window.
_Inputs = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Variant(NamedTuple):
    """What is compiled into a module."""

    order: int
    pairs: bool = False
    compensated: bool = False
    extended: bool = False


# Sums and the decimating filter are the same at every order, and this module compiles fastest.
_ANY_ORDER = _Variant(1)


def _variant_of(job: Job) -> _Variant:
    return _Variant(job.order, job.tiles.pairs, job.tiles.compensated, job.tiles.extended)


class _Readings(NamedTuple):
    """The table of the tiles that a span touches."""

    struct: np.ndarray
    table: Array  # keeps the memory alive
    first: int  # the sample at which tile 0 starts


def resident(table: np.ndarray) -> Array:
    return cuda_streams.resident(table, cupy)


def mix(sums: Sums, start: int, stop: int, out: Array) -> None:
    longest = max(map(len, sums))
    numbers = tuple(map(np.int64, (start, stop, out.shape[1])))
    width = min(longest, MOST_SUMMANDS)
    at_once = MOST_SUMMANDS // width
    for row, done in product(range(0, len(sums), at_once), range(0, longest, width)):
        part = [own[done : done + width] for own in sums[row : row + at_once]]
        arguments = structs.summands(part, width), np.int32(width), np.int32(done > 0), *numbers
        _launch(_ANY_ORDER, "mix", stop - start, len(part), *arguments, out[row:])


def shift(job: ShiftJob, x: Array, out: Array) -> None:
    (groups, rows, size), is_single = x.shape, x.dtype.char in "fF"
    blocks = groups * -(-rows // ROWS_OF_A_THREAD) * -(-size // _THREADS)
    arguments = structs.batch(x, out), *structs.shifts(job, size)
    name = "shift_floats" if is_single else "shift_doubles"
    _launch_blocks(_Variant(job.order), name, (blocks, 1), _THREADS, arguments)


def decimate(x: Array, taps: Array, first: int, stride: int, out: Array) -> None:
    blocks = -(-out.size // (DECIMATE_RUN * DECIMATE_THREADS))
    numbers = map(np.int64, (taps.size, first, stride, out.size))
    arguments = x, np.int64(x.size), taps, *numbers, out
    _launch_blocks(_ANY_ORDER, "decimate", (blocks, 1), DECIMATE_THREADS, arguments)


def draw_noise(job: NoiseLevelJob, out: Array) -> None:
    steps = out.shape[1] // PHASES
    filters = job.keys, job.weights, np.int32(job.weights.shape[2]), np.int64(job.first)
    sizes = map(np.int64, (job.coarse.shape[1], job.skipped, steps))
    blocks = -(-steps // NOISE_THREADS), len(out)
    _launch_blocks(
        _ANY_ORDER, "draw_noise", blocks, NOISE_THREADS, (*filters, job.coarse, *sizes, out)
    )


def tabulated(job: Job) -> Job:
    whole = job.size, (0, job.size)
    if early := job.unclosed:
        job = job._replace(unclosed=early._replace(tables=_readings(_alone(job, early), *whole)))
    return job._replace(tables=_readings(job, *whole))


def combine(job: Job, start: int, stop: int, out: Array) -> None:
    if early := job.unclosed:
        # Here the first pass depends on the tolerance, so sharing it would change the results.
        combine(_alone(job, early), start, stop, out[: early.outputs])
        out = out[early.outputs :]
    size, offsets = job.size, structs.offsets(job.offsets)
    first, last = (0, size) if job.has_eta and not job.tiles.length else job.window(start, stop)
    readings = job.tables or _readings(job, size, (first, last))
    if job.has_eta:
        window = structs.window([stream[first:last] for stream in job.streams.eta], first, last)
    else:
        rows = structs.TILED_ROWS if job.tiles.length else structs.WINDOW_ROWS
        scratch = _scratch(rows, last - first)
        window = structs.window_in(scratch, first, last)
        inputs = structs.streams(job.streams.rows), offsets, window
        _first_pass(job, inputs, (first, last), readings)
        if job.closure:
            _close(job, job.closure, inputs, last - first)
    _second_pass(job, window, offsets, readings, out[:, None], (0, 1), (start, stop))


def _alone(job: Job, early: Unclosed) -> Job:
    return job._replace(
        tree=early.tree, tiles=early.tiles, tables=early.tables, closure=None, unclosed=None
    )


def respond(job: StrainJob, out: Array) -> None:
    second_pass, (_, batch, size) = job.second_pass, out.shape
    group = min(max(_GROUP_SAMPLES // size, 1), _GROUP_ROWS, batch)
    links = _scratch(6, group * size)
    window = structs.window_in(links, 0, size)
    offsets = structs.offsets(second_pass.offsets)
    variant = _variant_of(second_pass)
    # The weights depend on the orbits alone, so all rows share them.
    readings = _readings(second_pass, size, (0, size))
    projections = structs.curves(KnotTable(job.projections, job.step_bits), size)
    waves = job.plus, job.cross, projections, np.int32(job.projections.shape[0] > 1)
    for first_row in range(0, batch, group):
        count = min(group, batch - first_row)
        _launch(variant, "respond", size, count, *waves, np.int64(first_row), window)
        _second_pass(second_pass, window, offsets, readings, out, (first_row, count), (0, size))


def _first_pass(
    job: Job, inputs: _Inputs, span: tuple[int, int], readings: _Readings | None
) -> None:
    size = span[1] - span[0]
    clock, links = np.int32(job.clock), np.int32(job.links)
    if readings:
        pieces, threads = _pieces(job, readings, span)
        arguments = *inputs, readings.struct, clock, links
        _launch_blocks(_variant_of(job), "first_pass_on_tiles", (6 * pieces, 1), threads, arguments)
    else:
        _launch(_variant_of(job), "make_sent", size, 3, *inputs)
        _launch(
            _variant_of(job),
            "first_pass",
            size,
            6,
            *inputs,
            structs.curves(job.delays, job.size),
            clock,
            np.float64(job.doppler),
            links,
        )


def _close(job: Job, closure: Filters, inputs: _Inputs, size: int) -> None:
    launch = partial(_launch, _variant_of(job))
    window = inputs[-1]
    work = _scratch(FILTER_ROWS, size)
    clock = np.int32(job.clock)
    filters = structs.filters(closure, work)
    launch("open_closure", size, 6, window, filters, structs.curves(closure.rates, job.size), clock)
    for first_row, count in zip(accumulate(FILTER_LEVELS, initial=0), FILTER_LEVELS, strict=False):
        launch("filter_rows", size, count, window, filters, np.int32(first_row))
    launch("finish_closure", size, 6, *inputs, filters, clock)


def _second_pass(
    job: Job,
    window: np.ndarray,
    offsets: np.ndarray,
    readings: _Readings | None,
    out: Array,
    rows: tuple[int, int],
    span: tuple[int, int],
) -> None:
    """`rows` are the batch's first, and how many."""
    size = out.shape[-1]
    walk = structs.curves(job.beat_notes, size), structs.tree(job.tree), np.int32(job.clock)
    output = structs.output(out, rows[0], *span)
    if readings:
        pieces, threads = _pieces(job, readings, span)
        arguments = window, readings.struct, offsets, *walk, output
        _launch_blocks(_variant_of(job), "combine_on_tiles", (pieces, rows[1]), threads, arguments)
    else:
        delays = structs.curves(job.delays, size)
        doppler = np.float64(job.doppler)
        grid = span[1] - span[0], rows[1]
        _launch(_variant_of(job), "combine", *grid, window, offsets, delays, *walk, doppler, output)


def _readings(job: Job, size: int, span: tuple[int, int]) -> _Readings | None:
    if not (length := job.tiles.length):
        return None
    first = span[0] - (span[0] - job.tiles.origin) % length
    count = -((first - span[1]) // length)
    per_tile = job.tree.edges.shape[0] + 6 * bool(job.streams.sci)
    doubles = reading_doubles(job.order, job.tiles.pairs)
    table = cupy.empty((_rounded_up(count), per_tile, doubles))[:count]
    tiles = structs.tiles(job.tiles, first, table)
    delays = structs.curves(job.delays, size)
    _launch(_variant_of(job), "walk_tiles", count, 3, tiles, delays, structs.tree(job.tree))
    _launch(
        _variant_of(job),
        "weigh_tiles",
        count * per_tile,
        1,
        tiles,
        np.int32(job.clock),
        np.float64(job.doppler),
    )
    return _Readings(tiles, table, first)


def _pieces(job: Job, readings: _Readings, span: tuple[int, int]) -> tuple[int, int]:
    """How many pieces of tiles a span touches, and the threads of each. See staging.cu."""
    length = min(job.tiles.length, RUN * TILE_THREADS)
    first, last = ((sample - readings.first) // length for sample in (span[0], span[1] - 1))
    return last - first + 1 if span[1] > span[0] else 0, length // RUN


def _scratch(rows: int, length: int) -> Array:
    """Rows of whole 128-byte lines keep every warp's stores aligned."""
    return cupy.empty((rows, _rounded_up(-(-length // 32)) * 32))


def _rounded_up(count: int) -> int:
    """Round up to one of four sizes in each doubling, so that the pool can reuse its blocks."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


def _launch(variant: _Variant, name: str, samples: int, rows: int, *arguments: Any) -> None:
    """With a thread for each sample."""
    _launch_blocks(variant, name, (-(-samples // _THREADS), rows), _THREADS, arguments)


def _launch_blocks(
    variant: _Variant, name: str, grid: tuple[int, int], threads: int, arguments: tuple[Any, ...]
) -> None:
    if grid[0] > 0:
        kernel = compiled_kernel(cupy.cuda.runtime.getDevice(), kernel_source(*variant), name)
        kernel(grid, (threads,), arguments)

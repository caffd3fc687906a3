"""The `cpu` back end: Numba kernels that run both passes on one cache-sized span after another."""

import numpy as np

from gputdi.backends.cpu.curves import table_of
from gputdi.backends.cpu.intermediate import WINDOW_ROWS, Window, fill_window
from gputdi.backends.cpu.interpolation import Source, read_tile, taps_of
from gputdi.backends.cpu.lanes import entry_point, offset, pointer
from gputdi.backends.cpu.threads import in_parallel
from gputdi.backends.cpu.walk import walk_tile
from gputdi.backends.cpu.workspace import ROW_LENGTH, TILE, TILE_ROWS, Workspace
from gputdi.backends.interface import Curves, Job, Levels, Tree
from gputdi.backends.stencil import Stencil, stencil

xp = np
# Outputs for each window of eta and r. With its margins, a window fits the second-level cache.
_SPAN = 3072


def delay(x: np.ndarray, seconds: np.ndarray, fs: float, order: int, out: np.ndarray) -> None:
    def task(start: int, stop: int) -> None:
        shifts = _aligned(TILE)
        addresses = x.ctypes.data, seconds.ctypes.data, shifts.ctypes.data
        _delay(addresses, seconds.size > 1, fs, stencil(order), start, stop, out)

    in_parallel(task, 0, x.size, cost=1)


def combine(job: Job, start: int, stop: int, out: np.ndarray) -> None:
    streams = np.array([stream.ctypes.data for stream in job.streams], dtype=np.uintp)
    span = max(_SPAN, 4 * sum(job.reach))

    def task(begin: int, end: int) -> None:
        # An odd number of cache lines keeps the rows from falling on the same cache sets.
        length = 0 if job.has_eta else (min(span + sum(job.reach), job.size) // 16 + 1) * 16 + 8
        window, scratch = _aligned(WINDOW_ROWS * length), _aligned(TILE_ROWS * ROW_LENGTH)
        rows = (window.ctypes.data + 8 * length * np.arange(WINDOW_ROWS)).astype(np.uintp)
        tables = job.delays, job.beat_notes, job.tree, job.levels, stencil(job.order)
        settings = int(job.clock), float(job.doppler), span, *job.reach
        _combine(streams, rows, scratch, *tables, settings, begin, end, out)

    in_parallel(task, start, stop, cost=len(job.tree.edges))


def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    memory = np.zeros(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


@entry_point
def _delay(
    addresses: tuple[int, int, int],
    varying: bool,
    fs: float,
    weights: Stencil,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    x, seconds, shifts = pointer(addresses[0]), pointer(addresses[1]), pointer(addresses[2])
    source, taps = Source(x, x, False, 0, out.size), taps_of(weights)
    for k in range(TILE):
        shifts[k] = seconds[0] * fs
    for index in range(start, stop, TILE):
        count = min(TILE, stop - index)
        if varying:
            for k in range(count):
                shifts[k] = seconds[index + k] * fs
        target = offset(pointer(out.ctypes.data), index)
        read_tile(source, index, count, shifts, taps, (target, target))


@entry_point
def _combine(
    streams: np.ndarray,
    rows: np.ndarray,
    scratch: np.ndarray,
    delays: Curves,
    beat_notes: Curves,
    tree: Tree,
    levels: Levels,
    weights: Stencil,
    settings: tuple[int, float, int, int, int],
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    clock, doppler, span, before, after = settings
    size = out.shape[1]
    tables = table_of(delays, size), table_of(beat_notes, size)
    work = Workspace(pointer(scratch.ctypes.data), taps_of(weights), *tables, clock, doppler)
    for begin in range(start, stop, span):
        end = min(begin + span, stop)
        if streams.size == 6:
            window = Window(streams, 0, size)
        else:
            window = Window(rows, max(begin - before, 0), min(end + after, size))
            fill_window(window, streams, levels, work)
        for index in range(begin, end, TILE):
            walk_tile(window, tree, levels.eta, work, index, min(TILE, end - index), out)

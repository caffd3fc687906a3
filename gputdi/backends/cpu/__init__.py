"""The `cpu` back end: Numba kernels that run both passes on one cache-sized span after another."""

import threading
from typing import Any

import numpy as np

from gputdi.backends.cpu import kernels
from gputdi.backends.cpu.intermediate import WINDOW_ROWS
from gputdi.backends.cpu.threads import in_parallel
from gputdi.backends.cpu.workspace import OVERRUN, ROW_LENGTH, TOTALS
from gputdi.backends.expansion import LONGEST_TILE, R_ORDER, inverse_denominators, reduced_weights
from gputdi.backends.interface import FILTER_ROWS, Filters, Job, StrainJob
from gputdi.backends.stencil import stencil
from gputdi.records.tables import Curves

xp = np
# Outputs for each window of eta and r: many against the margins, and few enough for the caches.
_SPAN = 4 * LONGEST_TILE
_NO_TABLE = np.zeros((0, 0), np.int32)
_NO_CLOSURE = Filters(
    _NO_TABLE, _NO_TABLE, _NO_TABLE, np.zeros((0, 0)), Curves(np.zeros((6, 1))), 0, 0
)
_local = threading.local()


def delay(x: np.ndarray, seconds: np.ndarray, fs: float, order: int, out: np.ndarray) -> None:
    def task(start: int, stop: int) -> None:
        addresses = x.ctypes.data, seconds.ctypes.data, _memory("shifts", ROW_LENGTH)
        kernels.delay(addresses, seconds.size > 1, fs, stencil(order), start, stop, out)

    in_parallel(task, 0, x.size, cost=1)


def combine(job: Job, start: int, stop: int, out: np.ndarray) -> None:
    streams = np.array([stream.ctypes.data for stream in job.streams], dtype=np.uintp)
    row_count = 0 if job.has_eta else WINDOW_ROWS + FILTER_ROWS * bool(job.closure)
    no_waves = np.empty((0, 0, 0)), 0

    def task(begin: int, end: int) -> None:
        tables = _tables(job, row_count, *out.shape)
        kernels.combine(streams, no_waves, *tables, begin, end, out[:, None])

    in_parallel(task, start, stop, len(job.tree.edges), _grid(job))


def respond(job: StrainJob, out: np.ndarray) -> None:
    waves = np.array([job.plus.ctypes.data, job.cross.ctypes.data], dtype=np.uintp)
    projections, (_, batch, size) = (job.projections, job.step_bits), out.shape

    def task(begin: int, end: int) -> None:
        kernels.combine(
            waves, projections, *_tables(job.second_pass, 6, len(out), size), begin, end, out
        )

    # The samples of all rows are counted through, so that few long rows share out as well as many.
    in_parallel(
        task, 0, batch * size, len(job.second_pass.tree.edges), (0, size if batch > 8 else 1)
    )


def decimate(x: np.ndarray, taps: np.ndarray, first: int, stride: int, out: np.ndarray) -> None:
    def task(start: int, stop: int) -> None:
        kernels.decimate((x.ctypes.data, x.size), taps, first, stride, start, stop, out)

    in_parallel(task, 0, out.size, cost=taps.size // 32)


def _grid(job: Job) -> tuple[int, int]:
    return job.tiles.origin, job.tiles.length or 1


def _tables(job: Job, row_count: int, outputs: int, size: int) -> tuple[Any, ...]:
    """What the kernel takes of a job, and this thread's memory for it."""
    span = max(_SPAN, -(-4 * sum(job.reach) // LONGEST_TILE) * LONGEST_TILE)
    # An odd number of cache lines keeps the rows from falling on the same cache sets.
    length = (min(span + sum(job.reach), size) + OVERRUN) // 16 * 16 + 24
    rows = _memory("window", row_count * length) + 8 * length * np.arange(row_count)
    denominators = np.concatenate([inverse_denominators(n) for n in (job.order, R_ORDER)])
    reduced = reduced_weights(job.order) if job.tiles.length else np.zeros((0, 0))
    scratch = _memory("scratch", (TOTALS + outputs * bool(job.tiles.length)) * ROW_LENGTH)
    settings = int(job.clock), float(job.doppler), job.links, span, *job.reach
    return (
        *(rows.astype(np.uintp), scratch, job.delays, job.beat_notes, job.tree, job.levels),
        *(
            stencil(job.order),
            (denominators, reduced),
            job.tiles,
            job.closure or _NO_CLOSURE,
            settings,
        ),
    )


def _memory(name: str, size: int) -> int:
    """The address of doubles that start on a cache line, and as zeros. The thread keeps them."""
    held = vars(_local).get(name)
    if held is None or held.size < size + 8:
        held = vars(_local)[name] = np.zeros(size + 8)
    return int(held.ctypes.data + -held.ctypes.data % 64)

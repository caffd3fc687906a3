"""The compiled functions that Python calls."""

import numpy as np

from gputdi.backends.cpu.closure import close_window
from gputdi.backends.cpu.compiling import entry_point, inlined
from gputdi.backends.cpu.curves import table_of
from gputdi.backends.cpu.intermediate import fill_window
from gputdi.backends.cpu.interpolation import Source, finite_or_nan, read_batch, taps_of
from gputdi.backends.cpu.lanes import (
    WIDTH,
    Pointer,
    lane_sum,
    load,
    offset,
    pointer,
    spread,
    take_ticket,
)
from gputdi.backends.cpu.response import fill_with_response
from gputdi.backends.cpu.tile_walk import walk_tile
from gputdi.backends.cpu.walk import walk_exactly
from gputdi.backends.cpu.workspace import BATCH, Window, Workspace
from gputdi.backends.interface import Filters, Levels, Tiles, Tree
from gputdi.backends.stencil import Stencil
from gputdi.records.tables import Curves


@entry_point
def delay(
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
    for k in range(BATCH):
        shifts[k] = seconds[0] * fs
    for index in range(start, stop, BATCH):
        count = min(BATCH, stop - index)
        if varying:
            for k in range(count):
                shifts[k] = seconds[index + k] * fs
        target = offset(pointer(out.ctypes.data), index)
        read_batch(source, index, count, shifts, taps, (target, target))


@entry_point
def combine(
    streams: np.ndarray,
    waves: tuple[np.ndarray, int],
    rows: np.ndarray,
    scratch: int,
    delays: Curves,
    beat_notes: Curves,
    tree: Tree,
    levels: Levels,
    weights: Stencil,
    expansions: tuple[np.ndarray, np.ndarray],
    tiles: Tiles,
    closure: Filters,
    settings: tuple[int, float, int, int, int, int],
    start: int,
    stop: int,
    tickets: np.ndarray,
    out: np.ndarray,
) -> None:
    """Both passes, for `streams` that are beat notes, six eta, or h+ and hx with their projections.

    `out` has shape (outputs, batch, samples), and `start` and `stop` count through its batch.
    Threads that make the same call share its spans, each taking the next when it is free.
    """
    clock, doppler, links, span, before, after = settings
    outputs, batch, size = out.shape
    tables = table_of(delays, size), table_of(beat_notes, size)
    work = Workspace(
        pointer(scratch),
        taps_of(weights),
        *tables,
        clock,
        doppler,
        tiles,
        pointer(expansions[0].ctypes.data),
        pointer(expansions[1].ctypes.data),
    )
    turn, ticket = -1, take_ticket(tickets.ctypes.data)
    while start < stop:
        number, begin = divmod(start, size)
        end = min(begin + span - (begin - tiles.origin) % span, size, stop - number * size)
        start, turn = start + end - begin, turn + 1
        if turn != ticket:
            continue
        window = Window(rows, max(begin - before, 0), min(end + after, size))
        if streams.size == 6:
            window = Window(streams, 0, size)
        elif streams.size == 2:
            plus, cross = pointer(streams[0]), pointer(streams[1])
            source = Source(
                offset(plus, number * size), offset(cross, number * size), True, 0, size
            )
            projections = table_of(Curves(waves[0][number % len(waves[0])], waves[1]), size)
            fill_with_response(window, source, projections, work)
        else:
            fill_window(window, streams, levels, work, links)
            if closure.rows.size:
                close_window(window, closure, levels, work)
        target = offset(pointer(out.ctypes.data), number * size), outputs, batch * size
        _second_pass(window, tree, levels, work, begin, end, target)
        ticket = take_ticket(tickets.ctypes.data)


@inlined
def _second_pass(
    window: Window,
    tree: Tree,
    levels: Levels,
    work: Workspace,
    index: int,
    stop: int,
    out: tuple[Pointer, int, int],
) -> None:
    length = work.tiles.length
    while index < stop:
        if length:
            count = min(length - (index - work.tiles.origin) % length, stop - index)
            walk_tile(window, tree, levels.eta, work, index, count, out)
        else:
            count = min(BATCH, stop - index)
            walk_exactly(window, tree, levels.eta, work, index, count, out)
        index += count


@entry_point
def decimate(
    series: tuple[int, int],
    taps: np.ndarray,
    first: int,
    stride: int,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    weights, whole = pointer(taps.ctypes.data), taps.size - taps.size % (4 * WIDTH)
    for m in range(start, stop):
        tap = first + m * stride
        if tap < 0 or tap + taps.size > series[1]:
            out[m] = np.nan
            continue
        x = offset(pointer(series[0]), tap)
        a = b = c = d = spread(0.0)
        for j in range(0, whole, 4 * WIDTH):
            a = a + load(weights, j) * load(x, j)
            b = b + load(weights, j + WIDTH) * load(x, j + WIDTH)
            c = c + load(weights, j + 2 * WIDTH) * load(x, j + 2 * WIDTH)
            d = d + load(weights, j + 3 * WIDTH) * load(x, j + 3 * WIDTH)
        total = 0.0
        for j in range(whole, taps.size):
            total += weights[j] * x[j]
        out[m] = finite_or_nan(total + lane_sum((a + b) + (c + d)))

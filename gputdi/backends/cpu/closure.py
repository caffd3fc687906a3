"""Closure: a bank of short filters over a window, which takes readout noise out of r."""

import numpy as np

from gputdi.backends.cpu.compiling import inlined, subroutine
from gputdi.backends.cpu.curves import curve_batch, table_of
from gputdi.backends.cpu.intermediate import ETA, SENT, WINDOW_ROWS, R
from gputdi.backends.cpu.lanes import (
    WIDTH,
    Pointer,
    lane_numbers,
    load,
    offset,
    pointer,
    spread,
    store,
)
from gputdi.backends.cpu.workspace import BATCH, LIGHT_TIME, RATE, Window, Workspace, row, zeros
from gputdi.backends.interface import Clock, Filters, Levels

_MEASURED = int(Clock.MEASURED)


@subroutine
def close_window(window: Window, filters: Filters, levels: Levels, work: Workspace) -> None:
    """The filters' rows follow the window's own."""
    size = window.stop - window.start
    for link in range(6):
        _take_smooth_part(window, filters, work, link)
    for made in range(filters.rows.shape[0]):
        k = 0
        while k < size:
            stretch = (window.start + k - filters.origin) >> filters.stretch_bits
            end = min(((stretch + 1) << filters.stretch_bits) + filters.origin - window.start, size)
            _filter(window, filters, made, min(stretch, filters.lags.shape[0] - 1), k, end)
            k = end
    for link in range(6):
        noise, r = _filter_row(window, link), pointer(window.rows[R + link])
        for k in range(size):
            r[k] -= noise[k]
        # Either way eta takes on the gaps of r.
        eta, sent = pointer(window.rows[ETA + link]), pointer(window.rows[SENT + 5 - link])
        level, measured = levels.sent[link], work.clock == _MEASURED
        for k in range(size):
            eta[k] -= noise[k] * (sent[k] + level if measured else 0.0)


@inlined
def _filter_row(window: Window, number: int) -> Pointer:
    return pointer(window.rows[WINDOW_ROWS + number])


@inlined
def _take_smooth_part(window: Window, filters: Filters, work: Workspace, link: int) -> None:
    rates = table_of(filters.rates, work.delays.record_size)
    smooth = row(work, LIGHT_TIME) if work.clock == _MEASURED else zeros(work)
    for index in range(window.start, window.stop, BATCH):
        count, k = min(BATCH, window.stop - index), index - window.start
        if work.clock == _MEASURED:
            curve_batch(rates, link, index, count, zeros(work), (smooth, row(work, RATE)))
        r, target = offset(pointer(window.rows[R + link]), k), offset(_filter_row(window, link), k)
        for j in range(0, count, WIDTH):
            store(target, j, load(r, j) + load(smooth, j))


@inlined
def _filter(window: Window, filters: Filters, made: int, stretch: int, low: int, high: int) -> None:
    """One row from `low` to `high`. Lanes run past that, and the next stretch writes over them."""
    target, first_step, last_step = filters.rows[made]
    out, lags = _filter_row(window, target), filters.lags[stretch]
    weights = offset(pointer(filters.weights.ctypes.data), stretch * filters.weights.shape[1])
    first, last = low, high
    for step in range(first_step, last_step):
        span = (filters.steps[step, 2] - 1) * filters.steps[step, 1]
        first = max(first, lags[step])
        last = min(last, window.stop - window.start + lags[step] - span)
    middle = filters.origin - window.start + (stretch + 0.5) * (1 << filters.stretch_bits)
    for k in range(first, last, 4 * WIDTH):
        a = b = c = d = da = db = dc = dd = spread(0.0)
        for step in range(first_step, last_step):
            source, stride, taps, first_weight, drifts = filters.steps[step]
            w, x = (
                offset(weights, first_weight),
                offset(_filter_row(window, source), k - lags[step]),
            )
            if drifts:
                for j in range(taps):
                    p, q = load(x, j), load(x, j + WIDTH)
                    r, s = load(x, j + 2 * WIDTH), load(x, j + 3 * WIDTH)
                    a, b, c, d = a + w[j] * p, b + w[j] * q, c + w[j] * r, d + w[j] * s
                    dw = w[taps + j]
                    da, db, dc, dd = da + dw * p, db + dw * q, dc + dw * r, dd + dw * s
                continue
            for j in range(taps):
                a, b = a + w[j] * load(x, 0), b + w[j] * load(x, WIDTH)
                c, d = c + w[j] * load(x, 2 * WIDTH), d + w[j] * load(x, 3 * WIDTH)
                x = offset(x, stride)
        past = (k - middle) + lane_numbers()
        store(out, k, a + past * da)
        store(out, k + WIDTH, b + (past + float(WIDTH)) * db)
        store(out, k + 2 * WIDTH, c + (past + float(2 * WIDTH)) * dc)
        store(out, k + 3 * WIDTH, d + (past + float(3 * WIDTH)) * dd)
    for k in range(low, min(first, high)):
        out[k] = np.nan
    for k in range(max(last, low), high):
        out[k] = np.nan

"""The second pass by direct evaluation: from eta and r to every combination, along the tree."""

import numpy as np

from gputdi.backends.cpu.compiling import inlined, subroutine
from gputdi.backends.cpu.curves import curve_batch
from gputdi.backends.cpu.intermediate import ETA, R
from gputdi.backends.cpu.interpolation import Source, read_batch
from gputdi.backends.cpu.lanes import (
    WIDTH,
    Pointer,
    load,
    load_ahead,
    offset,
    pointer,
    spread,
    store,
)
from gputdi.backends.cpu.workspace import (
    ADVANCE,
    BATCH,
    BEAT_NOTE,
    CLOCK_SUM,
    EXCESS,
    FIRST,
    LIGHT_TIME,
    RATE,
    ROW_LENGTH,
    SECOND,
    SHIFT,
    STACK,
    TRIAL,
    UNUSED,
    Window,
    Workspace,
    row,
)
from gputdi.backends.interface import ADVANCE_ITERATIONS, ADVANCE_TOLERANCE, Clock, Six, Tree

_LINEAR, _MEASURED = int(Clock.LINEAR), int(Clock.MEASURED)


@subroutine
def walk_directly(
    window: Window,
    tree: Tree,
    eta_levels: Six,
    work: Workspace,
    index: int,
    count: int,
    out: tuple[Pointer, int, int],
) -> None:
    """Fill `count` samples from `index` of `out`: its first row, its rows, and their distance."""
    first_total, stride = cleared(out, index, count), out[2]
    shift, reading = row(work, SHIFT), row(work, FIRST)
    for edge in range(tree.edges.shape[0]):
        link, advance, steps, restore, save, first_use, last_use = tree.edges[edge]
        if restore >= 0:
            _copy_walk(row(work, STACK + 3 * restore), shift)
        if save >= 0:
            _copy_walk(shift, row(work, STACK + 3 * save))

        if advance:
            _solve_advance(work, link, index, count)
        elif steps:
            curve_batch(
                work.delays, link, index, count, shift, (row(work, LIGHT_TIME), row(work, RATE))
            )
        paired = work.clock == _LINEAR or (work.clock == _MEASURED and steps != 0)
        if paired or last_use > first_use:
            eta = pointer(window.rows[ETA + link])
            r = pointer(window.rows[R + link]) if paired else eta
            source = Source(eta, r, paired, window.start, window.stop)
            read_batch(source, index, count, shift, work.taps, (reading, row(work, SECOND)))
        if advance:
            _step_forward(work, count)
        if last_use > first_use:
            _form_reading(work, link, eta_levels[link], index, count)
        for use in range(first_use, last_use):
            total = offset(first_total, tree.use_outputs[use] * stride)
            accumulate(total, tree.use_weights[use], reading, count)
        if steps and not advance:
            _step_back(work, count)


@inlined
def cleared(out: tuple[Pointer, int, int], index: int, count: int) -> Pointer:
    """Zero `count` samples of each output from `index` on, and point to the first output's."""
    first = offset(out[0], index)
    for output in range(out[1]):
        total = offset(first, output * out[2])
        for k in range(count):
            total[k] = 0.0
    return first


@inlined
def _copy_walk(source: Pointer, target: Pointer) -> None:
    for first in range(0, 3 * ROW_LENGTH, ROW_LENGTH):
        for k in range(first, first + BATCH, WIDTH):
            store(target, k, load(source, k))


@inlined
def accumulate(total: Pointer, weight: float, reading: Pointer, count: int) -> None:
    """Add `weight` times `count` samples of a reading to a total."""
    whole = count - count % WIDTH
    for k in range(0, whole, WIDTH):
        store(total, k, load_ahead(total, k) + weight * load(reading, k))
    for k in range(whole, count):
        total[k] += weight * reading[k]


@inlined
def _solve_advance(work: Workspace, link: int, index: int, count: int) -> None:
    """Move the shift by the a for which a = delay(index - shift + a), and leave the rate there."""
    shift, trial, advance = row(work, SHIFT), row(work, TRIAL), row(work, ADVANCE)
    light_time = row(work, LIGHT_TIME)
    rate = row(work, RATE)
    correction = row(work, UNUSED)
    for k in range(0, count, WIDTH):
        store(advance, k, spread(0.0))
        store(trial, k, load(shift, k))
    unsettled = False
    for _ in range(ADVANCE_ITERATIONS):
        curve_batch(work.delays, link, index, count, trial, (light_time, rate))
        for k in range(0, count, WIDTH):
            change = (load(light_time, k) - load(advance, k)) * (1.0 + load(rate, k))
            store(correction, k, change)
            store(advance, k, load(advance, k) + change)
            store(trial, k, load(shift, k) - load(advance, k))
        unsettled = False
        for k in range(count):
            unsettled |= abs(correction[k]) > ADVANCE_TOLERANCE
        if not unsettled:
            break
    for k in range(0, count, WIDTH):
        store(shift, k, load(trial, k))
    if unsettled:
        for k in range(count):
            if abs(correction[k]) > ADVANCE_TOLERANCE:
                shift[k] = np.nan


@inlined
def _doppler_change(work: Workspace) -> tuple[Pointer, float]:
    """A row and its sign, whose product is this link's Doppler factor minus 1."""
    if work.clock == _MEASURED:
        return row(work, SECOND), 1.0
    return row(work, RATE), -work.doppler


@inlined
def _step_forward(work: Workspace, count: int) -> None:
    excess = row(work, EXCESS)
    changes, sign = _doppler_change(work)
    for k in range(0, count, WIDTH):
        change = sign * load(changes, k)
        store(excess, k, (load(excess, k) - change) / (1.0 + change))
    _add_to_clock_sum(work, -1.0, count)


@inlined
def _step_back(work: Workspace, count: int) -> None:
    _add_to_clock_sum(work, 1.0, count)
    shift = row(work, SHIFT)
    excess = row(work, EXCESS)
    changes, sign = _doppler_change(work)
    for k in range(0, count, WIDTH):
        store(shift, k, load(shift, k) + load(row(work, LIGHT_TIME), k))
        store(excess, k, load(excess, k) + sign * load(changes, k) * (1.0 + load(excess, k)))


@inlined
def _add_to_clock_sum(work: Workspace, sign: float, count: int) -> None:
    if work.clock == _LINEAR:
        clock_sum = row(work, CLOCK_SUM)
        excess = row(work, EXCESS)
        r = row(work, SECOND)
        for k in range(0, count, WIDTH):
            store(clock_sum, k, load(clock_sum, k) + sign * (1.0 + load(excess, k)) * load(r, k))


@inlined
def _form_reading(work: Workspace, link: int, level: float, index: int, count: int) -> None:
    """Turn eta into J (eta - B r) + A Q, less the offset of eta."""
    eta = row(work, FIRST)
    shift = row(work, SHIFT)
    beat_note = row(work, BEAT_NOTE)
    if work.clock == _LINEAR and link < 3:
        curve_batch(work.beat_notes, 6 + link, index, count, shift, (beat_note, row(work, UNUSED)))
        for k in range(0, count, WIDTH):
            store(eta, k, load(eta, k) - load(beat_note, k) * load(row(work, SECOND), k))
    for k in range(0, count, WIDTH):
        store(eta, k, load(eta, k) + load(row(work, EXCESS), k) * (load(eta, k) + level))
    if work.clock == _LINEAR:
        curve_batch(work.beat_notes, link, index, count, shift, (beat_note, row(work, UNUSED)))
        for k in range(0, count, WIDTH):
            store(eta, k, load(eta, k) + load(beat_note, k) * load(row(work, CLOCK_SUM), k))

"""The second pass on a tile: the paths are walked at three of its samples, not at each."""

from gputdi.backends.cpu.expansion import Shift, excess_at, read_eta, read_r, shift_through, stepped
from gputdi.backends.cpu.intermediate import ETA, R
from gputdi.backends.cpu.interpolation import Source, finite_or_nan
from gputdi.backends.cpu.lanes import (
    WIDTH,
    Pointer,
    inlined,
    load,
    offset,
    pointer,
    store,
    subroutine,
)
from gputdi.backends.cpu.walk import accumulate, cleared
from gputdi.backends.cpu.workspace import (
    EXCESS,
    FIRST,
    SAVED_SHIFTS,
    SECOND,
    STACK,
    Window,
    Workspace,
    row,
)
from gputdi.backends.interface import Clock, Six, Tree

_LINEAR, _MEASURED = int(Clock.LINEAR), int(Clock.MEASURED)


@subroutine
def walk_tile(
    window: Window,
    tree: Tree,
    eta_levels: Six,
    work: Workspace,
    index: int,
    count: int,
    out: tuple[Pointer, int, int],
) -> None:
    """As `walk_exactly`, for samples of one tile.

    Besides the three shifts the walk holds one row: the Doppler factor minus 1 where that is
    measured, and otherwise the clock sum.
    """
    first_total, tile = (
        cleared(out, index, count),
        index - (index - work.tiles.origin) % work.tiles.length,
    )
    saved, state, nodes = row(work, SAVED_SHIFTS), row(work, EXCESS), (0.0, 0.0, 0.0)
    for edge in range(tree.edges.shape[0]):
        link, advance, steps, restore, save, first_use, last_use = tree.edges[edge]
        if restore >= 0:
            nodes = saved[3 * restore], saved[3 * restore + 1], saved[3 * restore + 2]
            _copy_state(work, row(work, STACK + 3 * restore), state, count)
        if save >= 0:
            saved[3 * save], saved[3 * save + 1], saved[3 * save + 2] = nodes
            _copy_state(work, state, row(work, STACK + 3 * save), count)

        following = stepped(nodes, link, advance, tile, work) if steps else nodes
        shift = shift_through(following if advance else nodes, tile, work)
        eta = pointer(window.rows[ETA + link])
        r = pointer(window.rows[R + link]) if work.clock else eta
        source = Source(eta, r, True, window.start, window.stop)
        if (work.clock == _LINEAR and link < 3) or (work.clock and steps):
            read_r(source, index, count, shift, work, row(work, SECOND))
        if advance:
            _move_state(work, shift, -1.0, index, count)
        if last_use > first_use:
            read_eta(source, index, count, shift, work, row(work, FIRST))
            _form_reading(work, shift, link, eta_levels[link], index, count)
        for use in range(first_use, last_use):
            total = offset(first_total, tree.use_outputs[use] * out[2])
            accumulate(total, tree.use_weights[use], row(work, FIRST), count)
        if steps and not advance:
            _move_state(work, shift, 1.0, index, count)
        nodes = following
    for output in range(out[1]):
        total = offset(first_total, output * out[2])
        for k in range(count):
            total[k] = finite_or_nan(total[k])


@inlined
def _copy_state(work: Workspace, source: Pointer, target: Pointer, count: int) -> None:
    if work.clock:
        for k in range(0, count, WIDTH):
            store(target, k, load(source, k))


@inlined
def _move_state(work: Workspace, shift: Shift, sign: float, index: int, count: int) -> None:
    """Take in the r of a delay (+1), or take out that of an advance (-1)."""
    state, r = row(work, EXCESS), row(work, SECOND)
    if work.clock == _LINEAR:
        for k in range(0, count, WIDTH):
            change = sign * load(r, k)
            store(state, k, load(state, k) + (change + excess_at(shift, index + k, work) * change))
    elif work.clock == _MEASURED and sign > 0:
        for k in range(0, count, WIDTH):
            store(state, k, load(state, k) + load(r, k) * (1.0 + load(state, k)))
    elif work.clock == _MEASURED:
        for k in range(0, count, WIDTH):
            store(state, k, (load(state, k) - load(r, k)) / (1.0 + load(r, k)))


@inlined
def _form_reading(
    work: Workspace, shift: Shift, link: int, level: float, index: int, count: int
) -> None:
    """Turn eta into J (eta - B r) + A Q, less the offset of eta. Beat notes are constant here."""
    eta, r, state = row(work, FIRST), row(work, SECOND), row(work, EXCESS)
    if work.clock == _MEASURED:
        for k in range(0, count, WIDTH):
            store(eta, k, load(eta, k) + load(state, k) * (load(eta, k) + level))
        return
    if work.clock == _LINEAR and link < 3:
        for k in range(0, count, WIDTH):
            store(eta, k, load(eta, k) - work.beat_notes.values[6 + link] * load(r, k))
    for k in range(0, count, WIDTH):
        store(eta, k, load(eta, k) + excess_at(shift, index + k, work) * load(eta, k))
    if work.clock == _LINEAR:
        for k in range(0, count, WIDTH):
            store(eta, k, load(eta, k) + work.beat_notes.values[link] * load(state, k))

"""The `numpy` back end: the method written plainly and exactly, a block of samples at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gputdi.algebra.paths import RIGHT_BENCH
from gputdi.backends import reference_noise
from gputdi.backends.interface import (
    ADVANCE_ITERATIONS,
    ADVANCE_TOLERANCE,
    FILTER_ROWS,
    Clock,
    Edge,
    Filters,
    Job,
    KnotTable,
    ShiftJob,
    StrainJob,
    Streams,
    Sums,
)
from gputdi.backends.row_by_row import shift_row_by_row
from gputdi.backends.stencil import FADE, LARGEST_SHIFT, Stencil, stencil

xp = np
draw_noise = reference_noise.draw_noise
_BLOCK = 16384


class _Walk(NamedTuple):
    shift: np.ndarray
    excess: np.ndarray  # the Doppler factor minus 1
    clock_sum: np.ndarray
    lost: np.ndarray  # what rounding took from the shift


class _Point(NamedTuple):
    value: np.ndarray
    rate: np.ndarray  # per sample
    lost: np.ndarray  # what rounding took from the value


def shift(job: ShiftJob, x: np.ndarray, out: np.ndarray) -> None:
    shift_row_by_row(_delay, combine, job, x, out)


def tabulated(job: Job) -> Job:
    return job


def resident(table: np.ndarray) -> np.ndarray:
    return table


@np.errstate(all="ignore")
def mix(sums: Sums, start: int, stop: int, out: np.ndarray) -> None:
    past = np.arange(stop - start)
    for own, total in zip(sums, out, strict=True):
        total[start:stop] = sum(
            (weight + past * slope) * row[start:stop] for row, weight, slope in own
        )


@np.errstate(all="ignore")
def _delay(x: np.ndarray, seconds: np.ndarray, fs: float, order: int, out: np.ndarray) -> None:
    seconds = np.broadcast_to(seconds, x.shape)
    for start, stop in _blocks(0, x.size, _BLOCK):
        shift = seconds[start:stop] * fs
        out[start:stop] = _read([x], np.arange(start, stop), shift, stencil(order))[0]


@np.errstate(all="ignore")
def combine(job: Job, start: int, stop: int, out: np.ndarray) -> None:
    r: list[np.ndarray]
    sent: list[np.ndarray]
    for begin, end in _blocks(start, stop, max(_BLOCK, 4 * sum(job.overlap))):
        if job.has_eta:
            origin, eta, r, sent = 0, list(job.streams.eta), [], []
        else:
            origin, last = job.window(begin, end)
            eta, r, sent = _intermediate_variables(job, origin, last)
        index, rows = np.arange(begin, end), out[:, begin:end]
        rows[:] = 0.0
        if job.unclosed:
            early = job._replace(tree=job.unclosed.tree, tiles=job.unclosed.tiles)
            _walk_tree(early, eta, r, origin, index, rows)
            rows = rows[job.unclosed.outputs :]
        if job.closure:
            _close(job, job.closure, eta, r, sent, origin)
        _walk_tree(job, eta, r, origin, index, rows)


@np.errstate(all="ignore")
def respond(job: StrainJob, out: np.ndarray) -> None:
    size, taps = out.shape[-1], stencil(job.second_pass.order)
    for row, waves in enumerate(zip(job.plus, job.cross, strict=True)):
        table = KnotTable(job.projections[row % len(job.projections)], job.step_bits)
        y = np.empty((6, size))
        for start, stop in _blocks(0, size, _BLOCK):
            index = np.arange(start, stop)
            for link in range(6):
                plus, cross, sent, received = (
                    _curve(table, first + link, index, 0.0 * index, size)[0]
                    for first in (0, 6, 12, 18)
                )
                change = _read(waves, index, sent, taps) - _read(waves, index, received, taps)
                y[link, start:stop] = plus * change[0] + cross * change[1]
        combine(job.second_pass._replace(streams=Streams(eta=tuple(y))), 0, size, out[:, row])


@np.errstate(all="ignore")
def decimate(x: np.ndarray, taps: np.ndarray, first: int, stride: int, out: np.ndarray) -> None:
    starts = first + stride * np.arange(out.size)
    inside = np.flatnonzero((starts >= 0) & (starts + taps.size <= x.size))
    out[:] = np.nan
    if inside.size:
        windows = np.lib.stride_tricks.sliding_window_view(x[starts[inside[0]] :], taps.size)
        sums = np.einsum("mj,j->m", windows[::stride][: inside.size], taps)
        out[inside] = sums * 0.0 + sums


def _blocks(start: int, stop: int, length: int) -> Iterator[tuple[int, int]]:
    return ((begin, min(begin + length, stop)) for begin in range(start, stop, length))


def _intermediate_variables(
    job: Job, start: int, stop: int
) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """eta less its offset, r, and what each bench sends, for the samples `start` to `stop`."""
    offsets, index = job.offsets, np.arange(start, stop)
    sci, tmi, ref, sci_sideband, ref_sideband, _ = (
        [stream[start:stop] for stream in links] for links in job.streams
    )
    sent = [(ref[link] - tmi[link]) / 2 for link in range(6)]
    eta = [(sci[link] - offsets.sci[link]) + sent[link] for link in range(6)]
    r = [
        (sideband - sci[link] - offsets.sci_sideband[link]) * offsets.inverse_modulation[link]
        for link, sideband in enumerate(sci_sideband)
    ]
    modulation = []
    for left, right in enumerate(RIGHT_BENCH):
        lasers = ((ref[left] - offsets.ref[left]) - (ref[right] - offsets.ref[right])) / 2
        eta[right] += lasers
        sent[right] -= lasers
        if job.has_modulation:
            on_left, on_right = (
                ref_sideband[bench] - ref[bench] - offsets.ref_sideband[bench]
                for bench in (left, right)
            )
            modulation.append((on_right - on_left) / 2)
            r[right] -= modulation[left] * offsets.inverse_modulation[right]

    # Plans that allow tiles may share this pass, so it must be the same for all of them.
    compensated = job.tiles.compensated and not job.tiles.length
    for link in range(6):
        light_time, rate, lost = _curve(job.delays, link, index, np.zeros(index.size), job.size)
        excess = -rate * job.doppler
        far = [sent[5 - link]]
        if job.has_modulation and link < 3:
            far.append(modulation[(link + 1) % 3])
        compensation = (lost, 0.0 * index) if compensated else None
        received, *noise = _read(far, index - start, light_time, stencil(job.order), compensation)
        if noise:
            r[link] += (1 + excess) * noise[0] * offsets.inverse_modulation[link]
        if job.clock == Clock.MEASURED:
            excess = r[link]
        eta[link] += received + excess * (received + offsets.sent[link])
    return eta, r, sent


def _close(
    job: Job,
    filters: Filters,
    eta: list[np.ndarray],
    r: list[np.ndarray],
    sent: list[np.ndarray],
    start: int,
) -> None:
    for link, noise_of_r in enumerate(_noise_of_r(job, filters, r, start + np.arange(r[0].size))):
        r[link] -= noise_of_r
        # A measured r scaled what was received, which is what is being sent to a part in 1e4.
        scaled = sent[5 - link] + job.offsets.sent[link] if job.clock == Clock.MEASURED else 0.0
        eta[link] -= noise_of_r * scaled


def _noise_of_r(job: Job, filters: Filters, r: list[np.ndarray], index: np.ndarray) -> np.ndarray:
    rows = np.zeros((FILTER_ROWS, index.size))
    rows[:6] = r
    if job.clock == Clock.MEASURED:
        rows[:6] += [
            _curve(filters.rates, link, index, 0.0 * index, job.size)[0] for link in range(6)
        ]
    stretch = np.minimum((index - filters.origin) >> filters.stretch_bits, len(filters.lags) - 1)
    past = index - filters.origin - (stretch + 0.5) * (1 << filters.stretch_bits)
    for target, first_step, last_step in filters.rows.tolist():
        total = np.zeros(index.size)
        for number in range(first_step, last_step):
            source, stride, taps, first_weight, drifts = filters.steps[number].tolist()
            first = np.arange(index.size) - filters.lags[stretch, number]
            for j in range(taps):
                values = rows[source].take(first + j * stride, mode="clip")
                weight = filters.weights[:, first_weight + j][stretch]
                if drifts:
                    weight += past * filters.weights[:, first_weight + taps + j][stretch]
                total += weight * values
            total[(first < 0) | (first + (taps - 1) * stride >= index.size)] = np.nan
        rows[target] = total
    return rows[:6]


def _walk_tree(
    job: Job,
    eta: list[np.ndarray],
    r: list[np.ndarray],
    origin: int,
    index: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add every edge's reading to `out`. Element 0 of `eta` and `r` is the sample `origin`."""
    real = np.longdouble if job.tiles.extended else float
    zero, taps = np.zeros(index.size, real), stencil(job.order, real)
    eta = [stream.astype(np.result_type(stream, real), copy=False) for stream in eta]
    totals = np.zeros(out.shape, np.result_type(out, real))
    walk = _Walk(zero, zero, zero, zero)
    stack = {0: walk}
    for edge in map(Edge._make, job.tree.edges.tolist()):
        link = edge.link
        if edge.restore >= 0:
            walk = stack[edge.restore]
        if edge.save >= 0:
            stack[edge.save] = walk

        solve = _advance if edge.advance else _curve
        light = solve(job.delays, link, index, walk.shift, job.size)
        if edge.advance:
            walk = _shifted(walk, -light.value, -light.lost)
        level, compensation = zero, None
        if job.tiles.compensated:
            level = np.nan_to_num(eta[link][index - origin], posinf=0.0, neginf=0.0)
            compensation = walk.lost, level
        eta_here = r_here = zero
        place = index - origin, walk.shift, taps, compensation
        if job.clock:
            eta_here, r_here = _read([eta[link], r[link]], *place)
        elif edge.last_use > edge.first_use:
            (eta_here,) = _read([eta[link]], *place)
        change = r_here if job.clock == Clock.MEASURED else -light.rate * job.doppler

        if edge.advance:
            excess = (walk.excess - change) / (1 + change)
            walk = walk._replace(excess=excess, clock_sum=walk.clock_sum - (1 + excess) * r_here)
        reading = _reading(job, link, index, walk, (eta_here, level), r_here)
        for use in range(edge.first_use, edge.last_use):
            totals[job.tree.use_outputs[use]] += job.tree.use_weights[use] * reading
            if weight := job.tree.level_weights[use]:
                totals[job.tree.use_outputs[use]] += weight * level
        if edge.steps and not edge.advance:
            walk = _shifted(walk, light.value, light.lost)._replace(
                excess=walk.excess + change * (1 + walk.excess),
                clock_sum=walk.clock_sum + (1 + walk.excess) * r_here,
            )
    out += totals


def _shifted(walk: _Walk, step: np.ndarray, lost: np.ndarray) -> _Walk:
    """The walk with a step added to its shift. Knuth's two-sum gives the rounding of that sum."""
    shift = walk.shift + step
    taken = shift - walk.shift
    rounding = (walk.shift - (shift - taken)) + (step - taken)
    return walk._replace(shift=shift, lost=walk.lost + (rounding + lost))


def _reading(
    job: Job,
    link: int,
    index: np.ndarray,
    walk: _Walk,
    parts_of_eta: tuple[np.ndarray, np.ndarray],
    r: np.ndarray,
) -> np.ndarray:
    """J (eta - B r) + A Q at the walk's node, less the offset of eta and its level."""
    eta, level = parts_of_eta
    if job.clock != Clock.LINEAR:
        return eta + walk.excess * (eta + (level + job.offsets.eta[link]))
    if link < 3:
        eta = eta - _curve(job.beat_notes, 6 + link, index, walk.shift, job.size)[0] * r
    beat_note = _curve(job.beat_notes, link, index, walk.shift, job.size).value
    return eta + walk.excess * (eta + level) + beat_note * walk.clock_sum


def _advance(
    delays: KnotTable, link: int, index: np.ndarray, shift: np.ndarray, size: int
) -> _Point:
    """The a for which a = delay(index - shift + a), and the delay's rate there."""
    advance = np.zeros(index.size)
    for _ in range(ADVANCE_ITERATIONS):
        light_time, rate, lost = _curve(delays, link, index, shift - advance, size)
        correction = (light_time - advance) * (1 + rate)
        advance += correction
        unsettled = np.abs(correction) > ADVANCE_TOLERANCE
        if not unsettled.any():
            break
    lost = (light_time - advance) + (lost + rate * correction)
    return _Point(np.where(unsettled, np.nan, advance), rate, lost)


def _curve(curves: KnotTable, row: int, index: np.ndarray, shift: np.ndarray, size: int) -> _Point:
    """A curve's value at index - shift, and its change per sample."""
    knots = curves.values[row]
    if knots.size == 1:
        return _Point(np.full(index.size, knots[0]), *np.zeros((2, index.size)))
    step = 1 << curves.step_bits
    inside = (shift <= index) & (shift >= index - (size - 1))
    whole, rest = np.divmod(index, step)
    position = np.where(inside, rest - shift, 0.0) / step
    cell = np.clip(whole + np.floor(position).astype(np.int64), 1, knots.size - 3)
    u = np.where(inside, position - (cell - whole), np.nan)
    a, b, c, d = (knots[cell + k] for k in range(-1, 3))
    quadratic = ((c - b) - (b - a)) / 2
    cubic = ((d - a) - 3 * (c - b)) / 6
    linear = (c - b) - quadratic - cubic
    rise = u * (linear + u * (quadratic + u * cubic))
    value = b + rise
    return _Point(value, (linear + u * (2 * quadratic + 3 * u * cubic)) / step, (b - value) + rise)


def _read(
    streams: Sequence[np.ndarray],
    index: np.ndarray,
    shift: np.ndarray,
    taps: Stencil,
    compensation: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Each stream at index - shift, a row each.

    `compensation` has what rounding took from the shifts, and levels to take off the first stream.
    """
    usable = np.abs(shift) < LARGEST_SHIFT
    whole = np.floor(np.where(usable, taps.rounding - shift, 0.0))
    mu = np.where(usable, -shift - whole, np.nan)
    base = index + whole.astype(np.int64)
    position, level = (mu - compensation[0], compensation[1]) if compensation else (mu, None)
    values = _polynomial(streams, base, position, taps, level)
    if (fading := mu > taps.fade_start).any():
        progress = (position[fading] - taps.fade_start) / (2 * FADE)
        own_level = None if level is None else level[fading]
        following = _polynomial(streams, base[fading] + 1, position[fading] - 1, taps, own_level)
        values[:, fading] += progress**2 * (3 - 2 * progress) * (following - values[:, fading])
    if (exact := (mu == 0) & (base >= 0) & (base < streams[0].size)).any():
        values[:, exact] = [stream[base[exact]] for stream in streams]
        if level is not None:
            values[0, exact] -= level[exact]
    values[np.isinf(values)] = np.nan
    return values


def _polynomial(
    streams: Sequence[np.ndarray],
    base: np.ndarray,
    mu: np.ndarray,
    taps: Stencil,
    level: np.ndarray | None,
) -> np.ndarray:
    first, u = base - taps.lead, mu - taps.centre

    def tap(k: int) -> np.ndarray:
        values = np.array([stream.take(first + k, mode="clip") for stream in streams])
        if level is not None:
            values[0] -= level
        return values

    product = np.where((first >= 0) & (first + taps.order < streams[0].size), taps.scale, np.nan)
    total = np.zeros((len(streams), mu.size))
    for k, (spread, slope, intercept) in enumerate(taps.pairs):
        early, late = tap(k), tap(taps.order - k)
        factor = u * u * slope - intercept
        total = total * factor + product * (
            (u * spread - 0.5) * (late + taps.mirror * early) + late
        )
        product = product * factor
    return total if taps.order % 2 else u * total + taps.middle * product * tap(taps.lead)

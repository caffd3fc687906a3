"""The first pass: from the beat notes to eta and r, over a window that fits in cache."""

from typing import NamedTuple

import numpy as np

from gputdi.algebra.paths import RIGHT_BENCH
from gputdi.backends.cpu.curves import curve_tile
from gputdi.backends.cpu.interpolation import Source, read_tile
from gputdi.backends.cpu.lanes import Pointer, inlined, offset, pointer, subroutine
from gputdi.backends.cpu.workspace import (
    FIRST,
    LIGHT_TIME,
    RATE,
    SECOND,
    STACK,
    TILE,
    Workspace,
    row,
)
from gputdi.backends.interface import Clock, Levels

# Where each quantity's links start, among the streams and among the rows of a window.
_SCI, _TMI, _REF, _SCI_SIDEBAND, _REF_SIDEBAND = range(0, 30, 6)
ETA, R, _SENT, _MODULATION = range(0, 24, 6)
WINDOW_ROWS = 21
_MEASURED = int(Clock.MEASURED)


class Window(NamedTuple):
    """Rows that hold the samples from start to stop, by their addresses."""

    rows: np.ndarray
    start: int
    stop: int


@inlined
def _stream(streams: np.ndarray, number: int, window: Window) -> Pointer:
    return offset(pointer(streams[number]), window.start)


@subroutine
def fill_window(window: Window, streams: np.ndarray, levels: Levels, work: Workspace) -> None:
    for spacecraft in range(3):
        _split_carriers(window, streams, levels, spacecraft)
        if streams.size > _SCI_SIDEBAND:
            _split_sidebands(window, streams, levels, spacecraft)
    for link in range(6):
        _add_received(window, levels, work, link, streams.size > _REF_SIDEBAND and link < 3)


@inlined
def _split_carriers(window: Window, streams: np.ndarray, levels: Levels, left: int) -> None:
    """What a spacecraft adds to its own eta, and what it sends towards the others'."""
    right, size = RIGHT_BENCH[left], window.stop - window.start
    for bench in (left, right):
        sci, level = _stream(streams, _SCI + bench, window), levels.sci[bench]
        tmi, ref = _stream(streams, _TMI + bench, window), _stream(streams, _REF + bench, window)
        eta, sent = pointer(window.rows[ETA + bench]), pointer(window.rows[_SENT + bench])
        for k in range(size):
            motion = (ref[k] - tmi[k]) * 0.5
            eta[k], sent[k] = (sci[k] - level) + motion, motion
    ref_left = _stream(streams, _REF + left, window)
    left_level, level = _pair(levels.ref, left)
    for k in range(size):
        lasers = ((ref_left[k] - left_level) - (ref[k] - level)) * 0.5
        eta[k] += lasers
        sent[k] -= lasers


@inlined
def _pair(by_link: tuple[float, ...], left: int) -> tuple[float, float]:
    return by_link[left], by_link[RIGHT_BENCH[left]]


@inlined
def _split_sidebands(window: Window, streams: np.ndarray, levels: Levels, left: int) -> None:
    right, size = RIGHT_BENCH[left], window.stop - window.start
    for bench in (left, right):
        sideband = _stream(streams, _SCI_SIDEBAND + bench, window)
        sci, r = _stream(streams, _SCI + bench, window), pointer(window.rows[R + bench])
        level, scale = levels.sci_sideband[bench], levels.inverse_modulation[bench]
        for k in range(size):
            r[k] = (sideband[k] - sci[k] - level) * scale
    if streams.size > _REF_SIDEBAND:
        ref_left = _stream(streams, _REF + left, window)
        ref_right = _stream(streams, _REF + right, window)
        sideband_left = _stream(streams, _REF_SIDEBAND + left, window)
        sideband_right = _stream(streams, _REF_SIDEBAND + right, window)
        left_level, right_level = _pair(levels.ref_sideband, left)
        modulation = pointer(window.rows[_MODULATION + left])
        for k in range(size):
            on_left = sideband_left[k] - ref_left[k] - left_level
            noise = ((sideband_right[k] - ref_right[k] - right_level) - on_left) * 0.5
            modulation[k] = noise
            r[k] -= noise * scale


@inlined
def _add_received(
    window: Window, levels: Levels, work: Workspace, link: int, with_modulation: bool
) -> None:
    sent = pointer(window.rows[_SENT + 5 - link])
    modulation = pointer(window.rows[_MODULATION + (link + 1) % 3]) if with_modulation else sent
    far = Source(sent, modulation, with_modulation, window.start, window.stop)
    light_time, rate = row(work, LIGHT_TIME), row(work, RATE)
    received, noise = row(work, FIRST), row(work, SECOND)
    level, scale = levels.sent[link], levels.inverse_modulation[link]
    for index in range(window.start, window.stop, TILE):
        count = min(TILE, window.stop - index)
        eta = offset(pointer(window.rows[ETA + link]), index - window.start)
        r = offset(pointer(window.rows[R + link]), index - window.start)
        # The root of the stack is a row of zeros.
        curve_tile(work.delays, link, index, count, row(work, STACK), (light_time, rate))
        read_tile(far, index, count, light_time, work.taps, (received, noise))
        if with_modulation:
            for k in range(count):
                r[k] += (1 - work.doppler * rate[k]) * noise[k] * scale
        change, sign = (r, 1.0) if work.clock == _MEASURED else (rate, -work.doppler)
        for k in range(count):
            eta[k] += received[k] + sign * change[k] * (received[k] + level)

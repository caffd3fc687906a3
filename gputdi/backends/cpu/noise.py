"""The kernel that draws noise, a cache-sized block at a time, with a step in each SIMD lane."""

import math

import numpy as np

from gputdi.backends.cpu.circle import cosine_and_sine
from gputdi.backends.cpu.compiling import entry_point, inlined, subroutine
from gputdi.backends.cpu.lanes import (
    WIDTH,
    Pointer,
    load,
    offset,
    pointer,
    split_off_exponent,
    spread,
    square_root,
    store,
    store_interleaved,
)
from gputdi.backends.noise_jobs import (
    ANGLE_BITS,
    FIRST_MIXER,
    MOST_NOISE_TAPS,
    NOISE_INPUTS,
    PHASES,
    SECOND_MIXER,
    WORD_STEP,
    NoiseLevelJob,
)

# The steps in a block.
_BLOCK = 768
# A block's rows also hold what its last filters reach, in whole lanes.
_ROW = _BLOCK + MOST_NOISE_TAPS + WIDTH
_WORD_STEP = np.uint64(WORD_STEP)
_FIRST_MIXER = np.uint64(FIRST_MIXER)
_SECOND_MIXER = np.uint64(SECOND_MIXER)
_ANGLE_BITS = np.uint64(ANGLE_BITS)
_ANGLE_MASK = np.uint64(2**ANGLE_BITS - 1)
# ln((1 + s) / (1 - s)) is s times this series in s^2. It is exact to 3e-17 up to s = 0.172.
_L = tuple(2 / (2 * k + 1) for k in range(10))


@entry_point
def draw_noise(job: NoiseLevelJob, span: tuple[int, int], out: np.ndarray) -> None:
    """Fill the rows of `out` within `span`. They must hold a whole number of lanes of steps."""
    taps = job.weights.shape[2]
    steps = out.shape[1] // PHASES
    inputs = np.zeros((NOISE_INPUTS, _ROW))
    for series in range(span[0], span[1]):
        for done in range(0, steps, _BLOCK):
            count = min(_BLOCK, steps - done)
            needed = count + taps - 1
            for pair in range(PHASES // 2):
                start = job.keys[series] + np.uint64(2 * (job.first + done) + pair) * _WORD_STEP
                _fill_uniform(start, needed, inputs[2 * pair], inputs[2 * pair + 1])
                _to_gaussian(pointer(inputs[2 * pair].ctypes.data), needed)
            coarse = job.coarse[series, job.skipped + done :]
            for step in range(needed):
                inputs[PHASES, step] = coarse[step]
            target = pointer(out[series, PHASES * done :].ctypes.data)
            weights = pointer(job.weights[series].ctypes.data)
            _filter(pointer(inputs.ctypes.data), weights, taps, count, target)


@subroutine
def _fill_uniform(start: np.uint64, count: int, uniform: np.ndarray, cycles: np.ndarray) -> None:
    """The two numbers from 0 to 1 of every second word, whose unmixed bits begin at `start`."""
    for step in range(count):
        word = start + np.uint64(2 * step) * _WORD_STEP
        word = (word ^ word >> np.uint64(30)) * _FIRST_MIXER
        word = (word ^ word >> np.uint64(27)) * _SECOND_MIXER
        word ^= word >> np.uint64(31)
        uniform[step] = (np.int64(word >> _ANGLE_BITS) + 0.5) * 2.0 ** (ANGLE_BITS - 64)
        cycles[step] = np.int64(word & _ANGLE_MASK) * 2.0**-ANGLE_BITS
    # The last lanes run on, and must not meet what an earlier block left there.
    uniform[count : count + WIDTH] = 0.5


@subroutine
def _to_gaussian(rows: Pointer, count: int) -> None:
    """The Box-Muller transform of two neighbouring rows, in place."""
    for step in range(0, count, WIDTH):
        radius = square_root(-2.0 * _logarithm(load(rows, step)))
        cosine, sine = cosine_and_sine(load(rows, _ROW + step))
        store(rows, step, radius * cosine)
        store(rows, _ROW + step, radius * sine)


@inlined
def _logarithm(x: Pointer) -> Pointer:
    """Of positive lanes. That of libm would take them one by one."""
    mantissa, exponent = split_off_exponent(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    b = s * s
    series = _L[5] + b * (_L[6] + b * (_L[7] + b * (_L[8] + b * _L[9])))
    series = _L[0] + b * (_L[1] + b * (_L[2] + b * (_L[3] + b * (_L[4] + b * series))))
    return s * series + exponent * math.log(2.0)


@subroutine
def _filter(inputs: Pointer, weights: Pointer, taps: int, count: int, out: Pointer) -> None:
    """Each load serves all four phases, so that the multipliers are the limit."""
    for step in range(0, count, WIDTH):
        a = b = c = d = spread(0.0)
        for row in range(NOISE_INPUTS):
            for tap in range(taps):
                x = load(inputs, row * _ROW + step + tap)
                w = offset(weights, (row * taps + tap) * PHASES)
                a, b, c, d = a + x * w[0], b + x * w[1], c + x * w[2], d + x * w[3]
        store_interleaved(offset(out, PHASES * step), (a, b, c, d))

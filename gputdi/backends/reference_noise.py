"""The noise kernel, written plainly."""

import numpy as np

from gputdi.backends.noise_jobs import (
    ANGLE_BITS,
    FIRST_MIXER,
    PHASES,
    SECOND_MIXER,
    WORD_STEP,
    NoiseLevelJob,
)


def draw_noise(job: NoiseLevelJob, out: np.ndarray) -> None:
    taps = job.weights.shape[2]
    steps = out.shape[1] // PHASES + taps - 1
    for key, weights, coarse, row in zip(job.keys, job.weights, job.coarse, out, strict=True):
        inputs = np.vstack([_white_rows(key, job.first, steps), coarse[job.skipped :][:steps]])
        windows = np.lib.stride_tricks.sliding_window_view(inputs, taps, axis=1)
        row[:] = np.einsum("imj,ijp->mp", windows, weights).ravel()


def _white_rows(key: np.uint64, first: int, steps: int) -> np.ndarray:
    """Independent Gaussian numbers of variance 1, as (PHASES, steps)."""
    counters = np.arange(2 * first, 2 * (first + steps)).astype(np.uint64)
    word = key + counters * np.uint64(WORD_STEP)
    word = (word ^ word >> np.uint64(30)) * np.uint64(FIRST_MIXER)
    word = (word ^ word >> np.uint64(27)) * np.uint64(SECOND_MIXER)
    word ^= word >> np.uint64(31)
    uniform = ((word >> np.uint64(ANGLE_BITS)) + 0.5) / 2.0 ** (64 - ANGLE_BITS)
    cycles = (word & np.uint64(2**ANGLE_BITS - 1)) / 2.0**ANGLE_BITS
    pairs = np.sqrt(-2 * np.log(uniform)) * np.exp(2j * np.pi * cycles)
    return np.asarray(pairs.view(np.float64).reshape(steps, PHASES).T)

"""The stage that filters and decimates, and shifts no time stamp."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from gputdi.engine.devices import running_on
from gputdi.ground.arrays import moved
from gputdi.pipeline.stage import Block

# The filter is flat to this share of the new Nyquist frequency, and shut from that frequency on.
PASSBAND = 0.8
# Laser noise near the old Nyquist frequency can be 1e9 times the floor that it would fold onto.
_ATTENUATION_DB = 200
LARGEST_FACTOR = 10_000


@dataclass(frozen=True)
class Downsample:
    """Output m lies at the record's sample m * factor. It is NaN where the filter meets one."""

    factor: Fraction

    @property
    def reach(self) -> tuple[int, int]:
        half = -(-(_taps(self.factor.numerator).size // 2) // self.factor.denominator)
        return half, half

    margins = reach

    def __call__(self, block: Block, backend: str) -> Block:
        down, up = self.factor.as_integer_ratio()
        first = math.ceil(block.start / self.factor)
        count = math.ceil((block.start + block.data.size) / self.factor) - first
        with running_on(backend, block.rows[0]) as kernels:
            out = kernels.xp.empty((len(block.rows), count))
            # Outputs that are `up` apart meet the input in the same way.
            for phase in range(min(up, count)):
                start, skipped = divmod(_taps(down).size // 2 - (first + phase) * down, up)
                taps = _taps(down)[skipped::up]
                taps = moved(taps / taps.sum(), kernels.xp)
                part = kernels.xp.empty(-((phase - count) // up))
                for row, target in zip(block.rows, out, strict=True):
                    kernels.decimate(row, taps, -start - block.start, down, part)
                    target[phase::up] = part
        return Block(first, block.data, list(out))


@lru_cache(maxsize=8)
def _taps(factor: int) -> np.ndarray:
    """A sinc under a Kaiser window. Importing scipy.signal for it would take half a second."""
    length = math.ceil((_ATTENUATION_DB - 7.95) / 2.285 / (np.pi * (1 - PASSBAND) / factor) + 1)
    half = -(-length // (2 * factor)) * factor
    window = np.kaiser(2 * half + 1, 0.1102 * (_ATTENUATION_DB - 8.7))
    return np.sinc((1 + PASSBAND) / 2 / factor * np.arange(-half, half + 1)) * window

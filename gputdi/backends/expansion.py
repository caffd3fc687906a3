"""The short cuts that `cpu` and `cuda` take on a tile of samples, each with its error.

Below, rho is the change of a path's shift per sample, T the length of the tile, and errors are
white noise at low frequency, as shares of the laser noise's amplitude spectrum.
`gputdi.engine.tiling` holds them against the noise floor, and so chooses T.

1. The paths are walked only at the two ends and the middle of the tile. In between, a shift is the
   parabola through those three. The error is 0.016 T^2 times the third derivative of a delay.
2. The weights of eta are the parabola, in the shift, through those at the middle's shift and at h
   on either side, where h is the farthest that the shift moves. The error is 0.3 rho^3 T^1.5. Each
   set of weights is made to sum exactly to 1, so that a large offset leaves no pattern.
3. Where the plan allows it, they are the chord between those at -h and +h. The error is
   rho^2 sqrt(T).
4. r is read at order 7, with the middle's weights, and moved by its slope. That errs by 3e-5 of the
   clock noise at a tenth of the sampling rate, and falls as the eighth power of the frequency.

A reading whose stencil changes or fades within the tile skips 2 and 3, and is exact.
"""

import math
from enum import IntEnum
from functools import cache

import numpy as np

LONGEST_TILE, SHORTEST_TILE = 1024, 128
R_ORDER = 7
# The orders at which the short cuts save work, and all weights fit in a GPU's caches.
LOWEST_ORDER, HIGHEST_ORDER = 8, 41
# The least h. The weights' rounding enters as the shift over h, and so is never magnified.
LEAST_SPREAD = 1e-9


class Form(IntEnum):
    """How a tile reads one stream."""

    COPY = 0
    CHORD = 1
    PARABOLA = 2
    EXACT = 3


@cache
def inverse_denominators(order: int) -> np.ndarray:
    """The weight of tap j at position p is this, times the product of p - k over the other taps."""
    return np.array(
        [
            (-1) ** (order - j) / (math.factorial(j) * math.factorial(order - j))
            for j in range(order + 1)
        ]
    )

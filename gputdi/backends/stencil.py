"""The constants of Lagrange interpolation, which all back ends share.

With mu the position past the base sample, one pass over the taps gives the interpolated value:

    factor = mu * slope[k] - intercept[k]
    total = total * factor + product * x[base - lead + k]       (total starts at 0)
    product = product * factor                                  (product starts at `scale`)

The factors are the usual (mu - node), each scaled so that the constant denominators of the weights
come out by themselves. That takes four operations a tap, and two more for a second stream.
"""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

# Past this the running product leaves the range of a double.
MAX_ORDER = 95
# An even order's stencil would jump at the half sample. It fades within this distance of it.
FADE = 1 / 64
# Beyond this a double no longer tells one sample from the next.
LARGEST_SHIFT = 2.0**52


class Stencil(NamedTuple):
    slopes: np.ndarray
    intercepts: np.ndarray
    scale: float
    lead: int  # taps before the base sample
    rounding: float  # the base sample is floor(position + rounding)
    fade_start: float  # the mu above which the next stencil is faded in


@cache
def stencil(order: int) -> Stencil:
    lead = order // 2
    nodes = range(-lead, order + 1 - lead)
    denominators = [math.prod(node - other for other in nodes if other != node) for node in nodes]
    # This keeps the running product centred on 1.
    logs = [
        math.log(abs(d) * max(abs(node), 1)) for d, node in zip(denominators, nodes, strict=True)
    ]
    unit = Fraction(math.exp(-sum(logs) / len(logs)))
    slopes = np.array([float(unit * denominator) for denominator in denominators])
    # Exact arithmetic on the rounded slopes keeps their errors from piling up in the scale.
    scale = float(unit / math.prod(map(Fraction, slopes.tolist())))
    rounding, fade_start = (0.0, 1.0) if order % 2 else (0.5 - FADE, 0.5 - FADE)
    return Stencil(slopes, slopes * np.array(nodes), scale, lead, rounding, fade_start)


def extent(order: int, smallest: float, largest: float) -> tuple[int, int]:
    """How many samples before and after its own an output reads, for shifts between these two."""
    if smallest == largest == round(largest):
        return round(largest), -round(largest)
    taps = stencil(order)
    first = math.floor(taps.rounding - largest) - taps.lead
    last = math.ceil(-smallest - taps.fade_start) + order - taps.lead
    return -first, last

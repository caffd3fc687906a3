"""Closure as a filter in frequency: what it does to the noise of the six r.

docs/method.md derives it. `gputdi.engine.closure` is the same filter in time.
"""

from collections.abc import Sequence

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS, RIGHT_LINKS
from gputdi.utils.arrays import Array, namespace


def closed_factors(factors: Sequence[Array], f: Array, delays: Sequence[float]) -> list[Array]:
    """The factors of the measured r, given those of the closed r. `delays` are in seconds."""
    xp = namespace(f)
    d = dict(zip(LINKS, delays, strict=True))
    given, result = (dict(zip(LINKS, factors, strict=True)) for _ in range(2))
    round_trip = sum(delays) / 3

    def lag(seconds: float) -> Array:
        return xp.exp(-2j * np.pi * f * seconds)

    # The lag by which the first clock is ahead of each. The three estimates meet on the first.
    ahead = {"1": 1.0} | {j: lag((d["1" + j] - d[j + "1"]) / 2) for j in "23"}
    along = {link: lag(d[link]) for link in LINKS}
    on_first = {link: given[link] / (6 * ahead[link[0]]) for link in LINKS}
    of_s = sum(on_first[link] for link in LEFT_LINKS) - sum(on_first[link] for link in RIGHT_LINKS)
    of_s = of_s * lag(-round_trip / 2) / 3
    integral = lag(-0.75 * round_trip) / (2j * np.pi * round_trip * f)
    for ij, ik in zip(LEFT_LINKS, RIGHT_LINKS, strict=True):
        of_u = on_first[ij] + on_first[ij[::-1]] - on_first[ik] - on_first[ik[::-1]]
        of_u = of_u * ahead[ij[0]] * integral
        for first, other, sign in ((ij, ik, 1), (ik, ij, -1)):
            summed = of_u * (sign - sign * along[other] * along[other[::-1]])
            result[first] = result[first] - summed
            result[first[::-1]] = result[first[::-1]] - summed * along[first]
            around = sign * ahead[ij[0]] * of_s
            for link in (first, first[1] + other[1], other[::-1]):
                result[link] = result[link] - around
                around = around * along[link]
    return [result[link] for link in LINKS]

"""Polynomials in delays, evaluated at frequencies: D_ij becomes exp(-2 pi i f d_ij)."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.algebra.polynomial import Term
from gputdi.errors import InputError
from gputdi.utils.arrays import Array, namespace
from gputdi.utils.checks import real_array
from gputdi.utils.limits import FREQUENCY


def checked_frequencies(f: Any) -> Array:
    """A user's frequencies as an array in Hz, once they are within their limits."""
    f = real_array("the frequencies", f, unit="Hz")
    if not bool(((f >= FREQUENCY.least) & (f <= FREQUENCY.most)).all()):
        raise InputError(f"frequencies must lie from {FREQUENCY}; leave out the bin at 0")
    return f


def transfer(terms: Iterable[Term], f: Array, light_times: Array) -> list[Array]:
    """The factor of each link's variable. `light_times` has a row for each link, in seconds."""
    xp = namespace(f, light_times)
    turn = -2j * np.pi * f
    lags = [xp.exp(turn * seconds) for seconds in light_times]
    steps, uses = _products_of(tuple(terms))
    phasors = [xp.ones_like(lags[0])]
    for shorter, row, is_advance in steps:
        phasors.append(phasors[shorter] * (lags[row].conj() if is_advance else lags[row]))
    factors = [0 * phasors[0]] * 6
    for row, number, weight in uses:
        factors[row] = factors[row] + weight * phasors[number]
    return factors


@lru_cache(maxsize=64)
def _products_of(
    terms: tuple[Term, ...],
) -> tuple[list[tuple[int, int, bool]], list[tuple[int, int, float]]]:
    """How to make the words' phasors by one product each, which is far cheaper than exp.

    Phasor 0 is 1. Each later one is an earlier one, a link, and whether that link is an advance.
    The second list has each term's link, phasor and weight.
    """
    numbers: dict[tuple[tuple[int, bool], ...], int] = {(): 0}
    steps = []
    uses = []
    for link, word, weight in terms:
        # Words with the same net delays get the very same phasor, and so cancel exactly.
        net = [sum(step.sign for step in word if step.link == own) for own in LINKS]
        key = tuple((row, count < 0) for row, count in enumerate(net) for _ in range(abs(count)))
        for length in range(1, len(key) + 1):
            if key[:length] not in numbers:
                steps.append((numbers[key[: length - 1]], *key[length - 1]))
                numbers[key[:length]] = len(steps)
        uses.append((LINKS.index(link), numbers[key], weight))
    return steps, uses

"""From the physics to the record: the electronics' delays, the anti-alias filter and decimation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.model.antialias import described_filter
from gputdi.model.instrument import Instrument
from gputdi.simulation.light import PhysicsGrid
from gputdi.utils.arrays import Array, moved
from gputdi.utils.lagrange import lagrange_weights


class Phasemeter:
    """Each stream has one filter, which holds its electronics' delay too.

    `filter` describes the causal anti-alias filter, and `filter_delay` is its delay in seconds. An
    output needs the `margins` of the physics' samples before and after its own.
    """

    def __init__(self, instrument: Instrument, grid: PhysicsGrid, oversample: int, xp: Any) -> None:
        self._oversample = oversample
        self.filter = described_filter(instrument.antialias, grid.rate)
        taps = np.array(self.filter["taps"] if self.filter else [1.0])
        self.filter_delay = (taps.size - 1) / 2 / grid.rate
        self._seconds: Mapping[str, Any] = instrument.electronics_delays or {}
        self._filters = {0.0: (moved(taps, xp), taps.size - 1)}
        for seconds in {each for links in self._seconds.values() for each in links.values()} - {0}:
            stencil, lead = _stencil(seconds * grid.rate, grid.order)
            self._filters[seconds] = moved(np.convolve(taps, stencil), xp), taps.size - 1 + lead
        before = max(lead for _, lead in self._filters.values())
        after = max(own.size - 1 - lead for own, lead in self._filters.values())
        self.margins: tuple[int, int] = before, after

    def measure(self, kernels: Any, key: tuple[str, str], x: Array, first: int, out: Array) -> None:
        """Fill `out` with a link's stream, whose first output lies at the sample `first` of x."""
        name, link = key
        # A sideband passes the electronics of its carrier.
        seconds = self._seconds.get(name.removesuffix("_sideband"), dict.fromkeys(LINKS, 0.0))[link]
        taps, lead = self._filters[seconds]
        if np.isscalar(x):
            out[:] = x
        elif taps.size == 1:
            out[:] = x[first :: self._oversample][: out.size]
        else:
            kernels.decimate(x, taps, first - lead, self._oversample, out)


def _stencil(samples: float, order: int) -> tuple[np.ndarray, int]:
    """The Lagrange weights of a delay, and by how many samples the first of them lies back."""
    lead = math.ceil(samples) + order // 2
    return lagrange_weights(np.array([lead - samples]), order + 1)[:, 0], lead

"""The light's way along the links, by the spacecraft's clocks, over one stretch of the physics."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.engine.shifting import delay, delay_chain
from gputdi.model.beat_notes import Motion
from gputdi.model.clocks import Pseudoranges
from gputdi.model.instrument import Instrument
from gputdi.model.orbits import unchecked_light_times, unchecked_rates
from gputdi.simulation.noises import TIMING, Noises
from gputdi.utils.arrays import Array, moved
from gputdi.utils.intervals import Run
from gputdi.utils.lagrange import lagrange_weights

# In seconds. On knots so far apart, a cubic follows any mission's delays to their rounding.
_KNOT_STEP = 16.0
_MOST_SAMPLES_A_KNOT = 1024
_CUBIC = 4
# A clock's error in time is so red that this order delays it well.
_TIMING_ORDER = 5


class PhysicsGrid(NamedTuple):
    """The clocks' readings at which the physics is sampled, and how it is delayed."""

    t0: float  # the reading of sample 0, in seconds
    rate: float  # Hz
    order: int  # of the Lagrange interpolation
    backend: str

    def readings(self, span: Run) -> np.ndarray:
        return self.t0 + np.arange(*span) / self.rate


def smooth_delays(instrument: Instrument) -> Callable[[np.ndarray], np.ndarray]:
    """From readings to the pseudoranges (6, n) without noise. Orbits are extrapolated."""
    orbits, clocks = instrument.orbits, instrument.clocks
    return Pseudoranges(orbits, clocks) if clocks else partial(unchecked_light_times, orbits)


def along_the_orbits(
    instrument: Instrument, grid: PhysicsGrid, span: Run, sent: Array, link: str
) -> Array:
    """`Light.propagate` for clocks without an error in time, which needs no tables."""
    if np.isscalar(sent):
        return sent
    t0, rate, order, backend = grid
    path, delays = f"{link[0]}<{link[1]}", smooth_delays(instrument)
    return delay_chain(
        sent, path, delays, rate, order, backend, doppler=True, t0=t0 + span[0] / rate
    )


def delay_rates(instrument: Instrument, grid: PhysicsGrid, span: Run, xp: Any) -> Array:
    """The smooth pseudoranges' rates (6, samples). Differences would lose their digits."""
    orbits, clocks = instrument.orbits, instrument.clocks
    rates = Pseudoranges(orbits, clocks).rates if clocks else partial(unchecked_rates, orbits)
    return _between_knots(rates, grid, span, xp)


def motion_over(instrument: Instrument, grid: PhysicsGrid, span: Run, xp: Any) -> Motion:
    """The Doppler shifts and the clocks' rates at each sample."""
    table = _between_knots(lambda at: np.vstack(Motion.at(instrument, at)), grid, span, xp)
    return Motion(table[:6], table[6:9], table[9:])


class Light:
    """`ranges` has each link's receiver's reading less its sender's, with the clocks' noise.

    They are in seconds, and `rates` has their rates without that noise.
    """

    def __init__(
        self, instrument: Instrument, grid: PhysicsGrid, span: Run, noise: Noises, xp: Any
    ) -> None:
        self._grid = grid
        self.rates = delay_rates(instrument, grid, span, xp)
        self._doppler_factors = 1 - self.rates
        self.ranges = []
        smooth = _between_knots(smooth_delays(instrument), grid, span, xp)
        for (here, there), seconds in zip(map(tuple, LINKS), smooth, strict=True):
            sent = self._delayed(noise(TIMING, there), seconds, _TIMING_ORDER)
            self.ranges.append(seconds + (noise(TIMING, here) - sent))

    def propagate(self, sent: Array, link: str) -> Array:
        """What arrives of a frequency that the far bench sends: delayed, and Doppler shifted."""
        row = LINKS.index(link)
        return self._delayed(sent, self.ranges[row], self._grid.order) * self._doppler_factors[row]

    def _delayed(self, x: Array, seconds: Array, order: int) -> Array:
        _, rate, _, backend = self._grid
        return x if np.isscalar(x) else delay(x, seconds, rate, order, backend)


def _between_knots(
    slow: Callable[[np.ndarray], np.ndarray], grid: PhysicsGrid, span: Run, xp: Any
) -> Array:
    """A slow function's rows at each sample. The knots are those of the whole record."""
    (start, stop), (t0, rate, *_) = span, grid
    step = min(max(round(_KNOT_STEP * rate), 1), _MOST_SAMPLES_A_KNOT)
    first, last = start // step, (stop - 1) // step
    values = slow(t0 + step * np.arange(first - 1, last + _CUBIC - 1) / rate)
    windows = np.lib.stride_tricks.sliding_window_view(values, _CUBIC, axis=1)
    # With a weight of exactly 1 on its own knot, the others' rounding meets only small changes.
    own = windows[..., 1:2]
    terms = np.concatenate([windows - own, own], axis=-1)
    weights = np.vstack([lagrange_weights(1 + np.arange(step) / step, _CUBIC), np.ones(step)])
    table = moved(terms, xp) @ moved(weights, xp)
    return table.reshape(len(values), -1)[:, start - first * step :][:, : stop - start]

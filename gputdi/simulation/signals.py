"""The sources, as the benches sample them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gputdi.engine.devices import running_on
from gputdi.errors import InputError
from gputdi.ground.arrays import Array, moved, to_host
from gputdi.model.instrument import Instrument
from gputdi.model.orbits import RECEIVERS
from gputdi.model.response import link_response
from gputdi.model.sources import Monochromatic, Wave

_PROBES = 4096
# Each probe is compared with the wave this share of a sample later.
_NUDGE = 1e-2


def link_signals(
    sources: Sequence[Wave], instrument: Instrument, stamps: np.ndarray, backend: str
) -> Array:
    """The fractional frequency in each link, at these readings of its receiver's clock."""
    orbits, clocks = instrument.orbits, instrument.clocks
    with running_on(backend) as kernels:
        xp = kernels.xp
        total = xp.zeros((6, stamps.size if sources else 1))
        for source in sources:
            if clocks is None:
                total += link_response(source, orbits, moved(stamps, xp))
                continue
            times = clocks.barycentric(stamps)
            slowing = moved(1 / (1 + clocks.rate(times)), xp)
            by_clock = [link_response(source, orbits, moved(row, xp)) for row in times]
            for link, receiver in enumerate(RECEIVERS):
                total[link] += by_clock[receiver][link] * slowing[receiver]
        return total


def check_sampling(source: Wave, t0: float, duration: float, fs: float, xp: Any) -> None:
    """Refuse a wave that would fold down from above the Nyquist frequency."""
    if isinstance(source, Monochromatic):
        frequency = source.frequency
    else:
        times = t0 + duration * np.sort(np.random.default_rng(0).random(_PROBES))
        try:
            first, second = (
                np.array([to_host(h + 0 * at) for h in source.strain(at)])
                for at in (moved(times, xp), moved(times + _NUDGE / fs, xp))
            )
        except InputError:
            return  # samples that end early say so once it is known how much is needed
        # Over a stretch of a few cycles, the rms slope over the rms value is 2 pi f.
        power, change = ((h**2).sum(0).reshape(64, -1).mean(1) for h in (first, second - first))
        loud = power > 1e-4 * power.max()
        squares = change[loud] / power[loud]
        frequency = np.sqrt(squares.max(initial=0.0)) * fs / (2 * np.pi * _NUDGE)
    if frequency >= fs / 2:
        raise InputError(f"a source at {frequency:.3g} Hz needs fs above twice that")

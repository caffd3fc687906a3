"""A steady source as some combinations show it, while the constellation moves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.polynomial import reader_of
from gputdi.inference.fisher import Forecast
from gputdi.inference.residual import Combinations
from gputdi.inference.views.narrow import NarrowView
from gputdi.model.orbits import Orbits
from gputdi.model.response import link_transfer, project
from gputdi.model.sky import axes_in
from gputdi.model.sources import Monochromatic, polarization_shares
from gputdi.model.transfer import transfer

STEADY_PARAMETERS = ("ln_amplitude", "frequency", "phase")
AMPLITUDE, FREQUENCY, PHASE = range(3)
# In cycles over the record: the step in frequency for a derivative.
_STEP = 1e-4
# The links' envelopes are differentiated over so many seconds.
_TIME_STEP = 30.0
# The combination's factors are differentiated over this share of the frequency, but over at most so
# many Hz.
_FREQUENCY_STEP = 1e-2, 1e-4


class SteadyTemplates:
    """Each channel's envelope g at given times. The signal in fractional frequency is

        Re H exp(i phase) g(t, f) exp(2 pi i f0 (t - epoch)),

    where f0 and the epoch are those of `line`, which must state its sky and its epoch. If
    the times are readings of the three clocks, `offsets` has the seconds by which those are ahead,
    as (3, times) for each channel.
    """

    def __init__(
        self,
        line: Monochromatic,
        combinations: Combinations,
        orbits: Orbits,
        times: np.ndarray,
        offsets: Sequence[np.ndarray] | None = None,
    ) -> None:
        assert line.epoch is not None
        self._frequency = line.frequency
        self._elapsed = times - line.epoch
        offsets = offsets or [np.zeros((3, 1))] * len(combinations)
        self._channels = [
            _ChannelResponse(line, combination, orbits, times, own_offsets)
            for combination, own_offsets in zip(combinations.values(), offsets, strict=True)
        ]

    def __call__(self, f: float) -> np.ndarray:
        """The envelopes of a line at `f` Hz, as (channels, times)."""
        responses = np.array([response(f) for response in self._channels])
        beat = np.exp(2j * np.pi * (f - self._frequency) * self._elapsed)
        return np.asarray(responses * beat)

    def forecast(self, view: NarrowView, amplitude: float, f: float) -> Forecast:
        """The Fisher matrix of ln H, f and the phase, for a line of this amplitude at `f` Hz."""
        # The step in Hz is small beside both a bin and the frequency itself.
        step = _STEP / max(np.abs(self._elapsed).max(), 1 / f)
        envelopes = self(f)
        by_frequency = (self(f + step) - self(f - step)) / (2 * step)
        derivatives = np.array([envelopes, by_frequency, 1j * envelopes])
        matrix = amplitude**2 * view.products(view.whiten(derivatives)).gram.real
        # The derivative by ln H is the signal itself, so its entry is the squared SNR.
        snr = math.sqrt(matrix[AMPLITUDE, AMPLITUDE])
        return Forecast(matrix, STEADY_PARAMETERS, snr)


class _ChannelResponse:
    """One combination's response to a line of unit amplitude, at times in seconds.

    `offsets` (3, times) are the seconds by which each spacecraft's clock is ahead.
    """

    def __init__(
        self,
        line: Monochromatic,
        combination: Combination,
        orbits: Orbits,
        times: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        terms = terms_of(combination)
        # A term is one link's measurement with its delays, and is timed by one spacecraft's clock.
        self._terms_by_clock = [
            [term for term in terms if reader_of(term) == spacecraft] for spacecraft in (1, 2, 3)
        ]
        self._offsets = offsets
        self._polarization = polarization_shares(line)
        first, last = orbits.span
        barycentric = np.clip(times - offsets.mean(axis=0), first + _TIME_STEP, last - _TIME_STEP)
        around = barycentric + _TIME_STEP * np.array([[-1.0], [0.0], [1.0]])
        self._projection = project(orbits, axes_in(orbits.frame, line.sky), around)
        self._light_times = orbits(barycentric)

    def __call__(self, f: float) -> np.ndarray:
        """The complex response (times,) at `f` Hz: the sum of the links' signals, as combined.

        The constellation turns during a delay, so each link's envelope is delayed too, as a Taylor
        series. A power of the delay is a derivative of the link's factor by frequency. Without
        that, TianQin's response at 0.4 mHz would be 3% off.
        """
        plus, cross = link_transfer(self._projection, np.float64(f))
        plus_share, cross_share = self._polarization
        in_links = np.moveaxis(plus_share * plus + cross_share * cross, 1, 0)
        envelope, rate, acceleration = _derivatives(in_links, _TIME_STEP)
        step = min(_FREQUENCY_STEP[0] * f, _FREQUENCY_STEP[1])
        factors = [self._factors(each) for each in (f - step, f, f + step)]
        factor, slope, curvature = _derivatives(factors, 2j * np.pi * step)
        return np.asarray((factor * envelope + slope * rate + curvature * acceleration / 2).sum(0))

    def _factors(self, f: float) -> np.ndarray:
        """With which each link enters the combination, as (links, times)."""
        # A clock that is ahead shows the wave late, which turns the phase of the terms it reads.
        return np.sum(
            [
                np.array(transfer(terms, f, self._light_times)) * np.exp(-2j * np.pi * f * offset)
                for terms, offset in zip(self._terms_by_clock, self._offsets, strict=True)
            ],
            axis=0,
        )


def _derivatives(values: Any, step: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle one of three values that are a step apart, and its first two derivatives."""
    before, middle, after = values
    return middle, (after - before) / (2 * step), (after - 2 * middle + before) / step**2

"""Finds the inspirals in a record one after another, past its glitches and its earlier mergers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gputdi.inference.early.likelihood import Wave
from gputdi.inference.early.posterior import Fitter, InspiralFit
from gputdi.inference.early.response import Response
from gputdi.inference.early.scan import InspiralScan, Trigger
from gputdi.inference.early.sky import sky_map
from gputdi.inference.early.veto import culprit
from gputdi.inference.early.whitening import Whitened, frequencies_for
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.residual import Residual
from gputdi.records.quality import Event

# A search of noise alone passes this once in 10,000 times: once a year, if it is made every hour.
THRESHOLD = 1e-4
# In seconds. A transient that ends so soon before the next, or before the end, leads up to that.
_CHAINED = 5000.0
# The search stops after so many scans.
_MOST_SCANS = 8
# It stops after so many scans in a row that found only what is no inspiral.
_MOST_VETOES = 4
# An inspiral is fitted anew if the noise without it raises its squared SNR by this factor.
_LIFTED = 1.6
# No trigger of so low an SNR passes the threshold, so a fit with less has not borne its own out.
_LEAST_SNR = 5.0
# What a loud inspiral leaves has a wait within this share of its own.
_SAME_WAIT = 0.15


class Found(NamedTuple):
    """An inspiral."""

    fit: InspiralFit
    sky_map: np.ndarray
    snr: float
    false_alarm: float
    set_aside: tuple[Event, ...]


def inspirals_in(
    residual: Residual, noise: AssumedNoise, mix: np.ndarray, random: np.random.Generator
) -> list[Found]:
    """The inspirals in the channels `mix @ residual`, the loudest first.

    Transients become gaps. Those that lead up to the end may be a loud inspiral's last orbits, so
    they first stay in.
    """
    f = frequencies_for(residual)
    covariances = noise(f, residual.sampling.stop)
    levels = np.einsum("ac,fcd,ad->af", mix, covariances, mix).real
    transients = residual.transients
    last = _leading_up_to_the_end(residual)
    for kept in (last, ()) if last else ((),):
        aside = tuple(each for each in transients if each not in kept)
        cleaned = residual.with_gaps_at(aside)
        # The second pass starts from a spectrum that is nearly white, and so leaks no more.
        data = Whitened.of(cleaned, mix, levels, f).corrected().corrected()
        search = _Search(data, cleaned, mix, noise, random, aside)
        if found := list(search.inspirals(is_patient=not kept)):
            return found
    return []


def _leading_up_to_the_end(residual: Residual) -> tuple[Event, ...]:
    edge, chain = residual.tdi.t0 + residual.runs[-1][1] / residual.tdi.fs, list[Event]()
    for event in reversed(residual.transients):
        if event.stop > edge - _CHAINED:
            chain.append(event)
            edge = min(edge, event.start)
    return tuple(chain)


@dataclass
class _Search:
    data: Whitened
    residual: Residual
    mix: np.ndarray
    noise: AssumedNoise
    random: np.random.Generator
    set_aside: tuple[Event, ...]
    waves: list[Wave] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._take(self.data)

    def _take(self, data: Whitened) -> None:
        """Go on with the data under another whitening, less the waves that are known."""
        self.data = data
        self.response = self._response_of(data)
        self.values = data.values - sum(wave(data, self.response) for wave in self.waves)

    def _response_of(self, data: Whitened) -> Response:
        return Response.of(data, self.residual.combinations, self.mix, self.noise.orbits)

    def inspirals(self, is_patient: bool) -> Iterator[Found]:
        """If it `is_patient`, what is no inspiral is cut out, and the scan is repeated."""
        vetoes = 0
        for _ in range(_MOST_SCANS):
            triggers = InspiralScan(self.data, self.values, self.response).triggers()
            # Whatever makes the loudest trigger lifts the others too, so only that one is judged.
            trigger = next(filter(self._is_new, triggers), None)
            if trigger is None or trigger.false_alarm >= THRESHOLD:
                return
            fitter = self._fitter(trigger)
            if span := culprit(self.data, self.values, fitter.triggered_signal()):
                vetoes += 1
                if vetoes == _MOST_VETOES or not (is_patient or self.waves):
                    return
                self.set_aside += (Event("transient", *span, "the search", trigger.statistic**0.5),)
                times = self.data.times
                self.data = self.data.weighted((times < span[0]) | (times > span[1]))
            elif found := self._fitted(fitter):
                vetoes = 0
                yield found
            else:
                return

    def _is_new(self, trigger: Trigger) -> bool:
        waits = [wave.inspiral.waits.item() for wave in self.waves]
        return all(abs(trigger.wait / wait - 1) > _SAME_WAIT for wait in waits)

    def _fitter(self, trigger: Trigger) -> Fitter:
        return Fitter(self.data, self.values, self.response, trigger)

    def _fitted(self, fitter: Fitter) -> Found | None:
        trigger = fitter.trigger
        if not (fit := fitter.posterior(self.random)):
            return None
        signal = fit.wave(self.data, self.response)
        data = self.data.corrected(self.data.values - self.values + signal)
        rewhitened = fit.wave(data, self._response_of(data))
        gain = (rewhitened**2 * data.weights).sum() / (signal**2 * data.weights).sum()
        if gain > _LIFTED:
            self._take(data)
            louder = trigger._replace(statistic=trigger.statistic * gain)
            fit = self._fitter(louder).posterior(self.random) or fit
            signal = fit.wave(self.data, self.response)
        power = float((signal**2 * self.data.weights).sum())
        if power < _LEAST_SNR**2:
            return None
        sky = sky_map(fit, self.values, self.response, self.noise.orbits.frame)
        self.waves.append(fit.wave)
        # Where the model is not trusted, neither is what it leaves.
        self.values, self.data = self.values - signal, fit.data
        return Found(fit, sky, power**0.5, trigger.false_alarm, self.set_aside)

"""What the global fit knows so far, and the residual that it leaves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.noise.changing import ChangingNoise
from gputdi.inference.residual import Residual, Signal, negated
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.sources.merger.optimal_snr import merger_snr
from gputdi.inference.sources.merger.search import MASSES_TO_AN_EDGE
from gputdi.inference.sources.merger.source import MergerSource
from gputdi.inference.whole_sky.noise_map import measured_noise
from gputdi.inference.whole_sky.transients import Merger
from gputdi.inference.whole_sky.workers import Days
from gputdi.records.quality import Event

DAY = 86400.0
# In seconds: a merger's own days start at least so long before it.
LEAST_BEFORE = 6 * DAY
# They start earlier, until they leave out an inspiral of at most this SNR.
_LEFT_OUT_SNR = 5.0
# They end at least so long after it.
_LEAST_AFTER = 0.5 * DAY
# That is also so many total masses, which keeps their end from passing for a gap's edge.
_MASSES_AFTER = 1.5 * MASSES_TO_AN_EDGE


class SkyModel:
    """The mergers, the glitches and the binaries of a record.

    Attributes
    ----------
    mergers : dict
        By a number that stays with each.
    rest : Residual
        The data less the mergers and the binaries, on the host. It lists no events.
    noise : ChangingNoise
        As `measure_noise` last found it.
    """

    def __init__(self, data: Residual, model: AssumedNoise) -> None:
        """The mergers are fitted on the back end of the `data`."""
        self.model = model
        self.mergers: dict[int, Merger] = {}
        self.glitches: list[Event] = []
        self.binaries = Catalogue(rows=np.zeros((0, 8)), epoch=data.sampling.start)
        self._backend = data.backend
        self._numbers_used = 0
        # The listed transients may be mergers, and those that are not will be found again.
        self._excess_noise = [each for each in data.tdi.events if each.kind == "excess noise"]
        self._data = self.rest = replace(data.on_the_host(), keeps_transients=True).listing(())
        self.noise = self._measured_noise()

    @property
    def listed_rest(self) -> Residual:
        """The residual, which lists the glitches and any excess noise."""
        return self.rest.listing([*self.glitches, *self._excess_noise])

    def measure_noise(self) -> None:
        """Renew `noise` from the residual."""
        self.noise = self._measured_noise()

    def put(self, merger: Merger | None, number: int | None = None) -> int:
        """Replace or drop the merger of a number, or else add one. Returns its number."""
        if number is None:
            number = self._numbers_used
            self._numbers_used += 1
        old = self.mergers.pop(number, None)
        signals = [negated(self._signal(old))] if old else []
        if merger:
            self.mergers[number] = merger
            signals.append(self._signal(merger))
        self.rest = self.rest.minus(signals)
        return number

    def with_binaries(self) -> Residual:
        """The data less the mergers alone, which leave out the glitches and other transients."""
        less_mergers = self._data.minus(map(self._signal, self.mergers.values()))
        listed = less_mergers.listing([*self.glitches, *self._excess_noise])
        return replace(listed, keeps_transients=False)

    def put_binaries(self, binaries: Catalogue, searched: Residual) -> None:
        """Take the catalogue that was found in `with_binaries`."""
        self.binaries = binaries
        rest = binaries.residual(searched.listing(()).tdi)
        self.rest = replace(self.rest, tdi=rest).listing(())

    def days(
        self, span: tuple[float, float], time: float, hidden: Sequence[tuple[float, float]] = ()
    ) -> Days:
        """The residual between two times, with the noise of a third. All are in seconds.

        It has gaps at the glitches, and in any `hidden` spans.
        """
        more = [Event("transient", start, stop, "", 0.0) for start, stop in hidden]
        part = self.rest.crop(*span).with_gaps_at([*self.glitches, *more])
        return self._as_days(part, time)

    def all_days(self) -> Days:
        """The whole residual, which lists the glitches, with the noise of all its times."""
        return Days(self.listed_rest, self.model.instrument, self.noise)

    def own_days(self, merger: Merger) -> Days:
        """The days that hold nearly all of a merger's signal, which is put back into them."""
        part = self.rest.crop(*self.span_of(merger)).minus([negated(self._signal(merger))])
        return self._as_days(part.with_gaps_at(self.glitches), merger.arrival)

    def span_of(self, merger: Merger) -> tuple[float, float]:
        """The start and the stop of a merger's own days, in seconds."""
        start = self.start_of(merger, _LEFT_OUT_SNR, LEAST_BEFORE)
        return start, merger.arrival + time_after(merger.mass)

    def start_of(self, merger: Merger, snr: float, before: float) -> float:
        """A time up to which a merger's signal has less than this SNR, in the record.

        It lies at least `before` the merger. Both are in seconds.
        """
        sampling = self.rest.sampling
        combinations = list(self.rest.combinations.values())
        last = min(merger.arrival, sampling.stop)
        while (start := last - before) > sampling.start:
            if merger_snr(merger.source, combinations, self.model, (sampling.start, start)) < snr:
                return start
            before *= 1.5
        return sampling.start

    def _as_days(self, part: Residual, time: float) -> Days:
        part = replace(part, backend=self._backend)
        return Days(part, self.model.instrument, self.noise.at(time))

    def _signal(self, merger: Merger) -> Signal:
        return MergerSource(merger.source).signal(self.model.orbits)

    def _measured_noise(self) -> ChangingNoise:
        return measured_noise(self.listed_rest, self.model)


def time_after(mass: float) -> float:
    """For how long a merger's days go on after it. This and its total mass are in seconds."""
    return max(_LEAST_AFTER, _MASSES_AFTER * mass)

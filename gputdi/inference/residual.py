"""The data of a fit, less the sources that are known so far.

A `Residual` owns the choice of channels, their gaps, their tapers and their units. It does not
change: subtracting a signal gives a new one. `views/` reduces it to what a template is matched
against.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gputdi.algebra.combination import Combination
from gputdi.engine.devices import backend_name, template_kernels
from gputdi.errors import InputError
from gputdi.model.instrument import Instrument
from gputdi.model.orbits import Orbits
from gputdi.quality.known_noise import WELL_INTERPOLATED
from gputdi.quality.transients import transients_in
from gputdi.records.masking import samples_of, samples_of_brief_excess
from gputdi.records.metadata import metadata_of, settings_of
from gputdi.records.quality import Event
from gputdi.records.result import TDI, key_of
from gputdi.spectra.tapers import (
    SHORTEST_RAMP,
    Stretch,
    long_runs,
    longest_run,
    ramp_samples,
    trend_degree,
)
from gputdi.utils import limits
from gputdi.utils.arrays import Array, finite_runs, moved, moved_beside, namespace, to_host
from gputdi.utils.intervals import Run, complement, meets, merged, within, without

# A share of the sampling rate. Above it, what any filter left is not to be trusted.
_TRUSTED_SHARE = 0.45
# The sets of channels that a fit takes by default: the first that a result holds.
_USUAL_CHANNELS = ("A2", "E2"), ("X2", "Y2", "Z2"), ("A1", "E1"), ("X1", "Y1", "Z1")
# Transients are sought in so many channels, which hold all that any others do.
_SEARCHED_CHANNELS = 3
# An allowance for the memory of a wide analysis: bytes for each sample of a channel or the taper.
_BYTES_PER_SAMPLE = 60
# The kinds of event that a wave can cause.
_SIGNAL_LIKE = "transient", "excess noise"

Combinations: TypeAlias = Mapping[Any, Combination]


class EvenTimes(NamedTuple):
    """Even times. Sample n holds what a wave did at start + n / fs."""

    start: float  # seconds
    fs: float  # Hz
    size: int

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.size / self.fs

    @property
    def stop(self) -> float:
        """The time in seconds of the sample after the last."""
        return self.start + self.duration

    @property
    def middle(self) -> float:
        """In seconds."""
        return self.start + self.duration / 2

    def blocks(self, seconds: float) -> list[tuple[float, float]]:
        """The starts and stops of equal parts of the record, each about so many seconds long."""
        count = max(round(self.duration / seconds), 1)
        return list(pairwise(np.linspace(self.start, self.stop, count + 1).tolist()))


# From times, combinations and a back end, to each combination's signal in fractional frequency.
Signal: TypeAlias = Callable[[EvenTimes, Combinations, str], Iterable[Array]]


class Trend(NamedTuple):
    """A stretch from which a polynomial was taken. Its times are in seconds."""

    start: float
    stop: float
    degree: int


class TaperedData(NamedTuple):
    """Channels that fade out at their gaps, with zeros inside those."""

    taper: Array  # (samples,)
    series: Array  # (channels, samples): the detrended fractional frequency, times the taper


@dataclass(frozen=True, eq=False)
class Residual:
    """Some channels of a result, checked for a fit. Make one with `Residual.of`."""

    tdi: TDI
    keys: tuple[Any, ...]  # of the channels in `tdi`
    backend: str  # on which the series are worked on
    keeps_transients: bool  # if not, the `transients` are gaps

    @staticmethod
    def of(
        tdi: TDI, asked: Any, backend: str | None = None, keeps_transients: bool = False
    ) -> "Residual":
        """The channels that were asked for, by default on the back end of their own device.

        `asked` is one combination or several. A source that may itself be a transient needs
        `keeps_transients`.
        """
        keys = keys_of(tdi, asked)
        backend = backend_name(backend, tdi[keys[0]])
        return Residual(tdi, tuple(keys), backend, keeps_transients)

    @staticmethod
    def of_all(tdi: TDI) -> "Residual":
        """The result as a whole, for a subtraction. Its channels are those that have any data."""
        keys = all_keys(tdi)
        return Residual.of(tdi, [key for key in keys if finite_runs(tdi[key])] or keys)

    @property
    def sampling(self) -> EvenTimes:
        """The samples' times, less the delay of any filter that they have passed."""
        start = self.tdi.t0 - metadata_of(self.tdi).filter_delay
        return EvenTimes(start, self.tdi.fs, self.tdi.size)

    @property
    def combinations(self) -> Combinations:
        """Each channel's combination, by the channel's number."""
        return {number: self.tdi.combinations[key] for number, key in enumerate(self.keys)}

    @property
    def highest(self) -> float:
        """The frequency in Hz up to which the data are good."""
        return min(metadata_of(self.tdi).passband, _TRUSTED_SHARE * self.tdi.fs)

    @property
    def surely_at_the_floor(self) -> float:
        """The frequency in Hz up to which no interpolation can have left laser noise."""
        raw_rate = self.tdi.fs * settings_of(self.tdi).downsample
        return min(WELL_INTERPOLATED * raw_rate, self.highest)

    @property
    def scale(self) -> float:
        """The factor from the samples to fractional frequency, in which a wave is +y."""
        unit = self.tdi.laser_frequency if self.tdi.units == "frequency" else 1.0
        sign = metadata_of(self.tdi).wave_sign or 1  # +1 unless the result states otherwise
        return sign / unit

    @property
    def xp(self) -> Any:
        """The array module of the back end."""
        return template_kernels(self.backend).xp

    @property
    def users_xp(self) -> Any:
        """The array module of the user's own series, in which results are handed back."""
        return namespace(self.tdi[self.keys[0]])

    @cached_property
    def series(self) -> list[Any]:
        """Each channel in the result's own units. They can only be sliced."""
        return [_OnBackend(self.tdi[key], self.xp) for key in self.keys]

    @cached_property
    def runs(self) -> list[Run]:
        """The runs of samples that a fit uses.

        No channel has a gap in them. Unless transients are kept, they also leave out those, and any
        listed excess noise that covers under half of the record.
        """
        self._check_has_data()
        if self.keeps_transients:
            return self._finite_runs
        left_out = samples_of(self.tdi, self.transients) + samples_of_brief_excess(self.tdi)
        return without(self._finite_runs, merged(left_out))

    @property
    def has_long_runs(self) -> bool:
        """Whether any of the `runs` is long enough to be `tapered`."""
        return bool(self._finite_runs) and longest_run(self.runs) >= self._shortest_tapered

    @property
    def _shortest_tapered(self) -> int:
        return int(2 * SHORTEST_RAMP * self.tdi.fs)

    @cached_property
    def transients(self) -> tuple[Event, ...]:
        """The transients that the result lists, and any others that its channels show, by time."""
        listed = [event for event in self.tdi.events if event.kind == "transient"]
        others = [event for event in self.found_transients if not _meets(event, listed)]
        return by_time(listed + others)

    @cached_property
    def found_transients(self) -> list[Event]:
        """The transients that the channels show, whatever the result lists.

        Only the first `_SEARCHED_CHANNELS` are searched. The search gives samples, and the events
        are in seconds on the result's own time axis.
        """
        tdi = self.tdi
        series = self.series[:_SEARCHED_CHANNELS]
        found = transients_in(
            series,
            self._finite_runs,
            tdi.fs,
            unit=1 / abs(self.scale),
            backend=self.backend,
            has_noise=not is_injection(tdi),
        )
        place = ", ".join(map(str, self.keys[:_SEARCHED_CHANNELS]))
        return [
            Event("transient", tdi.t0 + start / tdi.fs, tdi.t0 + stop / tdi.fs, place, peak)
            for start, stop, peak in found
        ]

    def times_of(self, event: Event) -> tuple[float, float]:
        """The times of the waves that an event covers with its skirts, in seconds.

        The skirts are a margin on each side, for a transient's faint ends. The times are those of
        `sampling`, and so lack the filter's delay, which the event's own times have.
        """
        ((first, last),) = samples_of(self.tdi, [event])
        start, fs, _ = self.sampling
        return start + first / fs, start + last / fs

    def minus(self, signals: Iterable[Signal]) -> "Residual":
        """The residual with these signals taken out of every series of its result.

        It no longer lists the transients that were those signals, or their excess noise.
        """
        self.check_barycentric()
        series = {key: values[:].copy() for key, values in self.tdi.items()}
        for signal in signals:
            rows = signal(self.sampling, self.tdi.combinations, self.backend)
            for key, row in zip(series, rows, strict=True):
                # A signal is in fractional frequency, and the series is in the result's units.
                series[key] -= moved_beside(row, series[key]) / self.scale
        rest = replace(self, tdi=replace(self.tdi, _series=series))
        return self._without_subtracted_events(rest)

    def _without_subtracted_events(self, rest: "Residual") -> "Residual":
        """`rest`, without the listed events at the transients that it no longer shows."""
        signal_like = [event for event in self.tdi.events if event.kind in _SIGNAL_LIKE]
        if not signal_like:
            return rest
        gone = [each for each in self.found_transients if not _meets(each, rest.found_transients)]
        subtracted = [event for event in signal_like if _meets(event, gone)]
        return rest.listing(event for event in self.tdi.events if event not in subtracted)

    def on_the_host(self) -> "Residual":
        """The residual whose result has only its own channels, in the host's memory."""
        series = {key: to_host(self.tdi[key][:]) for key in self.keys}
        combinations = {key: self.tdi.combinations[key] for key in self.keys}
        tdi = replace(self.tdi, _series=series, combinations=combinations)
        return replace(self, tdi=tdi, backend=backend_name(None, series[self.keys[0]]))

    def crop(self, start: float, stop: float) -> "Residual":
        """The part between two times of `sampling`, in seconds."""
        delay = metadata_of(self.tdi).filter_delay
        return replace(self, tdi=self.tdi.crop(start + delay, stop + delay))

    def with_gaps_at(self, events: Sequence[Event]) -> "Residual":
        """The residual whose series are NaN during these events and their skirts."""
        runs = within(samples_of(self.tdi, events), (0, self.tdi.size))
        if not runs:
            return self
        series = {key: values[:].copy() for key, values in self.tdi.items()}
        for values, (start, stop) in product(series.values(), runs):
            values[start:stop] = math.nan
        return replace(self, tdi=replace(self.tdi, _series=series))

    def listing(self, events: Iterable[Event]) -> "Residual":
        """The residual whose result lists just these events."""
        metadata = {**self.tdi.metadata, "events": by_time(events)}
        return replace(self, tdi=replace(self.tdi, metadata=metadata))

    def also_listing(self, transients: Iterable[Event]) -> "Residual":
        """The residual whose result lists these transients too, unless it has them."""
        listed = [event for event in self.tdi.events if event.kind == "transient"]
        new = [event for event in transients if not _meets(event, listed)]
        return self.listing([*self.tdi.events, *new]) if new else self

    def tapered(self, longest_ramp: float) -> TaperedData:
        """The whole record, with ramps of up to so many seconds at its ends and its gaps.

        The series become fractional frequency. A run too short for two of the shortest ramps is
        left at zero, as a gap is.
        """
        _, fs, size = self.sampling
        count = len(self.keys)
        needed_bytes = _BYTES_PER_SAMPLE * size * (count + 1)
        limits.check_memory(needed_bytes, "this record's spectrum", "Crop it")
        taper = self.xp.zeros(size)
        tapered = self.xp.zeros((count, size))
        for start, stop in self._tapered_runs():
            ramp = min(int(longest_ramp * fs), ramp_samples(stop - start, fs))
            stretches = self.stretches((start, stop), ramp)
            own_taper = stretches[0].taper(start, stop)  # the same for every channel
            taper[start:stop] = own_taper
            for row, stretch in enumerate(stretches):
                tapered[row, start:stop] = stretch.detrended(start, stop) * own_taper * self.scale
        return TaperedData(taper, tapered)

    def trends(self) -> tuple[Trend, ...]:
        """The polynomials that `tapered` takes off, by time."""
        t0, fs, _ = self.sampling
        # A stretch's limits lie between samples, so that rounding puts none on the wrong side.
        return tuple(
            Trend(t0 + (start - 0.5) / fs, t0 + (stop - 0.5) / fs, trend_degree(stop - start, fs))
            for start, stop in self._tapered_runs()
        )

    def _tapered_runs(self) -> list[Run]:
        return long_runs(self.runs, self.tdi.fs, self._shortest_tapered, "this analysis")

    def stretches(self, run: Run, ramp: int) -> list[Stretch]:
        """Each channel's samples in one of the `runs`, with ramps of so many samples."""
        return [Stretch(series, self.tdi.fs, run, ramp) for series in self.series]

    def check_frequency(self, f: float) -> None:
        """Refuse a source at `f` Hz, if the data do not reach that high."""
        if f > self.highest:
            raise InputError(
                f"these data are good up to {self.highest:g} Hz, and the source is at {f:g} Hz"
            )

    def check_covered(self, orbits: Orbits) -> None:
        """Refuse orbits that do not cover the record."""
        last_time = self.tdi.t0 + (self.tdi.size - 1) / self.tdi.fs
        orbits([self.tdi.t0, last_time])  # raises at a time outside their span

    def check_barycentric(self) -> None:
        """Refuse a result that is still on the spacecraft's clocks."""
        if metadata_of(self.tdi).timescale == "clocks":
            raise InputError(
                "these data are on the spacecraft's clocks, and this needs barycentric time. "
                "Process them with tcb=True, or `gputdi l1`"
            )

    @cached_property
    def _finite_runs(self) -> list[Run]:
        """The runs of samples in which no channel has a gap."""
        first, *others = self.keys
        runs = finite_runs(self.tdi[first])
        for key in others:
            gaps = complement(finite_runs(self.tdi[key]), (0, self.tdi.size))
            runs = without(runs, gaps)
        return runs

    def _check_has_data(self) -> None:
        """Refuse channels that are never there together, and name one that is never there."""
        if self._finite_runs:
            return
        for key in self.keys:
            if not finite_runs(self.tdi[key]):
                raise InputError(f"{key} is a gap throughout; pick channels that have data")
        names = ", ".join(map(str, self.keys))
        raise InputError(f"{names} never have data at the same time; pick fewer channels")


def negated(signal: Signal) -> Signal:
    """The signal whose subtraction puts this one back."""
    return lambda *arguments: (-row for row in signal(*arguments))


def by_time(events: Iterable[Event]) -> tuple[Event, ...]:
    """Events in the order of their starts."""
    return tuple(sorted(events, key=lambda event: event.start))


def all_keys(tdi: TDI) -> list[Any]:
    """The keys of all the series of a result."""
    _check_result(tdi)
    return list(tdi)


def keys_of(tdi: TDI, asked: Any) -> list[Any]:
    """The keys of the distinct combinations that were asked for, once a fit can use them."""
    _check_result(tdi)
    if isinstance(asked, set):
        asked = sorted(asked, key=str)  # a set's own order differs from run to run
    elif not isinstance(asked, list | tuple):
        asked = [asked]
    distinct: dict[Combination, Any] = {}
    for each in asked:
        key = key_of(tdi, each)
        distinct.setdefault(tdi.combinations[key], key)
    if not distinct:
        raise InputError("no combination was asked for; name at least one, such as 'A2'")
    keys = list(distinct.values())
    if any(len(tdi[key].shape) != 1 for key in keys):
        raise InputError("estimation takes one series of each combination, and this is a batch")
    return keys


def usual_keys(tdi: TDI) -> list[Any]:
    """The channels for a source if none are named: A and E, or X, Y and Z, or the first three."""
    keys = all_keys(tdi)
    for names in _USUAL_CHANNELS:
        if set(names) <= set(keys):
            return list(names)
    return keys[:3]


def _check_result(tdi: Any) -> None:
    if not isinstance(tdi, TDI):
        raise InputError("the data must be a result of gputdi.process or gputdi.read_tdi")
    if tdi.units == "phase":
        raise InputError("estimation needs frequency or fractional units; differentiate the phase")


def is_injection(tdi: TDI) -> bool:
    """Whether a result states that it has no noise floor, as a simulated signal alone does."""
    noise = Instrument.of(tdi).noise
    return bool(noise.optical_path == noise.test_mass == 0)


def _meets(event: Event, others: Sequence[Event]) -> bool:
    """Whether an event overlaps any of the others in time."""
    return meets((event.start, event.stop), ((other.start, other.stop) for other in others))


@dataclass(frozen=True)
class _OnBackend:
    """A series whose slices come as arrays of `xp`, wherever it is kept."""

    series: Any
    xp: Any

    @property
    def size(self) -> int:
        return int(self.series.size)

    def __getitem__(self, span: slice) -> Array:
        return moved(self.series[span], self.xp)

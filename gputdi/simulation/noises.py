"""All the noises of an instrument, for one stretch of the physics after another."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from functools import lru_cache
from itertools import groupby, product, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gputdi.engine.noise_levels import NoiseTable, level_filters
from gputdi.errors import Fix, InputError
from gputdi.model.instrument import Instrument
from gputdi.model.noise import ALL_NOISES, Noise, places_of, value_at
from gputdi.model.noise.shapes import SpectralShape, amplitude_spectrum
from gputdi.simulation.noise_series import NoiseSeries, stream_of
from gputdi.utils.arrays import Array, moved
from gputdi.utils.intervals import Run

# A noise's name, and its bench or spacecraft, followed by any angle.
NoiseKey: TypeAlias = tuple[str, str]
# Gives the series of a key. One that is off is the number 0.
Noises: TypeAlias = Callable[[str, str], Array]

BENCH_ANGLES = "phi", "eta"
SPACECRAFT_ANGLES = "phi", "eta", "theta"
# The name of the integral of a clock's noise, in seconds.
TIMING = "timing"
# The noises that have several series at each place.
_ANGLES = {"jitter": BENCH_ANGLES, "dws": BENCH_ANGLES, "spacecraft_jitter": SPACECRAFT_ANGLES}
# A derivative takes so many samples on each side, and is exact to 1e-3 up to a quarter of the rate.
_DERIVATIVE_REACH = 8


class _RandomSeries(NamedTuple):
    """One random series."""

    name: str
    place: str
    angle: str
    number: int  # among the series of its noise

    @property
    def key(self) -> NoiseKey:
        return self.name, self.place + self.angle


def _active_series(instrument: Instrument) -> list[_RandomSeries]:
    """Those that are on. A lock removes its laser's own noise."""
    return [
        _RandomSeries(name, place, angle, number)
        for name in ALL_NOISES
        if name != "time_correlation"
        for number, (place, angle) in enumerate(product(places_of(name), _ANGLES.get(name, [""])))
        if value_at(instrument.noise, name, place)
        and not (name == "laser" and instrument.locks[place] != "cavity")
    ]


class BandLimitedNoises:
    """The noises of physics at the output's rate, which the host draws in order of time.

    A seed's sample 0 lies `usual_lead` samples before the record, whatever lead the locks need. If
    `timed`, each clock's noise comes with its integral.
    """

    def __init__(
        self, instrument: Instrument, fs: float, seed: int, lead: int, usual_lead: int, timed: bool
    ) -> None:
        rates, earlier = (fs, instrument.laser_frequency), lead - usual_lead
        self._series = {
            each.key: NoiseSeries(
                each.name, each.place, each.number, instrument.noise, rates, seed, earlier
            )
            for each in _active_series(instrument)
        }
        self._step = 1 / fs
        self._timed = [key for key in self._series if timed and key[0] == "clock"]

    def over(
        self, spans: Sequence[Run], overlap: int, pool: Executor
    ) -> Iterator[dict[NoiseKey, np.ndarray]]:
        """The series of each span of samples. Neighbours share `overlap` samples."""
        noise = {key: each.draw(overlap) for key, each in self._series.items()}
        timings = dict.fromkeys(self._timed, 0.0)  # at the next span's first sample

        def drawn(key: NoiseKey, earlier: np.ndarray, size: int) -> np.ndarray:
            return np.concatenate([earlier[-overlap:], self._series[key].draw(size - overlap)])

        def start_drawing(span: Run) -> dict[NoiseKey, Future[np.ndarray]]:
            return {k: pool.submit(drawn, k, own, span[1] - span[0]) for k, own in noise.items()}

        coming = start_drawing(spans[0])
        for following in (each for _, each in zip_longest(spans, spans[1:])):
            noise = {key: future.result() for key, future in coming.items()}
            # The next span's noise is drawn while this one's streams are made and stored.
            coming = start_drawing(following) if following else {}
            integrals = {}
            for key, start in timings.items():
                steps = (noise[key][1:] + noise[key][:-1]) * (self._step / 2)
                integrals[TIMING, key[1]] = integral = np.cumsum(np.append(start, steps))
                timings[key] = integral[-overlap]
            yield noise | integrals


class OversampledNoises:
    """The noises of physics above the output's rate. Any stretch is drawn where it is needed."""

    def __init__(self, instrument: Instrument, rate: float, seed: int, xp: Any) -> None:
        self._derivative = moved(_derivative_taps() * rate, xp)
        filters = {each: _filters_of(instrument, each, rate) for each in _active_series(instrument)}
        self._tables = []
        by_length = sorted(filters, key=lambda each: filters[each].shape)
        for _, alike in groupby(by_length, key=lambda each: filters[each].shape):
            series = list(alike)
            seeds = [(seed, stream_of(each.name), each.number) for each in series]
            table = NoiseTable.of([filters[each] for each in series], seeds)
            self._tables.append((series, NoiseTable(*(moved(part, xp) for part in table))))

    def drawn(self, kernels: Any, span: Run) -> dict[NoiseKey, Array]:
        """The series of a span of samples, on the back end's device."""
        noise, size = {}, span[1] - span[0]
        for series, table in self._tables:
            rows, first = table.drawn(
                kernels, span[0] - _DERIVATIVE_REACH, span[1] + _DERIVATIVE_REACH
            )
            for each, row in zip(series, rows, strict=True):
                noise[each.key] = row[first + _DERIVATIVE_REACH :][:size]
                if each.name == "clock":
                    # What was drawn is the clock's error in time, and its rate is the noise.
                    noise[TIMING, each.place] = noise[each.key]
                    noise[each.key] = kernels.xp.empty(size)
                    kernels.decimate(row, self._derivative, first, 1, noise[each.key])
        return noise


def lookup(series: Mapping[NoiseKey, Array]) -> Noises:
    """These series as a function, which gives 0 for any other."""
    return lambda name, place: series.get((name, place), 0.0)


def _filters_of(instrument: Instrument, series: _RandomSeries, rate: float) -> np.ndarray:
    noise, nu = instrument.noise, instrument.laser_frequency
    level = value_at(noise, series.name, series.place)
    if callable(level):
        weights = _fitted(noise, series.name, series.place, rate, nu)
    else:
        weights = _of_shape(SpectralShape.of(noise, series.name, series.place), rate, nu).copy()
        # The last input is the coarser level, which has been scaled already.
        weights[:, :-1] *= level
    return weights


def _fitted(noise: Noise, name: str, place: str, rate: float, nu: float) -> np.ndarray:
    return _checked_filters(name, lambda f: amplitude_spectrum(noise, name, place, f, nu), rate)


@lru_cache(maxsize=64)
def _of_shape(shape: SpectralShape, rate: float, nu: float) -> np.ndarray:
    return _checked_filters(shape.name, lambda f: shape(f, nu), rate)


def _checked_filters(name: str, spectrum: Callable[[np.ndarray], Array], rate: float) -> np.ndarray:
    """The filters of a noise with this ASD. For a clock they give the noise's integral."""
    drawn = (lambda f: spectrum(f) / (2 * np.pi * f)) if name == "clock" else spectrum
    if (weights := level_filters(drawn, rate)) is None:
        raise InputError(
            f"the spectrum of the {name} noise has steps or lines that are too sharp for "
            "oversampled physics. Smooth them over a tenth of their frequency",
            Fix("simulate at the output's rate with {}", "oversample", 1),
        )
    return weights


def _derivative_taps() -> np.ndarray:
    """The central difference of the highest order that `_DERIVATIVE_REACH` allows."""
    reach = _DERIVATIVE_REACH
    later = [
        (-1) ** (k + 1) * math.comb(2 * reach, reach + k) / (k * math.comb(2 * reach, reach))
        for k in range(1, reach + 1)
    ]
    return np.array([*(-each for each in reversed(later)), 0.0, *later])

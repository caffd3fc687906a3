"""The streams of the six benches, piece by piece."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.source import ParallelMap
from gputdi.engine.devices import backend_name, running_on
from gputdi.errors import InputError, warn
from gputdi.model.antialias import checked_oversampling
from gputdi.model.beat_notes import constant_carriers, steered_carriers, warn_of_the_band
from gputdi.model.clocks import PERFECT_CLOCKS
from gputdi.model.flaws import Flaw
from gputdi.model.frequency_plan import check_span
from gputdi.model.instrument import Instrument
from gputdi.model.locking import arms_crossed
from gputdi.model.noise import ALL_NOISES, described
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.model.sources import Wave, described_source, placed
from gputdi.records.streams import DWS_NAMES, RANGES, STREAM_NAMES
from gputdi.records.tilt import COUPLINGS, as_fit
from gputdi.records.time_correlations import TimeCorrelations
from gputdi.simulation.benches import Benches, Propagate, beat_note_offsets
from gputdi.simulation.flaws import Planter
from gputdi.simulation.injections import WAVE, Glitches, Injections, is_path
from gputdi.simulation.light import (
    Light,
    PhysicsGrid,
    along_the_orbits,
    delay_rates,
    motion_over,
    smooth_delays,
)
from gputdi.simulation.noise_series import PASSBAND
from gputdi.simulation.noises import BandLimitedNoises, NoiseKey, OversampledNoises, lookup
from gputdi.simulation.phasemeter import Phasemeter
from gputdi.simulation.signals import check_sampling, foreground_waves, link_signals
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import Array, moved, to_host
from gputdi.utils.checks import flag, whole_number
from gputdi.utils.cores import checked_threads, join_a_pool, usable_cores
from gputdi.utils.intervals import Run, pieces_of
from gputdi.utils.parallel import Serial, Threads

Sources: TypeAlias = Wave | FilePath | Sequence[Wave | FilePath] | None

# The order of the delays, by the oversampling. Each is exact to rounding where the output has
# noise, so no error of the pipeline can cancel against it.
_ORDERS = {1: 95, 2: 47}
_ORDER_ABOVE_THOSE = 23
# The physics' samples in a piece without oversampling.
_PIECE = 1 << 16
# With oversampling, a hundred noises of a piece should stay in a processor's cache.
_OVERSAMPLED_PIECE = 1 << 15
# A GPU needs long pieces to keep busy. These take about 1.5 GB.
_PIECE_ON_A_GPU = 1 << 19
# An oversampled piece is at least so many times as long as its margins.
_LEAST_MARGINS_A_PIECE = 4
_LONGEST_OVERLAP = 1 << 22
# Time correlations come so many seconds apart.
_DAY = 86400.0
# They start so many days before the record.
_DAYS_BEFORE = 15
# The rows in which locked lasers' fluctuations come with their beat notes.
_NOTES = {"sci_beat_notes": "sci", "ref_beat_notes": "ref"}


class Simulator:
    """Takes the arguments of `simulate`. `rows` names what it makes, as `Measurements` does."""

    def __init__(
        self,
        duration: float,
        fs: float,
        instrument: Instrument,
        *,
        source: Sources = None,
        seed: int = 0,
        t0: float = 0.0,
        backend: str | None = None,
        flaws: Sequence[Flaw] = (),
        total: bool = False,
        oversample: int | None = None,
        glitches: Glitches = (),
    ) -> None:
        if not isinstance(instrument, Instrument):
            raise InputError("instrument must be gputdi.model.Instrument, such as mission('taiji')")
        self.instrument = instrument
        self.fs = limits.SIMULATED_RATE.checked("the sampling rate fs", fs)
        self.t0 = limits.TIME.checked("t0", t0)
        duration = limits.DURATION.checked("the duration", duration)
        self.size = _checked_size(duration, self.fs)
        self.seed = whole_number("the seed", seed, 0)
        self.backend = backend_name(backend, None)
        self.total = flag("total", total)
        self.oversample = checked_oversampling(instrument.antialias, oversample)
        self._has_note_rows = instrument.locking is not None and not self.total
        self.rows = (*_streams_of(instrument), *(_NOTES if self._has_note_rows else ()))

        order = _ORDERS.get(self.oversample, _ORDER_ABOVE_THOSE)
        self._grid = PhysicsGrid(self.t0, self.fs * self.oversample, order, self.backend)
        self._margins_of_an_arm = self._checked_margins()
        flaws = [flaws] if isinstance(flaws, Flaw) else flaws
        streams = _streams_of(instrument)
        arguments = streams, self.fs, instrument.laser_frequency, self.seed
        self._planter = Planter(flaws, *arguments) if flaws else None
        for flaw in (each for each in flaws if each.time > duration):
            warn(f"the {flaw.kind} at {flaw.time:g} s from the start lies outside the record")
        for glitch in glitches if isinstance(glitches, list | tuple) else [glitches]:
            if getattr(glitch, "place", None) == "ref_sideband" and "ref_sideband" not in streams:
                raise InputError("a glitch in ref_sideband needs that stream (--modulation)")

        given = source if isinstance(source, list | tuple) else [source] * (source is not None)
        waves: list[Any] = [each for each in given if not is_path(each)]
        files: list[Any] = [each for each in given if is_path(each)]
        self.sources = [placed(each, instrument.orbits, self.t0) for each in waves]
        if instrument.foreground:
            self.sources += foreground_waves(instrument, self.t0, duration, self.seed)
        self._injections = Injections(instrument, self._grid, duration, glitches, files)
        with running_on(self.backend) as kernels:
            self._phasemeter = Phasemeter(instrument, self._grid, self.oversample, kernels.xp)
            for each in self.sources:
                check_sampling(each, self.t0, duration, self.fs, kernels.xp)
        if instrument.locking is not None:
            check_span(instrument.planned_notes, self.t0, self.t0 + (self.size - 1) / self.fs)
            warn_of_the_band(instrument, self.t0, self.t0 + duration)

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `Measurements`, without the rows, delays and time correlations."""
        instrument = self.instrument
        stated = {"total": True} if self.total else {k: getattr(instrument, k) for k in _NOTES}
        return {
            "fs": self.fs,
            "t0": self.t0,
            **({} if self._has_note_rows else stated),
            "modulation_frequencies": instrument.modulation_frequencies,
            "laser_frequency": instrument.laser_frequency,
            "metadata": self._metadata(),
        }

    def time_correlations(self) -> TimeCorrelations | None:
        if not self.instrument.clocks:
            return None
        times = self.t0 + _DAY * np.arange(-_DAYS_BEFORE, self.size / self.fs // _DAY + 2)
        random = np.random.default_rng([self.seed, ALL_NOISES.index("time_correlation")])
        sizes = np.asarray(self.instrument.noise.time_correlation)
        errors = (sizes * random.standard_normal((times.size, 3))).T
        found = TimeCorrelations(times, self.instrument.clocks(times) + errors)
        return self._planter.correlations(found, self.t0) if self._planter else found

    def pieces(self, threads: int | None = None) -> Iterator[tuple[int, Array]]:
        """Each piece's first sample, and its rows as (row, link, sample). No range is wrapped."""
        count = checked_threads(threads) or usable_cores()
        made = self._oversampled_pieces if self.oversample > 1 else self._band_limited_pieces
        start = 0
        for piece in made(count):
            with running_on(self.backend) as kernels:
                if self._planter:
                    streams = piece[: len(_streams_of(self.instrument))]
                    streams[:] = moved(self._planter.plant(to_host(streams), start), kernels.xp)
            yield start, piece
            start += piece.shape[-1]

    def _metadata(self) -> dict[str, Any]:
        instrument = self.instrument
        optional = {
            "passband": PASSBAND * self.fs * (self.oversample == 1),
            "foreground": instrument.foreground,
            "filter": self._phasemeter.filter,
            "locking": instrument.locking and instrument.locks,
            "electronics_delays": instrument.electronics_delays,
        }
        return {
            "origin": "gputdi simulator",
            "mission": instrument.name,
            "timescale": "clocks" if instrument.clocks else "tcb",
            "wave_sign": 1,
            "filter_delay": self._phasemeter.filter_delay,
            "seed": self.seed,
            "noise": described(instrument.noise),
            "sources": list(filter(None, map(described_source, self.sources))),
            "orbits": instrument.orbits,
            **{name: value for name, value in optional.items() if value},
        }

    def _checked_margins(self) -> tuple[int, int]:
        """Light that arrives at a sample left up to so many samples before it, or after it."""
        times = self.t0 + np.linspace(0, self.size - 1, 1025) / self.fs
        self.instrument.orbits((self.instrument.clocks or PERFECT_CLOCKS).barycentric(times))
        delays = 1.1 * smooth_delays(self.instrument)(times) * self._grid.rate
        if np.abs(delays).max() * arms_crossed(self.instrument.locks) > _LONGEST_OVERLAP:
            raise InputError(
                f"light times and clock offsets may span {_LONGEST_OVERLAP} samples at most. Lower "
                "the sampling rate, or shorten them"
            )
        order = self._grid.order
        return math.ceil(delays.max()) + order, max(math.ceil(-delays.min()), 0) + order

    @property
    def _margins(self) -> tuple[int, int]:
        """The physics' samples that an output needs before and after its own."""
        arms = arms_crossed(self.instrument.locks)
        (before, after), filtered = self._margins_of_an_arm, self._phasemeter.margins
        return arms * before + filtered[0], arms * after + filtered[1]

    def _physics_of(self, outputs: Run) -> Run:
        before, after = self._margins
        return self.oversample * outputs[0] - before, self.oversample * outputs[1] + after

    def _band_limited_pieces(self, threads: int) -> Iterator[Array]:
        """The threads share each piece, since its noise follows from that of the piece before."""
        leads = self._margins[0], self._margins_of_an_arm[0]
        # The paper's instrument has clock noise only in its beat notes.
        instrument = self.instrument
        is_timed = bool(instrument.locking or instrument.antialias or instrument.ranging_ambiguity)
        noises = BandLimitedNoises(instrument, self.fs, self.seed, *leads, is_timed)
        spans = pieces_of((0, self.size), _PIECE)
        with ThreadPoolExecutor(threads, "gputdi-noise", join_a_pool) as pool:
            drawn = noises.over(
                [self._physics_of(span) for span in spans], sum(self._margins), pool
            )
            for span, noise in zip(spans, drawn, strict=True):
                with running_on(self.backend) as kernels:
                    noise = {key: moved(values, kernels.xp) for key, values in noise.items()}
                    # Work for a GPU stays on the caller's stream.
                    piece = self._piece(kernels, noise, span, pool.map if kernels.xp is np else map)
                yield piece

    def _oversampled_pieces(self, threads: int) -> Iterator[Array]:
        """Each thread makes pieces of its own."""
        on_gpu = self.backend == "cuda"
        length = _PIECE_ON_A_GPU if on_gpu else _OVERSAMPLED_PIECE
        length = max(length, _LEAST_MARGINS_A_PIECE * sum(self._margins)) // self.oversample
        with running_on(self.backend) as kernels:
            noises = OversampledNoises(self.instrument, self._grid.rate, self.seed, kernels.xp)

        def piece(span: Run) -> Array:
            with running_on(self.backend) as kernels:
                return self._piece(
                    kernels, noises.drawn(kernels, self._physics_of(span)), span, map
                )

        spans = ((k, min(k + length, self.size)) for k in range(0, self.size, length))
        with Serial() if on_gpu else Threads(threads) as pool:
            yield from pool.map(piece, spans)

    def _piece(
        self, kernels: Any, series: dict[NoiseKey, Array], outputs: Run, on_threads: ParallelMap
    ) -> Array:
        """The rows of some outputs, given the noises of their physics."""
        instrument, xp, span = self.instrument, kernels.xp, self._physics_of(outputs)
        for key, values in self._injections.over(span):
            if np.any(values):
                series[key] = series.get(key, xp.zeros(span[1] - span[0])) + moved(values, xp)
        noise = lookup(series)
        place = instrument, self._grid, span
        light, rates = None, None
        propagate: Propagate = partial(along_the_orbits, *place)
        if RANGES in self.rows or instrument.locking is not None:
            light = Light(*place, noise, xp)
            propagate = light.propagate
        if self.total:
            rates = light.rates if light else delay_rates(*place, xp)
        if instrument.locking is None:
            carriers = constant_carriers(instrument)
        else:
            carriers = steered_carriers(instrument, motion_over(*place, xp), propagate)
        wave = [noise(WAVE, k) + own for k, own in zip(LINKS, self._wave(span, xp), strict=True)]
        couplings, biases = self._tilt_and_biases(span, xp)
        benches = Benches(instrument, noise, propagate, wave, couplings, carriers)
        lasers = benches.lasers()
        piece = xp.empty((len(self.rows), len(LINKS), outputs[1] - outputs[0]))

        def fill(row: int) -> None:
            link = LINKS[row]
            made = benches.streams(link, *lasers)
            if rates is not None:
                offsets = beat_note_offsets(instrument, carriers, link, rates[row])
                made |= {name: made[name] + offset for name, offset in offsets.items()}
            if light:
                made[RANGES] = light.ranges[row] + biases[row] + noise("ranging", link)
            made |= {name: getattr(carriers, stream)[link] for name, stream in _NOTES.items()}
            for name, out in zip(self.rows, piece[:, row], strict=True):
                key = _NOTES.get(name, name), link
                self._phasemeter.measure(kernels, key, made[name], self._margins[0], out)

        list(on_threads(fill, range(len(LINKS))))
        return piece

    def _wave(self, span: Run, xp: Any) -> Array:
        """Each link's response to the sources. It is left at zero where no output needs it."""
        if not self.sources:
            return [0.0] * len(LINKS)
        # No light carries the wave across the first of the arms, so a short wave need not cover it.
        before, after = self._margins_of_an_arm
        readings = self._grid.readings((span[0] + before, span[1] - after))
        wave = xp.zeros((len(LINKS), span[1] - span[0]))
        wave[:, before:-after] = link_signals(
            self.sources, self.instrument, readings, self._grid.rate, self.backend
        )
        return wave

    def _tilt_and_biases(self, span: Run, xp: Any) -> tuple[Array | None, Array]:
        """The tilt-to-length coefficients as `Benches` takes them, and the ranging biases in s."""
        if self.instrument.ttl is None:
            return None, [0.0] * len(LINKS)
        fit = as_fit(self.instrument.ttl)
        times = self._grid.readings(span if fit.times.size > 1 else (0, 1))
        values = moved(np.ascontiguousarray(fit.at(times).T), xp)
        return values[:COUPLINGS].reshape(2, 2, len(LINKS), -1), values[COUPLINGS:] / SPEED_OF_LIGHT


def _checked_size(duration: float, fs: float) -> int:
    if not 4 <= (size := round(duration * fs)) <= limits.MOST_SAMPLES:
        raise InputError(
            f"{duration:g} s at {fs:g} Hz is under 4 samples or over {limits.MOST_SAMPLES:.0e}; "
            "simulate for another time"
        )
    return size


def _streams_of(instrument: Instrument) -> tuple[str, ...]:
    noise = instrument.noise
    modulated = noise.modulation or noise.right_modulation or noise.reference_sideband
    biased = instrument.ttl and as_fit(instrument.ttl).history[:, COUPLINGS:].any()
    # The orbits do not give the delays of streams that a filter has made late.
    ranged = instrument.clocks or instrument.antialias or instrument.ranging_ambiguity
    return (
        *STREAM_NAMES[: 5 if modulated else 4],
        *(DWS_NAMES if noise.jitter or noise.dws or noise.spacecraft_jitter else ()),
        *((RANGES,) if ranged or noise.ranging or biased else ()),
    )

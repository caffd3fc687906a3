"""The carrier, sideband, test-mass and reference streams of the six benches, piece by piece."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import product, zip_longest
from typing import Any, cast

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.source import ParallelMap
from gputdi.engine.devices import backend_name, running_on
from gputdi.engine.shifting import delay_chain
from gputdi.errors import InputError
from gputdi.model.clocks import Pseudoranges
from gputdi.model.flaws import Flaw
from gputdi.model.instrument import Instrument
from gputdi.model.noise import ALL_NOISES, NOISE_NAMES, described, places_of
from gputdi.model.orbits import SPEED_OF_LIGHT, unchecked_light_times, unchecked_rates
from gputdi.model.sources import PAPER_DURATION, Wave, described_source, placed
from gputdi.records.measurements import Measurements
from gputdi.records.streams import DWS_NAMES, STREAM_NAMES
from gputdi.records.tilt import COUPLINGS, as_fit
from gputdi.records.time_correlations import TimeCorrelations
from gputdi.simulation.benches import SPACECRAFT_ANGLES, beat_note_offsets, bench_streams
from gputdi.simulation.flaws import Planter
from gputdi.simulation.noise_series import PASSBAND, NoiseSeries
from gputdi.simulation.signals import check_sampling, foreground_waves, link_signals
from gputdi.utils import limits
from gputdi.utils.arrays import Array, moved, to_host
from gputdi.utils.checks import flag, whole_number
from gputdi.utils.cores import checked_threads, join_a_pool, usable_cores
from gputdi.utils.intervals import Run, pieces_of

# Exact to rounding on the band-limited noise, so no error of the pipeline can cancel against it.
_ORDER = 95
_PIECE = 1 << 16
# In seconds. On knots so far apart, a cubic follows any mission's delays to their rounding.
_RANGE_STEP = 16.0
_LONGEST_OVERLAP = 1 << 22
# The noises that have several series at each place.
_ANGLES = {"jitter": ("phi", "eta"), "dws": ("phi", "eta"), "spacecraft_jitter": SPACECRAFT_ANGLES}
# Time correlations come so many seconds apart.
_DAY = 86400.0
# They start so many days before the record.
_DAYS_BEFORE = 15


def simulate(
    duration: float = PAPER_DURATION,
    fs: float = 4.0,
    *,
    instrument: Instrument | None = None,
    source: Wave | Sequence[Wave] | None = None,
    seed: int = 0,
    t0: float = 0.0,
    backend: str | None = None,
    flaws: Sequence[Flaw] = (),
    threads: int | None = None,
    total: bool = False,
) -> Measurements:
    """Simulate the streams of the six benches.

    Parameters
    ----------
    duration : float
        The length of the record, in seconds.
    fs : float
        The sampling rate in Hz.
    instrument : Instrument, optional
        By default the paper's LISA. Its clocks, its jitter and its modulation noise each add the
        streams that a mission would have for them.
    source : source or list of sources, optional
        From `gputdi.model`. By default there is only noise.
    seed : int
        The same seed gives the same noise on every back end, whichever other noises are off.
    t0 : float
        The time of the first sample, in seconds on the orbits' time axis.
    backend : {"cuda", "cpu", "numpy"}, optional
        With "cuda" the streams are CuPy arrays.
    flaws : sequence of Flaw
        Gaps, glitches, resets and other flaws to plant. By default there are none.
    threads : int, optional
        The threads that draw the noise, which change no result. By default one for each core.
    total : bool
        Whether to give total frequencies, with their beat notes of megahertz, as a phasemeter does.

    Returns
    -------
    Measurements
        In Hz. The noise is exact up to 0.175 fs, and absent above 0.25 fs.

    Raises
    ------
    InputError
        If the record does not fit in memory, or the orbits do not cover it.
    BackendError
        If the back end cannot run on this machine.

    Examples
    --------
    >>> gputdi.simulate(3600, fs=4, source=gputdi.model.Monochromatic(frequency=0.01)).size
    14400
    """
    simulator = Simulator(
        duration, fs, instrument or Instrument(), source, seed, t0, backend, flaws, total
    )
    shape = len(simulator.streams), 6, simulator.size
    if simulator.backend != "cuda":
        remedy = "Write it to a file with `gputdi simulate`, which needs little"
        limits.check_memory(8 * math.prod(shape), "this simulation", remedy)
    with running_on(simulator.backend) as kernels:
        streams = kernels.xp.empty(shape)
        for start, piece in simulator.pieces(threads):
            streams[:, :, start : start + piece.shape[-1]] = piece
        ranged = "pseudoranges" in simulator.streams
        return Measurements(
            **dict(zip(simulator.streams, streams, strict=True)),
            **simulator.arguments,
            delays=None if ranged else simulator.instrument.orbits,
            time_correlations=simulator.time_correlations(),
        )


class Simulator:
    """`streams` names what it makes, as `Measurements` does."""

    def __init__(
        self,
        duration: float,
        fs: float,
        instrument: Instrument,
        source: Wave | Sequence[Wave] | None,
        seed: int,
        t0: float,
        backend: str | None,
        flaws: Sequence[Flaw] = (),
        total: bool = False,
    ) -> None:
        if not isinstance(instrument, Instrument):
            raise InputError("instrument must be gputdi.model.Instrument, such as mission('taiji')")
        self.fs = limits.SIMULATED_RATE.checked("the sampling rate fs", fs)
        self.t0 = limits.TIME.checked("t0", t0)
        duration = limits.DURATION.checked("the duration", duration)
        self.size = round(duration * self.fs)
        if not 4 <= self.size <= limits.MOST_SAMPLES:
            raise InputError(
                f"{duration:g} s at {self.fs:g} Hz is under 4 samples or over "
                f"{limits.MOST_SAMPLES:.0e}; simulate for another time"
            )
        self.instrument = instrument
        self.seed = whole_number("the seed", seed, 0)
        self.backend = backend_name(backend, None)
        self.streams = _streams_of(instrument)
        self.total = flag("total", total)
        flaws = [flaws] if isinstance(flaws, Flaw) else flaws
        arguments = self.streams, self.fs, instrument.laser_frequency, self.seed
        self._planter = Planter(flaws, *arguments) if flaws else None
        orbits, clocks = instrument.orbits, instrument.clocks
        # The overlap may lie just outside the orbits. Nothing that arrives in it is kept.
        self._delays = (
            Pseudoranges(orbits, clocks) if clocks else partial(unchecked_light_times, orbits)
        )
        self._rates = getattr(self._delays, "rates", partial(unchecked_rates, orbits))
        self._lead, self._tail = self._overlaps()
        sources = source if isinstance(source, list | tuple) else [source] * (source is not None)
        self.sources = [placed(cast(Wave, each), orbits, self.t0) for each in sources]
        if instrument.foreground:
            self.sources += foreground_waves(instrument, self.t0, duration, self.seed)
        with running_on(self.backend) as kernels:
            for each in self.sources:
                check_sampling(each, self.t0, duration, self.fs, kernels.xp)

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `Measurements`, without streams, delays and time correlations."""
        instrument = self.instrument
        known = list(filter(None, map(described_source, self.sources)))
        beat_notes = {k: getattr(instrument, k) for k in ("sci_beat_notes", "ref_beat_notes")}
        return {
            "fs": self.fs,
            "t0": self.t0,
            **({"total": True} if self.total else beat_notes),
            "modulation_frequencies": instrument.modulation_frequencies,
            "laser_frequency": instrument.laser_frequency,
            "metadata": {
                "origin": "gputdi simulator",
                "mission": instrument.name,
                "timescale": "clocks" if instrument.clocks else "tcb",
                "wave_sign": 1,
                "filter_delay": 0.0,
                "passband": PASSBAND * self.fs,
                "seed": self.seed,
                "noise": described(instrument.noise),
                "sources": known,
                "orbits": instrument.orbits,
                **({"foreground": instrument.foreground} if instrument.foreground else {}),
            },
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
        """Each piece's first sample, and its streams with shape (stream, link, sample)."""
        overlap = self._lead + self._tail
        levels = self.instrument.noise
        rates = self.fs, self.instrument.laser_frequency
        series = {
            (name, place + angle): NoiseSeries(name, place, number, levels, rates, self.seed)
            for name in ALL_NOISES
            if name in NOISE_NAMES or (getattr(levels, name) and name != "time_correlation")
            for number, (place, angle) in enumerate(
                product(places_of(name), _ANGLES.get(name, [""]))
            )
        }
        noise = {key: each.draw(overlap) for key, each in series.items()}

        def drawn(key: tuple[str, str], earlier: np.ndarray, size: int) -> np.ndarray:
            return np.concatenate([earlier[-overlap:], series[key].draw(size)])

        spans = pieces_of((0, self.size), _PIECE)
        count = checked_threads(threads) or usable_cores()
        with ThreadPoolExecutor(count, "gputdi-noise", join_a_pool) as pool:

            def start_drawing(span: Run) -> dict[tuple[str, str], Future[np.ndarray]]:
                return {
                    k: pool.submit(drawn, k, own, span[1] - span[0]) for k, own in noise.items()
                }

            coming = start_drawing(spans[0])
            for span, following in zip_longest(spans, spans[1:]):
                noise = {key: future.result() for key, future in coming.items()}
                # The next piece's noise is drawn while this piece's wave is made, and it is stored.
                coming = start_drawing(following) if following else {}
                with running_on(self.backend) as kernels:
                    on_device = {key: moved(values, kernels.xp) for key, values in noise.items()}
                    piece = self._piece(on_device, span, kernels.xp, pool.map)
                    if self._planter:
                        piece = moved(self._planter.plant(to_host(piece), span[0]), kernels.xp)
                yield span[0], piece

    def _overlaps(self) -> tuple[int, int]:
        """Light that arrives in a piece left up to so many samples before it, or after it."""
        times = self.t0 + np.linspace(0, self.size - 1, 1025) / self.fs
        clocks = self.instrument.clocks
        self.instrument.orbits(clocks.barycentric(times) if clocks else times)
        delays = 1.1 * self._delays(times) * self.fs
        if np.abs(delays).max() > _LONGEST_OVERLAP:
            raise InputError(
                f"light times and clock offsets may span {_LONGEST_OVERLAP} samples at most. Lower "
                "the sampling rate, or shorten them"
            )
        return math.ceil(delays.max()) + _ORDER, max(math.ceil(-delays.min()), 0) + _ORDER

    def _piece(
        self, noise: dict[tuple[str, str], Array], span: Run, xp: Any, on_threads: ParallelMap
    ) -> Array:
        start, size = span[0], span[1] - span[0]
        kept = slice(self._lead, self._lead + size)
        times = self.t0 + np.arange(start - self._lead, start + size + self._tail) / self.fs

        def wide(name: str, place: str) -> Array:
            return noise.get((name, place), 0.0)

        def now(name: str, place: str) -> Array:
            return noise[name, place][kept] if (name, place) in noise else 0.0

        def propagate(sent: Array, link: str) -> Array:
            path, options = f"{link[0]}<{link[1]}", (self.fs, _ORDER, self.backend)
            return delay_chain(sent, path, self._delays, *options, doppler=True, t0=times[0])[kept]

        wave = link_signals(self.sources, self.instrument, times[kept], self.fs, self.backend)
        couplings, biases = self._tilt_and_biases(times, kept, xp)
        piece = xp.empty((len(self.streams), 6, size))
        if "pseudoranges" in self.streams:
            ranges = moved(self._ranges(times[kept]) + biases, xp)

        rates = moved(self._rates(times[kept]), xp) if self.total else None

        def fill(row: int) -> None:
            link = LINKS[row]
            made = bench_streams(
                self.instrument, link, (now, wide), propagate, wave[row], couplings
            )
            if rates is not None:
                for name, offset in beat_note_offsets(self.instrument, link, rates[row]).items():
                    made[name] = made[name] + offset
            if "pseudoranges" in self.streams:
                made["pseudoranges"] = ranges[row] + now("ranging", link)
            for number, name in enumerate(self.streams):
                piece[number, row] = made[name]

        # Work for a GPU stays on the caller's stream.
        list((on_threads if xp is np else map)(fill, range(6)))
        return piece

    def _ranges(self, times: np.ndarray) -> np.ndarray:
        """The delays at even times in seconds, as (links, times), from a spline through a few."""
        from scipy.interpolate import CubicSpline

        count = math.ceil((times[-1] - times[0]) / _RANGE_STEP) + 4
        if count >= times.size:
            return np.asarray(self._delays(times))
        knots = np.linspace(times[0], times[-1], count)
        return np.asarray(CubicSpline(knots, self._delays(knots), axis=1)(times))

    def _tilt_and_biases(self, times: np.ndarray, kept: slice, xp: Any) -> tuple[Any, Array]:
        """The tilt-to-length coefficients as `bench_streams` takes them, and the ranging biases."""
        if self.instrument.ttl is None:
            return None, 0.0
        fit = as_fit(self.instrument.ttl)
        values = fit.at(times if fit.times.size > 1 else times[:1]).T.reshape(5, 6, -1)
        values = np.broadcast_to(values, (5, 6, times.size))
        local, sent = moved(values[:2, :, kept], xp), moved(values[2:4], xp)
        couplings = {link: local[:, row] for row, link in enumerate(LINKS)}
        couplings |= {"sent" + link: sent[:, row] for row, link in enumerate(LINKS)}
        return couplings, values[4, :, kept] / SPEED_OF_LIGHT


def _streams_of(instrument: Instrument) -> tuple[str, ...]:
    noise = instrument.noise
    modulated = noise.modulation or noise.right_modulation or noise.reference_sideband
    biased = instrument.ttl and as_fit(instrument.ttl).history[:, COUPLINGS:].any()
    return (
        *STREAM_NAMES[: 5 if modulated else 4],
        *(DWS_NAMES if noise.jitter or noise.dws or noise.spacecraft_jitter else ()),
        *(("pseudoranges",) if instrument.clocks or noise.ranging or biased else ()),
    )

"""The carrier, sideband, test-mass and reference streams of the six benches, piece by piece."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS, RIGHT_LINKS
from gputdi.engine.devices import backend_name, running_on
from gputdi.engine.shifting import delay_chain
from gputdi.errors import InputError
from gputdi.ground.arrays import Array, moved
from gputdi.ground.checks import finite_number, positive_number, whole_number
from gputdi.model.instrument import NOISE_NAMES, Instrument
from gputdi.model.orbits import unchecked_light_times
from gputdi.model.response import link_response
from gputdi.model.sources import PAPER_DURATION, Monochromatic, placed
from gputdi.records.measurements import STREAM_NAMES, Measurements
from gputdi.simulation.noise import PASSBAND, NoiseSeries

SIMULATED_STREAMS = STREAM_NAMES[:4]
# Exact to rounding on the band-limited noise, so no error of the pipeline can cancel against it.
_ORDER = 95
_PIECE = 1 << 16
# The fibre is reciprocal: both benches of a spacecraft see the same noise.
_BY_SPACECRAFT = ("clock", "fibre")


def simulate(
    duration: float = PAPER_DURATION,
    fs: float = 4.0,
    *,
    instrument: Instrument | None = None,
    source: Any = None,
    seed: int = 0,
    t0: float = 0.0,
    backend: str | None = None,
) -> Measurements:
    """Simulate `duration` seconds at `fs` Hz, from the time `t0` on the orbits.

    instrument: a `gputdi.model.Instrument`, by default the paper's.
    source: a `gputdi.model.Monochromatic` or `Waveform`, a list of them, or None for noise alone.
    seed: the same seed gives the same noise on every back end, whichever other noises are off.
    backend: with "cuda" the streams are CuPy arrays.

    Returns frequency fluctuations in Hz, whose noise is exact to 0.175 fs and absent above 0.25 fs.
    """
    simulator = Simulator(duration, fs, instrument or Instrument(), source, seed, t0, backend)
    with running_on(simulator.backend) as kernels:
        streams = kernels.xp.empty((len(SIMULATED_STREAMS), 6, simulator.size))
        for start, piece in simulator.pieces():
            streams[:, :, start : start + piece.shape[-1]] = piece
        return Measurements(
            **dict(zip(SIMULATED_STREAMS, streams, strict=True)),
            **simulator.arguments,
            delays=simulator.instrument.orbits,
        )


class Simulator:
    def __init__(
        self,
        duration: float,
        fs: float,
        instrument: Instrument,
        source: Any,
        seed: int,
        t0: float,
        backend: str | None,
    ) -> None:
        self.fs, self.t0 = positive_number("the sampling rate fs", fs), finite_number("t0", t0)
        self.size = round(positive_number("the duration", duration) * fs)
        if self.size < 4:
            raise InputError(f"{duration:g} s at {fs:g} Hz is under 4 samples; simulate for longer")
        self.instrument, self.seed = instrument, whole_number("the seed", seed, 0)
        self.backend = backend_name(backend, None)
        light_times = instrument.orbits(t0 + np.linspace(0, self.size - 1, 1025) / fs)
        # Light that arrives in a piece left up to this many samples before it.
        self._lead, self._tail = math.ceil(1.1 * light_times.max() * fs) + _ORDER, _ORDER
        sources = source if isinstance(source, list | tuple) else [source] * (source is not None)
        self.sources = [placed(each, instrument.orbits, t0) for each in sources]
        for each in self.sources:
            if isinstance(each, Monochromatic) and each.frequency >= fs / 2:
                raise InputError(f"a source at {each.frequency:g} Hz needs fs above twice that")

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `Measurements`, apart from the streams and the delays."""
        instrument = self.instrument
        known = [dataclasses.asdict(s) for s in self.sources if isinstance(s, Monochromatic)]
        return {
            "fs": self.fs,
            "t0": self.t0,
            "sci_beat_notes": instrument.sci_beat_notes,
            "ref_beat_notes": instrument.ref_beat_notes,
            "modulation_frequencies": instrument.modulation_frequencies,
            "laser_frequency": instrument.laser_frequency,
            "metadata": {
                "origin": "gputdi simulator",
                "wave_sign": 1,
                "filter_delay": 0.0,
                "passband": PASSBAND * self.fs,
                "seed": self.seed,
                "noise": dataclasses.asdict(instrument.noise),
                "sources": known,
                "orbits": instrument.orbits,
            },
        }

    def pieces(self) -> Iterator[tuple[int, Array]]:
        """Each piece's first sample, and its streams with shape (stream, link, sample)."""
        overlap = self._lead + self._tail
        series = {
            (name, place): NoiseSeries(
                name,
                number,
                getattr(self.instrument.noise, name),
                self.fs,
                self.instrument.laser_frequency,
                self.seed,
            )
            for name in NOISE_NAMES
            for number, place in enumerate("123" if name in _BY_SPACECRAFT else LINKS)
        }
        noise = {key: each.draw(overlap) for key, each in series.items()}
        for start in range(0, self.size, _PIECE):
            size = min(_PIECE, self.size - start)
            for key, each in series.items():
                noise[key] = np.concatenate([noise[key][-overlap:], each.draw(size)])
            with running_on(self.backend) as kernels:
                on_device = {key: moved(values, kernels.xp) for key, values in noise.items()}
                piece = self._beat_notes(on_device, start, size, kernels.xp)
            yield start, piece

    def _beat_notes(
        self, noise: dict[tuple[str, str], Array], start: int, size: int, xp: Any
    ) -> Array:
        instrument, nu = self.instrument, self.instrument.laser_frequency
        now = {key: values[self._lead : self._lead + size] for key, values in noise.items()}
        times = self.t0 + xp.arange(start, start + size) / self.fs
        wave = sum(
            (link_response(s, instrument.orbits, times) for s in self.sources), xp.zeros((6, 1))
        )
        piece = xp.empty((len(SIMULATED_STREAMS), 6, size))
        for row, link in enumerate(LINKS):
            here, there, far = link[0], link[1], link[::-1]
            left, right = LEFT_LINKS[int(here) - 1], RIGHT_LINKS[int(here) - 1]
            adjacent, side = (right, 1) if link == left else (left, -1)
            clock, bench = now["clock", here], now["optical_bench", link]
            sent = xp.stack(
                [noise["laser", far] + noise["optical_bench", far], noise["clock", there]]
            )
            far_laser, far_clock = self._propagated(sent, link, start)[:, self._lead :][:, :size]

            common = nu * (far_laser - now["laser", link] + bench + wave[row])
            common -= instrument.sci_beat_notes[link] * clock
            ref = nu * (now["laser", adjacent] - now["laser", link] + now["fibre", here])
            ref -= side * instrument.ref_beat_notes[left] * clock
            piece[0, row] = common + nu * now["optical_path", link]
            piece[1, row] = ref - 2 * nu * (now["test_mass", link] - bench)
            piece[2, row] = ref
            piece[3, row] = common + nu * now["sideband", link]
            piece[3, row] += instrument.modulation_frequencies[far] * (far_clock - clock)
        return piece

    def _propagated(self, sent: Array, link: str, start: int) -> Array:
        # The overlap may lie just outside the orbits. Nothing that arrives in it is kept.
        light_times = partial(unchecked_light_times, self.instrument.orbits)
        t0 = self.t0 + (start - self._lead) / self.fs
        path = f"{link[0]}<{link[1]}"
        return delay_chain(
            sent, path, light_times, self.fs, _ORDER, self.backend, doppler=True, t0=t0
        )

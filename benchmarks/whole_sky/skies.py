"""Records that hold mergers, binaries and glitches at once, with their truth."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import gputdi
from benchmarks.catalogue import population, snrs_in, with_binaries
from benchmarks.inference import CHANNELS, DAY
from gputdi.inference import Catalogue, snr
from gputdi.inference.residual import Residual
from gputdi.model import BlackHoleBinary, Flaw, Instrument, Noise, Sky
from gputdi.model.sources.constants import SOLAR_MASS

# Sangria's.
LEVELS = {"optical_path": 7.9e-12, "test_mass": 2.4e-15}
# The share of the record at which each merges, a further delay in seconds, the two masses in solar
# masses, and the SNR in the instrument's noise and the foreground. Two overlap.
_MERGERS = (
    (0.17, 0, 3.0e6, 1.2e6, 2000),
    (0.39, 0, 6.0e6, 2.0e6, 30),
    (0.58, 0, 2.0e6, 0.7e6, 400),
    (0.58, 3000, 5.0e6, 2.5e6, 120),
    (0.87, 0, 2.4e6, 0.6e6, 70),
)
# The share of the record, a further delay in seconds, the test mass, and its kick in m/s.
_KICKS = (0.28, 0, "12", 1e-10), (0.73, 0, "23", 6e-12), (0.87, -30_000, "31", 1e-11)
_INSTRUMENT = Instrument(
    noise=Noise(laser=0, clock=0, **LEVELS), foreground=1.0, foreground_sky="galaxy"
)
# In Hz: binaries are kept up to this frequency. Above the second, only this share of them is.
_HIGHEST = 8e-3
_THINNED_FROM = 2.5e-3
_KEPT_SHARE = 0.03
# In seconds: LALSuite's waves start so long before they merge.
_LAL_LENGTH = 40 * DAY
# They are sampled so many times as often as the record.
_OVERSAMPLING = 4


class Truth(NamedTuple):
    """What a record holds."""

    mergers: list[BlackHoleBinary]
    glitches: list[float]  # their times in seconds
    rows: np.ndarray  # of the binaries
    snr: np.ndarray | None = None  # of the binaries. By default that in the catalogue's noise.
    knows_phases: bool = True  # of the mergers, in our convention

    def snrs(self, found: Catalogue) -> np.ndarray:
        return snrs_in(found, self.rows) if self.snr is None else self.snr


def drawn_mergers(seed: int, start: float, duration: float) -> list[BlackHoleBinary]:
    """The five mergers, with random spins and angles."""
    random = np.random.default_rng(seed)
    mergers = []
    for share, delay, mass1, mass2, wanted in _MERGERS:
        spin1, spin2 = random.uniform(-0.5, 0.8, 2)
        source = BlackHoleBinary(
            mass1=mass1,
            mass2=mass2,
            spin1=spin1,
            spin2=spin2,
            distance=10.0,
            merger_time=start + share * duration + delay,
            sky=Sky(random.uniform(0, 2 * math.pi), math.asin(random.uniform(-1, 1))),
            inclination=math.acos(random.uniform(-0.9, 0.9)),
            polarization=random.uniform(0, math.pi),
            phase=random.uniform(0, 2 * math.pi),
        )
        mergers.append(replace(source, distance=10.0 * snr(source, CHANNELS, _INSTRUMENT) / wanted))
    return mergers


def mixed_sky(seed: int, duration: float = 120 * DAY) -> tuple[gputdi.TDI, gputdi.TDI, Truth]:
    """A record with fortnightly gaps, the same without its transients, and the truth."""
    mergers = drawn_mergers(seed, 0.0, duration)
    gaps = [Flaw("gap", start, duration=25_200) for start in np.arange(9 * DAY, duration, 14 * DAY)]
    kicks = [
        Flaw("kick", share * duration + delay, link=link, size=size)
        for share, delay, link, size in _KICKS
    ]
    rows = population(seed)
    is_kept = np.random.default_rng(seed).random(len(rows)) < _KEPT_SHARE
    rows = rows[(rows[:, 0] < _HIGHEST) & (is_kept | (rows[:, 0] < _THINNED_FROM))]
    records = []
    for sources, flaws in (mergers, gaps + kicks), (None, gaps):
        options = {"instrument": _INSTRUMENT, "source": sources, "seed": seed, "flaws": flaws}
        data = gputdi.simulate(duration, 0.1, **options)
        records.append(with_binaries(gputdi.process(data, CHANNELS, clock=False), rows))
    return *records, Truth(mergers, [each.time for each in kicks], rows)


def with_lalsuites(tdi: gputdi.TDI, mergers: list[BlackHoleBinary]) -> gputdi.TDI:
    """The record with these mergers added, whose waves are LALSuite's."""
    unit = 1 / Residual.of(tdi, CHANNELS).scale
    series = {name: tdi[name].astype(float) for name in CHANNELS}
    for source in mergers:
        first = max(round((source.merger_time - _LAL_LENGTH - tdi.t0) * tdi.fs), 0)
        last = round((source.merger_time + DAY - tdi.t0) * tdi.fs)
        fs = _OVERSAMPLING * tdi.fs
        start = tdi.t0 + first / tdi.fs
        times = start + np.arange(_OVERSAMPLING * (last - first)) / fs
        orbits = Instrument.of(tdi).orbits
        signal = gputdi.strain_to_tdi(
            *_strain(source, times), source.sky, orbits, fs, start, CHANNELS
        )
        for name, values in series.items():
            values[first:last] += unit * np.nan_to_num(signal[name][::_OVERSAMPLING])
    return tdi.replace(series)


def _strain(source: BlackHoleBinary, times: np.ndarray) -> np.ndarray:
    """h+ and hx of LALSuite's IMRPhenomTHM at even times, rising over their first two days."""
    import lal
    import lalsimulation
    from scipy.interpolate import make_interp_spline

    chirp_mass = SOLAR_MASS * (source.mass1 * source.mass2) ** 0.6
    chirp_mass /= (source.mass1 + source.mass2) ** 0.2
    lowest = (5 / 256 / (1.2 * _LAL_LENGTH)) ** (3 / 8) * chirp_mass ** (-5 / 8) / math.pi
    step = times[1] - times[0]
    plus, cross = lalsimulation.SimInspiralChooseTDWaveform(
        source.mass1 * lal.MSUN_SI, source.mass2 * lal.MSUN_SI, 0, 0, source.spin1, 0, 0,
        source.spin2, source.distance * 1e9 * lal.PC_SI, source.inclination, source.phase, 0, 0, 0,
        step, lowest, lowest, None, lalsimulation.IMRPhenomTHM,
    )  # fmt: skip
    own_times = source.merger_time + float(plus.epoch) + step * np.arange(plus.data.length)
    turned = (plus.data.data + 1j * cross.data.data) * np.exp(2j * source.polarization)
    wave = np.nan_to_num(make_interp_spline(own_times, turned, 5)(times, extrapolate=False))
    wave *= np.sin(math.pi / 2 * np.minimum((times - times[0]) / (2 * DAY), 1)) ** 2
    return np.array([wave.real, wave.imag])

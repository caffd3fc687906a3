"""The noise of a combination, given what was done to the data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.algebra.polynomial import readers_of
from gputdi.errors import InputError
from gputdi.model.beat_notes import with_constant_beat_notes
from gputdi.model.instrument import Instrument
from gputdi.model.locking import FREE_LASERS, primary_of
from gputdi.model.noise.couplings import NoiseTerm, factors_of, shares
from gputdi.model.noise.foreground import foreground_terms
from gputdi.model.noise.laser import laser_factors
from gputdi.model.noise.residuals import exact_shift, laser_shares
from gputdi.model.noise.shapes import amplitude_spectrum
from gputdi.records.metadata import metadata_of, settings_of
from gputdi.records.result import TDI, key_of
from gputdi.utils.arrays import Array, namespace, on_arrays_device
from gputdi.utils.checks import finite_number


@dataclass(frozen=True)
class NoiseSpectra:
    """One-sided power spectral densities of fractional frequency, in 1/Hz.

    `optical_path` is all the readout noise in eta. `sideband` is what subtraction adds, through the
    readout noise of r. The carrier's readout is in eta too, so where the two partly cancel it is
    negative. `modulation` is what subtraction adds through the noise of the modulation. `laser` is
    what a second-generation combination leaves on arms that are both unequal and flexing. It
    matters for some long loops, below 1 mHz. `foreground` is that of the Galaxy's binaries.
    """

    optical_path: Array
    test_mass: Array
    clock: Array
    sideband: Array
    modulation: Array = 0.0
    laser: Array = 0.0
    foreground: Array = 0.0

    @property
    def _example(self) -> Array:
        return self.optical_path

    @property
    @on_arrays_device
    def floor(self) -> Array:
        """Optical-path and test-mass noise alone."""
        return self.optical_path + self.test_mass

    @on_arrays_device
    def total(self, clock_subtracted: bool = True, residual_clock: float = 0.0) -> Array:
        """All the noise. `residual_clock` is the share of clock power that subtraction leaves."""
        if not 0 <= (share := finite_number("residual_clock", residual_clock)) <= 1:
            raise InputError(f"residual_clock is a share from 0 to 1, not {residual_clock}")
        if clock_subtracted:
            added = self.sideband + self.modulation + share * self.clock
            return self.floor + self.laser + self.foreground + added
        return self.floor + self.laser + self.foreground + self.clock


class Treatment(NamedTuple):
    """What was done to the data, as far as their noise depends on it."""

    delays: Sequence[float]  # seconds, by link
    closed: bool
    reference_sidebands: bool = True
    flexing: tuple[Sequence[float], Sequence[float]] | None = None  # delays and their rates
    lag: float = 0.0  # seconds by which the combination's clock is ahead of clock 1, if it counts
    locks: Mapping[str, str] = FREE_LASERS
    beat_notes: tuple[Any, Any] | None = None  # sci and ref in Hz, in place of the instrument's


def treated_spectra(
    value: Combination, f: Array, instrument: Instrument, treatment: Treatment
) -> NoiseSpectra:
    """A combination's noise spectra at `f` Hz, as `noise_spectra` gives them."""
    sums = dict.fromkeys(
        ("readout", "test_mass", "clock", "sideband", "modulation", "laser", "foreground"), 0 * f
    )
    for kind, direct, subtracted, *_ in noise_terms(value, f, instrument, treatment):
        own = subtracted if kind == "modulation" else direct
        sums[kind] = sums[kind] + abs(own) ** 2
        if kind == "readout":
            added = abs(subtracted) ** 2 + 2 * (direct * subtracted.conj()).real
            sums["sideband"] = sums["sideband"] + added
    return NoiseSpectra(*sums.values())


def treatment_of(tdi: TDI, combination: Any, instrument: Instrument, time: float) -> Treatment:
    """What a result records of one of its combinations."""
    delays = instrument.orbits(time)
    settings = settings_of(tdi)
    flexing = delays.tolist(), instrument.orbits.rates(time).tolist()
    if not any(flexing[1]) and settings.flexing:
        flexing = settings.flexing
    key, lag = key_of(tdi, combination), 0.0
    if not settings.tcb:
        surplus = np.array([settings.light_times[link] for link in LINKS]) - delays
        leads = (surplus - surplus[::-1]) / 2
        if not settings.on_first_clock:
            # On unsynchronised clocks, terms that end on different spacecraft are read apart.
            delays = delays + leads
        elif (readers := readers_of(terms_of(tdi.combinations[key]))) in ({2}, {3}):
            lag = float(leads[LINKS.index(f"{min(readers)}1")])
    closed = settings.closure.get(key, False)
    locks = metadata_of(tdi).locking or instrument.locks
    # A locked instrument states no beat notes, and the result has measured them.
    is_measured = instrument.locking is not None and settings.sci_beat_notes
    notes = (settings.sci_beat_notes, settings.ref_beat_notes) if is_measured else None
    corrected = settings.modulation_corrected
    return Treatment(delays.tolist(), closed, corrected, flexing, lag, locks, notes)


def noise_terms(
    value: Combination, f: Array, instrument: Instrument, treatment: Treatment
) -> list[NoiseTerm]:
    """The amplitude with which each independent noise enters a combination, at `f` Hz."""
    delays = treatment.delays
    if treatment.beat_notes:
        instrument = with_constant_beat_notes(instrument, *treatment.beat_notes)
    factors = factors_of(terms_of(value), f, instrument, delays, treatment.closed)
    found = list(shares(factors, f, instrument, delays, treatment.reference_sidebands))
    if treatment.flexing:
        # A fit's data hold no laser noise if their combination is one that would leave it.
        is_left = value.generation >= 2 and any(treatment.flexing[1])
        lasers = laser_terms(value, f, instrument, treatment.flexing, treatment.locks)
        found += [term._replace(direct=is_left * term.direct) for term in lasers]
    if instrument.foreground:
        through = [factors.eta[link] for link in LINKS]
        found += [
            NoiseTerm("foreground", each, 0.0, "foreground")
            for each in foreground_terms(through, f, instrument)
        ]
    return found


def laser_terms(
    value: Combination,
    f: Array,
    instrument: Instrument,
    flexing: tuple[Sequence[float], Sequence[float]],
    locks: Mapping[str, str],
) -> Iterator[NoiseTerm]:
    """What flexing arms leave of each cavity's noise. Only the left benches' lasers are in eta."""
    factors = laser_factors(terms_of(value), f, *flexing)
    for primary in dict.fromkeys(primary_of(locks, bench) for bench in LEFT_LINKS):
        in_lasers = laser_shares(locks, primary, exact_shift(f, flexing[0]))
        factor = sum(in_lasers[k] * own for k, own in zip(LEFT_LINKS, factors, strict=True))
        size = amplitude_spectrum(instrument.noise, "laser", primary, f, instrument.laser_frequency)
        yield NoiseTerm("laser", size * factor, 0.0, "laser", primary)


def treated_covariance(
    values: Sequence[Combination],
    f: Array,
    instrument: Instrument,
    treatments: Sequence[Treatment],
    clock_subtracted: bool,
    residual_clock: float = 0.0,
) -> Array:
    """The cross spectra of some combinations, as `noise_covariance` defines them."""
    _, amplitudes = noise_amplitudes(
        values, f, instrument, treatments, clock_subtracted, residual_clock
    )
    return amplitudes @ amplitudes.conj().swapaxes(-1, -2)


def noise_amplitudes(
    values: Sequence[Combination],
    f: Array,
    instrument: Instrument,
    treatments: Sequence[Treatment],
    clock_subtracted: bool,
    residual_clock: float = 0.0,
) -> tuple[list[tuple[str, str]], Array]:
    """The name and place of each independent noise, and its amplitudes as (f, values, noises)."""
    rows = [noise_terms(v, f, instrument, t) for v, t in zip(values, treatments, strict=True)]
    xp = namespace(f)
    kinds = [term.kind for term in rows[0]]
    # With subtraction, only a share of the clock noise stays, and the other noises gain a term.
    kept = [
        k
        for k, kind in enumerate(kinds)
        if kind != "clock" or residual_clock or not clock_subtracted
    ]
    amplitudes = xp.empty((len(rows), len(kept), *f.shape), dtype=complex)
    for terms, own, treatment in zip(rows, amplitudes, treatments, strict=True):
        for number, (kind, direct, subtracted, *_) in enumerate(terms[k] for k in kept):
            if clock_subtracted:
                direct = residual_clock**0.5 * direct if kind == "clock" else direct + subtracted
            own[number] = direct
        if treatment.lag:
            own *= xp.exp(-2j * np.pi * f * treatment.lag)
    labels = [(rows[0][k].name, rows[0][k].place) for k in kept]
    return labels, xp.ascontiguousarray(xp.moveaxis(amplitudes, (0, 1), (-2, -1)))

"""The noise spectra of combinations, for any arms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.algebra.catalogue import combination as make_combination
from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.ground.aliases import Series
from gputdi.ground.arrays import Array, namespace
from gputdi.ground.checks import finite_number
from gputdi.model.budget import Factors, Share, factors_of, shares
from gputdi.model.instrument import Instrument
from gputdi.model.laser import laser_factors
from gputdi.model.noise import Noise, noise_shape
from gputdi.model.orbits import Orbits
from gputdi.model.transfer import checked_frequencies
from gputdi.records.result import TDI, key_of

Closure: TypeAlias = bool | Literal["auto", "all", "none"]
# "auto" takes closure where it lowers the amplitude spectrum by more than this share.
_WORTHWHILE = 0.1
# It judges on these arms, in units of the mean one, so that no epoch can tip the choice.
_TYPICAL_ARMS = 1 + np.array([4e-3, -1e-3, -3e-3, -3e-3, -1e-3, 4e-3])
_LOWEST_IN_BAND = 1e-4


@dataclass(frozen=True)
class NoiseSpectra:
    """One-sided power spectral densities of fractional frequency, in 1/Hz.

    `optical_path` is all the readout noise in eta. `sideband` is what subtraction adds, through the
    readout noise of r. The carrier's readout is in eta too, so where the two partly cancel it is
    negative. `modulation` is what subtraction adds through the noise of the modulation. `laser` is
    what a second-generation combination leaves on arms that are both unequal and flexing. It
    matters for some long loops, below 1 mHz.
    """

    optical_path: Array
    test_mass: Array
    clock: Array
    sideband: Array
    modulation: Array = 0.0
    laser: Array = 0.0

    @property
    def floor(self) -> Array:
        """Optical-path and test-mass noise alone."""
        return self.optical_path + self.test_mass

    def total(self, clock_subtracted: bool = True, residual_clock: float = 0.0) -> Array:
        """All the noise. `residual_clock` is the share of clock power that subtraction leaves."""
        if not 0 <= (share := finite_number("residual_clock", residual_clock)) <= 1:
            raise InputError(f"residual_clock is a share from 0 to 1, not {residual_clock}")
        if clock_subtracted:
            return self.floor + self.sideband + self.modulation + self.laser + share * self.clock
        return self.floor + self.laser + self.clock


class Treatment(NamedTuple):
    """What was done to the data, as far as their noise depends on it."""

    delays: Sequence[float]  # seconds, by link
    closed: bool
    reference_sidebands: bool = True
    flexing: tuple[Sequence[float], Sequence[float]] | None = None  # delays and their rates


def noise_spectra(
    combination: CombinationLike,
    f: Series,
    instrument: Instrument | None = None,
    time: float = 0.0,
    *,
    closure: Closure = "auto",
) -> NoiseSpectra:
    """The noise of a combination at the frequencies `f` in Hz, a NumPy or CuPy array.

    The arms are held as they are at `time`, in seconds. Below generation 2 laser noise is left out.
    `closure` is as in `process`, whose result tells its choice in `settings["closure"]`.
    """
    value, instrument = make_combination(combination), instrument or Instrument()
    treatment = _planned(value, instrument, time, closure)
    return treated_spectra(value, checked_frequencies(f), instrument, treatment)


def noise_covariance(
    combinations: Iterable[CombinationLike],
    f: Series,
    instrument: Instrument | None = None,
    time: float = 0.0,
    *,
    clock_subtracted: bool = True,
    closure: Closure = "auto",
) -> Array:
    """The one-sided cross spectra of n combinations: complex, with shape (*f.shape, n, n), in 1/Hz.

    Element [a, b] is the mean of a's Fourier transform times the conjugate of b's, with NumPy's
    sign of the transform. The diagonal is `noise_spectra(...).total()`, whose arguments these are.
    """
    instrument, f = instrument or Instrument(), checked_frequencies(f)
    asked = [combinations] if isinstance(combinations, str) else list(combinations)
    if not asked:
        raise InputError("no combination was asked for; name at least one, such as 'X2'")
    rows = [
        _shares(value, f, instrument, _planned(value, instrument, time, closure))
        for value in map(make_combination, asked)
    ]
    xp = namespace(f)
    covariance = xp.zeros((*f.shape, len(rows), len(rows)), dtype=complex)
    for parts in zip(*rows, strict=True):
        if not (clock_subtracted and parts[0].kind == "clock"):
            sums = [0j * f + p.direct + p.subtracted * bool(clock_subtracted) for p in parts]
            column = xp.stack([xp.asarray(each) for each in sums], axis=-1)
            covariance += column[..., :, None] * column.conj()[..., None, :]
    return covariance


def least_noise(
    combination: CombinationLike, f: np.ndarray, instrument: Instrument, time: float = 0.0
) -> np.ndarray:
    """The least PSD that subtracting any linear filter of the six r can leave."""
    value, delays = make_combination(combination), instrument.orbits(time).tolist()
    parts = _shares(value, f, instrument, Treatment(delays, closed=False))
    target = np.stack([0j * f + part.direct for part in parts], axis=-1)[..., None]
    nothing = dict.fromkeys(LINKS, 0j * f)
    basis = np.array(
        [
            [0j * f + part.subtracted for part in shares(alone, f, instrument, delays)]
            for alone in (Factors(nothing, nothing | {link: 1 + 0j * f}) for link in LINKS)
        ]
    ).T
    span = np.linalg.qr(basis)[0]
    residual = target - span @ (span.conj().swapaxes(1, 2) @ target)
    return (np.abs(residual) ** 2).sum(axis=(1, 2))


def treated_spectra(
    value: Combination, f: Array, instrument: Instrument, treatment: Treatment
) -> NoiseSpectra:
    sums = dict.fromkeys(
        ("readout", "test_mass", "clock", "sideband", "modulation", "laser"), 0 * f
    )
    for kind, direct, subtracted in _shares(value, f, instrument, treatment):
        own = subtracted if kind == "modulation" else direct
        sums[kind] = sums[kind] + abs(own) ** 2
        if kind == "readout":
            added = abs(subtracted) ** 2 + 2 * (direct * subtracted.conj()).real
            sums["sideband"] = sums["sideband"] + added
    return NoiseSpectra(*sums.values())


def treatment_of(tdi: TDI, combination: Any, instrument: Instrument, time: float) -> Treatment:
    """What a result records of one of its combinations."""
    delays, settings = instrument.orbits(time), tdi.settings
    flexing = delays.tolist(), instrument.orbits.rates(time).tolist()
    if not any(flexing[1]) and "flexing" in settings:
        flexing = settings["flexing"]
    if not settings.get("tcb"):
        # On unsynchronised clocks, terms that end on different spacecraft are read apart.
        surplus = np.array([settings["light_times"][link] for link in LINKS]) - delays
        delays = delays + (surplus - surplus[::-1]) / 2
    closed = settings.get("closure", {}).get(key_of(tdi, combination), False)
    return Treatment(delays.tolist(), closed, settings.get("modulation_corrected", True), flexing)


def closure_mode(closure: Closure) -> str:
    if isinstance(closure, bool | np.bool_):
        return "all" if closure else "none"
    if not isinstance(closure, str) or closure not in ("auto", "all", "none"):
        raise InputError(f"closure must be 'auto', True ('all') or False ('none'), not {closure!r}")
    return closure


def closure_helps(value: Combination, instrument: Instrument, arm: float) -> bool:
    """The choice that "auto" makes, for a mean light time of `arm` seconds."""
    if is_near_its_floor(value) or not arm > 0:
        return False
    by_link = (
        instrument.sci_beat_notes,
        instrument.ref_beat_notes,
        instrument.modulation_frequencies,
    )
    sci, ref, modulation = (tuple(float(f"{v:.3g}") for v in each.values()) for each in by_link)
    return _helps(value, instrument.noise, sci, ref, modulation, float(f"{arm:.2g}"))


def is_near_its_floor(value: Combination) -> bool:
    """These gain little, and keep the paper's method whatever the beat notes are."""
    return value in map(make_combination, ("X2", "Y2", "Z2", "U16_3"))


@lru_cache(maxsize=1024)
def _helps(
    value: Combination,
    noise: Noise,
    sci: tuple[float, ...],
    ref: tuple[float, ...],
    modulation: tuple[float, ...],
    arm: float,
) -> bool:
    instrument = Instrument(
        orbits=Orbits.static(),
        noise=noise,
        sci_beat_notes=sci,
        ref_beat_notes=ref,
        modulation_frequencies=modulation,
    )
    # Closure acts below the first null of the Michelson combinations.
    f, delays = np.geomspace(_LOWEST_IN_BAND, 0.2 / arm, 24), (arm * _TYPICAL_ARMS).tolist()
    before, after = (
        treated_spectra(value, f, instrument, Treatment(delays, closed)).total()
        for closed in (False, True)
    )
    return bool((after * (1 + _WORTHWHILE) ** 2 < before).any())


def _planned(
    value: Combination, instrument: Instrument, time: float, closure: Closure
) -> Treatment:
    delays, mode = instrument.orbits(time).tolist(), closure_mode(closure)
    chosen = mode == "auto" and closure_helps(value, instrument, sum(delays) / 6)
    flexing = delays, instrument.orbits.rates(time).tolist()
    return Treatment(delays, chosen or mode == "all", flexing=flexing)


def _shares(
    value: Combination, f: Array, instrument: Instrument, treatment: Treatment
) -> list[Share]:
    delays, closed, reference_sidebands, flexing = treatment
    factors = factors_of(terms_of(value), f, instrument, delays, closed)
    found = list(shares(factors, f, instrument, delays, reference_sidebands))
    if flexing:
        level = instrument.noise.laser * (value.generation >= 2 and any(flexing[1]))
        amplitude = level * noise_shape("laser", f, instrument.laser_frequency)
        found += [
            Share("laser", amplitude * each, 0.0)
            for each in laser_factors(terms_of(value), f, *flexing)
        ]
    return found

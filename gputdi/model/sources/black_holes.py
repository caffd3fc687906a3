"""A black-hole binary with aligned spins."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gputdi.errors import InputError
from gputdi.model.sky import Sky, as_sky
from gputdi.model.sources.constants import PARSEC, SOLAR_MASS
from gputdi.model.sources.harmonics import Orders, polarization_factors
from gputdi.model.sources.phenom import phenom_thm
from gputdi.utils import limits
from gputdi.utils.arrays import Array, moved, namespace, on_arrays_device, to_host
from gputdi.utils.checks import finite_number, positive_number

ModeFunction: TypeAlias = Callable[
    [float, float, float, np.ndarray], Mapping[tuple[int, int], tuple[np.ndarray, np.ndarray]]
]
LARGEST_SPIN = 0.99
LARGEST_MASS_RATIO = 20.0
# A computed mass ratio may lie between these, which allow for rounding.
LEAST_RATIO = 1 - 1e-12
GREATEST_RATIO = LARGEST_MASS_RATIO * (1 + 1e-12)
GIGAPARSEC = 1e9 * PARSEC  # seconds
# Knots are evenly spaced within about so many total masses of the merger, and geometrically beyond.
_CORE = 25.0
# In total masses: the length of the late inspiral, in which waveform models change their form.
_LATE = 250.0
# In total masses after the merger: by then the ringdown has fallen by 1e-7 or more.
RINGDOWN = 250.0
# The knots run on for so many seconds more, which any combination's delays stay within.
_DELAYS = 400.0
# Modes are faded out between these shares of a sampling rate, so that they do not alias.
_FADE = 0.4, 0.6


class Knots(NamedTuple):
    """Times that crowd about a merger."""

    centre: float  # seconds
    mass: float  # the total mass, in seconds
    density: float  # knots for each factor of e in the time from the merger
    longest_step: float  # seconds
    # So many more knots lie within about so many seconds of the centre.
    extra: float = 0.0
    extra_span: float = 1.0

    @staticmethod
    def density_for(snr: float) -> float:
        """The density at which splines cost under 0.01 in the log-likelihood."""
        return 10 * max(snr / 300, 1.0) ** 0.25

    @property
    def end(self) -> float:
        """A time in seconds after which no signal is left."""
        return self.centre + RINGDOWN * self.mass + _DELAYS

    def number_at(self, times: np.ndarray) -> np.ndarray:
        """A smooth function of time in seconds, which rises by 1 from each knot to the next."""
        since = times - self.centre
        masses = since / self.mass
        # Beyond the late inspiral and the ringdown, half as many knots will do.
        steps = np.arcsinh(masses / _CORE) - np.arcsinh((masses + _LATE / 2) / _LATE) / 2
        extra = self.extra / 2 * np.tanh(since / self.extra_span)
        return np.asarray(self.density * steps + extra + since / self.longest_step)

    def between(self, start: float, stop: float) -> np.ndarray:
        """The knots from one time to another, in seconds."""
        from scipy.interpolate import CubicSpline

        scale = _CORE * self.mass
        first, last = np.arcsinh((np.array([start, stop]) - self.centre) / scale)
        fine = scale * np.sinh(np.linspace(first, last, 2000))
        numbers = self.number_at(self.centre + fine)
        count = max(math.ceil(numbers[-1] - numbers[0]) + 1, 8)
        even = np.linspace(numbers[0], numbers[-1], count)
        return np.asarray(self.centre + CubicSpline(numbers, fine)(even))


class Harmonics(NamedTuple):
    """A binary's modes: the conjugate of h_lm is amplitude * exp(i phase) / distance."""

    orders: Orders
    amplitude: np.ndarray  # (modes, times), complex, in seconds
    phase: np.ndarray  # (modes, times)


@dataclass(frozen=True, init=False)
class BlackHoleBinary:
    """A binary of massive black holes with aligned spins, through its merger and ringdown.

    h+ - i hx is the sum of the modes h_lm times the harmonics of spin weight -2 at (inclination,
    pi / 2 - phase), as in LALSuite. The polarisation turns both as it does a `GalacticBinary`'s.
    For `estimate` nothing need be given.

    Parameters
    ----------
    mass1, mass2 : float, optional
        In solar masses, in the detector's frame. `mass1` is the larger, by up to 20 times.
    chirp_mass, mass_ratio : float, optional
        In place of the two masses. The chirp mass is in solar masses, and the ratio may be taken
        either way round. As attributes they follow from the masses, with a ratio of at least 1.
    spin1, spin2 : float
        The dimensionless spins along the orbit's angular momentum, from -0.99 to 0.99.
    distance : float, optional
        The luminosity distance in Gpc.
    merger_time : float, optional
        The barycentric time in seconds at which the amplitude of the 22 mode peaks.
    sky : Sky or astropy.coordinates.SkyCoord, optional
        By default the pole that the constellation has at the start of the record.
    inclination, polarization, phase : float
        In radians. The phase is the orbit's, at the merger time.
    waveform : callable, optional
        Replaces IMRPhenomTHM, which needs the package phenomxpy. It takes mass1 / mass2, the two
        spins, and rising times from the merger in total masses. It returns a mapping from each
        (l, m) with m > 0 to a smooth amplitude and phase, of which h_lm = amplitude * exp(-i phase)
        times the total mass over the distance.

    Raises
    ------
    InputError
        If a value is out of its limits.

    Examples
    --------
    >>> source = gputdi.model.BlackHoleBinary(mass1=2e6, mass2=1e6, distance=16.0, merger_time=1e6)
    >>> print(f"{np.hypot(*source.strain(np.array([1e6])))[0]:.1e}")
    1.9e-18
    """

    mass1: float | None
    mass2: float | None
    spin1: float
    spin2: float
    distance: float | None
    merger_time: float | None
    sky: Sky | None
    inclination: float
    polarization: float
    phase: float
    waveform: ModeFunction | None

    def __init__(
        self,
        *,
        mass1: float | None = None,
        mass2: float | None = None,
        chirp_mass: float | None = None,
        mass_ratio: float | None = None,
        spin1: float = 0.0,
        spin2: float = 0.0,
        distance: float | None = None,
        merger_time: float | None = None,
        sky: Sky | None = None,
        inclination: float = 0.0,
        polarization: float = 0.0,
        phase: float = 0.0,
        waveform: ModeFunction | None = None,
    ) -> None:
        if chirp_mass is not None or mass_ratio is not None:
            if chirp_mass is None or mass_ratio is None or (mass1, mass2) != (None, None):
                raise InputError("give either mass1 and mass2, or chirp_mass and mass_ratio")
            mass1, mass2 = _masses_from(chirp_mass, mass_ratio)
        vars(self).update(mass1=mass1, mass2=mass2, spin1=spin1, spin2=spin2, distance=distance)
        vars(self).update(merger_time=merger_time, sky=sky, inclination=inclination)
        vars(self).update(polarization=polarization, phase=phase, waveform=waveform)
        self._check_values()

    @property
    def chirp_mass(self) -> float | None:
        """In solar masses, if both masses are known."""
        return chirp_mass_of(self.mass1, self.mass2) if self.mass1 and self.mass2 else None

    @property
    def mass_ratio(self) -> float | None:
        """mass1 over mass2, if both are known."""
        return self.mass1 / self.mass2 if self.mass1 and self.mass2 else None

    def _check_values(self) -> None:
        own = vars(self)
        for name, unit in {"mass1": "solMass", "mass2": "solMass", "distance": "Gpc"}.items():
            own[name] = None if own[name] is None else positive_number(name, own[name], unit)
        for name in ("spin1", "spin2"):
            own[name] = finite_number(name, own[name])
            if abs(own[name]) > LARGEST_SPIN:
                raise InputError(f"{name} lies within +-{LARGEST_SPIN}, not at {own[name]:g}")
        for name in ("inclination", "polarization", "phase"):
            own[name] = limits.ANGLE.checked(f"the {name}", own[name])
        if self.merger_time is not None:
            own["merger_time"] = limits.TIME.checked("the merger time", self.merger_time)
        if not isinstance(sky := as_sky(self.sky), Sky | None):
            raise InputError(f"sky must be gputdi.model.Sky(longitude, latitude), not {sky!r}")
        own["sky"] = sky
        ratio = self.mass_ratio or 1.0
        if not 1 <= ratio <= LARGEST_MASS_RATIO * (1 + 1e-9):
            raise InputError(
                f"mass1 must be 1 to {LARGEST_MASS_RATIO:g} times mass2, not {ratio:.4g} times. "
                "mass1 and spin1 belong to the heavier hole"
            )
        if not all(1 <= mass <= 1e10 for mass in (self.mass1, self.mass2) if mass):
            raise InputError("mass1 and mass2 are in solar masses, from 1 to 1e10")
        if (self.distance or 0.0) > 1e4:
            raise InputError(f"the distance is in Gpc, and {self.distance:g} is beyond any source")

    @on_arrays_device
    def strain(self, times: Array) -> tuple[Array, Array]:
        """Evaluate the wave at the barycentre.

        Parameters
        ----------
        times : array
            Times in seconds, of any shape.

        Returns
        -------
        plus, cross : array
            h+ and hx, of the shape and kind of `times`.
        """
        host = to_host(times)
        return SplinedStrain(self, host.min() - 1.0, host.max() + 1.0)(times)

    def modes(
        self, start: float, stop: float, snr: float = 1e4, fs: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Sky | None]:
        """Give the wave as `gputdi.modes_to_tdi` takes it.

        Parameters
        ----------
        start, stop : float
            The barycentric times to cover, in seconds.
        snr : float
            The SNR for which the knots must suffice.
        fs : float
            A sampling rate in Hz. Modes that would alias at it are faded out.

        Returns
        -------
        times, plus, cross, phase, sky
            The first five arguments of `modes_to_tdi`. The amplitudes have shape (modes, knots).
        """
        return modes_on(self, knots_of(self, snr).between(start, stop), fs)


def chirp_mass_of(mass1: Array, mass2: Array) -> Array:
    """The chirp mass, in the unit of the masses."""
    return (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2


def is_allowed_ratio(ratio: Array) -> Array:
    """Whether mass1 is the larger, by a ratio that the waveform covers."""
    return (ratio >= LEAST_RATIO) & (ratio <= GREATEST_RATIO)


def _masses_from(chirp_mass: float, mass_ratio: float) -> tuple[float, float]:
    ratio = positive_number("mass_ratio", mass_ratio)
    ratio = max(ratio, 1 / ratio)
    if ratio > LARGEST_MASS_RATIO:
        raise InputError(f"the mass ratio may be {LARGEST_MASS_RATIO:g} at most, not {ratio:g}")
    mass2 = positive_number("chirp_mass", chirp_mass, "solMass") / chirp_mass_of(ratio, 1.0)
    return ratio * mass2, mass2


def total_mass(source: BlackHoleBinary) -> float:
    """In seconds. A source that lacks a value is refused."""
    needed = "mass1", "mass2", "distance", "merger_time"
    if missing := [name for name in needed if getattr(source, name) is None]:
        raise InputError(f"this black-hole binary needs {', '.join(missing)}; only a fit does not")
    assert source.mass1 and source.mass2  # noqa: PT018
    return (source.mass1 + source.mass2) * SOLAR_MASS


def knots_of(source: BlackHoleBinary, snr: float, longest_step: float = 1e4) -> Knots:
    """The knots for a source. The default step, in seconds, follows any mission's arms."""
    mass = total_mass(source)
    return Knots(source.merger_time or 0.0, mass, Knots.density_for(snr), longest_step)


def harmonics_of(
    waveform: ModeFunction | None, intrinsic: tuple[float, ...], since: np.ndarray, fs: float
) -> Harmonics:
    """The modes for (mass1, mass2, spin1, spin2), at rising seconds `since` the merger."""
    mass1, mass2, spin1, spin2 = map(float, intrinsic)
    mass = (mass1 + mass2) * SOLAR_MASS
    found = (waveform or phenom_thm)(max(mass1 / mass2, 1.0), spin1, spin2, since / mass)
    amplitude = np.array([np.conj(each) for each, _ in found.values()], complex) * mass
    phase = np.array([each for _, each in found.values()])
    shares = np.gradient(phase, since, axis=1) / (2 * np.pi * fs)
    return Harmonics(tuple(found), amplitude * fade_at(shares), phase)


def fade_at(shares: np.ndarray) -> np.ndarray:
    """The factor that keeps a mode from aliasing, at these shares of the sampling rate."""
    rising = np.clip((shares - _FADE[0]) / (_FADE[1] - _FADE[0]), 0, 1)
    return np.where(rising < 1, 1 - rising + np.sin(2 * np.pi * rising) / (2 * np.pi), 0.0)


def modes_on(
    source: BlackHoleBinary, times: np.ndarray, fs: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Sky]:
    """`BlackHoleBinary.modes` on given knots."""
    given: Any = vars(source)
    intrinsic = tuple(given[name] for name in ("mass1", "mass2", "spin1", "spin2"))
    orders, amplitude, phase = harmonics_of(
        source.waveform, intrinsic, times - given["merger_time"], fs
    )
    angles = np.array([[source.inclination], [source.polarization], [source.phase]])
    plus, cross = (
        factor.T * amplitude / (given["distance"] * GIGAPARSEC)
        for factor in polarization_factors(orders, *angles)
    )
    return times, plus, cross, phase, given["sky"]


class SplinedStrain:
    """A source's h+ and hx between two times in seconds, from splines through its modes."""

    def __init__(
        self, source: BlackHoleBinary, start: float, stop: float, fs: float = math.inf
    ) -> None:
        from scipy.interpolate import make_interp_spline

        knots = knots_of(source, 1e6, math.inf)
        times, plus, cross, phase, _ = modes_on(source, knots.between(start, stop), fs)
        self._spline = make_interp_spline(times, np.vstack([plus, cross, phase]).T, 5)

    def __call__(self, times: Array) -> tuple[Array, Array]:
        host = to_host(times).ravel()
        strain = np.zeros((2, host.size))
        for first in range(0, host.size, 1 << 15):
            part = host[first : first + (1 << 15)]
            values = self._spline(part).reshape(part.size, 3, -1)
            waves = (values[:, :2] * np.exp(1j * values[:, 2:].real)).real.sum(axis=-1)
            strain[:, first : first + part.size] = waves.T
        plus, cross = moved(strain.reshape(2, *times.shape), namespace(times))
        return plus, cross

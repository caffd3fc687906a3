"""The priors of any source, and the folding of its angles."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gputdi.errors import InputError
from gputdi.model.sky import Sky, check_frame
from gputdi.utils.arrays import Array, namespace
from gputdi.utils.checks import finite_number
from gputdi.utils.reductions import rows_within

# The whole range of each angle, in radians.
ANGLES = {
    "longitude": (0.0, 2 * math.pi),
    "latitude": (-math.pi / 2, math.pi / 2),
    "polarization": (0.0, math.pi),
    "inclination": (0.0, math.pi),
    "phase": (0.0, 2 * math.pi),
}
PERIODS = {name: ANGLES[name][1] for name in ("longitude", "polarization", "phase")}
# The angle at which an isotropic density, which is a cosine, peaks.
_EQUATORS = {"latitude": 0.0, "inclination": math.pi / 2}
# Other names by which a user may fix parameters.
_ALIASES = {"sky": ("longitude", "latitude"), "amplitude": ("ln_amplitude",)}
# In radians: bounds that fall short of a period by this rounding error still span it.
_ROUNDING = 1e-9
# Keeps a division by zero, or the logarithm of zero, finite.
_TINY = 1e-300


class Choices(NamedTuple):
    """What the user chose about a source's parameters, as `estimate` documents it."""

    fixed: Iterable[str] | str = ()
    priors: Mapping[str, tuple[float, float]] | None = None
    frame: str | None = None


@dataclass(frozen=True, eq=False)
class Priors:
    """Uniform within `bounds`, of shape (parameters, 2). A fixed parameter has equal bounds.

    A latitude and an inclination are isotropic, and the parameters in `logarithmic` are uniform in
    their logarithm. An angle whose bounds span its period is periodic.

    Throughout `inference`, `values` hold all the parameters in their last axis, free or fixed, and
    `columns` are indices into that axis.
    """

    bounds: np.ndarray
    parameters: tuple[str, ...]
    logarithmic: tuple[str, ...] = ()
    has_angles: bool = True  # whether the names in `ANGLES` mean those angles
    # Whether adding pi / 2 to the polarisation and pi to the phase gives the same wave.
    has_twin_modes: bool = False

    @property
    def free(self) -> list[int]:
        """The columns of the parameters that are not fixed."""
        return np.flatnonzero(self.widths > 0).tolist()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return tuple(self.parameters[column] for column in self.free)

    @property
    def widths(self) -> np.ndarray:
        """Each upper bound less its lower one."""
        return np.asarray(self.bounds[:, 1] - self.bounds[:, 0])

    @property
    def periods(self) -> np.ndarray:
        """The period of each parameter, or 0."""
        whole_turns = np.array([PERIODS.get(name, np.inf) for name in self.parameters])
        is_periodic = self.has_angles & (self.widths >= whole_turns - _ROUNDING)
        return np.where(is_periodic, whole_turns, 0.0)

    @property
    def limits(self) -> np.ndarray:
        """The bounds, with none on a periodic angle."""
        is_periodic = self.periods > 0
        return np.where(is_periodic[:, None], [-np.inf, np.inf], self.bounds)

    def completed(self, some: Array, columns: Sequence[int]) -> Array:
        """Values (..., parameters) from `some` (..., columns), which fill these columns.

        Each other column gets its lower bound, which for a fixed parameter is its value.
        """
        batch = some.shape[:-1]
        values = namespace(some).empty((*batch, len(self.bounds)))
        for column, low in enumerate(self.bounds[:, 0].tolist()):
            if column in columns:
                values[..., column] = some[..., columns.index(column)]
            else:
                values[..., column] = low
        return values

    def inside(self, values: Array, columns: Iterable[int] | None = None) -> Array:
        """Whether each row is finite, and within `limits` in these columns or the free ones."""
        judged = list(self.free if columns is None else columns)
        limits = np.full(self.bounds.shape, [-np.inf, np.inf])
        limits[judged] = self.limits[judged]
        return rows_within(values, limits)

    def log_density(self, values: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """The log-prior of these columns of the values, up to a constant."""
        density = np.ones(values.shape[:-1])
        for column in columns:
            name = self.parameters[column]
            value = values[..., column]
            if name in self.logarithmic:
                density = density / np.maximum(value, _TINY)
            elif self._is_isotropic(name):
                density = density * np.abs(np.cos(value - _EQUATORS[name]))
        is_inside = self.inside(values, columns)
        return np.where(is_inside, np.log(density + _TINY), -np.inf)

    def drawn(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draws of all the parameters, in a new last axis."""
        shares = random.random((*shape, len(self.bounds)))
        values = np.empty_like(shares)
        # Each uniform share goes through the inverse of its prior's cumulative distribution.
        for column, name in enumerate(self.parameters):
            low, high = self.bounds[column]
            share = shares[..., column]
            if name in self.logarithmic:
                values[..., column] = low * (high / low) ** share
            elif self._is_isotropic(name):
                equator = _EQUATORS[name]
                low_sine, high_sine = np.sin([low - equator, high - equator])
                values[..., column] = equator + np.arcsin(low_sine + share * (high_sine - low_sine))
            else:
                values[..., column] = low + share * (high - low)
        return np.clip(values, *self.bounds.T)  # rounding may pass a bound

    def folded(self, samples: np.ndarray) -> np.ndarray:
        """Samples of the free parameters, with each periodic angle near its circular mean.

        Twin modes become one.
        """
        if not samples.size:
            return samples.copy()
        periods = dict(zip(self.names, self.periods[self.free].tolist(), strict=True))
        periods = {name: period for name, period in periods.items() if period}
        return folded_angles(samples, self.names, periods, self.has_twin_modes)

    def _is_isotropic(self, name: str) -> bool:
        return self.has_angles and name in _EQUATORS


def folded_angles(
    samples: np.ndarray,
    names: Sequence[str],
    periods: Mapping[str, float],
    has_twin_modes: bool,
    centres: Mapping[str, float] | None = None,
) -> np.ndarray:
    """Samples (..., names) of the same waves, with each angle within half a period of its centre.

    `periods` has the period of each angle to fold. The centres are by default the samples' circular
    means. With twin modes, as `Priors` has them, the polarisation is folded by half its period, and
    each such turn moves the phase by pi.
    """
    samples = samples.copy()
    joins_twins = has_twin_modes and {"polarization", "phase"} <= periods.keys()
    # The order matters: the polarisation's turns move the phase, which is folded after it.
    for name, period in periods.items():
        moves_the_phase = joins_twins and name == "polarization"
        if moves_the_phase:
            period = period / 2
        column = names.index(name)
        angle = samples[..., column]
        centre = _circular_mean(angle, period) if centres is None else centres[name]
        turns = np.round((angle - centre) / period)
        samples[..., column] = angle - turns * period
        if moves_the_phase:
            samples[..., names.index("phase")] -= turns * np.pi
    return samples


def chosen_bounds(
    defaults: Mapping[str, Sequence[float]],
    given: Mapping[str, tuple[float, float]] | None,
    fixed: Mapping[str, float],
) -> np.ndarray:
    """The default bounds, with the user's own and with the fixed values, as (parameters, 2)."""
    bounds = dict(defaults)
    for name, pair in (given or {}).items():
        if name not in defaults or np.shape(pair) != (2,):
            raise InputError(
                f"a prior is a lower and an upper limit for one of {', '.join(defaults)}"
            )
        bounds[name] = _checked_pair(name, pair)
    if fixed.keys() == bounds.keys():
        raise InputError("every parameter is fixed; leave at least one to fit")
    for name, value in fixed.items():
        bounds[name] = value, value
    return np.array(list(bounds.values()), float)


def names_in(asked: Iterable[str] | str) -> tuple[str, ...]:
    """One name or any iterable of them, as a tuple that several searches can read."""
    return (asked,) if isinstance(asked, str) else tuple(asked)


def fixed_names(asked: Iterable[str] | str, parameters: Sequence[str]) -> list[str]:
    """The parameters that the user's names stand for, of which "sky" stands for two."""
    names: list[str] = []
    for name in names_in(asked):
        # A source's own parameter goes before an alias of the same name.
        meant = (name,) if name in parameters else _ALIASES.get(name, (name,))
        if not set(meant) <= set(parameters):
            raise InputError(
                f"the source has no parameter {name!r}: use one of {', '.join(parameters)}"
            )
        names += meant
    return names


def checked_sky(sky: Sky | None, fixed: Sequence[str], frame: str | None) -> Sky:
    """A source's sky position, or else the origin of the frame in which it is to be fitted.

    `fixed` names the parameters that are held, and `frame` is the one that the user asked for.
    """
    if sky is None:
        if "longitude" in fixed or "latitude" in fixed:
            raise InputError("the sky position is fixed, so the source needs one")
        return Sky(0.0, 0.0, frame or "ecliptic")
    if frame and frame != sky.frame:
        check_frame(frame)  # a frame that does not exist has a message of its own
        raise InputError(f"the source's sky is in the frame {sky.frame}, and not {frame}")
    return sky


def _checked_pair(name: str, pair: Sequence[float]) -> tuple[float, float]:
    """A user's limits for one parameter. A latitude's or inclination's are cut to its range."""
    low, high = (finite_number(f"the prior on {name}", limit) for limit in pair)
    if name in _EQUATORS:
        low, high = np.clip([low, high], *ANGLES[name])
    if not low < high:
        raise InputError(
            f"the prior on {name} must rise, within its range: not {low:g} to {high:g}"
        )
    return low, high


def _circular_mean(angles: np.ndarray, period: float) -> float:
    """The direction of the angles' mean on a circle, from 0 to the period."""
    mean = np.exp(2j * np.pi * angles / period).mean()
    turns = np.angle(mean) / (2 * np.pi)
    return float(turns % 1 * period)

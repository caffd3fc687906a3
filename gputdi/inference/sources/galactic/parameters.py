"""The eight parameters of a galactic binary: their order, their priors, and two linear amplitudes.

Values have one order throughout `inference`. The rows of a `BinaryPlan` and of a `Catalogue` have
another, and this file alone converts between the two.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.priors import ANGLES, Priors, chosen_bounds, fixed_names
from gputdi.model.sky import Sky
from gputdi.model.sources import GalacticBinary
from gputdi.model.sources.constants import PARSEC, SOLAR_MASS
from gputdi.utils.arrays import Array, namespace

BINARY_PARAMETERS = (
    "ln_amplitude",
    "frequency",
    "drift",
    "longitude",
    "latitude",
    "polarization",
    "inclination",
    "phase",
)
COUNT = len(BINARY_PARAMETERS)
AMPLITUDE, FREQUENCY, DRIFT, LONGITUDE, LATITUDE, POLARIZATION, INCLINATION, PHASE = range(COUNT)
SKY = slice(LONGITUDE, LATITUDE + 1)
# The template is linear in two complex amplitudes, which stand for all but these four parameters.
INTRINSIC = slice(FREQUENCY, LATITUDE + 1)
# A row starts with these three. Its angles are where the values have them.
ROW_FREQUENCY, ROW_DRIFT, ROW_AMPLITUDE = range(3)
_ROW_CHIRP = slice(ROW_FREQUENCY, ROW_DRIFT + 1)
_CHIRP = slice(FREQUENCY, DRIFT + 1)

# Added to the diagonal of a Fisher matrix, this caps an angle's error at about its range.
PRECISION_FLOOR = np.array([0.01, 0, 0, 0.3, 0.3, 0.3, 0.3, 0.3])
# Mass transfer can reverse the drift, by up to this share of the fastest rise.
REVERSED_DRIFT = 0.25
# By default the prior reaches this far on each side of the guess, in Hz.
_HALF_BAND = 1e-6
# In a short record the prior reaches this many frequency bins instead.
_LEAST_BINS = 5
# The prior on the drift reaches at least so many bins a record.
_LEAST_DRIFT = 4
# Neighbours are sought within so many bins beyond the prior on the frequency.
_NEIGHBOUR_BINS = 10
# In a short record they are still sought only between these multiples of the prior's ends.
_LOWEST_NEIGHBOUR = 0.9
_HIGHEST_NEIGHBOUR = 1.1
# The default prior on the amplitude spans these strains, and this factor on each side of the guess.
_FAINTEST = 1e-26
_LOUDEST = 1e-16
_AMPLITUDE_ROOM = 100
# A strain that stands for none, since a binary's amplitude must have a logarithm.
_LEAST_AMPLITUDE = 1e-40
# Added to the root of a circular amplitude, this keeps logarithms and ratios finite at zero.
_TINY_ROOT = 1e-150


def values_of(binary: GalacticBinary) -> np.ndarray:
    """The eight values of a binary that has a sky position."""
    assert binary.sky
    named = vars(binary) | vars(binary.sky) | {"ln_amplitude": math.log(binary.amplitude)}
    return np.array([named[name] for name in BINARY_PARAMETERS])


def binary_of(values: np.ndarray, frame: str, epoch: float | None) -> GalacticBinary:
    """The inverse of `values_of`."""
    named = dict(zip(BINARY_PARAMETERS, values.tolist(), strict=True))
    sky = Sky(named.pop("longitude") % (2 * math.pi), named.pop("latitude"), frame)
    amplitude = max(math.exp(named.pop("ln_amplitude")), _LEAST_AMPLITUDE)
    return GalacticBinary(amplitude=amplitude, sky=sky, epoch=epoch, **named)


def rows_of(values: Array) -> Array:
    """From values (n, 8) to rows, on the same device."""
    rows = values.copy()
    rows[:, _ROW_CHIRP] = values[:, _CHIRP]
    rows[:, ROW_AMPLITUDE] = namespace(values).exp(values[:, AMPLITUDE])
    return rows


def values_from(rows: np.ndarray) -> np.ndarray:
    """The inverse of `rows_of`."""
    values = rows.copy()
    values[:, _CHIRP] = rows[:, _ROW_CHIRP]
    values[:, AMPLITUDE] = np.log(rows[:, ROW_AMPLITUDE])
    return values


def row_errors(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """From the errors of values (n, 8) to those of their rows."""
    of_rows = errors.copy()
    of_rows[:, _ROW_CHIRP] = errors[:, _CHIRP]
    of_rows[:, ROW_AMPLITUDE] = errors[:, AMPLITUDE] * np.exp(values[:, AMPLITUDE])
    return of_rows


def at_later_epoch(values: Array, seconds: float) -> Array:
    """The values (n, 8) of the same waves, for an epoch that is so many seconds later."""
    if not seconds:
        return values
    f = values[:, FREQUENCY]
    drift = values[:, DRIFT]
    cycles = seconds * (f + drift * seconds / 2)
    later = values.copy()
    later[:, FREQUENCY] += drift * seconds
    # A wave goes as exp(i (2 pi cycles - phase)), so the cycles that have passed lower the phase.
    later[:, PHASE] -= 2 * np.pi * (cycles % 1.0)
    return later


def radiative_drift(f: Array, chirp_mass: float = 1.0) -> Array:
    """The drift in Hz/s that radiation gives a binary at `f` Hz. The mass is in solar masses."""
    return 96 / 5 * math.pi ** (8 / 3) * (chirp_mass * SOLAR_MASS) ** (5 / 3) * f ** (11 / 3)


def chirp_mass_and_distance(
    amplitude: np.ndarray, f: np.ndarray, drift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In solar masses and kpc, if radiation alone drives the drift."""
    # The drift goes as the chirp mass to the power 5/3.
    chirp_mass = (drift / radiative_drift(f)) ** 0.6
    # With G = c = 1: `SOLAR_MASS`, `PARSEC` and this distance are all in seconds.
    amplitude_times_distance = 2 * (chirp_mass * SOLAR_MASS) ** (5 / 3) * (np.pi * f) ** (2 / 3)
    return chirp_mass, amplitude_times_distance / amplitude / (1e3 * PARSEC)


def binary_priors(bounds: np.ndarray) -> Priors:
    """The priors within bounds of shape (8, 2)."""
    return Priors(bounds, BINARY_PARAMETERS, has_twin_modes=True)


def priors_of(
    guess: GalacticBinary,
    duration: float,
    fixed: Iterable[str] | str = (),
    given: Mapping[str, tuple[float, float]] | None = None,
) -> Priors:
    """The priors about a guess, for a record of `duration` seconds.

    The parameters named in `fixed` keep the guess's values. `given` holds the user's own bounds,
    which replace the defaults.
    """
    f = guess.frequency
    half_band = max(_HALF_BAND, _LEAST_BINS / duration)
    least_drift = _LEAST_DRIFT / duration**2
    rise = max(radiative_drift(f), least_drift)
    fall = max(REVERSED_DRIFT * rise, least_drift)
    faintest = min(_FAINTEST, guess.amplitude / _AMPLITUDE_ROOM)
    loudest = max(_LOUDEST, _AMPLITUDE_ROOM * guess.amplitude)
    defaults = {
        "ln_amplitude": (math.log(faintest), math.log(loudest)),
        "frequency": (max(f - half_band, f / 2), f + half_band),
        "drift": (guess.drift - fall, guess.drift + rise),
    }
    known = dict(zip(BINARY_PARAMETERS, values_of(guess), strict=True))
    held = {name: known[name] for name in fixed_names(fixed, BINARY_PARAMETERS)}
    bounds = chosen_bounds(defaults | ANGLES, given, held)

    low, high = bounds[FREQUENCY]
    if given and "frequency" in given and not low > high / 2:
        raise InputError(
            f"the prior on frequency must rise by under a factor of 2: not {low:g} to {high:g}"
        )
    return binary_priors(bounds)


def surroundings_of(
    guess: GalacticBinary, priors: Priors, duration: float, bins: float = _NEIGHBOUR_BINS
) -> Priors:
    """The default priors, widened to hold the user's and any binary within so many bins of them."""
    low, high = priors.bounds[FREQUENCY]
    # The default range of drifts is widest at the highest frequency.
    at_the_top = dataclasses.replace(guess, frequency=high, drift=0.0)
    bounds = priors_of(at_the_top, duration).bounds
    beyond = bins / duration
    lowest = max(low - beyond, _LOWEST_NEIGHBOUR * low)
    highest = min(high + beyond, _HIGHEST_NEIGHBOUR * high)
    bounds[FREQUENCY] = lowest, highest
    for column in (AMPLITUDE, DRIFT):
        both = np.append(bounds[column], priors.bounds[column])
        bounds[column] = both.min(), both.max()
    return binary_priors(bounds)


def circular_amplitudes(values: np.ndarray) -> np.ndarray:
    """The complex amplitudes of the right and the left circular polarisation, in the last axis."""
    cosine = np.cos(values[..., INCLINATION])
    turn = np.exp(2j * values[..., POLARIZATION])
    common = np.exp(values[..., AMPLITUDE] - 1j * values[..., PHASE])
    right = common * (1 + cosine) ** 2 * turn
    left = common * (1 - cosine) ** 2 / turn
    return np.stack([right, left], axis=-1)


def with_amplitudes(values: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The inverse of `circular_amplitudes`, for the intrinsic parameters of `values`.

    Amplitudes (..., 2) give new values (..., 8).
    """
    roots = np.sqrt(np.abs(amplitudes)) + _TINY_ROOT
    right_root, left_root = roots[..., 0], roots[..., 1]
    angles = np.angle(amplitudes)
    right_angle, left_angle = angles[..., 0], angles[..., 1]

    changed = np.empty((*right_root.shape, COUNT))
    changed[...] = values
    changed[..., AMPLITUDE] = 2 * np.log((right_root + left_root) / 2)
    changed[..., INCLINATION] = np.arccos((right_root - left_root) / (right_root + left_root))
    changed[..., POLARIZATION] = (right_angle - left_angle) / 4
    changed[..., PHASE] = -(right_angle + left_angle) / 2
    return changed

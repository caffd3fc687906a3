"""The eleven parameters of a black-hole binary, and their priors."""

import dataclasses
import math
from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.priors import ANGLES, Choices, Priors, chosen_bounds, fixed_names
from gputdi.model.sky import Sky
from gputdi.model.sources.black_holes import (
    LARGEST_MASS_RATIO,
    LARGEST_SPIN,
    BlackHoleBinary,
    is_allowed_ratio,
)
from gputdi.model.sources.constants import SOLAR_MASS

MERGER_PARAMETERS = (
    "mass1",
    "mass2",
    "spin1",
    "spin2",
    "distance",
    "merger_time",
    "longitude",
    "latitude",
    "inclination",
    "polarization",
    "phase",
)
COUNT = len(MERGER_PARAMETERS)
MASS1, MASS2, SPIN1, SPIN2, DISTANCE, TIME = range(6)
LONGITUDE, LATITUDE, INCLINATION, POLARIZATION, PHASE = range(6, COUNT)
MASSES_AND_SPINS = slice(MASS1, SPIN2 + 1)
ORIENTATION = slice(LONGITUDE, COUNT)
# The harmonics' amplitudes and phases depend on these alone.
INTRINSIC = [MASS1, MASS2, SPIN1, SPIN2, TIME]
# The priors on these are uniform in their logarithms.
LOGARITHMIC = [MASS1, MASS2, DISTANCE]

# In solar masses.
_DEFAULT_MASSES = 1e4, 1e8
# In Gpc: the furthest that a fitted source may be.
_FURTHEST = 1e4
# In Gpc. A nearer limit would not cut a faint source off, but push it into the arms' blind spots.
_DEFAULT_DISTANCES = 0.01, _FURTHEST
_SPINS = -LARGEST_SPIN, LARGEST_SPIN
# In seconds: the default prior about a guess of the merger time.
_NEAR_THE_GUESS = 2e4
# In seconds: a wave passes the barycentre at most so long before or after the spacecraft.
LIGHT_TIME = 510.0
# In seconds: an inspiral is fitted if it merges within so long after the record.
LONGEST_WAIT = 14 * 86400.0
# What takes the place of a default prior that cuts off a posterior.
WIDER_PRIORS = {"mass1": (1e2, 1e10), "mass2": (1e2, 1e10), "distance": (1e-5, _FURTHEST)}


def merger_priors(guess: BlackHoleBinary, span: tuple[float, float], choices: Choices) -> Priors:
    """The user's priors, and defaults for the rest, for a record that covers a span in seconds.

    The guess gives the values of fixed parameters, and its merger time centres that prior.
    """
    known = named_values(guess)
    fixed = {name: known[name] for name in fixed_names(choices.fixed, MERGER_PARAMETERS)}
    for name, value in fixed.items():
        if value is None:
            raise InputError(f"{name} is fixed, so the source needs its value")

    earliest = span[0] - LIGHT_TIME
    latest = span[1] + LONGEST_WAIT
    if guess.merger_time is None:
        # Without a guess, a merger may follow the record by no more than the record's own length.
        duration = span[1] - span[0]
        times = earliest, min(latest, span[1] + duration)
    else:
        times = guess.merger_time - _NEAR_THE_GUESS, guess.merger_time + _NEAR_THE_GUESS
    defaults = {
        "mass1": _DEFAULT_MASSES,
        "mass2": _DEFAULT_MASSES,
        "spin1": _SPINS,
        "spin2": _SPINS,
        "distance": _DEFAULT_DISTANCES,
        "merger_time": times,
    }
    defaults |= {name: ANGLES[name] for name in MERGER_PARAMETERS[ORIENTATION]}
    bounds = chosen_bounds(defaults, choices.priors, fixed)
    bounds[[SPIN1, SPIN2]] = np.clip(bounds[[SPIN1, SPIN2]], *_SPINS)

    low, high = bounds.T
    # Logarithms need positive bounds, and the priors must leave room for mass1 to be the larger.
    if (low[LOGARITHMIC] <= 0).any() or high[MASS1] < low[MASS2]:
        raise InputError(
            "the priors on masses and distance must be above zero, with mass1 >= mass2"
        )
    if high[TIME] < earliest or low[TIME] > latest:
        raise InputError(
            f"the merger time must lie in the record, from {span[0]:.10g} s to {span[1]:.10g} s, "
            f"or within {LONGEST_WAIT / 86400:g} days after it"
        )
    logarithmic = tuple(MERGER_PARAMETERS[column] for column in LOGARITHMIC)
    return Priors(bounds, MERGER_PARAMETERS, logarithmic)


def named_values(source: BlackHoleBinary) -> dict[str, Any]:
    """A source's eleven values by name, with None for those that it leaves open."""
    known = vars(source) | (vars(source.sky) if source.sky else {})
    return {name: known.get(name) for name in MERGER_PARAMETERS}


def merger_values(source: BlackHoleBinary) -> np.ndarray | None:
    """A source's eleven values, if it has them all."""
    values = list(named_values(source).values())
    return None if None in values else np.array(values)


def merger_of(values: np.ndarray, like: BlackHoleBinary, frame: str) -> BlackHoleBinary:
    """The source with these values (11,), whose sky is in `frame`, and the waveform of `like`."""
    named = dict(zip(MERGER_PARAMETERS, values.tolist(), strict=True))
    sky = Sky(named.pop("longitude") % (2 * math.pi), named.pop("latitude"), frame)
    # A search may step a little beyond what a source may have.
    heavier = named["mass1"]
    named["mass2"] = float(np.clip(named["mass2"], heavier / LARGEST_MASS_RATIO, heavier))
    named["distance"] = min(named["distance"], _FURTHEST)
    return dataclasses.replace(like, sky=sky, **named)


def has_allowed_masses(values: np.ndarray) -> np.ndarray:
    """For values (..., 11), whether mass1 is the larger, by a ratio that the waveform covers."""
    return np.asarray(is_allowed_ratio(values[..., MASS1] / values[..., MASS2]))


def chirp_share(ratio: float) -> float:
    """The chirp mass over the total mass, for a mass ratio."""
    symmetric_ratio = ratio / (1 + ratio) ** 2
    return float(symmetric_ratio**0.6)


def mass_in_seconds(values: np.ndarray) -> float:
    """The total mass of one set of values."""
    return float(values[MASS1] + values[MASS2]) * SOLAR_MASS

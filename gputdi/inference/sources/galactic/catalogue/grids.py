"""The skies and the drifts at which a window is searched.

A sky is an ecliptic longitude and latitude in radians. Drifts are in bins a record, and are sought
from -`REVERSED_DRIFT` times the top drift up to that drift, which is the heaviest sought binary's.
A bin is 1 / duration.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gputdi.inference.sources.galactic.catalogue.record import SearchedRecord
from gputdi.inference.sources.galactic.parameters import REVERSED_DRIFT
from gputdi.inference.sources.galactic.sky_grid import ORBIT_SHARES, line_and_rest, sky_grid, toward
from gputdi.inference.sources.galactic.view import centre_path
from gputdi.model.galaxy import GALACTIC_CENTRE
from gputdi.model.sky import WHOLE_SKY
from gputdi.utils.arrays import Array, moved

# The middle of the drifts that are sought, as a share of the top drift.
_MIDDLE_DRIFT = (1 - REVERSED_DRIFT) / 2
# The bulge's radius, in radians.
_BULGE = 0.3
# At least so many skies count as the bulge's, however coarse the grid.
_FEWEST_IN_THE_BULGE = 4
# Any plan gives the orbit. One of so many bins is small, and needed anyway.
SMALL_PLAN = 64


class WindowSkies(NamedTuple):
    """The skies for one frequency, and the Doppler shift that each gives, in bins."""

    skies: np.ndarray  # (n, 2)
    toward: np.ndarray  # (n, xyz)
    tracks: np.ndarray  # (n, 2): coordinates whose distances are rms differences of the shift
    slopes: np.ndarray  # (n,): the drift that the shift mimics, which `tracks` leaves out
    bulge: np.ndarray  # (m, 2): the skies near the Galactic centre

    @staticmethod
    def at(record: SearchedRecord, k: float) -> "WindowSkies":
        """The whole sky for a binary at the bin k."""
        plan = record.plan(SMALL_PLAN)
        skies = sky_grid(plan, k, WHOLE_SKY)
        directions = toward(skies)
        # In light seconds a record. Times the frequency, it is the Doppler shift in bins.
        velocity = np.gradient(centre_path(plan, ORBIT_SHARES), ORBIT_SHARES, axis=0)
        # A shift's straight part only mimics another frequency and drift, so the curved part is
        # what tells skies apart. `tracks` lie along its principal axes.
        slope, curved_part = line_and_rest(velocity * (k / plan.duration))
        squared_shifts, axes = np.linalg.eigh(curved_part.T @ curved_part / ORBIT_SHARES.size)
        # The orbit is flat, so its first axis has no shift.
        tracks = directions @ axes[:, 1:] * np.sqrt(np.abs(squared_shifts[1:]))
        bulge = skies[_is_in_the_bulge(directions)]
        return WindowSkies(skies, directions, tracks, directions @ slope, bulge)


def drift_count(top: float, step: float) -> int:
    """How many `even_drifts` there are."""
    return int((1 + REVERSED_DRIFT) * top / step) + 1


def even_drifts(top: float, step: float) -> np.ndarray:
    """Even steps over the drifts that are sought, up to the `top` one."""
    count = drift_count(top, step)
    return _MIDDLE_DRIFT * top + (np.arange(count) - (count - 1) / 2) * step


def dechirps(drifts: np.ndarray, points: int, xp: Any) -> Array:
    """What takes each drift out of a series about its middle, as (drifts, points)."""
    from_middle = np.arange(points) / points - 0.5
    return phasors(-np.outer(drifts, from_middle**2 / 2), xp)


def phasors(cycles: np.ndarray, xp: Any) -> Array:
    """exp(2 pi i cycles), in single precision."""
    angles = (2 * np.pi * cycles).astype(np.float32)
    values = np.empty(cycles.shape, np.complex64)
    values.real = np.cos(angles)
    values.imag = np.sin(angles)
    return moved(values, xp)


def _is_in_the_bulge(directions: np.ndarray) -> np.ndarray:
    """Which directions (n, xyz) lie in the bulge, or are among the few nearest to its centre."""
    cosines = directions @ toward(np.array(GALACTIC_CENTRE))
    of_the_nearest = np.partition(cosines, -_FEWEST_IN_THE_BULGE)[-_FEWEST_IN_THE_BULGE]
    return np.asarray(cosines >= min(math.cos(_BULGE), of_the_nearest))

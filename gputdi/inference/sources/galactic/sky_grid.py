"""The skies at which a search tries a binary. A sky is a longitude and a latitude in radians."""

import numpy as np

from gputdi.inference.sources.galactic.parameters import LATITUDE, LONGITUDE
from gputdi.inference.sources.galactic.view import centre_path
from gputdi.model.sky import fibonacci_lattice, rotation, wave_axes
from gputdi.templates.binaries import BinaryPlan

# Neighbours on the grid differ by this rms phase in radians, which costs 15% of the statistic.
_CELL = 0.9
# The antenna pattern counts as this much phase for each radian on the sky.
_PATTERN = 2.5
# In radians: the radius of a region, within which the antenna pattern has one peak at most.
_REGION = 0.4
# The orbit is sampled at these shares of the record.
ORBIT_SHARES = np.linspace(0, 1, 64)
# The lattice that is thinned to the grid has so many points for each cell along its finest axis.
_LATTICE_DENSITY = 60
_LARGEST_LATTICE = 4e6
_SMALLEST_LATTICE = 200
# No axis has as many cells as this, so a cell's indices are the digits of one number in this base.
_LABEL_BASE = 1e5


def sky_grid(plan: BinaryPlan, cycles: float, bounds: np.ndarray) -> np.ndarray:
    """Skies (n, 2) within `bounds` (2, 2), for a wave of so many cycles in the record.

    There is one in each cell of the phase that a direction gives the wave.
    """
    radians_per_second = 2 * np.pi * cycles / plan.duration
    path = centre_path(plan, ORBIT_SHARES) * radians_per_second
    # A steady motion only shifts the frequency, which is searched anyway.
    _, curved_part = line_and_rest(path)
    # Two directions that differ by d differ in phase by d . metric . d, as a mean square.
    metric = curved_part.T @ curved_part / ORBIT_SHARES.size + _PATTERN**2 * np.eye(3)
    squared_phases, axes = np.linalg.eigh(metric)

    count = min(_LATTICE_DENSITY * squared_phases.max() / _CELL**2, _LARGEST_LATTICE)
    skies = fibonacci_lattice(int(count) + _SMALLEST_LATTICE, bounds)
    travel, _, _ = wave_axes(*skies.T)
    # Along the metric's axes, in units in which a cell is 1 wide.
    in_cells = travel @ axes * np.sqrt(squared_phases) / _CELL
    return np.asarray(skies[one_in_each_cell(in_cells)])


def line_and_rest(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope (xyz,) of the line through a path at `ORBIT_SHARES`, and the path less the line."""
    coefficients = np.polyfit(ORBIT_SHARES, path, 1)
    return coefficients[0], path - np.vander(ORBIT_SHARES, 2) @ coefficients


def one_in_each_cell(places: np.ndarray) -> np.ndarray:
    """For each unit cell that holds any places (n, axes), the index of the most central one."""
    cells = np.round(places)
    nearest_first = np.argsort(np.linalg.norm(places - cells, axis=1))
    # One number for each cell is much faster to sort than its row.
    labels = cells[nearest_first] @ _LABEL_BASE ** np.arange(places.shape[1])
    _, first_of_each = np.unique(labels, return_index=True)
    return nearest_first[first_of_each]


def first_of_each_region(skies: np.ndarray) -> np.ndarray:
    """The indices of some skies (n, 2), such that all others lie near an earlier one of those."""
    directions = toward(skies)
    left = np.arange(len(skies))
    firsts = []
    while left.size:
        firsts.append(left[0])
        left = left[directions[left] @ directions[left[0]] < np.cos(_REGION)]
    return np.array(firsts)


def toward(skies: np.ndarray) -> np.ndarray:
    """The unit vectors (..., xyz) that point at skies (..., 2)."""
    travel, _, _ = wave_axes(skies[..., 0], skies[..., 1])
    return np.asarray(-travel)


def mirrored(values: np.ndarray, frame: str) -> np.ndarray:
    """The binaries (n, 8) on the other side of the ecliptic, with the same Doppler shift."""
    in_ecliptic = toward(values[:, [LONGITUDE, LATITUDE]]) @ rotation(frame, "ecliptic")
    reflected = in_ecliptic * [1, 1, -1]
    x, y, z = (reflected @ rotation("ecliptic", frame)).T
    values = values.copy()
    values[:, LONGITUDE] = np.arctan2(y, x) % (2 * np.pi)
    values[:, LATITUDE] = np.arcsin(z)
    return values

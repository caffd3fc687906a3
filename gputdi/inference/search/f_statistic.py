"""Searches a band, the drift and the sky for a binary, with the F-statistic.

A template is linear in its two complex amplitudes, so those are solved for. Twice the gain in the
log-likelihood is then chi-squared with four degrees of freedom in noise. The statistic is that of
Jaranowski, Krolak and Schutz (1998, gr-qc/9804014).
"""

import math
from typing import NamedTuple

import numpy as np

from gputdi.inference.binary_band import BinaryBand, centre_path
from gputdi.inference.models.binary_parameters import (
    DRIFT,
    FREQUENCY,
    INTRINSIC,
    LATITUDE,
    LONGITUDE,
)
from gputdi.inference.models.priors import Priors
from gputdi.inference.noise.assumed import NoiseCheck
from gputdi.inference.search.climbing import Constraints, Fits, climb, regular
from gputdi.model.sky import rotation, wave_axes
from gputdi.templates.binaries import BinaryPlan
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.fourier import summed_powers

# Neighbours on the sky grid differ by this rms phase in radians, which costs 15% of the statistic.
_CELL = 0.9
# The antenna pattern counts as this much phase for each radian on the sky.
_PATTERN = 2.5
# In 1 / duration^2: the step in the drift that costs 4% at most.
DRIFT_STEP = 1.7
# Complex values of the grid's templates that are held at a time.
_GRID_VALUES = 1 << 17
# So many of the grid's best points are climbed, and the mirror images of the best quarter.
_CANDIDATES = 40
# A peak whose statistic is this far below the best holds none of the posterior.
PLAUSIBLE = 40.0


class SearchResult(NamedTuple):
    """The local maxima, the highest first, and what the grid says about their significance."""

    peaks: Fits  # of one binary each
    highest: float  # the statistic at the grid's best point
    trials: int  # the grid's points

    def false_alarm(self, noise: NoiseCheck, statistic: float | None = None) -> float:
        """A bound on the chance that noise reaches a statistic, by default the grid's highest."""
        from scipy.special import fdtrc

        statistic = self.highest if statistic is None else statistic
        each = fdtrc(4, min(noise.freedom, 1e9), max(statistic, 0.0) / noise.excess / 4)
        return min(self.trials * float(each), 1.0)


def search(band: BinaryBand, priors: Priors, progress: Progress | None = None) -> SearchResult:
    """Lay a grid over the priors, and climb from its best points."""
    skies = sky_grid(band.plan, band.first, priors.bounds[[LONGITUDE, LATITUDE]])
    at_once = max(_GRID_VALUES // band.data.size, 1)
    found = []
    for start in range(0, len(skies), at_once):
        found.append(_best_of_each_sky(band, priors, skies[start : start + at_once]))
        if progress:
            progress(min(start + at_once, len(skies)), len(skies))
    values, statistics = (np.concatenate([each[k] for each in found]) for k in (0, 1))
    starts = values[np.argsort(-statistics)[:_CANDIDATES]]
    starts = np.vstack([starts, mirrored(starts[: _CANDIDATES // 4], band.plan.frame)])
    return SearchResult(
        peaks_from(band, priors, starts), statistics.max(), len(skies) * found[0][2]
    )


def peaks_from(band: BinaryBand, priors: Priors, starts: np.ndarray) -> Fits:
    """The distinct maxima that are reached from starts of shape (n, 8), the highest first."""
    fits = climb(band, starts[:, None], constraints_of(priors), margin=PLAUSIBLE)
    places = fits.values[:, 0, INTRINSIC] * [band.plan.duration, band.plan.duration**2, 1, 1]
    kept: list[int] = []
    for peak in np.argsort(-fits.statistics).tolist():
        apart = places[kept] - places[peak]
        if (np.einsum("ka,ab,kb->k", apart, fits.fisher[peak], apart) > 1).all():
            kept.append(peak)
    return fits.pick(kept)


def constraints_of(priors: Priors) -> Constraints:
    """The limits of uniform priors, and the widths of the Gaussians with their variances."""
    widths = np.ptp(priors.bounds[INTRINSIC], axis=1) / math.sqrt(12)
    return Constraints(priors.limits[INTRINSIC], np.where(widths > 0, widths, np.inf))


def sky_grid(plan: BinaryPlan, cycles: float, bounds: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes within `bounds` (2, 2), for a wave of so many cycles in the record.

    There is one in each cell of the phase that a direction gives the wave.
    """
    shares = np.linspace(0, 1, 64)
    path = centre_path(plan, shares) * (2 * np.pi * cycles / plan.duration)
    # A steady motion only shifts the frequency, which is searched anyway.
    rest = path - np.vander(shares, 2) @ np.polyfit(shares, path, 1)
    powers, axes = np.linalg.eigh(rest.T @ rest / shares.size + _PATTERN**2 * np.eye(3))
    # The points of a Fibonacci lattice are thinned to one in each cell.
    index = np.arange(int(min(60 * powers.max() / _CELL**2, 4e6)) + 200)
    longitudes = bounds[0, 0] + index * (math.sqrt(5) - 1) / 2 % 1 * np.ptp(bounds[0])
    sines = np.sin(bounds[1, 0]) + (index + 0.5) / index.size * np.ptp(np.sin(bounds[1]))
    skies = np.column_stack([longitudes, np.arcsin(sines)])
    return skies[one_in_each_cell(wave_axes(*skies.T)[0] @ axes * np.sqrt(powers) / _CELL)]


def one_in_each_cell(places: np.ndarray) -> np.ndarray:
    """The indices of the places (n, axes) that are nearest to the centres of their unit cells."""
    cells = np.round(places)
    order = np.argsort(np.linalg.norm(places - cells, axis=1))
    labels = cells[order] @ 1e5 ** np.arange(places.shape[1])
    return order[np.unique(labels, return_index=True)[1]]


def matched_filters(band: BinaryBand, values: np.ndarray) -> Array:
    """The conjugates of each binary's orthonormal polarisations, in single precision.

    Values of shape (n, 8) give (n, 2, modes, points).
    """
    pairs = band.pairs(values)
    factors = np.linalg.inv(np.linalg.cholesky(regular(band.products(pairs)[1])))
    flat = moved(factors.conj(), namespace(pairs)) @ pairs.reshape(len(values), 2, -1)
    return flat.astype(np.complex64).conj().reshape(pairs.shape)


def statistic_by_bin(
    filters: Array, data: Array, chirps: Array, size: int, bins: slice = slice(None)
) -> Array:
    """The F-statistic for each filter, each chirp (drifts, points) and these bins of one FFT.

    The shape is (filters, drifts, bins).
    """
    data = data.astype(np.complex64)
    series = filters[:, :, 0] * data[0]
    for mode in range(1, len(data)):
        series += filters[:, :, mode] * data[mode]
    return summed_powers(series[:, None], chirps[:, None], size, bins)


def mirrored(values: np.ndarray, frame: str) -> np.ndarray:
    """The binaries (n, 8) on the other side of the ecliptic, with the same Doppler shift."""
    toward = -wave_axes(values[:, LONGITUDE], values[:, LATITUDE])[0] @ rotation(frame, "ecliptic")
    x, y, z = (toward * [1, 1, -1] @ rotation("ecliptic", frame)).T
    values = values.copy()
    values[:, LONGITUDE] = np.arctan2(y, x) % (2 * np.pi)
    values[:, LATITUDE] = np.arcsin(z)
    return values


def _best_of_each_sky(
    band: BinaryBand, priors: Priors, skies: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The best values and statistic in frequency and drift, and the points tried for each sky."""
    xp = namespace(band.data)
    duration = band.plan.duration
    points = band.data.shape[-1]
    centre = priors.bounds.mean(axis=1)
    _, fastest, *_ = np.ptp(priors.bounds[INTRINSIC], axis=1)
    count = math.ceil(fastest * duration**2 / DRIFT_STEP) or 1
    drifts = ((np.arange(count) + 0.5) / count - 0.5) * fastest
    from_middle = np.linspace(-duration / 2, duration / 2, points)
    chirps = np.exp(-1j * np.pi * np.outer(drifts, from_middle**2)).astype(np.complex64)
    size = 2 * (points - 1)  # the grid's step is half a bin
    # For each drift: the grid's frequencies in mid-record that keep the epoch's within the prior.
    shifts = drifts * (band.lead + duration / 2) * 2 * duration
    reach = math.ceil(np.ptp(priors.bounds[FREQUENCY]) * duration - 0.5)
    offsets = np.round(shifts).astype(int)[:, None] + np.arange(-reach, reach + 1)

    values = np.tile(centre, (len(skies), 1))
    values[:, [LONGITUDE, LATITUDE]] = skies
    table = statistic_by_bin(matched_filters(band, values), band.data, moved(chirps, xp), size)
    wanted = (np.arange(count)[:, None] * size + offsets % size).ravel()
    table = table.reshape(len(skies), -1)[:, moved(wanted, xp)]
    row, column = np.divmod(to_host(table.argmax(axis=1)), offsets.shape[1])
    values[:, DRIFT] += drifts[row]
    values[:, FREQUENCY] += (offsets[row, column] - shifts[row]) / (2 * duration)
    return values, to_host(table.max(axis=1)).astype(float), offsets.size

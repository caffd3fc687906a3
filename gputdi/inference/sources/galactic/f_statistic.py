"""Searches a band, the drift and the sky for a binary, with the F-statistic.

A template is linear in its two complex amplitudes, so those are solved for. Twice the gain in the
log-likelihood is then chi-squared with four degrees of freedom in noise. The statistic is that of
Jaranowski, Krolak and Schutz (1998, gr-qc/9804014).

Values are a binary's eight parameters. A bin is 1 / duration.
`view.first` is the bin by which the data are mixed down, and so about the wave's count of cycles.
"""

import math
from typing import NamedTuple

import numpy as np

from gputdi.inference.noise.check import NoiseCheck
from gputdi.inference.priors import Priors
from gputdi.inference.sources.galactic.climbing import Constraints, Fits, climb, step_units
from gputdi.inference.sources.galactic.parameters import DRIFT, FREQUENCY, INTRINSIC, SKY
from gputdi.inference.sources.galactic.sky_grid import first_of_each_region, mirrored, sky_grid
from gputdi.inference.sources.galactic.view import BinaryView
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.covariance import orthonormaliser
from gputdi.utils.fourier import summed_powers
from gputdi.utils.progress import no_progress

# The degrees of freedom of the statistic in noise.
FREEDOM = 4
# In bins a record: the step in the drift that costs 4% of the statistic at most.
DRIFT_STEP = 1.7
# Complex values of the grid's templates that are held at a time.
_GRID_VALUES = 1 << 17
# So many of the grid's best points are climbed.
_CANDIDATES = 30
# So are the mirror images of so many of those.
_MIRRORED = 10
# A peak whose statistic is this far below the best holds none of the posterior.
PLAUSIBLE_DROP = 40.0
# A noise level that is known exactly has infinite degrees of freedom, for which this stands.
_MOST_FREEDOM = 1e9


class GridSearch(NamedTuple):
    """The local maxima, the highest first, and what the grid says about their significance."""

    peaks: Fits  # of one binary each
    highest: float  # the statistic at the grid's best point
    trials: int  # the grid's points

    def false_alarm(self, noise: NoiseCheck, statistic: float | None = None) -> float:
        """A bound on the chance that noise reaches a statistic, by default the grid's highest.

        It is the chance at one point times the grid's points, and at most 1. `noise.excess` is the
        most power that the data may have over the noise in use, and `noise.freedom` the degrees of
        freedom with which that noise's level was measured.
        """
        from scipy.special import fdtrc

        if statistic is None:
            statistic = self.highest
        # With a measured noise level, the statistic follows Fisher's F distribution.
        f_ratio = max(statistic, 0.0) / noise.excess / FREEDOM
        at_one_point = fdtrc(FREEDOM, min(noise.freedom, _MOST_FREEDOM), f_ratio)
        return min(self.trials * float(at_one_point), 1.0)


def search(view: BinaryView, priors: Priors, progress: Progress = no_progress) -> GridSearch:
    """Lay a grid over the priors, and climb from its best points."""
    skies = sky_grid(view.plan, view.first, priors.bounds[SKY])
    grid = _ChirpGrid(view, priors)
    at_once = max(_GRID_VALUES // view.data.size, 1)
    # Each sky starts at the priors' centre, and gets its own best frequency and drift.
    values = np.tile(priors.bounds.mean(axis=1), (len(skies), 1))
    values[:, SKY] = skies
    statistics = np.empty(len(skies))
    for first in range(0, len(skies), at_once):
        part = slice(first, first + at_once)
        values[part], statistics[part] = grid.best_about(values[part])
        progress(min(part.stop, len(skies)), len(skies))

    ranked = values[np.argsort(-statistics)]
    # In some weeks, far skies give nearly the same signal. The grid's own loss then outweighs their
    # differences, so the best point of each part of the sky is climbed too, however it ranks.
    elsewhere = ranked[first_of_each_region(ranked[:, SKY])]
    mirror_images = mirrored(ranked[:_MIRRORED], view.plan.frame)
    starts = np.unique(np.vstack([ranked[:_CANDIDATES], elsewhere, mirror_images]), axis=0)
    return GridSearch(peaks_from(view, priors, starts), statistics.max(), len(skies) * grid.size)


def peaks_from(
    view: BinaryView, priors: Priors, starts: np.ndarray, only_polarization: int | None = None
) -> Fits:
    """The distinct maxima that are reached from starts of shape (n, 8), the highest first."""
    constraints = constraints_of(priors)._replace(only_polarization=only_polarization)
    fits = climb(view, starts[:, None], constraints, margin=PLAUSIBLE_DROP)
    places = fits.first_binaries[:, INTRINSIC] / step_units(view)
    distinct: list[int] = []
    for peak in np.argsort(-fits.statistics).tolist():
        offsets = places[distinct] - places[peak]
        # A peak within one sigma of a higher one is the same peak, reached from another start.
        squared_sigmas = np.einsum("ka,ab,kb->k", offsets, fits.fisher[peak], offsets)
        if (squared_sigmas > 1).all():
            distinct.append(peak)
    return fits.pick(distinct)


def constraints_of(priors: Priors) -> Constraints:
    """The limits of uniform priors, and the widths of the Gaussians with their variances.

    A fixed parameter is held by its limits. Its width is infinite, so that nothing divides by zero.
    """
    widths = priors.widths[INTRINSIC] / math.sqrt(12)
    return Constraints(priors.limits[INTRINSIC], np.where(widths > 0, widths, np.inf))


def matched_filters(view: BinaryView, values: np.ndarray) -> Array:
    """The conjugates of each binary's orthonormal polarisations, in single precision.

    Values of shape (n, 8) give (n, 2, eigenchannels, points).
    """
    polarizations = view.polarizations(values)
    mixes = orthonormaliser(view.products(polarizations).gram)
    flat = polarizations.reshape(len(values), 2, -1)
    orthonormal = moved(mixes, namespace(flat)) @ flat
    return orthonormal.astype(np.complex64).conj().reshape(polarizations.shape)


def statistic_by_bin(
    filters: Array, data: Array, chirps: Array, size: int, bins: slice = slice(None)
) -> Array:
    """The F-statistic as (filters, drifts, bins), from these bins of FFTs of this `size`.

    `filters` are from `matched_filters`. `chirps` (drifts, points) take each drift out of the
    whitened `data` (eigenchannels, points). A `size` of twice the points gives half bins.
    """
    data = data.astype(np.complex64)
    matched = filters[:, :, 0] * data[0]
    for eigenchannel in range(1, len(data)):
        matched += filters[:, :, eigenchannel] * data[eigenchannel]
    return summed_powers(matched[:, None], chirps[:, None], size, bins)


class _ChirpGrid:
    """The drifts and the frequencies that are tried for each sky, about the priors' centre.

    One FFT for each drift gives the statistic at every half bin of the frequency in mid-record.
    """

    def __init__(self, view: BinaryView, priors: Priors) -> None:
        duration = view.plan.duration
        points = view.data.shape[-1]
        self._view = view
        self._half_bin = 1 / (2 * duration)  # in Hz
        # The points include both ends of the record, so they span one step fewer.
        self._fft_size = 2 * (points - 1)

        drift_range = priors.widths[DRIFT]
        count = max(math.ceil(drift_range * duration**2 / DRIFT_STEP), 1)
        # In Hz/s from the prior's centre: the middles of equal parts of its range.
        self._drifts = ((np.arange(count) + 0.5) / count - 0.5) * drift_range
        from_middle = np.linspace(-duration / 2, duration / 2, points)
        chirps = np.exp(-1j * np.pi * np.outer(self._drifts, from_middle**2))
        self._chirps = moved(chirps.astype(np.complex64), namespace(view.data))

        # In half bins: how far each drift moves the frequency from the epoch to mid-record.
        epoch_to_middle = view.lead + duration / 2  # the epoch lies `lead` seconds before the start
        self._shifts = self._drifts * epoch_to_middle / self._half_bin
        # For each drift, the half bins that keep the epoch's frequency within the prior.
        half_range = priors.widths[FREQUENCY] / 2 / self._half_bin
        reach = math.ceil(half_range - 0.5)  # the outermost half bin covers half a step beyond it
        self._offsets = np.round(self._shifts).astype(int)[:, None] + np.arange(-reach, reach + 1)
        self.size = self._offsets.size

    def best_about(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (n, 8) moved to their best drifts and frequencies, and the statistics."""
        view = self._view
        filters = matched_filters(view, centres)
        table = statistic_by_bin(filters, view.data, self._chirps, self._fft_size)
        # Keep each drift's own half bins. A negative offset lies at the end of its FFT.
        row_starts = self._fft_size * np.arange(self._drifts.size)
        on_the_grid = (row_starts[:, None] + self._offsets % self._fft_size).ravel()
        table = table.reshape(len(centres), -1)[:, moved(on_the_grid, namespace(table))]

        drift, offset = np.unravel_index(to_host(table.argmax(axis=1)), self._offsets.shape)
        values = centres.copy()
        values[:, DRIFT] += self._drifts[drift]
        half_bins_at_epoch = self._offsets[drift, offset] - self._shifts[drift]
        values[:, FREQUENCY] += half_bins_at_epoch * self._half_bin
        return values, to_host(table.max(axis=1))

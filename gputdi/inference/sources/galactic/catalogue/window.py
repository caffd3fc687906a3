"""A few hundred bins as a whitened complex series, in which binaries are fitted together.

`data` and `residual` are such series, as (eigenchannels, points): `data` still holds the binaries
that are being fitted, and `residual` does not. Values are a binary's eight parameters, and a
statistic is the F-statistic, which is a squared SNR.

A bin is 1 / duration. A half width is how many bins a binary may reach on each side. The top drift
is that of the heaviest binary that is sought, in bins a record. The duty is the share of the time
that has data.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gputdi.inference.sources.galactic.catalogue.record import SearchedRecord
from gputdi.inference.sources.galactic.climbing import (
    DRIFT_AXIS,
    Constraints,
    Fits,
    climb,
    drift_weights,
    fit_amplitudes,
    prior_penalty,
)
from gputdi.inference.sources.galactic.parameters import (
    AMPLITUDE,
    COUNT,
    DRIFT,
    FREQUENCY,
    LATITUDE,
    LONGITUDE,
    PRECISION_FLOOR,
    SKY,
)
from gputdi.inference.sources.galactic.view import BinaryView
from gputdi.model.galaxy import sky_penalty
from gputdi.utils.arrays import Array
from gputdi.utils.covariance import covariance_of

# The Gaussian prior on the drift has this centre and width, as shares of the top drift.
_DRIFT_CENTRE = 0.3
_DRIFT_WIDTH = 0.2
# In bins: the width of the Gaussian that keeps a step in frequency within the window.
_FREQUENCY_WIDTH = 10
# In radians. At a pole the longitude would have no meaning.
_HIGHEST_LATITUDE = 1.565
_LIMITS = np.array(
    [
        [0, np.inf],  # frequency
        [-np.inf, np.inf],  # drift
        [-np.inf, np.inf],  # longitude
        [-_HIGHEST_LATITUDE, _HIGHEST_LATITUDE],
    ]
)
# In Hz. The Galaxy's shape is the prior on the sky below this. Above it the data need no help.
_CONFUSED_BELOW = 5e-3
# That prior favours a sky in the inner Galaxy by about this much in chi squared. A binary's price
# includes it, so that the prior moves binaries and does not make more of them.
_GALAXYS_BONUS = 6.0
# It favours the skies of four binaries in five by at least this much.
_INNER = 5.0
# A mode whose statistic is this far below an entry's is a thousand times less likely.
_RIVAL = 14.0
# The forward steps of the Fisher matrix: in ln A, and else in bins, bins a record or radians.
_AMPLITUDE_STEP = 1e-5
_STEP = 1e-6

# A range of bins, counted from zero frequency.
BinSpan = tuple[float, float]


class WindowFit(NamedTuple):
    """Some binaries of a window, and what they leave of its data."""

    values: np.ndarray  # (n, 8)
    residual: Array  # (eigenchannels, points), whitened

    @property
    def chi_square(self) -> float:
        """The residual's summed power, from its real and imaginary parts in one product."""
        parts = self.residual.ravel().view(np.float64)
        return float(parts @ parts)


class Entries(NamedTuple):
    """Some binaries, with what a catalogue says of each."""

    values: np.ndarray  # (n, 8)
    snr: np.ndarray
    own_snr: np.ndarray  # the part of the SNR that the other binaries' amplitudes cannot mimic
    sigma: np.ndarray  # (n, 8): the errors of the values, with all the others free
    inflation: np.ndarray  # the factor by which others or a rival mode widen those errors

    @staticmethod
    def joined(parts: "list[Entries]") -> "Entries":
        """The entries of all the parts, of which there may be none."""
        no_rows, nothing = np.zeros((0, COUNT)), np.zeros(0)
        empty = Entries(no_rows, nothing, nothing, no_rows, nothing)
        return Entries._make(np.concatenate(field) for field in zip(empty, *parts, strict=True))

    def pick(self, index: np.ndarray) -> "Entries":
        """Some of the entries."""
        return Entries._make(field[index] for field in self)


class CatalogueWindow:
    """The bins from `view.first` on, whose templates are weighted by the data's duty at each time.

    `threshold` is the least SNR of an entry here. `noise_share` is the data's mean noise power over
    that of data without long gaps. `in_galaxy` allows the Galaxy's shape as the prior on the sky.
    """

    def __init__(
        self,
        record: SearchedRecord,
        view: BinaryView,
        threshold: float,
        noise_share: float,
        in_galaxy: bool,
    ) -> None:
        self.record = record
        self.view = view
        self.threshold = threshold
        self.noise_share = noise_share
        self.first = view.first
        self.points = view.plan.bins
        self.centre = self.first + self.points // 2
        self.half_width = record.half_width(self.centre)
        self.top_drift = record.top_drift(self.centre)

        duration = record.duration
        in_galaxy = in_galaxy and self.centre < _CONFUSED_BELOW * duration
        top = self.top_drift / duration**2  # in Hz/s
        # In the order of `_LIMITS`. A radian on the sky is wide enough to leave it to the data.
        widths = np.array([_FREQUENCY_WIDTH / duration, _DRIFT_WIDTH * top, 1.0, 1.0])
        self._constraints = Constraints(_LIMITS, widths, _DRIFT_CENTRE * top, in_galaxy)
        # A binary pays its way if it lowers chi squared by as much as one at the threshold does.
        self._price = threshold**2
        if in_galaxy:
            self._price += _GALAXYS_BONUS

    def signal(self, values: np.ndarray) -> Array:
        """The whitened sum of some binaries."""
        return self.view.summed_template(values)

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Which binaries (n, 8) lie at least half of their half width inside the window's edges."""
        from_centre = np.abs(self.record.middle_bins(values) - self.centre)
        return np.asarray(from_centre < (self.points - self.half_width) / 2)

    def strays(self, values: np.ndarray) -> np.ndarray:
        """Which binaries (n, 8) lie outside the inner Galaxy, where its shape is the prior."""
        return np.asarray(self._constraints.in_galaxy & (sky_penalty(values[:, SKY]) > -_INNER))

    def cost(self, fit: WindowFit) -> float:
        """Chi squared, with the priors and a price for each binary."""
        penalty = float(prior_penalty(fit.values, self._constraints))
        return fit.chi_square + penalty + self._price * len(fit.values)

    def best_single(
        self, starts: np.ndarray, residual: Array, is_thorough: bool = False
    ) -> tuple[np.ndarray, float]:
        """The best binary that is reached from starts (n, 8), as (1, 8), and its statistic.

        The climbs' limits are tuned for speed, since a joint fit follows. A thorough one is for
        starts that may lie far from the peak, and gives up on none of them.
        """
        view = self._holding(residual)
        alone = starts[:, None]  # each start is a fit of one binary
        if is_thorough:
            fits = climb(view, alone, self._constraints, rounds=40, tolerance=0.1)
        else:
            fits = climb(view, alone, self._constraints, rounds=6, tolerance=0.3, margin=0.6)
        fit = fits.best()
        statistic = float(fit.statistics)
        if self._constraints.in_galaxy:
            # The sky's prior helps to choose among the fits, but a binary must stand without it.
            statistic += float(sky_penalty(fit.values[0, SKY]))
        return fit.values, statistic

    def rivals(self, values: np.ndarray, starts: np.ndarray, residual: Array) -> np.ndarray:
        """The fits from starts (n, 8) that may well be the true place of a binary (8,), as (m, 8).

        That binary has been subtracted from `residual`. Its own refit is the first of the results.
        """
        view = self._holding(residual + self.signal(values[None]))
        alone = np.vstack([values, starts])[:, None]
        fits = climb(view, alone, self._constraints, rounds=20, tolerance=0.3, margin=_RIVAL)
        return fits.first_binaries[fits.statistics > fits.statistics[0] - _RIVAL]

    def with_amplitudes(self, values: np.ndarray, data: Array) -> WindowFit:
        """The binaries at these places, with their amplitudes fitted together."""
        values = self._amplitudes_alone(values, data).values
        return WindowFit(values, data - self.signal(values))

    def refitted(
        self, values: np.ndarray, data: Array, least: float, rounds: int = 12
    ) -> WindowFit:
        """Fit binaries (n, 8) together, and drop the weakest until each adds the SNR `least`.

        One that has left the window counts as adding nothing. Each fit takes up to `rounds` steps.
        """
        view = self._holding(data)
        while len(values):
            fit = climb(view, values[None], self._constraints, rounds, tolerance=0.1).best()
            values = fit.values
            # A contribution is what the statistic loses without that binary: a squared SNR.
            gains = np.where(self.holds(values), fit.contributions(), 0.0)
            if gains.min() > least**2:
                break
            values = np.delete(values, gains.argmin(), axis=0)
        return WindowFit(values, data - self.signal(values))

    def likeness(self, values: np.ndarray) -> np.ndarray:
        """For each two binaries, the mean squared overlap of their polarisations, as (n, n).

        It is 1 or more for a binary with itself, and 0 for two whose fits cannot affect each other.
        """
        count = len(values)
        polarizations = self.view.polarizations(values).reshape(2 * count, *self.view.data.shape)
        gram = self.view.products(polarizations).gram
        norms = gram.diagonal().real
        squared_overlaps = np.abs(gram) ** 2 / np.outer(norms, norms)
        return np.asarray(squared_overlaps.reshape(count, 2, count, 2).sum(axis=(1, 3)) / 2)

    def entries(self, fit: WindowFit) -> Entries:
        """The fit's binaries with their SNRs, and with errors from their joint Fisher matrix."""
        count = len(fit.values)
        fisher = self._joint_fisher(fit.values)
        # The derivative by ln A is the template itself.
        snr = np.sqrt(fisher.diagonal()[AMPLITUDE::COUNT])
        # The priors keep the errors finite where the data say little.
        of_the_priors = np.tile(PRECISION_FLOOR, (count, 1))
        drift_width = self._constraints.widths[DRIFT_AXIS]
        of_the_priors[:, DRIFT] = drift_weights(fit.values, self._constraints) / drift_width**2
        fisher += np.diag(of_the_priors.ravel())

        sigma = np.sqrt(covariance_of(fisher).diagonal()).reshape(count, COUNT)
        # A binary's own block gives the errors that it would have if the others were known.
        blocks = fisher.reshape(count, COUNT, count, COUNT)
        sigma_alone = np.sqrt([covariance_of(blocks[k, :, k]).diagonal() for k in range(count)])
        inflation = (sigma / sigma_alone)[:, [FREQUENCY, LONGITUDE, LATITUDE]].max(axis=1)

        data = fit.residual + self.signal(fit.values)
        own_snr = np.sqrt(self._amplitudes_alone(fit.values, data).contributions())
        return Entries(fit.values, snr, own_snr, sigma, inflation)

    def _joint_fisher(self, values: np.ndarray) -> np.ndarray:
        """The Fisher matrix of all the parameters of n binaries, as (8 n, 8 n)."""
        steps = np.full(COUNT, _STEP)
        steps[AMPLITUDE] = _AMPLITUDE_STEP
        steps[FREQUENCY] /= self.record.duration
        steps[DRIFT] /= self.record.duration**2
        shifts = np.vstack([np.zeros(COUNT), np.diag(steps)])
        templates = self.view.templates(values[:, None] + shifts)
        changes = (templates[:, 1:] - templates[:, :1]).reshape(-1, *self.view.data.shape)
        scales = np.tile(steps, len(values))
        return np.asarray(self.view.products(changes).gram.real / np.outer(scales, scales))

    def _amplitudes_alone(self, values: np.ndarray, data: Array) -> Fits:
        """The joint fit of only the amplitudes of binaries (n, 8), without the axis of fits."""
        fits, _ = fit_amplitudes(self._holding(data), values[None], self._constraints)
        return fits.best()

    def _holding(self, data: Array) -> BinaryView:
        """The window's view with other data."""
        view = dataclasses.replace(self.view, data=data)
        # On a GPU this cached table would be uploaded again for each fit.
        vars(view)["elapsed"] = self.view.elapsed
        return view

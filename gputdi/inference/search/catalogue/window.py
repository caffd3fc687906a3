"""A few hundred bins as a whitened complex series, in which binaries are fitted together."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gputdi.inference.binary_band import BinaryBand
from gputdi.inference.models.binary_parameters import AMPLITUDE, DRIFT
from gputdi.inference.search.catalogue.setting import Setting
from gputdi.inference.search.climbing import SKY, Constraints, climb, prior_penalty, solved
from gputdi.inference.search.galaxy_prior import sky_penalty
from gputdi.inference.search.least_squares import covariance_of
from gputdi.utils.arrays import Array

# The Gaussian prior on the drift has this centre and width, as shares of the top drift.
_DRIFT_CENTRE = 0.3
_DRIFT_WIDTH = 0.2
# In radians. At a pole the longitude would have no meaning.
_HIGHEST_LATITUDE = 1.565
# In the precision of each parameter, this caps an angle's error at about its range.
_CAP = np.array([0.01, 0, 0, 0.3, 0.3, 0.3, 0.3, 0.3])
# In Hz. The Galaxy's shape is the prior on the sky below this. Above it the data need no help.
_CONFUSED_BELOW = 5e-3
# That prior favours a sky in the inner Galaxy by about this much in chi squared. A binary's price
# includes it, so that the prior moves binaries and does not make more of them.
_GALAXYS_BONUS = 6.0
Span = tuple[float, float]  # of bins


class Solution(NamedTuple):
    """Some binaries of a window, and what they leave of its data."""

    values: np.ndarray  # (n, 8)
    rest: Array  # (modes, points), whitened

    @property
    def chi_square(self) -> float:
        flat = self.rest.ravel().view(np.float64)
        return float(flat @ flat)


class Measures(NamedTuple):
    """What a catalogue says of each of some binaries, beside its values."""

    snr: np.ndarray
    needed_snr: np.ndarray  # the part of the SNR that the other binaries' amplitudes cannot mimic
    sigma: np.ndarray  # (n, 8): the errors of the values, with all the others free
    inflation: np.ndarray  # by how much the others widen the errors in frequency and sky


class Window:
    """The bins from `band.first` on. Templates have no gaps, which the catalogue has filled.

    Filling makes a fitted binary seem louder than it is, by 1 / `duty` in its SNR.
    """

    def __init__(
        self, setting: Setting, band: BinaryBand, threshold: float, duty: float, in_galaxy: bool
    ) -> None:
        self.setting, self.band, self.threshold, self.duty = setting, band, threshold, duty
        self.first, self.points = band.first, band.plan.bins
        self.centre = self.first + self.points // 2
        self.half_width = setting.half_width(self.centre)
        self.top_drift = setting.top_drift(self.centre)
        limits = np.array(
            [[0, np.inf], *[[-np.inf, np.inf]] * 2, [-_HIGHEST_LATITUDE, _HIGHEST_LATITUDE]]
        )
        top = self.top_drift / setting.duration**2
        widths = np.array([10 / setting.duration, _DRIFT_WIDTH * top, 1.0, 1.0])
        in_galaxy &= self.centre < _CONFUSED_BELOW * setting.duration
        self._constraints = Constraints(limits, widths, _DRIFT_CENTRE * top, in_galaxy)
        self._price = (threshold / duty) ** 2 + _GALAXYS_BONUS * in_galaxy

    def signal(self, values: np.ndarray) -> Array:
        """The whitened sum of some binaries."""
        return self.band.whitened(values).sum(axis=0) if len(values) else 0 * self.band.data

    def holding(self, data: Array) -> BinaryBand:
        """The band with other data."""
        band = dataclasses.replace(self.band, data=data)
        vars(band)["elapsed"] = self.band.elapsed
        return band

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Whether the window holds most of each binary."""
        apart = np.abs(self.setting.middle_bins(values) - self.centre)
        return np.asarray(apart < (self.points - self.half_width) / 2)

    def cost(self, solution: Solution) -> float:
        """Chi squared, with the priors and a price for each binary."""
        penalty = float(prior_penalty(solution.values, self._constraints))
        return solution.chi_square + penalty + self._price * len(solution.values)

    def best_single(
        self, starts: np.ndarray, rest: Array, is_thorough: bool = False
    ) -> tuple[np.ndarray, float]:
        """The best binary that is reached from starts (n, 8), as (1, 8), and its statistic."""
        effort = (40, 0.1) if is_thorough else (6, 0.3, 0.6)
        fit = climb(self.holding(rest), starts[:, None], self._constraints, *effort).best()
        # The sky's prior helps to choose among the fits, but a binary must stand without it.
        of_sky = sky_penalty(fit.values[0, SKY]) if self._constraints.in_galaxy else 0.0
        return fit.values, float(fit.statistics + of_sky)

    def with_amplitudes(self, values: np.ndarray, data: Array) -> Solution:
        """The binaries at these places, with their amplitudes fitted together."""
        values = solved(self.holding(data), values[None], self._constraints)[0].values[0]
        return Solution(values, data - self.signal(values))

    def refitted(self, values: np.ndarray, data: Array, least: float, rounds: int = 12) -> Solution:
        """Fit binaries together, and drop the weakest while it adds under SNR `least`."""
        band = self.holding(data)
        while len(values):
            fit = climb(band, values[None], self._constraints, rounds, 0.1).best()
            needs = np.where(self.holds(fit.values), fit.needs(), 0.0)
            values = fit.values
            if needs.min() * self.duty**2 > least**2:
                break
            values = np.delete(values, needs.argmin(), axis=0)
        return Solution(values, data - self.signal(values))

    def likeness(self, values: np.ndarray) -> np.ndarray:
        """For each two binaries, the mean squared overlap of their polarisations, as (n, n)."""
        gram = self.band.products(self.band.pairs(values).reshape(-1, *self.band.data.shape))[1]
        norms = gram.diagonal().real
        squares = np.abs(gram) ** 2 / np.outer(norms, norms)
        return np.asarray(squares.reshape(len(values), 2, len(values), 2).sum(axis=(1, 3)) / 2)

    def measures(self, solution: Solution) -> Measures:
        """The SNRs, and the errors from the joint Fisher matrix."""
        values = solution.values
        count = len(solution.values)
        duration = self.setting.duration
        steps = np.array([1e-5, 1e-6 / duration, 1e-6 / duration**2, *[1e-6] * 5])
        rows = self.band.whitened(values[:, None] + np.vstack([np.zeros(8), np.diag(steps)]))
        slopes = (rows[:, 1:] - rows[:, :1]).reshape(8 * count, *self.band.data.shape)
        scales = np.tile(steps, count) / self.duty
        fisher = self.band.products(slopes)[1].real / np.outer(scales, scales)
        snr = np.sqrt(fisher.diagonal()[AMPLITUDE::8])
        precision = _CAP.copy()
        precision[DRIFT] = self._constraints.widths[1] ** -2
        fisher += np.diag(np.tile(precision, count))
        sigma = np.sqrt(covariance_of(fisher).diagonal()).reshape(count, 8)
        blocks = (fisher[8 * k : 8 * k + 8, 8 * k : 8 * k + 8] for k in range(count))
        alone = np.sqrt([covariance_of(block).diagonal() for block in blocks])
        data = solution.rest + rows[:, 0].sum(axis=0)
        needs = solved(self.holding(data), values[None], self._constraints)[0].best().needs()
        return Measures(
            snr, np.sqrt(needs) * self.duty, sigma, (sigma / alone)[:, [1, 3, 4]].max(axis=1)
        )

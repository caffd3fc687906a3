"""The Gaussian approximation of a merger's posterior about its modes.

A mode is one peak. Values are the eleven parameters as a user gives them, and a point is the same
in a chart: the coordinates that are listed at `PRIOR_WIDTHS`. A chart that does not mix the masses
has their two logarithms first instead. A heterodyne is a fast likelihood near its reference values.
"""

import math
from typing import NamedTuple

import numpy as np

from gputdi.inference.fisher import Forecast
from gputdi.inference.optimize import LeastSquares, Minimum, curvature
from gputdi.inference.priors import Priors
from gputdi.inference.sampling.proposals import Mixture
from gputdi.inference.sources.merger.chart import Chart
from gputdi.inference.sources.merger.heterodyne import Heterodyne
from gputdi.inference.sources.merger.parameters import (
    COUNT,
    INCLINATION,
    LATITUDE,
    LOGARITHMIC,
    LONGITUDE,
    MASS1,
    MASS2,
    TIME,
    mass_in_seconds,
)
from gputdi.utils.covariance import covariance_of

# The tuned widths of Gaussians that stand for the priors, in a chart: ln chirp mass, ln mass ratio,
# two spins, ln distance, the time, and five angles. The time's width is in total masses, although a
# chart counts it in seconds.
PRIOR_WIDTHS = np.array([1.0, 0.7, 0.5, 0.5, 2.0, 100.0, 1.0, 0.6, 0.6, 0.6, 0.6])
# A step for a derivative changes the whitened template by about this much.
_STEP_SNR = 0.03
# The steps are sized for at least this SNR and so many radians of inspiral, which keeps them small.
_LEAST_SNR = 10.0
_LEAST_RADIANS = 10.0
# In radians: a step on the sky that changes little but the rounding.
_LAST_DIGITS = 1e-13
# The step for a chart's own derivatives. For masses and the distance it is a share of the value.
_CHART_STEP = 1e-7
# A mode's share of the jumps is its weight to this power, which gives a lesser one a fair trial.
_TEMPERING = 0.7
# The prior's density vanishes at a pole, but that of a mode which covers the pole does not.
_DENSITY_AT_A_POLE = 0.02
# The narrowest draws have this share of a mode's width.
_NARROWEST = 0.6


class LaplaceModes(NamedTuple):
    """The modes of a posterior as Gaussians in a chart's free coordinates."""

    chart: Chart
    mixture: Mixture

    @staticmethod
    def of(chart: Chart, minima: list[Minimum]) -> "LaplaceModes":
        """A Gaussian at each minimum, in a chart that has priors. Chains jump between these."""
        free = chart.priors.free
        centres = np.array([each.point[free] for each in minima])
        covariances = np.array([covariance_of(each.fisher[np.ix_(free, free)]) for each in minima])
        log_weights = np.array([_log_weight(each) for each in minima])
        shares = np.exp(_TEMPERING * (log_weights - log_weights.max()))
        periods = chart.priors.periods[free]
        return LaplaceModes(chart, Mixture(centres, covariances, shares, periods))

    @staticmethod
    def about_reference(heterodyne: Heterodyne, priors: Priors) -> "LaplaceModes":
        """One mode at a heterodyne's reference, whether or not the posterior peaks there."""
        chart = heterodyne.templates.chart(heterodyne.reference[TIME], priors)
        point = chart.points(heterodyne.reference)
        fisher = curvature(least_squares(heterodyne, chart), point).fisher
        return LaplaceModes.of(chart, [Minimum(point, chi_square=0.0, fisher=fisher)])

    def completed(self, free_points: np.ndarray) -> np.ndarray:
        """Points (n, 11) from their free coordinates (n, free)."""
        # Both limits of a fixed coordinate are its value.
        points = np.tile(self.chart.limits[:, 0], (len(free_points), 1))
        points[:, self.chart.priors.free] = free_points
        return points

    def free_points(self, values: np.ndarray) -> np.ndarray:
        """The free coordinates of values (n, 11)."""
        return np.asarray(self.chart.points(values)[:, self.chart.priors.free])

    def drawn(self, count: int, widest: float, random: np.random.Generator) -> np.ndarray:
        """Points (count, 11), each from a mode whose width has a random factor up to `widest`."""
        widths = random.uniform(_NARROWEST, widest, count)
        return self.completed(self.mixture.gaussian_draws(widths, random))


def least_squares(heterodyne: Heterodyne, chart: Chart) -> LeastSquares:
    """The problem of fitting a heterodyne's data, in the eleven coordinates of a chart with priors.

    A unit step in a coordinate changes the template by about its SNR, which sizes the steps for
    derivatives. The time's unit is the total mass.
    """
    mass = mass_in_seconds(heterodyne.reference)
    widths = PRIOR_WIDTHS.copy()
    widths[TIME] *= mass

    steps = np.full(COUNT, _STEP_SNR / max(heterodyne.snr, _LEAST_SNR))
    steps[TIME] *= mass
    # A step on the sky rounds TDI's small differences anew, which short arms make much of.
    steps[[LONGITUDE, LATITUDE]] = max(steps[LONGITUDE], math.sqrt(_rounding_of(heterodyne)))
    # The chirp mass turns the phase by about as many radians as the inspiral has.
    radians = max(heterodyne.radians, _LEAST_RADIANS)
    steps[MASS1] /= radians
    if not chart.mixes_masses:
        # Each mass then moves the chirp mass.
        steps[MASS2] /= radians

    def residuals(points: np.ndarray) -> np.ndarray:
        return np.asarray(heterodyne.residuals(chart.values(points)))

    return LeastSquares(residuals, steps, chart.limits, widths)


def forecast_at(heterodyne: Heterodyne, priors: Priors, values: np.ndarray) -> Forecast:
    """The SNR and the Fisher matrix of the free parameters, at values (11,) near the reference.

    The matrix is found in a chart, and taken to the parameters by the chart's Jacobian.
    """
    chart = heterodyne.templates.chart(values[TIME], priors)
    point = chart.points(values)
    in_chart = curvature(least_squares(heterodyne, chart), point).fisher

    steps = np.full(COUNT, _CHART_STEP)
    steps[LOGARITHMIC] *= values[LOGARITHMIC]
    steps[TIME] = 1.0  # the chart is linear in the time, which is a large number
    jacobian = (chart.points(values + np.diag(steps)) - point) / steps[:, None]
    fisher = jacobian @ in_chart @ jacobian.T
    # A residual is the data less the template, and a whitened template's length is its SNR.
    template = heterodyne.data() - heterodyne.residuals(values[None])
    free = priors.free
    return Forecast(fisher[np.ix_(free, free)], priors.names, float(np.linalg.norm(template)))


def _rounding_of(heterodyne: Heterodyne) -> float:
    """The share of a template that changes at random with the last digits of its sky."""
    nudged = np.tile(heterodyne.reference, (2, 1))
    nudged[1, [LONGITUDE, LATITUDE]] += _LAST_DIGITS
    change = np.diff(heterodyne.residuals(nudged), axis=0)
    return float(np.linalg.norm(change)) / max(heterodyne.snr, _LEAST_SNR)


def _log_weight(mode: Minimum) -> float:
    """The Laplace approximation of a mode's share of the posterior, up to a constant."""
    # The prior on the directions is isotropic, and all others are uniform in a chart.
    prior_density = abs(math.cos(mode.point[LATITUDE]) * math.sin(mode.point[INCLINATION]))
    log_volume = -np.linalg.slogdet(mode.fisher).logabsdet / 2
    return float(math.log(prior_density + _DENSITY_AT_A_POLE) - mode.chi_square / 2 + log_volume)

"""A galactic binary's posterior, in the coordinates in which chains move well.

The amplitude, the inclination, the polarisation and the phase lie on thin curved ridges, on which
an ensemble crawls. So the chains move only in frequency, drift and sky. At each point the ridges'
four parameters are summed over by importance sampling, and one draw is kept. This pseudo-marginal
method leaves the posterior exact (Andrieu and Roberts 2009, arXiv:0903.5480). Under priors that do
not allow the sum, the chains move in all the free parameters.

Values are a binary's eight parameters. `peaks` are the F-statistic's maxima, the highest first, and
`peaks.first_binaries` holds their values (n, 8). `priors.completed` turns some columns into whole
values: a fixed parameter gets its value, and any other that is missing its lower bound.
"""

from functools import cached_property

import numpy as np

from gputdi.inference.priors import Priors
from gputdi.inference.sampling.ensemble import Evaluation, Target, chain_count
from gputdi.inference.sampling.moves import PlainMoves
from gputdi.inference.sampling.proposals import Mixture
from gputdi.inference.sources.galactic.amplitudes import (
    can_sum,
    log_likelihoods,
    summed_over_amplitudes,
)
from gputdi.inference.sources.galactic.climbing import Fits, fit_amplitudes, step_units
from gputdi.inference.sources.galactic.f_statistic import PLAUSIBLE_DROP, constraints_of, peaks_from
from gputdi.inference.sources.galactic.parameters import (
    AMPLITUDE,
    COUNT,
    DRIFT,
    FREQUENCY,
    INTRINSIC,
    LATITUDE,
    LONGITUDE,
    SKY,
    circular_amplitudes,
    with_amplitudes,
)
from gputdi.inference.sources.galactic.sky_grid import ORBIT_SHARES
from gputdi.inference.sources.galactic.view import BinaryView, centre_path
from gputdi.model.sky import fibonacci_lattice, wave_axes

# Above this F-statistic the posterior has no plateau, which would fill the whole view.
_NO_PLATEAU = 3 * PLAUSIBLE_DROP
# Face-on peaks are sought from so many skies, where those give this share of the best statistic.
_FACE_ON_STARTS = 48
_HOPEFUL_SHARE = 0.5
# Each copy of such a peak is so many times wider on the sky, up to about so many radians.
_SKIRT_STEP = 3.0
_WIDEST_SKIRT = 0.1
# Chains that move in all the parameters need so many rounds to settle.
_SLOW_SETTLING = 40
# For each of those chains, so many orientations are tried as its start.
_ORIENTATIONS = 4000
# The step for the Jacobian of the change of coordinates.
_STEP = 1e-6
# So many points are drawn for each chain's start, since many may lie beyond the priors.
_SPARE_DRAWS = 50
# An orientation that the data oppose gets this strain, which has a logarithm, before it is clipped.
_NO_STRAIN = 1e-99
# This keeps the width finite for a parameter of which the data say nothing.
_LEAST_PRECISION = 1e-300
# Starts scatter by this share of a width: the error, or at most the prior's range over this.
_SCATTER = 0.5
_PRIOR_PARTS = 10


def binary_target(
    view: BinaryView, priors: Priors, peaks: Fits, chains: int, random: np.random.Generator
) -> Target:
    """The posterior about the search's peaks, with a start for at least so many chains."""
    peaks = peaks.near_the_highest(within=PLAUSIBLE_DROP)
    if can_sum(priors, peaks.first_binaries[0]):
        peaks = _with_face_on_peaks(view, priors, peaks)
    if peaks.statistics[0] > _NO_PLATEAU:
        # The chains will stay near the peaks, so a cheaper view that holds only those will do.
        view = view.focused(peaks.first_binaries)
    posterior = _Posterior(view, priors, peaks, random)
    start = posterior.start(chain_count(chains, len(posterior.columns)))
    periods = priors.periods[posterior.columns]
    if posterior.sums_amplitudes:
        return Target(posterior.evaluate, start, periods, PlainMoves(posterior.peak_mixture))
    return Target(posterior.evaluate, start, periods, PlainMoves(None), _SLOW_SETTLING)


def _with_face_on_peaks(view: BinaryView, priors: Priors, peaks: Fits) -> Fits:
    """The peaks, followed by those of binaries with one circular polarisation alone.

    The prior has a spike at such amplitudes. Where a short record leaves the sky on a ridge, that
    gives the posterior a mode at which the F-statistic has none.
    """
    frame = _DetectorFrame(view, priors.free)
    seen = np.tile(frame.seen(peaks.first_binaries[0]), (_FACE_ON_STARTS, 1))
    seen[:, SKY] = fibonacci_lattice(_FACE_ON_STARTS, priors.bounds[SKY])
    starts = np.vstack([peaks.first_binaries, frame.emitted(seen)])
    rough, _ = fit_amplitudes(view, starts[:, None], constraints_of(priors))
    highest = peaks.statistics[0]
    starts = starts[rough.statistics > _HOPEFUL_SHARE * highest]
    found = [peaks, *(peaks_from(view, priors, starts, alone) for alone in (0, 1))]
    joined = Fits._make(map(np.concatenate, zip(*found, strict=True)))
    return joined.pick(joined.statistics >= highest - PLAUSIBLE_DROP)


class _DetectorFrame:
    """Coordinates that hold the frequency and the drift as the moving detector sees them.

    In a few months the data fix these well and the sky poorly, so the source's own lie on a curved
    ridge. The change of coordinates keeps volumes, so the posterior needs no Jacobian.
    """

    def __init__(self, view: BinaryView, free: list[int]) -> None:
        """Fit a parabola to the detector's path. Only the `free` columns of values are shifted."""
        duration = view.plan.duration
        # In light seconds, so that a velocity is a share of light's. The parabola's times count
        # from the record's start, which is `view.lead` seconds after the source's epoch.
        path = centre_path(view.plan, ORBIT_SHARES)
        half_acceleration, velocity, _ = np.polyfit(ORBIT_SHARES * duration, path, 2)
        acceleration = 2 * half_acceleration
        # As (xyz, 8): the velocity at the source's epoch shifts the frequency, and the acceleration
        # the drift. Each shift is that along the wave's travel, times the band's frequency.
        motion = np.zeros((3, COUNT))
        motion[:, FREQUENCY] = velocity - acceleration * view.lead
        motion[:, DRIFT] = acceleration
        is_free = np.isin(range(COUNT), free)
        # `view.first` is the band's frequency in bins of 1 / duration.
        self._doppler = motion * (is_free * view.first / duration)

    def shift(self, values: np.ndarray) -> np.ndarray:
        """The source's values (..., 8) less those that the detector sees. The sky is the same."""
        travel, _, _ = wave_axes(values[..., LONGITUDE], values[..., LATITUDE])
        return np.asarray(travel @ self._doppler)

    def seen(self, values: np.ndarray) -> np.ndarray:
        """From the source's values to what the detector sees."""
        return np.asarray(values - self.shift(values))

    def emitted(self, seen: np.ndarray) -> np.ndarray:
        """The inverse of `seen`."""
        return np.asarray(seen + self.shift(seen))


class _Posterior:
    """The posterior at the chains' points, and their starts.

    A point holds the `columns` of the eight values, as the detector sees them. Those are the free
    intrinsic parameters if the amplitudes are summed over, and else all the free ones.
    """

    def __init__(
        self, view: BinaryView, priors: Priors, peaks: Fits, random: np.random.Generator
    ) -> None:
        self._view = view
        self._priors = priors
        self._peaks = peaks
        self._random = random
        self._frame = _DetectorFrame(view, priors.free)
        self._intrinsic = [column for column in range(COUNT)[INTRINSIC] if column in priors.free]
        self.sums_amplitudes = bool(self._intrinsic) and can_sum(priors, peaks.first_binaries[0])
        self.columns = self._intrinsic if self.sums_amplitudes else priors.free

    def evaluate(self, points: np.ndarray) -> Evaluation:
        """The posterior at points (n, columns)."""
        values = self._frame.emitted(self._priors.completed(points, self.columns))
        log_posterior = self._priors.log_density(values, self.columns)
        log_likelihood = np.zeros(len(points))
        inside = np.isfinite(log_posterior)
        if not inside.any():
            return Evaluation(log_posterior, log_likelihood, values)
        if self.sums_amplitudes:
            products = self._view.products(self._view.polarizations(values[inside]))
            summed = summed_over_amplitudes(products, self._priors, self._random)
            log_posterior[inside] += summed.log_evidence
            log_likelihood[inside] = summed.log_likelihood
            values[inside] = with_amplitudes(values[inside], summed.amplitudes)
        else:
            log_likelihood[inside] = self._view.log_likelihood(values[inside])
            log_posterior += log_likelihood
        return Evaluation(log_posterior, log_likelihood, values)

    def start(self, count: int) -> np.ndarray:
        """So many points (count, columns) near the peaks and within the priors."""
        values = self._priors.drawn(self._random, (count,))
        columns = self._intrinsic
        if columns:
            points = self.peak_mixture.drawn(_SPARE_DRAWS * count, self._random)
            draws = self._frame.emitted(self._priors.completed(points, columns))
            allowed = draws[self._priors.inside(draws, columns)]
            if not allowed.size:
                allowed = self._peaks.first_binaries[:1]
            # `resize` repeats the allowed draws if they are too few, and cuts them if too many.
            values[:, columns] = np.resize(allowed, values.shape)[:, columns]
        if not self.sums_amplitudes:
            values = self._scattered(self._with_good_amplitudes(values))
        return self._frame.seen(values)[:, self.columns]

    @cached_property
    def peak_mixture(self) -> Mixture:
        """The Laplace approximation of each peak, in the free intrinsic parameters."""
        columns = self._intrinsic
        axes = [column - INTRINSIC.start for column in columns]
        values = self._peaks.first_binaries
        covariances = np.linalg.inv(self._peaks.fisher[:, axes][:, :, axes])
        # A peak's mass is its likelihood, exp(statistic / 2), times the root of its determinant.
        log_masses = (self._peaks.statistics + np.linalg.slogdet(covariances).logabsdet) / 2
        # The square root gives a lesser peak a fair trial.
        shares = np.exp((log_masses - log_masses.max()) / 2)

        # The covariances are in `step_units` of the source's own values. The Jacobians carry them
        # to the values that the detector sees, in Hz, Hz/s and radians.
        nudged = values[:, None] + _STEP * np.eye(COUNT)[columns]
        slopes = (self._frame.shift(nudged) - self._frame.shift(values)[:, None]) / _STEP
        units = step_units(self._view)[axes]
        jacobians = units[:, None] * (np.eye(len(columns)) - slopes[..., columns])
        covariances = jacobians.swapaxes(1, 2) @ covariances @ jacobians
        centres = self._frame.seen(values)[:, columns]
        mixture = Mixture(centres, covariances, shares, self._priors.periods[columns])
        if not self.sums_amplitudes:
            return mixture
        # The amplitudes' prior may change a peak's mass by orders of magnitude.
        return self._with_skirts(mixture).reweighted(
            lambda points: self.evaluate(points).log_posterior, self._random
        )

    def _with_skirts(self, mixture: Mixture) -> Mixture:
        """The peaks' mixture, with ever wider copies of the face-on ones.

        About such a peak the posterior falls only as a power of the angle on the sky. A chain would
        stick there if the jumps had no such shape.
        """
        on_the_sky = np.isin(self._intrinsic, [LONGITUDE, LATITUDE])
        is_face_on = (self._peaks.amplitudes[:, 0] == 0).any(axis=1)
        centres, covariances = list(mixture.centres), list(mixture.covariances)
        factors = np.where(on_the_sky, _SKIRT_STEP, 1.0)
        for peak in np.flatnonzero(is_face_on & on_the_sky.any()):
            covariance = covariances[peak]
            while np.diag(covariance)[on_the_sky].min() < _WIDEST_SKIRT**2:
                covariance = covariance * np.outer(factors, factors)
                centres.append(centres[peak])
                covariances.append(covariance)
        shares = np.ones(len(centres))
        return Mixture(np.array(centres), np.array(covariances), shares, mixture.periods)

    def _with_good_amplitudes(self, values: np.ndarray) -> np.ndarray:
        """For each chain, the best of many orientations from the prior, at its best amplitude.

        Values (chains, 8) keep their intrinsic parameters. The likelihood is quadratic in the
        strain, so the best one is a unit template's overlap over its norm.
        """
        products = self._view.products(self._view.polarizations(values))
        trials = self._priors.drawn(self._random, (len(values), _ORIENTATIONS))
        trials[..., INTRINSIC] = values[:, None, INTRINSIC]
        trials[..., AMPLITUDE] = 0.0
        of_unit_strain = circular_amplitudes(trials)
        norms = np.vecdot(of_unit_strain, of_unit_strain @ products.gram.swapaxes(1, 2)).real
        overlaps = np.vecdot(of_unit_strain, products.overlaps[:, None]).real
        best_strains = np.maximum(overlaps / norms, _NO_STRAIN)
        trials[..., AMPLITUDE] = np.clip(np.log(best_strains), *self._priors.bounds[AMPLITUDE])
        log_likelihood = log_likelihoods(circular_amplitudes(trials), products)
        return np.asarray(trials[np.arange(len(values)), log_likelihood.argmax(axis=1)])

    def _scattered(self, values: np.ndarray) -> np.ndarray:
        """Values that differ, within the priors. Chains that start as one could never move."""
        free = self._priors.free
        low, high = self._priors.limits[free].T
        precisions = np.diag(self._view.fisher_matrix(values[0], free)) + _LEAST_PRECISION
        widths = np.minimum(precisions**-0.5, self._priors.widths[free] / _PRIOR_PARTS)
        nudges = _SCATTER * widths * self._random.standard_normal((len(values), len(free)))
        nudged = values[:, free] + nudges
        would_leave = (nudged < low) | (nudged > high)
        scattered = values.copy()
        scattered[:, free] += np.where(would_leave, -nudges, nudges)
        return scattered

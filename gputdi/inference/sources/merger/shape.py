"""Fits a merger's masses, spins and time, with a free amplitude for each harmonic.

The amplitudes stand for the distance and the five angles, and are projected out. That leaves five
coordinates, with far fewer peaks than all eleven have. Such a fit is a shape.

The five are the intrinsic coordinates of a chart without priors: the logarithms of the chirp mass
in solar masses and of the mass ratio, the two spins, and the seconds from `chart.time`. The
candidate is the scan's peak, with a time and a total mass in seconds. The bank is the grid of
templates that gives the starts.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gputdi.inference.optimize import LeastSquares, Minimum, by_chi_square, descend, distinct_minima
from gputdi.inference.sources.merger.bank import Starts
from gputdi.inference.sources.merger.chart import Chart
from gputdi.inference.sources.merger.laplace import PRIOR_WIDTHS
from gputdi.inference.sources.merger.parameters import (
    COUNT,
    DISTANCE,
    INTRINSIC,
    TIME,
    mass_in_seconds,
)
from gputdi.inference.sources.merger.scan import Candidate, polarized_responses
from gputdi.inference.sources.merger.templates import MergerTemplates, last_part
from gputdi.inference.views.wide import WideView
from gputdi.model.sources.black_holes import LARGEST_MASS_RATIO, LARGEST_SPIN, fade_at
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.model.sources.surrogate import surrogate_points

# The bank's best starts are tried in up to so many groups.
_GROUPS = 4
# A group has so many starts.
_STARTS = 6
# So many of a group's rough fits are finished.
_FINISHED = 2
# Below this SNR the search keeps up to so many shapes.
_FAINT = 100.0
_MOST_SHAPES = 3
# A faint fit is worth more starts if it gains this tuned share of what the rival model gains.
_SHARE_OF_THE_RIVAL = 0.5
# Free amplitudes may favour a wrong shape by this much in chi squared.
_PLAUSIBLE = 25.0
# Two shapes are distinct if they lie so many standard errors apart.
_DISTINCT_SIGMAS = 3.0
# A fit leaves only noise if its chi squared is within so many standard deviations of the noise's.
_SIGMAS = 3.0
# Free harmonics take the response as that to long waves, and so miss up to this share of a signal.
_UNMODELLED = 1e-3
# In seconds. Below this total mass the waves are short, and that share grows as the inverse square.
_SHORT_WAVES = 5.0
# The steps for derivatives in the five coordinates. The time's is in total masses.
_STEPS = np.array([1e-7, 1e-5, 1e-5, 1e-5, 1e-4])
# The chirp mass may lie within these factors of e from the candidate's total mass.
_CHIRP_MASS_RANGE = np.array([-4.0, 1.0])
# In Gpc: the distance that a shape is given before its angles are fitted.
_COMMON_DISTANCE = 20.0
# The lower limit on the logarithm of the mass ratio, just short of equal masses.
_LEAST_LN_RATIO = 0.01
# This is added to the diagonal of the rows' correlations, since a row may vanish or repeat another.
_RIDGE = 1e-8

# Descents, with tuned limits on their rounds and on a step's gain in chi squared.
_rough_descent = partial(descend, rounds=6, tolerance=1.0)
_full_descent = partial(descend, rounds=30, tolerance=0.3)
_refining_descent = partial(descend, rounds=15, tolerance=0.3)


class MergerShape(NamedTuple):
    """A fit of a merger's masses, spins and time."""

    point: np.ndarray  # in the chart without priors about the candidate's time, at arbitrary angles
    gain: float  # in chi squared, on the last part of the merger


def fitted_shapes(
    templates: MergerTemplates,
    part: WideView,
    candidate: Candidate,
    starts: Starts,
    rival_gain: float,
) -> list[MergerShape]:
    """The fits of a candidate that may be right, in a view of its last part on the host.

    The first has the highest gain. More starts are tried until the fit leaves only noise, or a
    rival model does. That is the best glitch, which lowers chi squared by `rival_gain`.

    `starts.overall` is the bank's ranking. `starts.by_loudest` has one ranking for each harmonic
    that may be the loudest, and serves a faint signal.
    """
    chart = templates.chart(candidate.time)
    problem = _free_harmonics(templates, part, chart, candidate.mass)
    of_the_data = part.snr_of(part.data) ** 2  # chi squared with no signal
    good_enough = _most_of_noise(part) + _unmodelled_share(candidate.mass) * of_the_data

    fits: list[Minimum] = []
    for first in range(0, min(_GROUPS * _STARTS, len(starts.overall)), _STARTS):
        group = starts.overall[first : first + _STARTS]
        fits = by_chi_square(fits + _finished_fits(problem, group))
        # Stop once either the best fit or the glitch leaves no more than noise and model error.
        if min(fits[0].chi_square, of_the_data - rival_gain) < good_enough:
            break

    best_gain = of_the_data - fits[0].chi_square
    # In a faint signal one harmonic can pass for another of a binary with other masses.
    is_faint = best_gain < _FAINT**2
    # If a glitch fits far better, no other shape will catch up with it.
    may_be_a_merger = best_gain > _SHARE_OF_THE_RIVAL * rival_gain
    if is_faint and may_be_a_merger:
        for ranked in starts.by_loudest:
            fits += _finished_fits(problem, ranked[:_STARTS])
        kept = distinct_minima(fits, _PLAUSIBLE, _DISTINCT_SIGMAS)[:_MOST_SHAPES]
    else:
        kept = fits[:1]
    return [MergerShape(_with_angles(fit.point), of_the_data - fit.chi_square) for fit in kept]


def _finished_fits(problem: LeastSquares, starts: np.ndarray) -> list[Minimum]:
    """Descend roughly from all starts (n, 5), and finish the most promising. The best is first."""
    rough = by_chi_square([_rough_descent(problem, start) for start in starts])
    return by_chi_square([_full_descent(problem, fit.point) for fit in rough[:_FINISHED]])


def refitted_on(
    templates: MergerTemplates, view: WideView, chart: Chart, point: np.ndarray, length: float
) -> np.ndarray:
    """A shape's point (11,), fitted again on the last `length` total masses before the merger.

    The chart has no priors, and the view is on the host.
    """
    mass = mass_in_seconds(chart.values(point))
    problem = _free_harmonics(templates, last_part(view, chart.time, mass, length), chart, mass)
    return _with_angles(_refining_descent(problem, point[INTRINSIC]).point)


def _most_of_noise(view: WideView) -> float:
    """The highest chi squared that noise alone is likely to have."""
    # Each complex bin has two degrees of freedom. The taper and the padding leave `duty` of those.
    duty = float(np.mean(view.taper**2)) * view.sampling.size / view.length
    mean = 2 * view.data.size * duty
    return float(mean + _SIGMAS * math.sqrt(2 * mean))


def _unmodelled_share(mass: float) -> float:
    """The share of a signal's squared SNR that a fit may miss, for a total mass in seconds."""
    return _UNMODELLED * (1 + (_SHORT_WAVES / mass) ** 2)


def _with_angles(intrinsic: np.ndarray) -> np.ndarray:
    """A point (11,) with these intrinsic coordinates (5,), a common distance and angles of 1."""
    point = np.ones(COUNT)
    point[INTRINSIC] = intrinsic
    point[DISTANCE] = math.log(_COMMON_DISTANCE)
    return point


def _free_harmonics(
    templates: MergerTemplates, view: WideView, chart: Chart, mass: float
) -> LeastSquares:
    """The least-squares problem in the five intrinsic coordinates of a chart without priors.

    Its residual is the view's data less the best sum of the harmonics, each in both polarisations.
    `mass` is a rough total mass in seconds, which sets the limits and the steps.
    """
    from scipy.fft import fft

    start, fs, size = view.sampling
    responses = polarized_responses(templates, view, chart.time)
    data = view.data.ravel()
    times = start - chart.time + np.arange(size) / fs
    surrogate = templates.rough_surrogate

    def residual(intrinsic: np.ndarray) -> np.ndarray:
        point = _with_angles(intrinsic)
        values = chart.values(point)
        own_mass = mass_in_seconds(values)
        unit_times = (times - point[TIME]) / own_mass
        _, amplitude, phase = surrogate.harmonics(surrogate_points(values[None])[0], unit_times)
        amplitude = amplitude * fade_at(np.gradient(phase, axis=1) / (2 * np.pi))
        spectra = fft(amplitude * np.exp(1j * phase) * view.taper, view.length)[:, view.bins]
        # Each harmonic has a row for each polarisation.
        return _left_by(data, (spectra[:, None, None] * responses).reshape(-1, data.size))

    def residuals(points: np.ndarray) -> np.ndarray:
        return np.array([residual(point) for point in points])

    chirp_masses = math.log(mass / SOLAR_MASS) + _CHIRP_MASS_RANGE
    ratios = [_LEAST_LN_RATIO, math.log(LARGEST_MASS_RATIO)]
    spins = [-LARGEST_SPIN, LARGEST_SPIN]
    # A hidden merger may come as long after the view as the view lasts.
    merger_times = [times[0], max(times[-1], 0.0) + size / fs]
    limits = np.array([chirp_masses, ratios, spins, spins, merger_times])
    units = np.array([1, 1, 1, 1, mass])  # the time's step and width are in total masses
    return LeastSquares(residuals, _STEPS * units, limits, PRIOR_WIDTHS[INTRINSIC] * units)


def _left_by(data: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The data (n,) less the best complex sum of some rows (rows, n).

    The rows are overwritten: they are normalised in place, which saves a copy at every point.
    """
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    gram = rows.conj() @ rows.T + _RIDGE * np.eye(len(rows))
    amplitudes = np.linalg.solve(gram, rows.conj() @ data)
    return np.asarray(data - amplitudes @ rows)

"""Fits a merger's masses, spins and time, with a free amplitude for each harmonic.

The amplitudes stand for the distance and the five angles, and are projected out. That leaves five
coordinates, with far fewer peaks than all eleven have. Such a fit is a shape.

The five are the intrinsic coordinates of a chart without priors: the logarithms of the chirp mass
in solar masses and of the mass ratio, the two spins, and the seconds from `chart.time`. The
candidate is the scan's peak, with a time and a total mass in seconds. The bank is the grid of
templates that gives the starts.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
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
    MASS1,
    MASS2,
    mass_in_seconds,
)
from gputdi.inference.sources.merger.scan import (
    Candidate,
    derivatives_taken,
    polarized_responses,
    spin_of_the_arms,
)
from gputdi.inference.sources.merger.templates import MergerTemplates, last_part
from gputdi.inference.views.wide import WideView
from gputdi.model.sources.black_holes import LARGEST_MASS_RATIO, LARGEST_SPIN, fade_at
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.model.sources.surrogate import SPLINE_DEGREE, surrogate_points
from gputdi.spectra.tapers import smooth_step

# The bank's best starts are tried in up to so many rounds, with a group from each of its rankings.
_ROUNDS = 4
# A group has so many starts.
_STARTS = 6
# So many of a group's rough fits are finished.
_FINISHED = 2
# In total masses: the length of the waves that are fitted first. Each later fit's is so many times
# as long, and rises over this share of it.
_FIRST_LENGTH = 1500.0
_GROWTH = 2.0
_RISE_SHARE = 0.4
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
# Waves are sampled at so many times the view's highest frequency, or so often in a total mass if
# that is less.
_RATE_OVER_THE_BAND = 2.0
_SAMPLES_A_MASS = 0.6
# Complex samples hold frequencies up to their rate. With this factor, waves are faded out by then.
_FADED_BY_THE_RATE = 0.65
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
    problems = [
        _free_harmonics(templates, part, chart, candidate.mass, length)
        for length in _growing_lengths(part, candidate)
    ]
    of_the_data = part.snr_of(part.data) ** 2  # chi squared with no signal
    good_enough = most_of_noise(part) + _unmodelled_share(candidate.mass) * of_the_data

    fits: list[Minimum] = []
    groups = _groups_of(starts)
    for group in groups:
        fits = by_chi_square(fits + _finished_fits(problems, group))
        # Stop once either the best fit or the glitch leaves no more than noise and model error.
        if min(fits[0].chi_square, of_the_data - rival_gain) < good_enough:
            break

    best_gain = of_the_data - fits[0].chi_square
    # In a faint signal one harmonic can pass for another of a binary with other masses.
    is_faint = best_gain < _FAINT**2
    # If a glitch fits far better, no other shape will catch up with it.
    may_be_a_merger = best_gain > _SHARE_OF_THE_RIVAL * rival_gain
    if is_faint and may_be_a_merger:
        for group in islice(groups, len(starts.by_loudest)):
            fits += _finished_fits(problems, group)
        kept = distinct_minima(fits, _PLAUSIBLE, _DISTINCT_SIGMAS)[:_MOST_SHAPES]
    else:
        kept = fits[:1]
    return [MergerShape(_with_angles(fit.point), of_the_data - fit.chi_square) for fit in kept]


def _groups_of(starts: Starts) -> Iterator[np.ndarray]:
    """Groups of starts (n, 5), the likeliest first. No start comes twice."""
    tried: set[tuple[float, ...]] = set()
    for first in range(0, _ROUNDS * _STARTS, _STARTS):
        for ranked in (starts.overall, *starts.by_loudest):
            group = [row for row in ranked[first : first + _STARTS] if tuple(row) not in tried]
            tried.update(map(tuple, group))
            if group:
                yield np.array(group)


def _growing_lengths(part: WideView, candidate: Candidate) -> Iterator[float]:
    """The seconds before the merger over which waves are fitted in turn. The last has no limit.

    The bank's starts hold only for a merger's end, and a light one's part has far more cycles.
    """
    length = _FIRST_LENGTH * candidate.mass
    # An inspiral's starts were matched over the whole part.
    while candidate.edge is None and _GROWTH * length < candidate.time - part.sampling.start:
        yield length
        length *= _GROWTH
    yield math.inf


def _finished_fits(problems: list[LeastSquares], starts: np.ndarray) -> list[Minimum]:
    """Descend roughly from all starts (n, 5), and finish the most promising in each problem."""
    fits = by_chi_square([_rough_descent(problems[0], start) for start in starts])[:_FINISHED]
    for problem in problems:
        fits = [_full_descent(problem, fit.point) for fit in fits]
    return fits


def refitted_on(
    templates: MergerTemplates, view: WideView, chart: Chart, point: np.ndarray, length: float
) -> np.ndarray:
    """A shape's point (11,), fitted again on the last `length` total masses before the merger.

    The chart has no priors, and the view is on the host.
    """
    mass = mass_in_seconds(chart.values(point))
    problem = _free_harmonics(templates, last_part(view, chart.time, mass, length), chart, mass)
    return _with_angles(_refining_descent(problem, point[INTRINSIC]).point)


def most_of_noise(view: WideView) -> float:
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
    templates: MergerTemplates, view: WideView, chart: Chart, mass: float, length: float = math.inf
) -> LeastSquares:
    """The least-squares problem in the five intrinsic coordinates of a chart without priors.

    Its residual is the view's data less the best sum of the harmonics, each in both polarisations.
    `mass` is a rough total mass in seconds, which sets the limits and the steps. The waves rise
    from `length` seconds before the chart's time.
    """
    from scipy.fft import fft, next_fast_len
    from scipy.interpolate import BSpline

    start, fs, size = view.sampling
    plus, cross = polarized_responses(templates, view, chart.time)
    responses = np.array([plus + 1j * cross, plus - 1j * cross])
    trends = _trend_rows(view)
    data = _without(trends, view.data.reshape(1, -1))[0]
    # Complex waves need fewer samples than the data have. Any count gives the same bins.
    period = view.length / fs
    count = next_fast_len(max(view.bins.stop, math.ceil(period * _rate_for(view, mass))))
    since_start = np.arange(count) * period / count
    taper = np.interp(since_start, np.arange(size) / fs, view.taper, right=0.0)
    times = start - chart.time + since_start
    taper *= smooth_step((1 + times / length) / _RISE_SHARE)
    # The data were tapered after the response. A ramp may be shorter than a heavy binary's cycle,
    # so the waves are differenced before the taper, as in TDI, and the response makes up the rest.
    order = derivatives_taken(templates, chart.time)
    step = period / count
    responses /= (2j * np.sin(np.pi * view.f * step)) ** order
    wave_times = times[0] + (np.arange(count + order) - order / 2) * step
    # TianQin's arms turn far during a heavy binary's last orbits.
    turns = np.exp(2j * spin_of_the_arms(templates, chart.time) * times)
    windows = taper * np.array([turns, turns.conj()])
    # The earliest time is that of the lightest binary which merges last.
    earliest = (times[0] - _latest_merger(times)) / mass / math.exp(_CHIRP_MASS_RANGE[0])
    surrogate = templates.rough_surrogate.since(earliest)
    knots, coefficients = surrogate.as_b_splines()

    def residual(unit_times: np.ndarray, splines: np.ndarray) -> np.ndarray:
        wave = BSpline.construct_fast(knots, splines, SPLINE_DEGREE)
        cycles, real, imaginary = wave(np.clip(unit_times, knots[0], knots[-1])).transpose(1, 2, 0)
        fade = fade_at(np.gradient(cycles, axis=1) * _FADED_BY_THE_RATE)
        waves = (real + 1j * imaginary) * fade * np.exp(2j * np.pi * cycles)
        # Each harmonic has a row for each circular polarisation.
        spectra = fft(np.diff(waves, order)[:, None] * windows)[..., view.bins]
        rows = (spectra[:, :, None] * responses).reshape(-1, data.size)
        return _left_by(data, _without(trends, rows))

    def residuals(points: np.ndarray) -> np.ndarray:
        values = chart.values(np.array([_with_angles(point) for point in points]))
        masses = (values[:, MASS1] + values[:, MASS2]) * SOLAR_MASS
        unit_times = (wave_times - points[:, -1:]) / masses[:, None]
        terms = surrogate.monomials(surrogate_points(values))
        return np.array(list(map(residual, unit_times, np.tensordot(terms, coefficients, 1))))

    chirp_masses = math.log(mass / SOLAR_MASS) + _CHIRP_MASS_RANGE
    ratios = [_LEAST_LN_RATIO, math.log(LARGEST_MASS_RATIO)]
    spins = [-LARGEST_SPIN, LARGEST_SPIN]
    merger_times = [times[0], _latest_merger(times)]
    limits = np.array([chirp_masses, ratios, spins, spins, merger_times])
    units = np.array([1, 1, 1, 1, mass])  # the time's step and width are in total masses
    return LeastSquares(residuals, _STEPS * units, limits, PRIOR_WIDTHS[INTRINSIC] * units)


def _rate_for(view: WideView, mass: float) -> float:
    """In Hz: the rate at which complex waves of about this mass do not alias into the view."""
    return float(min(_RATE_OVER_THE_BAND * view.f[-1], _SAMPLES_A_MASS / mass))


def _latest_merger(times: np.ndarray) -> float:
    """A hidden merger may come as long after a view's times as they last."""
    return float(max(times[-1], 0.0) + np.ptp(times))


def _trend_rows(view: WideView) -> np.ndarray:
    """Orthonormal rows (n, points) whose complex multiples span the view's free trends."""
    if view.trend_axes is None:
        return np.zeros((0, view.data.size))
    count, _, bins = view.trend_axes.shape
    whole = np.pad(view.trend_axes, [(0, 0), (0, 0), (0, view.data.shape[1] - bins)])
    return np.linalg.qr(whole.reshape(count, -1).T).Q.T


def _without(axes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows (n, points) less their parts along some orthonormal axes (count, points)."""
    return rows - (rows.conj() @ axes.T).conj() @ axes if len(axes) else rows


def _left_by(data: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The data (n,) less the best complex sum of some rows (rows, n).

    The rows are overwritten: they are normalised in place, which saves a copy at every point.
    """
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    gram = rows.conj() @ rows.T + _RIDGE * np.eye(len(rows))
    amplitudes = np.linalg.solve(gram, rows.conj() @ data)
    return np.asarray(data - amplitudes @ rows)

"""From a merger's masses and spins to every mode of its posterior.

The angles are fitted on the last part of the signal. The fit then takes in ever more of the
inspiral, and at last tries all the images of the sky: the directions that the constellation
hardly tells apart. A mode is a `Minimum`, whose point has a chart's eleven coordinates.

The chart turns points into a user's values, and its `time` is near the merger's. A shape is a fit
of the masses, the spins and the time alone. A heterodyne is a fast likelihood near some reference
values, in one part of the data. Lengths are in total masses before the merger.
"""

from functools import partial

import numpy as np

from gputdi.inference.optimize import LeastSquares, Minimum, by_chi_square, descend, distinct_minima
from gputdi.inference.sampling.proposals import wrapped
from gputdi.inference.sources.merger.chart import Chart, phase_images
from gputdi.inference.sources.merger.heterodyne import Heterodyne
from gputdi.inference.sources.merger.laplace import least_squares
from gputdi.inference.sources.merger.parameters import (
    DISTANCE,
    MASSES_AND_SPINS,
    ORIENTATION,
    mass_in_seconds,
)
from gputdi.inference.sources.merger.shape import MergerShape, refitted_on
from gputdi.inference.sources.merger.templates import MergerTemplates, last_part
from gputdi.inference.sources.merger.valleys import other_valleys
from gputdi.inference.views.wide import WideView
from gputdi.model.sources.black_holes import Knots

# In total masses before the merger: the parts on which the shape's fit is first repeated.
_LENGTHS = 3000.0, 10_000.0
# Each later part is longer than the last by a factor within these limits. The factor is this share
# of the SNR so far, since a faint fit soon loses the phase, and ends on a side peak.
_GROWTHS = 3.0, 20.0
_GROWTH_PER_SNR = 0.06
# The first heterodyne has so many knots for each factor of e in time.
_FIRST_DENSITY = 8.0
# Later ones have this share of the knots that the harmonics themselves need.
_KNOT_SHARE = 0.8
# One that errs by this much in the best mode's log-likelihood is made anew there, up to so often.
_TOLERATED_ERROR = 1.0
_MOST_REFERENCES = 5
# So many orientations are drawn.
_ORIENTATIONS = 1500
# So many of those are fitted with the masses and spins held.
_ROUGHLY_FITTED = 16
# So many of those are then fitted in full.
_FITTED = 4
# A drawn wave that opposes the data has no best distance, and is scaled by this factor instead.
_LEAST_SCALE = 1e-3
# A mode whose chi squared is this far above the least holds none of the posterior.
_PLAUSIBLE = 30.0
# On a part of the inspiral, a mode is followed while it stays within this of the least.
_WORTH_FOLLOWING = 200.0
# The images are tried anew, up to so often, while one of them becomes the best mode.
_IMAGE_ROUNDS = 3
# To count as that, it must lower chi squared by this much.
_CLEARLY_BETTER = 5.0
# A best mode is polished up to so often, until that gains less than this in chi squared.
_MOST_POLISHES = 8
_POLISHED = 0.5
# Two minima are one if they are within so many standard errors of each other.
_SAME_MODE = 2.0
# A fit moves the angles, so a phase that starts behind an image's best one may catch up. It may lag
# in chi squared by these tuned multiples of the margin for modes, and of the image's own misfit.
_LAG_IN_MARGINS = 3
_LAG_IN_MISFITS = 2

# Descents that stop early, with tuned limits on their rounds and on a step's gain in chi squared.
_rough_descent = partial(descend, rounds=12, tolerance=1.0)
_image_descent = partial(descend, rounds=25, tolerance=0.05)


def sky_modes(
    templates: MergerTemplates, view: WideView, chart: Chart, shapes: list[MergerShape]
) -> list[Minimum]:
    """The modes of the posterior on the whole view, in a chart with priors, the best first.

    `shapes` are rival fits of the masses and spins, of which only the likeliest is followed.
    """
    time = chart.time
    heterodyne, modes = _likeliest_shape(templates, view, chart, shapes)
    mass = mass_in_seconds(heterodyne.reference)
    length = _LENGTHS[-1]
    modes = _with_images(heterodyne, chart, modes, _WORTH_FOLLOWING)

    # A part of twice the inspiral's length has no ramp within the record.
    whole_length = 2 * (time - view.sampling.start) / mass
    while True:
        growth = float(np.clip(_GROWTH_PER_SNR * heterodyne.snr, *_GROWTHS))
        length = min(length * growth, whole_length)
        part = last_part(view, time, mass, length)
        # Each longer part is referred to the best mode so far, and all the modes are fitted again.
        heterodyne = _referred_to(chart.values(modes[0].point), part, heterodyne)
        modes = _refitted(heterodyne, chart, points_of(modes))
        if length == whole_length:
            break

    # A better minimum has valleys of its own, and may lie further off than the heterodyne holds.
    for _ in range(_MOST_REFERENCES):
        before = modes[0].chi_square
        modes = _with_other_valleys(heterodyne, chart, modes)
        best = chart.values(modes[0].point)
        has_settled = modes[0].chi_square > before - _CLEARLY_BETTER
        if has_settled and _error_at(best, part, heterodyne) < _TOLERATED_ERROR:
            break
        heterodyne = _referred_to(best, part, heterodyne)
        modes = _refitted(heterodyne, chart, points_of(modes))
    return _with_images(heterodyne, chart, modes, _PLAUSIBLE)


def _referred_to(values: np.ndarray, view: WideView, last: Heterodyne) -> Heterodyne:
    """A heterodyne about values (11,), with the knots that the last one's SNR needs."""
    return Heterodyne(last.templates, view, values, _KNOT_SHARE * Knots.density_for(last.snr))


def _error_at(values: np.ndarray, view: WideView, heterodyne: Heterodyne) -> float:
    """By how much a view's heterodyne misses the dense log-likelihood of some values (11,)."""
    exact = float(view.log_likelihood_of(heterodyne.templates.dense(view, values)))
    chi_square = float((heterodyne.everywhere(values).residuals(values[None]) ** 2).sum())
    # At the reference, the height is exact and chi squared is the target's square.
    return abs(heterodyne.height + (heterodyne.form.target_square - chi_square) / 2 - exact)


def refitted_modes(
    templates: MergerTemplates, view: WideView, chart: Chart, points: np.ndarray
) -> list[Minimum]:
    """The modes near points (n, 11), with their images, in a view whose data or noise have changed.

    The first point is that of the best mode.
    """
    heterodyne = Heterodyne.about(templates, view, chart.values(points[0]))
    return _with_images(heterodyne, chart, _refitted(heterodyne, chart, points), _PLAUSIBLE)


def points_of(modes: list[Minimum]) -> np.ndarray:
    """Where the modes lie, as (n, 11)."""
    return np.array([mode.point for mode in modes])


def _refitted(heterodyne: Heterodyne, chart: Chart, points: np.ndarray) -> list[Minimum]:
    """The modes after new descents from their points (n, 11), which start with the best."""
    best, problem = _polished(heterodyne, chart, points[0])
    goal = best.chi_square + _WORTH_FOLLOWING
    others = [descend(problem, point, goal=goal) for point in points[1:]]
    return _distinct([best, *others], chart, _WORTH_FOLLOWING)


def _with_other_valleys(
    heterodyne: Heterodyne, chart: Chart, modes: list[Minimum]
) -> list[Minimum]:
    """The modes, and those at other masses and spins to which a valley leads from the best."""
    problem = least_squares(heterodyne.everywhere(chart.values(modes[0].point)), chart)
    starts = other_valleys(problem, modes[0], heterodyne.snr)
    found = [_polished(heterodyne, chart, start)[0] for start in starts]
    return _distinct(modes + found, chart, _WORTH_FOLLOWING)


def _polished(
    heterodyne: Heterodyne, chart: Chart, point: np.ndarray
) -> tuple[Minimum, LeastSquares]:
    """The minimum near a point, and a problem whose waveform is exact near that minimum.

    The search's waveform is rough, and exact at one point only. So descents take turns with moving
    that point to where the last one ended.
    """
    for _ in range(_MOST_POLISHES):
        problem = least_squares(heterodyne.touching_at(chart.values(point)), chart)
        at_the_start = (problem.residuals(point[None]) ** 2).sum()
        minimum = descend(problem, point)
        point = minimum.point
        if minimum.chi_square > at_the_start - _POLISHED:
            break
    return minimum, least_squares(heterodyne.everywhere(chart.values(point)), chart)


def _likeliest_shape(
    templates: MergerTemplates, view: WideView, chart: Chart, shapes: list[MergerShape]
) -> tuple[Heterodyne, list[Minimum]]:
    """What `_oriented_shape` gives for the shape that then fits the whole view best."""

    def log_likelihood(fit: tuple[Heterodyne, list[Minimum]]) -> float:
        # Each shape's chi squared is on a part of its own length, so those cannot be compared.
        _, (best, *_) = fit
        return float(view.log_likelihood_of(templates.dense(view, chart.values(best.point))))

    fits = [_oriented_shape(templates, view, chart, shape) for shape in shapes]
    return fits[0] if len(fits) == 1 else max(fits, key=log_likelihood)


def _oriented_shape(
    templates: MergerTemplates, view: WideView, chart: Chart, shape: MergerShape
) -> tuple[Heterodyne, list[Minimum]]:
    """Refine a shape on longer parts of the signal, and then fit its distance and its angles.

    The result is the heterodyne of the longest of those parts, and the modes that were found in it.
    """
    # A shape's point is in the chart without priors, whose axes may differ from those of `chart`.
    # So it passes through the values, which all charts share. Shapes are fitted on the host.
    plain_chart = templates.chart(chart.time)
    point = shape.point
    for length in _LENGTHS:
        point = refitted_on(templates, view.on(np), plain_chart, point, length)
    values = plain_chart.values(point)
    part = last_part(view, chart.time, mass_in_seconds(values), _LENGTHS[-1])
    heterodyne = Heterodyne(templates, part, values, _FIRST_DENSITY)
    return heterodyne, _oriented(heterodyne.everywhere(values), chart, chart.points(values))


def _best_orientations(heterodyne: Heterodyne, chart: Chart, point: np.ndarray) -> np.ndarray:
    """Copies (n, 11) of a point with the drawn angles that match best, at their best distances."""
    draws = chart.priors.drawn(np.random.default_rng(0), (_ORIENTATIONS,))
    points = np.tile(point, (_ORIENTATIONS, 1))
    points[:, ORIENTATION] = draws[:, ORIENTATION]
    data = heterodyne.data()
    # A residual is the data less the wave, so this gives each draw's whitened wave.
    waves = data - heterodyne.residuals(chart.values(points))
    overlaps = waves @ data
    norms = (waves * waves).sum(axis=1)
    # A wave falls as one over the distance, whose logarithm is the coordinate.
    best_scales = np.maximum(overlaps / norms, _LEAST_SCALE)
    points[:, DISTANCE] -= np.log(best_scales)
    snrs = overlaps / np.sqrt(norms)
    return points[np.argsort(-snrs)[:_ROUGHLY_FITTED]]


def _oriented(heterodyne: Heterodyne, chart: Chart, point: np.ndarray) -> list[Minimum]:
    """The modes near a point (11,) of which only the masses, the spins and the time are known."""
    point = np.clip(point, *chart.limits.T)
    starts = _best_orientations(heterodyne, chart, point)

    problem = least_squares(heterodyne, chart)
    # Equal limits hold the masses and spins, while rough fits pick the starts to finish.
    held_limits = problem.limits.copy()
    held_limits[MASSES_AND_SPINS] = point[MASSES_AND_SPINS, None]
    held = problem._replace(limits=held_limits)
    rough = [_rough_descent(held, start) for start in starts]
    fits = [descend(problem, fit.point) for fit in by_chi_square(rough)[:_FITTED]]
    return _distinct(fits, chart, _WORTH_FOLLOWING)


def _with_images(
    heterodyne: Heterodyne, chart: Chart, modes: list[Minimum], margin: float
) -> list[Minimum]:
    """Fit the images of the best mode and add them, again if one becomes clearly the best.

    The modes come and go with the best first. Those within `margin` of it in chi squared are kept.
    """
    for _ in range(_IMAGE_ROUNDS):
        best, problem = _polished(heterodyne, chart, modes[0].point)
        # A descent is given up once it has no hope of ending within the margin.
        goal = best.chi_square + margin
        others = [_image_descent(problem, mode.point, goal=goal) for mode in modes[1:]]
        found = [
            _image_descent(problem, start, goal=goal)
            for image in chart.sky_images(best.point)
            for start in _hopeful_phases(problem, image, best, margin)
        ]
        modes = _distinct([best, *others, *found], chart, margin)
        if modes[0].chi_square > best.chi_square - _CLEARLY_BETTER:
            break
    return modes


def _hopeful_phases(
    problem: LeastSquares, image: np.ndarray, best: Minimum, margin: float
) -> np.ndarray:
    """Those of the four `phase_images` of a sky's image (11,) that are worth a fit, as (n, 11).

    A fit is of use if it ends within `margin` in chi squared of `best`, the best mode so far. The
    four have the same 22 harmonic, and differ by quarter turns of the polarisation and the phase.
    """
    variants = np.clip(phase_images(image), *problem.limits.T)
    chi_squares = (problem.residuals(variants) ** 2).sum(axis=1)
    lags = chi_squares - chi_squares.min()
    # The worse the image fits as it stands, the more a fit may change the order of its phases.
    misfit = chi_squares.min() - best.chi_square
    allowed_lag = _LAG_IN_MARGINS * margin + _LAG_IN_MISFITS * misfit
    return np.asarray(variants[lags < allowed_lag])


def _distinct(modes: list[Minimum], chart: Chart, margin: float) -> list[Minimum]:
    """`distinct_minima` in a chart, whose angles are periodic."""
    shortest = partial(wrapped, periods=chart.priors.periods)
    return distinct_minima(modes, margin, _SAME_MODE, shortest)

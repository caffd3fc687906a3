"""Finds the other binaries in a source's band, so that they do not bias its fit.

Values are a binary's eight parameters. `leftover` is the grid search of what the binaries fitted so
far leave. Its `false_alarm` also judges any other gain in the F-statistic, with the same trials.

The `surroundings` are the source's default priors, widened to hold the user's and any binary that
can overlap them in frequency. A bin is 1 / duration. A fit's `contributions` are what its statistic
loses without each binary.
"""

from typing import NamedTuple

import numpy as np

from gputdi.inference.noise.check import NoiseCheck
from gputdi.inference.priors import Priors
from gputdi.inference.sources.base import FALSE_ALARM_RATE
from gputdi.inference.sources.galactic.climbing import Constraints, Fits, climb, tangents
from gputdi.inference.sources.galactic.f_statistic import (
    GridSearch,
    constraints_of,
    peaks_from,
    search,
)
from gputdi.inference.sources.galactic.parameters import (
    AMPLITUDE,
    DRIFT,
    FREQUENCY,
    REVERSED_DRIFT,
    binary_priors,
    radiative_drift,
)
from gputdi.inference.sources.galactic.sky_grid import mirrored
from gputdi.inference.sources.galactic.view import BinaryView
from gputdi.utils.arrays import namespace

# A band with so many counts as crowded, and no more are sought.
MOST_NEIGHBOURS = 8
# So many peaks of the residual are each tried in a joint fit.
_TRIED = 8
# A neighbour is also tried at the source's own place, so many bins away.
_TWIN_BINS = np.array([-2.6, -1.8, -1.0, 1.0, 1.8, 2.6])
# A joint fit takes up to so many steps, and stops once one promises less than this statistic.
_JOINT_ROUNDS = 40
_JOINT_TOLERANCE = 0.05
# Each binary is tried on so many other skies, in up to so many rounds.
_SKIES_TRIED = 16
_SKY_ROUNDS = 4
# That is done for up to so many neighbours. It takes a search for each, whenever one is added.
_FEW_NEIGHBOURS = 3
# As a share of the frequency: the most by which the orbit's Doppler shift differs between skies.
_DOPPLER_SPREAD = 2e-4
# A joint fit whose statistic is within this of the best may well be the true one.
_RIVAL = 20.0
# In bins, bins a record and radians: how far a neighbour's error can still be taken as linear.
_LINEAR_WITHIN = np.array([0.5, 1.0, 0.3, 0.3])
# The prior on a neighbour's amplitudes is so many times as wide as they are large.
_AMPLITUDE_WIDTH = 10
# In a rival fit whose source differs by more than this in ln A, the binaries have changed places.
_SAME_SOURCE = 0.3


class Neighbourhood(NamedTuple):
    """The binaries of a band, fitted together and free of the source's own priors."""

    fit: Fits  # a single fit, whose first binary is the source unless `is_displaced`
    is_displaced: bool  # whether the others explain what was taken for the source
    rivals: np.ndarray  # (n, binaries, 8): other fits that are nearly as good

    @property
    def others(self) -> slice:
        """The neighbours among the fit's binaries."""
        return slice(0 if self.is_displaced else 1, None)

    @property
    def source(self) -> np.ndarray:
        """The values of the fit's first binary."""
        return np.asarray(self.fit.values[0])

    @property
    def neighbours(self) -> np.ndarray:
        """The neighbours' values, as (n, 8)."""
        return self.fit.values[self.others]


def fit_neighbourhood(
    view: BinaryView, surroundings: Priors, peaks: np.ndarray, noise: NoiseCheck
) -> Neighbourhood:
    """Search the residual within `surroundings`, add its best binary and refit, until it is noise.

    `peaks` holds the values (n, 8) that were found for the source.
    """
    for_neighbours = _with_usual_drifts(surroundings)
    of_source = constraints_of(surroundings)
    neighbour_limits = constraints_of(for_neighbours).limits
    starts = np.vstack([peaks[:_TRIED], mirrored(peaks[:1], view.plan.frame)])
    fit = peaks_from(view, surroundings, starts).best()
    around = Neighbourhood(fit, is_displaced=False, rivals=fit.values[None])

    for _ in range(MOST_NEIGHBOURS):
        known = around.fit.values
        leftover = search(view.minus(view.summed_template(known)), for_neighbours)
        starts = np.array(
            [np.vstack([known, trial]) for trial in _trials(view, leftover, known, noise)]
        )
        # One row of limits for the source, and one for each neighbour, the new one included.
        limits = np.array([of_source.limits] + [neighbour_limits] * len(known))
        constraints = of_source._replace(limits=limits)
        fits = climb(view, starts, constraints, _JOINT_ROUNDS, _JOINT_TOLERANCE, _RIVAL)

        gain = fits.statistics.max() - around.fit.statistics
        if leftover.false_alarm(noise, gain) >= FALSE_ALARM_RATE:
            break
        around = around._replace(fit=fits.best(), rivals=fits.near_the_highest(_RIVAL).values)
        around = _without_needless(view, around, constraints, leftover, noise)
        # At once, or else what a wrong sky leaves of a loud binary would pass for another.
        if 0 < len(around.neighbours) <= _FEW_NEIGHBOURS:
            around = _on_their_best_skies(view, around, surroundings)
    return around


def with_source_in_band(
    view: BinaryView, around: Neighbourhood, surroundings: Priors, band: np.ndarray
) -> Neighbourhood:
    """The same binaries, with one in a band (2,) in Hz as their source, if any lies there.

    Nothing changes if the first lies there. Otherwise the band's loudest goes first, in a new fit.
    The side lobe of a loud binary just outside the band can outshine the one that the user means.
    """
    values = around.fit.values
    is_in_band = (values[:, FREQUENCY] >= band[0]) & (values[:, FREQUENCY] <= band[1])
    if is_in_band[0] or not is_in_band.any():
        return around
    loudest = np.argmax(around.fit.contributions() * is_in_band)
    reordered = np.roll(values, -loudest, axis=0)
    fit = climb(view, reordered[None], constraints_of(surroundings), _JOINT_ROUNDS).best()
    return Neighbourhood(fit, is_displaced=False, rivals=fit.values[None])


def without_their_errors(view: BinaryView, around: Neighbourhood) -> BinaryView:
    """The view, from which the neighbours were subtracted, with their errors integrated out.

    Those are their errors to first order, and their differences from the rival fits. Each is a
    direction in the data, of which any multiple may be added under a Gaussian prior.
    """
    values = around.neighbours
    amplitudes = around.fit.amplitudes[around.others]
    first_order = tangents(view, values, amplitudes, view.polarizations(values))
    first_order = first_order.reshape(-1, *view.data.shape)
    amplitude_widths = _AMPLITUDE_WIDTH * np.linalg.norm(amplitudes, axis=1)
    intrinsic_widths = np.tile(_LINEAR_WITHIN, (len(values), 1))
    # In the order of the tangents: two polarisations, then frequency, drift and sky.
    widths = np.column_stack([amplitude_widths, amplitude_widths, intrinsic_widths]).ravel()

    has_same_source = (
        np.abs(around.rivals[:, 0, AMPLITUDE] - around.source[AMPLITUDE]) < _SAME_SOURCE
    )
    rivals = view.templates(around.rivals[has_same_source, around.others]).sum(axis=1)
    differences = rivals - view.summed_template(values)

    directions = namespace(view.data).concatenate([first_order, differences])
    # A rival's difference has a prior of width 1, which just reaches that rival.
    precisions = np.append(widths**-2.0, np.ones(len(differences)))
    return view.marginalised(directions, precisions)


def _on_their_best_skies(
    view: BinaryView, around: Neighbourhood, surroundings: Priors
) -> Neighbourhood:
    """Search for each binary again, with the rest subtracted, and refit all from each of its peaks.

    A binary was first found with the later ones still in the data. Where far skies give nearly the
    same signal, those can lead it to a wrong one, which no joint fit leaves.
    """
    priors = [_with_usual_drifts(surroundings)] * len(around.fit.values)
    if not around.is_displaced:
        priors[0] = surroundings
    limits = np.array([constraints_of(each).limits for each in priors])
    constraints = constraints_of(surroundings)._replace(limits=limits)
    for _ in range(_SKY_ROUNDS):
        known = around.fit.values
        starts = [around.rivals] if around.rivals.shape[1] == len(known) else [known[None]]
        for number, own in enumerate(priors):
            rest = view.summed_template(np.delete(known, number, axis=0))
            peaks = search(view.minus(rest), _about(own, known[number], view)).peaks
            moved = np.tile(known, (len(peaks.values[:_SKIES_TRIED]), 1, 1))
            moved[:, number] = peaks.first_binaries[:_SKIES_TRIED]
            starts.append(moved)
        fits = climb(view, np.vstack(starts), constraints, _JOINT_ROUNDS, _JOINT_TOLERANCE, _RIVAL)
        gain = fits.statistics.max() - around.fit.statistics
        around = around._replace(fit=fits.best(), rivals=fits.near_the_highest(_RIVAL).values)
        if gain < 1:
            break
    return around


def _about(priors: Priors, values: np.ndarray, view: BinaryView) -> Priors:
    """The priors, narrowed to the frequencies at which another sky can mimic this binary."""
    half_width = _DOPPLER_SPREAD * values[FREQUENCY] + 1 / view.plan.duration
    bounds = priors.bounds.copy()
    nearby = values[FREQUENCY] + np.array([-half_width, half_width])
    bounds[FREQUENCY] = np.clip(nearby, *bounds[FREQUENCY])
    return binary_priors(bounds)


def _with_usual_drifts(surroundings: Priors) -> Priors:
    """The priors of a neighbour. With a drift that no binary has, one could mimic many others."""
    bounds = surroundings.bounds.copy()
    fastest = radiative_drift(bounds[FREQUENCY].max())
    bounds[DRIFT] = -REVERSED_DRIFT * fastest, fastest
    return binary_priors(bounds)


def _trials(
    view: BinaryView, leftover: GridSearch, known: np.ndarray, noise: NoiseCheck
) -> np.ndarray:
    """The values (n, 8) from which one more binary is fitted with the `known` ones.

    The first of those is the source. Its twins are always tried, and the leftover's peaks only if
    they may prove significant.
    """
    # A binary that is much like the source is mostly hidden from a search by the source's fit.
    twins = np.tile(known[0], (_TWIN_BINS.size, 1))
    twins[:, FREQUENCY] += _TWIN_BINS / view.plan.duration
    # The fit has absorbed a part of any neighbour, so a peak may double in the joint fit.
    if leftover.false_alarm(noise, 2 * leftover.peaks.statistics[0]) < FALSE_ALARM_RATE:
        return np.vstack([leftover.peaks.first_binaries[:_TRIED], twins])
    return twins


def _without_needless(
    view: BinaryView,
    around: Neighbourhood,
    constraints: Constraints,
    leftover: GridSearch,
    noise: NoiseCheck,
) -> Neighbourhood:
    """Drop the binaries that add no more than noise does, if the fit is then as good.

    A new neighbour can make an earlier binary needless, even the one that was taken for the source.
    """
    fit = around.fit
    # `false_alarm` is capped at 1, which it reaches if noise alone is expected to gain as much
    # somewhere on the grid. This test is lenient, since the refit below decides.
    is_needed = np.array([leftover.false_alarm(noise, gain) < 1 for gain in fit.contributions()])
    # There is nothing to drop, or nothing would be left to refit.
    if is_needed.all() or not is_needed.any():
        return around
    constraints = constraints._replace(limits=constraints.limits[is_needed])
    fewer = climb(view, fit.values[is_needed][None], constraints, _JOINT_ROUNDS).best()
    # They all stay if the fit has lost more without them than noise could have gained.
    if leftover.false_alarm(noise, fit.statistics - fewer.statistics) < FALSE_ALARM_RATE:
        return around
    return Neighbourhood(fewer, around.is_displaced or not is_needed[0], fewer.values[None])

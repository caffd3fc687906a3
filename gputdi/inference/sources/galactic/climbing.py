"""Fits one binary, or several together, by Levenberg-Marquardt steps with variable projection.

The steps move the four intrinsic parameters of each binary: frequency, drift and sky. At each point
the complex amplitudes of all the binaries are solved for, which gives twice the gain in the
log-likelihood: the F-statistic. Variable projection is from Golub and Pereyra (1973,
doi:10.1137/0710036).

Unlike `optimize.descend`, this takes a step of many fits at once, and has most derivatives in
closed form. The speed of a catalogue rests on both.

A fit's pulls are half the gradient of its statistic, so that Newton's step is the inverse of the
Fisher matrix times the pulls. Both are in `step_units`.

Values are a binary's eight parameters, and a bin is 1 / duration. `view.products` gives the
noise-weighted products of templates with the data (overlaps) and with each other (the Gram matrix).
"""

from typing import NamedTuple

import numpy as np

from gputdi.inference.optimize import can_move
from gputdi.inference.sources.galactic.parameters import (
    COUNT,
    DRIFT,
    INTRINSIC,
    SKY,
    with_amplitudes,
)
from gputdi.inference.sources.galactic.view import BinaryView
from gputdi.model.galaxy import sky_penalty, sky_pull
from gputdi.utils.arrays import Array, moved, namespace
from gputdi.utils.covariance import invertible

# The axes along which a binary moves are its intrinsic parameters.
_AXES = 4
DRIFT_AXIS = 1
_SKY_AXES = slice(2, 4)
# A binary's tangents are its two polarisations, and then its derivative along each axis.
_TANGENTS = 2 + _AXES
_POLARIZATIONS = slice(0, 2)
_DERIVATIVES = slice(2, _TANGENTS)
# In radians: the step for the derivatives by the sky.
_SKY_STEP = 1e-5
_SKY_SHIFTS = _SKY_STEP * np.eye(COUNT)[SKY]
_FIRST_DAMPING = 1e-3
# The damping falls by this factor after a good step, and rises by it after a bad one.
_DAMPING_FACTOR = 8
# A bad step also adds this much, so that a tiny damping need not rise many times.
_DAMPING_KICK = 0.1
# Beyond so many widths of its Gaussian prior, a drift is that of no white dwarfs.
_DRIFT_OUTLIER = 8.0
# The weight that the Gaussian keeps there. It is above zero so that the errors stay finite.
_OUTLIER_WEIGHT = 1e-9


class Constraints(NamedTuple):
    """On the frequency (Hz), the drift (Hz/s), the longitude and the latitude of each binary."""

    limits: np.ndarray  # (4, 2), or (binaries, 4, 2). Equal limits fix a parameter.
    widths: np.ndarray  # (4,): of a Gaussian that stands for the prior in the steps and the errors
    drift_centre: float | None = None  # if given, that Gaussian also pulls the drift toward this
    in_galaxy: bool = False  # whether the Galaxy's shape is the prior on the ecliptic sky
    only_polarization: int | None = None  # 0 or 1, for a binary that is seen face on


class Fits(NamedTuple):
    """Independent fits, each of several binaries. The first axis counts the fits."""

    values: np.ndarray  # (fits, binaries, 8)
    statistics: np.ndarray  # the F-statistic, less the `prior_penalty`
    gram: np.ndarray  # (fits, 2 binaries, 2 binaries): of the circular polarisations
    amplitudes: np.ndarray  # (fits, binaries, 2), complex
    fisher: np.ndarray  # (fits, 4 binaries, 4 binaries), in `step_units`

    @property
    def first_binaries(self) -> np.ndarray:
        """The values of each fit's first binary, which may be its only one, as (fits, 8)."""
        return self.values[:, 0]

    def pick(self, index: int | np.ndarray | list[int]) -> "Fits":
        """Some of the fits. A single index drops the first axis."""
        return Fits._make(field[index] for field in self)

    def best(self) -> "Fits":
        """The fit with the highest statistic, without the first axis."""
        return self.pick(int(self.statistics.argmax()))

    def near_the_highest(self, within: float) -> "Fits":
        """The fits whose statistics are at most so far below the highest."""
        return self.pick(self.statistics >= self.statistics.max() - within)

    def contributions(self) -> np.ndarray:
        """For a single fit: what the statistic loses without each binary, if the others stay.

        That is conj(a) . inverse(C) . a, for a binary's two amplitudes a and their covariance C.
        The others' amplitudes are refitted, but not their places. The shape is (binaries,).
        """
        count = len(self.values)
        each = np.arange(count)
        covariance = np.linalg.inv(self.gram).reshape(count, 2, count, 2)
        own_covariances = covariance[each, :, each]
        weighted = np.linalg.solve(own_covariances, self.amplitudes[..., None])[..., 0]
        return np.asarray(np.vecdot(self.amplitudes, weighted).real)


def step_units(view: BinaryView) -> np.ndarray:
    """The units in which the four intrinsic parameters move: bins, bins a record, and radians."""
    duration = view.plan.duration
    return np.array([1 / duration, 1 / duration**2, 1.0, 1.0])


def climb(
    view: BinaryView,
    starts: np.ndarray,
    constraints: Constraints,
    rounds: int = 14,
    tolerance: float = 0.01,
    margin: float = np.inf,
) -> Fits:
    """Climb from starts of shape (fits, binaries, 8), whose amplitudes are ignored.

    A fit stops after `rounds` steps, when a step promises less than `tolerance` in the statistic,
    or when the fit has no hope of coming within `margin` of the best one.
    """
    ascent = _Ascent(view, starts, constraints)
    active = np.arange(len(starts))  # the fits that still climb
    for _ in range(rounds):
        statistics = ascent.fits.statistics
        steps, promises = ascent.damped_steps(active)
        # A damped step promises less than is left to gain, so a fit is allowed twice its promise.
        has_hope = statistics[active] + 2 * promises > statistics.max() - margin
        goes_on = (promises > tolerance) & has_hope
        if not goes_on.any():
            break
        active = active[goes_on]
        ascent.try_steps(active, steps[goes_on])
    return ascent.fits


def fit_amplitudes(
    view: BinaryView, values: np.ndarray, constraints: Constraints
) -> tuple[Fits, Array]:
    """The fits of the amplitudes alone at values (fits, binaries, 8), and their polarisations.

    Those are (fits, binaries, 2, eigenchannels, points), from which `_curvature` goes on. The fits'
    Fisher matrices are left at zero.
    """
    count, binaries, _ = values.shape
    polarizations = view.polarizations(values)
    if constraints.only_polarization is not None:
        polarizations[:, :, 1 - constraints.only_polarization] = 0.0
    overlaps, gram = view.products(polarizations.reshape(count, 2 * binaries, *view.data.shape))
    gram = invertible(gram)
    amplitudes = np.linalg.solve(gram, overlaps[..., None])[..., 0]
    statistics = np.vecdot(overlaps, amplitudes).real - prior_penalty(values, constraints)

    amplitudes = amplitudes.reshape(count, binaries, 2)
    no_fisher_yet = np.zeros((count, _AXES * binaries, _AXES * binaries))
    fits = Fits(with_amplitudes(values, amplitudes), statistics, gram, amplitudes, no_fisher_yet)
    return fits, polarizations


def prior_penalty(values: np.ndarray, constraints: Constraints) -> np.ndarray:
    """What the priors on drift and sky add to chi squared, for values (..., binaries, 8)."""
    penalties = np.zeros(values.shape[:-1])
    if constraints.drift_centre is not None:
        squares = _squared_drift_offsets(values, constraints)
        # The penalty is capped, so that a far heavier binary, which drifts faster, can be fitted.
        penalties += np.minimum(squares, _DRIFT_OUTLIER**2)
    if constraints.in_galaxy:
        penalties += sky_penalty(values[..., SKY])
    return np.asarray(penalties.sum(axis=-1))


def drift_weights(values: np.ndarray, constraints: Constraints) -> np.ndarray:
    """For values (..., 8): 1 where the Gaussian prior on the drift holds, and nearly 0 beyond."""
    is_usual = _squared_drift_offsets(values, constraints) < _DRIFT_OUTLIER**2
    return np.where(is_usual, 1.0, _OUTLIER_WEIGHT)


def tangents(
    view: BinaryView, values: np.ndarray, amplitudes: np.ndarray, polarizations: Array
) -> Array:
    """Each binary's two polarisations, and its four derivatives in `step_units`.

    Values (..., 8), amplitudes (..., 2) and polarisations (..., 2, eigenchannels, points) give
    (..., 6, eigenchannels, points).

    The values must hold these same amplitudes, since the derivatives by the sky are differences
    between a template of the values and one of the amplitudes.
    """
    xp = namespace(polarizations)
    factors = moved(amplitudes, xp)[..., None, None]
    right = factors[..., 0, :, :] * polarizations[..., 0, :, :]
    left = factors[..., 1, :, :] * polarizations[..., 1, :, :]
    template = right + left

    # Any multiple of the template may be added to a derivative, since the amplitudes are free. It
    # is smallest with times that are counted from mid-record. `view.elapsed` and `middle` are times
    # since the source's epoch as shares of the duration. The record starts `view.lead` s after it.
    middle = view.lead / view.plan.duration + 0.5
    by_frequency = template * (2j * np.pi * (view.elapsed - middle))
    by_drift = template * (1j * np.pi * (view.elapsed**2 - middle**2))
    at_other_skies = view.templates(values[..., None, :] + _SKY_SHIFTS)
    by_sky = (at_other_skies - template[..., None, :, :]) * (1 / _SKY_STEP)
    rows = [polarizations, by_frequency[..., None, :, :], by_drift[..., None, :, :], by_sky]
    return xp.concatenate(rows, axis=-3)


class _Ascent:
    """The state of several fits as they climb. `active` holds the indices of some of them."""

    def __init__(self, view: BinaryView, starts: np.ndarray, constraints: Constraints) -> None:
        count, binaries, _ = starts.shape
        self._view = view
        self._constraints = constraints
        self._low = constraints.limits[..., 0]
        self._high = constraints.limits[..., 1]
        self._units = step_units(view)
        self._prior_precision = np.diag(np.tile((self._units / constraints.widths) ** 2, binaries))
        # Each binary is damped in the shape of its own block of the Fisher matrix.
        self._own_blocks = np.kron(np.eye(binaries), np.ones((_AXES, _AXES)))
        self._damping = np.full(count, _FIRST_DAMPING)

        self.fits, polarizations = fit_amplitudes(view, self._clipped(starts.copy()), constraints)
        fisher, self._pulls = _curvature(view, self.fits, polarizations, constraints)
        self.fits.fisher[:] = fisher + self._prior_precision

    def damped_steps(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps in `step_units` as (fits, 4 binaries), and the gain that each promises."""
        places = self.fits.values[active][..., INTRINSIC]
        pulls = self._pulls[active]
        # A parameter that is pulled against its limit stays there.
        is_free = can_move(places, pulls.reshape(places.shape), self._low, self._high)
        damping = self._damping[active, None, None]
        damped = self.fits.fisher[active] * (1 + damping * self._own_blocks)
        steps = _newton_steps(damped, pulls, is_free.reshape(pulls.shape))
        return steps, (steps * pulls).sum(axis=1)

    def try_steps(self, active: np.ndarray, steps: np.ndarray) -> None:
        """Take the steps that raise their fit's statistic, and adapt each fit's damping.

        `steps` are those of `damped_steps`. The arrays of `self.fits` are updated in place.
        """
        trials = self.fits.values[active]
        trials[..., INTRINSIC] += steps.reshape(active.size, -1, _AXES) * self._units
        new, polarizations = fit_amplitudes(self._view, self._clipped(trials), self._constraints)
        is_better = new.statistics > self.fits.statistics[active]

        damping = self._damping[active]
        eased = damping / _DAMPING_FACTOR
        raised = damping * _DAMPING_FACTOR + _DAMPING_KICK
        self._damping[active] = np.where(is_better, eased, raised)
        if not is_better.any():
            return
        if not is_better.all():
            new = new.pick(is_better)
            on_device = moved(np.flatnonzero(is_better), namespace(polarizations))
            polarizations = polarizations[on_device]

        improved = active[is_better]
        fisher, self._pulls[improved] = _curvature(
            self._view, new, polarizations, self._constraints
        )
        new = new._replace(fisher=fisher + self._prior_precision)
        for field, new_field in zip(self.fits, new, strict=True):
            field[improved] = new_field

    def _clipped(self, values: np.ndarray) -> np.ndarray:
        """The values, brought within the limits in place."""
        values[..., INTRINSIC] = np.clip(values[..., INTRINSIC], self._low, self._high)
        return values


def _curvature(
    view: BinaryView, fits: Fits, polarizations: Array, constraints: Constraints
) -> tuple[np.ndarray, np.ndarray]:
    """The Fisher matrix with the amplitudes projected out, and half the statistic's gradient.

    They are (fits, 4 binaries, 4 binaries) and (fits, 4 binaries). The pulls include the priors.
    The matrix includes the Galaxy's, and the caller adds the Gaussians of `constraints.widths`.
    """
    count, binaries, _ = fits.values.shape
    axes = _AXES * binaries
    rows = tangents(view, fits.values, fits.amplitudes, polarizations)
    overlaps, gram = view.products(rows.reshape(count, _TANGENTS * binaries, *view.data.shape))
    overlaps = overlaps.reshape(count, binaries, _TANGENTS)
    gram = gram.reshape(count, binaries, _TANGENTS, binaries, _TANGENTS)
    with_polarizations = gram[:, :, _DERIVATIVES, :, _POLARIZATIONS].reshape(count, axes, -1)
    with_derivatives = gram[:, :, _DERIVATIVES, :, _DERIVATIVES].reshape(count, axes, axes)

    # What the amplitudes can mimic of a derivative tells nothing: this is the Schur complement.
    mimicking = np.linalg.solve(fits.gram, with_polarizations.conj().swapaxes(1, 2))
    fisher = (with_derivatives - with_polarizations @ mimicking).real
    fisher = fisher.reshape(count, binaries, _AXES, binaries, _AXES)
    # The pulls are the derivatives' overlaps with the residual: the data less the fitted signal.
    explained = with_polarizations @ fits.amplitudes.reshape(count, -1, 1)
    pulls = (overlaps[..., _DERIVATIVES] - explained.reshape(count, binaries, _AXES)).real

    each = np.arange(binaries)
    if constraints.drift_centre is not None:
        unit = step_units(view)[DRIFT_AXIS]
        precision = (unit / constraints.widths[DRIFT_AXIS]) ** 2
        weights = drift_weights(fits.values, constraints)
        offsets = (fits.values[..., DRIFT] - constraints.drift_centre) / unit
        pulls[..., DRIFT_AXIS] -= offsets * precision * weights
        # The caller adds the precision of every Gaussian, which is too much for an outlier.
        fisher[:, each, DRIFT_AXIS, each, DRIFT_AXIS] -= precision * (1 - weights)
    if constraints.in_galaxy:
        toward_galaxy, precisions = sky_pull(fits.values[..., SKY])
        pulls[..., _SKY_AXES] += toward_galaxy
        fisher[:, each, _SKY_AXES, each, _SKY_AXES] += precisions.swapaxes(0, 1)
    return fisher.reshape(count, axes, axes), pulls.reshape(count, axes)


def _squared_drift_offsets(values: np.ndarray, constraints: Constraints) -> np.ndarray:
    """How far each drift lies from the centre of its prior, in squared widths."""
    offsets = values[..., DRIFT] - constraints.drift_centre
    return np.asarray((offsets / constraints.widths[DRIFT_AXIS]) ** 2)


def _newton_steps(fisher: np.ndarray, pulls: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Newton's step of each fit, which leaves the parameters that are not free where they are."""
    if not is_free.all():
        # A held parameter gets a row and a column of the identity, and no pull: a step of zero.
        both_free = is_free[:, :, None] & is_free[:, None]
        fisher = np.where(both_free, fisher, np.eye(pulls.shape[1]))
        pulls = pulls * is_free
    return np.asarray(np.linalg.solve(fisher, pulls[..., None])[..., 0])

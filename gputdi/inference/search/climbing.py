"""Fits one binary, or several together, by Levenberg-Marquardt steps with variable projection.

The steps move the frequency, the drift and the sky. At each point the complex amplitudes of all the
binaries are solved for, which gives twice the gain in the log-likelihood: the F-statistic. Variable
projection is from Golub and Pereyra (1973, doi:10.1137/0710036).
"""

from typing import NamedTuple

import numpy as np

from gputdi.inference.binary_band import BinaryBand
from gputdi.inference.models.binary_parameters import (
    DRIFT,
    FREQUENCY,
    LATITUDE,
    LONGITUDE,
    with_amplitudes,
)
from gputdi.inference.search.galaxy_prior import sky_penalty, sky_pull
from gputdi.utils.arrays import Array, moved, namespace

_INTRINSIC = slice(FREQUENCY, LATITUDE + 1)
SKY = slice(LONGITUDE, LATITUDE + 1)
_SKY_STEP = 1e-5  # radians
_SKY_SHIFTS = _SKY_STEP * np.eye(8)[SKY]


class Constraints(NamedTuple):
    """On the frequency (Hz), the drift (Hz/s), the longitude and the latitude of each binary."""

    limits: np.ndarray  # (4, 2), or (binaries, 4, 2). Equal limits fix a parameter.
    widths: np.ndarray  # (4,): of a Gaussian that stands for the prior in the steps and the errors
    drift_centre: float | None = None  # if given, that Gaussian also pulls the drift toward this
    in_galaxy: bool = False  # whether the Galaxy's shape is the prior on the ecliptic sky


class Fits(NamedTuple):
    """Independent fits, each of several binaries. The first axis counts the fits."""

    values: np.ndarray  # (fits, binaries, 8)
    statistics: np.ndarray  # the F-statistic, less the `prior_penalty`
    gram: np.ndarray  # (fits, 2 binaries, 2 binaries): of the circular polarisations
    amplitudes: np.ndarray  # (fits, binaries, 2), complex
    fisher: np.ndarray  # (fits, 4 binaries, 4 binaries), in `step_units`

    def pick(self, index: int | np.ndarray | list[int]) -> "Fits":
        """Some of the fits. A single index drops the first axis."""
        return Fits._make(each[index] for each in self)

    def best(self) -> "Fits":
        """The fit with the highest statistic, without the first axis."""
        return self.pick(int(self.statistics.argmax()))

    def needs(self) -> np.ndarray:
        """For a single fit: what the statistic loses if one binary's amplitudes must be zero."""
        count, own = len(self.values), np.arange(len(self.values))
        blocks = np.linalg.inv(self.gram).reshape(count, 2, count, 2)[own, :, own]
        solved = np.linalg.solve(blocks, self.amplitudes[..., None])[..., 0]
        return np.asarray(np.vecdot(self.amplitudes, solved).real)


def step_units(band: BinaryBand) -> np.ndarray:
    """The units in which the four intrinsic parameters move: bins, bins a record, and radians."""
    return np.array([1 / band.plan.duration, 1 / band.plan.duration**2, 1.0, 1.0])


def climb(
    band: BinaryBand,
    starts: np.ndarray,
    constraints: Constraints,
    rounds: int = 14,
    tolerance: float = 0.01,
    margin: float = np.inf,
) -> Fits:
    """Climb from starts of shape (fits, binaries, 8), whose amplitudes are ignored.

    A fit stops when a step promises less than `tolerance` in the statistic, or when the fit has no
    hope of coming within `margin` of the best one.
    """
    xp = namespace(band.data)
    count, binaries, _ = starts.shape
    units = step_units(band)
    low, high = np.moveaxis(constraints.limits, -1, 0)
    prior = np.diag(np.tile((units / constraints.widths) ** 2, binaries))
    own_blocks = np.kron(np.eye(binaries), np.ones((4, 4)))
    starts = starts.copy()
    starts[..., _INTRINSIC] = np.clip(starts[..., _INTRINSIC], low, high)
    fits, pairs = solved(band, starts, constraints)
    pulls = np.zeros((count, 4 * binaries))
    damping = np.full(count, 1e-3)
    active = changed = np.arange(count)
    for done in range(rounds + 1):
        if changed.size:
            own = pairs if changed.size == count else pairs[moved(changed, xp)]
            fisher, pulls[changed] = _curvature(band, fits.pick(changed), own, constraints)
            fits.fisher[changed] = fisher + prior
        place = fits.values[active][..., _INTRINSIC]
        pull = pulls[active].reshape(-1, binaries, 4)
        is_free = ~(((place <= low) & (pull <= 0)) | ((place >= high) & (pull >= 0)))
        damped = fits.fisher[active] * (1 + damping[active, None, None] * own_blocks)
        steps = _steps(damped, pulls[active], is_free.reshape(active.size, -1))
        hopes = (steps * pulls[active]).sum(axis=1)
        goes_on = hopes > tolerance
        goes_on &= fits.statistics[active] + 2 * hopes > fits.statistics.max() - margin
        if done == rounds or not goes_on.any():
            break
        active, trials = active[goes_on], fits.values[active[goes_on]]
        moves = steps[goes_on].reshape(-1, binaries, 4) * units
        trials[..., _INTRINSIC] = np.clip(trials[..., _INTRINSIC] + moves, low, high)
        new, new_pairs = solved(band, trials, constraints)
        is_better = new.statistics > fits.statistics[active]
        changed = active[is_better]
        for old, each in zip(fits[:-1], new[:-1], strict=True):
            old[changed] = each[is_better]
        if changed.size == count:
            pairs = new_pairs
        elif changed.size:
            pairs[moved(changed, xp)] = new_pairs[moved(np.flatnonzero(is_better), xp)]
        damping[active] = np.where(is_better, damping[active] / 8, damping[active] * 8 + 0.1)
    return fits


def solved(band: BinaryBand, values: np.ndarray, constraints: Constraints) -> tuple[Fits, Array]:
    """The fits of the amplitudes alone at values (fits, binaries, 8), and their templates."""
    count, binaries, _ = values.shape
    pairs = band.pairs(values)
    overlaps, gram = band.products(pairs.reshape(count, 2 * binaries, *band.data.shape))
    gram = regular(gram)
    amplitudes = np.linalg.solve(gram, overlaps[..., None])[..., 0]
    statistics = np.vecdot(overlaps, amplitudes).real - prior_penalty(values, constraints)
    amplitudes = amplitudes.reshape(count, binaries, 2)
    fisher = np.zeros((count, 4 * binaries, 4 * binaries))
    return Fits(with_amplitudes(values, amplitudes), statistics, gram, amplitudes, fisher), pairs


def prior_penalty(values: np.ndarray, constraints: Constraints) -> np.ndarray:
    """What the priors on drift and sky add to chi squared, for values (..., binaries, 8)."""
    each = np.zeros(values.shape[:-1])
    if constraints.drift_centre is not None:
        each += ((values[..., DRIFT] - constraints.drift_centre) / constraints.widths[1]) ** 2
    if constraints.in_galaxy:
        each += sky_penalty(values[..., SKY])
    return np.asarray(each.sum(axis=-1))


def tangents(band: BinaryBand, values: np.ndarray, amplitudes: np.ndarray, pairs: Array) -> Array:
    """Each binary's two polarisations, and its four derivatives in `step_units`.

    Values of shape (..., 8) give (..., 6, modes, points).
    """
    xp = namespace(pairs)
    factors = moved(amplitudes, xp)[..., None, None]
    own = factors[..., 0, :, :] * pairs[..., 0, :, :] + factors[..., 1, :, :] * pairs[..., 1, :, :]
    # Any multiple of the template may be added, since its amplitudes are free. This one is small.
    middle = band.lead / band.plan.duration + 0.5
    rows = xp.empty((*values.shape[:-1], 6, *band.data.shape), complex)
    rows[..., :2, :, :] = pairs
    rows[..., 2, :, :] = own * (2j * np.pi * (band.elapsed - middle))
    rows[..., 3, :, :] = own * (1j * np.pi * (band.elapsed**2 - middle**2))
    shifted = band.whitened(values[..., None, :] + _SKY_SHIFTS)
    rows[..., 4:, :, :] = (shifted - own[..., None, :, :]) * (1 / _SKY_STEP)
    return rows


def regular(gram: np.ndarray) -> np.ndarray:
    """A Gram matrix that can be inverted. Briefly, one channel cannot tell polarisations apart."""
    trace = np.einsum("...kk->...", gram).real[..., None, None]
    return np.asarray(gram + (1e-9 * np.abs(trace) + 1e-200) * np.eye(gram.shape[-1]))


def _curvature(
    band: BinaryBand, fits: Fits, pairs: Array, constraints: Constraints
) -> tuple[np.ndarray, np.ndarray]:
    """The Fisher matrix with the amplitudes projected out, and half the statistic's gradient."""
    count, binaries, _ = fits.values.shape
    rows = tangents(band, fits.values, fits.amplitudes, pairs)
    overlaps, gram = band.products(rows.reshape(count, 6 * binaries, *band.data.shape))
    gram = gram.reshape(count, binaries, 6, binaries, 6)[:, :, 2:].reshape(count, -1, binaries, 6)
    across, own = (part.reshape(count, 4 * binaries, -1) for part in (gram[..., :2], gram[..., 2:]))
    fisher = (own - across @ np.linalg.solve(fits.gram, across.conj().swapaxes(1, 2))).real
    explained = (across @ fits.amplitudes.reshape(count, -1, 1)).reshape(count, binaries, 4)
    pulls = (overlaps.reshape(count, binaries, 6)[..., 2:] - explained).real
    if constraints.drift_centre is not None:
        precision = step_units(band)[1] / constraints.widths[1] ** 2
        pulls[..., 1] -= (fits.values[..., DRIFT] - constraints.drift_centre) * precision
    if constraints.in_galaxy:
        pull, precisions = sky_pull(fits.values[..., SKY])
        pulls[..., 2:] += pull
        each = np.arange(binaries)
        fisher = fisher.reshape(count, binaries, 4, binaries, 4)
        fisher[:, each, 2:, each, 2:] += precisions.swapaxes(0, 1)
    return fisher.reshape(count, 4 * binaries, -1), pulls.reshape(count, -1)


def _steps(fisher: np.ndarray, pulls: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Newton's steps in the free parameters."""
    if not is_free.all():
        both = is_free[:, :, None] & is_free[:, None]
        fisher = np.where(both, fisher, np.eye(pulls.shape[1]))
        pulls = pulls * is_free
    return np.asarray(np.linalg.solve(fisher, pulls[..., None])[..., 0])

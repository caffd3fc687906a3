"""A merger's envelopes on the `numpy` back end, written plainly."""

import numpy as np

from gputdi.backends.merger_jobs import (
    FIRST_FACTOR,
    INVERSE_MASS,
    MERGER_TIME,
    SPLINE_TAPS,
    KnotJob,
    RowJob,
)
from gputdi.backends.template_jobs import CENTRE_ROWS, ROWS_EACH
from gputdi.model.sky import wave_axes
from gputdi.model.sources.black_holes import GIGAPARSEC, is_allowed_ratio
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.model.sources.harmonics import polarization_factors
from gputdi.model.sources.surrogate import IMAGINARY, PHASE, REAL, surrogate_points


def merger_rows(
    job: RowJob, values: np.ndarray, rows: np.ndarray, terms: np.ndarray, marks: np.ndarray
) -> None:
    mass1, mass2, _, _, distance, merger_time, longitude, latitude, *angles = values.T
    mass = (mass1 + mass2) * SOLAR_MASS
    axes = wave_axes(longitude, latitude) @ job.turn
    rows[:, :MERGER_TIME] = axes.swapaxes(0, 1).reshape(len(rows), -1)
    rows[:, MERGER_TIME] = merger_time - job.origin
    rows[:, INVERSE_MASS] = 1 / mass
    factors = np.stack(polarization_factors(job.orders, *angles), axis=-1)
    sizes = mass / (GIGAPARSEC * distance)
    rows[:, FIRST_FACTOR:] = factors.view(np.float64).reshape(len(rows), -1) * sizes[:, None]

    points = surrogate_points(values)
    terms[:] = job.monomials(points)
    marks[:] = np.where(job.monomials.extent(points) <= 1, 0.0, np.nan)
    marks[~is_allowed_ratio(mass1 / mass2)] = -np.inf


def merger_changes(job: KnotJob, rows: np.ndarray, splines: np.ndarray, out: np.ndarray) -> None:
    geometry = job.geometry[:, : job.knots]
    events, links = np.split(geometry[CENTRE_ROWS:].reshape(-1, ROWS_EACH, job.knots), [job.events])
    emission, reception = job.ends.T
    is_kept = job.places >= 0
    for row, coefficients, target in zip(rows, splines, out, strict=True):
        axes = row[:MERGER_TIME].reshape(3, 3)
        at_centre = job.times[: job.knots] - row[MERGER_TIME] - axes[0] @ geometry[:CENTRE_ROWS]
        since_merger = at_centre - (events[:, 0] + axes[0] @ events[:, 1:])
        table = _splined(job, coefficients, since_merger * row[INVERSE_MASS])
        cycles = table[:, :, PHASE] - job.carriers.T[: job.knots]
        waves = (table[:, :, REAL] + 1j * table[:, :, IMAGINARY]) * np.exp(2j * np.pi * cycles)

        n_k, n_u, n_v = (axes @ links[:, :3]).swapaxes(0, 1)
        scale = links[:, 3] / np.maximum(2 * (1 - n_k), 1e-15)
        antennas = np.stack([(n_u**2 - n_v**2) * scale, 2 * n_u * n_v * scale], axis=-1)
        factors = row[FIRST_FACTOR:].view(complex).reshape(-1, 2)
        responses = antennas @ factors.T * (waves[emission] - waves[reception])
        envelopes = np.einsum("to,tkh->koh", job.mixing, responses, order="C")
        changes = (envelopes.view(np.float64).ravel() - job.reference) * job.scales
        target[job.places[is_kept]] = changes[is_kept]


def _splined(job: KnotJob, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The tables (..., parts, harmonics) at times (...), which are clipped to the splines' span."""
    times = np.clip(times, job.edges[0], job.edges[-1])
    piece = np.searchsorted(job.edges[1:-1], times, "right")
    powers = (times - job.edges[piece])[..., None] ** np.arange(SPLINE_TAPS)
    weights = np.einsum("...p,...ps->...s", powers, job.pieces[piece])
    taps = coefficients[piece[..., None] + np.arange(SPLINE_TAPS)]
    return np.asarray(np.einsum("...s,...sph->...ph", weights, taps))

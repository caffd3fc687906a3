"""Sparse templates on the `numpy` back end, written plainly."""

import numpy as np

from gputdi.backends import reference_mergers
from gputdi.backends.template_jobs import (
    CENTRE_ROWS,
    GEOMETRY_TAPS,
    MODE_PARTS,
    ROWS_EACH,
    BinaryJob,
    ModeJob,
    Terms,
)
from gputdi.model.sky import wave_axes
from gputdi.utils.lagrange import lagrange_weights

xp = np
merger_rows = reference_mergers.merger_rows
merger_changes = reference_mergers.merger_changes


def binaries(job: BinaryJob, rows: np.ndarray, first: np.ndarray, out: np.ndarray) -> None:
    share = np.linspace(0, 1, out.shape[-1])
    taps = job.first_knot + np.arange(job.weights.shape[1])[:, None]
    for row, lowest, target in zip(rows, first, out, strict=True):
        f, drift, amplitude, longitude, latitude, psi, iota, phase = row
        axes = wave_axes(longitude, latitude)
        plus = -amplitude * (1 + np.cos(iota) ** 2)
        cross = 2j * amplitude * np.cos(iota)
        turn = np.array([[np.cos(2 * psi), -np.sin(2 * psi)], [np.sin(2 * psi), np.cos(2 * psi)]])
        amplitudes = (turn @ [plus, cross])[:, None, None]
        now = f + drift * (job.knot_times - axes[0] @ job.geometry[:CENTRE_ROWS])
        lags = _lags(job.terms, job.geometry, axes)
        waves = amplitudes * np.exp(2j * np.pi * lags * (now + drift * lags / 2))
        envelopes = _combined(job.terms, job.geometry, axes, waves, len(target))
        u = share * job.duration - axes[0] @ job.centre
        carrier = np.exp(2j * np.pi * (u * (f + drift * u / 2) - lowest * share) - 1j * phase)
        target[:] = (envelopes[:, taps] * job.weights.T).sum(axis=1) * carrier


def inner_products(
    bands: np.ndarray, first: np.ndarray, weighted: np.ndarray, inverse: np.ndarray, out: np.ndarray
) -> None:
    for number, (band, lowest) in enumerate(zip(bands, first, strict=True)):
        bins = lowest + np.arange(band.shape[1])
        kept = (bins >= 0) & (bins < len(weighted))
        h, bins = band[:, kept].T, bins[kept]
        out[0, number] += (h.conj() * weighted[bins]).sum().real
        out[1, number] += np.einsum("fa,fab,fb->", h.conj(), inverse[bins], h).real


def add_bands(bands: np.ndarray, first: np.ndarray, spectrum: np.ndarray) -> None:
    for band, lowest in zip(bands, first, strict=True):
        bins = lowest + np.arange(band.shape[1])
        kept = (bins >= 0) & (bins < spectrum.shape[1])
        spectrum[:, bins[kept]] += band[:, kept]


def splines(times: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    from scipy.interpolate import make_interp_spline

    for seconds, y, target in zip(times, values, out, strict=True):
        # In seconds, the conditions on the derivatives would be too small to be solved well.
        unit, ends = np.diff(seconds).min(), []
        t = (seconds - seconds[0]) / unit
        for near in (slice(6), slice(None, -7, -1)):
            span = t[near][-1] - t[near][0]
            powers = np.vander((t[near] - t[near][0]) / span, increasing=True)
            series = np.linalg.solve(powers, y[near] - y[near][0])
            ends.append([(1, series[1] / span), (2, 2 * series[2] / span**2)])
        spline = make_interp_spline(t, y - y[0], 5, bc_type=ends, check_finite=False)
        target[:, 0] = y
        for power, factorial in enumerate((1, 2, 6, 24), 1):
            target[:, power] = spline(t, power) / factorial / unit**power
        fifth = spline((t[1:] + t[:-1]) / 2, 5) / 120 / unit**5
        target[:, 5] = np.vstack([fifth[:1], fifth])
        target[:, 6] = np.vstack([fifth, fifth[-1:]])


def modes(
    job: ModeJob,
    knots: np.ndarray,
    splines: np.ndarray,
    axes: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
) -> None:
    for u, spline, own_axes, t, target in zip(knots, splines, axes, times, out, strict=True):
        t[:] = u + job.lag
        for _ in range(2):
            t[:] = u + job.lag + own_axes[0] @ _geometry_at(job, t)[:CENTRE_ROWS]
        geometry = _geometry_at(job, t)
        lags = _lags(job.terms, geometry, own_axes) + (t - u - own_axes[0] @ geometry[:CENTRE_ROWS])
        nearest = _nearest(u, u + lags)
        changes = _changes(spline[nearest], u - u[nearest] + lags)
        # The phase is counted from that of the knot, which keeps its digits.
        own = np.where(np.arange(changes.shape[-1]) < target.shape[-1], spline[:, 0], 0.0)
        values = (spline[nearest, 0] - own + changes).reshape(*lags.shape, MODE_PARTS, -1)
        phase, *parts = np.moveaxis(values, 2, 0)
        amplitudes = np.array(parts[::2]) + 1j * np.array(parts[1::2])
        waves = np.moveaxis(amplitudes * np.exp(2j * np.pi * phase), -1, 2)
        target[:] = np.moveaxis(
            _combined(job.terms, geometry, own_axes, waves, target.shape[1]), -1, 0
        )


def sample_modes(
    times: np.ndarray, splines: np.ndarray, grid: tuple[float, float], out: np.ndarray
) -> None:
    count = splines.shape[-1] // (1 + 2 * len(out))
    piece = 4096
    for number, (knots, spline) in enumerate(zip(times, splines, strict=True)):
        for start in range(0, out.shape[-1], piece):
            t = grid[0] + grid[1] * np.arange(start, min(start + piece, out.shape[-1]))
            nearest = _nearest(knots, t)
            values = spline[nearest, 0] + _changes(spline[nearest], t - knots[nearest])
            envelopes = values[:, count:].copy().view(complex).reshape(t.size, len(out), count)
            waves = envelopes * np.exp(2j * np.pi * values[:, None, :count])
            out[:, number, start : start + piece] = waves.real.sum(axis=-1).T


def _lags(terms: Terms, geometry: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The time of each event's wavefront, less that of the centre's, as (events, knots)."""
    events = geometry[CENTRE_ROWS:].reshape(-1, ROWS_EACH, geometry.shape[1])[: terms.events]
    return np.asarray(-events[:, 0] - axes[0] @ events[:, 1:])


def _combined(
    terms: Terms, geometry: np.ndarray, axes: np.ndarray, waves: np.ndarray, outputs: int
) -> np.ndarray:
    """From h+ and hx at each event, as (2, events, ..., knots), to (outputs, ..., knots)."""
    links = geometry[CENTRE_ROWS:].reshape(-1, ROWS_EACH, geometry.shape[1])[terms.events :]
    total = np.zeros((outputs, *waves.shape[2:]), complex)
    pending = 0.0
    for (emission, reception, first, last), link in zip(terms.table, links, strict=True):
        n_k, n_u, n_v = axes @ link[:3]
        plus, cross = waves[:, emission] - waves[:, reception]
        response = (plus * (n_u**2 - n_v**2) + cross * 2 * n_u * n_v) * link[3]
        pending = pending + response / np.maximum(2 * (1 - n_k), 1e-15)
        for use in range(first, last):
            total[terms.use_outputs[use]] += terms.use_weights[use] * pending
        pending = pending * (first == last)
    return total


def _geometry_at(job: ModeJob, times: np.ndarray) -> np.ndarray:
    position = (times - job.start) / job.step
    first = np.clip(position.astype(int) - 2, 0, len(job.geometry) - GEOMETRY_TAPS)
    weights = lagrange_weights(position - first, GEOMETRY_TAPS)
    return np.asarray(sum(w * job.geometry[first + tap].T for tap, w in enumerate(weights)))


def _nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((knots[1:] + knots[:-1]) / 2, times)


def _changes(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each series at `x` from its knot, less its value at the knot."""
    c, x = np.moveaxis(coefficients, -2, 0), x[..., None]
    return np.asarray(
        x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * np.where(x < 0, c[5], c[6])))))
    )

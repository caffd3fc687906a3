"""Least squares on the spectra of three channels, whose noise is learnt from the residual."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gputdi.records.measurements import Measurements

_BAND = 2e-3, 0.5
# As a share of the sampling rate. Above it, interpolation leaves laser noise.
_HIGHEST = 0.14
# A tenth of a run is under the taper's ramps, whose leakage spoils this many of the lowest bins.
_TAPERED, _LOWEST_BIN = 0.1, 12
_AVERAGED_BINS, _ROUNDS = 48, 4


class Equations(NamedTuple):
    """data = columns @ parameters + noise, in each bin."""

    data: np.ndarray  # (bins, 3)
    columns: np.ndarray  # (bins, 3, parameters)
    redundancy: float  # by how much the taper makes neighbouring bins repeat each other


def band_spectra(
    rows: np.ndarray, data: Measurements, band: tuple[float, float] = _BAND
) -> tuple[np.ndarray, np.ndarray, float]:
    """Frequencies, the rows' spectra less their trends, and the redundancy of the bins."""
    size = _fast_length(rows.shape[1])
    x, rows = (2 * np.arange(size) + 1) / size - 1, rows[:, :size]
    taper = np.sin(np.pi / 2 * np.minimum((1 - np.abs(x)) / _TAPERED, 1)) ** 4
    trends = np.linalg.qr(np.vander(x, min(4, size)) * taper[:, None])[0]
    tapered = rows * taper
    tapered -= tapered @ trends @ trends.T
    f = np.fft.rfftfreq(size, 1 / data.fs)
    highest = min(band[1], _HIGHEST * data.fs, data.metadata.get("passband", np.inf))
    kept = slice(
        max(int(np.searchsorted(f, band[0])), _LOWEST_BIN), int(np.searchsorted(f, highest))
    )
    redundancy = float(np.mean(taper**4) / np.mean(taper**2) ** 2)
    return f[kept], np.fft.rfft(tapered)[:, kept], redundancy


def solve(equations: Sequence[Equations], prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real parameters and their covariance, under Gaussian priors of these widths about zero."""
    values = np.zeros(prior.size)
    for _ in range(_ROUNDS):
        information, moments = np.diag(prior**-2.0), np.zeros(prior.size)
        for data, columns, redundancy in equations:
            whitener = _whitener(data - columns @ values)
            design = _whitened(whitener, columns).reshape(-1, prior.size)
            design = np.concatenate([design.real, design.imag])
            target = _whitened(whitener, data[..., None]).ravel()
            # Noise that is learnt from the same few bins looks smaller than it is.
            weight = 2 / redundancy * (1 - 6 * redundancy / _AVERAGED_BINS)
            information += weight * (design.T @ design)
            moments += weight * (np.concatenate([target.real, target.imag]) @ design)
        scales = np.outer(*[np.sqrt(np.diag(information))] * 2)
        covariance = np.linalg.inv(information / scales) / scales
        values = covariance @ moments
    return values, (covariance + covariance.T) / 2


def _whitener(residual: np.ndarray) -> np.ndarray:
    """For each group of bins, the inverse Cholesky factor of the channels' covariance."""
    groups = _grouped(residual)
    covariance = groups.swapaxes(1, 2) @ groups.conj() / _AVERAGED_BINS
    # Data without noise would leave it singular.
    floor = 1e-12 * np.trace(covariance, axis1=1, axis2=2).real + 1e-200
    return np.linalg.inv(np.linalg.cholesky(covariance + floor[:, None, None] * np.eye(3)))


def _whitened(whitener: np.ndarray, values: np.ndarray) -> np.ndarray:
    return whitener[:, None] @ _grouped(values)


def _grouped(values: np.ndarray) -> np.ndarray:
    """Whole groups of bins. The few that are left over at the top are dropped."""
    count = len(values) // _AVERAGED_BINS
    return values[: count * _AVERAGED_BINS].reshape(count, _AVERAGED_BINS, *values.shape[1:])


def _fast_length(size: int) -> int:
    """A little less, so that it transforms quickly."""
    unit = 1 << max(size.bit_length() - 6, 0)
    return size // unit * unit

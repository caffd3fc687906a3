"""Least squares on the spectra of a few channels, whose noise is learnt from the residual."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gputdi.records.measurements import Measurements
from gputdi.records.metadata import metadata_of
from gputdi.utils.welch import orthonormal_cubics

# In Hz. Below this band test-mass noise and foregrounds hide the tilt noise.
_BAND = 2e-3, 0.5
# As a share of the sampling rate. Above it, interpolation leaves laser noise.
INTERPOLATED_TO = 0.14
# A tenth of a run is under the taper's ramps, whose leakage spoils this many of the lowest bins.
_TAPERED, _LOWEST_BIN = 0.1, 12
# The noise is averaged over so many bins.
_AVERAGED_BINS = 48
# The fit is repeated as the noise falls. Its first rounds are rough, and take about so many groups.
_ROUGH_GROUPS = 16
_ROWS_IN_CACHE = 4


class Equations(NamedTuple):
    """data = columns @ parameters + noise, in groups of bins that share their noise."""

    # (groups, the channels' real parts and then their imaginary ones, bins, columns and the data)
    table: np.ndarray
    bins: int
    redundancy: float  # by how much the taper makes neighbouring bins repeat each other


def equations_of(data: np.ndarray, columns: np.ndarray, redundancy: float) -> Equations:
    """Split complex spectra, of shapes (channels, bins) and (parameters, channels, bins).

    The few bins at the top that do not fill a group are dropped.
    """
    (channels, bins), groups = data.shape, data.shape[1] // _AVERAGED_BINS
    table = np.empty((groups, 2, channels, _AVERAGED_BINS, len(columns) + 1))
    for spectra, place in ((columns, slice(-1)), (data[None], slice(-1, None))):
        grouped = spectra[..., : groups * _AVERAGED_BINS].reshape(
            len(spectra), channels, groups, -1
        )
        grouped = grouped.transpose(2, 1, 3, 0)
        table[:, 0, ..., place], table[:, 1, ..., place] = grouped.real, grouped.imag
    return Equations(table.reshape(groups, 2 * channels, _AVERAGED_BINS, -1), bins, redundancy)


def band_spectra(
    rows: Sequence[np.ndarray], data: Measurements, band: tuple[float, float] = _BAND
) -> tuple[np.ndarray, np.ndarray, float]:
    """Frequencies, the rows' spectra less their trends, and the redundancy of the bins."""
    size = _fast_length(rows[0].size)
    taper, trends = _taper_and_trends(size)
    f = np.fft.rfftfreq(size, 1 / data.fs)
    highest = min(band[1], INTERPOLATED_TO * data.fs, metadata_of(data).passband)
    kept = slice(
        max(int(np.searchsorted(f, band[0])), _LOWEST_BIN), int(np.searchsorted(f, highest))
    )
    spectra = np.empty((len(rows), f[kept].size), complex)
    for first in range(0, len(rows), _ROWS_IN_CACHE):
        tapered = np.array([row[:size] * taper for row in rows[first : first + _ROWS_IN_CACHE]])
        tapered -= tapered @ trends.T @ trends
        spectra[first : first + _ROWS_IN_CACHE] = np.fft.rfft(tapered)[:, kept]
    squares = taper * taper
    return f[kept], spectra, float(np.mean(squares * squares) / np.mean(squares) ** 2)


def solve(equations: Sequence[Equations], prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real parameters and their covariance, under Gaussian priors of these widths about zero."""
    values = np.zeros(prior.size)
    sparse = max(sum(len(each.table) for each in equations) // _ROUGH_GROUPS, 1)
    for stride in (sparse, sparse, 1, 1):
        whitened = [_whitened(each.table[::stride], values) for each in equations]
        rows = (table.reshape(-1, prior.size + 1) for table in whitened)
        products = 2 * np.sum([each.T @ each for each in rows], axis=0)
        information = np.diag(prior**-2.0) + products[:-1, :-1]
        scales = np.outer(*[np.sqrt(np.diag(information))] * 2)
        inverse = np.linalg.inv(information / scales) / scales
        values = inverse @ products[-1, :-1]
    # The noise changes within a group of bins, most of all near the channels' nulls. So the
    # covariance comes from the scatter of each bin's own pull on the fit.
    scatter = np.diag(prior**-2.0)
    for table, each in zip(whitened, equations, strict=True):
        pulls = 2 * np.einsum("gkbp,gkb->gbp", table[..., :-1], _residual(table, values))
        pulls = pulls.reshape(-1, prior.size)
        # Noise that is learnt from the same few bins looks smaller than it is.
        scatter += pulls.T @ pulls * each.redundancy / (1 - table.shape[1] / _AVERAGED_BINS)
    covariance = inverse @ scatter @ inverse
    return values, (covariance + covariance.T) / 2


def _residual(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    residual = table.reshape(len(table), -1, values.size + 1) @ np.append(-values, 1.0)
    return np.asarray(residual.reshape(table.shape[:-1]))


def _whitened(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The equations under the noise that these values leave."""
    residual, channels = _residual(table, values), table.shape[1] // 2
    residual = residual[:, :channels] + 1j * residual[:, channels:]
    covariance = residual @ residual.conj().swapaxes(1, 2) / _AVERAGED_BINS
    # Data without noise would leave it singular.
    floor = 1e-12 * np.trace(covariance, axis1=1, axis2=2).real + 1e-200
    w = np.linalg.inv(np.linalg.cholesky(covariance + floor[:, None, None] * np.eye(channels)))
    whitener = np.block([[w.real, -w.imag], [w.imag, w.real]])
    return np.asarray((whitener @ table.reshape(*table.shape[:2], -1)).reshape(table.shape))


@lru_cache(maxsize=2)
def _taper_and_trends(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A squared Tukey window, and an orthonormal basis of the cubics under it."""
    x = (2 * np.arange(size) + 1) / size - 1
    taper = np.sin(np.pi / 2 * np.minimum((1 - np.abs(x)) / _TAPERED, 1)) ** 4
    return taper, orthonormal_cubics(taper)


def _fast_length(size: int) -> int:
    """Round a length down a little, so that it transforms quickly."""
    unit = 1 << max(size.bit_length() - 6, 0)
    return size // unit * unit

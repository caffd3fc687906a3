"""Least squares on the spectra of a few channels, whose noise is learnt from the residual."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gputdi.records.measurements import Measurements
from gputdi.records.metadata import metadata_of
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.cuda_streams import TableCache
from gputdi.utils.fourier import fast_length, rfft
from gputdi.utils.row_kernels import stacked_samples
from gputdi.utils.welch import orthonormal_cubics

# In Hz. Below this band test-mass noise and foregrounds hide the tilt noise.
_BAND = 2e-3, 0.5
# As a share of the sampling rate. Above it, interpolation leaves laser noise.
INTERPOLATED_TO = 0.14
# This share of a run is under the taper's ramps.
_TAPERED = 0.1
# The ramps' leakage spoils the bins below this one.
_LOWEST_BIN = 12
# The noise is averaged over so many bins.
AVERAGED_BINS = 48
# The fit is repeated as the noise falls. Its first rounds are rough, and take about so many groups.
_ROUGH_GROUPS = 16
_ROUGH_ROUNDS = 3
# A run is cut to so many leading binary digits, which costs at most 3% of it.
LENGTH_BITS = 6
_ROWS_IN_CACHE = 4
_tables = TableCache(2)


# data = columns @ parameters + noise, in groups of bins that share their noise. It is complex, with
# the shape (groups, channels, the columns and then the data, AVERAGED_BINS).
Equations: TypeAlias = Array


def band_spectra(
    rows: Sequence[Array],
    data: Measurements,
    band: tuple[float, float] = _BAND,
    may_have_gaps: bool = False,
) -> tuple[np.ndarray, Array]:
    """Frequencies in Hz, and the spectra of the tapered rows less their trends.

    The rows are finite, unless they `may_have_gaps`. Then a row with a gap gives zeros.
    """
    xp = namespace(rows[0])
    size = fast_length(rows[0].size, LENGTH_BITS)
    highest = min(band[1], INTERPOLATED_TO * data.fs, metadata_of(data).passband)
    first = max(math.ceil(band[0] * size / data.fs), _LOWEST_BIN)
    last = max(math.ceil(highest * size / data.fs), first)
    taper, trends, trend_spectra = _tables.get(xp, _taper_and_trends, size)
    spectra = xp.empty((len(rows), last - first), complex)
    at_once = _ROWS_IN_CACHE if xp is np else len(rows)
    for group in (slice(k, k + at_once) for k in range(0, len(rows), at_once)):
        tapered = stacked_samples(rows[group], slice(size))
        if may_have_gaps:
            # cuFFT does not promise to keep one real row's NaN from the others in its batch.
            tapered = xp.where(xp.isfinite(tapered).all(axis=1, keepdims=True), tapered, 0.0)
        tapered *= taper
        of_trends = tapered @ trends.T @ trend_spectra[:, 2 * first : 2 * last]
        xp.subtract(rfft(tapered)[:, first:last], of_trends.view(complex), out=spectra[group])
    return np.arange(first, last) * (data.fs / size), spectra


class Solution(NamedTuple):
    """Where the prior holds a value back, noise moves it by far less than its error."""

    values: np.ndarray
    covariance: np.ndarray
    of_noise: np.ndarray  # the variances that noise alone gives the values


def solve(problems: Sequence[Sequence[Equations]], prior: np.ndarray) -> list[Solution]:
    """Each problem's solution, under Gaussian priors about zero.

    This is feasible generalised least squares, with a sandwich estimate of the covariance. All
    problems go through each operation together, which spares a GPU's host most of its calls.
    """
    values = np.zeros((len(problems), prior.size))
    rough = [max(sum(map(len, own)) // _ROUGH_GROUPS, 1) for own in problems]
    few = _batches([[each[::k] for each in own] for own, k in zip(problems, rough, strict=True)])
    for batches in (*[few] * _ROUGH_ROUNDS, _batches(problems)):
        whitened = [batch.whitened(values) for batch in batches]
        products = 2 * np.sum([batch.gram(batch.table.view(float)) for batch in whitened], axis=0)
        information = np.diag(prior**-2.0) + products[:, :-1, :-1]
        roots = np.sqrt(np.einsum("skk->sk", information))
        scales = roots[:, :, None] * roots[:, None]
        inverse = np.linalg.inv(information / scales) / scales
        values = (inverse @ products[:, :-1, -1:])[..., 0]
    # The noise changes within a group of bins, most of all near the channels' nulls. So the
    # covariance comes from the scatter of each bin's own pull on the fit.
    of_noise = inverse @ np.sum([batch.scatter(values) for batch in whitened], axis=0) @ inverse
    covariances = of_noise + inverse * prior**-2.0 @ inverse
    covariances = (covariances + covariances.swapaxes(1, 2)) / 2
    return list(map(Solution, values, covariances, np.einsum("skk->sk", of_noise)))


class _Batch(NamedTuple):
    """The equations of all problems that have one number of channels, as one table."""

    table: Equations
    owners: np.ndarray  # (problems, groups): 1 where the group is the problem's, and else 0

    def residual(self, values: np.ndarray) -> Array:
        """The data less the model, as (groups, channels, bins)."""
        factors = self.owners.T @ np.column_stack([-values, np.ones(len(values))])
        by_group = moved(factors[:, None, None], namespace(self.table))
        return (by_group @ self.table.view(float))[:, :, 0].view(complex)

    def whitened(self, values: np.ndarray) -> "_Batch":
        """The equations under the noise that these values leave."""
        residual = self.residual(values)
        groups, channels = self.table.shape[:2]
        covariance = to_host(residual @ residual.conj().swapaxes(1, 2)) / AVERAGED_BINS
        # Data without noise would leave it singular.
        floor = 1e-12 * np.trace(covariance, axis1=1, axis2=2).real + 1e-200
        factor = np.linalg.cholesky(covariance + floor[:, None, None] * np.eye(channels))
        whitener = moved(np.linalg.inv(factor), namespace(self.table))
        table = whitener @ self.table.reshape(groups, channels, -1)
        return self._replace(table=table.reshape(self.table.shape))

    def gram(self, rows: Array) -> np.ndarray:
        """Each problem's products of real rows, given as (groups, channels, rows, bins)."""
        size = rows.shape[2]
        owners = np.repeat(self.owners, rows.shape[1], axis=1)
        products = (rows @ rows.swapaxes(2, 3)).reshape(-1, size * size)
        return to_host(moved(owners, namespace(rows)) @ products).reshape(-1, size, size)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """For each problem, the covariance of the bins' pulls. The equations must be whitened."""
        columns = self.table.view(float)[:, :, :-1]
        channels = self.table.shape[1]
        residual = self.residual(values).view(float)
        pulls = columns[:, 0] * residual[:, 0, None]
        for channel in range(1, channels):
            pulls += columns[:, channel] * residual[:, channel, None]
        # Noise that is learnt from the same few bins looks smaller than it is.
        correction = _REDUNDANCY / (1 - 2 * channels / AVERAGED_BINS)
        return 4 * correction * self.gram((pulls[..., ::2] + pulls[..., 1::2])[:, None])


def _batches(problems: Sequence[Sequence[Equations]]) -> list[_Batch]:
    by_channels = defaultdict(list)
    for number, own in enumerate(problems):
        for table in own:
            by_channels[table.shape[1]].append((number, table))
    batches = []
    for numbers, tables in (zip(*parts, strict=True) for parts in by_channels.values()):
        xp = namespace(tables[0])
        owner = np.repeat(numbers, [len(table) for table in tables])
        table = xp.concatenate(tables) if len(tables) > 1 else xp.ascontiguousarray(tables[0])
        batches.append(_Batch(table, np.eye(len(problems))[:, owner]))
    return batches


def _taper(size: int) -> np.ndarray:
    """A squared Tukey window."""
    x = (2 * np.arange(size) + 1) / size - 1
    return np.asarray(np.sin(np.pi / 2 * np.minimum((1 - np.abs(x)) / _TAPERED, 1)) ** 4)


# By how much the taper makes neighbouring bins repeat each other.
_REDUNDANCY = float(np.mean(_taper(1000) ** 4) / np.mean(_taper(1000) ** 2) ** 2)


def _taper_and_trends(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The taper, an orthonormal basis of the cubics under it, and their spectra as real pairs."""
    trends = orthonormal_cubics(taper := _taper(size))
    return taper, trends, np.fft.rfft(trends).view(float)

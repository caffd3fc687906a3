"""Chi squared as a quadratic form in the values that a template's envelopes have at the knots.

The basis is each knot's quintic B-spline, times the cosine or the sine of a harmonic's reference
phase, in one channel, and with the data's taper. For a change x of the envelopes, chi squared
changes by x G x - 2 b x, where G is the basis's Gram matrix and b its overlaps with the data less
the reference. Diagonalising G turns that into a sum of squares.

An envelope is a template's harmonic over the reference's carrier: a slow complex series. The knots
are the times at which it is given. They crowd about the merger, and `Knots.number_at` is a smooth
count of them. The view holds the data's sampling, their taper, and a table that whitens the noise.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from gputdi.engine.devices import host_backend, spread
from gputdi.inference.views.wide import WideView
from gputdi.model.sources.black_holes import Knots
from gputdi.utils import limits
from gputdi.utils.arrays import Array, moved, on_device, to_host
from gputdi.utils.reductions import less_half_the_squares

_DEGREE = 5
# In seconds: the inverse of the noise covariance links no samples that are further apart.
_MEMORY = 4e4
# Away from the merger, the products of so many splines are found at a time.
_BLOCK = 8
# Slow parts are summed on a grid with so many samples to a cycle.
_SAMPLES_A_CYCLE = 4
# In seconds: that grid's longest step.
_LONGEST_STEP = 100.0
# A change is left out if it would have less than this SNR even when as large as the signal.
_NEGLIGIBLE_SNR = 0.01
# For a faint signal that limit is at most this share of the summed squared SNRs of all changes.
_NEGLIGIBLE_SHARE = 1e-8
# At another inclination a weak harmonic may grow to at least this share of the strongest.
_WEAKEST_HARMONIC = 0.02
# Samples that are worked on at a time.
_PIECE = 1 << 16
# The columns of one product. They are fixed, so that no result depends on the number of threads.
_COLUMNS = 144
# A spline is centred so many knots from either of its ends.
_HALF_SUPPORT = (_DEGREE + 1) // 2
# The memory for each entry of the Gram matrix: three copies in double precision.
_BYTES_AN_ENTRY = 24


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """Chi squared is |target - changes @ root|^2, up to a constant.

    Changes (batch, kept) are the `kept` numbers of envelopes less the reference's, times `scales`.
    """

    kept: np.ndarray  # (kept,): indices into the envelopes' real and imaginary parts
    scales: np.ndarray  # (kept,): one over the largest size of each
    root: np.ndarray  # (kept, n): a square root of the Gram matrix
    target: Array  # (n,): the data less the reference, along the root's n axes
    target_square: float  # the target's squared length
    single_root: Array  # in single precision, which serves the likelihood but not its derivatives

    def residuals(self, changes: np.ndarray) -> np.ndarray:
        """Real vectors (batch, n), whose squared lengths are chi squared up to a constant."""
        return np.asarray(self.target - changes @ self.root)

    def log_likelihood(self, changes: Array, marks: Array, at_reference: float) -> Array:
        """The log-likelihood (batch,) plus the changes' marks, given that of the reference."""
        # At the reference itself, chi squared is the target's square.
        peak = at_reference + self.target_square / 2
        along_the_axes = threaded_product(changes.astype(np.float32), self.single_root)
        return less_half_the_squares(peak, marks, along_the_axes, self.target)

    def on(self, xp: Any) -> "QuadraticForm":
        """The form whose `log_likelihood` runs on the host, or on the current GPU."""
        return replace(self, target=moved(self.target, xp), single_root=moved(self.single_root, xp))


def threaded_product(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`. On the host our threads share the columns, as a fit keeps BLAS to one."""
    if on_device(rows):
        return rows @ matrix
    product = np.empty((len(rows), matrix.shape[1]), rows.dtype)

    def task(start: int, stop: int) -> None:
        for first in range(start * _COLUMNS, stop * _COLUMNS, _COLUMNS):
            columns = slice(first, first + _COLUMNS)
            np.matmul(rows, matrix[:, columns], out=product[:, columns])

    spread(host_backend(), task, math.ceil(matrix.shape[1] / _COLUMNS), cost=rows.size)
    return product


def quadratic_form(
    view: WideView,
    knots: Knots,
    times: np.ndarray,
    phase: np.ndarray,
    envelopes: np.ndarray,
    matched: np.ndarray,
) -> QuadraticForm:
    """The form about a reference, which is given at `times` (knots,) in seconds, from `knots`.

    `phase` (knots, harmonics) is the reference's in radians, and `envelopes` has the shape (knots,
    channels, harmonics). `matched` (channels, samples) is `view.matched_series` of the data less
    the reference.
    """
    basis = _SplineBasis(view, knots, times, phase)
    # The unknowns are the envelopes' values at the knots, and not the splines' coefficients.
    to_coefficients = np.linalg.inv(basis.splines(times).toarray())

    def by_knot(by_spline: np.ndarray) -> np.ndarray:
        """Turn an array's first axis from splines to knots, and flatten its other axes."""
        return np.asarray(to_coefficients.T @ by_spline.reshape(times.size, -1))

    size = 2 * envelopes.size  # real and imaginary parts
    gram = basis.gram(channels=len(matched))
    # Each pass converts one side of the matrix, and the transpose brings the other to the front.
    for _ in ("rows", "columns"):
        gram = by_knot(gram).reshape(size, size).T
    series = np.concatenate([matched, *map(to_host, view.matched_trends())])
    by_series = by_knot(basis.overlaps(series)).reshape(times.size, -1, size // times.size)
    overlaps, *along_trends = by_series.swapaxes(0, 1).reshape(-1, size)
    if along_trends:
        # What a free trend can mimic does not count.
        gram -= np.transpose(along_trends) @ along_trends

    scales = _largest_changes(envelopes)
    gram = (gram + gram.T) / 2 * np.outer(scales, scales)
    return _diagonalised(gram, overlaps * scales, scales)


def _diagonalised(gram: np.ndarray, overlaps: np.ndarray, scales: np.ndarray) -> QuadraticForm:
    """The form of a Gram matrix (n, n) and overlaps (n,), without the changes that cannot matter.

    Both are in units of `scales` (n,), the largest sizes of the unknowns. So the matrix's diagonal
    and its eigenvalues are the squared SNRs of the largest changes.
    """
    from scipy.linalg import eigh

    negligible = min(_NEGLIGIBLE_SNR**2, _NEGLIGIBLE_SHARE * np.trace(gram))
    # First drop single unknowns, which shrinks the matrix, and then its negligible eigenvectors.
    # An envelope's two parts go together, since a change of phase turns one into the other.
    largest = np.diag(gram).reshape(-1, 2).max(axis=1)
    kept = np.flatnonzero(np.repeat(largest > negligible, 2))
    powers, axes = eigh(gram[np.ix_(kept, kept)], driver="evd")
    matters = powers > negligible
    roots = np.sqrt(powers[matters])
    axes = axes[:, matters]
    # Completing the square: with G = R R^T, x G x - 2 b x is |t - x R|^2 less |t|^2, if R t = b.
    target = overlaps[kept] @ axes / roots
    root = np.ascontiguousarray(axes * roots)
    square = float(target @ target)
    return QuadraticForm(kept, 1 / scales[kept], root, target, square, root.astype(np.float32))


def _largest_changes(envelopes: np.ndarray) -> np.ndarray:
    """How large each real and imaginary part may become, of envelopes (knots, channels, harmonics).

    The result is flat, with two like entries for each complex value.
    """
    # Another sky may move a harmonic's power from one channel to another.
    sizes = np.abs(envelopes).max(axis=1, keepdims=True)
    sizes = np.maximum(sizes, _WEAKEST_HARMONIC * sizes.max(axis=2, keepdims=True))
    return np.repeat(np.broadcast_to(sizes, envelopes.shape).ravel(), 2)


class _SplineBasis:
    """Functions of time that are each a B-spline times a carrier, in one channel.

    They are ordered by spline, channel and carrier. A harmonic has two carriers, its cosine and
    its negative sine. There is a spline for each of `times` (knots,), in seconds, at which `phase`
    (knots, harmonics) gives the carriers in radians.
    """

    def __init__(self, view: WideView, knots: Knots, times: np.ndarray, phase: np.ndarray) -> None:
        from scipy.interpolate import make_interp_spline

        start, fs, size = view.sampling
        self._view = view
        self._knots = knots
        self._times = times
        self._taper = to_host(view.taper)
        # The splines are even in the knots' number, and not in time.
        numbers = knots.number_at(times)
        self._phase = make_interp_spline(numbers, phase, _DEGREE)
        self._carriers = 2 * phase.shape[1]
        self._highest_frequencies = np.gradient(phase, times, axis=0).max(axis=1) / (2 * np.pi)
        self._memory = int(_MEMORY * fs)  # samples

        # The samples at which each spline starts and stops. Spline k spans the edges from k to
        # k + degree + 1, which SciPy calls `t`.
        edge_times = np.interp(self._phase.t, numbers, times)
        edges = np.clip((edge_times - start) * fs, 0, size).round().astype(int)
        self._starts = edges[: times.size]
        self._stops = edges[_DEGREE + 1 :]

    def splines(self, times: np.ndarray) -> Any:
        """The B-splines at these times, as a sparse matrix (times, splines)."""
        from scipy.interpolate import BSpline

        edges = self._phase.t  # in the knots' number
        numbers = np.clip(self._knots.number_at(times), edges[0], edges[-1])
        return BSpline.design_matrix(numbers, edges, _DEGREE)

    def overlaps(self, series: np.ndarray) -> np.ndarray:
        """The sums over time of each function times each of some series (rows, samples).

        Those are from `matched_series`, and so have the taper and the noise's weights in them. The
        result has the shape (splines, rows, carriers).
        """
        end = self._stops.max()
        total = np.zeros((self._times.size, len(series), self._carriers))
        for first in range(0, end, _PIECE):
            last = min(first + _PIECE, end)
            times, carriers = self._sampled(np.arange(first, last))
            splines = self.splines(times).tocsc()
            for spline in np.flatnonzero(np.diff(splines.indptr)):
                own = slice(*splines.indptr[spline : spline + 2])
                # A spline's samples follow one another.
                samples = slice(splines.indices[own][0], splines.indices[own][-1] + 1)
                functions = splines.data[own, None] * carriers[samples]
                total[spline] += series[:, first:last][:, samples] @ functions
        return total

    def gram(self, channels: int) -> np.ndarray:
        """The noise-weighted products of all pairs of functions.

        The shape is (splines, channels, carriers) twice over. The matrix is symmetric and banded,
        so it is filled for a block of splines at a time, with the earlier ones that it meets.
        """
        count = self._times.size
        functions = count * channels * self._carriers
        limits.check_memory(
            _BYTES_AN_ENTRY * functions**2, "following so long an inspiral", "Shorten the record"
        )
        gram = np.zeros((count, channels, self._carriers) * 2)
        # The splines near the end all meet each other, and so make one block.
        is_near_the_end = self._starts >= self._stops.max() - _MEMORY * self._view.sampling.fs / 2
        last_block = int(is_near_the_end.argmax())
        edges = sorted({0, *range(last_block, 0, -_BLOCK), count})
        for first, last in pairwise(edges):
            earliest = self._earliest_to_meet(first)
            products = self._products(earliest, first, last)
            gram[earliest:last, :, :, first:last] = products
            gram[first:last, :, :, earliest:last] = products.transpose(3, 4, 5, 0, 1, 2)
        return gram

    def _first_sample_to_meet(self, spline: int) -> int:
        """The first sample that the noise's memory links with this spline."""
        return int(max(self._starts[spline] - self._memory, 0))

    def _earliest_to_meet(self, spline: int) -> int:
        """The first spline that the noise's memory links with this one."""
        reaching = np.searchsorted(self._stops, self._first_sample_to_meet(spline), "right")
        return min(int(reaching), spline)

    def _products(self, earliest: int, first: int, last: int) -> np.ndarray:
        """One block of `gram`: the splines `earliest:last` with the splines `first:last`.

        Each product is a sum over frequency of two functions' spectra times the inverse noise.
        """
        stride = self._stride(earliest, last)
        f, spectra, length = self._spectra(earliest, first, last, stride)
        of_the_block = spectra[(first - earliest) * self._carriers :]

        whiteners = self._view.table(f)
        # The inverse noise between channels a and b is the whitener's conjugate times itself.
        inverse = np.einsum("maf,mbf->abf", whiteners.conj(), whiteners)
        # The 4 df of the inner product, times a step in time for each of the two transforms.
        inverse *= 4 * stride / self._view.sampling.fs / length
        channels = len(inverse)
        products = np.empty((channels, channels, len(spectra), len(of_the_block)))
        for pair in np.ndindex(channels, channels):
            # The real part of a complex product is a real product of the pairs of parts.
            weighted = of_the_block * inverse[pair]
            products[pair] = spectra.view(np.float64) @ weighted.view(np.float64).T
        shape = channels, channels, last - earliest, self._carriers, last - first, self._carriers
        return products.reshape(shape).transpose(2, 0, 3, 4, 1, 5)

    def _spectra(
        self, earliest: int, first: int, last: int, stride: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The functions of the splines `earliest:last`, transformed where they meet `first:last`.

        One sample in `stride` is taken. The result is the frequencies in Hz that the noise's table
        covers, the spectra at those as (splines * carriers, f), and the transform's length.
        """
        from scipy.fft import next_fast_len, rfft

        _, fs, size = self._view.sampling
        table = self._view.table
        start = self._first_sample_to_meet(first)
        stop = max(self._stops[last - 1], start + 1)
        samples = np.arange(start, stop, stride).clip(0, size - 1)
        times, carriers = self._sampled(samples)
        splines = self.splines(times)[:, earliest:last].toarray().T * self._taper[samples]

        # Zeros as long as the noise's memory keep it from linking the end with the start.
        length = next_fast_len(samples.size + self._memory // stride, real=True)
        f = np.arange(length // 2 + 1) * fs / (stride * length)
        bins = np.flatnonzero((f >= table.f[0]) & (f <= table.f[-1]))
        by_spline = [rfft(spline * carriers.T, length).take(bins, axis=1) for spline in splines]
        return f[bins], np.concatenate(by_spline), length

    def _stride(self, earliest: int, last: int) -> int:
        """The longest step, in samples, that follows the functions of splines `earliest:last`."""
        nearby = slice(max(earliest - _HALF_SUPPORT, 0), last + _HALF_SUPPORT)
        spline_bandwidth = 1 / np.diff(self._times[nearby]).min()
        highest = self._highest_frequencies[nearby].max() + spline_bandwidth
        step = min(1 / (_SAMPLES_A_CYCLE * highest), _LONGEST_STEP)
        return max(int(self._view.sampling.fs * step), 1)

    def _sampled(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples' times, and the carriers at them as (samples, carriers)."""
        start, fs, _ = self._view.sampling
        times = start + samples / fs
        phase = self._phase(self._knots.number_at(times))
        # The real view puts each harmonic's cosine beside its negative sine.
        return times, np.exp(-1j * phase).view(np.float64)

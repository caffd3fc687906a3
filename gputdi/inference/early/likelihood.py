"""The likelihood of an inspiral's masses, spins and wait, with its amplitudes integrated out.

Each harmonic has a complex tensor of amplitudes with a Gaussian prior, which stands for any sky and
orientation. The data are summed in blocks against a reference, from which another inspiral differs
by a factor in each block. Real vectors of amplitudes have the order (part, harmonic, component).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gputdi.inference.early.response import Response
from gputdi.inference.early.tracks import Tracks, harmonics
from gputdi.inference.early.whitening import Whitened

# A block spans this share of its wait.
_BLOCK_SHARE = 0.025
# There are at least so many blocks.
_LEAST_BLOCKS = 48
# A block spans at most this share of the arms' turn.
_TURN_SHARE = 0.01


class Inspirals(NamedTuple):
    """n inspirals. The waits are from the end of the data."""

    masses: np.ndarray  # (n,)
    waits: np.ndarray  # (n,)
    shapes: np.ndarray  # (n, 3), as `Tracks` takes them

    def picked(self, rows: np.ndarray | list[int]) -> "Inspirals":
        return Inspirals._make(column[rows] for column in self)


def carriers(
    inspiral: Inspirals, response: Response, ages: np.ndarray, anchor: float
) -> tuple[np.ndarray, np.ndarray]:
    """One inspiral's harmonics, so many seconds before the end, with no phase at the age `anchor`.

    Returns their amplitudes (harmonics, ages), and the rest as (channels, harmonics, ages).
    """
    tracks, waits = Tracks(inspiral.shapes), inspiral.waits[:, None] + np.append(ages, anchor)
    (f,), (slopes,) = tracks.frequencies(inspiral.masses, waits)
    (amplitudes,), (phases,) = tracks.waves(inspiral.masses, waits)
    m = harmonics()[:, None]
    f, chirp = (m / 2 * each[:-1] for each in (f, -f * slopes / waits[0]))
    turns = np.exp(1j * (phases[:-1] - phases[-1]).T)
    return amplitudes[:-1].T, response.filtered(f, chirp, m / 3) * turns


@dataclass(frozen=True, eq=False)
class Wave:
    """An inspiral with its amplitudes, which gives its signal under any whitening."""

    inspiral: Inspirals
    anchor: float  # the time of zero phase, in seconds
    end: float  # the time from which its wait counts
    amplitudes: np.ndarray  # complex, (harmonics, 5)

    def __call__(self, data: Whitened, response: Response) -> np.ndarray:
        """The whitened signal (channels, samples) on the data's times, up to its own end."""
        ages = np.maximum(self.end - data.times, 0.0)
        sizes, rest = carriers(self.inspiral, response, ages, self.end - self.anchor)
        factors = np.einsum("hj,cjt->cht", self.amplitudes, response.tensors(data.times))
        return np.asarray((factors * sizes * rest).sum(axis=1).real * (data.times <= self.end))


class BlockLikelihood:
    """Of the `values` in the last `span` seconds. `power` is the squared SNR that is expected."""

    def __init__(
        self,
        data: Whitened,
        values: np.ndarray,
        response: Response,
        reference: Inspirals,
        span: float,
        anchor: float,
        power: float,
    ) -> None:
        self._response, self._end, self._anchor = response, data.end, anchor
        self.span, self.power = span, power
        ages = data.step * np.arange(min(int(span / data.step) + 1, data.times.size))
        weights, values = data.weights[::-1][: ages.size], values[:, ::-1][:, : ages.size]
        starts = _block_starts(ages, reference.waits.item(), response.turning)
        counts = np.add.reduceat(weights, starts)
        is_used = counts > 0
        self._ages = np.add.reduceat(weights * ages, starts)[is_used] / counts[is_used]

        def summed(series: np.ndarray) -> np.ndarray:
            return np.asarray(np.add.reduceat(series * weights, starts, axis=-1)[..., is_used])

        rest = carriers(reference, response, ages, data.end - anchor)[1]
        tensors = response.tensors(data.end - self._ages)
        self._overlaps = np.einsum("chb,cjb->hbj", summed(rest * values[:, None]), tensors)
        outer = tensors[:, :, None] * tensors[:, None]
        # For the products with the conjugates, and without: (harmonic, harmonic, block, 25).
        self._products = [
            np.array(
                [
                    np.einsum("chb,cjkb->hbjk", summed(rest[:, [h]] * other), outer)
                    for h in range(rest.shape[1])
                ]
            )
            for other in (rest.conj(), rest)
        ]
        self._reference = self._slow_parts(reference)[1]

    def __call__(self, inspirals: Inspirals) -> np.ndarray:
        """The log of the likelihood (n,), over that of noise alone."""
        overlaps, gram = self.sums(inspirals)
        return integrated(overlaps, gram, self.variances(gram))

    def variances(self, gram: np.ndarray) -> np.ndarray:
        """Of the prior on each amplitude, as (n,)."""
        return np.asarray(self.power / (np.trace(gram, axis1=1, axis2=2) + 1e-300))

    def best_wave(self, inspiral: Inspirals) -> Wave:
        """One inspiral, with the mean of its amplitudes' posterior."""
        (overlaps,), grams = self.sums(inspiral)
        precision = grams[0] + np.eye(overlaps.size) / self.variances(grams)
        real, imaginary = np.linalg.solve(precision, overlaps).reshape(2, -1, 5)
        return Wave(inspiral, self._anchor, self._end, real + 1j * imaginary)

    def sums(self, inspirals: Inspirals) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes' overlaps with the data (n, 50), and with each other (n, 50, 50)."""
        amplitudes, turns = self._slow_parts(inspirals)
        factors = np.ascontiguousarray((amplitudes * turns / self._reference).transpose(2, 0, 1))
        count, n, blocks = factors.shape
        overlaps = (factors @ self._overlaps).transpose(1, 0, 2).reshape(n, -1)
        with_conjugates, without = (
            ((factors[:, None] * other) @ products.reshape(count, count, blocks, -1))
            .reshape(count, count, n, 5, 5)
            .transpose(2, 0, 3, 1, 4)
            .reshape(n, 5 * count, -1)
            for other, products in zip((factors.conj(), factors), self._products, strict=True)
        )
        plus, minus = (with_conjugates + without) / 2, (with_conjugates - without) / 2
        gram = np.block([[plus.real, minus.imag], [-plus.imag, minus.real]])
        return np.hstack([overlaps.real, -overlaps.imag]), gram

    def _slow_parts(self, inspirals: Inspirals) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes, and the gains times the phasors, as (n, blocks, harmonics)."""
        tracks = Tracks(inspirals.shapes)
        waits = inspirals.waits[:, None] + np.append(self._ages, self._end - self._anchor)
        f = tracks.frequencies(inspirals.masses, waits[:, :-1])[0][..., None] * harmonics() / 2
        amplitudes, phases = tracks.waves(inspirals.masses, waits)
        turns = np.exp(1j * (phases[:, :-1] - phases[:, -1:]))
        return amplitudes[:, :-1], self._response.mean_gain(f) * turns


def integrated(overlaps: np.ndarray, gram: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The log of the likelihood (n,), with amplitudes of these prior variances integrated out."""
    n, size = overlaps.shape
    scaled = overlaps * np.sqrt(variances)[:, None]
    # The last row of a bordered matrix's Cholesky factor solves for the overlaps.
    bordered = np.empty((n, size + 1, size + 1))
    bordered[:, :-1, :-1] = gram * variances[:, None, None] + np.eye(size)
    bordered[:, -1, :-1] = bordered[:, :-1, -1] = scaled
    bordered[:, -1, -1] = 2 * (scaled**2).sum(axis=1) + 1
    roots = np.linalg.cholesky(bordered)
    widths = np.log(np.diagonal(roots, axis1=1, axis2=2)[:, :-1]).sum(axis=1)
    return np.asarray((roots[:, -1, :-1] ** 2).sum(axis=1) / 2 - widths)


def _block_starts(ages: np.ndarray, wait: float, turning: float) -> np.ndarray:
    numbers = np.log1p(ages / wait) / _BLOCK_SHARE + ages * turning / _TURN_SHARE
    numbers *= max(_LEAST_BLOCKS / max(numbers[-1], 1e-9), 1)
    return np.flatnonzero(np.diff(numbers.astype(int), prepend=-1))

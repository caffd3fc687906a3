"""A noise that changes with time, and how it follows from the powers that a residual shows.

The Galaxy's foreground rises and falls as the arms turn. So the noise is a steady spectrum, which
is fine enough in frequency to hold the lines of binaries, times a modulation that is smooth over
days. Both are means, since a line that is left in the data moves a merger's fit as noise does.
Eigenchannels are the mixes of the channels that a model's noise leaves white and independent.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gputdi.inference.noise.check import SILENT
from gputdi.inference.noise.covariance import LOWEST_MODELLED, Covariance, WhiteningTable

# In seconds: a modulation is a mean under a Gaussian of this width in time.
_TIME_WIDTH = 4 * 86400.0
# The same in the logarithm of the frequency, which is also the step between its knots.
_FREQUENCY_WIDTH = 0.25
# A modulation is pulled toward 1 as if by so many bins, which decides it where there are no data.
_PRIOR_BINS = 10.0
# A band counts with at most so many times its median power over the nearest blocks of time.
_CLIPPED = 3.0
_NEAREST_BLOCKS = 7


class BlockPowers(NamedTuple):
    """A residual's cross spectra in eigenchannels, which are the identity under the model."""

    times: np.ndarray  # (blocks,) in seconds
    f: np.ndarray  # (bands,) in Hz
    matrices: np.ndarray  # (blocks, bands, eigenchannels, eigenchannels)
    bins: np.ndarray  # (blocks, bands): how many independent values each matrix is the mean of


@dataclass(frozen=True, eq=False)
class ChangingNoise:
    """The cross spectra R M R^H of fractional frequency, for a steady root R and a modulation M."""

    f: np.ndarray  # in Hz
    roots: np.ndarray  # (f, channels, eigenchannels)
    times: np.ndarray  # in seconds
    knots: np.ndarray  # in Hz
    modulation: np.ndarray  # (times, knots, eigenchannels, eigenchannels)

    @staticmethod
    def modelled(model: Covariance, highest: float, time: float) -> "ChangingNoise":
        """A model's noise at one time in seconds, up to `highest` Hz, which does not change."""
        table = model.whitening_table((LOWEST_MODELLED, highest), time)
        # This inverts the whitener within the mixes that redundant channels can take.
        ranges = model(table.f, time) @ table.whiteners.conj().swapaxes(1, 2)
        roots = ranges @ np.linalg.inv(table.whiteners @ ranges)
        identity = np.eye(roots.shape[-1])[None, None]
        return ChangingNoise(table.f, roots, np.array([time]), table.f[:1], identity)

    @property
    def table(self) -> WhiteningTable:
        """The whiteners of the steady noise."""
        return WhiteningTable(self.f, np.linalg.pinv(self.roots))

    def following(self, powers: BlockPowers) -> "ChangingNoise":
        """The noise that has these powers, which were measured under this one's `table`."""
        matrices = _without_bursts(powers.matrices)
        diagonals = np.einsum("tfkk->tfk", matrices).real
        levels = np.einsum("tf,tfk->fk", powers.bins, diagonals) / powers.bins.sum(axis=0)[:, None]
        if np.median(levels) < SILENT:
            return self  # the data are a signal alone, which is fitted under the model
        amplitudes = np.sqrt(levels)
        relative = matrices / (amplitudes[:, :, None] * amplitudes[:, None])

        ln_f = np.log(powers.f)
        ln_knots = np.linspace(ln_f[0], ln_f[-1], math.ceil(np.ptp(ln_f) / _FREQUENCY_WIDTH) + 1)
        in_time = _gaussians(powers.times, powers.times, _TIME_WIDTH)
        in_frequency = _gaussians(ln_knots, ln_f, _FREQUENCY_WIDTH)
        weighted = relative * powers.bins[..., None, None]
        sums = np.einsum("ut,kf,tfab->ukab", in_time, in_frequency, weighted, optimize=True)
        counts = (in_time @ powers.bins @ in_frequency.T)[..., None, None]
        modulation = (sums + _PRIOR_BINS * np.eye(levels.shape[1])) / (counts + _PRIOR_BINS)

        factors = np.exp(_interpolated(np.log(self.f), ln_f, np.log(amplitudes)))
        roots = self.roots * factors[:, None]
        knots = np.exp(ln_knots)
        return replace(self, roots=roots, times=powers.times, knots=knots, modulation=modulation)

    def at(self, time: float) -> "ChangingNoise":
        """The noise that stays as this one is at a time in seconds."""
        modulation = _interpolated(np.array([time]), self.times, self.modulation)
        return replace(self, times=np.array([time]), modulation=modulation)

    def __call__(self, f: np.ndarray) -> np.ndarray:
        """The matrices (f, channels, channels) in 1/Hz, at the first of the `times`.

        They are NaN at frequencies that the data do not have.
        """
        within = np.clip(f, self.f[0], self.f[-1])
        roots = _interpolated(within, self.f, self.roots)
        modulation = _interpolated(np.log(within), np.log(self.knots), self.modulation[0])
        matrices = roots @ modulation @ roots.conj().swapaxes(1, 2)
        return np.where(np.isclose(f, within, atol=0)[:, None, None], matrices, np.nan)


def _without_bursts(matrices: np.ndarray) -> np.ndarray:
    """The matrices, less most of what a loud inspiral adds to a band for a few days."""
    from scipy.ndimage import median_filter

    traces = np.einsum("tfkk->tf", matrices).real
    # At the record's ends, the mirror keeps a last block from being its own neighbour.
    limits = _CLIPPED * median_filter(traces, (_NEAREST_BLOCKS, 1), mode="mirror")
    scales = np.divide(limits, traces, out=np.ones(traces.shape), where=traces > limits)
    return np.asarray(matrices * scales[..., None, None])


def _gaussians(centres: np.ndarray, places: np.ndarray, width: float) -> np.ndarray:
    """Weights (centres, places), which are 1 at each centre."""
    return np.asarray(np.exp(-(((places - centres[:, None]) / width) ** 2) / 2))


def _interpolated(wanted: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values (known, ...) at other places: linear between the known ones, and flat beyond."""
    places = np.interp(wanted, known, np.arange(known.size))
    before = places.astype(int)
    after = np.minimum(before + 1, known.size - 1)
    shares = (places - before).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray((1 - shares) * values[before] + shares * values[after])

"""Gaussian noise with any smooth spectrum, of which any stretch can be drawn on its own.

A noise is a sum of levels, each sampled `PHASES` times as coarsely as the one before. A level is
white noise through a short filter, plus the interpolated coarser level. Its filter is fitted to the
top of what the finer levels have left of the spectrum. So short filters span a million in
frequency, and nothing is carried from one stretch to the next, as a recursive filter would need.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gputdi.backends.interface import Backend
from gputdi.backends.noise_jobs import MOST_NOISE_TAPS, NOISE_INPUTS, PHASES, NoiseLevelJob
from gputdi.utils.arrays import Array
from gputdi.utils.lagrange import lagrange_weights

# From frequencies in Hz to a one-sided amplitude spectral density.
Spectrum: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Below this frequency in Hz the spectra level off, so that the noise stays bounded.
LOWEST_FREQUENCY = 1e-5
# The taps for each input that are tried in turn. The first serve all the built-in shapes.
_TAPS = 10, 40, MOST_NOISE_TAPS
# The samples from which the coarser level is interpolated.
_STENCIL = 10
# As shares of a level's rate: between these it hands the spectrum over to the coarser level.
_HANDOVER = 0.006, 0.1
# Between these a coarser level ends, since what is left there is only the finer one's error.
_ROLL_OFF = 0.32, 0.48
# A level's error in power counts at least so much, where it has little of the power itself.
_LEAST_WEIGHT = 0.05
# The error in power that is allowed at any frequency, and which longer filters are taken to meet.
_TOLERANCE = 0.03
# The spectrum is fitted at so many frequencies in an octave, for each tap.
_POINTS_A_TAP = 2
# Above this share of the rate the spectrum is not held to the tolerance.
_HIGHEST_CHECKED = 0.45
# The kernels make so many steps at a time.
_LANES = 32


class NoiseTable(NamedTuple):
    """Several noises whose filters are equally long, on one device."""

    keys: Array  # uint64, (levels, series)
    weights: Array  # (levels, series, NOISE_INPUTS, taps, PHASES)

    @staticmethod
    def of(filters: Sequence[np.ndarray], seeds: Sequence[Sequence[int]]) -> "NoiseTable":
        """The table on the host, given each noise's `level_filters` and its seed."""
        levels = len(filters[0])
        keys = [np.random.SeedSequence(seed).generate_state(levels, np.uint64) for seed in seeds]
        return NoiseTable(np.stack(keys, axis=1), np.stack(filters, axis=1))

    def drawn(self, kernels: Backend, start: int, stop: int, level: int = 0) -> tuple[Array, int]:
        """Rows (series, samples) that hold the samples `start` to `stop`, and where those begin."""
        xp, (levels, series, _, taps, _) = kernels.xp, self.weights.shape
        if level == levels:
            return xp.zeros((series, stop - start)), 0
        first = start // PHASES
        steps = -(-(stop - PHASES * first) // (PHASES * _LANES)) * _LANES
        coarse, skipped = self.drawn(kernels, first, first + steps + taps - 1, level + 1)
        out = xp.empty((series, PHASES * steps))
        kernels.draw_noise(
            NoiseLevelJob(self.keys[level], self.weights[level], first, coarse, skipped), out
        )
        return out, start - PHASES * first


def level_filters(spectrum: Spectrum, rate: float) -> np.ndarray | None:
    """The weights (levels, NOISE_INPUTS, taps, PHASES) that give a spectrum at a rate in Hz.

    None means that the spectrum has features that are too sharp for the longest filters.
    """
    # The last level is so slow that the spectrum is flat wherever it would hand over.
    levels = max(math.ceil(math.log(rate * _HANDOVER[1] / LOWEST_FREQUENCY, PHASES)), 0) + 1
    for taps in _TAPS:
        octaves = math.log2(rate / LOWEST_FREQUENCY) + 6
        f = rate * 2 ** -np.arange(1, octaves, 1 / (_POINTS_A_TAP * taps))
        power = spectrum((f**4 + LOWEST_FREQUENCY**4) ** 0.25) ** 2
        filters, error = _fitted_levels(f / rate, power * rate / 2, levels, taps)
        if error < _TOLERANCE:
            return np.array([_by_phase(each, taps) for each in filters])
    return None


def _fitted_levels(
    cycles: np.ndarray, power: np.ndarray, levels: int, taps: int
) -> tuple[list[np.ndarray], float]:
    """Each level's filter, and the largest relative error of the power that they give together.

    `cycles` are falling frequencies as shares of the rate. White noise of variance 1 has power 1.
    """
    from scipy.ndimage import maximum_filter1d

    # Errors count against the power nearby, since no filter follows a spectrum into a null.
    scale = np.maximum(maximum_filter1d(power, 3), 1e-24 * power.max())
    left = power.copy()
    passed = np.ones(cycles.size)  # what the interpolations make of the present level's power
    filters = []
    for level in range(levels):
        own = cycles * PHASES**level
        band = own <= 0.5
        share = _rise(own, _HANDOVER) if level < levels - 1 else np.ones(own.size)
        if level:
            share = share * (1 - _rise(own, _ROLL_OFF))
        wanted = np.maximum(left, 0) * share / passed
        filters.append(_fitted_filter(own[band], wanted[band], (scale / passed)[band], taps))
        left[band] -= passed[band] * _gain(filters[-1], own[band]) ** 2
        passed[band] *= _gain(_interpolator(), own[band]) ** 2 / PHASES + np.finfo(float).eps
    return filters, float(np.abs(left / scale)[cycles < _HIGHEST_CHECKED].max())


def _rise(cycles: np.ndarray, edges: tuple[float, float]) -> np.ndarray:
    """A share of power that goes smoothly from 0 to 1 between two frequencies."""
    progress = np.interp(cycles, edges, (0, 1))
    return np.asarray(np.sin(np.pi / 2 * np.sin(np.pi / 2 * progress) ** 2) ** 2)


def _fitted_filter(
    cycles: np.ndarray, power: np.ndarray, scale: np.ndarray, taps: int
) -> np.ndarray:
    """The symmetric filter whose squared gain is nearest to a power, in units of `scale`."""
    half = PHASES * (taps - 1) // 2
    basis = np.cos(2 * np.pi * np.outer(cycles, np.arange(half + 1)))
    weights = (np.sqrt(power / scale) + _LEAST_WEIGHT) / np.sqrt(scale)
    series = np.linalg.lstsq(basis * weights[:, None], np.sqrt(power) * weights, rcond=1e-15)[0]
    return np.concatenate([series[:0:-1] / 2, series[:1], series[1:] / 2])


def _gain(taps: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The gain of a symmetric filter."""
    lags = np.arange(taps.size) - (taps.size - 1) / 2
    return np.asarray(np.cos(2 * np.pi * np.outer(cycles, lags)) @ taps)


def _stencils() -> np.ndarray:
    """The Lagrange weights (_STENCIL, PHASES) that give each phase from the coarser level."""
    return lagrange_weights(_STENCIL // 2 - 1 + np.arange(PHASES) / PHASES, _STENCIL)


def _interpolator() -> np.ndarray:
    """Those weights as one symmetric filter, for a level with zeros between its samples."""
    return _stencils()[::-1].ravel()[1:]


def _by_phase(white_filter: np.ndarray, taps: int) -> np.ndarray:
    """One level's weights (NOISE_INPUTS, taps, PHASES). White sample 4m + r lies in row r."""
    weights = np.zeros((NOISE_INPUTS, taps, PHASES))
    for phase in range(PHASES):
        shifted = np.pad(white_filter, (phase, PHASES - 1 - phase))
        weights[:PHASES, :, phase] = shifted.reshape(taps, PHASES).T
    weights[PHASES, :_STENCIL] = _stencils()
    return weights

"""The squared SNR of templates that come without data: bands, samples and sparse modes.

Each function gives one value for each row of a batch, under the noise of the template's middle. A
view fills the noise's nulls, since data leak there. A template's own nulls match the noise's, so
here the noise is kept as it is.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gputdi.errors import InputError, warn
from gputdi.inference.noise.covariance import LOWEST_MODELLED, Covariance, channel_powers
from gputdi.model.orbits.span import within_span
from gputdi.records.result import TDI
from gputdi.spectra.tapers import smooth_step
from gputdi.templates.binaries import Bands
from gputdi.templates.modes import SparseTDI, spline_error
from gputdi.utils.arrays import finite_runs, to_host
from gputdi.utils.covariance import inverse_covariance

# The noise is evaluated at so many frequencies in each decade.
_PER_DECADE = 300
# It is also evaluated at so many for each null of X2, up to a limit.
_PER_NULL = 100
_MOST_FREQUENCIES = 100_000
# A ramp lasts so many of the cycles at its own end of a stretch.
_RAMP_CYCLES = 10
# It takes at most this share of the stretch.
_RAMP_SHARE = 0.04
# It ends where the signal has grown to so many times its size at the end.
_RAMP_GROWTH = 4.0
# The SNR is doubtful if the ramps hide this share of its square.
_MOST_HIDDEN = 0.15
# At most so many of a sparse template's last samples are transformed. Before them it is slow.
_MOST_SAMPLES = 1 << 20
# The slow part is summed at so many times for each knot.
_PER_KNOT = 32
# Between knots, its phases and envelopes are splines of this degree.
_SPLINE_DEGREE = 5
# A long chirp has so many cycles, and its frequency rises by this factor.
_CHIRP_CYCLES = 100
_CHIRP_RISE = 10
# Its squared SNR is not so many times what stationary phase gives, even with a merger at its end.
_MOST_OVER_ROUGH = 2.0
# Modes add coherently while their phases part by fewer cycles than this from one time to the next.
_COHERENT = 0.1
# In cycles for each light time: waves below this are long.
_LONG_WAVES = 1 / 8
# A null channel of those has at least this share of the others' noise power.
_DEEPEST_NULL = 0.03
# Frequencies that are worked on at a time.
_PIECE = 1 << 16
# Splines that err by this share of a wave may outweigh it in a null, or far below its frequencies.
_WORST_SPLINES = 3e-3
_TOO_COARSE = (
    "the errors of this template's splines may outweigh it where the noise is lowest. Give it more "
    "times. For a merger, pass the BlackHoleBinary itself"
)


def of_bands(bands: Bands, keys: Sequence[Any], noise: Covariance) -> np.ndarray:
    """The squared SNRs of a `BinaryPlan`'s result, as averages over its window."""
    plan = bands.plan
    spectra, batch_shape = _as_batch(bands, keys)
    # `first` is the bin at which each row's band starts, so these are (batch, bins) in Hz.
    f = (to_host(bands.first).reshape(-1, 1) + np.arange(plan.bins)) / plan.duration
    weighted_powers = _InverseNoise(noise, (f.min(), f.max()), plan.t0 + plan.duration / 2)
    sums = [weighted_powers(own, own_f).sum() for own, own_f in zip(spectra, f, strict=True)]
    # The squared SNR is 4 times the integral over frequency, and a bin is 1 / duration wide. The
    # bands are of windowed signals, and the window's mean square undoes the power that it took.
    return np.reshape(sums, batch_shape) * (4 / plan.duration / plan.mean_square_window)


def of_samples(tdi: TDI, keys: Sequence[Any], noise: Covariance) -> np.ndarray:
    """The squared SNRs of sampled signals in frequency or fractional units."""
    series, batch_shape = _as_batch(tdi, keys)
    middle = tdi.t0 + tdi.size / tdi.fs / 2
    weighted_powers = _InverseNoise(noise, (0, tdi.fs / 2), middle)
    # The noise is in fractional frequency, so a signal in Hz is divided by the laser's frequency.
    unit = tdi.laser_frequency if tdi.units == "frequency" else 1.0
    squares = [_of_stretches(own / unit, tdi.fs, weighted_powers) for own in series]
    return np.reshape(squares, batch_shape)


def of_modes(waves: SparseTDI, keys: Sequence[Any], noise: Covariance) -> np.ndarray:
    """The squared SNRs of sparse waves: the end of each from samples, the rest from its knots."""
    squares = [_of_one_wave(wave, keys, noise) for wave in waves.each()]
    return np.reshape(squares, waves.times.shape[:-1])


def _of_one_wave(wave: SparseTDI, keys: Sequence[Any], noise: Covariance) -> float:
    """The squared SNR of one sparse wave, unless stationary phase shows it to be spurious.

    A sparse wave holds each mode's phase and envelope at a few times, its knots. Its end is sampled
    at `dense_rate` Hz, which resolves its loud modes. Any earlier part is summed by stationary
    phase.
    """
    if spline_error(wave) > _WORST_SPLINES:
        raise InputError(_TOO_COARSE)
    times = to_host(wave.times)
    fs = wave.dense_rate
    weighted_powers = _InverseNoise(noise, (0, fs / 2), (times[0] + times[-1]) / 2)
    sampled_from = max(times[-1] - _MOST_SAMPLES / fs, times[0])
    size = math.ceil(min(np.ptp(times) * fs, _MOST_SAMPLES))
    sampled = wave.sampled(fs, size, sampled_from)
    end = np.array([to_host(sampled[key]) for key in keys])
    square = _of_stretches(end, fs, weighted_powers)
    if sampled_from > times[0]:
        square += _by_stationary_phase(wave, keys, sampled_from, weighted_powers)

    if _is_long_chirp(wave):
        rough = _by_stationary_phase(wave, keys, times[-1], weighted_powers)
        if square > _MOST_OVER_ROUGH * rough:
            raise InputError(_TOO_COARSE)
    return square


def _is_long_chirp(wave: SparseTDI) -> bool:
    """Whether one wave's first mode rises so slowly and so far that stationary phase holds."""
    times = to_host(wave.times)
    phase = to_host(wave.phase).reshape(-1, times.size)[0]
    rates = np.abs(np.diff(phase) / np.diff(times))
    return bool(np.ptp(phase) > 2 * np.pi * _CHIRP_CYCLES and rates.max() > _CHIRP_RISE * rates[0])


class _InverseNoise:
    """Gives h^H C^-1 h for each frequency, with the noise covariance C interpolated from a grid."""

    def __init__(self, noise: Covariance, band: tuple[float, float], time: float) -> None:
        """Tabulate the noise within a band in Hz, at a time in seconds."""
        low = max(band[0], LOWEST_MODELLED)
        high = max(band[1], 2 * LOWEST_MODELLED)
        light_time = float(noise.orbits(within_span(noise.orbits, time)).mean())
        nulls = (high - low) * 4 * light_time  # X2 has one every 1 / (4 light_time) Hz
        # An even grid follows the nulls, and a geometric one the steep rise at low frequencies.
        even = np.linspace(low, high, min(int(_PER_NULL * nulls), _MOST_FREQUENCIES) + 2)
        geometric = np.geomspace(low, high, int(_PER_DECADE * math.log10(high / low)) + 2)
        self._f = np.union1d(even, geometric)
        self._matrices = noise(self._f, time)
        is_long = self._f < _LONG_WAVES / light_time
        self._matrices[is_long] = _without_deep_nulls(self._matrices[is_long])
        self._powers = channel_powers(self._matrices).T
        if not (self._powers > 0).any(axis=1).all():
            raise InputError("an SNR needs an instrument with noise")

    def __call__(self, spectra: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The noise-weighted powers (f,) of spectra (channels, f), and 0 below the noise models."""
        # Between grid points the nearest matrix stands, scaled by the interpolated powers.
        nearest = np.searchsorted((self._f[1:] + self._f[:-1]) / 2, f)
        interpolated = [np.interp(f, self._f, row) for row in self._powers]
        with np.errstate(all="ignore"):
            scales = np.nan_to_num(np.sqrt(self._powers[:, nearest] / interpolated))
        scaled = (spectra * scales * (f >= LOWEST_MODELLED)).T

        # Only the matrices that are needed are inverted.
        lowest = nearest.min()
        inverses = inverse_covariance(self._matrices[lowest : nearest.max() + 1])
        powers = np.empty(f.size)
        for first in range(0, f.size, _PIECE):
            part = slice(first, first + _PIECE)
            h = scaled[part]
            inverse = inverses[nearest[part] - lowest]
            powers[part] = np.einsum("fa,fab,fb->f", h.conj(), inverse, h).real
        return powers


def _without_deep_nulls(matrices: np.ndarray) -> np.ndarray:
    """Covariances (f, channels, channels) of long waves, with more noise in their null channels.

    Two channels hold all that a long wave shows. A third, such as T2, has so little noise that a
    template's rounding, or a leak that changes as the arms flex, would pass for a loud signal.
    """
    if matrices.shape[-1] < 3:
        return matrices
    powers, axes = np.linalg.eigh(matrices)
    lacking = np.maximum(_DEEPEST_NULL * powers[:, -2:-1] - powers, 0.0)
    return np.asarray(matrices + (axes * lacking[:, None]) @ axes.conj().swapaxes(1, 2))


def _as_batch(template: Any, keys: Sequence[Any]) -> tuple[np.ndarray, tuple[int, ...]]:
    """A template's channels on the host as (batch, channels, n), and the batch's own shape."""
    stacked = np.stack([to_host(template[key]) for key in keys], axis=-2)
    return stacked.reshape(-1, *stacked.shape[-2:]), stacked.shape[:-2]


def _by_stationary_phase(
    wave: SparseTDI, keys: Sequence[Any], stop: float, weighted_powers: _InverseNoise
) -> float:
    """The squared SNR of one wave up to a time in seconds, before which its frequency is slow.

    Each mode then has one frequency at a time, so its noise-weighted power is integrated over time.
    """
    knots = to_host(wave.times)
    edges = np.append(knots[knots < stop], stop)
    steps = np.arange(_PER_KNOT * (edges.size - 1) + 1) / _PER_KNOT
    times = np.interp(steps, range(edges.size), edges)
    signals, frequencies = _modes_at(wave, keys, times)

    total = 0.0
    for f in frequencies:  # of one mode, at each time
        is_coherent = np.abs(frequencies - f) * np.gradient(times) < _COHERENT
        # Each mode of a coherent group counts its share of the group's power.
        group = (signals * is_coherent).sum(axis=1)
        power = weighted_powers(group, f) / is_coherent.sum(axis=0)
        total += float(np.trapezoid(power, times))
    return total


def _modes_at(
    wave: SparseTDI, keys: Sequence[Any], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A wave's complex signals (channels, modes, times), and frequencies (modes, times) in Hz."""
    from scipy.interpolate import make_interp_spline

    knots = to_host(wave.times)
    phases = to_host(wave.phase).reshape(-1, knots.size)
    envelopes = np.array([to_host(wave[key]).reshape(-1, knots.size) for key in keys])
    phase = make_interp_spline(knots, phases, _SPLINE_DEGREE, axis=1)
    envelope = make_interp_spline(knots, envelopes, _SPLINE_DEGREE, axis=2)
    signals = envelope(times) * np.exp(1j * phase(times))
    frequencies = phase(times, nu=1) / (2 * np.pi)
    # Only the real part counts, so a negative frequency is the conjugate at the positive one.
    return np.where(frequencies < 0, signals.conj(), signals), np.abs(frequencies)


def _of_stretches(series: np.ndarray, fs: float, weighted_powers: _InverseNoise) -> float:
    """The squared SNR of series (channels, samples), in the stretches between their gaps."""
    tapered = 0.0
    hidden = 0.0
    for start, stop in finite_runs(series.sum(axis=0)):
        stretch = series[:, start:stop]
        ramps = np.array([_ramp_at_start(stretch), _ramp_at_start(stretch[:, ::-1])])
        with_short_ramps = _tapered_square(stretch, ramps, fs, weighted_powers)
        with_long_ramps = _tapered_square(stretch, 2 * ramps, fs, weighted_powers)
        # Richardson's extrapolation: the short ramps hide about what doubling them hides again.
        tapered += with_short_ramps
        hidden += max(with_short_ramps - with_long_ramps, 0.0)
    if hidden > _MOST_HIDDEN * tapered:
        # Half the hidden part is taken as the square's error, and a root halves a relative error.
        warn(
            "the template is cut off where it is loud, so its SNR is uncertain by some "
            f"{hidden / tapered / 4:.0%}. Give the wave beyond that end"
        )
    return tapered + hidden


def _ramp_at_start(series: np.ndarray) -> float:
    """The samples over which to taper the start of series (channels, samples).

    The ramp lasts some cycles of the loudest channel, or less if that grows fast by itself.
    """
    head = series[:, : int(_RAMP_SHARE * series.shape[1]) + 2]
    loudest = head[np.abs(head).max(axis=1).argmax()]
    zero_crossings = np.append(np.flatnonzero(np.diff(loudest > 0)), loudest.size - 1)

    def samples_in(cycles: int) -> int:
        return int(zero_crossings[min(2 * cycles, zero_crossings.size - 1)]) + 1

    envelope = np.maximum.accumulate(np.abs(loudest))
    # A signal that starts from zero is not cut off, so the ramp covers only its leading zeros.
    initial_amplitude = envelope[samples_in(cycles=1) - 1] if envelope[0] else 0.0
    until_grown = int(np.searchsorted(envelope, _RAMP_GROWTH * initial_amplitude, "right"))
    return float(max(min(samples_in(cycles=_RAMP_CYCLES), until_grown), 1))


def _tapered_square(
    series: np.ndarray, ramps: np.ndarray, fs: float, weighted_powers: _InverseNoise
) -> float:
    """The squared SNR of series (channels, samples), under ramps of so many samples at each end."""
    from scipy.fft import next_fast_len, rfft

    size = series.shape[1]
    since_start = np.arange(size) + 0.5
    taper = smooth_step(since_start / ramps[0]) * smooth_step(since_start[::-1] / ramps[1])
    length = next_fast_len(size, real=True)
    f = np.arange(length // 2 + 1) * fs / length
    spectra = rfft(series * taper, length) / fs
    return float(4 * fs / length * weighted_powers(spectra, f).sum())

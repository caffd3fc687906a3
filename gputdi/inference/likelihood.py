"""The likelihood of a steady source, from the processed time series itself.

The noise is strongly coloured, but a steady source sees it at one frequency only. So each unbroken
stretch is tapered, to keep other frequencies out, and mixed down by the source's frequency. What is
left meets a slowly changing envelope, and is summed against cubic B-splines once. The sums that the
likelihood needs are then smooth in f, and are kept as Chebyshev series over the prior.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import InputError
from gputdi.ground.aliases import Series
from gputdi.ground.arrays import Array, moved, namespace, to_host
from gputdi.ground.checks import real_array
from gputdi.inference.fisher import Forecast, checked_noise, checked_source
from gputdi.inference.spectrum import spectrum
from gputdi.inference.stretches import detrended, long_runs, taper
from gputdi.inference.template import Template, envelope_cycles
from gputdi.model.instrument import Instrument
from gputdi.model.sources import Monochromatic
from gputdi.model.spectra import noise_spectra
from gputdi.records.result import TDI, key_of

# The paper's priors: this far in ln H, and this many cycles in the record, about the guess.
_PRIOR_HALF_WIDTH = 5.0
_LEAST_CYCLES = 16
_SHORTEST_RAMP = 200.0
_KNOTS_PER_CYCLE = 32
_NODES = 64
_TRIALS = 201


class Likelihood:
    """ln L(ln H, f in Hz, phase) of a steady source, less that of noise alone: a plain callable.

    It takes shape (..., 3), NumPy or CuPy, and returns shape (...). The priors are uniform, and it
    is -inf outside them, so a sampler can take it as the posterior. The phase is periodic.

    tdi, combination: a result in frequency or fractional units, and which of its series to use.
    source: the known angles, and the guess about which the priors lie: ln H +- 5 and f +- 5 / T.
    instrument: for the orbits and the noise. By default `Instrument.of(tdi)`.
    residual_clock: the share of the clock's power that subtraction is taken to leave.
    psd: instead of the instrument's noise, a function from Hz to the fractional frequency PSD; or
        "measured", which scales the instrument's noise to the data near the source.

    `bounds` has the priors' limits, with shape (3, 2).
    """

    def __init__(
        self,
        tdi: TDI,
        combination: CombinationLike,
        source: Monochromatic,
        instrument: Instrument | None = None,
        *,
        residual_clock: float = 0.0,
        psd: Callable[[np.ndarray], Any] | str | None = None,
    ) -> None:
        key = key_of(tdi, combination)
        series = _fractional(tdi, key) * tdi.metadata.get("wave_sign", 1)
        instrument = instrument or Instrument.of(tdi)
        # Sample n holds what the wave did at start + n / fs.
        start, duration = tdi.t0 - tdi.metadata.get("filter_delay", 0.0), tdi.size / tdi.fs
        # The orbits refuse times that they do not cover.
        instrument.orbits([tdi.t0, tdi.t0 + duration - 1 / tdi.fs])
        self.source = source = checked_source(source, instrument, start)
        f0 = source.frequency
        _check_frequency(f0, tdi)
        centres = math.log(source.amplitude), f0, math.pi
        half_widths = _PRIOR_HALF_WIDTH, _PRIOR_HALF_WIDTH / duration, math.pi
        self.bounds = np.array([(c - w, c + w) for c, w in zip(centres, half_widths, strict=True)])

        def theory(f: np.ndarray) -> np.ndarray:
            spectra = noise_spectra(tdi.combinations[key], f, instrument, start + duration / 2)
            return spectra.total(tdi.settings["clock"], residual_clock)

        self._psd = _chosen_psd(psd, theory, series, tdi.fs, f0)
        knots = _KNOTS_PER_CYCLE * (_PRIOR_HALF_WIDTH + 3 + envelope_cycles(f0, duration))
        spacing = max(int(tdi.size / knots), 1)
        mixed, self._weights, self._gain = _spline_sums(series, tdi.fs, f0, spacing)
        times = start + np.arange(-1, mixed.size - 1) * spacing / tdi.fs
        self._template = Template(tdi.combinations[key], source, instrument.orbits, times)
        assert source.epoch is not None
        # The series in f is shortest for a phase taken mid-record.
        self._lever = start + duration / 2 - source.epoch
        mixed = mixed * np.exp(-2j * np.pi * f0 * (start - source.epoch))
        self._series = {"numpy": self._chebyshev_series(mixed)}
        # A line in the data meets the noise at its own frequency, whichever is tried. Weighting
        # each trial by the noise at the trial's would pull the peak towards the quieter side.
        f = np.linspace(self.bounds[1, 0], self.bounds[1, 1], _TRIALS)
        overlap, norm = self._sums(f)
        noise = self._noise(f)
        self._series["numpy"] /= noise[np.argmax(np.abs(overlap) ** 2 / norm / noise)]

    def __call__(self, parameters: Any) -> Array:
        parameters = real_array("the parameters", parameters)
        if parameters.shape[-1:] != (3,):
            raise InputError(
                f"give (ln H, f, phase) in the last axis, not shape {parameters.shape}"
            )
        xp, ((low, high), (slowest, fastest), _) = namespace(parameters), self.bounds.tolist()
        ln_amplitude, f, phase = parameters[..., 0], parameters[..., 1], parameters[..., 2]
        inside = (ln_amplitude >= low) & (ln_amplitude <= high) & (f >= slowest) & (f <= fastest)
        overlap, norm = self._sums(xp.clip(f, slowest, fastest))
        amplitude = xp.exp(xp.clip(ln_amplitude, low, high))
        value = amplitude * (overlap * xp.exp(-1j * phase)).real - amplitude**2 * norm / 2
        return xp.where(inside, value, -np.inf)[()]

    def best_fit(self) -> np.ndarray:
        """The (ln H, f, phase) at which the likelihood peaks, within the priors."""
        low, high = self.bounds[1]
        for _ in range(3):
            f = np.linspace(low, high, _TRIALS)
            overlap, norm = self._sums(f)
            best = int(np.argmax(np.abs(overlap) ** 2 / norm))
            low, high = f[max(best - 1, 0)], f[min(best + 1, _TRIALS - 1)]
        amplitude = np.clip(abs(overlap[best]) / norm[best], *np.exp(self.bounds[0]))
        ln_amplitude = np.clip(np.log(amplitude), *self.bounds[0])
        return np.array([ln_amplitude, f[best], np.angle(overlap[best]) % (2 * np.pi)])

    def fisher(self, parameters: Any) -> Forecast:
        """The SNR and Fisher errors of a source at (ln H, f, phase), in these data's stretches."""
        ln_amplitude, f, _ = to_host(parameters)
        information = self._template.information(f, self._weights)
        return Forecast(np.exp(2 * ln_amplitude) * information * self._gain / self._noise(f))

    def _noise(self, f: Series) -> np.ndarray:
        return checked_noise(self._psd(np.atleast_1d(f))) * np.ones(np.size(f))

    def _chebyshev_series(self, mixed: np.ndarray) -> np.ndarray:
        nodes = np.polynomial.chebyshev.chebpts1(_NODES)
        offsets = nodes * np.ptp(self.bounds[1]) / 2
        envelopes = np.array([self._template(f) for f in self.source.frequency + offsets])
        # B-splines smooth what they are given, which this undoes.
        sharpened = envelopes.copy()
        sharpened[:, 1:-1] -= np.diff(envelopes, 2) / 6
        overlap = 2 * sharpened.conj() @ mixed * np.exp(2j * np.pi * offsets * self._lever)
        sums = np.array([overlap, np.abs(envelopes) ** 2 @ self._weights])
        return np.polynomial.chebyshev.chebfit(nodes, sums.T * self._gain, _NODES - 1)

    def _sums(self, f: Array) -> tuple[Array, Array]:
        """For a unit source: its complex overlap with the data, and its squared SNR."""
        xp = namespace(f)
        name = xp.__name__
        if name not in self._series:
            self._series[name] = moved(self._series["numpy"], xp)
        offset = f - self.source.frequency
        angle = xp.arccos(xp.clip(offset / float(np.ptp(self.bounds[1]) / 2), -1, 1))
        sums = xp.cos(xp.asarray(angle)[..., None] * xp.arange(_NODES)) @ self._series[name]
        return sums[..., 0] * xp.exp(-2j * np.pi * offset * self._lever), sums[..., 1].real


def _fractional(tdi: TDI, key: Any) -> Array:
    if tdi.units == "phase":
        raise InputError("estimation needs frequency or fractional units; differentiate the phase")
    return tdi[key] / (tdi.laser_frequency if tdi.units == "frequency" else 1.0)


def _check_frequency(f0: float, tdi: TDI) -> None:
    highest = min(tdi.metadata.get("passband", math.inf), 0.45 * tdi.fs)
    if f0 > highest:
        raise InputError(
            f"these data are good up to {highest:g} Hz, and the source is at {f0:g} Hz"
        )


def _chosen_psd(psd: Any, theory: Callable, series: Array, fs: float, f0: float) -> Callable:
    if psd is None or callable(psd):
        return psd or theory
    if psd != "measured":
        raise InputError(f"psd must be a function of frequency, 'measured' or None, not {psd!r}")
    # Long enough that the source's own line, 20 bins wide, is a small part of the band.
    runs = long_runs(series, fs, math.ceil(_LEAST_CYCLES * fs / f0), "measuring the noise")
    longest = max(stop - start for start, stop in runs) / fs
    f, power = map(to_host, spectrum(series, fs, min(longest / 2, 400 / f0)))
    near = (f > f0 / 2) & (f < min(2 * f0, 0.4 * fs)) & (np.abs(f - f0) > 6 * (f[1] - f[0]))
    if near.sum() < 20:
        raise InputError(f"the record is too short to measure the noise at {f0:g} Hz; give a psd")
    ratios = power[near] / checked_noise(theory(f[near]))
    scale = ratios[ratios < 10 * np.median(ratios)].mean()
    return lambda f: scale * theory(f)


def _spline_sums(
    series: Array, fs: float, f0: float, spacing: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The tapered, mixed-down data and the taper, each integrated against the B-spline of every
    knot; and the factor by which tapering makes the data's weight exceed its variance.
    """
    xp = namespace(series)
    ramp = math.ceil(max(1 / f0, _SHORTEST_RAMP) * fs)
    least = max(math.ceil(_LEAST_CYCLES * fs / f0), 4 * ramp)
    size = -(-series.size // spacing) * spacing
    window, tapered = xp.zeros(size), xp.zeros(size)
    for start, stop in long_runs(series, fs, least, f"estimation at {f0:g} Hz"):
        window[start:stop] = taper(stop - start, ramp, xp)
        tapered[start:stop] = detrended(series[start:stop], window[start:stop], fs)
    tapered *= window

    u = np.arange(spacing) / spacing
    splines = np.array([(1 - u) ** 3, 4 - 6 * u**2 + 3 * u**3, 1 + 3 * (u + u**2 - u**3), u**3]) / 6
    mixer = splines * np.exp(-2j * np.pi * f0 / fs * np.arange(spacing))
    kernels = moved(np.concatenate([mixer.real, mixer.imag]).T, xp)
    parts = to_host(tapered.reshape(-1, spacing) @ kernels)
    turns = np.exp(-2j * np.pi * f0 / fs * np.arange(0, size, spacing))[:, None]
    mixed = (parts[:, :4] + 1j * parts[:, 4:]) * turns
    weights = to_host(window.reshape(-1, spacing) @ moved(splines.T, xp))
    gain = float(window.sum() / (window * window).sum())
    return _by_knot(mixed) / fs, _by_knot(weights) / fs, gain


def _by_knot(by_interval: np.ndarray) -> np.ndarray:
    """Each interval touches four splines, the first of which is centred one knot before it."""
    return np.sum([np.pad(by_interval[:, k], (k, 3 - k)) for k in range(4)], axis=0)

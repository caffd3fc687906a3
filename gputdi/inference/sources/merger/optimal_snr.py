"""A merger's optimal SNR, with the response and the noise of the same moment and frequency.

The two share their nulls, which then cancel. The inspiral is summed in time by stationary phase,
harmonic by harmonic. The end, where the harmonics overlap, is summed in frequency. A window and its
complement share the signal's power between the two sums.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gputdi.algebra.combination import Combination
from gputdi.inference.noise.covariance import LOWEST_MODELLED, Covariance
from gputdi.inference.sources.merger.templates import SLOWEST_TURNING
from gputdi.model.orbits import turning_rate
from gputdi.model.orbits.span import within_span
from gputdi.model.response import response
from gputdi.model.sources.black_holes import (
    RINGDOWN,
    BlackHoleBinary,
    Knots,
    SplinedStrain,
    modes_on,
    total_mass,
)
from gputdi.spectra.tapers import smooth_step
from gputdi.utils.covariance import inverse_covariance

# In total masses: the end starts so long before the merger.
_END = 2000.0
# Its window rises over this share of its length.
_RAMP_SHARE = 0.7
# If the span cuts the end off, the window falls so many times faster than it rose.
_FASTER_FALL = 3
# The window changes faster than the inspiral does, so the sum has about so many more times there.
_WINDOW_TIMES = 40
# In total masses: the step of its samples, which follows the highest harmonic's ringdown.
_STEP = 1.0
# The inspiral is summed at so many times for each factor of e in the time to the merger.
_DENSITY = 16.0
# Those are at most this share of the arms' turn apart, which is no simple fraction.
_TURN_STEP = 0.19
# In seconds: they are also at most so far apart, to follow the year.
_LONGEST_STEP = 1e6
# If the arms turn more often than this during the end, its waves are long, and are turned instead.
_FEW_TURNS = 0.5
# That turning is a spline with so many knots to a turn.
_KNOTS_A_TURN = 16
# In Hz: a wave that is long even beside the orbit about the sun.
_LONG_WAVE = np.array([3e-6])
# A mix of polarisations with less than this share of the largest gain is one that a channel lacks.
_LEAST_GAIN = 1e-3

# From frequencies in Hz and a time in seconds to the inverse noise of h+ and hx, as (f, 2, 2).
_Weights = Callable[[np.ndarray, float], np.ndarray]


def merger_snr(
    source: BlackHoleBinary,
    combinations: Sequence[Combination],
    noise: Covariance,
    span: tuple[float, float],
) -> float:
    """The SNR of a source that has all its values and its sky, within a span in seconds."""
    assert source.merger_time is not None
    mass = total_mass(source)
    start = span[0]
    stop = min(span[1], source.merger_time + RINGDOWN * mass)
    if stop <= start:
        return 0.0
    end_start = max(source.merger_time - _END * mass, start)
    ramp = _RAMP_SHARE * (min(stop, source.merger_time) - end_start)
    # The end is whole if the ringdown is over within the span. Otherwise its window must also fall.
    is_whole = stop < span[1]
    # The ramp has no length if the span stops before the end starts, or starts after the merger.
    # Then only a whole ringdown is summed in frequency, and anything else counts as inspiral.
    has_end = ramp > 0 or is_whole

    def window(times: np.ndarray) -> np.ndarray:
        """The end's window at times in seconds. The inspiral has the power that this leaves."""
        if not has_end:
            return np.zeros(times.size)
        rising = smooth_step((times - end_start) / max(ramp, mass))
        if is_whole:
            return np.asarray(rising)
        falling = smooth_step((stop - times) / (ramp / _FASTER_FALL))
        return np.asarray(rising * falling)

    weights = partial(_inverse_strain_noise, source, combinations, noise)
    turns_a_second = turning_rate(noise.orbits, *within_span(noise.orbits, [start, stop]))
    step = min(_TURN_STEP / max(turns_a_second, SLOWEST_TURNING), _LONGEST_STEP)
    # Once a whole end's window has risen, it leaves the inspiral no power.
    inspiral_stop = end_start + max(ramp, mass) if is_whole else stop
    times = Knots(source.merger_time, mass, _DENSITY, step).between(start, inspiral_stop)
    under_window = np.linspace(min(end_start, inspiral_stop), inspiral_stop, _WINDOW_TIMES)
    times = np.union1d(times, under_window[1:-1])
    square = _of_inspiral(source, times, 1 - window(times) ** 2, weights)
    if has_end:
        times = np.arange(end_start, stop, _STEP * mass)
        strain = _strain_at(source, times)
        if turns_a_second * np.ptp(times) > _FEW_TURNS:
            loudest_time = min(source.merger_time, times[-1])
            source, strain = _from_the_pole(
                source, strain, times, loudest_time, combinations, noise
            )
            weights = partial(_inverse_strain_noise, source, combinations, noise)
        square += _of_end(source, times, strain * window(times), weights)
    return math.sqrt(square)


def _inverse_strain_noise(
    source: BlackHoleBinary,
    combinations: Sequence[Combination],
    noise: Covariance,
    f: np.ndarray,
    time: float,
) -> np.ndarray:
    """The inverse noise of h+ and hx from the source's sky, as (f, 2, 2), at `f` Hz and a time.

    It is zero below the frequencies at which the noise is modelled.
    """
    time = float(within_span(noise.orbits, time))
    modelled = np.maximum(f, LOWEST_MODELLED)
    # The responses are (channels, polarisations, f), and the noise is (f, channels, channels).
    gains = np.array([response(c, modelled, noise.orbits, source.sky, time) for c in combinations])
    inverse = inverse_covariance(noise(modelled, time))
    matrices = np.einsum("apf,fab,bqf->fpq", gains.conj(), inverse, gains)
    return np.asarray(matrices * (f >= LOWEST_MODELLED)[:, None, None])


def _of_inspiral(
    source: BlackHoleBinary, times: np.ndarray, shares: np.ndarray, weights: _Weights
) -> float:
    """The inspiral's squared SNR by stationary phase, as an integral over `times` in seconds.

    At each time every harmonic meets the noise at its own frequency, and `shares` (times,) is how
    much of that power counts.
    """
    from scipy.interpolate import CubicSpline

    _, plus, cross, phase, _ = modes_on(source, times, math.inf)
    frequencies = CubicSpline(times, phase, axis=1)(times, 1).T / (2 * np.pi)  # (times, harmonics)
    amplitudes = np.stack([plus.T, cross.T], axis=-1)  # (times, harmonics, polarisations)
    powers = [
        np.einsum("hp,hpq,hq->", amplitude.conj(), weights(f, time), amplitude).real
        for time, f, amplitude in zip(times, frequencies, amplitudes, strict=True)
    ]
    return float(np.trapezoid(powers * shares, times))


def _strain_at(source: BlackHoleBinary, times: np.ndarray) -> np.ndarray:
    """h+ and hx as (2, times)."""
    margin = total_mass(source)
    return np.array(SplinedStrain(source, times[0] - margin, times[-1] + margin)(times))


def _from_the_pole(
    source: BlackHoleBinary,
    strain: np.ndarray,
    times: np.ndarray,
    time: float,
    combinations: Sequence[Combination],
    noise: Covariance,
) -> tuple[BlackHoleBinary, np.ndarray]:
    """The source and the strain that show to the arms of one `time` as these do to turning arms.

    A long wave from any sky shows as some mix of the two polarisations from the pole.
    """
    from scipy.integrate import cumulative_trapezoid
    from scipy.interpolate import CubicSpline

    orbits = noise.orbits

    def gains(sky: Any, moment: float) -> np.ndarray:
        at = float(within_span(orbits, moment))
        return np.array([response(c, _LONG_WAVE, orbits, sky, at) for c in combinations])[..., 0]

    pole = orbits.pole(float(within_span(orbits, time)))
    turns = turning_rate(orbits, *within_span(orbits, times[[0, -1]])) * np.ptp(times)
    knots = np.linspace(times[0], times[-1], math.ceil(_KNOTS_A_TURN * turns) + 1)
    to_the_pole = np.linalg.pinv(gains(pole, time), _LEAST_GAIN)
    mixes = [(to_the_pole @ gains(source.sky, knot)).real for knot in knots]
    mix = CubicSpline(knots, mixes)
    mixed, of_the_turning = (np.einsum("tpq,qt->pt", mix(times, n), strain) for n in (0, 1))
    # A link measures the mix of the strain's rate, which lacks the rate of the mix.
    mixed -= cumulative_trapezoid(of_the_turning[:, ::-1], times[::-1], initial=0)[:, ::-1]
    return dataclasses.replace(source, sky=pole), mixed


def _of_end(
    source: BlackHoleBinary, times: np.ndarray, strain: np.ndarray, weights: _Weights
) -> float:
    """The squared SNR of a tapered strain (2, times), summed over its spectrum.

    The times are in seconds, and `_STEP` total masses apart. The response and the noise are those
    of the loudest moment.
    """
    assert source.merger_time is not None
    step = _STEP * total_mass(source)
    spectra = np.fft.rfft(strain).T * step
    f = np.fft.rfftfreq(times.size, step)
    loudest_time = min(source.merger_time, times[-1])
    powers = np.einsum("fp,fpq,fq->", spectra.conj(), weights(f, loudest_time), spectra).real
    # The squared SNR is 4 df times the sum, with df as one over the duration.
    return float(4 * powers / (times.size * step))

"""Finds the loudest short signal in a record, by matching one merger at all times and masses.

A view is the record's whitened spectrum, as (eigenchannels, bins), from a transform of `length`
samples. Eigenchannels are mixes of the TDI channels with independent noise. A total mass in seconds
is G M / c^3, and is the unit of a merger's times and frequencies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gputdi.inference.sources.merger.templates import MergerTemplates
from gputdi.inference.views.wide import WideView
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.model.orbits.span import within_span
from gputdi.model.response import response
from gputdi.model.sky import axes_in
from gputdi.model.sources.black_holes import RINGDOWN, harmonics_of
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.spectra.tapers import smooth_step
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.covariance import orthonormaliser
from gputdi.utils.fourier import single_fft

# The scan's template lasts so many total masses before the merger.
SCANNED = 1000.0
# It rises over this share of that time.
_RAMP_SHARE = 0.4
# Its mass ratio, and the spin of both holes.
TYPICAL_RATIO = 2.57
TYPICAL_SPIN = 0.2
# Its total masses differ by this factor.
_MASS_STEP = 1.12
# Its 22 harmonic has no power above this frequency, in cycles for each total mass.
_HIGHEST = 0.2
# A mass is tried if the view has so many bins below that.
_LEAST_BINS = 8
# The statistic is chi squared with so many degrees of freedom in noise, and has this median.
FREEDOM = 4
_MEDIAN = 3.357
# That median is taken from about so many times.
_MEDIAN_TIMES = 4096
# The length of the transform that gives a waveform's spectrum, in total masses.
_TRANSFORM = 1 << 14
# In Hz: a wave that is far longer than any mission's arms.
_LONG_WAVE = 5e-4
# In seconds: the arms' turning is measured over so long before and after a time.
_TURNING_STEP = 1000.0


class Candidate(NamedTuple):
    """The scan's highest peak."""

    time: float  # seconds, at the constellation
    mass: float  # the total mass in seconds
    statistic: float  # the squared SNR, as chi squared with four degrees of freedom
    false_alarm: float
    edge: float | None = None  # seconds: the end of the data, if only an inspiral was matched


class UnitSpectra(NamedTuple):
    """The spectra of a merger's last part, for a total mass of 1 s and a merger at time zero."""

    f: np.ndarray  # in cycles for each total mass
    harmonics: dict[tuple[int, int], np.ndarray]  # by (l, m)


class PolarizedFilter:
    """Matches the spectra of waves against a view at all times, in both polarisations.

    For long waves, every direction gives a mix of the two polarisations from the constellation's
    pole. So their free amplitudes stand for the sky and the orientation. The response is that at
    `time`, in seconds.
    """

    def __init__(self, templates: MergerTemplates, view: WideView, time: float) -> None:
        responses = polarized_responses(templates, view, time)
        # Summed over the channels: each polarisation's product with the data, as (2, bins), and
        # with each polarisation, as (2 * 2, bins).
        self._matched = (responses * view.data.conj()).sum(axis=1)
        self._cross_powers = (responses[:, None].conj() * responses).sum(axis=2).reshape(4, -1)
        # By how much each bin of a wave counts, whatever its polarisation.
        self.amplitude_response = (abs(responses) ** 2).sum(axis=(0, 1)) ** 0.5

    def squared_snrs(self, spectra: Array, times: int) -> Array:
        """For spectra (n, harmonics, the view's first bins), the squared SNR as (n, times).

        Each harmonic has free amplitudes. Each wave is delayed by so many even `times`, from 0 to
        the length of the view's transform.
        """
        count, harmonics, bins = spectra.shape
        rows = 2 * harmonics  # by harmonic and polarisation
        pairs = spectra[:, :, None].conj() * spectra[:, None]
        gram = to_host(pairs.reshape(-1, bins) @ self._cross_powers[:, :bins].T)
        gram = (
            gram.reshape(count, harmonics, harmonics, 2, 2).swapaxes(2, 3).reshape(-1, rows, rows)
        )
        # For each wave, orthonormal mixes of the rows, whose squared overlaps add up.
        mixes = moved(orthonormaliser(gram), namespace(spectra))
        matched = (spectra[:, :, None] * self._matched[:, :bins]).reshape(count, rows, bins)
        overlaps = single_fft((mixes @ matched).astype(np.complex64), times)
        return (overlaps.real**2 + overlaps.imag**2).sum(axis=1)


def scan(
    templates: MergerTemplates,
    view: WideView,
    masses: Sequence[float] | np.ndarray,
    times: Sequence[float] | np.ndarray,
) -> Candidate:
    """The best match of a typical merger's 22 harmonic.

    `masses` are the least and the greatest total mass, and `times` the earliest and the latest
    merger, all in seconds. The false alarm counts each mass and time as a trial of its own.
    """
    from scipy.fft import next_fast_len
    from scipy.special import chdtrc

    start, fs, _ = view.sampling
    f = view.f
    typical = unit_spectra(templates, TYPICAL_RATIO, TYPICAL_SPIN)
    matched_filter = PolarizedFilter(templates, view, view.sampling.middle)
    lightest, heaviest = masses
    mass_count = int(math.log(heaviest / lightest, _MASS_STEP)) + 1

    best = Candidate(times[0], lightest, statistic=0.0, false_alarm=1.0)
    trials = 0
    for mass in np.geomspace(lightest, heaviest, mass_count).tolist():
        bins = int(np.searchsorted(f, _HIGHEST / mass))
        if bins < _LEAST_BINS:
            continue
        spectrum = np.interp(f[:bins] * mass, typical.f, typical.harmonics[2, 2])
        size = next_fast_len(bins)
        powers = matched_filter.squared_snrs(
            moved(spectrum[None, None], namespace(view.data)), size
        )[0]

        step = view.length / fs / size  # seconds from one of the powers to the next
        # Only the times within the limits are trials, but the background is taken from all.
        first, last = (int(np.clip((time - start) / step, 0, size - 1)) for time in times)
        trials += last + 1 - first
        peak = first + int(powers[first : last + 1].argmax())
        statistic = float(powers[peak]) / _background(powers)
        if statistic > best.statistic:
            best = best._replace(time=start + peak * step, mass=mass, statistic=statistic)
    at_one_trial = float(chdtrc(FREEDOM, best.statistic))
    return best._replace(false_alarm=min(max(trials, 1) * at_one_trial, 1.0))


def unit_spectra(templates: MergerTemplates, ratio: float, spin: float) -> UnitSpectra:
    """The spectra over the scanned length, for this mass ratio and the same spin on both holes."""
    since_merger = np.arange(-SCANNED, RINGDOWN)  # one sample for each total mass
    # The two masses in solar masses, for a total of 1 s.
    masses = np.array([ratio, 1.0]) / (1 + ratio) / SOLAR_MASS
    orders, amplitude, phase = harmonics_of(
        templates.like.waveform, (*masses, spin, spin), since_merger, math.inf
    )
    ramp = smooth_step((since_merger + SCANNED) / (_RAMP_SHARE * SCANNED))
    waves = amplitude * np.exp(1j * phase) * ramp
    f = np.arange(_TRANSFORM // 2) / _TRANSFORM
    # The series starts `SCANNED` before the merger, so this moves time zero to the merger.
    to_merger = np.exp(2j * np.pi * f * SCANNED)
    spectra = np.fft.fft(waves, _TRANSFORM)[:, : f.size] * to_merger
    return UnitSpectra(f, dict(zip(orders, spectra, strict=True)))


def polarized_responses(templates: MergerTemplates, view: WideView, time: float) -> Array:
    """The whitened response to h+ and hx from the constellation's pole, at a time in seconds.

    The shape is (2, eigenchannels, bins), and the wave's times are those at the constellation.
    """
    orbits = templates.orbits
    f = view.table.f
    time = float(within_span(orbits, time))
    pole = orbits.pole(time)
    travel, _, _ = axes_in(orbits.frame, pole)
    # `response` counts a wave's times at the barycentre, so its delay from there is taken out.
    delay = travel @ orbits.positions(time).mean(axis=0) / SPEED_OF_LIGHT
    by_channel = [response(each, f, orbits, pole, time) for each in templates.combinations.values()]
    responses = np.array(by_channel).swapaxes(0, 1) * np.exp(2j * np.pi * f * delay)
    return view.whiten_responses(responses)


def spin_of_the_arms(templates: MergerTemplates, time: float) -> float:
    """In radians a second: how fast the arms turn from u to v of `polarized_responses` at a time.

    The response to h+ plus i times that to hx turns twice as fast.
    """
    orbits = templates.orbits
    times = within_span(orbits, time + np.array([-_TURNING_STEP, _TURNING_STEP]))
    _, u, v = axes_in(orbits.frame, orbits.pole(float(times.mean())))
    first, second, _ = orbits.positions(times)
    before, after = (second - first) @ (u + 1j * v)
    return float(np.angle(after / before) / max(np.ptp(times), _TURNING_STEP))


def derivatives_taken(templates: MergerTemplates, time: float) -> int:
    """How often the channels differentiate a long wave: thrice in TDI of the second generation."""
    orbits = templates.orbits
    time = float(within_span(orbits, time))
    an_octave = _LONG_WAVE * np.array([1.0, 2.0])
    pole = orbits.pole(time)
    gains = [response(c, an_octave, orbits, pole, time) for c in templates.combinations.values()]
    lower, upper = np.linalg.norm(gains, axis=(0, 1))
    return round(math.log2(upper / lower))


def _background(powers: Array) -> float:
    """The factor by which squared SNRs (times,) are all raised, as they are by a loud line."""
    some = to_host(powers[:: powers.size // _MEDIAN_TIMES + 1])
    # A short signal hardly moves the median.
    return max(float(np.median(some)) / _MEDIAN, 1.0)

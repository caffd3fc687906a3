"""Finds a merger that a gap or the record's end hides, from the inspiral before that edge.

The 22 harmonic of a long inspiral is matched at all later merger times at once. How much of it the
data hold depends on that time, so each match is divided by the share that lies under the taper.

A view is the data's whitened spectrum. Its taper is 1 within the data, and falls to 0 at each gap
and end. A `Candidate` has a merger time and a total mass in seconds, and a squared SNR as its
`statistic`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gputdi.inference.residual import TaperedData
from gputdi.inference.sources.merger.bank import Starts
from gputdi.inference.sources.merger.parameters import chirp_share
from gputdi.inference.sources.merger.scan import (
    FREEDOM,
    SCANNED,
    TYPICAL_RATIO,
    TYPICAL_SPIN,
    Candidate,
    PolarizedFilter,
)
from gputdi.inference.sources.merger.templates import MergerTemplates
from gputdi.inference.views.wide import WideView
from gputdi.model.sources.black_holes import Knots, ModeFunction, harmonics_of
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.spectra.tapers import SHORTEST_RAMP, smooth_step
from gputdi.utils.arrays import to_host

# In seconds: an edge matters to a merger that comes less than so long before it.
_NEAR = 2 * SHORTEST_RAMP
# So many edges are tried at most.
_MOST_EDGES = 3
# In seconds: so much of the data before an edge is matched.
_MATCHED = 3 * 86400.0
# Merger times are tried up to so many times that long after the edge.
_HORIZON = 1.0
# The total masses differ by this factor.
_MASS_STEP = 1.02
# A fit starts from each of these mass ratios and spins, at the best of these factors on the mass.
_RATIOS = 1.2, 2.0, 3.5, 6.0, 10.0, 14.0, 19.0
_SPINS = -0.85, -0.35, 0.15, 0.6, 0.92
_MASS_FACTORS = np.geomspace(1 / 1.5, 1.5, 41)
# The loudest harmonic may also be one with these cycles to an orbit.
_HIGHER_HARMONICS = 3, 4
# A merger time is tried if the data hold at least this share of its squared SNR.
_LEAST_SHARE = 1e-5
# The wave is a spline with so many knots for each factor of e in time.
_DENSITY = 40.0
# In seconds: it rises over so long.
_RISE = 10 * SHORTEST_RAMP
# That rise takes at most this share of its length.
_LONGEST_SHARE = 0.25
# In seconds: it ends so long before the merger. A later part shows to the scan of whole mergers.
_LAST_SECONDS = 200.0
# A mass is tried if its wave fills so many bins.
_LEAST_BINS = 8
# In seconds: a ramp that changes nothing, for an edge at which the data have their taper already.
_NO_RAMP = 1e-9
# A wave is matched at so many times for each of its bins.
_TIMES_A_BIN = 2


class _Chirp(NamedTuple):
    """A harmonic's rise in frequency, in units of the total mass."""

    times: np.ndarray
    frequencies: np.ndarray
    amplitudes: np.ndarray  # of the spectrum at those, on any scale
    phase: Callable[[np.ndarray], np.ndarray]  # of the spectrum, at any frequencies


def edges_near(view: WideView, time: float, wait: float = 0.0) -> list[float]:
    """The times at which the data end before a merger is over, the earliest first.

    The merger comes at `time`, or up to `wait` later. All are in seconds.
    """
    start, fs, _ = view.sampling
    has_data = np.append(to_host(view.taper) > 0, False)
    ends = start + np.flatnonzero(has_data[:-1] & ~has_data[1:]) / fs
    # The merger may lie in a gap that has begun already.
    earliest = view.last_time_with_data(time)
    near = ends[(ends >= earliest) & (ends < time + wait + _NEAR)]
    return [view.last_time_with_data(end + 1 / fs) for end in near[:_MOST_EDGES].tolist()]


def scan_inspirals(
    templates: MergerTemplates,
    view: WideView,
    edge: float,
    masses: Sequence[float] | np.ndarray,
    times: Sequence[float] | np.ndarray,
) -> Candidate:
    """The best inspiral before an edge, which is a time in seconds at which the data end.

    `masses` are the least and the greatest total mass, and `times` the earliest and the latest
    merger, all in seconds. The false alarm counts each mass and time as a trial of its own.
    """
    from scipy.special import chdtrc

    lightest, heaviest = masses
    count = int(math.log(heaviest / lightest, _MASS_STEP)) + 1
    matcher = _InspiralMatcher(templates, view, edge, times)
    best = matcher.best(np.geomspace(lightest, heaviest, count), TYPICAL_RATIO, TYPICAL_SPIN)
    false_alarm = max(matcher.trials, 1) * float(chdtrc(FREEDOM, best.statistic))
    return best._replace(false_alarm=min(false_alarm, 1.0), edge=edge)


def inspiral_starts(templates: MergerTemplates, view: WideView, found: Candidate) -> Starts:
    """Starts for the fit of a candidate of `scan_inspirals`.

    An inspiral mainly shows its chirp mass, so each mass ratio is tried near the candidate's. What
    was taken for the 22 harmonic may also be a higher one, of a heavier binary.
    """
    assert found.edge is not None
    matcher = _InspiralMatcher(templates, view, found.edge, (-math.inf, math.inf))
    chirp_mass = found.mass * chirp_share(TYPICAL_RATIO)
    starts = []
    heights = []
    for ratio in _RATIOS:
        for spin in _SPINS:
            best = matcher.best(chirp_mass / chirp_share(ratio) * _MASS_FACTORS, ratio, spin)
            ln_chirp_mass = math.log(best.mass * chirp_share(ratio) / SOLAR_MASS)
            starts.append([ln_chirp_mass, math.log(ratio), spin, spin, best.time - found.time])
            heights.append(best.statistic)
    ranked = np.array(starts)[np.argsort(heights)[::-1]]
    # At a given time from the merger, the orbit's frequency goes as the chirp mass to the -5/8.
    heavier = [[8 / 5 * math.log(m / 2), 0, 0, 0, 0] for m in _HIGHER_HARMONICS]
    return Starts(ranked, tuple(ranked + shift for shift in heavier))


class _InspiralMatcher:
    """The data before an edge, on the host, with zeros after them for the merger to lie in.

    The edge is in seconds, and so are `times`, the earliest and the latest merger to try.
    """

    def __init__(
        self,
        templates: MergerTemplates,
        view: WideView,
        edge: float,
        times: Sequence[float] | np.ndarray,
    ) -> None:
        part = view.cut(edge - _MATCHED, edge, (SHORTEST_RAMP, _NO_RAMP))
        start, fs, size = part.sampling
        zeros = int(_HORIZON * size)
        padded = TaperedData(
            np.pad(part.taper, (0, zeros)), np.pad(part.tapered, [(0, 0), (0, zeros)])
        )
        view = WideView.of(start, fs, padded, part.table)
        # Whitening spreads the data beyond the edge, where they would meet a template's merger.
        whitened = view.in_time(view.data) * view.taper
        spectra = np.fft.rfft(whitened, view.length)[:, view.bins] / math.sqrt(view.length / 2)
        self._view = replace(view, data=spectra)
        self._f = view.f
        self._waveform = templates.like.waveform
        self._filter = PolarizedFilter(templates, self._view, edge)

        # A merger is tried if it lies just before the edge or after it, and also within `times`.
        self._tried = max(edge - _NEAR, times[0]), times[1]
        # Correlated with a wave's power in time, this gives the share of it that the data hold.
        self._taper_spectrum = np.fft.rfft(view.taper**2, view.length) / view.length
        self.trials = 0  # the masses and times that have been tried

    def best(self, masses: np.ndarray, ratio: float, spin: float) -> Candidate:
        """The best of some total masses in seconds, at its best time. Its false alarm is left at 1.

        The binary has this mass ratio, and this spin on both holes.
        """
        start, fs, size = self._view.sampling
        track = _track(self._waveform, ratio, spin, size / fs / masses.min())
        best = Candidate(start + size / fs, float(masses[0]), statistic=0.0, false_alarm=1.0)
        for mass in masses.tolist():
            times, statistics = self._statistics(self._spectrum(track, mass))
            self.trials += times.size
            if statistics.max(initial=0.0) > best.statistic:
                top = int(statistics.argmax())
                best = Candidate(float(times[top]), mass, float(statistics[top]), false_alarm=1.0)
        return best

    def _spectrum(self, track: _Chirp, mass: float) -> np.ndarray:
        """A wave's spectrum in the view's first bins, by stationary phase, with its merger at 0.

        The total mass is in seconds. The wave is no longer than the view.
        """
        duration = self._view.sampling.duration
        highest = np.interp(-_LAST_SECONDS / mass, track.times, track.frequencies) / mass
        unit_f = self._f[: np.searchsorted(self._f, highest)] * mass
        times = np.interp(unit_f, track.frequencies, track.times)
        ramp = smooth_step((times * mass + duration) / min(_RISE, _LONGEST_SHARE * duration))
        amplitude = np.interp(unit_f, track.frequencies, track.amplitudes, left=0.0)
        return np.asarray(ramp * amplitude * np.exp(1j * track.phase(unit_f)))

    def _statistics(self, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The merger times in seconds that are tried, and a wave's squared SNR at each."""
        from scipy.fft import ifft, irfft, next_fast_len, rfft

        # The wave as the whitened data show it. It is zero if it lies wholly outside the band.
        weighted = spectrum * self._filter.amplitude_response[: spectrum.size]
        if np.count_nonzero(weighted) < _LEAST_BINS:
            return np.zeros(0), np.zeros(0)
        start, fs, _ = self._view.sampling
        count = next_fast_len(_TIMES_A_BIN * spectrum.size, real=True)
        times = start + np.arange(count) * (self._view.length / fs / count)

        # The share that the data hold is the wave's power correlated with the squared taper.
        powers = rfft(np.abs(ifft(weighted, count)) ** 2)[: self._taper_spectrum.size]
        shares = count * irfft(self._taper_spectrum[: powers.size] * powers.conj(), count)
        shares /= powers[0].real
        matches = self._filter.squared_snrs(spectrum[None, None], count)[0]
        is_tried = (times > self._tried[0]) & (times < self._tried[1]) & (shares > _LEAST_SHARE)
        return times[is_tried], matches[is_tried] / shares[is_tried]


def _track(waveform: ModeFunction | None, ratio: float, spin: float, length: float) -> _Chirp:
    """The 22 harmonic of a binary with this spin on both holes, from `length` total masses on."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    # The total mass is 1 s, so seconds are total masses. The waveform takes solar masses.
    knots = Knots(0.0, 1.0, _DENSITY, math.inf).between(-max(length, SCANNED), 0.0)
    unit_masses = np.array([ratio, 1.0]) / (1 + ratio) / SOLAR_MASS
    orders, *parts = harmonics_of(waveform, (*unit_masses, spin, spin), knots, math.inf)
    amplitude, phase = (part[orders.index((2, 2))] for part in parts)
    frequencies = CubicSpline(knots, phase)(knots, 1) / (2 * np.pi)
    amplitudes = np.abs(amplitude) / np.sqrt(np.gradient(frequencies, knots))
    # The spectrum's phase has the slope -2 pi t, where t is the time of that frequency.
    slopes = -2 * np.pi * knots
    of_spectrum = CubicHermiteSpline(frequencies, phase + slopes * frequencies, slopes)
    return _Chirp(knots, frequencies, amplitudes, of_spectrum)

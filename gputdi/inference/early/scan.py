"""Matches one harmonic of a typical inspiral at all masses and waits.

The waits are taken a band at a time, by FFT. The amplitudes of the two circular polarisations
about the constellation's pole are free, so in noise the statistic is chi squared with four degrees
of freedom.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gputdi.inference.early.response import Response
from gputdi.inference.early.tracks import GROWTH, LEAST_WAIT, Tracks, harmonics
from gputdi.inference.early.whitening import Whitened
from gputdi.inference.sources.merger.scan import FREEDOM, TYPICAL_RATIO, TYPICAL_SPIN
from gputdi.model.sources.constants import SOLAR_MASS

TYPICAL_SHAPE = np.array([math.log(TYPICAL_RATIO), TYPICAL_SPIN, TYPICAL_SPIN])
# In solar masses. The lightest has the chirp mass of 3e5 at a mass ratio of 12.
_MASSES = 1.6e5, 3e7
# In seconds. The longest leaves room for the error of a wait of two weeks.
_WAITS = 600.0, 2500.0, 20_000.0, 200_000.0, 1.5e6
# The share of a wave's squared SNR that may lie before the data that are matched.
_LEFT_OUT = 0.06
# Likewise, the share that may lie above the frequencies that are matched.
_ABOVE = 0.02
# The template fades out up to so many times that frequency.
_SPARE = 1.25
# The most that a wave between two masses loses of its squared SNR.
_MISMATCH = 0.15
# The masses differ by at most this share.
_WIDEST_STEP = 0.12
# The matched data are so many times as long as each other.
_SPAN_STEP = 1.5
# A template has so many samples for each cycle of its highest frequency.
_SAMPLES_A_CYCLE = 2.5
# A template's power is summed over so many bins of time, and for so many waits.
_BINS = 96
_NORMS = 7
# The harmonics that may be the loudest.
LOUD_HARMONICS = 2, 3, 4
# A false alarm allows for noise with so many times the power that was measured. That covers the
# measurement's error, and what is left of the Galaxy's lines.
_DOUBT = 1.12
# So many of the highest peaks are tried with all the loud harmonics.
_FOLLOWED = 2
# That tries masses up to this share off, since the harmonics' chirps differ a little.
_ALIAS_RANGE = 0.12
_MOST_ALIAS_MASSES = 21
# In total masses: the waits at which a template's slow parts are computed.
_KNOTS = np.exp(np.arange(math.log(LEAST_WAIT), math.log(2e7), 0.05))


class Trigger(NamedTuple):
    """A peak of the scan: the 22 harmonic of a typical binary of this mass, with this wait."""

    mass: float
    wait: float
    statistic: float
    false_alarm: float = 1.0


class _Matching(NamedTuple):
    """How the masses near one are matched, within a band of waits."""

    band: tuple[float, float]
    span: int  # the latest samples that are matched
    highest: float  # Hz
    mass_step: float  # the share by which the next mass is greater


class _Template(NamedTuple):
    """A harmonic as the whitened channels show it, from its slow parts at some waits."""

    log_waits: np.ndarray
    f: np.ndarray
    envelopes: np.ndarray  # (channels, waits)
    phases: np.ndarray  # without their growth

    @property
    def scale(self) -> float:
        """The factor that keeps the samples within single precision."""
        return float(1 / (np.abs(self.envelopes).max() + 1e-300))

    def __call__(self, waits: np.ndarray) -> np.ndarray:
        """The samples (channels, waits), times `scale`."""
        at = np.log(waits)
        cycles = np.interp(at, self.log_waits, self.phases / (2 * np.pi)) * np.exp(GROWTH * at)
        angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        rows = [np.interp(at, self.log_waits, own) for own in self.scale * self.envelopes]
        return np.asarray(np.array(rows, np.complex64) * (np.cos(angles) + 1j * np.sin(angles)))

    def frequencies(self, waits: Any) -> Any:
        return np.interp(np.log(waits), self.log_waits, self.f)

    def powers(self, waits: np.ndarray) -> np.ndarray:
        at = np.log(waits)
        return np.array([np.interp(at, self.log_waits, own) for own in abs(self.envelopes) ** 2])

    def below(self, highest: float) -> "_Template":
        """The template that fades out toward this frequency in Hz."""
        shares = np.clip((highest - self.f) / (highest - highest / _SPARE), 0, 1)
        return self._replace(envelopes=self.envelopes * shares)


class InspiralScan:
    """Of whitened `values` (channels, samples), which may have had signals taken out."""

    def __init__(self, data: Whitened, values: np.ndarray, response: Response) -> None:
        self._data, self._response = data, response
        track, unit = Tracks(TYPICAL_SHAPE[None]), (np.ones(1), _KNOTS[None])
        (self._f,), (self._slopes,) = track.frequencies(*unit)
        (self._amplitudes,), (self._phases,) = track.waves(*unit)
        circular = response.circular(data.times)
        weighted = values * data.weights
        # By polarisation and channel, from the newest sample back.
        self._products = np.array([circular * weighted, circular.conj() * weighted])[..., ::-1]
        self._spectra = dict[tuple[int, int], np.ndarray]()
        edges = np.unique(np.geomspace(1, data.times.size + 1, _BINS).astype(int)) - 1
        self._ages = (edges[:-1] + edges[1:] - 1) / 2 * data.step
        self._edges = edges
        powers = np.array([abs(circular) ** 2, circular**2]) * data.weights
        self._powers = np.add.reduceat(powers[..., ::-1], edges[:-1], axis=-1)
        self._trials = 0

    def triggers(self) -> list[Trigger]:
        """The highest peaks, one for each band of waits, and the likeliest first."""
        from scipy.special import chdtrc

        peaks = [max(self._peaks(band), key=_height, default=None) for band in pairwise(_WAITS)]
        found = sorted(filter(None, peaks), key=_height, reverse=True)
        trials, rated = self._trials, []
        for number, peak in enumerate(found):
            chance = chdtrc(FREEDOM, peak.statistic / _DOUBT)
            if number < _FOLLOWED:
                together = chdtrc(
                    FREEDOM * len(LOUD_HARMONICS), self._with_harmonics(peak) / _DOUBT
                )
                # Each alias is a trial, and the finer chirps of its harmonics make more of them.
                chance = min(chance, sum(LOUD_HARMONICS) ** 1.5 * together)
            rated.append(peak._replace(false_alarm=min(2 * trials * float(chance), 1.0)))
        return sorted(rated, key=lambda each: (each.false_alarm, -each.statistic))

    def _peaks(self, band: tuple[float, float]) -> Iterator[Trigger]:
        """The best wait of each mass within a band of waits."""
        mass, planned_at = _MASSES[0] * SOLAR_MASS, 0.0
        while mass < min(_MASSES[1] * SOLAR_MASS, band[1] / LEAST_WAIT / 2):
            if mass > planned_at * (1 + _WIDEST_STEP / 2):
                own = max(band[0], 1.2 * LEAST_WAIT * mass), band[1]
                plan, planned_at = self._plan(mass, own), mass
            waits, statistics = self._statistics(self._template(mass, 2), plan)
            self._trials += waits.size
            if statistics.size:
                yield Trigger(mass, float(waits[statistics.argmax()]), float(statistics.max()))
            mass *= 1 + plan.mass_step

    def _with_harmonics(self, peak: Trigger) -> float:
        """The highest sum of the loud harmonics' statistics, whichever of them the peak is."""
        band = peak.wait / 1.15, peak.wait * 1.15
        plan = self._plan(peak.mass, band)
        f = self._template(peak.mass, 2).frequencies(peak.wait)
        count = min(2 * int(2 * _ALIAS_RANGE / plan.mass_step) + 1, _MOST_ALIAS_MASSES)
        waits, best = np.linspace(*band, 4096), 0.0
        for seen in LOUD_HARMONICS:
            # The frequency times the wait is a function of the wait in total masses alone.
            in_masses = np.interp(2 / seen * f * peak.wait, self._f * _KNOTS, _KNOTS)
            shares = 1 + plan.mass_step / 2 * (np.arange(count) - count // 2)
            for mass in (
                each for each in peak.wait / in_masses * shares if each < band[0] / LEAST_WAIT
            ):
                found = [
                    self._statistics(
                        self._template(mass, m), plan._replace(highest=plan.highest * m / seen)
                    )
                    for m in LOUD_HARMONICS
                ]
                best = max(
                    best, np.max(sum(np.interp(waits, *own) for own in found if own[0].size))
                )
        return float(best)

    def _template(self, mass: float, harmonic: int) -> _Template:
        column, f = harmonics().tolist().index(harmonic), self._f * harmonic / 2 / mass
        waits = _KNOTS * mass
        gains = self._response.filtered(f, -f * self._slopes / waits, harmonic / 3)
        envelopes = gains * self._amplitudes[:, column]
        return _Template(np.log(waits), f, envelopes, self._phases[:, column] / waits**GROWTH)

    def _plan(self, mass: float, band: tuple[float, float]) -> _Matching:
        template, plans = self._template(mass, 2), []
        for waits in (each + self._ages for each in band):
            weights = (template.powers(waits) * self._powers[0].real).sum(axis=0) + 1e-300
            weights /= weights.sum()
            first, last = np.searchsorted(np.cumsum(weights), (_ABOVE, 1 - _LEFT_OUT))
            # The mass changes the phase by 2 pi f times the wait, of which the wait takes up some.
            f, kept = (
                template.frequencies(waits),
                np.sqrt(weights * (np.arange(waits.size) <= last)),
            )
            design, change = np.column_stack([kept, kept * f / f[0]]), kept * 2 * np.pi * f * waits
            left = np.linalg.norm(change - design @ np.linalg.lstsq(design, change)[0]) + 1e-9
            plans.append((self._edges[last + 1], f[first], left))
        span, highest, left = np.max(plans, axis=0)
        span = min(_rounded_up(span), self._data.times.size)
        return _Matching(band, span, _SPARE * highest, min(2 * _MISMATCH**0.5 / left, _WIDEST_STEP))

    def _statistics(self, template: _Template, plan: _Matching) -> tuple[np.ndarray, np.ndarray]:
        """The waits that are tried within a band, and the squared SNR at each."""
        from scipy.fft import fft, ifft, next_fast_len

        (band, span, highest, _), step = plan, self._data.step
        template = template.below(highest)
        size = next_fast_len(_rounded_up(span + band[1] / step))
        count = min(next_fast_len(int(_SAMPLES_A_CYCLE * highest * size * step) + 32), size)
        # The template begins a little before the band, so that its sharp start does no harm.
        waits = 0.8 * band[0] + np.arange(count) * (size * step / count)
        # In the wait, the frequencies are negative. This keeps a few of the others too.
        spectrum, positive = self._spectrum(span, size), count // 4
        kept = np.concatenate(
            [spectrum[..., :positive], spectrum[..., positive - count :]], axis=-1
        )
        is_tried = slice(*np.searchsorted(waits, band))
        first, second = ifft((kept * fft(template(waits))).sum(axis=1))[:, is_tried].astype(complex)
        waits = waits[is_tried]

        knots, is_matched = np.geomspace(*band, _NORMS), self._edges[:-1] < span
        shares = np.minimum((span - self._edges[:-1]) / np.diff(self._edges), 1)[is_matched]
        powers = template.powers(knots[:, None] + self._ages[is_matched])
        norms = np.einsum("cwa,pca->pw", powers, self._powers[..., is_matched] * shares)
        if not (norms[0].real > 0).all():
            return waits[:0], waits[:0]
        at = np.log(waits), np.log(knots)
        norm = np.exp(np.interp(*at, np.log(norms[0].real))) * template.scale**2
        # One channel, or unequal ones, make the two polarisations overlap.
        overlap = np.interp(*at, norms[1] / norms[0].real) * (1 - 1e-3)
        rest = abs(second - overlap.conj() * first) ** 2 / (1 - abs(overlap) ** 2)
        return waits, 2 * (abs(first) ** 2 + rest) / norm

    def _spectrum(self, span: int, size: int) -> np.ndarray:
        """For a correlation with the latest samples, as (polarisations, channels, bins)."""
        from scipy.fft import ifft

        if (span, size) not in self._spectra:
            self._spectra[span, size] = (size * ifft(self._products[..., :span], size)).astype(
                np.complex64
            )
        return self._spectra[span, size]


def _height(trigger: Trigger) -> float:
    return trigger.statistic


def _rounded_up(samples: float) -> int:
    """To one of few lengths, so that the data's transforms serve many masses."""
    return math.ceil(_SPAN_STEP ** math.ceil(math.log(samples, _SPAN_STEP)))

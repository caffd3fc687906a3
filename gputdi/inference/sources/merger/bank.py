"""Starts for the fit of a merger's masses and spins, from a bank of templates.

The scan's one template misjudges the mass by up to a factor of three, and with unequal masses the
fit has many peaks. So a grid of mass ratios and spins is matched at every mass and time near the
candidate. Each harmonic has free amplitudes.

The candidate is the highest peak of `scan.py`: a merger time and a total mass, both in seconds.
"""

import math
from itertools import product, zip_longest
from typing import NamedTuple

import numpy as np

from gputdi.inference.sources.merger.parameters import chirp_share
from gputdi.inference.sources.merger.scan import Candidate, PolarizedFilter, unit_spectra
from gputdi.inference.sources.merger.templates import MergerTemplates
from gputdi.inference.views.wide import WideView
from gputdi.model.sources.constants import SOLAR_MASS

# The bank's grid, which is tuned. Both holes have the same spin.
_RATIOS = 1.2, 2.0, 3.2, 5.0, 7.0, 10.0, 13.5, 18.0
_SPINS = -0.85, -0.55, -0.25, 0.05, 0.35, 0.6, 0.8, 0.93
# The total masses, as factors on the candidate's. Neighbours differ by 3%.
_MASS_FACTORS = np.geomspace(0.35, 4.2, 85)
# The scan's peak may be any of these harmonics, where noise hides the lower ones.
_MAY_LEAD = (2, 2), (3, 3), (4, 4)


class Starts(NamedTuple):
    """Rows of intrinsic coordinates, with the best match first.

    Each has the logarithms of the chirp mass in solar masses and of the mass ratio, the two spins,
    and the seconds from the candidate's time.
    """

    overall: np.ndarray
    by_loudest: tuple[np.ndarray, ...] = ()  # those in which each of `_MAY_LEAD` is the loudest

    def later_by(self, seconds: float) -> "Starts":
        """The same starts, counted from a time that is so much earlier."""
        shift = [0, 0, 0, 0, seconds]
        return Starts(self.overall + shift, tuple(each + shift for each in self.by_loudest))

    def beside(self, other: "Starts") -> "Starts":
        """These starts and others, with the overall ones taken in turns."""
        turns = zip_longest(self.overall, other.overall)
        overall = [start for pair in turns for start in pair if start is not None]
        return Starts(np.array(overall), self.by_loudest + other.by_loudest)


class _Peak(NamedTuple):
    """The best mass and time of one mass ratio and spin."""

    squared_snr: float
    start: list[float]  # a row of `Starts`


def ranked_starts(templates: MergerTemplates, view: WideView, candidate: Candidate) -> Starts:
    """A start for each mass ratio and spin of the bank, at its best total mass and time.

    The view holds the candidate's last part, on the host.
    """
    from scipy.fft import next_fast_len

    start, fs, _ = view.sampling
    matched_filter = PolarizedFilter(templates, view, candidate.time)
    masses = candidate.mass * _MASS_FACTORS
    unit_f = np.outer(masses, view.f)  # (masses, bins), in cycles for each total mass
    # The filter delays each wave by so many even steps over the view's padded `length` in samples.
    time_count = next_fast_len(view.f.size)
    from_candidate = start - candidate.time + np.arange(time_count) * view.length / fs / time_count

    def peak(powers: np.ndarray, ratio: float, spin: float) -> _Peak:
        """The highest of some squared SNRs (masses, times)."""
        best_mass, best_time = np.unravel_index(powers.argmax(), powers.shape)
        ln_chirp_mass = math.log(masses[best_mass] / SOLAR_MASS * chirp_share(ratio))
        row = [ln_chirp_mass, math.log(ratio), spin, spin, from_candidate[best_time]]
        return _Peak(powers.max(), row)

    overall = []
    by_loudest: dict[tuple[int, int], list[_Peak]] = {order: [] for order in _MAY_LEAD}
    for ratio, spin in product(_RATIOS, _SPINS):
        spectra = unit_spectra(templates, ratio, spin)
        # The spectra are smooth on their grid, so the nearest value will do.
        nearest = (unit_f / spectra.f[1]).round().astype(int).clip(0, spectra.f.size - 1)
        harmonics = np.stack([each[nearest] for each in spectra.harmonics.values()], axis=1)
        total = matched_filter.squared_snrs(harmonics, time_count)
        overall.append(peak(total, ratio, spin))
        powers = {
            order: matched_filter.squared_snrs(harmonics[:, [number]], time_count)
            for number, order in enumerate(spectra.harmonics)
            if order in _MAY_LEAD
        }
        loudest = np.max(list(powers.values()), axis=0)
        # Also keep the best peak among the masses and times at which this harmonic is the loudest.
        for order in by_loudest.keys() & powers.keys():
            is_loudest = powers[order] == loudest
            by_loudest[order].append(peak(total * is_loudest, ratio, spin))
    ranked = (_highest_first(peaks) for peaks in by_loudest.values() if peaks)
    return Starts(_highest_first(overall), tuple(ranked))


def _highest_first(peaks: list[_Peak]) -> np.ndarray:
    """The peaks' starts as (peaks, 5), in falling order of SNR."""
    return np.array([peak.start for peak in sorted(peaks, reverse=True)])

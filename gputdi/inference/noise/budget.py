"""What is left in a channel, by cause."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.inference.noise.fit import own_instrument
from gputdi.inference.noise.measured_spectrum import measured_spectrum
from gputdi.inference.noise.processing_causes import ProcessingCauses, Shifting
from gputdi.inference.residual import keys_of
from gputdi.model.beat_notes import with_constant_beat_notes
from gputdi.model.instrument import Instrument
from gputdi.model.noise import residuals
from gputdi.model.noise.shapes import amplitude_spectrum
from gputdi.model.noise.treatment import Treatment, noise_amplitudes, treatment_of
from gputdi.model.orbits.span import within_span
from gputdi.quality.known_noise import keeps_tilt_noise
from gputdi.records.masking import without_transients
from gputdi.records.metadata import is_foreign, metadata_of, settings_of
from gputdi.records.result import TDI
from gputdi.records.tilt import Couplings
from gputdi.utils.arrays import on_arrays_device

# The cause under which each level of `Noise` is listed.
_CAUSES = {
    "optical_path": "optical path",
    "test_mass": "test mass",
    **dict.fromkeys(("test_mass_readout", "reference", "backlink"), "other readout"),
    **dict.fromkeys(("sideband", "reference_sideband"), "sideband readout"),
    **dict.fromkeys(("modulation", "right_modulation"), "modulation"),
    "clock": "clock",
    "laser": "flexing arms",
    "foreground": "foreground",
}
# A spectrum is averaged into at most so many frequencies.
_POINTS = 3000
# Power this far above the known causes, in the median over frequency, is taken as unknown tilt or
# ranging error. A median of measured spectra scatters by a few percent.
_UNEXPLAINED = 1.2
# In metres. What a smaller ranging error would explain is the rounding of the streams.
_LEAST_BIAS = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class NoiseBudget:
    """A channel's noise by cause, as one-sided PSDs of fractional frequency in 1/Hz.

    Printing it gives a table by band.

    Attributes
    ----------
    combination : str
        The channel.
    f : ndarray
        Frequencies in Hz.
    measured : ndarray or None
        The data's spectrum, without the transients that the result lists. A prediction has none.
    causes : dict
        The spectrum of each cause that is not zero, by its name.
    scaled : str or None
        The cause, if any, whose size is not known and was scaled to explain the data.

    Examples
    --------
    >>> budget = gputdi.inference.noise_budget(gputdi.read_tdi("l1.h5"), "X2")
    >>> max(budget.causes, key=lambda name: budget.causes[name][-1])
    'optical path'
    """

    combination: str
    f: np.ndarray
    measured: np.ndarray | None
    causes: dict[str, np.ndarray]
    scaled: str | None = None

    @property
    def total(self) -> np.ndarray:
        """The sum of the causes."""
        return np.asarray(sum(self.causes.values(), 0 * self.f))

    @np.errstate(invalid="ignore")  # a band may hold none of a user's frequencies
    def __repr__(self) -> str:
        lowest, highest = self.f.min(), self.f.max()
        half_decades = max(round(2 * math.log10(highest / lowest)), 1)
        edges = np.geomspace(lowest, highest, half_decades + 1)
        lines = [
            _table_row(f"{self.combination}: share of the power", ()),
            _table_row("from [mHz]", (f"{1e3 * edge:.3g}" for edge in edges[:-1])),
            _table_row("to [mHz]", (f"{1e3 * edge:.3g}" for edge in edges[1:])),
        ]
        total = self._power_by_band(self.total, edges)
        for name, psd in self.causes.items():
            label = f"{name} (scaled)" if name == self.scaled else name
            shares = self._power_by_band(psd, edges) / total
            lines.append(_table_row(label, (f"{share:.1%}" for share in np.nan_to_num(shares))))
        if self.measured is None:
            typical = np.sqrt(total / self._power_by_band(np.ones(self.f.size), edges))
            lines.append(_table_row("total, as ASD", (f"{each:.1e}" for each in typical)))
        else:
            ratios = np.sqrt(self._power_by_band(self.measured, edges) / total)
            lines.append(_table_row("measured over total, as ASD", (f"{k:.2f}" for k in ratios)))
        return "\n".join(lines)

    def _power_by_band(self, psd: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """A PSD's integral over each band between neighbouring edges in Hz."""
        powers = psd * (np.abs(np.gradient(self.f)) if self.f.size > 1 else 1.0)
        bands = ((self.f >= low) & (self.f <= high) for low, high in pairwise(edges))
        return np.array([powers[is_in_band].sum() for is_in_band in bands])


@on_arrays_device
def noise_budget(
    tdi: TDI,
    combination: CombinationLike,
    instrument: Instrument | None = None,
    *,
    ttl: Couplings | None = None,
    segment: float | None = None,
) -> NoiseBudget:
    """Split a channel's noise by cause, beside its measured spectrum.

    Besides the instrument's noises, the causes are tilt, the readout of the angles, ranging error,
    the interpolation and, if the input stated its filter, aliasing and the coupling of flexing with
    the filter.

    Parameters
    ----------
    tdi : TDI
        A result in frequency or fractional units.
    combination : str or Combination
        Which series to use.
    instrument : Instrument, optional
        The orbits and noise levels. The default is `Instrument.of` the result, with the levels of
        `fit_noise` if the result states none.
    ttl : TTLFit, mapping or array, optional
        The record's tilt-to-length coefficients and ranging biases, such as from `gputdi.fit_ttl`.
        If they were neither subtracted nor given, and the data have more noise than the other
        causes explain, one of the two is scaled to fit. A spectrum cannot tell them apart.
    segment : float, optional
        The length of a Welch segment in seconds. By default a quarter of the longest stretch
        without a gap.

    Returns
    -------
    NoiseBudget
        The spectra. `gputdi.plots.budget_plot` draws them.

    Raises
    ------
    InputError
        If the result lacks the combination, is a phase, or is too short for a segment.

    Examples
    --------
    >>> budget = gputdi.inference.noise_budget(gputdi.read_tdi("l1.h5"), "X2")
    >>> round(float(np.median(budget.measured / budget.total)) ** 0.5, 1)
    1.0
    """
    key, *others = keys_of(tdi, combination)
    if others:
        raise InputError("a budget is of one combination; ask for each in turn")
    instrument = instrument or own_instrument(tdi)
    f, measured = measured_spectrum(without_transients(tdi), key, segment, _POINTS)
    causes = _causes_in(tdi, key, instrument, f)
    scaled = None
    # The causes that lie in the processing need a result of gputdi's that records the order of its
    # Lagrange interpolation, which is 0 if it does not.
    has_known_shifts = not is_foreign(tdi) and settings_of(tdi).order
    if has_known_shifts:
        known = instrument.ttl if ttl is None else ttl
        terms = terms_of(tdi.combinations[key])
        processing = ProcessingCauses(Shifting.of(tdi, instrument), terms, instrument, f)
        fit = metadata_of(tdi).ttl if settings_of(tdi).ttl else None
        causes |= processing.of_shifts() | processing.of_calibration(known, fit)
        # Tilt and ranging error are known if the user gave them, or if processing subtracted them.
        is_calibrated = known is not None or settings_of(tdi).ttl
        explained, keeps_tilt = sum(causes.values()), keeps_tilt_noise(tdi)
        if not is_calibrated and (suspect := _suspect(processing, measured, explained, keeps_tilt)):
            scaled, psd = suspect
            causes[scaled] = psd
    return NoiseBudget(str(key), f, measured, filtered(causes, metadata_of(tdi).filter, f), scaled)


def filtered(
    causes: dict[str, np.ndarray], antialias: Mapping[str, Any] | None, f: np.ndarray
) -> dict[str, np.ndarray]:
    """What an anti-alias filter, if any, lets through of the causes that are not zero."""
    gain = residuals.filter_gain(antialias, f) ** 2 if antialias else 1.0
    # What aliases has passed the filter at its own frequency.
    return {k: psd if k == "aliasing" else gain * psd for k, psd in causes.items() if psd.any()}


def instrument_causes(
    value: Combination, f: np.ndarray, instrument: Instrument, treatment: Treatment, clock: bool
) -> dict[str, np.ndarray]:
    """The PSD of each of the instrument's own noises in a combination. `clock` subtracts."""
    labels, amplitudes = noise_amplitudes([value], f, instrument, [treatment], clock)
    # The amplitudes are (f, channels, independent noises), and a label is one's level and place.
    causes = {cause: np.zeros(f.size) for cause in _CAUSES.values()}
    for (noise, _), amplitude in zip(labels, amplitudes[:, 0].T, strict=True):
        causes[_CAUSES[noise]] += abs(amplitude) ** 2
    return causes


def _causes_in(tdi: TDI, key: Any, instrument: Instrument, f: np.ndarray) -> dict[str, np.ndarray]:
    """The PSD of each of the instrument's own noises in one channel, in mid-record."""
    settings = settings_of(tdi)
    time = float(within_span(instrument.orbits, tdi.t0 + tdi.size / tdi.fs / 2))
    # Without beat notes the data say nothing of the clock, and may hold none. Data in proper time
    # have no clock noise. Beat notes of zero take that noise out of the model.
    if not settings.sci_beat_notes or metadata_of(tdi).proper_time:
        instrument = with_constant_beat_notes(instrument, 0.0, 0.0)
    treatment = treatment_of(tdi, key, instrument, time)
    return instrument_causes(tdi.combinations[key], f, instrument, treatment, settings.clock)


def _suspect(
    processing: ProcessingCauses, measured: np.ndarray, explained: Any, keeps_tilt: bool
) -> tuple[str, np.ndarray] | None:
    """The cause and the PSD of what the data have beyond the explained noise, if that is much.

    `measured` and `explained` are PSDs at `processing.f`. The cause is tilt or ranging error, whose
    shape is scaled to their difference. A ranging error below `_LEAST_BIAS` gives None.
    """
    if not np.median(measured / explained) > _UNEXPLAINED:
        return None
    cause, shape = processing.suspect(keeps_tilt)
    scale = np.median((measured - explained) / shape)
    if cause == "ranging error":
        # This shape is for a bias of 1 m and a laser noise of 1, so the scale holds both squared.
        instrument = processing.instrument
        carrier = instrument.laser_frequency
        laser = amplitude_spectrum(instrument.noise, "laser", LINKS[0], processing.f[-1:], carrier)
        if scale <= (_LEAST_BIAS * carrier * laser.item()) ** 2:
            return None
    return cause, shape * scale


def _table_row(label: str, cells: Iterable[str]) -> str:
    return f"{label:<28}" + "".join(f"{cell:>9}" for cell in cells)

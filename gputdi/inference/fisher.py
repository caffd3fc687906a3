"""Signal-to-noise ratio and Fisher errors, with no data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.algebra.catalogue import combination as make_combination
from gputdi.errors import InputError
from gputdi.ground.checks import positive_number
from gputdi.inference.template import PARAMETERS, Template
from gputdi.model.instrument import Instrument
from gputdi.model.sources import PAPER_DURATION, Monochromatic, placed
from gputdi.model.spectra import noise_spectra

_POINTS = 256


@dataclass(frozen=True)
class Forecast:
    """`matrix` is the Fisher matrix of ln H, the frequency in Hz and the phase in radians."""

    matrix: np.ndarray

    @property
    def snr(self) -> float:
        return float(np.sqrt(self.matrix[0, 0]))

    @property
    def covariance(self) -> np.ndarray:
        scales = np.outer(*[np.sqrt(np.diag(self.matrix))] * 2)
        return np.linalg.inv(self.matrix / scales) / scales

    @property
    def sigma(self) -> dict[str, float]:
        """One-sigma errors, under the keys "ln_amplitude", "frequency" and "phase"."""
        return dict(zip(PARAMETERS, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))


def forecast(
    combination: CombinationLike,
    source: Monochromatic,
    duration: float = PAPER_DURATION,
    instrument: Instrument | None = None,
    *,
    t0: float = 0.0,
    clock_subtracted: bool = True,
    residual_clock: float = 0.0,
) -> Forecast:
    """What `duration` seconds of a combination from `t0` would tell of a source.

    `residual_clock` is the share of the clock's power that subtraction leaves.
    """
    instrument, combination = instrument or Instrument(), make_combination(combination)
    source = checked_source(source, instrument, t0)
    step = positive_number("the duration", duration) / _POINTS
    instrument.orbits([t0, t0 + duration])  # refuses a span that the orbits do not cover
    template = Template(
        combination, source, instrument.orbits, t0 + step * (np.arange(_POINTS) + 0.5)
    )
    spectra = noise_spectra(combination, source.frequency, instrument, t0 + duration / 2)
    noise = checked_noise(spectra.total(clock_subtracted, residual_clock))
    information = template.information(source.frequency, np.full(_POINTS, step))
    return Forecast(source.amplitude**2 * information / noise)


def checked_source(source: Any, instrument: Instrument, t0: float) -> Monochromatic:
    if not isinstance(source, Monochromatic):
        raise InputError(f"only a gputdi.model.Monochromatic source can be fitted, not {source!r}")
    return placed(source, instrument.orbits, t0)


def checked_noise(psd: Any) -> np.ndarray:
    psd = np.asarray(psd, dtype=float)
    if not ((psd > 0) & (psd < np.inf)).all():
        raise InputError(
            "the noise spectrum must be above zero at the source's frequency. For data without "
            "noise, pass an instrument with the noise to assume"
        )
    return psd

"""The noise that a result is expected to have, and what is known to stay in beyond its floor."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gputdi.calibration.least_squares import INTERPOLATED_TO
from gputdi.model.instrument import Instrument
from gputdi.model.noise.treatment import treated_spectra, treatment_of
from gputdi.records.metadata import Metadata, Settings, metadata_of, settings_of
from gputdi.records.result import TDI

# From Hz to a power spectral density, in a series' own units.
Spectrum = Callable[[np.ndarray], np.ndarray]
# The Galaxy is brightest while few of its binaries are resolved. In years.
_SHORTEST_MISSION = 0.1
# It is not isotropic, so a combination may see so many times its mean power.
_ANISOTROPY = 3.0
# In Hz. Above this it has only single lines.
_GALAXY_ENDS = 0.02
# In Hz: where the model is evaluated. Nulls are 30 mHz apart, and a window fills them in anyway.
_GRID = np.union1d(np.geomspace(2e-5, 0.02, 120), np.linspace(0.02, 0.16, 400))
# A share of the streams' rate. Laser noise rises just above it, on arms of under so many samples.
WELL_INTERPOLATED = 0.1
_SHORT_ARM = 0.2


def highest_frequency(tdi: TDI) -> float:
    """The frequency in Hz up to which a result should be at its floor."""
    settings = settings_of(tdi)
    raw_rate = tdi.fs * settings.downsample
    light_time = max((settings.light_times or {}).values(), default=np.inf)
    share = WELL_INTERPOLATED if light_time * raw_rate < _SHORT_ARM else INTERPOLATED_TO
    return min(share * raw_rate, metadata_of(tdi).passband)


def keeps_modulation_noise(settings: Settings, metadata: Metadata) -> bool:
    """Whether clock subtraction has brought in modulation noise that nothing took out again."""
    known = (metadata.noise or {}).get("right_modulation")
    return bool(settings.clock and not settings.modulation_corrected and known)


def may_jitter(metadata: Metadata) -> bool:
    """Whether the benches may jitter. They do not if a record states its noises, and no jitter."""
    return not metadata.noise or any(map(metadata.noise.get, ("jitter", "spacecraft_jitter")))


def keeps_tilt_noise(tdi: TDI) -> bool:
    """Whether a result is of benches that jitter, and their tilt noise was not subtracted."""
    return settings_of(tdi).tilt_left_in and may_jitter(metadata_of(tdi))


def noise_left_in(tdi: TDI) -> list[str]:
    """The names of the noises that the instrument is known to have, and that were not removed."""
    settings, metadata = settings_of(tdi), metadata_of(tdi)
    left = {
        "tilt-to-length noise": keeps_tilt_noise(tdi),
        "modulation noise": keeps_modulation_noise(settings, metadata),
    }
    return [name for name, stays in left.items() if stays]


def has_floor(tdi: TDI) -> bool:
    """Whether a floor can be worked out, if only with the paper's noise levels."""
    return tdi.units != "phase" and bool(Instrument.of(tdi).noise.optical_path)


def floor_of(tdi: TDI, key: Any, time: float) -> Spectrum:
    """A series' floor at a time in seconds."""
    instrument = Instrument.of(tdi)
    settings = settings_of(tdi)
    treatment = treatment_of(tdi, key, instrument, float(np.clip(time, *instrument.orbits.span)))
    # The floor is the instrument's own, whichever sidebands this record happens to hold.
    treatment = treatment._replace(reference_sidebands=True)
    spectra = treated_spectra(tdi.combinations[key], _GRID, instrument, treatment)
    clocked = settings.sci_beat_notes and not metadata_of(tdi).proper_time
    return _interpolated(tdi, spectra.total(settings.clock) if clocked else spectra.floor)


def galaxy_over_floor(tdi: TDI, band: tuple[float, float], time: float, key: Any) -> float:
    """The most power that the Galaxy's binaries can add to a band of a series, over its floor."""
    if band[0] >= _GALAXY_ENDS:
        return 0.0
    instrument = replace(Instrument.of(tdi), foreground=_SHORTEST_MISSION)
    treatment = treatment_of(tdi, key, instrument, float(np.clip(time, *instrument.orbits.span)))
    spectra = treated_spectra(tdi.combinations[key], np.linspace(*band, 16), instrument, treatment)
    return _ANISOTROPY * float(np.mean(spectra.foreground / spectra.floor))


def _interpolated(tdi: TDI, fractional: np.ndarray) -> Spectrum:
    scale = tdi.laser_frequency**2 if tdi.units == "frequency" else 1.0
    logs = np.log(np.maximum(scale * fractional, np.finfo(float).tiny))
    return lambda f: np.exp(np.interp(np.log(f), np.log(_GRID), logs))

"""Orbits, sources, and the noise and response of any combination. All in SI units and radians."""

from gputdi.model.instrument import Instrument, Noise
from gputdi.model.orbits import Orbits
from gputdi.model.response import link_response, response
from gputdi.model.sensitivity import rank, sensitivity
from gputdi.model.sky import Sky
from gputdi.model.sources import Monochromatic, Waveform
from gputdi.model.spectra import noise_spectra

__all__ = [
    "Instrument",
    "Monochromatic",
    "Noise",
    "Orbits",
    "Sky",
    "Waveform",
    "link_response",
    "noise_spectra",
    "rank",
    "response",
    "sensitivity",
]

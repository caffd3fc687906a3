"""Missions, orbits, sources, and the noise and response of combinations, in SI and radians."""

from gputdi.model.clocks import Clocks
from gputdi.model.flaws import Flaw
from gputdi.model.glitches import Glitch
from gputdi.model.instrument import Instrument
from gputdi.model.missions import mission
from gputdi.model.noise import Noise
from gputdi.model.noise.spectra import noise_covariance, noise_spectra
from gputdi.model.orbits import Orbits
from gputdi.model.presets import realistic
from gputdi.model.response import link_response, response
from gputdi.model.sensitivity import rank, sensitivity
from gputdi.model.sky import Sky
from gputdi.model.sources import GalacticBinary, Monochromatic, Waveform
from gputdi.model.sources.black_holes import BlackHoleBinary

__all__ = [
    "BlackHoleBinary",
    "Clocks",
    "Flaw",
    "GalacticBinary",
    "Glitch",
    "Instrument",
    "Monochromatic",
    "Noise",
    "Orbits",
    "Sky",
    "Waveform",
    "link_response",
    "mission",
    "noise_covariance",
    "noise_spectra",
    "rank",
    "realistic",
    "response",
    "sensitivity",
]

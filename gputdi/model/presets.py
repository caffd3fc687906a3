"""Ready-made imperfections of an instrument: one at a time, or all that a mission has."""

from dataclasses import replace

import numpy as np

from gputdi.errors import InputError
from gputdi.model.clocks import Clocks
from gputdi.model.instrument import Instrument
from gputdi.model.noise import Noise
from gputdi.model.noise.shapes import equivalent_levels
from gputdi.model.plan_design import designed_plan
from gputdi.utils import limits
from gputdi.utils.checks import whole_number

# The noise levels are those of LISA Instrument.
# In rad/sqrt(Hz). Each bench's jitter here stands for its spacecraft's too.
_JITTER = 5.4e-9
_ANGLE_READOUT = 2.09e-10
# In s/sqrt(Hz).
_RANGING_NOISE = 3e-9
# In seconds: the standard deviation of one time correlation.
_TIME_CORRELATION_NOISE = 1e-3
# As fractions of the modulation frequency, per sqrt(Hz) at 1 Hz.
_LEFT_MODULATION = 5.2e-14
_RIGHT_MODULATION = 5.2e-13
# In seconds: by how much each clock is off.
_CLOCK_OFFSETS = (2.5, -9.0, 4.0)
# In m/rad.
_LARGEST_COUPLING = 2.3e-3
# In m/sqrt(Hz), beside LISA's optical path. Another mission has them in proportion to its own.
_OTHER_READOUTS = {
    "test_mass_readout": 1.42e-12,
    "reference": 3.32e-12,
    "reference_sideband": 7.9e-12,
    "backlink": 3e-12,
}
# LISA Instrument's Kaiser filter: dB, and its edges as shares of the sampling rate.
_ATTENUATION = 240.0
_EDGES = 0.275, 0.725
USUAL_LOCKING = "N1-12"
# In metres: about the length of LISA's ranging code.
_AMBIGUITY = 3e5
# In seconds, on every bench. These are made up, to give the compensation something to do.
_ELECTRONICS_DELAYS = {"sci": 1e-6, "tmi": 2e-6, "ref": 3e-6}


def realistic(
    instrument: Instrument,
    *,
    duration: float = 172_800.0,
    fs: float = 4.0,
    t0: float = 0.0,
    seed: int = 0,
) -> Instrument:
    """Turn on all that a mission has, for a record that is to be simulated.

    That is locked lasers with a frequency plan, an anti-alias filter, drifting clocks, wrapping and
    noisy pseudoranges, delays in the electronics, jitter with tilt-to-length couplings, modulation
    noise, and the readout noise of every beat note. What the instrument sets itself is kept.

    Parameters
    ----------
    instrument : Instrument
        Such as `mission("taiji")`.
    duration : float
        The length of the record in seconds. The plan is designed to keep every beat note in the
        phasemeter's band for that time, and covers no other.
    fs : float
        The record's sampling rate in Hz, with which the filter's edges scale.
    t0 : float
        The record's start in seconds, at which the clocks are 2.5, -9 and 4 s off.
    seed : int
        Draws the tilt-to-length couplings.

    Returns
    -------
    Instrument
        For `gputdi.simulate` and `gputdi.inference.predict_noise`.

    Raises
    ------
    InputError
        If a value is out of its limits.

    Examples
    --------
    >>> lisa = gputdi.model.realistic(gputdi.model.mission("lisa"), duration=86400)
    >>> lisa.locking, lisa.ranging_ambiguity
    ('N1-12', 300000.0)
    """
    if not isinstance(instrument, Instrument):
        raise InputError("realistic takes an Instrument, such as gputdi.model.mission('taiji')")
    duration = limits.DURATION.checked("the duration", duration)
    fs = limits.SIMULATED_RATE.checked("the sampling rate fs", fs)
    t0 = limits.TIME.checked("t0", t0)
    scale = (
        float(np.median(equivalent_levels(instrument.noise, "optical_path"))) / Noise.optical_path
    )
    readouts = {name: scale * level for name, level in _OTHER_READOUTS.items()}
    full = with_modulation_noise(with_tilt(with_clocks(instrument, t0), seed))
    own_levels = {name: level for name, level in vars(instrument.noise).items() if level}
    full = replace(
        full,
        noise=replace(full.noise, **readouts | own_levels),
        clocks=instrument.clocks or full.clocks,
        ttl=instrument.ttl or full.ttl,
        locking=instrument.locking or USUAL_LOCKING,
        antialias=instrument.antialias or (_ATTENUATION, *(edge * fs for edge in _EDGES)),
        ranging_ambiguity=instrument.ranging_ambiguity or _AMBIGUITY,
        electronics_delays=instrument.electronics_delays or _ELECTRONICS_DELAYS,
    )
    if full.frequency_plan is None and full.planned_notes:
        return replace(full, frequency_plan=designed_plan(full, t0, t0 + duration))
    return full


def with_tilt(instrument: Instrument, seed: int) -> Instrument:
    """The instrument with angular jitter, and tilt-to-length couplings drawn from `seed`."""
    random = np.random.default_rng(whole_number("the seed", seed, 0))
    couplings = random.uniform(-_LARGEST_COUPLING, _LARGEST_COUPLING, (4, 6))
    noise = replace(instrument.noise, jitter=_JITTER, dws=_ANGLE_READOUT)
    return replace(instrument, noise=noise, ttl=couplings)


def with_clocks(instrument: Instrument, epoch: float) -> Instrument:
    """The instrument with noisy ranging, and clocks that are off at `epoch` seconds and drift."""
    noise = replace(
        instrument.noise, ranging=_RANGING_NOISE, time_correlation=_TIME_CORRELATION_NOISE
    )
    return replace(instrument, noise=noise, clocks=Clocks(offsets=_CLOCK_OFFSETS, epoch=epoch))


def with_modulation_noise(instrument: Instrument) -> Instrument:
    """The instrument with noise in the modulation of its sidebands."""
    noise = replace(
        instrument.noise, modulation=_LEFT_MODULATION, right_modulation=_RIGHT_MODULATION
    )
    return replace(instrument, noise=noise)

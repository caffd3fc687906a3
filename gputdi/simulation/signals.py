"""The sources, as the benches sample them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.engine.devices import running_on
from gputdi.errors import InputError
from gputdi.model.galaxy import along_the_galaxy
from gputdi.model.instrument import Instrument
from gputdi.model.noise.foreground import DIRECTIONS, amplitude_of_each
from gputdi.model.orbits import RECEIVERS, SPEED_OF_LIGHT, Orbits
from gputdi.model.response import link_response, response_of_links
from gputdi.model.sources import GalacticBinary, Monochromatic, SampledStrain, Wave, Waveform
from gputdi.model.sources.black_holes import BlackHoleBinary, SplinedStrain, total_mass
from gputdi.simulation.noise_series import FOREGROUND_STREAM
from gputdi.templates.modes import LEAD_TIME, sampled_response
from gputdi.templates.strain import StrainPlan
from gputdi.utils import limits
from gputdi.utils.arrays import Array, moved, to_host

# A sampled wave goes through the kernel if it has one sample for so many of ours.
_OVERSAMPLING = 4
# This order then follows its spline to 1e-7.
_ORDER = 31
_PROBES = 4096
# In seconds: the step of the foreground's waves.
_FOREGROUND_STEP = 25.0
# In seconds: how far they run past the record.
_FOREGROUND_ROOM = 20_000.0
# Below this frequency in Hz their spectrum is flat.
_FOREGROUND_LOWEST = 2e-5
# Each probe is compared with the wave this share of a sample later.
_NUDGE = 1e-2
# In seconds: by how much a wave must outlast the readings of clocks that are off.
_CLOCK_ROOM = 1e5
# The 22 mode rings down at up to this frequency, in cycles for each total mass.
_RINGING = 0.13
_EACH_LINK: dict[str, Any] = {link: {link: [(1.0, [])]} for link in LINKS}


def link_signals(
    sources: Sequence[Wave], instrument: Instrument, stamps: np.ndarray, fs: float, backend: str
) -> Array:
    """The fractional frequency in each link, at these readings of its receiver's clock."""
    orbits, clocks = instrument.orbits, instrument.clocks
    with running_on(backend) as kernels:
        xp = kernels.xp
        total = xp.zeros((6, stamps.size if sources else 1))
        for source in sources:
            if isinstance(source, BlackHoleBinary):
                if clocks is None:
                    total += moved(_merger_in_links(source, orbits, stamps, fs, backend), xp)
                    continue
                span = stamps[0] - _CLOCK_ROOM, stamps[-1] + _CLOCK_ROOM
                source = Waveform(SplinedStrain(source, *span, fs), source.sky)
            if clocks is None:
                fused = _by_the_kernel(source, orbits, stamps, fs, backend, xp)
                total += (
                    link_response(source, orbits, moved(stamps, xp)) if fused is None else fused
                )
                continue
            times = clocks.barycentric(stamps)
            slowing = moved(1 / (1 + clocks.rate(times)), xp)
            for receiver, own_times in enumerate(times):
                links = [link for link, each in enumerate(RECEIVERS) if each == receiver]
                responses = response_of_links(source, orbits, moved(own_times, xp), links)
                for link, response in zip(links, responses, strict=True):
                    total[link] += response * slowing[receiver]
        return total


def _merger_in_links(
    source: BlackHoleBinary, orbits: Orbits, stamps: np.ndarray, fs: float, backend: str
) -> Array:
    modes = source.modes(stamps[0] - LEAD_TIME, stamps[-1] + LEAD_TIME, snr=1e6, fs=fs)
    return sampled_response(modes, orbits, _EACH_LINK, (stamps[0], fs, stamps.size), backend)[0]


def _by_the_kernel(
    source: Wave, orbits: Orbits, stamps: np.ndarray, fs: float, backend: str, xp: Any
) -> Array | None:
    """A sampled wave that is smooth and long enough is evaluated once, not twelve times."""
    wave = source.strain
    if not isinstance(wave, SampledStrain) or wave.step * fs < _OVERSAMPLING:
        return None
    distance = np.linalg.norm(orbits.positions(stamps[[0, -1]]), axis=-1).max() / SPEED_OF_LIGHT
    spare = math.ceil((1.02 * distance + orbits(stamps[0]).max()) * fs) + _ORDER
    times = stamps[0] + np.arange(-spare, stamps.size + spare) / fs
    if times[0] < max(wave.first, orbits.span[0]) or times[-1] > min(wave.last, orbits.span[1]):
        return None
    plan = StrainPlan(orbits, fs, times.size, times[0], _EACH_LINK, _ORDER, backend)
    return xp.stack(list(plan(*wave(moved(times, xp)), source.sky).values()))[:, spare:-spare]


def check_sampling(source: Wave, t0: float, duration: float, fs: float, xp: Any) -> None:
    """Refuse a wave that would fold down from above the Nyquist frequency."""
    if isinstance(source, GalacticBinary):
        elapsed = np.array([t0, t0 + duration]) - (source.epoch or 0.0)
        frequency = float(np.abs(source.frequency + source.drift * elapsed).max())
    elif isinstance(source, BlackHoleBinary):
        merges = (source.merger_time or 0.0) < t0 + duration + LEAD_TIME
        frequency = merges * _RINGING / total_mass(source)
    elif isinstance(source, Monochromatic):
        frequency = source.frequency
    else:
        times = t0 + duration * np.sort(np.random.default_rng(0).random(_PROBES))
        try:
            first, second = (
                np.array([to_host(h + 0 * at) for h in source.strain(at)])
                for at in (moved(times, xp), moved(times + _NUDGE / fs, xp))
            )
        except InputError:
            return  # samples that end early say so once it is known how much is needed
        # Over a stretch of a few cycles, the rms slope over the rms value is 2 pi f.
        power, change = ((h**2).sum(0).reshape(64, -1).mean(1) for h in (first, second - first))
        loud = power > 1e-4 * power.max()
        squares = change[loud] / power[loud]
        frequency = np.sqrt(squares.max(initial=0.0)) * fs / (2 * np.pi * _NUDGE)
    if frequency >= fs / 2:
        raise InputError(f"a source at {frequency:.3g} Hz needs fs above twice that")


def foreground_waves(
    instrument: Instrument, t0: float, duration: float, seed: int
) -> list[Waveform]:
    """Independent Gaussian waves of equal power, which add up to an instrument's foreground."""
    from scipy.fft import next_fast_len

    size = next_fast_len(math.ceil((duration + 2 * _FOREGROUND_ROOM) / _FOREGROUND_STEP), real=True)
    limits.check_memory(400 * size, "the foreground of this simulation", "Simulate less time")
    f = np.maximum(np.fft.rfftfreq(size, _FOREGROUND_STEP), _FOREGROUND_LOWEST)
    gain = amplitude_of_each(f, instrument.foreground) / math.sqrt(2 * _FOREGROUND_STEP)
    times = t0 - _FOREGROUND_ROOM + _FOREGROUND_STEP * np.arange(size)
    waves = []
    is_isotropic = instrument.foreground_sky == "isotropic"
    for number, sky in enumerate(DIRECTIONS if is_isotropic else along_the_galaxy(len(DIRECTIONS))):
        white = np.random.default_rng([seed, FOREGROUND_STREAM, number]).standard_normal((2, size))
        plus, cross = np.fft.irfft(np.fft.rfft(white) * gain, size)
        waves.append(Waveform.from_samples(times, plus, cross, sky))
    return waves

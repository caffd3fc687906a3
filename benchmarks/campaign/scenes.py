"""Draws a record with one source to fit, and with whatever else may spoil the fit."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import gputdi
from gputdi.inference import snr
from gputdi.model import (
    BlackHoleBinary,
    Flaw,
    GalacticBinary,
    Instrument,
    Monochromatic,
    Noise,
    Sky,
    mission,
)
from gputdi.model.sources.constants import SOLAR_MASS

KINDS = "binary", "line", "merger"
CHANNELS = ["A2", "E2"]
DAY = 86400.0
# A source of this SNR must be found, and so may have neighbours that a fit could take for it.
DETECTABLE = 10.0

SILENCE = Noise(laser=0, clock=0, test_mass=0, optical_path=0, sideband=0, optical_bench=0, fibre=0)
# The chance of each circumstance.
_CHANCES = {
    "no source": 0.1,
    "no noise": 0.08,
    "gaps": 0.5,
    "glitch": 0.25,
    "neighbours": 0.25,
    "wrong noise": 0.25,
    "corner": 0.25,
    "edge": 0.2,
}


class Scene(NamedTuple):
    """A record, what is in it, and what a user would know of that."""

    tdi: gputdi.TDI
    truth: Any  # or None
    guess: Any
    snr: float  # of the truth, in the data between the gaps
    circumstances: tuple[str, ...]
    neighbours: tuple[GalacticBinary, ...] = ()


class _Plan(NamedTuple):
    """A source at any amplitude, and the record that suits it."""

    source: Any
    guess: Any
    duration: float  # seconds
    fs: float  # Hz


def drawn_scene(kind: str, seed: int) -> Scene:
    """The same scene for the same kind and seed."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    holds = {name for name, chance in _CHANCES.items() if random.random() < chance}
    name = random.choice(["lisa", "taiji", "tianqin"])
    instrument = mission(name)
    wanted_snr = _log_uniform(random, 3, 1e4)
    if "no source" in holds:
        holds -= {"no noise", "corner", "edge"}
        wanted_snr = 0.0
    if "no noise" in holds:
        holds -= {"wrong noise"}
    if wanted_snr < DETECTABLE:
        holds -= {"neighbours"}

    plan = {"binary": _binary, "line": _line, "merger": _merger}[kind](random, holds)
    gaps = _gaps(random, plan.duration) if "gaps" in holds else []
    sources = []
    if wanted_snr:
        sources.append(_at_snr(plan.source, wanted_snr, plan, instrument, gaps))
    if "neighbours" in holds:
        sources += _neighbours(random, plan, wanted_snr, instrument)
    glitches = [_glitch(random, plan.duration)] if "glitch" in holds else []

    simulated = replace(instrument, noise=SILENCE) if "no noise" in holds else instrument
    tdi = _observed(sources, plan, simulated, gaps + glitches, seed)
    # Data that are scaled as a whole have another noise than they state, and the same SNR.
    gain = _log_uniform(random, 0.4, 2.5) if "wrong noise" in holds else 1.0
    tdi = tdi.replace({channel: gain * tdi[channel] for channel in CHANNELS})
    truth = _scaled(sources[0], gain) if sources else None

    guess = plan.guess
    if kind == "line" and truth:
        guess = replace(guess, amplitude=truth.amplitude * _log_uniform(random, 0.01, 100))
    neighbours = tuple(_scaled(each, gain) for each in sources[1:])
    return Scene(tdi, truth, guess, wanted_snr, (str(name), *sorted(holds)), neighbours)


def _binary(random: np.random.Generator, holds: set[str]) -> _Plan:
    """At a corner it is nearly face on, and near a pole. At an edge the guess is far off."""
    frequency = _log_uniform(random, 5e-4, 2e-2)
    duration = _log_uniform(random, 10, 60) * DAY
    angles = _angles(random, holds)
    drift = random.uniform(-4, 4) / duration**2
    source = GalacticBinary(frequency=frequency, drift=drift, epoch=0.0, **angles)
    guess = GalacticBinary(frequency=frequency + _bins_off(random, holds) / duration)
    return _Plan(source, guess, duration, 10 * frequency)


def _line(random: np.random.Generator, holds: set[str]) -> _Plan:
    frequency = _log_uniform(random, 5e-4, 5e-2)
    duration = _log_uniform(random, 2, 10) * DAY
    source = Monochromatic(frequency=frequency, epoch=0.0, **_angles(random, holds))
    guess = replace(source, frequency=frequency + _bins_off(random, holds) / duration, phase=0.0)
    return _Plan(source, guess, duration, max(10 * frequency, 0.02))


def _merger(random: np.random.Generator, holds: set[str]) -> _Plan:
    """At an edge it comes within an hour of the record's end, before or after."""
    duration = 3 * DAY
    total = _log_uniform(random, 2e5, 3e7)
    ratio = _log_uniform(random, 1, 20)
    spins = random.uniform(-0.99, 0.99, 2)
    if "corner" in holds:
        ratio = random.choice([1.02, 19.5])
        spins = random.choice([-0.97, 0.97], 2)
    time = random.uniform(0.3, 0.9) * duration
    if "edge" in holds:
        time = duration + random.uniform(-3600, 3600)
    source = BlackHoleBinary(
        mass1=total * ratio / (1 + ratio),
        mass2=total / (1 + ratio),
        spin1=spins[0],
        spin2=spins[1],
        distance=10.0,
        merger_time=time,
        **_angles(random, set()),
    )
    return _Plan(source, BlackHoleBinary(), duration, 0.2 if total * SOLAR_MASS > 4 else 0.5)


def _angles(random: np.random.Generator, holds: set[str]) -> dict[str, Any]:
    sines = random.uniform(-1, 1, 2)
    if "corner" in holds:
        sines = np.sign(sines) * random.uniform(0.98, 1, 2)
    return {
        "sky": Sky(random.uniform(0, 2 * math.pi), math.asin(sines[0])),
        "inclination": math.acos(sines[1]),
        "polarization": random.uniform(0, math.pi),
        "phase": random.uniform(0, 2 * math.pi),
    }


def _bins_off(random: np.random.Generator, holds: set[str]) -> float:
    """By how much a guess misses the frequency. The default prior reaches 5 bins."""
    bins = random.uniform(4.5, 6) if "edge" in holds else random.uniform(0, 3)
    return bins * random.choice([-1, 1])


def _gaps(random: np.random.Generator, duration: float) -> list[Flaw]:
    """Up to eight gaps, which together take up to half the record."""
    count = random.integers(1, 9)
    share = random.uniform(0.01, 0.5)
    starts = (np.arange(count) + random.uniform(0.02, 0.98 - share, count)) * duration / count
    return [Flaw("gap", start, duration=share * duration / count) for start in starts]


def _glitch(random: np.random.Generator, duration: float) -> Flaw:
    time = random.uniform(0.05, 0.95) * duration
    link = random.choice(["12", "23", "31", "13", "32", "21"])
    return Flaw("kick", time, link=link, size=_log_uniform(random, 2e-12, 2e-10))


def _neighbours(
    random: np.random.Generator, plan: _Plan, wanted_snr: float, instrument: Instrument
) -> list[GalacticBinary]:
    """Ten binaries across a merger's band, or one beside a line or a binary."""
    if isinstance(plan.source, BlackHoleBinary):
        frequencies = [_log_uniform(random, 1e-3, 1e-2) for _ in range(10)]
        snrs = [_log_uniform(random, 5, 50) for _ in frequencies]
    else:
        bins = _log_uniform(random, 2, 60)
        offset = random.choice([-1, 1]) * min(bins / plan.duration, plan.source.frequency / 3)
        frequencies = [plan.source.frequency + offset]
        # Within reach of the prior, a fit rightly takes the louder of the two.
        is_far = abs(offset) * plan.duration > 20
        snrs = [wanted_snr * _log_uniform(random, 0.03, 10 if is_far else 0.5)]
    binaries = [GalacticBinary(frequency=each, **_angles(random, set())) for each in frequencies]
    return [_at_snr(*pair, plan, instrument, []) for pair in zip(binaries, snrs, strict=True)]


def _at_snr(source: Any, wanted: float, plan: _Plan, instrument: Instrument, gaps: list) -> Any:
    alone = _observed([source], plan, replace(instrument, noise=SILENCE), gaps, 0)
    return _scaled(source, wanted / snr(alone, CHANNELS, instrument))


def _scaled(source: Any, factor: float) -> Any:
    if isinstance(source, BlackHoleBinary):
        return replace(source, distance=source.distance / factor)
    return replace(source, amplitude=source.amplitude * factor)


def _observed(
    sources: list, plan: _Plan, instrument: Instrument, flaws: list[Flaw], seed: int
) -> gputdi.TDI:
    data = gputdi.simulate(
        plan.duration, plan.fs, source=sources, instrument=instrument, seed=seed, flaws=flaws
    )
    return gputdi.process(data, CHANNELS)


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))

"""The noise that imperfect processing leaves: laser noise through wrong shifts, and tilt.

All spectra are one-sided PSDs of fractional frequency. docs/noise.md derives them.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS, RIGHT_LINKS, Step, Word
from gputdi.algebra.polynomial import Term
from gputdi.model.instrument import Instrument
from gputdi.model.locking import ADJACENT, steered_lasers
from gputdi.model.noise.shapes import amplitude_spectrum
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.model.transfer import transfer
from gputdi.utils.arrays import namespace

# The factor by which processing shifts a series along a word, at each frequency.
Shift: TypeAlias = Callable[[Word], np.ndarray]
# In radians: the benches point this far to each side of their spacecraft's axis.
HALF_OPENING = math.pi / 6


class CancelledNoise(NamedTuple):
    """One independent noise that TDI should cancel, by bench: in the laser, and in its motion."""

    lasers: Mapping[str, Any]
    benches: Mapping[str, Any]


def seconds_of(word: Word, delays: Sequence[float]) -> float:
    """How far a word looks back, on arms at rest."""
    return sum(step.sign * delays[LINKS.index(step.link)] for step in word)


def exact_shift(f: np.ndarray, delays: Sequence[float]) -> Shift:
    """The shift by these delays in seconds, without any error of interpolation."""
    return lambda word: namespace(f).exp(-2j * np.pi * f * seconds_of(word, delays))


def laser_shares(locks: Mapping[str, str], primary: str, light: Shift) -> dict[str, Any]:
    """The factor with which the noise of one bench's cavity is in each laser."""

    def arriving(share: Any, link: str) -> Any:
        return light((Step.delay(link),)) * share

    return steered_lasers(locks, lambda bench: float(bench == primary), arriving)[0]


def cancelled_noises(
    instrument: Instrument, locks: Mapping[str, str], f: np.ndarray, delays: Sequence[float]
) -> Iterator[CancelledNoise]:
    """The noises of the cavities, the benches and the fibres, which the locks copy into lasers.

    The benches' and the fibres' matter where equal arms hide a single cavity's.
    """
    light, still = exact_shift(f, delays), dict.fromkeys(LINKS, 0.0)

    def size(name: str, place: str) -> np.ndarray:
        nu = instrument.laser_frequency
        return np.asarray(amplitude_spectrum(instrument.noise, name, place, abs(f), nu))

    def copied(own: Mapping[str, Any], benches: Mapping[str, Any]) -> CancelledNoise:
        def arriving(laser: Any, link: str) -> Any:
            return light((Step.delay(link),)) * (laser + benches[link[::-1]]) + benches[link]

        return CancelledNoise(steered_lasers(locks, own.__getitem__, arriving)[0], benches)

    for bench, lock in locks.items():
        if lock == "cavity":
            yield copied(still | {bench: size("laser", bench)}, still)
        elif lock == "adjacent":
            yield copied(still | {bench: size("fibre", bench[0])}, still)
        yield copied(still, still | {bench: size("optical_bench", bench)})


def rounding_of_the_model(terms: Sequence[Term], noise: CancelledNoise) -> np.ndarray:
    """The power that `left_by_shifts` may show by its own rounding: two last bits of each term."""
    largest = reduce(np.maximum, map(np.abs, (*noise.lasers.values(), *noise.benches.values())))
    size = largest * sum(abs(term.weight) for term in terms)
    return np.asarray((2 * np.finfo(float).eps * size) ** 2)


def left_by_shifts(
    terms: Sequence[Term],
    noises: Sequence[CancelledNoise],
    light: Shift,
    applied: Shift,
    gains: Sequence[Any] = (1,) * 6,
) -> np.ndarray:
    """What a combination gains of each noise by shifting by `applied`, and the light by `light`.

    `gains` multiply the light that each link receives. The amplitudes are (noises, f).
    """

    def combined(shift: Shift, factors: Sequence[Any]) -> list[np.ndarray]:
        through = dict.fromkeys(LINKS, 0j * light(()))
        for link, word, weight in terms:
            through[link] = through[link] + weight * shift(word)
        sums = [0j * light(())] * len(noises)
        for link, gain in zip(LINKS, factors, strict=True):
            word, far = (Step.delay(link),), link[::-1]
            for number, (lasers, benches) in enumerate(noises):
                eta = gain * light(word) * (lasers[far] + benches[far]) - shift(word) * benches[far]
                eta = eta - lasers[LEFT_LINKS[int(link[0]) - 1]]
                if link in LEFT_LINKS:
                    eta = eta + shift(word) * (lasers[ADJACENT[far]] - lasers[far])
                sums[number] = sums[number] + through[link] * eta
        return sums

    return np.asarray(np.subtract(combined(applied, gains), combined(light, (1,) * 6)))


def filter_gain(
    description: Mapping[str, Any], f: np.ndarray, derivative: bool = False
) -> np.ndarray:
    """A symmetric filter's gain without its delay, or that gain's derivative by ln f."""
    taps = np.asarray(description["taps"])
    angles = 2 * np.pi * np.outer(f, np.arange(taps.size) - (taps.size - 1) / 2) / description["fs"]
    return np.asarray((-angles * np.sin(angles) if derivative else np.cos(angles)) @ taps)


def tilt_left(
    terms: Sequence[Term],
    f: np.ndarray,
    instrument: Instrument,
    delays: Sequence[float],
    coefficients: np.ndarray,
    noises: Sequence[str],
) -> np.ndarray:
    """The power of the named angular `noises`, through 24 coefficients in m/rad as in `TTLFit`."""
    through = np.array(transfer(terms, f, delays))
    lag = exact_shift(f, delays)
    sent = (through * [lag((Step.delay(link),)) for link in LINKS])[::-1]
    local, distant = coefficients.reshape(2, 2, 6, 1)
    phi, eta = (local * through + distant * sent) / SPEED_OF_LIGHT

    def power(name: str, place: str) -> np.ndarray:
        return np.asarray(amplitude_spectrum(instrument.noise, name, place, f, 1.0) ** 2)

    total = np.zeros(f.shape)
    for name in {"jitter", "dws"} & set(noises):
        total += sum(
            power(name, k) * (abs(phi[n]) ** 2 + abs(eta[n]) ** 2) for n, k in enumerate(LINKS)
        )
    for pair in zip(LEFT_LINKS, RIGHT_LINKS, strict=True) if "spacecraft_jitter" in noises else ():
        left, right = map(LINKS.index, pair)
        angles = (
            phi[left] + phi[right],
            math.cos(HALF_OPENING) * (eta[left] + eta[right]),
            math.sin(HALF_OPENING) * (eta[left] - eta[right]),
        )
        total += power("spacecraft_jitter", pair[0][0]) * sum(abs(each) ** 2 for each in angles)
    return total

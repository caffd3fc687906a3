"""How much laser noise a combination below the second generation leaves on given arms."""

import numpy as np

from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LINKS, Word
from gputdi.algebra.polynomial import laser_residual

# LISA's laser noise (30 Hz/sqrt Hz at 1064 nm) and readout noise (15 pm/sqrt Hz), as fractional
# frequencies, where the instrument is most sensitive.
_FREQUENCY = 3e-3
_LASER = 30 / 2.816e14
_READOUT = 2 * np.pi * _FREQUENCY * 15e-12 / 299792458


def laser_excess(combination: Combination, delays: np.ndarray, rates: np.ndarray) -> float:
    """Residual laser noise over readout noise, at the worst of the epochs in the last axis.

    Delays are in seconds, with a row for each link. Generation 0 was never meant to cancel lasers,
    and generation 2 does so on any orbit, so both give 0.
    """
    if not 0 < combination.generation < 2:
        return 0.0

    def phasor(word: Word) -> np.ndarray:
        shift, doppler = np.zeros(delays.shape[1]), np.ones(delays.shape[1])
        for step in word:
            row = LINKS.index(step.link)
            light_time = delays[row] - rates[row] * shift
            shift = shift + (-light_time / (1 - rates[row]) if step.advance else light_time)
            doppler = doppler * (1 - rates[row]) ** step.sign
        return doppler * np.exp(-2j * np.pi * _FREQUENCY * shift)

    lasers, readouts = np.zeros((3, delays.shape[1]), complex), np.zeros(delays.shape, complex)
    for (word, spacecraft), weight in laser_residual(terms_of(combination)).items():
        lasers[spacecraft - 1] += weight * phasor(word)
    for link, word, weight in terms_of(combination):
        readouts[LINKS.index(link)] += weight * phasor(word)
    with np.errstate(all="ignore"):
        ratio = np.linalg.norm(lasers, axis=0) / np.linalg.norm(readouts, axis=0)
    return float(np.nan_to_num(ratio, posinf=0).max() * _LASER / _READOUT)

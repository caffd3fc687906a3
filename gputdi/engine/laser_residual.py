"""How much laser noise a combination below the second generation leaves on given arms."""

import numpy as np

from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LINKS, Word
from gputdi.algebra.polynomial import laser_residual
from gputdi.model.instrument import noise_shape
from gputdi.records.measurements import LISA_LASER_FREQUENCY

# LISA's expected noise as fractional frequency: 30 Hz of the lasers at 1064 nm, 7.9 pm of readout
# and 2.4 fm/s^2 on the test masses, each per root hertz. The residual peaks among these.
_F = np.array([[3e-4], [1e-3], [3e-3], [1e-2], [1e-1]])
_LASER, _READOUT, _TEST_MASS = (
    level * noise_shape(name, _F, LISA_LASER_FREQUENCY)
    for name, level in (("laser", 30), ("optical_path", 7.9e-12), ("test_mass", 2.4e-15))
)


def laser_excess(combination: Combination, delays: np.ndarray, rates: np.ndarray) -> float:
    """Residual laser noise over the floor, at the worst frequency and the worst epoch.

    Delays are in seconds, with shape (link, epoch). Generation 0 was never meant to cancel lasers,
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
        return doppler * np.exp(-2j * np.pi * _F * shift)

    lasers, links = (np.zeros((rows, _F.size, delays.shape[1]), complex) for rows in (3, 6))
    for (word, spacecraft), weight in laser_residual(terms_of(combination)).items():
        lasers[spacecraft - 1] += weight * phasor(word)
    for link, word, weight in terms_of(combination):
        links[LINKS.index(link)] += weight * phasor(word)
    masses = links + (links * np.exp(-2j * np.pi * _F * delays[:, None]))[::-1]
    floor = np.linalg.norm([*(_READOUT * links), *(_TEST_MASS * masses)], axis=0)
    with np.errstate(all="ignore"):
        ratio = np.linalg.norm(_LASER * lasers, axis=0) / floor
    return float(np.nan_to_num(ratio, posinf=0).max())

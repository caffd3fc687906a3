"""What the kernel that draws noise is given, and the random numbers that all back ends share.

A white sample is a function of its series' key and of its index. So any stretch can be drawn on
its own, on any device. The bits are those of SplitMix64 (Steele, Lea and Flood 2014,
doi:10.1145/2660193.2660195), and the Box-Muller transform makes two Gaussian numbers of each word.
"""

from typing import NamedTuple

from gputdi.utils.arrays import Array

# One level of a noise has so many samples for each of the next coarser one.
PHASES = 4
# A level's inputs are a white row for each phase, and then the coarser level.
NOISE_INPUTS = PHASES + 1
# The most taps that the filter of one input may have.
MOST_NOISE_TAPS = 160
# A word is its key plus its counter times this, mixed.
WORD_STEP = 0x9E3779B97F4A7C15
FIRST_MIXER = 0xBF58476D1CE4E5B9
SECOND_MIXER = 0x94D049BB133111EB
# A word's lowest bits give the angle. The other 40 give the radius, which so reaches 7.5 sigma.
ANGLE_BITS = 24


class NoiseLevelJob(NamedTuple):
    """One level of several noises, from `first` on. Times are in steps of the coarser level.

    The white rows 2h and 2h + 1 at step m come from the word with the counter 2m + h.
    """

    keys: Array  # uint64, (series,)
    weights: Array  # (series, NOISE_INPUTS, taps, PHASES)
    first: int
    coarse: Array  # (series, samples)
    skipped: int  # the samples of `coarse` that lie before the step `first`

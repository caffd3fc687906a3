"""The noise spectra of a combination, for any arms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.algebra.catalogue import combination as make_combination
from gputdi.algebra.combination import terms_of
from gputdi.algebra.derivation import clock_difference
from gputdi.algebra.paths import LEFT_LINKS, LINKS, RIGHT_LINKS
from gputdi.algebra.polynomial import Term, clock_obstacle, collect
from gputdi.errors import InputError
from gputdi.ground.aliases import Series
from gputdi.ground.arrays import Array, namespace
from gputdi.ground.checks import finite_number
from gputdi.model.instrument import Instrument, noise_shape
from gputdi.model.transfer import checked_frequencies, transfer


@dataclass(frozen=True)
class NoiseSpectra:
    """One-sided power spectral densities of fractional frequency, in 1/Hz.

    `sideband` is what subtraction adds, through the readout noise of r. The carrier's readout is in
    eta too, so where the two partly cancel it is negative.
    """

    optical_path: Array
    test_mass: Array
    clock: Array
    sideband: Array

    @property
    def floor(self) -> Array:
        """Optical-path and test-mass noise alone."""
        return self.optical_path + self.test_mass

    def total(self, clock_subtracted: bool = True, residual_clock: float = 0.0) -> Array:
        """All the noise. `residual_clock` is the share of clock power that subtraction leaves."""
        if not 0 <= finite_number("residual_clock", residual_clock) <= 1:
            raise InputError(f"residual_clock is a share from 0 to 1, not {residual_clock}")
        if clock_subtracted:
            return self.floor + self.sideband + residual_clock * self.clock
        return self.floor + self.clock


def noise_spectra(
    combination: CombinationLike, f: Series, instrument: Instrument | None = None, time: float = 0.0
) -> NoiseSpectra:
    """The noise of a combination at the frequencies `f` in Hz, a NumPy or CuPy array.

    The arms are held as they are at `time`, in seconds. Laser noise is taken to cancel.
    """
    terms, f = terms_of(make_combination(combination)), checked_frequencies(f)
    instrument = instrument or Instrument()
    light_times = instrument.orbits(time).tolist()

    def power(name: str) -> Array:
        level = getattr(instrument.noise, name)
        return (level * noise_shape(name, f, instrument.laser_frequency)) ** 2

    p = dict(zip(LINKS, transfer(terms, f, light_times), strict=True))
    # What a noise on the far end of a link is multiplied by, keyed by that far bench.
    sent = {
        link[::-1]: p[link] * namespace(f).exp(-2j * np.pi * f * light_time)
        for link, light_time in zip(LINKS, light_times, strict=True)
    }
    a, b = instrument.sci_beat_notes, instrument.ref_beat_notes
    clocks = sum(
        abs(a[ij] * p[ij] + (a[ik] + b[ij]) * p[ik] - b[ij] * sent[ik]) ** 2
        for ij, ik in zip(LEFT_LINKS, RIGHT_LINKS, strict=True)
    )
    through_r = dict(
        zip(LINKS, transfer(clock_correction(terms, instrument), f, light_times), strict=True)
    )
    in_r = sum(abs(through_r[link]) ** 2 for link in LINKS)
    shared = sum((p[link] * through_r[link].conj()).real for link in LINKS)
    return NoiseSpectra(
        optical_path=power("optical_path") * sum(abs(p[link]) ** 2 for link in LINKS),
        test_mass=power("test_mass") * sum(abs(p[link] + sent[link]) ** 2 for link in LINKS),
        clock=power("clock") * clocks / instrument.laser_frequency**2,
        sideband=power("sideband") * in_r + power("optical_path") * (in_r - 2 * shared),
    )


def clock_correction(terms: tuple[Term, ...], instrument: Instrument) -> Iterator[Term]:
    """What subtraction adds, as terms in the sideband minus the carrier."""
    if clock_obstacle(terms):
        return
    a, b = instrument.sci_beat_notes, instrument.ref_beat_notes
    ref_by_spacecraft = dict(zip("123", b.values(), strict=True))
    parts = []
    for link, word, weight in terms:
        if link in LEFT_LINKS:
            beat_note = a[link] - ref_by_spacecraft[link[1]]
            parts.append(((link, word), -weight * ref_by_spacecraft[link[1]]))
        else:
            beat_note = a[link] + ref_by_spacecraft[link[0]]
        parts += [((r.link, r.word), weight * beat_note * r.weight) for r in clock_difference(word)]
    for (link, word), weight in collect(parts).items():
        yield Term(link, word, weight / instrument.modulation_frequencies[link[::-1]])

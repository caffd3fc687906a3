"""From the noises and the wave to what the six benches measure, over one stretch of the physics."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.model.beat_notes import Carriers
from gputdi.model.instrument import Instrument
from gputdi.model.locking import ADJACENT, steered_lasers
from gputdi.model.noise.residuals import HALF_OPENING
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.simulation.noises import BENCH_ANGLES, SPACECRAFT_ANGLES, Noises
from gputdi.utils.arrays import Array

# What arrives over a link, given what the far bench sends.
Propagate: TypeAlias = Callable[[Array, str], Array]


@dataclass(frozen=True)
class Benches:
    """Lasers, paths and the wave are in fractional frequency, and the streams in Hz or rad/s.

    Any series may be the number 0. What has crossed an arm is NaN near the stretch's ends.
    """

    instrument: Instrument
    noise: Noises
    propagate: Propagate
    wave: Array  # a row for each link
    couplings: Array | None  # m/rad, (local or distant, angle, bench, 1 or samples)
    carriers: Carriers
    _jitters: dict[tuple[str, str], Array] = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["_jitters"] = _jitters(self.noise)

    def lasers(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each bench's laser, and by link the far light that the locks have needed."""
        return steered_lasers(self.instrument.locks, self._own_noise, self._arriving)

    def streams(
        self, link: str, lasers: Mapping[str, Array], received: Mapping[str, Array]
    ) -> dict[str, Array]:
        """One bench's fluctuations, given the two results of `lasers`."""
        noise, nu = self.noise, self.instrument.laser_frequency
        m = self.instrument.modulation_frequencies
        far, adjacent = link[::-1], ADJACENT[link]
        clock = noise("clock", link[0])

        far_light = received[link] if link in received else self._arriving(lasers[far], link)
        sci = nu * (far_light - lasers[link] + self._arm_path(link))
        sci = sci - self.carriers.sci[link] * clock
        ref = nu * (lasers[adjacent] - lasers[link] + self._fibre_path(link))
        ref = ref - self.carriers.ref[link] * clock
        test_mass = 2 * (noise("optical_bench", link) - noise("test_mass", link))

        far_clock = self.propagate(_sum(noise("clock", far[0]), self._modulation(far)), link)
        own_modulation = m[link] * self._modulation(link)
        in_sideband = _sum(m[far] * (far_clock - clock), -own_modulation)
        in_ref_sideband = m[adjacent] * self._modulation(adjacent) - own_modulation
        return {
            "sci": sci + nu * noise("optical_path", link),
            "tmi": ref + nu * _sum(test_mass, noise("test_mass_readout", link)),
            "ref": _sum(ref, nu * noise("reference", link)),
            "sci_sideband": sci + nu * noise("sideband", link) + in_sideband,
            "ref_sideband": _sum(ref, nu * noise("reference_sideband", link), in_ref_sideband),
            "dws_phi": self._jitters[link, "phi"] + noise("dws", link + "phi"),
            "dws_eta": self._jitters[link, "eta"] + noise("dws", link + "eta"),
        }

    def _own_noise(self, bench: str) -> Array:
        """A cavity's noise. A lock cancels all else in its beat note, and so takes that on."""
        lock = self.instrument.locks[bench]
        if lock == "cavity":
            return self.noise("laser", bench)
        clock = self.noise("clock", bench[0]) / self.instrument.laser_frequency
        if lock == "adjacent":
            path = self._fibre_path(bench) + self.noise("reference", bench)
            return path - self.carriers.ref[bench] * clock
        path = self._arm_path(bench) + self.noise("optical_path", bench)
        return path - self.carriers.sci[bench] * clock

    def _arriving(self, laser: Array, link: str) -> Array:
        far = link[::-1]
        return self.propagate(
            _sum(laser, self.noise("optical_bench", far), self._tilt(far, 1)), link
        )

    def _arm_path(self, link: str) -> Array:
        """What the wave and the receiving bench add to a link's light."""
        wave = self.wave[LINKS.index(link)]
        return _sum(self.noise("optical_bench", link), wave, self._tilt(link, 0))

    def _fibre_path(self, bench: str) -> Array:
        return _sum(self.noise("fibre", bench[0]), self.noise("backlink", bench))

    def _modulation(self, bench: str) -> Array:
        return self.noise("modulation" if bench in LEFT_LINKS else "right_modulation", bench)

    def _tilt(self, bench: str, is_sent: int) -> Array:
        """What a bench's jitter adds to the light that it receives, or sends."""
        if self.couplings is None or isinstance(self._jitters[bench, "phi"], float):
            return 0.0
        phi, eta = self.couplings[is_sent, :, LINKS.index(bench)] / -SPEED_OF_LIGHT
        return phi * self._jitters[bench, "phi"] + eta * self._jitters[bench, "eta"]


def _jitters(noise: Noises) -> dict[tuple[str, str], Array]:
    """Each bench's two angular rates: its own, and those of its spacecraft."""
    rates = {}
    for bench in LINKS:
        phi, eta, theta = (
            noise("spacecraft_jitter", bench[0] + each) for each in SPACECRAFT_ANGLES
        )
        opening = HALF_OPENING if bench in LEFT_LINKS else -HALF_OPENING
        shared = phi, math.cos(opening) * eta - math.sin(opening) * theta
        for angle, of_spacecraft in zip(BENCH_ANGLES, shared, strict=True):
            rates[bench, angle] = noise("jitter", bench + angle) + of_spacecraft
    return rates


def beat_note_offsets(
    instrument: Instrument, carriers: Carriers, link: str, rate: Array
) -> dict[str, Array]:
    """What turns one bench's fluctuations into total frequencies, in Hz.

    `rate` is that of the link's delay, whose Doppler shift the sideband shows.
    """
    m, far = instrument.modulation_frequencies, link[::-1]
    sci, ref = carriers.sci[link], carriers.ref[link]
    return {
        "sci": sci,
        "tmi": ref,
        "ref": ref,
        "sci_sideband": sci + (m[far] - m[link]) - m[far] * rate,
        "ref_sideband": ref + (m[ADJACENT[link]] - m[link]),
    }


def _sum(*terms: Array) -> Array:
    """Their sum, without a pass over the samples for each noise that is off."""
    present = [term for term in terms if not isinstance(term, float) or term]
    return reduce(operator.add, present) if present else 0.0

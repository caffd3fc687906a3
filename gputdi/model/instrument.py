"""The detector: its orbits, noise, beat notes and flaws. The defaults are the paper's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.errors import InputError
from gputdi.model.antialias import checked_antialias
from gputdi.model.clocks import Clocks
from gputdi.model.frequency_plan import USUAL_CAVITY_OFFSETS, PlannedNote, checked_plan
from gputdi.model.locking import Locking, locks_of
from gputdi.model.noise import Noise
from gputdi.model.orbits import SPEED_OF_LIGHT, Orbits
from gputdi.records.electronics import checked_electronics
from gputdi.records.links import by_link, numbers_by_link
from gputdi.records.metadata import is_foreign, metadata_of, settings_of
from gputdi.records.result import TDI
from gputdi.records.tilt import Couplings, as_fit
from gputdi.utils import limits
from gputdi.utils.aliases import PerLink


@dataclass(frozen=True, kw_only=True, eq=False)
class Instrument:
    """What the simulator simulates and the noise model describes. The defaults are the paper's.

    Parameters
    ----------
    orbits : Orbits
        By default Keplerian, with arms of 2.5e9 m.
    noise : Noise
        The noise levels.
    sci_beat_notes, ref_beat_notes : mapping or sequence
        Signed and constant, in Hz by link. The second is for the benches 12, 23 and 31. With
        `locking` they are not used: the beat notes then follow from the plan and the orbits.
    modulation_frequencies : mapping or sequence
        In Hz by link.
    laser_frequency : float
        In Hz.
    name : str
        The mission's name, which files record.
    clocks : Clocks, optional
        For the simulator: the clocks that stamp the data. The record then has pseudoranges and time
        correlations.
    ttl : TTLFit, mapping or array, optional
        For the simulator: tilt-to-length coefficients and ranging biases, in any form that
        `process` takes. With `noise.jitter` the record then has tilt noise, and the angles' rates.
    foreground : float
        Above zero, the Galaxy's unresolved binaries are simulated and count as noise. The value is
        the years of observation, since a longer mission resolves more of them.
    foreground_sky : {"isotropic", "galaxy"}
        For the simulator: where that foreground comes from. From the Galaxy it rises and falls as
        the arms turn, and correlates the channels. The noise model has the isotropic one.
    locking : str or mapping, optional
        "N1" to "N6" with the primary laser, as in "N1-12"; "three" or "six" lasers on cavities; or
        "cavity", "adjacent" or "distant" for each bench. By default six free lasers have the
        constant beat notes above.
    frequency_plan : mapping or path, optional
        The beat note to which each laser is locked, by bench: in Hz, or a function from an array of
        barycentric times to Hz. Missing benches keep 8, 9, 10, -8.2, -8.5 and -8.7 MHz, in link
        order, and those on a cavity need none. Or a plan's file, as LISA Instrument reads it.
    cavity_offsets : mapping or sequence
        With `locking`: by how many Hz a laser on a cavity differs from `laser_frequency`, by bench.
        Missing benches keep 0, 11, 7.5, 16, -12 and -7 MHz.
    antialias : sequence, optional
        The phasemeter's causal filter. Either a Kaiser filter's attenuation in dB and its two edges
        in Hz, such as (240, 1.1, 2.9), or symmetric taps at the rate of the physics.
    ranging_ambiguity : float, optional
        For the simulator: the length in metres at which the pseudoranges wrap, such as 3e5.
    electronics_delays : mapping, optional
        For the simulator: the seconds by which the beat notes are late, by link, under the keys
        "sci", "tmi" and "ref".

    Attributes
    ----------
    locks : dict
        What each bench's laser is locked to.
    planned_notes : dict
        The frequency plan of each locked laser, as a number or a function.

    Raises
    ------
    InputError
        If a value is of the wrong type or out of its limits, the locks make a loop, or free lasers
        are given a plan.

    Examples
    --------
    >>> quiet = gputdi.model.Instrument(noise=gputdi.model.Noise(clock=0))
    >>> float(gputdi.model.noise_spectra("X2", 1e-3, quiet).clock)
    0.0
    """

    orbits: Orbits = field(default_factory=Orbits.keplerian)
    noise: Noise = field(default_factory=Noise)
    sci_beat_notes: Any = (8e6, -12e6, 17e6, -6e6, 19e6, -14e6)
    ref_beat_notes: Any = (10e6, -7e6, 15e6)
    modulation_frequencies: Any = (2.4e9, 2.4e9, 2.4e9, 2.401e9, 2.401e9, 2.401e9)
    laser_frequency: float = 3e14
    name: str = "LISA"
    clocks: Clocks | None = None
    ttl: Couplings | None = None
    foreground: float = 0.0
    foreground_sky: Literal["isotropic", "galaxy"] = "isotropic"
    locking: Locking | None = None
    frequency_plan: Any = None
    cavity_offsets: Any = USUAL_CAVITY_OFFSETS
    antialias: Any = None
    ranging_ambiguity: float | None = None
    electronics_delays: Mapping[str, PerLink] | None = None
    locks: dict[str, str] = field(init=False, repr=False)
    planned_notes: dict[str, PlannedNote] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name, kind in (("orbits", Orbits), ("noise", Noise)):
            if not isinstance(given := getattr(self, name), kind):
                raise InputError(f"{name} must be gputdi.model.{kind.__name__}, not {given!r}")
        if not isinstance(self.clocks, Clocks | None):
            raise InputError(f"clocks must be gputdi.model.Clocks, not {self.clocks!r}")
        if self.foreground_sky not in ("isotropic", "galaxy"):
            raise InputError(
                f"foreground_sky must be 'isotropic' or 'galaxy', not {self.foreground_sky!r:.60}"
            )
        offsets = by_link("cavity_offsets", self.cavity_offsets, partial=True)
        vars(self)["cavity_offsets"] = dict(zip(LINKS, USUAL_CAVITY_OFFSETS, strict=True)) | offsets
        by_links = (
            ("sci_beat_notes", limits.BEAT_NOTE, LINKS),
            ("ref_beat_notes", limits.BEAT_NOTE, LEFT_LINKS),
            ("modulation_frequencies", limits.CARRIER, LINKS),
            ("cavity_offsets", limits.BEAT_NOTE, LINKS),
        )
        vars(self).update(
            {
                name: numbers_by_link(name, getattr(self, name), limit, links)
                for name, limit, links in by_links
            },
            laser_frequency=limits.CARRIER.checked("laser_frequency", self.laser_frequency),
            name=str(self.name),
            foreground=self.foreground and limits.YEARS.checked("foreground", self.foreground),
            ttl=None if self.ttl is None else as_fit(self.ttl),
            locks=locks_of(self.locking),
            planned_notes=checked_plan(self.frequency_plan, self.locking, self.orbits.span[0]),
            antialias=checked_antialias(self.antialias),
        )
        if self.ranging_ambiguity is not None:
            metres = limits.AMBIGUITY.checked("ranging_ambiguity", self.ranging_ambiguity)
            vars(self)["ranging_ambiguity"] = metres
        if self.electronics_delays is not None:
            vars(self)["electronics_delays"] = checked_electronics(self.electronics_delays)

    @staticmethod
    def of(tdi: TDI, orbits: Orbits | None = None) -> Instrument:
        """Rebuild the instrument behind a result, as far as the result records it.

        Parameters
        ----------
        tdi : TDI
            The result. Noise levels that its input did not record are the paper's.
        orbits : Orbits, optional
            Without orbits, here or in the result's metadata, the arms are static, with the result's
            typical light times.

        Returns
        -------
        Instrument
            For the noise model and the response.
        """
        settings, metadata = settings_of(tdi), metadata_of(tdi)
        # Another program's result has no sidebands, and so none of their noise.
        sci, ref = (
            (0.0, 0.0)
            if is_foreign(tdi)
            else (Instrument.sci_beat_notes, Instrument.ref_beat_notes)
        )
        return Instrument(
            orbits=orbits or metadata.orbits or _static_arms(settings.light_times),
            noise=Noise(**(metadata.noise or {})),
            laser_frequency=tdi.laser_frequency,
            name=metadata.mission or Instrument.name,
            foreground=metadata.foreground,
            sci_beat_notes=settings.sci_beat_notes or sci,
            ref_beat_notes=settings.ref_beat_notes or ref,
            modulation_frequencies=settings.modulation_frequencies
            or Instrument.modulation_frequencies,
        )


def _static_arms(delays: Mapping[str, float]) -> Orbits:
    """Static orbits with these delays, less any asymmetry that only clock offsets can explain."""
    one_way = np.array([delays[link] for link in LINKS])
    mean = (one_way + one_way[::-1]) / 2
    light_times = one_way if np.allclose(one_way, mean, rtol=2e-4, atol=0) else mean
    return Orbits.static(np.clip(light_times * SPEED_OF_LIGHT, limits.ARM.least, limits.ARM.most))

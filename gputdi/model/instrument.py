"""The detector: its noise levels, beat notes and orbits. The defaults are the paper's."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS
from gputdi.errors import InputError
from gputdi.ground.arrays import Array
from gputdi.ground.checks import finite_number, positive_number
from gputdi.model.orbits import SPEED_OF_LIGHT, Orbits
from gputdi.records.links import by_link
from gputdi.records.result import TDI

# The frequencies, in Hz, at which the spectra turn.
RELAXATION_KNEE = 2e-3
TEST_MASS_KNEES = 0.4e-3, 8e-3


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Amplitude spectral densities, per root hertz. A level of 0 switches that noise off.

    laser: in Hz, times sqrt(1 + (2 mHz / f)^4).
    clock: fractional frequency at 1 Hz, falling as 1 / sqrt(f).
    test_mass: in m/s^2, times sqrt(1 + (0.4 mHz / f)^2) sqrt(1 + (f / 8 mHz)^4).
    optical_path, sideband: the readout of the carrier and of the sideband, in metres, with the
        laser's shape.
    optical_bench, fibre: in metres, with the same shape. Both cancel in eta.
    """

    laser: float = 30.0
    clock: float = 6.32e-14
    test_mass: float = 3e-15
    optical_path: float = 15e-12
    sideband: float = 15e-12
    optical_bench: float = 1e-8
    fibre: float = 3e-12

    def __post_init__(self) -> None:
        for name in NOISE_NAMES:
            if finite_number(f"the {name} noise", getattr(self, name)) < 0:
                raise InputError(f"the {name} noise cannot be negative; 0 switches it off")


NOISE_NAMES = tuple(level.name for level in fields(Noise))


def noise_shape(name: str, f: Array, laser_frequency: float) -> Array:
    """The amplitude spectrum of a level of 1, as fractional frequency."""
    if name == "clock":
        return f**-0.5
    if name == "test_mass":
        low, high = TEST_MASS_KNEES
        acceleration = ((1 + (low / f) ** 2) * (1 + (f / high) ** 4)) ** 0.5
        return acceleration / (2 * np.pi * f * SPEED_OF_LIGHT)
    relaxed = (1 + (RELAXATION_KNEE / f) ** 4) ** 0.5
    return (
        relaxed / laser_frequency if name == "laser" else relaxed * (2 * np.pi * f) / SPEED_OF_LIGHT
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Instrument:
    """What the simulator simulates and the theory describes.

    orbits: Keplerian with arms of 2.5e9 m by default.
    sci_beat_notes, ref_beat_notes: signed and constant, in Hz by link. The second is for the
        benches 12, 23 and 31.
    modulation_frequencies, laser_frequency: in Hz, the first by link.
    """

    orbits: Orbits = field(default_factory=Orbits.keplerian)
    noise: Noise = field(default_factory=Noise)
    sci_beat_notes: Any = (8e6, -12e6, 17e6, -6e6, 19e6, -14e6)
    ref_beat_notes: Any = (10e6, -7e6, 15e6)
    modulation_frequencies: Any = (2.4e9, 2.4e9, 2.4e9, 2.401e9, 2.401e9, 2.401e9)
    laser_frequency: float = 3e14

    def __post_init__(self) -> None:
        for name, kind in (("orbits", Orbits), ("noise", Noise)):
            if not isinstance(given := getattr(self, name), kind):
                raise InputError(f"{name} must be gputdi.model.{kind.__name__}, not {given!r}")
        positive_number("laser_frequency", self.laser_frequency)
        by_links = (
            ("sci_beat_notes", finite_number, ()),
            ("ref_beat_notes", finite_number, (LEFT_LINKS,)),
            ("modulation_frequencies", positive_number, ()),
        )
        for name, checked, links in by_links:
            values = by_link(name, getattr(self, name), *links)
            vars(self)[name] = {link: checked(name, value) for link, value in values.items()}

    @staticmethod
    def of(tdi: TDI, orbits: Orbits | None = None) -> "Instrument":
        """The instrument behind a result, as far as the result tells.

        Noise levels are those simulated, or else the defaults. Without orbits, here or in the
        result's metadata, the arms are static, with the result's typical light times.
        """
        settings: Mapping[str, Any] = tdi.settings
        lengths = {link: time * SPEED_OF_LIGHT for link, time in settings["light_times"].items()}
        known = ("sci_beat_notes", "ref_beat_notes", "modulation_frequencies")
        return Instrument(
            orbits=orbits or tdi.metadata.get("orbits") or Orbits.static(lengths),
            noise=Noise(**tdi.metadata.get("noise", {})),
            laser_frequency=tdi.laser_frequency,
            **{name: settings[name] for name in known if name in settings},
        )

"""The beat notes that follow from the locks, the frequency plan and the Doppler shifts.

All frequencies are in Hz by the clock of their own spacecraft. A laser's frequency is held as its
offset from the laser frequency. Along a link, that offset is delayed by the pseudorange and takes
its Doppler factor, while the laser frequency itself is shifted by the rate of the light time.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.errors import DataWarning, Fix, warn
from gputdi.model.clocks import PERFECT_CLOCKS, Pseudoranges
from gputdi.model.frequency_plan import planned_at
from gputdi.model.instrument import Instrument
from gputdi.model.locking import ADJACENT, steered_lasers
from gputdi.utils.arrays import Array

# In Hz: the sizes of the beat notes that a phasemeter can follow.
PHASEMETER_BAND = 5e6, 25e6
# A record's beat notes are held against the band at so many times.
_PROBES = 4096
_NAMES = [f"sci {link}" for link in LINKS] + [f"ref {link}" for link in LEFT_LINKS]


class Motion(NamedTuple):
    """How the links and the clocks move, at some readings of the clocks."""

    doppler_shifts: Array  # (6, n): of the laser frequency along each link, in Hz
    clock_rates: Array  # (3, n): of each clock's offset
    times: Array  # (3, n): the barycentric times of those readings, in seconds

    @staticmethod
    def at(instrument: Instrument, readings: np.ndarray) -> "Motion":
        clocks = instrument.clocks or PERFECT_CLOCKS
        times = clocks.barycentric(readings)
        shifts = Pseudoranges(instrument.orbits, clocks).doppler_shifts(times)
        return Motion(instrument.laser_frequency * shifts, clocks.rate(times), times)


class Carriers(NamedTuple):
    """The signed beat notes of the carriers in Hz, by link. Each is a number or a series."""

    sci: Mapping[str, Array]
    ref: Mapping[str, Array]


def constant_carriers(instrument: Instrument) -> Carriers:
    """The beat notes that an instrument without locking states."""
    left = instrument.ref_beat_notes
    ref = {link: left[link] if link in left else -left[ADJACENT[link]] for link in LINKS}
    return Carriers(instrument.sci_beat_notes, ref)


def steered_carriers(
    instrument: Instrument, motion: Motion, propagate: Callable[[Array, str], Array]
) -> Carriers:
    """The beat notes of an instrument with locking. `propagate` takes an offset along a link."""

    def own(bench: str) -> Array:
        spacecraft = int(bench[0]) - 1
        if bench in instrument.planned_notes:
            return -planned_at(instrument.planned_notes[bench], bench, motion.times[spacecraft])
        return instrument.cavity_offsets[bench] / (1 + motion.clock_rates[spacecraft])

    def arriving(offset: Array, link: str) -> Array:
        return propagate(offset, link) + motion.doppler_shifts[LINKS.index(link)]

    lasers, received = steered_lasers(instrument.locks, own, arriving)
    received |= {k: arriving(lasers[k[::-1]], k) for k in LINKS if k not in received}
    return Carriers(
        {link: received[link] - lasers[link] for link in LINKS},
        {link: lasers[ADJACENT[link]] - lasers[link] for link in LINKS},
    )


def with_constant_beat_notes(instrument: Instrument, sci: Any, ref: Any) -> Instrument:
    """The instrument with these beat notes in Hz, and without the locks that would set others."""
    return replace(
        instrument, sci_beat_notes=sci, ref_beat_notes=ref, locking=None, frequency_plan=None
    )


def warn_of_the_band(instrument: Instrument, start: float, stop: float) -> None:
    """Warn if the locks take a beat note out of the phasemeter's band between these times."""
    corners = [each.times for each in instrument.planned_notes.values() if hasattr(each, "times")]
    times = np.unique(
        np.concatenate([np.linspace(start, stop, _PROBES), *corners]).clip(start, stop)
    )
    notes = beat_notes_at(instrument, times)
    is_outside = (np.abs(notes) < PHASEMETER_BAND[0]) | (np.abs(notes) > PHASEMETER_BAND[1])
    places = [
        f"{name} is at {row[first] / 1e6:.3g} MHz at t = {times[first]:.7g} s"
        for name, row, outside in zip(_NAMES, notes, is_outside, strict=True)
        if outside[first := outside.argmax()]
    ]
    if places:
        cause = (
            f"beat notes leave the phasemeter's band of 5 to 25 MHz: {'; '.join(places)}. They are "
            "simulated as if it could follow them"
        )
        option = "frequency_plan" if instrument.planned_notes else "cavity_offsets"
        warn(DataWarning(cause, Fix("give other values with {}", option)))


def beat_notes_at(instrument: Instrument, readings: np.ndarray) -> np.ndarray:
    """The six science and three reference beat notes (9, n), as if light took no time."""
    sci, ref = steered_carriers(instrument, Motion.at(instrument, readings), lambda x, _: x)
    return np.array([*sci.values(), *(ref[link] for link in LEFT_LINKS)])

"""The beat notes that the locks are to hold, in any of the forms that users give them."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.model.locking import Locking, locks_of
from gputdi.records.links import by_link
from gputdi.utils import limits
from gputdi.utils.arrays import Array, moved, namespace, to_host

# Hertz, or a function from barycentric times in seconds to hertz.
PlannedNote: TypeAlias = float | Callable[[np.ndarray], Any]

# In Hz: the locking beat notes of LISA Instrument's static plan.
USUAL_PLAN = dict(zip(LINKS, (8e6, 9e6, 10e6, -8.2e6, -8.5e6, -8.7e6), strict=True))
# In Hz: by how much its cavities' lasers differ from the laser frequency.
USUAL_CAVITY_OFFSETS = (0.0, 11e6, 7.5e6, 16e6, -12e6, -7e6)


@dataclass(frozen=True, eq=False, repr=False)
class TabulatedNote:
    """A beat note in Hz that follows straight lines between times in seconds."""

    times: np.ndarray
    hertz: np.ndarray

    def __call__(self, times: Array) -> Array:
        xp = namespace(times)
        return xp.interp(times, moved(self.times, xp), moved(self.hertz, xp))

    def __repr__(self) -> str:
        return f"<a beat note at {self.times.size} times>"


def checked_plan(
    given: Any, locking: Locking | None, orbits_start: float
) -> dict[str, PlannedNote]:
    """The planned beat note of each locked laser. A file's times count from the orbits' start."""
    locked = [bench for bench, lock in locks_of(locking).items() if lock != "cavity"]
    if given is None:
        return {bench: USUAL_PLAN[bench] for bench in locked}
    if not locked:
        raise InputError(
            "a frequency plan steers locked lasers, and all six are free. Give a locking too, such "
            "as 'N1-12'"
        )
    if isinstance(given, str | os.PathLike):
        from gputdi.io.frequency_plan import read_frequency_plan

        start = orbits_start if math.isfinite(orbits_start) else 0.0
        return dict(read_frequency_plan(given, locking, start))
    stated = by_link("frequency_plan", given, partial=True)
    # A plan for all six benches serves any locking.
    if len(stated) < len(LINKS) and (free := sorted(stated.keys() - set(locked))):
        raise InputError(f"laser {free[0]} is on a cavity, so leave it out of the frequency plan")
    notes = USUAL_PLAN | stated
    return {
        bench: note
        if callable(note := notes[bench])
        else limits.BEAT_NOTE.checked(f"frequency_plan[{bench}]", note)
        for bench in locked
    }


def planned_at(note: PlannedNote, bench: str, times: Array) -> Array:
    """A bench's planned beat note in Hz, on the device of the times. A constant stays a number."""
    if not callable(note):
        return note
    if isinstance(note, TabulatedNote):
        return note(times)
    on_host = to_host(times)
    try:
        hertz = np.asarray(note(on_host), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"frequency_plan[{bench}] must take an array of times: {error}") from error
    if hertz.shape not in ((), on_host.shape) or not (np.abs(hertz) <= limits.BEAT_NOTE.most).all():
        raise InputError(
            f"frequency_plan[{bench}] must give a finite beat note in Hz for each of an array of "
            f"times, here from {on_host.min():.10g} to {on_host.max():.10g} s"
        )
    return moved(hertz + np.zeros(on_host.shape), namespace(times))


def check_span(plan: Mapping[str, PlannedNote], start: float, stop: float) -> None:
    """Refuse a table that does not cover these times in seconds."""
    for note in plan.values():
        if isinstance(note, TabulatedNote) and (start < note.times[0] or stop > note.times[-1]):
            raise InputError(
                f"the frequency plan covers {note.times[0]:.10g} to {note.times[-1]:.10g} s, and "
                f"is needed at {start if start < note.times[0] else stop:.10g} s. Take another "
                "start or a shorter record, or another plan"
            )

"""The frequency plans that LISA Instrument reads: a group of beat notes in MHz for each scheme."""

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS
from gputdi.errors import InputError
from gputdi.io.hdf5 import member, opened, setting
from gputdi.model.frequency_plan import TabulatedNote
from gputdi.model.locking import ADJACENT, Locking, locks_of
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath
from gputdi.utils.checks import whole_number

# No plan has more samples than a minute's steps through twenty years.
_MOST_SAMPLES = 10**7


def read_frequency_plan(
    path: FilePath, locking: Locking | None, start: float
) -> dict[str, TabulatedNote]:
    """The beat note of each locked laser, whose first sample lies at `start` seconds."""
    with opened(path) as file:
        scheme = str(locking).strip().upper()
        if not isinstance(locking, str) or scheme not in file:
            raise InputError(
                f"it has no frequency plan for this locking. Its groups are {', '.join(file):.200}"
            )
        size = whole_number("its setting size", setting(file.attrs, "size"), 2, _MOST_SAMPLES)
        step = limits.DURATION.checked("its setting dt", setting(file.attrs, "dt"))
        notes = {}
        for bench, lock in locks_of(locking).items():
            if lock == "cavity":
                continue
            # The file has the reference beat notes of the left benches.
            is_mirrored = lock == "adjacent" and bench not in LEFT_LINKS
            interferometer = "isi" if lock == "distant" else "rfi"
            name = f"{interferometer}_{ADJACENT[bench] if is_mirrored else bench}"
            dataset = member(file[scheme], name)
            if dataset.shape != (size,) or not np.isfinite(megahertz := dataset[()]).all():
                raise InputError(f"its {scheme}/{name} must hold {size} finite numbers, in MHz")
            hertz = (-1e6 if is_mirrored else 1e6) * megahertz.astype(float)
            notes[bench] = TabulatedNote(start + step * np.arange(size), hertz)
    return notes

"""Pickles name each class by its module, and those of version 0.1 name modules in this package."""

import sys
from types import ModuleType

from gputdi.records import beat_notes, links, measurements, ranging, result, tables


class _Discarded:
    """Takes the place of private tables, which `Measurements` makes anew."""

    def __new__(cls, *_: object) -> "_Discarded":
        return super().__new__(cls)


_FORMER_HOMES: dict[str, dict[str, type]] = {
    "curves": {"Arms": _Discarded, "Record": tables.Sampling},
    "levels": {"BeatNotes": beat_notes.BeatNotes},
    "measurements": {
        "ByLink": links.ByLink,
        "Measurements": measurements.Measurements,
        "Survey": _Discarded,
    },
    "ranging": {"SmoothRanges": ranging.SmoothRanges},
    "result": {"TDI": result.TDI},
}


def keep_former_homes() -> None:
    for name, members in _FORMER_HOMES.items():
        module = sys.modules[f"{__package__}.{name}"] = ModuleType(f"{__package__}.{name}")
        vars(module).update(members)

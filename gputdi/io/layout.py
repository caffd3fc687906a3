"""Where a file of measurements keeps what."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py

from gputdi.ground import limits
from gputdi.ground.checks import whole_number
from gputdi.io.hdf5 import setting
from gputdi.records.streams import DWS_NAMES
from gputdi.records.tables import Sampling


@dataclass(frozen=True)
class Layout:
    """`streams` gives the file's name for each of ours, and `arguments` go to `Measurements`."""

    sampling: Sampling
    streams: dict[str, str]
    arguments: dict[str, Any]
    metadata: dict[str, Any]
    skipped: int = 0  # samples in the file before the record
    timescale: str = "tps"  # of the orbits' light times that go with it
    pseudoranges: str | None = None
    ambiguity: float | None = None  # seconds at which the pseudoranges wrap
    assumed: tuple[str, ...] = ()  # the arguments that are defaults, and not from the file
    maybe_proper_time: bool = False


def sampling_of(settings: Mapping[str, Any]) -> Sampling:
    return Sampling(
        limits.TIME.checked("its setting t0", setting(settings, "t0")),
        limits.RATE.checked("its setting fs", setting(settings, "fs")),
        whole_number("its setting size", setting(settings, "size"), 1, limits.MOST_SAMPLES),
    )


def present(file: h5py.File, names: Mapping[str, str]) -> dict[str, str]:
    """The streams without the optional ones that the file lacks, or that are of no use alone."""
    needs = {"sci_sideband": ["sci_sideband"], "ref_sideband": ["sci_sideband", "ref_sideband"]}
    needs |= {name: list(DWS_NAMES) for name in DWS_NAMES}
    return {
        ours: theirs
        for ours, theirs in names.items()
        if all(names[other] in file for other in needs.get(ours, ()))
    }

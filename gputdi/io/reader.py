"""One reader for every kind of input."""

import math
import os
from dataclasses import replace

from gputdi.errors import InputError
from gputdi.ground import limits
from gputdi.ground.aliases import Delays, FilePath, PerLink
from gputdi.io.delays import Lagging, with_given_delays, with_own_delays
from gputdi.io.formats import identify
from gputdi.io.hdf5 import opened
from gputdi.io.identity import Identity
from gputdi.io.orbits import OrbitFiles, as_orbits
from gputdi.io.recording import Recording, rows_of
from gputdi.model.orbits import Orbits, barycentric
from gputdi.pipeline.diagnosis import clean_stretch, is_in_proper_time
from gputdi.records.measurements import Measurements
from gputdi.records.tables import Sampling

_Lagging = Lagging  # the name that pickles of version 0.1 know it by


def read(
    path: FilePath,
    *,
    orbits: OrbitFiles | Orbits | None = None,
    delays: Delays | None = None,
    start: float | None = None,
    stop: float | None = None,
    laser_frequency: float | None = None,
    modulation_frequencies: PerLink | None = None,
) -> Measurements:
    """Read a file of LISA Instrument, Triangle, LISA GW Response or `gputdi simulate`, or of eta.

    orbits: orbits, or what `read_orbits` takes. They give the delays, unless the file's
        pseudoranges show that its clocks are not synchronised, or wrap. By default the pseudoranges
        give them.
    delays: instead, constants in seconds by link, or a function of time.
    start, stop: the span to read, in seconds from the first sample.
    laser_frequency, modulation_frequencies: in Hz, for a file that lacks them. The defaults are
        2.816e14, and for Triangle 2.4e9 on the left benches and 2.401e9 on the right ones.
    """
    recording = open_recording(path, orbits, delays, laser_frequency, modulation_frequencies)
    first, last = samples_between(recording.sampling, start, stop)
    remedy = "Read a part with start and stop, or use gputdi.process_file"
    limits.check_memory(
        8 * len(recording.rows) * (last - first), f"reading {recording.path}", remedy
    )
    data = recording.load(first, last)
    recording.raise_doubts()
    return data


def open_recording(
    path: FilePath,
    orbits: OrbitFiles | Orbits | None,
    delays: Delays | None,
    laser_frequency: float | None = None,
    modulation_frequencies: PerLink | None = None,
    prefer_ranges: bool = False,
) -> Recording:
    if orbits is not None and delays is not None:
        raise InputError("give either orbits or delays, not both")
    given = {"laser_frequency": laser_frequency, "modulation_frequencies": modulation_frequencies}
    given = {name: value for name, value in given.items() if value is not None}
    with opened(path) as file:
        identity, layout = Identity.of(path), identify(file)
        found = None if orbits is None else as_orbits(orbits, layout.timescale)
        layout = replace(
            layout,
            arguments=layout.arguments | given,
            assumed=tuple(name for name in layout.assumed if name not in given),
            metadata=layout.metadata | ({"orbits": barycentric(found)} if found else {}),
        )
        recording = Recording(os.fspath(path), identity, layout, rows_of(file, layout))
        if delays is not None:
            recording = with_given_delays(recording, delays)
        else:
            own = layout.metadata.get("orbits")
            recording = with_own_delays(recording, found or own, prefer_ranges or not found)
    return _with_its_time(recording) if layout.maybe_proper_time else recording


def _with_its_time(recording: Recording) -> Recording:
    layout, complete = recording.layout, not getattr(recording.delays, "absent", ())
    data = clean_stretch(recording) if complete and "sci_sideband" in layout.streams else None
    if data is None or not is_in_proper_time(data):
        return recording
    return replace(
        recording, layout=replace(layout, metadata=layout.metadata | {"proper_time": True})
    )


def samples_between(sampling: Sampling, start: float | None, stop: float | None) -> tuple[int, int]:
    """The samples from `start` up to, but not including, `stop` seconds after the first."""
    duration = sampling.size / sampling.fs
    begin = 0.0 if start is None else limits.TIME.checked("start", start)
    end = duration if stop is None else limits.TIME.checked("stop", stop)
    first, last = (math.ceil(round(time * sampling.fs, 6)) for time in (begin, end))
    if not 0 <= first < last <= sampling.size:
        raise InputError(
            f"the span from {begin:.10g} s to {end:.10g} s is not within the record. Count start "
            f"and stop from its first sample, from 0 s to {duration:.10g} s"
        )
    return first, last

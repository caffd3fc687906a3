"""Opens a measurement file of any format, and calibrates its delays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gputdi.batch.options import Workers
from gputdi.calibration.delays import ChosenDelays, Ranging, given_delays, own_delays
from gputdi.calibration.habits import habits_of
from gputdi.calibration.source import probes
from gputdi.calibration.wraps import clean_stretch, is_in_proper_time
from gputdi.errors import InputError, warn
from gputdi.io.hdf5 import naming
from gputdi.io.joining import open_files
from gputdi.io.measurement_file import MeasurementFile
from gputdi.io.orbits import OrbitFiles, as_orbits
from gputdi.model.orbits import SPEED_OF_LIGHT, Orbits, barycentric
from gputdi.records.delay_table import Sampling
from gputdi.records.measurements import LISA_LASER_FREQUENCY, Measurements, checked_modulation
from gputdi.records.screening import Screening
from gputdi.records.streams import STREAM_NAMES
from gputdi.records.upsets import Habits
from gputdi.utils import limits
from gputdi.utils.aliases import Delays, FilePaths, PerLink
from gputdi.utils.checks import flag


class OpenedInput(NamedTuple):
    record: MeasurementFile
    delays: ChosenDelays

    def warn(self) -> None:
        for message in self.delays.warnings:
            warn(message)

    def assumptions(self, clock: bool) -> Iterator[str]:
        """Notes on the values that the file lacks and the run needed."""
        layout = self.record.layout
        if "laser_frequency" in layout.assumed:
            yield (
                f"assumed: a laser frequency of {layout.arguments['laser_frequency']:g} Hz "
                "(--laser-frequency)"
            )
        if "orbits" in layout.assumed:
            yield "assumed: a constellation at rest in the ecliptic, since the arms are static"
        if "modulation_frequencies" in layout.assumed and clock:
            left, *_, right = layout.arguments["modulation_frequencies"].values()
            yield (
                f"assumed: modulation at {left:g} Hz on the left benches and {right:g} Hz on the "
                "right (--modulation-frequencies)"
            )


def read(
    path: FilePaths,
    *,
    orbits: OrbitFiles | Orbits | None = None,
    delays: Delays | None = None,
    start: float | None = None,
    stop: float | None = None,
    laser_frequency: float | None = None,
    modulation_frequencies: PerLink | None = None,
    proper_time: bool | None = None,
) -> Measurements:
    """Read a file of LISA Instrument, Triangle, LISA GW Response or `gputdi simulate`, or of eta.

    Parameters
    ----------
    path : path or list of paths
        The file, or the files of one record in any order. Formats are recognised by content.
    orbits : Orbits, path or list of paths, optional
        Orbits, or what `read_orbits` takes. They give the delays, unless the file's pseudoranges
        wrap, show that its clocks are not synchronised, or disagree and leave no more laser noise.
        By default the pseudoranges give the delays.
    delays : float, mapping or callable, optional
        Instead of orbits: constant delays in seconds by link, or a function from n times to shape
        (6, n).
    start, stop : float, optional
        The span to use, in seconds from the input's first sample. By default the whole record.
    laser_frequency : float, optional
        In Hz, for a file that lacks it. The default is 2.816e14.
    modulation_frequencies : float or mapping, optional
        In Hz by link, for a file that lacks them. For Triangle the default is 2.4e9 on the left
        benches and 2.401e9 on the right ones.
    proper_time : bool, optional
        Whether the time stamps are free of clock noise, so that clock subtraction must be left out.
        By default a Triangle file is judged by its data, and other files are taken to have clock
        noise.

    Returns
    -------
    Measurements
        The streams as NumPy arrays.

    Raises
    ------
    InputError
        If the file is of no known format, is damaged, has no delays, or does not fit in memory.

    Warns
    -----
    DataWarning
        If the orbits or the given delays disagree with the file's pseudoranges.

    Examples
    --------
    >>> data = gputdi.read("measurements.h5", stop=3600)
    >>> data.size, data.fs
    (14400, 4.0)
    """
    found = open_measurements(
        path, orbits, delays, laser_frequency, modulation_frequencies, proper_time=proper_time
    )
    record = found.record
    first, last = samples_between(record.sampling, start, stop)
    remedy = "Read a part with start and stop, or use gputdi.process_file"
    limits.check_memory(8 * len(record.keys) * (last - first), f"reading {record.path}", remedy)
    data = record.with_its_ranges(first, last).load(first, last)
    found.warn()
    return data


def open_measurements(
    path: FilePaths,
    orbits: OrbitFiles | Orbits | None,
    delays: Delays | None,
    laser_frequency: float | None = None,
    modulation_frequencies: PerLink | None = None,
    prefer_ranges: bool = False,
    proper_time: bool | None = None,
    workers: Workers | None = None,
) -> OpenedInput:
    """Open a record, and choose its delays. Its pseudoranges are reduced on the `workers`."""
    if orbits is not None and delays is not None:
        raise InputError("give either orbits or delays, not both")
    given = {"laser_frequency": laser_frequency, "modulation_frequencies": modulation_frequencies}
    given = {name: value for name, value in given.items() if value is not None}
    record = open_files(path)
    layout = record.layout
    with naming(record.path):
        found = None if orbits is None else as_orbits(orbits, layout.timescale)
        metadata = layout.metadata
        layout = replace(
            layout,
            arguments=layout.arguments | given,
            assumed=tuple(name for name in layout.assumed if name not in given),
            metadata=metadata.updated(orbits=barycentric(found)) if found else metadata,
        )
        record = knowing_its_habits(replace(record, layout=layout))
        ground = layout.arguments.get("time_correlations")
        carriers = record.keeping(())
        ranging = Ranging(layout.ambiguity, ground, metadata.filter_delay)
        if delays is not None:
            chosen = given_delays(carriers, ranging, delays)
        else:
            prefer_ranges = prefer_ranges or not found
            carriers = replace(carriers, on_gpu=bool(workers and workers.backend == "cuda"))
            spread = workers.map if workers else map
            known = found or metadata.orbits
            chosen = own_delays(carriers, ranging, known, prefer_ranges, spread, record)
    record = record.with_delays(chosen.delays)
    if proper_time is None:
        return OpenedInput(_with_its_time(record) if layout.maybe_proper_time else record, chosen)
    return OpenedInput(
        _in_proper_time(record) if flag("proper_time", proper_time) else record, chosen
    )


def with_static_orbits(found: OpenedInput) -> OpenedInput:
    """Give a record that was made without orbits a constellation at rest, with its arms."""
    record, layout = found.record, found.record.layout
    if layout.metadata.orbits or not (layout.static_arms and callable(record.delays)):
        return found
    delays = record.delays(np.array([layout.sampling.t0]))[:, 0]
    orbits = Orbits.static((delays + delays[::-1]) / 2 * SPEED_OF_LIGHT)
    metadata = layout.metadata.updated(orbits=orbits)
    assumed = (*layout.assumed, "orbits")
    layout = replace(layout, metadata=metadata, assumed=assumed)
    return found._replace(record=replace(record, layout=layout))


def knowing_its_habits(record: MeasurementFile) -> MeasurementFile:
    """Probe the whole record, so that a chunk that a fault fills is screened as others are."""
    arguments = record.layout.arguments
    total = bool(arguments.get("total"))
    if not (total or "sci_sideband" in record.layout.streams):
        return record
    units = arguments.get("units", "frequency")
    lag = record.layout.metadata.filter_delay
    given = arguments.get("modulation_frequencies")
    modulation = {} if given is None else checked_modulation(given, False, [])
    how = Screening.of(
        units, total, record.sampling.fs, LISA_LASER_FREQUENCY, lag, modulation, Habits()
    )
    keys = [key for key in record.keys if key[0] in STREAM_NAMES]
    loud = (np.abs(probes(record, keys)) > how.live).any(axis=1)
    never_zero = frozenset(key for key, yes in zip(keys, loud, strict=True) if yes)
    return replace(record, never_zero=never_zero, habits=habits_of(record, how))


def _with_its_time(record: MeasurementFile) -> MeasurementFile:
    layout = record.layout
    complete = not getattr(record.delays, "absent", ())
    whole = 0, record.sampling.size
    data = clean_stretch(record, whole) if complete and "sci_sideband" in layout.streams else None
    return _in_proper_time(record) if data and is_in_proper_time(data) else record


def _in_proper_time(record: MeasurementFile) -> MeasurementFile:
    metadata = record.layout.metadata.updated(proper_time=True)
    return replace(record, layout=replace(record.layout, metadata=metadata))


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

"""A record of beat notes with its delays, checked once."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.errors import DataWarning, InputError, warn
from gputdi.records.beat_notes import BeatNotes, given_beat_notes, measured_beat_notes
from gputdi.records.delay_table import (
    DelayTable,
    KnotTable,
    Sampling,
    curves_on,
    link_series,
    tabulate_delays,
)
from gputdi.records.links import ByLink, by_link, numbers_by_link
from gputdi.records.metadata import Metadata
from gputdi.records.pseudoranges import MeasuredRanges, check_unwrapped, checked_ranges
from gputdi.records.rounding import Rounding
from gputdi.records.screening import Screening, events_of, screen
from gputdi.records.streams import DWS_NAMES, STREAM_NAMES, MissingStreams, checked_streams
from gputdi.records.time_correlations import checked_correlations
from gputdi.records.total_phase import total_frequency
from gputdi.records.upsets import FLIPPED, Habits
from gputdi.utils import limits
from gputdi.utils.aliases import Delays, FilePath, PerLink
from gputdi.utils.arrays import (
    Array,
    device_of,
    moved,
    namespace,
    on_arrays_device,
    on_device,
    to_host,
)
from gputdi.utils.checks import flag, real_array
from gputdi.utils.devices import explaining_a_full_gpu, usable_cupy
from gputdi.utils.foreign import agreed_sampling, check_stated, time_axis
from gputdi.utils.optional import optional_module
from gputdi.utils.summary import RowSummary

LISA_LASER_FREQUENCY = 2.816e14
# The default of what the streams may tell themselves. A checked record has a number there.
_FROM_THE_STREAMS = cast(float, None)


class RecordTables(NamedTuple):
    """What the engine needs to know of a record, so that a later call reads nothing back."""

    delay_table: DelayTable
    beat_notes: BeatNotes | None
    modulation: dict[str, float]  # in Hz by link; empty without sidebands
    missing: MissingStreams


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Measurements:
    """The streams of the six benches, and what is needed to combine them.

    Link ij is received on spacecraft i. Anything "by link" is a mapping with the keys "12", "23",
    "31", "13", "32" and "21", or has six rows in that order. Streams are NumPy or CuPy arrays of
    one length, in which NaN marks a gap. They are never changed, and not copied without need.
    Dropouts to zero, cycle slips, stuck streams, flipped signs and switches of the frequency plan
    become gaps too. Links that no combination will use may be left
    out. Astropy quantities are converted to the units below, and masked samples are gaps.

    Arrays of other libraries are taken through DLPack, and stay on their device. The link labels of
    xarray and pandas are obeyed. So are the times of their series, and of GWpy's and PyCBC's.

    Parameters
    ----------
    fs : float
        The sampling rate in Hz. It may be left out if the streams carry their times.
    delays : float, mapping, array or callable
        Light travel times in seconds, as functions of reception time: by link, each a constant or
        an array; one number for all; or orbits, or any function from n times to shape (6, n).
    pseudoranges : mapping or array
        Instead of `delays`: noisy ranges by link in seconds, which are smoothed on first use. They
        hold the offsets between the clocks, and so may be negative. The attribute holds them
        without wraps, and is None if the delays came another way.
    ranging_ambiguity : float, optional
        The length in metres at which the pseudoranges wrap, if they do. Orbits must unwrap them:
        give those as `delays` too, or in `metadata["orbits"]`.
    sci, tmi, ref : mapping or array
        The science, test-mass and reference carrier beat notes, by link. Signs are distant minus
        local for sci, and adjacent minus local for the other two.
    sci_sideband, ref_sideband : mapping or array, optional
        The upper sidebands, by link. Clock subtraction needs the first. With the second it also
        removes the right benches' modulation noise.
    eta : mapping or array
        Instead of all the streams above: the intermediate variables by link.
    units : {"frequency", "fractional", "phase"}
        Hz; a fraction of the laser frequency; or cycles or radians.
    total : bool
        Whether the streams hold the beat notes of megahertz, and not only fluctuations about them.
        Total phase, in cycles, is differentiated into total frequency; give it as
        `numpy.longdouble` if it passes 2e11.
    sci_beat_notes, ref_beat_notes : mapping or array, optional
        Signed beat notes in Hz, each a constant or an array, which clock subtraction from
        fluctuations needs. The second is for the benches 12, 23 and 31.
    modulation_frequencies : float or mapping, optional
        In Hz, by link or one for all. Needed with sidebands.
    t0 : float
        The time of the first sample, in seconds on the orbits' time axis. By default the streams'
        own, or else 0.
    laser_frequency : float
        In Hz.
    metadata : mapping, optional
        Facts that the result inherits. Estimation uses "wave_sign" (+1 if a wave y appears in sci
        as +nu y) and "filter_delay" (the seconds by which the data lag).
    dws_phi, dws_eta : mapping or array, optional
        Each bench's measured yaw and pitch rates in rad/s, for tilt-to-length subtraction.
    time_correlations : tuple, optional
        (times, offsets), for barycentric time: n barycentric times, and each clock's reading less
        that time, with shape (3, n). Both are in seconds.

    Attributes
    ----------
    size : int
        The number of samples.

    Raises
    ------
    InputError
        If a stream is missing or has the wrong length, device or precision, its own times
        contradict `fs` or `t0`, or a value is out of its limits.

    Examples
    --------
    >>> eta = np.zeros((6, 1000))
    >>> gputdi.Measurements(eta=eta, delays=8.3, fs=4.0, units="fractional")
    <Measurements: eta as fractional fluctuations, 1000 samples at 4 Hz from t0 = 0 s>
    """

    fs: float = _FROM_THE_STREAMS
    delays: Delays | None = None
    pseudoranges: InitVar[PerLink | None] = None
    ranging_ambiguity: float | None = None
    sci: PerLink = None
    tmi: PerLink = None
    ref: PerLink = None
    sci_sideband: PerLink = None
    ref_sideband: PerLink = None
    eta: PerLink = None
    units: str = "frequency"
    total: bool = False
    sci_beat_notes: PerLink = None
    ref_beat_notes: PerLink = None
    modulation_frequencies: PerLink = None
    t0: float = _FROM_THE_STREAMS
    laser_frequency: float = LISA_LASER_FREQUENCY
    metadata: Mapping[str, Any] = field(default_factory=dict)
    dws_phi: PerLink = None
    dws_eta: PerLink = None
    time_correlations: Any = None
    _habits: InitVar[Habits | None] = None
    size: int = field(init=False)
    _stream_facts: tuple[BeatNotes | None, dict[str, float], MissingStreams] = field(init=False)

    def __post_init__(self, pseudoranges: PerLink | None, habits: Habits | None) -> None:
        if self.delays is not None and isinstance(pseudoranges, ByLink):
            pseudoranges = None  # `dataclasses.replace` passes the attribute along with the delays
        self._settle_numbers(pseudoranges)
        given = streams_of(self)
        flag("total", self.total)
        if self.total and self.units == "phase":
            for name, links in given.items():
                given[name] = {
                    link: total_frequency(f"{name}[{link}]", phase, self.fs)
                    for link, phase in by_link(name, links, partial=True).items()
                }
            vars(self)["units"] = "frequency"
        given |= dws_of(self)
        rounding = Rounding(self.units, self.fs, self.laser_frequency)
        streams, missing, summary = checked_streams(given, self.total, rounding)
        with device_of(next(iter(streams.values()))["12"]):
            self._complete(streams, missing, summary, pseudoranges, habits or Habits())

    def _settle_numbers(self, pseudoranges: PerLink | None) -> None:
        """Check the plain numbers. The rate and the start must be those that any series carries."""
        series = streams_of(self) | dws_of(self) | {"pseudoranges": pseudoranges}
        if not (callable(self.delays) or isinstance(self.delays, str | os.PathLike)):
            series["delays"] = self.delays
        rows = {
            f"{name}[{link}]": row
            for name, links in series.items()
            if links is not None
            for link, row in by_link(name, links, partial=True).items()
        }
        axes = {name: axis for name, row in rows.items() if (axis := time_axis(name, row))}
        fs, t0 = agreed_sampling(
            axes,
            None if self.fs is None else limits.RATE.checked("the sampling rate fs", self.fs),
            None if self.t0 is None else limits.TIME.checked("t0", self.t0),
        )
        if fs is None:
            raise InputError("give the sampling rate fs in Hz, which the streams do not carry")
        if t0 is None and callable(self.delays) and any(axis.is_dated for axis in axes.values()):
            raise InputError(
                "the streams' times are dates, and the delays count seconds. Give t0, the time of "
                "the first sample on the orbits' axis"
            )
        hertz = limits.CARRIER.checked("laser_frequency", self.laser_frequency)
        facts = {"units": self.units, "total": self.total, "laser_frequency": hertz}
        for name, row in rows.items():
            check_stated(name, row, facts)
        if (metres := self.ranging_ambiguity) is not None:
            metres = limits.ARM.checked("ranging_ambiguity", metres)
        vars(self).update(fs=fs, t0=t0 or 0.0, laser_frequency=hertz, ranging_ambiguity=metres)

    def _complete(
        self,
        streams: dict[str, dict[str, Array]],
        missing: MissingStreams,
        summary: RowSummary,
        pseudoranges: PerLink | None,
        habits: Habits,
    ) -> None:
        carriers = next(iter(streams.values()))
        metadata = dict(self.metadata or {})
        fs, laser_frequency = self.fs, self.laser_frequency
        sampling = Sampling(self.t0, fs, carriers["12"].size)
        delays, wrapped = self._delays_and_wrapped_ranges(pseudoranges, sampling, metadata)
        lit = [link for link in LINKS if (next(iter(streams)), link) not in missing.absent]
        modulation = checked_modulation(self.modulation_frequencies, "sci_sideband" in streams, lit)
        sci_notes, ref_notes = self._checked_beat_notes(sampling.size, lit)

        beats = {name: links for name, links in streams.items() if name not in DWS_NAMES}
        lag = Metadata.parse(metadata).filter_delay
        total = bool(self.total)
        how = Screening.of(self.units, total, fs, laser_frequency, lag, modulation, habits)
        gaps, upsets = screen(beats, summary, how)
        missing = missing._replace(gaps=gaps, events=events_of(upsets, sampling.t0, fs))
        for event in (each for each in missing.events if each.kind == FLIPPED):
            warn(
                f"beat notes have the wrong sign for a while, from t = {event.start:.10g} s, and "
                f"are flagged there. It shows in {event.place}. If a file lacks its signs, "
                "multiply each beat note by its sign from the frequency plan"
            )
        notes = given_beat_notes(sci_notes, ref_notes, sampling.size) if sci_notes else None
        if self.units == "frequency":
            notes = measured_beat_notes(beats, sampling, self.total, modulation) or notes
        by_links = streams | {
            "modulation_frequencies": modulation,
            "sci_beat_notes": sci_notes,
            "ref_beat_notes": ref_notes,
        }
        vars(self).update(
            {name: ByLink(values) for name, values in by_links.items() if values},
            **sampling._asdict(),
            delays=delays,
            total=bool(self.total),
            metadata=metadata,
            time_correlations=checked_correlations(self.time_correlations),
            _stream_facts=(notes, modulation, missing),
        )
        if wrapped:
            from gputdi.calibration.unwrapping import unwrapped_ranges

            vars(self)["delays"] = delays = unwrapped_ranges(self, wrapped)
        if isinstance(delays, MeasuredRanges):
            vars(self)["pseudoranges"] = delays.within(sampling)
        else:
            tables_of(self)  # checks the delays now, so that no later call waits for a GPU

    def _delays_and_wrapped_ranges(
        self, pseudoranges: PerLink | None, sampling: Sampling, metadata: Mapping[str, Any]
    ) -> tuple[Delays, MeasuredRanges | None]:
        """The record's delays; or for ranges that wrap, the orbits and those ranges."""
        if pseudoranges is not None and self.ranging_ambiguity:
            orbits = metadata.get("orbits") if self.delays is None else self.delays
            return orbits, checked_ranges(pseudoranges, sampling)
        if (self.delays is None) == (pseudoranges is None):
            raise InputError("give either delays or pseudoranges, in seconds for each link")
        if self.delays is not None:
            return self.delays, None
        check_unwrapped(ranges := checked_ranges(pseudoranges, sampling), metadata.get("orbits"))
        return ranges, None

    @cached_property
    def _tables(self) -> RecordTables:
        with device_of(first_stream(self)):
            delay_table = tabulate_delays(self.delays, sampling_of(self))
            return _beside(RecordTables(delay_table, *self._stream_facts), first_stream(self))

    @property
    def _example(self) -> Array:
        return first_stream(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Build the tables anew, in the process that unpickles."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # already raised for the original
            vars(self).update(vars(Measurements(**state)))

    @property
    @on_arrays_device
    def times(self) -> Array:
        """The time of each sample in seconds, on the device of the streams."""
        return self.t0 + namespace(first_stream(self)).arange(self.size) / self.fs

    def replace(self, **changes: Any) -> Measurements:
        """Make a copy with some arguments changed, and check it again.

        Parameters
        ----------
        **changes : dict
            Arguments of `Measurements`, such as `ref_sideband=None`.

        Returns
        -------
        Measurements
            The copy, which shares the unchanged arrays.
        """
        if "pseudoranges" in changes:
            changes = {"delays": None, "ranging_ambiguity": None} | changes
        return dataclasses.replace(self, pseudoranges=changes.pop("pseudoranges", None), **changes)

    def crop(self, start: float | None = None, stop: float | None = None) -> Measurements:
        """Keep the samples from `start` up to, but not including, `stop`.

        Parameters
        ----------
        start, stop : float, optional
            In seconds, as in `times`. By default the record's own ends.

        Returns
        -------
        Measurements
            Its streams are views of these. It keeps the whole record's fit of any pseudoranges, and
            all of its time correlations.

        Raises
        ------
        InputError
            If no sample lies in that span.

        Examples
        --------
        >>> gputdi.simulate(3600).crop(600, 900).size
        1200
        """
        first, last = sampling_of(self).between(start, stop)
        if not isinstance(self.delays, MeasuredRanges):
            return sliced(self, first, last)
        sampling = Sampling(self.t0 + first / self.fs, self.fs, last - first)
        ranges = self.delays.within(sampling)
        own = MeasuredRanges(ranges, sampling, self.delays.fit) if ranges else self.delays
        return sliced(self, first, last, delays=own)

    def to(self, device: str) -> Measurements:
        """Copy the streams to a device.

        Parameters
        ----------
        device : {"cuda", "cpu"}
            "cuda" gives CuPy arrays on the current GPU, and "cpu" gives NumPy arrays.

        Returns
        -------
        Measurements
            The same record on that device.
        """
        if device not in ("cuda", "cpu"):
            raise InputError(f"the device must be 'cuda' or 'cpu', not {device!r}")
        xp = usable_cupy() if device == "cuda" else np
        with explaining_a_full_gpu(xp):
            return self.replace(
                **{
                    name: {link: moved(stream, xp) for link, stream in links.items()}
                    for name, links in (streams_of(self) | dws_of(self)).items()
                }
            )

    def to_xarray(self) -> Any:
        """Copy the streams to a data set on the host.

        Returns
        -------
        xarray.Dataset
            Each stream, and any pseudoranges, with the dimensions link and time (seconds).
            `Measurements(**data_set, **data_set.attrs)` takes it back. Give that call the `delays`
            if there are no pseudoranges, and any `time_correlations`, `metadata`, or beat notes
            that change.
        """
        xarray = optional_module("xarray", "a data set")
        series = streams_of(self) | dws_of(self) | {"pseudoranges": vars(self).get("pseudoranges")}
        absent = np.full(self.size, np.nan)
        facts = {
            "units": self.units,
            "total": int(self.total),
            "laser_frequency": self.laser_frequency,
        }
        # Each variable keeps these too, since `**data_set` leaves the data set's attributes behind.
        stated = {f"gputdi_{name}": value for name, value in facts.items()}
        variables = {
            name: (("link", "time"), [to_host(links.get(link, absent)) for link in LINKS], stated)
            for name, links in series.items()
            if links is not None
        }
        coordinates = {"link": list(LINKS), "time": ("time", to_host(self.times), {"units": "s"})}
        attributes = {"fs": self.fs, "t0": self.t0} | facts
        for name in ("modulation_frequencies", "sci_beat_notes", "ref_beat_notes"):
            links = getattr(self, name) or {}
            if len(links) in (3, len(LINKS)) and not any(np.ndim(own) for own in links.values()):
                attributes[name] = [float(own) for own in links.values()]
        return xarray.Dataset(variables, coordinates, attributes)

    @on_arrays_device
    def write(self, path: FilePath, overwrite: bool = False) -> None:
        """Save the record in a file that `read`, `process_file` and `l1_file` take.

        Delays that are not orbits are stored for each sample, as pseudoranges.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Whether an existing output may be replaced.

        Raises
        ------
        InputError
            If the file exists, or the beat notes were given as arrays.
        """
        from gputdi.io.simulation import write_measurements

        write_measurements(self, path, overwrite)

    def __repr__(self) -> str:
        kind = "total frequencies" if self.total else f"{self.units} fluctuations"
        return (
            f"<Measurements: {', '.join(streams_of(self))} as {kind}, {self.size} samples at "
            f"{self.fs:g} Hz from t0 = {self.t0:g} s>"
        )

    def _checked_beat_notes(
        self, size: int, lit: list[str]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        if self.sci_beat_notes is None and self.ref_beat_notes is None:
            return {}, {}
        if self.total:
            raise InputError("total frequencies hold their own beat notes; do not give any")
        if self.sci_beat_notes is None or self.ref_beat_notes is None:
            raise InputError("give both sci_beat_notes and ref_beat_notes, or neither")
        by_link("sci_beat_notes", by_link("sci_beat_notes", self.sci_beat_notes, partial=True), lit)
        return (
            dict.fromkeys(LINKS, np.zeros(()))
            | link_series(
                "sci_beat_notes", self.sci_beat_notes, size, limits.BEAT_NOTE, partial=True
            ),
            link_series("ref_beat_notes", self.ref_beat_notes, size, limits.BEAT_NOTE, LEFT_LINKS),
        )


_ARGUMENTS = [each.name for each in dataclasses.fields(Measurements) if each.init]


def streams_of(data: Measurements) -> dict[str, Any]:
    """The streams that are present, by name."""
    names = (*STREAM_NAMES, "eta")
    return {name: getattr(data, name) for name in names if getattr(data, name) is not None}


def first_stream(data: Measurements) -> Array:
    """One of a record's arrays, which tells its device."""
    return next(iter(streams_of(data).values()))["12"]


def tables_of(data: Measurements) -> RecordTables:
    """A record's tables of delays and beat notes."""
    return data._tables


def dws_of(data: Measurements) -> dict[str, Any]:
    """The angles' rates that a record has, by name and link."""
    return {name: getattr(data, name) for name in DWS_NAMES if getattr(data, name) is not None}


def sampling_of(data: Measurements) -> Sampling:
    """A record's t0, fs and size."""
    return Sampling(data.t0, data.fs, data.size)


def sliced(data: Measurements, start: int, stop: int, **changes: Any) -> Measurements:
    """Some samples of a record, checked again, with any other arguments changed."""

    def cut(links: Mapping[str, Array] | None) -> dict[str, Array] | None:
        if links is None:
            return None
        return {k: v[start:stop] if v.size > 1 else v for k, v in links.items()}

    given = streams_of(data) | dws_of(data)
    given |= {name: getattr(data, name) for name in ("sci_beat_notes", "ref_beat_notes")}
    if not callable(data.delays):
        series = by_link("delays", data.delays, partial=True)
        given["delays"] = {k: real_array("delays", v, unit="s") for k, v in series.items()}
    with device_of(first_stream(data)):
        return data.replace(
            t0=data.t0 + start / data.fs, **{k: cut(v) for k, v in given.items()} | changes
        )


def with_streams(
    data: Measurements, streams: Mapping[str, Mapping[str, Array]], new_gaps: bool = False
) -> Measurements:
    """Replace streams by ones that a stage has derived from them, without checking them again."""
    tables = data._tables
    if new_gaps:
        tables = tables._replace(missing=tables.missing._replace(gaps=True))
    changes = {name: ByLink(links) for name, links in streams.items()}
    return _unchecked_copy(data, {**changes, "_tables": tables})


def on_device_of(data: Measurements, copies: Mapping[str, Mapping[str, Array]]) -> Measurements:
    """Replace all streams by their copies on a GPU, and send the tables after them."""
    moved_data = with_streams(data, copies)
    return _unchecked_copy(moved_data, {"_tables": _beside(data._tables, first_stream(moved_data))})


def with_delay_curves(data: Measurements, curves: KnotTable) -> Measurements:
    """Replace the delays by ones that differ by far less than a sample, without checking again."""
    delay_table = data._tables.delay_table._replace(curves=curves)
    return _unchecked_copy(data, {"_tables": data._tables._replace(delay_table=delay_table)})


def _unchecked_copy(data: Measurements, changes: Mapping[str, Any]) -> Measurements:
    copy = object.__new__(Measurements)
    vars(copy).update(vars(data), **changes)
    return copy


def _beside(tables: RecordTables, stream: Array) -> RecordTables:
    """Copy the tables to the GPU of the streams, so that no call has to upload them."""
    if not on_device(stream):
        return tables
    xp, notes = namespace(stream), tables.beat_notes
    if notes and notes.curves:
        notes = notes._replace(curves=curves_on(notes.curves, xp))
    delay_table = tables.delay_table._replace(curves=curves_on(tables.delay_table.curves, xp))
    return tables._replace(delay_table=delay_table, beat_notes=notes)


def checked_modulation(frequencies: PerLink, needed: bool, lit: list[str]) -> dict[str, float]:
    """The modulation frequencies in Hz by link. If `needed`, the `lit` links must have theirs."""
    if frequencies is None:
        if needed:
            raise InputError("sidebands need modulation_frequencies in Hz, such as 2.4e9")
        return {}
    given = by_link("modulation_frequencies", frequencies, partial=True)
    # Only a bench that neither sends nor receives may be left out.
    by_link(
        "modulation_frequencies",
        given,
        [k for k in LINKS if needed and (k in lit or k[::-1] in lit)],
    )
    spare = next(iter(given.values()))
    return numbers_by_link(
        "modulation_frequencies", dict.fromkeys(LINKS, spare) | given, limits.CARRIER
    )

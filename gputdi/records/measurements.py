"""A record of beat notes with its delays, checked once."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.errors import DataWarning, InputError
from gputdi.ground.aliases import Delays, PerLink
from gputdi.ground.arrays import Array, device_of, moved, namespace, on_device
from gputdi.ground.checks import (
    DELAY_DIGITS,
    TOTAL_DIGITS,
    finite_number,
    positive_number,
    real_array,
)
from gputdi.ground.devices import explaining_a_full_gpu, usable_cupy
from gputdi.records.beat_notes import BeatNotes, given_beat_notes, measured_beat_notes
from gputdi.records.links import ByLink, by_link
from gputdi.records.ranging import fit_ranges, without_unranged
from gputdi.records.tables import Arms, Sampling, link_series, tabulated_arms

STREAM_NAMES = ("sci", "tmi", "ref", "sci_sideband", "ref_sideband")
LISA_LASER_FREQUENCY = 2.816e14
_UNITS = ("frequency", "fractional", "phase")


class Tables(NamedTuple):
    """What the engine needs to know of a record, so that a later call reads nothing back."""

    arms: Arms
    beat_notes: BeatNotes | None
    modulation: dict[str, float]  # in Hz by link; empty without sidebands


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Measurements:
    """The streams of the six benches, and what is needed to combine them.

    Link ij is received on spacecraft i. Anything "by link" is a mapping with the keys "12", "23",
    "31", "13", "32" and "21", or has six rows in that order. Streams are NumPy or CuPy arrays of
    one length, in which NaN marks a gap. They are never changed, and not copied without need.

    fs: the sampling rate in Hz.
    delays: light travel times in seconds, as functions of reception time. By link, each a constant
        or an array; or one number for all; or orbits, or any function from n times to shape (6, n).
    pseudoranges: instead of `delays`, noisy ranges by link in seconds, which are smoothed.
    sci, tmi, ref: the science, test-mass and reference carrier beat notes, by link. Signs are
        distant minus local for sci, and adjacent minus local for the others.
    sci_sideband, ref_sideband: the upper sidebands, by link. Clock subtraction needs the first.
        With the second it also removes the right benches' modulation noise.
    eta: instead of all the streams above, the intermediate variables by link.
    units: "frequency" (Hz), "fractional" (of the laser frequency) or "phase" (cycles or radians).
    total: whether the streams are total frequencies of megahertz, not fluctuations about them.
    sci_beat_notes, ref_beat_notes: signed beat notes in Hz, each a constant or an array, which
        clock subtraction from fluctuations needs. The second is for the benches 12, 23 and 31.
    modulation_frequencies: in Hz by link, or one number for all. Needed with sidebands.
    t0: the time of the first sample in seconds, on the orbits' time axis.
    laser_frequency: in Hz.
    metadata: facts that are passed on to the result. Estimation uses "wave_sign" (+1 if a wave y
        appears in sci as +nu y) and "filter_delay" (the seconds by which the data lag).
    """

    fs: float
    delays: Delays | None = None
    pseudoranges: InitVar[PerLink | None] = None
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
    t0: float = 0.0
    laser_frequency: float = LISA_LASER_FREQUENCY
    metadata: Mapping[str, Any] = field(default_factory=dict)
    size: int = field(init=False)
    _tables: Tables = field(init=False)

    def __post_init__(self, pseudoranges: Any) -> None:
        _check_units(self.units, self.total)
        streams, size = _checked_streams(streams_of(self), self.total)
        with device_of(next(iter(streams.values()))["12"]):
            self._complete(streams, size, pseudoranges)

    def _complete(self, streams: dict[str, dict[str, Array]], size: int, pseudoranges: Any) -> None:
        fs, t0 = positive_number("the sampling rate fs", self.fs), finite_number("t0", self.t0)
        record, delays = Sampling(t0, fs, size), self.delays
        if (delays is None) == (pseudoranges is None):
            raise InputError("give either delays or pseudoranges, in seconds for each link")
        if delays is None:
            delays = _smoothed(pseudoranges, record, next(iter(streams.values())))
        modulation = _checked_modulation(self.modulation_frequencies, "sci_sideband" in streams)
        sci_notes, ref_notes = self._checked_beat_notes(size)

        beat_notes = given_beat_notes(sci_notes, ref_notes, size) if sci_notes else None
        if self.units == "frequency":
            beat_notes = measured_beat_notes(streams, record, self.total, modulation) or beat_notes
        by_links = streams | {
            "modulation_frequencies": modulation,
            "sci_beat_notes": sci_notes,
            "ref_beat_notes": ref_notes,
        }
        vars(self).update(
            {name: ByLink(values) for name, values in by_links.items() if values},
            fs=fs,
            t0=t0,
            size=size,
            delays=delays,
            total=bool(self.total),
            laser_frequency=positive_number("laser_frequency", self.laser_frequency),
            metadata=dict(self.metadata or {}),
            _tables=Tables(tabulated_arms(delays, record), beat_notes, modulation),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Tables are private and differ between releases, so a pickle's are made anew."""
        given = {name: state[name] for name in _ARGUMENTS if name in state}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they were raised when it was made
            vars(self).update(vars(Measurements(**given)))

    @property
    def times(self) -> Array:
        """The time of each sample in seconds, on the device of the streams."""
        return self.t0 + namespace(first_stream(self)).arange(self.size) / self.fs

    def replace(self, **changes: Any) -> "Measurements":
        """A copy with some arguments changed, such as `ref_sideband=None`. It is checked anew."""
        if "pseudoranges" in changes:
            changes = {"delays": None} | changes
        return dataclasses.replace(self, pseudoranges=changes.pop("pseudoranges", None), **changes)

    def to(self, device: str) -> "Measurements":
        """The same measurements with their streams on "cuda" (CuPy) or "cpu" (NumPy)."""
        if device not in ("cuda", "cpu"):
            raise InputError(f"the device must be 'cuda' or 'cpu', not {device!r}")
        xp = usable_cupy() if device == "cuda" else np
        with explaining_a_full_gpu(xp):
            return self.replace(
                **{
                    name: {link: moved(stream, xp) for link, stream in links.items()}
                    for name, links in streams_of(self).items()
                }
            )

    def __repr__(self) -> str:
        kind = "total frequencies" if self.total else f"{self.units} fluctuations"
        return (
            f"<Measurements: {', '.join(streams_of(self))} as {kind}, {self.size} samples at "
            f"{self.fs:g} Hz from t0 = {self.t0:g} s>"
        )

    def _checked_beat_notes(self, size: int) -> tuple[dict[str, Array], dict[str, Array]]:
        if self.sci_beat_notes is None and self.ref_beat_notes is None:
            return {}, {}
        if self.total:
            raise InputError("total frequencies hold their own beat notes; do not give any")
        if self.sci_beat_notes is None or self.ref_beat_notes is None:
            raise InputError("give both sci_beat_notes and ref_beat_notes, or neither")
        return (
            link_series("sci_beat_notes", self.sci_beat_notes, size),
            link_series("ref_beat_notes", self.ref_beat_notes, size, LEFT_LINKS),
        )


_ARGUMENTS = [each.name for each in dataclasses.fields(Measurements) if each.init]


def streams_of(data: Measurements) -> dict[str, Any]:
    """The streams that are present, by name."""
    names = (*STREAM_NAMES, "eta")
    return {name: getattr(data, name) for name in names if getattr(data, name) is not None}


def first_stream(data: Measurements) -> Array:
    return next(iter(streams_of(data).values()))["12"]


def tables_of(data: Measurements) -> Tables:
    return data._tables


def _check_units(units: str, total: bool) -> None:
    if units not in _UNITS:
        raise InputError(f"unknown units {units!r}: use one of {', '.join(_UNITS)}")
    if total and units != "frequency":
        raise InputError(
            f"totals must be frequencies in Hz, not in {units} units. Convert them, or take the "
            "beat notes out and give those as sci_beat_notes and ref_beat_notes"
        )


def _checked_streams(given: dict[str, Any], total: bool) -> tuple[dict[str, dict[str, Array]], int]:
    if "eta" in given and len(given) > 1:
        raise InputError("give either eta or the streams that it is made from, not both")
    if "eta" not in given and (missing := [n for n in STREAM_NAMES[:3] if n not in given]):
        raise InputError(f"missing {' and '.join(missing)}: give sci, tmi and ref, or eta alone")
    if "ref_sideband" in given and "sci_sideband" not in given:
        raise InputError("ref_sideband is of use only with sci_sideband; give both, or neither")
    digits = TOTAL_DIGITS if total else None
    arrays = {
        (name, link): real_array(f"{name}[{link}]", values, digits)
        for name, links in given.items()
        for link, values in by_link(name, links).items()
    }
    series = {f"{name}[{link}]": array for (name, link), array in arrays.items() if array.ndim}
    if not series:
        raise InputError(
            "every stream is a single number; give arrays with a value for each sample"
        )
    first_name, first = next(iter(series.items()))
    for name, array in series.items():
        if array.ndim != 1:
            raise InputError(f"{name} has shape {array.shape}; a stream has one dimension")
        if array.size != first.size:
            raise InputError(
                f"unequal lengths: {first_name} has {first.size} samples and {name} has "
                f"{array.size}. Cut all streams to the same span"
            )
        if _place(array) != _place(first):
            raise InputError(
                f"{first_name} is on {_place(first)} and {name} on {_place(array)}. Move all "
                "streams to one device"
            )
    streams: dict[str, dict[str, Array]] = {name: {} for name in given}
    xp = namespace(first)
    with device_of(first):
        for (name, link), array in arrays.items():
            streams[name][link] = array if array.ndim else xp.full(first.size, float(array))
    return streams, first.size


def _place(array: Array) -> str:
    return f"GPU {array.device.id}" if on_device(array) else "the host"


def _checked_modulation(frequencies: Any, needed: bool) -> dict[str, float]:
    if frequencies is None:
        if needed:
            raise InputError("sidebands need modulation_frequencies in Hz, such as 2.4e9")
        return {}
    return {
        link: positive_number(f"modulation_frequencies[{link}]", value)
        for link, value in by_link("modulation_frequencies", frequencies).items()
    }


def _smoothed(pseudoranges: Any, record: Sampling, carriers: dict[str, Array]) -> Any:
    """Fit the ranges, and carry their gaps into `carriers`."""
    ranges = link_series("pseudoranges", pseudoranges, record.size, LINKS, DELAY_DIGITS)
    if not all(values.ndim for values in ranges.values()):
        raise InputError("pseudoranges need a value for each sample; give constants as delays")
    for link, values in ranges.items():
        carriers[link] = without_unranged(carriers[link], values)
    return fit_ranges(([values] for values in ranges.values()), record)

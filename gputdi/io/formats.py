"""Tells the kinds of input file apart by content, and says where each keeps what."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.ground.checks import finite_number, positive_number, whole_number
from gputdi.io.hdf5 import (
    MEASUREMENTS_FORMAT,
    TDI_FORMAT,
    json_object,
    member,
    own_format,
    plain,
    setting,
)
from gputdi.io.orbits import stored_metadata
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.records.measurements import STREAM_NAMES
from gputdi.records.tables import Sampling

_LONGEST_LITERAL = 10_000
_PIECE = 1 << 20
# LISA Instrument 1.1 does not record its anti-alias filter. This is its default, in seconds.
_DEFAULT_FILTER_DELAY = 4.5


@dataclass(frozen=True)
class Layout:
    """`streams` gives the file's name for each of ours, and `arguments` go to `Measurements`."""

    record: Sampling
    streams: dict[str, str]
    arguments: dict[str, Any]
    metadata: dict[str, Any]
    skipped: int = 0  # samples in the file before the record
    timescale: str = "tps"
    pseudoranges: str | None = None
    ambiguity: float | None = None  # seconds at which the pseudoranges wrap
    clock_offsets: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class _Dialect:
    names: tuple[str, ...]  # in the order of STREAM_NAMES
    start_up: int
    wave_sign: int


_LISA_INSTRUMENT = (
    _Dialect(("sci_carriers", "tmi_carriers", "ref_carriers", "sci_usbs", "ref_usbs"), 0, 1),
    _Dialect(("isi_carriers", "tmi_carriers", "rfi_carriers", "isi_usbs", "rfi_usbs"), 200, -1),
)


def identify(file: h5py.File) -> Layout:
    kind = own_format(file)
    if kind == MEASUREMENTS_FORMAT:
        return _simulation(file)
    if kind == TDI_FORMAT:
        raise InputError(
            "it holds TDI combinations, not measurements. Open it with gputdi.read_tdi"
        )
    for dialect in _LISA_INSTRUMENT:
        if any(name in file for name in set(dialect.names) - {"tmi_carriers"}):
            return _lisa_instrument(file, dialect)
    for timescale in ("tps", "tcb"):
        if f"{timescale}/y" in file:
            return _gw_response(file, timescale)
    if "eta" in file:
        return _eta_only(file)
    if "tcb/x" in file:
        raise InputError("it holds orbits, not measurements. Pass it as --orbits")
    held = ", ".join(sorted(file)[:6]) or "nothing"
    raise InputError(
        f"it holds {held}, and no measurements that gputdi knows. It reads files of LISA "
        "Instrument, LISA GW Response and gputdi simulate, and those with eta/12 and time"
    )


def _lisa_instrument(file: h5py.File, dialect: _Dialect) -> Layout:
    settings = (
        json_object(file.attrs, "metadata_json") if "metadata_json" in file.attrs else file.attrs
    )
    t0, fs, size = _record(settings)
    if size <= dialect.start_up:
        raise InputError(f"it has {size} samples, and the first {dialect.start_up} are start-up")
    streams = dict(zip(STREAM_NAMES, dialect.names, strict=True))
    # Sidebands are optional, and the reference ones are of no use alone.
    for count, name in ((3, "sci_sideband"), (4, "ref_sideband")):
        if streams.get(name, "") not in file:
            streams = dict(list(streams.items())[:count])
            break
    arguments = {"total": True, "laser_frequency": setting(settings, "central_freq")}
    if "sci_sideband" in streams:
        arguments["modulation_frequencies"] = _literal(settings, "modulation_freqs")
    ambiguity = _literal(settings, "prn_ambiguity") if "prn_ambiguity" in settings else None
    offsets = (
        _literal(settings, "clock_offsets") if ambiguity and "clock_offsets" in settings else {}
    )
    return Layout(
        Sampling(t0 + dialect.start_up / fs, fs, size - dialect.start_up),
        streams,
        arguments,
        {
            "origin": f"LISA Instrument {plain(file.attrs.get('version', ''))}".strip(),
            "wave_sign": dialect.wave_sign,
            "filter_delay": _filter_delay(settings),
        },
        skipped=dialect.start_up,
        pseudoranges="mprs" if "mprs" in file else None,
        ambiguity=ambiguity and positive_number("prn_ambiguity", ambiguity) / SPEED_OF_LIGHT,
        clock_offsets={str(k): finite_number("a clock offset", v) for k, v in offsets.items()},
    )


def _filter_delay(settings: Mapping[str, Any]) -> float:
    if "aafilter_group_delay" in settings:
        return finite_number("aafilter_group_delay", setting(settings, "aafilter_group_delay"))
    if "aafilter_coeffs" in settings:
        taps = np.size(_literal(settings, "aafilter_coeffs"))
        return (taps - 1) / 2 / positive_number("physics_fs", setting(settings, "physics_fs"))
    return _DEFAULT_FILTER_DELAY


def _literal(settings: Mapping[str, Any], name: str) -> Any:
    """A setting that may have been stored as the repr of plain data. It is parsed, never run."""
    value = setting(settings, name)
    if not isinstance(value, str):
        return value
    try:
        # Under NumPy 2 the repr of a number names its type.
        return ast.literal_eval(value[:_LONGEST_LITERAL].replace("np.float64", ""))
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        raise InputError(f"its setting {name} is not plain data: {value[:60]!r}") from None


def _record(settings: Mapping[str, Any]) -> Sampling:
    return Sampling(
        finite_number("its setting t0", setting(settings, "t0")),
        positive_number("its setting fs", setting(settings, "fs")),
        whole_number("its setting size", setting(settings, "size"), 1),
    )


def _gw_response(file: h5py.File, timescale: str) -> Layout:
    origin = f"LISA GW Response {plain(file.attrs.get('version', ''))}".strip()
    return Layout(
        _record(file.attrs),
        {"eta": f"{timescale}/y"},
        {"units": "fractional"},
        {"origin": origin, "wave_sign": 1, "filter_delay": 0.0},
        timescale=timescale,
    )


def _eta_only(file: h5py.File) -> Layout:
    time = member(file, "time")
    if time.ndim != 1 or time.size < 2:
        raise InputError(f"its time has shape {time.shape}, and must list at least two seconds")
    t0, last = float(time[0]), float(time[-1])
    step = positive_number("its time step", (last - t0) / (time.size - 1))
    for start in range(0, time.size, _PIECE):
        piece = time[start : start + _PIECE]
        if not (
            np.abs(piece - t0 - step * np.arange(start, start + piece.size)) < 1e-4 * step
        ).all():
            raise InputError("its times are not evenly spaced. Fill missing samples with NaN")
    metadata = {"origin": "a file of eta", "filter_delay": 0.0}
    return Layout(
        Sampling(t0, 1 / step, time.size), {"eta": "eta"}, {"units": "fractional"}, metadata
    )


def _simulation(file: h5py.File) -> Layout:
    streams = {name: name for name in STREAM_NAMES[:4]}
    arguments = json_object(file.attrs, "settings")
    return Layout(_record(file.attrs), streams, arguments, stored_metadata(file), timescale="tcb")


def read_link(file: h5py.File, name: str, link: str, span: slice, length: int) -> np.ndarray:
    """One link's samples, from a group by link, a compound dataset, or one with six columns.

    `length` is how many the file must have. A constant comes as a single number.
    """
    holder = member(file, name)
    columns: tuple[int, ...]
    if isinstance(holder, h5py.Group):
        dataset, columns = member(holder, link), ()
    elif holder.dtype.names:
        if link not in holder.dtype.names:
            raise InputError(f"the file is incomplete: {name} has no link {link}")
        dataset, columns = holder.fields(link), ()
    else:
        dataset, columns = holder, (LINKS.index(link),)
    shape = dataset.shape if isinstance(dataset, h5py.Dataset) else holder.shape
    if shape in ((), (1,)) and not columns:
        return np.reshape(dataset[()], ())
    if shape != (length, *[6] * len(columns)):
        raise InputError(
            f"unequal lengths: {name} of link {link} has shape {shape}, and the file's settings "
            f"say {length} samples. Export the file again"
        )
    return dataset[(span, *columns)]

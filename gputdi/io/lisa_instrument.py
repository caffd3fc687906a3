"""The files of LISA Instrument. The truth that their settings also hold is never read."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS, RIGHT_LINKS
from gputdi.errors import InputError
from gputdi.io.hdf5 import json_object, plain, setting
from gputdi.io.layout import FileLayout, present, sampling_of
from gputdi.io.rows import RowReader, has_link, locate
from gputdi.model.locking import FREE_LASERS, locks_of
from gputdi.model.noise import Noise, described, places_of
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.records.delay_table import Sampling
from gputdi.records.links import numbers_by_link
from gputdi.records.metadata import Metadata
from gputdi.records.streams import DWS_NAMES, STREAM_NAMES
from gputdi.records.time_correlations import SPACECRAFT, TimeCorrelations, checked_correlations
from gputdi.utils import limits
from gputdi.utils.checks import finite_number, positive_number

# In characters. Real settings are far shorter, and parsing a huge one could exhaust the stack.
_LONGEST_LITERAL = 10_000
# Version 1.1 does not record its anti-alias filter. This is its default, in seconds.
_DEFAULT_FILTER_DELAY = 4.5
_MOST_CORRELATIONS = 10**7
# Padding makes a beat note sag by more hertz than these.
_SAG = 1e5
# The filter rings for so many samples before the sag.
_RINGING = 50
# So many of the last samples are searched for it.
_LONGEST_END = 4096
# So many samples tell which beat notes a lock holds still.
_LOCK_PROBE = 256
# Such a one varies by less than this share of what the laser noise would give.
_STILL = 1e-3


class _Dialect(NamedTuple):
    science: str
    reference: str
    start_up: int
    wave_sign: int

    @property
    def streams(self) -> dict[str, str]:
        sci, ref = self.science, self.reference
        names = f"{sci}_carriers", "tmi_carriers", f"{ref}_carriers", f"{sci}_usbs", f"{ref}_usbs"
        return dict(
            zip(
                (*STREAM_NAMES, *DWS_NAMES),
                (*names, f"{sci}_dws_phis", f"{sci}_dws_etas"),
                strict=True,
            )
        )


_DIALECTS = _Dialect("sci", "ref", 0, 1), _Dialect("isi", "rfi", 200, -1)


def layout_of(file: h5py.File) -> FileLayout | None:
    """The layout of a file of LISA Instrument 1.x or 2.x, or None for another format."""
    for dialect in _DIALECTS:
        if any(name in file for name in set(dialect.streams.values()) - {"tmi_carriers"}):
            return _layout(file, dialect)
    return None


def _layout(file: h5py.File, dialect: _Dialect) -> FileLayout:
    settings = (
        json_object(file.attrs, "metadata_json") if "metadata_json" in file.attrs else file.attrs
    )
    t0, fs, size = sampling_of(settings)
    if size <= dialect.start_up:
        raise InputError(f"it has {size} samples, and the first {dialect.start_up} are start-up")
    streams = present(file, dialect.streams)
    arguments = {"total": True, "laser_frequency": setting(settings, "central_freq")}
    arguments["time_correlations"] = _time_correlations(file, settings)
    if "sci_sideband" in streams:
        arguments["modulation_frequencies"] = _literal(settings, "modulation_freqs")
    ambiguity = _literal(settings, "prn_ambiguity") if "prn_ambiguity" in settings else None
    metadata = {
        "origin": f"LISA Instrument {plain(file.attrs.get('version', ''))}".strip(),
        "timescale": "clocks",
        "wave_sign": dialect.wave_sign,
        "filter_delay": _filter_delay(settings),
    }
    if electronics := _electronics_delays(settings, dialect):
        metadata["electronics_delays"] = electronics
    dropped = _invalid_end(file, dialect, size) if dialect.start_up else 0
    return FileLayout(
        Sampling(t0 + dialect.start_up / fs, fs, size - dialect.start_up - dropped),
        streams,
        arguments,
        Metadata.of(
            **metadata,
            **_noise(settings, dialect),
            **_filter(settings),
            **_locks(file, settings, dialect),
        ),
        skipped=dialect.start_up,
        dropped=dropped,
        static_arms=plain(settings.get("orbit_file", "")) in (None, "None"),
        pseudoranges="mprs" if "mprs" in file else None,
        ambiguity=ambiguity and positive_number("prn_ambiguity", ambiguity) / SPEED_OF_LIGHT,
    )


def _electronics_delays(settings: Mapping[str, Any], dialect: _Dialect) -> dict[str, Any]:
    names = {"sci": dialect.science, "tmi": "tmi", "ref": dialect.reference}
    found = {
        ours: numbers_by_link(name, _literal(settings, name), limits.ELECTRONICS_DELAY)
        for ours, theirs in names.items()
        if (name := f"electro_delays_{theirs}s") in settings
    }
    return found if any(any(links.values()) for links in found.values()) else {}


def _invalid_end(file: h5py.File, dialect: _Dialect, size: int) -> int:
    """The last samples that version 1.x made from zero padding, as it does if a clock is behind."""
    name = dialect.streams["ref"]
    count = min(size - dialect.start_up, _LONGEST_END)
    dataset = file.get(name)
    if not (isinstance(dataset, h5py.Dataset) and dataset.dtype.names and dataset.size == size):
        return 0
    tail, dropped = dataset[size - count :], 0
    for row in (tail[link] for link in dataset.dtype.names):
        off = np.flatnonzero(~(np.abs(row - row[0]) > _SAG))
        if off.size > 0 and off[-1] < count - 1:
            dropped = max(dropped, count - 1 - int(off[-1]) + _RINGING)
    return min(dropped, count - 1)


def _time_correlations(file: h5py.File, settings: Mapping[str, Any]) -> TimeCorrelations | None:
    holder = file.get("moc_time_correlations")
    if holder is None or not {"telemetry_t0", "telemetry_dt"} <= set(settings):
        return None
    rows = [holder[name] for name in SPACECRAFT]
    if max(row.size for row in rows) > _MOST_CORRELATIONS:
        raise InputError(f"it claims over {_MOST_CORRELATIONS} time correlations. Export it again")
    offsets = np.array(np.broadcast_arrays(*(np.atleast_1d(row[()]) for row in rows)))
    start, step = (
        finite_number(name, setting(settings, name)) for name in ("telemetry_t0", "telemetry_dt")
    )
    return checked_correlations((start + step * np.arange(offsets.shape[1]), offsets))


def _noise(settings: Mapping[str, Any], dialect: _Dialect) -> dict[str, Any]:
    """The metadata "noise": the file's levels and knees, by bench."""
    sci, ref = dialect.science, dialect.reference
    if not {"testmass_asds", f"oms_{sci}_carrier_asds"} <= set(settings):
        return {}
    names = {
        "laser": "laser_asds",
        "clock": "clock_asds",
        "test_mass": "testmass_asds",
        "optical_path": f"oms_{sci}_carrier_asds",
        "sideband": f"oms_{sci}_usb_asds",
        "test_mass_readout": "oms_tmi_carrier_asds",
        "reference": f"oms_{ref}_carrier_asds",
        "reference_sideband": f"oms_{ref}_usb_asds",
        "backlink": "backlink_asds",
        "optical_bench": "mosa_jitter_x_asds",
        "fibre": "reciprocal_backlink_asds",
        "modulation": "modulation_asds",
        "right_modulation": "modulation_asds",
        "jitter": "mosa_jitter_phi_asds",
        "spacecraft_jitter": "sc_jitter_phi_asds",
        "dws": "dws_asds",
        "ranging": "ranging_asds",
        "readout_knee": "oms_fknees",
        "backlink_knee": "backlink_fknees",
        "jitter_knee": "mosa_jitter_phi_fknees",
        "test_mass_red_knee": "testmass_fknees",
        "test_mass_blue_knee": "testmass_fbreak",
    }
    if "relax" in str(plain(settings.get("testmass_shape", ""))):
        names["test_mass_relax_knee"] = "testmass_frelax"
    levels = {ours: _literal(settings, name) for ours, name in names.items() if name in settings}
    for name in {"modulation", "right_modulation"} & levels.keys():
        if isinstance(levels[name], Mapping):
            levels[name] = [levels[name][bench] for bench in places_of(name)]
    if levels.get("backlink_knee") == levels.get("readout_knee"):
        levels.pop("backlink_knee", None)
    if plain(settings.get("laser_shape")) == "white":
        levels["laser_knee"] = 0.0
    return {"noise": described(Noise(**levels))}


def _locks(file: h5py.File, settings: Mapping[str, Any], dialect: _Dialect) -> dict[str, Any]:
    """The metadata "locking". A file names only N1 to N6, and its data show any other."""
    if re.fullmatch(r"N[1-6]-[123]{2}", scheme := str(plain(settings.get("lock_config")))):
        with suppress(InputError):
            return {"locking": locks_of(scheme)}
    names = [dialect.streams[name] for name in ("sci", "ref")]
    if not all(has_link(file, name, link) for name in names for link in LINKS):
        return {}
    size = sampling_of(settings).size
    sci, ref = ({link: _scatter(file, name, link, size) for link in LINKS} for name in names)
    # In any scheme, at least one arm's beat note has the noise of free lasers.
    still = _STILL * max(sci.values())
    locks = {link: "distant" if sci[link] < still else "cavity" for link in LINKS}
    for left, right in zip(LEFT_LINKS, RIGHT_LINKS, strict=True):
        if ref[left] < still:
            # If neither follows an arm, it makes no difference which follows the other.
            locks[left if locks[right] == "distant" else right] = "adjacent"
    with suppress(InputError):
        return {} if locks == FREE_LASERS else {"locking": locks_of(locks)}
    return {}


def _scatter(file: h5py.File, name: str, link: str, size: int) -> float:
    """The typical second difference of a beat note in mid-record, in Hz."""
    samples = np.empty(min(size // 2, _LOCK_PROBE))
    with RowReader(file.filename, 0) as reader:
        reader.read([(locate(file, name, link, size, None), samples)], size // 2)
    return float(np.median(np.abs(np.diff(samples, 2)))) if samples.size > 2 else 0.0


def _filter(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata "filter", if the file has the taps of its anti-alias filter."""
    if not {"aafilter_coeffs", "physics_fs"} <= set(settings):
        return {}
    taps = np.asarray(_literal(settings, "aafilter_coeffs"), float)
    rate = positive_number("physics_fs", setting(settings, "physics_fs"))
    return {"filter": {"taps": taps.tolist(), "fs": rate}} if taps.ndim == 1 and taps.size else {}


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

"""The format `gputdi measurements`, which `gputdi simulate` and `Measurements.write` write."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.io.hdf5 import MEASUREMENTS_FORMAT, json_object, member, own_format, stamp
from gputdi.io.layout import FileLayout, present, sampling_of
from gputdi.io.metadata import store_metadata, stored_metadata
from gputdi.io.outputs import check_output
from gputdi.io.resumable import ResumableOutput
from gputdi.model.noise import is_uniform
from gputdi.model.orbits import SPEED_OF_LIGHT, Orbits, barycentric
from gputdi.records.delay_table import Sampling, link_series
from gputdi.records.measurements import Measurements, dws_of, streams_of, tables_of
from gputdi.records.metadata import Metadata, metadata_of
from gputdi.records.pseudoranges import MeasuredRanges
from gputdi.records.streams import DWS_NAMES, RANGES, STREAM_NAMES
from gputdi.records.time_correlations import checked_correlations
from gputdi.simulation.simulator import Simulator
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath, Progress
from gputdi.utils.arrays import Array, to_host
from gputdi.utils.checks import DELAY_DIGITS
from gputdi.utils.intervals import pieces_of

_PIECE = 1 << 18


def write_simulation(
    simulator: Simulator,
    paths: Sequence[FilePath],
    overwrite: bool,
    threads: int | None,
    progress: Progress,
) -> None:
    """Write one file, or a file for each day."""
    length = simulator.size if len(paths) == 1 else samples_in_a_day(simulator)
    datasets = {f"{name}/{link}": "<f8" for name in simulator.rows for link in LINKS}
    pieces = (_as_stored(simulator, piece) for _, piece in simulator.pieces(threads))
    rest = np.empty((len(datasets), 0))
    for path, start in zip(paths, range(0, simulator.size, length), strict=True):
        size = min(length, simulator.size - start)
        with ResumableOutput(path, overwrite) as output:
            arguments = simulator.arguments | {"t0": simulator.t0 + start / simulator.fs}
            arguments["time_correlations"] = simulator.time_correlations()
            if metres := simulator.instrument.ranging_ambiguity:
                arguments["ranging_ambiguity"] = metres
            output.start(datasets, size, partial(_describe, simulator.rows, arguments, size))
            while output.done < size:
                rest = rest if rest.size else next(pieces)
                taken, rest = np.split(rest, [size - output.done], axis=1)
                for name, row in zip(datasets, taken, strict=True):
                    output.write(name, output.done, row)
                output.commit(taken.shape[1])
                progress(start + output.done, simulator.size)
            output.finish()


def _as_stored(simulator: Simulator, piece: Array) -> np.ndarray:
    """A piece on the host, with a row for each dataset, and its pseudoranges wrapped."""
    if metres := simulator.instrument.ranging_ambiguity:
        piece[simulator.rows.index(RANGES)] %= metres / SPEED_OF_LIGHT
    return to_host(piece).reshape(-1, piece.shape[-1])


def write_measurements(data: Measurements, path: FilePath, overwrite: bool) -> None:
    """Do the work of `Measurements.write`."""
    check_output(path, overwrite)
    arguments = _arguments_of(data)
    streams = streams_of(data) | dws_of(data)
    metadata, delays = metadata_of(data), data.delays
    is_from_orbits = (
        isinstance(delays, Orbits)
        and barycentric(delays) is delays
        and metadata.orbits in (None, delays)
        and not metadata.filter_delay
    )
    if is_from_orbits:
        arguments["metadata"] = metadata.updated(orbits=delays).as_dict()
    absent = tables_of(data).missing.absent
    names = [*streams, *[RANGES] * (not is_from_orbits)]
    keys = [(name, link) for name in names for link in LINKS if (name, link) not in absent]
    with ResumableOutput(path, overwrite) as output:
        datasets = {f"{name}/{link}": "<f8" for name, link in keys}
        output.start(datasets, data.size, partial(_describe, names, arguments, data.size))
        for start, stop in pieces_of((0, data.size), _PIECE):
            ranges = {} if is_from_orbits else _ranges_of(data, start, stop)
            for name, link in keys:
                row = ranges[link] if name == RANGES else streams[name][link][start:stop]
                output.write(f"{name}/{link}", start, to_host(row))
            output.commit(stop - start)
        output.finish()


def _arguments_of(data: Measurements) -> dict[str, Any]:
    """The arguments that make a record again, without its streams and delays."""
    names = "fs", "t0", "units", "total", "laser_frequency", "metadata", "time_correlations"
    arguments = {name: getattr(data, name) for name in names}
    for name in ("sci_beat_notes", "ref_beat_notes", "modulation_frequencies"):
        if (by_link := getattr(data, name)) is None:
            continue
        if any(np.ndim(value) for value in by_link.values()):
            raise InputError(
                f"a file holds constant {name} only. Add them to the streams, and pass total=True"
            )
        arguments[name] = {link: float(value) for link, value in by_link.items()}
    return arguments


def _ranges_of(data: Measurements, start: int, stop: int) -> dict[str, np.ndarray]:
    """The pseudoranges or delays of some samples in seconds, and NaN for a link without any."""
    delays = data.delays
    # A part of a file keeps the better fit of the whole.
    if isinstance(delays, MeasuredRanges) and not delays.longer_fit:
        delays = delays.within(Sampling(data.t0, data.fs, data.size)) or delays
    if callable(delays):
        rows = to_host(delays(data.t0 + np.arange(start, stop) / data.fs))
        return dict(zip(LINKS, rows, strict=True))
    series = link_series("delays", delays, data.size, limits.DELAY, LINKS, DELAY_DIGITS, True)
    whole = {link: series.get(link, np.float64(np.nan)) for link in LINKS}
    return {
        link: to_host(row[start:stop] if row.ndim else row) + np.zeros(stop - start)
        for link, row in whole.items()
    }


def samples_in_a_day(simulator: Simulator) -> int:
    """The length of each of the daily files."""
    return round(86400 * simulator.fs)


def _describe(
    streams: Sequence[str], arguments: dict[str, Any], size: int, file: h5py.File, _: h5py.Group
) -> None:
    rest = dict(arguments)
    stamp(file, MEASUREMENTS_FORMAT, _version(streams, rest))
    store_metadata(file, rest.pop("metadata"))
    if ground := rest.pop("time_correlations"):
        file.create_group("time_correlations").update(ground._asdict())
    units = "Hz" if rest.get("units", "frequency") == "frequency" else rest["units"]
    file.attrs.update(fs=rest.pop("fs"), t0=rest.pop("t0"), size=size, units=units)
    file.attrs["settings"] = json.dumps(rest)


def _version(streams: Sequence[str], arguments: Mapping[str, Any]) -> int:
    """The lowest version of the format that holds this record, as docs/files.md lists them."""
    if "ranging_ambiguity" in arguments:
        return 4
    if "eta" in streams or not is_uniform(arguments["metadata"].get("noise")):
        return 3
    return 1 if set(streams) <= set(STREAM_NAMES) - {"ref_sideband"} else 2


def layout_of(file: h5py.File) -> FileLayout | None:
    """The layout of gputdi's own measurements, or None for another format."""
    if own_format(file) != MEASUREMENTS_FORMAT:
        return None
    streams = present(file, {name: name for name in (*STREAM_NAMES, *DWS_NAMES)})
    if "eta" in file:
        streams = {"eta": "eta"} | {name: name for name in DWS_NAMES if name in streams}
    arguments = json_object(file.attrs, "settings")
    if ground := file.get("time_correlations"):
        given = member(ground, "times")[()], member(ground, "offsets")[()]
        arguments["time_correlations"] = checked_correlations(given)
    ranges = RANGES if RANGES in file else None
    metadata = Metadata.parse(stored_metadata(file))
    metres = arguments.pop("ranging_ambiguity", None)
    period = metres and limits.AMBIGUITY.checked("its ranging_ambiguity", metres) / SPEED_OF_LIGHT
    sampling = sampling_of(file.attrs)
    return FileLayout(sampling, streams, arguments, metadata, 0, "tcb", ranges, period)

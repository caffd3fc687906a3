"""One reader for every kind of input, which can load any stretch of a file on its own."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import DataWarning, InputError
from gputdi.ground.aliases import FilePath
from gputdi.ground.checks import DELAY_DIGITS, TOTAL_DIGITS, finite_number, real_array
from gputdi.io.formats import Layout, identify, read_link
from gputdi.io.hdf5 import opened
from gputdi.io.orbits import read_orbits
from gputdi.model.orbits import Orbits, unchecked_light_times
from gputdi.records.measurements import Measurements
from gputdi.records.ranging import TOLERABLE_ERROR, block_length, fit_ranges
from gputdi.records.tables import Sampling, link_series

_PIECE = 1 << 18


def read(
    path: FilePath,
    *,
    orbits: FilePath | Orbits | None = None,
    delays: Any = None,
    start: float | None = None,
    stop: float | None = None,
) -> Measurements:
    """Read a file of LISA Instrument, LISA GW Response or `gputdi simulate`, or one of eta alone.

    orbits: orbits or a LISA Orbits file, for the delays. By default they come from the file's own
        pseudoranges. If those wrap, the orbits serve only to count the wraps.
    delays: instead, constants in seconds by link, or a function of time.
    start, stop: the span to read, in seconds from the first sample.
    """
    recording = open_recording(path, orbits, delays)
    return recording.load(*samples_between(recording.record, start, stop))


@dataclass(frozen=True)
class Recording:
    """A file whose layout and delays are known. It holds nothing open, so it can go to a worker."""

    path: str
    layout: Layout
    delays: Any
    delay_source: str
    ranged: bool  # whether the delays are from the pseudoranges, whose gaps then count

    @property
    def record(self) -> Sampling:
        return self.layout.record

    def without_sidebands(self) -> "Recording":
        streams = {k: v for k, v in self.layout.streams.items() if not k.endswith("sideband")}
        return replace(self, layout=replace(self.layout, streams=streams))

    def load(
        self, start: int, stop: int, allocate: Callable[[tuple[int, int]], np.ndarray] = np.empty
    ) -> Measurements:
        layout = self.layout
        rows = allocate((6 * len(layout.streams), stop - start)).reshape(-1, 6, stop - start)
        digits = TOTAL_DIGITS if layout.arguments.get("total") else None
        with opened(self.path) as file:
            for name, links in zip(layout.streams.values(), rows, strict=True):
                for link, row in zip(LINKS, links, strict=True):
                    row[:] = _samples(file, layout, name, link, start, stop, digits)
            if self.ranged:
                for link, row in zip(LINKS, rows[0], strict=True):
                    row[~np.isfinite(_ranges(file, layout, link, start, stop))] = np.nan
            streams: dict[str, Any] = dict(zip(layout.streams, rows, strict=True))
            return Measurements(
                **streams,
                **layout.arguments,
                fs=self.record.fs,
                t0=self.record.t0 + start / self.record.fs,
                delays=self.delays,
                metadata=layout.metadata,
            )


def open_recording(path: FilePath, orbits: FilePath | Orbits | None, delays: Any) -> Recording:
    if orbits is not None and delays is not None:
        raise InputError("give either orbits or delays, not both")
    with opened(path) as file:
        layout = identify(file)
        if delays is not None:
            constants = delays if callable(delays) else _constants(delays)
            return Recording(os.fspath(path), layout, constants, _described(constants), False)
        if orbits is not None and not isinstance(orbits, Orbits):
            orbits = read_orbits(orbits, layout.timescale)
        orbits = orbits or layout.metadata.get("orbits")
        if orbits is None:
            fit = _fitted_ranges(file, layout, None)
            return Recording(os.fspath(path), layout, fit, "the file's pseudoranges", True)

        layout = replace(layout, metadata=layout.metadata | {"orbits": orbits})
        lagging = _Lagging(orbits, layout.metadata["filter_delay"])
        if layout.pseudoranges and layout.ambiguity:
            source = f"the file's pseudoranges, unwrapped with {orbits.name}"
            return Recording(
                os.fspath(path), layout, _fitted_ranges(file, layout, lagging), source, True
            )
        if layout.pseudoranges:
            _compare_with_ranges(file, layout, lagging)
        return Recording(os.fspath(path), layout, lagging, orbits.name, False)


def samples_between(record: Sampling, start: float | None, stop: float | None) -> tuple[int, int]:
    """The samples from `start` up to, but not including, `stop` seconds after the first."""
    duration = record.size / record.fs
    begin = 0.0 if start is None else finite_number("start", start)
    end = duration if stop is None else finite_number("stop", stop)
    first, last = (math.ceil(round(time * record.fs, 6)) for time in (begin, end))
    if not 0 <= first < last <= record.size:
        raise InputError(
            f"the span from {begin:.10g} s to {end:.10g} s is not within the record. Count start "
            f"and stop from its first sample, from 0 s to {duration:.10g} s"
        )
    return first, last


@dataclass(frozen=True)
class _Lagging:
    """Orbits as they show in data that an anti-alias filter has delayed."""

    orbits: Orbits
    seconds: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        # The stamps must be covered. A spline holds for the few seconds before its first sample.
        self.orbits(np.array([times.min(), times.max()]))
        return unchecked_light_times(self.orbits, times - self.seconds)


def _constants(delays: Any) -> dict[str, float]:
    return {link: float(value) for link, value in link_series("delays", delays, 1).items()}


def _described(delays: Any) -> str:
    return "a function" if callable(delays) else f"constants: {delays}"


def _samples(
    file: h5py.File, layout: Layout, name: str, link: str, start: int, stop: int, digits: str | None
) -> np.ndarray:
    span = slice(layout.skipped + start, layout.skipped + stop)
    values = read_link(file, name, link, span, layout.skipped + layout.record.size)
    return np.broadcast_to(real_array(f"{name}[{link}]", values, digits), stop - start)


def _ranges(file: h5py.File, layout: Layout, link: str, start: int, stop: int) -> np.ndarray:
    return _samples(file, layout, str(layout.pseudoranges), link, start, stop, DELAY_DIGITS)


def _fitted_ranges(file: h5py.File, layout: Layout, orbits: _Lagging | None) -> Any:
    """One fit to the whole file, so that no result depends on the span or the chunks."""
    remedy = "Pass an orbit file with --orbits (orbits= in Python)"
    if not layout.pseudoranges:
        raise InputError(
            f"it holds no delays or pseudoranges. {remedy}, or constants with --delays"
        )
    if layout.ambiguity and not orbits:
        raise InputError(f"its pseudoranges wrap, as prn_ambiguity is set. {remedy} to unwrap them")
    record, block = layout.record, block_length(layout.record)
    length = block * -(-_PIECE // block)

    def pieces(link: str) -> Iterator[np.ndarray]:
        # The pseudorange less the orbit's, which starts as the difference of two clocks.
        lead = layout.clock_offsets.get(link[0], 0.0) - layout.clock_offsets.get(link[1], 0.0)
        for start in range(0, record.size, length):
            ranges = _ranges(file, layout, link, start, min(start + length, record.size))
            if orbits and layout.ambiguity and (good := np.flatnonzero(np.isfinite(ranges))).size:
                expected = orbits(record.t0 + (start + good) / record.fs)[LINKS.index(link)]
                leads = np.unwrap(np.append(lead, ranges[good] - expected), period=layout.ambiguity)
                ranges, lead = ranges.copy(), leads[-1]
                ranges[good] = expected + leads[1:]
            yield ranges

    return fit_ranges(map(pieces, LINKS), record)


def _compare_with_ranges(file: h5py.File, layout: Layout, orbits: _Lagging) -> None:
    """Unsynchronised clocks add to the delays, and only the pseudoranges know by how much."""
    record = layout.record
    ends = (0, record.size - 1)
    measured = [[_ranges(file, layout, link, k, k + 1)[0] for k in ends] for link in LINKS]
    try:
        errors = np.abs(orbits(record.t0 + np.array(ends) / record.fs) - measured)
    except InputError:
        return  # the orbits need only cover the span that is processed, which is checked then
    if (worst := np.nan_to_num(errors, posinf=0.0).max()) > TOLERABLE_ERROR:
        warnings.warn(
            f"the orbits' delays differ from the file's pseudoranges by {worst:.2g} s, enough to "
            "leave laser noise. Unless the clocks are synchronised, leave out the orbits",
            DataWarning,
            stacklevel=4,
        )

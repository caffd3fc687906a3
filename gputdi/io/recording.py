"""A file of measurements, of which any stretch can be loaded on its own."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import DataWarning, InputError
from gputdi.ground.aliases import Delays
from gputdi.ground.checks import DELAY_DIGITS, TOTAL_DIGITS
from gputdi.io.hdf5 import FileError
from gputdi.io.identity import Identity
from gputdi.io.layout import Layout
from gputdi.io.rows import Row, RowReader, has_link, locate
from gputdi.pipeline.stage import Overview
from gputdi.records.measurements import Measurements, tables_of
from gputdi.records.streams import DWS_NAMES, Holes
from gputdi.records.tables import Sampling, tabulated_arms

RANGES = "pseudoranges"
_PIECE, _PROBE = 1 << 18, 1024
# Seconds to wait, each time, for a file that is out of reach.
_PATIENCE = 0.1, 0.5, 2.0


@dataclass(frozen=True)
class Recording:
    """It holds nothing open, so it can go to a worker. `rows` are by our name and the link."""

    path: str
    identity: Identity
    layout: Layout
    rows: dict[tuple[str, str], Row]
    delays: Delays | None = None
    delay_source: str = ""
    unranged: tuple[str, ...] = ()  # links whose delays come from pseudoranges that have gaps
    doubts: tuple[str, ...] = ()  # raised once nothing has been refused

    @property
    def sampling(self) -> Sampling:
        return self.layout.sampling

    def raise_doubts(self) -> None:
        for doubt in self.doubts:
            warnings.warn(doubt, DataWarning, stacklevel=3)

    def keeping(self, sidebands: bool, dws: bool) -> "Recording":
        def kept(name: str) -> bool:
            return sidebands if name.endswith("sideband") else dws or name not in DWS_NAMES

        streams = {ours: theirs for ours, theirs in self.layout.streams.items() if kept(ours)}
        return replace(self, layout=replace(self.layout, streams=streams))

    def load(
        self, start: int, stop: int, allocate: Callable[[tuple[int, int]], np.ndarray] = np.empty
    ) -> Measurements:
        keys = [key for key in self.rows if key[0] in self.layout.streams]
        table = allocate((len(keys), stop - start))
        self.read(keys, start, table)
        streams: dict[str, Any] = {name: {} for name in self.layout.streams}
        for (name, link), row in zip(keys, table, strict=True):
            streams[name][link] = row
        carriers = next(iter(streams.values()))
        for link in carriers.keys() & set(self.unranged):
            (ranges,) = self.read([(RANGES, link)], start, np.empty((1, stop - start)))
            carriers[link][~np.isfinite(ranges)] = np.nan
        try:
            return Measurements(
                **streams,
                **self.layout.arguments,
                fs=self.sampling.fs,
                t0=self.sampling.t0 + start / self.sampling.fs,
                delays=self.delays,
                metadata=self.layout.metadata,
            )
        except (InputError, TypeError) as error:
            raise FileError(f"{self.path}: {error}") from None

    def overview(self, span: tuple[int, int]) -> Overview:
        t0, fs, _ = self.sampling
        middle = sum(span) // 2
        probe = self.load(max(middle - _PROBE, span[0]), min(middle + _PROBE, span[1]))
        # Orbits need cover no more than the span.
        arms = tabulated_arms(self.delays, Sampling(t0 + span[0] / fs, fs, span[1] - span[0]))
        tables = tables_of(probe)
        empty = frozenset(key for key in tables.holes.empty if not self._has_data(key))
        holes = Holes(empty, tables.holes.absent)
        return Overview(
            probe, tables._replace(arms=arms._replace(sampling=self.sampling), holes=holes), span
        )

    def pieces(self, key: tuple[str, str], length: int = _PIECE) -> Iterator[np.ndarray]:
        """A row from start to end. Each piece takes the place of the last."""
        buffer = np.empty((1, min(length, self.sampling.size)))
        for start in range(0, self.sampling.size, length):
            yield self.read([key], start, buffer[:, : self.sampling.size - start])[0]

    def read(self, keys: list[tuple[str, str]], start: int, out: np.ndarray) -> np.ndarray:
        """Fill a row of `out` for each key, from a file that is still the one that was opened."""
        for pause in (*_PATIENCE, None):
            try:
                self._read_once(keys, start, out)
            except OSError as error:
                if pause is None:
                    raise OSError(f"{self.path} is out of reach ({error}). Restore it") from None
                time.sleep(pause)
            else:
                break
        return out

    def _read_once(self, keys: list[tuple[str, str]], start: int, out: np.ndarray) -> None:
        try:
            with RowReader(self.identity.paths[0], self.layout.skipped) as reader:
                for key, row in zip(keys, out, strict=True):
                    reader.read(self.rows[key], start, row)
        finally:
            # A change or a loss is the cause of whatever else went wrong.
            self.identity.check()

    def _has_data(self, key: tuple[str, str]) -> bool:
        return key in self.rows and any(np.isfinite(piece).any() for piece in self.pieces(key))


def rows_of(file: h5py.File, layout: Layout) -> dict[tuple[str, str], Row]:
    """A link may lack its sidebands or its ranges, or be absent altogether."""
    length, rows = layout.skipped + layout.sampling.size, {}
    names = layout.streams | ({RANGES: layout.pseudoranges} if layout.pseudoranges else {})
    lit = [link for link in LINKS if has_link(file, next(iter(names.values())), link)] or LINKS
    for ours, theirs in names.items():
        optional = ours.endswith("sideband") or ours == RANGES
        total = layout.arguments.get("total") and ours not in DWS_NAMES
        digits = DELAY_DIGITS if ours == RANGES else TOTAL_DIGITS if total else None
        for link in LINKS:
            if (link in lit and not optional) or has_link(file, theirs, link):
                rows[ours, link] = locate(file, theirs, link, length, digits)
    if all(row.constant is not None for row in rows.values()):
        raise InputError("every stream is a single number, so it holds no record. Export it again")
    return rows

"""The measurement files that appear in a folder, each once it is whole."""

import os
import time
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from gputdi.batch.live.packets import Packet
from gputdi.batch.reading import knowing_its_habits
from gputdi.calibration.delays import DelayedOrbits
from gputdi.errors import InputError, warn
from gputdi.io.joining import open_files
from gputdi.io.measurement_file import MeasurementFile
from gputdi.model.orbits import Orbits
from gputdi.records.delay_table import Sampling
from gputdi.records.streams import RANGES, RowKey
from gputdi.records.upsets import Habits
from gputdi.utils.aliases import FilePath
from gputdi.utils.intervals import pieces_of

_SUFFIXES = ".h5", ".hdf5"
# In seconds. A file that stays unreadable and unchanged for this long is reported.
_PATIENCE = 60.0
# The samples of a long file that are read at a time.
_PIECE = 1 << 17


class Folder:
    """Files that are `left_out`, such as the output and the orbits, may lie in the folder too."""

    def __init__(self, path: FilePath, left_out: Collection[FilePath]) -> None:
        self._path = Path(path)
        if not self._path.is_dir():
            raise InputError(f"{path} is no folder. Give the one in which the packets will appear")
        places = (Path(each).resolve() for each in left_out)
        self._taken = {each.name for each in places if each.parent == self._path.resolve()}
        # By name: the size and the time of the last change, and since when those have held.
        self._seen = dict[str, tuple[tuple[int, int], float]]()
        self._unreadable = dict[str, str | None]()  # the cause, until that was reported
        self._never_zero = frozenset[RowKey]()
        self.habits = Habits()
        self.changed_at = time.monotonic()

    def new_files(self) -> list[MeasurementFile]:
        """Those that open and have not changed since the last look, in order of their data."""
        found, now = [], time.monotonic()
        for name in set(os.listdir(self._path)) - self._taken:
            if name.startswith(".") or not name.lower().endswith(_SUFFIXES):
                continue
            try:
                status = (self._path / name).stat()
            except FileNotFoundError:
                continue  # it was renamed meanwhile
            state = status.st_size, status.st_mtime_ns
            if self._seen.get(name, (None,))[0] != state:
                self._seen[name], self.changed_at = (state, now), now
                continue
            try:
                found.append(open_files(self._path / name))
            except (InputError, OSError) as error:
                self._unreadable.setdefault(name, str(error))
                continue
            self._taken.add(name)
            self._unreadable.pop(name, None)
            del self._seen[name]
        self.report_unreadable(now - _PATIENCE)
        return sorted(found, key=lambda record: record.sampling.t0)

    def report_unreadable(self, unchanged_since: float) -> None:
        for name, cause in self._unreadable.items():
            if cause and self._seen[name][1] <= unchanged_since:
                warn(f"{cause}. It is left out until it can be read")
                self._unreadable[name] = None

    def packets(
        self, record: MeasurementFile, orbits: Orbits | None, first: int
    ) -> Iterator[Packet]:
        """A file's samples from `first` on, or just one if it ends before that."""
        (t0, fs, size), layout = record.sampling, record.layout
        if first < size:
            # A dropout may fill a whole file, so what the earlier ones showed counts too.
            record = knowing_its_habits(record)
            self._never_zero |= record.never_zero | record.noisy
            self.habits = Habits(*(a | b for a, b in zip(self.habits, record.habits, strict=True)))
        record = replace(record, never_zero=self._never_zero)
        constants = {**layout.arguments, "fs": fs}
        ground = constants.pop("time_correlations", None)
        keys = [key for key in record.keys if key[0] in (*layout.streams, RANGES)]
        orbits = orbits or layout.metadata.orbits
        delays = orbits and DelayedOrbits(orbits, layout.metadata.filter_delay)
        for start, stop in pieces_of((min(max(first, 0), size - 1), size), _PIECE):
            rows = dict(zip(keys, record.rows(keys, start, stop), strict=True))
            sampling = Sampling(t0 + start / fs, fs, stop - start)
            yield Packet(
                sampling, rows, constants, layout.metadata, delays, layout.ambiguity, ground
            )

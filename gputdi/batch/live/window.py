"""The newest samples of a record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gputdi.records.streams import RowKey
from gputdi.utils.arrays import Array, moved


class Window:
    """Holds rows of the samples from `start` to `end`, in arrays of the module `xp`."""

    def __init__(self, start: int, xp: Any) -> None:
        self.start = self.end = start
        self.keys = list[RowKey]()
        self.xp = xp
        self._table = xp.empty((0, 0))

    def append(self, rows: Mapping[RowKey, Array], count: int) -> None:
        """Add so many samples. A row that is not given has NaN there, and a new one before."""
        held = self.end - self.start
        self.keys += [key for key in rows if key not in self.keys]
        table = self.xp.full((len(self.keys), held + count), np.nan)
        table[: len(self._table), :held] = self._table
        for key, row in rows.items():
            table[self.keys.index(key), held:] = moved(row, self.xp)
        self._table, self.end = table, self.end + count

    def keep(self, count: int) -> None:
        """Drop all but the last so many samples."""
        start = max(self.end - count, self.start)
        self._table, self.start = self._table[:, start - self.start :], start

    def rows(self, start: int, stop: int | None = None) -> dict[RowKey, Array]:
        """Views of the samples from `start`, by default to the end."""
        span = slice(start - self.start, (self.end if stop is None else stop) - self.start)
        return dict(zip(self.keys, self._table[:, span], strict=True))

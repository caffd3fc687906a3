"""Joins the outputs of a stream's windows into one series."""

from typing import Any

import numpy as np

from gputdi.utils.arrays import Array, moved

# In outputs: the longest stretch over which one window fades into the next.
_LONGEST_FADE = 64


class Seams:
    """`done` counts the outputs that are final, or is None before the first.

    Two windows' fits differ a little, and so does their noise at high frequencies. A sharp seam
    would spread that over all frequencies, far above the floor of T2. So each window fades in.
    """

    def __init__(self, xp: Any) -> None:
        self._xp = xp
        self.done: int | None = None
        self._ahead: Array | None = None  # the last window's outputs from `done` on

    def final(self, rows: list[Array], first: int, stop: int, valid: int) -> list[Array]:
        """The outputs from `done` to `stop`, of rows that go from the output `first` to `valid`."""
        assert self.done is not None
        xp, done = self._xp, self.done
        end = min(valid, stop + _LONGEST_FADE)
        table = xp.full((len(rows), end - done), np.nan)
        for target, row in zip(table, rows, strict=True):
            target[max(first - done, 0) :] = moved(row[max(done - first, 0) : end - first], xp)
        if self._ahead is not None and (count := min(self._ahead.shape[1], end - done)):
            old, new = self._ahead[:, :count], table[:, :count]
            phase = 2 * np.pi * np.arange(1, count + 1) / (count + 1)
            fading = moved(1 - (phase - np.sin(phase)) / (2 * np.pi), xp)
            new += fading * xp.where(xp.isnan(old), 0.0, old - new)
        self._ahead, self.done = table[:, stop - done :].copy(), stop
        return list(table[:, : stop - done])

    def missing(self, rows: int, stop: int) -> list[Array]:
        """So many rows of NaN, from `done` to `stop`."""
        assert self.done is not None
        count, self.done, self._ahead = stop - self.done, stop, None
        return list(self._xp.full((rows, count), np.nan))

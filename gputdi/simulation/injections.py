"""Glitches, and the link responses of other programs, which are added to the physics."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError, warn
from gputdi.model.clocks import PERFECT_CLOCKS
from gputdi.model.glitches import PLACES, Glitch
from gputdi.model.instrument import Instrument
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.simulation.light import PhysicsGrid
from gputdi.simulation.noises import NoiseKey
from gputdi.utils.aliases import FilePath
from gputdi.utils.intervals import Run

if TYPE_CHECKING:
    from gputdi.io.injections import StoredInjection

Glitches: TypeAlias = Glitch | FilePath | Sequence[Glitch | FilePath]
# From rising barycentric times in seconds to a series, or to one number for all of them.
_Signal: TypeAlias = Callable[[np.ndarray], Any]

# The name under which a link's response is listed.
WAVE = "wave"
# So many widths from its middle, a Gaussian pulse is zero and its integral constant.
_PULSE_REACH = 10.0
# In samples of the physics: a narrower glitch would partly fall between them.
_LEAST_WIDTH = 2.0
# In seconds: a file may lack so much of the record and one step, as when clocks are off.
_SLACK = 100.0
# The physics' samples must give back a file's series to this share of its range.
_MOST_LOST = 0.05


def is_path(given: Any) -> bool:
    """Whether a source or a glitch is given as a file, and not as some word."""
    is_name = isinstance(given, str) and (Path(given).suffix or Path(given).exists())
    return bool(is_name) or isinstance(given, os.PathLike)


class Injections:
    """The glitches and the files of link responses of a record that lasts `duration` seconds."""

    def __init__(
        self,
        instrument: Instrument,
        grid: PhysicsGrid,
        duration: float,
        glitches: Glitches,
        responses: Sequence[FilePath],
    ) -> None:
        self._instrument = instrument
        self._grid = grid
        self._record = grid.t0, grid.t0 + duration
        listed = glitches if isinstance(glitches, list | tuple) else [glitches]
        self._signals = [
            *(pair for each in listed for pair in self._of_glitch(each)),
            *(pair for path in responses for pair in self._of_responses(path)),
        ]

    def over(self, span: Run) -> Iterator[tuple[NoiseKey, Any]]:
        """Each injection's key and its fractional frequency, over some samples of the physics."""
        if not self._signals:
            return
        clocks = self._instrument.clocks or PERFECT_CLOCKS
        times = clocks.barycentric(self._grid.readings(span))
        for (place, link), signal in self._signals:
            values = signal(times[int(link[0]) - 1])
            if place == WAVE:
                yield (WAVE, link), values
            else:
                unit = SPEED_OF_LIGHT if place == "test_mass" else self._instrument.laser_frequency
                yield (PLACES[place], link), values / unit

    def _of_glitch(self, given: Any) -> list[tuple[tuple[str, str], _Signal]]:
        if is_path(given):
            from gputdi.io.injections import read_glitches

            stored = read_glitches(given)
            for first, last in (each.span for each in stored.values()):
                if last < self._record[0] or first > self._record[1]:
                    raise self._uncovered(given, first, last)
            self._check_sampling(given, stored.values())
            return list(stored.items())
        if not isinstance(given, Glitch):
            raise InputError(
                f"glitches are gputdi.model.Glitch, or files of LISA Glitch, not {given!r:.60}"
            )
        if given.width * self._grid.rate < _LEAST_WIDTH:
            raise InputError(
                f"a glitch of {given.width:g} s is too brief for physics at {self._grid.rate:g} "
                f"Hz. Give it a width of {_LEAST_WIDTH / self._grid.rate:g} s or more"
            )
        if not 0 <= given.time <= self._record[1] - self._record[0]:
            warn(f"the glitch at {given.time:g} s from the start lies outside the record")
        return [((given.place, given.link), partial(_glitch_at, given, self._grid.t0))]

    def _of_responses(self, path: FilePath) -> list[tuple[tuple[str, str], _Signal]]:
        from gputdi.io.injections import read_link_responses

        stored = read_link_responses(path)
        (first, last), slack = stored[0].span, _SLACK + stored[0].step
        if first > self._record[0] + slack or last < self._record[1] - slack:
            raise self._uncovered(path, first, last)
        self._check_sampling(path, stored)
        return [((WAVE, link), each) for link, each in zip(LINKS, stored, strict=True)]

    def _check_sampling(self, path: FilePath, stored: Iterable[StoredInjection]) -> None:
        for each in stored:
            if each.share_lost(1 / self._grid.rate, *self._record) > _MOST_LOST:
                raise InputError(
                    f"{each.dataset} in {os.fspath(path)} changes too fast for physics at "
                    f"{self._grid.rate:g} Hz, and would alias. Simulate at a higher rate, or "
                    "with an anti-alias filter"
                )

    def _uncovered(self, path: FilePath, first: float, last: float) -> InputError:
        return InputError(
            f"{os.fspath(path)} runs from {first:.10g} to {last:.10g} s, and the record from "
            f"{self._record[0]:.10g} to {self._record[1]:.10g} s. Simulate within the file"
        )


def _glitch_at(glitch: Glitch, t0: float, times: np.ndarray) -> Any:
    """A glitch's values at rising times, in a record that begins at `t0`. All are in seconds."""
    from scipy.special import ndtr

    widths = (times - t0 - glitch.time) / glitch.width
    if glitch.shape is not None:
        shares = np.asarray(glitch.shape(widths), float)
        if shares.shape != widths.shape or not np.isfinite(shares).all():
            raise InputError("a glitch's shape must give a finite number for each time of an array")
        return glitch.size * shares
    is_step = glitch.place == "test_mass"
    if widths[0] > _PULSE_REACH or widths[-1] < -_PULSE_REACH:
        return glitch.size * bool(is_step and widths[0] > 0)
    return glitch.size * (ndtr(widths) if is_step else np.exp(-(widths**2) / 2))

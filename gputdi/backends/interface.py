"""What every back end is given, and what it must do. Times and shifts are in samples here.

Links are numbered 12, 23, 31, 13, 32, 21. So link 5 - l is link l reversed, spacecraft s (from 0)
has the left bench s, and the left link l is sent by spacecraft (l + 1) % 3.
"""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from gputdi.ground.arrays import Array
from gputdi.records.tables import Curves

# The walk enters the largest branch last, so a tree needs 2**depth edges to fill the stack.
STACK_DEPTH = 24
# An advance is solved by Newton's method. Its last correction is applied, so what remains is the
# tolerance times the square of the delay's rate.
ADVANCE_TOLERANCE = 1e-9
ADVANCE_ITERATIONS = 16


class Clock(IntEnum):
    OFF = 0
    LINEAR = 1  # fluctuations: subtract beat notes times r
    MEASURED = 2  # totals: take 1 + r as the Doppler factor


class Edge(NamedTuple):
    """One link of the tree of paths. The walk holds the shift, Doppler factor and clock sum."""

    link: int
    advance: int  # 1: step, then read. 0: read, then step.
    steps: int  # 0 if nothing follows, so the walk stays where it is
    restore: int  # first go back to this slot of the stack, unless -1. Slot 0 is the root.
    save: int  # then copy the walk to this slot, unless -1
    first_use: int  # the reading is added to the outputs that `uses[first_use:last_use]` name
    last_use: int


class Tree(NamedTuple):
    edges: Array  # int32, (edges, fields of Edge), depth first
    use_outputs: Array  # int32, (uses,)
    use_weights: Array  # float64, (uses,)


Six = tuple[float, float, float, float, float, float]


class Levels(NamedTuple):
    """Constants by link. The offsets come off total frequencies, so that sums keep their digits."""

    sci: Six
    ref: Six
    sci_sideband: Six  # of the sideband minus the carrier
    ref_sideband: Six
    sent: Six  # of what the far spacecraft adds to eta
    eta: Six
    inverse_modulation: Six  # 1/Hz, of the sending bench


class Job(NamedTuple):
    """`streams` holds six links each of sci, tmi, ref and then, as far as the job uses them, the
    sci and ref sidebands; or the six of eta alone. All are contiguous float64 and equally long.
    """

    streams: tuple[Array, ...]
    delays: Curves  # six rows
    beat_notes: Curves  # A for six links, then B for the three left ones; for Clock.LINEAR
    tree: Tree
    levels: Levels
    clock: Clock
    doppler: bool
    order: int
    reach: tuple[int, int]  # an output needs at most this many samples before and after it

    @property
    def size(self) -> int:
        return int(self.streams[0].size)

    @property
    def has_eta(self) -> bool:
        return len(self.streams) == 6

    @property
    def has_modulation(self) -> bool:
        return len(self.streams) == 30

    def window(self, start: int, stop: int) -> tuple[int, int]:
        """The inputs that the outputs from `start` to `stop` depend on."""
        return max(start - self.reach[0], 0), min(stop + self.reach[1], self.size)


class Backend(Protocol):
    """A sample that cannot be computed is NaN, and no input is ever written to."""

    xp: Any  # the module of the arrays that it takes

    def delay(self, x: Array, seconds: Array, fs: float, order: int, out: Array) -> None:
        """out[i] = x at i - seconds[i] * fs, where `seconds` has one element or one a sample."""

    def combine(self, job: Job, start: int, stop: int, out: Array) -> None:
        """Fill out[:, start:stop], a row for each output of the tree."""

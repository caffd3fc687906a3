"""What one thread holds while it works: the job's settings, and scratch that stays in cache."""

from typing import NamedTuple

from gputdi.backends.cpu.curves import Table
from gputdi.backends.cpu.interpolation import Taps
from gputdi.backends.cpu.lanes import Pointer, inlined, offset
from gputdi.backends.interface import STACK_DEPTH

# Samples handled at a time. A dozen rows of this length fit the first-level cache.
TILE = 256
# Lanes may run past a tile. And rows a power of two apart would share cache sets.
ROW_LENGTH = TILE + 40

# The rows of the scratch. A walk is three rows in a row, and so is each slot of the stack.
LIGHT_TIME, RATE, FIRST, SECOND, TRIAL, ADVANCE, BEAT_NOTE, UNUSED = range(8)
SHIFT, EXCESS, CLOCK_SUM = range(8, 11)
STACK = 11
TILE_ROWS = STACK + 3 * STACK_DEPTH


class Workspace(NamedTuple):
    scratch: Pointer
    taps: Taps
    delays: Table
    beat_notes: Table
    clock: int
    doppler: float  # 1 with Doppler factors, 0 without


@inlined
def row(work: Workspace, name: int) -> Pointer:
    return offset(work.scratch, name * ROW_LENGTH)

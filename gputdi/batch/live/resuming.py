"""What a stream must know to carry on from its output, as plain values.

The samples themselves are read again, from a little before the first output that is not final.
"""

from typing import Any

import numpy as np

from gputdi.batch.live.clocks import RangeTrend
from gputdi.batch.live.packets import Sequencer
from gputdi.batch.live.progress import Progress
from gputdi.records.result import TDI


def state_of(sequencer: Sequencer, progress: Progress) -> dict[str, Any]:
    """The state after the last part. Its "start" is the first sample that has to come again."""
    ranges = progress.recent.ranges
    start = progress.first_needed
    return {
        "t0": sequencer.t0,
        "start": start,
        "gaps": [(first, min(last, start)) for first, last in sequencer.gaps if first < start],
        "origin": progress.origin,
        "shift": progress.shift,
        "done": progress.seams.done,
        "range_offsets": ranges.offsets.tolist(),
        "trend": np.array(ranges.clocks.trend).tolist(),
        "resets": ranges.clocks.resets,
        "tilt_seconds": progress.tilt and progress.tilt.behind,
        "checked": progress.check.checked,
        "judged": progress.check.judged,
    }


def restore(state: dict[str, Any], tail: TDI, sequencer: Sequencer, progress: Progress) -> None:
    """Put a stream that has just started in that state. `tail` is the end of its output."""
    ranges = progress.recent.ranges
    sequencer.gaps = [(first, last) for first, last in state["gaps"]]
    progress.origin, progress.seams.done = state["origin"], state["done"]
    progress.shift = state["shift"]
    ranges.offsets = np.array(state["range_offsets"])
    ranges.clocks.trend, ranges.clocks.resets = (
        RangeTrend(*np.array(state["trend"])),
        state["resets"],
    )
    if progress.tilt:
        progress.tilt.behind = state["tilt_seconds"]
    progress.check.checked, progress.check.judged = state["checked"], state["judged"]
    progress.carry_on_from(tail)

"""All that `gputdi.utils.summary` wants to know of some rows, in one pass over them."""

from collections.abc import Sequence

import numpy as np

from gputdi.backends.cpu.compiling import entry_point
from gputdi.backends.cpu.lanes import (
    WIDTH,
    count_zeros,
    larger,
    load,
    load_ahead,
    pointer,
    smaller,
    spread,
    store,
)
from gputdi.utils.row_kernels import FACTS


def facts_of(rows: Sequence[np.ndarray], minus: Sequence[np.ndarray]) -> np.ndarray:
    """The `FACTS` of rows that are not empty, or of their differences, as (rows, facts)."""
    out = np.empty((len(rows), len(FACTS)))
    addresses = [[row.ctypes.data for row in own] for own in (rows, minus or rows)]
    scratch = np.empty((5, WIDTH))
    summarise(np.array(addresses, np.uintp), float(len(minus) > 0), rows[0].size, scratch, out)
    return out


@entry_point
def summarise(
    addresses: np.ndarray, share: float, size: int, lanes: np.ndarray, out: np.ndarray
) -> None:
    """Row k lies at addresses[0, k]. `share` times the row at addresses[1, k] is taken off it."""
    whole = (size - 1) // WIDTH * WIDTH
    for row in range(out.shape[0]):
        first = pointer(addresses[0, row])
        second = pointer(addresses[1, row])
        finite = zeros = repeats = 0
        travels = spread(0.0)
        lows = least_steps = spread(np.inf)
        highs = largest_steps = spread(-np.inf)
        for k in range(0, whole, WIDTH):
            values = load_ahead(first, k) - share * load_ahead(second, k)
            steps = load(first, k + 1) - share * load(second, k + 1) - values
            finite += count_zeros(values - values)
            zeros += count_zeros(values)
            repeats += count_zeros(steps)
            travels = travels + larger(larger(steps, 0.0 - steps), spread(0.0))
            lows = smaller(values, lows)
            highs = larger(values, highs)
            least_steps = smaller(steps, least_steps)
            largest_steps = larger(steps, largest_steps)
        for number, each in enumerate((travels, lows, least_steps, highs, largest_steps)):
            store(pointer(lanes.ctypes.data), number * WIDTH, each)

        travel, low, least_step, high, largest_step = 0.0, np.inf, np.inf, -np.inf, -np.inf
        for lane in range(WIDTH):
            travel += lanes[0, lane]
            low = min(low, lanes[1, lane])
            least_step = min(least_step, lanes[2, lane])
            high = max(high, lanes[3, lane])
            largest_step = max(largest_step, lanes[4, lane])
        for k in range(whole, size):
            value = first[k] - share * second[k]
            finite += value - value == 0
            zeros += value == 0
            low = value if value < low else low
            high = value if value > high else high
            if k + 1 < size:
                step = first[k + 1] - share * second[k + 1] - value
                repeats += step == 0
                travel += abs(step) if step == step else 0.0
                least_step = step if step < least_step else least_step
                largest_step = step if step > largest_step else largest_step
        counts = float(size - finite), float(zeros), float(repeats)
        facts = first[0] - share * second[0], *counts, travel, low, least_step, high, largest_step
        for number, fact in enumerate(facts):
            out[row, number] = fact

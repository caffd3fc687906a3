"""The least time that a card needs for a sample: a prediction from counts, and no measurement."""

from typing import NamedTuple


class Work(NamedTuple):
    """For one sample at order 20. `python -m benchmarks.roofline` counts the first."""

    fp64_instructions: int
    bytes_moved: int  # each row that a kernel reads or writes, counted once

    def least_seconds(self, flops: float, bandwidth: float) -> float:
        """A card's peak counts a fused multiply-add as two operations."""
        return max(2 * self.fp64_instructions / flops, self.bytes_moved / bandwidth)


WORK = {
    "U16_3 from totals": Work(1220, 1000),
    "X2, Y2, Z2 from totals": Work(2890, 1150),
    "X2, Y2, Z2 from eta": Work(2230, 170),
    "X2, Y2, Z2 from a waveform": Work(3800, 235),
}

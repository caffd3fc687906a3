"""The least time that a card needs for a sample: a prediction from counts, and no measurement."""

from typing import NamedTuple


class Peaks(NamedTuple):
    """What a card can do in a second."""

    fp64: float  # multiply-adds
    fp32: float
    l1_cycles: float  # of all multiprocessors, or 0 if the driver does not tell the clock rate
    memory_bytes: float
    bus_bytes: float


class Work(NamedTuple):
    """What one sample takes at order 20. `python -m benchmarks.roofline` counts these."""

    fp64: int  # instructions
    fp32: int
    l1_cycles: int  # of a multiprocessor's L1 cache and shared memory
    memory_bytes: int  # to and from DRAM

    def least_seconds(self, peaks: Peaks) -> float:
        """The time of the part of the card that has the most to do."""
        return max(need / peak for need, peak in zip(self, peaks, strict=False) if peak)


# By workload, and by the precision of the tiles.
WORK = {
    "delay": {"double": Work(110, 0, 1, 24), "mixed": Work(110, 0, 1, 24)},
    "delay in float32": {"double": Work(12, 99, 1, 16), "mixed": Work(12, 99, 1, 16)},
    "delay_chain of eight links": {"double": Work(335, 0, 3, 16), "mixed": Work(335, 0, 3, 16)},
    "U16_3 from fluctuations": {
        "double": Work(1119, 297, 34, 372),
        "mixed": Work(170, 5883, 35, 386),
    },
    "U16_3 from totals": {"double": Work(1251, 561, 37, 372), "mixed": Work(406, 5481, 36, 386)},
    "X2, Y2, Z2 from totals": {
        "double": Work(3101, 1550, 95, 527),
        "mixed": Work(771, 14811, 92, 562),
    },
    "X2, Y2, Z2 from totals, planned": {
        "double": Work(3062, 1550, 94, 488),
        "mixed": Work(717, 14809, 89, 507),
    },
    "X2, Y2, Z2 from eta": {"double": Work(2254, 241, 59, 135), "mixed": Work(444, 10752, 60, 167)},
    "X2, Y2, Z2 from a waveform": {
        "double": Work(3821, 241, 86, 199),
        "mixed": Work(2011, 10750, 87, 230),
    },
}

"""The stage that resamples from the spacecraft's clocks to barycentric time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gputdi.algebra.combination import from_terms, terms_of
from gputdi.algebra.paths import LEFT_LINKS, Step
from gputdi.algebra.polynomial import Term, follows_light, reader_of
from gputdi.engine.devices import running_on
from gputdi.engine.shifting import along_path, reach_of_shifts
from gputdi.errors import InputError
from gputdi.ground.arrays import device_of
from gputdi.pipeline.clocks import ClockFit
from gputdi.pipeline.stage import Block
from gputdi.pipeline.tdi import Output
from gputdi.records.tables import Sampling, curves_on, delay_curves

# The result keeps its time grid, unless the clocks are further off than half of this, in seconds.
_GRID_JUMP = 1000.0
# For each output: the rows that it sums, with their weights.
Mix = tuple[tuple[tuple[int, float], ...], ...]


def split_by_clock(outputs: Sequence[Output]) -> tuple[list[Output], Mix]:
    """Each output as a sum of parts that are on one clock. A, E and T share X, Y and Z."""
    parts: dict[Output, int] = {}
    mix = []
    for value, closed in outputs:
        if not all(map(follows_light, terms_of(value))):
            raise InputError(
                f"the shifts of {value} do not follow light paths, so it is on no one clock and "
                "cannot be resampled"
            )
        by_clock: dict[int, list[Term]] = defaultdict(list)
        for term in terms_of(value):
            by_clock[reader_of(term)].append(term)
        row = []
        for terms in by_clock.values():
            scale = terms[0].weight
            part = from_terms(term._replace(weight=term.weight / scale) for term in terms)
            row.append((parts.setdefault((part.named(str(value)), closed), len(parts)), scale))
        mix.append(tuple(row))
    return list(parts), tuple(mix)


@dataclass(frozen=True)
class ToBarycentricTime:
    """Output n is (1 + m') X(t + m + lag) at t = t0 - jump + n / fs, for a clock's offset m."""

    clocks: ClockFit
    lag: float
    jump: float
    order: int
    readers: tuple[int, ...]  # the spacecraft, from 0, whose clock each row is on
    margins: tuple[int, int]
    reach: tuple[int, int]

    @staticmethod
    def planned(
        clocks: ClockFit, lag: float, parts: Sequence[Output], order: int, fs: float
    ) -> "ToBarycentricTime":
        jump = round((clocks.offsets.mean() + lag) / _GRID_JUMP) * _GRID_JUMP
        shifts = (jump - lag - clocks.offsets) * fs
        readers = tuple(reader_of(terms_of(value)[0]) - 1 for value, _ in parts)
        ends = reach_of_shifts(order, shifts.min() - 0.5, shifts.max() + 0.5)
        return ToBarycentricTime(clocks, lag, jump, order, readers, *ends)

    def __call__(self, block: Block, backend: str) -> Block:
        data = block.data
        with running_on(backend, block.rows[0]) as kernels:
            # It is a delay with its Doppler factor. The left links stand for their receivers.
            sampling = Sampling(data.t0, data.fs, data.size)
            curves = curves_on(delay_curves(self._as_delays, sampling), kernels.xp)
            resampled = kernels.xp.empty((len(self.readers), data.size))
            for row, reader, out in zip(block.rows, self.readers, resampled, strict=True):
                word = (Step.delay(LEFT_LINKS[reader]),)
                along_path(kernels, row, word, curves, self.order, data.units != "phase", out)
        return block._replace(rows=list(resampled))

    def _as_delays(self, stamps: np.ndarray) -> np.ndarray:
        return np.tile(self.jump - self.lag - self.clocks(stamps - self.jump), (2, 1))


@dataclass(frozen=True)
class SumParts:
    """Forms the outputs, A, E and T among them, from parts that are on one time by now."""

    mix: Mix
    reach = margins = (0, 0)

    def __call__(self, block: Block, backend: str) -> Block:
        with device_of(block.rows[0]):
            rows = [sum(weight * block.rows[row] for row, weight in parts) for parts in self.mix]
        return block._replace(rows=rows)

"""The stage that subtracts tilt-to-length noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS, Step
from gputdi.engine.devices import running_on
from gputdi.engine.shifting import along_path, reach_of_shifts
from gputdi.ground.arrays import Array, moved
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.pipeline.stage import Block
from gputdi.records.measurements import (
    Measurements,
    dws_of,
    first_stream,
    streams_of,
    tables_of,
    with_streams,
)
from gputdi.records.tables import Arms, curves_on
from gputdi.records.tilt import TTLFit

# The noise is only a few times the floor, so this leaves 1e-4 of that at a tenth of the rate.
_ORDER = 8
_AFFECTED = ("sci", "sci_sideband", "eta")


@dataclass(frozen=True)
class SubtractTilt:
    fit: TTLFit
    margins: tuple[int, int]
    reach: tuple[int, int]

    @staticmethod
    def planned(fit: TTLFit, arms: Arms) -> "SubtractTilt":
        lows, highs = zip(*arms.limits.values(), strict=True)
        return SubtractTilt(fit, *reach_of_shifts(_ORDER, min(lows), max(highs)))

    def __call__(self, block: Block, backend: str) -> Block:
        data = block.data
        with running_on(backend, first_stream(data)) as kernels:
            xp, delays = kernels.xp, curves_on(tables_of(data).arms.curves, kernels.xp)
            local, sent = self._at_the_benches(data, xp)
            received = xp.empty(data.size)
            for row, link in enumerate(LINKS):
                along_path(
                    kernels, sent[5 - row], (Step.delay(link),), delays, _ORDER, False, received
                )
                local[row] += received
            streams = {
                name: {link: moved(links[link], xp) for link in LINKS}
                for name, links in streams_of(data).items()
            }
            for name in streams.keys() & set(_AFFECTED):
                streams[name] = {k: streams[name][k] - local[row] for row, k in enumerate(LINKS)}
        return block._replace(data=with_streams(data, **streams))

    def _at_the_benches(self, data: Measurements, xp: Any) -> tuple[Array, Array]:
        """What each bench's jitter adds to its own beat note, and to the beam that it sends."""
        terms, scale = xp.empty((2, 6, data.size)), tilt_scale(data)
        angles = [[moved(links[link], xp) for link in LINKS] for links in dws_of(data).values()]
        for piece, start, slope in self._straight_pieces(data):
            ramp = xp.arange(float(piece.stop - piece.start))
            first, change = ((scale * v[:24]).reshape(2, 2, 6).tolist() for v in (start, slope))
            for end, row in np.ndindex(2, 6):
                phi, eta = (angle[row][piece] for angle in angles)
                term = first[end][0][row] * phi + first[end][1][row] * eta
                if slope.any():
                    term += ramp * (change[end][0][row] * phi + change[end][1][row] * eta)
                terms[end, row, piece] = term
        return terms[0], terms[1]

    def _straight_pieces(
        self, data: Measurements
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Samples between two corners of the fit, with its values at the first and their slopes."""
        corners = np.ceil((self.fit.corners()[0] - data.t0) * data.fs)
        bounds = np.unique(np.clip([0, *corners, data.size], 0, data.size)).astype(int).tolist()
        for start, stop in pairwise(bounds):
            first, last = self.fit.at(data.t0 + np.array([start, stop - 1]) / data.fs)
            yield slice(start, stop), first, (last - first) / max(stop - 1 - start, 1)


def tilt_scale(data: Measurements) -> float:
    """What a path that grows by 1 m/s does to the science beat note, in the data's units."""
    return -(data.laser_frequency if data.units == "frequency" else 1.0) / SPEED_OF_LIGHT

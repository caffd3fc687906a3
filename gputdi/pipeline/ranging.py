"""The stage that takes biases off the delays."""

from dataclasses import dataclass

import numpy as np

from gputdi.ground.arrays import device_of, moved, namespace
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.pipeline.stage import Block
from gputdi.records.measurements import Measurements, tables_of, with_delay_curves
from gputdi.records.tables import Curves
from gputdi.records.tilt import COUPLINGS, TTLFit


@dataclass(frozen=True)
class RemoveBiases:
    fit: TTLFit
    # A bias may move a stencil by a sample.
    reach = margins = (1, 1)

    def __call__(self, block: Block, backend: str) -> Block:
        data = block.data
        values, step_bits = tables_of(data).arms.curves
        if values.shape[1] == 1:
            biases = self.fit.history.mean(axis=0)[None]
        else:
            biases = self.fit.at(data.t0 + (np.arange(values.shape[1]) << step_bits) / data.fs)
        return block._replace(data=shortened(data, biases[:, COUPLINGS:].T))


def shortened(data: Measurements, metres: np.ndarray) -> Measurements:
    """The data with delays that are shorter by so much: six rows, of one column or one a knot."""
    values, step_bits = tables_of(data).arms.curves
    with device_of(values):
        samples = moved(metres * (data.fs / SPEED_OF_LIGHT), namespace(values))
        return with_delay_curves(data, Curves(values - samples, step_bits))

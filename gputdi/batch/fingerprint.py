"""The hash by which `--resume` tells whether a file is from the same run."""

import hashlib
import json
from typing import Any

import numpy as np

from gputdi.calibration.overview import Overview
from gputdi.io.measurement_file import MeasurementFile
from gputdi.pipeline.stage import Request
from gputdi.records.delay_table import Sampling
from gputdi.version import __version__

# Light times are rounded to so many decimals of a second, so that the machine does not matter.
_DECIMALS = 10


def fingerprint_of(
    record: MeasurementFile, overview: Overview, request: Request, output: Sampling, product: Any
) -> str:
    """Hash the record's outline and every setting that affects the output, so that --resume can
    detect a mismatch. The back end, the threads and the chunks do not count.
    """
    orbits = record.layout.metadata.orbits
    facts = (
        (__version__, output, product),
        np.round(overview.tables.delay_table.light_times, _DECIMALS),
        (overview.probe.laser_frequency, overview.tables.modulation),
        orbits and np.round(orbits(np.clip(output.t0, *orbits.span)), _DECIMALS),
        {name: value.polynomials for name, value in request.combinations.items()},
        request.order,
        [(type(stage).__name__, stage.fingerprint()) for stage in request.stages],
    )
    return digest_of(facts)


def digest_of(facts: Any) -> str:
    """A hash of plain values, arrays and objects that hold those."""
    return hashlib.sha256(json.dumps(facts, default=_plain).encode()).hexdigest()


def input_states(record: MeasurementFile) -> list[str]:
    """For each file of the record, a hash of its size and the time of its last change."""
    states = ([state[:2] for state in part.identity.states] for part in record.parts)
    return [hashlib.sha256(json.dumps(each).encode()).hexdigest()[:16] for each in states]


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__dict__", None) or repr(value)

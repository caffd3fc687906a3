"""The groups that an L1 file has beside the combinations: light times, orbits and noise."""

import math
from collections.abc import Sequence

import h5py
import numpy as np

from gputdi.algebra.catalogue import ETAS
from gputdi.algebra.paths import LINKS
from gputdi.io.mojito import describe_sampling
from gputdi.io.resumable import allocate
from gputdi.model.orbits import Orbits, stretched
from gputdi.model.sky import rotation
from gputdi.records.delay_table import Sampling

CHANNELS = ("X2", "Y2", "Z2", "A2", "E2", "T2")
# The series that each dataset of flags covers.
FLAG_GROUPS: dict[str, Sequence[str]] = {"tdi_flags": CHANNELS, "eta_flags": tuple(ETAS)}
# In Hz. At 1 Hz they are 6 mHz apart, a fifth of the way from one null of X2 to the next.
FREQUENCIES = np.geomspace(1e-5, 1.0, 2048)
# In seconds: the step of the light times and the orbits.
_ORBIT_STEP = 250.0
# In seconds: the span of one noise estimate.
_NOISE_SPAN = 4 * 86400.0
# Rows beyond each end of the samples. Readers fit quintics, and look a light time into the past.
_SPARE_ROWS = 3


def describe_l1(root: h5py.Group, sampling: Sampling, orbits: Orbits) -> None:
    """Write what an L1 file has beside its series, such as the light times and the orbits."""
    t0, fs, size = sampling
    first = math.floor(t0 / _ORBIT_STEP)
    last = math.ceil((t0 + size / fs) / _ORBIT_STEP)
    times = _ORBIT_STEP * np.arange(first - _SPARE_ROWS, last + _SPARE_ROWS + 1)
    orbits = stretched(orbits, (_SPARE_ROWS + 2) * _ORBIT_STEP, any_length=True)
    for name in ("ltts", "orbits"):
        describe_sampling(root.create_group(name), Sampling(times[0], 1 / _ORBIT_STEP, times.size))
    for prefix, rows in (("ltt", orbits(times)), ("ltt_derivative", orbits.rates(times))):
        root["ltts"].update(
            {f"{prefix}_{link}": row for link, row in zip(LINKS, rows, strict=True)}
        )
    for prefix, rows in (
        ("position", orbits.positions(times)),
        ("velocity", orbits.velocities(times)),
    ):
        vectors = rows @ rotation(orbits.frame, "icrs")
        root["orbits"].update({f"sc_{prefix}_{n}": each for n, each in enumerate(vectors, 1)})

    group = root.create_group("noise_estimates")
    spans = max(round(size / fs / _NOISE_SPAN), 1)
    describe_sampling(group, Sampling(t0 + (size / spans - 1) / fs / 2, fs * spans / size, spans))
    group.create_group("log_frequency_sampling").attrs.update(
        fmin=FREQUENCIES[0], fmax=FREQUENCIES[-1], size=FREQUENCIES.size
    )
    for name, count in (("XYZ", 3), ("AET", 3), ("eta", 6)):
        allocate(group, name, "<c16", (spans, FREQUENCIES.size, count, count))
    for name in ("measured", "eta_measured"):
        allocate(group, name, "i1", (spans, FREQUENCIES.size))
    allocate(group, "segments", "<i8", (spans,))

"""The range of every number that users give. Each lies far beyond real use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gputdi.errors import InputError
from gputdi.utils.checks import finite_number, positive_number


class Limit(NamedTuple):
    least: float
    most: float
    unit: str

    def checked(self, name: str, value: object) -> float:
        check = positive_number if self.least > 0 else finite_number
        if not self.least <= (number := check(name, value, self.unit)) <= self.most:
            raise InputError(f"{name} must lie from {self}, not at {number:g}")
        return number

    def __str__(self) -> str:
        return f"{self.least:g} to {self.most:g} {self.unit}".strip()


RATE = Limit(1e-12, 1e12, "Hz")
SIMULATED_RATE = Limit(1e-4, 1e4, "Hz")
TIME = Limit(-1e12, 1e12, "s")
DURATION = Limit(1e-9, 1e10, "s")
# A stream holds the data of both in memory.
WAIT = Limit(0, 86400, "s")
LIVE_FIT = Limit(1000, 86400, "s")
IDLE = Limit(1, 1e10, "s")
SEARCHED_DAYS = Limit(1, 90, "d")
DAYS = Limit(1e-9, 1e5, "d")
YEARS = Limit(0.1, 100, "yr")
DELAY = Limit(-1e10, 1e10, "s")
CLOCK_RATE = Limit(-1e-4, 1e-4, "")
CLOCK_DRIFT = Limit(-1e-10, 1e-10, "1/s")
FREQUENCY = Limit(1e-12, 1e9, "Hz")
DRIFT = Limit(-1e-3, 1e-3, "Hz/s")
BAND = Limit(1e-7, 10, "Hz")
CARRIER = Limit(1e-3, 1e18, "Hz")
BEAT_NOTE = Limit(-1e12, 1e12, "Hz")
AMPLITUDE = Limit(1e-60, 1e6, "")
ANGLE = Limit(-1e12, 1e12, "rad")
ARM = Limit(1e-3, 1e13, "m")
AMBIGUITY = Limit(1e4, 1e13, "m")
RANGING_BIAS = Limit(-1e7, 1e7, "m")
ELECTRONICS_DELAY = Limit(-1.0, 1.0, "s")
COUPLING = Limit(-1e3, 1e3, "m/rad")
NOISE_LEVEL = Limit(0, 1e12, "")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
MOST_SAMPLES = 10**12
MOST_STEPS = 10**6
MOST_CHAINS = 10**5
MOST_DRAWS = 10**7


def checked_band(band: Any) -> tuple[float, float]:
    """A user's lowest and highest frequency in Hz, once those are two numbers within `BAND`."""
    if np.shape(band) != (2,):
        raise InputError(f"the band is its lowest and its highest frequency in Hz, not {band!r}")
    low, high = (BAND.checked("an edge of the band", edge) for edge in band)
    return low, high


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once what needs more bytes than this process can ever have."""
    if size > (available := memory()):
        raise InputError(
            f"{what} needs {size / 2**30:.3g} GiB of memory, and there are "
            f"{available / 2**30:.3g}. {remedy}"
        )


def memory() -> float:
    """The bytes that this process may have. psutil does not see a control group's limit."""
    try:
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, ValueError, OSError):
        return math.inf
    of_groups = []
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such level, or the word "max"
                of_groups.append(int((group / name).read_text()))
    return min(physical, math.inf if cap == resource.RLIM_INFINITY else cap, *of_groups)


def cpu_quota() -> float:
    """The cores' worth of time that the control groups allow.

    `joblib.cpu_count` reads only the top group, and so misses a quota on a job or a user.
    """
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                quotas.append(quota / period if quota > 0 else math.inf)
    return min(quotas)


def _control_groups(controller: str) -> Iterator[Path]:
    """Docker and Slurm limit a process's control group, or one above it."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            # Version 2 has no controllers in its line.
            if not controllers or controller in controllers.split(","):
                root = _CGROUPS / (controllers and controller)
                relative = Path(group.lstrip("/"))
                yield from (root / level for level in (relative, *relative.parents))

"""What ground stations have measured of the three clocks."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gputdi.errors import InputError
from gputdi.utils.arrays import to_host
from gputdi.utils.checks import real_array
from gputdi.utils.limits import TIME

SPACECRAFT = ("1", "2", "3")


class TimeCorrelations(NamedTuple):
    times: np.ndarray  # (n,): barycentric, in seconds, rising
    offsets: np.ndarray  # (3, n): each clock less that time. NaN where a station missed it.


def checked_correlations(given: Any) -> TimeCorrelations | None:
    """A user's times (n,) and clock offsets (3, n) in seconds, if any were given."""
    if given is None:
        return None
    form = "time_correlations must be (times, offsets), with the shapes (n,) and (3, n)"
    try:
        times, offsets = given
        if hasattr(offsets, "keys"):
            by_name = {str(key): offsets[key] for key in offsets}
            offsets = [by_name[name] for name in SPACECRAFT]
    except (TypeError, ValueError, KeyError):
        raise InputError(form) from None
    times, offsets = (
        to_host(real_array("time_correlations", values, "times to the millisecond", "s"))
        for values in (times, offsets)
    )
    if times.ndim != 1 or offsets.shape != (3, times.size):
        raise InputError(f"{form}, not {times.shape} and {offsets.shape}")
    if not (np.abs(times) <= TIME.most).all() or (np.diff(times) <= 0).any():
        raise InputError(f"the times of time_correlations must rise, and lie from {TIME}")
    offsets = np.where(np.abs(offsets) <= TIME.most, offsets, np.nan)
    return TimeCorrelations(times, offsets) if np.isfinite(offsets).any() else None


def joined_correlations(parts: Iterable[TimeCorrelations | None]) -> TimeCorrelations | None:
    """Parts may repeat each other's time correlations. The first finite value of each is taken."""
    if not (given := [each for each in parts if each]):
        return None
    times = np.unique(np.concatenate([each.times for each in given]))
    offsets = np.full((3, times.size), np.nan)
    for each in given:
        columns = np.searchsorted(times, each.times)
        offsets[:, columns] = np.where(
            np.isnan(offsets[:, columns]), each.offsets, offsets[:, columns]
        )
    return TimeCorrelations(times, offsets)

"""Estimates each clock's offset from barycentric time."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.ground_fit import GroundFit, fit_ground
from gputdi.calibration.overview import Overview
from gputdi.calibration.ranging import calibration_of
from gputdi.errors import InputError, warn
from gputdi.model.orbits import RECEIVERS, SENDERS, Orbits, barycentric
from gputdi.records.clock_fit import ClockFit, spline_through
from gputdi.records.delay_table import coarse_delays
from gputdi.records.metadata import metadata_of
from gputdi.records.quality import Event
from gputdi.records.time_correlations import TimeCorrelations

_DAY = 86400.0
# The clocks' differences are followed on knots so many seconds apart.
_SPACING = 2000.0
# A long record has so many knots in all.
_MOST_KNOTS = 512
# In seconds: ten times the usual error of a time correlation.
_WARN_ABOVE = 0.01
# In seconds. Clock rates and ranging biases change a round trip by less, and another orbit by more.
ARMS_AGREE = 1e-3
# What each clock's offset adds to each link's pseudorange.
LEADS = np.eye(3)[RECEIVERS] - np.eye(3)[SENDERS]


def clock_readings(overview: Overview) -> dict[str, Any] | None:
    """What the clocks are fitted from, as plain values that a result can carry."""
    data = overview.probe
    if data.time_correlations is None:
        return None
    (t0, fs, _), (times, offsets) = overview.tables.delay_table.sampling, data.time_correlations
    stamps, ranges = [], []
    for _, (start, stop), _, tables in overview.epochs:
        count = int(np.clip((stop - start) / fs / _SPACING, 4, _MOST_KNOTS))
        # On the knots of the table, whose values are exact.
        knot = 1 << tables.delay_table.coarse.step_bits
        samples = np.unique(np.linspace(0, stop - start - 1, count) // knot * knot)
        stamps.append(t0 + (start + samples) / fs)
        ranges.append(coarse_delays(tables.delay_table, samples) / fs)
    every = np.concatenate(stamps)
    calibration = calibration_of(data.delays)
    known = np.array(
        [[link not in overview.tables.delay_table.absent] * every.size for link in LINKS]
    )
    resets = []
    if calibration:
        for link, spans in calibration.unknown.items():
            for low, high in spans:
                known[LINKS.index(link), (every >= low) & (every < high)] = False
        pairs = zip(calibration.resets, calibration.jumps, strict=True)
        resets = [[*span, *jumps] for span, jumps in pairs]
    return {
        "stamps": every.tolist(),
        "pseudoranges": np.hstack(ranges).tolist(),
        "filter_delay": metadata_of(data).filter_delay,
        "times": times.tolist(),
        "offsets": [[None if math.isnan(v) else v for v in row] for row in offsets.tolist()],
        "unknown": np.argwhere(~known).tolist(),
        "epoch_starts": np.cumsum([each.size for each in stamps[:-1]], dtype=int).tolist(),
        "resets": resets,
    }


def fit_clocks(readings: Mapping[str, Any], orbits: Orbits | None) -> tuple[ClockFit, list[Event]]:
    """Estimate the clocks' common offset from the ground's time correlations, and their
    differences from the pseudoranges. The events are the time correlations that were left out.
    """
    stamps = np.array(readings["stamps"])
    ranges = np.array(readings["pseudoranges"])
    given = TimeCorrelations(np.array(readings["times"]), np.array(readings["offsets"], float))
    resets = np.reshape(readings.get("resets", []), (-1, 5))
    ground = fit_ground(given, resets, (stamps[0], stamps[-1]))
    known = np.ones(ranges.shape, bool)
    known[tuple(np.reshape(readings.get("unknown", []), (-1, 2)).astype(int).T)] = False
    starts = tuple(readings.get("epoch_starts", ()))
    lag = readings["filter_delay"]
    epochs = [
        _fit_epoch(ground, stamps[a:b], ranges[:, a:b], (known & known[::-1])[:, a:b], lag, orbits)
        for a, b in pairwise((0, *starts, stamps.size))
    ]
    times, offsets, from_ground = (np.hstack(part) for part in zip(*epochs, strict=True))
    _warn_if_unsure(given, ground, times, np.abs(offsets - from_ground).max())
    return ClockFit(times, offsets, ground.scatter, orbits is not None, starts), ground.outliers


def _fit_epoch(
    ground: GroundFit,
    stamps: np.ndarray,
    ranges: np.ndarray,
    known: np.ndarray,
    lag: float,
    orbits: Orbits | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Barycentric times, the offsets at those times, and the ground's offsets alone."""
    jumps = ground.jumps_before(stamps.mean())
    times = stamps - lag - (ground.smooth(stamps) + jumps).mean(axis=0)
    offsets = from_ground = ground.smooth(times) + jumps
    rates = ground.smooth(times + 0.5) - ground.smooth(times - 0.5)
    light_times = _light_times(orbits, times, ranges, known, np.abs(rates).max())
    # The arms that work at a knot correct the ground's differences, and leave the mean alone.
    correct = np.linalg.pinv(known.T[:, :, None] * LEADS)
    for _ in range(3):
        read = [
            spline_through(stamps, row, times + offsets[i] + lag)
            for row, i in zip(ranges, RECEIVERS, strict=True)
        ]
        leads = np.array(read) - (1 + rates[SENDERS]) * light_times
        offsets = from_ground + np.einsum("ncl,ln->cn", correct, leads - LEADS @ from_ground)
    return times, offsets, from_ground


def _light_times(
    orbits: Orbits | None,
    times: np.ndarray,
    ranges: np.ndarray,
    known: np.ndarray,
    clock_rate: float,
) -> np.ndarray:
    measured = (ranges + ranges[::-1]) / 2
    if orbits is None:
        return measured
    orbits = barycentric(orbits)
    # The first and the last knot may be a clock's offset outside orbits that cover the stamps.
    near = np.clip(times, *orbits.span)
    light_times = orbits(near if np.abs(near - times).max() < _SPACING else times)
    worst = np.abs(((light_times + light_times[::-1]) / 2 - measured) * known).max()
    # The two ways are stamped on clocks that differ by the ranges, and that run at other rates.
    if worst > ARMS_AGREE + 2 * clock_rate * np.abs(ranges).max():
        raise InputError(
            f"the arms of {orbits.name} differ from the measured ones by {worst:.2g} light "
            "seconds, so these are not the record's orbits. Give the right file, and check its "
            "epoch"
        )
    return light_times


def _warn_if_unsure(
    given: TimeCorrelations, ground: GroundFit, times: np.ndarray, mismatch: float
) -> None:
    outside = max(given.times[0] - times[0], times[-1] - given.times[-1])
    if outside > max(np.ptp(given.times), _DAY):
        fault = f"end {outside / _DAY:.3g} days short of the record"
    elif ground.scatter > _WARN_ABOVE:
        fault = f"scatter by {ground.scatter:.2g} s about a smooth curve"
    elif mismatch > _WARN_ABOVE and given.times.size > 1:
        fault = f"and the delays disagree by {mismatch:.2g} s on the clocks' differences"
    else:
        return
    message = (
        f"the time correlations {fault}, so barycentric times may be off. Check their times and "
        "signs"
    )
    warn(message)

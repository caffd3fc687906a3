"""The survey that finds each clock's offset from barycentric time."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from gputdi.errors import DataWarning, InputError
from gputdi.model.orbits import RECEIVERS, SENDERS, Orbits, barycentric
from gputdi.pipeline.stage import Overview
from gputdi.records.measurements import filter_delay
from gputdi.records.tables import coarse_delays
from gputdi.records.time_correlations import TimeCorrelations

_DAY = 86400.0
# The clocks' differences are followed on knots this many seconds apart, or on so many in all.
_SPACING, _MOST_KNOTS = 2000.0, 512
# The ground's fit gets a degree for each such span, and a piece for each year.
_SECONDS_PER_DEGREE = 10 * _DAY
# In seconds: ten times the usual error of a time correlation.
_DOUBTFUL = 0.01
# In seconds. Clock rates and ranging biases change a round trip by less, and another orbit by more.
ARMS_AGREE = 1e-3


@dataclass(frozen=True, eq=False)
class ClockFit:
    """Each clock's reading less barycentric time. Call it with barycentric times, for shape (3, n).

    times, offsets: the knots of its cubic spline in seconds, with the shapes (n,) and (3, n).
    scatter: the rms, in seconds, of the time correlations about it.
    with_orbits: without, the clocks' differences are off by up to a millisecond.
    """

    times: np.ndarray
    offsets: np.ndarray
    scatter: float
    with_orbits: bool

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return _through(self.times, self.offsets, times)

    @staticmethod
    def restored(description: Mapping[str, Any]) -> "ClockFit":
        times, offsets = (np.array(description[name]) for name in ("times", "offsets"))
        return ClockFit(times, offsets, description["scatter"], description["with_orbits"])

    def described(self) -> dict[str, Any]:
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}


def clock_readings(overview: Overview) -> dict[str, Any] | None:
    """What the clocks are fitted from, as plain values that a result can carry."""
    data, tables, (start, stop) = overview
    if data.time_correlations is None or tables.arms.absent:
        return None
    sampling, (times, offsets) = tables.arms.sampling, data.time_correlations
    count = int(np.clip((stop - start) / sampling.fs / _SPACING, 4, _MOST_KNOTS))
    # On the knots of the table, whose values are exact.
    knot = 1 << tables.arms.coarse.step_bits
    samples = np.unique(np.linspace(0, stop - start - 1, count) // knot * knot)
    return {
        "stamps": (sampling.t0 + (start + samples) / sampling.fs).tolist(),
        "pseudoranges": (coarse_delays(tables.arms, samples) / sampling.fs).tolist(),
        "filter_delay": filter_delay(data.metadata),
        "times": times.tolist(),
        "offsets": [[None if math.isnan(v) else v for v in row] for row in offsets.tolist()],
    }


def fit_clocks(readings: Mapping[str, Any], orbits: Orbits | None) -> ClockFit:
    """The ground tells the mean of the three clocks, and the pseudoranges their differences."""
    stamps, ranges = np.array(readings["stamps"]), np.array(readings["pseudoranges"])
    ground = TimeCorrelations(np.array(readings["times"]), np.array(readings["offsets"], float))
    fits = [_ground_fit(ground.times, row) for row in ground.offsets]
    lag = readings["filter_delay"]
    rough = np.array([fit(stamps) for fit in fits])
    times = stamps - lag - rough.mean(axis=0)
    offsets = np.array([fit(times) for fit in fits])
    mean = offsets.mean(axis=0)
    rates = np.array([fit(times + 0.5) - fit(times - 0.5) for fit in fits])
    light_times = _light_times(orbits, times, ranges)
    for _ in range(3):
        read = [
            _through(stamps, row, times + offsets[i] + lag)
            for row, i in zip(ranges, RECEIVERS, strict=True)
        ]
        leads = np.array(read) - (1 + rates[SENDERS]) * light_times
        both_ways = leads - leads[::-1]
        offsets = mean + np.array(
            [both_ways[np.equal(RECEIVERS, i)].sum(axis=0) / 6 for i in range(3)]
        )
    scatter = _checked_scatter(ground, fits, times, offsets)
    return ClockFit(times, offsets, scatter, orbits is not None)


def _light_times(orbits: Orbits | None, times: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    measured = (ranges + ranges[::-1]) / 2
    if orbits is None:
        return measured
    orbits = barycentric(orbits)
    # The first and the last knot may be a clock's offset outside orbits that cover the stamps.
    near = np.clip(times, *orbits.span)
    light_times = orbits(near if np.abs(near - times).max() < _SPACING else times)
    if (worst := np.abs((light_times + light_times[::-1]) / 2 - measured).max()) > ARMS_AGREE:
        raise InputError(
            f"the arms of {orbits.name} differ from the measured ones by {worst:.2g} light "
            "seconds, so these are not the record's orbits. Give the right file, and check its "
            "epoch"
        )
    return light_times


def _ground_fit(times: np.ndarray, offsets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import make_lsq_spline

    times, offsets = times[np.isfinite(offsets)], offsets[np.isfinite(offsets)]
    if not times.size:
        raise InputError("the time correlations miss one clock altogether; all three are needed")
    if times.size == 1:
        return np.polynomial.Polynomial(offsets)
    span = times[-1] - times[0]
    degree = min(1 + int(span / _SECONDS_PER_DEGREE), 5, max((times.size - 1) // 2, 1))
    pieces = max(min(round(span / (365 * _DAY)), times.size // 12), 1)
    inner = times[np.arange(1, pieces) * times.size // pieces]
    knots = np.concatenate([[times[0]] * (degree + 1), inner, [times[-1]] * (degree + 1)])
    return cast(Callable[[np.ndarray], np.ndarray], make_lsq_spline(times, offsets, knots, degree))


def _through(knots: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A cubic spline, which goes straight on beyond its ends."""
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(knots, values, min(3, knots.size - 1), axis=-1)
    inside = np.clip(times, knots[0], knots[-1])
    return np.asarray(spline(inside) + (times - inside) * spline(inside, 1))


def _checked_scatter(
    ground: TimeCorrelations,
    fits: Sequence[Callable[[np.ndarray], np.ndarray]],
    times: np.ndarray,
    offsets: np.ndarray,
) -> float:
    residuals = ground.offsets - [fit(ground.times) for fit in fits]
    scatter = math.sqrt(np.nanmean(residuals**2))
    mismatch = np.abs(offsets - [fit(times) for fit in fits]).max()
    outside = max(ground.times[0] - times[0], times[-1] - ground.times[-1])
    if outside > max(np.ptp(ground.times), _DAY):
        doubt = f"end {outside / _DAY:.3g} days short of the record"
    elif scatter > _DOUBTFUL:
        doubt = f"scatter by {scatter:.2g} s about a smooth curve"
    elif mismatch > _DOUBTFUL and ground.times.size > 1:
        doubt = f"and the delays disagree by {mismatch:.2g} s on the clocks' differences"
    else:
        return scatter
    message = (
        f"the time correlations {doubt}, so barycentric times may be off. Check their times and "
        "signs"
    )
    warnings.warn(message, DataWarning, stacklevel=5)
    return scatter

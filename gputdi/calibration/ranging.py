"""Smooth delays from noisy pseudoranges, through outliers, holes, jumps and clock resets."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.range_blocks import Averages, Blocks, average, block_length, stretches_of
from gputdi.calibration.range_steps import Break, Reset, find_breaks, find_resets, unexplained
from gputdi.calibration.source import ParallelMap
from gputdi.errors import InputError, warn
from gputdi.records.delay_table import Sampling
from gputdi.records.pseudoranges import MeasuredRanges, no_ranges
from gputdi.records.quality import Event
from gputdi.utils.arrays import Array, on_device
from gputdi.utils.intervals import merged

# Knots this many seconds apart follow orbits and clock drift, and stay below the science band.
_KNOT_SPACING = 2e4
# So many knots are left out at each end. There a spline's curvature follows the ranging noise a
# hundred times as much as inside, and closure turns that into a slow swing of total frequencies.
_SPARED_KNOTS = 2
# A link's range is continued so many seconds past its data, which keeps it within a nanosecond.
_EXTRAPOLATION = 300.0
# A longer gap is bridged if the range across it is known to this many seconds.
_BRIDGED_TO = 2e-8
# In seconds. Around the triangle, the two directions differ by far less than this (Sagnac).
_SAGNAC_BOUND = 2e-4
# A quintic through less than this many seconds would follow the ranging noise.
_QUINTIC_SPAN = 2000.0
# In seconds. Light crosses the Earth's orbit and comes back in a fifth of this.
_LONGEST_ROUND_TRIP = 1e4
# Delays this wrong (30 m) leave laser noise near LISA's floor.
TOLERABLE_ERROR = 1e-7


@dataclass(frozen=True)
class RangeFit:
    """Delays in seconds as a function of time: a constant and a spline for each link."""

    t0: float
    constants: tuple[float, ...]
    splines: tuple[Any, ...]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return (np.array(self.constants) + self._evaluated(times, 0).T).T

    def plus(self, seconds: np.ndarray) -> "RangeFit":
        return replace(self, constants=tuple((seconds + self.constants).tolist()))

    def rates(self, times: np.ndarray) -> np.ndarray:
        return self._evaluated(times, 1)

    def _evaluated(self, times: np.ndarray, derivative: int) -> np.ndarray:
        elapsed, rows = np.asarray(times) - self.t0, []
        for spline in self.splines:
            inside = np.clip(elapsed, spline.t[0], spline.t[-1])
            rows.append(spline(inside, derivative))
            # Outside its own data a link goes straight on, where a polynomial would run away.
            if not derivative and (inside != elapsed).any():
                rows[-1] = rows[-1] + (elapsed - inside) * spline(inside, 1)
        return np.array(rows)


@dataclass(frozen=True)
class RangeCalibration:
    """A record's delays, as a `RangeFit` for each epoch between two resets of the clocks."""

    fits: tuple[RangeFit, ...]
    # For each reset: the time of the last sample before it and of the first after it, in seconds.
    resets: tuple[tuple[float, float], ...] = ()
    jumps: tuple[tuple[float, ...], ...] = ()  # of the three clocks at each reset, in seconds
    # By link: the times at which its delay is unknown, so that its beat note cannot be used.
    unknown: Mapping[str, list[tuple[float, float]]] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    absent: tuple[str, ...] = ()

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self._by_epoch(times, RangeFit.__call__)

    def rates(self, times: np.ndarray) -> np.ndarray:
        return self._by_epoch(times, RangeFit.rates)

    @property
    def duration(self) -> float:
        """The seconds of pseudoranges that were fitted."""
        return float(sum(max(np.ptp(each.t) for each in fit.splines) for fit in self.fits))

    def plus(self, seconds: np.ndarray) -> "RangeCalibration":
        return replace(self, fits=tuple(fit.plus(seconds) for fit in self.fits))

    def _by_epoch(self, times: np.ndarray, method: Any) -> np.ndarray:
        if not self.resets:
            return np.asarray(method(self.fits[0], times))
        times = np.asarray(times)
        epochs = np.searchsorted(np.mean(self.resets, axis=1), times.ravel())
        values = np.empty((6, times.size))
        for epoch in np.unique(epochs):
            values[:, epochs == epoch] = method(self.fits[epoch], times.ravel()[epochs == epoch])
        return values.reshape(6, *times.shape)


def calibration_of(delays: Any) -> RangeCalibration | None:
    """The calibration behind some delays, if they come from pseudoranges."""
    found = delays.fit if isinstance(delays, MeasuredRanges) else delays
    return found if isinstance(found, RangeCalibration) else None


class LinkRanges(NamedTuple):
    """One link's pseudoranges, reduced to what the fit needs."""

    blocks: Blocks
    breaks: list[Break]
    outliers: np.ndarray  # samples


def reduced_ranges(
    links: Sequence[str],
    by_stretch: Iterable[list[Averages]],
    sampling: Sampling,
    parallel_map: ParallelMap = map,
) -> dict[str, LinkRanges]:
    """Join what `average` gave for these links in each stretch, and find their gaps and steps."""
    by_link = zip(links, zip(*by_stretch, strict=True), strict=True)
    return dict(zip(links, parallel_map(partial(_reduced, sampling), by_link), strict=True))


def _reduced(sampling: Sampling, averages: tuple[str, Sequence[Averages]]) -> LinkRanges:
    link, parts = averages
    return with_breaks(link, *Averages.joined(parts), sampling)


def with_breaks(link: str, blocks: Blocks, outliers: np.ndarray, sampling: Sampling) -> LinkRanges:
    """Find the gaps and steps between a link's blocks. The result has its own copy of the means."""
    blocks = blocks._replace(means=blocks.means.copy())
    if not blocks.means.size:
        return LinkRanges(blocks, [], outliers)
    return LinkRanges(*find_breaks(link, blocks, block_length(sampling), sampling.fs), outliers)


def fit_ranges(
    ranges: Mapping[str, LinkRanges], sampling: Sampling, parallel_map: ParallelMap = map
) -> RangeCalibration:
    """Fit smooth delays to each link's pseudoranges, apart for each epoch between resets."""
    (t0, fs, size), length = sampling, block_length(sampling)
    blocks = {link: own.blocks for link, own in ranges.items() if own.blocks.means.size}
    breaks = [each for own in ranges.values() for each in own.breaks]
    outliers = {link: own.outliers for link, own in ranges.items()}
    if not blocks:
        raise InputError(no_ranges(LINKS))
    _check_units(blocks)
    resets = find_resets(breaks, blocks)
    events = list(_events(resets, breaks, outliers, sampling))
    _take_off_jumps(blocks, [(each, unexplained(each, resets)) for each in breaks])

    edges = [0, *(edge for each in resets for edge in (each.last + 1, each.first)), size]
    fits = []
    unknown = {link: list[tuple[int, int]]() for link in LINKS}
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        inside = {
            link: own.part(slice(*np.searchsorted(own.centres, (start, stop))))
            for link, own in blocks.items()
        }
        inside = {link: own for link, own in inside.items() if own.means.size}
        fits.append(_fit_epoch(inside, sampling, parallel_map) if inside else None)
        for link, spans in unknown.items():
            spans += _ends(inside.get(link), start, stop, round(_EXTRAPOLATION * fs) + length)
    for each in breaks:
        bridged = each.error <= _BRIDGED_TO or each.first - each.last <= _EXTRAPOLATION * fs
        # At a reset the ends of the two epochs count instead.
        if not bridged and not any(each.overlaps(*reset[:2]) for reset in resets):
            unknown[each.link].append((each.last + 1, each.first))
    spare = next(fit for fit in fits if fit)
    return RangeCalibration(
        tuple(fit or spare for fit in fits),
        tuple((t0 + each.last / fs, t0 + each.first / fs) for each in resets),
        tuple(tuple(each.jumps.tolist()) for each in resets),
        {
            link: [(t0 + start / fs, t0 + stop / fs) for start, stop in merged(spans)]
            for link, spans in unknown.items()
            if spans
        },
        tuple(events),
        tuple(link for link in LINKS if link not in blocks),
    )


def fit_rows(ranges: Mapping[str, Array], sampling: Sampling) -> RangeCalibration:
    """`fit_ranges` for pseudoranges in memory."""
    rows = list(ranges.values())
    by_stretch = (
        average([row[start:stop] for row in rows], start, sampling)
        for start, stop in stretches_of(sampling, any(map(on_device, rows)))
    )
    return fit_ranges(reduced_ranges(list(ranges), by_stretch, sampling), sampling)


def _check_units(blocks: Mapping[str, Blocks]) -> None:
    """One link may hold any offset between two clocks, but a round trip holds none."""
    typical = {link: own.means[own.means.size // 2] for link, own in blocks.items()}
    trips = [typical[link] + typical[link[::-1]] for link in typical if link[::-1] in typical]
    if trips and (shortest := min(trips)) > _LONGEST_ROUND_TRIP:
        raise InputError(
            f"a round trip along an arm takes {shortest:.3g} by the pseudoranges, which looks like "
            "metres or kilometres. Give them in seconds"
        )


def _ends(blocks: Blocks | None, start: int, stop: int, spare: int) -> list[tuple[int, int]]:
    """The samples at the two ends of an epoch that are too far from a link's ranges."""
    if blocks is None:
        return [(start, stop)]
    ends = (start, int(blocks.firsts[0])), (int(blocks.lasts[-1]) + 1, stop)
    return [(low, high) for low, high in ends if high - low > spare]


def _take_off_jumps(blocks: Mapping[str, Blocks], jumps: list[tuple[Break, float]]) -> None:
    """The range before a jump is taken to be right, unless the other five links contradict it."""
    jumps = [(each, jump) for each, jump in jumps if jump]
    for each, jump in jumps:
        blocks[each.link].means[each.block :] -= jump
    for each, jump in jumps if len(blocks) == 6 else ():
        time = max(own.centres[0] for own in blocks.values())
        ranges = [np.interp(time, blocks[k].centres, blocks[k].means) for k in LINKS]
        loop = (sum(ranges[:3]) - sum(ranges[3:])) * (1 if each.link in LINKS[:3] else -1)
        if abs(loop + jump) < _SAGNAC_BOUND < abs(loop):
            blocks[each.link].means[:] += jump


def _events(
    resets: list[Reset], breaks: list[Break], outliers: Mapping[str, np.ndarray], sampling: Sampling
) -> Iterator[Event]:
    def event(kind: str, last: int, first: int, place: str, size: float) -> Event:
        times = (sampling.t0 + sample / sampling.fs for sample in (last, first))
        return Event(kind, next(times), next(times), place, float(size))

    for reset in resets:
        for clock in np.flatnonzero(reset.jumps):
            place = f"spacecraft {clock + 1}"
            yield event("clock reset", reset.last, reset.first, place, reset.jumps[clock])
    for each in breaks:
        if jump := unexplained(each, resets):
            warn(
                f"the pseudorange of link {each.link} jumps by {jump:.3g} s at t = "
                f"{sampling.t0 + each.first / sampling.fs:.10g} s, which no clock explains. The "
                "jump is taken off"
            )
            yield event("range jump", each.last, each.first, f"link {each.link}", jump)
    for link, samples in outliers.items():
        steps = [each for each in breaks if each.link == link and abs(each.step) > each.tolerance()]
        for start, stop in merged(((k, k + 1) for k in samples.tolist()), block_length(sampling)):
            # Within a block, the samples on the far side of a step look like outliers.
            if not any(each.overlaps(start, stop) for each in steps):
                count = np.diff(np.searchsorted(samples, (start, stop)))[0]
                yield event("range outlier", start, stop, f"link {link}", count)


def _fit_epoch(
    blocks: Mapping[str, Blocks], sampling: Sampling, parallel_map: ParallelMap
) -> RangeFit:
    fits = {}
    found = parallel_map(partial(_fit_link, sampling=sampling), blocks.values())
    for link, (constant, spline, worst) in zip(blocks, found, strict=True):
        fits[link] = constant, spline
        if worst > TOLERABLE_ERROR:
            warn(
                f"the pseudoranges of link {link} stray {worst:.2g} s from a smooth curve, enough "
                "to leave laser noise. Mark the bad stretch as NaN, or take the delays from an "
                "orbit file"
            )
    # A stand-in gives its arm a typical round trip, whatever the clocks add to the way back.
    arms = [(fits[k][0] + fits[k[::-1]][0]) / 2 for k in fits if k[::-1] in fits]
    spare_constant, spare_spline = next(iter(fits.values()))
    typical = arms[0] if arms else abs(spare_constant)
    constants, splines = zip(
        *(
            fits.get(link) or (2 * typical - fits.get(link[::-1], [typical])[0], spare_spline)
            for link in LINKS
        ),
        strict=True,
    )
    return RangeFit(sampling.t0, constants, splines)


def _fit_link(blocks: Blocks, sampling: Sampling) -> tuple[float, Any, float]:
    """A constant, the spline of the rest, and the farthest that a block strays from them."""
    length, fs = block_length(sampling), sampling.fs
    times = blocks.centres / fs
    constant = float(np.median(blocks.means))
    values = blocks.means - constant
    ends = blocks.centres[[0, -1]] // length * length
    spline = _fit(times, values, blocks.counts, ((ends[0] - 1) / fs, (ends[1] + length) / fs))
    return constant, spline, float(np.abs(spline(times) - values).max())


def _fit(
    times: np.ndarray, values: np.ndarray, counts: np.ndarray, span: tuple[float, float]
) -> Any:
    from scipy.interpolate import BSpline, splrep

    if times.size == 1:
        return BSpline(span, values, 0)
    duration = times[-1] - times[0]
    degree = min(5 if duration > _QUINTIC_SPAN else 3, times.size - 1)
    # Knots are spread evenly over the data, not over time, so that none is left in a gap.
    covered = times.size * np.median(np.diff(times))
    pieces = max(min(round(covered / _KNOT_SPACING), times.size // 12), 1)
    inner = times[np.arange(1 + _SPARED_KNOTS, pieces - _SPARED_KNOTS) * times.size // pieces]
    # FITPACK gives the spline of `make_lsq_spline` in a third of the time.
    return BSpline(*splrep(times, values, np.sqrt(counts), *span, degree, t=inner))

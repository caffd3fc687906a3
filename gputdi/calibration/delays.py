"""Chooses where a record's delays come from: its pseudoranges, orbits, or what the user gave."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.clocks import ARMS_AGREE
from gputdi.calibration.range_blocks import stretch_length
from gputdi.calibration.ranging import (
    TOLERABLE_ERROR,
    LinkRanges,
    RangeCalibration,
    fit_ranges,
    reduced_ranges,
    with_breaks,
)
from gputdi.calibration.source import ParallelMap, Source, pieces
from gputdi.calibration.wraps import clean_stretch, clock_wraps
from gputdi.errors import DataWarning, Fix, InputError, warn
from gputdi.model.orbits import Orbits, unchecked_light_times, unchecked_rates
from gputdi.records.delay_table import Sampling, link_series
from gputdi.records.streams import RANGES
from gputdi.records.time_correlations import TimeCorrelations
from gputdi.utils import limits
from gputdi.utils.aliases import Delays, LinkFunction
from gputdi.utils.checks import DELAY_DIGITS
from gputdi.utils.intervals import Run, complement, merged, pieces_of
from gputdi.utils.robust import row_medians

# Delays are compared with the pseudoranges at so many places.
_PROBES = 17
# Each place takes the median of so many samples.
_AVERAGED = 32
# In seconds. The two ways differ from the orbits' by more than this only if the clocks differ.
_UNSYNCHRONISED = 1e-5


@dataclass(frozen=True)
class DelayedOrbits:
    """Orbits as they show in data that an anti-alias filter has delayed."""

    orbits: Orbits
    seconds: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        # The stamps must be covered. A spline holds for the few seconds before its first sample.
        self.orbits(np.array([times.min(), times.max()]))
        return unchecked_light_times(self.orbits, times - self.seconds)

    def rates(self, times: np.ndarray) -> np.ndarray:
        return unchecked_rates(self.orbits, times - self.seconds)


class Ranging(NamedTuple):
    """What a record says of its pseudoranges."""

    ambiguity: float | None  # the seconds at which they wrap
    time_correlations: TimeCorrelations | None
    filter_delay: float


class ChosenDelays(NamedTuple):
    delays: Delays
    origin: str  # in words, for the output's settings
    warnings: tuple[str, ...] = ()  # to raise once the run is known to go ahead


def given_delays(source: Source, ranging: Ranging, delays: Delays) -> ChosenDelays:
    """Check the user's delays, and compare them with the pseudoranges."""
    if callable(delays):
        function, origin = delays, "a function"
    else:
        series = link_series("delays", delays, 1, limits.DELAY, LINKS, DELAY_DIGITS, partial=True)
        delays = constants = {link: float(value) for link, value in series.items()}
        column = np.array([[constants.get(link, np.nan)] for link in LINKS])
        function, origin = (lambda times: column + 0 * times), f"constants: {constants}"
    found = () if ranging.ambiguity else _warnings("given delays", _mismatch(source, function))
    return ChosenDelays(delays, origin, warnings=found)


def own_delays(
    source: Source,
    ranging: Ranging,
    orbits: Orbits | None,
    prefer_ranges: bool,
    parallel_map: ParallelMap,
) -> ChosenDelays:
    """Take the orbits' light times, unless only the pseudoranges can be right."""
    delayed = DelayedOrbits(orbits, ranging.filter_delay) if orbits else None
    if delayed is None or (_ranged_links(source) and (prefer_ranges or ranging.ambiguity)):
        return _from_ranges(source, ranging, delayed, parallel_map)
    errors = _mismatch(source, delayed)
    arms, clocks = (np.abs(errors + sign * errors[::-1]).max() / 2 for sign in (1, -1))
    if arms < ARMS_AGREE and clocks > max(_UNSYNCHRONISED, arms):
        # The orbits are right, but only the pseudoranges hold the clocks' offsets.
        return _from_ranges(source, ranging, delayed, parallel_map)
    return ChosenDelays(delayed, delayed.orbits.name, warnings=_warnings("orbits' delays", errors))


def _ranged_links(source: Source) -> list[str]:
    return [link for name, link in source.keys if name == RANGES]


def _from_ranges(
    source: Source, ranging: Ranging, orbits: DelayedOrbits | None, parallel_map: ParallelMap
) -> ChosenDelays:
    """Fit the whole record at once, so that no result depends on the span or the chunks."""
    remedy = Fix("pass an orbit file with {}", "orbits")
    period = ranging.ambiguity
    if not _ranged_links(source):
        raise InputError(
            "it holds no delays or pseudoranges", remedy, Fix("constants with {}", "delays")
        )
    if period and not orbits:
        raise InputError(
            "its pseudoranges wrap, as prn_ambiguity is set, and orbits must unwrap them", remedy
        )

    links = _ranged_links(source)
    reduced = parallel_map(partial(_reduced, source, ranging, orbits), links)
    ranges = dict(zip(links, reduced, strict=True))
    origin = "the file's pseudoranges"
    if orbits and period:
        ranges = _with_whole_wraps(source, ranges, orbits, period)
        origin = f"{origin}, unwrapped with {orbits.orbits.name}"
    return ChosenDelays(fit_ranges(ranges, source.sampling, parallel_map), origin)


def _reduced(
    source: Source, ranging: Ranging, orbits: DelayedOrbits | None, link: str
) -> LinkRanges:
    key = (RANGES, link)
    sampling = source.sampling
    if orbits and ranging.ambiguity:
        length = stretch_length(sampling, on_gpu=False)
        found = _unwrapped(pieces(source, key, length), link, sampling, ranging, orbits)
    else:
        spans = pieces_of((0, sampling.size), stretch_length(sampling, source.on_gpu))
        found = (source.rows([key], *span)[0] for span in spans)
    return reduced_ranges(link, found, sampling)


def _unwrapped(
    pieces: Iterator[np.ndarray],
    link: str,
    sampling: Sampling,
    ranging: Ranging,
    orbits: DelayedOrbits,
) -> Iterator[np.ndarray]:
    """Follow a link's ranges from the wrap nearest to the orbits and the time correlations."""
    (t0, fs, _), ground = sampling, ranging.time_correlations
    start = 0
    surplus = 0.0
    period = cast(float, ranging.ambiguity)
    for ranges in pieces:
        if (good := np.flatnonzero(np.isfinite(ranges) & (ranges != 0))).size:
            times = t0 + (start + good) / fs
            expected = orbits(times)[LINKS.index(link)]
            if ground is not None:
                leads = ground.offsets[int(link[0]) - 1] - ground.offsets[int(link[1]) - 1]
                known = np.isfinite(leads)
                expected += (
                    np.interp(times, ground.times[known], leads[known]) if known.any() else 0.0
                )
            surpluses = np.unwrap(np.append(surplus, ranges[good] - expected), period=period)
            wraps = np.round((expected + surpluses[1:] - ranges[good]) / period)
            ranges[good] = ranges[good] + wraps * period
            surplus = surpluses[-1]
        start += ranges.size
        yield ranges


def _mismatch(source: Source, delays: LinkFunction) -> np.ndarray:
    """The pseudoranges less these delays, at a few times; 0 where either is unknown."""
    t0, fs, size = source.sampling
    errors = np.zeros((6, _PROBES))
    keys = [(RANGES, link) for link in _ranged_links(source)]
    rows = [LINKS.index(link) for _, link in keys]
    count = min(_AVERAGED, size)
    starts = np.linspace(0, size - count, _PROBES if keys else 0).astype(int).tolist()
    for column, start in enumerate(starts):
        try:
            expected = np.asarray(delays(t0 + (start + np.arange(count)) / fs))
        except InputError:
            continue  # orbits need only cover the span that is processed, which is checked then
        if expected.shape == (6, count):
            ranges = source.read(keys, start, np.empty((len(keys), count)))
            errors[rows, column] = row_medians(np.where(ranges, ranges, np.nan) - expected[rows])
    return np.nan_to_num(errors, posinf=0.0, neginf=0.0)


def _warnings(what: str, errors: np.ndarray) -> tuple[str, ...]:
    if (worst := np.abs(errors).max()) <= TOLERABLE_ERROR:
        return ()
    return (
        f"the {what} differ from the file's pseudoranges by {worst:.2g} s, enough to leave laser "
        "noise. Unless the pseudoranges are at fault, do without them",
    )


def _with_whole_wraps(
    source: Source, ranges: dict[str, LinkRanges], orbits: DelayedOrbits, period: float
) -> dict[str, LinkRanges]:
    """Add the wraps that continuity cannot tell: at the start, and after each reset of a clock."""
    sampling = source.sampling
    steps = [
        each for own in ranges.values() for each in own.breaks if abs(each.step) > each.tolerance()
    ]
    # A reset moves four links, of which one may be dark.
    resets = [
        run
        for run in merged((each.last, each.first) for each in steps)
        if len({each.link for each in steps if each.overlaps(*run)}) >= 3
    ]
    for span in complement(resets, (0, sampling.size)):
        inside = {
            link: slice(*np.searchsorted(own.blocks.centres, span)) for link, own in ranges.items()
        }
        parts = {
            link: with_breaks(link, own.blocks.part(inside[link]), own.outliers, sampling)
            for link, own in ranges.items()
        }
        if any(own.blocks.means.size for own in parts.values()):
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                fit = fit_ranges(parts, sampling)  # the fit of the whole record will warn again
            wraps = _whole_wraps(source, span, fit, orbits, period)
            for link, own in ranges.items():
                own.blocks.means[inside[link]] += wraps[LINKS.index(link)]
    return {
        link: with_breaks(link, own.blocks, own.outliers, sampling) for link, own in ranges.items()
    }


def _whole_wraps(
    source: Source, span: Run, fit: RangeCalibration, orbits: DelayedOrbits, period: float
) -> np.ndarray:
    """What must be added to each link's pseudoranges, once they no longer jump.

    The orbits settle all but the clocks' two differences. The ground knows those only to about one
    wrap, so the laser noise decides, in a record that is long enough to show it.
    """
    t0, fs, _ = source.sampling
    middle = np.array([t0 + sum(span) / fs / 2])
    surplus = dict(zip(LINKS, (fit(middle) - orbits(middle))[:, 0], strict=True))
    leads = {"1": 0.0, "2": -surplus["12"], "3": -surplus["13"]}
    closing = np.round([(leads[k[0]] - leads[k[1]] - surplus[k]) / period for k in LINKS]) * period
    data = clean_stretch(source.with_delays(fit.plus(closing)), span)
    wraps = np.zeros(6) if data is None else clock_wraps(data, period)
    if wraps is None:
        warn(
            "the laser noise does not tell how often the clocks' offsets wrap the pseudoranges, so "
            "the nearest wraps are taken. If laser noise stays, give the delays another way"
        )
    return closing if wraps is None else closing + wraps

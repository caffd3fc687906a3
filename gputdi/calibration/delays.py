"""Chooses where a record's delays come from: its pseudoranges, orbits, or what the user gave."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from gputdi.algebra.catalogue import combination
from gputdi.algebra.paths import LINKS
from gputdi.calibration.clocks import ARMS_AGREE
from gputdi.calibration.least_squares import band_spectra
from gputdi.calibration.range_blocks import Averages, average, stretches_of
from gputdi.calibration.ranging import (
    TOLERABLE_ERROR,
    LinkRanges,
    RangeCalibration,
    fit_ranges,
    reduced_ranges,
    with_breaks,
)
from gputdi.calibration.source import ParallelMap, ReadableRecord
from gputdi.calibration.tilt_equations import CHANNELS, can_subtract_clocks
from gputdi.calibration.wraps import clean_stretch, clock_wraps
from gputdi.engine.devices import host_backend
from gputdi.engine.evaluator import Evaluator
from gputdi.errors import DataWarning, Fix, InputError, warn
from gputdi.model.orbits import Orbits, unchecked_light_times, unchecked_rates
from gputdi.records.delay_table import link_series
from gputdi.records.measurements import Measurements, tables_of
from gputdi.records.streams import RANGES
from gputdi.records.time_correlations import TimeCorrelations
from gputdi.utils import limits
from gputdi.utils.aliases import Delays, LinkFunction
from gputdi.utils.checks import DELAY_DIGITS
from gputdi.utils.intervals import Run, complement, merged
from gputdi.utils.robust import row_medians

# Delays are compared with the pseudoranges at so many places.
_PROBES = 17
# Each place takes the median of so many samples.
_AVERAGED = 32
# In seconds. The two ways differ from the orbits' by more than this only if the clocks differ.
_UNSYNCHRONISED = 1e-5
# Two sets of delays are compared at this order of interpolation, which is the default.
_ORDER = 20
# Fewer samples than this give no spectrum to compare.
_LEAST_COMPARED = 256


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


def given_delays(source: ReadableRecord, ranging: Ranging, delays: Delays) -> ChosenDelays:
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
    source: ReadableRecord,
    ranging: Ranging,
    orbits: Orbits | None,
    prefer_ranges: bool,
    parallel_map: ParallelMap,
    with_sidebands: ReadableRecord,
) -> ChosenDelays:
    """Take the orbits' light times where they agree with the pseudoranges, or else the better.

    `with_sidebands` is the same record as `source`, which may hold the carriers alone.
    """
    delayed = DelayedOrbits(orbits, ranging.filter_delay) if orbits else None
    if delayed is None or (_ranged_links(source) and (prefer_ranges or ranging.ambiguity)):
        return from_ranges(source, ranging, delayed, parallel_map)
    errors = _mismatch(source, delayed)
    arms, clocks = (np.abs(errors + sign * errors[::-1]).max() / 2 for sign in (1, -1))
    if arms < ARMS_AGREE and clocks > max(_UNSYNCHRONISED, arms):
        # The orbits are right, but only the pseudoranges hold the clocks' offsets.
        return from_ranges(source, ranging, delayed, parallel_map)
    of_orbits = ChosenDelays(delayed, delayed.orbits.name, _warnings("orbits' delays", errors))
    if not of_orbits.warnings or len(_ranged_links(source)) < len(LINKS):
        return of_orbits
    try:
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
            of_ranges = from_ranges(source, ranging, delayed, parallel_map)
    except InputError:
        return of_orbits
    conflict = _conflict("orbits' delays", errors)
    if _leaves_less_noise(with_sidebands, delayed, of_ranges.delays):
        return of_orbits._replace(warnings=(f"{conflict}. The orbits leave less, and are used",))
    verdict = f"{conflict}. The pseudoranges are used. Check that these are the record's orbits"
    return of_ranges._replace(warnings=(verdict, *(str(each.message) for each in caught)))


def _leaves_less_noise(source: ReadableRecord, delays: Delays, rival: Delays) -> bool:
    """Whether X2, Y2 and Z2 are quieter with `delays`. False if no stretch of data can tell."""
    try:
        data = clean_stretch(source.with_delays(rival), (0, source.sampling.size))
        if data is None:
            return False
        rows = np.vstack([_michelsons(data.replace(delays=delays)), _michelsons(data)])
    except InputError:
        return False
    if (kept := np.isfinite(rows).all(axis=0)).sum() < _LEAST_COMPARED:
        return False
    ours, theirs = np.split(np.abs(band_spectra(list(rows[:, kept]), data)[1]), 2)
    return bool((ours < theirs).sum() > ours.size / 2)


def _michelsons(data: Measurements) -> list[np.ndarray]:
    outputs = [(combination(name), False) for name in CHANNELS]
    clock = can_subtract_clocks(data)
    return Evaluator.planned(outputs, data, tables_of(data), clock, _ORDER)(data, host_backend())


def _ranged_links(source: ReadableRecord) -> list[str]:
    return [link for name, link in source.keys if name == RANGES]


def from_ranges(
    source: ReadableRecord,
    ranging: Ranging,
    orbits: DelayedOrbits | None,
    parallel_map: ParallelMap,
) -> ChosenDelays:
    """Fit all the pseudoranges at once, so that no result depends on the span or the chunks."""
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
    if orbits and period:
        spans = stretches_of(source.sampling, on_gpu=False)
        followed = parallel_map(partial(_unwrapped, source, ranging, orbits), spans)
        by_stretch = _continued(followed, period)
    else:
        spans = stretches_of(source.sampling, source.on_gpu)
        by_stretch = parallel_map(partial(_averaged, source), spans)
    ranges = reduced_ranges(links, by_stretch, source.sampling, parallel_map)
    origin = "the file's pseudoranges"
    if orbits and period:
        ranges = _with_whole_wraps(source, ranges, orbits, period)
        origin = f"{origin}, unwrapped with {orbits.orbits.name}"
    return ChosenDelays(fit_ranges(ranges, source.sampling, parallel_map), origin)


def _averaged(source: ReadableRecord, span: Run) -> list[Averages]:
    """All links are read together, since a file may keep them in one dataset."""
    keys = [(RANGES, link) for link in _ranged_links(source)]
    return average(source.rows(keys, *span), span[0], source.sampling)


class _Unwrapped(NamedTuple):
    """A stretch of each link's pseudoranges, which no longer jump by a wrap."""

    averages: list[Averages]
    # By link: the seconds by which the first and the last exceed what was expected, or NaN.
    surpluses: np.ndarray


def _unwrapped(
    source: ReadableRecord, ranging: Ranging, orbits: DelayedOrbits, span: Run
) -> _Unwrapped:
    """Follow each link's ranges from the wrap nearest to the orbits and the time correlations."""
    (t0, fs, _), links = source.sampling, _ranged_links(source)
    period = cast(float, ranging.ambiguity)
    keys = [(RANGES, link) for link in links]
    table = source.read(keys, span[0], np.empty((len(keys), span[1] - span[0])))
    present = np.isfinite(table) & (table != 0)
    ends = np.full((len(links), 2), np.nan)
    if (samples := np.flatnonzero(present.any(axis=0))).size:
        times = t0 + (span[0] + samples) / fs
        light_times = orbits(times)
    for number in np.flatnonzero(present.any(axis=1)).tolist():
        link, ranges, good = links[number], table[number], present[number]
        lead = clock_lead(ranging.time_correlations, link, times)
        expected = (light_times[LINKS.index(link)] + lead)[good[samples]]
        ranges[good] = followed_from(expected, ranges[good], period)
        ends[number] = (ranges[good] - expected)[[0, -1]]
    return _Unwrapped(average(list(table), span[0], source.sampling), ends)


def followed_from(expected: np.ndarray, ranges: np.ndarray, period: float) -> np.ndarray:
    """Wrapped ranges without their jumps, from the wrap nearest to the first that is expected."""
    surpluses = np.unwrap(np.append(0.0, ranges - expected), period=period)[1:]
    return np.asarray(ranges + np.round((expected + surpluses - ranges) / period) * period)


def clock_lead(ground: TimeCorrelations | None, link: str, times: np.ndarray) -> Any:
    """The seconds by which the ground finds the receiver's clock ahead of the sender's, or 0."""
    if ground is None:
        return 0.0
    leads = ground.offsets[int(link[0]) - 1] - ground.offsets[int(link[1]) - 1]
    known = np.isfinite(leads)
    return np.interp(times, ground.times[known], leads[known]) if known.any() else 0.0


def _continued(stretches: Iterable[_Unwrapped], period: float) -> Iterator[list[Averages]]:
    """Move each stretch by the whole wraps that join it to the one before."""
    before: Any = 0.0
    for averages, surpluses in stretches:
        first, last = surpluses.T
        shifts = np.nan_to_num(np.round((before - first) / period) * period)
        for own, shift in zip(averages, shifts, strict=True):
            own.blocks.means[:] += shift
        before = np.where(np.isnan(last), before, last + shifts)
        yield averages


def _mismatch(source: ReadableRecord, delays: LinkFunction) -> np.ndarray:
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
    if np.abs(errors).max() <= TOLERABLE_ERROR:
        return ()
    return (f"{_conflict(what, errors)}. Unless the pseudoranges are at fault, do without them",)


def _conflict(what: str, errors: np.ndarray) -> str:
    return (
        f"the {what} differ from the file's pseudoranges by {np.abs(errors).max():.2g} s, enough "
        "to leave laser noise"
    )


def _with_whole_wraps(
    source: ReadableRecord, ranges: dict[str, LinkRanges], orbits: DelayedOrbits, period: float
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
            wraps, are_known = whole_wraps(source, span, fit, orbits, period)
            if not are_known:
                warn(
                    "the laser noise does not tell how often the clocks' offsets wrap the "
                    "pseudoranges, so the nearest wraps are taken. If laser noise stays, give the "
                    "delays another way"
                )
            for link, own in ranges.items():
                own.blocks.means[inside[link]] += wraps[LINKS.index(link)]
    return {
        link: with_breaks(link, own.blocks, own.outliers, sampling) for link, own in ranges.items()
    }


def whole_wraps(
    source: ReadableRecord, span: Run, fit: RangeCalibration, orbits: DelayedOrbits, period: float
) -> tuple[np.ndarray, bool]:
    """What to add to each link's pseudoranges once they no longer jump, and whether that is known.

    The orbits settle all but the clocks' two differences. The ground knows those only to about one
    wrap, so the laser noise decides, in a record that is long enough to show it.
    """
    t0, fs, _ = source.sampling
    middle = np.array([t0 + sum(span) / fs / 2])
    surplus = dict(zip(LINKS, (fit(middle) - orbits(middle))[:, 0], strict=True))
    leads = {"1": 0.0, "2": -surplus["12"], "3": -surplus["13"]}
    closing = np.round([(leads[k[0]] - leads[k[1]] - surplus[k]) / period for k in LINKS]) * period
    data = clean_stretch(source.with_delays(fit.plus(closing)), span)
    wraps = None if data is None else clock_wraps(data, period)
    are_synchronised = max(map(abs, leads.values())) < period / 2
    if wraps is None:
        return closing, data is None and are_synchronised
    return closing + wraps, True

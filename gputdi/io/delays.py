"""Chooses where a file's delays come from: its pseudoranges, orbits, or what the user gave."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import DataWarning, InputError
from gputdi.ground import limits
from gputdi.ground.aliases import Delays, LinkFunction
from gputdi.ground.checks import DELAY_DIGITS
from gputdi.io.recording import RANGES, Recording
from gputdi.model.orbits import Orbits, unchecked_light_times, unchecked_rates
from gputdi.pipeline.clocks import ARMS_AGREE
from gputdi.pipeline.diagnosis import clean_stretch, clock_wraps
from gputdi.records.ranging import TOLERABLE_ERROR, SmoothRanges, block_length, fit_ranges
from gputdi.records.tables import link_series

_PIECE, _PROBES, _AVERAGED = 1 << 17, 5, 32
# In seconds. The two ways differ from the orbits' by more than this only if the clocks differ.
_UNSYNCHRONISED = 1e-5


@dataclass(frozen=True)
class Lagging:
    """Orbits as they show in data that an anti-alias filter has delayed."""

    orbits: Orbits
    seconds: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        # The stamps must be covered. A spline holds for the few seconds before its first sample.
        self.orbits(np.array([times.min(), times.max()]))
        return unchecked_light_times(self.orbits, times - self.seconds)

    def rates(self, times: np.ndarray) -> np.ndarray:
        return unchecked_rates(self.orbits, times - self.seconds)


def with_given_delays(recording: Recording, delays: Delays) -> Recording:
    if callable(delays):
        function, source = delays, "a function"
    else:
        series = link_series("delays", delays, 1, limits.DELAY, LINKS, DELAY_DIGITS, partial=True)
        delays = constants = {link: float(value) for link, value in series.items()}
        column = np.array([[constants.get(link, np.nan)] for link in LINKS])
        function, source = lambda times: column + 0 * times, f"constants: {constants}"
    wrapped = recording.layout.ambiguity
    doubts = () if wrapped else _doubts("given delays", _mismatch(recording, function))
    return replace(recording, delays=delays, delay_source=source, doubts=doubts)


def with_own_delays(recording: Recording, orbits: Orbits | None, prefer_ranges: bool) -> Recording:
    layout = recording.layout
    lagging = Lagging(orbits, layout.metadata["filter_delay"]) if orbits else None
    if lagging is None or (layout.pseudoranges and (prefer_ranges or layout.ambiguity)):
        return _with_ranges(recording, lagging)
    errors = _mismatch(recording, lagging)
    arms, clocks = (np.abs(errors + sign * errors[::-1]).max() / 2 for sign in (1, -1))
    if arms < ARMS_AGREE and clocks > max(_UNSYNCHRONISED, arms):
        # The orbits are right, but only the pseudoranges know what the clocks add.
        return _with_ranges(recording, lagging)
    doubts = _doubts("orbits' delays", errors)
    return replace(recording, delays=lagging, delay_source=lagging.orbits.name, doubts=doubts)


def _with_ranges(recording: Recording, orbits: Lagging | None) -> Recording:
    """One fit to the whole file, so that no result depends on the span or the chunks."""
    layout, remedy = recording.layout, "Pass an orbit file with --orbits (orbits= in Python)"
    if not layout.pseudoranges:
        raise InputError(
            f"it holds no delays or pseudoranges. {remedy}, or constants with --delays"
        )
    if layout.ambiguity and not orbits:
        raise InputError(f"its pseudoranges wrap, as prn_ambiguity is set. {remedy} to unwrap them")
    block, gapped = block_length(layout.sampling), set[str]()

    def pieces(link: str) -> Iterator[np.ndarray]:
        found = recording.pieces((RANGES, link), block * -(-_PIECE // block))
        for piece in (
            _unwrapped(found, link, recording, orbits) if orbits and layout.ambiguity else found
        ):
            if not np.isfinite(piece).all():
                gapped.add(link)
            yield piece

    fit = fit_ranges(
        {link: pieces(link) for name, link in recording.rows if name == RANGES}, layout.sampling
    )
    recording = replace(
        recording,
        delays=fit,
        delay_source="the file's pseudoranges",
        unranged=tuple(sorted(gapped)),
    )
    if not (orbits and layout.ambiguity):
        return recording
    fit = fit.plus(_whole_wraps(recording, orbits, layout.ambiguity))
    source = f"{recording.delay_source}, unwrapped with {orbits.orbits.name}"
    return replace(recording, delays=fit, delay_source=source)


def _unwrapped(
    pieces: Iterator[np.ndarray], link: str, recording: Recording, orbits: Lagging
) -> Iterator[np.ndarray]:
    """Each link is followed from the wrap that is nearest to what the ground and the orbits say."""
    (t0, fs, _), ground = recording.sampling, recording.layout.arguments.get("time_correlations")
    start, surplus, period = 0, 0.0, cast(float, recording.layout.ambiguity)
    for ranges in pieces:
        if (good := np.flatnonzero(np.isfinite(ranges))).size:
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
            ranges[good], surplus = ranges[good] + wraps * period, surpluses[-1]
        start += ranges.size
        yield ranges


def _mismatch(recording: Recording, delays: LinkFunction) -> np.ndarray:
    """The pseudoranges less these delays, at a few times; 0 where either is unknown."""
    (t0, fs, size), errors = recording.sampling, np.zeros((6, _PROBES))
    keys = [(RANGES, link) for link in LINKS if (RANGES, link) in recording.rows]
    count = min(_AVERAGED, size)
    for column, start in enumerate(
        np.linspace(0, size - count, _PROBES).astype(int).tolist() * bool(keys)
    ):
        try:
            expected = np.asarray(delays(t0 + (start + np.arange(count)) / fs))
        except InputError:
            continue  # orbits need only cover the span that is processed, which is checked then
        if expected.shape == (6, count):
            for (_, link), row in zip(
                keys, recording.read(keys, start, np.empty((len(keys), count))), strict=True
            ):
                errors[LINKS.index(link), column] = np.median(row - expected[LINKS.index(link)])
    return np.nan_to_num(errors, posinf=0.0, neginf=0.0)


def _doubts(what: str, errors: np.ndarray) -> tuple[str, ...]:
    if (worst := np.abs(errors).max()) <= TOLERABLE_ERROR:
        return ()
    return (
        f"the {what} differ from the file's pseudoranges by {worst:.2g} s, enough to leave laser "
        "noise. Unless the pseudoranges are at fault, do without them",
    )


def _whole_wraps(recording: Recording, orbits: Lagging, period: float) -> np.ndarray:
    """What must be added to each link's pseudoranges, once they no longer jump.

    The orbits settle all but the clocks' two differences. The ground knows those only to about one
    wrap, so the laser noise decides, in a record that is long enough to show it.
    """
    fit, (t0, fs, size) = cast(SmoothRanges, recording.delays), recording.sampling
    middle = np.array([t0 + size / fs / 2])
    surplus = dict(zip(LINKS, (fit(middle) - orbits(middle))[:, 0], strict=True))
    leads = {"1": 0.0, "2": -surplus["12"], "3": -surplus["13"]}
    closing = np.round([(leads[k[0]] - leads[k[1]] - surplus[k]) / period for k in LINKS]) * period
    data = clean_stretch(replace(recording.keeping(False, False), delays=fit.plus(closing)))
    wraps = np.zeros(6) if data is None else clock_wraps(data, period)
    if wraps is None:
        warnings.warn(
            "the laser noise does not tell how often the clocks' offsets wrap the pseudoranges, so "
            "the nearest wraps are taken. If laser noise stays, give the delays another way",
            DataWarning,
            stacklevel=6,
        )
    return closing if wraps is None else closing + wraps

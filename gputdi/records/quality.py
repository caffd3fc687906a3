"""What is known of a record's quality: its events, its segments, and the map of its check."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Event(NamedTuple):
    """Something that happened in a record, from `start` to `stop` in seconds.

    | kind | place | size |
    | --- | --- | --- |
    | "transient" | the combinations that show it | its peak, in standard deviations |
    | "readout fault" | the link or the benches | its peak in TDI, in standard deviations |
    | "excess noise" | the combinations that show it | its amplitude over the floor |
    | "frequency plan switch" | the beat notes that move | the largest move, in Hz |
    | "stuck stream" | the streams and links | the number of samples |
    | "flipped sign" | the streams and links | the number of samples |
    | "clock reset" | the spacecraft | the jump, in seconds |
    | "range jump" | the link | the jump, in seconds |
    | "range outlier" | the link | the number of samples |
    | "angle outlier" | the stream and the bench | the number of samples |
    | "time correlation outlier" | the spacecraft | the error, in seconds |
    | "settling" | the fit of a stream that has too few data yet | NaN |
    | "late packet" | all streams | the number of samples |
    """

    kind: str
    start: float
    stop: float
    place: str
    size: float


READOUT_FAULT = "readout fault"
# In seconds: the rounding of the times at which two parts meet.
_TOUCHING = 1e-3
# In Hz. The lowest edge is above the Galactic foreground, and the highest within L1's passband.
FLOOR_BANDS = (0.006, 0.02, 0.06, 0.14)


class Segment(NamedTuple):
    """A stretch of a result from `start` to `stop` in seconds.

    A segment ends at a long gap, at a clock reset, and where excess noise begins or ends.

    `combinations` names the series that have data in it. `floor_ratios` holds their amplitude
    spectrum over the expected one, for 6 to 20, 20 to 60 and 60 to 140 mHz. A ratio is NaN where
    the segment is too short, or the sampling too slow, to tell.
    """

    start: float
    stop: float
    combinations: tuple[str, ...]
    floor_ratios: tuple[float, ...]


AT_THE_FLOOR = "at the floor"
ABOVE = "above"
NOT_JUDGED = "not judged"
VERDICTS = (AT_THE_FLOOR, ABOVE, NOT_JUDGED)


class Patch(NamedTuple):
    """A part of one combination, from `start` to `stop` in seconds and `low` to `high` in Hz.

    `verdict` is "at the floor", "above" or "not judged". `ratio` is the amplitude spectrum over
    the expected one, or NaN where it could not be measured.
    """

    combination: str
    start: float
    stop: float
    low: float
    high: float
    verdict: str
    ratio: float


class Findings(NamedTuple):
    """All that the check of a result found."""

    events: tuple[Event, ...] = ()
    segments: tuple[Segment, ...] = ()
    floor_map: tuple[Patch, ...] = ()


def joined_findings(parts: Iterable[Findings]) -> Findings:
    """The findings of all the parts. Events of one kind and place that touch are one event."""
    events, segments, patches = (
        list(dict.fromkeys(each for own in column for each in own))
        for column in zip(Findings(), *parts, strict=True)
    )
    joined = list[Event]()
    for event in sorted(events, key=lambda each: (each.kind, each.place, each.start)):
        last = joined[-1] if joined else None
        if (
            last
            and (last.kind, last.place) == (event.kind, event.place)
            and event.start <= last.stop + _TOUCHING
        ):
            size = max(last.size, event.size, key=abs)
            joined[-1] = last._replace(stop=max(last.stop, event.stop), size=size)
        else:
            joined.append(event)
    joined.sort(key=lambda each: each.start)
    patches.sort(key=lambda each: (each.combination, each.low, each.start))
    return Findings(tuple(joined), tuple(sorted(segments)), tuple(patches))


def shares_of(patches: Sequence[Patch]) -> dict[str, float]:
    """The share of each verdict, with every second of every combination and band weighted alike."""
    seconds = dict.fromkeys(VERDICTS, 0.0)
    for patch in patches:
        seconds[patch.verdict] += patch.stop - patch.start
    total = sum(seconds.values())
    if not total:
        return seconds | {NOT_JUDGED: 1.0}
    return {verdict: own / total for verdict, own in seconds.items()}

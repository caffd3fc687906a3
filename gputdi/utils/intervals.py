"""Sets of samples, as sorted lists of (start, stop)."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

Run = tuple[int, int]


def merged(runs: Iterable[Run], bridge: float = 0) -> list[Run]:
    """The union of the runs, with the holes of up to `bridge` samples closed."""
    found: list[Run] = []
    for start, stop in sorted(runs):
        if found and start - found[-1][1] <= bridge:
            found[-1] = found[-1][0], max(stop, found[-1][1])
        elif stop > start:
            found.append((start, stop))
    return found


def within(runs: Iterable[Run], span: Run) -> list[Run]:
    """The parts of the runs that lie in a span."""
    clipped = ((max(start, span[0]), min(stop, span[1])) for start, stop in runs)
    return [(start, stop) for start, stop in clipped if stop > start]


def meets(span: tuple[float, float], others: Iterable[tuple[float, float]]) -> bool:
    """Whether a span of samples, or of times, overlaps any of the others."""
    return any(span[0] < stop and start < span[1] for start, stop in others)


def complement(runs: Iterable[Run], span: Run) -> list[Run]:
    """The parts of a span that none of the runs covers."""
    edges = [span[0], *(edge for run in merged(within(runs, span)) for edge in run), span[1]]
    return within(zip(edges[::2], edges[1::2], strict=True), span)


def without(runs: Iterable[Run], holes: Sequence[Run]) -> list[Run]:
    """The runs, with the holes cut out of them."""
    return [part for run in runs for part in complement(holes, run)]


def pieces_of(span: Run, length: int) -> list[Run]:
    """The span, cut into runs of `length` samples. The last may be shorter."""
    return [(start, min(start + length, span[1])) for start in range(*span, length)]


def stretches(
    runs_by_row: Mapping[str, Sequence[Run]], least_gap: float, cuts: Iterable[int] = ()
) -> list[tuple[Run, tuple[str, ...]]]:
    """The stretches in which the same rows have data, each with the names of those rows.

    Gaps shorter than `least_gap` are ignored, and so are the stretches that short which arise
    because rows stop a little apart. A stretch also ends at each of the `cuts`.
    """
    whole = {name: merged(runs, least_gap) for name, runs in runs_by_row.items()}
    edges = sorted({*cuts, *(edge for runs in whole.values() for run in runs for edge in run)})
    found = [
        ((low, high), tuple(k for k, runs in whole.items() if any(a <= low < b for a, b in runs)))
        for low, high in pairwise(edges)
    ]
    lit = [each for each in found if each[1]]
    return [each for each in lit if each[0][1] - each[0][0] > least_gap] or lit

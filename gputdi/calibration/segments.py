"""Finds when each link has light, and so the stretches in which the instrument stays the same."""

from collections.abc import Iterator
from functools import partial

from gputdi.algebra.paths import LINKS
from gputdi.calibration.overview import Overview
from gputdi.calibration.source import PIECE, ParallelMap, Source
from gputdi.records.measurements import streams_of
from gputdi.records.streams import RowKey
from gputdi.utils.arrays import Array, namespace, runs_of
from gputdi.utils.intervals import Run, stretches

# In seconds. A link that is dark for longer has to be acquired again, and may come back changed.
LONG_GAP = 60.0


def lit_runs(source: Source, overview: Overview, parallel_map: ParallelMap) -> dict[str, list[Run]]:
    """By link, the samples at which its science beat note is measured."""
    carrier = next(iter(streams_of(overview.probe)))
    keys = [(carrier, link) for link in LINKS]
    found = parallel_map(partial(_measured_runs, source, overview.span), keys)
    return dict(zip(LINKS, found, strict=True))


def _measured_runs(source: Source, span: Run, key: RowKey) -> list[Run]:
    def masks(zeros_count: bool) -> Iterator[Array]:
        for low in range(*span, PIECE):
            row = source.row(key, low, min(low + PIECE, span[1]))
            yield namespace(row).isfinite(row) & (zeros_count or row != 0)

    if key not in source.keys:
        return []
    # A locked beat note may be zero throughout.
    runs = runs_of(masks(False)) or runs_of(masks(True))
    return [(span[0] + low, span[0] + high) for low, high in runs]


def steady_stretches(lit: dict[str, list[Run]], overview: Overview) -> list[tuple[Run, int]]:
    """The stretches between long gaps, changes of the lit links and resets, with their epochs."""
    cuts = [edge for epoch in overview.epochs for edge in epoch.span]
    return [
        (run, number)
        for run, _ in stretches(lit, LONG_GAP * overview.probe.fs, cuts)
        for number, epoch in enumerate(overview.epochs)
        if epoch.span[0] <= run[0] < epoch.span[1]
    ]

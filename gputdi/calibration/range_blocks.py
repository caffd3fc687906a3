"""Averages a link's pseudoranges over blocks, without their outliers."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gputdi.records.delay_table import Sampling, bridged
from gputdi.utils.arrays import Array, namespace, to_host
from gputdi.utils.intervals import pieces_of
from gputdi.utils.robust import OUTLIER_SIGMAS, centre_and_spread, row_medians
from gputdi.utils.row_kernels import stacked_samples
from gputdi.utils.summary import RowSummary

# Over this many seconds, a range is a straight line to a small fraction of its noise.
_BLOCK_SECONDS = 128.0
# In seconds (15 m). A smaller error of one sample is lost in its block, however quiet the data.
_HARMLESS = 5e-8
_PIECE = 1 << 19
# A GPU's host pays for each operation, whatever its size. So many pieces take 50 MB.
_PIECES_ON_A_GPU = 12
# So many steps of a piece give their spread to 3%.
_PROBES = 2048


class Blocks(NamedTuple):
    """The blocks that have data. Positions count samples from the record's start."""

    centres: np.ndarray
    means: np.ndarray  # seconds
    counts: np.ndarray
    firsts: np.ndarray  # the first and the last sample that were kept
    lasts: np.ndarray

    def part(self, kept: slice | np.ndarray) -> "Blocks":
        return Blocks._make(column[kept] for column in self)


def block_length(sampling: Sampling) -> int:
    """The samples over which pseudoranges are averaged before they are fitted."""
    return max(min(round(_BLOCK_SECONDS * sampling.fs), sampling.size // 64), 1)


def stretch_length(sampling: Sampling, on_gpu: bool) -> int:
    """The samples that `average` should be given at a time."""
    return _piece_length(sampling) * (_PIECES_ON_A_GPU if on_gpu else 1)


def _piece_length(sampling: Sampling) -> int:
    """The samples that share one threshold for outliers, which are whole blocks."""
    return -(-_PIECE // block_length(sampling)) * block_length(sampling)


@np.errstate(invalid="ignore", over="ignore")
def average(stretches: Iterable[Array], sampling: Sampling) -> tuple[Blocks, np.ndarray]:
    """The blocks, and the samples that were outliers. NaN and zero both mean missing.

    The stretches are consecutive, and all but the last have the `stretch_length`.
    """
    start = 0
    found = []
    outliers = [np.zeros(0, int)]
    for stretch in stretches:
        spans = pieces_of((0, stretch.size), _piece_length(sampling))
        for _, alike in groupby((stretch[low:high] for low, high in spans), len):
            pieces = list(alike)
            for blocks, wild in _averaged(pieces, start, block_length(sampling)):
                found.append(blocks._replace(counts=blocks.counts.astype(np.int32)))
                outliers.append(wild)
            start += sum(map(len, pieces))
    return Blocks._make(map(np.concatenate, zip(*found, strict=True))), np.concatenate(outliers)


def _averaged(pieces: list[Array], first: int, length: int) -> Iterator[tuple[Blocks, np.ndarray]]:
    """The blocks and the outliers of consecutive pieces of one size, from the sample `first`."""
    size, summary = pieces[0].size, RowSummary(pieces, (), length)
    if any(map(summary.has_zeros, range(len(pieces)))):
        pieces = [namespace(piece).where(piece == 0, np.nan, piece) for piece in pieces]
        summary = RowSummary(pieces, (), length)
    for number, (slope, spread) in enumerate(_typical_steps(pieces)):
        start = first + number * size
        starts = np.arange(start, start + size, length)
        limit = max(OUTLIER_SIGMAS * spread, _HARMLESS) if spread > 0 else _HARMLESS
        least, largest = summary.step_extremes(number)
        if slope - limit < least <= largest < slope + limit:
            counts = np.minimum(start + size - starts, length)
            means = summary.block_sums(number) / counts
            blocks = Blocks(starts + (counts - 1) / 2, means, counts, starts, starts + counts - 1)
            yield blocks, starts[:0]
        else:
            rows = np.append(to_host(pieces[number]), np.full(-size % length, np.nan))
            slope = float(np.nan_to_num(slope))
            blocks, wild = _without_outliers(rows.reshape(-1, length), starts, slope, limit)
            yield blocks, start + wild


def _typical_steps(pieces: list[Array]) -> Iterator[tuple[float, float]]:
    """Each piece's median change from a sample to the next, and its spread."""
    later, earlier = [piece[1:] for piece in pieces], [piece[:-1] for piece in pieces]
    probes = slice(None, None, pieces[0].size // _PROBES | 1)
    for number, steps in enumerate(to_host(stacked_samples(later, probes, earlier))):
        enough = np.count_nonzero(np.isfinite(steps)) >= _PROBES // 4
        yield centre_and_spread(steps if enough else later[number] - earlier[number])


def _without_outliers(
    rows: np.ndarray, starts: np.ndarray, slope: float, limit: float
) -> tuple[Blocks, np.ndarray]:
    present = np.isfinite(rows) & (rows != 0)
    position = np.arange(rows.shape[1])
    rows = np.where(present, rows, np.nan)
    residuals = rows - slope * position
    residuals -= row_medians(residuals)[:, None]
    if half := rows.shape[1] // 2:
        # The slope changes along a piece, so each block corrects it.
        slopes = row_medians(residuals[:, -half:] - residuals[:, :half]) / (position.size - half)
        # A block that a gap has half emptied takes its neighbours' slope.
        corrected = residuals - bridged(slopes[None]).T * position
        corrected -= row_medians(corrected)[:, None]
        better = (np.abs(corrected) <= limit).sum(1) > (np.abs(residuals) <= limit).sum(1)
        residuals[better] = corrected[better]
    kept = np.abs(residuals) <= limit
    counts = kept.sum(axis=1)
    blocks = Blocks(
        starts + kept @ position / np.maximum(counts, 1),
        np.where(kept, rows, 0.0).sum(axis=1) / np.maximum(counts, 1),
        counts,
        starts + kept.argmax(axis=1),
        starts + position[-1] - kept[:, ::-1].argmax(axis=1),
    )
    return blocks.part(counts > 0), np.flatnonzero(present & ~kept)

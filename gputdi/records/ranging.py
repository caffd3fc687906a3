"""Smooth delays from noisy pseudoranges."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import DataWarning, InputError
from gputdi.ground.arrays import Array, moved, namespace, to_host
from gputdi.records.tables import Sampling

# Knots this many seconds apart follow orbits and clock drift, and stay below the science band.
_KNOT_SPACING = 2e4
_BLOCK_SECONDS = 128.0
# A quintic through less than this many seconds would follow the ranging noise.
_QUINTIC_SPAN = 2000.0
# Delays this wrong (30 m) leave laser noise near LISA's floor.
TOLERABLE_ERROR = 1e-7


@dataclass(frozen=True)
class SmoothRanges:
    """Delays in seconds as a function of time: a constant and a spline for each link."""

    t0: float
    constants: tuple[float, ...]
    splines: tuple[Any, ...]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        # Outside its own data a link keeps its last value, where a polynomial would run away.
        return np.array(
            [
                constant + spline(np.clip(times - self.t0, spline.t[0], spline.t[-1]))
                for constant, spline in zip(self.constants, self.splines, strict=True)
            ]
        )


def block_length(record: Sampling) -> int:
    """Samples to average before the fit. Pieces of a record must be multiples of it."""
    return max(min(round(_BLOCK_SECONDS * record.fs), record.size // 64), 1)


def fit_ranges(pieces_by_link: Iterable[Iterable[Array]], record: Sampling) -> SmoothRanges:
    """Fit each link's pseudoranges, given as consecutive pieces that may have gaps."""
    constants, splines = [], []
    length = block_length(record)
    for link, pieces in zip(LINKS, pieces_by_link, strict=True):
        counts, centres, means = np.hstack([_block_means(piece, length) for piece in pieces])
        starts = np.arange(counts.size) * length
        good = counts > 0
        if not good.any():
            raise InputError(
                f"the pseudoranges of link {link} have no finite sample. Give the delays another "
                "way, such as from an orbit file"
            )
        times = (starts + centres)[good] / record.fs
        constants.append(float(np.median(means[good])))
        values = means[good] - constants[-1]
        span = (starts[good][0] - 1) / record.fs, (starts[good][-1] + length) / record.fs
        splines.append(_fit(times, values, counts[good], span))
        if (worst := np.abs(splines[-1](times) - values).max()) > TOLERABLE_ERROR:
            warnings.warn(
                f"the pseudoranges of link {link} stray {worst:.2g} s from a smooth curve, enough "
                "to leave laser noise. Mark jumps and outliers as NaN, or take the delays from "
                "an orbit file",
                DataWarning,
                stacklevel=3,
            )
    return SmoothRanges(record.t0, tuple(constants), tuple(splines))


def _block_means(piece: Array, length: int) -> np.ndarray:
    """For each block: the number of finite samples, their mean position, and their mean."""
    xp = namespace(piece)
    blocks = xp.full(-(-piece.size // length) * length, np.nan)
    blocks[: piece.size] = piece
    blocks = blocks.reshape(-1, length)
    good = xp.isfinite(blocks)
    counts = good.sum(axis=1).astype(np.float64)
    sums = (good * xp.arange(length)).sum(axis=1), xp.where(good, blocks, 0.0).sum(axis=1)
    return to_host(xp.stack([counts, *(total / xp.maximum(counts, 1) for total in sums)]))


def _fit(
    times: np.ndarray, values: np.ndarray, counts: np.ndarray, span: tuple[float, float]
) -> Any:
    from scipy.interpolate import BSpline, make_lsq_spline

    if times.size == 1:
        return BSpline(span, values, 0)
    duration = times[-1] - times[0]
    degree = min(5 if duration > _QUINTIC_SPAN else 3, times.size - 1)
    # Knots are spread evenly over the data, not over time, so that none is left in a gap.
    covered = times.size * np.median(np.diff(times))
    pieces = max(min(round(covered / _KNOT_SPACING), times.size // 12), 1)
    inner = times[np.arange(1, pieces) * times.size // pieces]
    knots = np.concatenate([[span[0]] * (degree + 1), inner, [span[1]] * (degree + 1)])
    return make_lsq_spline(times, values, knots, degree, w=np.sqrt(counts))


def without_unranged(stream: Array, pseudoranges: Array) -> Array:
    """A link's stream with NaN where its pseudorange is missing, so that no gap is papered over."""
    xp = namespace(stream)
    ranged = xp.isfinite(moved(pseudoranges, xp))
    return stream if bool(ranged.all()) else xp.where(ranged, stream, np.nan)

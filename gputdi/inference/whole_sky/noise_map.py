"""Measures the noise of a residual in blocks of a few days."""

import math
from collections.abc import Iterator

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.noise.changing import BlockPowers, ChangingNoise
from gputdi.inference.noise.covariance import Covariance, WhiteningTable
from gputdi.inference.residual import Residual, is_injection
from gputdi.inference.views.spectrogram import usable_wide_view
from gputdi.inference.views.wide import WideView
from gputdi.spectra.tapers import SHORTEST_RAMP

# In seconds: about the length of a block. The foreground takes weeks to change.
_BLOCK = 2.5 * 86400
# A band spans at least this ratio of frequencies, over which it spreads a line.
_LEAST_RATIO = 1.05
# Over all blocks it holds at least so many bins, which gives its level to 7%.
_LEAST_BINS = 200


def measured_noise(residual: Residual, model: Covariance) -> ChangingNoise:
    """The noise that a residual shows outside its transients. An injection has its model's.

    The residual itself `keeps_transients`.
    """
    steady = ChangingNoise.modelled(model, residual.highest, residual.sampling.middle)
    if is_injection(residual.tdi):
        return steady
    blocks = list(_blocks(residual))
    if not blocks:
        raise InputError(
            f"a global fit needs {2 * SHORTEST_RAMP:g} s without a gap or a transient, and these "
            "data have no such stretch. Use a longer record"
        )
    # Above this band interpolation may have left laser noise. The model's shape stays there, so
    # that each fit sees the excess and keeps out of it.
    fullest = max(blocks, key=lambda block: sum(stop - start for start, stop in block.runs))
    low, high = usable_wide_view(fullest, model, math.inf).table.f[[0, -1]]
    table = steady.table.up_to(high)
    table = WhiteningTable(table.f[table.f >= low], table.whiteners[table.f >= low])

    seconds = sum(stop - start for block in blocks for start, stop in block.runs) / residual.tdi.fs
    edges = _band_edges(
        table.f[0], table.f[-1], _LEAST_BINS / seconds, 1 / fullest.sampling.duration
    )
    measured = []
    for block in blocks:
        start, fs, _ = block.sampling
        view = WideView.of(start, fs, block.tapered(SHORTEST_RAMP), table)
        measured.append((block.sampling.middle, *_band_means(view, edges)))
    times, matrices, bins = map(np.array, zip(*measured, strict=True))
    return steady.following(BlockPowers(times, np.sqrt(edges[:-1] * edges[1:]), matrices, bins))


def _blocks(residual: Residual) -> Iterator[Residual]:
    """The blocks that have enough data, with gaps at the transients."""
    for span in residual.sampling.blocks(_BLOCK):
        block = residual.crop(*span).with_gaps_at(residual.transients)
        if block.has_long_runs:
            yield block


def _band_edges(low: float, high: float, least_width: float, bin_width: float) -> np.ndarray:
    """Rising frequencies from `low` to `high`, between any two of which lie some bins. In Hz."""
    width = max(least_width, 2 * bin_width)
    edges = [low]
    while (edge := max(edges[-1] * _LEAST_RATIO, edges[-1] + width)) + width < high:
        edges.append(edge)
    return np.array([*edges, high])


def _band_means(view: WideView, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's mean cross spectra over the model's, and the independent bins that it holds."""
    duty = float(view.taper @ view.taper) / view.length
    firsts = np.searchsorted(view.f, edges[:-1])
    counts = np.diff(firsts, append=view.f.size)
    products = view.data.T[:, :, None] * view.data.T[:, None].conj()
    # A whitened value has a mean square of 2, less what the gaps take.
    means = np.add.reduceat(products, firsts) / (2 * duty * counts[:, None, None])
    return means, duty * counts

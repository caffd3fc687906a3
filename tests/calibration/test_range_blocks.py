"""The block means of pseudoranges, through gaps, outliers and wraps, over several stretches."""

import numpy as np
import pytest

import gputdi
from gputdi.calibration import range_blocks
from gputdi.calibration.range_blocks import Averages, average, block_length, stretches_of
from gputdi.model import Orbits
from gputdi.records.delay_table import Sampling
from tests.support import files, tones

SAMPLING = Sampling(0.0, 0.25, 21_013)
LENGTH = block_length(SAMPLING)


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(range_blocks, "_PIECE", 4000)


def test_only_the_blocks_near_a_fault_are_searched(xp, monkeypatch):
    noise = 1e-9 * np.random.default_rng(0).normal(size=(2, SAMPLING.size))
    rows = 8.3 + 1e-7 * np.arange(SAMPLING.size) + noise
    wild = [0, 5000, 8 * LENGTH - 1, SAMPLING.size - 1]
    rows[1, 7990:8100], rows[1, 12_000:12_010] = np.nan, 0.0
    kept = np.isfinite(rows) & (rows != 0)
    rows[1, wild] += 1e-5
    kept[1, wild] = False
    searched, search = [], range_blocks._without_outliers
    monkeypatch.setattr(
        range_blocks, "_without_outliers", lambda own, *a: searched.extend(own) or search(own, *a)
    )

    by_stretch = [
        average([xp.asarray(row[start:stop]) for row in rows], start, SAMPLING)
        for start, stop in stretches_of(SAMPLING, xp is not np)
    ]
    assert 0 < len(searched) < 40 < SAMPLING.size / LENGTH / 10
    for number, parts in enumerate(zip(*by_stretch, strict=True)):
        blocks, outliers = Averages.joined(parts)
        samples = np.flatnonzero(kept[number])
        counts = np.bincount(samples // LENGTH)
        sums = np.bincount(samples // LENGTH, rows[number, samples])
        assert sorted(outliers) == sorted(wild) * number
        assert blocks.counts.tolist() == counts[counts > 0].tolist()
        np.testing.assert_allclose(blocks.means * blocks.counts, sums[counts > 0], rtol=1e-14)


def test_wraps_are_followed_from_stretch_to_stretch(tmp_path, monkeypatch):
    """A clock drifts by three wraps from what the orbits expect, and one stretch is empty."""
    monkeypatch.setattr(range_blocks, "_PIECE", 500)
    monkeypatch.setattr("gputdi.calibration.delays.whole_wraps", lambda *_: (np.zeros(6), True))
    orbits, period = Orbits.keplerian(), 1e-3
    data = tones.totals(tones.Arms(1e-3), 6000)
    leads = np.outer([1, 0, -1, 1, 0, -1], np.linspace(0, 3 * period, data.size))
    true = orbits(data.times) + leads
    ranges = true % period
    ranges[:, 2000:2600] = np.nan
    path = files.write_instrument(tmp_path / "in.h5", data, 1, ranges, prn_ambiguity=299792.458)
    found = gputdi.read(path, orbits=orbits).delays(data.times)
    np.testing.assert_allclose(found, true, rtol=0, atol=1e-10)

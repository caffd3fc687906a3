"""The prior on the sky, and the catalogue in the crowded part of a galaxy."""

import numpy as np
import pytest

import gputdi
from benchmarks.catalogue import population, snrs_in, with_binaries
from gputdi.inference import find_binaries
from gputdi.inference.sources.galactic.catalogue import rounds
from gputdi.model import Flaw, Instrument, Noise
from gputdi.model.galaxy import sky_penalty, sky_pull, trace_the_galaxy

DAY = 86400.0


def isotropic(count):
    random = np.random.default_rng(0)
    return np.column_stack(
        [random.uniform(0, 2 * np.pi, count), np.arcsin(random.uniform(-1, 1, count))]
    )


def ecliptic(longitudes, latitudes):
    """The skies of galactic coordinates in degrees."""
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(longitudes, latitudes, unit="deg", frame="galactic").barycentricmeanecliptic
    return np.column_stack([sky.lon.rad, sky.lat.rad])


def test_the_prior_is_a_density_that_peaks_at_astropys_galactic_centre():
    skies = isotropic(1_000_000)
    assert np.exp(-sky_penalty(skies) / 2).mean() == pytest.approx(1, abs=0.03)
    centre, *around = sky_penalty(ecliptic([0, 0.1, -0.1, 0, 0], [0, 0, 0, 0.1, -0.1]))
    assert centre < min(around)
    in_plane, above, below = sky_penalty(ecliptic([60, 60, 60], [0, 10, -10]))
    assert in_plane + 1 < above == pytest.approx(below, abs=0.01)


def test_the_pull_is_the_penaltys_slope():
    skies, steps = ecliptic([3, 20, -50, 170], [2, -4, 9, 60]), 1e-6 * np.eye(2)
    slopes = (sky_penalty(skies[:, None] + steps) - sky_penalty(skies[:, None] - steps)) / 2e-6
    pulls, precisions = sky_pull(skies)
    np.testing.assert_allclose(pulls, -slopes / 2, rtol=1e-5, atol=1e-6)
    assert (np.linalg.eigvalsh(precisions) >= 0).all()


def test_the_prior_is_taken_only_for_a_sky_that_shows_the_galaxy():
    assert trace_the_galaxy(population(0)[:50, 3:5])
    assert not trace_the_galaxy(ecliptic([0, 1, 2], [0, 1, 0]))
    assert not any(trace_the_galaxy(isotropic(count)) for count in (0, 10, 100, 10_000))


@pytest.mark.slow
def test_a_narrow_band_inside_a_crowd(monkeypatch):
    gaps = [Flaw("gap", day * DAY, duration=25_200) for day in range(14, 360, 14)]
    noise = Noise(laser=0, clock=0, optical_path=7.9e-12, test_mass=2.4e-15)
    instrument = Instrument(noise=noise, foreground=1.0)
    data = gputdi.simulate(365.25 * DAY, 0.025, instrument=instrument, flaws=gaps)
    rows = population(2)
    rows = rows[np.abs(rows[:, 0] - 3.4e-3) < 2e-4]
    tdi = with_binaries(gputdi.process(data, ["A2", "E2"], clock=False), rows)
    band = 3.39e-3, 3.42e-3
    rows = rows[(rows[:, 0] > band[0]) & (rows[:, 0] < band[1])]

    found = find_binaries(tdi, band=band)
    matches = found.compare(rows)
    clear = np.flatnonzero(snrs_in(found, rows) > 10)
    assert clear.size > 80
    assert matches.purity > 0.9
    assert np.isin(clear, matches.true).mean() > 0.9
    # The test can tell: without the crowd's side bands taken out first, half as many are found.
    monkeypatch.setattr(rounds, "_CLEAR", 1000.0)
    assert len(find_binaries(tdi, band=band).compare(rows).true) < 0.6 * len(matches.true)

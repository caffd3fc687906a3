"""The noise by time and frequency, and the Galaxy's foreground that makes it change."""

from dataclasses import replace

import numpy as np
import pytest

import gputdi
from gputdi.inference import Likelihood
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.residual import Residual
from gputdi.inference.sources.merger.parameters import merger_values
from gputdi.inference.whole_sky.noise_map import measured_noise
from gputdi.model import BlackHoleBinary, Flaw, Instrument, Noise, Sky, noise_covariance
from gputdi.model.galaxy import along_the_galaxy

DAY, AE = 86400.0, ["A2", "E2"]
LISA = Instrument(noise=Noise(laser=0, clock=0))
F = np.geomspace(5e-4, 4e-3, 30)


def noise_of(tdi, channels=AE):
    residual = Residual.of(tdi, channels, keeps_transients=True)
    return measured_noise(residual, AssumedNoise(residual, None))


def plain_noise(days, channels=AE, flaws=()):
    data = gputdi.simulate(days * DAY, 0.025, instrument=LISA, seed=2, flaws=flaws)
    return gputdi.process(data, channels, clock=False)


def test_the_level_and_the_correlation_follow_a_known_change():
    """The power of A2 rises fourfold, and E2 takes on ever more of A2."""
    steady = plain_noise(80, flaws=[Flaw("gap", day * DAY, duration=DAY) for day in (17, 58)])
    share = steady.times / (80 * DAY)
    a = steady["A2"] * np.sqrt(1 + 3 * share)
    noise = noise_of(steady.replace({"A2": a, "E2": steady["E2"] + share * steady["A2"]}))
    model = noise_covariance(AE, F, LISA)[:, :1, :1].real
    for share in (0.25, 0.75):
        mixing = np.array([[np.sqrt(1 + 3 * share), 0], [share, 1]])
        measured = (noise.at(share * 80 * DAY)(F) / model).mean(axis=0)
        np.testing.assert_allclose(measured, mixing @ mixing.T, atol=0.08)


@pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
@pytest.mark.parametrize(("day", "gain"), [(25, 0.5), (75, 2.0)])
def test_a_mergers_own_fit_takes_the_noise_of_its_season(day, gain):
    source = BlackHoleBinary(
        mass1=2e7, mass2=1e7, distance=100.0, merger_time=day * DAY, sky=Sky(1.0, 0.5)
    )
    steady = plain_noise(100)
    data = gputdi.simulate(100 * DAY, 0.025, instrument=LISA, seed=2, source=source)
    tdi = gputdi.process(data, AE, clock=False)
    gains = np.where(tdi.times < 50 * DAY, 0.5, 2.0)
    changing = tdi.replace({name: tdi[name] + (gains - 1) * steady[name] for name in AE})
    snrs = [Likelihood(x, AE, source).fisher(merger_values(source)).snr for x in (tdi, changing)]
    assert snrs[0] / snrs[1] == pytest.approx(gain, rel=0.1)


def test_a_line_counts_as_noise_and_a_glitch_does_not():
    tdi = plain_noise(10, flaws=[Flaw("kick", 4.2 * DAY, link="12", size=1e-9)])
    model = noise_covariance(AE, F, LISA)[:, 0, 0].real
    # As much power as the noise has in 0.1 mHz.
    power = 1e-4 * np.interp(2e-3, F, model) * tdi.laser_frequency**2
    line = np.sqrt(2 * power) * np.sin(2 * np.pi * 2e-3 * tdi.times)
    noise = noise_of(tdi.replace({"A2": tdi["A2"] + line})).at(4 * DAY)
    f = np.linspace(1.5e-3, 2.5e-3, 1000)
    excess = noise(f) / noise_covariance(AE, f, LISA)[:, :1, :1].real - np.eye(2)
    assert 1e-3 * excess[:, 0, 0].real.mean() == pytest.approx(1e-4, rel=0.6)
    assert abs(excess[:, 1, 1].real.mean()) < 0.1


def test_redundant_channels_keep_their_dependence():
    channels = ["X2", "Y2", "Z2", "A2"]
    matrices = noise_of(plain_noise(6, channels), channels).at(3 * DAY)(F)
    expected = noise_covariance(channels, F, LISA, time=3 * DAY)
    scales = expected[:, :1, :1].real
    np.testing.assert_allclose((matrices / scales).mean(0), (expected / scales).mean(0), atol=0.06)
    # A2 is (Z2 - X2) / sqrt(2).
    nothing = np.array([1, 0, -1, 2**0.5])
    assert np.abs(nothing @ matrices @ nothing / scales.ravel()).max() < 1e-9


def test_the_galaxys_directions_lie_in_its_plane_and_crowd_at_its_centre():
    from astropy.coordinates import SkyCoord

    skies = np.array([(each.longitude, each.latitude) for each in along_the_galaxy(12)])
    galactic = SkyCoord(*skies.T, unit="rad", frame="barycentricmeanecliptic").galactic
    assert np.abs(galactic.b.deg).max() < 0.1
    assert np.median(np.abs(galactic.l.wrap_at("180d").deg)) < 20


def test_a_foreground_from_the_galaxy_has_seasons():
    silent = Noise(laser=0, clock=0, optical_path=0, test_mass=0)
    isotropic = Instrument(noise=silent, foreground=1.0)
    powers = {}
    for sky in ("isotropic", "galaxy"):
        instrument = replace(isotropic, foreground_sky=sky)
        records = (
            gputdi.simulate(DAY, 0.05, t0=day * DAY, instrument=instrument)
            for day in range(0, 180, 30)
        )
        results = [gputdi.process(each, AE, clock=False) for each in records]
        powers[sky] = np.array([sum(np.nanvar(each[k]) for k in AE) for each in results])
    assert np.ptp(powers["isotropic"]) < 0.2 * powers["isotropic"].mean()
    assert powers["galaxy"].max() > 2 * powers["galaxy"].min()
    assert powers["galaxy"].mean() == pytest.approx(powers["isotropic"].mean(), rel=0.3)
    with pytest.raises(gputdi.InputError, match="foreground_sky"):
        replace(isotropic, foreground_sky="bulge")

import dataclasses
import math

import numpy as np
import pytest
from scipy import signal

import gputdi
from benchmarks import coverage
from gputdi import InputError
from gputdi.inference import Likelihood, estimate, forecast, spectrum
from gputdi.inference.sampling.diagnostics import mixing
from gputdi.model import Instrument, Monochromatic, Noise, Orbits, Sky, mission
from gputdi.model.noise import NOISE_NAMES
from gputdi.utils.arrays import to_host

DURATION = 2 * 86400
# The phase is near 0, so the posterior wraps.
LOUD = Monochromatic(amplitude=4e-21, phase=0.02)


@pytest.fixture(scope="module")
def data():
    return gputdi.simulate(fs=0.25, source=LOUD, seed=1)


@pytest.fixture(scope="module")
def tdi(data):
    return gputdi.process(data, "U16_3")


def test_the_papers_snr_and_the_closed_forms_of_fisher():
    before, after = (forecast("U16_3", Monochromatic(), clock_subtracted=c) for c in (False, True))
    assert (round(before.snr, 1), round(after.snr)) == (0.5, 17)
    expected = np.array([1, math.sqrt(3) / (math.pi * DURATION), 2]) / after.snr
    np.testing.assert_allclose(list(after.sigma.values()), expected, rtol=0.005, atol=0)
    half = forecast("U16_3", Monochromatic(), residual_clock=0.5).snr
    assert half**-2 == pytest.approx((before.snr**-2 + after.snr**-2) / 2, rel=0.01)


@pytest.mark.parametrize(("name", "frequency"), [("U16_3", 1e-3), ("A2", 2.3e-2)])
def test_without_noise_the_fit_is_the_injection(name, frequency):
    source = Monochromatic(
        frequency=frequency, phase=4.0, inclination=0.9, polarization=0.4, sky=Sky(2.0, -0.5)
    )
    silent = Instrument(noise=Noise(**dict.fromkeys(NOISE_NAMES, 0.0)))
    data = gputdi.simulate(fs=0.25, instrument=silent, source=source, t0=4e6)
    guess = dataclasses.replace(source, amplitude=1e-20, frequency=frequency + 1e-5, phase=0.0)
    fit = Likelihood(gputdi.process(data, name), name, guess, Instrument()).best_fit()
    errors = fit - [math.log(source.amplitude), frequency, source.phase]
    assert np.abs(errors * [1, DURATION, 1]).max() < 1e-3


def test_the_posterior_has_the_fisher_widths(xp, data):
    tdi = gputdi.process(data if xp is np else data.to("cuda"), "U16_3")
    result = estimate(tdi, "U16_3", LOUD, steps=400)
    assert isinstance(result.samples, xp.ndarray)
    expected = forecast("U16_3", LOUD)
    for name, sigma in expected.sigma.items():
        assert result.sigma[name] * result.snr / expected.snr == pytest.approx(sigma, 0.1, 0)
        assert result.r_hat[name] < 1.05
        assert result.effective_samples[name] > 1000
    phases = to_host(result.samples)[..., 2]
    assert np.ptp(phases) < 1  # the posterior lies across 0, and is kept in one piece
    assert [phases.mean(), phases.std()] == pytest.approx(
        [result.mean["phase"], result.sigma["phase"]]
    )
    assert 0.15 < result.acceptance < 0.6


def test_a_weak_source_has_the_posterior_of_a_grid(data):
    tdi = gputdi.process(data, "U16_3")
    options = {"residual_clock": 0.03}  # SNR near 3: a peak on a plateau
    likelihood = Likelihood(tdi, "U16_3", LOUD, **options)
    axes = [low + (np.arange(90) + 0.5) / 90 * (high - low) for low, high in likelihood.bounds]
    weights = np.exp([likelihood(np.stack(np.meshgrid(a, *axes[1:]), -1)) for a in axes[0]])
    expected = np.average(axes[0], weights=weights.sum(axis=(1, 2, 3)))
    result = estimate(tdi, "U16_3", LOUD, **options)
    assert result.sigma["ln_amplitude"] > 1
    assert result.mean["ln_amplitude"] == pytest.approx(expected, abs=0.1)


def test_emcee_can_use_the_likelihood(tdi):
    import emcee

    likelihood = Likelihood(tdi, "U16_3", LOUD)
    peak = likelihood.best_fit()
    sigma = np.array(list(likelihood.fisher(peak).sigma.values()))
    sampler = emcee.EnsembleSampler(32, 3, likelihood, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    start = peak + sigma * np.random.default_rng(0).standard_normal((32, 3))
    sampler.run_mcmc(start, 1200)
    np.testing.assert_allclose(
        sampler.get_chain(discard=200, flat=True).std(axis=0), sigma, rtol=0.1
    )
    assert isinstance(likelihood(list(peak)), float)
    assert likelihood(peak + np.array([6, 0, 0])) == -np.inf


@pytest.mark.slow
def test_intervals_cover_the_truth():
    held, errors = map(
        np.array, zip(*(coverage.draw(n, 0.125, 300) for n in range(16)), strict=True)
    )
    assert 0.75 < held.mean() < 1
    assert 0.7 < np.sqrt((errors**2).mean()) < 1.3


def test_gaps_cost_only_their_share_and_measured_noise_agrees(data, tdi):
    sci = {link: stream.copy() for link, stream in data.sci.items()}
    sci["12"][15_000:25_000] = np.nan
    whole = Likelihood(tdi, "U16_3", LOUD)
    gapped = Likelihood(gputdi.process(data.replace(sci=sci), "U16_3"), "U16_3", LOUD)
    measured = Likelihood(tdi, "U16_3", LOUD, psd="measured")
    peak = whole.best_fit()
    snr = whole.fisher(peak).snr
    assert (gapped.fisher(peak).snr / snr) ** 2 == pytest.approx(1 - 10_000 / data.size, rel=0.02)
    assert abs(gapped.best_fit()[0] - peak[0]) < 0.1
    assert measured.fisher(peak).snr == pytest.approx(snr, rel=0.15)
    sci["12"][::2000] = np.nan
    with pytest.raises(InputError, match="needs 16000 s without a gap"):
        Likelihood(gputdi.process(data.replace(sci=sci), "U16_3"), "U16_3", LOUD)


def test_the_sign_and_the_lag_of_a_file_are_undone(data, tdi):
    lagging = tdi.metadata | {"wave_sign": -1, "filter_delay": 50.0}
    flipped = gputdi.process(
        data.replace(metadata=lagging, t0=50.0), {"U": -tdi.combinations["U16_3"]}
    )
    flipped = dataclasses.replace(flipped, combinations={"U": tdi.combinations["U16_3"]})
    source, instrument = dataclasses.replace(LOUD, epoch=0.0), Instrument(orbits=Orbits.keplerian())
    expected = Likelihood(tdi, "U16_3", source, instrument).best_fit()
    errors = Likelihood(flipped, "U", source, instrument).best_fit() - expected
    assert np.abs(errors * [1, DURATION, 1]).max() < 0.02


def test_mixing_of_chains_with_a_known_memory():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4000, 20)), 0)
    r_hat, effective = mixing(chains)
    assert r_hat < 1.01
    assert effective == pytest.approx(chains.size * 0.2 / 1.8, rel=0.1)
    assert mixing(chains + np.arange(20))[0] > 2


def test_a_spectrum_uses_the_stretches_between_gaps(xp):
    series = (
        np.random.default_rng(0).standard_normal(200_000) + 1e3 * np.linspace(0, 1, 200_000) ** 2
    )
    series[70_000:70_500] = np.nan
    f, power = spectrum(xp.asarray(series), 4.0, 250)
    assert isinstance(power, xp.ndarray)
    assert float(f[0]) == 10 / 250
    assert float(power.mean()) == pytest.approx(2 / 4.0, rel=0.02)
    with pytest.raises(InputError, match="the longest such stretch is 32375 s"):
        spectrum(xp.asarray(series), 4.0, 40_000)


def test_a_slow_wave_in_a_constellation_that_turns_fast():
    """With frozen arms in the template, the amplitude would be 3% high: 500 of its errors."""
    wave = Monochromatic(frequency=4e-4, amplitude=1e-16, phase=1.0)
    data = gputdi.simulate(DURATION, 0.25, instrument=mission("tianqin"), source=wave)
    found = estimate(gputdi.process(data, "X2"), "X2", wave, steps=200)
    error = found.mean["ln_amplitude"] - math.log(wave.amplitude)
    assert abs(error) < 3 * found.sigma["ln_amplitude"] < 1e-3

"""What every model shares: the noise that it is given, its doubts, and the result that it makes."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import gputdi
from benchmarks import inference as benchmark
from gputdi import InputError, plots
from gputdi.inference import Likelihood, estimate, read_estimate
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.residual import Residual
from gputdi.inference.results.estimate import true_values
from gputdi.inference.sources.galactic.parameters import radiative_drift, values_of
from gputdi.model import GalacticBinary, Monochromatic, Sky, noise_covariance, noise_spectra
from gputdi.utils.arrays import to_host
from tests.support import traffic

DAY, AE, XYZ, QUICK = 86400.0, ["A2", "E2"], ["X2", "Y2", "Z2"], {"chains": 16, "steps": 250}
SOURCE = GalacticBinary(
    frequency=4e-3, amplitude=2e-21, sky=Sky(2.0, 0.15), inclination=1.1, phase=6.2
)


def observed(sources, days, seed=1, names=AE):
    return gputdi.process(gputdi.simulate(days * DAY, 0.04, source=sources, seed=seed), names)


@pytest.fixture(scope="module")
def tdi():
    return observed(SOURCE, 20, names=AE + XYZ)


@pytest.fixture(scope="module")
def fit(tdi):
    return estimate(tdi, AE, GalacticBinary(frequency=4e-3), **QUICK)


def test_making_a_likelihood_runs_no_search(tdi, monkeypatch):
    monkeypatch.delattr("gputdi.inference.sources.galactic.f_statistic.search")
    likelihood = Likelihood(tdi, AE, SOURCE)
    assert isinstance(likelihood, Likelihood)
    assert likelihood(values_of(SOURCE)) > 1e4


def test_a_channel_given_twice_changes_nothing():
    tdi = gputdi.process(gputdi.simulate(DAY, 0.1, seed=5), {"one": "X2", "two": "X2"})
    guess = Monochromatic(amplitude=1e-22, frequency=5e-3)
    once, twice = (estimate(tdi, keys, guess, steps=50) for keys in ("one", ["one", "two"]))
    assert twice.upper_limit == once.upper_limit


@pytest.mark.parametrize(
    "psd",
    [
        lambda f: noise_spectra("X2", f).total(),
        lambda f: np.array([noise_spectra(name, f).total() for name in XYZ]),
        lambda f: noise_covariance(XYZ, f),
        {name: lambda f, name=name: noise_spectra(name, f).total() for name in XYZ},
    ],
    ids=["one", "each", "matrix", "mapping"],
)
def test_spectra_keep_the_channels_correlated(tdi, psd):
    given, modelled = (
        Likelihood(tdi, XYZ, SOURCE, psd=x).fisher(values_of(SOURCE)) for x in (psd, None)
    )
    assert given.snr == pytest.approx(modelled.snr, rel=0.01)


def test_the_log_determinant_is_that_of_the_channels_powers(tdi):
    f = np.array([1e-3, 5e-3])
    noise = AssumedNoise(Residual.of(tdi, AE), None)
    expected = sum(np.log(noise_spectra(name, f).total()) for name in AE)
    np.testing.assert_allclose(noise.log_determinant(f, 0.0), expected, rtol=0, atol=0.02)


def test_one_free_parameter(tdi):
    fixed = ["sky", "frequency", "drift", "polarization", "inclination", "phase"]
    fit = estimate(tdi, AE, SOURCE, fixed=fixed, **QUICK)
    assert fit.sigma["ln_amplitude"] * fit.snr == pytest.approx(1, abs=0.15)
    assert len(plots.corner_plot(fit, SOURCE).axes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"latitude": (0.8, 1.0)}}, "prior"),
        ({"priors": {"inclination": (1.55, 1.6)}}, "edge of the prior on inclination"),
        ({"priors": {"ln_amplitude": (-52, -50)}}, "edge of the prior on ln_amplitude"),
        ({"fixed": ["inclination"]}, "fixed values do not suit the data"),
    ],
)
def test_priors_that_miss_the_source_are_named_in_the_refusal(tdi, options, message):
    """In 20 days the opposite sky also fits, at pi less the inclination. These miss both."""
    guess = dataclasses.replace(SOURCE, inclination=1.57)
    with pytest.raises(gputdi.inference.FitError, match=message):
        estimate(tdi, AE, guess, chains=16, steps=40, **options)


def test_the_search_finds_the_mode_at_the_opposite_sky(tdi):
    likelihood = Likelihood(tdi, AE, SOURCE, priors={"longitude": (3.0, 6.2)})
    best = likelihood.best_fit()
    assert best[3] == pytest.approx(SOURCE.sky.longitude + np.pi, abs=0.2)
    assert likelihood(best) > Likelihood(tdi, AE, SOURCE)(values_of(SOURCE)) - 5


def test_samples_and_summaries_agree(tdi, fit):
    flat = fit.samples.reshape(-1, 8)
    np.testing.assert_allclose(flat.mean(axis=0), list(fit.mean.values()), rtol=1e-9, atol=0)
    np.testing.assert_allclose(flat.std(axis=0), list(fit.sigma.values()), rtol=1e-6, atol=0)
    again = Likelihood(tdi, AE, fit.source)(flat[::100])
    np.testing.assert_allclose(again, fit.log_likelihood.ravel()[::100], rtol=0, atol=0.3)


def test_the_residual_is_noise(tdi, fit):
    residual, noise = fit.residual(tdi), observed(None, 20, names=XYZ)
    assert not estimate(residual, AE, GalacticBinary(frequency=4e-3)).detected
    assert np.nanstd(residual["X2"] - noise["X2"]) < 0.03 * np.nanstd(tdi["X2"] - noise["X2"])
    assert fit.goodness_of_fit.p_value > 0.01


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_fit_is_stored_and_goes_to_arviz(tdi, fit, tmp_path):
    fit.write(tmp_path / "fit.h5")
    for again in (read_estimate(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(fit))):
        for name in ("mean", "priors", "source", "fitted", "snr", "goodness_of_fit", "false_alarm"):
            assert getattr(again, name) == getattr(fit, name)
        np.testing.assert_array_equal(again.log_likelihood, fit.log_likelihood)
        np.testing.assert_array_equal(again.residual(tdi)["A2"], fit.residual(tdi)["A2"])
    np.testing.assert_array_equal(fit.to_arviz().posterior["phase"], fit.samples[..., 7].T)
    with pytest.raises(InputError, match="already exists"):
        fit.write(tmp_path / "fit.h5")
    with pytest.raises(InputError, match="read_estimate"):
        gputdi.read_tdi(tmp_path / "fit.h5")


def test_a_measured_drift_gives_the_chirp_mass_and_the_distance(fit):
    # The quadrupole formulas in SI units, for 0.6 solar masses at 1 kpc.
    length, f = 0.6 * 1.32712440e20 / 299792458**2, 0.015
    wave = np.pi * f * length / 299792458
    drift, amplitude = (
        96 / 5 * np.pi * f**2 * wave ** (5 / 3),
        2 * length * wave ** (2 / 3) / 3.0857e19,
    )
    assert drift == pytest.approx(radiative_drift(f, 0.6), rel=1e-6, abs=0)
    source = dataclasses.replace(SOURCE, frequency=f, drift=drift, amplitude=amplitude)
    tdi = gputdi.process(gputdi.simulate(30 * DAY, 0.1, source=source), AE)
    derived = estimate(tdi, AE, source, fixed=["sky"], **QUICK).derived()
    for name, truth in {"chirp_mass": 0.6, "distance": 1.0}.items():
        assert abs(derived[name].mean() - truth) < 3.5 * derived[name].std() < 0.3 * truth
    assert fit.derived() == {}


def test_a_neighbour_is_fitted_with_the_source():
    loud = dataclasses.replace(
        SOURCE, frequency=5e-3, amplitude=7e-22, sky=Sky(4.6, -0.1), epoch=0.0
    )
    near = {"frequency": 5e-3 + 3 / (120 * DAY), "amplitude": 7e-23, "sky": Sky(4.8, 0.1)}
    tdi = observed([loud, dataclasses.replace(loud, **near)], 120, 4)
    fit = estimate(tdi, AE, GalacticBinary(frequency=5e-3), **QUICK)
    (neighbour,) = fit.neighbours
    assert abs(neighbour.frequency - near["frequency"]) < 1 / (120 * DAY)
    pulls = (true_values(fit, loud) - list(fit.mean.values())) / list(fit.sigma.values())
    assert np.abs(pulls).max() < 3.5
    assert fit.goodness_of_fit.p_value > 0.01


@pytest.mark.slow
def test_a_small_p_p_test():
    ranks, warned = zip(
        *(benchmark.ranks_of_truth(seed, 20 * DAY, 16, 300) for seed in range(20)), strict=True
    )
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > 0.01 / 8
    assert sum(warned) <= 2


class Tone:
    """A face-on binary without drift, as a user would write it."""

    bounds = {"ln_amplitude": (-50.0, -44.0), "phase": (0.0, 2 * np.pi)}  # noqa: RUF012

    def modes(self, values):
        ln_amplitude, phase = values.T[..., None, None]
        times, xp = np.linspace(-2e3, 2 * DAY + 2e3, 16), gputdi.utils.arrays.namespace(values)
        size, angle = -2 * xp.exp(ln_amplitude), 2 * np.pi * 4e-3 * xp.asarray(times) - phase
        return times, size, -1j * size, angle, SOURCE.sky


def test_a_users_wave_has_the_likelihood_of_the_binary_that_it_is(xp):
    source = dataclasses.replace(SOURCE, inclination=0.0)
    tdi = gputdi.process(gputdi.simulate(2 * DAY, 0.1, source=source), AE)
    points = np.array([[np.log(2e-21), 6.2], [-47.8, 6.0]])
    fixed = ["sky", "frequency", "drift", "polarization", "inclination"]
    own = Likelihood(tdi, AE, Tone())(xp.asarray(points))
    assert isinstance(own, xp.ndarray)
    # The two bands taper the record's ends over 2,500 s and 8,600 s.
    np.testing.assert_allclose(
        to_host(own), Likelihood(tdi, AE, source, fixed=fixed)(points), rtol=0.05
    )


def test_a_batch_on_the_device_copies_nothing_and_never_waits(cupy, driver):
    tdi = observed(SOURCE, 4)
    on_device = dataclasses.replace(tdi, _series={k: cupy.asarray(v) for k, v in tdi.items()})
    steady = Monochromatic(amplitude=4e-21, frequency=4e-3, sky=SOURCE.sky, inclination=1.1)
    for source in (SOURCE, steady):
        likelihood, host = Likelihood(on_device, AE, source), Likelihood(tdi, AE, source)
        points = cupy.asarray([host.best_fit()] * 3)
        assert traffic(driver, lambda: likelihood(points)) == (0, 0, 0)  # noqa: B023
        np.testing.assert_allclose(likelihood(points).get(), host(points.get()), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_whole_fit_on_the_device(cupy):
    tdi = observed(SOURCE, 4)
    on_device = dataclasses.replace(tdi, _series={k: cupy.asarray(v) for k, v in tdi.items()})
    fit, host = (
        estimate(each, AE, SOURCE, fixed=["drift"], chains=12, steps=20)
        for each in (on_device, tdi)
    )
    assert isinstance(fit.samples, cupy.ndarray)
    assert fit.snr == pytest.approx(host.snr, rel=1e-3)
    # Four days leave several modes in the sky, so the Fisher errors of one would be too small.
    assert abs(fit.mean["frequency"] - 4e-3) < 4 * fit.sigma["frequency"] < 4e-6
    assert float(fit.log_likelihood.mean()) == pytest.approx(host.log_likelihood.mean(), abs=1.5)
    assert isinstance(fit.residual(on_device)["A2"], cupy.ndarray)

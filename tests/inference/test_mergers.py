"""Black-hole binaries, against LALSuite, dense templates and another program's file."""

import dataclasses
import json
import pickle
import sys

import numpy as np
import pytest

import gputdi
from benchmarks import mergers as benchmark
from gputdi import BackendError, DataWarning, InputError, plots
from gputdi.inference import Likelihood, estimate, forecast, read_estimate, snr
from gputdi.inference.results.estimate import true_values
from gputdi.inference.sources.merger.coordinates import ChainCoordinates
from gputdi.inference.sources.merger.parameters import merger_values
from gputdi.model import BlackHoleBinary, Flaw, Instrument, Noise, Sky, Waveform
from gputdi.model.sources import phenom
from gputdi.model.sources.constants import SOLAR_MASS
from tests.support import assert_same, traffic

DAY, AE, FS = 86400.0, ["A2", "E2"], 0.1
SOURCE = BlackHoleBinary(
    **{"mass1": 2e6, "mass2": 8e5, "spin1": 0.5, "spin2": -0.3, "distance": 60.0},
    **{"merger_time": 1.4e5, "sky": Sky(4.6, -0.3), "inclination": 0.8, "polarization": 0.4},
    phase=1.0,
)


def observed(source, **options):
    return gputdi.process(gputdi.simulate(2 * DAY, FS, source=source, **options), AE)


@pytest.fixture(scope="module")
def tdi():
    return observed(SOURCE, flaws=[Flaw("gap", 1.1e5, duration=3000)])


def test_the_waveform_is_lalsuites():
    import lal
    import lalsimulation

    masses, distance = (2e6 * lal.MSUN_SI, 8e5 * lal.MSUN_SI), 6e10 * lal.PC_SI
    plus, cross = lalsimulation.SimInspiralChooseTDWaveform(
        *masses, 0, 0, 0.5, 0, 0, -0.3, distance, 0.8, 0.0, 0, 0, 0, 5.0, 4e-4, 4e-4, None,
        lalsimulation.IMRPhenomTHM,
    )  # fmt: skip
    times = float(plus.epoch) + 5.0 * np.arange(plus.data.length)
    # LALSuite takes its phase where the 22 mode has 0.4 mHz, which is at its first sample.
    start = phenom.phenom_thm(2.5, 0.5, -0.3, times[:3] / (2.8e6 * SOLAR_MASS))[2, 2][1][0]
    source = dataclasses.replace(SOURCE, merger_time=0.0, polarization=0.0)
    expected = np.array([plus.data.data, cross.data.data])
    errors = [
        np.linalg.norm(dataclasses.replace(source, phase=phase).strain(times) - expected)
        for phase in -start / 2 + np.linspace(-0.06, 0.06, 61)
    ]
    assert min(errors) < 0.01 * np.linalg.norm(expected)


def test_the_simulator_agrees_with_the_plain_response():
    silent = Instrument(noise=Noise(laser=0, clock=0, optical_path=0, test_mass=0))
    sparse, plain = (
        gputdi.simulate(6000, 0.25, t0=1.37e5, instrument=silent, source=each).sci["23"]
        for each in (SOURCE, Waveform(SOURCE.strain, SOURCE.sky))
    )
    assert_same(sparse, plain, 2e-4 * np.abs(plain).max())


def test_snr_and_forecast_agree():
    assert forecast(AE, SOURCE, 2 * DAY).snr == pytest.approx(snr(SOURCE, AE), rel=0.01)


def test_another_waveform_can_be_plugged_in():
    def dominant(*arguments):
        return {(2, 2): phenom.phenom_thm(*arguments)[2, 2]}

    face_on = dataclasses.replace(
        SOURCE, inclination=0.0
    )  # where the other modes vanish or are weak
    assert snr(dataclasses.replace(face_on, waveform=dominant), AE) == pytest.approx(
        snr(face_on, AE), rel=1e-3
    )


def test_bad_sources_are_named(monkeypatch):
    with pytest.raises(InputError, match="heavier"):
        BlackHoleBinary(mass1=1e6, mass2=2e6)
    with pytest.raises(InputError, match="needs distance, merger_time"):
        gputdi.simulate(1000, source=BlackHoleBinary(mass1=2e6, mass2=1e6))
    with pytest.raises(InputError, match="needs fs above"):
        gputdi.simulate(2 * DAY, 0.01, source=SOURCE)
    monkeypatch.setitem(sys.modules, "phenomxpy.phenomt.phenomt", None)
    with pytest.raises(BackendError, match="pip install 'phenomxpy==2.0.3'"):
        dataclasses.replace(SOURCE, spin1=0.123).strain(np.zeros(1))


def near_the_truth(likelihood, count):
    truth = merger_values(SOURCE)
    covariance = likelihood.fisher(truth).covariance
    scales = np.sqrt(np.diag(covariance))
    root = np.linalg.cholesky(covariance / np.outer(scales, scales))
    return truth + np.random.default_rng(0).normal(size=(count, 11)) @ root.T * scales


def test_the_heterodyned_likelihood_is_the_dense_one(tdi):
    likelihood = pickle.loads(pickle.dumps(Likelihood(tdi, AE, SOURCE)))
    points = near_the_truth(likelihood, 12)
    points[-1, 0] *= 1.3  # far beyond the reference's range
    heights, dense = likelihood(points), likelihood._evaluated.exact(points)
    near = dense > dense.max() - 30
    assert 6 < near.sum() < 12
    np.testing.assert_allclose(heights[near], dense[near], rtol=0, atol=0.2)
    assert heights[-1] == dense[-1]
    assert dense.max() == pytest.approx(snr(SOURCE, AE) ** 2 / 2, rel=0.03)
    assert likelihood(points[0, [1, 0, *range(2, 11)]]) == -np.inf


def test_the_chains_coordinates_keep_the_posterior(tdi):
    """Their density is the likelihood times the priors, over the Jacobian's determinant."""
    likelihood = Likelihood(tdi, AE, SOURCE)
    values = near_the_truth(likelihood, 300)
    inner = likelihood._evaluated
    values = values[inner.priors.inside(values) & (inner.near.extent(values) < 0.9)]
    chart = inner.templates.chart(SOURCE.merger_time, inner.priors)
    coordinates = ChainCoordinates.of(inner, chart).straightened(values)
    steps = 1e-4 * np.diag(values.std(axis=0))
    ratios = []
    for each in values[:4]:
        point, *nudged = coordinates.points(np.vstack([each, each + steps]))
        found = coordinates.evaluate(point[None], np.random.default_rng(0))
        twins = each + np.outer([0, np.pi], np.eye(11)[-1])
        assert found.values[0, :6] == pytest.approx(each[:6], rel=1e-7)
        expected = np.logaddexp.reduce(likelihood(twins)) + likelihood.log_prior(each)
        log_jacobian = np.linalg.slogdet(np.array(nudged) - point).logabsdet
        ratios.append(found.log_posterior[0] + log_jacobian - expected)
    assert np.ptp(ratios) < 0.01


def test_no_call_changes_what_a_later_one_returns(tdi):
    """Many points beyond the reference's range, one of them better than the reference."""
    likelihood = Likelihood(tdi, AE, dataclasses.replace(SOURCE, merger_time=1.4e5 + 30))
    points = near_the_truth(likelihood, 201)
    points[0] = merger_values(likelihood.source)
    before = likelihood(points[:3])
    assert likelihood(points).max() > before[0]
    np.testing.assert_array_equal(likelihood(points[:3]), before)


def test_the_likelihood_on_the_device(tdi, cupy, driver):
    on_device = dataclasses.replace(tdi, _series={k: cupy.asarray(v) for k, v in tdi.items()})
    host, likelihood = Likelihood(tdi, AE, SOURCE), Likelihood(on_device, AE, SOURCE)
    points = cupy.asarray(near_the_truth(host, 3))
    np.testing.assert_allclose(likelihood(points).get(), host(points.get()), rtol=0, atol=0.02)
    # The one download asks whether any point needs a dense template.
    assert traffic(driver, lambda: likelihood(points)) == (0, 1, 1)
    assert driver.cost(lambda: likelihood(points))["launches"] <= 10
    points[-1, 0] *= 1.3
    assert likelihood(points).get()[-1] == pytest.approx(host(points.get())[-1], rel=1e-6)


def test_noise_alone_is_not_detected(cli):
    observed(None).write("noise.h5")
    status, text, messages = cli("estimate", "noise.h5", "--model", "black-hole", "-o", "fit.json")
    assert (status, "Not detected" in text, messages) == (0, True, "")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["glitch", "kick"])
def test_a_glitch_is_not_taken_for_a_merger(kind):
    tdi = observed(None, flaws=[Flaw(kind, 1e5, link="23")])
    with pytest.warns(DataWarning, match=r"transient at (99|100)\d+ s is no merger: a glitch"):
        assert not estimate(tdi, AE, BlackHoleBinary()).detected


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 7])
def test_very_unequal_masses_are_found(seed):
    """The scan misjudges their mass by half. The second inspiral is loud for days, but no noise."""
    source = benchmark.drawn(seed, 5 * DAY)
    likelihood = Likelihood(benchmark.observed(source, 5 * DAY, seed), AE, BlackHoleBinary())
    best, true = likelihood._evaluated.exact([likelihood.best_fit(), merger_values(source)])
    assert source.mass1 > 10 * source.mass2
    assert 0 < best - true < 15


@pytest.mark.slow
def test_two_mergers_come_loudest_first(tmp_path):
    changes = {"mass1": 5e6, "mass2": 3e6, "merger_time": 6e4, "distance": 250.0, "sky": Sky(1, 1)}
    faint = dataclasses.replace(SOURCE, **changes)
    tdi = observed([SOURCE, faint])
    for source in (SOURCE, faint):
        fit = estimate(tdi, AE, BlackHoleBinary(), steps=300)
        low, high = np.transpose(list(fit.interval(0.9995).values()))
        assert ((low < (true := true_values(fit, source))) & (true < high))[:6].all()
        assert len(plots.fit_plot(fit, tdi).axes) == 2
        fit.write(tmp_path / "fit.h5", overwrite=True)
        tdi = read_estimate(tmp_path / "fit.h5").residual(tdi)
    assert not estimate(tdi, AE, BlackHoleBinary()).detected


@pytest.mark.slow
def test_another_programs_merger_is_found_with_no_guess(samples, cli, tmp_path):
    flags = "--model=black-hole", "--steps=300", "-o", "fit.json", "--corner=corner.png"
    assert cli("estimate", samples / "mojito-black-hole.h5", *flags)[::2] == (0, "")
    fit = json.loads((tmp_path / "fit.json").read_text())
    truth = 2.1e6, 1.05e6, 0.55, 0.25, 55, 2594321, 1.36073, 0.35218, 0.9, 0.61361, 1.93245
    errors = 2740, 1560, 0.0041, 0.013, 0.20, 0.62, 0.0014, 0.0018, 0.0054, 0.0044, 0.0063
    mean, sigma = (np.array(list(fit["modes"][0][name].values())) for name in ("mean", "sigma"))
    assert np.abs((mean - truth) / sigma).max() < 3.5
    assert sigma == pytest.approx(errors, rel=0.3)
    assert (fit["snr"], fit["modes"][0]["weight"] > 0.85) == (pytest.approx(1009, rel=0.03), True)

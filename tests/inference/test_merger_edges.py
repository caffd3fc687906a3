"""Mergers that are light, faint, hidden, or beside something else."""

from dataclasses import replace

import numpy as np
import pytest

import gputdi
from benchmarks.campaign.scenes import SILENCE
from benchmarks.campaign.snr import dense_snr, source_of
from benchmarks.mergers import drawn, observed
from gputdi.inference import Catalogue, Estimate, FitError, Likelihood, estimate, forecast, snr
from gputdi.inference.sources.merger.antenna import with_the_same_ratio
from gputdi.inference.sources.merger.chart import Chart, turned
from gputdi.inference.sources.merger.coordinates import ChainCoordinates
from gputdi.inference.sources.merger.parameters import merger_values
from gputdi.inference.sources.merger.scan import scan
from gputdi.model import BlackHoleBinary, Flaw, Instrument, Noise, Orbits, Sky, mission
from gputdi.model.response import response
from gputdi.model.sources.harmonics import polarization_factors
from gputdi.spectra.tapers import SHORTEST_RAMP

DAY, AE = 86400.0, ["A2", "E2"]
LISA = Instrument(noise=Noise(laser=0, clock=0))
MERGER = BlackHoleBinary(
    mass1=2e6, mass2=8e5, spin1=0.5, distance=40.0, merger_time=3e4, sky=Sky(4.6, -0.3)
)
MERGER = replace(MERGER, inclination=0.8)
MOST = ["mass1", "mass2", "spin1", "spin2", "sky", "inclination", "polarization"]
# Chains of 20 steps have not mixed.
SHORT = {"steps": 20, "chains": 44}
pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed")


def record(seconds, source=None, fs=0.05, flaws=(), instrument=LISA):
    data = gputdi.simulate(seconds, fs, instrument=instrument, source=source, seed=1, flaws=flaws)
    return gputdi.process(data, AE, clock=False)


def at_snr(source, wanted, instrument=None):
    return replace(source, distance=source.distance * snr(source, AE, instrument) / wanted)


def worst_pull(fit, **truth):
    return max(abs(fit.mean[name] - value) / fit.sigma[name] for name, value in truth.items())


@pytest.mark.parametrize(
    ("name", "total_mass"), [("lisa", 3e4), ("tianqin", 1e5), ("taiji", 1e7), ("tianqin", 2e8)]
)
def test_the_snr_is_that_of_a_dense_sum(name, total_mass):
    source, instrument = source_of(total_mass), mission(name)
    assert snr(source, AE, instrument) == pytest.approx(dense_snr(source, instrument), rel=0.03)


@pytest.mark.parametrize(("name", "total_mass"), [("tianqin", 1e5), ("lisa", 1e8)])
@pytest.mark.filterwarnings("ignore:the times are too few")
def test_a_null_channel_adds_no_snr_to_long_waves(name, total_mass):
    """T2's noise is so low that rounding, or the flexing of the arms, could pass for a signal."""
    source, instrument = source_of(total_mass), mission(name)
    modes = source.modes(0, source.merger_time + 2e-3 * total_mass + 500)
    wave = gputdi.modes_to_tdi(*modes, instrument.orbits, [*AE, "T2"])
    assert snr(wave) == pytest.approx(snr(source, AE, instrument), rel=0.03)


def test_a_sparse_template_whose_errors_may_outweigh_it_has_no_snr():
    source = source_of(1e5)
    with pytest.warns(gputdi.DataWarning, match="too few"):
        wave = gputdi.modes_to_tdi(*source.modes(0, source.merger_time + 500, snr=30), LISA, AE)
    with pytest.raises(gputdi.InputError, match="Give it more times"):
        snr(wave)


def test_a_short_stretchs_trend_does_not_bend_a_heavy_mergers_likelihood():
    """Without noise the truth fits perfectly, so its log-likelihood is half its squared SNR."""
    source = replace(MERGER, mass1=2e7, mass2=1e7, merger_time=1.02e5, distance=0.1)
    gaps = [Flaw("gap", 6e4, duration=2e4), Flaw("gap", 1e5, duration=2e4)]
    silent = replace(mission("tianqin"), noise=SILENCE)
    tdi = record(1.5e5, source, fs=0.02, flaws=gaps, instrument=silent)
    likelihood = Likelihood(tdi, AE, source, mission("tianqin"))
    view = likelihood._evaluated.host_view
    left = view.data - likelihood._evaluated.templates.dense(view, merger_values(source))
    assert view.snr_of(view.data) > 300
    assert view.snr_of(left) < 1


def test_what_a_light_mergers_template_aliases_does_not_count():
    """Without noise the truth fits perfectly. On short arms the alias alone has an SNR of tens."""
    tianqin = mission("tianqin")
    source = replace(MERGER, mass1=1.7e5, mass2=1.2e5, spin2=-0.3, distance=0.7)
    data = gputdi.simulate(4e4, 0.5, instrument=replace(tianqin, noise=SILENCE), source=source)
    # Clock noise would hide the alias, if it were left in.
    tdi = gputdi.process(data, AE, clock=True)
    plain = Likelihood(tdi, AE, source, tianqin)._before_search
    values = merger_values(source)
    with_alias, without = (
        view.snr_of(view.data - plain.templates.dense(view, values))
        for view in (plain.host_view, plain.with_artefacts_freed(values).host_view)
    )
    assert with_alias > 10
    assert without < 2


@pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
def test_the_band_ends_below_the_laser_noise_of_short_arms_that_are_slowly_sampled():
    data = gputdi.simulate(2 * DAY, 0.2, instrument=mission("tianqin"), seed=1)
    view = Likelihood(gputdi.process(data, AE), AE, BlackHoleBinary())._before_search.original_view
    powers = np.abs(view.data[:, view.f > 0.95 * view.f[-1]]) ** 2 / 2
    assert view.f[-1] > 0.015
    assert powers.mean() == pytest.approx(np.mean(view.taper**2), rel=0.2)


@pytest.mark.slow
def test_last_orbits_that_are_listed_as_a_transient_do_not_hide_their_merger():
    source = drawn(18, 5 * DAY, least_snr=20.0)
    likelihood = Likelihood(observed(source, 5 * DAY, 18), AE, BlackHoleBinary())
    first, _ = likelihood._before_search.transients
    assert 0 < likelihood._before_search.arrival(merger_values(source)) - first.stop < SHORTEST_RAMP
    best = likelihood.best_fit()
    at_best, at_truth = likelihood._evaluated.exact(np.array([best, merger_values(source)]))
    assert 0 < at_best - at_truth < 15
    assert at_truth == pytest.approx(snr(source, AE) ** 2 / 2, rel=0.3)


def test_an_orientation_can_follow_the_sky_so_that_the_response_keeps_its_ratio():
    """Against the plain response of a constellation at rest, and a Jacobian by differences."""
    orbits = Orbits.keplerian()
    frame = Chart(orbits, 0.0, "ecliptic").constellation_axes()

    def ratio(angles):
        point = np.zeros(11)
        point[6:10] = angles
        *_, longitude, latitude, inclination, polarization, _ = turned(point, frame)
        factors = polarization_factors(((2, 2),), *np.array([[inclination], [polarization], [0]]))
        sky, f = Sky(longitude % (2 * np.pi), latitude), np.array([1e-5])
        a, e = (np.ravel(factors) @ np.ravel(response(c, f, orbits, sky, 0.0)) for c in AE)
        return a / e

    old, skies = np.array([[0.3, 0.5, 1.1, 0.4]]), np.array([[2.0, -0.8]])
    (new,), (log_jacobian,) = with_the_same_ratio(old, skies)
    assert ratio(new) == pytest.approx(ratio(old[0]), rel=0.02)
    np.testing.assert_allclose(with_the_same_ratio(new[None], old[:, :2]).points, old, atol=1e-12)
    nudged = with_the_same_ratio(old + 1e-7 * np.eye(4)[2:], np.tile(skies, (2, 1))).points
    slopes = (nudged - new)[:, 2:] / 1e-7
    assert np.linalg.slogdet(slopes).logabsdet == pytest.approx(log_jacobian, abs=1e-4)


def test_the_search_and_the_chains_posterior_on_the_device(cupy):
    """A heavy merger in a short stretch, whose trend is free, against the host."""
    source = at_snr(replace(MERGER, mass1=1.4e7, mass2=6e6, merger_time=3e4), 50)
    tdi = record(4e4, source, fs=0.02)
    on_device = replace(tdi, _series={key: cupy.asarray(row) for key, row in tdi.items()})
    results = []
    for data in (tdi, on_device):
        likelihood = Likelihood(data, AE, source)._evaluated
        assert likelihood.view.trend_axes is not None
        candidate = scan(likelihood.templates, likelihood.view, (90, 110), (0, 4e4))
        chart = likelihood.templates.chart(source.merger_time, likelihood.priors)
        coordinates = ChainCoordinates.of(likelihood, chart)
        points = coordinates.points(merger_values(source) + 0.01 * np.eye(11)[[2, 8]])
        found = coordinates.evaluate(points, np.random.default_rng(0))
        results.append([candidate.statistic, *found.log_posterior, *found.values[:, 4]])
    np.testing.assert_allclose(*results, rtol=1e-4)


def test_the_default_forecast_holds_the_merger():
    source = replace(MERGER, merger_time=4e5)
    assert forecast(AE, source).snr == pytest.approx(snr(source, AE), rel=0.01)


def test_chirp_mass_and_ratio_stand_for_the_masses():
    chirp_mass = (2e6 * 8e5) ** 0.6 / 2.8e6**0.2
    for ratio in (2.5, 0.4):
        source = BlackHoleBinary(chirp_mass=chirp_mass, mass_ratio=ratio)
        assert (source.mass1, source.mass2) == pytest.approx((2e6, 8e5))
    with pytest.raises(gputdi.InputError, match="either mass1 and mass2, or"):
        BlackHoleBinary(mass1=2e6, chirp_mass=1e6, mass_ratio=2)


@pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
def test_a_glitch_does_not_bend_the_likelihood():
    points = np.array([[2e6, 8e5, 0.5, 0, d, 3e4, 4.6, -0.3, 0.8, 0, 0] for d in (40, 40.25)])
    clean, spoilt = (
        np.diff(Likelihood(record(40_000, MERGER, 0.1, flaws), AE, MERGER)(points))
        for flaws in ([], [Flaw("glitch", 8000)])
    )
    assert spoilt == pytest.approx(clean, abs=2)


def test_the_residual_has_no_harmonic_that_the_record_lacks():
    source = at_snr(replace(MERGER, mass1=3e5, mass2=1.5e5, merger_time=1.5 * DAY), 300)
    noise = record(2 * DAY).in_units("fractional")
    modes = source.modes(-1e3, 2 * DAY + 1e3, snr=1e6, fs=noise.fs)
    wave = gputdi.modes_to_tdi(*modes, LISA.orbits, AE).sampled(noise.fs, noise.size, noise.t0)
    tdi = noise.replace({name: noise[name] + wave[name] for name in AE})
    nothing = np.zeros((0, 1, 11)), None, 0.0, {}, {}, {}, {}, {}
    rest = Estimate(*nothing, fitted=source, orbits=LISA.orbits).residual(tdi)
    near = np.abs(tdi.times - source.merger_time) < 3000
    assert np.std((rest["A2"] - noise["A2"])[near]) < 0.2 * np.std(noise["A2"][near])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
def test_errors_allow_for_the_binaries_in_the_data():
    """Without a merger in the data, <d|h> / |h| has an rms of 1 over the merger's times."""
    source = at_snr(replace(MERGER, merger_time=20 * DAY), 100)
    noise = record(30 * DAY)
    rows = np.random.default_rng(1).uniform(
        [1e-3, 0, 3e-21, 0, -1, 0, 0.8, 0], [5e-3, 0, 3e-21, 6, 1, 3, 0.8, 6], (25, 8)
    )
    less = Catalogue(rows=rows, epoch=noise.t0, orbits=LISA.orbits).residual(noise)
    likelihood = Likelihood(less, AE, source, fixed=[*MOST, "phase"])
    norm = likelihood.fisher([source.distance, source.merger_time]).snr
    times = source.merger_time + np.linspace(-19e3, 19e3, 60)
    assert np.std(likelihood([[source.distance, time] for time in times]) / norm) < 1.3


@pytest.mark.slow
def test_two_mergers_that_overlap_are_refused():
    first = at_snr(replace(MERGER, merger_time=1.5 * DAY), 300)
    second = at_snr(replace(first, mass1=5e6, merger_time=first.merger_time + 2000), 100)
    tdi = record(2 * DAY, [first, second], flaws=[Flaw("kick", 0.5 * DAY, size=2e-10)])
    with pytest.raises(FitError, match="the data contradict it"):
        estimate(tdi, AE, replace(first, merger_time=None), fixed=MOST, chains=12, steps=20)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
def test_a_merger_after_the_records_end_is_fitted_from_its_inspiral():
    source = replace(MERGER, merger_time=DAY + 4000, distance=10.0)
    fit = estimate(record(DAY, source, 0.1), AE, BlackHoleBinary(), **SHORT)
    assert worst_pull(fit, merger_time=DAY + 4000, mass1=2e6) < 5


@pytest.mark.slow
def test_a_merger_in_a_gap_is_fitted_from_its_inspiral():
    source = replace(MERGER, mass1=4e6, mass2=2e6, distance=20.0, merger_time=6e4)
    tdi = record(8e4, source, flaws=[Flaw("gap", 5.7e4, duration=9e3)])
    fit = estimate(tdi, AE, source, fixed=["sky", "inclination", "polarization"], **SHORT)
    assert worst_pull(fit, merger_time=6e4, mass1=4e6) < 5


@pytest.mark.slow
def test_a_merger_that_shows_only_in_higher_harmonics_is_found():
    angles = {"sky": Sky(4.39, -0.01), "inclination": 1.74, "polarization": 0.57, "phase": 0.47}
    source = replace(MERGER, mass1=6e6, mass2=2e6, spin1=0.31, spin2=0.42, **angles)
    noise = Noise(laser=0, clock=0, optical_path=7.9e-12, test_mass=2.4e-15)
    instrument = Instrument(noise=noise, foreground=1.0)
    source = at_snr(replace(source, merger_time=2.5 * DAY), 30, instrument)
    tdi = record(3 * DAY, source, instrument=instrument)
    priors = {"distance": (1.0, 5000.0)}
    best = Likelihood(tdi, AE, BlackHoleBinary(), priors=priors).best_fit()
    likelihood = Likelihood(tdi, AE, source, priors=priors)
    true = [(vars(source) | vars(source.sky))[name] for name in likelihood.parameters]
    assert likelihood(best) > likelihood(true)

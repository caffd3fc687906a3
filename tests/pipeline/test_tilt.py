import dataclasses

import h5py
import numpy as np
import pytest

import gputdi
from gputdi import InputError, TTLFit
from gputdi.calibration.source import InMemory
from gputdi.model import Clocks, Flaw, Instrument, Noise, realistic
from gputdi.records.tilt import as_fit
from tests.support import LINKS, assert_same, floor, largest, tones

C = 299792458.0
TRUE = np.random.default_rng(1).uniform(-2.3e-3, 2.3e-3, (4, 6))
NOISE = Noise(optical_path=7e-12, jitter=5e-9, dws=2e-10, ranging=3e-9)
FLAWED = Instrument(noise=NOISE, ttl=TRUE, clocks=Clocks(offsets=(2, -20, 9)))
BANDS = (0.003, 0.02, 0.1, 0.3)


def chi_squared(fit, truth):
    errors = fit.history.mean(axis=0)[:24] - np.ravel(truth)
    return errors @ np.linalg.solve(fit.covariance, errors)


@pytest.fixture(scope="module")
def data():
    return gputdi.simulate(12_000, 2.0, instrument=FLAWED, seed=2)


def test_known_coefficients_cancel_the_closed_form(backend):
    arms, t = tones.Arms(1e-3), np.arange(1500) / 4
    angles = {(k, link): tones.tones([k, int(link)], 1e-8) for k in range(2) for link in LINKS}
    eta = {}
    for row, link in enumerate(LINKS):
        local = sum(TRUE[k, row] * angles[k, link](t) for k in range(2))
        sent = sum(
            TRUE[2 + k, 5 - row] * angles[k, link[::-1]](t - arms.delay(link, t)) for k in range(2)
        )
        eta[link] = -2.816e14 / C * (local + sent)
    dws = [{link: angles[k, link](t) for link in LINKS} for k in range(2)]
    data = gputdi.Measurements(eta=eta, delays=arms, fs=4, dws_phi=dws[0], dws_eta=dws[1])
    before, after = (
        gputdi.process(data, "X2", False, backend=backend, ttl=ttl)["X2"] for ttl in (False, TRUE)
    )
    assert largest(after) < 1e-6 * largest(before)


def test_the_fit_finds_the_coefficients_and_reaches_the_floor(data):
    fit = gputdi.fit_ttl(data)
    assert 8 < chi_squared(fit, TRUE) < 55
    assert np.sqrt(np.mean((fit.history[0, :24] - TRUE.ravel()) ** 2)) < 5e-5
    assert fit.coefficients["distant_phi"]["31"] == pytest.approx(TRUE[2, 2], abs=2e-4)
    quiet = gputdi.simulate(12_000, 2.0, instrument=dataclasses.replace(FLAWED, ttl=None), seed=2)
    reference = gputdi.process(quiet, "X2")["X2"][500:-500]
    results = [gputdi.process(data, "X2", ttl=ttl) for ttl in (False, True, fit.coefficients)]
    before, after, known = (
        floor.short_ratios(r["X2"][500:-500], reference, 2, BANDS) for r in results
    )
    assert before[1:].min() > 1.5
    assert np.abs([after - 1, known - 1]).max() < 0.02
    assert not results[1].settings["ranging_biases_removed"]


def test_a_ranging_bias_is_found_and_removed():
    planted = as_fit(TRUE).coefficients | {"ranging_biases": [300, 0, 0, 0, 0, 0]}
    biased = gputdi.simulate(
        12_000, 2.0, instrument=dataclasses.replace(FLAWED, ttl=planted), seed=2
    )
    fit = gputdi.fit_ttl(biased)
    assert list(fit.ranging_biases.values()) == pytest.approx([300, 0, 0, 0, 0, 0], abs=8)
    exact, removed = (gputdi.process(biased, "X2", ttl=k)["X2"][500:-500] for k in (planted, fit))
    with pytest.warns(gputdi.DataWarning, match="above the expected noise floor"):
        left = gputdi.process(biased, "X2", ttl=TRUE)["X2"][500:-500]
    assert floor.short_ratios(left, exact, 2, BANDS).max() > 1.4
    assert floor.short_ratios(removed, exact, 2, BANDS).max() < 1.02


@pytest.mark.parametrize("metres", [4, 10, 5000])
@pytest.mark.parametrize("lasers", ["free", "locked"])
def test_biases_that_are_added_move_the_fit_by_as_much(samples, data, lasers, metres):
    """The smallest are fitted once, and the others again. A bias's own error is about 1.7 m."""
    if lasers == "locked":
        data = gputdi.read(samples / "instrument-2.3-ttl-clocks.h5")
    added = metres * np.array([1, -0.7, 0.3, 0.2, -1, 0])
    biased = data.replace(delays=lambda t: data.delays(t) + added[:, None] / C)
    before, after = (gputdi.fit_ttl(each).history[0] for each in (data, biased))
    assert_same(after[24:] - before[24:], added, 0.3)
    assert_same(after[:24], before[:24], 3e-6)


def test_a_drift_is_followed():
    ends = np.pad([TRUE.ravel(), TRUE.ravel() + 1.5e-3], ((0, 0), (0, 6)))
    drift = TTLFit(np.array([0.0, 40_000]), ends, np.zeros((2, 30, 30)))
    data = gputdi.simulate(40_000, 2.0, instrument=dataclasses.replace(FLAWED, ttl=drift), seed=3)
    fit = gputdi.fit_ttl(data)
    assert fit.times.size == 4
    assert np.sqrt(np.mean((fit.history - drift.at(fit.times))[:, :24] ** 2)) < 6e-5
    exact, steady, followed = (
        gputdi.process(data, "X2", ttl=each)["X2"][500:10_000]
        for each in (drift, fit.coefficients, fit)
    )
    assert floor.short_ratios(steady, exact, 2, BANDS).max() > 1.3
    assert floor.short_ratios(followed, exact, 2, BANDS).max() < 1.02


def test_a_gap_in_the_angles_is_named_and_costs_no_sample(data):
    phi = {link: values.copy() for link, values in data.dws_phi.items()}
    phi["23"][9000:9500] = np.nan
    with pytest.warns(gputdi.DataWarning, match=r"bench 23 \(for 250 s\)"):
        tdi = gputdi.process(data.replace(dws_phi=phi), "Y2", ttl=True)
    assert chi_squared(tdi.metadata["ttl"], TRUE) < 55
    assert not tdi.flags[tdi.valid].any()


def test_a_device_gives_the_same_fit(cupy, data):
    piece = InMemory(data).load(0, 5000)
    exact = gputdi.process(piece, "X2", backend="numpy", ttl=True, tcb=True)
    device = gputdi.process(piece.to("cuda"), "X2", ttl=True, tcb=True)
    assert isinstance(device["X2"], cupy.ndarray)
    assert_same(device["X2"], exact["X2"], 1e-5)
    assert_same(*(each.metadata["ttl"].history[:, :24] for each in (device, exact)), 1e-7)


def test_the_short_cuts_move_the_fit_by_under_a_hundredth_of_its_errors(data):
    piece = InMemory(data).load(0, 5000)
    exact, fast = (gputdi.fit_ttl(piece, backend=name) for name in ("numpy", "cpu"))
    sigmas = np.sqrt(np.diag(exact.covariances[0]))
    assert_same(fast.history / sigmas, exact.history / sigmas, 0.01)


def test_the_sample_file_has_its_true_coefficients(samples):
    with h5py.File(samples / "instrument-2.3-ttl-clocks.truth.h5") as file:
        truth = as_fit({k: {n: v[()] for n, v in g.items()} for k, g in file["ttl_coeffs"].items()})
    fit = gputdi.fit_ttl(gputdi.read(samples / "instrument-2.3-ttl-clocks.h5"))
    assert np.sqrt(np.mean((fit.history - truth.history)[0, :24] ** 2)) < 5e-5
    assert 10 < chi_squared(fit, truth.history[0, :24]) < 45


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        (
            {"dws_phi": None, "dws_eta": None, "time_correlations": None},
            {"ttl": True, "tcb": True},
            "sci_dws_phis.*moc_time_correlations",
        ),
        ({}, {"ttl": np.zeros(12)}, r"shape \(4, 6\)"),
        ({}, {"ttl": {"local_phi": 0.0}}, "need the keys"),
        ({}, {"ttl": TRUE * np.nan}, "finite"),
        ({}, {"tcb": "orbits.h5"}, "True or False"),
        ({"units": "phase"}, {"ttl": True}, "not phase"),
    ],
)
def test_what_cannot_be_done_is_refused(data, changes, options, cause):
    with pytest.raises(InputError, match=cause):
        gputdi.process(data.replace(**changes), **options)


def with_ranges_off_by(data, metres):
    return data.replace(delays=lambda times: data.delays(times) + np.array(metres)[:, None] / C)


@pytest.mark.parametrize("metres", [[0, 3e5, 0, 0, -4e4, 0], [0, 0, 0, 3e6, 0, 0]])
def test_biases_of_a_whole_ranging_code_and_more_are_found(data, metres):
    fit = gputdi.fit_ttl(with_ranges_off_by(data, metres))
    errors = np.array(list(fit.ranging_sigma.values()))
    assert errors.max() < 10
    assert (np.abs(np.array(list(fit.ranging_biases.values())) - metres) < 4 * errors).all()


def test_biases_beyond_the_fit_are_an_error(data):
    with pytest.raises(InputError, match="does not converge"):
        gputdi.fit_ttl(with_ranges_off_by(data, [2e8, 0, 0, 0, 0, 0]))


def test_biases_that_a_dark_arm_hides_are_not_taken_for_large_ones():
    dark = Flaw("dark_arm", 0, duration=3000, link="23")
    lisa = realistic(Instrument(), duration=7200)
    fit = gputdi.fit_ttl(gputdi.simulate(7200, instrument=lisa, flaws=[dark], total=True))
    assert np.abs(list(fit.ranging_biases.values())).max() < 30

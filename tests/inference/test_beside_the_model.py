"""Fits of lines, binaries and noise where the data are not as the guess or the file says."""

import json
from dataclasses import replace

import numpy as np
import pytest

import gputdi
from benchmarks.campaign.trials import trial
from gputdi import DataWarning, InputError
from gputdi.inference import FitError, estimate, fit_noise, read_estimate
from gputdi.model import Flaw, GalacticBinary, Instrument, Monochromatic, Sky, Waveform, mission

DAY, AE = 86400.0, ["A2", "E2"]
BINARY = GalacticBinary(
    frequency=6e-3, amplitude=2e-21, sky=Sky(2.1, 0.5), inclination=1.2, epoch=0.0
)
QUICK = {"steps": 150, "chains": 32}


def worst_pull(fit, **truth):
    return max(abs(fit.mean[name] - value) / fit.sigma[name] for name, value in truth.items())


def without(tdi, key):
    """As a real record, which does not state this."""
    return replace(tdi, metadata={k: v for k, v in tdi.metadata.items() if k != key})


@pytest.mark.parametrize(
    ("kind", "seed", "outcome"),
    [
        ("line", 1, "right"),
        ("line", 3, "not detected"),
        ("line", 7, "right"),
        ("line", 16, "right"),
        ("line", 24, "refused"),
        ("binary", 2, "not detected"),
        pytest.param("binary", 0, "right", marks=pytest.mark.slow),
        pytest.param("binary", 11, "right", marks=pytest.mark.slow),
        pytest.param("binary", 12, "right", marks=pytest.mark.slow),
        pytest.param("binary", 16, "right", marks=pytest.mark.slow),
        pytest.param("binary", 63, "right", marks=pytest.mark.slow),
        pytest.param("binary", 90, "right", marks=pytest.mark.slow),
        pytest.param("merger", 9, "right", marks=pytest.mark.slow),
        ("merger", 14, "not detected"),
    ],
)
def test_a_slice_of_the_campaign(kind, seed, outcome):
    result = trial(kind, seed)
    assert result.outcome == outcome, str(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_the_command_fits_the_angles_of_an_unknown_source(cli, tmp_path):
    data = gputdi.simulate(4 * DAY, 0.1, source=Waveform(BINARY.strain, BINARY.sky))
    gputdi.process(data, AE).write(tmp_path / "l1.h5")
    assert cli("estimate", "l1.h5", "--frequency", 0.006, "--steps", 100, "-o", "fit.json")[0] == 0
    fit = json.loads((tmp_path / "fit.json").read_text())
    assert "inclination" in fit["mean"]
    assert abs(fit["mean"]["frequency"] - 6e-3) < 4 * fit["sigma"]["frequency"]


def test_a_binary_beyond_the_default_prior_is_followed_and_its_file_says_so(tmp_path):
    tdi = gputdi.process(gputdi.simulate(20 * DAY, 0.05, source=BINARY), AE)
    guess = replace(BINARY, frequency=6e-3 + 6.5 / (20 * DAY))
    with pytest.warns(DataWarning) as warned:
        estimate(tdi, AE, guess, fixed=["sky"], **QUICK).write(tmp_path / "fit.h5")
    fit = read_estimate(tmp_path / "fit.h5")
    assert worst_pull(fit, frequency=6e-3) < 4
    assert fit.warnings == tuple(str(each.message) for each in warned)
    assert "the fit follows that binary" in fit.warnings[0]


def test_a_refusal_holds_the_fit_that_the_data_contradict():
    source = GalacticBinary(frequency=0.01, amplitude=1e-21, drift=4 / (10 * DAY) ** 2)
    tdi = gputdi.process(gputdi.simulate(10 * DAY, 0.1, source=source), ["X2"])
    with pytest.raises(FitError, match="the line drifts") as refusal:
        estimate(tdi, "X2", Monochromatic(amplitude=2e-21, frequency=0.01), **QUICK)
    assert refusal.value.fit.goodness_of_fit.reduced_chi_square > 2


@pytest.mark.parametrize(
    ("name", "fs", "flaw"),
    [("lisa", 0.25, Flaw("glitch", 80_000)), ("tianqin", 0.03, Flaw("kick", 80_000, size=4e-11))],
)
def test_a_glitch_that_is_not_listed_is_set_aside(name, fs, flaw):
    source = Monochromatic(amplitude=2e-20, frequency=3e-3)
    data = gputdi.simulate(2 * DAY, fs, instrument=mission(name), source=source, flaws=[flaw])
    tdi = gputdi.process(data, AE)
    fit = estimate(tdi, AE, source, **QUICK)
    (event,) = fit.set_aside
    assert event.start < flaw.time < event.stop < event.start + 4000
    assert fit.noise_ratio == pytest.approx(1, abs=0.15)
    assert worst_pull(fit, frequency=3e-3, ln_amplitude=np.log(2e-20)) < 4
    assert event in fit.residual(tdi).events


def test_errors_follow_data_that_are_quieter_than_stated():
    source = Monochromatic(amplitude=5e-21, frequency=6e-3)
    tdi = gputdi.process(gputdi.simulate(2 * DAY, 0.05, source=source), ["X2"])
    halved = tdi.replace({"X2": tdi["X2"] / 2})
    whole, half = (estimate(each, "X2", source, **QUICK) for each in (tdi, halved))
    assert half.snr == pytest.approx(whole.snr, rel=0.15)


class Burst:
    bounds = {  # noqa: RUF012
        "ln_amplitude": (-48.0, -42.0),
        "frequency": (2e-3, 8e-3),
        "time": (8e3, 12e3),
        "phase": (0.0, 2 * np.pi),
    }

    def modes(self, values):
        ln_amplitude, frequency, peak, phase = values.T[..., None, None]
        times = np.linspace(4000.0, 16_000.0, 120)
        size = np.exp(ln_amplitude - ((times - peak) / 1000) ** 2)
        phase = phase + 2 * np.pi * frequency * (times - peak)
        return times, size, -1j * size, phase, Sky(4.6, -0.1)


@pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
@pytest.mark.parametrize("seconds", [8000, 20_000, 50_000])
def test_noise_that_interpolation_has_lifted_is_no_burst(seconds):
    tdi = gputdi.process(gputdi.simulate(seconds, 0.05, seed=1), AE)
    assert not estimate(tdi, AE, Burst(), chains=16, steps=20).detected


@pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
def test_the_noise_fit_allows_for_a_galaxy_that_is_not_stated():
    data = gputdi.simulate(8 * DAY, 0.1, instrument=Instrument(foreground=1))
    fit = fit_noise(without(gputdi.process(data), "foreground"))
    assert worst_pull(fit, test_mass=3e-15, optical_path=15e-12) < 5


def test_the_noise_fit_names_the_cause_of_a_refusal():
    tdi = gputdi.process(gputdi.simulate(2 * DAY, 0.05))
    with pytest.raises(InputError, match="band"):
        fit_noise(tdi, band=1e-3)
    with pytest.raises(InputError, match="band"):
        fit_noise(tdi, band=(5e-3, 5.2e-3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_loud_binary_beyond_the_prior_does_not_take_the_sources_place():
    faint = replace(BINARY, frequency=4.3e-3, amplitude=2e-22)
    loud = replace(BINARY, frequency=4.305e-3, amplitude=1.3e-21, sky=Sky(4.0, -0.2))
    tdi = gputdi.process(gputdi.simulate(20 * DAY, 0.05, source=[faint, loud], seed=3), AE)
    fit = estimate(tdi, AE, GalacticBinary(frequency=4.3e-3), **QUICK)
    assert worst_pull(fit, frequency=4.3e-3, ln_amplitude=np.log(2e-22)) < 4
    # In 20 days the loud one's sky has many modes. On a wrong one, two would stand for it.
    (neighbour,) = fit.neighbours
    assert neighbour.frequency == pytest.approx(4.305e-3, abs=1e-7)
    assert neighbour.sky.longitude == pytest.approx(4.0, abs=0.2)

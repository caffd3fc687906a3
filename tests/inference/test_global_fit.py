"""Every merger, binary and glitch of a record at once."""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import pytest

import gputdi
from benchmarks.campaign.scenes import SILENCE
from benchmarks.campaign.trials import sigmas_off
from gputdi import DataWarning, InputError
from gputdi.inference import (
    global_fit,
    read_catalogue,
    read_estimate,
    read_global_fit,
    sample_binaries,
    snr,
)
from gputdi.inference.whole_sky import posteriors, transients
from gputdi.model import BlackHoleBinary, Flaw, GalacticBinary, Instrument, Noise, Sky, mission
from gputdi.model.sources import phenom
from tests.support import assert_same, largest

DAY, AE, BAND = 86400.0, ["A2", "E2"], (3e-3, 4.5e-3)
XYZ = ["X2", "Y2", "Z2"]
LISA = Instrument(noise=Noise(laser=0, clock=0))
BINARIES = [
    GalacticBinary(frequency=f, amplitude=1e-21, inclination=1.0, sky=Sky(4.6, -0.1), epoch=0.0)
    for f in (3.4e-3, 4e-3)
]
HEAVY = BlackHoleBinary(
    mass1=4e6, mass2=1.5e6, spin1=0.5, distance=30.0, merger_time=3.1 * DAY, sky=Sky(4.6, -0.3)
)
HEAVY = dataclasses.replace(HEAVY, inclination=0.8)
KICK = Flaw("kick", 1.2 * DAY, link="23", size=5e-11)
SHORT = {"band": BAND, "threads": 1, "steps": 20, "chains": 44}
# Chains of 20 steps have not mixed.
pytestmark = pytest.mark.filterwarnings("ignore:.*the chains have not mixed")


def record(sources, flaws=(), instrument=LISA):
    data = gputdi.simulate(
        4 * DAY, 0.05, instrument=instrument, source=sources, flaws=flaws, seed=1
    )
    return gputdi.process(data, AE, clock=False)


def holds(glitches, time):
    ((start, stop),) = glitches
    return start < time < stop


@pytest.fixture(scope="module")
def tdi():
    return record(BINARIES, [KICK, Flaw("gap", 2 * DAY, duration=5000)])


@pytest.fixture(scope="module")
def sky(tdi):
    return global_fit(tdi, band=BAND, threads=1, sample_above=10, steps=100)


def test_binaries_and_a_glitch(sky, tdi):
    assert (sky.mergers, sky.refused) == ([], [])
    assert holds(sky.glitches, KICK.time)
    assert sky.binaries.rows[:, 0] == pytest.approx([3.4e-3, 4e-3], abs=1e-6)
    for number, binary in enumerate(BINARIES):
        assert sigmas_off(sky.binary_posteriors[number], binary) < 4
    for name in ("optical_path", "test_mass"):
        assert abs(sky.noise.mean[name] - getattr(Noise, name)) < 4 * sky.noise.sigma[name]
    rest = sky.residual(tdi)
    assert rest.events == sky.set_aside
    noise_alone = record(None, [KICK, Flaw("gap", 2 * DAY, duration=5000)])
    # The errors of 16 parameters have a chi squared above 40 once in 1,000 fits.
    misfit = rest.replace({name: rest[name] - noise_alone[name] for name in AE})
    assert snr(misfit, AE, LISA) ** 2 < 40


def test_the_noise_is_the_instruments(sky):
    f = np.geomspace(3e-4, 8e-3, 50)
    ratios = sky.psd(f, DAY) / gputdi.model.noise_covariance(AE, f, LISA)[:, :1, :1]
    np.testing.assert_allclose(ratios.mean(axis=0), np.eye(2), atol=0.08)
    assert np.isnan(sky.psd([0.0, 0.03], DAY)).all()


@pytest.mark.parametrize(("name", "fs", "channels"), [("lisa", 0.05, AE), ("tianqin", 0.2, XYZ)])
def test_noise_alone_holds_nothing(name, fs, channels):
    """With laser noise, which interpolation leaves in the top of these records' bands."""
    tdi = gputdi.process(gputdi.simulate(3 * DAY, fs, instrument=mission(name)), channels)
    sky = global_fit(tdi, threads=1)
    assert sky.noise
    figure = gputdi.plots.global_fit_plot(sky, tdi)
    figure.draw_without_rendering()
    assert min(panel.get_position().height for panel in figure.axes) > 0.3
    assert (sky.mergers, len(sky.binaries), sky.glitches.shape, sky.warnings) == ([], 0, (0, 2), ())
    assert str(sky).count(": none") == 3


def test_the_file_holds_it_all(sky, tdi, tmp_path):
    sky.write(path := tmp_path / "sky.h5")
    stored = read_global_fit(path)
    assert (str(stored), stored.set_aside, stored.warnings) == (
        str(sky),
        sky.set_aside,
        sky.warnings,
    )
    assert stored.noise.noise == sky.noise.noise
    assert_same(stored.psd([1e-3], DAY), sky.psd([1e-3], DAY), 0)
    assert_same(stored.residual(tdi)["A2"], sky.residual(tdi)["A2"], 0)
    assert_same(stored.binary_posteriors[1].samples, sky.binary_posteriors[1].samples, 0)
    assert_same(read_catalogue(path).rows, sky.binaries.rows, 0)
    with pytest.raises(InputError, match="read_global_fit"):
        read_estimate(path)
    sky.binaries.write(tmp_path / "binaries.h5")
    with pytest.raises(InputError, match="no global fit"):
        read_global_fit(tmp_path / "binaries.h5")


def test_the_tables_that_lisacattools_reads(sky, tmp_path):
    import pandas

    sky.binaries.to_lisacattools(path := tmp_path / "ucb.h5", {1: sky.binary_posteriors[1]})
    assert pandas.read_hdf(path, "metadata").loc["ucb", "Observation Time"] == 4 * DAY
    detections = pandas.read_hdf(path, "detections")
    assert list(detections["chain file"]) == ["", "ucb.h5"]
    numbers = [int(name.removeprefix("LDC")) for name in detections.index]
    assert numbers == pytest.approx(1e10 * detections["Frequency"], abs=0.5)
    assert_same(read_catalogue(path).rows, sky.binaries.rows, 0)
    chain = pandas.read_hdf(path, f"{detections.index[1]}_chain")
    assert chain["Amplitude"].median() == pytest.approx(1e-21, rel=0.3, abs=0)
    assert_same(chain["coslat"].to_numpy(), np.cos(np.pi / 2 - chain["Ecliptic Latitude"]), 1e-15)


def test_any_entry_gets_a_posterior(sky, tdi):
    options = {"steps": 100, "threads": 1}
    (fit,) = sample_binaries(tdi, sky, sky.binaries.rows[:, 0] > 3.5e-3, **options).values()
    assert fit.sigma == pytest.approx(sky.binary_posteriors[1].sigma, rel=0.3, abs=0)
    (under_the_model,) = sample_binaries(tdi, sky.binaries, -1, **options).values()
    assert under_the_model.snr == pytest.approx(fit.snr, rel=0.1)
    with pytest.raises(InputError, match="entries takes numbers"):
        sample_binaries(tdi, sky, [2])


def test_without_the_waveform_a_merger_is_set_aside(monkeypatch):
    tdi = record([HEAVY, *BINARIES])
    monkeypatch.setitem(sys.modules, "phenomxpy.phenomt.phenomt", None)
    with pytest.warns(DataWarning, match="mergers are not fitted.*pip install 'phenomxpy"):
        sky = global_fit(tdi, **SHORT)
    assert (sky.mergers, len(sky.binaries)) == ([], 2)
    assert any(start < HEAVY.merger_time < stop for start, stop in sky.glitches)


def test_bad_input_is_refused_at_once(tdi, sky):
    with pytest.raises(InputError, match="NaN"):
        sky.psd([np.nan], DAY)
    with pytest.raises(InputError, match="other arms"):
        sky.residual(record(None, instrument=mission("taiji")))
    for options, cause in [
        ({"band": (0.02, 0.04)}, "band must rise"),
        ({"steps": 3}, "steps"),
        ({"sample_above": np.nan}, "sample_above"),
        ({"threads": 0}, "threads"),
    ]:
        with pytest.raises(InputError, match=cause):
            global_fit(tdi, **options)
    with pytest.raises(InputError, match="without a gap"):
        global_fit(tdi.replace({"A2": np.where(tdi.times % 4000 < 100, np.nan, tdi["A2"])}))


def test_the_command(cli, tdi):
    tdi.write("in.h5")
    outputs = "-o", "sky.h5", "--residual", "rest.h5", "--figure", "sky.png"
    flags = *outputs, "--lisacattools", "ucb.h5", "--band", *BAND, "--threads", 1
    status, text, messages = cli("fit", "in.h5", *flags)
    assert (status, messages) == (0, "")
    assert text.endswith(f"{read_global_fit('sky.h5')}\n")
    written = {"in.h5", "sky.h5", "rest.h5", "sky.png", "ucb.h5"}
    assert {path.name for path in Path().iterdir()} == written
    assert cli("fit", "in.h5", *flags)[0] == 2
    assert "HDF5" in cli("fit", "in.h5", "-o", "sky.csv")[2]


@pytest.mark.slow
def test_two_mergers_that_overlap_and_a_run_that_resumes(tmp_path, monkeypatch):
    second = dataclasses.replace(
        HEAVY, mass1=6e6, mass2=3e6, merger_time=HEAVY.merger_time + 3000, sky=Sky(1.0, 0.6)
    )
    second = dataclasses.replace(second, distance=30.0 * snr(second, AE) / 200)
    tdi = record([HEAVY, second, *BINARIES], [KICK])
    options = SHORT | {"steps": 150, "checkpoints": tmp_path / "steps"}
    sky = global_fit(tdi, **options)
    assert (holds(sky.glitches, KICK.time), len(sky.binaries)) == (True, 2)
    for fit, source in zip(sky.mergers, (HEAVY, second), strict=True):
        assert sigmas_off(fit, source) < 4
        assert fit.goodness_of_fit.p_value > 1e-3

    for job in (transients.Scan, transients.Search, transients.Refit, posteriors.SampleMerger):
        monkeypatch.setattr(job, "result", None)
    again = global_fit(tdi, **options)
    assert_same(again.mergers[1].samples, sky.mergers[1].samples, 0)
    assert again.set_aside == sky.set_aside


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the template is cut off")
def test_a_merger_in_a_gap_without_noise_on_a_cluster():
    from distributed import Client

    gap = Flaw("gap", HEAVY.merger_time - 1500, duration=2e4)
    tdi = record([HEAVY], [gap], dataclasses.replace(LISA, noise=SILENCE))
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "worker_dashboard_address": "127.0.0.1:0", **loopback}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        sky = global_fit(tdi, client=client, **SHORT)
    (fit,) = sky.mergers
    assert (len(sky.binaries), len(sky.glitches), sky.noise) == (0, 0, None)
    assert snr(sky.residual(tdi), AE, LISA) < 5 < 100 < fit.snr


@pytest.mark.slow
def test_a_merger_that_the_waveform_cannot_fit_is_refused():
    def louder_33(*arguments):
        harmonics = phenom.phenom_thm(*arguments)
        amplitude, phase = harmonics[3, 3]
        return harmonics | {(3, 3): (3 * amplitude, phase)}

    tdi = record([dataclasses.replace(HEAVY, waveform=louder_33, distance=100.0)])
    with pytest.warns(DataWarning, match="the merger at .* is refused"):
        sky = global_fit(tdi, **SHORT)
    assert sky.mergers == []
    assert any(abs(fit.fitted.merger_time - HEAVY.merger_time) < 1000 for fit in sky.refused)


@pytest.mark.slow
def test_on_the_device(cupy, sky, tdi):
    on_the_gpu = dataclasses.replace(tdi, _series={k: cupy.asarray(v) for k, v in tdi.items()})
    theirs = global_fit(on_the_gpu, **SHORT, sample_above=10)
    assert_same(theirs.glitches, sky.glitches, 1e-3)
    assert theirs.binaries.rows[:, 0] == pytest.approx(sky.binaries.rows[:, 0], abs=1e-8)
    rest = theirs.residual(on_the_gpu)["A2"]
    results = rest, theirs.binary_posteriors[0].samples, theirs.psd(cupy.ones(1) * 1e-3, 0)
    assert all(isinstance(each, cupy.ndarray) for each in results)
    assert_same(rest, sky.residual(tdi)["A2"], 1e-2 * largest(tdi["A2"]))

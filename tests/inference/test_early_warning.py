"""`early_warning` and `gputdi alert`, on simulated records."""

import json
from dataclasses import replace

import numpy as np
import pytest

import gputdi
from gputdi import InputError
from gputdi.cli import alert as command
from gputdi.inference import early_warning, read_estimate
from gputdi.inference.early.likelihood import BlockLikelihood, Inspirals
from gputdi.inference.early.response import Response
from gputdi.inference.early.whitening import Whitened, frequencies_for
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.residual import Residual
from gputdi.inference.sampling.tempering import tempered
from gputdi.model import BlackHoleBinary, Glitch, Sky, mission
from gputdi.model.sky import axes_in
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.utils.arrays import on_device

DAY = 86400.0
END = 4 * DAY
SOURCE = BlackHoleBinary(
    mass1=2e6,
    mass2=8e5,
    spin1=0.5,
    distance=8.0,
    merger_time=END + 7200,
    sky=Sky(1.4, 0.35),
    inclination=0.9,
)


def record(source=None, duration=END, name="lisa", channels=("A2", "E2"), **options):
    data = gputdi.simulate(duration, 0.2, instrument=mission(name), source=source, **options)
    return gputdi.process(data, list(channels))


def whitened(tdi):
    residual = Residual.of(tdi, list(tdi), keeps_transients=True)
    f, noise = frequencies_for(residual), AssumedNoise(residual, None)
    data = Whitened.of(residual, np.eye(2), np.einsum("fcc->cf", noise(f, END)).real, f)
    return data, Response.of(data, residual.combinations, np.eye(2), noise.orbits)


def test_the_whitened_noise_has_its_level_up_to_the_last_sample():
    ends = np.array(
        [whitened(record(duration=20_000, seed=k))[0].values[:, -300:] for k in range(30)]
    )
    # The band fills two thirds of the range up to the Nyquist frequency.
    assert ends.var() == pytest.approx(0.72, rel=0.05)
    assert ends[..., -3:].var() == pytest.approx(ends.var(), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lisa", "tianqin"])
def test_the_model_matches_the_simulators_wave(name):
    with_it, without = (whitened(record(each, name=name)) for each in (SOURCE, None))
    data, response = with_it
    signal = data.values - without[0].values
    orbits = mission(name).orbits
    arrival = (
        SOURCE.merger_time
        + axes_in(orbits.frame, SOURCE.sky)[0] @ orbits.positions(END).mean(axis=0) / 299792458
    )
    truth = Inspirals(
        np.array([2.8e6 * SOLAR_MASS]),
        np.array([arrival - data.end]),
        np.array([[np.log(2.5), 0.5, 0]]),
    )
    fitted = BlockLikelihood(data, signal, response, truth, END, END, 1e9).best_wave(truth)(
        data, response
    )
    assert ((signal - fitted) ** 2 * data.weights).sum() < 0.03**2 * (
        signal**2 * data.weights
    ).sum()


def test_tempering_finds_a_gaussian_and_its_integral():
    def densities(points):
        is_inside = (np.abs(points) < 1).all(axis=1)
        logs = np.where(is_inside, -(((points - 0.3) / 0.01) ** 2).sum(axis=1) / 2, -np.inf)
        return np.array([0 * points[:, 0], logs])

    random = np.random.default_rng(0)
    cloud = tempered(densities, random.uniform(-1, 1, (1000, 3)), random)
    assert cloud.points.std(axis=0) == pytest.approx([0.01] * 3, rel=0.15)
    assert cloud.log_ratio == pytest.approx(3 * np.log(0.01 * (2 * np.pi) ** 0.5 / 2), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [("A2", "E2"), ("X2", "Y2", "Z2"), ("X2",)])
def test_a_merger_is_foreseen_past_a_gap_and_a_glitch(channels, tmp_path):
    glitch = Glitch("test_mass", END - 20_000, 3e-11, width=20)
    tdi = record(
        SOURCE,
        channels=channels,
        glitches=glitch,
        flaws=[gputdi.model.Flaw("gap", 3 * DAY, duration=9000)],
    )
    (alert,) = early_warning(tdi)
    assert (
        abs(alert.mean["merger_time"] - SOURCE.merger_time) < 3 * alert.sigma["merger_time"] < 7200
    )
    assert np.median(alert.derived()["chirp_mass"]) == pytest.approx(SOURCE.chirp_mass, rel=0.1)
    assert any(each.start < END - 19_900 < each.stop for each in alert.set_aside)
    alert.write(tmp_path / "alert.h5")
    np.testing.assert_array_equal(read_estimate(tmp_path / "alert.h5").sky_map, alert.sky_map)


@pytest.mark.slow
@pytest.mark.parametrize("before_the_end", [300, 3000, 30_000])
def test_neither_a_glitch_nor_a_past_merger_raises_an_alert(before_the_end):
    glitch = Glitch("test_mass", END - before_the_end, 1e-11, width=100)
    assert early_warning(record(glitches=glitch)) == []
    assert early_warning(record(replace(SOURCE, merger_time=END - before_the_end))) == []


@pytest.mark.slow
def test_two_mergers_are_both_found():
    later = replace(
        SOURCE, mass1=5e5, mass2=4e5, distance=2.0, merger_time=END + 2 * DAY, sky=Sky(4.0, -0.5)
    )
    for alert, source in zip(early_warning(record([SOURCE, later])), (SOURCE, later), strict=True):
        assert abs(alert.mean["merger_time"] - source.merger_time) < 3 * alert.sigma["merger_time"]


@pytest.mark.slow
def test_series_on_a_gpu(cupy):
    pytest.importorskip("phenomxpy")
    tdi = record(SOURCE)
    (alert,) = early_warning(replace(tdi, _series={k: cupy.asarray(v) for k, v in tdi.items()}))
    assert on_device(alert.samples)


@pytest.mark.slow
def test_a_followed_candidate_keeps_its_name_until_it_is_past(cli, tmp_path, monkeypatch):
    import healpy

    monkeypatch.setattr(command, "_POLL", 0.01)
    tdi, contents = record(SOURCE, duration=END + DAY / 2), []
    for end in (END - 20_000, END, END + DAY / 2):
        tdi.crop(None, end).write("l1.h5", overwrite=True)
        assert gputdi.cli.main(["alert", "l1.h5", "-o", "alerts", "--follow", "--idle", "1"]) == 0
        contents.append(json.loads((tmp_path / "alerts/merger-001.json").read_text()))
    assert sorted(each.name for each in (tmp_path / "alerts").iterdir()) == [
        "merger-001.fits",
        "merger-001.json",
    ]
    assert [(each["revision"], each["status"]) for each in contents] == [
        (1, "active"),
        (2, "active"),
        (3, "past"),
    ]
    first, second, _ = (each["merger_time"] for each in contents)
    assert abs(second["median"] - SOURCE.merger_time) < 3 * second["sigma"] < 3 * first["sigma"]
    probabilities = healpy.read_map(tmp_path / "alerts/merger-001.fits")
    pixel = healpy.vec2pix(32, *-axes_in("icrs", SOURCE.sky)[0])
    assert probabilities.sum() == pytest.approx(1)
    assert probabilities[probabilities > probabilities[pixel]].sum() < 0.99
    assert gputdi.cli.main(["alert", "l1.h5", "-o", "alerts"]) == 2


def test_bad_input_is_refused():
    tdi = record(duration=2000)
    on_clocks = replace(tdi, metadata={**tdi.metadata, "timescale": "clocks"})
    for data, options, cause in [
        (tdi, {}, "2500 s of data"),
        (tdi, {"days": 0}, "days"),
        (tdi, {"frame": "galactic"}, "unknown frame"),
        (on_clocks, {}, "barycentric time"),
        (np.zeros(3), {}, "must be a result"),
    ]:
        with pytest.raises(InputError, match=cause):
            early_warning(data, **options)

"""Locks and frequency plans."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import gputdi
from gputdi import DataWarning, InputError
from gputdi.model import Clocks, Glitch, Instrument, Noise, Orbits, mission, realistic
from gputdi.model.noise import NOISE_NAMES
from tests.support import LINKS, assert_same, largest

SILENT = Noise(**dict.fromkeys(NOISE_NAMES, 0.0))
SCHEMES = [f"N{number}-{link}" for number, link in zip(range(1, 7), LINKS, strict=True)]
any_band = pytest.mark.filterwarnings("ignore:beat notes leave")


def locking_beat_notes(data, instrument):
    return {
        bench: (data.sci if lock == "distant" else data.ref)[bench]
        for bench, lock in instrument.locks.items()
        if lock != "cavity"
    }


@any_band
@pytest.mark.parametrize("scheme", [*SCHEMES, "three"])
def test_locks_hold_their_beat_notes_on_the_plan_through_every_noise(scheme):
    plan = {k: (lambda t, n=n: (7 + n) * 1e6 + 20 * t) for n, k in enumerate(LINKS)}
    lisa = realistic(Instrument(locking=scheme, frequency_plan=plan))
    lisa = replace(lisa, antialias=None, electronics_delays=None, ranging_ambiguity=None)
    data = gputdi.simulate(400, instrument=lisa, total=True, source=gputdi.model.Monochromatic())
    held = locking_beat_notes(data, lisa)
    assert len(held) == (3 if scheme == "three" else 5)
    for bench, series in held.items():
        times = lisa.clocks.barycentric(data.times)[int(bench[0]) - 1]
        assert_same(series, plan[bench](times), 3e-8)
    assert max(np.diff(data.sci[link]).std() for link in LINKS) > 5


def test_the_other_beat_notes_of_arms_at_rest_are_sums_of_the_plan():
    plan = {"13": 6e6, "21": -9e6, "31": -12e6, "23": 17e6, "32": 20e6}
    lisa = Instrument(orbits=Orbits.static(), noise=SILENT, locking="n1-12", frequency_plan=plan)
    data = gputdi.simulate(100, instrument=lisa, total=True)
    lasers = {"12": 0, "13": -6e6, "21": 9e6, "31": 6e6, "23": -8e6, "32": -14e6}
    for link in LINKS:
        assert_same(data.sci[link], np.full(400, lasers[link[::-1]] - lasers[link]), 1e-7)


@any_band
def test_doppler_shifts_by_drifting_clocks():
    """A beat note counts the cycles of the received light in a second of the receiver's clock."""
    clocks = Clocks(offsets=(2.5, -9, 4), rates=(4e-6, -8e-6, 9e-6), epoch=1e7)
    lisa = Instrument(noise=SILENT, locking="six", clocks=clocks)
    data = gputdi.simulate(2000, instrument=lisa, total=True, t0=1e7)
    for row, link in enumerate(LINKS):
        ends = clocks.barycentric(data.times[[0, -1]])[int(link[0]) - 1]
        sent = lisa.cavity_offsets[link[::-1]]
        cycles = (sent - lisa.cavity_offsets[link]) * np.diff(ends)
        cycles -= (lisa.laser_frequency + sent) * np.diff(lisa.orbits(ends)[row])
        assert np.trapezoid(data.sci[link], data.times) == pytest.approx(cycles[0], abs=2.0)


@any_band
@pytest.mark.parametrize("antialias", [None, (240, 1.1, 2.9)])
def test_locking_changes_no_combination(antialias):
    results = []
    for locking in ("six", "N5-23"):
        lisa = Instrument(locking=locking, antialias=antialias, noise=Noise(clock=0))
        data = gputdi.simulate(4000, instrument=lisa, seed=3)
        x2 = gputdi.process(data, "X2", clock=False, order=41, downsample=8)["X2"]
        results.append(x2)
    assert_same(*results, 1e-3 * largest(results[0]))


@any_band
def test_fluctuations_and_their_beat_notes_add_up_to_the_totals():
    lisa = realistic(Instrument(), duration=3000)
    parts, totals = (gputdi.simulate(3000, instrument=lisa, total=each) for each in (False, True))
    for name, notes in (("sci", parts.sci_beat_notes), ("ref", parts.ref_beat_notes)):
        for link, note in notes.items():
            assert_same(getattr(parts, name)[link] + note, getattr(totals, name)[link], 1e-7)


@any_band
def test_a_glitch_in_a_locking_beat_note_moves_the_laser():
    lisa = Instrument(orbits=Orbits.static(), noise=SILENT, locking="N1-12")
    glitches = [Glitch("sci", 100, 5.0, link="21"), Glitch("laser", 200, 7.0, link="21")]
    data = gputdi.simulate(300, instrument=lisa, glitches=glitches)
    arrival = 100 + lisa.orbits(0.0)[0]
    assert largest(data.sci["21"]) < 1e-12
    assert_same(data.sci["12"], 5 * np.exp(-(((data.times - arrival) / 2) ** 2) / 2), 1e-9)


def test_a_beat_note_outside_the_band_is_named():
    lisa = Instrument(
        orbits=Orbits.static(), locking="three", frequency_plan={"13": lambda t: 6e6 - 1e4 * t}
    )
    with pytest.warns(DataWarning, match=r"ref 12 is at -5 MHz at t = 100\.\d+ s.*frequency_plan"):
        gputdi.simulate(200, instrument=lisa)


@pytest.mark.parametrize(
    ("name", "days"), [("lisa", 2), ("lisa", 365), ("taiji", 90), ("tianqin", 30)]
)
def test_a_realistic_plan_keeps_every_beat_note_in_the_band(name, days):
    span = {"duration": days * 86400, "fs": 1e-3, "t0": 3e6}
    instrument = replace(realistic(mission(name), **span), noise=SILENT)
    data = gputdi.simulate(**span, instrument=instrument, total=True)
    sizes = np.abs([*data.sci.values(), *data.ref.values()])
    assert 5e6 < sizes.min() < sizes.max() < 25e6


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"locking": "N7-12"}, "unknown locking"),
        ({"locking": "N1-11"}, "unknown locking"),
        ({"locking": {"12": "cavity"}}, "missing link"),
        ({"locking": dict.fromkeys(LINKS, "laser")}, "cannot be locked to 'laser'"),
        ({"locking": dict.fromkeys(LINKS, "distant")}, "a loop, from 12 to 21 to 12"),
        ({"frequency_plan": {"13": 8e6}}, "all six are free"),
        ({"locking": "N1-12", "frequency_plan": {"14": 8e6}}, "has the keys 14"),
        ({"locking": "N1-12", "frequency_plan": {"13": np.nan}}, r"frequency_plan\[13\]"),
        ({"locking": "N1-12", "frequency_plan": {"13": lambda t: t[:2]}}, "for each of an array"),
        ({"locking": "N1-12", "frequency_plan": "absent.h5"}, "no such file"),
    ],
)
def test_settings_that_cannot_hold(settings, cause):
    with pytest.raises(InputError, match=cause):
        gputdi.simulate(100, instrument=Instrument(**settings))


def test_a_plans_file_must_cover_the_scheme_and_the_time(tmp_path):
    with h5py.File(path := tmp_path / "plan.h5", "w") as file:
        file.attrs.update(version="1.1", dt=100.0, size=2)
        for name in ("isi_21", "isi_31", "rfi_12", "rfi_23", "rfi_31"):
            file[f"N1-12/{name}"] = [8.0, 9.0]
    lisa = Instrument(locking="N1-12", frequency_plan=path)
    assert lisa.planned_notes["13"](np.array([50.0])) == -8.5e6
    with pytest.raises(InputError, match="covers 0 to 100 s"):
        gputdi.simulate(200, instrument=lisa)
    with pytest.raises(InputError, match="no frequency plan for this locking. Its groups are N1"):
        replace(lisa, locking="N2-12")

"""Oversampled noise, the filter, the ranging, and a realistic record on its way to L1."""

import dataclasses
import math
from dataclasses import replace
from itertools import pairwise

import h5py
import numpy as np
import pytest
from scipy import signal

import gputdi
from gputdi import InputError
from gputdi.engine.devices import running_on
from gputdi.engine.noise_levels import NoiseTable, level_filters
from gputdi.inference import spectrum
from gputdi.model import Clocks, Flaw, Glitch, Instrument, Monochromatic, Noise, Orbits, realistic
from gputdi.model.noise import NOISE_NAMES
from gputdi.records.measurements import dws_of, streams_of
from gputdi.simulation import simulator
from gputdi.utils.arrays import moved, to_host
from tests.support import assert_same, largest
from tests.support.floor import short_ratios

SILENT = dict.fromkeys(NOISE_NAMES, 0.0)
KAISER = 240, 1.1, 2.9
SPECTRA = {
    "white": lambda f: f**0,
    "violet": lambda f: f,
    "a knee": lambda f: np.sqrt(1 + (2e-3 / f) ** 4),
    "a bump": lambda f: 1 + 5 * np.exp(-(((f - 0.01) / 0.002) ** 2)),
}


def drawn(name, span, backend, seeds=((1,),)):
    table = NoiseTable.of([level_filters(SPECTRA[name], 16.0)] * len(seeds), seeds)
    with running_on(backend) as kernels:
        rows, first = NoiseTable(*(moved(part, kernels.xp) for part in table)).drawn(kernels, *span)
    return to_host(rows)[:, first:][:, : span[1] - span[0]]


def table(data):
    rows = streams_of(data) | dws_of(data) | {"pseudoranges": data.pseudoranges}
    return {
        name: np.array([to_host(row) for row in links.values()]) for name, links in rows.items()
    }


@pytest.mark.parametrize("name", SPECTRA)
def test_drawn_noise_has_its_spectrum(name):
    rows = drawn(name, (0, 1 << 21), "cpu", [(seed,) for seed in range(4)])
    f, power = signal.welch(rows, 16.0, ("kaiser", 20), 1 << 16, 3 << 14)
    ratios = power.mean(axis=0)[1:] / SPECTRA[name](f[1:]) ** 2
    for low, high in pairwise(np.geomspace(3e-3, 7, 8)):
        scatter = (2 / (4 * 2**21 / 16 * (high - low))) ** 0.5
        mean = ratios[(f[1:] >= low) & (f[1:] < high)].mean()
        assert mean == pytest.approx(1, abs=0.02 + 3 * scatter)


def test_drawn_noise_is_gaussian_and_its_series_are_independent():
    from scipy import stats

    rows = drawn("white", (-100_000, 100_000), "cpu", [(1, 0), (1, 1), (2, 0)]) / np.sqrt(8)
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    assert stats.kurtosis(rows.ravel()) == pytest.approx(0, abs=0.03)
    for other in rows[1:]:
        assert np.abs(signal.correlate(rows[0], other) / other.size).max() < 0.013


@pytest.mark.quick
@pytest.mark.parametrize("name", ["a knee", "a bump"])
def test_any_stretch_is_drawn_alike_on_every_back_end(backend, name):
    whole = drawn(name, (-3000, 2000), "numpy", [(1,), (2,)])
    assert_same(
        drawn(name, (-1001, 1234), backend, [(1,), (2,)]),
        whole[:, 1999:4234],
        1e-13 * largest(whole),
    )


def test_a_spectrum_that_cannot_be_followed_is_refused():
    lisa = Instrument(antialias=KAISER, noise=Noise(laser=lambda f: 30.0 * (f > 0.01)))
    with pytest.raises(InputError, match="laser noise has steps or lines"):
        gputdi.simulate(100, instrument=lisa)


@pytest.mark.parametrize("oversample", [2, 4])
def test_a_tone_passes_the_electronics_and_the_filter_and_folds_down(oversample):
    taps = np.array([1, 4, 6, 4, 1]) / 16
    late = {"sci": 0.033, "ref": 0.5}
    lisa = Instrument(noise=Noise(**SILENT), antialias=16 * taps, electronics_delays=late)
    tone = Glitch("sci", 0.0, 1.0, width=1.0, shape=lambda t: np.cos(2 * np.pi * 0.7 * t))
    data = gputdi.simulate(200, 1.0, instrument=lisa, glitches=tone, oversample=2 * oversample)
    lag = 2 / (2 * oversample)
    gain = np.cos(np.pi * 0.7 / (2 * oversample)) ** 4
    assert data.metadata["filter_delay"] == lag
    assert_same(data.sci["12"], gain * np.cos(2 * np.pi * 0.7 * (data.times - lag - 0.033)), 1e-7)


@pytest.mark.filterwarnings("ignore:beat notes leave")
@pytest.mark.parametrize("antialias", [None, KAISER])
def test_pseudoranges_hold_the_integral_of_the_clocks_noise(antialias):
    """The sidebands measure the same clocks, so the two agree far below the clocks' noise."""
    clocks = Clocks(offsets=(2.5, -20, 4))
    noise = Noise(**SILENT | {"clock": 1e-9})
    lisa = Instrument(noise=noise, clocks=clocks, antialias=antialias, locking="six")
    data = gputdi.simulate(40_000, instrument=lisa, total=True)
    m = lisa.modulation_frequencies
    for link in ("12", "21"):
        rate = -(data.sci_sideband[link] - data.sci[link] - m[link[::-1]] + m[link]) / m[link[::-1]]
        change = np.diff(data.pseudoranges[link]) * data.fs
        f, left = spectrum(change - (rate[1:] + rate[:-1]) / 2, data.fs, 4000)
        assert np.sqrt(left / spectrum(change, data.fs, 4000)[1])[f < 0.05].max() < 1e-3
        assert change.std() > 1e-9


def test_neither_pieces_nor_threads_change_a_record(monkeypatch):
    lisa = realistic(Instrument(), duration=3000)
    options = {"instrument": lisa, "total": True, "source": Monochromatic(), "seed": 5}
    options["glitches"] = Glitch("test_mass", 500, 1e-9)
    whole = table(gputdi.simulate(3000, **options, threads=1))
    for name, rows in table(gputdi.simulate(3000, **options, threads=3)).items():
        assert_same(rows, whole[name], 0)
    monkeypatch.setattr(simulator, "_OVERSAMPLED_PIECE", 5001)
    for name, rows in table(gputdi.simulate(3000, **options)).items():
        assert_same(rows, whole[name], 2e-15 * largest(rows))


@pytest.mark.filterwarnings("ignore:beat notes leave")
def test_pieces_without_oversampling_join_too(monkeypatch):
    lisa = Instrument(locking="N3-12", clocks=Clocks(offsets=(2.5, -20, 4)))
    whole = table(gputdi.simulate(1500, instrument=lisa))
    monkeypatch.setattr(simulator, "_PIECE", 1001)
    for name, rows in table(gputdi.simulate(1500, instrument=lisa)).items():
        assert_same(rows, whole[name], 1e-9 if name != "pseudoranges" else 1e-14)


def test_a_realistic_record_is_made_on_the_device(cupy):
    lisa = realistic(Instrument(), duration=100)
    options = {"instrument": lisa, "source": Monochromatic(), "flaws": Flaw("gap", 50, 2)}
    options["glitches"] = Glitch("laser", 30, 100.0)
    data = gputdi.simulate(100, **options, backend="cuda")
    assert isinstance(data.sci["12"], cupy.ndarray)
    expected = table(gputdi.simulate(100, **options))
    # A lock takes two lasers' difference, in which their last bit may round either way.
    last_bit = 2 * np.spacing(largest(expected["sci"]))
    for name, rows in table(data).items():
        assert_same(rows, expected[name], 1e-11 * largest(rows) + last_bit * name.startswith("ref"))


def test_no_noise_is_uploaded(driver):
    lisa = realistic(Instrument(), duration=400)

    def bytes_uploaded(duration):
        made = simulator.Simulator(duration, 4.0, lisa, backend="cuda", total=True)
        return driver.cost(lambda: list(made.pieces()))["bus_bytes"]

    # One series of the physics would take 32 bytes for each sample.
    assert bytes_uploaded(400) - bytes_uploaded(100) < 32 * 1200


def test_l1_takes_a_realistic_file_to_the_floor(cli):
    days = ["--days", 0.25, "--no-source", "--backend", "cpu"]
    assert cli("simulate", "--realistic", *days, "-o", "whole.h5")[::2] == (0, "")
    with h5py.File("whole.h5") as file:
        assert file.attrs["format_version"] == 4
        assert 0 <= file["pseudoranges/12"][()].min() < file["pseudoranges/12"][()].max() < 1.001e-3
    assert cli("l1", "whole.h5", "-o", "l1.h5", "--backend", "cpu")[::2] == (0, "")
    lisa = realistic(Instrument())
    off = dict.fromkeys(("laser", "clock", "modulation", "right_modulation", "jitter", "dws"), 0)
    quiet = Instrument(noise=replace(lisa.noise, **off, ranging=0), antialias=KAISER)
    floor = gputdi.process(gputdi.simulate(21_600, instrument=quiet), "X2", clock=False)["X2"]
    x2 = gputdi.read_tdi("l1.h5")["X2"]
    floor = floor[np.isfinite(floor)][: 10 * x2.size]
    ratios = short_ratios(x2, floor, 0.4, (1e-3, 5e-3, 0.02, 0.1))
    assert ratios == pytest.approx([1, 1, 1], abs=0.06)


def test_pytdi_takes_a_locked_record_to_the_floor():
    from benchmarks import pytdi_peer

    # PyTDI cannot check its advances if a pseudorange is negative.
    lisa = realistic(Instrument(clocks=Clocks(offsets=(2.5, -1.7, 0.9))), duration=8000)
    lisa = replace(lisa, ttl=None, electronics_delays=None, ranging_ambiguity=None)
    off = dict.fromkeys(("laser", "clock", "modulation", "right_modulation", "ranging"), 0)
    results = []
    for noise in (lisa.noise, replace(lisa.noise, **off)):
        data = gputdi.simulate(8000, instrument=replace(lisa, noise=noise))
        x = np.linspace(-1, 1, data.size)
        delays = [np.polynomial.Polynomial.fit(x, row, 2)(x) for row in data.pseudoranges.values()]
        peer = pytdi_peer.pytdi_data(streams_of(data), np.array(delays), data.fs)
        notes = [
            {link: note.mean() for link, note in each.items()}
            for each in (data.sci_beat_notes, data.ref_beat_notes)
        ]
        notes.append(data.modulation_frequencies)
        u16 = pytdi_peer.with_clock_correction(pytdi_peer.u16_3(), peer, *notes, order=31)
        results.append(u16[1000:-1000])
    ratios = short_ratios(*results, 4.0, (2e-3, 0.02, 0.1, 0.7), seconds=2500)
    assert ratios == pytest.approx([1, 1, 1], abs=0.1)


@pytest.mark.parametrize(
    ("settings", "options", "cause"),
    [
        ({}, {"oversample": 4}, "needs an anti-alias filter"),
        ({"antialias": KAISER}, {"oversample": 1}, "reaches only 2 Hz"),
        ({"antialias": KAISER}, {"oversample": 0}, "oversample"),
        ({"antialias": (240, 2.9, 1.1)}, {}, "two rising edges"),
        ({"antialias": (240, 1.1, 1.1001)}, {}, "would need"),
        ({"antialias": (1, 2, 3, 4)}, {}, "symmetric"),
        ({"antialias": (1, -2, 1)}, {}, "low-pass"),
        ({"antialias": "kaiser"}, {}, "antialias"),
        ({"ranging_ambiguity": 1e-3}, {}, "ranging_ambiguity must lie"),
        ({"electronics_delays": {"isi": 1e-6}}, {}, "under the keys sci, tmi, ref"),
        ({}, {"glitches": Glitch("laser", 1, 1, width=0.1)}, "too brief"),
        ({}, {"glitches": Glitch("ref_sideband", 1, 1)}, "needs that stream"),
        ({"locking": "N1-12", "frequency_plan": {"12": 8e6}}, {}, "laser 12 is on a cavity"),
        ({"locking": "N1-12", "frequency_plan": {"13": math.sin}}, {}, "an array of times"),
        ({}, {"glitches": Flaw("gap", 1)}, "glitches are"),
        ({}, {"glitches": Glitch("tmi", 1, 1, shape=lambda t: t / 0.0 * 0)}, "finite number"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_settings_that_cannot_hold(settings, options, cause):
    with pytest.raises(InputError, match=cause):
        gputdi.simulate(100, instrument=Instrument(orbits=Orbits.static(), **settings), **options)


def test_a_file_of_glitches_that_would_alias_is_refused(tmp_path):
    times = np.arange(8000) / 8
    with h5py.File(path := tmp_path / "glitches.h5", "w") as file:
        file.attrs.update(t0=0.0, dt=1 / 8)
        file["laser_12"] = np.exp(-0.5 * ((times - 501) / 2) ** 2)
    quiet, struck = (gputdi.simulate(1000, 1.0, glitches=each) for each in ((), path))
    area = (quiet.ref["12"] - struck.ref["12"]).sum()
    assert area == pytest.approx(2 * math.sqrt(2 * math.pi), rel=1e-6)
    with pytest.raises(gputdi.InputError, match=r"laser_12 in .* would alias"):
        gputdi.simulate(1000, 0.1, glitches=path)


@pytest.mark.parametrize(
    "given", [{"flaws": [Flaw("gap", 900)]}, {"glitches": Glitch("sci", 900, 1)}]
)
def test_what_lies_outside_the_record_is_named(given):
    with pytest.warns(gputdi.DataWarning, match="at 900 s from the start lies outside"):
        gputdi.simulate(600, **given)


def test_tianqins_doppler_shifts_hold_no_rounding_of_its_positions():
    """That would lift X2 to 270 times its floor here."""
    tianqin = dataclasses.replace(gputdi.model.mission("tianqin"), locking="six")
    total, fluctuating = (
        gputdi.process(data, "X2", quality=False)["X2"][1000:-1000]
        for data in (
            gputdi.simulate(86400, 0.5, instrument=tianqin, total=k) for k in (True, False)
        )
    )
    taper = np.kaiser(total.size, 25)
    high, low = (np.abs(np.fft.rfft(x * taper))[20:50] ** 2 for x in (total, fluctuating))
    assert high.sum() < 2 * low.sum()

"""What users stored with a release still opens. The stored files are never written again."""

from pathlib import Path

import pytest

import gputdi
from gputdi.model import Instrument
from tests.support import assert_same


def test_files_of_the_newest_formats_open():
    folder = Path(__file__).with_name("stored")
    data, tdi = gputdi.read(folder / "measurements-3.h5"), gputdi.read_tdi(folder / "tdi-4.h5")
    assert_same(gputdi.process(data, "X2")["X2"], tdi["X2"], 1e-12)
    assert Instrument.of(tdi).noise == gputdi.model.Noise(optical_path={"23": 3e-11})
    fit = gputdi.inference.read_estimate(folder / "estimate-1.h5")
    assert fit.samples.shape == (20, 16, 8)
    assert fit.fitted.frequency == 0.006000750408079666
    assert abs(fit.mean["frequency"] - 6e-3) < 3 * fit.sigma["frequency"] < 1e-5
    for name in ("catalogue-1.h5", "catalogue-1.csv"):
        assert gputdi.inference.read_catalogue(folder / name).snr == pytest.approx([fit.snr], 0.1)


def test_measurements_whose_ranges_wrap_open():
    with pytest.warns(gputdi.DataWarning, match="the nearest wraps are taken"):  # it is so short
        data = gputdi.read(Path(__file__).with_name("stored") / "measurements-4.h5")
    assert data.metadata["locking"]["21"] == "distant"
    # The clocks' offsets cancel on a round trip.
    round_trip = data.pseudoranges["12"][0] + data.pseudoranges["21"][0]
    assert round_trip == pytest.approx(data.metadata["orbits"](0.0)[[0, 5]].sum(), abs=1e-4)


def test_a_global_fit_opens():
    sky = gputdi.inference.read_global_fit(Path(__file__).with_name("stored") / "global-fit-1.h5")
    (merger,), ((start, stop),) = sky.mergers, sky.glitches
    assert merger.mean["mass1"] == pytest.approx(4e6, rel=0.01)
    assert sky.binary_posteriors[0].mean["frequency"] == pytest.approx(4e-3, abs=2e-6)
    assert start < 103_680 < stop
    assert sky.noise.mean["optical_path"] == pytest.approx(15e-12, rel=0.1, abs=0)
    expected = gputdi.model.noise_covariance(["A2"], [3e-3], sky.noise.instrument)[0, 0, 0]
    assert sky.psd([3e-3], 1e5)[0, 0, 0] == pytest.approx(expected, rel=0.2, abs=0)


def test_version_2_of_a_fit_and_a_catalogue_keep_their_findings():
    folder = Path(__file__).with_name("stored")
    fit = gputdi.inference.read_estimate(folder / "estimate-2.h5")
    found = gputdi.inference.read_catalogue(folder / "catalogue-2.h5")
    assert fit.warnings[0].startswith("the chains have not mixed")
    assert found.rows[:, 0] == pytest.approx([6e-3], abs=2e-6)
    (glitch,) = fit.set_aside
    assert glitch.start < 80_000 < glitch.stop
    assert found.set_aside == (glitch,)

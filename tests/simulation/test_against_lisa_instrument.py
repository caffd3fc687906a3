"""The same instrument in both simulators. benchmarks/simulators.py has the longer comparisons."""

import h5py
import numpy as np
import pytest

import gputdi
from benchmarks.simulators import band_ratios, over_the_prediction, stream_ratios, twin_of
from gputdi import InputError
from gputdi.model import Instrument
from gputdi.records.measurements import streams_of
from tests.support import LINKS, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gputdi.DataWarning")


@pytest.fixture
def injections(samples):
    path = samples / "instrument-2.3-injections.h5"
    given = {"lock": "N4-32", "fplan": samples / "plan-1.1.h5"}
    return gputdi.read(path), twin_of(path, samples / "orbits-3.1.h5", given)


def test_without_noise_every_sample_agrees(samples, injections):
    theirs, twin = injections
    files = {"glitches": samples / "glitches-2.0.h5", "source": str(samples / "gw-3.0.h5")}
    ours = gputdi.simulate(350, instrument=twin, t0=1000.0, total=True, **files)
    for link in LINKS:
        assert_same(ours.pseudoranges[link], theirs.pseudoranges[link], 1e-12)
        for name, links in streams_of(ours).items():
            # The two take the light times' rates from other splines, which differ slowly.
            apart = links[link] - getattr(theirs, name)[link]
            slow = np.polynomial.Polynomial.fit(ours.times, apart, 2)(ours.times)
            assert np.abs(slow).max() < 100
            assert np.abs(apart - slow).max() < 1e-5
    # The laser's glitch is 10 Hz, and the wave gives 1e-6 Hz.
    plain = gputdi.simulate(350, instrument=twin, t0=1000.0, total=True, source=files["source"])
    assert np.abs(plain.sci["32"] - ours.sci["32"]).max() > 1


def test_a_file_of_responses_gives_its_own_samples(samples, injections):
    silent = Instrument(noise=injections[1].noise, laser_frequency=2.816e14)
    data = gputdi.simulate(900, 1.0, instrument=silent, t0=550.0, source=samples / "gw-3.0.h5")
    with h5py.File(samples / "gw-3.0.h5") as file:
        for link in LINKS:
            assert_same(data.sci[link] / 2.816e14, file["tcb/y"][50:950, LINKS.index(link)], 1e-33)


def test_files_that_do_not_fit_are_refused(samples):
    for options, cause in (
        ({"source": samples / "gw-3.0.h5"}, "runs from 500 to 1499 s"),
        ({"glitches": samples / "glitches-2.0.h5", "t0": 2000.0}, "runs from 500"),
        ({"source": samples / "glitches-2.0.h5"}, "no file of LISA GW Response"),
        ({"glitches": samples / "gw-3.0.h5"}, "no file of LISA Glitch"),
    ):
        with pytest.raises(InputError, match=cause):
            gputdi.simulate(1000, **options)


def test_locks_that_a_file_does_not_name_are_read_off_its_data(samples):
    locks = gputdi.read(samples / "instrument-2.3-mapping.h5").metadata["locking"]
    assert "".join(locks[link][0] for link in LINKS) == "ccaada"


def test_the_spectra_agree_with_each_other_and_with_the_prediction(samples):
    path = samples / "instrument-2.3-ttl-clocks.h5"
    theirs = gputdi.read(path)
    twin = twin_of(path, samples / "orbits-3.1-year.h5", {"fplan": "static"})
    ours = gputdi.simulate(10_000, instrument=twin, t0=theirs.t0, total=True)
    edges = 0.05, 0.4, 1.0, 1.5
    ratios = stream_ratios(ours, theirs, edges)
    assert len(ratios) == 43
    assert np.abs(np.log(list(ratios.values()))).max() < 0.1
    residuals = [gputdi.process(data, "U16_3", order=9)["U16_3"] for data in (ours, theirs)]
    assert band_ratios(*residuals, edges) == pytest.approx([1] * 3, abs=0.1)
    for cause, options in (
        ("tilt", {}),
        ("interpolation", {"order": 9}),
        ("optical path", {"ttl": True}),
    ):
        _, ratios = over_the_prediction(theirs, twin, "X2", cause, 0.5, **options)
        assert ratios.size
        assert np.abs(ratios - 1).max() < 0.15

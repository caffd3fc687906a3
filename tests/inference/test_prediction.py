"""`predict_noise` against simulated records, in each of which one cause leads."""

import numpy as np
import pytest

import gputdi
from benchmarks.simulators import over_the_prediction
from gputdi import InputError
from gputdi.inference import noise_budget, predict_noise
from gputdi.model import Clocks, Instrument, Noise, mission, noise_spectra, realistic
from gputdi.model.noise import NOISE_NAMES
from tests.support import LINKS

pytestmark = pytest.mark.filterwarnings("ignore::gputdi.DataWarning")
KAISER = 240, 1.1, 2.9
LASER = {"laser": 30.0}
BIASES = {"ranging_biases": [30, 0, -60, 10, 90, 45]}
COUPLINGS = np.random.default_rng(0).uniform(-2e-3, 2e-3, (4, 6))


@pytest.mark.parametrize(
    ("cause", "name", "levels", "settings", "options"),
    [
        ("interpolation", "U16_3", LASER, {"locking": "six"}, {"order": 9}),
        ("interpolation", "X2", LASER, {"locking": "N6-13"}, {"order": 12}),
        ("interpolation", "X2", {"optical_bench": 1e-8, "fibre": 1e-8}, {}, {"order": 5}),
        ("interpolation", "T2", LASER, {}, {"order": 9}),  # a sum across clocks that differ
        ("tilt", "T2", {"jitter": 5e-9}, {"ttl": COUPLINGS}, {}),
        ("aliasing", "X2", LASER, {"antialias": (120, 1.1, 2.9)}, {"order": 41}),
        ("flexing with the filter", "X2", LASER, {"antialias": (240, 0.05, 1.5)}, {"order": 41}),
        ("flexing arms", "X1", LASER, {"locking": "three"}, {"order": 41}),
        ("ranging error", "U16_3", LASER, {"ttl": BIASES}, {}),
        ("clock", "X2", {"clock": 6e-14}, {}, {"clock": False}),
        ("modulation", "U16_3", {"modulation": 5e-14, "right_modulation": 5e-13}, {}, {}),
        ("tilt", "X2", {"jitter": 5e-9}, {"ttl": COUPLINGS}, {}),
        ("angle readout", "X2", {"jitter": 5e-9, "dws": 1e-9}, {"ttl": COUPLINGS}, {"ttl": True}),
    ],
)
def test_each_cause(cause, name, levels, settings, options):
    noise = Noise(**dict.fromkeys(NOISE_NAMES, 0.0) | levels)
    usual = {"locking": "N1-12", "antialias": KAISER, "clocks": Clocks(offsets=(2.5, -9, 4))}
    lisa = Instrument(noise=noise, **usual | settings)
    data = gputdi.simulate(30_000, instrument=lisa, t0=1e6, total=True)
    _, ratios = over_the_prediction(data, lisa, name, cause, **options)
    assert ratios.size >= 2
    assert np.abs(ratios - 1).max() < 0.15


def test_the_papers_instrument_has_the_papers_noise():
    f = np.geomspace(1e-4, 0.1, 30)
    predicted = predict_noise("U16_3", f)
    assert predicted.measured is None
    np.testing.assert_allclose(predicted.total, noise_spectra("U16_3", f).total(), rtol=1e-3)


@pytest.mark.parametrize("name", ["lisa", "taiji", "tianqin"])
def test_a_records_budget_is_its_prediction(name):
    instrument = realistic(mission(name), duration=20_000)
    data = gputdi.simulate(20_000, instrument=instrument, total=True)
    budget = noise_budget(gputdi.process(data, "X2", ttl=instrument.ttl), "X2")
    predicted = predict_noise("X2", budget.f, instrument, time=1e4, duration=2e4, ttl=True)
    band = budget.f < 1.0
    assert np.median((budget.total / predicted.total)[band]) == pytest.approx(1, abs=0.02)
    assert np.median((budget.measured / predicted.total)[band]) == pytest.approx(1, abs=0.1)


def test_the_command_predicts_without_a_file(cli):
    flags = ["--realistic", "--order", 9, "--ranging-biases", *(f"{k}=9" for k in LINKS[:2])]
    status, table, messages = cli("budget", *flags, "-c", "U16_3", "-o", "budget.png")
    assert (status, messages) == (0, "")
    rows = {line[:28].strip(): line[28:].split() for line in table.splitlines()}
    assert float(rows["interpolation"][-1][:-1]) > 99
    assert {"ranging error", "tilt", "total, as ASD"} <= rows.keys()
    assert "--order is for a prediction" in cli("budget", "budget.png", "--order", 9)[2]
    assert "--segment needs an input" in cli("budget", "--segment", 900)[2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"f": [3.0]}, "half of fs"),
        ({"f": [[0.1]]}, "one row"),
        ({"order": 0}, "order"),
        ({"instrument": "lisa"}, "instrument must be"),
        ({"oversample": 4}, "needs an anti-alias filter"),
        ({"instrument": realistic(Instrument(), duration=1e4), "time": 2e4}, "plan covers"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        predict_noise(**{"combination": "X2", "f": [0.1]} | arguments)

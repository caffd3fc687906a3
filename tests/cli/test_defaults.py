"""The defaults that the help states are those of the code."""

import inspect
import re

import pytest

import gputdi
from gputdi import inference
from gputdi.cli.arguments import build_parser
from gputdi.inference.find_binaries import DEFAULT_BAND
from gputdi.io.triangle import _MODULATION
from gputdi.model.sources import PAPER_DURATION
from gputdi.records.measurements import LISA_LASER_FREQUENCY

PARSERS = build_parser()._subparsers._group_actions[0].choices


def stated(command, flag):
    """The numbers in what a flag's help says of its default."""
    action = PARSERS[command]._option_string_actions[flag]
    text = (action.help % vars(action)).partition("default")[2]
    return [float(word) for word in re.findall(r"\d[\d.]*(?:e-?\d+)?", text)]


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("l1", gputdi.l1_file),
        ("process", gputdi.process_file),
        ("simulate", gputdi.simulate),
        ("estimate", inference.estimate),
        ("fit", inference.global_fit),
        ("search", gputdi.search),
    ],
)
def test_a_flag_has_the_default_of_its_function(command, function):
    defaults = {k: v.default for k, v in inspect.signature(function).parameters.items()}
    numbers = {k: v for k, v in defaults.items() if type(v) in (int, float)}
    flags = {k: v for k in numbers if (v := PARSERS[command].get_default(k)) is not None}
    assert flags
    assert flags == {name: numbers[name] for name in flags}


def test_the_numbers_in_the_help():
    assert stated("simulate", "--days") == [PAPER_DURATION / 86400]
    assert stated("catalogue", "--band") == list(DEFAULT_BAND)
    assert stated("process", "--laser-frequency") == [LISA_LASER_FREQUENCY]
    assert stated("process", "--modulation-frequencies") == [_MODULATION["12"], _MODULATION["13"]]


@pytest.mark.parametrize(("backend", "place"), [("cpu", 0), ("numpy", 1)])
def test_the_chunks_are_as_long_as_stated(simulation, tmp_path, backend, place):
    gputdi.process_file(simulation, tmp_path / "o.h5", "X2", backend=backend)
    used = gputdi.read_tdi(tmp_path / "o.h5").settings["chunk_size"]
    assert used == stated("process", "--chunk-size")[place]


@pytest.mark.parametrize(("flags", "kind"), [([], 0), (["--drift=0"], 1)])
def test_a_simulated_source_is_as_stated(cli, flags, kind):
    assert cli("simulate", "--days=0.002", *flags, "-o", "o.h5")[0] == 0
    (source,) = gputdi.read("o.h5").metadata["sources"]
    assert source["amplitude"] / stated("simulate", "--amplitude")[kind] == pytest.approx(1, 0.01)
    for name in ("frequency", "phase", "inclination", "polarization"):
        assert [source[name]] == stated("simulate", f"--{name}")

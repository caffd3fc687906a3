"""A command that will need a package says so before its work."""

import sys

import pytest


@pytest.mark.parametrize(
    ("package", "words"),
    [
        ("corner", ["demo", "-o", "demo"]),
        ("corner", ["estimate", "L1", "--corner", "corner.png"]),
        ("emcee", ["estimate", "L1", "--model", "binary"]),
        ("emcee", ["estimate", "L1", "--model", "black-hole"]),
        ("emcee", ["fit", "L1", "-o", "sky.h5"]),
        ("tables", ["fit", "L1", "-o", "sky.h5", "--lisacattools", "ucb.h5"]),
    ],
)
def test_no_work_is_lost(package, words, cli, flawed_l1_file, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.setattr("gputdi.inference.residual.Residual.of", None)  # any fit would crash
    status, text, message = cli(*(flawed_l1_file if word == "L1" else word for word in words))
    assert (status, text, list(tmp_path.iterdir())) == (2, "", [])
    assert f"pip install '{package}'" in message

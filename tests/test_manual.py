"""The examples, and the code in the README and under docs/, do what they say."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from gputdi.model import Orbits
from tests.support import ROOT, files

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = "estimation", "catalogue", "mergers", "l1", "noise", "global-fit", "live"
# test_package.py runs the tutorial from a wheel.
TESTED_ELSEWHERE = ("tutorial",)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def example(name, capsys, pattern):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return list(map(float, re.findall(pattern, capsys.readouterr().out)))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.slow] * (p.stem in SLOW_PAGES))
        for p in PAGES
        if blocks(p, "(?:python|sh)") and p.stem not in TESTED_ELSEWHERE
    ],
    ids=lambda p: p.name,
)
def test_the_code_of_a_page_runs(page, cli, flawed_file):
    """Blocks marked sh and python run. Those marked console need a GPU or a file of one's own."""
    shutil.copy(flawed_file, "measurements.h5")
    files.write_orbits("orbits.h5", Orbits.keplerian(), size=220)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("gputdi "):
            status, _, messages = cli(*shlex.split(line, comments=True)[1:])
            heading = r"\d+ combinations of .*\n"  # `search` keeps it out of a pipe
            assert (status, re.sub(heading, "", messages)) == (0, "")
    for text in blocks(page, "json"):
        Path("ttl.json").write_text(text)
        assert (
            cli("process", "measurements.h5", "-o", "known.h5", "--ttl-coefficients", "ttl.json")[0]
            == 0
        )
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_first_example_prints_what_the_manual_shows(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "index.md"
    exec(blocks(page, "python")[0], {})
    assert capsys.readouterr().out == blocks(page, "text")[0]
    assert (tmp_path / "first.png").exists()


@pytest.mark.slow
def test_predicted_noise(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    errors = example("predicted_noise.py", capsys, r"at most (\S+) percent")
    assert errors == pytest.approx([0] * 5, abs=15)


@pytest.mark.slow
def test_early_warning(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pulls = example("early_warning.py", capsys, r"off by (\S+)")
    assert pulls == pytest.approx([0] * 6, abs=3)


def test_own_arrays(capsys):
    link, before, after = example("own_arrays.py", capsys, r"(\S+) cycles")
    assert after < 1e-5 * before < 1e-11 * link


@pytest.mark.slow
def test_all_second_generation(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ratios = example("all_second_generation.py", capsys, r"over theory (\S+)")
    assert ratios == pytest.approx([1.0] * 45, abs=0.05)
    assert (tmp_path / "second_generation.png").stat().st_size > 100_000


@pytest.mark.parametrize(
    "name", ["emcee", *(pytest.param(k, marks=pytest.mark.slow) for k in ("eryn", "bilby"))]
)
def test_other_samplers_drive_the_likelihood(name, capsys):
    pulls = example(f"fit_with_{name}.py", capsys, r"off by (\S+)")
    assert pulls == pytest.approx([0] * 3, abs=3)


@pytest.mark.slow
def test_own_wave(capsys):
    assert example("own_wave.py", capsys, r"off by (\S+)") == pytest.approx([0] * 5, abs=3)


@pytest.mark.slow
def test_fit_a_chirp(capsys):
    runpy.run_path(str(ROOT / "examples" / "fit_a_chirp.py"), run_name="__main__")
    sigmas, pulls = np.array(
        re.findall(r"\+- (\S+) +off by (\S+)", capsys.readouterr().out), float
    ).T
    assert pulls == pytest.approx([0] * 4, abs=3)
    assert sigmas[2] < 0.01 * 2e-8  # the chirp is measured


def test_black_hole_snr(capsys):
    pytest.importorskip("lalsimulation")
    one, two, three = example("black_hole_snr.py", capsys, r"SNR (\d+)")
    assert 300 < one < two <= three < 1.01 * two < 5000


@pytest.mark.slow
def test_hm_cnc(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["hm_cnc.py"])
    before, after = example("hm_cnc.py", capsys, r"SNR (\d+)")
    assert after > 3 * before > 30

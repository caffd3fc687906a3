"""The examples, and the code in the README and under docs/, do what they say."""

import re
import runpy
import shlex
import shutil

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def example(name, capsys, pattern):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return list(map(float, re.findall(pattern, capsys.readouterr().out)))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_of_a_page_runs(page, cli, simulation):
    """Blocks marked sh and python run. Those marked console need a GPU or a file of one's own."""
    shutil.copy(simulation, "measurements.h5")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("gputdi "):
            status, _, messages = cli(*shlex.split(line, comments=True)[1:])
            assert status == 0, messages
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_own_arrays(capsys):
    link, before, after = example("own_arrays.py", capsys, r"(\S+) cycles")
    assert after < 1e-5 * before < 1e-11 * link


def test_all_second_generation(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ratios = example("all_second_generation.py", capsys, r"over theory (\S+)")
    assert ratios == pytest.approx([1.0] * 45, abs=0.05)
    assert (tmp_path / "second_generation.png").stat().st_size > 100_000


def test_fit_with_emcee(capsys):
    assert example("fit_with_emcee.py", capsys, r"off by (\S+)") == pytest.approx([0] * 3, abs=3)

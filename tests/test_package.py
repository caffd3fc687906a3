"""The package as users get it."""

import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import gputdi
from tests.support import ROOT
from tests.test_manual import blocks

# What has been released. Names may be added, and never taken away.
_PUBLIC = {
    "gputdi": "BackendError BinaryPlan Combination DataWarning InputError L1Stream Measurements "
    "Report StrainPlan TDI TDIPlan TTLFit __version__ combination concatenate delay delay_chain "
    "fit_ttl "
    "inference intermediate_variables l1_file model modes_to_tdi plots process process_file read "
    "read_orbits read_tdi search simulate strain_to_tdi",
    "gputdi.model": "BlackHoleBinary Clocks Flaw GalacticBinary Glitch Instrument Monochromatic "
    "Noise Orbits Sky Waveform link_response mission noise_covariance noise_spectra rank "
    "realistic response sensitivity",
    "gputdi.inference": "Catalogue Estimate FitError Forecast GlobalFit Likelihood NoiseBudget "
    "NoiseFit early_warning estimate find_binaries fit_noise forecast global_fit noise_budget "
    "predict_noise read_catalogue read_estimate read_global_fit sample_binaries snr spectrum",
    "gputdi.plots": "budget_plot catalogue_plot corner_plot fit_plot global_fit_plot "
    "record_plot sensitivity_plot sky_plot space_time_diagram spectra_plot uncertainties_plot",
}


@pytest.mark.parametrize("name", _PUBLIC)
def test_the_public_names_are_these(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == _PUBLIC[name].split()


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def installed(route, folder):
    """Install a copy of the package into `folder`, and return the options that run it there."""
    source, site = folder / "source", folder / "site"
    for name in ("gputdi", "kernels"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    pip = (sys.executable, "-m", "pip")
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if route == "wheel":
        run(*pip, "wheel", *offline, "-w", folder, source)
        (target,) = folder.glob("gputdi-*.whl")
    else:
        author = ("-c", "user.name=gputdi", "-c", "user.email=", "-c", "commit.gpgsign=false")
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
            run("git", *step, cwd=source)
        target = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, target)
    shutil.rmtree(source)
    return {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}}


@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy_runs_and_finds_its_kernels(simulation, tmp_path, route):
    if route == "git" and not shutil.which("git"):
        pytest.skip("git is not installed")
    outside, site = installed(route, tmp_path), tmp_path / "site"
    run(site / "bin/gputdi", "process", simulation, "-o", "o.h5", "--backend", "numpy", **outside)
    assert list(gputdi.read_tdi(tmp_path / "o.h5")) == ["X2", "Y2", "Z2"]
    script = "from gputdi.cli.doctor import *; print(kernel_folder(), kernel_source(20))"
    text = run(sys.executable, "-c", script, **outside)
    assert text.startswith(str(site.resolve() / "gputdi" / "kernels"))
    assert "__global__ void combine" in text


@pytest.mark.slow
def test_the_wheel_runs_the_tutorial(tmp_path):
    """It prints the lines that the page shows, but for their numbers."""
    outside, page = installed("wheel", tmp_path), ROOT / "docs" / "tutorial.md"
    printed = "".join(
        run(tmp_path / "site/bin/gputdi", *shlex.split(line)[1:], **outside)
        for line in "".join(blocks(page, "sh")).splitlines()
    )

    def words(text):
        return {" ".join(re.sub(r"-?\d[\d.e+-]*", "", line).split()) for line in text.splitlines()}

    assert words("".join(blocks(page, "text"))) <= words(printed)
    fit = gputdi.inference.read_estimate(tmp_path / "merger-fit.h5")
    for name, injected in {"mass1": 2e6, "mass2": 8e5, "distance": 40, "merger_time": 2e5}.items():
        assert abs(fit.mean[name] - injected) < 3.5 * fit.sigma[name] < 0.05 * injected


@pytest.mark.slow
def test_the_tests_are_collected_without_the_peers():
    """One error in collection would stop all of `pytest -m gpu` on a machine that has a card."""
    peers = ["astropy", "corner", "distributed", "emcee", "gwpy", "phenomxpy", "pytdi", "xarray"]
    program = f"import sys, pytest; sys.modules.update(dict.fromkeys({peers})); "
    program += "sys.exit(pytest.main(['--collect-only', '-qm', 'gpu', '-p', 'no:cacheprovider']))"
    lenient = os.environ | {"GPUTDI_STRICT_SKIPS": ""}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, env=lenient, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()[-3000:]

import importlib
import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gputdi
from gputdi.backends import selection
from gputdi.cli import main
from tests.support.launches import checked_modules
from tests.support.samples import Samples

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

_CUDA = pytest.param("cuda", marks=pytest.mark.gpu)
# A machine with a GPU may lack these. A test that meets one that is missing is skipped by its name.
_PEERS = {
    *("arviz", "astropy", "bilby", "corner", "cuda", "distributed", "emcee", "eryn", "gwpy"),
    *("charset_normalizer", "lalsimulation", "pandas", "phenomxpy", "pytdi", "tables", "xarray"),
    *("astropy_healpix", "healpy"),
}
_launches = []


def pytest_configure():
    if "emulator" in sys.modules:
        cupy = sys.modules["cupy"]
        cupy.RawModule = checked_modules(cupy, _launches)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"cupy", "driver"} & set(item.fixturenames):
            item.add_marker(pytest.mark.gpu)


def _missing_peer(error):
    """The package that is not installed, if that is what caused an error."""
    cause = error.__cause__ or error
    package = isinstance(cause, ModuleNotFoundError) and cause.name.partition(".")[0]
    return package if package in _PEERS else None


def _strictly(report):
    """In CI, a test may skip only for a missing GPU or an optional file."""
    if report.skipped and os.environ.get("GPUTDI_STRICT_SKIPS"):
        reason = report.longrepr[-1].removeprefix("Skipped: ")
        if not reason.startswith(("no GPU", "optional file")):
            report.outcome, report.longrepr = "failed", f"skipped, which CI forbids: {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.excinfo and (package := _missing_peer(call.excinfo.value)):
        place = str(item.path), item.location[1] + 1
        report.outcome, report.longrepr = "skipped", (*place, f"needs the package {package}")
    return _strictly(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _strictly((yield))


def _usable(backend):
    if reason := selection.obstacle(backend):
        pytest.skip(f"no GPU: {reason}" if backend == "cuda" else reason.split(". ")[0])
    return backend


@pytest.fixture
def cupy():
    """CuPy, on a GPU or on the software driver."""
    _usable("cuda")
    return importlib.import_module("cupy")


@pytest.fixture
def driver(cupy):
    """The software driver, for tests that count what a call does, or need two GPUs."""
    if "emulator" not in sys.modules:
        pytest.skip("only the software driver can tell this")
    return sys.modules["emulator"]


@pytest.fixture
def launches(driver):
    """The list of our kernels' launches since the test began."""
    _launches.clear()
    return _launches


@pytest.fixture(params=["numpy", "cpu", _CUDA])
def backend(request):
    return _usable(request.param)


@pytest.fixture(params=["numpy", _CUDA])
def xp(request):
    """Each module of arrays."""
    return importlib.import_module("cupy") if _usable(request.param) == "cuda" else np


@pytest.fixture(scope="session")
def samples():
    """Other programs' files: `samples / name` is a path, or skips the test."""
    return Samples()


@pytest.fixture(scope="session")
def simulation(tmp_path_factory):
    """A file of 21,600 simulated samples."""
    path = tmp_path_factory.mktemp("simulation") / "streams.h5"
    assert (
        main(["simulate", "--days", "0.0625", "--seed", "3", "--backend=cpu", "-o", str(path)]) == 0
    )
    return path


@pytest.fixture(scope="session")
def flawed_file(tmp_path_factory):
    """A file of three hours with tilt noise, drifting clocks, modulation noise and a source."""
    path = tmp_path_factory.mktemp("flawed") / "streams.h5"
    flaws = ["--tilt", "--clocks", "--modulation", "--amplitude=2e-19", "--frequency=0.012"]
    flaws.append("--backend=cpu")
    assert main(["simulate", "--days=0.125", "--t0=2e7", "--seed=4", *flaws, "-o", str(path)]) == 0
    return path


@pytest.fixture(scope="session")
def flawed_l1_file(flawed_file):
    gputdi.l1_file(flawed_file, flawed_file.with_name("l1.h5"), backend="cpu")
    return flawed_file.with_name("l1.h5")


@pytest.fixture(scope="session")
def flawed_l1(flawed_l1_file):
    return gputdi.read_tdi(flawed_l1_file)


@pytest.fixture(scope="session")
def two_days():
    """The paper's set-up without a source."""
    return gputdi.simulate(seed=5)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run

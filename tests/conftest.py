import importlib
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gputdi
from gputdi.backends import selection
from gputdi.cli import main
from tests import double as cupy_double
from tests.support import ROOT, importable

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

_DEVICES = ["double", pytest.param("gpu", marks=pytest.mark.gpu)]


@contextmanager
def _providing(kind):
    """Make numpy, cpu, gpu or the double usable, or skip with the reason."""
    if kind == "double":
        if not (shutil.which("g++") and importable("cuda.bindings.nvrtc")):
            pytest.skip("the CuPy double needs g++ and NVRTC")
        with cupy_double.installed() as log:
            yield log
    else:
        if reason := selection.obstacle("cuda" if kind == "gpu" else kind):
            pytest.skip(reason.split(". ")[0])
        yield None


@pytest.fixture
def double():
    """The double in CuPy's place. Its value is the log of transfers and launches."""
    with _providing("double") as log:
        yield log


@pytest.fixture(params=_DEVICES)
def cupy(request):
    """The double, and then CuPy on a real device."""
    with _providing(request.param):
        yield importlib.import_module("cupy")


@pytest.fixture(params=["numpy", "cpu", *_DEVICES])
def backend(request):
    with _providing(request.param):
        yield request.param if request.param in ("numpy", "cpu") else "cuda"


@pytest.fixture(params=["numpy", *_DEVICES])
def xp(request):
    """Each module of arrays."""
    with _providing(request.param):
        yield np if request.param == "numpy" else importlib.import_module("cupy")


@pytest.fixture(scope="session")
def shared():
    """The folder of other programs' files, which is no part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"no sample files in {folder}")
    return folder


@pytest.fixture(scope="session")
def simulation(tmp_path_factory):
    """A file of 21,600 simulated samples."""
    path = tmp_path_factory.mktemp("simulation") / "streams.h5"
    assert main(["simulate", "--days", "0.0625", "--seed", "3", "-o", str(path)]) == 0
    return path


@pytest.fixture(scope="session")
def flawed_file(tmp_path_factory):
    """A file of three hours with tilt noise, drifting clocks, modulation noise and a source."""
    path = tmp_path_factory.mktemp("flawed") / "streams.h5"
    flaws = ["--tilt", "--clocks", "--modulation", "--amplitude=2e-19", "--frequency=0.012"]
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

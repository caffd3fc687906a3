"""The checks of launches and of memory pass on every kernel's edges, and catch planted faults."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import gputdi
from gputdi.backends.cuda.source import KERNELS
from tests.backends import test_contract as contract
from tests.support import ROOT, tones
from tests.support.launches import LaunchError


def run_contract():
    contract.test_odd_orders_equal_pytdi("cuda", 21)
    contract.test_a_chain_equals_the_closed_form("cuda", "1<2<1>3", contract.ARMS)
    gputdi.process(tones.white(tones.Arms(0)), "X1", backend="cuda", downsample=2)


@pytest.fixture
def launch(driver):
    """The module that launches the kernels. What a test changes in it is put back."""
    from gputdi.backends.cuda import launch

    intact = dict(vars(launch))
    yield launch
    vars(launch).update(intact)


@pytest.mark.slow
def test_an_off_by_one_tap_fails_the_contract(launch):
    run_contract()
    source = launch.kernel_source
    fault = "taps[(ORDER - k) * parts]", "taps[(ORDER - k - 1) * parts]"
    launch.kernel_source = lambda *variant: source(*variant).replace(*fault)
    with pytest.raises(AssertionError):
        run_contract()


@pytest.mark.parametrize(
    ("intact", "faulty", "message"),
    [
        ("doppler, output)", "1, output)", "double doppler was given int64"),
        ("= x, np.int64(x.size)", "= x[::-1], np.int64(x.size)", "strided view"),
        ("= x, np.int64(x.size)", "= x.get(), np.int64(x.size)", "needs a device array"),
        ("= x, np.int64(x.size)", "= x.astype(int), np.int64(x.size)", "array of that type"),
        ("= x, np.int64(x.size)", "= x", r"takes \d arguments, not \d"),
        ("tree), np.int32(job.clock)", "tree), int(job.clock)", "int clock was given int64"),
        ("structs.tree(job.tree), np", "structs.offsets(job.offsets), np", "336 bytes for 40"),
    ],
)
def test_a_fault_in_a_launch_fails_the_contract(launch, intact, faulty, message):
    run_contract()
    text = Path(launch.__file__).read_text()
    assert intact in text
    exec(text.replace(intact, faulty), vars(launch))
    with pytest.raises(LaunchError, match=message):
        run_contract()


def edge_cases(*fault):
    """The kernels that ran, and the checker's findings, from a process of their own."""
    script = [sys.executable, "-m", "tests.backends.cuda.edge_cases", *fault]
    environment = os.environ | {"CUPY_ON_CPU_CHECK": "1"}
    return ast.literal_eval(subprocess.check_output(script, cwd=ROOT, env=environment, text=True))


@pytest.mark.slow
def test_kernels_run_clean(driver):
    assert edge_cases() == (sorted([*KERNELS, "gather", "summarise"]), "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("intact", "faulty", "report"),
    [
        ("ORDER + fading < batch.size", "ORDER + fading <= batch.size", "outside"),
        ("window.sent[left][k] =", "window.sent[left][k / 2] =", "race"),
        ("place + n * blockDim.x < room", "true", "outside"),
        ("__syncthreads();  // the last reading is over", "", "race"),
        ("__syncthreads();  // what was held is no longer read", "", "race"),
    ],
    ids=["read past the end", "shared store", "unguarded tile", "no barrier", "reading replaced"],
)
def test_a_planted_fault_is_caught(driver, intact, faulty, report):
    assert report in edge_cases(intact, faulty)[1]

import json
import re
from pathlib import Path

import pytest

from benchmarks.card.sizes import BRIEF_DOCTOR
from gputdi.backends.cuda.source import KERNELS, TEMPLATE_KERNELS


@pytest.fixture
def briefly(monkeypatch):
    """Everything that the doctor runs, on few samples and once."""
    for name, value in BRIEF_DOCTOR.items():
        monkeypatch.setattr(f"gputdi.diagnostics.{name}", value)


@pytest.mark.slow
def test_the_doctor_runs_every_kernel_and_a_file(briefly, launches, cli):
    status, text, _ = cli("doctor")
    assert (status, text.count(" ok\n")) == (0, 21), text
    assert {each.name for each in launches} >= {*KERNELS, *TEMPLATE_KERNELS, "summarise", "gather"}
    assert "l1 from a file" in text


@pytest.mark.slow
def test_the_doctor_tells_of_wrong_results_and_of_crashes(briefly, cupy, cli, monkeypatch):
    monkeypatch.setattr("gputdi.backends.reference.RIGHT_BENCH", (3, 4, 5))
    monkeypatch.delattr(cupy.cuda, "alloc_pinned_memory")
    status, text, _ = cli("doctor")
    verdicts = {line[2:46].strip(): line[46:] for line in text.splitlines()}
    assert status == 1
    assert "WRONG" in verdicts["U16_3 from totals"]
    assert re.search("FAILED.*alloc_pinned_memory", verdicts["l1 from a file, in three chunks"])
    assert verdicts["delay"].endswith("ok")


@pytest.mark.slow
def test_the_doctor_compiles_without_a_device(cli):
    pytest.importorskip("cuda.bindings.nvrtc")
    status, text, _ = cli("doctor", "--arch", "sm_80")
    assert (status, text.count(" 0 bytes spilled")) == (0, 3 * len(KERNELS))
    status, _, message = cli("doctor", "--arch", "sm_10")
    assert status == 1
    assert "This NVRTC supports" in message


def benchmark_rows(cli):
    status, text, messages = cli("doctor", "--benchmark", "-o", "mine")
    assert status == 0, text + messages
    results = json.loads(Path("mine.json").read_text())
    assert Path("mine.png").stat().st_size > 10_000
    assert results["hardware"]["cpu"] in text
    return results, {(row["work"], row["way"]): row for row in results["rows"]}


@pytest.mark.slow
def test_the_benchmark_gives_errors_beside_speeds(briefly, cli):
    results, rows = benchmark_rows(cli)
    assert len({row["samples"] for row in results["rows"] if "l1" in row["work"]}) == 2
    assert rows["delay", "cpu"]["error"] < 1e-13 < 1e-7 < rows["delay", "map_coordinates"]["error"]
    assert 0 < rows["delay in float32", "cpu"]["error"] < 1e-5
    assert rows["l1 from a file", "cpu"]["nanoseconds"] > 0
    assert cli("doctor", "--benchmark", "-o", "mine")[0] == 2


@pytest.mark.slow
def test_the_benchmark_of_a_gpu(briefly, driver, cli):
    results, rows = benchmark_rows(cli)
    assert results["hardware"]["gpu"]["emulated"]
    for way in ("cuda", "cuda with transfers", "unfused CuPy"):
        for work in ("delay", "delay_chain of eight links", "X2, Y2, Z2 from eta"):
            assert rows[work, way]["error"] < 1e-6
    assert rows["U16_3 from fluctuations", "unfused CuPy"]["error"] < 1e-6
    assert rows["U16_3 from totals", "cuda"]["share_of_peak"] > 0
    assert rows["l1 from a file", "cuda"]["error"] < 1e-2

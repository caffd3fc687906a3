"""The benchmarks' own logic, above all the part that only a GPU would run. Nothing is timed."""

import numpy as np
import pytest

from benchmarks import peers, roofline, timing
from gputdi.backends.cuda.nvrtc import compile_for
from gputdi.backends.interface import Clock


def test_the_rows_of_a_gpu_agree_with_their_peers(cupy, monkeypatch, tmp_path):
    speed = pytest.importorskip("benchmarks.speed", exc_type=ImportError, reason="it needs Numba")
    monkeypatch.setattr(timing, "_ROUND_SECONDS", 0)
    monkeypatch.setattr("benchmarks.scaling.matrix_product_flops", lambda xp, rounds: 1e9)
    monkeypatch.setattr(peers, "whole_command", lambda *_: [])
    speed.main(["-o", str(tmp_path), "--samples=2100", "--rounds=1", "--largest-power=4"])
    table = (tmp_path / "speed.md").read_text()
    for variant in ("cuda", "cuda with transfers", "unfused CuPy", "cpu", "numpy"):
        assert sum(f"| {variant} |" in line[2:] for line in table.splitlines()) == 3
    assert {path.suffix for path in tmp_path.iterdir()} == {".md", ".json", ".png"}


def test_a_result_that_differs_is_not_timed():
    expected = np.sin(np.arange(3000.0))
    with pytest.raises(SystemExit, match="differs from its peer"):
        peers.difference(expected + 1e-9, expected, 1e-12, "ours")


def test_the_counts_behind_the_roofline():
    assert roofline.edge_counts(["X2"], Clock.OFF) == (16, 14, 0, 14)
    pytest.importorskip("cuda.bindings.nvrtc")
    source = 'extern "C" __global__ void k(double* x) { *x = fma(x[1], x[2], x[3]) * x[4]; }'
    assert roofline.fp64_instructions(compile_for("sm_80", source).cubin) == {"k": 2}

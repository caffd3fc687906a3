import pytest

from gputdi import BackendError
from gputdi.backends.cuda.nvrtc import compile_for
from gputdi.backends.cuda.source import (
    KERNELS,
    TEMPLATE_KERNELS,
    TILE_THREADS,
    kernel_source,
    template_source,
)
from gputdi.utils.row_kernels import row_source

pytest.importorskip("cuda.bindings.nvrtc")


@pytest.mark.parametrize(("order", "pairs"), [(20, False), (20, True), (31, False), (31, True)])
@pytest.mark.parametrize(
    "architecture",
    [89, *(pytest.param(each, marks=pytest.mark.slow) for each in (75, 80, 86, 90, 100, 120))],
)
def test_kernels_compile_without_spills(architecture, order, pairs):
    usage = compile_for(f"sm_{architecture}", kernel_source(order, pairs)).usage
    assert {name: use.spilled_bytes for name, use in usage.items()} == dict.fromkeys(KERNELS, 0)
    # Only a walk's stack, and a large reading as it is made, may be in local memory.
    local = {name for name, use in usage.items() if use.stack_bytes}
    weighing = {"weigh_tiles"} if pairs or order > 20 else set()
    assert local == {"combine", "combine_on_tiles", "walk_tiles"} | weighing
    # Two blocks fit in the least that any of these has: 65,536 registers and 64 KiB.
    assert 0 < 2 * max(use.shared_bytes for use in usage.values()) < 62 * 1024
    assert 2 * TILE_THREADS * max(use.registers for use in usage.values()) <= 65536


@pytest.mark.slow
@pytest.mark.parametrize("extended", [False, True])
def test_kernels_for_low_floors_compile_without_spills(extended):
    usage = compile_for("sm_89", kernel_source(20, False, True, extended)).usage
    assert [name for name, use in usage.items() if use.spilled_bytes] == []


@pytest.mark.parametrize("architecture", [75, 80, 89, 120])
def test_template_kernels_compile_without_spills(architecture):
    usage = compile_for(f"sm_{architecture}", template_source()).usage
    assert {k: use.spilled_bytes for k, use in usage.items()} == dict.fromkeys(TEMPLATE_KERNELS, 0)


@pytest.mark.parametrize("architecture", [75, 120])
def test_row_kernels_compile_without_spills(architecture):
    usage = compile_for(f"sm_{architecture}", row_source()).usage
    assert {k: use.spilled_bytes for k, use in usage.items()} == {"gather": 0, "summarise": 0}


def test_a_spill_would_be_seen():
    squeezed = kernel_source(31).replace("void combine(", "void __maxnreg__(24) combine(")
    assert compile_for("sm_80", squeezed).usage["combine"].spilled_bytes > 0


def test_what_only_a_host_compiler_knows_is_an_error():
    with pytest.raises(BackendError, match="do not compile for sm_80.*M_PI"):
        compile_for("sm_80", kernel_source(1) + "__device__ double pi = M_PI;")

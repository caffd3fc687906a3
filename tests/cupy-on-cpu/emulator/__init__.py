"""Real CuPy on a software driver, in this process only. Import it before CuPy, under `run`. See docs/kernels.md.

CUPY_ON_CPU_CARD names the card that the devices pose as. CUPY_ON_CPU_CHECK=1 switches the checker on.
"""

import ctypes
import importlib
import os
import time
from collections import Counter

from emulator import binding
from emulator.binding import COUNT_NAMES, driver
from emulator.cards import CARDS, least_seconds

__all__ = [
    "CARD",
    "CARDS",
    "CHECKING",
    "cost",
    "counts",
    "fault_counts",
    "faults",
    "host_seconds",
    "least_seconds",
    "profile",
    "thread_seconds",
]

CARD = os.environ.get("CUPY_ON_CPU_CARD") or "A100"
CHECKING = os.environ.get("CUPY_ON_CPU_CHECK", "") not in ("", "0")
pytest_plugins = ["emulator.fail_on_faults"]

_Counts = ctypes.c_long * len(COUNT_NAMES)
_counts = _Counts.in_dll(driver, "counts")
_DRIVER_TIMES = [k for k, name in enumerate(COUNT_NAMES) if name.endswith("_nanoseconds")]


class _Snapshot(ctypes.Structure):  # as in accounts.c
    _fields_ = (("name", ctypes.c_char_p), ("counts", _Counts))


class _Message(ctypes.Structure):  # as in checker.c
    _fields_ = (("text", ctypes.c_char * 248), ("count", ctypes.c_long))


def counts():
    """Totals so far: executed PTX instructions by kind, launches, waits and copies."""
    return dict(zip(COUNT_NAMES, _counts, strict=True))


def cost(call):
    """What one call adds to `counts`."""
    before = counts()
    call()
    return {name: count - before[name] for name, count in counts().items()}


def profile(call):
    """The name and the cost of each launch of one call, with its memory traffic. This is slow."""
    before = counts()
    driver.set_profiling(1)
    try:
        call()
    finally:
        driver.set_profiling(0)
    launches, snapshots = [], ctypes.POINTER(_Snapshot).in_dll(driver, "snapshots")
    for number in range(ctypes.c_long.in_dll(driver, "snapshot_count").value):
        after = dict(zip(COUNT_NAMES, snapshots[number].counts, strict=True))
        launches.append(
            (snapshots[number].name.decode(), {name: after[name] - before[name] for name in after})
        )
        before = after
    return launches


def _host_nanoseconds():
    return time.process_time_ns() - sum(_counts[k] for k in _DRIVER_TIMES)


def host_seconds(call, idle=False):
    """The CPU seconds that all threads of this process spend on one call, outside the driver. Warm the call up first.

    With `idle` the card does nothing, so the call is fast and its results are garbage. That suits only a call whose
    host work does not depend on what comes back. Without it, the kernels evict the host's caches, which makes calls
    of under a few milliseconds look too slow. A real driver's microseconds for each launch and copy come on top.
    """
    binding.idle.value = bool(idle)
    try:
        before = _host_nanoseconds()
        call()
        return (_host_nanoseconds() - before) / 1e9
    finally:
        binding.idle.value = 0


def thread_seconds():
    """`time.thread_time`, without the time that this thread has spent in the driver."""
    driver.thread_nanoseconds_outside.restype = ctypes.c_long
    return driver.thread_nanoseconds_outside() / 1e9


def fault_counts():
    """How often the checker has found each fault, by its message. A kind of fault counts once in a launch or copy."""
    found, messages = Counter(), ctypes.POINTER(_Message).in_dll(driver, "fault_messages")
    number = 0
    while CHECKING and messages[number].count:
        found[messages[number].text.decode()] += messages[number].count
        number += 1
    return found


def faults():
    """How many faults the checker has found so far. Without the checker it is 0."""
    return fault_counts().total()


def _tell_checker_of_arrays(cupy):
    """CuPy's pool hides from the driver where an array ends, and when its memory is used anew."""
    pool = cupy.get_default_memory_pool()
    margin = 512  # so that an overrun does not land in the next array
    driver.pool_handed_out.argtypes = (ctypes.c_size_t,) * 3

    def allocate(size):
        memory = pool.malloc(size and size + margin)
        driver.pool_handed_out(memory.ptr, size, memory.mem.size)
        return memory

    cupy.cuda.set_allocator(allocate)


def _start():
    binding.pose_as(CARD)
    if CHECKING and not driver.start_checking():
        raise MemoryError("the checker could not reserve its address space")
    # CUB and cuTENSOR come as machine code, which the driver cannot run. Without them CuPy uses kernels of its own.
    os.environ.update(
        CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="", CUPY_CACHE_DIR=str(binding.BUILD / "cupy")
    )
    # Nothing here may touch cupyx. CuPy loads it lazily, two threads can race there, and tests should see that.
    cupy = importlib.import_module("cupy")
    binding.redirect_runtime()
    for library in ("fft", "linalg", "sort", "random"):
        importlib.import_module(f"emulator.stand_ins.{library}")
    if CHECKING:
        _tell_checker_of_arrays(cupy)


_start()

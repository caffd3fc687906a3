"""gputdi doctor"""

import platform
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import import_module, metadata
from typing import Any

import numpy as np

import gputdi
from gputdi.backends import selection
from gputdi.backends.cuda.nvrtc import compile_for
from gputdi.backends.cuda.source import KERNELS, kernel_folder, kernel_source
from gputdi.errors import BackendError
from gputdi.ground.arrays import to_host
from gputdi.records.streams import STREAM_NAMES

_PACKAGES = (
    *("numpy", "scipy", "h5py", "numba", "matplotlib", "distributed"),
    *("cupy", "cupy-cuda12x", "cupy-cuda13x", "nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12"),
)
_SAMPLES = 1 << 17
# Of the result's own size. Rounding gives about 1e-13, and a wrong tap about 1.
_TOLERANCE = 1e-10


def run(arguments: Namespace) -> int:
    if arguments.arch:
        return max(map(_compile, arguments.arch))
    print(f"gputdi {gputdi.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {version}" for name in _PACKAGES if (version := _version(name))))
    print(f"CUDA kernels: {kernel_folder()}\n\nBack ends:")
    for name in selection.MODULES:
        reason = selection.obstacle(name)
        print(f"  {name:<6} {f'not usable: {reason}' if reason else 'usable'}")
    return 0 if selection.obstacle("cuda") else _check_gpu()


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _compile(architecture: str) -> int:
    try:
        for order in (20, 31):
            usage = compile_for(architecture, kernel_source(order)).usage
            print(f"{architecture}, order {order}: compiled")
            for kernel in KERNELS:
                registers, _, spilled = usage[kernel]
                print(f"  {kernel:<14}{registers:>4} registers, {spilled} bytes spilled")
    except BackendError as error:
        print(f"gputdi: error: {error}", file=sys.stderr)
        return 1
    return 0


def _check_gpu() -> int:
    cupy = import_module("cupy")
    runtime = cupy.cuda.runtime
    print(f"\nCUDA driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}")
    for device in range(runtime.getDeviceCount()):
        facts = runtime.getDeviceProperties(device)
        print(
            f"  GPU {device}: {facts['name'].decode()}, sm_{facts['major']}{facts['minor']}, "
            f"{facts['totalGlobalMem'] / 2**30:.0f} GiB"
        )
    print(f"\nGPU {runtime.getDevice()} against the numpy back end, on {_SAMPLES} samples:")
    failed = False
    for (name, reference), on_gpu in zip(_cases(np).items(), _cases(cupy).values(), strict=True):
        on_gpu()  # compiles
        expected, slow = _timed(partial(reference, backend="numpy"), cupy)
        result, fast = _timed(on_gpu, cupy)
        same_gaps = np.array_equal(np.isnan(result), np.isnan(expected))
        error = np.nanmax(np.abs(result - expected)) / np.nanstd(expected) if same_gaps else np.inf
        failed |= not error < _TOLERANCE
        verdict = "ok" if error < _TOLERANCE else "WRONG"
        print(f"  {name:<52} error {error:.1e}  speed-up {slow / fast:>7.1f}  {verdict}")
    return int(failed)


def _timed(call: Callable[[], Any], cupy: Any) -> tuple[np.ndarray, float]:
    cupy.cuda.runtime.deviceSynchronize()
    start = time.perf_counter()
    result = call()
    cupy.cuda.runtime.deviceSynchronize()
    seconds = time.perf_counter() - start
    return to_host(result), seconds


def _cases(xp: Any) -> dict[str, Callable[..., Any]]:
    """Calls that between them take every kernel through every mode, on white noise."""
    noise = np.random.default_rng(0).standard_normal((5, 6, _SAMPLES))
    delays = xp.asarray(8.3 + 0.01 * np.arange(6)[:, None] + 3e-6 * np.arange(_SAMPLES))
    x = xp.asarray(noise[0, 0])
    common: dict[str, Any] = {"fs": 4.0, "delays": delays, "modulation_frequencies": 2.4e9}
    fluctuations = gputdi.Measurements(
        **dict(zip(STREAM_NAMES, xp.asarray(noise), strict=True)),
        **common,
        sci_beat_notes=1e7,
        ref_beat_notes=7e6,
    )
    beat_notes = 1e7 * np.array([1, 1, 1, -1, -1, -1])[:, None]
    totals = gputdi.Measurements(
        **dict(zip(STREAM_NAMES, xp.asarray(noise + beat_notes), strict=True)), **common, total=True
    )

    def process(data: gputdi.Measurements, backend: str | None = None) -> Any:
        return gputdi.process(data, "U16_3", backend=backend)["U16_3"]

    return {
        "delay": partial(gputdi.delay, x, delays[0], 4.0),
        "combine (a chain)": partial(gputdi.delay_chain, x, "1<2<1>3", delays, 4.0),
        "split_streams, add_received, combine (fluctuations)": partial(process, fluctuations),
        "split_streams, add_received, combine (totals)": partial(process, totals),
    }

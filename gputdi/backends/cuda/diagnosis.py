"""Why the GPU cannot be used, and what to do about it."""

from importlib import import_module
from typing import Any

_INSTALL = (
    'run pip install ".[cuda12]" in the gputdi source folder, or ".[cuda13]" if nvidia-smi shows '
    "CUDA 13 and the card is newer than a V100"
)
OUT_OF_MEMORY = (
    "the GPU ran out of memory. Free it of other work, or pass a shorter stretch or fewer "
    "combinations. For a file, `gputdi process` works in chunks, which --chunk-size shrinks"
)


def obstacle() -> str | None:
    """The cause and its fix, or None once a kernel has compiled and given the right answer."""
    try:
        cupy = import_module("cupy")
    except ModuleNotFoundError:
        return f"CuPy is not installed. To get it, {_INSTALL}"
    except ImportError as error:
        return (
            f"CuPy does not import ({_gist(error)}). Uninstall every cupy package, then {_INSTALL}"
        )
    return _driver_obstacle(cupy.cuda.runtime) or _compiler_obstacle(cupy)


def _driver_obstacle(runtime: Any) -> str | None:
    try:
        if runtime.getDeviceCount() > 0:
            return None
        reason = "the driver lists none"
    except runtime.CUDARuntimeError as error:
        reason = _gist(error)
    driver = runtime.driverGetVersion()
    if driver == 0:
        return (
            "no NVIDIA driver is loaded. Install one, so that nvidia-smi lists the card. In a "
            "container pass --gpus all, and on a cluster ask for a GPU node"
        )
    needed = runtime.runtimeGetVersion() // 1000
    if driver // 1000 < needed:
        other = ', or uninstall CuPy and run pip install ".[cuda12]"' if driver >= 12000 else ""
        return (
            f"the NVIDIA driver is too old: it supports CUDA {driver // 1000}.{driver % 1000 // 10}"
            f" and this CuPy needs CUDA {needed}. Update the driver{other}"
        )
    return f"no GPU is visible ({reason}). Check nvidia-smi and CUDA_VISIBLE_DEVICES"


def _compiler_obstacle(cupy: Any) -> str | None:
    """A device count is too weak a probe, since NVRTC or its headers may be missing."""
    try:
        launch = import_module("gputdi.backends.cuda.launch")
        ramp, out = cupy.arange(4.0), cupy.empty(4)
        launch.delay(ramp, cupy.full(1, 0.5), 1.0, 1, out)
        value = float(out[2])
    except MemoryError:
        return OUT_OF_MEMORY
    except Exception as error:  # CuPy's compiler errors share no narrower base
        if "gpu-architecture" in str(error):
            return (
                "this NVRTC does not support the card, as CUDA 13 does not a V100. Uninstall CuPy "
                'and nvidia-cuda-nvrtc, then run pip install ".[cuda12]"'
            )
        return (
            f"CuPy cannot compile a kernel, so NVRTC or the CUDA headers are missing "
            f"({_gist(error)}). To get them, {_INSTALL}"
        )
    if abs(value - 1.5) < 1e-12:
        return None
    return f"a test kernel gave {value} instead of 1.5. Check the card and reinstall the driver"


def _gist(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return lines[0][:200] if lines else type(error).__name__

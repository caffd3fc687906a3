"""Holds each launch's arguments against the kernel's signature, which CuPy never does."""

import hashlib
import json
import os
import re
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gputdi.backends.cuda.nvrtc import compile_for

_C_TYPES = {
    "double": np.float64,
    "float": np.float32,
    "int": np.int32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
}
_compiling = threading.Lock()


class LaunchError(TypeError):
    """CuPy would have made this launch, and the kernel would have read garbage."""


class Parameter(NamedTuple):
    declaration: str  # from the source, since PTX does not say what a pointer points at
    width: int  # in bytes, from the PTX
    is_struct: bool


class Launch(NamedTuple):
    name: str
    device: int
    stream: int


def checked_modules(cupy, log):
    """A class to put in the place of `cupy.RawModule`. It appends each launch to `log`."""
    unchecked = cupy.RawModule

    class CheckedModule:
        def __init__(self, *, code, options):
            self._module = unchecked(code=code, options=options)
            with _compiling:
                self._signatures = _signatures(code)

        def get_function(self, name):
            def launch(grid, block, arguments):
                if len(arguments) != len(signature := self._signatures[name]):
                    raise LaunchError(
                        f"{name} takes {len(signature)} arguments, not {len(arguments)}"
                    )
                if grid[0] >= 1 << 31 or max(grid[1:], default=1) >= 1 << 16:
                    raise LaunchError(f"CUDA has no grid {grid}")
                for argument, parameter in zip(arguments, signature, strict=True):
                    _check(cupy, argument, parameter)
                stream = cupy.cuda.get_current_stream().ptr
                log.append(Launch(name, cupy.cuda.runtime.getDevice(), stream))
                self._module.get_function(name)(grid, block, arguments)

            return launch

    return CheckedModule


def _check(cupy, argument, parameter):
    c_type = re.sub(r"const |\*| \w+$", "", parameter.declaration)
    if "*" in parameter.declaration:
        if not isinstance(argument, cupy.ndarray) or argument.dtype != _C_TYPES[c_type]:
            raise LaunchError(f"{parameter.declaration} needs a device array of that type")
        if not argument.flags.c_contiguous:
            raise LaunchError(f"{parameter.declaration} was given a strided view")
        return
    if parameter.is_struct:
        if not isinstance(argument, np.ndarray) or argument.size != 1:
            raise LaunchError(f"{parameter.declaration} needs a NumPy array of one element")
    elif np.array(argument).dtype != _C_TYPES[c_type]:
        raise LaunchError(f"{parameter.declaration} was given {np.array(argument).dtype}")
    if (width := np.array(argument).nbytes) != parameter.width:
        raise LaunchError(f"{parameter.declaration}: {width} bytes for {parameter.width}")


@cache
def _signatures(code):
    """They are kept beside the driver's own cache, since compiling takes seconds."""
    stored = Path(os.environ["CUPY_ON_CPU_BUILD"], hashlib.sha256(code.encode()).hexdigest())
    if not stored.exists():
        draft = stored.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(_read_from_ptx(code)))
        draft.replace(stored)
    found = json.loads(stored.read_text())
    return {name: [Parameter(*each) for each in listed] for name, listed in found.items()}


def _read_from_ptx(code):
    ptx, found = compile_for("sm_80", code).ptx, {}
    for name, listed in re.findall(r"\.entry (\w+)\((.*?)\)", ptx, re.DOTALL):
        declarations = re.search(rf"__global__ void {name}\((.*?)\)", code, re.DOTALL)[1]
        sizes = re.findall(r"\.[busf](\d+) [^,\[]*(?:\[(\d+)\])?", listed)
        found[name] = [
            Parameter(" ".join(declared.split()), int(bits) // 8 * int(count or 1), bool(count))
            for declared, (bits, count) in zip(declarations.split(","), sizes, strict=True)
        ]
    return found

"""The text of the kernels for one order. Nothing here needs CuPy or a device."""

from functools import cache
from pathlib import Path

from gputdi.algebra.paths import RIGHT_BENCH
from gputdi.backends import interface
from gputdi.backends.stencil import FADE, LARGEST_SHIFT, stencil

OPTIONS = ("--std=c++17",)
KERNELS = ("delay", "split_streams", "add_received", "combine")
# Joined, not included: CuPy's disk cache would not notice a change in a header.
_FILES = ("interpolation.cu", "curves.cu", "intermediate.cu", "combine.cu")


def kernel_folder() -> Path:
    """A wheel has the folder inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


@cache
def kernel_source(order: int) -> str:
    texts = [(kernel_folder() / name).read_text(encoding="utf-8") for name in _FILES]
    return "\n".join([*_constants(order), *texts])


def _constants(order: int) -> list[str]:
    taps = stencil(order)
    spreads, slopes, intercepts = taps.pairs.T.tolist()
    numbers = {
        "ORDER": order,
        "LEAD": taps.lead,
        "CENTRE": taps.centre,
        "SCALE": taps.scale,
        "MIDDLE": taps.middle,
        "ROUNDING": taps.rounding,
        "FADE_START": taps.fade_start,
        "FADE": FADE,
        "LARGEST_SHIFT": LARGEST_SHIFT,
        "STACK_DEPTH": interface.STACK_DEPTH,
        "ADVANCE_ITERATIONS": interface.ADVANCE_ITERATIONS,
        "ADVANCE_TOLERANCE": interface.ADVANCE_TOLERANCE,
        **{f"CLOCK_{mode.name}": int(mode) for mode in interface.Clock},
    }
    tables = {
        "double SPREADS": spreads,
        "double SLOPES": slopes,
        "double INTERCEPTS": intercepts,
        "int RIGHT_BENCH": RIGHT_BENCH,
    }
    return [f"#define {name} ({value!r})" for name, value in numbers.items()] + [
        f"__constant__ {name}[] = {{{', '.join(map(repr, values))}}};"
        for name, values in tables.items()
    ]

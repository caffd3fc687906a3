"""The text of the kernels for one order. Nothing here needs CuPy or a device."""

import math
from functools import cache

from gputdi.algebra.paths import RIGHT_BENCH
from gputdi.backends import expansion, interface, merger_jobs, noise_jobs, template_jobs
from gputdi.backends.stencil import FADE, LARGEST_SHIFT, stencil
from gputdi.model.sources.black_holes import GIGAPARSEC, GREATEST_RATIO, LEAST_RATIO
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.model.sources.surrogate import STEEPEST_SPIN
from gputdi.utils.kernel_files import kernel_text
from gputdi.utils.monomials import FURTHEST

KERNELS = (
    *("shift_doubles", "shift_floats", "decimate", "mix", "make_sent", "first_pass", "combine"),
    *("open_closure", "filter_rows", "finish_closure", "respond", "draw_noise"),
    *("walk_tiles", "weigh_tiles", "first_pass_on_tiles", "combine_on_tiles"),
)
TEMPLATE_KERNELS = (
    *("prepare_binaries", "binary_envelopes", "binary_series", "inner_products", "add_bands"),
    *("fit_splines", "mode_envelopes", "sample_modes", "merger_rows", "merger_changes"),
)
# The threads that share the inner products of one binary: a warp.
PARTS = 32
# On tiles, a thread makes a run of so many neighbouring samples.
RUN = 4
# A block on tiles has at most so many threads.
TILE_THREADS = 128
# Above this order, a stencil's taps and weights take many more registers.
_LONG_STENCIL = 23
# The compiler is to leave registers for so many of those blocks on a multiprocessor, which hide
# each other's waits for memory. Float pairs and long stencils need more registers, and get fewer.
_TILE_BLOCKS = 6
_FILES = (
    "interpolation.cu",
    "decimate.cu",
    "mix.cu",
    "curves.cu",
    "intermediate.cu",
    "extended.cu",
    "combine.cu",
    "closure.cu",
    "response.cu",
    "shift.cu",
    "noise.cu",
)
# By whether tiles are read in float pairs.
_TILE_FILES = {
    False: ("expansion.cu", "staging.cu", "read_doubles.cu", "tiles.cu"),
    True: ("float_pairs.cu", "expansion.cu", "staging.cu", "read_pairs.cu", "tiles.cu"),
}
# A thread of `shift.cu` works out its weights once for so many rows.
ROWS_OF_A_THREAD = 16
# A thread of `decimate.cu` makes so many neighbouring outputs.
DECIMATE_RUN = 4
# Its blocks have so many threads.
DECIMATE_THREADS = 128
# A block of `noise.cu` makes so many steps, and draws a few more for the taps.
NOISE_THREADS = 256
# So many fit within the 4 kB of a kernel's arguments.
MOST_SUMMANDS = 64


def reading_doubles(order: int, pairs: bool) -> int:
    """The room that a `Reading` of expansion.cu needs."""
    floats = order + 2 * expansion.R_ORDER + 2 * _outer_taps(order) + 5 + pairs * (4 * order + 12)
    return 2 * (5 + order + 1 + floats // 4 + 1)  # even, for loads of 16 bytes


def _outer_taps(order: int) -> int:
    """How many at each end of a stencil have weights below about 2e-4."""
    return max(order // 2 + 1 - math.ceil(1.75 * math.sqrt(order)), 0)


@cache
def kernel_source(
    order: int, pairs: bool = False, compensated: bool = False, extended: bool = False
) -> str:
    """The kernels of TDI for one order, whose tiles are read in doubles or in float pairs."""
    tiled = expansion.LOWEST_ORDER <= order <= expansion.HIGHEST_ORDER and not extended
    constants = *_constants(order, pairs), f"#define COMPENSATED {int(compensated)}"
    constants += (f"#define EXTENDED {int(extended)}",)
    return "\n".join([*constants, kernel_text(*_FILES, *_TILE_FILES[pairs] * tiled)])


@cache
def template_source() -> str:
    """The CUDA source of the kernels for binaries, modes and mergers, with its constants."""
    layouts = vars(template_jobs) | vars(merger_jobs)
    numbers = {name: value for name, value in layouts.items() if name.isupper()}
    numbers |= {
        "PARTS": PARTS,
        "CYCLES_A_RADIAN": 1 / (2 * math.pi),
        "SOLAR_MASS": SOLAR_MASS,
        "GIGAPARSEC": GIGAPARSEC,
        "LEAST_RATIO": LEAST_RATIO,
        "GREATEST_RATIO": GREATEST_RATIO,
        "STEEPEST_SPIN": STEEPEST_SPIN,
        "FURTHEST": FURTHEST,
    }
    lines = [f"#define {name} ({value!r})" for name, value in numbers.items()]
    return "\n".join([*lines, kernel_text("templates.cu", "binaries.cu", "modes.cu", "mergers.cu")])


def _constants(order: int, pairs: bool) -> list[str]:
    taps = stencil(order)
    is_short = order <= _LONG_STENCIL
    blocks = (_TILE_BLOCKS - 2 * pairs) // (1 if is_short else 2)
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
        "OUTER": _outer_taps(order),
        "R_ORDER": expansion.R_ORDER,
        "R_STEP": expansion.R_STEP,
        "LEAST_SPREAD": expansion.LEAST_SPREAD,
        "RUN": RUN,
        "TILE_THREADS": TILE_THREADS,
        "READING_DOUBLES": reading_doubles(order, pairs),
        "PAIRS": int(pairs),
        "IS_SHORT_STENCIL": int(is_short),
        "ROWS_OF_A_THREAD": ROWS_OF_A_THREAD,
        "DECIMATE_RUN": DECIMATE_RUN,
        "DECIMATE_THREADS": DECIMATE_THREADS,
        "MOST_SUMMANDS": MOST_SUMMANDS,
        "NOISE_THREADS": NOISE_THREADS,
        **{name: value for name, value in vars(noise_jobs).items() if name.isupper()},
        **{f"FORM_{form.name}": int(form) for form in expansion.Form},
        **{f"CLOCK_{mode.name}": int(mode) for mode in interface.Clock},
    }
    tables = {
        "double SPREADS": spreads,
        "double SLOPES": slopes,
        "double INTERCEPTS": intercepts,
        "double DENOMINATORS": expansion.inverse_denominators(order).tolist(),
        "double R_DENOMINATORS": expansion.inverse_denominators(expansion.R_ORDER).tolist(),
        "int RIGHT_BENCH": RIGHT_BENCH,
    }
    lists = ("SPREAD", spreads), ("SLOPE", slopes), ("INTERCEPT", intercepts)
    return [
        *(f"#define {name} ({value!r})" for name, value in numbers.items()),
        *(
            f"#define {name}_LIST {', '.join(f'Real({v!r})' for v in values)}"
            for name, values in lists
        ),
        f"#define TILE_BOUNDS __launch_bounds__({TILE_THREADS}, {blocks})",
        *(
            f"__constant__ {name}[] = {{{', '.join(map(repr, values))}}};"
            for name, values in tables.items()
        ),
    ]

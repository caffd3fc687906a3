"""What every back end is given, and what it must do. Times and shifts are in samples here.

Links are numbered 12, 23, 31, 13, 32, 21. So link 5 - l is link l reversed, spacecraft s (from 0)
has the left bench s, and the left link l is sent by spacecraft (l + 1) % 3.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from gputdi.backends.merger_jobs import KnotJob, RowJob
from gputdi.backends.noise_jobs import NoiseLevelJob
from gputdi.backends.template_jobs import BinaryJob, ModeJob
from gputdi.records.delay_table import KnotTable
from gputdi.utils.arrays import Array, Summand

# The walk enters the largest branch last, so a tree needs 2**depth edges to fill the stack.
STACK_DEPTH = 24
# An advance is solved by Newton's method. Its last correction is applied, so what remains is the
# tolerance times the square of the delay's rate.
ADVANCE_TOLERANCE = 1e-9
ADVANCE_ITERATIONS = 16


ALL_LINKS = 0b111111


class Clock(IntEnum):
    OFF = 0
    LINEAR = 1  # fluctuations: subtract beat notes times r
    MEASURED = 2  # totals: take 1 + r as the Doppler factor


class Edge(NamedTuple):
    """One link of the tree of paths. The walk holds the shift, Doppler factor and clock sum."""

    link: int
    advance: int  # 1: step, then read. 0: read, then step.
    steps: int  # 0 if nothing follows, so the walk stays where it is
    restore: int  # first go back to this slot of the stack, unless -1. Slot 0 is the root.
    save: int  # then copy the walk to this slot, unless -1
    first_use: int  # the reading is added to the outputs that `uses[first_use:last_use]` name
    last_use: int


class Tree(NamedTuple):
    edges: Array  # int32, (edges, fields of Edge), depth first
    use_outputs: Array  # int32, (uses,)
    use_weights: Array  # float64, (uses,)
    # The exact sum of an output's weights for a link, at one of those uses, and 0 at the others. A
    # level that was taken off the link comes back with it. All are 0 from generation 1.5 on.
    level_weights: Array


Six = tuple[float, float, float, float, float, float]


class StreamOffsets(NamedTuple):
    """Constants by link. The offsets come off total frequencies, so that sums keep their digits."""

    sci: Six
    ref: Six
    sci_sideband: Six  # of the sideband minus the carrier
    ref_sideband: Six
    sent: Six  # of what the far spacecraft adds to eta
    eta: Six
    inverse_modulation: Six  # 1/Hz, of the sending bench


class FilterStep(NamedTuple):
    """Adds to a row the sum over j < taps of weight[j] * source[k - lag + j * stride]."""

    source: int
    stride: int
    taps: int
    first_weight: int
    drifts: int  # if so, the weights' change per sample follows them, from the stretch's middle


class FilterRow(NamedTuple):
    """A row that is the sum of some steps. It needs only rows of lower levels."""

    target: int
    first_step: int
    last_step: int


class Filters(NamedTuple):
    """Closure, as short filters whose lags and weights change from one stretch to the next.

    Rows 0 to 5 start as r less its smooth part, and end as the noise to take out of r.
    """

    rows: Array  # int32, (rows, fields of FilterRow), level by level
    steps: Array  # int32, (steps, fields of FilterStep)
    lags: Array  # int32, (stretches, steps)
    weights: Array  # float64, (stretches, taps of all steps)
    rates: KnotTable  # of the delays, for Clock.MEASURED
    origin: int  # the sample, at or before 0, at which the first stretch starts
    stretch_bits: int


# The rows that each level of `Filters` makes.
FILTER_LEVELS = (7, 3, 3, 6)
# The rows that they need to work in.
FILTER_ROWS = 19


class Tiles(NamedTuple):
    """Allows the tiled approximations of `gputdi.backends.expansion` on tiles of `length` samples.

    A length of 0 asks for direct evaluation, which is the only one that the reference has.
    """

    length: int = 0
    origin: int = 0  # the sample, at or before 0, at which the first tile starts
    linear_below: float = 0.0  # a shift that moves less in half a tile needs no second-order term
    first_linear_below: float = 0.0  # likewise, in the first pass
    # On parts of a tile of this length, if not 0, the slope of r may be that between two samples.
    r_part: int = 0
    pairs: bool = False  # whether a GPU reads the tiles in float pairs
    # Whether the passes spend more to round less: see `gputdi.backends.expansion`.
    compensated: bool = False
    extended: bool = False  # likewise, for a compensated direct evaluation of one output


class Streams(NamedTuple):
    """A job's inputs: contiguous float64 arrays of one length, six links each or none.

    A job has either `eta` or the beat notes, of which the sidebands are optional.
    """

    sci: tuple[Array, ...] = ()
    tmi: tuple[Array, ...] = ()
    ref: tuple[Array, ...] = ()
    sci_sideband: tuple[Array, ...] = ()
    ref_sideband: tuple[Array, ...] = ()
    eta: tuple[Array, ...] = ()

    @property
    def rows(self) -> list[Array]:
        """All the arrays, in the order in which the kernels index them."""
        return [row for links in self for row in links]


class Unclosed(NamedTuple):
    """Outputs of a job with closure that go without it. They may share the job's first pass."""

    tree: Tree
    tiles: Tiles  # on the job's grid
    outputs: int  # they take so many rows of the result, ahead of the job's own
    tables: Any = None


class Job(NamedTuple):
    """One plan, applied to one record."""

    streams: Streams
    delays: KnotTable  # six rows
    beat_notes: KnotTable  # A for six links, then B for the three left ones; for Clock.LINEAR
    tree: Tree
    offsets: StreamOffsets
    clock: Clock
    doppler: bool
    order: int
    overlap: tuple[int, int]  # an output needs at most this many samples before and after it
    tiles: Tiles = Tiles()
    closure: Filters | None = None
    # A bit for each link whose eta and r are read. The other links may be skipped.
    links: int = ALL_LINKS
    unclosed: Unclosed | None = None
    tables: Any = None  # what `Backend.tabulated` has worked out ahead

    @property
    def size(self) -> int:
        return int((self.streams.eta or self.streams.sci)[0].size)

    @property
    def has_eta(self) -> bool:
        return bool(self.streams.eta)

    @property
    def has_modulation(self) -> bool:
        return bool(self.streams.ref_sideband)

    def window(self, start: int, stop: int) -> tuple[int, int]:
        """The inputs that the outputs from `start` to `stop` depend on."""
        return max(start - self.overlap[0], 0), min(stop + self.overlap[1], self.size)


class StrainJob(NamedTuple):
    """Waves at the barycentre, and the second pass that their links' responses go through."""

    plus: Array  # (batch, samples)
    cross: Array
    # (1 or batch, 24, knots): by link, the factors of h+ and of hx, then the lags at emission
    # and at reception.
    projections: Array
    step_bits: int  # of the projections' knots
    second_pass: Job  # without streams


class ShiftJob(NamedTuple):
    """The shifts of a batch of rows. The rows come in groups that share their shifts."""

    order: int
    fs: float
    seconds: Array  # (groups, 1 or samples), or None if there is a path
    # Without streams. Its tree has one term, and its delays have the shape (groups, 6, knots).
    path: Job | None = None


Sums = Sequence[Sequence[Summand]]


class Backend(Protocol):
    """A sample that cannot be computed is NaN, and no input is ever written to."""

    xp: Any  # the module of the arrays that it takes

    def resident(self, table: np.ndarray) -> Array:
        """A small table that many calls use, on the device. It must not be changed afterwards."""

    def mix(self, sums: Sums, start: int, stop: int, out: Array) -> None:
        """Fill out[:, start:stop], a row for each sum. All rows are as long as those of `out`."""

    def shift(self, job: ShiftJob, x: Array, out: Array) -> None:
        """out[g, r, i] = x[g, r] at sample i less the shift of group g, times any Doppler factor.

        Both arrays are contiguous, and of one real or complex type in single or double precision.
        """

    def tabulated(self, job: Job) -> Job:
        """The job with what its delays alone decide, for a plan that will run it many times."""

    def combine(self, job: Job, start: int, stop: int, out: Array) -> None:
        """Fill out[:, start:stop], a row for each output of `job.unclosed` and of the tree."""

    def respond(self, job: StrainJob, out: Array) -> None:
        """Fill `out`, of shape (outputs, batch, samples)."""

    def decimate(self, x: Array, taps: Array, first: int, stride: int, out: Array) -> None:
        """out[m] = the sum over j of taps[j] * x[first + m * stride + j]."""

    def draw_noise(self, job: NoiseLevelJob, out: Array) -> None:
        """out[s, PHASES * m + p] = the sum over inputs i and taps j of weights[s, i, j, p] times
        input i of series s at the step first + m + j. There is a multiple of 32 steps.
        """


class TemplateBackend(Protocol):
    """The kernels of sparse templates. All arrays are contiguous."""

    xp: Any

    def binaries(self, job: BinaryJob, rows: Array, first: Array, out: Array) -> None:
        """Fill out[batch, output, point] with the windowed analytic signals of `rows`, which are
        those of `BinaryPlan`, less the frequency of each one's `first` bin (int64).
        """

    def inner_products(
        self, bands: Array, first: Array, weighted: Array, inverse: Array, out: Array
    ) -> None:
        """Add Re(h^H weighted) and h^H inverse h, summed over bins, to out[:, batch].

        Bin m of a band meets bin first + m of weighted[bin, output] and inverse[bin, :, :]. Bins
        that those lack are skipped.
        """

    def add_bands(self, bands: Array, first: Array, spectrum: Array) -> None:
        """Add each band to spectrum[output, first : first + bins], as far as that exists."""

    def splines(self, times: Array, values: Array, out: Array) -> None:
        """Quintic splines through values[batch, knot, series] at times[batch, knot], as
        out[batch, knot, COEFFICIENTS, series]. Each end takes its first two derivatives from the
        polynomial through its last six values.
        """

    def modes(
        self, job: ModeJob, knots: Array, splines: Array, axes: Array, times: Array, out: Array
    ) -> None:
        """Fill times[batch, knot] and the envelopes out[batch, knot, output, mode].

        The splines' series are [MODE_PARTS, mode], and axes[batch] holds k, u and v.
        """

    def sample_modes(
        self, times: Array, splines: Array, grid: tuple[float, float], out: Array
    ) -> None:
        """Fill out[output, batch, sample] at the times t0 + n * dt, for `grid` = (t0, dt).

        The splines' series are the modes' phases, and then [output, mode, real or imaginary].
        Beyond the knots, the nearest spline is continued.
        """

    def merger_rows(
        self, job: RowJob, values: Array, rows: Array, terms: Array, marks: Array
    ) -> None:
        """Fill each binary's row and its polynomial's terms, from values[batch, 11].

        Its mark is 0, NaN beyond the polynomial's region, or -inf if its mass ratio is not allowed.
        """

    def merger_changes(self, job: KnotJob, rows: Array, splines: Array, out: Array) -> None:
        """Fill out[batch, column] with (envelope - reference) * scale, at the job's places.

        The splines' coefficients are [batch, B-spline, WAVE_PARTS, harmonic]. Beyond their span the
        wave stands still.
        """

"""Every command's arguments."""

import re
from argparse import ArgumentParser, Namespace, _SubParsersAction
from collections.abc import Sequence
from typing import Any, NoReturn

from gputdi.cli import flags, instrument_flags
from gputdi.utils import defaults
from gputdi.version import __version__

_COMBINATION = (
    "a name such as X2 or U16_3, a loop such as '1<2<1<3<1>2>1>3>1', or 'PATH minus PATH'"
)


class _Parser(ArgumentParser):
    """Flags must be spelled out, so that a new one can never break a script."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help\n")


# ESA's older sets end in .oem1, .oem2 and .oem3.
_OEM_NAME = re.compile(r"\.oem\w*(\.\w+)?$", re.IGNORECASE)


def build_parser() -> ArgumentParser:
    """The parser of all the commands, with their flags and their help."""
    parser = _Parser(
        prog="gputdi", description="Time-delay interferometry with clock-noise subtraction."
    )
    parser.add_argument("--version", action="version", version=f"gputdi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for define, summary in (
        (_l1, "turn a mission's record into a complete L1 file in barycentric time"),
        (_process, "turn a measurement file into TDI combinations"),
        (_demo, "simulate, process and estimate as the paper does, and draw its figures"),
        (_simulate, "write the streams of a simulated instrument"),
        (_plot, "draw the spectra of outputs of process or l1"),
        (_noise, "fit the noise levels of an L1 file"),
        (_budget, "split a channel's noise by cause, or predict it without data"),
        (_fit, "fit every merger, galactic binary and glitch of an L1 file, and its noise"),
        (_estimate, "fit a source: a steady line, a galactic binary or a black-hole merger"),
        (_alert, "search the newest data for mergers that are still to come"),
        (_catalogue, "find all the resolvable galactic binaries in a band"),
        (_show, "print a combination and its clock correction"),
        (_search, "list all geometric combinations of a size"),
        (_doctor, "check which back ends work, and why others do not"),
    ):
        define(commands.add_parser(define.__name__[1:], help=summary, description=summary))
    return parser


def flags_of(command: str) -> set[str]:
    """The flags that a command takes."""
    commands = next(each for each in build_parser()._actions if isinstance(each, _SubParsersAction))
    return set(commands.choices[command]._option_string_actions)


def parse(argv: Sequence[str]) -> Namespace:
    """`--orbits` takes one file, so that the input may follow it, unless they are OEM files."""
    spread: list[str] = []
    for word in argv:
        follows_oem = spread[-2:-1] == ["--orbits"] and _OEM_NAME.search(spread[-1])
        spread += ["--orbits", word] if follows_oem and _OEM_NAME.search(word) else [word]
    return build_parser().parse_args(spread)


def _l1(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        nargs="+",
        help="files of LISA Instrument or gputdi simulate: one, or the parts of a record. With "
        "--follow, the folder in which they appear",
    )
    flags.output(parser, "the Mojito L1 file to write")
    flags.orbits(parser, "needed unless the input carries orbits")
    add(
        "--step",
        type=float,
        default=defaults.L1_STEP,
        metavar="S",
        help="the time between output samples, in seconds (default: %(default)s)",
    )
    add(
        "--fill-gaps",
        nargs="?",
        const="linear",
        choices=("linear", "zero"),
        help="put a straight line, or zeros, in gaps, which stay flagged (default: NaN)",
    )
    flags.engine(parser, "all")
    flags.tilt(parser, "--no-ttl", "leave them in; by default they are fitted and subtracted")
    flags.long_records(parser)
    live = flags.following(
        parser,
        "take files as they appear. The output can be read while it grows, and the same command "
        "carries it on after an interruption",
        "no file has come for so many seconds, and complete the output",
    ).add_argument
    live(
        "--wait",
        type=float,
        metavar="S",
        help="a missing file becomes a gap once so many seconds of later data have come "
        f"(default: {defaults.PACKET_WAIT:g})",
    )
    live(
        "--start-from", metavar="FILE", help="an earlier output, whose tilt and clocks serve first"
    )


def _process(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        nargs="+",
        help="files of LISA Instrument, Triangle, LISA GW Response, gputdi simulate, or eta: one, "
        "or the parts of a record",
    )
    flags.output(parser, "the HDF5 file to write")
    add(
        "-c",
        "--combination",
        action="append",
        metavar="[LABEL=]NAME",
        help=f"{_COMBINATION}. Repeat for more. Default: X2, Y2 and Z2",
    )
    add("--no-clock", action="store_true", help="leave the clock noise in")
    add(
        "--tcb",
        action="store_true",
        help="resample from the spacecraft's clocks to barycentric time",
    )
    flags.engine(parser, "auto")
    flags.tilt(parser, "--ttl", "fit and subtract them")
    group = parser.add_argument_group("what the input may lack")
    flags.orbits(group, "for --tcb, and for the delays if the clocks are synchronised")
    add = group.add_argument
    add(
        "--delays",
        type=float,
        nargs="+",
        metavar="S",
        help="constants in seconds: one, or 12 23 31 13 32 21 (default: from the file)",
    )
    add(
        "--laser-frequency",
        type=float,
        metavar="HZ",
        help="in Hz (default: the file's, or 2.816e14)",
    )
    add(
        "--modulation-frequencies",
        type=float,
        nargs=2,
        metavar=("LEFT", "RIGHT"),
        help="on the left and right benches, in Hz (default: the file's, or 2.4e9 2.401e9)",
    )
    add(
        "--proper-time",
        choices=("auto", "yes", "no"),
        default="auto",
        help="whether the time stamps are free of clock noise (default: judge by the data)",
    )
    explanation = "filter, and keep every Nth sample, up to 10000 (default: %(default)s)"
    flags.long_records(parser).add_argument(
        "--downsample", type=int, default=1, metavar="N", help=explanation
    )


def _demo(parser: ArgumentParser) -> None:
    flags.output(parser, "the folder for the figures and summary.json", metavar="DIR")
    flags.mission(parser)
    flags.seed(parser, 1)
    flags.backend(parser)


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    flags.output(parser, "the HDF5 file to write")
    flags.backend(parser)
    flags.threads(parser)
    add(
        "--total",
        action="store_true",
        help="write total frequencies, as a phasemeter does. Locked lasers always give those",
    )
    add("--glitches", metavar="FILE", help="add the glitches of a file of LISA Glitch")
    add(
        "--flaw",
        action="append",
        default=[],
        metavar="KIND:TIME[:NAME=VALUE...]",
        help="plant a flaw, so many seconds after the start, such as gap:3600:duration=600 or "
        "glitch:5000:link=23. Repeat for more. gputdi.model.Flaw lists the kinds",
    )
    add("--daily", action="store_true", help="write a file for each day: OUT-001.h5 and so on")
    instrument_flags.add_to(parser)
    group = flags.source(parser, "By default the paper's.")
    other = group.add_mutually_exclusive_group()
    other.add_argument("--no-source", action="store_true", help="simulate noise alone")
    other.add_argument("--strain", metavar="FILE", help="an HDF5 file with time, hplus and hcross")
    other.add_argument("--responses", metavar="FILE", help="a file of LISA GW Response")


def _plot(parser: ArgumentParser) -> None:
    flags.tdi_reading(parser)
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="input",
        help="an output of process or l1, or any Mojito file; more are laid over it",
    )
    flags.output(parser, "the figure: .png, .pdf or .svg")
    add("-c", "--combination", action="append", metavar="NAME", help="default: all in the file")
    add("--sensitivity", action="store_true", help="divide one combination by its response")
    add("--no-theory", action="store_true", help="draw the data alone")
    add("--spectra-only", action="store_true", help="leave out the clocks, the tilt and the gaps")
    add(
        "--segment",
        type=float,
        metavar="S",
        help="in seconds (default: a quarter of the longest stretch)",
    )


def _noise(parser: ArgumentParser) -> None:
    flags.tdi_reading(parser)
    add = parser.add_argument
    add("input", help="an output of process or l1, or any Mojito file")
    flags.output(parser, "also write the result as JSON", required=False)
    add("-c", "--combination", action="append", metavar="NAME", help="default: X2, Y2 and Z2")
    add(
        "--by",
        choices=("all", "arm", "bench"),
        default="all",
        help="which benches share their levels (default: %(default)s)",
    )
    add(
        "--band",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help=f"in Hz (default: from {defaults.NOISE_FIT_FROM:g} to below the first null)",
    )
    add("--foreground", action="store_true", help="also fit the Galactic foreground's level")
    add("--background", action="store_true", help="also fit an isotropic power law")
    add("--slope", type=float, help="hold the background's exponent (default: fit it)")


def _budget(parser: ArgumentParser) -> None:
    flags.tdi_reading(parser)
    add = parser.add_argument
    add(
        "input",
        nargs="?",
        help="an output of process or l1, or any Mojito file. Without one, the noise is predicted "
        "for the instrument that the flags of `gputdi simulate` describe",
    )
    flags.output(parser, "also draw the budget: .png, .pdf or .svg", required=False)
    add("-c", "--combination", metavar="NAME", help="default: the first in the file, or X2")
    add(
        "--ttl-coefficients",
        metavar="FILE",
        help="the record's tilt coefficients and ranging biases, as JSON or an earlier output",
    )
    add(
        "--segment",
        type=float,
        metavar="S",
        help="in seconds (default: a quarter of the longest stretch)",
    )
    instrument_flags.add_to(parser)
    group = parser.add_argument_group("processing", "For a prediction, as in `gputdi process`.")
    flags.order(group)
    flags.closure(group, "auto")
    group.add_argument("--no-clock", action="store_true", help="leave the clock noise in")
    group.add_argument("--ttl", action="store_true", help="subtract tilt and ranging biases")


def _estimate(parser: ArgumentParser) -> None:
    flags.tdi_reading(parser)
    add = parser.add_argument
    add("input", help="an output of process or l1, or any Mojito file")
    flags.output(parser, "also write a summary as JSON, or the whole fit to a name in .h5", False)
    add("--residual", metavar="FILE", help="also write the data less the fit, in the L1 layout")
    add("--whitened", metavar="FILE", help="also draw the whitened data with a merger's fit")
    add("--corner", metavar="FILE", help="also draw the posterior: .png, .pdf or .svg")
    add("--sky-map", metavar="FILE", help="also draw a binary's sky position")
    add("--samples", metavar="FILE", help="also save the samples as CSV")
    add(
        "-c",
        "--combination",
        action="append",
        metavar="NAME",
        help="repeat for more. Default: A2 and E2 for a binary, else the first in the file",
    )
    add(
        "--fixed",
        action="append",
        default=[],
        metavar="NAME",
        help="hold this parameter of a binary, or sky, at its given value. Repeat for more",
    )
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="limit a parameter of a binary, such as frequency=6.1e-3:6.3e-3. Repeat for more",
    )
    flags.orbits(parser, "needed unless the input carries orbits")
    add(
        "--noise",
        choices=("model", "measured"),
        help="default: the model if the input tells its noise levels, else fitted and measured",
    )
    add(
        "--residual-clock",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="the share of clock noise power that remains, 0 to 1 (default: %(default)g)",
    )
    flags.backend(parser, "cpu, or for a black hole the first of these that works")
    flags.chains(parser, steps=1000)
    flags.source(
        parser,
        "A steady source needs its angles, a binary a rough --frequency, and a merger nothing. "
        "What was simulated goes before these defaults. The model is a binary if the input holds a "
        "simulated one or is another program's, or with any flag that needs one.",
    )


def _alert(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="an output of l1, which may still grow, or any TDI in barycentric time")
    flags.output(parser, "for each alert's JSON and its sky map", required=False, metavar="FOLDER")
    add("-c", "--combination", action="append", metavar="NAME", help="default: A2 and E2, else XYZ")
    add("--days", type=float, default=30.0, metavar="N", help="to search (default: %(default)g)")
    flags.orbits(parser, "needed unless the input carries orbits")
    flags.seed(parser)
    flags.tdi_reading(parser)
    flags.following(
        parser,
        "search again as the input grows. A candidate keeps its name, and is updated",
        "the input has not changed for so many seconds",
    ).add_argument(
        "--every",
        type=float,
        metavar="S",
        help=f"the seconds of new data between searches (default: {defaults.ALERT_EVERY:g})",
    )


def _fit(parser: ArgumentParser) -> None:
    flags.whole_record(parser, "the HDF5 file to write")
    add = parser.add_argument
    add("--residual", metavar="FILE", help="also write the data less the mergers and the binaries")
    add(
        "--figure",
        metavar="FILE",
        help="also draw the record before and after, and the findings",
    )
    add(
        "--sample-above",
        type=float,
        metavar="SNR",
        help="also sample the posterior of each binary above this SNR (default: of none)",
    )
    flags.chains(parser, steps=500)
    flags.backend(parser, "cpu, whose cores fit several mergers at once")


def _catalogue(parser: ArgumentParser) -> None:
    flags.whole_record(parser, "the catalogue: HDF5, or CSV for a name in .csv")
    add = parser.add_argument
    add("--residual", metavar="FILE", help="also write the data less the binaries")
    add("--figure", metavar="FILE", help="also draw the spectrum before and after, and the sky")
    add("--truth", metavar="FILE", help="also compare with this list of binaries or challenge file")
    add(
        "--truth-epoch",
        type=float,
        metavar="S",
        help="the time of that list's frequencies and phases in seconds (default: its own)",
    )
    add(
        "--least-amplitude",
        type=float,
        default=0.0,
        metavar="A",
        help="leave fainter true binaries out of the comparison (default: %(default)g)",
    )
    flags.backend(parser)


def _show(parser: ArgumentParser) -> None:
    parser.add_argument("combination", nargs="+", metavar="[LABEL=]NAME", help=_COMBINATION)
    parser.add_argument("--latex", action="store_true", help="write LaTeX")
    flags.output(parser, "also draw the space-time diagram: .png, .pdf or .svg", required=False)


def _search(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--links", type=int, required=True, metavar="N", help="the exact number of links in a loop")
    add(
        "--generation",
        type=float,
        default=2,
        help="the least generation: 1, 1.5, 2 (the default) or 2.5",
    )
    add(
        "--rank",
        choices=("sensitivity", "clock-noise"),
        help="the figure to sort by; both are printed",
    )
    add(
        "--band",
        type=float,
        nargs=2,
        default=(1e-3, 1e-2),
        metavar=("LOW", "HIGH"),
        help="in Hz, for --rank (default: 0.001 0.01)",
    )
    flags.mission(parser)
    flags.closure(parser, "auto")


def _doctor(parser: ArgumentParser) -> None:
    explanation = "compile all kernels for this architecture, such as sm_80, with no device"
    parser.add_argument("--arch", action="append", help=explanation)
    explanation = "time every kernel and l1 on each back end, and write the results and a figure"
    parser.add_argument("--benchmark", action="store_true", help=explanation)
    what = "write the benchmark to NAME.json and NAME.png (default: benchmark-DATE-TIME)"
    flags.output(parser, what, required=False, metavar="NAME")

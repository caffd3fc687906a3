"""Every command's arguments."""

from argparse import ArgumentParser
from typing import Any, NoReturn

from gputdi.version import __version__

_COMBINATION = (
    "a name such as X2 or U16_3, a loop such as '1<2<1<3<1>2>1>3>1', or 'PATH minus PATH'"
)
_NOISES = ("laser", "clock", "test-mass", "optical-path", "sideband", "optical-bench", "fibre")


class _Parser(ArgumentParser):
    """Flags must be spelled out, so that a new one can never break a script."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help\n")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="gputdi", description="Time-delay interferometry with clock-noise subtraction."
    )
    parser.add_argument("--version", action="version", version=f"gputdi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for define, summary in (
        (_process, "turn a measurement file into TDI combinations"),
        (_demo, "simulate, process and estimate as the paper does, and draw its figures"),
        (_simulate, "write the streams of a simulated instrument"),
        (_plot, "draw the spectra of outputs of process"),
        (_estimate, "fit a steady source in an output of process"),
        (_show, "print a combination and its clock correction"),
        (_search, "list all geometric combinations of a size"),
        (_doctor, "check which back ends work, and why others do not"),
    ):
        define(commands.add_parser(define.__name__[1:], help=summary, description=summary))
    return parser


def _output(
    parser: ArgumentParser, what: str, required: bool = True, metavar: str = "FILE"
) -> None:
    parser.add_argument("-o", "--output", required=required, metavar=metavar, help=what)
    parser.add_argument(
        "--overwrite", "--force", action="store_true", help="replace existing output"
    )


def _backend(parser: ArgumentParser) -> None:
    choices = ("cuda", "cpu", "numpy")
    parser.add_argument("--backend", choices=choices, help="default: the first of these that works")


def _seed(parser: ArgumentParser, default: int = 0) -> None:
    parser.add_argument("--seed", type=int, default=default, help="default: %(default)s")


def _source(parser: ArgumentParser, description: str) -> Any:
    group = parser.add_argument_group("source", description)
    add = group.add_argument
    add("--amplitude", type=float, metavar="H", help="strain")
    add("--frequency", type=float, metavar="HZ")
    for angle in ("--phase", "--inclination", "--polarization"):
        add(angle, type=float, metavar="RAD")
    add(
        "--sky",
        type=float,
        nargs=2,
        metavar=("LON", "LAT"),
        help="default: the constellation's pole",
    )
    add("--frame", choices=("ecliptic", "icrs"), default="ecliptic", help="of --sky")
    return group


def _process(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="a file of LISA Instrument, LISA GW Response, gputdi simulate, or eta alone")
    _output(parser, "the HDF5 file to write")
    add(
        "-c",
        "--combination",
        action="append",
        metavar="[LABEL=]NAME",
        help=f"{_COMBINATION}. Repeat for more. Default: X2, Y2 and Z2",
    )
    add("--no-clock", action="store_true", help="leave the clock noise in")
    add("--order", type=int, default=20, help="of the interpolation, 1 to 95 (default: 20)")
    _backend(parser)
    add("--orbits", metavar="FILE", help="take the delays from this LISA Orbits file")
    add(
        "--delays",
        type=float,
        nargs="+",
        metavar="S",
        help="or constants: one, or 12 23 31 13 32 21",
    )
    add = parser.add_argument_group("long records").add_argument
    add("--start", type=float, metavar="S", help="in seconds from the input's first sample")
    add("--stop", type=float, metavar="S", help="likewise")
    add("--downsample", type=int, default=1, metavar="N", help="filter, and keep every Nth sample")
    add("--chunk-size", type=int, metavar="N", help="input samples in a chunk")
    add("--resume", action="store_true", help="carry on where an interrupted run stopped")
    add("--scheduler", metavar="ADDRESS", help="run the chunks on this Dask cluster")


def _demo(parser: ArgumentParser) -> None:
    _output(parser, "the folder for the figures and summary.json", metavar="DIR")
    _seed(parser, 1)
    _backend(parser)


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    _output(parser, "the HDF5 file to write")
    add("--days", type=float, default=2.0, metavar="N", help="default: 2")
    add("--fs", type=float, default=4.0, metavar="HZ", help="the sampling rate (default: 4)")
    add("--t0", type=float, metavar="S", help="the start (default: 0, or that of the orbit file)")
    _seed(parser)
    _backend(parser)
    add("--without", action="append", choices=_NOISES, default=[], help="switch a noise off")
    add("--arm-length", type=float, metavar="M", help="default: 2.5e9")
    orbits = parser.add_mutually_exclusive_group()
    orbits.add_argument("--static", action="store_true", help="equal arms at rest, not Keplerian")
    orbits.add_argument("--orbits", metavar="FILE", help="a LISA Orbits file, not Keplerian")
    group = _source(parser, "By default the paper's: H = 3.4e-21 at 1 mHz, face on.")
    other = group.add_mutually_exclusive_group()
    other.add_argument("--no-source", action="store_true", help="noise alone")
    other.add_argument("--strain", metavar="FILE", help="an HDF5 file with time, hplus and hcross")


def _plot(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="input", help="an output of process; a second is laid over it")
    _output(parser, "the figure: .png, .pdf or .svg")
    add("-c", "--combination", action="append", metavar="NAME", help="default: all in the file")
    add("--sensitivity", action="store_true", help="divide one combination by its response")
    add("--no-theory", action="store_true", help="draw the data alone")
    add("--segment", type=float, metavar="S", help="default: a quarter of the longest stretch")


def _estimate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="an output of process")
    _output(parser, "also write the result as JSON", required=False)
    add("--corner", metavar="FILE", help="also draw the posterior: .png, .pdf or .svg")
    add("-c", "--combination", metavar="NAME", help="default: the first in the file")
    add("--orbits", metavar="FILE", help="a LISA Orbits file, unless the input carries orbits")
    add("--noise", choices=("model", "measured"), help="default: model if simulated, else measured")
    add("--residual-clock", type=float, default=0.0, metavar="SHARE", help="of the clock's power")
    add("--chains", type=int, default=64, help="default: 64")
    add("--steps", type=int, default=1000, help="default: 1000")
    _seed(parser)
    _source(parser, "The known angles and the priors' centres. By default, what was simulated.")


def _show(parser: ArgumentParser) -> None:
    parser.add_argument("combination", nargs="+", help=_COMBINATION)
    parser.add_argument("--latex", action="store_true", help="write LaTeX")
    _output(parser, "also draw the space-time diagram: .png, .pdf or .svg", required=False)


def _search(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--links", type=int, required=True, metavar="N", help="exactly this many")
    add("--generation", type=float, default=2, help="at least 1, 1.5, 2 (the default) or 2.5")
    add("--rank", choices=("sensitivity", "clock-noise"), help="sort by this, and print both")
    add(
        "--band",
        type=float,
        nargs=2,
        default=(1e-3, 1e-2),
        metavar=("LOW", "HIGH"),
        help="in Hz, for --rank (default: 0.001 0.01)",
    )


def _doctor(parser: ArgumentParser) -> None:
    explanation = "compile all kernels for this architecture, such as sm_80, with no device"
    parser.add_argument("--arch", action="append", help=explanation)

"""The flags that several commands share. Each function adds its own to a parser or a group."""

from argparse import Action, ArgumentParser, Namespace
from typing import Any

from gputdi.utils import defaults


class _OrbitFiles(Action):
    """One path, or a list of OEM files."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, value: Any, flag: str | None = None
    ) -> None:
        earlier = namespace.orbits
        if earlier and not value.lower().endswith((".h5", ".hdf5")):
            value = [*([earlier] if isinstance(earlier, str) else earlier), value]
        namespace.orbits = value


def orbits(parser: Any, purpose: str) -> None:
    """--orbits, whose help ends with its `purpose`."""
    explanation = f"a file of LISA Orbits or Triangle, or three .oem files in order: {purpose}"
    parser.add_argument("--orbits", action=_OrbitFiles, metavar="FILE", help=explanation)


def mission(parser: ArgumentParser) -> None:
    """--mission."""
    explanation = "whose orbits and noise to take (default: %(default)s)"
    parser.add_argument(
        "--mission",
        type=str.lower,
        choices=("lisa", "taiji", "tianqin"),
        default="lisa",
        help=explanation,
    )


def order(parser: Any) -> None:
    """--order."""
    explanation = "the order of the interpolation, 1 to 95 (default: %(default)s)"
    parser.add_argument("--order", type=int, default=20, help=explanation)


def closure(parser: Any, default: str) -> None:
    """--closure, with this default."""
    explanation = (
        "take readout noise out of the sidebands: where it helps, everywhere, or nowhere as in "
        "the paper (default: %(default)s)"
    )
    parser.add_argument(
        "--closure", choices=("auto", "all", "none"), default=default, help=explanation
    )


def output(parser: ArgumentParser, what: str, required: bool = True, metavar: str = "FILE") -> None:
    """--overwrite, and -o with `what` as its help."""
    parser.add_argument("-o", "--output", required=required, metavar=metavar, help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def tdi_reading(parser: ArgumentParser) -> None:
    """The flags for an input of TDI whose data leave something open."""
    add = parser.add_argument_group("reading", "For an input whose data do not tell.").add_argument
    add(
        "--generation",
        type=int,
        choices=(1, 2),
        help="1 for Sangria, 2 for Spritz (default: as the file or its noise tells)",
    )
    add(
        "--zeros",
        choices=("gaps", "data"),
        help="what samples of exactly zero are (default: gaps, in a series that holds noise)",
    )


def backend(parser: ArgumentParser, default: str = "cpu, since a GPU would be no faster") -> None:
    """--backend, whose help describes the `default`."""
    explanation = f"where to compute (default: {default})"
    parser.add_argument("--backend", choices=("cuda", "cpu", "numpy"), help=explanation)


def threads(parser: Any, in_chunks: bool = False) -> None:
    """--threads. A run `in_chunks` has fewer on a GPU."""
    explanation = (
        "the threads to work on, which change no result (default: one for each core"
        + f", and at most {defaults.MOST_THREADS_ON_A_GPU} on a GPU" * in_chunks
        + ")"
    )
    parser.add_argument("--threads", type=int, metavar="N", help=explanation)


def seed(parser: ArgumentParser, default: int = 0) -> None:
    """--seed."""
    parser.add_argument(
        "--seed",
        type=int,
        default=default,
        help="the seed of the random numbers (default: %(default)s)",
    )


def source(parser: ArgumentParser, description: str) -> Any:
    """The flags that describe a source. Returns the group of those that any kind has."""
    group = parser.add_argument_group("source", description)
    add = group.add_argument
    add(
        "--model",
        choices=("steady", "binary", "black-hole"),
        help="the paper's steady source, a galactic binary, or a black-hole merger",
    )
    add(
        "--amplitude",
        type=float,
        metavar="H",
        help="as strain (default: 3.4e-21, and 1.7e-21 for a binary, which is as loud)",
    )
    add("--frequency", type=float, metavar="HZ", help="in Hz (default: 0.001)")
    add("--phase", type=float, metavar="RAD", help="at the start, in radians (default: 0)")
    add("--drift", type=float, metavar="HZ/S", help="in Hz/s; implies --model binary (default: 0)")
    add("--inclination", type=float, metavar="RAD", help="in radians (default: 0, face on)")
    add("--polarization", type=float, metavar="RAD", help="in radians (default: 0)")
    add(
        "--sky",
        type=float,
        nargs=2,
        metavar=("LON", "LAT"),
        help="in radians (default: the constellation's pole)",
    )
    add(
        "--frame",
        choices=("ecliptic", "icrs"),
        default="ecliptic",
        help="the frame of sky positions (default: %(default)s)",
    )
    add = parser.add_argument_group("black-hole binary", "For --model black-hole.").add_argument
    for number, which in enumerate(("heavier", "lighter"), 1):
        add(f"--mass{number}", type=float, metavar="SUNS", help=f"of the {which} hole (no default)")
        add(f"--spin{number}", type=float, metavar="CHI", help=f"of the {which} hole (default: 0)")
    add("--chirp-mass", type=float, metavar="SUNS", help="in place of the masses (no default)")
    add("--mass-ratio", type=float, metavar="Q", help="with --chirp-mass (no default)")
    add("--distance", type=float, metavar="GPC", help="the luminosity distance (no default)")
    add("--merger-time", type=float, metavar="S", help="barycentric, in seconds (no default)")
    return group


def engine(parser: ArgumentParser, usual_closure: str) -> None:
    """The flags of the stage that forms the combinations."""
    parser.add_argument(
        "--electronics-delays",
        metavar="FILE",
        help="JSON with the seconds by which sci, tmi and ref are late, or 'none' (default: the "
        "delays that the input states)",
    )
    order(parser)
    closure(parser, usual_closure)
    backend(parser, "the first of these that works")
    parser.add_argument(
        "--precision",
        choices=("auto", "mixed", "double"),
        default="auto",
        help="let a GPU use pairs of floats where the noise floor allows: on cards with slow FP64, "
        "on any card, or never (default: %(default)s)",
    )


def tilt(parser: ArgumentParser, flag: str, explanation: str) -> None:
    """The flags for tilt-to-length noise. `flag` turns its fit on or off."""
    group = parser.add_argument_group("tilt-to-length noise and ranging biases")
    either = group.add_mutually_exclusive_group()
    either.add_argument(flag, action="store_true", help=explanation)
    either.add_argument(
        "--ttl-coefficients",
        metavar="FILE",
        help="subtract known coefficients, from JSON in m/rad or from an earlier output",
    )
    group.add_argument(
        "--ttl-span",
        type=float,
        metavar="S",
        help="seconds for each set of fitted coefficients (default: {:g} to {:g}, by the "
        "length)".format(*defaults.TILT_SPAN_LIMITS),
    )


def long_records(parser: ArgumentParser) -> Any:
    """The flags of a run in chunks. Returns their group."""
    group = parser.add_argument_group("long records")
    add = group.add_argument
    add(
        "--start",
        type=float,
        metavar="S",
        help="in seconds from the input's first sample (default: 0)",
    )
    add(
        "--stop",
        type=float,
        metavar="S",
        help="in seconds from the input's first sample (default: the end)",
    )
    add(
        "--chunk-size",
        type=int,
        metavar="N",
        help="input samples in a chunk (default: {cpu} on cpu, {numpy} on numpy, and up to {cuda} "
        "on a GPU)".format(**defaults.CHUNK_SIZES),
    )
    threads(group, in_chunks=True)
    add("--resume", action="store_true", help="carry on where an interrupted run stopped")
    add("--scheduler", metavar="ADDRESS", help="run the chunks on this Dask cluster")
    return group


def following(parser: ArgumentParser, follow: str, idle: str) -> Any:
    """The flags of a run on live data, with the ends of their help. Returns their group."""
    group = parser.add_argument_group("live data")
    group.add_argument("--follow", action="store_true", help=follow)
    group.add_argument("--idle", type=float, metavar="S", help=f"stop once {idle} (default: never)")
    return group


def chains(parser: ArgumentParser, steps: int) -> None:
    """The flags of a sampler, with these `steps` by default."""
    add = parser.add_argument
    add("--chains", type=int, default=64, help="the number of chains (default: %(default)s)")
    explanation = "the steps that each chain keeps (default: %(default)s)"
    add("--steps", type=int, default=steps, help=explanation)
    seed(parser)


def whole_record(parser: ArgumentParser, written: str) -> None:
    """What a search of a whole record reads and writes. Its output is described as `written`."""
    tdi_reading(parser)
    add = parser.add_argument
    add("input", help="an output of l1 or process, any Mojito file, or a data challenge's TDI")
    output(parser, written)
    add("-c", "--combination", action="append", metavar="NAME", help="default: A2 and E2, else XYZ")
    explanation = "of the binaries, in Hz (default: 0.0005 0.02, as far as the data reach)"
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help=explanation)
    orbits(parser, "needed unless the input carries orbits")
    add("--lisacattools", metavar="FILE", help="also write the binaries for lisacattools")
    threads(parser)
    add("--resume", action="store_true", help="carry on where an interrupted run stopped")
    add("--scheduler", metavar="ADDRESS", help="do the work on this Dask cluster")

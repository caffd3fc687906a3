"""The flags that describe an instrument and its record, which `simulate` and `budget` share."""

from argparse import ArgumentParser

from gputdi.cli import flags

_NOISES = (
    *("laser", "clock", "test-mass", "optical-path", "sideband", "optical-bench", "fibre"),
    *("test-mass-readout", "reference", "reference-sideband", "backlink", "modulation"),
    *("right-modulation", "jitter", "dws", "ranging", "time-correlation"),
)


def add_to(parser: ArgumentParser) -> None:
    """Add them all."""
    _record(parser)
    _flaws(parser)
    _signal_chain(parser)


def _record(parser: ArgumentParser) -> None:
    add = parser.add_argument
    flags.mission(parser)
    add(
        "--days",
        type=float,
        default=2.0,
        metavar="N",
        help="the length in days (default: %(default)g)",
    )
    add(
        "--fs",
        type=float,
        default=4.0,
        metavar="HZ",
        help="the sampling rate in Hz (default: %(default)g)",
    )
    add(
        "--t0",
        type=float,
        metavar="S",
        help="the start in seconds (default: 0, or as early as an orbit file allows)",
    )
    flags.seed(parser)
    add(
        "--without",
        action="append",
        choices=_NOISES,
        default=[],
        metavar="NOISE",
        help=f"switch a noise off: {', '.join(_NOISES)}. Repeat for more",
    )
    add("--arm-length", type=float, metavar="M", help="in metres (default: the mission's)")
    orbits = parser.add_mutually_exclusive_group()
    orbits.add_argument("--static", action="store_true", help="equal arms at rest")
    flags.orbits(orbits, "in place of the mission's")
    add(
        "--foreground",
        type=float,
        default=0.0,
        metavar="YEARS",
        help="the Galactic foreground, as left after so many years of data (default: none)",
    )
    add(
        "--foreground-sky",
        choices=("isotropic", "galaxy"),
        default="isotropic",
        help="from the Galaxy, it rises and falls as the arms turn (default: %(default)s)",
    )


def _flaws(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a mission's flaws", "All are off by default.").add_argument
    add(
        "--realistic",
        action="store_true",
        help="all that a mission has: the flaws here, and locks with a plan, a filter, wrapping "
        "ranges and late electronics. The flags below change those",
    )
    add("--tilt", action="store_true", help="jitter, its measurement, and tilt-to-length noise")
    add("--clocks", action="store_true", help="drifting clocks, pseudoranges and time correlations")
    add("--modulation", action="store_true", help="modulation noise and reference sidebands")


def _signal_chain(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("lasers and phasemeter").add_argument
    add(
        "--locking",
        metavar="SCHEME",
        help="N1 to N6 with the primary laser, such as N1-12; three; six; or six locks in link "
        "order, such as cavity,adjacent,distant,... (default: free lasers, constant beat notes)",
    )
    add(
        "--frequency-plan",
        nargs="+",
        action="extend",
        metavar="BENCH=HZ",
        help="the locking beat notes, such as 13=-8.2e6, or a plan's file (default: the usual "
        "static plan; with --realistic, one that keeps the beat notes in the band)",
    )
    add(
        "--cavity-offsets",
        nargs="+",
        action="extend",
        metavar="BENCH=HZ",
        help="of the lasers that are on cavities, from the laser frequency (default: the usual)",
    )
    add(
        "--antialias",
        type=float,
        nargs=3,
        metavar=("DB", "PASS", "STOP"),
        help="a Kaiser filter's attenuation, and its edges in Hz, such as 240 1.1 2.9 "
        "(default: none)",
    )
    add(
        "--oversample",
        type=int,
        metavar="N",
        help="run the physics at N times --fs (default: 4 with a filter, else 1)",
    )
    add(
        "--ranging-ambiguity",
        type=float,
        metavar="M",
        help="the metres at which the pseudoranges wrap (default: they do not)",
    )
    add(
        "--ranging-biases",
        nargs="+",
        action="extend",
        metavar="LINK=M",
        help="the metres that a pseudorange reads too much, such as 12=3 (default: none)",
    )
    add(
        "--electronics-delays",
        metavar="FILE",
        help="JSON with the seconds by which sci, tmi and ref are late (default: none)",
    )

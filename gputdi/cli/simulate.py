"""gputdi simulate"""

import math
from argparse import Namespace
from typing import Any

from gputdi.cli.common import SOURCE_FLAGS, progress_bar, sky_from, source_with_flags
from gputdi.engine.devices import fastest_backend
from gputdi.errors import InputError
from gputdi.ground.checks import positive_number
from gputdi.io.draft import check_output
from gputdi.io.orbits import read_orbits
from gputdi.io.simulation import read_waveform, write_simulation
from gputdi.model import Instrument, Monochromatic, Noise, Orbits
from gputdi.simulation.simulator import Simulator


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.overwrite, (arguments.orbits, arguments.strain))
    orbits = _orbits(arguments)
    noise = Noise(**{name.replace("-", "_"): 0.0 for name in arguments.without})
    first_time = orbits.span[0] if math.isfinite(orbits.span[0]) else 0.0
    simulator = Simulator(
        86400 * positive_number("--days", arguments.days),
        arguments.fs,
        Instrument(orbits=orbits, noise=noise),
        _source(arguments),
        arguments.seed,
        first_time if arguments.t0 is None else arguments.t0,
        fastest_backend(arguments.backend),
    )
    with progress_bar() as progress:
        write_simulation(simulator, arguments.output, arguments.overwrite, progress)
    print(f"Wrote {simulator.size} samples at {simulator.fs:g} Hz to {arguments.output}")
    print(f"  {orbits.name}, seed {simulator.seed}, back end {simulator.backend}")


def _orbits(arguments: Namespace) -> Orbits:
    lengths = [] if arguments.arm_length is None else [arguments.arm_length]
    if arguments.orbits is None:
        return Orbits.static(*lengths) if arguments.static else Orbits.keplerian(*lengths)
    if lengths:
        raise InputError("an orbit file sets its own arms; leave out --arm-length")
    return read_orbits(arguments.orbits, "tcb")


def _source(arguments: Namespace) -> Any:
    if not (arguments.no_source or arguments.strain):
        return source_with_flags(Monochromatic(), arguments)
    if given := [name for name in SOURCE_FLAGS if getattr(arguments, name) is not None]:
        raise InputError(f"--{given[0]} describes a steady source, and there is none; leave it out")
    return read_waveform(arguments.strain, sky_from(arguments)) if arguments.strain else None

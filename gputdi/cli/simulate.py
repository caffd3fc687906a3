"""gputdi simulate"""

import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from gputdi.cli.common import (
    MERGER_FLAGS,
    SOURCE_FLAGS,
    merger_with_flags,
    sky_from,
    source_with_flags,
)
from gputdi.cli.instrument import described_record, input_files
from gputdi.cli.runs import progress_bar
from gputdi.engine.devices import host_backend_unless
from gputdi.errors import InputError
from gputdi.io.outputs import check_output
from gputdi.io.simulation import samples_in_a_day, write_simulation
from gputdi.io.waveform import read_waveform
from gputdi.model import Flaw, Monochromatic
from gputdi.simulation.simulator import Simulator


def run(arguments: Namespace) -> None:
    """Simulate the record that the flags describe, and write it."""
    inputs = [*input_files(arguments), arguments.strain, arguments.responses, arguments.glitches]
    check_output(arguments.output, arguments.overwrite, inputs)
    instrument, t0, duration = described_record(arguments)
    simulator = Simulator(
        duration,
        arguments.fs,
        instrument,
        source=_source(arguments),
        seed=arguments.seed,
        t0=t0,
        backend=host_backend_unless(arguments.backend),
        flaws=[_flaw(text) for text in arguments.flaw],
        # A file cannot state beat notes that change.
        total=arguments.total or instrument.locking is not None,
        oversample=arguments.oversample,
        glitches=arguments.glitches or (),
    )
    paths = [output := Path(arguments.output)]
    if arguments.daily:
        days = range(1, math.ceil(simulator.size / samples_in_a_day(simulator)) + 1)
        paths = [output.with_stem(f"{output.stem}-{day:03}") for day in days]
        for path in paths:
            check_output(path, arguments.overwrite, inputs)
    with progress_bar() as progress:
        write_simulation(simulator, paths, arguments.overwrite, arguments.threads, progress)
    place = f"{paths[0]} ... {paths[-1]}" if arguments.daily else arguments.output
    print(f"Wrote {simulator.size} samples at {simulator.fs:g} Hz to {place}")
    names = f"{instrument.name}, {instrument.orbits.name}"
    print(f"  {names}, seed {simulator.seed}, back end {simulator.backend}")


def _flaw(text: str) -> Flaw:
    kind, _, rest = text.partition(":")
    try:
        time, *more = rest.split(":")
        given = dict(pair.split("=") for pair in more)
        numbers: dict[str, Any] = {k: v if k == "link" else float(v) for k, v in given.items()}
        return Flaw(kind.replace("-", "_"), float(time), **numbers)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(
            f"--flaw {text} is not of the form KIND:TIME, then any of :duration=S, :link=IJ and "
            ":size=X"
        ) from None


def _source(arguments: Namespace) -> Any:
    if not (arguments.no_source or arguments.strain or arguments.responses):
        if arguments.model == "black-hole":
            return merger_with_flags(arguments)
        source = source_with_flags(Monochromatic(), arguments)
        # As a binary, the paper's wave would have the phase pi.
        return replace(source, phase=0.0) if arguments.phase is None else source
    if given := [
        name for name in (*SOURCE_FLAGS, *MERGER_FLAGS) if getattr(arguments, name) is not None
    ]:
        raise InputError(
            f"--{given[0]} describes a built-in source, and none is simulated; leave it out"
        )
    return (
        read_waveform(arguments.strain, sky_from(arguments))
        if arguments.strain
        else arguments.responses
    )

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
from gputdi.cli.runs import progress_bar
from gputdi.engine.devices import host_backend_unless
from gputdi.errors import InputError
from gputdi.io.orbits import read_orbits
from gputdi.io.outputs import check_output
from gputdi.io.simulation import samples_in_a_day, write_simulation
from gputdi.io.waveform import read_waveform
from gputdi.model import Flaw, Instrument, Monochromatic, Orbits, mission
from gputdi.model.missions import ARM_LENGTHS, orbits_of
from gputdi.simulation.presets import with_clocks, with_modulation_noise, with_tilt
from gputdi.simulation.simulator import Simulator
from gputdi.utils.limits import DAYS

# In seconds: the room that the offsets of --clocks need at the start of an orbit file.
_CLOCK_ROOM = 100.0


def run(arguments: Namespace) -> None:
    """Simulate the record that the flags describe, and write it."""
    check_output(arguments.output, arguments.overwrite, (arguments.orbits, arguments.strain))
    instrument = _instrument(arguments)
    orbits, first_time = instrument.orbits, instrument.orbits.span[0]
    # With clocks that are off, the first stamp must lie a little inside the orbits.
    first_time = first_time + _CLOCK_ROOM * arguments.clocks if math.isfinite(first_time) else 0.0
    t0 = first_time if arguments.t0 is None else arguments.t0
    if arguments.clocks:
        instrument = with_clocks(instrument, t0)
    if arguments.tilt:
        instrument = with_tilt(instrument, arguments.seed)
    if arguments.modulation:
        instrument = with_modulation_noise(instrument)
    simulator = Simulator(
        86400 * DAYS.checked("--days", arguments.days),
        arguments.fs,
        instrument,
        _source(arguments),
        arguments.seed,
        t0,
        host_backend_unless(arguments.backend),
        [_flaw(text) for text in arguments.flaw],
        arguments.total,
    )
    paths = [output := Path(arguments.output)]
    if arguments.daily:
        days = range(1, math.ceil(simulator.size / samples_in_a_day(simulator)) + 1)
        paths = [output.with_stem(f"{output.stem}-{day:03}") for day in days]
        for path in paths:
            check_output(path, arguments.overwrite, (arguments.orbits, arguments.strain))
    with progress_bar() as progress:
        write_simulation(simulator, paths, arguments.overwrite, arguments.threads, progress)
    place = f"{paths[0]} ... {paths[-1]}" if arguments.daily else arguments.output
    print(f"Wrote {simulator.size} samples at {simulator.fs:g} Hz to {place}")
    print(
        f"  {instrument.name}, {orbits.name}, seed {simulator.seed}, back end {simulator.backend}"
    )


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


def _instrument(arguments: Namespace) -> Instrument:
    preset = mission(arguments.mission)
    levels = {name.replace("-", "_"): 0.0 for name in arguments.without}
    return replace(
        preset,
        orbits=_orbits(preset, arguments),
        noise=replace(preset.noise, **levels),
        foreground=arguments.foreground,
        foreground_sky=arguments.foreground_sky,
    )


def _orbits(preset: Instrument, arguments: Namespace) -> Orbits:
    length = arguments.arm_length
    if arguments.orbits:
        if length is not None:
            raise InputError("an orbit file sets its own arms; leave out --arm-length")
        return read_orbits(arguments.orbits, "tcb")
    if arguments.static:
        return Orbits.static(ARM_LENGTHS[arguments.mission] if length is None else length)
    return preset.orbits if length is None else orbits_of(arguments.mission, length)


def _source(arguments: Namespace) -> Any:
    if not (arguments.no_source or arguments.strain):
        if arguments.model == "black-hole":
            return merger_with_flags(arguments)
        source = source_with_flags(Monochromatic(), arguments)
        # As a binary, the paper's wave would have the phase pi.
        return replace(source, phase=0.0) if arguments.phase is None else source
    if given := [
        name for name in (*SOURCE_FLAGS, *MERGER_FLAGS) if getattr(arguments, name) is not None
    ]:
        raise InputError(f"--{given[0]} describes a source, and there is none; leave it out")
    return read_waveform(arguments.strain, sky_from(arguments)) if arguments.strain else None

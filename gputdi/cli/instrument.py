"""The instrument that the flags of `instrument_flags` describe."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.io.couplings import read_json
from gputdi.io.orbits import read_orbits
from gputdi.model import Instrument, Orbits, mission, realistic
from gputdi.model.missions import ARM_LENGTHS, orbits_of
from gputdi.model.presets import USUAL_LOCKING, with_clocks, with_modulation_noise, with_tilt
from gputdi.records.tilt import as_fit
from gputdi.utils.limits import DAYS, SIMULATED_RATE

# In seconds: the room that the offsets of --clocks need at the start of an orbit file.
_CLOCK_ROOM = 100.0
# In samples: the further room for the light of locked lasers, and for a filter.
_CHAIN_ROOM = 500


class DescribedRecord(NamedTuple):
    """An instrument, and the span in seconds for which it was set up."""

    instrument: Instrument
    t0: float
    duration: float


def described_record(arguments: Namespace) -> DescribedRecord:
    """The instrument and the span of the flags."""
    duration = 86400 * DAYS.checked("--days", arguments.days)
    instrument = _as_set(arguments)
    first_time = instrument.orbits.span[0]
    # With clocks that are off, the first stamp must lie a little inside the orbits.
    room = _CLOCK_ROOM * (arguments.clocks or arguments.realistic)
    if arguments.realistic or arguments.locking or arguments.antialias:
        room = _CLOCK_ROOM + _CHAIN_ROOM / SIMULATED_RATE.checked("--fs", arguments.fs)
    first_time = first_time + room if math.isfinite(first_time) else 0.0
    t0 = first_time if arguments.t0 is None else arguments.t0
    if arguments.clocks:
        instrument = with_clocks(instrument, t0)
    if arguments.tilt:
        instrument = with_tilt(instrument, arguments.seed)
    if arguments.modulation:
        instrument = with_modulation_noise(instrument)
    if arguments.realistic:
        span = {"duration": duration, "fs": arguments.fs, "t0": t0}
        instrument = realistic(instrument, **span, seed=arguments.seed)
    if arguments.ranging_biases:
        biases = dict.fromkeys(LINKS, 0.0) | _by_bench("--ranging-biases", arguments.ranging_biases)
        couplings = as_fit(instrument.ttl).coefficients if instrument.ttl else {}
        instrument = replace(instrument, ttl={**couplings, "ranging_biases": biases})
    for bench in _by_bench("--cavity-offsets", arguments.cavity_offsets or []):
        if instrument.locking is None or instrument.locks[bench] != "cavity":
            raise InputError(f"--cavity-offsets needs a --locking with laser {bench} on a cavity")
    silenced = {name.replace("-", "_"): 0.0 for name in arguments.without}
    instrument = replace(instrument, noise=replace(instrument.noise, **silenced))
    return DescribedRecord(instrument, t0, duration)


def input_files(arguments: Namespace) -> list[Any]:
    """The files that the flags name, which no output may replace."""
    return [arguments.orbits, arguments.electronics_delays, *(arguments.frequency_plan or ())]


def _as_set(arguments: Namespace) -> Instrument:
    """The mission with the values that flags give, and without any preset."""
    preset = mission(arguments.mission)
    locking = arguments.locking
    plan = arguments.frequency_plan
    if plan:
        is_file = len(plan) == 1 and plan[0].partition("=")[0] not in LINKS
        plan = plan[0] if is_file else _by_bench("--frequency-plan", plan)
    if plan and not locking and arguments.realistic:
        locking = USUAL_LOCKING
    return replace(
        preset,
        orbits=_orbits(preset, arguments),
        foreground=arguments.foreground,
        foreground_sky=arguments.foreground_sky,
        locking=locking.split(",") if locking and "," in locking else locking,
        frequency_plan=plan,
        cavity_offsets=_by_bench("--cavity-offsets", arguments.cavity_offsets or [])
        or preset.cavity_offsets,
        antialias=arguments.antialias,
        ranging_ambiguity=arguments.ranging_ambiguity,
        electronics_delays=arguments.electronics_delays and read_json(arguments.electronics_delays),
    )


def _by_bench(flag: str, words: list[str]) -> dict[str, float]:
    try:
        numbers = {bench: float(number) for bench, number in (word.split("=") for word in words)}
    except ValueError:
        numbers = {}
    if len(numbers) < len(words):
        raise InputError(f"{flag} takes each bench once, with its number, such as 13=-8.2e6")
    return numbers


def _orbits(preset: Instrument, arguments: Namespace) -> Orbits:
    length = arguments.arm_length
    if arguments.orbits:
        if length is not None:
            raise InputError("an orbit file sets its own arms; leave out --arm-length")
        return read_orbits(arguments.orbits, "tcb")
    if arguments.static:
        return Orbits.static(ARM_LENGTHS[arguments.mission] if length is None else length)
    return preset.orbits if length is None else orbits_of(arguments.mission, length)

"""Chooses the combinations that closure is applied to."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache

from gputdi.algebra.combination import Combination
from gputdi.engine.closure import FASTEST_FLEXING, flexing_rate
from gputdi.errors import DataWarning, InputError
from gputdi.model.instrument import Instrument
from gputdi.model.spectra import closure_helps, is_near_its_floor
from gputdi.records.measurements import Tables
from gputdi.records.streams import STREAM_NAMES


def choose_closure(
    values: Sequence[Combination],
    mode: str,
    clock: bool,
    tables: Tables,
    instrument: Callable[[], Instrument],
) -> list[bool]:
    """`instrument` is called only if a choice rests on the theory."""
    if mode == "all" and not clock:
        raise InputError("closure is a part of clock subtraction; leave out one of the two options")
    if mode == "none" or not clock:
        return [False] * len(values)
    if (rate := flexing_rate(tables.arms)) > FASTEST_FLEXING:
        if mode == "all":
            raise InputError(
                f"closure needs delays that change by under {FASTEST_FLEXING:g} s a second, and "
                f"these do by {rate:.2g}. Use closure='none'"
            )
        return [False] * len(values)
    arm = float(tables.arms.light_times.mean())
    instrument = cache(instrument)
    chosen = [
        mode == "all" or (not is_near_its_floor(v) and closure_helps(v, instrument(), arm))
        for v in values
    ]
    lacking = [f"the delay of link {link}" for link in tables.arms.absent]
    lacking += [
        f"{name} of link {link}"
        for name, link in sorted(tables.holes.empty)
        if name in STREAM_NAMES
    ]
    if not (lacking and any(chosen)):
        return chosen
    cause = (
        f"closure needs all six links with their sidebands, and the data lack {', '.join(lacking)}"
    )
    if mode == "all":
        raise InputError(f"{cause}. Use closure='auto' or 'none' (--closure)")
    names = ", ".join(str(value) for value, wanted in zip(values, chosen, strict=True) if wanted)
    warnings.warn(
        f"{cause}. So {names} goes without, and has more noise", DataWarning, stacklevel=5
    )
    return [False] * len(values)

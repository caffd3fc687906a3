"""`concatenate`: the parts of a record or of a result, joined in time."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from gputdi.errors import InputError
from gputdi.records.delay_table import coarse_delays
from gputdi.records.measurements import Measurements, tables_of
from gputdi.records.metadata import metadata_of, settings_of
from gputdi.records.quality import Findings, joined_findings
from gputdi.records.result import TDI
from gputdi.records.series import constants_of, differences, facts_of, nested, sample_at, series_of
from gputdi.records.streams import RANGES
from gputdi.records.time_correlations import joined_correlations
from gputdi.utils import limits
from gputdi.utils.arrays import Array, device_of, moved, namespace, on_device

Part = TypeVar("Part", Measurements, TDI)

# These describe only the time of the part that they came with.
_OF_ONE_PART = "clocks", "clock_readings"
# In seconds: delays that differ by less are the same.
_SAME_DELAYS = 1e-9


def concatenate(parts: Iterable[Part | None]) -> Part:
    """Join the parts of a record, or of a result, in time.

    Parameters
    ----------
    parts : iterable of Measurements, or of TDI
        In any order, and on one grid of samples. They may overlap where they agree. None is
        skipped, so all that `L1Stream.push` returns can be passed.

    Returns
    -------
    Measurements or TDI
        On the device of the earliest part, with NaN between the parts. Pseudoranges are fitted
        anew. A result has all the parts' events and verdicts, the settings of its middle, and the
        other metadata of its end.

    Raises
    ------
    InputError
        If there is no part, or if the parts are not of one record.

    Examples
    --------
    >>> data = gputdi.simulate(3600)
    >>> gputdi.concatenate([data.crop(2000, 3000), data.crop(0, 2000)]).size
    12000
    """
    if isinstance(parts, Measurements | TDI) or not isinstance(parts, Iterable):
        raise InputError("concatenate takes a list of parts")
    given: list[Any] = [part for part in parts if part is not None]
    if {type(part) for part in given} not in ({Measurements}, {TDI}):
        raise InputError("concatenate needs one or more parts: all Measurements, or all TDI")
    given.sort(key=lambda part: part.t0)
    with device_of(given[0]._example):
        whole: Any = (_results if isinstance(given[0], TDI) else _records)(given)
    return whole


def _records(parts: Sequence[Measurements]) -> Measurements:
    first, rows = parts[0], [series_of(part) for part in parts]
    _check_alike(
        parts,
        [
            constants_of(part)
            | facts_of(metadata_of(part))
            | {"streams": {name for name, _ in own}, "ambiguity": part.ranging_ambiguity}
            for part, own in zip(parts, rows, strict=True)
        ],
    )
    named = nested(_joined(parts, rows))
    if RANGES not in named:
        _check_delays(parts)
    return Measurements(
        **named,
        **constants_of(first),
        delays=None if RANGES in named else first.delays,
        ranging_ambiguity=first.ranging_ambiguity,
        t0=first.t0,
        metadata=first.metadata,
        time_correlations=joined_correlations(part.time_correlations for part in parts),
    )


def _check_delays(parts: Sequence[Measurements]) -> None:
    """The first part's delays stand for all, so they must give what the others' own do."""
    shared = parts[0].delays
    for part in (each for each in parts if each.delays is not shared):
        own, common = (
            coarse_delays(tables_of(each).delay_table, np.zeros(1))
            for each in (part, part.replace(delays=shared))
        )
        if np.abs(own - common).max() > _SAME_DELAYS * part.fs:
            raise _apart(parts[0], part, "delays")


def _results(parts: Sequence[TDI]) -> TDI:
    _check_alike(parts, [_facts_of_result(part) for part in parts])
    series = _joined(parts, [dict(part) for part in parts])
    metadata = {
        name: value
        for name, value in parts[-1].metadata.items()
        if name not in _OF_ONE_PART or all(part.metadata.get(name) == value for part in parts)
    }
    findings = [Findings(part.events, part.segments, part.floor_map) for part in parts]
    metadata |= {k: own for k, own in joined_findings(findings)._asdict().items() if own}
    settings = parts[len(parts) // 2].settings
    return dataclasses.replace(parts[0], _series=series, settings=settings, metadata=metadata)


def _facts_of_result(tdi: TDI) -> dict[str, Any]:
    settings = settings_of(tdi)
    own = {name: getattr(tdi, name) for name in ("fs", "units", "laser_frequency")}
    return (
        own
        | {name: getattr(settings, name) for name in ("clock", "tcb", "ttl")}
        | {"combinations": dict(tdi.combinations), "batch size": tdi._example.shape[:-1]}
        | facts_of(metadata_of(tdi))
    )


def _check_alike(parts: Sequence[Any], facts: Sequence[Mapping[str, Any]]) -> None:
    for part, own in zip(parts, facts, strict=True):
        for name in differences(facts[0], own):
            raise _apart(parts[0], part, name)


def _apart(first: Any, second: Any, what: str) -> InputError:
    return InputError(
        f"the parts from t = {first.t0:.12g} s and t = {second.t0:.12g} s are not of one record: "
        f"they differ in {what}"
    )


def _joined(parts: Sequence[Any], rows: Sequence[Mapping[Any, Array]]) -> dict[Any, Array]:
    """Each row over all the parts. Where parts overlap, one fills the gaps of another."""
    first = parts[0]
    starts = [sample_at(part.t0, first.t0, first.fs) for part in parts]
    size = max(start + part.size for start, part in zip(starts, parts, strict=True))
    keys = list(dict.fromkeys(key for own in rows for key in own))
    xp, shape = namespace(first._example), (len(keys), *first._example.shape[:-1], size)
    if not on_device(first._example):
        limits.check_memory(8 * int(np.prod(shape)), "the joined parts", "Check their times")
    whole, reached = dict(zip(keys, xp.full(shape, np.nan), strict=True)), 0
    for part, start, own in zip(parts, starts, rows, strict=True):
        for key, row in own.items():
            new, old = moved(row, xp), whole[key][..., start : start + part.size]
            if start < reached:
                if bool((abs(new - old) > 0).any()):
                    name = f"{key[0]}[{key[1]}]" if isinstance(key, tuple) else key
                    raise _apart(first, part, f"{name}, where they overlap")
                new = xp.where(xp.isnan(new), old, new)
            old[...] = new
        reached = max(reached, start + part.size)
    return whole

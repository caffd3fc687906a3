"""`Measurements` taken apart into rows of samples and constants, and put together again."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.records.links import by_link
from gputdi.records.measurements import Measurements, dws_of, streams_of, tables_of
from gputdi.records.metadata import Metadata
from gputdi.records.streams import RANGES, RowKey
from gputdi.utils.arrays import Array
from gputdi.utils.checks import real_array

_BEAT_NOTES = "sci_beat_notes", "ref_beat_notes"
_CONSTANTS = "fs", "units", "total", "laser_frequency", "modulation_frequencies", *_BEAT_NOTES
# The metadata in which the parts of one record agree.
_OF_ONE_RECORD = {
    "the anti-alias filter's delay": "filter_delay",
    "the electronics delays": "electronics_delays",
    "the time scale": "timescale",
    "the mission": "mission",
    "the simulator's seed": "seed",
}
# In samples. Parts that are further off one grid cannot be joined without resampling.
_OFF_THE_GRID = 1e-3


def series_of(data: Measurements) -> dict[RowKey, Array]:
    """All that has a value for each sample. Delays that do are listed as pseudoranges."""
    named = streams_of(data) | dws_of(data)
    named |= {name: getattr(data, name) for name in _BEAT_NOTES if _is_series(getattr(data, name))}
    if ranges := vars(data).get(RANGES):
        named[RANGES] = ranges
    elif not callable(data.delays):
        given = by_link("delays", data.delays, partial=True)
        if _is_series(delays := {k: real_array("delays", v, unit="s") for k, v in given.items()}):
            named[RANGES] = delays
    absent = tables_of(data).missing.absent
    return {
        (name, link): row if row.size == data.size else np.full(data.size, float(row))
        for name, links in named.items()
        for link, row in links.items()
        if (name, link) not in absent
    }


def constants_of(data: Measurements) -> dict[str, Any]:
    """The arguments that a record's parts share, but for their metadata and delays."""
    given = {name: getattr(data, name) for name in _CONSTANTS}
    return {
        name: {link: float(own) for link, own in value.items()}
        if isinstance(value, Mapping)
        else value
        for name, value in given.items()
        if not (isinstance(value, Mapping) and _is_series(value))
    }


def nested(rows: Mapping[RowKey, Array]) -> dict[str, Any]:
    """Rows by name and link, as `Measurements` takes them."""
    named: dict[str, Any] = {}
    for (name, link), row in rows.items():
        named.setdefault(name, {})[link] = row
    return named


def facts_of(metadata: Metadata) -> dict[str, Any]:
    """What the parts of one record must agree in, of their metadata."""
    facts = {words: getattr(metadata, name) for words, name in _OF_ONE_RECORD.items()}
    return facts | {"the orbits": metadata.orbits and metadata.orbits.name}


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> Iterator[str]:
    """The names under which two mappings hold different values."""
    return (name for name in {**first, **second} if first.get(name) != second.get(name))


def sample_at(time: float, t0: float, fs: float) -> int:
    """The number of the sample at a time in seconds, which must lie on the grid from `t0`."""
    place = (time - t0) * fs
    if abs(place - round(place)) > _OFF_THE_GRID:
        raise InputError(
            f"the samples from t = {time:.12g} s lie {abs(place - round(place)) / fs:.3g} s off "
            f"the grid of those from t = {t0:.12g} s. Check their t0"
        )
    return round(place)


def _is_series(links: Mapping[str, Any] | None) -> bool:
    return any(np.ndim(own) and own.size > 1 for own in (links or {}).values())

"""The delays of the electronics between the photoreceivers and the phasemeter."""

from collections.abc import Mapping

from gputdi.errors import InputError
from gputdi.records.links import numbers_by_link
from gputdi.utils import limits
from gputdi.utils.aliases import PerLink

_INTERFEROMETERS = ("sci", "tmi", "ref")


def checked_electronics(given: Mapping[str, PerLink]) -> dict[str, dict[str, float]]:
    """A user's delays in seconds, by interferometer and link."""
    form = f"electronics_delays takes seconds by link, under the keys {', '.join(_INTERFEROMETERS)}"
    if not hasattr(given, "keys"):
        raise InputError(f"{form}, not {type(given).__name__}")
    # LISA Instrument says "electro_delays_scis".
    found = {
        str(key).removeprefix("electro_delays_").removesuffix("s"): given[key] for key in given
    }
    if unknown := found.keys() - set(_INTERFEROMETERS):
        raise InputError(f"{form}, not under {min(unknown)[:40]!r}")
    return {
        name: numbers_by_link(f"electronics_delays[{name}]", values, limits.ELECTRONICS_DELAY)
        for name, values in found.items()
    }

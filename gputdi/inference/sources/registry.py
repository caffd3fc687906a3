"""The kinds of source that can be fitted. A new kind is one more entry in `KINDS`."""

from typing import Any

from gputdi.errors import InputError
from gputdi.inference.sources.base import Source
from gputdi.inference.sources.galactic.source import GalacticSource
from gputdi.inference.sources.merger.source import MergerSource
from gputdi.inference.sources.own_wave.source import OwnWaveSource
from gputdi.inference.sources.steady.source import SteadySource

# The first kind that takes a description gets it.
KINDS: list[type[Source[Any, Any]]] = [GalacticSource, MergerSource, SteadySource, OwnWaveSource]


def source_for(description: Any) -> Source[Any, Any]:
    """The source that a user's description stands for. A `Source` stands for itself."""
    if isinstance(description, Source):
        return description
    for kind in KINDS:
        if kind.takes(description):
            return kind(description)
    names = ", ".join(kind.name for kind in KINDS)
    raise InputError(f"a source is one of {names}; not {description!r:.80}")

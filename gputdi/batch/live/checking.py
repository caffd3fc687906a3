"""The self-check of a stream, and its memory of what was already reported."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from gputdi.errors import warn
from gputdi.quality.check import check
from gputdi.quality.limits import limit_of, warn_of_findings
from gputdi.records.concatenation import concatenate
from gputdi.records.quality import Event, Findings, Patch
from gputdi.records.result import TDI
from gputdi.utils.arrays import moved

# In seconds. The newest data are checked this often.
_EVERY = 3600.0
# The verdicts are handed on for so many seconds at a time.
_BLOCK = 86400.0
# So many seconds before a block go into its check.
_CONTEXT = 7200.0
# What lies within so many seconds of the end is left to the next check.
_TOO_NEW = 600.0
# In seconds. What was reported is not reported again, unless it stays away for this long.
_FORGOTTEN = 4 * 3600.0
# In seconds: windows may place the same event so far apart.
_SAME_EVENT = 60.0
_OF_THE_CHECK = "transient", "excess noise"


class RunningCheck:
    """Checks the last day of a stream's results. `checked` is the time up to which it has."""

    def __init__(self, backend: str, xp: object) -> None:
        self._backend, self._xp = backend, xp
        self._recent: TDI | None = None
        self.checked = self.judged = -np.inf

    def add(self, part: TDI) -> None:
        series = {name: moved(row, self._xp) for name, row in part.items()}
        self._recent = concatenate([self._recent, replace(part, _series=series)])

    def findings(self, lost: float, is_last: bool) -> Findings:
        """What is new, if a check is due. `lost` is the seconds by which a gap widens."""
        if (recent := self._recent) is None:
            return Findings()
        end = recent.t0 + recent.size / recent.fs
        horizon = end - _TOO_NEW * (not is_last)
        if horizon - max(self.checked, recent.t0) < (1 / recent.fs if is_last else _EVERY):
            return Findings()
        found = check(recent, lost, limit_of(recent), self._backend)
        events = tuple(
            each
            for each in found.events
            if each.kind in _OF_THE_CHECK and each.stop > self.checked and each.start < horizon
        )
        # The first hours are mostly unsettled, which is no fault of any gaps.
        if events or recent.size / recent.fs > _CONTEXT:
            warn_of_findings(recent, found._replace(events=events))
        self.checked = horizon
        if not is_last and horizon - max(self.judged, recent.t0) < _BLOCK:
            return Findings(events)
        block = replace(recent, metadata=found._asdict()).crop(max(self.judged, recent.t0), horizon)
        self.judged, self._recent = horizon, recent.crop(horizon - _CONTEXT)
        return Findings(events, block.segments, tuple(_pooled(block.floor_map)))


def _pooled(patches: Iterable[Patch]) -> Iterator[Patch]:
    """Neighbours with one verdict as one patch, so that the map of a long stream stays small."""
    for _, alike in groupby(patches, lambda each: (each.combination, each.low, each.verdict)):
        own = list(alike)
        starts = [k for k, each in enumerate(own) if not k or each.start - own[k - 1].stop > 1]
        for run in (own[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)):
            seconds = [each.stop - each.start + 1e-9 for each in run]
            power = np.average([each.ratio**2 for each in run], weights=seconds)
            yield run[0]._replace(stop=run[-1].stop, ratio=float(power**0.5))


class Reported:
    """Windows overlap, so each finds again what the one before has found."""

    def __init__(self) -> None:
        self.events = list[Event]()
        self._warnings = dict[str, float]()

    def new_events(self, found: Iterable[Event], now: float) -> list[Event]:
        """Those that overlap no earlier one of their kind and place."""
        new = []
        for event in found:
            same = [
                each
                for each in self.events
                if (each.kind, each.place) == (event.kind, event.place)
                and each.start - _SAME_EVENT < event.stop
                and event.start < each.stop + _SAME_EVENT
            ]
            new += [event] * (not same)
            self.events = [*(each for each in self.events if each not in same), event]
        # A time correlation stays in the fits for weeks.
        self.events = [
            each
            for each in self.events
            if each.stop > now - _FORGOTTEN or each.kind == "time correlation outlier"
        ]
        return new

    def warn(self, messages: Iterable[str | Warning], now: float) -> None:
        """Raise the warnings that differ from the recent ones in more than their figures."""
        self._warnings = {k: time for k, time in self._warnings.items() if time > now - _FORGOTTEN}
        for message in messages:
            if (kind := re.sub(r"[-+]?\d[\d.e+-]*", "", str(message))[:60]) not in self._warnings:
                warn(message)
            self._warnings[kind] = now

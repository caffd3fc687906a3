"""gputdi alert"""

import math
import os
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from gputdi.errors import Fix, InputError
from gputdi.inference import early_warning
from gputdi.io.alerts import ACTIVE, AlertFolder, described_alert
from gputdi.io.tdi import open_tdi
from gputdi.records.metadata import metadata_of
from gputdi.records.result import TDI
from gputdi.spectra.tapers import longest_run
from gputdi.utils import defaults, limits
from gputdi.utils.arrays import runs_of

# In seconds: the time between two looks at the input.
_POLL = 0.5
_HOUR = 3600.0
# In seconds. A file that grows is first searched once it has so much without a gap.
_LEAST_DATA = 10_000.0


def run(arguments: Namespace) -> None:
    """Search a file, once or whenever it has grown, and write the alerts."""
    for name in ("idle", "every"):
        if getattr(arguments, name) is not None and not arguments.follow:
            raise InputError(f"--{name} needs --follow")
    limits.SEARCHED_DAYS.checked("--days", arguments.days)
    folder = None if arguments.output is None else AlertFolder(arguments.output)
    if arguments.follow and folder is None:
        raise InputError("--follow keeps its candidates in a folder; name one with -o")
    if folder and folder.candidates and not (arguments.overwrite or arguments.follow):
        raise InputError(
            f"{arguments.output} holds alerts already",
            Fix("update them with {}", "follow", True),
            Fix("replace them with {}", "overwrite", True),
        )
    is_fresh = arguments.overwrite
    for tdi in _as_it_grows(arguments) if arguments.follow else [_newest(arguments)]:
        print(f"Searching {tdi.size / tdi.fs / 86400:.3g} days", flush=True)
        alerts = early_warning(tdi, arguments.combination, days=arguments.days, seed=arguments.seed)
        end, mission = _end_of(tdi), metadata_of(tdi).mission
        print(f"Coming mergers in the data up to t = {end:.12g} s: {len(alerts)}")
        if folder is None:
            contents = {
                f"merger {k}": described_alert(each, mission) for k, each in enumerate(alerts, 1)
            }
        else:
            if is_fresh:
                folder.clear()
            contents = {
                name: folder.candidates[name] for name in folder.update(alerts, mission, end)
            }
        for name, content in contents.items():
            print(_in_words(name, content, end))
        print(end="", flush=True)
        is_fresh = False


def _opened(arguments: Namespace) -> AbstractContextManager[TDI]:
    reading = {name: getattr(arguments, name) for name in ("orbits", "generation", "zeros")}
    return open_tdi(arguments.input, **reading)


def _end_of(tdi: TDI) -> float:
    return tdi.t0 + tdi.size / tdi.fs


def _newest(arguments: Namespace) -> TDI:
    """The days to search, in memory, so that the file may be replaced meanwhile."""
    with _opened(arguments) as tdi:
        part = tdi.crop(_end_of(tdi) - 86400 * arguments.days)
        return replace(part, _series={name: row[:] for name, row in part.items()})


def _as_it_grows(arguments: Namespace) -> Iterator[TDI]:
    """The input whenever it has grown enough, and once more when it has stopped."""
    idle = math.inf if arguments.idle is None else limits.IDLE.checked("--idle", arguments.idle)
    every = defaults.ALERT_EVERY if arguments.every is None else arguments.every
    every = limits.DURATION.checked("--every", every)
    # The times up to which the input reaches, has been read, and has been searched.
    end = read = searched = -math.inf
    state, changed_at = None, time.monotonic()
    while (is_live := time.monotonic() - changed_at < idle) or end > read:
        now = os.stat(arguments.input).st_mtime_ns if os.path.exists(arguments.input) else state
        if now != state:
            with _opened(arguments) as tdi:
                state, changed_at, end = now, time.monotonic(), _end_of(tdi)
        if end > read and (end >= searched + every or not is_live):
            newest = _newest(arguments)
            end = read = _end_of(newest)
            if longest_run(runs_of([~newest.flags])) >= _LEAST_DATA * newest.fs:
                yield newest
                searched, changed_at = end, time.monotonic()
        time.sleep(_POLL)
    if searched == -math.inf:
        raise InputError(f"{arguments.input} never held {_LEAST_DATA:g} s of data without a gap")


def _in_words(name: str, alert: Mapping[str, Any], end: float) -> str:
    if alert.get("status", ACTIVE) != ACTIVE:
        return f"  {name}: {alert['status']}"
    arrival, mass = alert["arrival_time"], alert["chirp_mass"]
    median, low, high = ((arrival[key] - end) / _HOUR for key in ("median", "low", "high"))
    return (
        f"  {name}: SNR {alert['snr']:.3g}, false alarms a year "
        f"{alert['false_alarm_rate_per_year']:.1g}\n"
        f"    merges in {median:.4g} h (90%: {low:.4g} to {high:.4g}), "
        f"at t = {arrival['median']:.0f} s\n"
        f"    chirp mass {mass['median']:.3g} suns ({mass['low']:.3g} to {mass['high']:.3g}), "
        f"within {alert['sky_area_deg2']['90']:.0f} square degrees"
    )

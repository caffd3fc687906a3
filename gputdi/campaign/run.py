"""From a measurement file of any length to a file of combinations."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gputdi.campaign.chunks import Task, on_cluster, on_threads
from gputdi.engine.devices import fastest_backend
from gputdi.engine.plan import DEFAULT_COMBINATIONS, keyed_combinations, make_plan
from gputdi.errors import InputError
from gputdi.ground.aliases import FilePath
from gputdi.ground.checks import checked_order, whole_number
from gputdi.io.draft import Draft, check_output
from gputdi.io.reader import Recording, open_recording, samples_between
from gputdi.io.tdi import dataset_names, describe_tdi, tdi_datasets, wave_convention
from gputdi.pipeline import downsampling
from gputdi.pipeline.process import settings_of
from gputdi.records.tables import Arms, Sampling, tabulated_arms
from gputdi.version import __version__

# Input samples. A GPU needs more than a processor's caches do to stay busy.
_CHUNK_SIZES = {"cuda": 1 << 18, "cpu": 1 << 16, "numpy": 1 << 16}
_PROBE = 1024


@dataclass(frozen=True)
class Report:
    """What `process_file` wrote: `size` samples at `fs` Hz from `t0`, `flagged` of them NaN."""

    combinations: tuple[str, ...]
    t0: float
    fs: float
    size: int
    flagged: int
    backend: str
    wave_convention: str


def process_file(
    source: FilePath,
    output: FilePath,
    combinations: Any = DEFAULT_COMBINATIONS,
    clock: bool = True,
    order: int = 20,
    backend: str | None = None,
    *,
    orbits: Any = None,
    delays: Any = None,
    start: float | None = None,
    stop: float | None = None,
    downsample: int = 1,
    chunk_size: int | None = None,
    client: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Report:
    """Do what `gputdi process` does: `read`, `process` and write, a chunk at a time.

    backend: by default the fastest that works, here or on the cluster's workers.
    start, stop: the span of the output, in seconds from the input's first sample.
    downsample: filter, and keep every so-many-th sample.
    chunk_size: input samples in a chunk. It changes the memory used, and not the result.
    client: a `dask.distributed.Client`, whose workers must see `source` under the same path.
    resume: carry on from `output`.partial, if an interrupted run left one.
    progress: called with the output samples done, and their total.

    The other arguments are those of `read` and `process`. The output is in Hz, trimmed to the
    samples that all combinations have, and takes its name only once it is whole.
    """
    named, order = dataset_names(keyed_combinations(combinations)), checked_order(order)
    factor = whole_number("downsample", downsample, 1, downsampling.LARGEST_FACTOR)
    if chunk_size is not None:
        whole_number("the chunk size", chunk_size, 1)
    check_output(output, overwrite or resume, (source, orbits))
    if client is None:
        backend = fastest_backend(backend)
    else:
        backend = str(client.submit(fastest_backend, backend, pure=False).result())

    recording = open_recording(source, orbits, delays)
    recording = recording if clock else recording.without_sidebands()
    span = samples_between(recording.record, start, stop)
    arms, middle = _arms_around(recording, span), sum(span) // 2
    probe = recording.load(max(middle - _PROBE, span[0]), min(middle + _PROBE, span[1]))
    plan = make_plan(probe, named, clock, order, arms)
    first, record = _output_samples(recording.record, span, plan.margins, factor)
    chunk_size = chunk_size or _CHUNK_SIZES[backend]
    settings = settings_of(plan, probe, backend) | {
        "input": os.fspath(source),
        "delays": recording.delay_source,
        "start": start,
        "stop": stop,
        "downsample": factor,
        "chunk_size": chunk_size,
    }
    metadata = dict(probe.metadata)
    if factor > 1:
        flat = downsampling.PASSBAND * record.fs / 2
        metadata["passband"] = min(metadata.get("passband", flat), flat)
    task = Task(replace(recording, path=os.path.abspath(source)), plan, backend, first, factor)
    fingerprint = _fingerprint(task, record, arms)

    def describe(file: h5py.File, root: h5py.Group) -> None:
        describe_tdi(file, root, named, record, probe.laser_frequency, settings, metadata)
        file.attrs["fingerprint"] = fingerprint

    def report(flagged: int) -> Report:
        return Report(tuple(named), *record, flagged, task.backend, wave_convention(metadata))

    if resume and (flagged := _flagged_if_finished(output, fingerprint)) is not None:
        return report(flagged)
    check_output(output, overwrite)
    with Draft(output, overwrite, tdi_datasets(named), record.size, resumable=True) as draft:
        if not (resume and draft.resume(fingerprint)):
            draft.start(describe)
        _fill(draft, task, record.size, max(chunk_size // factor, 1), client, progress)
        draft.finish(flagged_samples=draft.flagged)
    return report(draft.flagged)


def _fill(
    draft: Draft,
    task: Task,
    size: int,
    step: int,
    client: Any,
    progress: Callable[[int, int], None] | None,
) -> None:
    chunks = ((begin, min(begin + step, size)) for begin in range(draft.done, size, step))
    results = on_threads(task, chunks) if client is None else on_cluster(task, chunks, client)
    with closing(results):
        for rows in results:
            flags = np.isnan(rows).any(axis=0)
            draft.append([*rows, flags], int(flags.sum()))
            if progress:
                progress(draft.done, size)


def _arms_around(recording: Recording, span: tuple[int, int]) -> Arms:
    """The delays over the span alone, since orbits need cover no more, for the whole record."""
    record = recording.record
    part = Sampling(record.t0 + span[0] / record.fs, record.fs, span[1] - span[0])
    return tabulated_arms(recording.delays, part)._replace(record=record)


def _output_samples(
    record: Sampling, span: tuple[int, int], margins: tuple[int, int], factor: int
) -> tuple[int, Sampling]:
    """The input sample at which the output starts, and the output's own sampling."""
    half = downsampling.half_length(factor)
    low, high = max(span[0], margins[0] + half), min(span[1], record.size - margins[1] - half)
    # A grid tied to the input's first sample lets the outputs of different spans line up.
    kept = range(-(-low // factor) * factor, high, factor)
    if not kept:
        lost = [f"{(margin + half) / record.fs:g} s" for margin in margins]
        raise InputError(
            f"no output is left: the combinations and any filter use up the first {lost[0]} and "
            f"the last {lost[1]} of the record. Pick a longer or later span, or downsample less"
        )
    return kept[0], Sampling(record.t0 + kept[0] / record.fs, record.fs / factor, len(kept))


def _fingerprint(task: Task, record: Sampling, arms: Arms) -> str:
    """Stands for all that the result depends on, which the back end and the chunks are not."""
    status = Path(task.recording.path).stat()
    facts = (
        (__version__, status.st_size, status.st_mtime_ns, task.first, record),
        (task.plan.clock, task.plan.order, np.round(arms.light_times, 10).tolist()),
        {name: value.polynomials for name, value in task.plan.combinations.items()},
    )
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _flagged_if_finished(output: FilePath, fingerprint: str) -> int | None:
    try:
        with h5py.File(output, "r") as file:
            if file.attrs.get("fingerprint") == fingerprint:
                return int(file.attrs["flagged_samples"])
    except (OSError, KeyError):
        pass
    return None

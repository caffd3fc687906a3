"""Takes a recording through a pipeline and into a file, a chunk at a time."""

import hashlib
import json
import math
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from gputdi.campaign.chunks import Task, on_cluster, on_threads, run_chunk
from gputdi.campaign.report import Report, report_of
from gputdi.engine.devices import fastest_backend
from gputdi.engine.plan import MissingLinkError
from gputdi.errors import DataWarning, InputError
from gputdi.ground import limits
from gputdi.ground.aliases import FilePath, Progress
from gputdi.ground.checks import whole_number
from gputdi.io.draft import Draft, check_output
from gputdi.io.hdf5 import FileError
from gputdi.io.reader import samples_between
from gputdi.io.recording import Recording
from gputdi.io.tdi import describe_tdi
from gputdi.pipeline.assembly import Pipeline, assemble
from gputdi.pipeline.request import Request
from gputdi.pipeline.stage import Overview
from gputdi.records.tables import Sampling
from gputdi.records.tilt import TTLFit
from gputdi.version import __version__

# Input samples. A GPU needs more than a processor's caches do to stay busy.
_CHUNK_SIZES = {"cuda": 1 << 18, "cpu": 1 << 16, "numpy": 1 << 16}
# For each input sample of a chunk: the streams and the results of two threads.
_BYTES_A_SAMPLE = 600


@dataclass(frozen=True)
class Options:
    """Those of `process_file` that say how to run, and not what to compute."""

    output: FilePath
    backend: str | None
    start: float | None
    stop: float | None
    chunk_size: int | None
    client: Any
    resume: bool
    overwrite: bool
    progress: Progress | None

    def checked(self, inputs: Iterable[Any]) -> "Options":
        """With the back end chosen."""
        if self.chunk_size is not None:
            whole_number("the chunk size", self.chunk_size, 1, limits.MOST_SAMPLES)
        check_output(self.output, self.overwrite or self.resume, inputs)
        if self.client is None:
            return replace(self, backend=fastest_backend(self.backend))
        return replace(
            self, backend=self.client.submit(fastest_backend, self.backend, pure=False).result()
        )

    def spread(
        self, work: Callable[[Any], Any], items: Iterable[Any]
    ) -> Generator[Any, None, None]:
        if self.client is None:
            return on_threads(str(self.backend), work, items)
        return on_cluster(self.client, work, items)


class Product:
    """What goes into the file. This is that of `process`: the combinations, and their flags."""

    settings: Mapping[str, Any] = {}

    def flag_groups(self, names: Sequence[str]) -> dict[str, Sequence[str]]:
        """The series that each dataset of flags covers. The first are the combinations."""
        return {"tdi_flags": names}

    def describe(self, root: h5py.Group, sampling: Sampling, pipeline: Pipeline) -> None:
        """Adds to the file's layout before any sample is written."""

    def complete(self, draft: Draft, sampling: Sampling, pipeline: Pipeline) -> None:
        """Runs once all samples are on disk."""


def run_campaign(whole: Recording, request: Request, options: Options, product: Product) -> Report:
    recording, backend = whole.keeping(request.clock, bool(request.ttl)), str(options.backend)
    overview = recording.overview(samples_between(recording.sampling, options.start, options.stop))
    try:
        pipeline = assemble(recording, overview, request, backend, options.spread)
    except MissingLinkError as error:
        raise FileError(f"{recording.path}: {error}") from None
    outputs, sampling = _output_samples(recording.sampling, overview.span, pipeline)
    chunk_size = _chunk_size(options, pipeline, overview)
    recording.raise_doubts()
    settings = pipeline.settings | dict(product.settings)
    settings |= {
        "input": recording.path,
        "delays": recording.delay_source,
        "chunk_size": chunk_size,
    }
    settings |= {
        name: None if (v := getattr(options, name)) is None else limits.TIME.checked(name, v)
        for name in ("start", "stop")
    }
    groups = product.flag_groups(list(request.combinations))
    named = {name: request.combinations[name] for name in next(iter(groups.values()))}
    fingerprint = _fingerprint(recording, request, overview, pipeline, sampling, product)

    def describe(file: h5py.File, root: h5py.Group) -> None:
        describe_tdi(
            file, root, named, sampling, overview.probe.laser_frequency, settings, pipeline.metadata
        )
        product.describe(root, sampling, pipeline)
        file.attrs["fingerprint"] = fingerprint

    if not (options.resume and _is_finished(options.output, fingerprint)):
        check_output(options.output, options.overwrite)
        datasets = {f"tdis/{name}": "<f8" for name in request.combinations}
        datasets |= {f"tdis/{name}": "i1" for name in groups}
        with Draft(
            options.output, options.overwrite, datasets, sampling.size, resumable=True
        ) as draft:
            if not (options.resume and draft.resume(fingerprint)):
                draft.start(describe)
            step, rest = max(math.floor(chunk_size / pipeline.factor), 1), outputs[draft.done :]
            chunks = ((begin, min(begin + step, rest.stop)) for begin in rest[::step])
            work = partial(run_chunk, Task(recording, pipeline, backend))
            with closing(options.spread(work, chunks)) as results:
                for rows in results:
                    _append(draft, dict(zip(request.combinations, rows, strict=True)), groups)
                    if options.progress:
                        options.progress(draft.done, sampling.size)
            product.complete(draft, sampling, pipeline)
            draft.finish(flagged_samples=draft.flagged)
    report = report_of(options.output, tuple(named), sampling, pipeline, whole)
    if report.flagged == report.size:
        warnings.warn("gaps spoil every sample of the output", DataWarning, stacklevel=3)
    return report


def _append(
    draft: Draft, rows: Mapping[str, np.ndarray], groups: Mapping[str, Sequence[str]]
) -> None:
    flags = [
        np.logical_or.reduce([np.isnan(rows[name]) for name in names]) for names in groups.values()
    ]
    draft.append([*rows.values(), *flags], int(np.count_nonzero(flags[0])))


def _chunk_size(options: Options, pipeline: Pipeline, overview: Overview) -> int:
    size = int(options.chunk_size or _CHUNK_SIZES[str(options.backend)])
    loaded = min(size + sum(pipeline.reach), overview.tables.arms.sampling.size)
    limits.check_memory(
        _BYTES_A_SAMPLE * loaded,
        "a chunk with its overlaps",
        "Make the chunks smaller, or downsample less",
    )
    return size


def _output_samples(
    record: Sampling, span: tuple[int, int], pipeline: Pipeline
) -> tuple[range, Sampling]:
    """The pipeline's outputs that are kept, and their sampling."""
    margins, factor = pipeline.margins, pipeline.factor
    low, high = max(span[0], margins[0]), min(span[1], record.size - margins[1])
    # A grid tied to the input's first sample lets the outputs of different spans line up.
    kept = range(math.ceil(low / factor), math.floor((high - 1) / factor) + 1)
    if not kept:
        lost = [f"{margin / record.fs:g} s" for margin in margins]
        raise InputError(
            f"no output is left: the combinations and any filter use up the first {lost[0]} and "
            f"the last {lost[1]} of the record. Pick a longer or later span, or downsample less"
        )
    return kept, Sampling(
        pipeline.t0 + float(kept[0] * factor) / record.fs, record.fs / float(factor), len(kept)
    )


def _fingerprint(
    recording: Recording,
    request: Request,
    overview: Overview,
    pipeline: Pipeline,
    sampling: Sampling,
    product: Product,
) -> str:
    """Stands for all that the result depends on, which the back end and the chunks are not."""
    orbits = pipeline.metadata.get("orbits")
    facts = (
        (__version__, [state[:2] for state in recording.identity.states], sampling),
        (
            request.order,
            np.round(overview.tables.arms.light_times, 10).tolist(),
            dict(product.settings),
        ),
        [
            pipeline.settings.get(name)
            for name in ("clock", "closure", "tcb", "modulation_frequencies")
        ],
        request.ttl.history.tolist()
        if isinstance(request.ttl, TTLFit)
        else (request.ttl, request.ttl_span),
        (
            overview.probe.laser_frequency,
            orbits and np.round(orbits(np.clip(sampling.t0, *orbits.span)), 10).tolist(),
        ),
        {name: value.polynomials for name, value in request.combinations.items()},
    )
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _is_finished(output: FilePath, fingerprint: str) -> bool:
    try:
        with h5py.File(output, "r") as file:
            return bool(file.attrs.get("fingerprint") == fingerprint)
    except OSError:
        return False

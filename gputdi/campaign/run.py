"""From a measurement file of any length to a file of combinations, or to a complete L1 file."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import h5py

from gputdi.algebra.catalogue import Combinations
from gputdi.algebra.paths import LINKS
from gputdi.campaign.campaign import Options, Product, run_campaign
from gputdi.campaign.report import Report
from gputdi.engine.plan import DEFAULT_COMBINATIONS
from gputdi.errors import InputError
from gputdi.ground import limits
from gputdi.ground.aliases import Delays, FilePath, PerLink, Progress
from gputdi.io import l1
from gputdi.io.draft import Draft
from gputdi.io.orbits import OrbitFiles
from gputdi.io.reader import open_recording
from gputdi.io.tdi import dataset_names
from gputdi.model.orbits import Orbits
from gputdi.model.spectra import Closure
from gputdi.pipeline.assembly import Pipeline
from gputdi.pipeline.downsampling import LARGEST_FACTOR, PASSBAND
from gputdi.pipeline.request import checked_request
from gputdi.pipeline.tilt_fit import DEFAULT_SPAN
from gputdi.records.tables import Sampling
from gputdi.records.tilt import Couplings

_FINEST_FRACTION = 100


def process_file(
    source: FilePath,
    output: FilePath,
    combinations: Combinations = DEFAULT_COMBINATIONS,
    clock: bool = True,
    order: int = 20,
    backend: str | None = None,
    *,
    orbits: OrbitFiles | Orbits | None = None,
    delays: Delays | None = None,
    start: float | None = None,
    stop: float | None = None,
    downsample: int = 1,
    chunk_size: int | None = None,
    client: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    ttl: bool | Couplings | None = False,
    ttl_span: float = DEFAULT_SPAN,
    tcb: bool = False,
    closure: Closure = "auto",
    laser_frequency: float | None = None,
    modulation_frequencies: PerLink | None = None,
) -> Report:
    """Do what `gputdi process` does: `read`, `process` and write, a chunk at a time.

    backend: by default the fastest that works, on the current GPU or on the cluster's workers.
    start, stop: the span of the output, in seconds from the input's first sample.
    chunk_size: input samples in a chunk. It changes the memory used, and not the result.
    client: a `dask.distributed.Client`, whose workers must see `source` under the same path.
    resume: carry on from `output`.partial, if an interrupted run left one.
    progress: called with the output samples done, and their total.
    ttl_span: the `span` of `fit_ttl`, in seconds.

    The other arguments are those of `read` and `process`. The output is in Hz, trimmed to the
    samples that all combinations have, and takes its name only once it is whole.
    """
    request = checked_request(combinations, clock, order, ttl, tcb, closure, downsample, ttl_span)
    request = replace(request, combinations=dataset_names(request.combinations))
    options = Options(output, backend, start, stop, chunk_size, client, resume, overwrite, progress)
    options = options.checked((source, orbits))
    recording = open_recording(source, orbits, delays, laser_frequency, modulation_frequencies, tcb)
    return run_campaign(recording, request, options, Product())


def l1_file(
    source: FilePath,
    output: FilePath,
    orbits: OrbitFiles | Orbits | None = None,
    *,
    ttl: bool | Couplings | None = True,
    ttl_span: float = DEFAULT_SPAN,
    step: float = 2.5,
    fill: str | None = None,
    closure: Closure = True,
    order: int = 20,
    backend: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    chunk_size: int | None = None,
    client: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Report:
    """Do what `gputdi l1` does: from a mission's record to a complete Mojito L1 file.

    Clock noise, tilt-to-length noise and ranging biases are removed. X2, Y2, Z2, A2, E2, T2 and eta
    are written in Hz and barycentric time, with light times, orbits and measured noise.

    orbits: orbits, or what `read_orbits` takes. Needed unless the input carries its own.
    step: between the output's samples, in seconds.
    fill: for readers that ignore flags. "linear" bridges each gap with a straight line, and "zero"
        puts zeros. The samples stay flagged. By default they are NaN.

    The other arguments are those of `process_file`.
    """
    if fill is not None and fill not in l1.FILLS:
        raise InputError(
            f"gaps are filled with {' or '.join(map(repr, l1.FILLS))}, not with {fill!r}"
        )
    etas: dict[str, Any] = {
        name: {link: [(1.0, [])]} for name, link in zip(l1.ETAS, LINKS, strict=True)
    }
    asked: dict[str, Any] = {name: name for name in l1.CHANNELS} | etas
    request = checked_request(asked, True, order, ttl, True, closure, 1, ttl_span)
    options = Options(output, backend, start, stop, chunk_size, client, resume, overwrite, progress)
    options = options.checked((source, orbits))
    recording = open_recording(source, orbits, None, prefer_ranges=True)
    metadata = recording.layout.metadata
    if "orbits" not in metadata:
        raise InputError(
            "an L1 file holds orbits and light times; give them with --orbits (orbits= in Python)"
        )
    request = replace(
        request,
        tcb=metadata.get("timescale") != "tcb",
        factor=_factor(step, recording.sampling.fs),
        judged_by=tuple(request.combinations[name] for name in l1.CHANNELS),
    )
    return run_campaign(recording, request, options, _L1(fill))


class _L1(Product):
    def __init__(self, fill: str | None) -> None:
        self.settings = {"product": "l1", "fill": fill, "tcb": True}

    def flag_groups(self, names: Sequence[str]) -> dict[str, Sequence[str]]:
        return {"tdi_flags": l1.CHANNELS, "eta_flags": l1.ETAS}

    def describe(self, root: h5py.Group, sampling: Sampling, pipeline: Pipeline) -> None:
        l1.describe_l1(root, sampling, pipeline.metadata["orbits"])

    def complete(self, draft: Draft, sampling: Sampling, pipeline: Pipeline) -> None:
        passband = pipeline.metadata.get("passband", PASSBAND * sampling.fs / 2)
        draft.amend(lambda root: l1.measure_noise(root, sampling.fs, passband))
        if fill := self.settings["fill"]:
            draft.amend(lambda root: l1.fill_gaps(root, fill))


def _factor(step: float, fs: float) -> Fraction:
    samples = limits.DURATION.checked("the step", step) * fs
    factor = Fraction(samples).limit_denominator(_FINEST_FRACTION)
    if factor < 1 or factor.numerator > LARGEST_FACTOR or abs(factor / samples - 1) > 1e-12:
        raise InputError(
            f"a step of {samples / fs:g} s is {samples:.9g} input samples. It must be from 1 to "
            f"{LARGEST_FACTOR}, and a simple fraction. Pick another step"
        )
    return factor

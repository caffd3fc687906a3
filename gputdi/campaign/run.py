"""From a measurement file of any length to a file of combinations."""

from dataclasses import replace
from typing import Any

from gputdi.algebra.catalogue import Combinations
from gputdi.campaign.campaign import Options, Product, run_campaign
from gputdi.campaign.report import Report
from gputdi.engine.plan import DEFAULT_COMBINATIONS
from gputdi.ground.aliases import Delays, FilePath, PerLink, Progress
from gputdi.io.orbits import OrbitFiles
from gputdi.io.reader import open_recording
from gputdi.io.tdi import dataset_names
from gputdi.model.orbits import Orbits
from gputdi.model.spectra import Closure
from gputdi.pipeline.request import checked_request
from gputdi.records.tilt import Couplings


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
    ttl_span: float | None = None,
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

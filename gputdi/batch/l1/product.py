"""From a mission's record to a complete Mojito L1 file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import h5py

from gputdi.algebra.catalogue import ETAS
from gputdi.batch.l1.filling import FILLS, fill_gaps
from gputdi.batch.l1.layout import CHANNELS, FLAG_GROUPS, describe_l1
from gputdi.batch.l1.noise_estimates import estimate_noise
from gputdi.batch.options import RunOptions, Workers
from gputdi.batch.reading import open_measurements, with_static_orbits
from gputdi.batch.runner import Product, run_to_file
from gputdi.engine.precision import Precision
from gputdi.errors import Fix, InputError
from gputdi.io.orbits import OrbitFiles
from gputdi.io.resumable import ResumableOutput
from gputdi.model.noise.closure_policy import Closure
from gputdi.model.orbits import Orbits
from gputdi.pipeline.assembly import Pipeline, checked_request
from gputdi.pipeline.downsampling import LARGEST_FACTOR
from gputdi.pipeline.electronics import ElectronicsDelays
from gputdi.pipeline.report import Report
from gputdi.pipeline.stage import Request
from gputdi.records.delay_table import Sampling
from gputdi.records.metadata import Metadata
from gputdi.records.result import TDI
from gputdi.records.tilt import Couplings
from gputdi.utils import defaults, limits
from gputdi.utils.aliases import FilePath, FilePaths, Progress

# The largest denominator of a step in input samples. Each unit of it costs a pass of the filter.
_FINEST_FRACTION = 100
_SERIES: dict[str, Any] = {name: name for name in CHANNELS} | ETAS


def l1_file(
    source: FilePaths,
    output: FilePath,
    orbits: OrbitFiles | Orbits | None = None,
    *,
    ttl: bool | Couplings | None = True,
    ttl_span: float | None = None,
    step: float = defaults.L1_STEP,
    fill: str | None = None,
    closure: Closure = True,
    order: int = 20,
    backend: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    client: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    electronics_delays: ElectronicsDelays = None,
    precision: Precision = "auto",
    **options: Any,
) -> Report:
    """Take a mission's record to a complete Mojito L1 file, as `gputdi l1` does.

    Clock noise, tilt-to-length noise and ranging biases are removed. X2, Y2, Z2, A2, E2, T2 and eta
    are written in Hz and barycentric time, with light times, orbits and noise estimates.

    Parameters
    ----------
    source : path or list of paths
        The measurement file, or the files of one record in any order.
    output : str or path
        The file to write. It takes this name only once it is complete.
    orbits : Orbits, path or list of paths, optional
        Orbits, or what `read_orbits` takes. Needed unless the input carries its own.
    ttl : bool, TTLFit, mapping or array
        Subtract tilt-to-length noise and ranging biases. True fits them first. Known coefficients
        are in m/rad: a mapping like `TTLFit.coefficients`, with "ranging_biases" in metres if you
        have them, or an array of shape (4, 6).
    ttl_span : float, optional
        The seconds that share one set of fitted coefficients, as `span` in `fit_ttl`.
    step : float
        The seconds between the output's samples.
    fill : {"linear", "zero"}, optional
        For readers that ignore flags: put a straight line, or zeros, in each gap. The samples stay
        flagged. By default they are NaN.
    closure : {"auto", True, False}
        Whether to apply closure, which removes readout noise from the sidebands before clock
        subtraction. "auto" applies it where the predicted noise falls by over 10%. False is the
        paper's method.
    order : int
        The order of the Lagrange interpolation, from 1 to 95. A stencil has order + 1 samples.
    backend : {"cuda", "cpu", "numpy"}, optional
        By default the fastest that works, here or on the cluster's workers.
    start, stop : float, optional
        The span to use, in seconds from the input's first sample. By default the whole record.
    chunk_size : int, optional
        The input samples in a chunk, which set the memory used. By default 131,072. On a GPU it is
        2,097,152, or less if the card's memory is short.
    threads : int, optional
        The chunks that are worked on at a time, which changes no result. By default one for each
        core that the process may use, and at most eight on a GPU.
    client : dask.distributed.Client, optional
        A cluster to run on. Its workers must see the input under the same path.
    resume : bool
        Whether to carry on from `output`.partial, if an interrupted run left that file.
    overwrite : bool
        Whether an existing output may be replaced.
    progress : callable, optional
        Called with the number of output samples that are done, and their total.
    electronics_delays : mapping or False, optional
        The seconds by which the beat notes are late, which are taken off: under the keys "sci",
        "tmi" and "ref", one number or one by link. The default is what the data state, and False
        ignores that.
    precision : {"auto", "mixed", "double"}
        "mixed" lets a GPU compute in pairs of floats wherever that costs under 1% of the noise
        floor. "auto" does so on cards whose FP64 is slow. The result's settings say what was used.
    **options : dict
        The options of any stages that you have added (docs/architecture.md).

    Returns
    -------
    Report
        What was written, with the clocks and the coefficients that were found.

    Raises
    ------
    InputError
        If a file is unreadable or lacks a stream that L1 needs, if the output exists, or if
        `resume` meets a run with other settings.
    BackendError
        If the back end cannot run on this machine.

    Warns
    -----
    DataWarning
        If a segment is well above its expected floor, a pseudorange jumps, a time correlation is
        wrong, or angles are missing.

    Examples
    --------
    >>> report = gputdi.l1_file("measurements.h5", "my-l1.h5")
    >>> report.combinations, report.fs
    (('X2', 'Y2', 'Z2', 'A2', 'E2', 'T2'), 0.4)
    """
    if fill is not None and fill not in FILLS:
        raise InputError(f"gaps are filled with {' or '.join(map(repr, FILLS))}, not with {fill!r}")
    options |= {"ttl": ttl, "ttl_span": ttl_span, "closure": closure}
    options |= {"electronics_delays": electronics_delays, "precision": precision}
    checked_request(_SERIES, order, **options)  # before the slow work of opening the input
    run = RunOptions(
        output=output,
        backend=backend,
        start=start,
        stop=stop,
        chunk_size=chunk_size,
        threads=threads,
        client=client,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
    )
    with run.workers((source, orbits)) as workers:
        found = open_measurements(source, orbits, None, prefer_ranges=True, workers=workers)
        found = with_static_orbits(found)
        metadata = found.record.layout.metadata
        if metadata.orbits is None:
            raise InputError(
                "an L1 file holds orbits and light times", Fix("give them with {}", "orbits")
            )
        request = l1_request(metadata, found.record.sampling.fs, step, order, options)
        return run_to_file(found, request, run, workers, _L1(fill))


def l1_request(
    metadata: Metadata, fs: float, step: float, order: int, options: Mapping[str, Any]
) -> Request:
    """What L1 asks of the pipeline, for a record at `fs` Hz and outputs `step` seconds apart."""
    own = {"clock": True, "tcb": metadata.timescale != "tcb", "downsample": _factor(step, fs)}
    request = checked_request(_SERIES, order, **own, **options)
    return replace(request, accuracy_of=tuple(request.combinations[name] for name in CHANNELS))


class _L1(Product):
    def __init__(self, fill: str | None) -> None:
        self.settings = {"product": "l1", "fill": fill, "tcb": True}

    def flag_groups(self, names: Sequence[str]) -> dict[str, Sequence[str]]:
        return FLAG_GROUPS

    def describe(self, root: h5py.Group, sampling: Sampling, pipeline: Pipeline) -> None:
        describe_l1(root, sampling, pipeline.metadata.orbits)

    def complete(self, output: ResumableOutput, tdi: TDI, workers: Workers) -> None:
        etas = [replace(tdi[CHANNELS[0]], name=name) for name in ETAS]
        estimate_noise(output, tdi, etas, workers.local.map)
        if fill := self.settings["fill"]:
            fill_gaps(output, fill)


def _factor(step: float, fs: float) -> Fraction:
    samples = limits.DURATION.checked("the step", step) * fs
    factor = Fraction(samples).limit_denominator(_FINEST_FRACTION)
    if factor < 1 or factor.numerator > LARGEST_FACTOR or abs(factor / samples - 1) > 1e-12:
        raise InputError(
            f"a step of {samples / fs:g} s is {samples:.9g} input samples. It must be from 1 to "
            f"{LARGEST_FACTOR}, and a simple fraction. Pick another step"
        )
    return factor

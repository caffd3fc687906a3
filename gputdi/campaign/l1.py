"""From a mission's record to a complete Mojito L1 file."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import h5py
from threadpoolctl import threadpool_limits

from gputdi.algebra.paths import LINKS
from gputdi.campaign.campaign import Options, Product, run_campaign
from gputdi.campaign.report import Report
from gputdi.errors import InputError
from gputdi.ground import limits
from gputdi.ground.aliases import FilePath, Progress
from gputdi.io import l1
from gputdi.io.draft import Draft
from gputdi.io.orbits import OrbitFiles
from gputdi.io.reader import open_recording
from gputdi.model.orbits import Orbits
from gputdi.model.spectra import Closure
from gputdi.pipeline.assembly import Pipeline
from gputdi.pipeline.downsampling import LARGEST_FACTOR, PASSBAND
from gputdi.pipeline.request import checked_request
from gputdi.records.tables import Sampling
from gputdi.records.tilt import Couplings

_FINEST_FRACTION = 100


def l1_file(
    source: FilePath,
    output: FilePath,
    orbits: OrbitFiles | Orbits | None = None,
    *,
    ttl: bool | Couplings | None = True,
    ttl_span: float | None = None,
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
        with threadpool_limits(1, "blas"):  # its threads cost more than they save on so few rows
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

"""From processed series to all their mergers, binaries and glitches, and their noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import BackendError, Fix, InputError, holding_warnings, warn
from gputdi.inference.find_binaries import catalogue_of, opened_checkpoints, searched_bins
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.noise.fit import fit_noise, usual_band
from gputdi.inference.noise.fit_report import NoiseFit
from gputdi.inference.residual import Residual, by_time, is_injection, usual_keys
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.results.global_fit import GlobalFit
from gputdi.inference.whole_sky.loop import Loop
from gputdi.inference.whole_sky.posteriors import (
    ChainSizes,
    Posterior,
    SampleMerger,
    binary_posteriors,
    sampled,
)
from gputdi.inference.whole_sky.sky_model import SkyModel
from gputdi.inference.whole_sky.workers import JobRunner
from gputdi.model.instrument import Instrument
from gputdi.model.sources.phenom import check_installed
from gputdi.records.result import TDI
from gputdi.utils.aliases import FilePath, Progress
from gputdi.utils.arrays import on_arrays_device
from gputdi.utils.checks import finite_number
from gputdi.utils.cores import checked_threads, one_blas_thread, usable_cores
from gputdi.utils.optional import optional_module
from gputdi.utils.parallel import Serial, process_pool
from gputdi.utils.progress import part_of

_RESUME = Fix("repeat the run with {}, which keeps the finished steps", "checkpoints")
# In Hz.
_BELOW_THE_FOREGROUND = 1e-4
# The progress bar's shares after the loop, the mergers' posteriors and the binaries'.
_SHARES = 0.0, 0.7, 1.0, 1.0
_SHARES_WITH_BINARIES = 0.0, 0.5, 0.7, 1.0


@on_arrays_device
def global_fit(
    tdi: TDI,
    combinations: CombinationLike | Sequence[CombinationLike] | None = None,
    instrument: Instrument | None = None,
    *,
    band: tuple[float, float] | None = None,
    sample_above: float | None = None,
    chains: int = 64,
    steps: int = 500,
    seed: int = 0,
    threads: int | None = None,
    client: Any = None,
    checkpoints: FilePath | None = None,
    progress: Progress | None = None,
    backend: str | None = None,
) -> GlobalFit:
    """Fit every merger, galactic binary and glitch of a record, and its noise, with no guess.

    The result is a joint best fit, with each merger's posterior given the rest. Without the package
    phenomxpy, mergers are set aside as glitches are, and a warning says so.

    Parameters
    ----------
    tdi : TDI
        A result in barycentric time, in frequency or fractional units. It may have gaps.
    combinations : str or sequence, optional
        The series to use, under their full covariance. By default A2 and E2, or else X, Y and Z.
    instrument : Instrument, optional
        For the orbits. Its noise is only a start: the noise is measured.
    band : tuple of float, optional
        That of the binaries, in Hz. By default from 0.5 to 20 mHz, as far as the data reach.
    sample_above : float, optional
        Binaries of a higher SNR get a posterior too, as from `sample_binaries`. By default none do.
    chains, steps : int
        The chains of each posterior, and the samples that each chain keeps.
    seed : int
        The seed of the chains' random numbers.
    threads : int, optional
        The cores to use, each with a process of its own. The default is all.
    client : distributed.Client, optional
        A Dask cluster, which then does the work.
    checkpoints : str or path, optional
        A folder that keeps each finished step, so that a repeated call resumes.
    progress : callable, optional
        Called with the work done and its total.
    backend : {"cuda", "cpu", "numpy"}, optional
        Where the mergers are fitted, by default on the data's device. The binaries are always
        sought on the host, since that search's steps are too small for a GPU.

    Returns
    -------
    GlobalFit
        The sources, the glitches and the noise.

    Raises
    ------
    InputError
        If the band lies beyond the data, or the record is too short for it or has no orbits.

    Warns
    -----
    DataWarning
        If the data contradict a merger's fit, which is then among the `refused`; if the fit has not
        settled; and for each warning of its parts. The result keeps them all.

    Examples
    --------
    >>> source = gputdi.model.GalacticBinary(frequency=4e-3, amplitude=1e-21, inclination=1.0)
    >>> tdi = gputdi.process(gputdi.simulate(4 * 86400, 0.05, source=source), ["A2", "E2"])
    >>> sky = gputdi.inference.global_fit(tdi, band=(3e-3, 4.5e-3))
    >>> len(sky.mergers), len(sky.binaries), len(sky.glitches)
    (0, 1, 0)
    """
    sizes = ChainSizes.checked(chains, steps, seed)
    least_snr = math.inf if sample_above is None else finite_number("sample_above", sample_above)
    processes = checked_threads(threads) or usable_cores()
    optional_module("emcee", "sampling a posterior")  # now, and not after a search of minutes
    data = Residual.of(tdi, usual_keys(tdi) if combinations is None else combinations, backend)
    data.check_barycentric()
    model = AssumedNoise(data, instrument)
    bins = searched_bins(data, model, band)
    stored = None if checkpoints is None else opened_checkpoints(checkpoints)
    shares = _SHARES if sample_above is None else _SHARES_WITH_BINARIES
    in_the_loop, of_mergers, of_binaries = (part_of(progress, *each) for each in pairwise(shares))
    no_waveform = _without_a_waveform()
    messages = list(no_waveform)

    with one_blas_thread(), process_pool(processes, client, _RESUME) as pool:

        def find_binaries(residual: Residual, progress: Progress) -> Catalogue:
            return catalogue_of(residual, model, bins, pool, checkpoints, progress)

        sky = SkyModel(data, model)
        on_the_host = JobRunner(pool, stored)
        # A GPU is shared by one process.
        for_mergers = JobRunner(Serial(), stored) if data.backend == "cuda" else on_the_host
        loop = Loop(sky, for_mergers, find_binaries, in_the_loop)
        if no_waveform:
            loop.fit_without_mergers()
        elif not loop.fit():
            messages.append("the global fit has not settled: its last round still changed it")

        mergers = _merger_posteriors(sky, for_mergers, sizes, of_mergers)
        loud = np.flatnonzero(sky.binaries.columns()["snr"] > least_snr).tolist()
        binaries, binary_messages = binary_posteriors(
            on_the_host, sky.all_days(), sky.binaries, loud, sizes, of_binaries
        )
        noise, noise_messages = _noise_levels(sky, instrument)

    for each in mergers:
        messages += each.messages(f"the merger at {each.fit.fitted.merger_time:.0f} s")
    messages += [*sky.binaries.warnings, *binary_messages, *noise_messages]
    for message in messages:
        warn(message)
    xp = data.users_xp
    return GlobalFit(
        mergers=[each.on(xp) for each in mergers if not each.is_refused],
        refused=[each.on(xp) for each in mergers if each.is_refused],
        binaries=sky.binaries,
        binary_posteriors={number: each.on(xp) for number, each in binaries.items()},
        set_aside=by_time(sky.glitches),
        noise=noise,
        channels=tuple(map(str, data.keys)),
        _changing_noise=sky.noise,
        warnings=tuple(messages),
    )


def _merger_posteriors(
    sky: SkyModel, workers: JobRunner, sizes: ChainSizes, progress: Progress
) -> list[Posterior]:
    """Each merger's posterior given the rest, by time."""
    # The faint ones take longest to mix, and so start first.
    mergers = sorted(sky.mergers.values(), key=lambda merger: merger.snr)
    jobs = (SampleMerger(sky.own_days(each), sizes, each) for each in mergers)
    posteriors = sampled(workers, jobs, len(mergers), progress)
    return sorted(posteriors, key=lambda each: each.fit.fitted.merger_time)


def _without_a_waveform() -> list[str]:
    """The warning that mergers cannot be fitted, if that is so."""
    try:
        check_installed()
    except BackendError as error:
        return [f"mergers are not fitted, and their times are set aside as glitches are: {error}"]
    return []


def _noise_levels(
    sky: SkyModel, instrument: Instrument | None
) -> tuple[NoiseFit | None, list[str]]:
    """The instrument's levels in the residual, if it has any, and what to warn of."""
    rest = sky.listed_rest
    if is_injection(rest.tdi):
        return None, []
    low, high = usual_band(rest, sky.model.instrument)
    fit, messages = None, []
    # Only the lowest frequencies tell test masses from the foreground, if the model holds there.
    for band in (_BELOW_THE_FOREGROUND, high), (low, high):
        try:
            with holding_warnings():
                fit = fit_noise(rest.tdi, list(rest.keys), instrument, band=band)
        except InputError as error:
            fit, messages = (
                None,
                [f"the noise levels were not fitted. `gputdi noise` says: {error}"],
            )
        else:
            messages = list(fit.warnings)
        if not messages:
            break
    return fit, messages

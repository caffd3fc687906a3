"""Posteriors for the entries of a catalogue."""

from __future__ import annotations

from typing import Any

from gputdi.engine.devices import host_backend
from gputdi.errors import Fix, InputError, warn
from gputdi.inference.find_binaries import opened_checkpoints
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.residual import Residual, usual_keys
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.results.estimate import Estimate
from gputdi.inference.results.global_fit import GlobalFit
from gputdi.inference.whole_sky.posteriors import ChainSizes, binary_posteriors
from gputdi.inference.whole_sky.workers import Days, JobRunner
from gputdi.records.result import TDI
from gputdi.utils.aliases import FilePath, Progress
from gputdi.utils.arrays import on_arrays_device
from gputdi.utils.cores import checked_threads, usable_cores
from gputdi.utils.parallel import process_pool
from gputdi.utils.progress import no_progress

_RESUME = Fix("repeat the run with {}, which keeps the finished posteriors", "checkpoints")


@on_arrays_device
def sample_binaries(
    tdi: TDI,
    found: GlobalFit | Catalogue,
    entries: Any,
    *,
    chains: int = 64,
    steps: int = 500,
    seed: int = 0,
    threads: int | None = None,
    client: Any = None,
    checkpoints: FilePath | None = None,
    progress: Progress | None = None,
) -> dict[int, Estimate]:
    """Sample the posteriors of some of a catalogue's binaries, each given all the other sources.

    Parameters
    ----------
    tdi : TDI
        The data in which the binaries were found.
    found : GlobalFit or Catalogue
        With a global fit, its mergers are subtracted too, and the noise changes with the seasons.
    entries : int, list of int, or array of bool
        The binaries' numbers, or a mask such as `catalogue.snr > 50`.
    chains, steps : int
        The chains of each posterior, and the samples that each chain keeps.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        The cores to use, each with a process of its own. The default is all.
    client : distributed.Client, optional
        A Dask cluster, which then does the work.
    checkpoints : str or path, optional
        A folder that keeps each finished posterior, so that a repeated call resumes.
    progress : callable, optional
        Called with the work done and its total.

    Returns
    -------
    dict
        Each `Estimate` by the number of its entry.

    Raises
    ------
    InputError
        If the catalogue has no such entries.

    Warns
    -----
    DataWarning
        Of each fit's warnings, and of entries that are left out: those that a fit of one binary
        refuses, or does not detect.

    Examples
    --------
    >>> source = gputdi.model.GalacticBinary(frequency=4e-3, amplitude=1e-21, inclination=1.0)
    >>> tdi = gputdi.process(gputdi.simulate(4 * 86400, 0.05, source=source), ["A2", "E2"])
    >>> found = gputdi.inference.find_binaries(tdi, band=(3e-3, 4.5e-3))
    >>> fits = gputdi.inference.sample_binaries(tdi, found, found.snr > 20, steps=200)
    >>> round(fits[0].mean["frequency"], 5)
    0.004
    """
    if not isinstance(found, GlobalFit | Catalogue):
        raise InputError("sample_binaries takes a result of global_fit or of find_binaries")
    sizes = ChainSizes.checked(chains, steps, seed)
    if isinstance(found, GlobalFit):
        binaries, channels, noise = found.binaries, list(found.channels), found._changing_noise
    else:
        binaries, channels, noise = found, list(found.noise) or usual_keys(tdi), None
    numbers = binaries._checked_entries("entries", entries)
    processes = min(checked_threads(threads) or usable_cores(), len(numbers))
    stored = None if checkpoints is None else opened_checkpoints(checkpoints)

    rest = Residual.of(found.residual(tdi), channels, host_backend())
    days = Days(rest.on_the_host(), AssumedNoise(rest, None, noise).instrument, noise)
    with process_pool(processes, client, _RESUME) as pool:
        fits, messages = binary_posteriors(
            JobRunner(pool, stored), days, binaries, numbers, sizes, progress or no_progress
        )
    for message in messages:
        warn(message)
    return {number: each.on(rest.users_xp) for number, each in fits.items()}

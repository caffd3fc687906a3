"""From processed series to a catalogue of all their resolvable galactic binaries."""

from __future__ import annotations

from collections.abc import MutableMapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import Fix, InputError, warn
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.residual import Residual, is_injection, usual_keys
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.sources.galactic.catalogue.fingerprints import input_fingerprint
from gputdi.inference.sources.galactic.catalogue.passes import BandResult, window_points
from gputdi.inference.sources.galactic.catalogue.record import SearchedRecord
from gputdi.inference.sources.galactic.catalogue.rounds import LEAST_BINS, LEAST_CYCLES, Rounds
from gputdi.inference.sources.galactic.parameters import (
    FREQUENCY,
    LONGITUDE,
    PHASE,
    POLARIZATION,
    ROW_AMPLITUDE,
    ROW_FREQUENCY,
    row_errors,
    rows_of,
)
from gputdi.model.instrument import Instrument
from gputdi.quality.known_noise import highest_frequency
from gputdi.records.metadata import is_foreign
from gputdi.records.result import TDI
from gputdi.spectra.tapers import LONGEST_RAMP
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath, Progress
from gputdi.utils.arrays import on_arrays_device
from gputdi.utils.cores import checked_threads, one_blas_thread, usable_cores
from gputdi.utils.intervals import Run
from gputdi.utils.parallel import Pool, process_pool
from gputdi.utils.progress import no_progress

# In Hz.
DEFAULT_BAND = 5e-4, 2e-2
# An entry is a blend if its neighbours or a rival mode widen its errors so many times.
_BLEND = 1.5
# It is faint if the SNR that they cannot mimic is below this.
_FAINT = 10.0
# From this SNR on, only a blend can leave an amplitude unknown.
_LOUD = 100.0
# The Galaxy makes about one such blend in a hundred entries. This share is no longer usual.
_USUAL_BLENDS = 0.05
# It takes at least so many entries to cancel each other.
_LEAST_BLENDS = 2
_RESUME = Fix("repeat the run with {}, which keeps the finished bands", "checkpoints")


@on_arrays_device
def find_binaries(
    tdi: TDI,
    combinations: CombinationLike | Sequence[CombinationLike] | None = None,
    instrument: Instrument | None = None,
    *,
    band: tuple[float, float] | None = None,
    threads: int | None = None,
    client: Any = None,
    checkpoints: FilePath | None = None,
    progress: Progress | None = None,
    backend: str | None = None,
) -> Catalogue:
    """Find all the resolvable galactic binaries in a band, with no guess and no given noise.

    Parameters
    ----------
    tdi : TDI
        A result in barycentric time, in frequency or fractional units. It may have gaps.
    combinations : str or sequence, optional
        The series to use, under their full covariance. By default A2 and E2, or else X, Y and Z.
    instrument : Instrument, optional
        For the orbits. Its noise only says how the channels correlate: the level is measured.
    band : tuple of float, optional
        In Hz. By default from 0.5 to 20 mHz, as far as the data reach.
    threads : int, optional
        The cores to use, each with a process of its own. The default is all. No result depends on
        it.
    client : distributed.Client, optional
        A Dask cluster, which then resolves the bands.
    checkpoints : str or path, optional
        A folder that keeps each finished band, so that a repeated call resumes.
    progress : callable, optional
        Called with the work done and its total.
    backend : {"cuda", "cpu", "numpy"}, optional
        By default that of the data's device.

    Returns
    -------
    Catalogue
        The binaries, by rising frequency.

    Raises
    ------
    InputError
        If the band lies beyond the data, or the record is too short for it.

    Examples
    --------
    >>> source = gputdi.model.GalacticBinary(frequency=6e-3, amplitude=1e-21, inclination=1.0)
    >>> tdi = gputdi.process(gputdi.simulate(10 * 86400, 0.05, source=source), ["A2", "E2"])
    >>> found = gputdi.inference.find_binaries(tdi, band=(5.9e-3, 6.1e-3))
    >>> found.rows[:, 0].round(5)
    array([0.006])
    """
    asked = usual_keys(tdi) if combinations is None else combinations
    residual = Residual.of(tdi, asked, backend)
    residual.check_barycentric()
    noise = AssumedNoise(residual, instrument)
    low, high = searched_bins(residual, noise, band)
    # A GPU is shared by one process. Up to `LEAST_BINS` make a single band, the unit of parallel
    # work, which would not repay starting another process.
    is_alone = residual.backend == "cuda" or high - low <= LEAST_BINS
    threads = checked_threads(threads)
    processes = 1 if is_alone else threads or usable_cores()
    with one_blas_thread(), process_pool(processes, client, _RESUME) as pool:
        catalogue = catalogue_of(residual, noise, (low, high), pool, checkpoints, progress)
    for message in catalogue.warnings:
        warn(message)
    return catalogue


def searched_bins(residual: Residual, noise: AssumedNoise, band: Any) -> Run:
    """The bins of a user's band in Hz, or of the default. Bin k lies at k / duration Hz."""
    record = _record_of(residual, noise)
    first, last = _allowed_bins(residual, record)
    if band is None and not is_foreign(residual.tdi):
        # Above this, the laser noise that interpolation leaves rises too steeply to be measured.
        last = min(last, int(highest_frequency(residual.tdi) * record.duration))
    return _chosen_bins(band, (first, last), record.duration)


def catalogue_of(
    residual: Residual,
    noise: AssumedNoise,
    bins: Run,
    pool: Pool,
    checkpoints: FilePath | None,
    progress: Progress | None,
) -> Catalogue:
    """The binaries in the `searched_bins`, with warnings that are still to be raised."""
    record = _record_of(residual, noise)
    rounds = Rounds(
        record=record,
        data=residual.tapered(LONGEST_RAMP),
        fs=residual.sampling.fs,
        noise=noise,
        is_injection=is_injection(residual.tdi),
        pool=pool,
        checkpoints=opened_checkpoints(checkpoints),
        inputs="" if checkpoints is None else input_fingerprint(residual, noise.orbits),
        progress=progress or no_progress,
    )
    found = rounds.resolve(bins, last_bin=_allowed_bins(residual, record)[1])
    catalogue = _catalogue(found, record, residual.keys, bins)
    return replace(catalogue, set_aside=residual.transients, warnings=_crowding_warnings(catalogue))


def _record_of(residual: Residual, noise: AssumedNoise) -> SearchedRecord:
    sampling = residual.sampling
    return SearchedRecord(
        noise.orbits, sampling.start, sampling.duration, residual.combinations, residual.backend
    )


def _allowed_bins(residual: Residual, record: SearchedRecord) -> Run:
    """The bins that can be searched, which leave room for a window at both ends.

    A window is the run of bins in which binaries are fitted together. Bin k has k cycles in the
    record, so the first lies a binary's width above `LEAST_CYCLES`.
    """
    binary_width = int(2 * record.half_width(0))  # in bins, at the lowest frequencies
    first = LEAST_CYCLES + binary_width
    highest = int(residual.highest * record.duration)
    below_nyquist = residual.sampling.size // 2 - window_points(record, highest)
    return first, min(highest, below_nyquist)


def _chosen_bins(band: Any, allowed: Run, duration: float) -> Run:
    """The bins of the user's band in Hz, or else those of the default that are allowed."""
    first, last = allowed
    # Either no bin is allowed at all, or the default band ends below the first that is.
    if last <= first or (band is None and first >= DEFAULT_BAND[1] * duration):
        raise InputError(
            f"a record of {duration:.6g} s is too short for a catalogue at this sampling rate, "
            f"whose lowest frequency needs {first} cycles. Use a longer record"
        )
    if band is None:
        edges = DEFAULT_BAND
        low = max(round(edges[0] * duration), first)
        high = min(round(edges[1] * duration), last)
    else:
        edges = limits.checked_band(band)
        low, high = (round(f * duration) for f in edges)
        if edges[0] < edges[1] and low == high:
            raise InputError(
                f"the band must be at least one bin wide, which is {1 / duration:.3g} Hz"
            )
    if not first <= low < high <= last:
        raise InputError(
            f"the band must rise within its limits: these data allow {first / duration:.3g} to "
            f"{last / duration:.3g} Hz, not {edges[0]:g} to {edges[1]:g} Hz"
        )
    return low, high


def opened_checkpoints(folder: FilePath | None) -> MutableMapping[str, Sequence[np.ndarray]]:
    """Where finished work is kept: in the user's folder, or else in memory."""
    if folder is None:
        return {}
    from gputdi.io.checkpoints import Checkpoints

    return Checkpoints(folder)


def _crowding_warnings(catalogue: Catalogue) -> tuple[str, ...]:
    """A warning of entries that cancel each other, and so stand for some other signal."""
    assert catalogue.snr is not None
    assert catalogue.sigma is not None
    amplitude_errors = catalogue.sigma[:, ROW_AMPLITUDE] / catalogue.rows[:, ROW_AMPLITUDE]
    is_loud_blend = (catalogue.snr > _LOUD) & (amplitude_errors > 1)  # an error of over 100%
    frequencies = catalogue.rows[is_loud_blend, ROW_FREQUENCY]
    if frequencies.size < max(_LEAST_BLENDS, _USUAL_BLENDS * len(catalogue)):
        return ()
    return (
        f"{frequencies.size} loud entries from {frequencies[0]:.6g} to {frequencies[-1]:.6g} Hz "
        "have no measurable amplitude, and are marked as blends. They may stand for a signal that "
        "is no galactic binary",
    )


def _catalogue(
    found: BandResult, record: SearchedRecord, keys: Sequence[Any], bins: Run
) -> Catalogue:
    """What a search of these bins found in the channels `keys`, by rising frequency."""
    entries = found.entries.pick(np.argsort(found.entries.values[:, FREQUENCY]))
    values = entries.values.copy()
    # The fits leave the periodic angles unbounded.
    values[:, [LONGITUDE, POLARIZATION, PHASE]] %= [2 * np.pi, np.pi, 2 * np.pi]
    # The first row is in Hz, and each of the others is a channel's PSD without the binaries.
    frequencies, *spectra = found.noise
    # The fits' values hold ln amplitude, and a catalogue's rows the amplitude, in another order.
    # `inflation` is the factor on the errors that `_BLEND` bounds, and `own_snr` the SNR that
    # `_FAINT` bounds.
    return Catalogue(
        rows=rows_of(values),
        epoch=record.start,
        snr=entries.snr,
        sigma=row_errors(values, entries.sigma),
        blended=entries.inflation > _BLEND,
        faint=entries.own_snr < _FAINT,
        duration=record.duration,
        band=(bins[0] / record.duration, bins[1] / record.duration),
        noise_frequencies=frequencies,
        noise=dict(zip(map(str, keys), spectra, strict=True)),
        orbits=record.orbits,
    )

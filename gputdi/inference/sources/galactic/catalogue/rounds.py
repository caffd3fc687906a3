"""Resolves a wide range of bins, as bands that workers take on their own.

At the gaps a binary throws side bands into other bands. So there are up to three rounds, each with
the binaries of the last subtracted everywhere: the loud ones, the clear ones, and then all.

A bin is a frequency times the record's duration. `passes.py` describes a band's core and margins,
and its function `resolve` is what a worker runs on one band.
"""

from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gputdi.inference.noise.covariance import Covariance, channel_powers
from gputdi.inference.residual import TaperedData
from gputdi.inference.sources.galactic.catalogue.candidates import CROWDED_BELOW
from gputdi.inference.sources.galactic.catalogue.fingerprints import job_fingerprint
from gputdi.inference.sources.galactic.catalogue.passes import (
    BandJob,
    BandResult,
    KnownBinaries,
    resolve,
    window_points,
)
from gputdi.inference.sources.galactic.catalogue.record import SearchedRecord
from gputdi.inference.sources.galactic.catalogue.window import Entries
from gputdi.inference.sources.galactic.parameters import COUNT, SKY
from gputdi.model.galaxy import trace_the_galaxy
from gputdi.model.orbits import Orbits
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import to_host
from gputdi.utils.fourier import irfft, rfft
from gputdi.utils.intervals import Run
from gputdi.utils.parallel import Pool
from gputdi.utils.progress import part_of

# The record must hold so many cycles of the lowest frequency.
LEAST_CYCLES = 64
# A band's core has at least so many bins.
LEAST_BINS = 6000
# It also has at least so many times a binary's half width.
_HALF_WIDTHS = 150
# With its margins, a band has at least so many bins, from which its noise is measured.
_NOISE_BINS = 1024
# In Hz. The ramps at the gaps keep a loud binary's side bands within this.
_SIDE_BANDS = 3e-4
# In Hz. Gaps of some hours put most of the side bands' power within this.
_NEAR_SIDE_BANDS = 3e-5
# A binary is loud if its side bands may have this SNR.
_SIDE_BAND_SNR = 3.0
# The limits of the SNR from which it counts as that.
_LOUD_SNRS = 25.0, 200.0
# The side bands of a crowd add up, and would raise the noise of the next band. So binaries from
# this SNR on are found in all bands before any band is resolved in full.
_CLEAR = 9.5
# Channels with less coherence than this are taken as independent.
_INDEPENDENT = 0.05
# Each round's part of the progress bar.
_LOUD_SHARES = 0.0, 0.1
_CLEAR_SHARES = 0.1, 0.4
_LAST_SHARES = 0.4, 1.0


class _Round(NamedTuple):
    """What one round seeks."""

    bins: Run
    least_snr: float  # no fainter binary is sought, even if it is above a window's threshold
    shares: tuple[float, float]  # of the progress bar, at the round's start and end
    is_last: bool = False


@dataclass(frozen=True, eq=False)
class Rounds:
    """The tapered data in fractional frequency, and the means to resolve their bands."""

    record: SearchedRecord
    data: TaperedData
    fs: float
    noise: Covariance  # which says only how the channels correlate
    is_injection: bool  # if so, that noise also stands in for the one that the data lack
    pool: Pool
    checkpoints: MutableMapping[str, Sequence[np.ndarray]]
    inputs: str  # a hash of the data and the record, for the checkpoints' names
    progress: Progress

    def resolve(self, bins: Run, last_bin: int) -> BandResult:
        """The binaries in these bins, after all three rounds.

        The first two rounds search beyond the bins, though not past `last_bin`, since binaries
        there throw side bands into them.
        """
        duration = self.record.duration
        known = KnownBinaries(np.zeros((0, COUNT)), np.zeros(0))

        # A side band is a copy of its binary, times a Fourier coefficient of 1 - taper. That is
        # never negative, so no coefficient exceeds its mean, the gaps' share of the record. A side
        # band thus has at most that share of its binary's SNR.
        gap_share = 1 - float(self.data.taper.mean())
        loud_snr = float(np.clip(_SIDE_BAND_SNR / gap_share, *_LOUD_SNRS))
        far = _widened(bins, int(_SIDE_BANDS * duration), last_bin)
        known = self._with_round(known, _Round(far, loud_snr, _LOUD_SHARES))

        low, high = _widened(bins, int(_NEAR_SIDE_BANDS * duration), last_bin)
        # Only a crowd's side bands add up, so the second round ends where the crowd does.
        high = min(high, int(CROWDED_BELOW * duration))
        if low < high:
            known = self._with_round(known, _Round((low, high), _CLEAR, _CLEAR_SHARES))

        return self._run(known, _Round(bins, least_snr=0.0, shares=_LAST_SHARES, is_last=True))

    def _with_round(self, known: KnownBinaries, this_round: _Round) -> KnownBinaries:
        """The known binaries, with those in a round's bins replaced by what the round finds."""
        entries = self._run(known, this_round).entries
        low, high = this_round.bins
        known_bins = self.record.middle_bins(known.values)
        elsewhere = known.pick((known_bins < low) | (known_bins >= high))
        return elsewhere.joined(KnownBinaries(entries.values, entries.snr))

    def _run(self, known: KnownBinaries, this_round: _Round) -> BandResult:
        """Resolve a round's bands in the pool, starting from the known binaries, and join them.

        A band that has a checkpoint is read from it, and any other is stored as soon as it is done.
        """
        cores = list(_cores(self.record, *this_round.bins))
        results: dict[Run, BandResult] = {}

        def collect(core: Run, result: BandResult) -> None:
            """Keep a band's result, and advance the progress bar."""
            results[core] = result
            part_of(self.progress, *this_round.shares)(len(results), len(cores))

        def unfinished() -> Iterator[tuple[tuple[Run, str], BandJob]]:
            """The jobs without a checkpoint, by core and name. The others are collected here."""
            for job in self._jobs(cores, known, this_round):
                name = job_fingerprint(self.inputs, known, job)
                if stored := self.checkpoints.get(name):
                    *entries, noise = stored
                    collect(job.core, BandResult(Entries._make(entries), noise))
                else:
                    yield (job.core, name), job

        # This `resolve` is the function of `passes.py`, for one band.
        for (core, name), result in self.pool.as_finished(resolve, unfinished()):
            self.checkpoints[name] = [*result.entries, result.noise]
            collect(core, result)
        entries = Entries.joined([results[core].entries for core in cores])
        return BandResult(entries, np.hstack([results[core].noise for core in cores]))

    def _jobs(
        self, cores: list[Run], known: KnownBinaries, this_round: _Round
    ) -> Iterator[BandJob]:
        """Each core with its margins, cut from the spectrum of the data less the known binaries."""
        record = self.record
        size = self.data.taper.size
        spectrum = self._spectrum_without(known)
        taper = to_host(rfft(self.data.taper)) / size
        known_bins = record.middle_bins(known.values)
        # The Galaxy's shape is a prior on the sky only in the last round, and only if the binaries
        # of the earlier rounds have shown that these data follow it.
        in_galaxy = this_round.is_last and trace_the_galaxy(known.values[:, SKY])
        noise = _IndependentIfNearly(self.noise)
        middle = record.start + record.duration / 2
        for low, high in cores:
            # A margin holds two windows, or more if the band is too narrow to measure its noise.
            margin = max(2 * window_points(record, high), (_NOISE_BINS - (high - low)) // 2)
            # The band lies between the constant term and the Nyquist frequency.
            first = max(low - margin, 1)
            last = min(high + margin, size // 2)
            edges = first / record.duration, last / record.duration
            yield BandJob(
                record=record,
                core=(low, high),
                first=first,
                spectrum=spectrum[:, first:last].copy(),
                # The band's padded convolution uses no more coefficients than these.
                taper=taper[: 2 * (last - first) + 1].copy(),
                table=noise.whitening_table(edges, middle),
                known=known.pick((known_bins > first + 1) & (known_bins < last - 1)),
                least_snr=this_round.least_snr,
                is_last_round=this_round.is_last,
                in_galaxy=in_galaxy,
                is_injection=self.is_injection,
            )

    def _spectrum_without(self, known: KnownBinaries) -> np.ndarray:
        """The Fourier integrals of the tapered data less some binaries, as (channels, bins)."""
        taper, series = self.data
        signal = irfft(self.record.spectrum(*known, 0, taper.size // 2 + 1), taper.size)
        # Samples times their spacing have Fourier integrals as their FFT. `signal` is so scaled.
        return to_host(rfft(series / self.fs - signal * taper))


@dataclass(frozen=True, eq=False)
class _IndependentIfNearly(Covariance):
    """A noise without its coherence if that is weak, which makes whitening much cheaper."""

    full: Covariance

    @property
    def orbits(self) -> Orbits:
        return self.full.orbits

    def __call__(self, f: np.ndarray, time: float) -> np.ndarray:
        """The matrices (f, channels, channels): only their diagonals, if all coherence is weak."""
        matrices = self.full(f, time)
        diagonals = matrices * np.eye(matrices.shape[-1])
        amplitudes = np.sqrt(channel_powers(matrices))
        fully_coherent = amplitudes[:, :, None] * amplitudes[:, None]
        is_weak = np.abs(matrices - diagonals) < _INDEPENDENT * fully_coherent
        return np.asarray(diagonals if is_weak.all() else matrices)


def _widened(bins: Run, beyond: int, last_bin: int) -> Run:
    """The bins with so many more on each side, as far as the record allows a search."""
    low, high = bins
    lowest = min(low, LEAST_CYCLES)
    highest = max(high, last_bin)
    return max(low - beyond, lowest), min(high + beyond, highest)


def _cores(record: SearchedRecord, low: int, high: int) -> Iterator[Run]:
    """Cut the bins from `low` to `high` into the cores of bands, which are resolved apart."""
    while low < high:
        # The last band may be half as wide again, rather than leave one of under half a width.
        width = max(LEAST_BINS, int(_HALF_WIDTHS * record.half_width(low)))
        stop = high if low + 1.5 * width > high else low + width
        yield low, stop
        low = stop

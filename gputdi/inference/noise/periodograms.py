"""Welch transforms of several channels, and which of their cells hold nothing but noise."""

import math
from dataclasses import dataclass

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.channels import Channels
from gputdi.records.metadata import is_foreign, metadata_of
from gputdi.utils.arrays import to_host
from gputdi.utils.fourier import fast_length
from gputdi.utils.welch import Welch

# Of the Kaiser window: for data that were low-passed, and for those with laser noise at Nyquist.
_BETA_FILTERED = 16.0
_BETA_RAW = 30.0
# Segments start this share of their length apart, which loses under 1% of the information.
_HOP = 0.2
_LEAST_BINS = 16
_MOST_BINS = 2000
_SAMPLES_AT_ONCE = 1 << 20
# The chance that noise is taken for a line in one bin, or for a transient in one block of bins.
_FALSE_ALARM = 1e-6
_BLOCK = 32
# The bins of the running median that a line is held against.
_BASELINE = 61


@dataclass(frozen=True, eq=False)
class Periodograms:
    """`transforms` has shape (segments, bins, channels), and its mean square is the PSD."""

    method: Welch
    starts: np.ndarray  # the first sample of each segment
    f: np.ndarray  # in Hz, with `lobe` spare bins at each end
    lobe: int  # the bins on each side that the window mixes into one
    transforms: np.ndarray

    @staticmethod
    def of(channels: Channels, band: tuple[float, float]) -> "Periodograms":
        """The transforms within a band in Hz, as far as the unbroken stretches reach down."""
        tdi, fs = channels.tdi, channels.fs
        is_filtered = is_foreign(tdi) or metadata_of(tdi).passband < fs / 2
        beta = _BETA_FILTERED if is_filtered else _BETA_RAW
        lobe = math.ceil(math.hypot(1, beta / math.pi))
        lengths = np.sort([stop - start for start, stop in channels.runs] or [0])
        typical = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
        length = fast_length(
            int(min(2.2 * lobe / band[0] * fs, typical / 2, _MOST_BINS / band[1] * fs))
        )
        first = max(math.ceil(band[0] * length / fs), 2 * lobe)
        last = min(int(band[1] * length / fs), length // 2 - lobe)
        if last - first < _LEAST_BINS:
            raise InputError(
                f"the stretches without a gap, of about {typical / fs:.6g} s, are too short to "
                f"measure the noise below {band[1]:.3g} Hz. Use a longer record"
            )
        method = Welch(length, int(_HOP * length), beta)
        pieces, at_once = [], _SAMPLES_AT_ONCE // length + 1
        bins = slice(first, last)
        for starts in map(method.starts, channels.runs):
            for batch in (starts[k : k + at_once] for k in range(0, len(starts), at_once)):
                rows = channels.xp.stack(
                    [x[batch[0] : batch[-1] + length] for x in channels.series]
                )
                found = method.transforms(rows, method.starts((0, rows.shape[1])), True, bins)
                pieces.append(to_host(found).transpose(1, 2, 0))
        return Periodograms(
            method,
            np.concatenate([np.array(method.starts(run), int) for run in channels.runs]),
            np.arange(first - lobe, last + lobe) * fs / length,
            lobe,
            np.concatenate(pieces) * (channels.scale * method.density_scale(fs) ** 0.5),
        )

    def as_measured(self, spectra: np.ndarray) -> np.ndarray:
        """Spectra at `f` in the first axis, as the window blurs them, without the spare bins."""
        side = np.abs(np.fft.rfft(self.method.window)[: self.lobe + 1]) ** 2
        kernel = np.r_[side[:0:-1], side] / (2 * side.sum() - side[0])
        size = self.transforms.shape[1]
        return np.asarray(sum(weight * spectra[k : k + size] for k, weight in enumerate(kernel)))

    def redundancy(self, over_bins: bool = True, over_segments: bool = True) -> float:
        """How many cells make one independent value, in a mean over bins, segments or both."""
        window, total = self.method.window, 0.0
        for lag in range(0, window.size if over_segments else 1, self.method.hop):
            product = window[lag:] * window[: window.size - lag]
            shared = window.size * (product @ product) if over_bins else product.sum() ** 2
            total += shared * (2 if lag else 1) * np.isin(self.starts + lag, self.starts).mean()
        return float(total / (window @ window) ** 2)

    def noise_cells(self, powers: np.ndarray, modes: int) -> np.ndarray:
        """Which of (segments, bins) hold no transient and no line.

        `powers` are the whitened powers, each the mean over so many independent `modes`.
        """
        from scipy.ndimage import maximum_filter, median_filter, uniform_filter1d
        from scipy.special import gammainccinv

        def limit(values: np.ndarray | float, chance: float = _FALSE_ALARM) -> np.ndarray:
            return np.asarray(gammainccinv(modes * values, chance) / (modes * values))

        typical = median_filter(np.median(powers, axis=0), _BASELINE, mode="reflect") / limit(
            1, 0.5
        )
        ratios = powers / typical
        # A line must not pass for a transient, so each bin is held against its own level too.
        steady = np.maximum(np.median(ratios, axis=0) / limit(1, 0.5), 1.0)
        blocks = uniform_filter1d(ratios / steady, _BLOCK, axis=1, mode="reflect")
        loud = blocks > limit(_BLOCK / self.redundancy(over_segments=False))
        kept = ~maximum_filter(loud, (3, _BLOCK))
        counts = np.maximum(kept.sum(axis=0), 1)
        means = (ratios * kept).sum(axis=0) / counts
        baseline = median_filter(means, _BASELINE, mode="reflect")
        lines = means > baseline * limit(np.maximum(counts / self.redundancy(over_bins=False), 1))
        return np.asarray(kept & ~maximum_filter(lines, self.lobe + 1 | 1))

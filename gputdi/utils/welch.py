"""Welch's method: the one place where series are cut into segments and transformed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gputdi.utils.arrays import Array, moved, namespace


@dataclass(frozen=True)
class Welch:
    """Segments of `length` samples that start `hop` apart, under a periodic Kaiser window."""

    length: int
    hop: int
    beta: float

    @property
    def window(self) -> np.ndarray:
        return _window(self.length, self.beta)

    def starts(self, run: tuple[int, int]) -> range:
        """The first sample of each segment that fits within these samples."""
        return range(run[0], run[1] - self.length + 1, self.hop)

    def density_scale(self, fs: float) -> float:
        """The factor from a squared transform to a one-sided spectral density."""
        return 2 / fs / float(self.window @ self.window)

    def transforms(self, rows: Array, starts: Iterable[int], detrend: bool) -> Iterator[Array]:
        """Each segment's transform along the last axis. `detrend` removes a cubic from each."""
        xp = namespace(rows)
        window = moved(self.window, xp)
        trends = moved(_trends(self.length, self.beta), xp) if detrend else None
        for start in starts:
            segment = rows[..., start : start + self.length]
            if trends is None:
                yield xp.fft.rfft(segment * window)
            else:
                tapered = (segment - segment[..., :1]) * window
                yield xp.fft.rfft(tapered - tapered @ trends.T @ trends)


@lru_cache(maxsize=2)
def _window(length: int, beta: float) -> np.ndarray:
    x = np.linspace(-1, 1, length, endpoint=False)
    return np.asarray(np.i0(beta * np.sqrt(1 - x * x)) / np.i0(beta))


@lru_cache(maxsize=2)
def _trends(length: int, beta: float) -> np.ndarray:
    return orthonormal_cubics(_window(length, beta))


def orthonormal_cubics(window: np.ndarray) -> np.ndarray:
    """The rows are an orthonormal basis of the cubic polynomials times this window."""
    cubics = np.vander(np.linspace(-1, 1, window.size), min(4, window.size))
    return np.linalg.qr(cubics * window[:, None])[0].T.copy()

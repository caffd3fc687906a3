"""The unbroken stretches of a series, with their slow trends taken out."""

from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.ground.arrays import Array, finite_runs, moved, namespace, to_host

_PIECE = 1 << 18
# Total frequencies leave a trend that turns with the orbits. It gets a degree for each such span.
_SECONDS_PER_DEGREE = 4 * 86400
_HIGHEST_DEGREE = 48


def long_runs(series: Array, fs: float, least: int, purpose: str) -> list[tuple[int, int]]:
    """The stretches without a gap that have at least `least` samples."""
    runs = finite_runs(series)
    if found := [(start, stop) for start, stop in runs if stop - start >= least]:
        return found
    longest = max((stop - start for start, stop in runs), default=0)
    raise InputError(
        f"{purpose} needs {least / fs:.6g} s without a gap, and the longest such stretch is "
        f"{longest / fs:.6g} s. Use a longer record"
    )


def taper(size: int, ramp: int, xp: Any) -> Array:
    """1, with ramps at both ends that are smooth to every order, so that far noise stays out."""
    x = (np.arange(ramp) + 0.5) / ramp
    rising = (1 + np.tanh((1 / (1 - x) - 1 / x) / 2)) / 2
    window = xp.ones(size)
    window[:ramp], window[size - ramp :] = moved(rising, xp), moved(rising[::-1].copy(), xp)
    return window


def detrended(stretch: Array, weights: Array, fs: float) -> Array:
    """The stretch less a polynomial. Tapered weights keep loud high frequencies out of the fit."""
    xp = namespace(stretch)
    degree = min(
        3 + int(stretch.size / fs / _SECONDS_PER_DEGREE), _HIGHEST_DEGREE, stretch.size // 4
    )
    pieces = [slice(k, min(k + _PIECE, stretch.size)) for k in range(0, stretch.size, _PIECE)]

    def chebyshev(piece: slice) -> Array:
        x = (2 * xp.arange(piece.start, piece.stop) + 1) / stretch.size - 1
        rows = [xp.ones(x.size), x]
        while len(rows) <= degree:
            rows.append(2 * x * rows[-1] - rows[-2])
        return xp.stack(rows[: degree + 1])

    gram, moments = xp.zeros((degree + 1, degree + 1)), xp.zeros(degree + 1)
    for piece in pieces:
        basis = chebyshev(piece)
        gram += (basis * weights[piece]) @ basis.T
        moments += basis @ (weights[piece] * stretch[piece])
    coefficients = moved(np.linalg.lstsq(to_host(gram), to_host(moments))[0], xp)
    return xp.concatenate([stretch[piece] - coefficients @ chebyshev(piece) for piece in pieces])

"""Takes the Galaxy's loud binaries out of whitened data, as lines.

A chirp lingers at a line for long enough to be pulled by it, which a smooth noise does not allow
for. An inspiral's own spectrum is broad, and so stays in.
"""

import numpy as np

# In Hz. Below this there are no loud lines, and an inspiral's spectrum may be narrow.
_LOWEST = 7e-4
# A line has so many times the median power of so many bins about it.
_LOUD = 15.0
_AROUND = 151
# The spectrum has so many points to a bin. A line takes so many more on each side.
_POINTS_A_BIN = 2
_SKIRT = 1
# The rounds of conjugate gradients that fit the lines through the gaps and up to the ends.
# More lines or more rounds would take too much of an inspiral with them.
_ROUNDS = 3


def lines_in(values: np.ndarray, has_data: np.ndarray, step: float) -> np.ndarray:
    """The lines (channels, samples) in values that are `step` seconds apart."""
    from scipy.fft import irfft, next_fast_len, rfft
    from scipy.ndimage import maximum_filter1d, median_filter
    from scipy.sparse.linalg import LinearOperator, cg

    size = next_fast_len(_POINTS_A_BIN * has_data.size, real=True)
    power = (np.abs(rfft(values * has_data, size)) ** 2).sum(axis=0)
    is_loud = power > _LOUD * median_filter(power, _POINTS_A_BIN * _AROUND + 1, mode="mirror")
    is_line = maximum_filter1d(is_loud, 2 * _SKIRT + 1) & (np.fft.rfftfreq(size, step) > _LOWEST)

    def in_the_lines(series: np.ndarray) -> np.ndarray:
        return np.asarray(irfft(rfft(series, size) * is_line, size))

    def normal(flat: np.ndarray) -> np.ndarray:
        return in_the_lines(flat.reshape(-1, size)[:, : has_data.size] * has_data).ravel()

    target = in_the_lines(values * has_data).ravel()
    operator = LinearOperator((target.size, target.size), normal, dtype=float)
    return np.asarray(
        cg(operator, target, maxiter=_ROUNDS)[0].reshape(-1, size)[:, : has_data.size]
    )

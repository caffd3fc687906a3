"""Helpers of the template kernels that the compiler can spread over SIMD lanes."""

import math

import numpy as np
from numba import carray

from gputdi.backends.cpu.compiling import inlined
from gputdi.backends.cpu.lanes import pointer

# The sine's series in a, for a quarter of an angle of a cycles. It is exact to 5e-17 up to a = 1/2.
_S = tuple((-1) ** k * (np.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(8))
_C = tuple((-1) ** k * (np.pi / 2) ** (2 * k) / math.factorial(2 * k) for k in range(9))
# A sum with this has no digits after the point.
_ROUNDER = 1.5 * 2.0**52


@inlined
def borrowed(array: np.ndarray) -> np.ndarray:
    """The same doubles, for a caller that keeps them alive. Views of them count no references,
    which would otherwise take half of a kernel's time.
    """
    view: np.ndarray = carray(pointer(array.ctypes.data), array.shape)
    return view


@inlined
def cosine_and_sine(cycles: float) -> tuple[float, float]:
    """Of a number, or of `Lanes`. Those of libm would keep a loop from running in lanes."""
    a = cycles - ((cycles + _ROUNDER) - _ROUNDER)
    b = a * a
    s = _S[4] + b * (_S[5] + b * (_S[6] + b * _S[7]))
    s = a * (_S[0] + b * (_S[1] + b * (_S[2] + b * (_S[3] + b * s))))
    c = _C[4] + b * (_C[5] + b * (_C[6] + b * (_C[7] + b * _C[8])))
    c = _C[0] + b * (_C[1] + b * (_C[2] + b * (_C[3] + b * c)))
    c, s = 1.0 - 2.0 * s * s, 2.0 * s * c
    return 1.0 - 2.0 * s * s, 2.0 * s * c


@inlined
def antenna(n: tuple[float, float, float], doppler: float, axes: np.ndarray) -> tuple[float, float]:
    """A link's factors of h+ and of hx, for light along `n` and a wave with the axes k, u and v."""
    n_k = n[0] * axes[0] + n[1] * axes[1] + n[2] * axes[2]
    n_u = n[0] * axes[3] + n[1] * axes[4] + n[2] * axes[5]
    n_v = n[0] * axes[6] + n[1] * axes[7] + n[2] * axes[8]
    scale = doppler / max(2 - 2 * n_k, 1e-15)
    return (n_u * n_u - n_v * n_v) * scale, 2 * n_u * n_v * scale

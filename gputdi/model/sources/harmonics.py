"""How the modes of an aligned binary add up to h+ and hx."""

import math
from functools import cache

import numpy as np

Orders = tuple[tuple[int, int], ...]  # (l, m) of each mode, with m above zero


def polarization_factors(
    orders: Orders, inclination: np.ndarray, polarization: np.ndarray, phase: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factors on each mode's conjugate whose real parts add up to h+ and hx.

    Angles of shape (batch,) give (batch, modes). The mode (l, -m) is (-1)^l times the conjugate of
    (l, m), and the observer lies at the azimuth pi / 2 - phase.
    """
    table, m = inclination_series(orders)
    waves = np.exp(1j * inclination[:, None] * np.arange(len(table)))
    both = (waves @ table).real
    turns = np.exp(-1j * (np.pi / 2 - phase[:, None]) * m)
    plus = both[:, : m.size] * turns
    cross = -1j * both[:, m.size :] * turns
    cosine = np.cos(2 * polarization)[:, None]
    sine = np.sin(2 * polarization)[:, None]
    return plus * cosine - cross * sine, plus * sine + cross * cosine


def spin_weighted_harmonic(degree: int, order: int, inclination: np.ndarray) -> np.ndarray:
    """The spherical harmonic of spin weight -2 at azimuth 0, by Wigner's sum."""
    cosine = np.cos(inclination / 2)
    sine = np.sin(inclination / 2)
    factorial = math.factorial
    total = np.zeros(inclination.shape)
    for k in range(max(0, order - 2), min(degree + order, degree - 2) + 1):
        sines = 2 * k + 2 - order
        divisor = math.prod(map(factorial, (degree + order - k, degree - 2 - k, k, sines - k)))
        total += (-1) ** k * cosine ** (2 * degree - sines) * sine**sines / divisor
    squares = math.prod(map(factorial, (degree + order, degree - order, degree + 2, degree - 2)))
    return total * math.sqrt((2 * degree + 1) / (4 * math.pi) * squares)


@cache
def inclination_series(orders: Orders) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the difference of each mode's two harmonics, as series in the inclination.

    The table is (powers of exp(i inclination), 2 * modes), and comes with each mode's m.
    """
    highest = max(degree for degree, _ in orders)
    angles = np.linspace(0, 2 * np.pi, 2 * highest + 1, endpoint=False)
    own = np.array([spin_weighted_harmonic(n, m, angles) for n, m in orders])
    mirror = np.array([(-1) ** n * spin_weighted_harmonic(n, -m, angles) for n, m in orders])
    series = np.fft.rfft(np.vstack([own + mirror, own - mirror])).T / angles.size
    series[1:] *= 2
    return series.copy(), np.array([float(m) for _, m in orders])

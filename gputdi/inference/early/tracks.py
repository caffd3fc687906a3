"""The harmonics of many inspirals at once, from a table of the waveform by the wait."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from gputdi.inference.sources.merger.templates import rough_phenom
from gputdi.model.sources.surrogate import IMAGINARY, PHASE, REAL, surrogate_points
from gputdi.utils.monomials import Monomials

# In total masses: the waits that the table covers.
LEAST_WAIT = 8.0
_LONGEST_WAIT = 5e7
_STEP = 0.08
_LOG_WAITS = np.arange(np.log(LEAST_WAIT) - _STEP, np.log(_LONGEST_WAIT), _STEP)
# The phase goes as this power of the wait. Without that it can be interpolated by straight lines.
GROWTH = 5 / 8
_NEWTON_STEPS = 6


class _Table(NamedTuple):
    orders: tuple[tuple[int, int], ...]
    monomials: Monomials
    waves: np.ndarray  # (terms, waits, 3, harmonics), as in a `Surrogate`
    rates: np.ndarray  # (terms, waits): the 22 harmonic's frequency, without its growth


@cache
def _table() -> _Table:
    waits = np.exp(_LOG_WAITS)
    surrogate = rough_phenom().at_times(-waits[::-1])
    waves = surrogate.coefficients[:, ::-1].copy()
    waves[:, :, PHASE] *= waits[:, None] ** -GROWTH
    scaled = waves[:, :, PHASE, surrogate.orders.index((2, 2))]
    rates = -(np.gradient(scaled, _STEP, axis=1, edge_order=2) + GROWTH * scaled)
    return _Table(surrogate.orders, surrogate.monomials, waves, rates)


def harmonics() -> np.ndarray:
    """Each harmonic's cycles to an orbit."""
    return np.array([m for _, m in _table().orders])


class Tracks:
    """Of n binaries, given (n, 3): the log of the mass ratio, and the two spins.

    Masses have shape (n,), and waits (n, times). All are in seconds.
    """

    def __init__(self, shapes: np.ndarray) -> None:
        ln_ratio, *spins = shapes.T
        points = surrogate_points(np.column_stack([np.exp(ln_ratio), np.ones(len(shapes)), *spins]))
        self._terms = _table().monomials(points)
        rates = np.maximum(self._terms @ _table().rates, 1e-9)
        self._log_f = np.log(rates) + (GROWTH - 1) * _LOG_WAITS
        self._slopes = np.gradient(self._log_f, _STEP, axis=1)

    def frequencies(self, masses: np.ndarray, waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The 22 harmonic's in Hz, and the slope of their log by the log of the wait."""
        at = np.log(waits / masses[:, None])
        return np.exp(_looked_up(self._log_f, at)) / masses[:, None], _looked_up(self._slopes, at)

    def waves(self, masses: np.ndarray, waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The complex amplitudes, and the phases in radians, as (n, times, harmonics)."""
        at = np.log(waits / masses[:, None])
        parts = _looked_up(self._waves, at)
        phases = 2 * np.pi * parts[:, :, PHASE] * np.exp(GROWTH * at)[..., None]
        return parts[:, :, REAL] + 1j * parts[:, :, IMAGINARY], phases

    @cached_property
    def _waves(self) -> np.ndarray:
        return np.tensordot(self._terms, _table().waves, 1)

    def through(self, f: np.ndarray, apart: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The binaries whose 22 harmonics have the frequencies (n, 2), `apart` seconds apart.

        Returns their masses, their waits at the later time, and the area in the log of the mass and
        the wait that a unit area in the frequencies' logs covers. That is 0 where none does.
        """
        rise = np.maximum(f[:, 1] / f[:, 0], 1 + 1e-6)
        waits = apart / (rise ** (1 / (1 - GROWTH)) - 1)
        # In a wait of 1,000 total masses, the frequency is near 0.004 cycles for each.
        masses = (0.004 * (waits / 1e3) ** (GROWTH - 1) / f[:, 1]) ** (1 / GROWTH)
        for _ in range(_NEWTON_STEPS):
            both = waits[:, None] + np.array([apart, 0.0])
            found, slopes = self.frequencies(masses, both)
            errors = np.log(found / f)
            by_mass, by_wait = -slopes - 1, slopes * waits[:, None] / both
            area = by_mass[:, 0] * by_wait[:, 1] - by_mass[:, 1] * by_wait[:, 0]
            area = np.maximum(area, 1e-12)
            crossed = by_wait[:, 1] * errors[:, 0] - by_wait[:, 0] * errors[:, 1]
            masses = masses * np.exp(np.clip(-crossed / area, -1, 1))
            crossed = by_mass[:, 0] * errors[:, 1] - by_mass[:, 1] * errors[:, 0]
            waits = waits * np.exp(np.clip(-crossed / area, -1, 1))
        return masses, waits, np.where(np.abs(errors).max(axis=1) < 1e-4, waits / area, 0.0)


def _looked_up(table: np.ndarray, log_waits: np.ndarray) -> np.ndarray:
    """Rows (n, waits, ...) at places (n, times), along straight lines."""
    places = np.clip((log_waits - _LOG_WAITS[0]) / _STEP, 0, _LOG_WAITS.size - 1.001)
    below, rows = places.astype(int), np.arange(len(table))[:, None]
    shares = (places - below).reshape(*places.shape, *[1] * (table.ndim - 2))
    low = table[rows, below]
    return np.asarray(low + shares * (table[rows, below + 1] - low))

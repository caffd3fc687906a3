"""Each spacecraft clock's offset from barycentric time."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class ClockFit:
    """Each clock's reading less barycentric time. Call it with barycentric times, for shape (3, n).

    Attributes
    ----------
    times, offsets : ndarray
        The knots of a cubic spline, in seconds, with the shapes (n,) and (3, n).
    scatter : float
        The rms of the time correlations about the spline, in seconds.
    with_orbits : bool
        Whether orbits were used. Without orbits the clocks' differences err by up to 1 ms.
    resets : tuple of int
        The first knot after each reset of a clock, at which a new spline starts.
    """

    times: np.ndarray
    offsets: np.ndarray
    scatter: float
    with_orbits: bool
    resets: tuple[int, ...] = ()

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if not self.resets:
            return _continued(self._spline, times)
        epochs = sum(np.asarray(times) > self.times[k - 1 : k + 1].mean() for k in self.resets)
        each = [self.epoch(number)(times) for number in range(len(self.resets) + 1)]
        return np.asarray(sum((epochs == number) * values for number, values in enumerate(each)))

    def epoch(self, number: int) -> "ClockFit":
        """The clocks between two resets, continued beyond them."""
        if not self.resets:
            return self
        knots = slice(*(0, *self.resets, None)[number : number + 2])
        return ClockFit(self.times[knots], self.offsets[:, knots], self.scatter, self.with_orbits)

    @cached_property
    def _spline(self) -> Any:
        return _cubic_spline(self.times, self.offsets)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @staticmethod
    def restored(description: Mapping[str, Any]) -> "ClockFit":
        times, offsets = (np.array(description[name]) for name in ("times", "offsets"))
        scatter = description["scatter"]
        resets = tuple(description.get("resets", ()))
        return ClockFit(times, offsets, scatter, description["with_orbits"], resets)

    def described(self) -> dict[str, Any]:
        plain = {
            k: v.tolist() if isinstance(v, np.ndarray) else v
            for k, v in self.__getstate__().items()
        }
        return plain | {"resets": list(self.resets)}


def spline_through(knots: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Evaluate a cubic spline that continues as a straight line beyond its ends."""
    return _continued(_cubic_spline(knots, values), times)


def _cubic_spline(knots: np.ndarray, values: np.ndarray) -> Any:
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(knots, values, min(3, knots.size - 1), axis=-1)


def _continued(spline: Any, times: np.ndarray) -> np.ndarray:
    inside = np.clip(times, spline.t[0], spline.t[-1])
    if (inside == times).all():
        return np.asarray(spline(inside))
    return np.asarray(spline(inside) + (times - inside) * spline(inside, 1))

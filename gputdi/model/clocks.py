"""Clocks that are off, and drift."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gputdi.errors import InputError
from gputdi.model.orbits import (
    RECEIVERS,
    SENDERS,
    Orbits,
    light_time_of,
)
from gputdi.utils import limits


@dataclass(frozen=True, kw_only=True)
class Clocks:
    """Each spacecraft's clock less barycentric time: offset + rate t + drift t^2 / 2.

    Parameters
    ----------
    offsets, rates, drifts : sequence of 3 floats
        In s, s/s and 1/s. The default rates and drifts are those of LISA Instrument.
    epoch : float
        The time from which t counts, in seconds on the orbits' axis.

    Raises
    ------
    InputError
        If a value is out of its limits.

    Examples
    --------
    >>> clocks = gputdi.model.Clocks(offsets=(2.5, -9.0, 4.0))
    >>> clocks(np.array([1e6])).ravel().round(2)
    array([ 2.55, -8.36,  3.62])
    """

    offsets: Sequence[float] = (0.0, 0.0, 0.0)
    rates: Sequence[float] = (5e-8, 6.25e-7, -3.75e-7)
    drifts: Sequence[float] = (1.6e-15, 2e-14, -1.2e-14)
    epoch: float = 0.0

    def __post_init__(self) -> None:
        ranges = {"offsets": limits.DELAY, "rates": limits.CLOCK_RATE, "drifts": limits.CLOCK_DRIFT}
        for name, limit in ranges.items():
            if np.shape(given := getattr(self, name)) != (3,):
                raise InputError(f"the clocks' {name} need one value for each of three spacecraft")
            vars(self)[name] = tuple(limit.checked(f"a clock's {name[:-1]}", v) for v in given)
        vars(self)["epoch"] = limits.TIME.checked("the clocks' epoch", self.epoch)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Evaluate the clocks' offsets.

        Parameters
        ----------
        times : ndarray
            Barycentric times in seconds, of shape (n,), or (3, n) for a row for each clock.

        Returns
        -------
        ndarray
            Seconds, with shape (3, n).
        """
        return self._offset(slice(None), times)

    def _offset(self, clock: int | slice, times: np.ndarray) -> np.ndarray:
        offsets, rates, drifts = np.array([self.offsets, self.rates, self.drifts])[:, clock, None]
        elapsed = times - self.epoch
        return np.asarray(offsets + elapsed * (rates + elapsed * drifts / 2))

    def rate(self, times: np.ndarray) -> np.ndarray:
        """Evaluate the rates of change of the clocks' offsets.

        Parameters
        ----------
        times : ndarray
            Barycentric times in seconds, of shape (n,) or (3, n).

        Returns
        -------
        ndarray
            In s/s, with shape (3, n).
        """
        return np.array(self.rates)[:, None] + np.array(self.drifts)[:, None] * (times - self.epoch)

    def barycentric(self, readings: np.ndarray) -> np.ndarray:
        """Find when each clock shows these readings.

        Parameters
        ----------
        readings : ndarray
            Seconds, of shape (n,) or (3, n).

        Returns
        -------
        ndarray
            Barycentric times in seconds, with shape (3, n).
        """
        times = readings - self(readings)
        for _ in range(3):
            times = readings - self(times)
        return times


PERFECT_CLOCKS = Clocks(rates=(0.0, 0.0, 0.0), drifts=(0.0, 0.0, 0.0))


@dataclass(frozen=True)
class Pseudoranges:
    """The receiver's reading less the sender's, as a function of the first, without noise."""

    orbits: Orbits
    clocks: Clocks

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        times = self.clocks.barycentric(readings)
        return np.array([self._of_link(link, times) for link in range(6)])

    def _of_link(self, link: int, times: np.ndarray) -> np.ndarray:
        """One link's row, given the barycentric times at which the three clocks read as asked."""
        reception = times[RECEIVERS[link]]
        light_time = light_time_of(self.orbits, link, reception)
        received = self.clocks._offset(RECEIVERS[link], reception)
        return np.asarray(
            light_time + (received - self.clocks._offset(SENDERS[link], reception - light_time))
        )

    def rates(self, readings: np.ndarray) -> np.ndarray:
        rows = []
        for link, reception in enumerate(self.clocks.barycentric(readings)[RECEIVERS]):
            light_time, flexing = (light_time_of(self.orbits, link, reception, k) for k in (0, 1))
            received = self.clocks.rate(reception)[RECEIVERS[link]]
            sent = self.clocks.rate(reception - light_time)[SENDERS[link]]
            rows.append((flexing * (1 + sent) + (received - sent)) / (1 + received))
        return np.array(rows)

    def doppler_shifts(self, times: np.ndarray) -> np.ndarray:
        """Each link's fractional Doppler shift by its receiver's clock, as (6, n).

        `times` (3, n) are the barycentric times of each spacecraft.
        """
        flexing = [light_time_of(self.orbits, k, own, 1) for k, own in enumerate(times[RECEIVERS])]
        return np.asarray(-np.array(flexing) / (1 + self.clocks.rate(times)[RECEIVERS]))

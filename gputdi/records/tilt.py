"""Tilt-to-length coefficients and ranging biases, fitted or known."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.records.links import numbers_by_link
from gputdi.utils import limits
from gputdi.utils.aliases import PerLink
from gputdi.utils.arrays import Array, to_host
from gputdi.utils.checks import real_array

KINDS = ("local_phi", "local_eta", "distant_phi", "distant_eta")
# Four kinds of coefficient on each of six benches.
COUPLINGS = 24
# The coefficients, followed by six ranging biases.
PARAMETERS = 30
# A bias under 0.1 mm has no effect, so a smaller number must be in seconds: up to 30 km.
_LEAST_BIAS = 1e-4
# In m/s.
_SPEED_OF_LIGHT = 299792458.0


@dataclass(frozen=True, eq=False, repr=False)
class TTLFit:
    """The tilt-to-length coefficients in m/rad, and the biases of the pseudoranges in metres.

    With phi and eta a bench's angular rates, and nu the laser frequency, link ij holds the noise

        -nu/c [local_phi phi_ij + local_eta eta_ij + D_ij (distant_phi phi_ji + distant_eta eta_ji)]

    where each coefficient belongs to the bench that jitters. A bias is what a pseudorange reads too
    much. Between the spans' times, the values follow straight lines.

    Attributes
    ----------
    times : ndarray
        Shape (spans,): the middle of the data that each span's fit used, in seconds.
    history : ndarray
        Shape (spans, 30): local_phi, local_eta, distant_phi, distant_eta and the biases, each for
        the links 12, 23, 31, 13, 32, 21.
    covariances : ndarray
        Shape (spans, 30, 30).
    edges : ndarray or None
        The times at which the fitted data begin and end, and between those the times at which the
        values jump. Outside them, the nearest fitted values hold.

    Examples
    --------
    >>> fit = gputdi.fit_ttl(gputdi.read("measurements.h5"))
    >>> list(fit.coefficients)
    ['local_phi', 'local_eta', 'distant_phi', 'distant_eta']
    >>> round(1e3 * fit.coefficients["local_phi"]["12"], 1)  # mm/rad
    1.9
    """

    times: np.ndarray
    history: np.ndarray
    covariances: np.ndarray
    edges: np.ndarray | None = None

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """The mean over the spans, by kind and by link."""
        return _by_kind(self.history.mean(axis=0))

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the 24 `coefficients`, in the order of `history`."""
        return self._mean_covariance()[:COUPLINGS, :COUPLINGS]

    @property
    def sigma(self) -> dict[str, dict[str, float]]:
        """The standard errors of `coefficients`. Some sums of them are known far better."""
        return _by_kind(np.sqrt(np.diag(self.covariance)))

    @property
    def ranging_biases(self) -> dict[str, float]:
        """The mean over the spans, by link."""
        return dict(zip(LINKS, self.history.mean(axis=0)[COUPLINGS:].tolist(), strict=True))

    @property
    def ranging_sigma(self) -> dict[str, float]:
        """The standard errors of `ranging_biases`, in metres."""
        errors = np.sqrt(np.diag(self._mean_covariance()))[COUPLINGS:]
        return dict(zip(LINKS, errors.tolist(), strict=True))

    def at(self, times: Any) -> np.ndarray:
        """Evaluate the coefficients and the biases.

        Parameters
        ----------
        times : array
            Times in seconds, of any shape.

        Returns
        -------
        ndarray
            Shape (..., 30), in the order of `history`.
        """
        knots, values = self.corners()
        return np.stack([np.interp(times, knots, column) for column in values.T], axis=-1)

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and values between which all is linear, and beyond which it is constant."""
        if self.edges is not None:
            edges = self.edges
        elif self.times.size == 1:
            return self.times, self.history
        else:
            edges = 1.5 * self.times[[0, -1]] - 0.5 * self.times[[1, -2]]
        knots, values = [edges[:1]], [self.history[:1]]
        for low, high in pairwise(edges):
            inside = (self.times >= low) & (self.times < high)
            times, rows = self.times[inside], self.history[inside]
            ends = rows[[0, -1]]
            if times.size > 1:
                # The first and the last line are continued, by at most their own length.
                shares = ((low, high) - times[[0, -1]]) / (times[[0, -1]] - times[[1, -2]])
                ends = ends + np.minimum(shares, 1)[:, None] * (ends - rows[[1, -2]])
            knots.append(np.array([low, *times, high]))
            values += [ends[:1], rows, ends[1:]]
        return np.concatenate([*knots, edges[-1:]]), np.concatenate([*values, self.history[-1:]])

    def _mean_covariance(self) -> np.ndarray:
        return self.covariances.sum(axis=0) / self.times.size**2

    def __repr__(self) -> str:
        rms = 1e3 * np.sqrt(np.mean(self.history[:, :COUPLINGS] ** 2))
        return f"<TTLFit: {rms:.3g} mm/rad rms, in {self.times.size} span(s)>"


# A fit; or known values: by kind and link, perhaps with "ranging_biases", or of shape (4, 6).
Couplings: TypeAlias = TTLFit | Mapping[str, PerLink] | Array


def as_fit(given: Couplings) -> TTLFit:
    """Tilt coefficients in any form that `process` takes, as a `TTLFit`."""
    if isinstance(given, TTLFit):
        return given
    if not hasattr(given, "keys"):
        table = to_host(real_array("ttl", given, unit=limits.COUPLING.unit))
        if table.shape not in ((COUPLINGS,), (4, 6)):
            raise InputError(
                f"ttl takes True, a fit, a mapping with the keys {', '.join(KINDS)}, or an array "
                f"of shape (4, 6), not one of shape {table.shape}"
            )
        given = dict(zip(KINDS, table.reshape(4, 6), strict=True))
    # LISA Instrument says "ttl_coeffs_local_phis".
    found = {str(key).removeprefix("ttl_coeffs_").removesuffix("s"): given[key] for key in given}
    biases = found.pop("ranging_biase", 0.0)
    if given and not found:
        found = dict.fromkeys(KINDS, 0.0)  # the biases alone
    if found.keys() != set(KINDS):
        raise InputError(
            f"known coefficients need the keys {', '.join(KINDS)}, and perhaps ranging_biases, "
            f"not {', '.join(map(str, given))[:200]}"
        )
    rows = [numbers_by_link(kind, found[kind], limits.COUPLING) for kind in KINDS]
    theirs = any(str(key).startswith("ttl_coeffs_") for key in given)
    rows.append(_biases_in_metres(biases, theirs))
    values = np.array([list(row.values()) for row in rows]).reshape(1, PARAMETERS)
    return TTLFit(np.zeros(1), values, np.zeros((1, PARAMETERS, PARAMETERS)))


def _biases_in_metres(given: PerLink, from_lisa_instrument: bool) -> dict[str, float]:
    """LISA Instrument's settings have them in seconds."""
    biases = numbers_by_link("ranging_biases", given, limits.RANGING_BIAS)
    if not 0 < (largest := max(map(abs, biases.values()))) < _LEAST_BIAS:
        return biases
    if from_lisa_instrument:
        return {link: seconds * _SPEED_OF_LIGHT for link, seconds in biases.items()}
    raise InputError(
        f"ranging_biases are in metres, and {largest:.3g} looks like seconds, as LISA Instrument "
        f"has them. Multiply them by {_SPEED_OF_LIGHT:.0f}"
    )


def _by_kind(values: np.ndarray) -> dict[str, dict[str, float]]:
    rows = values[:COUPLINGS].reshape(4, 6).tolist()
    return {kind: dict(zip(LINKS, row, strict=True)) for kind, row in zip(KINDS, rows, strict=True)}

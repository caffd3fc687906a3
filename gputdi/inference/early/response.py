"""A long wave in the whitened channels: a gain, times a tensor that turns with the arms."""

from dataclasses import dataclass

import numpy as np

from gputdi.algebra.combination import terms_of
from gputdi.inference.early.whitening import Whitened
from gputdi.inference.residual import Combinations
from gputdi.model.orbits import Orbits, turning_rate
from gputdi.model.orbits.span import within_span
from gputdi.model.sky import axes_in
from gputdi.model.transfer import transfer

# In Hz: where the channels' weights on the three arms are read off.
_LONG_WAVE = 3e-4
# The tensors are tabulated at least this often in a turn of the arms.
_STEPS_A_TURN = 200
_LEAST_STEPS = 60
# An orthonormal basis of the traceless symmetric tensors, as (5, xyz, xyz).
BASIS = (
    np.array(
        [
            [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
            np.diag([1, 1, -2]) / 3**0.5,
            [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
            [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
            [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        ]
    )
    / 2**0.5
)


@dataclass(frozen=True, eq=False)
class Response:
    """A wave Re(h exp(2 pi i f t)) at the constellation gives Re(gain(f) tensor(t) . h exp(...)).

    Tensors have their five components in `BASIS`, in the orbits' frame.
    """

    turning: float  # of the arms, in turns a second
    _times: np.ndarray
    _tensors: np.ndarray  # (channels, 5, times)
    _circular: np.ndarray  # (channels, times): with a wave from the pole whose axes do not turn
    _log_f: np.ndarray
    _gains: np.ndarray  # (3, channels, f): with their first two derivatives by frequency

    @staticmethod
    def of(
        data: Whitened, combinations: Combinations, mix: np.ndarray, orbits: Orbits
    ) -> "Response":
        """For the whitened channels `mix @ combinations`."""
        first, last = within_span(orbits, data.times[[0, -1]])
        turning = turning_rate(orbits, max(first, last - 1e4), last)
        count = max(int(turning * (last - first) * _STEPS_A_TURN), _LEAST_STEPS)
        times = np.linspace(first, last, count)
        f, light_times = np.append(data.f, _LONG_WAVE), orbits(last)
        by_link = np.array(
            [transfer(terms_of(each), f, light_times) for each in combinations.values()]
        )
        # A long wave shifts a link's light by the change of its length, half a light time before.
        phases = np.pi * f * light_times[:, None]
        by_link = np.tensordot(mix, by_link, 1) * -1j * phases * np.exp(-1j * phases)
        by_arm = by_link[:, :3] + by_link[:, :2:-1]
        long = by_arm[..., -1]
        weights = (long / long.flat[np.abs(long).argmax()]).real
        gains = np.einsum("ca,caf->cf", weights, by_arm[..., :-1]) * data.gains
        gains /= (weights**2).sum(axis=1, keepdims=True)
        slopes = np.gradient(gains, data.f, axis=1)
        table = np.array([gains, slopes, np.gradient(slopes, data.f, axis=1)])

        positions = orbits.positions(times)
        arms = positions - np.roll(positions, -1, axis=0)
        arms /= np.linalg.norm(arms, axis=-1, keepdims=True)
        tensors = np.einsum("ca,atx,aty,jxy->cjt", weights, arms, arms, BASIS, optimize=True)
        along = np.einsum("atx,tx->at", arms, _carried_axes(orbits, arms, last))
        return Response(turning, times, tensors, weights @ along**2, np.log(data.f), table)

    def tensors(self, times: np.ndarray) -> np.ndarray:
        """As (channels, 5, times)."""
        return np.array(
            [[np.interp(times, self._times, row) for row in own] for own in self._tensors]
        )

    def circular(self, times: np.ndarray) -> np.ndarray:
        """The factors (channels, times) of one circular polarisation. The other's are conjugate."""
        return np.array([np.interp(times, self._times, own) for own in self._circular])

    def gains(self, f: np.ndarray, derivative: int = 0) -> np.ndarray:
        """As (channels, *f.shape). They are zero above the band."""
        log_f = np.log(f)
        return np.array(
            [np.interp(log_f, self._log_f, own, right=0) for own in self._gains[derivative]]
        )

    def mean_gain(self, f: np.ndarray) -> np.ndarray:
        """Of the channels, and held at its last value above the band."""
        return np.asarray(np.interp(np.log(f), self._log_f, self._gains[0].mean(axis=0)))

    def filtered(self, f: np.ndarray, chirp: np.ndarray, power: float) -> np.ndarray:
        """The gains for a frequency that rises by `chirp` Hz/s, with an amplitude as f**power."""
        lagging = power * self.gains(f, 1) / f + self.gains(f, 2) / 2
        return np.asarray(self.gains(f) + chirp * lagging / (2j * np.pi))


def polarizations(axes: np.ndarray) -> np.ndarray:
    """The tensors (..., 5, 2) of h+ and hx, of unit size, given k, u and v as (3, ..., xyz)."""
    _, u, v = axes
    uu, vv, uv = (
        np.einsum("...x,...y,jxy->...j", a, b, BASIS) for a, b in ((u, u), (v, v), (u, v))
    )
    return np.asarray(np.stack([uu - vv, 2 * uv], axis=-1) / 2**0.5)


def _carried_axes(orbits: Orbits, arms: np.ndarray, last: float) -> np.ndarray:
    """u + i v (times, xyz) in the plane of the arms, carried back in time without any twist."""
    _, u, v = axes_in(orbits.frame, orbits.pole(last))
    normals = np.cross(arms[0], arms[1])
    axis, axes = u + 1j * v, []
    for normal in normals[::-1] / np.linalg.norm(normals[::-1], axis=1, keepdims=True):
        axis = axis - normal * (normal @ axis)
        axis *= 2**0.5 / np.linalg.norm(axis)
        axes.append(axis)
    return np.array(axes[::-1])

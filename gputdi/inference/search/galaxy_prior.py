"""Where on the sky the Galaxy's binaries lie: a bulge, a thin disc, and a few anywhere.

Skies are ecliptic longitudes and latitudes in radians, of shape (..., 2).
"""

from functools import cache

import numpy as np

GALACTIC_CENTRE = 4.6572, -0.0966
_GALACTIC_POLE = 3.1420, 0.5203
# For each part: its share of the binaries, and its rms extent along and across the plane.
_PARTS = np.array(
    [
        [0.35, 0.08, 0.07],  # the bulge
        [0.35, 0.3, 0.06],  # the inner disc
        [0.2, 1.0, 0.15],  # the disc about the Sun
        [0.1, np.inf, np.inf],
    ]
)
# With c the cosine of the angle to the centre and z the height above the plane, a part's density
# goes as exp(_ALONG (c - 1) - _ACROSS z^2 / 2).
_ALONG = _PARTS[:, 1] ** -2.0
_ACROSS = _PARTS[:, 2] ** -2.0 - _ALONG
# Twice the log of a Bayes factor. It takes a dozen binaries in the bulge to reach it.
_DECISIVE = 100.0
# The prior depends on a direction's components along these two axes.
_AXES = np.array([GALACTIC_CENTRE, _GALACTIC_POLE])
_LONGITUDES = _AXES[:, 0]
_COSINES = np.cos(_AXES[:, 1])  # of their latitudes
_SINES = np.sin(_AXES[:, 1])


def trace_the_galaxy(skies: np.ndarray) -> bool:
    """Whether these skies (n, 2) are decisively more likely in the Galaxy than at random."""
    return bool(sky_penalty(skies).sum() < -_DECISIVE)


def sky_penalty(skies: np.ndarray) -> np.ndarray:
    """Minus twice the log of the prior's density over an isotropic one, for each sky."""
    latitudes = skies[..., 1:]
    in_plane = np.cos(skies[..., :1] - _LONGITUDES) * _COSINES
    components = np.cos(latitudes) * in_plane + np.sin(latitudes) * _SINES
    return np.asarray(-2 * np.log(_shapes(components) @ _weights()))


def sky_pull(skies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus half the penalty's gradient as (..., 2), and a precision as (..., 2, 2).

    The precision is the mean of the parts' own, as in expectation maximisation.
    """
    apart = skies[..., :1] - _LONGITUDES
    cosine, sine = np.cos(skies[..., 1:]), np.sin(skies[..., 1:])
    in_plane = np.cos(apart) * _COSINES
    components = cosine * in_plane + sine * _SINES
    slopes = np.empty((*skies.shape, 2))  # of the two components, by the two angles
    slopes[..., 0] = -cosine * np.sin(apart) * _COSINES
    slopes[..., 1] = cosine * _SINES - sine * in_plane
    shares = _shapes(components) * _weights()
    shares /= shares.sum(axis=-1, keepdims=True)
    along = (shares @ _ALONG)[..., None]
    upward = (shares @ _ACROSS)[..., None] * slopes[..., 1, :]
    pull = along * slopes[..., 0, :] - components[..., 1:] * upward
    return pull, upward[..., None] * slopes[..., 1:, :] + along[..., None] * np.eye(2)


def _shapes(components: np.ndarray) -> np.ndarray:
    """Each part's density (..., parts), from the components toward the centre and the pole."""
    exponents = _ALONG * (components[..., :1] - 1) - _ACROSS / 2 * components[..., 1:] ** 2
    return np.asarray(np.exp(exponents))


@cache
def _weights() -> np.ndarray:
    """The parts' shares, over their shapes' means on the sky."""
    middles = (np.arange(200) + 0.5) / 200
    height, longitude = np.meshgrid(middles, np.pi * middles)
    components = np.stack([np.sqrt(1 - height**2) * np.cos(longitude), height], axis=-1)
    return np.asarray(_PARTS[:, 0] / _shapes(components).mean(axis=(0, 1)))

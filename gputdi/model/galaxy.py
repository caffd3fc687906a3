"""Where on the sky the Galaxy's binaries lie: a bulge, a thin disc, and a few anywhere.

Skies are ecliptic longitudes and latitudes in radians, of shape (..., 2). The prior depends on two
components of a direction: c toward the Galactic centre, and z toward the Galactic pole.
"""

from functools import cache

import numpy as np

from gputdi.model.sky import Sky

GALACTIC_CENTRE = 4.6572, -0.0966
_GALACTIC_POLE = 3.1420, 0.5203
# For each part: its share of the binaries, and its rms extent along and across the plane.
_SHARES, _LENGTHS, _HEIGHTS = np.transpose(
    [
        [0.35, 0.08, 0.07],  # the bulge
        [0.35, 0.3, 0.06],  # the inner disc
        [0.2, 1.0, 0.15],  # the disc about the Sun
        [0.1, np.inf, np.inf],  # anywhere
    ]
)
# A part's density goes as exp(_ALONG (c - 1) - _ACROSS z^2 / 2). Near the centre, c - 1 already
# holds -z^2 / 2, so `_ACROSS` is only the rest of the precision across the plane.
_ALONG = _LENGTHS**-2.0
_ACROSS = _HEIGHTS**-2.0 - _ALONG
# Twice the log of a Bayes factor. It takes a dozen binaries in the bulge to reach it.
_DECISIVE = 100.0
# The axes of c and z. A direction's components are its cosines with these two.
_AXIS_LONGITUDES, _AXIS_LATITUDES = np.transpose([GALACTIC_CENTRE, _GALACTIC_POLE])
_AXIS_COSINES = np.cos(_AXIS_LATITUDES)
_AXIS_SINES = np.sin(_AXIS_LATITUDES)
# A part's mean over the sky is taken on a grid with so many steps each way.
_MEAN_STEPS = 200


def trace_the_galaxy(skies: np.ndarray) -> bool:
    """Whether these skies (n, 2) are decisively more likely in the Galaxy than at random."""
    return bool(sky_penalty(skies).sum() < -_DECISIVE)


def sky_penalty(skies: np.ndarray) -> np.ndarray:
    """Minus twice the log of the prior's density over an isotropic one, for each sky."""
    longitude, latitude = skies[..., :1], skies[..., 1:]
    in_plane = np.cos(longitude - _AXIS_LONGITUDES) * _AXIS_COSINES
    components = np.cos(latitude) * in_plane + np.sin(latitude) * _AXIS_SINES
    density = _shapes(components) @ _weights()
    return np.asarray(-2 * np.log(density))


def sky_pull(skies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus half the penalty's gradient as (..., 2), and a precision as (..., 2, 2).

    The precision is the mean of the parts' own, as in expectation maximisation.
    """
    longitude, latitude = skies[..., :1], skies[..., 1:]
    from_axes = longitude - _AXIS_LONGITUDES
    cosine, sine = np.cos(latitude), np.sin(latitude)
    in_plane = np.cos(from_axes) * _AXIS_COSINES
    components = cosine * in_plane + sine * _AXIS_SINES
    gradients = np.empty((*skies.shape, 2))  # of the two components, by the two angles
    gradients[..., 0] = -cosine * np.sin(from_axes) * _AXIS_COSINES
    gradients[..., 1] = cosine * _AXIS_SINES - sine * in_plane
    c_gradient, z_gradient = gradients[..., 0, :], gradients[..., 1, :]
    z = components[..., 1:]

    # The chance that a binary at this sky belongs to each part, which weights that part's pull.
    memberships = _shapes(components) * _weights()
    memberships /= memberships.sum(axis=-1, keepdims=True)
    along = (memberships @ _ALONG)[..., None]
    across = (memberships @ _ACROSS)[..., None] * z_gradient
    # The gradient of the exponent, _ALONG (c - 1) - _ACROSS z^2 / 2.
    pull = along * c_gradient - z * across
    precision = across[..., None] * z_gradient[..., None, :] + along[..., None] * np.eye(2)
    return pull, precision


def along_the_galaxy(count: int) -> list[Sky]:
    """So many directions in the Galactic plane, each of which stands for an equal share."""
    middles = (np.arange(_MEAN_STEPS) + 0.5) / _MEAN_STEPS
    angles = np.pi * (2 * middles - 1)  # from the centre
    by_angle = (_shapes(_components(middles, angles)) @ _weights()).sum(axis=1)
    below = (np.cumsum(by_angle) - by_angle / 2) / by_angle.sum()
    chosen = np.interp((np.arange(count) + 0.5) / count, below, angles)[:, None]

    in_ecliptic = _AXIS_COSINES * np.exp(1j * _AXIS_LONGITUDES)
    centre, pole = np.transpose([in_ecliptic.real, in_ecliptic.imag, _AXIS_SINES])
    x, y, z = (np.cos(chosen) * centre + np.sin(chosen) * np.cross(pole, centre)).T
    return list(map(Sky, np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))))


def _components(heights: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """c and z as (angles, heights, 2), for values of z and Galactic longitudes."""
    z, longitude = np.meshgrid(heights, angles)
    return np.stack([np.sqrt(1 - z**2) * np.cos(longitude), z], axis=-1)


def _shapes(components: np.ndarray) -> np.ndarray:
    """Each part's density (..., parts), from the components c and z in the last axis."""
    c, z = components[..., :1], components[..., 1:]
    return np.asarray(np.exp(_ALONG * (c - 1) - _ACROSS / 2 * z**2))


@cache
def _weights() -> np.ndarray:
    """The parts' shares over their shapes' means, so that an isotropic density is 1."""
    # The shapes are even in z and in longitude, so a quarter of the sky gives their means. Even
    # steps in those two are equal areas.
    middles = (np.arange(_MEAN_STEPS) + 0.5) / _MEAN_STEPS
    means = _shapes(_components(middles, np.pi * middles)).mean(axis=(0, 1))
    return np.asarray(_SHARES / means)

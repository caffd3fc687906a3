"""How a binary's orientation must follow its sky, for a constellation to see the same wave.

In long waves a constellation measures two complex amplitudes of the 22 harmonic: those of the two
circular polarisations about its own normal. Their ratio fixes two of the four angles. Unless motion
or higher harmonics fix the others, the posterior lies on that thin, curved surface.

Angles are rows of the longitude, the latitude, the inclination and the polarisation, in the
constellation's frame. With w = cot^4(inclination / 2) exp(4 i polarisation), and t = tan^4 of half
the angle from the normal, the ratio is exp(-4 i longitude) (t + w) / (1 + t w).
"""

import numpy as np

from gputdi.inference.sampling.proposals import Proposal


@np.errstate(all="ignore")
def with_the_same_ratio(old: np.ndarray, skies: np.ndarray) -> Proposal:
    """The angles (n, 4) at new skies (n, 2), with the log of that map's Jacobian determinant."""
    longitude, latitude, inclination, polarization = old.T
    w = np.exp(4j * polarization) / np.tan(inclination / 2) ** 4
    t, new_t = _tangent(latitude), _tangent(skies[:, 1])
    turned_ratio = np.exp(4j * (skies[:, 0] - longitude)) * (t + w) / (1 + t * w)
    new_w = (turned_ratio - new_t) / (1 - new_t * turned_ratio)

    new_inclination = 2 * np.arctan(np.abs(new_w) ** -0.25)
    # Of the polarisations that give new_w, the nearest is taken, and so is taken on the way back.
    new_polarization = polarization + np.angle(new_w / w) / 4
    new = np.column_stack([skies, new_inclination, new_polarization])
    log_jacobian = _log_area(new_inclination, new_t, new_w) - _log_area(inclination, t, w)
    # A sky in the plane shows only one polarisation, so no orientation need suit it.
    is_sound = np.isfinite(log_jacobian) & np.isfinite(new).all(axis=1)
    return Proposal(
        np.where(is_sound[:, None], new, old), np.where(is_sound, log_jacobian, -np.inf)
    )


def _tangent(latitude: np.ndarray) -> np.ndarray:
    return np.asarray(np.tan(np.pi / 4 - latitude / 2) ** 4)


def _log_area(inclination: np.ndarray, t: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The log of the area in inclination and polarisation that a unit area of the ratio covers."""
    in_w = np.abs(1 + t * w) ** 4 / (1 - t**2) ** 2
    return np.asarray(np.log(np.sin(inclination) * in_w / np.abs(w) ** 2))

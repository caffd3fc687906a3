"""Directions on the sky, and the two frames that orbit files use."""

import math
from dataclasses import dataclass

import numpy as np

from gputdi.errors import InputError
from gputdi.ground.checks import finite_number

FRAMES = ("ecliptic", "icrs")
_OBLIQUITY = math.radians(84381.406 / 3600)


def check_frame(frame: str) -> None:
    if frame not in FRAMES:
        raise InputError(f"unknown frame {frame!r}: use one of {', '.join(FRAMES)}")


@dataclass(frozen=True)
class Sky:
    """Where a source is, in radians. In the frame "icrs" these are right ascension and declination.

    The frame also fixes the polarisation axes: u points west and v north.
    """

    longitude: float
    latitude: float
    frame: str = "ecliptic"

    def __post_init__(self) -> None:
        finite_number("the longitude", self.longitude)
        check_frame(self.frame)
        if abs(finite_number("the latitude", self.latitude)) > math.pi / 2 + 1e-4:
            raise InputError(f"a latitude lies from -pi/2 to pi/2 radians, not at {self.latitude}")


def wave_axes(longitude: np.ndarray | float, latitude: np.ndarray | float) -> np.ndarray:
    """The direction of travel k and the polarisation axes u and v, as (3, ..., xyz)."""
    a, b = np.broadcast_arrays(longitude, latitude)
    axes = (
        (-np.cos(b) * np.cos(a), -np.cos(b) * np.sin(a), -np.sin(b)),
        (np.sin(a), -np.cos(a), np.zeros(a.shape)),
        (-np.sin(b) * np.cos(a), -np.sin(b) * np.sin(a), np.cos(b)),
    )
    return np.moveaxis(np.array(axes), 1, -1)


def axes_in(frame: str, sky: Sky) -> np.ndarray:
    """A source's k, u and v, in the coordinates of `frame`."""
    angle = _OBLIQUITY * (FRAMES.index(frame) - FRAMES.index(sky.frame))
    cosine, sine = math.cos(angle), math.sin(angle)
    rotation = np.array([[1, 0, 0], [0, cosine, sine], [0, -sine, cosine]])
    return wave_axes(sky.longitude, sky.latitude) @ rotation

"""The coordinates in which a merger's fit moves, and the symmetries of its posterior."""

import math

import numpy as np

from gputdi.inference.priors import Priors
from gputdi.inference.sources.merger.parameters import (
    DISTANCE,
    INCLINATION,
    LATITUDE,
    LIGHT_TIME,
    LOGARITHMIC,
    LONGITUDE,
    MASS1,
    MASS2,
    PHASE,
    POLARIZATION,
    TIME,
)
from gputdi.model.orbits import SPEED_OF_LIGHT, Orbits, unchecked_positions
from gputdi.model.orbits.span import within_span
from gputdi.model.sky import rotation, wave_axes
from gputdi.model.sources.black_holes import LARGEST_MASS_RATIO

# Where the masses are mixed, a point holds these in their columns.
LN_CHIRP_MASS = MASS1
LN_MASS_RATIO = MASS2
# The masses are mixed if they have the same prior, and that spans at least this factor.
_WIDE_MASSES = 1e4
# A logarithm is clipped to this size, so that a wild step of a fit does not overflow.
_LARGEST_LOGARITHM = 99


class Chart:
    """Coordinates in which the posterior is close to a Gaussian, and the priors keep their shape.

    A point has the columns of the values. The masses become the logarithms of the chirp mass and
    the mass ratio, the distance its logarithm, and the merger time that at the constellation,
    counted from `time`. Under `priors` that limit a mass or fix the time, those keep their axes.
    `time` is in seconds, and `frame` is that of the sky's angles.
    """

    def __init__(
        self, orbits: Orbits, time: float, frame: str, priors: Priors | None = None
    ) -> None:
        self.time = time
        self._priors = priors
        positions = unchecked_positions(orbits, within_span(orbits, [time]))[:, 0]
        # (spacecraft, xyz), in light seconds.
        self._spacecraft = positions @ rotation(orbits.frame, frame) / SPEED_OF_LIGHT
        self.mixes_masses = True
        # The place whose time the chart counts, in light seconds.
        self._observer = self._spacecraft.mean(axis=0).tolist()
        if priors is not None:
            # A narrow or a separate prior on a mass is no box in chirp mass and mass ratio.
            low, high = priors.bounds[MASS1]
            is_alike = np.array_equal(priors.bounds[MASS1], priors.bounds[MASS2])
            self.mixes_masses = bool(is_alike and high >= _WIDE_MASSES * low)
            if TIME not in priors.free:
                # The time is fixed at the barycentre. Anywhere else it would vary with the sky.
                self._observer = [0.0, 0.0, 0.0]

    @property
    def priors(self) -> Priors:
        """The priors, of a chart that was given some."""
        assert self._priors
        return self._priors

    @property
    def limits(self) -> np.ndarray:
        """The low and high limits (11, 2) of a box in the coordinates that stands for the priors.

        Where the masses are mixed, the chirp mass takes the limits of mass1. So a point within the
        box may have values beyond the priors, which the caller must check.
        """
        limits = self.priors.limits
        limits[LOGARITHMIC] = np.log(limits[LOGARITHMIC])
        if self.mixes_masses:
            limits[LN_MASS_RATIO] = 0.0, math.log(LARGEST_MASS_RATIO)
        is_off_the_barycentre = any(self._observer)
        if is_off_the_barycentre:
            # The prior is at the barycentre, and the delay from there may be up to this long.
            limits[TIME] += -LIGHT_TIME, LIGHT_TIME
        limits[TIME] -= self.time
        return limits

    def points(self, values: np.ndarray) -> np.ndarray:
        """From values (..., 11) to coordinates."""
        points = values.copy()
        ln_mass1 = np.log(values[..., MASS1])
        ln_mass2 = np.log(values[..., MASS2])
        if self.mixes_masses:
            # The chirp mass is (m1 m2)^(3/5) / (m1 + m2)^(1/5).
            ln_total = np.log(values[..., MASS1] + values[..., MASS2])
            points[..., LN_CHIRP_MASS] = 0.6 * (ln_mass1 + ln_mass2) - 0.2 * ln_total
            points[..., LN_MASS_RATIO] = ln_mass1 - ln_mass2
        else:
            points[..., MASS1] = ln_mass1
            points[..., MASS2] = ln_mass2
        points[..., DISTANCE] = np.log(values[..., DISTANCE])
        points[..., TIME] += self._delay(values) - self.time
        return points

    def values(self, points: np.ndarray) -> np.ndarray:
        """From coordinates (..., 11) to values: the inverse of `points`."""
        values = points.copy()
        values[..., LOGARITHMIC] = np.exp(
            np.clip(points[..., LOGARITHMIC], -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
        )
        if self.mixes_masses:
            # These columns now hold the exponentials, and are about to be overwritten.
            chirp_mass = values[..., LN_CHIRP_MASS].copy()
            ratio = values[..., LN_MASS_RATIO].copy()
            values[..., MASS2] = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6
            values[..., MASS1] = values[..., MASS2] * ratio
        values[..., TIME] += self.time - self._delay(points)
        return values

    def arrival(self, values: np.ndarray) -> float:
        """The time in seconds at which one merger shows at the chart's observer."""
        return float(self.time + self.points(values)[TIME])

    def constellation_axes(self) -> np.ndarray:
        """Three unit vectors, as rows: along an arm, across it in the plane, and the normal."""
        first, second, third = self._spacecraft
        normal = np.cross(second - first, third - first)
        axes = np.array([second - first, np.cross(normal, second - first), normal])
        return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))

    def sky_images(self, point: np.ndarray) -> np.ndarray:
        """The points (8, 11) that a constellation at rest cannot tell from this one in long waves.

        They are four quarter turns about its normal, each followed by its mirror image in the
        constellation's plane. The first is the point itself.
        """
        normal = self.constellation_axes()[2]
        # Three matrices: the projection on the normal, Rodrigues' rotation, and the reflection.
        along_normal = np.outer(normal, normal)
        quarter_turn = along_normal + np.cross(normal, np.eye(3))
        mirror = np.eye(3) - 2 * along_normal

        images = []
        for turns in range(4):
            turn = np.linalg.matrix_power(quarter_turn, turns)
            direct = turned(point, turn)
            mirrored = turned(point, turn @ mirror)
            mirrored[INCLINATION] = math.pi - point[INCLINATION]
            for image in (direct, mirrored):
                # A quarter turn changes the response's sign, and so does one of the polarisation.
                image[POLARIZATION] += turns * math.pi / 2
                images.append(image)
        return np.array(images)

    def _delay(self, values: np.ndarray) -> np.ndarray:
        """The seconds by which the wave reaches the observer after the barycentre.

        Only the sky is read, which values (..., 11) and points have alike.
        """
        x, y, z = self._observer
        longitude = values[..., LONGITUDE]
        latitude = values[..., LATITUDE]
        in_plane = x * np.cos(longitude) + y * np.sin(longitude)
        return np.asarray(-np.cos(latitude) * in_plane - z * np.sin(latitude))


def phase_images(point: np.ndarray) -> np.ndarray:
    """The points (4, 11) with this one's 22 harmonic, which only the higher ones tell apart.

    A quarter turn of the polarisation changes that harmonic's sign, and so does one of the phase.
    """
    images = np.tile(point, (4, 1))
    quarter_turns = np.pi / 2 * np.arange(4)
    images[:, [POLARIZATION, PHASE]] += quarter_turns[:, None]
    return images


def turned(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Points (..., 11) with sky and polarisation's axis turned or mirrored by a matrix (3, 3).

    The polarisation is the angle of that axis from u towards v, which both depend on the sky.
    """
    travel, u, v = wave_axes(points[..., LONGITUDE], points[..., LATITUDE])
    polarization = points[..., POLARIZATION, None]
    axis = (np.cos(polarization) * u + np.sin(polarization) * v) @ matrix
    x, y, z = np.moveaxis(-travel @ matrix, -1, 0)  # towards the images' sources
    images = points.copy()
    images[..., LONGITUDE] = np.arctan2(y, x)
    images[..., LATITUDE] = np.arcsin(np.clip(z, -1, 1))
    _, along_u, along_v = np.vecdot(wave_axes(images[..., LONGITUDE], images[..., LATITUDE]), axis)
    images[..., POLARIZATION] = np.arctan2(along_v, along_u)
    return images

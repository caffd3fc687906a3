"""Orbits in closed form, sampled over one year."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.model.sky import wave_axes

SPEED_OF_LIGHT = 299792458.0
ASTRONOMICAL_UNIT = 149597870700.0
SOLAR_GM = 1.32712440041e20
RECEIVERS = [int(link[0]) - 1 for link in LINKS]
SENDERS = [int(link[1]) - 1 for link in LINKS]
_YEAR = 2 * math.pi * math.sqrt(ASTRONOMICAL_UNIT**3 / SOLAR_GM)
# The samples of an orbit about the Sun.
_KNOTS_IN_A_YEAR = 512
# The samples of each turn about the Earth.
_KNOTS_IN_A_TURN = 64
# A harmonic of the light times is real if it is so many times the typical one.
_ABOVE_ROUNDING = 20.0
# The Earth's longitude at time 0, when LISA, 20 degrees behind it, is at 0.
_EARTH = math.radians(20)
# 3.65 days each, which lets the orbit repeat after a year.
_TIANQIN_TURNS = 100
_TIANQIN_NORMAL = math.radians(120.5), math.radians(-4.7)

# From a spacecraft's number and n times to shape (n, xyz), in metres.
Position = Callable[[int, np.ndarray], np.ndarray]
Samples = tuple[np.ndarray, np.ndarray, np.ndarray]


def cartwheel(arm_length: float, longitude: float) -> Samples:
    """Times, positions and light times of a triangle that starts at this ecliptic longitude."""
    return _year_of(partial(_kepler_position, arm_length, longitude), _KNOTS_IN_A_YEAR)


def geocentric(arm_length: float) -> Samples:
    """Sample a circle about the Earth in TianQin's fixed plane."""
    _, west, north = wave_axes(*_TIANQIN_NORMAL)

    def position(spacecraft: int, times: np.ndarray) -> np.ndarray:
        earth = _EARTH + 2 * math.pi * times / _YEAR
        angle = 2 * math.pi * (_TIANQIN_TURNS * times / _YEAR + spacecraft / 3)
        circle = np.outer(np.cos(angle), west) + np.outer(np.sin(angle), north)
        centre = np.stack([np.cos(earth), np.sin(earth), 0 * earth], axis=-1)
        return ASTRONOMICAL_UNIT * centre + arm_length / math.sqrt(3) * circle

    times, positions, light_times = _year_of(position, _TIANQIN_TURNS * _KNOTS_IN_A_TURN)
    return times, positions, _without_rounding(light_times)


def _without_rounding(light_times: np.ndarray) -> np.ndarray:
    """A year's light times without the harmonics that hold only the positions' rounding.

    That is 1e-13 s at each knot. Between knots an hour apart, its Doppler shift would lie in the
    band, far above TianQin's noise.
    """
    mean = light_times.mean(axis=0)
    harmonics = np.fft.rfft(light_times[:-1] - mean, axis=0)
    is_real = np.abs(harmonics) > _ABOVE_ROUNDING * np.median(np.abs(harmonics))
    is_real[0] = True
    smooth = np.fft.irfft(harmonics * is_real, len(light_times) - 1, axis=0)
    return np.asarray(mean + np.vstack([smooth, smooth[:1]]))


def solved_light_times(position: Position, times: np.ndarray, shapiro: bool = False) -> np.ndarray:
    """Light times at reception, as (n, 6). `shapiro` adds the delay by a Sun at the origin."""
    light_times = np.zeros((times.size, 6))
    for link, (receiver, sender) in enumerate(zip(RECEIVERS, SENDERS, strict=True)):
        received = position(receiver, times)
        # Each round gains a factor v/c of 1e-4.
        for _ in range(5):
            emitted = position(sender, times - light_times[:, link])
            distance = np.linalg.norm(received - emitted, axis=-1)
            light_times[:, link] = distance / SPEED_OF_LIGHT
        if shapiro:
            radii = np.linalg.norm([received, emitted], axis=-1).sum(axis=0)
            stretch = np.log((radii + distance) / (radii - distance))
            light_times[:, link] += 2 * SOLAR_GM / SPEED_OF_LIGHT**3 * stretch
    return light_times


def _year_of(position: Position, knots: int) -> Samples:
    times = np.linspace(0, _YEAR, knots + 1)
    positions = np.stack([position(n, times) for n in range(3)], axis=1)
    light_times = solved_light_times(position, times)
    positions[-1], light_times[-1] = positions[0], light_times[0]
    return times, positions, light_times


def _kepler_position(
    arm_length: float, longitude: float, spacecraft: int, times: np.ndarray
) -> np.ndarray:
    alpha = arm_length / (2 * ASTRONOMICAL_UNIT)
    # Tilting the plane a little past 60 degrees makes the arms flex least.
    tilt = math.pi / 3 + 5 / 8 * alpha
    radius = 2 * alpha / math.sqrt(3)
    eccentricity = math.sqrt(1 + 2 * radius * math.cos(tilt) + radius**2) - 1
    inclination = math.atan2(radius * math.sin(tilt), 1 + radius * math.cos(tilt))
    node = 2 * math.pi * spacecraft / 3
    anomaly = mean_anomaly = 2 * math.pi * times / _YEAR - node
    for _ in range(8):
        error = anomaly - eccentricity * np.sin(anomaly) - mean_anomaly
        anomaly = anomaly - error / (1 - eccentricity * np.cos(anomaly))
    along = np.cos(anomaly) - eccentricity
    across = math.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    in_ecliptic = (along * math.cos(inclination) + 1j * across) * np.exp(1j * (node + longitude))
    height = -along * math.sin(inclination)
    return ASTRONOMICAL_UNIT * np.stack([in_ecliptic.real, in_ecliptic.imag, height], axis=-1)

"""Sequential Monte Carlo: takes a cloud of points from one distribution to another."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

# From points (n, axes) to the logs of two densities, as (2, n). A point outside has -inf in both.
Densities: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Each step keeps this share of the points' effective number.
_KEPT = 0.5
_MOVES = 4
# The moves' steps range over this factor, since the cloud may be curved or in parts.
_STEP_RANGE = 8.0


class Cloud(NamedTuple):
    """Points of a distribution, with the log of its integral over that of the one before."""

    points: np.ndarray
    logs: np.ndarray  # as `Densities` gives them
    log_ratio: float
    acceptance: float


def tempered(densities: Densities, points: np.ndarray, random: np.random.Generator) -> Cloud:
    """From points of the first density to points of the second. That may be zero at some."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    logs = densities(points)
    is_inside = np.isfinite(logs[1])
    if is_inside.sum() <= 2 * points.shape[1]:
        return Cloud(points, logs, -np.inf, 0.0)
    rows = random.choice(np.flatnonzero(is_inside), len(points)) if not is_inside.all() else ...
    cloud, share = Cloud(points[rows], logs[:, rows], float(np.log(is_inside.mean())), 0.0), 0.0
    while share < 1:
        gains = cloud.logs[1] - cloud.logs[0]

        def surplus(step: float, gains: np.ndarray = gains) -> float:
            effective = 2 * logsumexp(step * gains) - logsumexp(2 * step * gains)
            return float(effective - np.log(_KEPT * gains.size))

        step = 1 - share if surplus(1 - share) > 0 else brentq(surplus, 0, 1 - share, xtol=1e-14)
        share, total = 1.0 if step == 1 - share else share + step, logsumexp(step * gains)
        bounds = np.cumsum(np.exp(step * gains - total))
        rows = np.searchsorted(bounds[:-1], (np.arange(gains.size) + random.random()) / gains.size)
        log_ratio = cloud.log_ratio + total - np.log(gains.size)
        cloud = Cloud(cloud.points[rows], cloud.logs[:, rows], log_ratio, 0.0)
        cloud = evolved(densities, cloud, share, _MOVES, random)
    return cloud


def evolved(
    densities: Densities, cloud: Cloud, share: float, count: int, random: np.random.Generator
) -> Cloud:
    """So many moves of differential evolution, at this share of the way to the second density."""
    points, logs = cloud.points.copy(), cloud.logs.copy()
    (n, axes), accepted = points.shape, 0.0
    for _ in range(count):
        first, second = cloud.points[random.integers(n, size=(2, n))]
        scales = 2.4 / (2 * axes) ** 0.5 * _STEP_RANGE ** -random.random((n, 1))
        proposed = points + scales * (first - second)
        new = densities(proposed)
        is_inside = np.isfinite(new[1])
        change = np.array([1 - share, share]) @ np.where(is_inside, new - logs, 0.0)
        is_taken = is_inside & (np.log(random.random(n)) < change)
        points[is_taken], logs[:, is_taken] = proposed[is_taken], new[:, is_taken]
        accepted += is_taken.mean() / count
    return Cloud(points, logs, cloud.log_ratio, accepted)

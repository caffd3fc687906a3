"""Where in a window a further binary may lie.

Where the grid of skies and drifts is small, the F-statistic is computed on all of it. Elsewhere a
semi-coherent search adds the powers of a few segments along coarse tracks, and the F-statistic
follows up its peaks.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gputdi.inference.binary_band import centre_path
from gputdi.inference.search.catalogue.setting import Setting
from gputdi.inference.search.catalogue.window import Span, Window
from gputdi.inference.search.f_statistic import (
    DRIFT_STEP,
    matched_filters,
    one_in_each_cell,
    sky_grid,
    statistic_by_bin,
)
from gputdi.inference.search.galaxy_prior import GALACTIC_CENTRE
from gputdi.model.sky import wave_axes
from gputdi.utils.arrays import Array, moved, to_host
from gputdi.utils.fourier import fft, ifft, summed_powers

# In noise, the grid would pass the threshold this often in each bin.
_FALSE_PEAKS = 3e-7
# Fainter entries would mostly be blends of the foreground's binaries.
_LEAST_SNR = 7.0
# The grid's nearest point keeps this share of a binary's statistic, or more.
GRID_SHARE = 0.7
# From so many skies times drifts on, the search is semi-coherent, with so many segments.
_SEGMENTS = {3000: 4, 30_000: 8, 700_000: 16}
# Above this SNR a binary shows in the plain power. A search for such binaries turns semi-coherent
# at half the grid sizes in `_SEGMENTS`.
SHOWS_IN_POWER = 9.0
# A semi-coherent peak is followed up on so many points.
_FOLLOWED_POINTS = 64
# Windows share a sky grid, and a bank of filters, if their frequencies agree to these shares.
_GRID_BLOCK = 0.05
_BANK_BLOCK = 0.01
# A peak's starts lie within so many half bins of it.
_NEAR = 12
# The bulge's radius, in radians.
_BULGE = 0.3
# In Hz. Above this, binaries are too few to blend.
CROWDED_BELOW = 11e-3
_WHOLE_SKY = np.array([[0, 2 * np.pi], [-np.pi / 2, np.pi / 2]])
_SPREAD_SKIES = 40
# Complex values that are transformed at a time: on a processor what its cache holds.
_VALUES_AT_ONCE = {"cuda": 1 << 20, "cpu": 1 << 15, "numpy": 1 << 15}


class _Grid(NamedTuple):
    """The skies for one frequency, and the Doppler shift that each gives, in bins."""

    skies: np.ndarray  # (n, 2)
    toward: np.ndarray  # (n, xyz)
    tracks: np.ndarray  # (n, 2): coordinates whose distances are rms differences of the shift
    slopes: np.ndarray  # (n,): the drift that the shift mimics, which `tracks` leaves out
    bulge: np.ndarray  # (m, 2): the skies near the Galactic centre


class Peak(NamedTuple):
    """The F-statistic at a peak of a grid, and the best few values near it, as (n, 8)."""

    height: float
    starts: np.ndarray


class Searcher:
    """Searches the windows of one record, and keeps the grids and filters that they share."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._values_at_once = _VALUES_AT_ONCE[setting.backend]
        self._banks = dict[tuple[int, int, bool], Array]()
        self._grid_of: Callable[[int], _Grid] = lru_cache(4)(self._new_grid)

    def threshold(self, k: float) -> float:
        """The least SNR of an entry at the bin k. It rises with the templates that a bin has."""
        from scipy.special import chdtri

        return max(math.sqrt(chdtri(4, _FALSE_PEAKS / (2 * self._templates(k)))), _LEAST_SNR)

    def peaks(
        self, window: Window, rest: Array, span: Span, least: float, most: int
    ) -> Iterator[tuple[float, Peak]]:
        """The bins and peaks within a span of bins that may reach the SNR `least`, highest first.

        Each is the highest within a binary's width.
        """
        from scipy.ndimage import maximum_filter1d

        segments = self._segments(window, least)
        grid = self._grid(window.centre)
        if segments > 1:
            table, drifts, skies = self._stacked_powers(window, rest, segments)
            bins = window.first + np.arange(table.shape[1]) * (segments / 2)
            # The noise has a gamma distribution with this mean, and a binary adds half its power.
            mean = 2 * len(rest) * segments
            limit = mean + max(least**2 / 2, 6 * math.sqrt(mean) + 8)
        else:
            drifts = _drifts(window, DRIFT_STEP)
            skies = np.arange(len(grid.skies))
            room = _NEAR / 2 if most == 1 else window.half_width
            wider = span[0] - room, span[1] + room
            table, bins = self._statistics(window, rest, False, drifts, wider)
            limit = GRID_SHARE * least**2
        best = to_host(table.max(axis=0))
        inside = (bins >= span[0]) & (bins < span[1])
        best = best * inside if most == 1 else best
        width = int(4 * window.half_width / segments) | 1
        tops = np.flatnonzero((best == maximum_filter1d(best, width)) & (best > limit) & inside)
        for top in tops[np.argsort(-best[tops])][:most].tolist():
            if segments > 1:
                sky, drift = divmod(int(table[:, top].argmax()), drifts.size)
                peak = self._followed(
                    window, rest, (bins[top], drifts[drift], skies[sky]), segments
                )
            else:
                near = slice(max(top - _NEAR, 0), top + _NEAR + 1)
                peak = self._best(table[:, near], bins[near], drifts, grid.skies, 3)
            if peak.height > GRID_SHARE * least**2:
                yield bins[top], peak

    def in_the_bulge(self, window: Window, rest: Array, span: Span) -> Peak:
        """The highest peak near the Galactic centre, for common drifts, within a span of bins."""
        top = window.top_drift
        drifts = np.arange(min(0.2 * top, DRIFT_STEP / 2 + 0.05 * top), 0.45 * top, DRIFT_STEP)
        table, bins = self._statistics(window, rest, True, drifts, span)
        return self._best(table, bins, drifts, self._grid(window.centre).bulge, 2)

    def all_over_the_sky(self, window: Window, values: np.ndarray) -> np.ndarray:
        """A binary (8,) moved to evenly spread skies, with the frequency that it shows held."""
        numbers = np.arange(_SPREAD_SKIES) + 0.5
        longitudes = math.pi * (1 + math.sqrt(5)) * numbers % (2 * math.pi)  # Fibonacci's lattice
        skies = np.column_stack([longitudes, np.arcsin(2 * numbers / _SPREAD_SKIES - 1)])
        toward = -wave_axes(*np.vstack([values[3:5], skies]).T)[0]
        cycles = self._doppler_cycles(window, toward, window.points)
        own, *others = cycles[:, -1] - cycles[:, 0]
        bins = self._setting.middle_bins(values) + own - np.array(others)
        return self._setting.values_at(bins, 0.375 * window.top_drift, skies)

    def _best(
        self, table: Array, bins: np.ndarray, drifts: np.ndarray, skies: np.ndarray, count: int
    ) -> Peak:
        """The best rows of a table of the statistic, whose shape is (skies * drifts, bins)."""
        heights = to_host(table.max(axis=1))
        rows = np.argsort(-heights)[:count]
        columns = to_host(table[moved(rows, self._setting.xp)].argmax(axis=1))
        sky, drift = np.divmod(rows, drifts.size)
        return Peak(
            float(heights.max()), self._setting.values_at(bins[columns], drifts[drift], skies[sky])
        )

    def _templates(self, k: float) -> int:
        return len(self._grid(k).skies) * _drift_count(self._setting.top_drift(k), DRIFT_STEP)

    def _segments(self, window: Window, least: float) -> int:
        size = self._templates(window.centre) * (2 if least > SHOWS_IN_POWER else 1)
        wanted = max([1] + [count for start, count in _SEGMENTS.items() if size >= start])
        # Arms that turn within a segment, as TianQin's do, spread its power over too many bins.
        return wanted if self._setting.antenna_width(0.0) < _FOLLOWED_POINTS / 4 else 1

    def _grid(self, k: float) -> _Grid:
        return self._grid_of(round(math.log(k) / _GRID_BLOCK))

    def _new_grid(self, block: int) -> _Grid:
        plan = self._setting.plan(_FOLLOWED_POINTS)
        k = math.exp(block * _GRID_BLOCK)
        skies = sky_grid(plan, k, _WHOLE_SKY)
        shares = np.linspace(0, 1, 64)
        shifts = np.gradient(centre_path(plan, shares), shares, axis=0) * (k / plan.duration)
        line = np.polyfit(shares, shifts, 1)
        rest = shifts - np.vander(shares, 2) @ line
        powers, axes = np.linalg.eigh(rest.T @ rest / shares.size)
        toward = -wave_axes(*skies.T)[0]
        tracks = toward @ axes[:, 1:] * np.sqrt(np.abs(powers[1:]))
        return _Grid(skies, toward, tracks, toward @ line[0], skies[_is_in_the_bulge(toward)])

    def _statistics(
        self, window: Window, rest: Array, is_bulge: bool, drifts: np.ndarray, span: Span
    ) -> tuple[Array, np.ndarray]:
        """The F-statistic on the whole sky or in the bulge, and its half bins within a span.

        Its shape is (skies * drifts, half bins).
        """
        xp = self._setting.xp
        grid = self._grid(window.centre)
        size = 2 * window.points
        key = (
            round(math.log(window.centre) / _BANK_BLOCK),
            len(grid.skies) * window.points,
            is_bulge,
        )
        at_once = max(self._values_at_once // (rest.size * drifts.size), 1)
        if key not in self._banks:
            self._banks = dict(_small(self._banks))
            values = self._setting.values_at(
                window.centre, 0.0, grid.bulge if is_bulge else grid.skies
            )
            centred = dataclasses.replace(window.band, first=window.centre)
            parts = np.array_split(values, len(values) * rest.size // self._values_at_once + 1)
            self._banks[key] = xp.concatenate([matched_filters(centred, part) for part in parts])
        bank = self._banks[key]
        chirps = _chirps(drifts, window.points, xp)
        first, last = (min(max(int(2 * (k - window.first)), 0), size - 1) for k in span)
        wanted = slice(first, max(last, first) + 1)
        parts = [
            statistic_by_bin(bank[k : k + at_once], rest, chirps, size, wanted)
            for k in range(0, len(bank), at_once)
        ]
        bins = window.first + np.arange(wanted.start, wanted.stop) / 2
        return xp.concatenate(parts).reshape(-1, bins.size), bins

    def _stacked_powers(
        self, window: Window, rest: Array, segments: int
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """The segments' summed powers as (skies * drifts, frequencies), the drifts and skies."""
        xp = self._setting.xp
        grid = self._grid(window.centre)
        size = 2 * window.points // segments
        skies = one_in_each_cell(grid.tracks / (segments / 2))
        drifts = _drifts(window, segments / 2 * math.sqrt(12))
        unshifted = _turned(-self._doppler_cycles(window, grid.toward[skies], window.points), xp)
        unshifted = unshifted.reshape(skies.size, 1, segments, -1)
        at_once = max(self._values_at_once // rest.size, 1)
        table = xp.empty((skies.size, drifts.size, size), np.float32)
        data = rest.astype(np.complex64)
        for column, chirp in enumerate(_chirps(drifts, window.points, xp)):
            chirped = (data * chirp).reshape(len(rest), segments, -1)
            for part in (slice(k, k + at_once) for k in range(0, skies.size, at_once)):
                powers = summed_powers(unshifted[part], chirped, size)
                table[part, column] = powers.sum(axis=1)
        return table.reshape(-1, size) * (segments / window.points), drifts, skies

    def _followed(
        self, window: Window, rest: Array, track: tuple[float, float, int], segments: int
    ) -> Peak:
        """The F-statistic near a coarse track, which is a bin, a drift and the number of a sky."""
        k, drift, sky = track
        xp = self._setting.xp
        grid = self._grid(window.centre)
        near = np.linalg.norm(grid.tracks - grid.tracks[sky], axis=1) < math.hypot(
            segments / 2, 1.5
        )
        stride = window.points // _FOLLOWED_POINTS
        shares = np.arange(window.points) / window.points - 0.5
        cycles = (k - window.first) * shares + drift * shares**2 / 2
        cycles += self._doppler_cycles(window, grid.toward[[sky]], window.points)[0]
        carrier = moved(np.exp(2j * np.pi * cycles), xp)
        spectrum = fft(rest * carrier.conj())
        half = _FOLLOWED_POINTS // 2
        slow = ifft(xp.concatenate([spectrum[:, :half], spectrum[:, -half:]], axis=1)) / math.sqrt(
            stride
        )
        coarse = dataclasses.replace(
            window.band,
            whitener=window.band.whitener[..., ::stride],
            data=slow * carrier[::stride],
            plan=self._setting.plan(_FOLLOWED_POINTS),
        )
        own_drifts = drift - (grid.slopes[near] - grid.slopes[sky])
        filters = matched_filters(coarse, self._setting.values_at(k, own_drifts, grid.skies[near]))
        drifts = DRIFT_STEP * np.arange(-segments - 1.0, segments + 2)
        offsets = np.arange(-2 * segments - 6, 2 * segments + 7)
        table = statistic_by_bin(
            filters, coarse.data, _chirps(drifts, _FOLLOWED_POINTS, xp), 2 * _FOLLOWED_POINTS
        )
        table = to_host(table)[..., offsets].reshape(len(filters), -1)
        rows = np.argsort(-table.max(axis=1))[:3]
        step, offset = np.divmod(table[rows].argmax(axis=1), offsets.size)
        starts = self._setting.values_at(
            k + offsets[offset] / 2, own_drifts[rows] + drifts[step], grid.skies[near][rows]
        )
        return Peak(float(table.max()), starts)

    def _doppler_cycles(self, window: Window, toward: np.ndarray, points: int) -> np.ndarray:
        """The phase that the orbit adds for these directions (n, xyz), as (n, points)."""
        paths = vars(self).setdefault("_paths", {})
        if points not in paths:
            paths[points] = centre_path(window.band.plan, np.arange(points) / points).T
        return np.asarray(toward @ paths[points] * (window.centre / self._setting.duration))


def _small(banks: dict[tuple[int, int, bool], Array]) -> list[tuple[tuple[int, int, bool], Array]]:
    """The latest banks that fit in 100 MB."""
    sizes = np.cumsum([bank.nbytes for bank in reversed(banks.values())])
    return list(banks.items())[len(banks) - int((sizes < 1e8).sum()) :]


def _is_in_the_bulge(toward: np.ndarray) -> np.ndarray:
    """Which directions (n, xyz) lie in the bulge. The four nearest always count."""
    cosines = toward @ -wave_axes(*GALACTIC_CENTRE)[0]
    return np.asarray(cosines >= min(math.cos(_BULGE), np.partition(cosines, -4)[-4]))


def _drift_count(top: float, step: float) -> int:
    return int(1.25 * top / step) + 1


def _drifts(window: Window, step: float) -> np.ndarray:
    """Even steps from minus a quarter of the top drift up to it."""
    count = _drift_count(window.top_drift, step)
    return 0.375 * window.top_drift + (np.arange(count) - (count - 1) / 2) * step


def _chirps(drifts: np.ndarray, points: int, xp: Any) -> Array:
    """What takes each drift out of a series about its middle, as (drifts, points)."""
    return _turned(-np.outer(drifts, (np.arange(points) / points - 0.5) ** 2 / 2), xp)


def _turned(cycles: np.ndarray, xp: Any) -> Array:
    """exp(2 pi i cycles), in single precision."""
    angles = (2 * np.pi * cycles).astype(np.float32)
    out = np.empty(cycles.shape, np.complex64)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return moved(out, xp)

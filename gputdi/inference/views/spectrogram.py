"""A wide view in cells of time and frequency: the check of its noise, and of a fit.

A time's duty is the mean square of the taper there: 1 with whole data, and 0 within a gap. A view's
`table` holds its whiteners on a grid of frequencies, which is coarser than its bins.
"""

import math
from collections.abc import Iterator

import numpy as np

from gputdi.inference.noise.check import NoiseCheck, NoiseRule, PowerRatio
from gputdi.inference.noise.covariance import Covariance
from gputdi.inference.residual import Residual
from gputdi.inference.views.wide import WideView, wide_view
from gputdi.spectra.between_lines import CellStatistics, measure_noise, median_level
from gputdi.utils.arrays import Array, moved, namespace, to_host
from gputdi.utils.fourier import ifft

# The record is cut into so many times, each of which takes one bin from a cell of frequency.
_TIMES = 64
# The Hann window over those bins makes two neighbouring times share their noise.
_STATISTICS = CellStatistics(segments_per_value=2.0, spill=0)
# A band of the check holds at least so many cells, in all its eigenchannels.
_LEAST_CELLS = 500
# It also spans at least this ratio of frequencies.
_LEAST_RATIO = 1.4
# The noise is checked at the times whose duty is at least this share of the best.
_GOOD_DUTY = 0.8
# In seconds: the foreground hardly changes over so long.
_SEASON = 20 * 86400.0
# A fit is checked at the times whose duty is at least this share of the best.
_FAIR_DUTY = 0.5
# Keeps a division by the duty finite within a gap.
_LEAST_DUTY = 1e-9
# A source lies in the fewest cells that hold this share of its power.
_SOURCE_SHARE = 0.99
# Noise that interpolation has lifted is sought in bands of this ratio, and of so many cells.
_FINE_RATIO = 1.1
_FINE_CELLS = 250
# A bin holds a line if it has so many times the noise's power. One bin of noise in 1e7 does.
_LINE = 16.0
# That noise is at least the level of so many neighbouring bins.
_NEIGHBOURS = 128
# A line's power is spread by a Gaussian whose width is this share of its frequency.
_LINE_SHARE = 0.03
# In Hz: the least such width, which keeps the whitening filter shorter than some hours.
_NARROWEST_LINE = 5e-5


def with_checked_noise(
    view: WideView,
    rule: NoiseRule,
    template: Array = 0.0,
    is_final: bool = True,
    time: float | None = None,
) -> tuple[WideView, NoiseCheck]:
    """Compare the noise model with the data less a whitened template, and scale it if need be.

    The final noise also holds the power of the lines in the data, which move a fit as noise does.
    Before a search an inspiral would pass for such lines. So a check that is not `is_final` leaves
    them out, and gives no warning. With a source's `time` in seconds, the level is that season's.
    """
    rest = view.data - template
    f, by_band = _noise_by_band(view, rest, time)
    ratios = [ratio for band in by_band for ratio in band]
    loudest_band = np.argmax([max(ratio.ratio for ratio in band) for band in by_band])
    factors, check = rule.checked(ratios, f"near {f[loudest_band]:.3g} Hz", warns=is_final)
    # A band that agrees with the model keeps it, since its own level is less sure.
    factors = np.where([ratio.differs for ratio in ratios], factors, 1.0)
    by_eigenchannel = factors.reshape(f.size, -1).T
    levels = _log_interpolated(view.table.f, f, by_eigenchannel)

    # A spectrum that the user gave gets no lines.
    if is_final and not rule.is_users:
        lines = _smoothed_lines(view, to_host(rest), levels)
        levels += lines
        check = check._replace(measured=check.measured or bool(lines.any()))
    # This is a further factor on the power, for what an earlier fit left unexplained.
    levels *= rule.widening
    if (levels != 1).any():
        view = view.with_noise(view.table.scaled(levels))
    return view, check._replace(freedom=math.inf)


def usable_wide_view(residual: Residual, noise: Covariance, highest: float) -> WideView:
    """The `wide_view` up to `highest` Hz, or as far as the data are at their noise floor."""
    return _below_lifted_noise(wide_view(residual, noise, highest), residual.surely_at_the_floor)


def _log_interpolated(grid: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Positive rows (n, f) at the frequencies `grid`, as power laws between neighbouring `f`."""
    return np.exp([np.interp(np.log(grid), np.log(f), np.log(row)) for row in rows])


def _below_lifted_noise(view: WideView, trusted: float) -> WideView:
    """The view without the frequencies at which interpolation has left laser noise in the data.

    That can happen above `trusted` Hz. It rises too steeply for any measured level to follow.
    """
    f, powers = _usable_cells(view, view.data)
    is_above = f > trusted
    if not is_above.any():
        return view
    # The power over the model's just below `trusted`, or the model's own if the data are quieter.
    # A short record has no cell there.
    usual = 1.0
    in_the_octave_below = ~is_above & (f > trusted / 2)
    if in_the_octave_below.any():
        just_below = measure_noise(powers[..., in_the_octave_below], _STATISTICS)
        usual = max(just_below.levels.mean(), usual)
    eigenchannels = len(powers)
    for band in _bands(f[is_above], _FINE_RATIO, _frequencies_for(_FINE_CELLS, powers)):
        measured = measure_noise(powers[..., is_above][..., band], _STATISTICS)
        excess = PowerRatio(measured.levels.mean() / usual, measured.freedom * eigenchannels)
        # `differs` means by more than a small tolerance and the ratio's own error, in either sense.
        if excess.ratio > 1 and excess.differs:
            # The rise may begin unseen in the band before, so that is dropped too.
            highest = max(f[is_above][band.start] / _FINE_RATIO, trusted)
            return view.with_noise(view.table.up_to(highest))
    return view


def power_left_by(view: WideView, template: Array) -> PowerRatio:
    """The power that a whitened template leaves in its own time and band, over the noise's.

    That is the mean over the template's loudest cells, which hold `_SOURCE_SHARE` of its power.
    Times that are mostly gap are left out, and the others are corrected for their duty.
    """
    own = _cell_powers(template)
    left = _cell_powers(view.data - template)
    duty = _duty(view, own.shape[-1])
    own = own * (duty > _FAIR_DUTY * duty.max())
    left = left / np.maximum(duty, _LEAST_DUTY)

    loudest_first = np.argsort(-own, axis=None)
    gathered = np.cumsum(own.ravel()[loudest_first])
    count = int(np.searchsorted(gathered, _SOURCE_SHARE * own.sum())) + 1
    cells = left.ravel()[loudest_first[:count]]
    freedom = 2 * cells.size / _STATISTICS.segments_per_value  # two for each complex value
    return PowerRatio(float(cells.mean()), freedom)


def _noise_by_band(
    view: WideView, whitened: Array, time: float | None
) -> tuple[np.ndarray, list[list[PowerRatio]]]:
    """The middle of each band in Hz, and each eigenchannel's power there over the model's."""
    f, powers = _usable_cells(view, whitened, time)
    middles = []
    ratios = []
    for band in _bands(f, _LEAST_RATIO, _frequencies_for(_LEAST_CELLS, powers)):
        measured = measure_noise(powers[..., band], _STATISTICS)
        ratios.append([PowerRatio(level, measured.freedom) for level in measured.levels.tolist()])
        middles.append(f[band].mean())
    return np.array(middles), ratios


def _frequencies_for(cells: int, powers: np.ndarray) -> int:
    """How many frequencies of the powers (eigenchannels, times, f) hold so many cells."""
    eigenchannels, times, _ = powers.shape
    return math.ceil(cells / (eigenchannels * times))


def _usable_cells(
    view: WideView, whitened: Array, time: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the powers (eigenchannels, times, f) at the times without gaps.

    With a `time` in seconds, only as many of those as make a season are taken, the nearest.
    """
    powers = _cell_powers(whitened)
    _, count, times = powers.shape
    duty = _duty(view, times)
    is_good = duty > _GOOD_DUTY * duty.max()
    if time is not None:
        start, fs, _ = view.sampling
        step = view.length / fs / times
        good = np.flatnonzero(is_good)
        nearest_first = good[np.argsort(np.abs(start + good * step - time))]
        is_good[nearest_first[math.ceil(_SEASON / step) :]] = False
    # A cell of frequency spans as many bins as there are times, and lies at its middle bin.
    f = view.f[times // 2 :: times][:count]
    return f, (powers[..., is_good] / duty[is_good]).swapaxes(1, 2)


def _smoothed_lines(view: WideView, whitened: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The power of the lines over the model's, spread smoothly, on the table's grid.

    `levels` are those of the noise on that grid, as (eigenchannels, f).
    """
    grid = view.table.f
    f = view.f
    duty = float((view.taper**2).sum()) / view.length
    powers = np.abs(whitened) ** 2 / (2 * duty)  # 1 in the model's noise
    is_line = _holds_a_line(powers.mean(axis=0), np.interp(f, grid, levels.mean(axis=0)))

    # Each line gets a Gaussian on the grid, whose area is that of one bin.
    widths = np.maximum(_LINE_SHARE * f[is_line], _NARROWEST_LINE)
    offsets = (grid - f[is_line, None]) / widths[:, None]
    bin_width = view.sampling.fs / view.length
    kernels = np.exp(-(offsets**2) / 2) * (bin_width / widths[:, None] / math.sqrt(2 * math.pi))
    return np.asarray(powers[:, is_line] @ kernels)


def _holds_a_line(powers: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Which bins' powers stand far above the noise's `levels`. Both are (bins,)."""
    # A transient's spectrum is smooth, so a line must stand out from its neighbours too.
    blocks = np.array_split(powers, max(powers.size // _NEIGHBOURS, 1))
    medians = [median_level(block, 0) for block in blocks]
    around = np.repeat(medians, [block.size for block in blocks])
    return np.asarray(powers > _LINE * np.maximum(around, levels))


def _bands(f: np.ndarray, least_ratio: float, least_count: int) -> Iterator[slice]:
    """Cut rising frequencies into bands, of which the last takes in a remainder.

    Each holds at least `least_count` of them, and ends at least `least_ratio` times its start.
    """
    first = 0
    while first < f.size:
        wide_enough = int(np.searchsorted(f, least_ratio * f[first]))
        last = max(wide_enough, first + least_count)
        if last + least_count > f.size:
            last = f.size
        yield slice(first, last)
        first = last


def _cell_powers(whitened: Array) -> np.ndarray:
    """The power in each cell, which is 1 in noise, as (eigenchannels, frequencies, times).

    The inverse transform of a group of neighbouring bins shows when in the record their power came.
    """
    eigenchannels, bins = whitened.shape
    times = min(_TIMES, bins)
    count = bins // times
    window = np.hanning(times + 2)[1:-1]  # without its two zeros
    # This undoes the inverse transform's 1 / times, and the whitened values' mean square of 2.
    window *= times / math.sqrt(2 * window @ window)
    groups = whitened[:, : count * times].reshape(eigenchannels, count, times)
    cells = ifft(groups * moved(window, namespace(whitened)))
    return np.abs(to_host(cells)) ** 2


def _duty(view: WideView, times: int) -> np.ndarray:
    """The taper's mean square in each of so many cells of time, as their window sees it."""
    squares = np.zeros(view.length)
    squares[: view.sampling.size] = to_host(view.taper) ** 2
    means = np.array([part.mean() for part in np.array_split(squares, times)])
    # A cell is centred on the start of its part, and so sees half of the part before.
    return np.asarray(means + np.roll(means, 1)) / 2

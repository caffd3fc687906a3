"""Reads two facts off the noise of a short stretch: the ranges' wraps, and proper time."""

import numpy as np

from gputdi.algebra.catalogue import combination
from gputdi.calibration.clocks import LEADS
from gputdi.calibration.least_squares import band_spectra
from gputdi.calibration.source import InMemory, ReadableRecord
from gputdi.engine.devices import host_backend
from gputdi.engine.evaluator import Evaluator
from gputdi.errors import InputError
from gputdi.records.measurements import Measurements, first_stream, streams_of, tables_of
from gputdi.utils.arrays import finite_runs, on_device
from gputdi.utils.intervals import Run

# A test of the wraps wants so many seconds without a gap.
_SECONDS = 8000.0
# It needs at least so many seconds.
SHORTEST_TEST = 1000.0
# It looks for them in so many places.
_TRIES = 5
_ORDER = 20
# What the second and the third clock's offsets add to each link's delay.
_LEADS = LEADS[:, 1:]
# The tops of the bands in Hz. Each must see an error that is under a radian, and leaves a smaller
# one.
_BANDS = 0.003, 0.01, 0.04, 0.16
# The Gauss-Newton steps in each band.
_ROUNDS = 4
# The seconds over which their slopes are taken.
_TRIAL = 1e-5
# If clock subtraction raises the power by more than this, there was no clock noise to subtract.
_NOISE_ADDED = 9
# An offset that is further than this share of a period from a whole wrap decides nothing.
_NEAR_A_WRAP = 0.2


def clean_stretch(source: ReadableRecord, span: Run) -> Measurements | None:
    """Some hours of a span without a gap, or None if none of a few tries finds enough."""
    fs = source.sampling.fs
    length = min(round(_SECONDS * fs), span[1] - span[0])
    for start in dict.fromkeys(np.linspace(span[0], span[1] - length, _TRIES).astype(int).tolist()):
        data = source.load(start, start + length)
        data = data.to("cpu") if on_device(first_stream(data)) else data
        runs = finite_runs(sum(sum(links.values()) for links in streams_of(data).values()))
        low, high = max(runs, key=lambda run: run[1] - run[0], default=(0, 0))
        if high - low > max(SHORTEST_TEST * fs, 512):
            return InMemory(data).load(low, high)
    return None


def is_in_proper_time(data: Measurements) -> bool:
    """Whether the carriers lack clock noise, which shows as subtraction adding noise."""
    before, after = (
        np.abs(_spectra([_michelson(data, clock)], data, 0.02)) ** 2 for clock in (False, True)
    )
    return bool(before.size and np.median(after / np.maximum(before, 1e-300)) > _NOISE_ADDED)


def clock_wraps(data: Measurements, period: float) -> np.ndarray | None:
    """The seconds to add to each delay for the laser noise to cancel: whole periods on two clocks.

    Orbits fix all else that is ambiguous. None if the data do not tell.
    """
    smooth = data.delays
    assert callable(smooth)

    def channels(offsets: np.ndarray) -> np.ndarray:
        shifted = data.replace(delays=lambda times: smooth(times) + (_LEADS @ offsets)[:, None])
        return _michelson(shifted, clock=False)

    offsets = np.zeros(2)
    try:
        for top in np.repeat(_BANDS, _ROUNDS):
            trials = [channels(offsets + step) for step in (0, *(_TRIAL * np.eye(2)))]
            here, *moved = _spectra(trials, data, top)
            if here.size >= 12:
                slopes = np.array([(each - here).ravel().view(float) / _TRIAL for each in moved])
                step = np.linalg.lstsq(slopes.T, -here.ravel().view(float), rcond=1e-6)[0]
                offsets += np.clip(step, -0.15 / top, 0.15 / top)
    except InputError:
        return None  # it ran off to offsets that are longer than the stretch
    wraps = np.round(offsets / period)
    return (
        _LEADS @ wraps * period if np.abs(offsets / period - wraps).max() < _NEAR_A_WRAP else None
    )


def _michelson(data: Measurements, clock: bool) -> np.ndarray:
    outputs = [(combination(name), False) for name in ("X2", "Y2", "Z2")]
    evaluator = Evaluator.planned(outputs, data, tables_of(data), clock, _ORDER)
    return np.array(evaluator(data, host_backend()))


def _spectra(results: list[np.ndarray], data: Measurements, top: float) -> np.ndarray:
    """Spectra in the two octaves below `top`, on the samples common to all: (results, 3, f)."""
    rows = np.vstack(results)
    if (kept := np.isfinite(rows).all(axis=0)).sum() < 64:
        raise InputError("the stretch is too short")
    spectra = band_spectra(list(rows[:, kept]), data, (top / 4, top))[1]
    return np.ascontiguousarray(spectra).reshape(len(results), 3, -1)

"""Surveys that read off the noise of a short stretch what a file does not say of itself."""

import numpy as np

from gputdi.algebra.catalogue import combination
from gputdi.engine.devices import host_backend
from gputdi.errors import InputError
from gputdi.ground.arrays import finite_runs
from gputdi.model.orbits import RECEIVERS, SENDERS
from gputdi.pipeline.stage import Block, InMemory, Source
from gputdi.pipeline.tdi import FormTDI
from gputdi.pipeline.whitening import band_spectra
from gputdi.records.measurements import Measurements, streams_of

_SECONDS, _SHORTEST, _TRIES = 8000.0, 1000.0, 5
_ORDER = 20
# What the second and the third clock's offsets add to each link's delay.
_LEADS = (np.eye(3)[RECEIVERS] - np.eye(3)[SENDERS])[:, 1:]
# The tops of the bands in Hz. Each must see an error that is under a radian, and leaves a smaller
# one.
_BANDS = 0.003, 0.01, 0.04, 0.16
_ROUNDS, _TRIAL = 4, 1e-5


def clean_stretch(source: Source) -> Measurements | None:
    """Some hours without a gap, or None if none of a few tries finds enough."""
    _, fs, size = source.sampling
    length = min(round(_SECONDS * fs), size)
    for start in dict.fromkeys(np.linspace(0, size - length, _TRIES).astype(int).tolist()):
        data = source.load(start, start + length)
        runs = finite_runs(sum(sum(links.values()) for links in streams_of(data).values()))
        low, high = max(runs, key=lambda run: run[1] - run[0], default=(0, 0))
        if high - low > max(_SHORTEST * fs, 512):
            return InMemory(data).load(low, high)
    return None


def is_in_proper_time(data: Measurements) -> bool:
    """There the carriers have no clock noise, and subtraction puts it in."""
    before, after = (
        np.abs(_spectra([_michelson(data, clock)], data, 0.02)) ** 2 for clock in (False, True)
    )
    return bool(before.size and np.median(after / np.maximum(before, 1e-300)) > 9)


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
    return _LEADS @ wraps * period if np.abs(offsets / period - wraps).max() < 0.2 else None


def _michelson(data: Measurements, clock: bool) -> np.ndarray:
    outputs = [(combination(name), False) for name in ("X2", "Y2", "Z2")]
    stage = FormTDI.planned(outputs, InMemory(data).overview(), clock, _ORDER)
    return np.array(stage(Block(0, data), host_backend()).rows)


def _spectra(results: list[np.ndarray], data: Measurements, top: float) -> np.ndarray:
    """On the samples that all results have, in two octaves below `top`, as (results, 3, f)."""
    rows = np.vstack(results)
    if (kept := np.isfinite(rows).all(axis=0)).sum() < 64:
        raise InputError("the stretch is too short")
    spectra = band_spectra(rows[:, kept], data, (top / 4, top))[1]
    return np.ascontiguousarray(spectra).reshape(len(results), 3, -1)

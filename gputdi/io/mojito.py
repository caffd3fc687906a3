"""The Mojito L1 layout, as any program writes it."""

from typing import Any

import h5py
import numpy as np

from gputdi.algebra.catalogue import XYZ_TO_AET, combination
from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.io.hdf5 import member, plain, setting
from gputdi.model.orbits import Orbits
from gputdi.model.orbits.checks import checked_orbits
from gputdi.model.orbits.constellations import solved_light_times
from gputdi.records.delay_table import Sampling
from gputdi.records.metadata import Metadata, Settings
from gputdi.records.result import TDI
from gputdi.utils import limits
from gputdi.utils.checks import positive_number, whole_number

CHANNELS = ("X2", "Y2", "Z2", "A2", "E2", "T2")
# Tables with more rows are thinned. These follow two years of LISA, or of TianQin, to rounding.
_MOST_ROWS = 20_000
# Noise estimates are averaged over at most so many of their times.
_MOST_ESTIMATES = 64


def describe_sampling(group: h5py.Group, sampling: Sampling) -> None:
    """Give a group its `sampling`, as Mojito has it."""
    t0, fs, size = sampling
    group.create_group("sampling").attrs.update(
        t0=t0, dt=1 / fs, size=size, fs=fs, duration=size / fs
    )


def sampling_in(group: h5py.Group) -> Sampling:
    """The start time, the sampling rate and the size that a Mojito group states."""
    attributes = member(group, "sampling").attrs
    return Sampling(
        limits.TIME.checked("its t0", setting(attributes, "t0")),
        1 / positive_number("its dt", setting(attributes, "dt")),
        whole_number("its size", setting(attributes, "size"), 1, limits.MOST_SAMPLES),
    )


def is_filled(group: h5py.Group, name: str) -> bool:
    """Mojito's writer makes every dataset of a group, whether or not it then fills it."""
    dataset = group.get(name)
    return isinstance(dataset, h5py.Dataset) and bool(
        dataset.id.get_storage_size() or dataset.is_virtual or dataset.external
    )


def foreign_result(file: h5py.File) -> TDI:
    """Everything of another program's file but its samples."""
    group = member(file, "tdis")
    names = [k for k in CHANNELS if is_filled(group, k)]
    t0, fs, size = sampling_in(group)
    if not names:
        raise InputError(f"its group tdis has none of {', '.join(CHANNELS)}. Export it again")
    for name in (*names, *["tdi_flags"] * is_filled(group, "tdi_flags")):
        if member(group, name).shape != (size,):
            raise InputError(
                f"{name} does not hold the samples that its sampling claims. Copy the file again"
            )
    orbits = _orbits(file)
    origin = plain(file.attrs.get("pipeline_name", "another program"))
    metadata = Metadata.of(origin=str(origin), timescale="tcb", wave_sign=1, filter_delay=0.0)
    metadata = metadata.updated(orbits=orbits) if orbits else metadata
    if estimates := stored_noise(file):
        metadata = metadata.updated(noise_estimates=estimates)
    light_times = dict(zip(LINKS, _typical_light_times(file), strict=True))
    hertz = limits.CARRIER.checked("its laser_frequency", setting(file.attrs, "laser_frequency"))
    return TDI(
        _series=dict.fromkeys(names),
        combinations={name: combination(name) for name in names},
        fs=fs,
        t0=t0,
        units="frequency",
        laser_frequency=hertz,
        settings=Settings.of(clock=True, tcb=True, light_times=light_times).as_dict(),
        metadata=metadata.as_dict(),
    )


def stored_noise(file: h5py.File) -> dict[str, Any] | None:
    """The frequencies, and the covariance of X2, Y2 and Z2 in Hz^2/Hz, averaged over time."""
    group = file.get("noise_estimates", {})
    name = next((name for name in ("XYZ", "AET") if is_filled(group, name)), None)
    if name is None:
        return None
    grid = member(group, "log_frequency_sampling").attrs
    dataset = member(group, name)
    rows = range(0, len(dataset), -(-len(dataset) // _MOST_ESTIMATES))
    mean = np.mean([dataset[row] for row in rows], axis=0)
    if not (np.isfinite(mean).all() and mean.any()):
        return None
    f = np.geomspace(setting(grid, "fmin"), setting(grid, "fmax"), len(mean))
    return {"f": f, "XYZ": mean if name == "XYZ" else XYZ_TO_AET.T @ mean @ XYZ_TO_AET}


def store_noise(file: h5py.File, estimates: dict[str, Any]) -> None:
    """The inverse of `stored_noise`."""
    group = file.create_group("noise_estimates")
    f = estimates["f"]
    group.create_group("log_frequency_sampling").attrs.update(fmin=f[0], fmax=f[-1], size=f.size)
    group["XYZ"] = estimates["XYZ"][None]


def _table(file: h5py.File, name: str, datasets: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
    """A group's times, and these datasets with shape (times, datasets, ...)."""
    if not all(is_filled(file.get(name, {}), each) for each in datasets):
        return None
    t0, fs, size = sampling_in(file[name])
    stride = -(-size // _MOST_ROWS)
    last = [size - 1] * bool((size - 1) % stride)
    columns = (member(file[name], each) for each in datasets)
    rows = [np.concatenate([each[::stride], *(each[k:] for k in last)]) for each in columns]
    return t0 + np.array([*range(0, size, stride), *last]) / fs, np.stack(rows, axis=1)


def _light_times(file: h5py.File) -> tuple[np.ndarray, np.ndarray] | None:
    return _table(file, "ltts", [f"ltt_{link}" for link in LINKS])


def _typical_light_times(file: h5py.File) -> list[float]:
    table = _light_times(file)
    return list(table[1].mean(axis=0).tolist() if table else Orbits.static()(0.0).tolist())


def _orbits(file: h5py.File) -> Orbits | None:
    from scipy.interpolate import make_interp_spline

    if not (table := _table(file, "orbits", [f"sc_position_{n}" for n in "123"])):
        return None
    (times, positions), given = table, _light_times(file)
    position = make_interp_spline(times, positions, min(5, times.size - 1))
    if given:
        # The two tables may have their own times, and only those of both are sure.
        light_time = make_interp_spline(*given, min(5, given[0].size - 1))
        times = np.unique(np.clip(times, given[0][0], given[0][-1]))
        light_times = light_time(times)
    else:
        light_times = solved_light_times(lambda n, t: position(t)[:, n], times, shapiro=True)
    name = f"the orbits of {file.filename}"
    return checked_orbits(Orbits(times, position(times), light_times, "icrs", name=name))

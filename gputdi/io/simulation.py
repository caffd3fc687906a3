"""Writes a simulation as it is made, and reads the waveforms that go into one."""

import json
from collections.abc import Callable

import h5py

from gputdi.algebra.paths import LINKS
from gputdi.ground.aliases import FilePath
from gputdi.ground.arrays import to_host
from gputdi.ground.limits import check_memory
from gputdi.io.draft import Draft
from gputdi.io.hdf5 import MEASUREMENTS_FORMAT, member, opened, stamp
from gputdi.io.metadata import store_metadata
from gputdi.model.sky import Sky
from gputdi.model.sources import Waveform
from gputdi.simulation.simulator import Simulator


def write_simulation(
    simulator: Simulator, path: FilePath, overwrite: bool, progress: Callable[[int, int], None]
) -> None:
    def describe(file: h5py.File, root: h5py.Group) -> None:
        arguments = simulator.arguments
        stamp(file, MEASUREMENTS_FORMAT, 1 if len(simulator.streams) == 4 else 2)
        store_metadata(file, arguments.pop("metadata"))
        file.attrs.update(fs=arguments.pop("fs"), t0=arguments.pop("t0"), size=simulator.size)
        file.attrs.update(units="Hz", settings=json.dumps(arguments))
        if ground := simulator.time_correlations():
            file.create_group("time_correlations").update(ground._asdict())

    datasets = {f"{name}/{link}": "<f8" for name in simulator.streams for link in LINKS}
    with Draft(path, overwrite, datasets, simulator.size, resumable=False) as draft:
        draft.start(describe)
        for _, piece in simulator.pieces():
            draft.append(to_host(piece).reshape(len(datasets), -1))
            progress(draft.done, simulator.size)
        draft.finish()


def read_waveform(path: FilePath, sky: Sky | None) -> Waveform:
    """A wave from the datasets time (seconds), hplus and hcross."""
    with opened(path) as file:
        datasets = [member(file, name) for name in ("time", "hplus", "hcross")]
        check_memory(
            100 * max(each.size for each in datasets), "its spline", "Give a shorter waveform"
        )
        columns = (each[()] for each in datasets)
        return Waveform.from_samples(next(columns), next(columns), next(columns), sky)

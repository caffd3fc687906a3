"""The file of a stream: a TDI file while it grows, and a complete L1 file in the end."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import h5py

from gputdi.algebra.catalogue import ETAS
from gputdi.batch.l1.layout import CHANNELS, FLAG_GROUPS, describe_l1
from gputdi.batch.l1.noise_estimates import estimate_noise
from gputdi.batch.written import WrittenSeries, datasets_of, with_flags
from gputdi.errors import Fix, InputError
from gputdi.io.growing import GrowingOutput
from gputdi.io.hdf5 import json_object, opened
from gputdi.io.quality import store_quality
from gputdi.io.resumable import ResumableOutput
from gputdi.io.tdi import describe_tdi, open_tdi
from gputdi.records.delay_table import Sampling
from gputdi.records.metadata import metadata_of, settings_of
from gputdi.records.quality import Findings, joined_findings
from gputdi.records.result import TDI
from gputdi.utils.aliases import FilePath
from gputdi.utils.intervals import pieces_of

_DATASETS = datasets_of([*CHANNELS, *ETAS], FLAG_GROUPS)
# The attribute that holds a stream's state.
_STATE = "stream"
# In seconds: the end of an output that its self-check takes up again.
_TAIL = 27 * 3600.0
_PIECE = 1 << 20


class LiveOutput(GrowingOutput):
    """`fingerprint` stands for the options, which a run that carries on must repeat."""

    def __init__(self, path: FilePath, fingerprint: str) -> None:
        super().__init__(path, _DATASETS)
        self._fingerprint = fingerprint
        self._result: TDI | None = None  # from the output's start, and without its series
        self._findings = Findings()
        self._flagged = 0

    @staticmethod
    def is_growing(path: FilePath) -> bool:
        """Whether a file is the output of a stream that has not ended."""
        if not (os.path.isfile(path) and h5py.is_hdf5(os.fspath(path))):
            return False
        with opened(path) as file:
            return _STATE in file.attrs

    def take_up(self) -> tuple[dict[str, Any], TDI]:
        """The state of the stream that wrote the file, and the end of its result."""
        with opened(self._path) as file:
            state, self._flagged = json_object(file.attrs, _STATE), file.attrs["flagged_samples"]
            if file.attrs["fingerprint"] != self._fingerprint:
                raise InputError(
                    "it is from a run with other settings",
                    Fix("repeat that run's command, or start afresh with {}", "overwrite", True),
                )
        with open_tdi(self._path) as tdi:
            self.keep(tdi.size)
            self._result = replace(tdi, _series={})
            self._findings = Findings(tdi.events, tdi.segments, tdi.floor_map)
        first = max(self.size - round(_TAIL * tdi.fs), 0)
        series = {name: self.read(f"tdis/{name}", first, self.size) for name in CHANNELS}
        return state, replace(tdi, _series=series, t0=tdi.t0 + first / tdi.fs)

    def add(self, part: TDI, state: Mapping[str, Any]) -> None:
        """Append a part, with the state of the stream after it."""
        rows = with_flags(dict(part), FLAG_GROUPS)
        self._flagged += int(rows["tdis/tdi_flags"].sum())
        own = Findings(part.events, part.segments, part.floor_map)
        self._findings = joined_findings([self._findings, own]) if any(own) else self._findings
        self._result = replace(
            part,
            _series={},
            combinations={name: part.combinations[name] for name in CHANNELS},
            t0=part.t0 if self._result is None else self._result.t0,
        )

        def describe(file: h5py.File) -> None:
            self._describe(file, file)
            self._add_findings(file)
            file.attrs.update({"fingerprint": self._fingerprint, _STATE: json.dumps(state)})

        self.append(rows, describe)

    def finish(self) -> None:
        """Replace the file by a complete one, which holds its own samples."""
        if self._result is None:
            return
        # The fit of the clocks is of the last window alone.
        metadata = {k: v for k, v in self._result.metadata.items() if k != "clocks"}
        result = self._result = replace(self._result, metadata=metadata | self._findings._asdict())

        def describe(file: h5py.File, root: h5py.Group) -> None:
            self._describe(file, root)
            describe_l1(root, self._sampling, metadata_of(result).orbits)

        with ResumableOutput(self._path, overwrite=True) as whole:
            whole.start(_DATASETS, self.size, describe)
            for start, stop in pieces_of((0, self.size), _PIECE):
                for name in _DATASETS:
                    whole.write(name, start, self.read(name, start, stop))
            series = partial(WrittenSeries, whole, may_be_filled=False, on_gpu=False)
            tdi = replace(result, _series={name: series(name) for name in CHANNELS})
            estimate_noise(whole, tdi, [series(name) for name in ETAS], map)
            whole.finish(self._add_findings)
        self.discard()

    @property
    def _sampling(self) -> Sampling:
        assert self._result is not None
        return Sampling(self._result.t0, self._result.fs, self.size)

    def _describe(self, file: h5py.File, root: h5py.Group) -> None:
        result = self._result
        assert result is not None
        metadata = metadata_of(result).updated(events=self._findings.events)
        facts = result.laser_frequency, settings_of(result), metadata
        describe_tdi(file, root, result.combinations, self._sampling, *facts)

    def _add_findings(self, file: h5py.File) -> None:
        store_quality(file, self._findings)
        file.attrs["flagged_samples"] = self._flagged

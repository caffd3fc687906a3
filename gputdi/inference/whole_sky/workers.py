"""Runs jobs on parts of a residual in a pool, and keeps their results as checkpoints."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, TypeVar

import numpy as np

from gputdi.errors import holding_warnings
from gputdi.inference.noise.changing import ChangingNoise
from gputdi.inference.residual import Residual
from gputdi.inference.sources.galactic.catalogue.fingerprints import input_fingerprint
from gputdi.model.instrument import Instrument
from gputdi.utils.cores import one_blas_thread
from gputdi.utils.parallel import Pool

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Days:
    """Some or all days of a residual, and their noise if that has been measured."""

    residual: Residual
    instrument: Instrument
    noise: ChangingNoise | None


@dataclass(frozen=True, eq=False)
class SkyJob(ABC, Generic[_Result]):
    """Work on some days. A subclass's further fields, and its result, can be written as JSON."""

    days: Days

    @abstractmethod
    def result(self) -> _Result:
        """Do the work."""

    def packed(self, result: _Result) -> bytes:
        """The result for a checkpoint."""
        return _as_json(result)

    @abstractmethod
    def unpacked(self, stored: bytes) -> _Result:
        """The inverse of `packed`."""

    def fingerprint(self) -> str:
        """A hash of all that the result depends on."""
        days = self.days
        own = [getattr(self, each.name) for each in fields(self)[1:]]
        data = input_fingerprint(days.residual, days.instrument.orbits)
        digest = hashlib.sha256(_as_json([type(self).__name__, data, own]))
        if days.noise:
            digest.update(days.noise.roots.tobytes() + days.noise.modulation.tobytes())
        return digest.hexdigest()[:32]


@dataclass(frozen=True)
class JobRunner:
    """A pool, and the place for checkpoints if there is one."""

    pool: Pool
    checkpoints: MutableMapping[str, Sequence[np.ndarray]] | None

    def results(
        self, jobs: Iterable[SkyJob[_Result]], finished: Callable[[], None]
    ) -> list[_Result]:
        """The jobs' results in order. Jobs are drawn as workers fall free, to bound the memory."""
        results: dict[int, _Result] = {}
        checkpoints = self.checkpoints

        def unfinished() -> Iterator[tuple[Any, SkyJob[_Result]]]:
            for number, job in enumerate(jobs):
                name = "" if checkpoints is None else job.fingerprint()
                if checkpoints is not None and (stored := checkpoints.get(name)):
                    results[number] = job.unpacked(stored[0].tobytes())
                    finished()
                else:
                    yield (number, name, job), job

        for (number, name, job), result in self.pool.as_finished(_run, unfinished()):
            if checkpoints is not None:
                checkpoints[name] = [np.frombuffer(job.packed(result), np.uint8)]
            results[number] = result
            finished()
        return [results[number] for number in sorted(results)]


def _run(job: SkyJob[_Result]) -> _Result:
    """A job's result. It raises no warning: a result holds those that matter."""
    with one_blas_thread(), holding_warnings():
        return job.result()


def _as_json(value: Any) -> bytes:
    return json.dumps(value, default=lambda array: array.tolist()).encode()

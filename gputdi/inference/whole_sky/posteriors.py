"""The posteriors of known sources, each given the best fit of all the rest."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from gputdi.errors import FitError
from gputdi.inference.estimate import checked_shape, estimate
from gputdi.inference.residual import negated
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.results.estimate import Estimate
from gputdi.inference.sources.merger.likelihood import MergerLikelihood
from gputdi.inference.sources.merger.parameters import TIME
from gputdi.inference.sources.merger.search import MergerDetection, MergerModes, detection_of
from gputdi.inference.sources.merger.source import MergerSource
from gputdi.inference.whole_sky.transients import Merger
from gputdi.inference.whole_sky.workers import Days, JobRunner, SkyJob
from gputdi.model.sources.black_holes import BlackHoleBinary
from gputdi.records.result import TDI
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import moved
from gputdi.utils.checks import whole_number

# In bins: binaries that lie further apart hardly share their errors.
_NEIGHBOURING = 20
_BLEND = "this binary is a blend, and its posterior leaves out the errors of its neighbours"


class ChainSizes(NamedTuple):
    """The arguments of `estimate` that shape the chains."""

    chains: int
    steps: int
    seed: int

    @staticmethod
    def checked(chains: int, steps: int, seed: int) -> "ChainSizes":
        """The user's values, refused now if `estimate` would refuse them after the search."""
        steps, chains = checked_shape(steps, chains)
        return ChainSizes(chains, steps, whole_number("the seed", seed, 0))


class Posterior(NamedTuple):
    """A fit, which the data may contradict."""

    fit: Estimate
    is_refused: bool

    def on(self, xp: Any) -> Estimate:
        """The fit with its samples on the host, or on the current GPU."""
        arrays = {k: moved(getattr(self.fit, k), xp) for k in ("samples", "log_likelihood")}
        return replace(self.fit, **arrays)

    def messages(self, subject: str) -> list[str]:
        """What to warn of, for a source that is called `subject`."""
        if self.is_refused:
            return [f"{subject} is refused: {'. Also, '.join(self.fit.warnings)}"]
        return [f"for {subject}, {each}" for each in self.fit.warnings]


@dataclass(frozen=True, eq=False)
class _Sample(SkyJob[Posterior]):
    sizes: ChainSizes

    @abstractmethod
    def data_and_guess(self) -> tuple[TDI, Any]:
        """The days with the source in them, and the source as `estimate` takes it."""

    def result(self) -> Posterior:
        days = self.days
        tdi, guess = self.data_and_guess()
        options: dict[str, Any] = {"psd": days.noise, "backend": days.residual.backend}
        options |= self.sizes._asdict()
        try:
            fit = estimate(tdi, days.residual.keys, guess, days.instrument, **options)
        except FitError as error:
            return Posterior(error.fit, is_refused=True)
        return Posterior(fit, is_refused=False)

    def packed(self, result: Posterior) -> bytes:
        from gputdi.io.estimate import estimate_as_bytes

        return bytes([result.is_refused]) + estimate_as_bytes(result.fit)

    def unpacked(self, stored: bytes) -> Posterior:
        from gputdi.io.estimate import estimate_from_bytes

        return Posterior(estimate_from_bytes(stored[1:]), bool(stored[0]))


@dataclass(frozen=True, eq=False)
class SampleMerger(_Sample):
    """Samples a merger, which the days hold."""

    merger: Merger

    def data_and_guess(self) -> tuple[TDI, Any]:
        return self.days.residual.tdi, _KnownMerger(self.merger)


class _KnownMerger(MergerSource):
    """A merger whose search starts from the peaks that are known."""

    def __init__(self, merger: Merger) -> None:
        super().__init__(BlackHoleBinary(merger_time=float(merger.modes[0, TIME])))
        self._merger = merger

    def search(self, likelihood: MergerLikelihood, progress: Progress) -> MergerDetection:
        known = self._merger
        likelihood = likelihood.with_artefacts_freed(known.modes[0])
        modes = MergerModes.near(likelihood, known.modes)
        return detection_of(likelihood, modes, known.false_alarm, rejected=())


@dataclass(frozen=True, eq=False)
class _SampleBinary(_Sample):
    """Samples a binary, which has been subtracted from the days."""

    row: np.ndarray  # (8,), as in a catalogue
    epoch: float  # seconds
    snr: float

    def data_and_guess(self) -> tuple[TDI, Any]:
        alone = Catalogue(rows=self.row[None], epoch=self.epoch, snr=np.array([self.snr]))
        rest = self.days.residual
        with_it = rest.listing(()).minus([negated(alone._signal(self.days.instrument.orbits))])
        return with_it.listing(rest.tdi.events).tdi, alone[0]


def sampled(
    workers: JobRunner, jobs: Iterable[SkyJob[Posterior]], total: int, progress: Progress
) -> list[Posterior]:
    """The results of so many jobs."""
    done = count(1)
    return workers.results(jobs, lambda: progress(next(done), total))


def binary_posteriors(
    workers: JobRunner,
    rest: Days,
    binaries: Catalogue,
    entries: Sequence[int],
    sizes: ChainSizes,
    progress: Progress,
) -> tuple[dict[int, Posterior], list[str]]:
    """The posteriors by entry, and what to warn of. `rest` has all the binaries subtracted.

    An entry has no posterior if a fit of it alone is refused, or does not detect it.
    """
    snrs = binaries._snrs
    jobs = (_SampleBinary(rest, sizes, binaries.rows[k], binaries.epoch, snrs[k]) for k in entries)
    found = dict(zip(entries, sampled(workers, jobs, len(entries), progress), strict=True))
    for entry in filter(partial(_has_neighbours_in_its_blend, binaries), entries):
        fit, is_refused = found[entry]
        found[entry] = Posterior(replace(fit, warnings=(*fit.warnings, _BLEND)), is_refused)
    messages = [text for k, each in found.items() for text in each.messages(f"binary {k}")]
    if faint := [str(k) for k, each in found.items() if not each.fit.detected]:
        messages.append(f"these binaries are too faint for a posterior: {', '.join(faint)}")
    kept = {k: each for k, each in found.items() if each.fit.detected and not each.is_refused}
    return kept, messages


def _has_neighbours_in_its_blend(binaries: Catalogue, entry: int) -> bool:
    """A lone entry is also marked if it has a rival sky, which its posterior does cover."""
    if binaries.blended is None or not (binaries.blended[entry] and binaries.duration):
        return False
    bins_apart = np.abs(binaries.rows[:, 0] - binaries.rows[entry, 0]) * binaries.duration
    return int((bins_apart < _NEIGHBOURING).sum()) > 1

"""A black-hole binary, with its eleven parameters."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gputdi.inference.fisher import Forecast
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.priors import Choices
from gputdi.inference.residual import EvenTimes, Residual
from gputdi.inference.sampling.ensemble import Chains, Target
from gputdi.inference.sources.base import Modes, Objection, PlannedRecord, SecondTry, Source
from gputdi.inference.sources.merger import checks
from gputdi.inference.sources.merger.chains import merger_target, sky_mode_labels
from gputdi.inference.sources.merger.forecast import ANY_SNR, ROOM, merger_forecast
from gputdi.inference.sources.merger.likelihood import MergerLikelihood, merger_likelihood
from gputdi.inference.sources.merger.parameters import named_values
from gputdi.inference.sources.merger.search import MergerDetection, among_transients, find_merger
from gputdi.model.orbits import Orbits
from gputdi.model.sources.black_holes import BlackHoleBinary, chirp_mass_of, knots_of
from gputdi.templates.modes import LEAD_TIME
from gputdi.utils.aliases import Progress


class MergerSource(Source[MergerLikelihood, MergerDetection]):
    """A `BlackHoleBinary`."""

    name = "gputdi.model.BlackHoleBinary"
    may_be_transient = True

    @staticmethod
    def takes(description: Any) -> bool:
        return isinstance(description, BlackHoleBinary)

    def modes(self, sampling: EvenTimes, orbits: Orbits) -> Modes:
        start = sampling.start - LEAD_TIME
        stop = sampling.stop + LEAD_TIME
        return Modes(*self.description.modes(start, stop, fs=sampling.fs))

    def likelihood(
        self, residual: Residual, noise: AssumedNoise, choices: Choices
    ) -> MergerLikelihood:
        return merger_likelihood(self.description, residual, noise, choices)

    def search(self, likelihood: MergerLikelihood, progress: Progress) -> MergerDetection:
        return find_merger(likelihood, progress)

    def target(
        self, detection: MergerDetection, chains: int, random: np.random.Generator
    ) -> Target:
        return merger_target(detection, chains, random)

    def forecast(self, record: PlannedRecord) -> Forecast:
        return merger_forecast(self.description, record)

    def among_others(
        self, detection: MergerDetection, residual: Residual, noise: AssumedNoise
    ) -> MergerDetection:
        """Subtract the merger, and move the gaps to the transients that then remain."""
        likelihood = detection.likelihood
        if not (detection.detected and likelihood.transients):
            return detection
        fitted = MergerSource(likelihood.described(detection.best))
        return among_transients(detection, residual.minus([fitted.signal(likelihood.orbits)]))

    def second_try(self, detection: MergerDetection, choices: Choices) -> SecondTry | None:
        return checks.second_try(detection, choices)

    def objections(
        self, detection: MergerDetection, best: np.ndarray, chains: Chains
    ) -> Iterator[Objection]:
        return checks.merger_objections(detection, chains)

    def reported_fisher(self, detection: MergerDetection, best: np.ndarray) -> Forecast:
        if detection.detected:
            return detection.likelihood.fisher(best)
        names = detection.likelihood.priors.names
        # With no merger the data say nothing: the matrix is all but zero, and still has an inverse.
        return Forecast(np.eye(len(names)) * 1e-300, names, snr=0.0)

    def mode_labels(self, detection: MergerDetection, samples: np.ndarray) -> np.ndarray:
        return sky_mode_labels(detection, samples)

    def true_values(self, truth: Any) -> Mapping[str, float] | None:
        """The values of a binary whose sky is in the fit's frame, or else None."""
        if not (self.takes(truth) and truth.sky and truth.sky.frame == self.description.sky.frame):
            return None
        return named_values(truth)

    def derived(self, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The chirp mass in solar masses, and the mass ratio, which is at least 1."""
        # A fixed parameter has no samples, so its one value is broadcast to the others' shape.
        known = named_values(self.description) | dict(samples)
        mass1, mass2, *_ = np.broadcast_arrays(*known.values())
        return {"chirp_mass": chirp_mass_of(mass1, mass2), "mass_ratio": mass1 / mass2}

    def usual_duration(self, start: float) -> float:
        """The usual seconds, or more if the record would otherwise end before the ringdown."""
        end = knots_of(self.description, ANY_SNR).end
        return max(end + ROOM - start, super().usual_duration(start))

"""A user's own wave: any object with `bounds` and `modes`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.optimize import curvature
from gputdi.inference.priors import Choices
from gputdi.inference.residual import EvenTimes, Residual
from gputdi.inference.sampling.ensemble import Chains, Target, plain_target
from gputdi.inference.sources.base import Modes, Objection, Source, edge_objection
from gputdi.inference.sources.own_wave.likelihood import FittedWave, WaveLikelihood
from gputdi.inference.sources.own_wave.search import WaveDetection, among_transients, find_wave
from gputdi.model.orbits import Orbits
from gputdi.templates.modes import coarseness, sparse_response
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import moved, to_host
from gputdi.utils.covariance import covariance_of

# The best fit lies at an edge if going beyond would lower chi squared by this much.
_GAIN_BEYOND = 15.0


class OwnWaveSource(Source[WaveLikelihood, WaveDetection]):
    """An `OwnWave` before its fit, and a `FittedWave` after it."""

    name = "your own model with `bounds` and `modes`"
    may_be_transient = True

    @staticmethod
    def takes(description: Any) -> bool:
        return isinstance(description, FittedWave) or hasattr(description, "modes")

    def modes(self, sampling: EvenTimes, orbits: Orbits) -> Modes:
        fitted: FittedWave = self.description
        return Modes(*fitted.wave.modes(fitted.values[None]))

    def likelihood(
        self, residual: Residual, noise: AssumedNoise, choices: Choices
    ) -> WaveLikelihood:
        return WaveLikelihood(self.description, residual, noise, choices)

    def search(self, likelihood: WaveLikelihood, progress: Progress) -> WaveDetection:
        return find_wave(likelihood, progress)

    def target(self, detection: WaveDetection, chains: int, random: np.random.Generator) -> Target:
        likelihood = detection.likelihood

        def on_the_backend(values: np.ndarray) -> np.ndarray:
            return to_host(likelihood(moved(values, likelihood.xp)))

        return plain_target(on_the_backend, likelihood.priors, detection.peaks, chains, random)

    def among_others(
        self, detection: WaveDetection, residual: Residual, noise: AssumedNoise
    ) -> WaveDetection:
        """Subtract the wave, and fit it again with the transients and the noise that it leaves."""
        likelihood = detection.likelihood
        fitted = OwnWaveSource(likelihood.described(detection.best))
        rest = residual.minus([fitted.signal(likelihood.orbits)])
        return among_transients(detection, residual, rest)

    def objections(
        self, detection: WaveDetection, best: np.ndarray, chains: Chains
    ) -> Iterator[Objection]:
        """Objections to a wave that has too few knots, and to priors that cut its peak off."""
        if not detection.detected:
            return
        likelihood = detection.likelihood
        modes = Modes(*likelihood.guess.modes(best[None]))
        # The response at the user's own knots shows whether splines through them follow the wave.
        waves = sparse_response(*modes, likelihood.orbits, likelihood.combinations)
        if too_few_knots := coarseness(waves, modes.times):
            yield Objection(too_few_knots)
        yield from map(edge_objection, _cut_off_parameters(likelihood, best))


def _cut_off_parameters(likelihood: WaveLikelihood, best: np.ndarray) -> list[str]:
    """The parameters that Newton's step would take beyond their priors, if it gains enough."""
    priors = likelihood.priors
    point = best[priors.free]
    _, pull, fisher = curvature(likelihood.least_squares(), point)
    # The pull is the log-likelihood's gradient. It vanishes at a peak, unless a limit holds that.
    step = covariance_of(fisher) @ pull
    gain = step @ pull  # in chi squared, if that is quadratic
    if gain <= _GAIN_BEYOND:
        return []
    beyond = priors.completed(point + step, priors.free)
    return [priors.parameters[k] for k in priors.free if not priors.inside(beyond, [k])]

"""Fits one scene with default settings, and holds the result against the truth."""

import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import gputdi
from benchmarks.campaign.scenes import CHANNELS, Scene, drawn_scene
from gputdi.inference import Estimate, estimate
from gputdi.inference.priors import PERIODS
from gputdi.inference.results.estimate import true_values
from gputdi.model import GalacticBinary

# A result is wrong if the truth is over so many sigma from each of its modes, in some parameter.
WRONG_SIGMAS = 5.0
# The chains have mixed up to this R-hat.
MIXED = 1.05


class Trial(NamedTuple):
    """What became of one scene."""

    kind: str
    seed: int
    snr: float
    circumstances: tuple[str, ...]
    outcome: str  # "right", "wrong", "refused", "not detected" or "false alarm"
    messages: tuple[str, ...]
    seconds: float
    sigmas: float = np.nan  # from the truth to the nearest mode
    covered: tuple[bool, ...] = ()  # whether each parameter's 90% interval holds the truth
    r_hat: float = np.nan

    def __str__(self) -> str:
        line = f"{self.kind} {self.seed} ({', '.join(self.circumstances)}), SNR {self.snr:.0f}: "
        line += f"{self.outcome} in {self.seconds:.0f} s"
        if self.covered:
            line += f", {self.sigmas:.1f} sigma, R-hat {self.r_hat:.2f}"
        return "\n    ".join([line, *self.messages])


def trial(kind: str, seed: int) -> Trial:
    """Draw a scene, and fit it."""
    with warnings.catch_warnings():
        # The self-check rightly warns of a glitch or a loud source.
        warnings.simplefilter("ignore", gputdi.DataWarning)
        scene = drawn_scene(kind, seed)
        start = time.perf_counter()
        try:
            fit = estimate(scene.tdi, CHANNELS, scene.guess)
        except gputdi.InputError as error:
            fit, messages = None, (str(error),)
        else:
            messages = fit.warnings
    seconds = time.perf_counter() - start
    result = Trial(kind, seed, scene.snr, scene.circumstances, "refused", messages, seconds)
    return result if fit is None else _judged(result, fit, scene)


def _judged(result: Trial, fit: Estimate, scene: Scene) -> Trial:
    if not fit.detected:
        return result._replace(outcome="not detected")
    if scene.truth is None:
        return result._replace(outcome="false alarm")
    source = _meant(fit, scene)
    truth = _truth_near(fit.mean, fit, source)
    sigmas = sigmas_off(fit, source)
    return result._replace(
        outcome="right" if sigmas <= WRONG_SIGMAS else "wrong",
        sigmas=sigmas,
        covered=tuple(low <= truth[name] <= high for name, (low, high) in fit.interval().items()),
        r_hat=max(fit.r_hat.values()),
    )


def sigmas_off(fit: Estimate, source: Any, left_out: tuple[str, ...] = ()) -> float:
    """The largest error of any parameter over its width, in the mode where that is least."""
    worst = []
    for mode in fit.modes or [fit]:
        truth = _truth_near(mode.mean, fit, source)
        judged = {name: value for name, value in truth.items() if name not in left_out}
        worst.append(_sigmas(judged, mode.mean, mode.sigma))
    return min(worst)


def _meant(fit: Estimate, scene: Scene) -> Any:
    """The source that a guess names: the neighbour, if that alone lies within the fit's prior."""
    if not isinstance(scene.truth, GalacticBinary):
        return scene.truth
    low, high = fit.priors["frequency"]
    within = [each for each in (scene.truth, *scene.neighbours) if low <= each.frequency <= high]
    return within[0] if within else scene.truth


def _truth_near(mean: dict[str, float], fit: Estimate, source: Any) -> dict[str, float]:
    """The true values by name, in the one of their equal forms that lies nearest to a mean."""
    return dict(zip(mean, true_values(replace(fit, mean=mean), source), strict=True))


def _sigmas(truth: dict[str, float], mean: dict[str, float], sigma: dict[str, float]) -> float:
    """The largest error of any parameter, over its width."""
    errors = []
    for name, value in truth.items():
        offset = value - mean[name]
        if period := PERIODS.get(name):
            offset -= period * round(offset / period)
        errors.append(abs(offset) / sigma[name] if sigma[name] else np.inf)
    return max(errors)

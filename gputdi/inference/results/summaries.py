"""From a detection and its chains to an `Estimate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gputdi.inference.noise.check import PowerRatio
from gputdi.inference.priors import Priors
from gputdi.inference.residual import Residual
from gputdi.inference.results.estimate import Estimate, GoodnessOfFit, Mode
from gputdi.inference.sampling.diagnostics import mixing_of_each
from gputdi.inference.sampling.ensemble import Chains
from gputdi.inference.sources.base import Detection, Source
from gputdi.utils.arrays import moved

# A mode has more than so many distinct samples.
_LEAST_POINTS = 5


def summarised(
    source: Source[Any, Any],
    detection: Detection[Any],
    chains: Chains,
    best: np.ndarray,
    left: PowerRatio,
    residual: Residual,
) -> Estimate:
    """The `Estimate` of a fit to a residual. Without samples, its moments are NaN.

    `best` has the best fit's values of all the parameters, free or fixed. `left` is the power that
    it leaves where the source lies, over the noise's.
    """
    from scipy.special import chdtrc

    xp = residual.users_xp
    likelihood = detection.likelihood
    priors = likelihood.priors
    names = priors.names
    # Folding turns each periodic angle to within half a period of the samples' mean. The best fit
    # is folded with them, so that it lies among them.
    together = priors.folded(np.vstack([chains.flat, best])[:, priors.free])
    flat, best_fit = together[:-1], together[-1]
    samples = flat.reshape(*chains.log_likelihood.shape, len(names))

    mean = sigma = r_hat = effective_samples = np.full(len(names), np.nan)
    modes: tuple[Mode, ...] = ()
    if samples.size:
        mean = flat.mean(axis=0)
        sigma = flat.std(axis=0)
        r_hat, effective_samples = np.transpose(mixing_of_each(samples))
        labels = source.mode_labels(detection, chains.flat)
        if labels is not None:
            modes = _modes(flat, labels, priors)

    # The chance that noise alone leaves more, since ratio times freedom is then chi squared.
    p_value = float(chdtrc(left.freedom, left.ratio * left.freedom))
    limits = [tuple(pair) for pair in priors.bounds[priors.free].tolist()]
    return Estimate(
        samples=moved(samples, xp),
        fisher=source.reported_fisher(detection, best),
        acceptance=chains.acceptance,
        best_fit=_named(names, best_fit),
        mean=_named(names, mean),
        sigma=_named(names, sigma),
        r_hat=_named(names, r_hat),
        effective_samples=_named(names, effective_samples),
        detected=detection.detected,
        false_alarm=detection.false_alarm,
        upper_limit=detection.upper_limit,
        priors=dict(zip(names, limits, strict=True)),
        source=likelihood.guess,
        epoch=getattr(likelihood.guess, "epoch", None),
        noise_ratio=likelihood.noise.ratio,
        measured_noise=likelihood.noise.measured,
        log_likelihood=moved(chains.log_likelihood, xp),
        goodness_of_fit=GoodnessOfFit(left.ratio, p_value),
        fitted=likelihood.described(best) if detection.detected else None,
        neighbours=detection.neighbours,
        modes=modes,
        orbits=likelihood.orbits,
        # If the source may itself be a transient, its search chose which ones to take as gaps.
        set_aside=detection.set_aside if residual.keeps_transients else residual.transients,
    )


def _named(names: Sequence[str], values: np.ndarray) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _modes(samples: np.ndarray, labels: np.ndarray, priors: Priors) -> tuple[Mode, ...]:
    """The weight and the moments of the samples (n, free) with each label, the heaviest first."""
    modes = []
    for label in np.unique(labels):
        own = priors.folded(samples[labels == label])
        mean = _named(priors.names, own.mean(axis=0))
        sigma = _named(priors.names, own.std(axis=0))
        # A chain that strayed for a few steps gives no widths, and is no mode.
        if len(np.unique(own, axis=0)) > _LEAST_POINTS or len(own) == len(samples):
            modes.append(Mode(len(own) / len(samples), mean, sigma))
    return tuple(sorted(modes, key=lambda mode: -mode.weight))

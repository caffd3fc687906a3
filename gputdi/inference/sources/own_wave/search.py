"""Searches for any wave: draws from the priors, and descents from the best of those."""

import math
from dataclasses import dataclass

import numpy as np

from gputdi.inference.optimize import Minimum, by_chi_square, descend
from gputdi.inference.residual import Residual
from gputdi.inference.sampling.proposals import Mixture
from gputdi.inference.sources.base import Detection
from gputdi.inference.sources.own_wave.likelihood import WaveLikelihood, guess_of
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import to_host
from gputdi.utils.covariance import covariance_of
from gputdi.utils.progress import no_progress

# So many sets of values are drawn from the priors.
_DRAWS = 512
# Descents start from so many of those.
_DESCENTS = 8
# A peak whose chi squared is this far above the least holds none of the posterior.
_PLAUSIBLE = 40.0


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveDetection(Detection[WaveLikelihood]):
    """The peaks of a user's wave."""

    peaks: Mixture  # of their Laplace approximations, in the free parameters


def find_wave(likelihood: WaveLikelihood, progress: Progress) -> WaveDetection:
    """The highest peaks that descents reach from the best draws."""
    return _descended(likelihood, _starts(likelihood), progress)


def among_transients(detection: WaveDetection, residual: Residual, rest: Residual) -> WaveDetection:
    """The peaks under the gaps and the noise that suit `rest`, the residual less the best wave.

    If the gaps stay the same, the known peaks are only refined. Otherwise the search starts anew.
    """
    before = detection.likelihood
    # Those transients of `rest` that hold little of the best wave. They become the gaps.
    others = before.apart_from(detection.best[None], rest.transients, residual)
    likelihood = before.setting_aside(others, residual, detection.best)
    if others == before.set_aside:
        return _descended(likelihood, detection.peaks.centres, no_progress)
    return find_wave(likelihood, no_progress)


def _descended(likelihood: WaveLikelihood, starts: np.ndarray, progress: Progress) -> WaveDetection:
    """The detection made of the peaks that descents reach from starts (n, free parameters)."""
    priors = likelihood.priors
    problem = likelihood.least_squares()
    minima = []
    for start in starts:
        minima.append(descend(problem, start))
        progress(len(minima), len(starts))

    minima = by_chi_square(minima)
    best = minima[0]
    plausible = [each for each in minima if each.chi_square < best.chi_square + _PLAUSIBLE]
    return WaveDetection(
        likelihood=likelihood,
        best=priors.completed(best.point, priors.free),
        false_alarm=_false_alarm(likelihood, best),
        set_aside=likelihood.set_aside,
        peaks=_mixture_of(plausible, priors.periods[priors.free]),
    )


def _starts(likelihood: WaveLikelihood) -> np.ndarray:
    """The draws that match best, as (starts, free parameters). A guess replaces the last."""
    priors = likelihood.priors
    draws = priors.drawn(np.random.default_rng(0), (_DRAWS,))
    best_first = np.argsort(-_matches(likelihood, draws))
    starts = draws[best_first[:_DESCENTS]][:, priors.free]
    if guess := guess_of(likelihood.guess):
        starts[-1] = [guess[name] for name in priors.names]
    return starts


def _matches(likelihood: WaveLikelihood, values: np.ndarray) -> np.ndarray:
    """For values (n, parameters), each template's SNR in the data at its best overall phase."""
    view = likelihood.view
    conjugate_data = view.data.ravel().conj()
    snrs = []
    for templates in likelihood.batches(view, values):
        rows = templates.reshape(len(templates), -1)
        norms = (abs(rows) ** 2).sum(axis=1) ** 0.5 + 1e-300
        snrs.append(to_host(abs(rows @ conjugate_data) / norms))
    return np.concatenate(snrs)


def _mixture_of(minima: list[Minimum], periods: np.ndarray) -> Mixture:
    """A Gaussian at each minimum, for the chains' jumps. `periods` are the free parameters'."""
    centres = np.array([each.point for each in minima])
    covariances = np.array([covariance_of(each.fisher) for each in minima])
    chi_squares = np.array([each.chi_square for each in minima])
    # The square root of the likelihood gives a lesser peak a fair trial.
    shares = np.exp((chi_squares.min() - chi_squares) / 4)
    return Mixture(centres, covariances, shares, periods)


def _false_alarm(likelihood: WaveLikelihood, best: Minimum) -> float:
    """The chance of such a gain in chi squared, times the waves that the data could tell apart.

    Those are counted as the prior's volume over the peak's. In noise, the gain at one peak is taken
    to be chi squared with a degree of freedom for each free parameter.
    """
    from scipy.special import chdtrc

    free = likelihood.priors.free
    widths = likelihood.priors.widths[free]
    # The Fisher matrix in units of the priors' variances, each of which is a squared width over 12.
    prior_over_posterior = best.fisher * np.outer(widths, widths) / 12
    # A descent's Fisher matrix includes the prior's precision, so this is at least 1.
    trials = math.exp(np.linalg.slogdet(prior_over_posterior).logabsdet / 2)
    view = likelihood.view
    # The data's own squared SNR is chi squared with no wave.
    gain = max(view.snr_of(view.data) ** 2 - best.chi_square, 0.0)
    return min(trials * float(chdtrc(len(free), gain)), 1.0)

"""From processed series to the posterior of one source."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import FitError, InputError, holding_warnings, warn
from gputdi.inference.noise.assumed import AssumedNoise, NoiseChoice
from gputdi.inference.priors import Choices, names_in
from gputdi.inference.residual import Residual
from gputdi.inference.results.estimate import Estimate
from gputdi.inference.results.leftover import Leftover
from gputdi.inference.results.summaries import summarised
from gputdi.inference.sampling.ensemble import ENOUGH_STEPS, REFUSED_R_HAT, Chains, sample
from gputdi.inference.sources.base import Detection, Objection, Source
from gputdi.inference.sources.registry import source_for
from gputdi.model.instrument import Instrument
from gputdi.records.result import TDI
from gputdi.utils import limits
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import on_arrays_device
from gputdi.utils.checks import whole_number
from gputdi.utils.cores import one_blas_thread
from gputdi.utils.optional import optional_module
from gputdi.utils.progress import part_of

# The search's share of the progress bar.
_SEARCH_SHARE = 0.2
# Above this Gelman-Rubin statistic the chains have not mixed.
_WORST_R_HAT = 1.05
# A source that lies beyond its default priors is searched for at most so often.
_MOST_SEARCHES = 4


@on_arrays_device
def estimate(
    tdi: TDI,
    combination: CombinationLike | Sequence[CombinationLike],
    source: Any,
    instrument: Instrument | None = None,
    *,
    residual_clock: float = 0.0,
    psd: NoiseChoice = None,
    chains: int = 64,
    steps: int = 1000,
    seed: int = 0,
    fixed: Iterable[str] = (),
    priors: Mapping[str, tuple[float, float]] | None = None,
    frame: str | None = None,
    progress: Progress | None = None,
    backend: str | None = None,
) -> Estimate:
    """Search for a source, test for a detection, and sample its posterior.

    Parameters
    ----------
    tdi : TDI
        A result in frequency or fractional units.
    combination : str or Combination, or a list of them
        Which series to use. Several are fitted under their full covariance, and may be redundant.
    source : GalacticBinary, BlackHoleBinary, Monochromatic or your own model
        A galactic binary needs only a rough frequency, and a black-hole binary nothing. A steady
        source needs its angles, and its priors lie about the guess: ln H +- 5, and f +- 5 /
        duration. Your own model has `bounds` by name, and a method `modes` from values (batch, n)
        to the first five arguments of `gputdi.modes_to_tdi`.
    instrument : Instrument, optional
        The orbits and noise levels. The default is `Instrument.of` the result, with levels from
        `fit_noise` for another program's file that states none.
    residual_clock : float
        The share of the clock noise's power that subtraction is taken to leave, from 0 to 1.
    psd : callable, list or mapping of callables, or "measured", optional
        Replaces the instrument's noise. A function maps n frequencies in Hz to spectra of
        fractional frequency in 1/Hz: one for all channels, one for each as (channels, n), or the
        matrices (n, channels, channels). Without matrices the channels keep the model's coherence.
        "measured" scales the model to the data, which is also done where the two clearly differ.
    chains : int
        The number of chains. An ensemble takes at least four for each parameter that it moves.
    steps : int
        The samples that each chain keeps, after it has settled.
    seed : int
        The seed of the random numbers.
    fixed : list of str
        Parameters to hold at the source's values. "sky" stands for both its angles.
    priors : mapping, optional
        The lower and upper limit of any parameter, by name. The manual lists the defaults.
    frame : {"ecliptic", "icrs"}, optional
        The frame of the sky position and the polarisation. The default is the frame of the source's
        sky, or else the ecliptic.
    backend : {"cuda", "cpu", "numpy"}, optional
        Where the band is formed and the search runs. By default on the data's device. The chains of
        a galactic binary or a steady source take small steps, and always run on the host.
    progress : callable, optional
        Called with the work done and its total.

    Returns
    -------
    Estimate
        The samples and their summaries.

    Raises
    ------
    FitError
        If the data contradict the best fit. It is an `InputError`, and holds that fit as `fit`.
    InputError
        If the record is too short for the frequency or has no orbits, or the combination does not
        respond to the source.

    Warns
    -----
    DataWarning
        If the guess missed the source, the errors were widened, the chains have not mixed, or the
        data disagree with your priors, fixed values or noise. The result keeps each warning.

    Examples
    --------
    >>> guess = gputdi.model.Monochromatic(amplitude=1e-19, frequency=0.012)
    >>> fit = gputdi.inference.estimate(gputdi.read_tdi("l1.h5"), "X2", guess)
    >>> fit.detected, round(fit.mean["frequency"], 5)
    (True, 0.012)
    """
    steps, chains = checked_shape(steps, chains)
    seed = whole_number("the seed", seed, 0)
    # That method maps a user's own parameters, such as a chirp mass, to a galactic binary's eight.
    if hasattr(source, "binary"):
        raise InputError(
            "a model with the method `binary` is for Likelihood; estimate takes `modes`"
        )
    source = source_for(source)
    optional_module("emcee", "sampling a posterior")  # now, and not after a search of minutes

    choices = Choices(names_in(fixed), priors, frame)
    options = _ChainOptions(steps, chains, seed, progress)

    # The threads of BLAS would only be in the way of the templates'.
    with one_blas_thread():
        residual = Residual.of(tdi, combination, backend, source.may_be_transient)
        noise = AssumedNoise(residual, instrument, psd, residual_clock)
        found = _followed(source, residual, noise, choices, options)
        fit, objections, leftover = _sampled(found, residual, options)
        if leftover.is_mild:
            # What the fit leaves is taken for noise, and the fit is made again.
            widening_notice = leftover.widening
            noise = noise.widened(leftover.ratio)
            found = _followed(found.source, residual, noise, found.choices, options, found.reasons)
            fit, objections, leftover = _sampled(found, residual, options)
            objections.append(widening_notice)
        if leftover.is_gross:
            objections.append(leftover.contradiction)

    doubts = [*found.warnings, *(each.text for each in objections)]
    messages = [*found.reasons, *doubts]
    fit = replace(fit, warnings=tuple(map(str, messages)))
    if any(each.is_fatal for each in objections):
        error = FitError(". Also, ".join(map(str, doubts)))
        error.fit = fit
        raise error
    for message in messages:
        warn(message)
    return fit


class _ChainOptions(NamedTuple):
    """How the user asked for the chains to be run."""

    steps: int
    chains: int
    seed: int
    progress: Progress | None


class _FoundSource(NamedTuple):
    """A detection, with the guess and the choices that led to it."""

    source: Source[Any, Any]
    choices: Choices
    detection: Detection[Any]
    warnings: list[str | Warning]  # of the last search
    reasons: tuple[str, ...]  # why the guess or the priors were changed


def _followed(
    source: Source[Any, Any],
    residual: Residual,
    noise: AssumedNoise,
    choices: Choices,
    options: _ChainOptions,
    reasons: tuple[str, ...] = (),
) -> _FoundSource:
    """Search for a source, and again if it turns out to lie beyond the default priors.

    `among_others` deals with the record's other signals, which may change the detection. The
    warnings are held back, so that only those of the last search reach the user.
    """
    searches_left = _MOST_SEARCHES
    while True:
        with holding_warnings() as warnings:
            likelihood = source.likelihood(residual, noise, choices)
            detection = source.search(likelihood, part_of(options.progress, 0.0, _SEARCH_SHARE))
            detection = source.among_others(detection, residual, noise)
        searches_left -= 1
        second_try = source.second_try(detection, choices) if searches_left else None
        if second_try is None:
            return _FoundSource(source, choices, detection, warnings, reasons)
        source = source_for(second_try.description)
        choices = second_try.choices
        if second_try.reason:
            reasons += (second_try.reason,)


def _sampled(
    found: _FoundSource, residual: Residual, options: _ChainOptions
) -> tuple[Estimate, list[Objection], Leftover]:
    """Sample the posterior, and hold the best fit against the data.

    Returns the estimate, the reasons to distrust it, and the power that it leaves over the noise's.
    Without a detection that ratio is 1, and only a steady source is sampled.
    """
    source, _, detection, _, _ = found
    likelihood = detection.likelihood
    chains = Chains.empty(options.chains, detection.best.size)
    if detection.detected or source.is_sampled_undetected:
        random = np.random.default_rng(options.seed)
        target = source.target(detection, options.chains, random)
        progress = part_of(options.progress, _SEARCH_SHARE, 1.0)
        chains = sample(target, likelihood.priors, options.steps, random, progress)

    best = _best_values(detection, chains)
    left = likelihood.power_left_by(best)
    fit = summarised(source, detection, chains, best, left, residual)
    objections = list(source.objections(detection, best, chains))
    if not detection.detected:
        return fit, objections, Leftover(1.0, left.freedom)
    r_hat = np.max([*fit.r_hat.values()])
    if r_hat > REFUSED_R_HAT and options.steps >= ENOUGH_STEPS:
        text = (
            f"the chains have not found the posterior: R-hat is {r_hat:.3g}, even after a longer "
            "run. Narrow the priors, or fix what is known"
        )
        objections.append(Objection(text, is_fatal=True))
    # Written with `not`, so that an R-hat of NaN counts as unmixed too.
    elif not r_hat <= _WORST_R_HAT:
        objections.append(
            Objection(f"the chains have not mixed: R-hat is {r_hat:.3g}. Take more steps")
        )
    # `noise.excess` is a factor of 1 or more: the most power that the data beside the source show,
    # over the noise in use. That much may be noise, and so is no `Leftover` of the fit's.
    return fit, objections, Leftover(left.ratio / likelihood.noise.excess, left.freedom)


def checked_shape(steps: int, chains: int) -> tuple[int, int]:
    """The user's steps and chains, within their limits. Their product is the samples to keep."""
    steps = whole_number("steps", steps, 20, limits.MOST_STEPS)
    chains = whole_number("chains", chains, 2, limits.MOST_CHAINS)
    if steps * chains > limits.MOST_DRAWS:
        raise InputError(
            f"steps times chains may be {limits.MOST_DRAWS:.0e} at most, not {steps * chains:.3g}"
        )
    return steps, chains


def _best_values(detection: Detection[Any], drawn: Chains) -> np.ndarray:
    """The search's peak, or the best sample if that is higher.

    The two are compared by the likelihood without its approximations for speed, and one that lies
    outside the priors loses.
    """
    if not drawn.values.size:
        return detection.best
    likelihood = detection.likelihood
    both = np.array([detection.best, drawn.best])
    heights = np.where(likelihood.priors.inside(both), likelihood.exact(both), -np.inf)
    return np.asarray(both[heights.argmax()])

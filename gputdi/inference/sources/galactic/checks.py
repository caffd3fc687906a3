"""Signs that a binary's priors or its fixed values miss what the data hold.

All compare the fit with `detection.free_fit`, the source's values when it is free of the user's
priors. That is None if the search never found anything, and there is then nothing to check. Values
such as `best` are a binary's eight parameters, and a column is an index into them.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gputdi.inference.priors import Choices, Priors
from gputdi.inference.sources.base import FALSE_ALARM_RATE, Objection, SecondTry, edge_objection
from gputdi.inference.sources.galactic.f_statistic import peaks_from
from gputdi.inference.sources.galactic.neighbours import MOST_NEIGHBOURS
from gputdi.inference.sources.galactic.parameters import (
    AMPLITUDE,
    BINARY_PARAMETERS,
    COUNT,
    DRIFT,
    FREQUENCY,
    INTRINSIC,
    LONGITUDE,
    PHASE,
    POLARIZATION,
    binary_priors,
    values_of,
)
from gputdi.inference.sources.galactic.search import BinaryDetection

# The shifts of each angle that give the same wave, alone or with a shift of another.
_SAME_WAVE = {LONGITUDE: 2 * np.pi, POLARIZATION: np.pi / 2, PHASE: np.pi}
# The default priors on these lie about the guess.
_ABOUT_THE_GUESS = AMPLITUDE, FREQUENCY, DRIFT
# In bins, and in bins a record: the least room between a peak and the edge of a default prior.
_ROOM = np.array([1.0, 0.5])
# Wilks' test has a tenth of a detection's false-alarm rate, so that noise seldom objects to a fit.
_OBJECTION_RATE = FALSE_ALARM_RATE / 10
# The data contradict a fit whose priors or fixed values cost this much in chi squared: ten sigma.
_CONTRADICTED = 100.0


def second_try(detection: BinaryDetection, choices: Choices) -> SecondTry | None:
    """A guess of the binary that the data prefer, if only default priors keep the fit from it.

    Default priors lie about the guess, so a new guess moves them. The user's own never move.
    """
    if detection.free_fit is None:
        return None
    priors = detection.likelihood.priors
    by_default = [k for k in _ABOUT_THE_GUESS if BINARY_PARAMETERS[k] not in (choices.priors or {})]
    movable = [column for column in by_default if column in priors.free]
    guess = values_of(detection.likelihood.guess)

    # If the neighbours' fit has undone the detection, the free fit is the binary to follow.
    rival = _beyond_priors(detection, detection.best) if detection.detected else detection.free_fit
    missed = [] if rival is None else [k for k in _outside(priors, rival) if k in by_default]
    if rival is not None and missed:
        guess[movable] = rival[movable]
        reason = (
            f"the default priors miss a binary at {_listed(rival, missed)}, so the fit follows "
            "that binary"
        )
        return SecondTry(detection.likelihood.described(guess), choices, reason)

    # A prior that holds the peak may still cut off the rest of the posterior.
    shifts = _shifts_from_the_edges(detection) if detection.detected else np.zeros(COUNT)
    if not shifts[movable].any():
        return None
    guess[movable] += shifts[movable]
    return SecondTry(detection.likelihood.described(guess), choices)


def _shifts_from_the_edges(detection: BinaryDetection) -> np.ndarray:
    """By how much to move each prior (8,), so that the peak has room on both sides.

    A prior moves by twice the room toward the edge that is near the peak, or stays if both are.
    """
    likelihood = detection.likelihood
    duration = likelihood.host_view.plan.duration
    room = np.zeros(COUNT)
    room[[FREQUENCY, DRIFT]] = _ROOM / [duration, duration**2]
    low, high = likelihood.priors.bounds.T
    is_near_the_top = detection.best > high - room
    is_near_the_bottom = detection.best < low + room
    return np.asarray(2 * room * is_near_the_top - 2 * room * is_near_the_bottom)


def binary_objections(detection: BinaryDetection, best: np.ndarray) -> Iterator[Objection]:
    """Objections of a better binary beyond the priors, of wrong fixed values, and of a crowd."""
    if detection.free_fit is None:
        return
    if not detection.detected:
        place = _listed(detection.free_fit, range(COUNT)[INTRINSIC])
        yield Objection(
            f"no binary lies within the priors, but one lies beyond them, at {place}. Widen the "
            "priors, or guess again"
        )
        return

    priors = detection.likelihood.priors
    with_fixed_values = best  # the best fit so far that keeps a fixed frequency, drift or sky
    rival = _beyond_priors(detection, best)
    if rival is not None and (outside := _outside(priors, rival)):
        with_fixed_values = rival
        advice = f"The data prefer {_listed(rival, outside)}. Widen that prior, or guess again"
        objection = edge_objection(BINARY_PARAMETERS[outside[0]], advice)
        yield objection._replace(is_fatal=_gain(detection, rival, best) > _CONTRADICTED)

    # If a fit with everything free is clearly better still, the fixed values are to blame.
    fixed = [column for column in range(COUNT) if column not in priors.free]
    all_free = _beyond(detection.likelihood.surroundings)
    freed = _better_fit(detection, with_fixed_values, all_free) if fixed else None
    if freed is not None:
        yield Objection(
            f"the fixed values do not suit the data, which prefer {_listed(freed, fixed)}. Check "
            "them, or free them",
            is_fatal=_gain(detection, freed, with_fixed_values) > _CONTRADICTED,
        )

    if len(detection.neighbours) >= MOST_NEIGHBOURS:
        yield Objection(
            "the band is crowded, and more binaries remain. Run `gputdi catalogue` first"
        )


def _beyond_priors(detection: BinaryDetection, best: np.ndarray) -> np.ndarray | None:
    """A clearly better fit if wider priors allow one.

    It keeps a fixed frequency, drift or sky. The F-statistic always frees the other four.
    """
    priors = detection.likelihood.priors
    bounds = priors.bounds.copy()
    bounds[priors.free] = _beyond(detection.likelihood.surroundings)[priors.free]
    return _better_fit(detection, best, bounds)


def _beyond(surroundings: Priors) -> np.ndarray:
    """Bounds (8, 2) within which to climb to a peak that the priors miss.

    The `surroundings` are the priors widened by some bins, where neighbours are sought. A climb
    that starts at their edge must be able to go on, so these are twice as wide again in frequency
    and drift. The factor is not critical: a template that leaves the view just fits badly.
    """
    bounds = surroundings.bounds.copy()
    for column in (FREQUENCY, DRIFT):
        half_width = surroundings.widths[column] / 2
        bounds[column] += -half_width, half_width
    return bounds


def _better_fit(
    detection: BinaryDetection, best: np.ndarray, bounds: np.ndarray
) -> np.ndarray | None:
    """The best values within wider bounds, if Wilks' test prefers them to the fit's own."""
    from scipy.special import chdtri

    likelihood = detection.likelihood
    view = likelihood.host_view
    starts = np.array([best, detection.free_fit])
    rival = peaks_from(view, binary_priors(bounds), starts).first_binaries[0]

    # The test has a degree of freedom for each fixed value, and each prior that the rival leaves.
    fixed_count = COUNT - len(likelihood.priors.free)
    freedom = fixed_count + len(_outside(likelihood.priors, rival))
    # With none, the priors allow the rival too.
    if freedom and _gain(detection, rival, best) > chdtri(freedom, _OBJECTION_RATE):
        return np.asarray(rival)
    return None


def _gain(detection: BinaryDetection, better: np.ndarray, worse: np.ndarray) -> float:
    """The least by which one set of values has a lower chi squared than another."""
    view = detection.likelihood.host_view
    gain = 2 * float(view.log_likelihood(better) - view.log_likelihood(worse))
    # `excess` is the most power that the data may have over the noise in use.
    return gain / detection.likelihood.noise.excess


def _outside(priors: Priors, values: np.ndarray) -> list[int]:
    """The free parameters that lie beyond their priors, in every form that gives the same wave."""
    columns = []
    for column in priors.free:
        above_lower_bound = values[column] - priors.bounds[column, 0]
        if column in _SAME_WAVE:
            above_lower_bound %= _SAME_WAVE[column]
        if not 0 <= above_lower_bound <= priors.widths[column]:
            columns.append(column)
    return columns


def _listed(values: np.ndarray, columns: Sequence[int]) -> str:
    """These columns of the values by name, for a message."""
    return ", ".join(f"{BINARY_PARAMETERS[column]} = {values[column]:.8g}" for column in columns)

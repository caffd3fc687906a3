"""Samples a posterior with emcee's walkers, which move by differential evolution and by jumps.

Differential evolution is from ter Braak (2006, Statistics and Computing 16, 239). moves.py has
the jumps, which are fitted while the chains settle. A target may also have hotter companions, with
which its chains trade places. That is parallel tempering.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gputdi.inference.priors import Priors
from gputdi.inference.sampling.diagnostics import mixing_of_each
from gputdi.inference.sampling.moves import Moves, PlainMoves
from gputdi.inference.sampling.proposals import Mixture, wrapped
from gputdi.utils.aliases import Progress

# Differential evolution needs so many chains for each axis.
_CHAINS_PER_AXIS = 4
# So many starting points are drawn for each chain, since few may be allowed at a prior's edge.
_DRAWS_PER_CHAIN = 200
# The chains settle in rounds of so many steps.
_ROUND = 30
# Early on, a chain that is this far below the others in log-posterior is replaced.
_LOST = 15.0
# Steps are left out until a chain makes about so many moves between two samples.
_MOVES_A_SAMPLE = 0.5
_MOST_THINNING = 6
# Keeps a division by the acceptance finite if no chain has moved.
_LEAST_ACCEPTANCE = 0.01
# Chains of at least so many steps run again, with more thinning, if they have not mixed.
ENOUGH_STEPS = 200
# Above this, even after their longer runs, they may have missed a part of the posterior.
REFUSED_R_HAT = 1.1
# For each run, the R-hat that makes it the last. The fourth is made only to spare a refusal.
_ENOUGH_R_HATS = 1.04, 1.04, REFUSED_R_HAT, REFUSED_R_HAT
# The new run aims at this R-hat, and is longer by a factor within these limits.
_AIMED_R_HAT = 1.03
_LENGTHENINGS = 2, 4
# Chains whose R-hat is above this after a second run get no more.
_HOPELESS_R_HAT = 1.5


class Evaluation(NamedTuple):
    """A posterior at n points."""

    log_posterior: np.ndarray  # (n,), and -inf outside the priors
    log_likelihood: np.ndarray  # (n,)
    values: np.ndarray  # (n, all the source's parameters)


class Target(NamedTuple):
    """A posterior, in the coordinates in which the chains move."""

    evaluate: Callable[[np.ndarray], Evaluation]  # takes points (n, axes)
    start: np.ndarray  # (chains, axes)
    periods: np.ndarray  # of each axis, or 0
    moves: Moves
    settling_rounds: int = 8  # of `_ROUND` steps each, before any sample is kept
    # From chains that have not mixed to a target that suits them better, if there is such a way.
    renewed: Callable[["Chains"], "Target"] | None = None
    temperature: float = 1.0  # the chains sample the posterior to the power of one over this
    # The same posterior in the same coordinates, at a higher temperature and with as many chains.
    hotter: "Target | None" = None


class Chains(NamedTuple):
    """The samples that the chains kept."""

    values: np.ndarray  # (steps, chains, all the source's parameters)
    log_likelihood: np.ndarray  # (steps, chains)
    acceptance: float  # the share of the proposed moves that were accepted

    @staticmethod
    def empty(chains: int, parameters: int) -> "Chains":
        """Chains that have not run."""
        return Chains(np.zeros((0, chains, parameters)), np.zeros((0, chains)), np.nan)

    @property
    def flat(self) -> np.ndarray:
        """The values as (samples, parameters)."""
        return self.values.reshape(-1, self.values.shape[-1])

    @property
    def best(self) -> np.ndarray:
        """The values of the sample with the highest likelihood."""
        return np.asarray(self.flat[self.log_likelihood.argmax()])


def chain_count(asked: int, axes: int) -> int:
    """The chains to run in so many dimensions, if the user has asked for so many."""
    return max(asked, _CHAINS_PER_AXIS * axes)


def plain_target(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    priors: Priors,
    peaks: Mixture,
    chains: int,
    random: np.random.Generator,
) -> Target:
    """A target whose coordinates are the free parameters, and whose chains start at the peaks.

    `log_likelihood` takes values (n, parameters) that lie within the priors.
    """
    free = priors.free

    def evaluate(points: np.ndarray) -> Evaluation:
        values = priors.completed(points, free)
        log_prior = priors.log_density(values, free)
        is_inside = np.isfinite(log_prior)
        heights = np.zeros(len(points))
        if is_inside.any():
            heights[is_inside] = log_likelihood(values[is_inside])
        return Evaluation(log_prior + heights, heights, values)

    count = chain_count(chains, len(free))
    draws = peaks.drawn(_DRAWS_PER_CHAIN * count, random)
    allowed = draws[priors.inside(priors.completed(draws, free))]
    if not allowed.size:
        allowed = peaks.centres[:1]
    start = np.resize(allowed, (count, len(free)))  # repeats them if they are too few
    return Target(evaluate, start, priors.periods[free], PlainMoves(peaks))


def sample(
    target: Target, priors: Priors, steps: int, random: np.random.Generator, progress: Progress
) -> Chains:
    """Let the chains settle, and keep so many steps of each.

    Chains that have not mixed run again, and only the last run is returned. `priors` says which
    parameters that is judged by, and how their angles fold.
    """
    ensemble = _Ensemble(target, random)
    settling_steps = target.settling_rounds * _ROUND
    total = settling_steps + steps
    for done in range(target.settling_rounds):
        is_early = done < target.settling_rounds // 2
        acceptance = ensemble.settle(replace_lost_chains=is_early)
        progress(done * _ROUND, total)

    # The last round's acceptance sets the thinning: the moves tried for each sample that is kept.
    steps_per_sample = round(_MOVES_A_SAMPLE / max(acceptance, _LEAST_ACCEPTANCE))
    thinning = int(np.clip(steps_per_sample, 1, _MOST_THINNING))
    for attempt, enough in enumerate(_ENOUGH_R_HATS):
        chains = ensemble.run(steps, thinning, lambda done: progress(settling_steps + done, total))
        if steps < ENOUGH_STEPS:
            break
        r_hat = _worst_r_hat(chains, priors)
        is_last = attempt == len(_ENOUGH_R_HATS) - 1 or (attempt and r_hat > _HOPELESS_R_HAT)
        if r_hat <= enough or is_last:
            break
        if target.renewed:
            target = target.renewed(chains)
            ensemble = _Ensemble(target, random)
            ensemble.settle(replace_lost_chains=False)
        else:
            ensemble.fit_the_jumps()
        # Hotter companions are a first cure by themselves, and double the work.
        if attempt or not target.hotter:
            thinning *= _lengthening(r_hat)
    return chains


def _lengthening(r_hat: float) -> int:
    """By what factor a run must be longer to mix, if R-hat squared less 1 falls as its inverse."""
    factor = np.nan_to_num((r_hat**2 - 1) / (_AIMED_R_HAT**2 - 1))
    return int(np.clip(np.round(factor), *_LENGTHENINGS))


def _worst_r_hat(chains: Chains, priors: Priors) -> float:
    """The largest R-hat of any free parameter, or NaN if one has none."""
    samples = priors.folded(chains.values[..., priors.free])
    return float(np.max([each.r_hat for each in mixing_of_each(samples)]))


class _Ensemble:
    """emcee's state and moves. Each walker carries its log-likelihood and values as a blob."""

    def __init__(self, target: Target, random: np.random.Generator) -> None:
        import emcee

        self._target = target
        self._random = random
        self._moves = target.moves
        self._history: list[np.ndarray] = []  # the points (chains, axes) after each `_advance`
        self._evolution = emcee.moves.DEMove()
        emcees_random = np.random.RandomState(random.integers(1 << 32))
        # emcee's moves need only the posterior of a whole batch, and not that of a single point.
        self._model = emcee.model.Model(
            log_prob_fn=None,
            compute_log_prob_fn=self._posterior_and_blobs,
            map_fn=map,
            random=emcees_random,
        )
        self._state = emcee.State(target.start.copy(), *self._posterior_and_blobs(target.start))
        self._hotter = _Ensemble(target.hotter, random) if target.hotter else None

    def settle(self, replace_lost_chains: bool) -> float:
        """Run a round, fit the jumps to it, and return the share of moves that were accepted."""
        accepted = [self._advance(1) for _ in range(_ROUND)]
        if replace_lost_chains:
            self._replace_lost_chains()
        self.fit_the_jumps()
        return float(np.mean(accepted))

    def run(self, steps: int, thinning: int, report: Callable[[int], None]) -> Chains:
        """Keep so many samples of each chain, `thinning` moves apart, and `report` their count."""
        kept = []
        accepted = []
        for step in range(steps):
            accepted.append(self._advance(thinning))
            kept.append(self._state.blobs.copy())
            report(step + 1)
        blobs = np.array(kept)
        log_likelihood, values = blobs[..., 0], blobs[..., 1:]
        return Chains(values, log_likelihood, float(np.mean(accepted)))

    def fit_the_jumps(self) -> None:
        """Fit the moves to the last two thirds of all the steps so far."""
        self._moves.fit(np.vstack(self._history[len(self._history) // 3 :]), self._random)
        if self._hotter:
            self._hotter.fit_the_jumps()

    def _advance(self, moves: int) -> float:
        """Try so many moves of every chain, and return the share that were accepted."""
        accepted = 0.0
        for _ in range(moves):
            move = self._next_move()
            with np.errstate(invalid="ignore"):  # two points outside the priors have no ratio
                self._state, has_moved = move.propose(self._model, self._state)
            self._moves.record(has_moved.mean())
            accepted += has_moved.mean() / moves
            if self._hotter:
                self._hotter._advance(1)
                self._trade_places(self._hotter)
        self._gather_angles()
        self._history.append(self._state.coords.copy())
        return float(accepted)

    def _trade_places(self, hotter: "_Ensemble") -> None:
        """Let each chain swap its point with the hotter chain of the same number, if it may.

        No point passes between chains of different numbers, so R-hat still compares them fairly.
        """
        own, other = self._state, hotter._state
        ratio = hotter._target.temperature / self._target.temperature
        own_if_traded, other_if_traded = other.log_prob * ratio, own.log_prob / ratio
        with np.errstate(invalid="ignore"):
            gains = own_if_traded + other_if_traded - own.log_prob - other.log_prob
        trades = gains > -self._random.exponential(size=gains.size)
        own.log_prob[trades] = own_if_traded[trades]
        other.log_prob[trades] = other_if_traded[trades]
        for ours, theirs in ((own.coords, other.coords), (own.blobs, other.blobs)):
            ours[trades], theirs[trades] = theirs[trades], ours[trades]

    def _next_move(self) -> Any:
        """One of emcee's moves."""
        import emcee

        move = self._moves.next(self._random)
        if move is None:
            return self._evolution
        return emcee.moves.MHMove(lambda points, _emcees_random: move(points, self._random))

    def _gather_angles(self) -> None:
        """Turn each chain's angles to within half a period of the best chain's.

        Differential evolution steps by differences of chains, which must not hold whole turns.
        """
        state = self._state
        best = state.coords[state.log_prob.argmax()]
        state.coords = best + wrapped(state.coords - best, self._target.periods)

    def _replace_lost_chains(self) -> None:
        """Make each chain that is far below the others a copy of one of those."""
        state = self._state
        upper_quartile = np.quantile(state.log_prob, 0.75, method="higher")
        is_lost = state.log_prob < upper_quartile - _LOST
        if not is_lost.any():
            return
        donors = self._random.choice(np.flatnonzero(~is_lost), is_lost.sum())
        state.coords[is_lost] = state.coords[donors]
        state.log_prob[is_lost] = state.log_prob[donors]
        state.blobs[is_lost] = state.blobs[donors]

    def _posterior_and_blobs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tempered log-posterior at points (n, axes), and blobs: log-likelihood and values."""
        log_posterior, log_likelihood, values = self._target.evaluate(points)
        tempered = log_posterior / self._target.temperature
        return tempered, np.column_stack([log_likelihood, values])

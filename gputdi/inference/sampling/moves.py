"""The moves that chains take, and how they learn from where the chains have been.

A jump is an independent Metropolis-Hastings proposal. A move that returns None leaves the step to
differential evolution. Points are (chains, axes).
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gputdi.inference.sampling.proposals import Mixture, Proposal

Move = Callable[[np.ndarray, np.random.Generator], Proposal]

# This share of all moves are jumps.
_JUMP_SHARE = 0.65
# This share of the jumps aim at the search's peaks, and the rest at what the chains have shown.
_PEAK_SHARE = 0.25
# In up to so many dimensions, jumps follow a kernel estimate of the posterior.
_FEW_DIMENSIONS = 4
# In more dimensions, this share of the jumps are local steps in the shape of a chain's own mode.
_LOCAL_SHARE = 0.25

# The tuned weights of `BlockMoves`.
_OF_EVOLUTION = 0.2
_OF_LOCAL_STEPS = 0.9
_OF_PEAKS = 0.3
_OF_WHOLE_JUMPS = 2.0
_OF_A_BLOCK = 2.0
_OF_A_BLOCKS_STEPS = 0.5
_OF_SYMMETRIES = 0.8
# A move keeps this share of its weight if it is of little use.
_IDLE_SHARE = 0.15
# A block is of use if it is accepted so many times as often as whole jumps.
_CLEARLY_MORE = 1.2
# Any move is of use only if it is accepted this often.
_RARELY = 0.04
# This share of a small block's jumps follow its kernel estimate.
_KERNEL_SHARE = 0.5
# This share of all its moves follow the wider points.
_WIDER_SHARE = 0.3
# A block's kernel estimate has so many centres.
_BLOCK_CENTRES = 200
# So many rounds refit the mixtures to the samples of an earlier run.
_FIRST_FITS = 7


class Block(NamedTuple):
    """Some axes that move together."""

    axes: list[int]
    # From the old points and their new coordinates in those axes to whole new points, with the log
    # of that map's Jacobian determinant. By default the other axes stay.
    follow: Callable[[np.ndarray, np.ndarray], Proposal] | None = None


class Moves(Protocol):
    """What an ensemble asks for its next move."""

    def next(self, random: np.random.Generator) -> Move | None:
        """The move that all chains take next."""

    def record(self, accepted: float) -> None:
        """Learn the share of the chains that took the last move."""

    def fit(self, recent: np.ndarray, random: np.random.Generator) -> None:
        """Adapt to the points (n, axes) at which the chains have lately been."""


class PlainMoves:
    """Differential evolution, and jumps in all axes at once if there are peaks to aim at."""

    def __init__(self, peaks: Mixture | None) -> None:
        self._peaks = peaks
        self._fitted = peaks

    def next(self, random: np.random.Generator) -> Move | None:
        if self._peaks is None or random.random() >= _JUMP_SHARE:
            return None
        mixture = self._peaks if random.random() < _PEAK_SHARE else self._fitted
        assert mixture
        # Differences between chains in separate modes make poor steps, so these are needed too.
        if mixture.axes > _FEW_DIMENSIONS and random.random() < _LOCAL_SHARE:
            return mixture.local_step
        return mixture.jump

    def record(self, accepted: float) -> None:
        pass

    def fit(self, recent: np.ndarray, random: np.random.Generator) -> None:
        if self._fitted and self._fitted.axes <= _FEW_DIMENSIONS:
            self._fitted = self._fitted.kernel_estimate(recent, random)
        elif self._fitted:
            self._fitted = self._fitted.refitted(recent, random)


class BlockMoves:
    """Those of `PlainMoves`, jumps in each of some blocks of axes, and a posterior's symmetries.

    Where the blocks are nearly independent, a mixture follows each of them far better than it
    follows the whole.

    `earlier` are points (n, axes) of an earlier run, and `wider` those of a run at a higher
    temperature. Either may be none. The wider ones show the tails and the lesser modes, in which a
    chain would otherwise stick.
    """

    def __init__(
        self,
        peaks: Mixture,
        blocks: Sequence[Block],
        symmetry: Move | None,
        earlier: np.ndarray,
        wider: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self._peaks = peaks
        self._whole, *self._blocks = (
            _FittedBlock(block, peaks.marginal(block.axes), earlier, wider, random)
            for block in (Block(list(range(peaks.axes))), *blocks)
            if block.axes
        )
        self._symmetry = symmetry
        self._earlier = earlier
        # The shares of chains that took each move, by the move.
        self._accepted: dict[Move | None, list[float]] = defaultdict(list)
        self._last: Move | None = None
        self._weights = self._weights_by_acceptance()

    def next(self, random: np.random.Generator) -> Move | None:
        weights = np.array(list(self._weights.values()))
        self._last = list(self._weights)[random.choice(weights.size, p=weights / weights.sum())]
        return self._last

    def record(self, accepted: float) -> None:
        self._accepted[self._last].append(accepted)

    def fit(self, recent: np.ndarray, random: np.random.Generator) -> None:
        points = np.vstack([self._earlier, recent])
        for block in (self._whole, *self._blocks):
            block.fit(points, random)
        self._weights = self._weights_by_acceptance()

    def _weights_by_acceptance(self) -> dict[Move | None, float]:
        weights: dict[Move | None, float] = {None: _OF_EVOLUTION, self._peaks.jump: _OF_PEAKS}
        # A block is of use if it jumps clearly more often than the whole does.
        bar = max(_CLEARLY_MORE * float(np.mean(self._accepted[self._whole.jump] or 0.0)), _RARELY)
        # Each move with its weight, and the acceptance below which it is of little use.
        optional: list[tuple[Move, float, float]] = [
            (self._whole.step, _OF_LOCAL_STEPS, _RARELY),
            (self._whole.jump, _OF_WHOLE_JUMPS, _RARELY),
            *((block.jump, _OF_A_BLOCK, bar) for block in self._blocks),
            *((block.step, _OF_A_BLOCKS_STEPS, bar) for block in self._blocks),
        ]
        if self._symmetry:
            optional.append((self._symmetry, _OF_SYMMETRIES, _RARELY))
        for move, weight, least in optional:
            is_idle = np.mean(self._accepted[move] or 1.0) < least
            weights[move] = _IDLE_SHARE * weight if is_idle else weight
        return weights


class _Estimates(NamedTuple):
    """Two estimates of a density. In many axes the second is the first."""

    mixture: Mixture
    kernel: Mixture

    def fitted(self, points: np.ndarray, random: np.random.Generator, rounds: int) -> "_Estimates":
        mixture = self.mixture
        if not len(points):
            return self
        for _ in range(rounds):
            mixture = mixture.refitted(points, random)
        if mixture.axes > _FEW_DIMENSIONS:
            return _Estimates(mixture, mixture)
        return _Estimates(mixture, mixture.kernel_estimate(points, random, _BLOCK_CENTRES))


class _FittedBlock:
    """Moves in some axes alone, whose mixture starts as `peaks`."""

    def __init__(
        self,
        block: Block,
        peaks: Mixture,
        earlier: np.ndarray,
        wider: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        axes = self._axes = block.axes
        self._follow = block.follow
        self._own = _Estimates(peaks, peaks).fitted(earlier[:, axes], random, _FIRST_FITS)
        self._wider = _Estimates(peaks, peaks).fitted(wider[:, axes], random, _FIRST_FITS)

    def fit(self, points: np.ndarray, random: np.random.Generator) -> None:
        self._own = self._own.fitted(points[:, self._axes], random, rounds=1)

    def jump(self, points: np.ndarray, random: np.random.Generator) -> Proposal:
        return self._moved(self._any_mixture(random).jump, points, random)

    def step(self, points: np.ndarray, random: np.random.Generator) -> Proposal:
        return self._moved(self._any_mixture(random).local_step, points, random)

    def _any_mixture(self, random: np.random.Generator) -> Mixture:
        estimates = self._wider if random.random() < _WIDER_SHARE else self._own
        return estimates.kernel if random.random() < _KERNEL_SHARE else estimates.mixture

    def _moved(self, move: Move, points: np.ndarray, random: np.random.Generator) -> Proposal:
        own, log_hastings = move(points[:, self._axes], random)
        if self._follow:
            moved, log_jacobian = self._follow(points, own)
            return Proposal(moved, log_hastings + log_jacobian)
        moved = points.copy()
        moved[:, self._axes] = own
        return Proposal(moved, log_hastings)

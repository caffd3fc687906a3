"""The sampler's parts and the descent, on densities whose answers are known."""

import numpy as np
import pytest

from gputdi.inference.optimize import LeastSquares, descend
from gputdi.inference.priors import Priors
from gputdi.inference.sampling.bending import Bend
from gputdi.inference.sampling.ensemble import Evaluation, Target, sample
from gputdi.inference.sampling.modes import mode_labels
from gputdi.inference.sampling.moves import Block, BlockMoves, PlainMoves
from gputdi.inference.sampling.proposals import Mixture, Proposal

NO_PERIODS = np.zeros(3)


def two_peaks(points):
    """Unit Gaussians at x = -8 and 8, with the weights 0.8 and 0.2."""
    left, right = (-((points - [x, 0, 0]) ** 2).sum(axis=1) / 2 for x in (-8, 8))
    return np.logaddexp(left + np.log(0.8), right + np.log(0.2))


def peaks_at(*xs):
    centres = np.array([[x, 0.0, 0.0] for x in xs])
    return Mixture(centres, np.tile(np.eye(3), (len(xs), 1, 1)), np.ones(len(xs)), NO_PERIODS)


def test_a_bend_straightens_a_thin_banana_and_can_be_undone():
    along, across, other = np.random.default_rng(0).normal(size=(3, 2000))
    points = np.column_stack([along**2 + 1e-3 * across, along, other])
    bend = Bend.fitted(points, {0: 100.0, 1: 1.0})
    straight = bend.straightened(points)
    np.testing.assert_allclose(straight[:, 0], across, rtol=0, atol=0.5)
    np.testing.assert_array_equal(straight[:, 2], other)
    np.testing.assert_allclose(bend.bent(straight), points, rtol=0, atol=1e-12)


def test_block_moves_find_a_mode_by_its_symmetry_and_give_it_its_weight():
    def evaluate(points):
        return Evaluation(two_peaks(points), two_peaks(points), points)

    def mirror(points, _random):
        return Proposal(points * [-1, 1, 1], np.zeros(len(points)))

    random, none = np.random.default_rng(1), np.zeros((0, 3))
    moves = BlockMoves(peaks_at(8), [Block([0]), Block([1, 2])], mirror, none, none, random)
    target = Target(evaluate, peaks_at(8).drawn(64, random), NO_PERIODS, moves, 3)
    priors = Priors(np.array([[-20.0, 20.0]] * 3), ("x", "y", "z"))
    samples = sample(target, priors, 199, random, lambda *_: None).flat
    assert np.mean(samples[:, 0] < 0) == pytest.approx(0.8, abs=0.03)
    np.testing.assert_allclose(samples[:, 1:].std(axis=0), 1, atol=0.05)


def test_hotter_chains_carry_the_cold_ones_to_a_mode_that_no_move_reaches():
    def evaluate(points):
        return Evaluation(two_peaks(points), two_peaks(points), points)

    random, target = np.random.default_rng(1), None
    start = peaks_at(8).drawn(64, random)
    for temperature in (27.0, 9.0, 3.0, 1.0):
        target = Target(evaluate, start, NO_PERIODS, PlainMoves(None), 20)._replace(
            temperature=temperature, hotter=target
        )
    priors = Priors(np.array([[-99.0, 99.0]] * 3), ("x", "y", "z"))
    chains = sample(target, priors, 199, random, lambda *_: None)
    assert np.mean(chains.flat[:, 0] < 0) == pytest.approx(0.8, abs=0.04)
    np.testing.assert_allclose(chains.flat[:, 1:].std(axis=0), 1, atol=0.05)
    np.testing.assert_allclose(chains.log_likelihood.ravel(), two_peaks(chains.flat), atol=1e-12)


def test_a_reweighted_mixture_has_the_roots_of_the_masses():
    mixture = peaks_at(-8, 8, 40).reweighted(two_peaks, np.random.default_rng(0))
    np.testing.assert_allclose(mixture.shares, [2 / 3, 1 / 3], atol=0.05)


def test_modes_are_told_apart_and_one_broad_peak_is_not_split():
    random = np.random.default_rng(0)
    broad = 0.4 * random.normal(size=(20_000, 2))
    far = [4.0, 0.0] + 0.01 * random.normal(size=(200, 2))
    labels = mode_labels(np.vstack([broad, far]), 0.2)
    assert np.mean(labels[:20_000] == labels[np.abs(broad).sum(axis=1).argmin()]) > 0.999
    assert set(labels[20_000:]).isdisjoint(labels[:20_000])
    assert len(set(labels[20_000:])) == 1


def test_a_descent_follows_a_thin_curved_valley():
    def residuals(points):
        x, y = points.T
        return np.column_stack([1e4 * (y - x**2), 10 * (x - 1)])

    problem = LeastSquares(residuals, np.full(2, 1e-9), np.array([[-5, 5.0]] * 2), np.full(2, 1e3))
    # Straight steps alone would take over a thousand rounds.
    end = descend(problem, np.array([-1.0, 1.0]), rounds=150)
    np.testing.assert_allclose(end.point, 1, atol=0.03)

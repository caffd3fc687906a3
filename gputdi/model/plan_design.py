"""Designs a frequency plan that keeps every beat note in the phasemeter's band."""

from dataclasses import replace

import numpy as np

from gputdi.model.beat_notes import PHASEMETER_BAND, beat_notes_at
from gputdi.model.frequency_plan import TabulatedNote
from gputdi.model.instrument import Instrument
from gputdi.utils.arrays import Array

# A designed plan has a corner each day, and at most so many pieces.
_MOST_PIECES = 24
# It is designed at times that are so many seconds apart, which follow TianQin's orbit.
_DESIGN_STEP = 10_800.0
# For the choice of the signs, at most so many of those times are taken.
_MOST_SIGN_PROBES = 48
# In MHz: a designed plan gains nothing by staying further inside the band.
_ENOUGH_MARGIN = 1.0
# Against a megahertz of margin, a megahertz of change costs so much.
_COST_OF_CHANGE = 1e-3
_DAY = 86400.0


def designed_plan(instrument: Instrument, start: float, stop: float) -> dict[str, TabulatedNote]:
    """A slowly changing plan that keeps the beat notes as far inside the band as the orbits allow.

    No beat note changes its sign between the two times in seconds. A mixed-integer program picks
    the signs, with the plan free at each of a few times. A linear one then lays the plan.
    """
    from scipy import sparse

    benches = list(instrument.planned_notes)
    times = np.linspace(start, stop, int((stop - start) / _DESIGN_STEP) + 2)
    at_rest, *moved_by_one = (
        beat_notes_at(
            replace(instrument, frequency_plan=dict(zip(benches, plan, strict=True))), times
        )
        for plan in 1e6 * np.eye(len(benches) + 1, len(benches), -1)
    )
    # In MHz, the beat notes (notes, times) are `at_rest` plus `by_plan` times the plan.
    by_plan = np.round([(each - at_rest)[:, 0] / 1e6 for each in moved_by_one]).T
    at_rest = at_rest / 1e6
    few = np.unique(np.linspace(0, times.size - 1, _MOST_SIGN_PROBES).astype(int))
    signs = _best_signs(at_rest[:, few], by_plan)

    corners = np.linspace(start, stop, min(int((stop - start) / _DAY), _MOST_PIECES) + 2)
    spreading = np.array([np.interp(times, corners, row) for row in np.eye(corners.size)]).T
    sizes_by_plan = sparse.kron(sparse.coo_array(signs[:, None] * by_plan), spreading)
    plan = _steadiest_plan((signs[:, None] * at_rest).ravel(), sizes_by_plan, len(benches))
    return {k: TabulatedNote(corners, 1e6 * row) for k, row in zip(benches, plan, strict=True)}


def _best_signs(at_rest: np.ndarray, by_plan: np.ndarray) -> np.ndarray:
    """The signs (notes,) of the beat notes that allow the widest margin to the band's edges."""
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    (notes, count), (low, high) = at_rest.shape, np.array(PHASEMETER_BAND) / 1e6
    # The unknowns are the plans, a 1 for each note that is negative, and the margin. Adding the sum
    # of the band's edges takes a negative note to the positive band.
    plans = sparse.kron(by_plan, sparse.eye(count))
    lifts = sparse.kron(sparse.eye(notes), np.full((count, 1), low + high))
    ones = np.ones((notes * count, 1))
    constraints = [
        LinearConstraint(sparse.hstack([plans, lifts, -ones]), lb=low - at_rest.ravel()),
        LinearConstraint(sparse.hstack([plans, lifts, ones]), ub=high - at_rest.ravel()),
    ]
    is_sign = np.repeat([False, True, False], [plans.shape[1], notes, 1])
    upper = np.where(is_sign, 1.0, np.inf)
    upper[-1] = 2 * _ENOUGH_MARGIN
    cost = np.append(np.zeros(is_sign.size - 1), -1.0)
    bounds = Bounds(np.where(is_sign, 0.0, -np.inf), upper)
    best = milp(cost, integrality=is_sign, bounds=bounds, constraints=constraints).x
    return np.asarray(1 - 2 * best[is_sign].round())


def _steadiest_plan(sizes_at_rest: np.ndarray, sizes_by_plan: Array, benches: int) -> np.ndarray:
    """The plan (benches, corners) in MHz with the widest margin, and then the least change."""
    from scipy import sparse
    from scipy.optimize import linprog

    low, high = np.array(PHASEMETER_BAND) / 1e6
    size = sizes_by_plan.shape[1]
    changes = sparse.kron(sparse.eye(benches), np.diff(np.eye(size // benches), axis=0))
    count = changes.shape[0]
    # The unknowns are the plan, a bound on each of its changes, and the margin.
    ones, each = np.ones((sizes_at_rest.size, 1)), sparse.eye(count)
    matrix = sparse.bmat(
        [
            [-sizes_by_plan, None, ones],
            [sizes_by_plan, None, ones],
            [changes, -each, None],
            [-changes, -each, None],
        ]
    )
    limits = np.concatenate([sizes_at_rest - low, high - sizes_at_rest, np.zeros(2 * count)])
    cost = np.repeat([0.0, _COST_OF_CHANGE, -1.0], [size, count, 1])
    bounds = [(None, None)] * (size + count) + [(None, _ENOUGH_MARGIN)]
    return np.asarray(linprog(cost, matrix, limits, bounds=bounds).x[:size].reshape(benches, -1))

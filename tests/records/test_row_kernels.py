"""The kernels that look at many rows at once, against NumPy."""

import numpy as np
import pytest

from gputdi.backends.cpu.summary import facts_of
from gputdi.utils.arrays import to_host
from gputdi.utils.row_kernels import FACTS, MOST_ROWS, facts_and_sums, stacked_samples

SIZES = [2, 31, 32, 33, 1000]


def faulty_rows(size):
    """Sound noise, and then a fault of each kind at the start, in the middle and at the end."""
    rows = np.random.default_rng(size).normal(size=(13, size))
    for number, place in enumerate((0, size // 2, size - 1)):
        rows[1 + 4 * number :][:4, place] = np.nan, 0.0, 1e9, -1e9
    rows[0, -1] = rows[0, -2]
    return rows


def expected_facts(rows):
    steps = np.diff(rows)
    facts = {
        "first": rows[:, 0],
        "gaps": (~np.isfinite(rows)).sum(axis=1),
        "zeros": (rows == 0).sum(axis=1),
        "repeats": (steps == 0).sum(axis=1),
        "travel": np.nansum(np.abs(steps), axis=1),
        "low": np.nanmin(rows, axis=1),
        "high": np.nanmax(rows, axis=1),
        "least_step": np.fmin.reduce(steps, axis=1, initial=np.inf),
        "largest_step": np.fmax.reduce(steps, axis=1, initial=-np.inf),
    }
    return np.column_stack([facts[name] for name in FACTS])


@pytest.mark.parametrize("size", SIZES)
def test_the_processors_facts(size):
    rows = faulty_rows(size)
    np.testing.assert_allclose(facts_of(list(rows), ()), expected_facts(rows), rtol=1e-13)
    differences = facts_of(list(rows), list(rows[::-1]))
    np.testing.assert_allclose(differences, expected_facts(rows - rows[::-1]), rtol=1e-13)


@pytest.mark.parametrize("size", SIZES[1:])
def test_the_cards_facts(cupy, size):
    rows = faulty_rows(size)
    facts, sums = facts_and_sums(list(cupy.asarray(rows)), (), 100)
    np.testing.assert_allclose(facts, expected_facts(rows), rtol=1e-13)
    np.testing.assert_allclose(sums, np.add.reduceat(rows, range(0, size, 100), axis=1), 1e-12)


@pytest.mark.parametrize("samples", [slice(None), slice(3, 200, 7), slice(5, 5)])
def test_stacked_samples_of_more_rows_than_a_launch_takes(xp, samples):
    first, second = np.random.default_rng(0).normal(size=(2, MOST_ROWS + 3, 300))
    rows, others = ([xp.asarray(row) for row in table] for table in (first, second))
    np.testing.assert_array_equal(to_host(stacked_samples(rows, samples)), first[:, samples])
    differences = to_host(stacked_samples(rows, samples, others))
    np.testing.assert_array_equal(differences, (first - second)[:, samples])

import numpy as np
import pytest
from scipy.special import stdtrit

from cellsift.soh import intervals
from cellsift.soh.intervals import bounds, fusion_weights


def test_the_conformal_rank():
    # ceil(0.9 × (99 + 1)) = 90
    assert intervals.conformal_quantile(np.arange(1.0, 100), np.arange(99)) == 90


def test_copies_of_a_cell_do_not_narrow_the_interval():
    scores = np.array([*np.linspace(0.1, 0.3, 9), 3.0])
    assert intervals.conformal_quantile(np.repeat(scores, 20), np.repeat(np.arange(10), 20)) == 3


@pytest.mark.parametrize("cells", [9, 20, 60])
def test_intervals_cover_nine_in_ten(cells):
    scores = np.abs(np.random.default_rng(0).standard_t(4, (1500, cells + 1)))
    held = [row[-1] <= intervals.conformal_quantile(row[:-1], np.arange(cells)) for row in scores]
    assert 0.88 <= np.mean(held) <= 0.95


@pytest.mark.parametrize("cells", [9, 15, 30])
def test_a_few_equal_errors_are_widened_by_students_t(cells):
    exact = stdtrit(cells, (1 + intervals.COVERAGE) / 2)
    assert intervals.conformal_quantile(np.ones(cells), np.arange(cells)) == pytest.approx(exact, rel=7e-4)


def test_independent_errors_are_weighted_by_their_inverse_variance():
    errors = np.random.default_rng(0).normal(0, [1, 2], (5000, 2))
    assert fusion_weights(errors, np.arange(5000)) == pytest.approx([0.8, 0.2], abs=0.02)


def test_the_part_of_a_half_width_beyond_the_references_counts_twice():
    estimate, reference_range = np.array([80.0, 89, 71, 89]), (np.full(4, 70.0), np.full(4, 90.0))
    low, high = bounds(estimate, estimate, np.full(4, 3.0), reference_range, np.array([True, True, True, False]))
    assert (low.tolist(), high.tolist()) == ([77, 86, 66, 86], [83, 94, 74, 92])

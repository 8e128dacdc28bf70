import numpy as np
import pytest

from cellsift.packs.cells import PackCells
from cellsift.packs.usable_capacity import best_possible_ah, usable_ah


def test_the_upper_bound_by_hand():
    assert best_possible_ah(np.array([1.0, 5, 5, 5]), 2) == 6
    assert best_possible_ah(np.array([1.0, 2, 3, 4]), 2) == 5


def test_the_lower_bound_of_one_uncertain_cell():
    cell = PackCells(np.array([10.0]), np.ones(1), np.ones(1))
    assert usable_ah(cell, np.zeros(1, dtype=int)) == pytest.approx((10, 10 - 1.2816), abs=0.08)

import numpy as np

from cellsift.packs.cells import PackCells
from cellsift.packs.search import _match_time_constants, contributions, snake_order


def test_snake_order_by_hand():
    assert snake_order(np.array([6.0, 5, 4, 3, 2, 1]), 3).tolist() == [0, 1, 2, 2, 1, 0]


def test_cells_in_parallel_are_alike_where_it_costs_nothing():
    cells, groups = PackCells(np.array([1.0, 3, 1, 3]), np.ones(4), np.zeros(4)), np.array([0, 0, 1, 1])
    assert _match_time_constants(cells, np.zeros((3, 4)), groups).tolist() in ([0, 1, 0, 1], [1, 0, 1, 0])
    assert _match_time_constants(cells, contributions(cells, 2), groups).tolist() == [0, 0, 1, 1]

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor

from cellsift.soh.estimators.extra_trees import fit_extra_trees


def sample(rows, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 6))
    return x, np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + random.normal(0, 0.1, rows)


@pytest.mark.parametrize(("rows", "leaf_rows"), [(20, 1), (200, 1), (1000, 2)])
def test_the_trees_differ_from_scikit_learns_no_more_than_two_of_its_seeds_do(rows, leaf_rows):
    (x, y), (new, _) = sample(rows, 0), sample(300, 1)
    peers = [ExtraTreesRegressor(min_samples_leaf=leaf_rows, random_state=seed).fit(x, y) for seed in (0, 1)]
    first, second = (peer.predict(new) for peer in peers)
    trees = fit_extra_trees(x, y, 0)
    assert np.std(trees(new) - first) < 1.3 * np.std(second - first)
    assert len(trees.value) == pytest.approx(sum(tree.tree_.node_count for tree in peers[0]), rel=0.02)


def test_fully_grown_trees_give_back_what_they_learnt():
    x, y = sample(50, 0)
    assert fit_extra_trees(x, y, 0)(x) == pytest.approx(y)


def test_rows_that_no_feature_tells_apart_get_their_mean():
    x = np.array([[1.0, 5.0], [1.0, 5.0], [2.0, 5.0]])
    assert fit_extra_trees(x, np.array([1.0, 2.0, 7.0]), 0)(x) == pytest.approx([1.5, 1.5, 7.0])
    assert fit_extra_trees(x[:1], np.array([3.0]), 0)(x) == pytest.approx([3.0] * 3)


def test_features_that_cut_alike_are_chosen_equally_often():
    trees = fit_extra_trees(np.array([[0.0, 0.0], [1.0, 1.0]]), np.array([0.0, 1.0]), 0)
    assert trees(np.array([[0.0, 1.0]])) == pytest.approx([0.5], abs=0.15)  # three standard errors of 100 trees

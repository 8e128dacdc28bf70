import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.gaussian_process.kernels import Matern

from cellsift.parallel.runner import one_thread
from cellsift.soh import estimators
from cellsift.soh.estimators import TREES, fit_extra_trees
from cellsift.soh.gaussian import fit_gaussian, negative_log_posterior, same_cell_matrix
from cellsift.soh.predictors import Trees, matern, squared_distances, standardising
from cellsift.soh.published import as_trees, bayesian_search


def plane(rows, seed):
    x = np.random.default_rng(seed).uniform(0, 1, (rows, 2))
    return x, 60 + 25 * x[:, 0] + 5 * x[:, 1]


@pytest.mark.parametrize("name", estimators.ESTIMATORS)
class TestEveryEstimator:
    def test_learns_and_repeats_itself(self, name):
        (x, y), (new, truth) = plane(60, 0), plane(50, 1)
        first, second = (estimators.fit(name, {"x": x}, y, np.arange(60), 0)({"x": new}) for _ in range(2))
        assert np.abs(first - truth).mean() < 0.3 * np.abs(y.mean() - truth).mean()
        assert np.array_equal(first, second)

    def test_survives_five_equal_cells(self, name):
        fitted = estimators.fit(name, {"x": np.ones((5, 3))}, np.full(5, 80.0), np.arange(5), 0)
        assert fitted({"x": np.ones((1, 3))}) == pytest.approx(80, abs=0.1)


def test_stored_trees_equal_scikit_learns():
    (x, y), (new, _) = plane(200, 0), plane(500, 1)
    forest = RandomForestRegressor(20, random_state=0).fit(x, y)
    assert as_trees(forest.estimators_, 2)(new) == pytest.approx(forest.predict(new))


def test_a_tree_with_a_loop_is_refused():
    with pytest.raises(ValueError, match="loop"):
        Trees(1, np.array([0]), np.zeros(2, dtype=int), np.zeros(2), np.array([[1, 1], [0, 0]]), np.zeros(2))


def test_the_kernel_equals_scikit_learns():
    x, _ = plane(10, 0)
    assert matern(squared_distances(x, x)) == pytest.approx(Matern(nu=1.5)(x))


def test_a_gaussian_process_on_thousands_of_rows():
    (x, _), (new, _) = plane(2500, 0), plane(100, 1)
    noisy = np.sin(6 * x[:, 0]) + np.random.default_rng(2).normal(0, 0.1, 2500)
    with one_thread(with_scipy=True):
        fitted = fit_gaussian(x, noisy, np.arange(2500), standardising(x), 1.5, 0)
    assert np.abs(fitted(new) - np.sin(6 * new[:, 0])).mean() < 0.02


def test_the_bayesian_search_comes_near_a_known_minimum():
    tried = []

    def cost(point):
        tried.append(point)
        return 1 + float((np.log(point / [40, 3, 20]) ** 2).sum())

    assert cost(bayesian_search(cost, 3, 0)) < 1.3
    assert len(tried) == 31 and 1 <= np.min(tried) <= np.max(tried) <= 100


@pytest.mark.parametrize("prior_sd", [1.5, 0])
@pytest.mark.parametrize("states", [1, 3])
def test_the_gradient_of_the_gaussian_process_equals_finite_differences(prior_sd, states):
    random = np.random.default_rng(0)
    x, y, logs = random.normal(size=(24, 3)), random.normal(size=24), random.normal(0, 0.5, 8)
    same_cell = same_cell_matrix(y, np.arange(24) // states)
    assert same_cell.any() == (states > 1)
    numerical = approx_fprime(logs, lambda at: negative_log_posterior(at, x, y, same_cell, prior_sd)[0], 1e-7)
    gradient = negative_log_posterior(logs, x, y, same_cell, prior_sd)[1]
    tuned = slice(None if prior_sd else 5)  # with a common length scale, the features' factors are not tuned
    assert gradient[tuned] == pytest.approx(numerical[tuned], rel=1e-4, abs=1e-5)


def sample(rows, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 6))
    return x, np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + random.normal(0, 0.1, rows)


@pytest.mark.parametrize(("rows", "leaf_rows"), [(20, 1), (200, 1), (1000, 2)])
def test_the_trees_differ_from_scikit_learns_no_more_than_two_of_its_seeds_do(rows, leaf_rows):
    (x, y), (new, _) = sample(rows, 0), sample(300, 1)
    peers = [ExtraTreesRegressor(TREES, min_samples_leaf=leaf_rows, random_state=seed).fit(x, y) for seed in (0, 1)]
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

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process.kernels import Matern

from cellsift.soh import conformal, estimators
from cellsift.soh.estimators import forests, gaussian
from cellsift.soh.estimators.predictors import Trees, matern, squared_distances, standardising
from cellsift.soh.suggestion import most_informative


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
    assert forests.as_trees(forest.estimators_, 2)(new) == pytest.approx(forest.predict(new))


def test_a_tree_with_a_loop_is_refused():
    with pytest.raises(ValueError, match="loop"):
        Trees(1, np.array([0]), np.zeros(2, dtype=int), np.zeros(2), np.array([[1, 1], [0, 0]]), np.zeros(2))


def test_the_kernel_equals_scikit_learns():
    x, _ = plane(10, 0)
    assert matern(squared_distances(x, x)) == pytest.approx(Matern(nu=1.5)(x))


def test_a_gaussian_process_on_thousands_of_rows():
    (x, _), (new, _) = plane(2500, 0), plane(100, 1)
    noisy = np.sin(6 * x[:, 0]) + np.random.default_rng(2).normal(0, 0.1, 2500)
    with estimators.one_thread(with_scipy=True):
        fitted = gaussian.fit_gaussian(x, noisy, np.arange(2500), standardising(x), 1.5, 0)
    assert np.abs(fitted(new) - np.sin(6 * new[:, 0])).mean() < 0.02


def test_the_bayesian_search_comes_near_a_known_minimum():
    tried = []

    def cost(point):
        tried.append(point)
        return 1 + float((np.log(point / [40, 3, 20]) ** 2).sum())

    assert cost(forests.bayesian_search(cost, 3, 0)) < 1.3
    assert len(tried) == 31 and 1 <= np.min(tried) <= np.max(tried) <= 100


def test_the_conformal_rank():
    # ceil(0.9 × (99 + 1)) = 90
    assert conformal.conformal_quantile(np.arange(1.0, 100), np.arange(99)) == 90


def test_copies_of_a_cell_do_not_narrow_the_interval():
    scores = np.array([*np.linspace(0.1, 0.3, 9), 3.0])
    assert conformal.conformal_quantile(np.repeat(scores, 20), np.repeat(np.arange(10), 20)) == 3


@pytest.mark.parametrize("cells", [9, 20, 60])
def test_intervals_cover_nine_in_ten(cells):
    scores = np.abs(np.random.default_rng(0).standard_t(4, (1500, cells + 1)))
    held = [row[-1] <= conformal.conformal_quantile(row[:-1], np.arange(cells)) for row in scores]
    assert 0.88 <= np.mean(held) <= 0.95


def test_independent_errors_are_weighted_by_their_inverse_variance():
    errors = np.random.default_rng(0).normal(0, [1, 2], (5000, 2))
    assert conformal.fusion_weights(errors, np.arange(5000)) == pytest.approx([0.8, 0.2], abs=0.02)


def test_suggestions_span_the_lot_and_avoid_what_is_known():
    x = np.linspace(0, 1, 101)[:, None]
    assert sorted(most_informative(x, np.zeros(101, dtype=bool), np.arange(101), 3, 0)) == [0, 50, 100]
    assert most_informative(x, x[:, 0] < 0.3, np.arange(101), 1, 0).tolist() == [100]

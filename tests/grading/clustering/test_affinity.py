import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.cluster import AffinityPropagation
from sklearn.metrics import silhouette_score

from cellsift.grading.clustering import affinity, agreement, classify

CORNERS = np.array([[0, 0], [10, 0], [0, 10], [10, 10.0]])


def groups(each, seed=0):
    return np.repeat(CORNERS, each, axis=0) + np.random.default_rng(seed).normal(0, 0.6, (4 * each, 2))


@pytest.mark.parametrize(("preference", "damping", "seed"), [(-50, 0.5, 0), (-8, 0.7, 1), (-20, 0.9, 2)])
def test_the_exemplars_equal_scikit_learns(preference, damping, seed):
    points = np.random.default_rng(seed).normal(0, 2, (60, 3))
    theirs = AffinityPropagation(preference=preference, damping=damping, random_state=0).fit(points)
    assert affinity.exemplars(points, preference, damping).tolist() == sorted(theirs.cluster_centers_indices_)


@pytest.mark.parametrize("each", [6, 25, 600])
def test_four_separate_groups_give_four_classes(each):
    assert agreement(classify(groups(each), "affinity", None, 0).labels, np.repeat(range(4), each)) == 1


def test_the_silhouette_equals_scikit_learns_with_repeated_points():
    points = groups(25).round()
    assert classify(points, "affinity", None, 0).silhouettes[4] == pytest.approx(
        silhouette_score(points, np.repeat(range(4), 25))
    )


def test_a_class_that_is_too_small_joins_the_nearest_and_is_marked():
    found = classify(np.vstack((groups(25), [[30, 30], [30, 31]])), "affinity", None, 0)
    assert np.flatnonzero(found.from_small_class).tolist() == [100, 101]
    assert found.labels[100] == found.labels[99]


@pytest.mark.parametrize("method", ["affinity", "kmeans", "fuzzy"])
@pytest.mark.parametrize("classes", [1, 3, 6])
def test_the_number_of_classes_can_be_set(method, classes):
    assert len(set(classify(groups(10), method, classes, 0).labels)) == classes


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=30),
    st.randoms(),
    st.sampled_from(["affinity", "kmeans", "fuzzy"]),
)
def test_ties_do_not_depend_on_the_order(pairs, random, method):
    points = np.array(pairs, dtype=float)
    order = random.sample(range(len(points)), len(points))
    first = classify(points, method, None, 0).labels
    affinity._solutions.cache_clear()
    assert classify(points[order], method, None, 0).labels.tolist() == first[order].tolist()

import numpy as np
import pytest
from sklearn.cluster import KMeans

from cellsift.grading.clustering import classify


@pytest.mark.parametrize("classes", [2, 5, 8])
def test_kmeans_is_as_tight_as_scikit_learns(classes):
    points = np.random.default_rng(classes).normal(0, (1, 0.5), (400, 2))
    labels = classify(points, "kmeans", classes, 0).labels
    squares = sum(((points[labels == k] - points[labels == k].mean(axis=0)) ** 2).sum() for k in range(classes))
    assert squares <= 1.01 * KMeans(classes, n_init=10, random_state=0).fit(points).inertia_

import numpy as np
import pytest

from cellsift.soh import fusion


def test_independent_errors_are_weighted_by_their_inverse_variance():
    errors = np.random.default_rng(0).normal(0, [1, 2], (5000, 2))
    assert fusion.fusion_weights(errors, np.arange(5000)) == pytest.approx([0.8, 0.2], abs=0.02)

import numpy as np

from cellsift.soh.suggestion import most_informative


def test_suggestions_span_the_lot_and_avoid_what_is_known():
    x = np.linspace(0, 1, 101)[:, None]
    assert sorted(most_informative(x, np.zeros(101, dtype=bool), np.arange(101), 3, 0)) == [0, 50, 100]
    assert most_informative(x, x[:, 0] < 0.3, np.arange(101), 1, 0).tolist() == [100]

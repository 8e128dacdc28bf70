"""The command line puts off imports that a screening does not use. That changes a process, so this starts its own."""

import subprocess
import sys

SCRIPT = """
import sys
from cellsift.cli.deferred_imports import defer_unused_imports
defer_unused_imports()
import numpy as np
from cellsift.soh import estimators

x = np.random.default_rng(0).random((8, 2))
def fit(estimator):
    estimators.fit(estimator, {"x": x}, 1 + x[:, 0], np.arange(8), 0)

fit("auto")
assert "scipy.stats._stats_py" not in sys.modules and "sklearn.linear_model" not in sys.modules
for estimator in ("gp", "svm", "mlp"):
    fit(estimator)
from scipy.stats import norm
from sklearn.neighbors import KDTree
assert norm.cdf(0) == 0.5 and not hasattr(sys.modules["scipy.stats"], "no_such_name")
"""


def test_the_usual_fit_loads_no_deferred_package_and_others_still_find_theirs() -> None:
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)

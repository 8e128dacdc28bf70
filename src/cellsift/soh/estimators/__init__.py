"""From features to capacity: arrays in, arrays out."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.fast_tests.base import TREND
from cellsift.parallel.threads import one_thread
from cellsift.soh.estimators import comparison, forests, genetic
from cellsift.soh.estimators.gaussian import fit_gaussian
from cellsift.soh.estimators.predictors import Dense, KernelSum, Part, Predictor, Trees, Views, standardising, whitening

__all__ = ["ESTIMATORS", "TREND", "Predictor", "Views", "fit"]

_PUBLISHED: Mapping[str, Callable[[Array, Array, Indices, int], Trees | KernelSum | Dense]] = {
    "forest": forests.fit_forest,
    "gp": comparison.fit_gp,
    "linear": comparison.fit_linear,
    "svm": comparison.fit_svm,
    "mlp": comparison.fit_mlp,
    "ga-bp": genetic.fit_ga_bp,
}
ESTIMATORS = ("auto", *_PUBLISHED)
_TREES_SHARE = 0.2


def fit(estimator: str, views: Views, target: Array, groups: Indices, seed: int) -> Predictor:
    """`groups` numbers the physical cells. `target` is positive."""
    with one_thread(with_scipy=True):
        if estimator == "auto":
            return _fit_auto(views, np.log(target), groups, seed)
        function = _PUBLISHED[estimator](np.hstack(list(views.values())), target, groups, seed)
        return Predictor((Part(tuple(views), 1.0, function),))


def _fit_auto(views: Views, target: Array, groups: Indices, seed: int) -> Predictor:
    """The mean of models that err in different ways. With few cells, choosing one of them does worse.

    A Gaussian process on each view may single out a few inputs. One on the whitened last view uses all small
    differences at once. Extra trees on all views are not led astray by an odd cell.
    A `TREND` gets a straight line first, and the others a damped say in what that leaves.
    """
    if TREND in views:
        line = Part((TREND,), 1.0, comparison.fit_linear(views[TREND], target, groups, seed))
        others = {name: x for name, x in views.items() if name != TREND}
        rest = _fit_auto(others, target - line.function(views[TREND]), groups, seed).parts if others else ()
        return Predictor((line, *(replace(part, weight=part.weight / 2) for part in rest)), logarithmic=True)
    last = list(views)[-1]
    share = (1 - _TREES_SHARE) / (len(views) + 1)
    parts = [
        Part((name,), share, fit_gaussian(x, target, groups, standardising(x), 1.5, seed)) for name, x in views.items()
    ]
    parts.append(Part((last,), share, fit_gaussian(views[last], target, groups, whitening(views[last], 0.1), 0, seed)))
    parts.append(
        Part(tuple(views), _TREES_SHARE, forests.fit_extra_trees(np.hstack(list(views.values())), target, seed))
    )
    return Predictor(tuple(parts), logarithmic=True)

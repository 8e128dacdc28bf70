"""Fit an estimator of SOH or capacity: `auto`, a published one, or the user's own scikit-learn regressor."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.settings import Estimator, Regressor
from cellsift.fast_tests.base import OF_TAP, RELATIVE, SHAPE, TREND
from cellsift.parallel.runner import one_thread
from cellsift.soh import predictors
from cellsift.soh.gaussian import candidates_for, fit_gaussian, fit_processes, without_repeats
from cellsift.soh.predictors import Component, Dense, FeatureSets, Kernel, Predictor, Projection, Trees, take_rows
from cellsift.soh.published import PUBLISHED, as_trees, fit_linear, grow_trees

ESTIMATORS = ("auto", *PUBLISHED)
# The make-up of `auto`: all our own choices.
FEWEST_TO_TUNE = 25  # rows: with fewer, a length scale for each feature is guesswork
ENOUGH_TO_TUNE = 40  # from here on the tuned models alone do as well, and the average only shapes the interval
MAX_AVERAGED_ROWS = 150  # bounds the time
TREES_WEIGHT = 0.2  # enough to steady the mean, though trees alone are less exact
LENGTH_SCALE_PRIOR_SD = 1.5  # in natural logarithms: wide enough to single out a few features
WHITENING_FLOOR = 0.1  # keeps directions that hold only noise from being blown up
RESIDUAL_WEIGHT = 0.5  # of the correction to a physical trend, which few references could overfit

# Our own choice: the variance that a group of features may explain, over that of the noise, from none to nearly all.
SIGNAL_TO_NOISE = (1e-3, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4)
# Our own choice: capacity is expected to fall as the charge in the bins does, or half as fast where ageing flattens
# the peaks.
SLOPES_ON_CHARGE = (1.0, 0.5)

TREES = 16  # our own choice: at their small weight, more would lower the error by a thousandth
ROWS_PER_LEAF_ROW = 1000  # our own choice: a leaf needs one more row for each so many, which keeps a large model small


def fit(
    estimator: Estimator, inputs: FeatureSets, target: Array, groups: Indices, seed: int, kernels: Sequence[Kernel] = ()
) -> Predictor:
    """Fit one of `ESTIMATORS`, or the user's own regressor. The same seed gives the same predictor.

    `inputs` has a row for each test and no missing value. `target` is each row's measured SOH [%] or capacity [Ah], and
    is positive. `groups` numbers the physical cells. For `auto`, `kernels` are the whole lot's `candidates_for`; by
    default they are those of these rows.
    """
    with one_thread(with_scipy=True):
        if estimator == "auto":
            return _fit_auto(inputs, target, groups, seed, kernels)
        x = np.hstack(list(inputs.values()))
        if isinstance(estimator, str):
            return Predictor((Component(tuple(inputs), 1.0, PUBLISHED[estimator](x, target, groups, seed)),))
        return Predictor((Component(tuple(inputs), 1.0, _fit_regressor(estimator, x, target, seed)),))


def _fit_auto(inputs: FeatureSets, target: Array, groups: Indices, seed: int, kernels: Sequence[Kernel]) -> Predictor:
    """Small Gaussian processes, averaged by their evidence. With enough references, tuned models join them."""
    if RELATIVE in inputs:
        return Predictor(_fit_string(inputs, np.log(target)), logarithmic=True)
    # A module holds what its weakest tap does.
    of_taps = {name: x for name, x in inputs.items() if name.startswith(OF_TAP)}
    tuned = _fit_tuned(of_taps or inputs, np.log(target), groups, seed)
    if TREND in inputs:
        return Predictor(tuple(tuned), logarithmic=True)
    rows = predictors.subsample(len(target), MAX_AVERAGED_ROWS, seed)
    rows = np.arange(len(target))[rows][without_repeats(take_rows(inputs, rows), groups[rows])]
    processes = fit_processes(take_rows(inputs, rows), target[rows], [*(kernels or candidates_for(inputs))])
    share = float(np.interp(len(target), (FEWEST_TO_TUNE, ENOUGH_TO_TUNE), (0.5, 0), left=1))
    return Predictor(tuple(tuned) if share < 1 else (), True, processes, share)


def _fit_tuned(inputs: FeatureSets, target: Array, groups: Indices, seed: int) -> Iterator[Component]:
    """The components of an average of models that err in different ways. With few cells, any one alone does worse.

    A Gaussian process on each feature set can single out a few features. One on the whitened last set uses all small
    differences at once. Extra trees on all sets resist outliers. If there is a `TREND` set, a straight line is fitted
    to it first, and the others learn its residuals.
    """
    if TREND in inputs:
        line = fit_linear(inputs[TREND], target, groups, seed)
        yield Component((TREND,), 1.0, line)
        if others := {name: x for name, x in inputs.items() if name != TREND}:
            for component in _fit_tuned(others, target - line(inputs[TREND]), groups, seed):
                yield replace(component, weight=component.weight * RESIDUAL_WEIGHT)
        return
    last, weight = list(inputs)[-1], (1 - TREES_WEIGHT) / (len(inputs) + 1)
    processes = [(name, predictors.standardising(x), LENGTH_SCALE_PRIOR_SD) for name, x in inputs.items()]
    for name, projection, prior_sd in (*processes, (last, predictors.whitening(inputs[last], WHITENING_FLOOR), 0)):
        yield Component((name,), weight, fit_gaussian(inputs[name], target, groups, projection, prior_sd, seed))
    trees = fit_extra_trees(np.hstack(list(inputs.values())), target, seed)
    yield Component(tuple(inputs), TREES_WEIGHT, trees)


def _fit_string(inputs: FeatureSets, target: Array) -> tuple[Component, ...]:
    """`auto` for the modules of a string: a linear model of the logarithm of capacity, `target`.

    Where curves are stretched copies of each other the alignment is nearly exact, and a regression on their shape would
    only add noise. On aged cells it is the other way round. So Bayesian linear regressions of both kinds are averaged,
    each weighted by its marginal likelihood (Rasmussen and Williams 2006, sections 2.1 and 5.2).

    `TREND` keeps a slope of 1, so that the level of another string follows its own log. `RELATIVE` and, if it is there,
    `SHAPE` correct only the differences within the string.
    """
    names = tuple(name for name in (TREND, RELATIVE, SHAPE) if name in inputs)
    x = np.hstack([inputs[name] for name in names])
    centred, bins, unit = x - x.mean(axis=0), x.shape[1] - 2, np.eye(x.shape[1])
    # Each view is the slopes expected beforehand, and the combinations of columns whose slopes may depart from them.
    views = [(unit[0], unit[:, 1:])]
    if bins:  # the charges in the bins as they were logged, with the alignment's capacity taken out again
        logged = unit[:, 2:] + unit[:, 1:2]
        free = np.column_stack((unit[:, 1], logged))
        views += [(unit[0] - unit[1] + slope * logged.mean(axis=1), free) for slope in SLOPES_ON_CHARGE]
    slopes, log_evidence = [], []
    for view, (expected, combinations) in enumerate(views):
        scaled = combinations @ predictors.standardising(centred @ combinations).matrix
        z, rest = centred @ scaled, target - target.mean() - centred @ expected
        # Where the alignment is trusted, its slope stays at 1. Alike references would else flatten it to nothing.
        for of_stretch, of_shape in product(SIGNAL_TO_NOISE[: 1 if bins and not view else None], SIGNAL_TO_NOISE):
            prior = np.append(of_stretch, np.full(bins, of_shape / max(bins, 1)))
            precision = z.T @ z + np.diag(1 / prior)
            weights = np.linalg.solve(precision, z.T @ rest)
            misfit = ((rest - z @ weights) ** 2).sum() + (weights**2 / prior).sum() + 1e-18
            complexity = np.linalg.slogdet(precision)[1] + np.log(prior).sum()
            log_evidence.append(-0.5 * (complexity + (len(target) - 1) * np.log(misfit)))
            slopes.append(expected + scaled @ weights)
    # Or the differences within the string say nothing. Beforehand, that is as likely as each view.
    slopes.append(unit[0] - unit[1])
    misfit = ((target - target.mean() - centred @ slopes[-1]) ** 2).sum() + 1e-18
    log_evidence.append(np.log(len(log_evidence) / len(views)) - 0.5 * (len(target) - 1) * np.log(misfit))
    chances = np.exp(log_evidence - np.max(log_evidence))
    mean_slopes = np.average(slopes, axis=0, weights=chances)
    line = Dense(Projection(x.mean(axis=0), unit), (mean_slopes[:, None],), (np.array([target.mean()]),))
    # That holds only among modules like the references. Alike references must not hide a far weaker one.
    weaker = predictors.Shortfall(float(x[:, 1].min() - x[:, 1].std()))
    return Component(names, 1.0, line), Component((RELATIVE,), float(chances[-1] / chances.sum()), weaker)


def _fit_regressor(unfitted: Regressor, x: Array, y: Array, seed: int) -> predictors.FittedRegressor:
    """A fitted copy. Any `random_state` that the user left open gets the seed, so that a run can be repeated."""
    from sklearn.base import clone

    regressor = clone(unfitted)
    given = regressor.get_params()
    open_seeds = [name for name in given if name.endswith("random_state") and given[name] is None]
    columns = tuple(np.sort(np.unique(x, axis=1, return_index=True)[1]).tolist())
    regressor.set_params(**dict.fromkeys(open_seeds, seed))
    regressor.fit(x[:, columns], y)
    return predictors.FittedRegressor(regressor, columns)


def fit_extra_trees(x: Array, y: Array, seed: int) -> Trees:
    """Extremely randomised trees (Geurts, Ernst and Wehenkel 2006), with all features tried at each node."""
    leaf_rows = 1 + len(y) // ROWS_PER_LEAF_ROW
    trees = grow_trees(x, y, np.ones((TREES, len(y))), seed, splitter="random", min_samples_leaf=leaf_rows)
    return as_trees(trees, x.shape[1])

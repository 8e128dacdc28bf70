"""Fit a model's submodels, and cross-validate each on physical cells that it has not seen.

Tests that lack some features are estimated by a submodel that was fitted to just the others. A pattern says which
features a test has. It is a mask over the columns of all feature sets, side by side.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.large_tables import Rows
from cellsift.core.settings import Estimator
from cellsift.fast_tests.base import Features
from cellsift.parallel.runner import Runner, one_thread
from cellsift.soh import estimators
from cellsift.soh.gaussian import candidates_for
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL, MAX_REPEATS, calibrate
from cellsift.soh.model import (
    FEWEST_REFERENCES,
    Model,
    Neighbourhood,
    Submodel,
    TrainingSet,
    estimator_inputs,
    novelty_inputs,
    select_features,
)
from cellsift.soh.predictors import FeatureSets, Kernel, Predictor, subsample, take_rows

CHECK_ROWS = 4  # our own choice: a damaged predictor will hardly give four stored estimates by chance
MAX_LOT_ROWS = 1000  # our own choice: so many tests give the scales of a lot's features
MIN_FOLDS = 3  # our own choice: with fewer, each fit would lack half of the cells

# Submodels by test and pattern of columns. Each depends on nothing but its key and its model, so the cache saves time
# and never changes a result. An entry goes when its model does.
_SUBMODEL_CACHE: WeakKeyDictionary[Model, dict[tuple[str, bytes], Submodel]] = WeakKeyDictionary()

# All our own choices.
MAX_NEW_SUBMODELS = 8  # for one kind of test in one lot: each costs a whole cross-validation
COLUMN_SHARES = (0.3, 0.8, 1.0)  # columns that a smaller share of the references have are dropped, step by step
AMPLE_CELLS = 30  # a submodel needs half of the reference cells, but never more than this
MIN_USUAL_DISTANCE = 0.25  # with one or two features a test is nearly always very close to another
LIMIT_QUANTILE, LIMIT_FACTOR = 0.9, 1.25  # of distance: the limit lies a little beyond most held-out references
LIMIT_RANGE = (2, 4)  # in usual distances: one odd reference must not make every test familiar


@dataclass(frozen=True, eq=False)
class FitTask:
    """One fit to some rows, and the rows to estimate with it. `screen` and the studies both fit through this."""

    estimator: Estimator
    seed: int
    inputs: FeatureSets
    target: Array
    groups: Indices  # each row's physical cell
    training: Mask  # the rows to learn from
    to_estimate: Sequence[FeatureSets]  # all with the same number of rows
    kernels: Sequence[Kernel] = ()

    def fit(self) -> Predictor:
        inputs = take_rows(estimator_inputs(self.inputs, self.estimator), self.training)
        target, groups = self.target[self.training], self.groups[self.training]
        return estimators.fit(self.estimator, inputs, target, groups, self.seed, self.kernels)


def fit_model(unfitted: Model, features: Mapping[str, Features], runner: Runner) -> Model | None:
    """Fit, cross-validate and calibrate an `unfitted_model`. None if it has no feature that its estimator reads.

    `features` are the tests of the whole lot. They scale the features, and what they lack chooses the submodels.
    """
    model = with_submodels_for(unfitted, features, runner)
    combinations = product(range(len(model.submodels)), range(1, MAX_REPEATS + 1))
    calibrations = tuple(calibrate(model, (submodel,), (repeats,)) for submodel, repeats in combinations)
    return replace(model, calibrations=calibrations) if model.submodels else None


def with_submodels_for(model: Model, features: Mapping[str, Features], runner: Runner) -> Model:
    """A copy of the model that also has submodels for the features that these tests have. `model` stays as it is."""
    submodels, cache = list(model.submodels), _SUBMODEL_CACHE.setdefault(model, {})
    for test in model.training_sets:
        for pattern in _patterns_to_fit(model, test, features.get(test)):
            if (key := (test, pattern.tobytes())) not in cache:
                lot = None if model.submodels else features.get(test)
                cache[key] = _fit_submodel(model, test, pattern, lot, runner)
            submodels.append(cache[key])
    return model if len(submodels) == len(model.submodels) else replace(model, submodels=tuple(submodels))


def _fit_fold(task: FitTask) -> tuple[Predictor, Neighbourhood, Array]:
    """The training rows' predictor and neighbourhood; and the others' estimates, half-widths and distances."""
    predictor, (others,) = task.fit(), task.to_estimate
    with one_thread():
        neighbourhood = Neighbourhood.of(novelty_inputs(take_rows(task.inputs, task.training)), task.seed)
        distances = neighbourhood.distance(novelty_inputs(others))
        return predictor, neighbourhood, np.array([*predictor.with_half_widths(others), distances])


def _kernels(inputs: FeatureSets, columns: Mapping[str, Mask], lot: Features | None) -> list[Kernel]:
    """Those of the lot's sound tests that have these features, beside the references'."""
    if lot is not None:
        rows = np.flatnonzero(lot.usable & ~lot.nonconforming)
        sample = select_features(lot.inputs, columns, rows[subsample(len(rows), MAX_LOT_ROWS, 0)])
        sample = take_rows(sample, np.flatnonzero(np.isfinite(np.hstack(list(sample.values()))).all(axis=1)))
        inputs = {name: np.vstack((x, sample[name])) for name, x in inputs.items()}
    with one_thread():
        return candidates_for(estimator_inputs(inputs, "auto"))


def _fit_submodel(model: Model, test: str, pattern: Mask, lot: Features | None, runner: Runner) -> Submodel:
    data, references = model.training_sets[test], model.references
    columns, rows = _split_pattern(pattern, data), _rows_with(pattern, data)
    inputs, reference = select_features(data.inputs, columns, rows), data.reference[rows]
    target, groups, fold = references.value[reference], references.groups[reference], references.fold[reference]
    if len(np.unique(fold)) < MIN_FOLDS:  # this test's few cells happen to share folds
        fold = np.unique(groups, return_inverse=True)[1] % 10
    held_out = [fold == number for number in (*np.unique(fold), -1)]  # the last fit holds nothing out, and is kept
    kernels = _kernels(inputs, columns, lot) if model.estimator == "auto" else []
    task = partial(FitTask, model.estimator, model.seed, inputs, target, groups, kernels=kernels)
    tasks = [task(~held, [take_rows(inputs, held)]) for held in held_out]
    estimates, half_widths, distances = results = np.empty((3, len(rows)))
    for mask, fit in zip(held_out, runner.map(_fit_fold, tasks, stage="Fitting and validating"), strict=True):
        predictor, neighbourhood, results[:, mask] = fit
    usual = max(float(np.median(distances)), MIN_USUAL_DISTANCE)
    limit = float(np.clip(LIMIT_FACTOR * np.quantile(distances, LIMIT_QUANTILE), *np.multiply(LIMIT_RANGE, usual)))
    held_out_results = estimates, distances, half_widths
    check = predictor(take_rows(inputs, slice(CHECK_ROWS)))
    return Submodel(test, columns, predictor, neighbourhood, usual, limit, rows, *held_out_results, check)


def _patterns(inputs: Mapping[str, Rows], training_set: TrainingSet) -> tuple[Mask, Indices]:
    """The distinct patterns, and the index of each row's pattern."""
    known = np.hstack([np.isfinite(inputs[name]) for name in training_set.inputs])
    varying = known.any(axis=0) & ~known.all(axis=0)
    if not varying.any():
        return known[:1], np.zeros(len(known), dtype=np.intp)
    packed = np.ascontiguousarray(np.packbits(known[:, varying], axis=1))  # far faster than np.unique(axis=0)
    _, first, inverse = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return known[first], inverse


def _submodel_patterns(model: Model, test: str) -> Mapping[int, Mask]:
    """The pattern of each submodel of this test, by the submodel's index."""
    return {i: np.hstack(list(sub.columns.values())) for i, sub in enumerate(model.submodels) if sub.test == test}


def _split_pattern(pattern: Mask, training_set: TrainingSet) -> dict[str, Mask]:
    """The pattern as a mask for each feature set."""
    edges = np.cumsum([x.shape[1] for x in training_set.inputs.values()])[:-1]
    return dict(zip(training_set.inputs, np.split(pattern, edges), strict=True))


def _rows_with(pattern: Mask, training_set: TrainingSet) -> Indices:
    """The training rows that have every feature of the pattern."""
    return np.flatnonzero(np.isfinite(np.hstack(list(training_set.inputs.values()))[:, pattern]).all(axis=1))


def assign_submodels(model: Model, test: str, inputs: Mapping[str, Rows]) -> Indices:
    """For each row, the submodel that uses the most of its features and none that it lacks; -1 if there is none."""
    patterns, inverse = _patterns(inputs, model.training_sets[test])
    best = np.full(len(patterns), -1, dtype=np.intp)
    for index, needed in sorted(_submodel_patterns(model, test).items(), key=lambda item: (item[1].sum(), -item[0])):
        best[patterns[:, needed].all(axis=1)] = index
    return best[inverse]


def _patterns_to_fit(model: Model, test: str, features: Features | None) -> list[Mask]:
    """The patterns that need a new submodel, commonest first. A test's first fit also covers its references."""
    training_set = model.training_sets[test]
    fitted = {pattern.tobytes() for pattern in _submodel_patterns(model, test).values()}
    sources = [(features.inputs, features.usable)] if features else []
    if not fitted:
        sources.append((training_set.inputs, np.ones(len(training_set.reference), dtype=bool)))
    counts: Counter[bytes] = Counter()
    for inputs, usable in sources:
        distinct, inverse = _patterns(inputs, training_set)
        counts += Counter(dict(zip(map(bytes, distinct), np.bincount(inverse[usable]), strict=False)))
    new = [np.frombuffer(key, bool) for key in sorted(counts.keys() - fitted, key=lambda key: (-counts[key], key))]
    candidates = [pattern for pattern in new if _learnable(model, training_set, pattern) is not None]
    if len(candidates) > MAX_NEW_SUBMODELS:
        # Keep the two commonest. Group the rest by their number of features, and fit what each group has in common.
        rest = np.array(sorted(candidates[2:], key=lambda pattern: -pattern.sum()))
        candidates[2:] = [np.asarray(group.all(axis=0)) for group in np.array_split(rest, MAX_NEW_SUBMODELS - 2)]
    reduced = (_learnable(model, training_set, pattern) for pattern in candidates)
    wanted = {pattern.tobytes(): pattern for pattern in reduced if pattern is not None}
    return [pattern for key, pattern in wanted.items() if key not in fitted]


def _learnable(model: Model, training_set: TrainingSet, pattern: Mask) -> Mask | None:
    """The pattern without the features that too few references have; None if the estimator is left with none."""
    groups = model.references.groups[training_set.reference]
    cells = len(np.unique(groups))
    needed = max(FEWEST_REFERENCES, min(cells, FEWEST_FOR_INTERVAL), min(cells / 2, AMPLE_CELLS))
    share = np.isfinite(np.hstack(list(training_set.inputs.values()))).mean(axis=0)
    for reduced in (pattern & (share >= least) for least in COLUMN_SHARES):
        if len(np.unique(groups[_rows_with(reduced, training_set)])) >= needed:
            masks = estimator_inputs(_split_pattern(reduced, training_set), model.estimator)
            return reduced if any(mask.any() for mask in masks.values()) else None
    return None

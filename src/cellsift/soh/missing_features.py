"""Tests that lack some features are estimated by a submodel that was fitted to just the others.

A pattern says which features a test has. It is a mask over the columns of all feature sets, side by side.
"""

from collections.abc import Mapping

import numpy as np

from cellsift.core.arrays import Indices, Mask
from cellsift.fast_tests.base import Features
from cellsift.soh.estimators.predictors import FeatureSets
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.model import FEWEST_REFERENCES, Model, TrainingSet, estimator_inputs

# All our own choices.
MAX_NEW_SUBMODELS = 8  # for one kind of test in one lot: each costs a whole cross-validation
COLUMN_SHARES = (0.3, 0.8, 1.0)  # columns that a smaller share of the references have are dropped, step by step
AMPLE_CELLS = 30  # a submodel needs half of the reference cells, but never more than this


def _patterns(inputs: FeatureSets, training_set: TrainingSet) -> tuple[Mask, Indices]:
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


def split_pattern(pattern: Mask, training_set: TrainingSet) -> dict[str, Mask]:
    """The pattern as a mask for each feature set."""
    edges = np.cumsum([x.shape[1] for x in training_set.inputs.values()])[:-1]
    return dict(zip(training_set.inputs, np.split(pattern, edges), strict=True))


def rows_with(pattern: Mask, training_set: TrainingSet) -> Indices:
    """The training rows that have every feature of the pattern."""
    return np.flatnonzero(np.isfinite(np.hstack(list(training_set.inputs.values()))[:, pattern]).all(axis=1))


def assign_submodels(model: Model, test: str, inputs: FeatureSets) -> Indices:
    """For each row, the submodel that uses the most of its features and none that it lacks; -1 if there is none."""
    patterns, inverse = _patterns(inputs, model.training_sets[test])
    best = np.full(len(patterns), -1, dtype=np.intp)
    for index, needed in sorted(_submodel_patterns(model, test).items(), key=lambda item: (item[1].sum(), -item[0])):
        best[patterns[:, needed].all(axis=1)] = index
    return best[inverse]


def patterns_to_fit(model: Model, test: str, features: Features | None) -> list[Mask]:
    """The patterns that need a new submodel, commonest first. A test's first fit also covers its references."""
    training_set = model.training_sets[test]
    fitted = {pattern.tobytes() for pattern in _submodel_patterns(model, test).values()}
    sources = [(features.inputs, features.usable)] if features else []
    if not fitted:
        sources.append((training_set.inputs, np.ones(len(training_set.reference), dtype=bool)))
    counts: dict[bytes, int] = {}
    for inputs, usable in sources:
        distinct, inverse = _patterns(inputs, training_set)
        for index, count in zip(*np.unique(inverse[usable], return_counts=True), strict=True):
            counts[distinct[index].tobytes()] = counts.get(distinct[index].tobytes(), 0) + count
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
        if len(np.unique(groups[rows_with(reduced, training_set)])) >= needed:
            masks = estimator_inputs(split_pattern(reduced, training_set), model.estimator)
            return reduced if any(mask.any() for mask in masks.values()) else None
    return None

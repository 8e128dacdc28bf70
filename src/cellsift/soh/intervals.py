"""How the 90% interval of an estimate is computed, and the weights with which a cell's several tests are combined.

1. The averaged processes give each test a half-width. Any other predictor's grows with the distance to the references.
2. `calibrate` scales those by the references' cross-validation errors.
3. `bounds` puts the result around the estimate.
"""

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.statistics import student_95
from cellsift.soh.model import Calibration, Model, Submodel

COVERAGE = 0.9
FEWEST_FOR_INTERVAL = 9  # with n cells the largest error covers a new one with probability n / (n + 1)
MAX_REPEATS = 12  # our own choice: more tests of one kind hardly narrow a cell's interval
SMALL_SAMPLE_CELLS = 30  # our own choice: up to here, all the errors may be small by luck
# Our own choice: the processes' half-widths count as the errors of so many references. It takes more to narrow them,
# since references that were chosen near the limit lie close together, and so err less than the rest.
CELLS_TO_WIDEN, CELLS_TO_NARROW = 30, 200
MAX_EXTRAPOLATION = 2  # our own choice: no cell has more than twice the highest reference's capacity
NO_FOLD = -1

SHRINKAGE_CELLS = 3  # our own choice: few cells say little of how errors correlate, so add 3 cells' worth of none


def conformal_quantile(scores: Array, groups: Indices) -> float:
    """The score that a new cell stays within, with probability `COVERAGE`; the largest if the cells are too few.

    The scores are absolute cross-validation errors, each divided by its `widening`. Each of the `groups`, which are
    physical cells, weighs the same, however many tests and ageing states it has.

    This is the quantile at ``COVERAGE * (n + 1) / n``, where n is the effective number of cells. In a small sample it
    is never below what normal errors of the same root mean square would need (Student's t).
    """
    order, weights = np.argsort(scores, kind="stable"), cell_weights(groups)
    size = _effective_sample_size(scores, groups)
    rank = np.searchsorted(np.cumsum(weights[order]) / weights.sum(), COVERAGE * (size + 1) / size - 1e-9)
    quantile = float(scores[order[min(int(rank), len(order) - 1)]])
    if size > SMALL_SAMPLE_CELLS:
        return quantile
    return max(quantile, float(student_95(size) * np.sqrt(np.average(scores**2, weights=weights))))


def _effective_sample_size(scores: Array, groups: Indices) -> float:
    """How many independent scores these are worth, since those of one physical cell are correlated (Kish)."""
    _, inverse, counts = np.unique(groups, return_inverse=True, return_counts=True)
    if len(counts) in (1, len(scores)):
        return float(len(counts))
    means = np.bincount(inverse, scores) / counts
    within = ((scores - means[inverse]) ** 2).sum() / (len(scores) - len(counts))
    scores_per_cell = 1 / np.mean(1 / counts)
    between = max(means.var(ddof=1) - within / scores_per_cell, 0)
    correlation = between / (between + within) if between + within else 1.0
    return float(len(counts) * scores_per_cell / (1 + (scores_per_cell - 1) * correlation))


def _half_width(model: Model, submodels: tuple[int, ...], scores: Array, groups: Indices) -> float:
    """A few errors say less than the processes do, if those have learnt from independent tests."""
    for submodel in (model.submodels[i] for i in submodels):
        cells = model.references.groups[model.reference_of(submodel)]
        if not submodel.predictor.processes or len(set(cells)) < len(cells):
            return conformal_quantile(scores, groups)
    seen = float(np.quantile(scores, COVERAGE))
    weights = CELLS_TO_WIDEN if seen > 1 else CELLS_TO_NARROW, len(scores)
    return float(np.sqrt(np.average([1, seen**2], weights=weights)))


def bounds(
    extrapolated: Array, estimate: Array, half_width: Array, reference_range: tuple[Array, Array], of_processes: Mask
) -> tuple[Array, Array]:
    """The low and high ends of an interval that covers both the damped `estimate` and the `extrapolated` one.

    The processes draw each estimate towards the references, and no reference has shown by how much beyond their
    range. So the part of a half-width that lies out there counts twice.
    """
    lowest, highest = reference_range
    low = np.minimum(extrapolated, estimate) - half_width
    high = np.maximum(np.minimum(extrapolated, MAX_EXTRAPOLATION * highest), estimate) + half_width
    below, above = of_processes * np.clip((lowest - low, high - highest), 0, half_width)
    return np.maximum(low - below, 0), high + above


def calibrate(model: Model, submodels: tuple[int, ...], repeats: tuple[int, ...], fold: int = NO_FOLD) -> Calibration:
    """The fusion weights and the half-width for one combination of tests, from the references that have it too.

    The combination is ``repeats[i]`` tests that are estimated by ``model.submodels[submodels[i]]``. The errors of the
    `fold` are not used, so that the coverage can be measured on it. With too few references the half-width is None.
    """
    for stored in model.calibrations:
        if (stored.submodels, stored.repeats, NO_FOLD) == (submodels, repeats, fold):
            return stored
    references, pairs = model.references, list(zip(submodels, repeats, strict=True))
    uncalibrated = Calibration(submodels, repeats, (1 / len(pairs),) * len(pairs), None)
    means, widenings, counts = zip(*(_held_out_means(model, model.submodels[i], n) for i, n in pairs), strict=True)
    has_all = np.all(counts, axis=0)
    enough = len(np.unique(references.groups[has_all])) >= FEWEST_FOR_INTERVAL
    if len(pairs) > 1 and not enough:  # the test with the narrowest interval then decides alone
        widths = [calibrate(model, (i,), (n,), fold).half_width for i, n in pairs]
        if all(width is None for width in widths):
            return uncalibrated
        best = int(np.nanargmin(np.array(widths, dtype=float)))
        return Calibration(submodels, repeats, tuple(float(i == best) for i in range(len(pairs))), widths[best])
    # A reference gives as many rows as it has means of its most repeated test. Its other means are used in rotation.
    rows = np.where(has_all & (references.fold != fold), np.max(counts, axis=0), 0)
    if not rows.any():
        return uncalibrated
    reference = np.repeat(np.arange(len(rows)), rows)
    position = np.arange(len(reference)) - _starts(rows)[reference]
    picks = [_starts(count)[reference] + position % count[reference] for count in counts]
    errors = np.column_stack(list(map(np.take, means, picks))) - references.value[reference, None]
    weights = fusion_weights(errors, references.groups[reference])
    scores = np.abs(errors @ weights) / (np.column_stack(list(map(np.take, widenings, picks))) @ weights)
    half_width = _half_width(model, submodels, scores, references.groups[reference]) if enough else None
    return Calibration(submodels, repeats, tuple(weights.tolist()), half_width)


def _held_out_means(model: Model, submodel: Submodel, repeats: int) -> tuple[Array, Array, Indices]:
    """Held-out estimates averaged `repeats` at a time, their widenings, and how many such means each reference has.

    A cell with one test must not get the narrow interval that ten tests of a reference earned.
    """
    reference = model.reference_of(submodel)
    tests = np.bincount(reference, minlength=len(model.references.value))
    counts = np.where(tests > 0, np.maximum(tests // repeats, 1), 0)
    position = (np.arange(len(reference)) - _starts(tests)[reference]) // repeats
    used, group = position < counts[reference], _starts(counts)[reference] + position
    widenings = submodel.widening(submodel.held_out_distances, submodel.held_out_half_widths)[used]
    return *mean_of_repeats(group[used], submodel.held_out_estimates[used], widenings)[:2], counts


def _starts(lengths: Indices) -> Indices:
    """Where each run begins, if runs of these lengths lie end to end."""
    return np.cumsum(lengths) - lengths


def cell_weights(groups: Indices) -> Array:
    """A weight for each row, such that the rows of each physical cell add up to 1."""
    _, inverse, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return np.asarray(1 / counts[inverse])


def mean_of_repeats(group: Indices, estimates: Array, widening: Array) -> tuple[Array, Array, Indices]:
    """For each group of repeated tests: the inverse-variance mean, its interval's widening, and the number of tests."""
    weights = widening**-2
    total, counts = np.bincount(group, weights), np.bincount(group)
    total[counts == 0] = 1
    return np.bincount(group, weights * estimates) / total, np.sqrt(counts / total), counts


def fusion_weights(errors: Array, groups: Indices) -> Array:
    """Non-negative weights, adding up to 1, that give the weighted mean of the columns the least squared error."""
    if errors.shape[1] == 1:
        return np.ones(1)
    from scipy.optimize import nnls

    weights = cell_weights(groups)
    moments = (errors * weights[:, None]).T @ errors / weights.sum()
    moments += np.diag(np.diag(moments) * SHRINKAGE_CELLS / weights.sum() + 1e-12)
    cholesky = np.linalg.cholesky(moments)
    shares = nnls(cholesky.T, np.linalg.solve(cholesky, np.ones(len(cholesky))))[0]
    return np.asarray(shares / shares.sum())

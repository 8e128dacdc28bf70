"""Apply a model: one estimate for each cell from all its tests. Nothing here changes the model."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, blocks, floats, nullable
from cellsift.fast_tests.base import TREND, Features
from cellsift.parallel.runner import LocalRunner, one_thread
from cellsift.soh.fitting import assign_submodels, fit_model, with_submodels_for
from cellsift.soh.intervals import MAX_REPEATS, NO_FOLD, bounds, calibrate, mean_of_repeats
from cellsift.soh.model import Model, References, TrainingSet, novelty_inputs, select_features
from cellsift.soh.training_set import assign_folds

# All our own choices.
DISAGREEMENT_WIDTHS = 1.5  # two 90% intervals, widened so far, miss each other once in 2,000 times if errors are normal
MIN_DISAGREEMENT_SHARE = 0.03  # of each estimate: a very exact model must not flag differences that do not matter
NOMINAL_TOLERANCE = 0.02  # relative: nominal capacities that differ only by rounding are of one cell type
EXTRAPOLATION_MARGIN = 0.1  # of the references' range: so far beyond it an estimate is hardly damped
NOVEL_SHARE = 0.5  # of a cell's repeated tests: one stray repeat among many does not make it unfamiliar

_NAME = "matrix"  # of a bare matrix's one kind of test, and of its one feature set
_RUNNER = LocalRunner(1)  # for a bare matrix: the caller may be one of many workers already


@dataclass(frozen=True, eq=False)
class _TestEstimates:
    """One submodel's estimates, a row for each test."""

    submodel: int
    cell: Indices
    estimate: Array
    distance: Array  # to the nearest reference
    widening: Array  # of the interval
    off_protocol: Mask  # nonconforming, or made under conditions that no reference had


def estimate_cells(model: Model, features: Mapping[str, Features], cells: pl.DataFrame) -> pl.DataFrame:
    """Estimate each of the `cells`, which have `cell_id`, `nominal_ah` and `chemistry`, and are sorted by id.

    The result has a row for each: `estimate`, `low` and `high` [% SOH or Ah, as `model.quantity` says], `unfamiliar`
    (it is unlike the references), `distance` (from them, in usual distances) and `disagreeing` (its tests contradict
    each other). The intervals are those of the model's own lot; `next_lot` widens them for another.
    """
    tests = [test for test in model.training_sets if test in features]
    with one_thread():
        parts = [part for test in tests for part in _estimate_tests(model, test, features[test], cells)]
    nominal_ah, known_ah = floats(cells, "nominal_ah"), np.unique(model.references.nominal_ah)
    same_size = np.isclose(nominal_ah[:, None], known_ah, rtol=NOMINAL_TOLERANCE).any(axis=1)
    other_type = np.isfinite(nominal_ah) & np.isfinite(known_ah).all() & ~same_size
    if "" not in (chemistries := set(model.references.chemistry)):
        other_type |= ~cells["chemistry"].is_in(list(chemistries)).fill_null(True).to_numpy()
    disagreeing = pl.Series("disagreeing", _disagreeing(model, parts, cells.height))
    unfamiliar = pl.col("unfamiliar") | (pl.Series(other_type) & pl.col("estimate").is_not_null()) | disagreeing
    return _combine(model, parts, np.full(cells.height, NO_FOLD)).with_columns(unfamiliar, disagreeing)


def left_out(model: Model, tests: Collection[str] = ()) -> pl.DataFrame:
    """Estimate each reference with the fits and calibrations that did not see it.

    Only these kinds of test are used, unless the model has none of them. A row has `estimate`, `low`, `high`,
    `unfamiliar`, `distance`, `cell_id`, `physical_cell`, `measured` and `fold`.
    """
    return _left_out(model, tuple([name for name in model.tests if name in tests] or model.tests))


@lru_cache(maxsize=8)  # several steps of a run ask for it, and a model never changes
def _left_out(model: Model, tests: tuple[str, ...]) -> pl.DataFrame:
    parts, references = [], model.references
    for test in tests:
        assigned = assign_submodels(model, test, model.training_sets[test].inputs)
        for index in np.unique(assigned[assigned >= 0]).tolist():
            submodel = model.submodels[index]
            own = assigned[submodel.rows] == index
            cell = model.reference_of(submodel)[own]
            estimate, distance = submodel.held_out_estimates[own], submodel.held_out_distances[own]
            factor = submodel.widening(distance, submodel.held_out_half_widths[own])
            parts.append(_TestEstimates(index, cell, estimate, distance, factor, np.zeros(len(cell), dtype=bool)))
    ids = {"cell_id": pl.Series(references.cell_id), "physical_cell": pl.Series(references.physical_cell)}
    return _combine(model, parts, references.fold).with_columns(**ids, measured=references.value, fold=references.fold)


def _estimate_tests(model: Model, test: str, features: Features, cells: pl.DataFrame) -> Iterator[_TestEstimates]:
    assigned = np.where(features.usable, assign_submodels(model, test, features.inputs), -1)
    cell = cells["cell_id"].search_sorted(features.table["cell_id"]).to_numpy().astype(np.intp)
    off_protocol = features.nonconforming | _unseen_conditions(model.training_sets[test], features)
    for index in np.unique(assigned[assigned >= 0]).tolist():
        submodel, rows = model.submodels[index], np.flatnonzero(assigned == index)
        estimate, half_width, distance = np.empty((3, len(rows)))
        for block in blocks(len(rows), 50_000):  # bounds the memory of the copies
            inputs = select_features(features.inputs, submodel.columns, rows[block])
            estimate[block], half_width[block] = submodel.predictor.with_half_widths(inputs)
            distance[block] = submodel.neighbourhood.distance(novelty_inputs(inputs))
        factor = submodel.widening(distance, half_width)
        if features.interval_factor is not None:
            factor *= features.interval_factor[rows]
        yield _TestEstimates(index, cell[rows], estimate, distance, factor, off_protocol[rows])


def _unseen_conditions(training_set: TrainingSet, features: Features) -> Mask:
    """Which tests ran under a condition, such as a temperature, outside what the references had."""
    unseen = np.zeros(len(features.usable), dtype=bool)
    for name, (values, tolerance) in features.conditions.items():
        seen = training_set.conditions[name]
        if not tolerance:  # a label, not a quantity
            unseen |= np.isfinite(values) & ~np.isin(values, seen)
        elif np.isfinite(seen).all():
            unseen |= (values < seen.min() - tolerance) | (values > seen.max() + tolerance)
    return unseen


def _disagreeing(model: Model, parts: list[_TestEstimates], cell_count: int) -> Mask:
    """Which cells have two tests too far apart to be of one cell. Their mean could pass a bad cell for a good one."""
    highest_low, lowest_high = np.full(cell_count, -np.inf), np.full(cell_count, np.inf)
    if parts and np.bincount(np.concatenate([part.cell for part in parts])).max() > 1:
        for part in parts:
            if (width := calibrate(model, (part.submodel,), (1,)).half_width) is not None:
                margin = np.maximum(DISAGREEMENT_WIDTHS * width * part.widening, MIN_DISAGREEMENT_SHARE * part.estimate)
                margin[part.off_protocol] = np.inf
                np.maximum.at(highest_low, part.cell, part.estimate - margin)
                np.minimum.at(lowest_high, part.cell, part.estimate + margin)
    return np.asarray(highest_low > lowest_high)


def _combine(model: Model, parts: list[_TestEstimates], folds: Indices) -> pl.DataFrame:
    """`estimate`, `low`, `high`, `unfamiliar` and `distance` for each cell. `folds` holds `NO_FOLD` for a new cell."""
    cell_count, shape = len(folds), (len(folds), len(parts))
    means, widenings, repeats = np.zeros(shape), np.ones(shape), np.zeros(shape, dtype=np.intp)
    on_protocol, unfamiliar, undamped, of_processes = np.zeros((4, cell_count), dtype=bool)
    distances = np.zeros(cell_count)
    for part in parts:
        on_protocol[part.cell[~part.off_protocol]] = True
    for i, part in enumerate(parts):
        submodel = model.submodels[part.submodel]
        used = ~part.off_protocol | ~on_protocol[part.cell]  # off-protocol tests count only if the cell has no other
        cell = part.cell[used]
        mean, factor, count = mean_of_repeats(cell, part.estimate[used], part.widening[used])
        means[: len(mean), i], widenings[: len(mean), i], repeats[: len(mean), i] = mean, factor, count
        novel = np.bincount(cell, part.distance[used] > submodel.distance_limit, cell_count)
        distances += np.bincount(cell, part.distance[used] / submodel.usual_distance, cell_count)
        # One kind of test is enough to make a cell unfamiliar, even if the others carry the estimate.
        unfamiliar[cell] |= ~on_protocol[cell] | (novel[cell] >= NOVEL_SHARE * count[cell])
        undamped[cell] |= any(TREND in component.feature_sets for component in submodel.predictor.components)
        of_processes[cell] |= bool(submodel.predictor.processes)

    fused, half_widths = np.full((2, cell_count), np.nan)
    keys = pl.DataFrame(np.column_stack((np.minimum(repeats, MAX_REPEATS), folds))).with_row_index("row")
    for *counts, fold, rows in keys.group_by(keys.columns[1:]).agg("row").iter_rows():
        if present := np.flatnonzero(counts).tolist():
            submodels = tuple(parts[i].submodel for i in present)
            calibration = calibrate(model, submodels, tuple(counts[i] for i in present), fold)
            fused[rows] = means[np.ix_(rows, present)] @ calibration.weights
            if calibration.half_width is not None:
                half_widths[rows] = calibration.half_width * (widenings[np.ix_(rows, present)] @ calibration.weights)

    # No error was ever measured beyond the references' range, and extrapolation overshoots. So the estimate is damped
    # there, unless it follows a physical trend.
    distinct, inverse = np.unique(folds, return_inverse=True)
    seen = [model.references.value[model.references.fold != fold] for fold in distinct]
    lowest, highest = np.array([(values.min(), values.max()) for values in seen]).reshape(-1, 2)[inverse].T
    excess = np.where(undamped, 0, fused - np.clip(fused, lowest, highest))
    margin = EXTRAPOLATION_MARGIN * (highest - lowest) + 1e-9
    unfamiliar |= np.abs(excess) > np.fmax(half_widths, margin)
    unfamiliar |= np.abs(fused - np.clip(fused, lowest, highest)) > np.fmax(half_widths, highest - lowest)
    estimate = np.maximum(fused - excess + margin * np.arcsinh(excess / margin), 0)
    low, high = bounds(fused, estimate, half_widths, (lowest, highest), of_processes)
    columns = map(nullable, ("estimate", "low", "high"), (estimate, low, high))
    distances /= np.where(repeats.any(axis=1), repeats.sum(axis=1), np.nan)
    return pl.DataFrame([*columns, pl.Series("unfamiliar", unfamiliar), nullable("distance", distances)])


def fit_rows(x: Array, target: Array, physical_cells: Sequence[str], seed: int) -> Model | None:
    """`auto` for a matrix from no lot, whose rows stand for cells with one sound test. None if they are too few."""
    rows = np.arange(len(x))
    references = References(
        cell_id=tuple(f"{row:012d}" for row in rows),
        physical_cell=tuple(physical_cells),
        value=target,
        nominal_ah=np.full(len(x), np.nan),
        chemistry=("",) * len(x),
        fold=assign_folds(np.unique(physical_cells, return_inverse=True)[1], len(x)),
        lot=np.zeros_like(rows),
    )
    training_sets = {_NAME: TrainingSet(1, {}, rows, {_NAME: x}, {})}
    return fit_model(Model("soh_pct", "auto", seed, references, training_sets), {}, _RUNNER)


def estimate_rows(model: Model, x: Array) -> pl.DataFrame:
    """What `estimate_cells` gives, for each row."""
    cells, sound = pl.DataFrame({"cell_id": np.arange(len(x))}), np.ones(len(x), dtype=bool)
    unknown = np.full(len(x), np.nan)
    features = {_NAME: Features(cells, {_NAME: x}, (), unknown, usable=sound, nonconforming=~sound, duration_s=unknown)}
    return estimate_cells(with_submodels_for(model, features, _RUNNER), features, cells)

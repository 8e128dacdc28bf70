"""One estimate for each cell from all its tests, with an interval, and whether the model knows its like."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, floats, nullable
from cellsift.fast_tests.base import Features
from cellsift.parallel.threads import one_thread
from cellsift.soh import novelty, patterns
from cellsift.soh.calibration import calibrate, pooled
from cellsift.soh.estimators import TREND
from cellsift.soh.estimators.predictors import blocks
from cellsift.soh.model import Calibration, Examples, Model, chosen, for_novelty

_MOST_TESTS = 12  # more tests of one cell hardly narrow its interval
_APART = 1.5  # two 90% intervals, widened so far, miss each other once in 2,000 times if the errors are normal


@dataclass(frozen=True, eq=False)
class _Votes:
    """One member's estimates of single tests."""

    member: int
    cell: Indices
    value: Array
    distance: Array
    widening: Array  # of the interval
    foreign: Mask  # made under conditions that no reference had, or doubted by its protocol


def estimate(model: Model, features: Mapping[str, Features], cells: pl.DataFrame) -> tuple[pl.DataFrame, Model]:
    """For each of the sorted `cells`: `estimate`, `low`, `high`, `unfamiliar` and `disagreeing`.

    The model comes back with the calibrations that these cells needed.
    """
    with one_thread():
        votes = [
            vote for test in model.examples if test in features for vote in _votes(model, test, features[test], cells)
        ]
    result, calibrations = _combined(model, votes, cells.height, None)
    known = model.references
    nominal_ah, sizes = floats(cells, "nominal_ah"), np.unique(known.nominal_ah)
    other_type = (
        np.isfinite(nominal_ah)
        & np.isfinite(sizes).all()
        & ~np.isclose(nominal_ah[:, None], sizes, rtol=0.02).any(axis=1)
    )
    if "" not in known.chemistry:
        other_type |= ~cells["chemistry"].is_in(list(set(known.chemistry))).fill_null(True).to_numpy()
    disagreeing = pl.Series("disagreeing", _disagreeing(model, votes, cells.height))
    foreign = pl.Series(other_type) & pl.col("estimate").is_not_null()
    result = result.with_columns(pl.col("unfamiliar") | foreign | disagreeing, disagreeing)
    return result, replace(model, calibrations=calibrations)


def left_out(model: Model, tests: Collection[str] = ()) -> pl.DataFrame:
    """The same for each reference, by the fits and calibrations that did not see it; with `cell_id` and `measured`.

    Where the model has any of the `tests`, only those count.
    """
    votes = []
    for test in [own for own in model.tests if own in tests] or model.tests:
        examples = model.examples[test]
        distinct, inverse = patterns.patterns_of(examples.inputs, list(examples.inputs))
        assigned = patterns.best_members(distinct, model.members, test)[inverse]
        for index in np.unique(assigned[assigned >= 0]).tolist():
            member = model.members[index]
            own = assigned[member.rows] == index
            cell = examples.reference[member.rows[own]]
            distance = member.left_out_distance[own]
            widening = novelty.widening(distance, member.usual_distance)
            votes.append(_Votes(index, cell, member.left_out[own], distance, widening, np.zeros(len(cell), dtype=bool)))
    known = model.references
    result, _ = _combined(model, votes, len(known.value), known.fold)
    return result.with_columns(
        cell_id=pl.Series(known.cell_id),
        physical_cell=pl.Series(known.physical_cell),
        measured=known.value,
        fold=known.fold,
    )


def _votes(model: Model, test: str, features: Features, cells: pl.DataFrame) -> Iterator[_Votes]:
    examples = model.examples[test]
    distinct, inverse = patterns.patterns_of(features.inputs, list(examples.inputs))
    assigned = np.where(features.usable, patterns.best_members(distinct, model.members, test)[inverse], -1)
    cell = cells["cell_id"].search_sorted(features.table["cell_id"]).to_numpy().astype(np.intp)
    foreign = features.nonconforming | _other_conditions(examples, features)
    for index in np.unique(assigned[assigned >= 0]).tolist():
        member, rows = model.members[index], np.flatnonzero(assigned == index)
        value, distance = np.empty(len(rows)), np.empty(len(rows))
        for block in blocks(len(rows), 50_000):
            views = chosen(features.inputs, member.columns, rows[block])
            value[block], distance[block] = member.predictor(views), member.neighbourhood.distance(for_novelty(views))
        widening = novelty.widening(distance, member.usual_distance)
        if features.interval_factor is not None:
            widening = widening * features.interval_factor[rows]
        yield _Votes(index, cell[rows], value, distance, widening, foreign[rows])


def _other_conditions(examples: Examples, features: Features) -> Mask:
    other = np.zeros(len(features.usable), dtype=bool)
    for name, (values, leeway) in features.conditions.items():
        seen = examples.conditions[name]
        if not leeway:  # a label, not a quantity
            other |= np.isfinite(values) & ~np.isin(values, seen)
        elif np.isfinite(seen).all():
            other |= (values < seen.min() - leeway) | (values > seen.max() + leeway)
    return other


def _disagreeing(model: Model, votes: list[_Votes], cells: int) -> Mask:
    """Where two tests are too far apart to be of one cell. Their mean could pass a bad cell for a good one."""
    floor, ceiling = np.full(cells, -np.inf), np.full(cells, np.inf)
    if votes and np.bincount(np.concatenate([vote.cell for vote in votes])).max() > 1:
        for vote in votes:
            if (half_width := calibrate(model, (vote.member,), (1,)).half_width) is not None:
                reach = np.maximum(_APART * half_width * vote.widening, 0.03 * vote.value)
                reach[vote.foreign] = np.inf
                np.maximum.at(floor, vote.cell, vote.value - reach)
                np.minimum.at(ceiling, vote.cell, vote.value + reach)
    return np.asarray(floor > ceiling)


def _reach(model: Model, folds: Indices | None) -> tuple[Array, Array]:
    """The lowest and the highest reference that the fit saw: one pair, or one for each left-out cell."""
    values = model.references.value
    if folds is None:
        return values.min(keepdims=True), values.max(keepdims=True)
    seen = [values[folds != fold] for fold in range(folds.max() + 1)]
    return np.array([own.min() for own in seen])[folds], np.array([own.max() for own in seen])[folds]


def _combined(
    model: Model, votes: list[_Votes], cells: int, folds: Indices | None
) -> tuple[pl.DataFrame, tuple[Calibration, ...]]:
    shape = (cells, len(votes))
    values, widenings, tests = np.zeros(shape), np.ones(shape), np.zeros(shape, dtype=np.intp)
    strange, foreign = np.zeros(shape), np.zeros(cells, dtype=bool)
    # A cell's tests under foreign conditions are set aside if it has others.
    at_home = np.zeros(cells, dtype=bool)
    for vote in votes:
        at_home[vote.cell[~vote.foreign]] = True
    for i, vote in enumerate(votes):
        member = model.members[vote.member]
        used = ~vote.foreign | ~at_home[vote.cell]
        cell, distance = vote.cell[used], vote.distance[used]
        mean, widening, number = pooled(cell, vote.value[used], vote.widening[used])
        values[: len(mean), i], widenings[: len(mean), i], tests[: len(mean), i] = mean, widening, number
        strange[:, i] = np.bincount(cell, distance > member.distance_limit, cells) / np.maximum(tests[:, i], 1)
        foreign[cell] = ~at_home[cell]

    keys = np.column_stack((np.minimum(tests, _MOST_TESTS), np.full(cells, -1) if folds is None else folds))
    estimates, half_widths = np.full(cells, np.nan), np.full(cells, np.nan)
    unfamiliar, on_trend = foreign.copy(), np.zeros(cells, dtype=bool)
    calibrations = {(c.members, c.tests): c for c in model.calibrations}
    frame = pl.DataFrame(keys).with_row_index("row")
    for *key, fold, rows in frame.group_by(frame.columns[1:], maintain_order=True).agg("row").iter_rows():
        present = np.flatnonzero(key)
        if not len(present):
            continue
        name = (tuple(votes[i].member for i in present), tuple(key[i] for i in present))
        if fold >= 0:
            calibration = calibrate(model, *name, fold)
        else:
            calibration = calibrations[name] = calibrations.get(name) or calibrate(model, *name)
        weights, own = np.array(calibration.weights), np.ix_(rows, present)
        estimates[rows] = values[own] @ weights
        on_trend[rows] = any(TREND in part.views for m in name[0] for part in model.members[m].predictor.parts)
        if calibration.half_width is not None:
            half_widths[rows] = calibration.half_width * (widenings[own] @ weights)
        # One kind of test that finds the cell strange is enough, even if the others carry the estimate.
        unfamiliar[rows] |= (strange[own] >= 0.5).any(axis=1)
    lowest, highest = _reach(model, folds)
    # No error was ever measured beyond the references' range, and a line drawn on past it overshoots. The estimate
    # holds back, while the interval keeps both views. A physical trend is trusted further.
    excess = np.where(on_trend, 0, estimates - np.clip(estimates, lowest, highest))
    margin = 0.1 * (highest - lowest) + 1e-9
    unfamiliar |= np.abs(excess) > np.fmax(half_widths, margin)
    held = np.maximum(estimates - excess + margin * np.arcsinh(excess / margin), 0)
    low = np.maximum(np.minimum(estimates, held) - half_widths, 0)
    columns = {"estimate": held, "low": low, "high": np.maximum(np.minimum(estimates, 2 * highest), held) + half_widths}
    result = pl.DataFrame(
        [*(nullable(name, column) for name, column in columns.items()), pl.Series("unfamiliar", unfamiliar)]
    )
    return result, tuple(calibrations[name] for name in sorted(calibrations))

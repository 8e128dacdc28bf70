"""Fit a model's members, each validated on physical cells that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, floats
from cellsift.fast_tests.base import Features, Procedure
from cellsift.parallel.runner import Runner
from cellsift.parallel.threads import one_thread
from cellsift.soh import estimators, novelty, patterns
from cellsift.soh.estimators.predictors import Predictor, Views
from cellsift.soh.model import (
    FEWEST_REFERENCES,
    Examples,
    Member,
    Model,
    References,
    chosen,
    for_estimator,
    for_novelty,
)

_REPLAYED = 4


def folds_of(physical_cells: pl.Series, rows: int) -> Indices:
    """Physical cells, sorted as text, are dealt to the folds in turn. Few cells are left out one at a time."""
    rank = physical_cells.rank("dense").to_numpy().astype(np.intp) - 1
    cells = int(rank.max()) + 1
    return rank % (5 if rows > 300 else cells if cells <= 20 else 10)


def gather(
    features: Mapping[str, Features],
    procedures: Mapping[str, Procedure],
    measured: pl.DataFrame,
    quantity: str,
    estimator: str,
    seed: int,
    earlier: Model | None = None,
) -> Model | None:
    """A model without members, from the measured cells' sound tests and those of an `earlier` model.

    `measured` has `cell_id`, `physical_cell`, `nominal_ah`, `chemistry` and `quantity`. None if they are too few.
    """
    cells = measured.filter(pl.col(quantity) > 0).select(
        "cell_id", "physical_cell", "nominal_ah", pl.col("chemistry").fill_null(""), value=quantity
    )
    pools: dict[str, list[_Pool]] = {}
    for test, own in features.items():
        rows = np.flatnonzero(
            own.table["cell_id"].is_in(cells["cell_id"].implode()).to_numpy() & own.usable & ~own.nonconforming
        )
        inputs = {view: x[rows] for view, x in own.inputs.items()}
        conditions = {name: values[rows] for name, (values, _) in own.conditions.items()}
        pools[test] = [_Pool(own.table["cell_id"].gather(rows), inputs, conditions)]
    if earlier is not None:
        cells = pl.concat([cells, _add_earlier(earlier, pools)])
        procedures = earlier.procedures | dict(procedures)
    ids = {test: pl.concat([pool.cell_id for pool in own]) for test, own in pools.items()}
    ids = {
        test: own for test, own in ids.items()
        if cells.filter(pl.col("cell_id").is_in(own.implode()))["physical_cell"].n_unique() >= FEWEST_REFERENCES
    }  # fmt: skip
    if not ids:
        return None
    cells = cells.filter(pl.col("cell_id").is_in(pl.concat(ids.values()).implode())).sort("cell_id")
    examples = {}
    for test, own_ids in sorted(ids.items()):
        reference = cells["cell_id"].search_sorted(own_ids).to_numpy().astype(np.intp)
        order, parts = np.argsort(reference, kind="stable"), pools[test]
        examples[test] = Examples(
            procedures[test].test.version,
            procedures[test].recipe,
            reference[order],
            {view: np.vstack([pool.inputs[view] for pool in parts])[order] for view in parts[0].inputs},
            {name: np.concatenate([pool.conditions[name] for pool in parts])[order] for name in parts[0].conditions},
        )
    references = References(
        tuple(cells["cell_id"]),
        tuple(cells["physical_cell"]),
        floats(cells, "value"),
        floats(cells, "nominal_ah"),
        tuple(cells["chemistry"]),
        folds_of(cells["physical_cell"], max(map(len, ids.values()))),
    )
    return Model(quantity, estimator, seed, references, examples)


@dataclass(frozen=True, eq=False)
class _Pool:
    cell_id: pl.Series
    inputs: Views
    conditions: Mapping[str, Array]


def _add_earlier(earlier: Model, pools: dict[str, list[_Pool]]) -> pl.DataFrame:
    """Add an earlier model's examples to the pools, and give its references.

    Lots reuse ids. A cell whose id and test both recur is the same, and gives way; otherwise it is renamed.
    """
    known = earlier.references
    old_ids = pl.Series(known.cell_id)
    new_ids = {cell_id for own in pools.values() for cell_id in own[0].cell_id}
    same = set()
    for test, examples in earlier.examples.items():
        if test in pools:
            view = next(iter(examples.inputs))
            fresh = {
                (i, row.tobytes()) for i, row in zip(pools[test][0].cell_id, pools[test][0].inputs[view], strict=True)
            }
            olds = zip(old_ids.gather(examples.reference), examples.inputs[view], strict=True)
            same |= {i for i, row in olds if (i, row.tobytes()) in fresh}
    taken = new_ids | set(known.cell_id)
    names = []
    for cell_id in known.cell_id:
        name = cell_id
        while cell_id in new_ids and name in taken:
            name += " (earlier)"
        names.append(name)
    kept = ~old_ids.is_in(list(same)).to_numpy() if same else np.ones(len(names), dtype=bool)
    for test, examples in earlier.examples.items():
        rows = np.flatnonzero(kept[examples.reference])
        pools.setdefault(test, []).append(
            _Pool(
                pl.Series("cell_id", names).gather(examples.reference[rows]),
                {view: x[rows] for view, x in examples.inputs.items()},
                {name: values[rows] for name, values in examples.conditions.items()},
            )
        )
    columns = {"physical_cell": known.physical_cell, "nominal_ah": known.nominal_ah, "chemistry": known.chemistry}
    return pl.DataFrame({"cell_id": names, **columns, "value": known.value}).filter(kept)


@dataclass(frozen=True, eq=False)
class _Task:
    estimator: str
    seed: int
    views: Views
    target: Array
    groups: Indices
    held_out: Mask


@dataclass(frozen=True, eq=False)
class _Fit:
    predictor: Predictor
    neighbourhood: novelty.Neighbourhood
    held_out_estimates: Array
    held_out_distances: Array


def _fit_without(task: _Task) -> _Fit:
    kept = ~task.held_out
    views = {view: x[kept] for view, x in task.views.items()}
    learnt = for_estimator(views, task.estimator)
    predictor = estimators.fit(task.estimator, learnt, task.target[kept], task.groups[kept], task.seed)
    with one_thread():
        near = novelty.neighbourhood(for_novelty(views), task.seed)
        held = {view: x[task.held_out] for view, x in task.views.items()}
        return _Fit(predictor, near, predictor(held), near.distance(for_novelty(held)))


def with_members(model: Model, features: Mapping[str, Features], runner: Runner) -> Model:
    """The model with a member for the columns that these tests have. Mostly it has one already."""
    members = list(model.members)
    for test, examples in model.examples.items():
        own = [member for member in members if member.test == test]
        sets = [(features[test].inputs, features[test].usable)] if test in features else []
        if not own:
            sets.append((examples.inputs, np.ones(len(examples.reference), dtype=bool)))
        if not sets:
            continue
        tallies = []
        for inputs, usable in sets:
            distinct, inverse = patterns.patterns_of(inputs, list(examples.inputs))
            tallies.append((distinct, np.bincount(inverse[usable], minlength=len(distinct))))
        distinct, inverse = np.unique(np.vstack([tally[0] for tally in tallies]), axis=0, return_inverse=True)
        counts = np.bincount(inverse.ravel(), np.concatenate([tally[1] for tally in tallies])).astype(np.intp)
        have = {patterns.flat(member.columns).tobytes() for member in own}
        counts[[pattern.tobytes() in have for pattern in distinct]] = 0
        if counts.any():
            for pattern in patterns.wanted_patterns(
                distinct, counts, examples, model.references.groups, model.estimator
            ):
                if pattern.tobytes() not in have:
                    members.append(_fit_member(model, test, pattern, runner))
    return model if len(members) == len(model.members) else replace(model, members=tuple(members))


def _fit_member(model: Model, test: str, pattern: Mask, runner: Runner) -> Member:
    examples, references = model.examples[test], model.references
    columns, rows = patterns.by_view(pattern, examples), patterns.rows_with(pattern, examples)
    views, reference = chosen(examples.inputs, columns, rows), examples.reference[rows]
    fold = references.fold[reference]
    if len(np.unique(fold)) < 3:  # this test's few cells happen to share folds
        fold = np.unique(references.groups[reference], return_inverse=True)[1] % 10
    held = [fold == number for number in (*np.unique(fold), -1)]
    tasks = [
        _Task(model.estimator, model.seed, views, references.value[reference], references.groups[reference], h)
        for h in held
    ]
    left_out, distance = np.empty(len(rows)), np.empty(len(rows))
    for mask, fit in zip(held, runner.map(_fit_without, tasks, stage="Fitting and validating"), strict=True):
        left_out[mask], distance[mask] = fit.held_out_estimates, fit.held_out_distances
    # The last fit held nothing out.
    replay = fit.predictor({view: x[:_REPLAYED] for view, x in views.items()})
    usual, limit = novelty.limits(distance)
    return Member(test, columns, fit.predictor, fit.neighbourhood, usual, limit, rows, left_out, distance, replay)

"""What a model learns from: the sound tests of measured cells, and what an earlier model learnt from."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats
from cellsift.fast_tests.base import Features
from cellsift.lot.assembly import Lot
from cellsift.soh.estimators.predictors import FeatureSets, take_rows
from cellsift.soh.model import FEWEST_REFERENCES, Model, References, TrainingSet

# Our own choices: small sets can afford more folds, and need them, since each fold takes away much of the data.
MAX_CELLS_FOR_LEAVE_ONE_OUT = 20
MAX_ROWS_FOR_TEN_FOLDS = 300


@dataclass(frozen=True, eq=False)
class _Tests:
    """Tests of one kind from one lot, a row each."""

    cell_id: pl.Series
    inputs: FeatureSets
    conditions: Mapping[str, Array]


def sound_rows(features: Features, cell_ids: pl.Series) -> Indices:
    """The rows of these cells' tests that may be learnt from: those that are usable and follow the protocol."""
    wanted = features.table["cell_id"].is_in(cell_ids.implode()).to_numpy()
    return np.flatnonzero(wanted & features.usable & ~features.nonconforming)


def cell_groups(cells: pl.DataFrame) -> Indices:
    """Each row's physical cell, numbered from 0 in the order of their names."""
    return cells["physical_cell"].rank("dense").to_numpy().astype(np.intp) - 1


def unfitted_model(
    lot: Lot, quantity: str, estimator: str, seed: int, earlier: Model | None, without: Collection[str] = ()
) -> Model | None:
    """A model with references and training sets, but no submodels yet; None if no test has enough references."""
    cells = lot.cells.filter(pl.col(quantity) > 0, ~pl.col("doubted"), ~pl.col("cell_id").is_in(list(without)))
    cells = cells.select("cell_id", "physical_cell", "nominal_ah", pl.col("chemistry").fill_null(""), value=quantity)
    sources, procedures = {}, {**(earlier.procedures if earlier else {}), **lot.procedures}
    for test, features in lot.features.items():
        rows = sound_rows(features, cells["cell_id"])
        conditions = {name: values[rows] for name, (values, _) in features.conditions.items()}
        sources[test] = [_Tests(features.table["cell_id"].gather(rows), take_rows(features.inputs, rows), conditions)]
    if earlier:
        cells = pl.concat([cells, _add_earlier(earlier, sources)])
    ids = {}
    for test, parts in sorted(sources.items()):
        tested = pl.concat(part.cell_id for part in parts)
        if cells.filter(pl.col("cell_id").is_in(tested.implode()))["physical_cell"].n_unique() >= FEWEST_REFERENCES:
            ids[test] = tested
    if not ids:
        return None
    cells = cells.filter(pl.col("cell_id").is_in(pl.concat(ids.values()).implode())).sort("cell_id")
    training_sets = {}
    for test, tested in ids.items():
        reference = cells["cell_id"].search_sorted(tested).to_numpy().astype(np.intp)
        order, parts, procedure = np.argsort(reference, kind="stable"), sources[test], procedures[test]
        inputs = {name: np.vstack([part.inputs[name] for part in parts])[order] for name in parts[0].inputs}
        conditions = {name: np.hstack([part.conditions[name] for part in parts])[order] for name in parts[0].conditions}
        training_sets[test] = TrainingSet(
            procedure.test.version, procedure.recipe, reference[order], inputs, conditions
        )
    groups = cell_groups(cells)
    folds = groups.max() + 1 if groups.max() < MAX_CELLS_FOR_LEAVE_ONE_OUT else 10
    fold = groups % (folds if max(map(len, ids.values())) <= MAX_ROWS_FOR_TEN_FOLDS else 5)
    texts = {name: tuple(cells[name]) for name in ("cell_id", "physical_cell", "chemistry")}
    references = References(**texts, value=floats(cells, "value"), nominal_ah=floats(cells, "nominal_ah"), fold=fold)
    return Model(quantity, estimator, seed, references, training_sets)


def _add_earlier(earlier: Model, sources: dict[str, list[_Tests]]) -> pl.DataFrame:
    """Append an earlier model's tests to `sources`, and return its references.

    Lots reuse ids. If both the id and the test's features recur, it is the same cell, and the new measurement replaces
    the old one. If only the id recurs, the earlier cell is renamed.
    """
    old, old_ids = earlier.references, pl.Series(earlier.references.cell_id)
    new_ids = {cell_id for parts in sources.values() for cell_id in parts[0].cell_id}
    remeasured = set()
    for test in earlier.training_sets.keys() & sources.keys():
        stored, new = earlier.training_sets[test], sources[test][0]
        name = next(iter(stored.inputs))
        new_tests = set(zip(new.cell_id, map(np.ndarray.tobytes, new.inputs[name]), strict=True))
        old_tests = zip(old_ids.gather(stored.reference), map(np.ndarray.tobytes, stored.inputs[name]), strict=True)
        remeasured |= {cell_id for cell_id, _ in new_tests.intersection(old_tests)}
    taken, names = new_ids | set(old.cell_id), list(old.cell_id)
    for i, cell_id in enumerate(old.cell_id):
        while cell_id in new_ids and names[i] in taken:
            names[i] += " (earlier)"
    kept = np.array([cell_id not in remeasured for cell_id in old.cell_id])
    for test, stored in earlier.training_sets.items():
        rows = np.flatnonzero(kept[stored.reference])
        ids = pl.Series("cell_id", names).gather(stored.reference[rows])
        tests = _Tests(ids, take_rows(stored.inputs, rows), take_rows(stored.conditions, rows))
        sources.setdefault(test, []).append(tests)
    columns = {"physical_cell": old.physical_cell, "nominal_ah": old.nominal_ah, "chemistry": old.chemistry}
    return pl.DataFrame({"cell_id": names, **columns, "value": old.value}).filter(kept)

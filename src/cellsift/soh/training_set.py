"""What a model learns from: the sound tests of measured cells, and what an earlier model learnt from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, blocks, floats
from cellsift.core.flags import Flag
from cellsift.core.large_tables import Rows
from cellsift.core.settings import Estimator
from cellsift.fast_tests.base import Features
from cellsift.lot.opening import Lot
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.model import EARLIER, FEWEST_REFERENCES, Model, References, TrainingSet
from cellsift.soh.predictors import FeatureSets, take_rows

# Our own choices: small sets can afford more folds, and need them, since each fold takes away much of the data.
MAX_CELLS_FOR_LEAVE_ONE_OUT = 20
MAX_CELLS_FOR_TEN_FOLDS, MAX_ROWS_FOR_TEN_FOLDS = 60, 300
# A test with one of these still shows its cell, only otherwise than the rest.
_LEARNABLE = (Flag.NOT_RESTED, Flag.OTHER_CURRENT, Flag.OTHER_DURATION, Flag.OTHER_SAMPLING)

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # odd, with well mixed bits (Knuth's multiplicative hashing)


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


def with_learnable_tests(lot: Lot, quantity: str) -> Lot:
    """Tests that depart from the protocol in one way count as sound, once enough of their cells are measured."""
    measured, features = lot.cells.drop_nulls(quantity)["cell_id"].implode(), dict(lot.features)
    for name, tests in lot.features.items():
        if tests.nonconforming.any():
            known = pl.col("cell_id").filter(pl.col("cell_id").is_in(measured)).n_unique().over("flags")
            learnable = (known >= FEWEST_FOR_INTERVAL) & pl.col("flags").is_in([*map(str, _LEARNABLE)]).fill_null(False)
            departing = tests.nonconforming & ~tests.table.select(learnable).to_series().to_numpy()
            features[name] = replace(tests, nonconforming=departing)
    return replace(lot, features=features)


def cell_groups(cells: pl.DataFrame) -> Indices:
    """Each row's physical cell, numbered from 0 in the order of their names."""
    return cells["physical_cell"].rank("dense").to_numpy().astype(np.intp) - 1


def assign_folds(groups: Indices, tests: int) -> Indices:
    """The fold of each reference, from its physical cell's number. `tests` is the size of the largest training set."""
    cells = groups.max() + 1
    if cells > MAX_CELLS_FOR_TEN_FOLDS or tests > MAX_ROWS_FOR_TEN_FOLDS:
        return groups % 5
    return groups if cells <= MAX_CELLS_FOR_LEAVE_ONE_OUT else groups % 10


def unfitted_model(
    lot: Lot,
    quantity: str,
    estimator: Estimator,
    seed: int,
    earlier: Model | None,
    lot_numbers: Indices,
    without: Collection[str] = (),
) -> Model | None:
    """A model with references and training sets, but no submodels yet; None if no test has enough references."""
    wanted = (pl.col(quantity) > 0) & ~pl.col("doubted") & ~pl.col("cell_id").is_in(list(without))
    cells = lot.cells.with_columns(pl.col("chemistry").fill_null(""), value=quantity, lot=lot_numbers).filter(wanted)
    cells = cells.select("cell_id", "physical_cell", "nominal_ah", "chemistry", "value", "lot")
    sources, procedures = {}, {**(earlier.procedures if earlier else {}), **lot.procedures}
    for test, features in lot.features.items():
        rows = sound_rows(features, cells["cell_id"])
        conditions = {name: values[rows] for name, (values, _) in features.conditions.items()}
        sources[test] = [_Tests(features.table["cell_id"].gather(rows), take_rows(features.inputs, rows), conditions)]
    if earlier:
        cells = pl.concat([cells, _add_earlier(earlier, cells, sources)])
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
        order, parts, how = np.argsort(reference, kind="stable"), sources[test], procedures[test]
        inputs = {name: np.vstack([part.inputs[name] for part in parts])[order] for name in parts[0].inputs}
        conditions = {name: np.hstack([part.conditions[name] for part in parts])[order] for name in parts[0].conditions}
        training_sets[test] = TrainingSet(how.test.version, how.recipe, reference[order], inputs, conditions)
    fold = assign_folds(cell_groups(cells), max(map(len, ids.values())))
    texts = {name: tuple(cells[name]) for name in ("cell_id", "physical_cell", "chemistry")}
    value, nominal_ah = floats(cells, "value"), floats(cells, "nominal_ah")
    references = References(**texts, value=value, nominal_ah=nominal_ah, fold=fold, lot=cells["lot"].to_numpy())
    return Model(quantity, estimator, seed, references, training_sets)


def _add_earlier(earlier: Model, cells: pl.DataFrame, sources: dict[str, list[_Tests]]) -> pl.DataFrame:
    """Append an earlier model's tests to `sources`, and return its references.

    Lots reuse ids. If both the id and the test's features recur, it is the same cell, and the new measurement replaces
    the old one. If only the id recurs, the earlier cell is renamed. It is also another physical cell, unless its
    capacity recurs too, or the user has named the physical cell.
    """
    old = earlier.references
    new_tests = [
        pl.DataFrame({"cell_id": new.cell_id, "fingerprint": fingerprints(new.inputs)}) for (new,) in sources.values()
    ]
    kept = ~recognised_references(earlier, pl.concat(new_tests)) if new_tests else np.ones(len(old.value), dtype=bool)
    values = dict(zip(old.physical_cell, old.value, strict=True))
    unnamed = cells.filter(pl.col("physical_cell") == pl.col("cell_id")).select("cell_id", "value")
    namesakes = {cell_id for cell_id, value in unnamed.iter_rows() if not np.isclose(value, values.get(cell_id, 0))}
    names = _renamed(old.cell_id, set(cells["cell_id"]))
    for test, stored in earlier.training_sets.items():
        rows = np.flatnonzero(kept[stored.reference])
        ids = pl.Series("cell_id", names).gather(stored.reference[rows])
        tests = _Tests(ids, take_rows(stored.inputs, rows), take_rows(stored.conditions, rows))
        sources.setdefault(test, []).append(tests)
    columns = {"cell_id": names, "physical_cell": _renamed(old.physical_cell, namesakes), "nominal_ah": old.nominal_ah}
    return pl.DataFrame({**columns, "chemistry": old.chemistry, "value": old.value, "lot": old.lot}).filter(kept)


def _renamed(names: Sequence[str], reused: set[str]) -> list[str]:
    """The names, with a free one in place of each that is reused."""
    taken, new_names = reused | set(names), {}
    for name in sorted(reused.intersection(names)):
        new_names[name] = name
        while new_names[name] in taken:
            new_names[name] += EARLIER
        taken.add(new_names[name])
    return [new_names.get(name, name) for name in names]


def fingerprints(inputs: Mapping[str, Rows]) -> Indices:
    """A number for each test that identifies it. Model files store these, so the formula must never change."""
    hashes = np.zeros(len(next(iter(inputs.values()))), dtype=np.uint64)
    for block in blocks(len(hashes), 50_000):  # bounds the memory of the copies
        rows = np.hstack([inputs[name][block] for name in sorted(inputs)], dtype=np.float32)
        for column in (np.nan_to_num(rows) + 0).view(np.uint32).T:  # too coarse to differ by machine
            hashes[block] = (hashes[block] + column) * _MULTIPLIER
    return hashes.view(np.int64)


def recognised_references(model: Model, tests: pl.DataFrame) -> Mask:
    """Which of the model's references are among these tests, under the same id."""
    given_ids, found = model.references.table(model.quantity)["cell_id"], np.zeros(len(model.references.value), bool)
    for data in model.training_sets.values():
        learnt = pl.DataFrame({"cell_id": given_ids.gather(data.reference), "fingerprint": fingerprints(data.inputs)})
        rows = learnt.with_row_index().join(tests, ["cell_id", "fingerprint"], "semi")["index"].to_numpy()
        found[data.reference[rows]] = True
    return found

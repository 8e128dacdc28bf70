import polars as pl
import pytest

import cellsift
from cellsift.soh.model_file import load_model

from helpers import ROOT, by_id, csv, pulse_table


def typed(truth, capacities, **columns):
    wrong = pl.col("cell_id").replace_strict(capacities, default=pl.col("capacity_ah"))
    return truth.with_columns(capacity_ah=wrong, **columns)


def flagged(result):
    return set(result.cells.filter(pl.col("flags").str.contains("check-capacity"))["cell_id"])


@pytest.fixture(scope="module")
def slip(lot, tmp_path_factory):
    """The weakest reference, typed beyond the range of the others."""
    folder, cell_id = tmp_path_factory.mktemp("slip"), lot.truth.head(14).sort("capacity_ah")["cell_id"][0]
    references = typed(lot.truth.head(14), {cell_id: 2.1})
    result = cellsift.screen(lot.tests, reference=csv(references, folder, "r.csv"), jobs=1)
    result.write(folder / "out")
    return cell_id, references, result, folder / "out"


def test_a_slip_is_held_back_and_not_learnt(lot, slip, tmp_path):
    cell_id, references, result, folder = slip
    assert flagged(result) == {cell_id}
    assert result.cells.filter(cell_id=cell_id).select("route", "grade", "capacity_ah").row(0) == ("retest", None, 2.1)
    others = pl.col("cell_id") != cell_id
    without = cellsift.screen(lot.tests, reference=csv(references.filter(others), tmp_path, "r.csv"), jobs=1)
    assert result.cells.filter(others)["capacity_ah"].equals(without.cells.filter(others)["capacity_ah"])
    assert cell_id not in load_model(folder / "model.cellsift").references.cell_id
    assert [result.summary["validation"][key] for key in ("cells", "references_left_out")] == [13, 1]
    assert "1 reference</b> with the flag check-capacity" in result.report()


def test_regroup_never_places_it_whatever_its_route(slip, tmp_path):
    cell_id, _, result, _ = slip
    for cells in (result.cells.with_columns(route=pl.lit("reuse")), result.cells.drop("route")):
        plan = cellsift.regroup(csv(cells, tmp_path, "cells.csv"), "1s1p", jobs=1)
        assert plan.spares.filter(cell_id=cell_id)["route"].item() == "retest"


@pytest.mark.parametrize(("word", "route"), [("X", "reuse"), ("no", "retest")])
def test_a_confirmed_capacity_is_used_as_given(lot, slip, tmp_path, word, route):
    cell_id, references, _, folder = slip
    path = csv(references.with_columns(Confirmed=pl.when(cell_id=cell_id).then(pl.lit(word))), tmp_path, "r.csv")
    result = cellsift.screen(lot.tests, reference=path, jobs=1)
    assert by_id(result, "route")[cell_id] == route
    assert result.summary["model"]["references"] == (14 if route == "reuse" else 13)
    assert by_id(cellsift.screen(folder / "cells.csv", reference=path), "route")[cell_id] == route


def test_the_doubt_lasts_until_a_new_measurement(slip, tmp_path):
    cell_id, _, _, folder = slip
    assert flagged(cellsift.screen(folder / "cells.csv")) == {cell_id}
    again = csv(pl.DataFrame({"cell_id": [cell_id], "capacity_ah": 1.0}), tmp_path, "r.csv")
    assert by_id(cellsift.screen(folder / "cells.csv", reference=again), "route")[cell_id] == "recycle"


def test_a_slip_is_caught_in_a_cell_that_is_unlike_all_others():
    folder = ROOT / "examples" / "lai-2018"
    truth = pl.read_csv(folder / "reference.csv")
    cell_id, capacity_ah = truth.filter(cell_id="cell-10").select("cell_id", "capacity_ah").row(0)
    reference = typed(truth, {cell_id: 1.3 * capacity_ah})
    assert flagged(cellsift.screen(folder / "discharge.csv", reference=reference, jobs=1)) == {cell_id}


def test_two_swapped_references(lot, tmp_path):
    (weak, weak_ah), (strong, strong_ah) = lot.truth.head(14).sort("capacity_ah")[[1, -2]].rows()
    references = csv(typed(lot.truth.head(14), {weak: strong_ah, strong: weak_ah}), tmp_path, "r.csv")
    assert flagged(cellsift.screen(lot.tests, reference=references, jobs=1)) == {weak, strong}


def test_a_stored_model_tells_a_slip_from_a_lot_that_differs(lot, tmp_path):
    table, truth = (rows.with_columns(cell_id="new-" + pl.col("cell_id")) for rows in pulse_table(seed=1))
    tests, truth = csv(table, tmp_path, "t.csv"), truth.sort("capacity_ah")[[10, 20, 30]]
    weak = truth["cell_id"][0]
    for references, wrong in (
        (typed(truth, {weak: 1.9}), {weak}),
        (truth.with_columns(pl.col("capacity_ah") * 0.7), set()),
    ):
        result = cellsift.screen(tests, reference=csv(references, tmp_path, "r.csv"), model=lot.model, jobs=1)
        assert flagged(result) == wrong
        assert ("model-drifted" in [warning.code for warning in result.warnings]) == (not wrong)

"""References that cellsift did not choose cannot vouch for the lot."""

import numpy as np
import polars as pl
import pytest

import cellsift

from helpers import pulse_table

TABLE, TRUTH = pulse_table(50)
# The pulses say nothing of these capacities. The first 20 cells are the best, and the last eight are below 80%.
BLIND = TRUTH.with_columns(
    capacity_ah=np.r_[np.linspace(1.82, 1.74, 20), np.linspace(1.74, 1.6, 22), np.linspace(1.59, 1.5, 8)],
    confirmed=True,
)


def screened(truth, ids, limit_pct):
    return cellsift.screen(TABLE, reference=truth.filter(pl.col("cell_id").is_in(ids)), reuse_limit=limit_pct)


def is_warned(result):
    return "references-may-be-picked" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize("with_bad", [0, 1])
def test_no_bad_cell_passes_on_picked_references_before_or_after_the_first_cells(with_bad):
    ids = [*BLIND["cell_id"].head(20), *BLIND["cell_id"].tail(with_bad)]
    first = screened(BLIND, ids, 80)
    second = screened(BLIND, ids + first.summary["suggested"], 80)
    assert is_warned(first) and not is_warned(second)
    for result in (first, second):
        assert "reuse" not in result.cells.tail(8)["route"]


@pytest.mark.parametrize("first_lot", [TABLE, TABLE.head(20)], ids=["picked from this lot", "an earlier, better lot"])
def test_a_model_of_good_cells_passes_no_bad_one_before_or_after_its_checks(first_lot, tmp_path):
    stored = cellsift.screen(first_lot, reference=BLIND.head(20), reuse_limit=80).model.save(tmp_path / "m.cellsift")
    model, ids = cellsift.load_model(stored), []
    assert "reuse" not in model.grade(TABLE.tail(8), reuse_limit=80)["route"]
    for _ in range(3):
        reference = BLIND.filter(pl.col("cell_id").is_in(ids)) if ids else None
        result = cellsift.screen(TABLE.tail(30), reference=reference, model=model, reuse_limit=80, channels=4)
        assert "reuse" not in result.cells.tail(8)["route"]
        assert ids or len(result.summary["suggested"]) == 5  # spot checks come first, though it knows the lot
        ids += result.summary["suggested"]


def test_a_model_in_ampere_hours_vouches_for_no_more():
    model = cellsift.screen(TABLE.head(20).drop("nominal_ah"), reference=BLIND.head(20)).model
    cells = model.grade(TABLE.tail(8), reuse_limit=80)
    assert cells["soh_low_pct"].count() == 8 and "reuse" not in cells["route"]


def test_no_good_cell_is_recycled_on_references_that_were_picked_for_being_bad():
    result = screened(BLIND, BLIND["cell_id"].tail(20).to_list(), 87)
    assert is_warned(result) and "recycle" not in result.cells.head(20)["route"]


def test_a_far_limit_costs_no_tests_and_no_width():
    result = screened(BLIND, BLIND["cell_id"].head(20).to_list(), 60)
    assert not is_warned(result) and result.summary["model"]["half_width_soh_points"] < 5


def test_a_limit_that_is_raised_later_passes_no_cell_on_picked_references(tmp_path):
    result = screened(BLIND, BLIND["cell_id"].head(20).to_list(), 60)
    result.write(tmp_path / "out")
    for limit_pct, placed in ((60, 50), (80, 20)):
        plan = cellsift.regroup(tmp_path / "out" / "cells.csv", "1s1p", reuse_limit=limit_pct)
        assert plan.assignments.height == placed
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(tmp_path / "out", "A")
    assert stock.plan("1s1p", reuse_limit=80).assignments.height == 20
    assert stock.plan("1s1p", risk=4).assignments.height == 30


def test_the_cells_of_suggest_are_trusted():
    ids = cellsift.suggest(TABLE, 20).table["cell_id"].to_list()
    truth = BLIND.with_columns(capacity_ah=np.linspace(1.7, 1.8, 50))
    result = screened(truth, ids, 80)
    assert not is_warned(result) and set(result.cells["route"]) == {"reuse"}


def test_a_model_with_skill_needs_no_such_trust():
    assert not is_warned(screened(TRUTH, TRUTH["cell_id"].head(20).to_list(), 70))


def test_cells_that_picking_has_left_over_get_wider_intervals_though_the_test_is_strong():
    ids = [*cellsift.suggest(TABLE, 10).table["cell_id"], *TRUTH.sort("capacity_ah")["cell_id"][26::2]]
    at_limit, far = (screened(TRUTH, ids, limit_pct).cells.drop_nulls("soh_low_pct") for limit_pct in (72, 20))
    wider = at_limit.select(wider=pl.col("soh_low_pct") < far["soh_low_pct"], good=pl.col("soh_pct") >= 72)
    assert wider["wider"].any() and wider.filter("wider")["good"].all()
    assert not wider.filter(at_limit["soh_pct"] > 85)["wider"].any()  # their route does not depend on it


def test_a_slipped_decimal_among_the_first_cells_is_named_and_changes_no_other_cell():
    slipped, *others = cellsift.suggest(TABLE, 10).table["cell_id"]
    typed = BLIND.with_columns(pl.col("capacity_ah") / pl.when(cell_id=slipped).then(10).otherwise(1), confirmed=False)
    with_slip, without = (screened(typed, ids, 80).cells for ids in ([slipped, *others], others))
    assert with_slip.filter(cell_id=slipped).select("route", "flags").row(0) == ("retest", "check-capacity")
    rest = pl.col("soh_low_pct").filter(pl.col("cell_id") != slipped)
    assert with_slip.select(rest).equals(without.select(rest))

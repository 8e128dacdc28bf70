"""A stored model on the next delivery. The cells are made by `pulse_table`, so their truth is known."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.soh.model import LotRecord
from cellsift.soh.model_file import load_model
from cellsift.soh.next_lot import excess_variance, lot_deviation
from cellsift.soh.training_set import fingerprints

from helpers import by_id, csv, mape_pct, pulse_table

FIRST, FIRST_TRUTH = pulse_table(30, seed=1)
NEXT, NEXT_TRUTH = pulse_table(30, seed=2, low=0.52, high=0.94)  # the same ids, but other cells
WORN_TRUTH = NEXT_TRUTH.with_columns(pl.col("capacity_ah") - 0.08)  # four SOH points lost, which no pulse shows


def screened(folder, table, reference=None, **options):
    reference = None if reference is None else csv(reference, folder, "reference.csv")
    return cellsift.screen(csv(table, folder, "lot.csv"), reference=reference, **options)


def stored(result, folder):
    result.write(folder)
    return folder / "model.cellsift"


def codes(result):
    return [warning.code for warning in result.warnings]


def coverage(result, truth):
    both = result.cells.filter(capacity_source="estimated").join(truth, "cell_id", suffix="_true")
    return both["capacity_ah_true"].is_between(both["capacity_low_ah"], both["capacity_high_ah"]).mean()


def suggested_of(result, truth):
    return truth.filter(pl.col("cell_id").is_in(result.summary["suggested"]))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return screened(tmp_path_factory.mktemp("first"), FIRST, FIRST_TRUTH.head(20))


@pytest.fixture(scope="module")
def model(first, tmp_path_factory):
    return stored(first, tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def unchecked(model, tmp_path_factory):
    return screened(tmp_path_factory.mktemp("next"), NEXT, model=model)


@pytest.fixture(scope="module")
def checked(model, unchecked, tmp_path_factory):
    return screened(tmp_path_factory.mktemp("checked"), NEXT, suggested_of(unchecked, WORN_TRUTH), model=model)


def test_a_stored_model_is_unchecked_on_a_new_lot_and_everything_says_so(first, unchecked, model, run, tmp_path):
    assert (first.summary["model"]["checked_on_this_lot"], unchecked.summary["model"]["checked_on_this_lot"]) == (
        True,
        False,
    )
    assert codes(unchecked) == ["unchecked-lot"]
    assert unchecked.cells.filter(route="reuse")["reason"].str.contains("unchecked").all()
    assert unchecked.report().index("unchecked on this lot") < unchecked.report().index("What to do")
    printed = run("screen", csv(NEXT, tmp_path, "next.csv"), "--model", model, "-o", tmp_path / "next").out
    assert "UNCHECKED" in printed.splitlines()[2] and "spot checks of this lot" not in printed
    assert "unchecked-lot" in codes(cellsift.regroup(tmp_path / "next" / "cells.csv", "3s2p"))


def test_the_unchecked_interval_holds_a_shift_that_no_feature_shows(unchecked):
    assert (unchecked.cells["soh_pct"] - unchecked.cells["soh_low_pct"]).min() >= 1.645 * 3.5
    assert coverage(unchecked, WORN_TRUTH) >= 0.9


def test_no_forecast_rests_on_the_unchecked_intervals(model):
    result = cellsift.screen(NEXT, model=model, reuse_limit=75)
    assert result.summary["counts"]["retest"] > 5 and result.summary["standing"]["full_tests_to_go"] is None


def test_five_spot_checks_span_the_estimates(unchecked):
    ranks = (
        unchecked.cells.sort("soh_pct").with_row_index().filter(pl.col("cell_id").is_in(unchecked.summary["suggested"]))
    )
    assert (ranks["index"] // 6).to_list() == [0, 1, 2, 3, 4]  # one in each fifth


def test_spot_checks_reach_a_few_weak_cells(model, tmp_path):
    good, weak = pulse_table(30, seed=4, low=0.9, high=0.94)[0], pulse_table(2, seed=5, low=0.6, high=0.65)[0]
    result = screened(tmp_path, pl.concat([good, weak.with_columns(cell_id="weak " + pl.col("cell_id"))]), model=model)
    assert 1 <= sum(cell_id.startswith("weak") for cell_id in result.summary["suggested"]) <= 2


def test_spot_checks_show_the_bias_and_set_the_interval(model, unchecked, checked, tmp_path):
    record = checked.summary["model"]["track_record"]
    assert [(lot["references"], lot["spot_checks"], lot["this_lot"]) for lot in record] == [
        (20, 0, False),
        (5, 5, True),
    ]
    checks = unchecked.cells.join(suggested_of(unchecked, WORN_TRUTH), "cell_id")
    bias_points = (checks["soh_pct"] - 50 * checks["capacity_ah_right"]).mean()
    assert record[1]["bias"] == pytest.approx(bias_points, abs=0.001) and record[1]["coverage_pct"] == 100
    assert record[1]["date"] <= checked.summary["created"] <= date.today().isoformat()
    assert checked.summary["model"]["checked_on_this_lot"] and "track record" in checked.report()
    assert coverage(checked, WORN_TRUTH) >= 0.9 and mape_pct(checked, WORN_TRUTH) < mape_pct(unchecked, WORN_TRUTH) / 2
    sound = screened(tmp_path, NEXT, suggested_of(unchecked, NEXT_TRUTH), model=model)
    widths = [result.summary["model"]["half_width_soh_points"] for result in (sound, checked, unchecked)]
    assert max(widths[:2]) < widths[2] and widths[0] < widths[2] / 2


def test_two_spot_checks_are_too_few(model, unchecked, tmp_path):
    result = screened(tmp_path, NEXT, suggested_of(unchecked, NEXT_TRUTH).head(2), model=model)
    assert not result.summary["model"]["checked_on_this_lot"] and len(result.summary["suggested"]) == 3
    assert result.summary["model"]["half_width_soh_points"] >= 1.645 * 3.5


def test_a_model_recognises_the_lots_that_it_has_learnt_from(first, checked, model, tmp_path):
    columns = ("capacity_source", "soh_pct", "soh_low_pct", "soh_high_pct", "route")
    for table, earlier, file in ((FIRST, first, model), (NEXT, checked, stored(checked, tmp_path / "checked"))):
        again = screened(tmp_path, table, model=file)
        assert again.cells.select(columns).equals(earlier.cells.select(columns))
        assert again.summary["model"]["checked_on_this_lot"] and not again.summary["model"]["fitted"]


def test_new_cells_among_known_ones_are_still_unchecked(first, model, tmp_path):
    result = screened(tmp_path, pl.concat([FIRST, NEXT.with_columns(cell_id="new " + pl.col("cell_id"))]), model=model)
    assert not result.summary["model"]["checked_on_this_lot"]
    assert by_id(result, "soh_low_pct")["c025"] == by_id(first, "soh_low_pct")["c025"]
    assert all(cell_id.startswith("new") for cell_id in result.summary["suggested"])


def test_namesakes_in_two_lots_stay_two_physical_cells(checked):
    assert set(checked.cells.filter(capacity_source="measured")["cell_id"]) & set(FIRST_TRUTH.head(20)["cell_id"])
    assert checked.summary["validation"]["physical_cells"] == 25


def test_a_running_list_of_capacities(model, unchecked, checked, tmp_path):
    """It holds the first lot's capacities under ids that the next lot uses again, and those of a third lot."""
    others = pl.concat([FIRST_TRUTH.head(20), pl.DataFrame({"cell_id": ["x1"], "capacity_ah": [1.5]})])
    stale = screened(tmp_path, NEXT, others, model=model)
    assert stale.cells["soh_low_pct"].equals(unchecked.cells["soh_low_pct"]) and "capacity-of-earlier-lot" in codes(
        stale
    )
    assert screened(tmp_path, NEXT, others.tail(1), model=model).summary["counts"]["estimated"] == 30
    listed = pl.concat([others, suggested_of(unchecked, WORN_TRUTH)])
    answers = screened(tmp_path, NEXT, listed, model=model).questions.with_columns(answer=pl.lit("yes"))
    result = screened(tmp_path, NEXT, listed, model=model, answers=answers)
    assert result.cells["capacity_ah"].equals(checked.cells["capacity_ah"])


def test_a_running_list_can_name_each_rows_batch(model, tmp_path):
    """c025 of the first lot was measured late, so the model does not know that capacity."""
    rows = pl.concat([FIRST_TRUTH.head(20), FIRST_TRUTH[25]]).with_columns(batch=pl.lit("week 1"))
    rows = pl.concat([rows, NEXT_TRUTH[26:].with_columns(batch=pl.lit("week 2"))])
    measured = screened(tmp_path, NEXT, rows, model=model).cells.filter(capacity_source="measured")
    assert measured["cell_id"].to_list() == ["c026", "c027", "c028", "c029"]


@pytest.mark.parametrize(("true_pct", "listed_ah", "routes"), [(54, 1.8, "recycle reuse"), (90, 1.0, "reuse recycle")])
def test_a_row_that_may_be_another_lots_holds_its_cell(model, tmp_path, true_pct, listed_ah, routes):
    """The list repeats ids, so it is open whose the one capacity is that the model has not learnt."""
    cell_id = NEXT_TRUTH[20:].sort((50 * pl.col("capacity_ah") - true_pct).abs())["cell_id"][0]
    rows = pl.concat([FIRST_TRUTH.head(20), pl.DataFrame({"cell_id": [cell_id], "capacity_ah": [listed_ah]})])
    asked = screened(tmp_path, NEXT, rows, model=model, reuse_limit=70)
    assert (by_id(asked, "route")[cell_id], asked.questions["cells"].to_list()) == ("hold", [cell_id])
    for answer, route, source in zip(("no", "yes"), routes.split(), ("estimated", "measured"), strict=True):
        answers = asked.questions.with_columns(answer=pl.lit(answer))
        result = screened(tmp_path, NEXT, rows, model=model, reuse_limit=70, answers=answers)
        assert by_id(result, "capacity_source")[cell_id] == source
        doubted = "check-capacity" in (by_id(result, "flags")[cell_id] or "")
        assert by_id(result, "route")[cell_id] == ("retest" if doubted else route)


def test_the_same_cells_tested_again_keep_their_capacities(model, tmp_path):
    again = pulse_table(30, seed=1, rest_v=3.601)[0]
    result = screened(tmp_path, again, FIRST_TRUTH.head(20), model=model, estimator="linear")
    assert (result.summary["counts"]["measured"], result.summary["validation"]["physical_cells"]) == (20, 20)


def test_a_shifted_lot_waits_for_its_spot_checks(model, tmp_path):
    table, truth = pulse_table(30, seed=2, rest_v=3.58)
    result = screened(tmp_path, table, model=model)
    assert codes(result)[:2] == ["unchecked-lot", "lot-shifted"] and re.search(
        r"rest voltage is (1[5-9]|2[0-5]) mV lower", result.warnings[1]
    )
    assert result.cells["flags"].str.contains("lot-shifted").all() and result.cells["soh_pct"].null_count() == 0
    assert set(result.cells["route"]) == {"retest"}
    result = screened(tmp_path, table, suggested_of(result, truth), model=model)
    assert not result.cells["flags"].str.contains("lot-shifted").any()
    assert result.summary["model"]["track_record"][1]["shifted"]


def test_further_cells_of_the_same_kind_are_hardly_ever_called_shifted(model, tmp_path):
    lots = (pulse_table(20, seed=seed)[0] for seed in range(10, 30))
    assert sum("lot-shifted" in codes(screened(tmp_path, table, model=model)) for table in lots) <= 1


@pytest.mark.parametrize(
    ("deviations", "shifted", "expected"),
    [([], False, 3.5), ([0], False, 3.031), ([0] * 30, False, 2), ([20], False, 10.449), ([20], True, 4.630)],
)
def test_the_allowance_is_learnt_from_the_track_record(model, deviations, shifted, expected):
    """The root mean square of three lots at 3.5 and the checked ones, of which a shifted one counts as 7 at most."""
    lots = [LotRecord("", 9, np.empty(0, int), {}, 5, deviation=value, shifted=shifted) for value in deviations]
    assert lot_deviation(replace(load_model(model), track_record=tuple(lots))) == pytest.approx(expected, abs=0.001)


def test_the_excess_is_what_the_interval_does_not_allow_for():
    checks = pl.DataFrame({"estimate": 80.0, "low": 80 - 3.29, "high": 80 + 3.29, "measured": [77.0, 83.0]})
    assert excess_variance(checks.with_columns(distance=0.5)) == pytest.approx(3**2 - 2**2)
    assert excess_variance(checks.with_columns(distance=2)) == pytest.approx((3**2 - 2**2) / 2)


def test_the_fingerprint_never_changes():
    """1.0 is 0x3F800000 in single precision."""
    expected = 0x3F800000 * 0x9E3779B97F4A7C15 % 2**64
    assert fingerprints({"x": np.array([[np.nan, 1.0]])}).view(np.uint64).tolist() == [expected]


def test_a_model_of_simulated_cells_says_so_for_good(tmp_path):
    lot = cellsift.simulate("window", cells=14, references=10)
    lot.write(tmp_path / "lot")
    result = cellsift.screen(tmp_path / "lot" / "input", reference=tmp_path / "lot" / "reference.csv")
    assert result.summary["simulated"]
    later = cellsift.simulate("window", cells=14, references=5, seed=1)
    for name, log in later.logs.items():  # no longer known to be simulated
        csv(log(), tmp_path / "later", name)
    reference = csv(later.reference, tmp_path, "checks.csv")
    result = cellsift.screen(tmp_path / "later", reference=reference, model=stored(result, tmp_path / "a"))
    assert "simulated-model" in codes(result) and "fitted to simulated cells" in result.report()
    assert load_model(stored(result, tmp_path / "b")).simulated

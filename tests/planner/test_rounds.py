"""A lot is settled in rounds, and each estimate has its risk."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import cellsift
from cellsift.planner.rounds import most_informative
from cellsift.soh.estimators import fit

from helpers import by_id, csv, pulse_table

TABLE, TRUTH = pulse_table(60, seed=4)


def measured(ids):
    return TRUTH.filter(pl.col("cell_id").is_in(list(ids)))


def test_the_first_cells_span_the_lot_and_avoid_what_is_known():
    x, groups = np.linspace(0, 1, 101)[:, None], np.arange(101)
    first = most_informative({"x": x}, np.zeros(101, dtype=bool), groups, 4, 0)
    assert {0, 100} <= set(first) and any(20 < row < 80 for row in first)
    assert most_informative({"x": x}, x[:, 0] < 0.3, groups, 2, 0).min() > 50


def test_rounds_settle_a_lot_and_never_ask_for_an_unsafe_or_held_cell():
    first = cellsift.screen(TABLE).summary["suggested"]
    intake = pl.DataFrame({"cell_id": first[:2], "notes": ["swollen", "from a skip"]})
    known, rounds = [], []
    while True:
        reference = measured(known) if known else None
        result = cellsift.screen(TABLE, reference=reference, intake=intake, reuse_limit=75, channels=3)
        if not (asked := result.summary["suggested"]):
            break
        assert {by_id(result, "route")[cell_id] for cell_id in asked} == {"retest"}
        known, rounds = known + asked, [*rounds, len(asked)]
    assert rounds[0] == 10 and max(rounds[1:], default=0) <= 3 and len(known) < 25
    cells = result.cells.join(
        TRUTH.select("cell_id", good=pl.col("capacity_ah") >= 0.75 * TABLE["nominal_ah"][0]), "cell_id"
    )
    assert set(cells.filter(~pl.col("cell_id").is_in(first[:2])).select("route", "good").rows()) == {
        ("reuse", True),
        ("recycle", False),
    }
    assert result.summary["standing"] | {"expected_below_limit": 0} == {
        "settled": 59,
        "full_tests_to_go": 0,
        "expected_below_limit": 0,
    }


def test_the_first_cells_stay_on_the_list_until_they_are_measured():
    first = cellsift.screen(TABLE).summary["suggested"]
    assert cellsift.suggest(TABLE, 10).table["cell_id"].to_list() == first
    assert cellsift.screen(TABLE, reference=measured(first[3:7])).summary["suggested"] == first[:3] + first[7:]


@pytest.mark.parametrize("kept_by", ["the folder", "the sheet"])
def test_a_cell_that_was_asked_for_stays_though_its_estimate_is_settled(run, tmp_path, kept_by):
    tests, first = csv(TABLE, tmp_path, "lot.csv"), cellsift.screen(TABLE).summary["suggested"]
    assert run("screen", tests, "-o", tmp_path / "out").status == 0
    nine = csv(measured(first[1:]), tmp_path, "nine.csv")
    assert first[0] not in cellsift.screen(tests, reference=nine, reuse_limit=30).summary["suggested"]
    if kept_by == "the sheet":
        nine = csv(
            pl.DataFrame({"cell_id": first}).join(measured(first[1:]), "cell_id", "left"), tmp_path, "suggested.csv"
        )
    folder = tmp_path / ("out" if kept_by == "the folder" else "new")
    said = run("screen", tests, "--reference", nine, "--reuse-limit", 30, "-o", folder).out
    assert pl.read_csv(folder / "suggested.csv")["cell_id"][0] == first[0]
    assert (
        "Not finished, though all 60 have a route. Measure " in said.splitlines()[0]
        and said.splitlines()[0] in (folder / "report.html").read_text()
    )


def test_the_risk_follows_from_the_interval_and_decides_the_route():
    soh = np.array([50.0, 57, 60, 63, 64, 64.5, 70])
    table = pl.DataFrame({"cell_id": list("abcdefg"), "soh_pct": soh, "soh_low_pct": soh - 4, "soh_high_pct": soh + 4})
    table = table.with_columns(nominal_ah=10.0)
    cells = cellsift.screen(table).cells
    expected_pct = 100 * stats.t.cdf((60 - soh) / 4 * stats.t.ppf(0.95, 6), 6)
    assert cells["risk_pct"].to_list() == pytest.approx(expected_pct, abs=0.002)
    assert cells["route"].to_list() == ["recycle", "retest", "retest", "retest", "reuse", "reuse", "reuse"]
    assert cells["reason"][3] == "probably 59 to 67%; it needs 60%. Give it a full test"
    assert cellsift.screen(table, risk=1).cells["route"].to_list() == ["recycle", *["retest"] * 5, "reuse"]
    assert cellsift.screen(table, risk=10).cells["route"].to_list()[1:4] == ["recycle", "retest", "reuse"]
    assert cellsift.regroup(cellsift.screen(table, risk=1), "1s1p").assignments["cell_id"].to_list() == ["g"]


def test_a_test_that_says_nothing_gives_the_mean_and_is_called_out():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(220, 8)), random.normal(80, 3, 220)
    estimate, half_width = fit("auto", {"x": x[:20]}, y[:20], np.arange(20), 0).with_half_widths({"x": x[20:]})
    assert np.abs(estimate - y[20:]).mean() < 1.05 * np.abs(y[:20].mean() - y[20:]).mean()
    assert 0.8 < (np.abs(estimate - y[20:]) < half_width).mean() < 0.98
    shuffled = TRUTH.with_columns(pl.col("capacity_ah").shuffle(1), confirmed=pl.lit("yes"))
    result = cellsift.screen(TABLE, reference=shuffled.head(12), reuse_limit=72)
    assert "little-saved" in [warning.code for warning in result.warnings]


def test_ten_references_seldom_find_a_pattern_in_noise():
    random, passed = np.random.default_rng(0), []
    for _ in range(60):
        x, y = random.normal(size=(60, 3)), random.normal(80, 3, 10)
        estimate, half_width = fit("auto", {"x": x[:10]}, y, np.arange(10), 0).with_half_widths({"x": x[10:]})
        passed.append(estimate - half_width > 78)
    assert np.mean(passed) < 0.015  # a quarter of these cells are below the limit, so hardly any may pass


def test_an_interval_is_narrow_where_the_references_are_dense():
    x = np.append(np.linspace(0, 1, 14), 4)[:, None]
    predictor = fit("auto", {"x": x}, 70 + 8 * np.sin(2 * x[:, 0]), np.arange(15), 0)
    dense, sparse = predictor.with_half_widths({"x": np.array([[0.5], [2.5]])})[1]
    assert sparse > 3 * dense


def test_an_estimate_far_beyond_the_references_is_damped_and_its_interval_is_wide():
    x = np.linspace(0, 1, 15)[:, None]
    fitted = cellsift.SohRegressor().fit(x, 80 + 10 * x[:, 0] + np.random.default_rng(0).normal(0, 0.3, 15))
    # The line goes on to 50, and nothing shows that the cells do.
    low, high = fitted.predict_interval([[-3]])[0]
    assert 70 < fitted.predict([[-3]])[0] < 80 and low < 50 and high > 80


def test_cells_that_had_not_rested_are_asked_for_and_learnt_from():
    soh = np.linspace(0.55, 0.95, 40)
    table = pl.DataFrame({"cell_id": [f"c{i:02}" for i in range(40)], "nominal_ah": 10.0, "ocv_v": 4.18})
    table = table.with_columns(
        corrected_voltage_v=pl.Series(3.9 + 0.2 * soh),
        resistance_mohm=5.0,
        current_a=3.0,
        duration_s=pl.Series([600, 600, 640] * 14)[:40],
    )
    truth, odd = table.select("cell_id", capacity_ah=pl.Series(10 * soh)), table["cell_id"][2::3]
    usual = truth.filter(~pl.col("cell_id").is_in(odd.implode()))[::2]
    assert set(cellsift.screen(table, reference=usual, reuse_limit=50, channels=20).summary["suggested"]) == set(odd)
    learnt = pl.concat([usual, truth.filter(pl.col("cell_id").is_in(odd.implode()))[:9]])
    assert set(cellsift.screen(table, reference=learnt, reuse_limit=50).cells["route"]) == {"reuse"}

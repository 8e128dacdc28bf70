import numpy as np
import polars as pl
import pytest
from sklearn.neighbors import KNeighborsRegressor

import cellsift

from helpers import csv, mape_pct, pulse_table


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr("cellsift.studies.accuracy.REPEATS", 5)
    monkeypatch.setattr("cellsift.soh.published._SEARCH_STEPS", 9)
    monkeypatch.setattr("cellsift.soh.published._GENERATIONS", 5)
    monkeypatch.setattr("cellsift.soh.published._EPOCHS", 20)
    monkeypatch.setattr("cellsift.soh.estimators.TREES", 20)


def evaluated(folder, table, truth, **options):
    return cellsift.evaluate(csv(table, folder, "t.csv"), reference=csv(truth, folder, "r.csv"), jobs=1, **options)


def test_every_pulse_study(tmp_path, page):
    table, truth = pulse_table(30)
    result = evaluated(tmp_path, table, truth.with_columns(batch=pl.Series(["<b>north</b>", "south"] * 15)))
    assert list(result.tables) == ["models", "pulses", "features", "train-size", "batches"]
    errors = dict(result.tables["models"].select("estimator", "mape_pct").iter_rows())
    assert errors["auto"] < errors["mean"] / 5
    pulses = result.tables["pulses"]
    assert pulses["value"].to_list() == ["P1", "P2", "P3", "P4", "P5", "P1~P2", "P1~P3", "P1~P4", "P1~P5"]
    assert result.tables["features"]["pearson"][0] == pytest.approx(
        np.corrcoef(table["u1_v"], truth["capacity_ah"])[0, 1], abs=1e-5
    )
    assert result.tables["train-size"]["mape_pct"][-1] < result.tables["train-size"]["mape_pct"][0]
    result.write(tmp_path / "out")
    page.goto((tmp_path / "out" / "report.html").as_uri())
    assert page.locator(".plot").count() == page.locator(".plot .cartesianlayer").count() >= 9


@pytest.mark.parametrize("factor", [1, 0.7])
def test_a_reference_that_screen_would_leave_out_is_named(tmp_path, factor):
    table, truth = pulse_table(20)
    truth = truth.with_columns(truth["capacity_ah"] * np.where(np.arange(20) == 3, factor, 1))
    warnings = evaluated(tmp_path, table, truth, study="features", estimator="linear").warnings
    named = [warning.facts["cells"] for warning in warnings if warning.code == "check-capacity"]
    assert named == [[truth["cell_id"][3]]] * (factor != 1)


def test_the_seconds_of_table_2_and_other_widths_and_levels(tmp_path):
    table, truth = pulse_table(12)
    tests = pl.concat(
        table.with_columns(pl.col("^u.*_v$") + soc / 100, pulse_width_s=width_s, soc_pct=soc, rest_s=25)
        for width_s, soc in ((5.0, 5), (5.0, 10), (1.0, 5))
    )
    found = evaluated(tmp_path, tests, truth, study="pulses", estimator="linear").tables["pulses"]
    assert found.filter(varied="pulses")["seconds"].to_list() == [5, 5, 5, 5, 5, 35, 65, 95, 125]
    assert found.tail(4).select("varied", "value").rows() == [
        ("pulse_width_s", "1"),
        ("pulse_width_s", "5"),
        ("soc_pct", "5"),
        ("soc_pct", "10"),
    ]


def test_screen_uses_only_the_pulses_that_it_is_told_to(lot, tmp_path):
    spoilt = lot.table.with_columns(pl.col(f"u{i}_v").shuffle(i) for i in range(9, 22))
    results = [
        cellsift.screen(csv(table, tmp_path, "t.csv"), reference=lot.reference, pulses="P1~P2")
        for table in (lot.table, spoilt)
    ]
    assert results[0].cells["soh_pct"].equals(results[1].cells["soh_pct"])


def test_shuffled_capacities_are_never_learnt(tmp_path):
    """Each cell is tested twice, so only a split that parts the two could do better than the mean.

    The nearest neighbour would find any such leak.
    """
    table, truth = pulse_table(30)
    twice = pl.concat([table, table.with_columns(pl.col("^u.*_v$") + 0.0001)])
    truth = truth.with_columns(pl.col("capacity_ah").shuffle(3), batch=pl.Series(["a", "b"] * 15))
    names = ["models", "pulses", "train-size", "batches"]
    result = evaluated(tmp_path, twice, truth, study=names, estimator=KNeighborsRegressor(1))
    mean_pct = result.tables["models"]["mape_pct"][-1]
    for name in names:
        assert result.tables[name]["mape_pct"].min() > 0.75 * mean_pct
    leaky = evaluated(tmp_path, twice, truth, study="pulses", split="random", estimator=KNeighborsRegressor(1))
    assert leaky.tables["pulses"]["mape_pct"].min() < 0.6 * mean_pct
    assert "optimistic" in leaky.summary["conclusions"]["pulses"]


def test_a_new_batch_drifts_and_a_few_references_repair_it(lot, tmp_path):
    table, truth = pulse_table(30, seed=4, rest_v=3.63)
    truth = truth.with_columns(pl.col("capacity_ah") * 0.85)
    tests = csv(table, tmp_path, "new.csv")
    before = cellsift.screen(tests, model=lot.model)
    after = cellsift.screen(tests, model=lot.model, reference=csv(truth.head(8), tmp_path, "r.csv"))
    assert any("drifted" in warning for warning in after.warnings)
    assert after.summary["model"]["references"] == 14 + 8
    assert mape_pct(after, truth) < mape_pct(before, truth) / 2
    same = cellsift.screen(lot.tests, model=lot.model, reference=csv(lot.truth.head(20), tmp_path, "r.csv"))
    assert (same.summary["model"]["references"], same.warnings) == (20, ())


def test_pooling_cell_types(tmp_path):
    """With the same response, the large cells are 15% less healthy."""
    (small, small_truth), (large, large_truth) = pulse_table(12), pulse_table(12, 1, rest_v=3.2)
    other = (pl.col("cell_id") + "x",)
    table = pl.concat([small, large.with_columns(*other, nominal_ah=4.0)])
    found = evaluated(
        tmp_path,
        table,
        pl.concat([small_truth, large_truth.with_columns(*other, pl.col("capacity_ah") * 2 * 0.85)]),
        study="batches",
    ).tables["batches"]
    assert found.filter(references_added=0)["mape_pct"].min() > found.filter(comparison="own model")["mape_pct"].max()


def test_a_lot_without_references_fits_no_study(lot):
    with pytest.raises(cellsift.InputError, match="at least 9 physical reference cells"):
        cellsift.evaluate(lot.tests)

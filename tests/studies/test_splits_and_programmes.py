import polars as pl
import pytest

import cellsift

from helpers import csv, pulse_table


def evaluated(folder, table, truth, **options):
    tests, reference = csv(table, folder, "t.csv"), csv(truth, folder, "r.csv")
    return cellsift.evaluate(tests, reference=reference, study="pulses", estimator="linear", jobs=1, **options)


def test_blocks_are_runs_of_ids_in_natural_order_and_keep_physical_cells_whole(run, tmp_path):
    ids = pl.Series("cell_id", [f"c{i}" for i in range(1, 12)])
    table, truth = (frame.with_columns(ids) for frame in pulse_table(11))
    truth = truth.with_columns(physical_cell=ids.replace("c11", "c3"))
    tests, reference = csv(table, tmp_path, "t.csv"), csv(truth, tmp_path, "r.csv")
    options = "--study", "pulses", "--estimator", "linear", "--split", "blocks", "-o", tmp_path / "out"
    assert run("evaluate", tests, "--reference", reference, *options).status == 0
    found = truth.join(pl.read_csv(tmp_path / "out" / "estimates.csv"), "cell_id", maintain_order="left")
    assert found["fold"].to_list() == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 2]
    assert found["soh_pct"].to_list() == pytest.approx((50 * found["capacity_ah"]).to_list())


def test_a_cells_own_capacity_never_reaches_its_left_out_estimate(tmp_path):
    table, truth = pulse_table(15)
    wrong = truth.with_columns(truth["capacity_ah"].clone().scatter(0, 1.1))
    for split in ("cell", "blocks"):
        before, after = (evaluated(tmp_path, table, given, split=split).estimates for given in (truth, wrong))
        changed = before["soh_left_out_pct"] != after["soh_left_out_pct"]
        assert changed.to_list() == (before["fold"] != 1).to_list()
        assert after["error_pct"][0] == pytest.approx(100 * (after["soh_left_out_pct"][0] / 55 - 1), abs=1e-3)


def test_the_quickest_programme_that_is_near_the_best_is_recommended(tmp_path):
    """5% tells nothing, and 30% and 50% the same. Only the better cells reach 90%, and narrow pulses tell nothing."""
    table, truth = pulse_table(40)
    table, voltages = table.select("cell_id", "nominal_ah", *(f"u{i}_v" for i in range(1, 10))), pl.col("^u.*_v$")
    noise, better = table.with_columns(voltages.shuffle(1)), table.filter(truth["capacity_ah"] > 1.2)
    parts = (noise, 5, 5.0), (table, 30, 5.0), (table, 50, 5.0), (better, 90, 5.0), (noise, 30, 1.0)
    tests = pl.concat(
        part.with_columns(voltages + soc / 1000, soc_pct=soc, pulse_width_s=width_s, rest_s=20)
        for part, soc, width_s in parts
    )
    result = evaluated(tmp_path, tests, truth)
    programmes = result.tables["pulses"].filter(varied="programme")
    # 30% at 1C takes 18 minutes, and two pulses with a rest between them 30 s.
    assert programmes.filter("recommended").select("soc_pct", "pulses", "pulse_width_s", "minutes").rows() == [
        (30, 2, 5, 18.5)
    ]
    assert 90.0 not in programmes["soc_pct"]
    assert result.summary["conclusions"]["pulses"].startswith("Use P1~P2 of 5 s at 30% SOC")
    assert "minutes that a programme takes" in result.report()


def test_a_random_split_gives_each_fold_a_fifth_of_every_cell_type(tmp_path):
    table, truth = pulse_table(30)
    types = pl.Series("chemistry", ["nmc", "lmo", "nmc", "nca", "lmo", "nmc"] * 5)
    table, folds = table.with_columns(types), []
    for seed in (0, 1):
        found = table.join(evaluated(tmp_path, table, truth, split="random", seed=seed).estimates, "cell_id")
        sizes = found.group_by("chemistry", "fold").len()
        assert sorted(sizes.select("chemistry", "len").rows()) == sorted([("lmo", 2), ("nca", 1), ("nmc", 3)] * 5)
        folds.append(found.sort("cell_id")["fold"].to_list())
    assert folds[0] != folds[1]

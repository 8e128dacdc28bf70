import json
import shutil

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.parallel import runner

from helpers import by_id, csv, mape_pct, pulse_steps, pulse_table, resistor, save, write


def test_estimates_intervals_and_files(lot):
    cells, summary = lot.result.cells, json.loads((lot.out / "summary.json").read_text())
    assert mape_pct(lot.result, lot.truth) < 3  # guessing the mean gives 17
    estimated = cells.filter(capacity_source="estimated")
    assert (
        (estimated["soh_low_pct"] < estimated["soh_pct"]) & (estimated["soh_pct"] < estimated["soh_high_pct"])
    ).all()
    measured = cells.filter(capacity_source="measured")
    by_hand = 100 * (measured["soh_left_out_pct"] / measured["soh_pct"] - 1).abs().mean()
    assert summary["validation"]["mape_pct"] == pytest.approx(by_hand, abs=0.005)
    assert cells.group_by("class_id").agg(pl.col("capacity_ah").mean()).sort("class_id")["capacity_ah"].is_sorted()
    assert {entry["file"] for entry in summary["outputs"]} >= {
        "cells.csv",
        "cells.xlsx",
        "report.html",
        "model.cellsift",
    }
    assert (lot.out / "cells.csv").read_bytes().startswith(b"\xef\xbb\xbfcell_id,")


def test_without_references_there_is_still_a_result(lot):
    result = cellsift.screen(lot.tests)
    assert set(result.cells["route"]) == {"retest"}
    assert result.cells["resistance_mohm"].null_count() == result.cells["class_id"].null_count() == 0
    assert result.summary["suggested"] == cellsift.suggest(lot.tests, 10).table["cell_id"].to_list()


@pytest.mark.parametrize(
    ("references", "source", "message"), [(4, "unknown", "at least 5"), (8, "estimated", "needs 9")]
)
def test_few_references(lot, tmp_path, references, source, message):
    result = cellsift.screen(lot.tests, reference=csv(lot.truth.head(references), tmp_path, "r.csv"))
    assert set(result.cells.tail(30).select("capacity_source", "soh_low_pct", "route").rows()) == {
        (source, None, "retest")
    }
    assert any(message in warning for warning in result.warnings)


def test_ageing_states_of_one_cell_are_never_split(tmp_path):
    """Twins with random capacities: only a leak could estimate one."""
    table, truth = pulse_table(12)
    truth = truth.with_columns(pl.col("capacity_ah").shuffle(1), physical_cell="cell_id")
    twins = [pl.concat([own, own.with_columns(pl.col("cell_id") + "b")]) for own in (table, truth)]
    checked = cellsift.screen(csv(twins[0], tmp_path, "t.csv"), reference=csv(twins[1], tmp_path, "r.csv")).summary[
        "validation"
    ]
    assert checked["physical_cells"] == 12
    assert checked["mape_pct"] > 0.7 * checked["mean_only_mape_pct"]


def test_order_and_workers_change_no_number(lot, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_WORTH_WORKERS_S", 0)
    shuffled = lot.table.sample(fraction=1, shuffle=True, seed=1)
    parts = [csv(shuffled.head(25), tmp_path, "z.csv"), csv(shuffled.tail(15), tmp_path, "a.csv")]
    result = cellsift.screen(parts, reference=csv(lot.truth.head(14).reverse(), tmp_path, "r.csv"), jobs=2)
    assert result.cells.drop("files").equals(lot.result.cells.drop("files"))


def test_several_tests_of_a_cell_give_one_narrower_result(tmp_path):
    table, truth = pulse_table(50)
    random = np.random.default_rng(0)
    noisy = [
        table.with_columns(pl.col(f"u{i}_v") + random.normal(0, 0.006, 50) for i in range(1, 22)) for _ in range(4)
    ]
    tests = pl.concat([noisy[0], *(own.head(42) for own in noisy[1:])])
    # Near the limit, references that cellsift did not choose would widen every interval alike.
    cells = cellsift.screen(tests, reference=truth.head(34), reuse_limit=20).cells
    width = cells["soh_high_pct"] - cells["soh_low_pct"]
    assert cells.height == 50
    assert width[34:42].mean() < 0.9 * width[42:].mean()


def test_strangers_are_unfamiliar_and_keep_their_estimate(lot, tmp_path):
    others = (
        pulse_table(10, rest_v=3.2)[0],
        pulse_table(10, low=0.2, high=0.3)[0],
        lot.table.with_columns(nominal_ah=3.0),
    )
    for table in others:
        cells = cellsift.screen(csv(table, tmp_path, "other.csv"), model=lot.model).cells
        assert cells["flags"].str.contains("unfamiliar").sum() == cells["soh_pct"].count() == cells.height
        assert "reuse" not in cells["route"]


def test_a_model_refuses_another_protocol(lot, tmp_path):
    with pytest.raises(cellsift.InputError, match=r"another protocol.*10 s.*5 s"):
        cellsift.screen(save(resistor(pulse_steps(width_s=10)), tmp_path), model=lot.model)


def test_one_cell_is_flagged_and_classed_by_the_models_lot(lot, tmp_path):
    weakest = lot.truth.sort("capacity_ah")["cell_id"][0]
    assert by_id(
        cellsift.screen(csv(lot.table.filter(cell_id=weakest), tmp_path, "one.csv"), model=lot.model), "class_id"
    ) == {weakest: 1}
    assert by_id(cellsift.screen(save(resistor(pulse_steps(), ohm=0.2), tmp_path), model=lot.model), "route") == {
        "cell": "quarantine"
    }


def test_a_model_without_the_state_of_charge_is_derived_when_needed(tmp_path):
    table, truth = pulse_table(12)
    cellsift.screen(
        csv(table.with_columns(soc_pct=5), tmp_path, "a.csv"), reference=csv(truth, tmp_path, "r.csv")
    ).write(tmp_path / "out")
    model, (new, new_truth) = tmp_path / "out" / "model.cellsift", pulse_table(10, seed=5, low=0.6, high=0.9)
    assert mape_pct(cellsift.screen(csv(new, tmp_path, "b.csv"), model=model), new_truth) < 2
    assert set(cellsift.screen(csv(new.with_columns(soc_pct=50), tmp_path, "c.csv"), model=model).cells["flags"]) == {
        "unfamiliar"
    }


def test_bad_files_cost_only_themselves(tmp_path):
    good = save(resistor(pulse_steps(), cell_id="good"), tmp_path)
    shutil.copy(good, tmp_path / "good - Copy.csv")
    write(tmp_path, b"", "empty.csv")
    write(tmp_path, good.read_bytes()[:800], "cut.csv")
    write(tmp_path, "Dear all,\nlunch is at noon.\n", "letter.txt")
    write(tmp_path, b"PK\x03\x04 and no more", "book.xlsx")
    save(resistor([(0, 10)], rest_v=0.3, cell_id="dead"), tmp_path)
    result = cellsift.screen(tmp_path)
    assert by_id(result, "route") == {"dead": "quarantine", "good": "retest"}
    causes = {
        "book.xlsx": "cut off",
        "cut.csv": "cut off",
        "empty.csv": "empty",
        "good - Copy.csv": "duplicate of good.csv",
        "letter.txt": "no battery data",
    }
    assert [entry.file for entry in result.skipped] == list(causes)
    assert all(causes[entry.file] in entry.reason for entry in result.skipped)
    with pytest.raises(cellsift.InputError, match="strict="):
        cellsift.screen(tmp_path, strict=True)


def test_the_suggested_list_can_be_filled_in_where_it_lies(lot, tmp_path):
    cellsift.screen(lot.tests).write(tmp_path)
    filled = csv(lot.truth.head(10), tmp_path, "suggested.csv")
    before = filled.read_bytes()
    cellsift.screen(lot.tests, reference=filled).write(tmp_path)
    assert filled.read_bytes() == before
    assert (tmp_path / "model.cellsift").exists()

"""What users have stored opens in every later release. Never replace a file in `frozen`; all are of simulated cells."""

import shutil
from dataclasses import replace

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import cellsift
from cellsift import fast_tests
from cellsift.fast_tests.pulse import TEST as PULSE

from helpers import ROOT, csv, mape_pct, pulse_table

FROZEN = ROOT / "tests" / "frozen"


def assert_as_released(result, test):
    """The release that wrote the model gave these estimates. The model's own references now count as measured."""
    released = pl.read_csv(FROZEN / "format-1-estimates.csv").filter(test=test)
    estimated = result.cells["capacity_source"].head(8) == "estimated"
    now = result.cells["soh_pct"].head(8).filter(estimated).to_list()
    assert len(now) >= 4 and now == pytest.approx(released["soh_pct"].filter(estimated).to_list(), abs=0.002)


def test_a_model_keeps_its_version_of_a_test_whose_features_have_changed(tmp_path, monkeypatch):
    class LaterPulse(type(PULSE)):
        version = PULSE.version + 1

        def extract(self, lot, recipe):
            features = super().extract(lot, recipe)
            return replace(features, inputs={"other": -features.inputs["rises"]})

    earlier = next(versions for versions in fast_tests._versions() if versions[0] is PULSE)
    monkeypatch.setattr(fast_tests, "_versions", lambda: ((LaterPulse(), *earlier),))
    table, truth = pulse_table(20, seed=2, low=0.55, high=0.9)
    lot, reference = csv(table, tmp_path, "new.csv"), csv(truth.tail(6), tmp_path, "reference.csv")
    assert_as_released(cellsift.screen(lot, model=FROZEN / "format-1.cellsift"), "pulse")
    assert mape_pct(cellsift.screen(lot, model=FROZEN / "format-1.cellsift", reference=reference), truth) < 2


def test_the_pulse_model_of_format_1(tmp_path):
    """It was fitted to `pulse_table(14, seed=1)`."""
    table, truth = pulse_table(20, seed=2, low=0.55, high=0.9)
    result = cellsift.screen(csv(table, tmp_path, "new.csv"), model=FROZEN / "format-1.cellsift")
    assert mape_pct(result, truth) < 2
    assert_as_released(result, "pulse")
    assert result.cells["soh_low_pct"].null_count() == 0
    refitted = cellsift.screen(
        tmp_path / "new.csv", model=FROZEN / "format-1.cellsift", reference=csv(truth.head(5), tmp_path, "checks.csv")
    )
    refitted.write(tmp_path / "next")
    again = cellsift.screen(tmp_path / "new.csv", model=tmp_path / "next" / "model.cellsift").summary["model"]
    assert [(entry["references"], entry["date"] is None) for entry in again["track_record"]] == [(14, True), (5, False)]


@pytest.mark.parametrize("test", ["discharge", "window", "impedance", "pack"])
def test_the_other_models_of_format_1(tmp_path, test):
    """Each was fitted to the references of this lot, and must still halve the error of guessing for the others."""
    lot = cellsift.simulate(test, cells=24, references=12, seed=1)
    lot.write(tmp_path)
    result = cellsift.screen(tmp_path / "input", model=FROZEN / f"format-1-{test}.cellsift")
    unseen = lot.truth.join(lot.reference, "cell_id", "anti")
    guessing_pct = 100 * (lot.reference["capacity_ah"].mean() / unseen["capacity_ah"] - 1).abs().mean()
    assert mape_pct(result, unseen) < guessing_pct / 2
    assert_as_released(result, test)
    assert not result.summary["model"]["fitted"]
    assert result.cells.filter(capacity_source="estimated")["soh_low_pct"].null_count() == 0
    measured = result.cells.filter(capacity_source="measured").join(lot.reference, "cell_id")
    assert measured["capacity_ah"].to_list() == pytest.approx(measured["capacity_ah_right"].to_list())


@pytest.mark.parametrize(
    ("lot", "table"), [("checked", pulse_table(12, seed=3)[0]), ("new", pulse_table(20, seed=2, low=0.55, high=0.9)[0])]
)
def test_the_model_of_format_2(tmp_path, lot, table):
    """It was fitted to 12 cells of `pulse_table(14, seed=1)`, and refitted with five of the checked lot."""
    result = cellsift.screen(csv(table, tmp_path, "lot.csv"), model=FROZEN / "format-2.cellsift")
    released = pl.read_csv(FROZEN / "format-2-estimates.csv").filter(lot=lot).drop("lot")
    assert_frame_equal(result.cells.select(released.columns), released, abs_tol=0.002)
    model = result.summary["model"]
    assert (model["checked_on_this_lot"], model["simulated"]) == (lot == "checked", True)
    assert [(entry["cells"], entry["references"]) for entry in model["track_record"]] == [(14, 12), (12, 5)]


def test_the_results_of_format_1_are_planned_from_and_replaced(run, tmp_path):
    """Of `pulse_table(24, seed=1, low=0.7)` with 12 references; without the report, the workbook and the model."""
    results = shutil.copytree(FROZEN / "results-1", tmp_path / "results")
    plan = cellsift.regroup(results / "cells.csv", "3s2p", packs=1)
    assert (plan.assignments.height, plan.assignments["model_sha256"].null_count()) == (6, 0)
    assert run("screen", csv(pulse_table(5)[0], tmp_path, "new.csv"), "-o", results).status == 0
    assert pl.read_csv(results / "cells.csv").height == 5


def test_a_cell_is_replaced_in_the_plan_of_format_1():
    before = pl.read_csv(FROZEN / "plan-1" / "assignments.csv")
    failed = before["cell_id"][0]
    after = cellsift.regroup(replace=failed, earlier=FROZEN / "plan-1")
    assert after.assignments["cell_id"][0] in pl.read_csv(FROZEN / "plan-1" / "spares.csv")["cell_id"]
    assert after.assignments.select(before.columns[:5])[1:].rows() == before[1:, :5].rows()
    assert after.spares.filter(cell_id=failed)["route"].item() == "quarantine"

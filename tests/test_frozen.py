"""What users have stored opens in every later release. Never replace a file in `frozen`; all are of simulated cells."""

import shutil
import sqlite3
from contextlib import closing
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
            is_later = self.version > PULSE.version
            return replace(features, inputs={"other": -features.inputs["rises"]}) if is_later else features

    assert cellsift.screen  # imported now, so that no module keeps the patched function
    monkeypatch.setattr(fast_tests, "all_tests", lambda: [LaterPulse()])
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
    """Each was fitted to the references of these logs, and must still halve the error of guessing for the others."""
    lot = cellsift.simulate(test, cells=24, references=12, seed=1)
    for (name,), log in pl.read_parquet(FROZEN / f"format-1-{test}-logs.parquet").group_by("file"):
        csv(log.drop("file"), tmp_path / "input", name)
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


def test_the_model_of_format_3():
    """It was fitted to 12 cells of `pulse_table(14, seed=1)`."""
    table, _ = pulse_table(20, seed=2, low=0.55, high=0.9)
    result = cellsift.screen(table, model=FROZEN / "format-3.cellsift")
    released = pl.read_csv(FROZEN / "format-3-estimates.csv")
    assert_frame_equal(result.cells.select(released.columns), released, abs_tol=0.002)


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


def routes_in(*tables):
    return {cell_id: route for table in tables for cell_id, route in table.select("cell_id", "route").iter_rows()}


def frozen_routes(folder, *names):
    return routes_in(*(pl.read_csv(FROZEN / folder / f"{name}.csv") for name in names))


# The folders below are of `pulse_table(24, seed=1, low=0.45)` with 12 references, and a reuse limit of 70%. By their
# intake, c001 is swollen, c013 arrived at 0.9 V, and the notes of c014 and c015 are not plainly harmless.
HELD = {"c014": "hold", "c015": "hold"}


def test_no_route_in_the_results_of_format_1_becomes_more_lenient():
    expected, folder = frozen_routes("results-1-intake", "cells") | HELD, FROZEN / "results-1-intake"
    plan = cellsift.regroup(folder, "1s1p")
    assert routes_in(plan.assignments, plan.spares) == expected
    assert routes_in(cellsift.screen(folder / "cells.csv").cells) == expected


def test_a_quarantine_that_the_results_of_format_1_only_warn_of_holds_its_cell():
    """The lot was screened again into its folder, without its intake."""
    plan, held = cellsift.regroup(FROZEN / "results-1-lifted", "1s1p"), {"c001": "hold", "c013": "hold"}
    assert routes_in(plan.assignments, plan.spares) == frozen_routes("results-1-lifted", "cells") | held


def test_no_route_in_the_repaired_plan_of_format_1_becomes_more_lenient(tmp_path):
    """c003 has failed."""
    folder = shutil.copytree(FROZEN / "plan-1-repaired", tmp_path / "plan")
    plan = cellsift.regroup(replace="c008", earlier=folder)
    expected = frozen_routes("plan-1-repaired", "assignments", "spares") | HELD | {"c008": "quarantine"}
    assert routes_in(plan.assignments, plan.spares) == expected and expected["c003"] == "quarantine"
    with pytest.raises(cellsift.OutputError, match="c003"):
        cellsift.regroup(FROZEN / "results-1-intake", "2s2p").write(folder)


def test_the_results_of_format_2():
    """The note of c015 was answered: harmless. Only the record has that answer."""
    released, plan = pl.read_csv(FROZEN / "results-2" / "cells.csv"), cellsift.regroup(FROZEN / "results-2", "1s1p")
    columns = ("cell_id", "route", "grade", "capacity_ah", "soh_low_pct", "resistance_mohm", "flags", "Notes")
    now = pl.concat([plan.assignments, plan.spares], how="diagonal_relaxed").sort("cell_id")
    assert_frame_equal(now.select(columns), released.select(columns))
    assert [routes_in(now)[cell_id] for cell_id in ("c001", "c014", "c015")] == ["quarantine", "hold", "recycle"]
    assert_frame_equal(plan.questions, pl.read_csv(FROZEN / "results-2" / "questions.csv"))


def test_the_outdated_plan_of_format_2():
    """It was planned from those results. A repair has taken c003 out, and has found c005 leaking."""
    with pytest.raises(cellsift.InputError, match="c003 would stay in a pack"):
        cellsift.regroup(replace="c008", earlier=FROZEN / "plan-2")
    plan, found = (
        cellsift.regroup(replace="c003", earlier=FROZEN / "plan-2"),
        dict.fromkeys(("c003", "c005"), "quarantine"),
    )
    assert routes_in(plan.assignments, plan.spares) == frozen_routes("plan-2", "assignments", "spares") | found
    assert plan.assignments["cell_id"][1:].equals(pl.read_csv(FROZEN / "plan-2" / "assignments.csv")["cell_id"][1:])


@pytest.fixture
def old(tmp_path):
    """A workspace that the server of format 1 made, without its reports, its workbooks and some models.

    1. January: A01 is damaged by its intake, A04 by a mark; A05's mark was taken back. It has two packs.
    2. January: B14 was marked when it was screened, and no longer is. After its pack was planned, B07 (placed) and B09
       were marked, B08 (placed) and B06 got low capacities, and a table of capacities called B02 (placed) damaged.
    3. Not screened: it has capacities, two of them under ids that its file lacks.
    4. Damaged summary: D10 is marked, it has a pack, and its summary.json is cut short.
    5. January again: the file of the first lot, screened without its intake and its marks.
    """
    return shutil.copytree(FROZEN / "workspace-1", tmp_path / "workspace")


def ids_of(stock, lot, **conditions):
    return " ".join(stock.list(lot=lot).table.filter(**conditions)["cell_id"])


def rows_in(database_file, query):
    with closing(sqlite3.connect(database_file)) as database:
        return database.execute(query).fetchall()


def test_the_workspace_of_format_1_loses_nothing(old):
    stock, frozen = cellsift.Workspace(old), FROZEN / "workspace-1"
    files = [path.relative_to(frozen) for path in frozen.glob("lots/**/*") if path.is_file()]
    assert files and all((old / name).read_bytes() == (frozen / name).read_bytes() for name in files)
    kept = {
        "files": "lot, name, holds, problem",
        "typed": "lot, cell_id, capacity_ah, soh_pct, notes",
        "lots": "id, created, simulated, settings, model_from, screened, regrouped",
    }
    for table, columns in kept.items():
        for file, query in ("workspace.sqlite", columns), ("workspace-format-1.sqlite", "*"):
            query = f"SELECT {query} FROM {table}"
            assert rows_in(old / file, query) == rows_in(frozen / "workspace.sqlite", query)
    names = ["January", "January (2)", "Not screened", "Damaged summary", "January again"]
    assert stock.overview().lots["lot"].to_list() == names
    released = pl.read_csv(frozen / "lots/1/results/cells.csv").select("cell_id", "route", "grade", "capacity_ah")
    assert_frame_equal(stock.list(lot="January").table.select(released.columns), released)
    for serial, (lot, pack) in enumerate([(1, 1), (1, 2), (2, 1), (4, 1)], 1):
        places = pl.read_csv(frozen / f"lots/{lot}/packs/assignments.csv").filter(pack=pack)
        traced = stock.trace(f"PACK-{serial}")
        now = [(cell["cell_id"], cell["series_position"], cell["slot"], cell["status"]) for cell in traced["cells"]]
        assert now == places.select("cell_id", "series_position", "slot", pl.lit("reserved")).rows()
    assert stock.trace("January/A03")["origin"] == "van 2"
    assert stock.trace("January/A20")["model"]["references"] == 12


def test_no_unfit_or_placed_cell_of_format_1_is_planned(old):
    stock = cellsift.Workspace(old)
    assert ids_of(stock, "January", route="quarantine") == "A01 A04"
    assert ids_of(stock, "January (2)", route="quarantine") == "B02 B07 B09 B14"
    assert ids_of(stock, "January (2)", route="recycle") == "B06 B08"
    assert ids_of(stock, "Damaged summary", route="quarantine") == "D10"
    assert ids_of(stock, "Not screened") == ""
    with pytest.raises(cellsift.InputError, match="no longer fit"):
        stock.set("PACK-3", "built")
    # All that the first lot has left, each once. A11 is `retest` in its copy; the other lots need a screening.
    planned = stock.plan("1s1p").assignments
    assert sorted(planned["cell_id"]) == ["A02", "A05", "A12", "A13", "A14", "A16", "A19"]
    assert planned["pack_serial"].min() == "PACK-00005"


def test_the_lot_of_format_1_with_a_damaged_summary_keeps_its_pack_when_it_is_screened_again(old):
    stock, lot = cellsift.Workspace(old), old / "lots" / "4"
    stock.add(cellsift.screen(lot / "files", model=lot / "earlier.cellsift"), "Damaged summary")
    assert ids_of(stock, "Damaged summary", status="reserved") == "D03 D05 D06 D07"
    assert ids_of(stock, "Damaged summary", route="quarantine") == "D10"


@pytest.mark.parametrize("lines", [None, 0, 4, 5])
def test_the_cells_of_a_damaged_plan_of_format_1_stay_reserved(old, lines):
    """After five lines one whole pack is left, and only the summary tells that there were two."""
    plan = old / "lots" / "1" / "packs" / "assignments.csv"
    plan.unlink() if lines is None else plan.write_bytes(b"".join(plan.read_bytes().splitlines(True)[:lines]))
    assert ids_of(cellsift.Workspace(old), "January", status="reserved") == "A03 A06 A07 A08 A09 A17 A18 A20"


def test_the_workspace_of_format_2(tmp_path):
    """Made-up 10 Ah cells. PACK-00001 was shipped with a and b, and c has replaced a. A/e lost 0.5 V in ten days.

    f was flagged, cleared and measured again. Lot B has another e, and lot C the same g.
    """
    shutil.copy(FROZEN / "workspace-2.sqlite", tmp_path / "workspace.sqlite")
    stock = cellsift.Workspace(tmp_path)
    assert ids_of(stock, "A", status="shipped") == "b c" and ids_of(stock, "A", route="quarantine") == "a e"
    assert stock.overview().lots["lot"].to_list() == ["A", "B", "C", "Typed"]
    assert stock.trace("PACK-1")["dates"] == {"planned": "2026-01-02", "built": "2026-01-03", "shipped": "2026-01-04"}
    cell = stock.trace("f")
    assert " ".join(entry["kind"] for entry in cell["history"]) == "screened voltage note flagged cleared capacity"
    assert (cell["capacity_ah"], cell["checks"]["damaged"], cell["origin"]) == (7.0, "cleared", "van 1")
    assert (stock.trace("C/g")["lot"], stock.trace("C/g")["capacity_ah"]) == ("A", 4.9)
    planned = stock.plan("1s1p").assignments
    assert (sorted(planned["cell_id"]), planned["pack_serial"].min()) == (["d", "f", "h"], "PACK-00002")
    query = "SELECT cell_id, capacity_ah, file FROM reference_rows"
    assert rows_in(tmp_path / "workspace.sqlite", query) == [("007", 1.5, "list.csv")]

"""Writing over earlier results loses no safety record, no model and no planned pack unnoticed."""

import os
import shutil
from pathlib import Path

import polars as pl
import pytest

import cellsift

from helpers import ROOT, csv, pulse_table, write

CELLS = "cell_id,capacity_ah,ocv_v\n" + "".join(f"{i:03d},{2 + i / 100},3.7\n" for i in range(1, 9))
SCREEN = ("screen", "cells.csv", "--nominal", "2.5Ah", "--chemistry", "nmc", "-o", "out")
REGROUP = ("regroup", "cells.csv", "--layout", "2s2p", "--packs", "1", "--chemistry", "nmc", "-o", "out")


@pytest.fixture(autouse=True)
def bench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, CELLS, "cells.csv")
    write(tmp_path, "cell_id,Notes\n007,slightly swollen\n", "arrival.csv")


def routes(table="out/cells.csv"):
    """Of the cells that are not fit."""
    rows = pl.read_csv(table, infer_schema=False).filter(pl.col("route") != "reuse")
    return dict(rows.select("cell_id", "route").iter_rows())


def answered(sheet, answer):
    pl.read_csv(sheet).with_columns(answer=pl.lit(answer)).write_csv(sheet)
    return sheet


def placed(folder):
    return pl.read_csv(f"{folder}/assignments.csv", infer_schema=False)["cell_id"].to_list()


INTAKES = [
    ("Notes\n007,slightly swollen", "quarantine"),
    ("Start V\n007,1.1", "quarantine"),
    ("damaged\n007,yes", "quarantine"),
    ("Notes\n007,the cat sat on it", "hold"),
]


@pytest.mark.parametrize(("intake", "route"), INTAKES)
def test_a_forgotten_intake_frees_no_cell_however_often_it_is_forgotten(run, tmp_path, intake, route):
    write(tmp_path, f"cell_id,{intake}\n", "arrival.csv")
    run(*SCREEN, "--intake", "arrival.csv")
    for options in ((), (), ("--force",)):
        again = run(*SCREEN, *options)
        assert (again.status, routes()) == (0, {"007": route})
        assert ("stays in quarantine, as in the earlier results in out: 007" in again.err) == (route == "quarantine")
        assert intake.split(",")[1] in pl.read_csv("out/cells.csv")["reason"][6]
    assert "007" not in cellsift.regroup("out", "1s1p").assignments["cell_id"]


@pytest.mark.parametrize(("intake", "route"), INTAKES)
def test_a_plan_that_forgets_an_intake_is_refused(run, tmp_path, intake, route):
    write(tmp_path, f"cell_id,{intake}\n", "arrival.csv")
    run(*REGROUP, "--intake", "arrival.csv")
    for options in ((), ("--force",)):
        again = run(*REGROUP, *options)
        assert again.status == 1 and "has 007 as unsafe or on hold" in again.err
    assert routes("out/spares.csv") == {"007": route}
    assert run(*REGROUP, "--intake", "arrival.csv").status == 0


def test_the_library_keeps_the_fault_too():
    cellsift.screen("cells.csv", intake="arrival.csv", nominal="2.5Ah").write("out")
    cellsift.screen("cells.csv", nominal="2.5Ah").write("out", force=True)
    assert routes() == {"007": "quarantine"}


@pytest.mark.parametrize(
    ("name", "text", "is_freed"),
    [
        ("arrival.csv", "Notes\n007,ok", True),
        ("arrival.csv", "Notes\n001,ok", False),
        ("new.csv", "Notes\n007,ok", False),
        ("new.csv", "damaged\n007,no", False),
    ],
)
def test_only_the_corrected_row_of_the_same_file_frees_the_cell(run, tmp_path, name, text, is_freed):
    plan = (*REGROUP[:-1], "plan")
    for command in (SCREEN, plan):
        run(*command, "--intake", "arrival.csv")
    write(tmp_path, f"cell_id,{text}\n", name)
    run(*SCREEN, "--intake", name)
    assert routes() == ({} if is_freed else {"007": "quarantine"})
    assert run(*plan, "--intake", name).status == (0 if is_freed else 1)


@pytest.mark.parametrize(
    ("text", "options", "lacking"),
    [
        ("capacity_ah\n007,0.9", ("--reference", "more.csv"), "the rows in more.csv"),
        ("Notes\n007,sold", ("--intake", "more.csv"), "the rows in more.csv"),
        ("Chemistry\n007,LFP", ("--intake", "more.csv"), "the rows in more.csv"),
        ("Notes\n007,ok", ("--reuse-limit", "83"), "the setting reuse_limit"),
    ],
)
def test_no_cell_becomes_usable_because_a_file_or_a_setting_is_absent(run, tmp_path, text, options, lacking):
    write(tmp_path, f"cell_id,{text}\n", "more.csv")
    run(*SCREEN, *options)
    before = Path("out/cells.csv").read_bytes()
    again = run(*SCREEN, "--force")
    assert again.status == 1 and lacking in again.err and "007" * ("more" in lacking) in again.err
    assert Path("out/cells.csv").read_bytes() == before
    write(tmp_path, "cell_id,capacity_ah\n007,2.07\n", "more.csv")
    corrected = options if "more" in lacking else ("--reuse-limit", "60")
    assert (run(*SCREEN, *corrected).status, routes()) == (0, {})
    assert run(*SCREEN).status == 0  # nothing rests on it any more


def test_a_forgotten_chemistry_meaning_or_sale_is_refused_too(tmp_path):
    write(tmp_path, "cell_id,Start V\n007,2.2\n", "low.csv"), write(tmp_path, "cell_id,Wert\n007,70\n", "odd.csv")
    for intake, options in (
        ("low.csv", {"chemistry": "nmc"}),
        ("odd.csv", {"read": {"meanings": {"Wert": "rest-voltage"}}}),
    ):
        cellsift.screen("cells.csv", nominal=2.5, intake=intake, **options).write(intake[:3])
        with pytest.raises(cellsift.OutputError, match=r"lacks the setting read\.(chemistry|meanings).* 007 "):
            cellsift.screen("cells.csv", nominal=2.5, intake=intake).write(intake[:3])
    cellsift.regroup("cells.csv", "2s2p", intake=write(tmp_path, "cell_id,Notes\n007,sold\n")).write("plan")
    with pytest.raises(cellsift.OutputError, match="007"):
        cellsift.regroup("cells.csv", "2s2p").write("plan")


def test_another_lot_with_the_same_ids_replaces_the_results_with_force(run, tmp_path):
    write(tmp_path, CELLS.replace("2.07", "0.9"), "first.csv")
    run("screen", "first.csv", *SCREEN[2:])
    assert (run(*SCREEN).status, run(*SCREEN, "--force").status, routes()) == (1, 0, {})


def test_what_was_typed_into_the_workbook_is_not_passed_over(run):
    run(*SCREEN)
    cells = pl.read_csv("out/cells.csv", infer_schema=False)
    cells.with_columns(route=pl.when(cell_id="002").then(pl.lit("quarantine")).otherwise("route")).write_excel(
        "out/cells.xlsx"
    )
    stock = cellsift.Workspace("stock")
    for use in (lambda: cellsift.regroup("out/cells.csv", "1s1p"), lambda: stock.add("out", "A")):
        with pytest.raises(cellsift.InputError, match=r"cells\.xlsx.*was changed.*give this file itself"):
            use()
    assert cellsift.regroup("out/cells.xlsx", "1s1p").spares["cell_id", "route"].rows() == [("002", "quarantine")]
    stock.add("out/cells.xlsx", "A")
    assert stock.trace("002")["route"] == "quarantine"
    assert (run(*SCREEN, "--force").status, routes()) == (0, {"002": "quarantine"})


def test_a_corrected_setting_frees_the_cells_that_rested_on_it(run, tmp_path):
    write(tmp_path, CELLS.replace("3.7", "4.1"), "cells.csv")
    run(*SCREEN, "--chemistry", "lfp")
    assert len(routes()) == 8
    run(*SCREEN)
    assert routes() == {}


@pytest.mark.parametrize(("answer", "left"), [("harmless", {}), ("hazard", {"007": "quarantine"})])
def test_with_no_file_in_common_it_is_asked_whether_the_lot_is_the_same(run, tmp_path, answer, left):
    run(*SCREEN, "--intake", "arrival.csv")
    write(tmp_path, CELLS.replace("3.7", "3.6"), "next.csv")
    command = ("screen", "next.csv", *SCREEN[2:])
    for _ in range(2):
        run(*command)
        assert routes() == {"007": "hold"}
    for options in (("--answers", answered("out/questions.csv", answer)), ()):
        assert (run(*command, *options).status, routes()) == (0, left)


def test_a_question_that_was_kept_can_be_answered_without_its_intake(run, tmp_path):
    write(tmp_path, "cell_id,Notes\n007,the cat sat on it\n", "arrival.csv")
    for command, table in ((SCREEN, "cells.csv"), ((*REGROUP[:-1], "plan"), "spares.csv")):
        run(*command, "--intake", "arrival.csv")
        assert run(*command, "--answers", answered(f"{command[-1]}/questions.csv", "harmless")).status == 0
        assert routes(f"{command[-1]}/{table}") == {}


def test_a_quarantine_that_was_typed_into_the_results_outlasts_force(run):
    run(*SCREEN, "--intake", "arrival.csv")
    cells = pl.read_csv("out/cells.csv", infer_schema=False)
    cells.with_columns(flags=pl.when(cell_id="002").then(pl.lit("damaged")).otherwise("flags")).write_csv(
        "out/cells.csv"
    )
    run(*SCREEN, "--intake", "arrival.csv", "--force")
    assert routes() == {"002": "quarantine", "007": "quarantine"}


def test_results_of_format_1_keep_their_hazards_when_they_are_written_over(run, tmp_path):
    """c001 is a reference and swollen, and c013 arrived at 0.9 V."""
    shutil.copytree(ROOT / "tests" / "frozen" / "results-1-intake", "out")
    table, truth = pulse_table(24, seed=1, low=0.45)
    csv(table, tmp_path, "lot.csv"), csv(truth.head(12), tmp_path, "reference.csv")
    for options in ((), ("--reference", "reference.csv")):
        assert run("screen", "lot.csv", "--chemistry", "nmc", "-o", "out", *options).status == 0
        assert [cell_id for cell_id, route in routes().items() if route == "quarantine"] == ["c001", "c013"]


def repair(run, cell_id, earlier, folder, *options):
    return run("regroup", "--replace", cell_id, "--from", earlier, "-o", folder, *options)


@pytest.mark.parametrize("folder", ["new", "repair"])
def test_a_repair_from_an_outdated_plan_is_refused(run, folder):
    run(*REGROUP)
    first, second, *_ = placed("out")
    for _ in range(2):
        assert repair(run, first, "out", "repair").status == 0
    refused = repair(run, second, "out", folder, "--force")
    assert refused.status == 1 and f"{first} would stay in a pack" in refused.err and "--from the latest" in refused.err
    assert first not in placed("repair") and not Path("new").exists()
    assert repair(run, second, "repair", "repair-2").status == 0
    assert routes("repair-2/spares.csv") == {first: "quarantine", second: "quarantine"}


def test_a_plan_learns_of_every_later_repair(run):
    run(*REGROUP)
    failed = placed("out")[0]
    repair(run, failed, "out", "repair")
    (spare,) = set(placed("repair")) - set(placed("out"))
    repair(run, spare, "repair", "repair-2")
    assert repair(run, failed, "out", "again").status == 0
    assert routes("again/spares.csv") == {failed: "quarantine", spare: "quarantine"}


@pytest.mark.parametrize(("note", "route"), [("leaking", "quarantine"), ("the cat sat on it", "hold")])
def test_the_spares_of_an_outdated_plan_keep_what_its_repair_was_told(run, tmp_path, note, route):
    run(*REGROUP)
    spare = pl.read_csv("out/spares.csv", infer_schema=False)["cell_id"][0]
    write(tmp_path, f"cell_id,Notes\n{spare},{note}\n", "later.csv")
    repair(run, placed("out")[0], "out", "repair", "--intake", "later.csv")
    plan = cellsift.regroup("out/spares.csv", "1s1p")
    assert plan.spares.select("cell_id", "route").rows() == [(spare, route)] and note in plan.spares["reason"][0]


@pytest.mark.parametrize("folder", ["out", "repair"])
def test_a_new_plan_does_not_place_the_cell_that_failed_in_its_folders_plan(run, folder):
    run(*REGROUP)
    repair(run, failed := placed("out")[0], "out", "repair")
    refused = run(*REGROUP[:-1], folder)
    assert refused.status == 1 and f"has {failed} as unsafe" in refused.err


def test_the_screening_behind_a_repaired_plan_no_longer_offers_the_failed_cell(run):
    run(*SCREEN)
    run("regroup", "out/cells.csv", "--layout", "2s2p", "--packs", "1", "-o", "plan")
    repair(run, first := placed("plan")[0], "plan", "repair")
    repair(run, second := placed("repair")[1], "repair", "repair-2")
    assert set(cellsift.regroup("out", "1s1p").spares["cell_id"]) == {first, second}
    (stock := cellsift.Workspace("stock")).add("out", "A")
    assert set(stock.list().table.filter(route="quarantine")["cell_id"]) == {first, second}
    assert (run(*SCREEN).status, routes()) == (0, {first: "quarantine", second: "quarantine"})


def test_a_plan_as_an_intake_keeps_its_cells_out_and_a_weak_spare_is_held(run, tmp_path):
    run(*REGROUP, "--nominal", "2.5Ah")
    spares = cellsift.regroup("cells.csv", "1s1p", intake="out/assignments.csv").spares
    assert sorted(spares["cell_id"]) == sorted(placed("out"))
    weak = pl.read_csv("out/spares.csv", infer_schema=False)["cell_id"][0]
    write(tmp_path, CELLS.replace(f"{weak},2.", f"{weak},0."), "cells.csv")
    assert cellsift.regroup("out/spares.csv", "1s1p").spares["cell_id", "route"].rows() == [(weak, "hold")]


def test_the_spares_of_a_plan_are_held_for_what_their_screening_has_learnt_since(run, tmp_path):
    run(*SCREEN)
    run("regroup", "out/cells.csv", "--layout", "2s2p", "--packs", "1", "-o", "plan")
    spare = pl.read_csv("plan/spares.csv", infer_schema=False)["cell_id"][0]
    run(*SCREEN, "--intake", write(tmp_path, f"cell_id,Notes\n{spare},leaking\n", "later.csv"))
    assert cellsift.regroup("plan/spares.csv", "1s1p").spares["cell_id", "route"].rows() == [(spare, "hold")]


@pytest.mark.parametrize(("answer", "left"), [(None, ["007", "7"]), ("harmless", ["007"]), ("hazard", ["007", "7"])])
def test_an_unfit_cell_holds_its_namesake_in_another_lot(tmp_path, answer, left):
    lots = [cellsift.screen("cells.csv", intake="arrival.csv", nominal=2.5)]
    lots.append(cellsift.screen(write(tmp_path, CELLS.replace("\n00", "\n"), "saved.csv"), nominal=2.5))
    answers = cellsift.regroup(lots, "1s1p").questions.with_columns(answer=pl.lit(answer, pl.String))
    assert sorted(cellsift.regroup(lots, "1s1p", answers=answers).spares["cell_id"]) == left


def test_a_list_without_a_nominal_capacity_places_no_cell_far_below_its_kind(tmp_path):
    plan = cellsift.regroup(write(tmp_path, CELLS.replace("2.07", "0.9"), "bare.csv"), "1s1p")
    assert plan.spares["cell_id", "route"].rows() == [("007", "retest")]


def test_results_without_a_record_keep_a_low_retest(run, tmp_path):
    run(*SCREEN, "--reference", write(tmp_path, "cell_id,capacity_ah\n007,0.9\n", "more.csv"))
    Path("out/observations.parquet").unlink()
    again = run(*SCREEN, "--force")
    assert again.status == 1 and "more.csv" in again.err and routes() == {"007": "recycle"}


def test_a_repair_of_the_wrong_cell_can_be_taken_back(run):
    run(*REGROUP)
    wrong, right, *_ = placed("out")
    repair(run, wrong, "out", "repair")
    Path("out/taken-out.csv").unlink()
    assert repair(run, right, "out", "new").status == 0 and wrong in placed("new")


def test_a_refused_repair_does_not_outdate_its_plan(run, tmp_path):
    run(*REGROUP)
    write(tmp_path, "mine", "repair/report.html")
    assert repair(run, placed("out")[0], "out", "repair").status == 1 and not Path("out/taken-out.csv").exists()


def test_a_read_only_plan_is_repaired_with_a_warning(run, monkeypatch):
    run(*REGROUP)
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "out" or mode != os.W_OK)
    done = repair(run, placed("out")[0], "out", "repair")
    assert done.status == 0 and "cannot be marked as outdated" in done.err and not Path("out/taken-out.csv").exists()


def test_a_repair_remembers_what_was_checked():
    plan = cellsift.regroup("cells.csv", "2s2p", packs=1, intake=pl.DataFrame({"cell_id": ["001"], "Notes": ["ok"]}))
    plan.write("out")
    repaired = cellsift.regroup(replace=plan.assignments["cell_id"][0], earlier="out")
    assert repaired.summary["safety_checks"]["damaged"]["checked"] == 1


def test_the_only_model_is_kept_until_there_is_a_new_one():
    cellsift.simulate("pulse", cells=10, references=9).write("lot")
    fitted, bare = cellsift.screen("lot/input", reference="lot/reference.csv"), cellsift.screen("lot/input")
    fitted.write("out")
    model = Path("out/model.cellsift").read_bytes()
    for result in (bare, bare, None):
        (result or cellsift.screen("lot/input", model="out/earlier-model.cellsift")).write("out")
        assert [path.read_bytes() for path in Path("out").glob("*.cellsift")] == [model]
    fitted.write("out")
    assert [path.name for path in Path("out").glob("*.cellsift")] == ["model.cellsift"]


@pytest.mark.parametrize("status", ["planned", "built"])
def test_a_further_plan_says_whose_sheet_it_replaces(status):
    stock = cellsift.Workspace("stock")
    stock.add(cellsift.screen("cells.csv", nominal="2.5Ah", chemistry="nmc"), "A")
    stock.plan("2s2p", "plan", packs=1)
    stock.set("PACK-00001", status)
    codes = [warning.code for warning in stock.plan("2s2p", "plan", packs=1).warnings]
    named = "PACK-00001, which is still planned" in Path("plan/report.html").read_text(encoding="utf-8")
    assert named == ("sheet-replaced" in codes) == (status == "planned")

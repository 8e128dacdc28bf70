"""Writing over earlier results loses no safety record, no model and no planned pack unnoticed."""

import json
from pathlib import Path

import polars as pl
import pytest

import cellsift

from helpers import write

CELLS = "cell_id,capacity_ah,ocv_v\n" + "".join(f"{i:03d},{2 + i / 100},3.7\n" for i in range(1, 9))
SCREEN = ("screen", "cells.csv", "--nominal", "2.5Ah", "--chemistry", "nmc", "-o", "out")
REGROUP = ("regroup", "cells.csv", "--layout", "2s2p", "--packs", "1", "--chemistry", "nmc", "-o", "out")


@pytest.fixture(autouse=True)
def bench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, CELLS, "cells.csv")
    write(tmp_path, "cell_id,Notes\n007,slightly swollen\n", "arrival.csv")


@pytest.mark.parametrize("command", [SCREEN, REGROUP])
@pytest.mark.parametrize("intake", ["Notes\n007,slightly swollen", "Start V\n007,1.1", "damaged\n007,yes"])
def test_a_forgotten_intake_is_named_with_its_cell_until_it_is_given_again(run, tmp_path, command, intake):
    write(tmp_path, f"cell_id,{intake}\n", "arrival.csv")
    run(*command, "--intake", "arrival.csv")
    again = run(*command)
    assert again.status == 0 and all(words in again.err for words in ("not in these: 007", "without arrival.csv"))
    assert "not in these: 007" in run(*command).err
    assert "not in these: 007" in Path("out/report.html").read_text(encoding="utf-8")
    assert "not in these" not in run(*command, "--intake", "arrival.csv").err


def test_the_library_keeps_the_fault_on_record_until_it_is_forced():
    cellsift.screen("cells.csv", intake="arrival.csv", nominal="2.5Ah").write("out")
    result = cellsift.screen("cells.csv", nominal="2.5Ah")
    for force in (False, False, True):
        result.write("out", force=force)
        summary = json.loads(Path("out/summary.json").read_bytes())
        assert any("swollen" in warning for warning in summary["warnings"]) != force
        assert [cell["cell_id"] for cell in summary.get("quarantine_lifted", ())] == ([] if force else ["007"])


@pytest.mark.parametrize("command", [SCREEN, REGROUP])
@pytest.mark.parametrize(
    ("name", "text"),
    [("arrival.csv", "Notes\n001,x"), ("new.csv", "Notes\n007,looked again"), ("new.csv", "damaged\n007,no")],
)
def test_a_corrected_intake_frees_the_cell_with_a_warning(run, tmp_path, command, name, text):
    run(*command, "--intake", "arrival.csv")
    write(tmp_path, f"cell_id,{text}\n", name)
    again = run(*command, "--intake", name)
    assert again.status == 0 and "but not in these: 007" in again.err


def test_another_lot_may_use_the_folder(run, tmp_path):
    run(*SCREEN, "--intake", "arrival.csv")
    write(tmp_path, CELLS.replace("3.7", "3.6"), "next.csv")
    assert ["not in these" in run("screen", "next.csv", *SCREEN[2:]).err for _ in range(2)] == [True, False]


def test_a_second_repair_from_the_first_plan_names_the_failed_cell(run):
    run(*REGROUP)
    first, second, *_ = pl.read_csv("out/assignments.csv", infer_schema=False)["cell_id"]
    for _ in range(2):
        assert "not in these" not in run("regroup", "--replace", first, "--from", "out", "-o", "repair").err
    assert "not in these" not in run("regroup", "--replace", second, "--from", "repair", "-o", "repair-2").err
    assert f"not in these: {first} (failed" in run("regroup", "--replace", second, "--from", "out", "-o", "repair").err
    assert f"not in these: {first} (failed" in Path("repair/report.html").read_text(encoding="utf-8")
    assert f"{second} (failed" in run(*REGROUP[:-1], "repair-2").err


def test_a_repair_remembers_what_was_checked():
    plan = cellsift.regroup("cells.csv", "2s2p", packs=1, intake=pl.DataFrame({"cell_id": ["001"], "damaged": ["no"]}))
    plan.write("out")
    for name in ("assignments", "spares"):  # as with a note, which a plan's tables do not show to be a check
        getattr(plan, name).drop("damaged", strict=False).write_csv(f"out/{name}.csv")
    repair = cellsift.regroup(replace=plan.assignments["cell_id"][0], earlier="out")
    assert repair.summary["safety_checks"]["damaged"]["checked"] == 1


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

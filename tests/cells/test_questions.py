"""Each kind of doubt is asked once, and each answer has its effect."""

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.cells.observations import Quantity, observed
from cellsift.cells.questions import Doubt
from cellsift.core.settings import Settings
from cellsift.grading.assess import assess

from helpers import by_id, csv, pulse_table, write

LOT = "cell_id,capacity_ah,nominal_ah,chemistry\n" + "".join(f"{name},2.2,2.5,nmc\n" for name in "abcd")
EITHER = {"harmless": "reuse", "hazard": "quarantine"}
# An intake table, the cells that it holds, and what each answer makes of cell a.
IN_TABLES = {
    Doubt.NOTE: ("ID,Notes\na,From a drill\nb,from a drill.\nc,ok", "ab", EITHER),
    Doubt.ENTRY: ("ID,Leak test\na,yes\nb,Yes\nc,pass", "ab", EITHER),
    Doubt.COLUMN: ("ID,Story\na,attic\nb,cellar\nc,", "ab", EITHER | {"ask each": "hold"}),
    Doubt.BARE_DATES: (
        "ID,2024-03-01,2024-04-01\na,3.3,1.1\nb,3.3,3.3", "ab", {"voltages": "quarantine", "harmless": "reuse"},
    ),
    Doubt.TEMPERATURE_UNIT: (
        "ID,Temp\na,75\nb,80\nc,52", "ab", {"celsius": "quarantine", "fahrenheit": "reuse", "kelvin": "reuse"},
    ),
    Doubt.IMPOSSIBLE_DATE: ("ID,date,OCV\na,2204-03-01,3.7\nb,2204-03-01,3.7\nc,2024-03-01,3.7", "ab", EITHER),
    Doubt.IMPOSSIBLE_VOLTAGE: ("ID,OCV\na,37\nb,3.7\nc,3.7", "a", EITHER),
    Doubt.HIGH_VOLTAGE: ("ID,OCV\na,4.33\nb,4.34\nc,4.2", "ab", EITHER),
    Doubt.OTHER_KIND: ("ID,Type\na,NiMH\nb,Ni-MH AA\nc,18650", "ab", EITHER),
    Doubt.SERIES: ("ID,OCV\na,44.4\nb,44.4\nc,44.4", "abcd", {"12": "reuse", "17": "reuse"}),
    Doubt.VOLTAGE_FALL: ("ID,OCV\na,4.1\na,3.1\nb,3.7", "a", EITHER),
    Doubt.SLOW_FALL: ("ID,date,OCV\na,2023-03-01,4.1\na,2024-03-15,3.8\nb,2024-03-15,3.8", "a", EITHER),
    Doubt.CHEMISTRY: ("ID,chemistry,OCV\na,lfp,4.1", "a", {"lfp": "quarantine", "nmc": "reuse"}),
    Doubt.SOH_DISAGREES: ("ID,capacity_ah,soh_pct\na,2.1,40", "a", {"yes": "reuse", "no": "recycle"}),
    Doubt.STRAY_HAZARD:  ("ID,Notes\nA,swollen\nb,ok", "a", {"harmless": "reuse", "a": "quarantine"}),
    Doubt.HELD_BEFORE: ("ID,route\na,hold\nb,hold\nc,reuse", "ab", EITHER),
}  # fmt: skip


def answered(result, answer):
    return result.questions.with_columns(answer=pl.lit(answer))


def planned(*inputs, **options):
    plan = cellsift.regroup(*inputs, "1s1p", **options)
    return dict(pl.concat(rows["cell_id", "route"] for rows in (plan.assignments, plan.spares)).rows())


@pytest.mark.parametrize("doubt", IN_TABLES)
def test_a_doubt_in_a_table(tmp_path, doubt):
    text, held, effects = IN_TABLES[doubt]
    lot, intake = write(tmp_path, LOT), write(tmp_path, text, "intake.csv")
    result = cellsift.screen(lot, intake=intake)
    ((question, cells, choices),) = result.questions["question", "cells", "choices"].rows()
    assert max(doubt.wording.replace("}", "{").split("{"), key=len) in question
    assert cells == "|".join(held) and set(effects) <= set(choices.split("|"))
    routes = {name: "hold" if name in held else "reuse" for name in "abcd"}
    assert by_id(result, "route") == routes
    assert held == "abcd" or planned(lot, intake=intake) == routes  # no plan is made without a usable cell
    result.write(tmp_path / "out")
    for answer, route in effects.items():
        after = cellsift.screen(lot, intake=intake, answers=(answers := answered(result, answer)))
        assert by_id(after, "route")["a"] == route
        assert after.questions.height == 2 * (answer == "ask each")
        assert planned(tmp_path / "out", answers=answers) == by_id(after, "route")
    for run in (cellsift.screen, planned) if doubt is Doubt.NOTE else (cellsift.screen,):
        with pytest.raises(cellsift.InputError, match=r"'maybe' is no answer to the question [QW]"):
            run(lot, intake=intake, answers=answered(result, "maybe"))


def string_log(tmp_path, loose):
    """Four cells that stand for a day. Either the sense wire of `a` drops out, or the temperature has no unit."""
    rows = np.arange(288)
    voltages = {f"Cell {i}": np.where(loose & (i == 1) & (abs(rows - 100) < 20), 1.9, 3.7) for i in range(1, 5)}
    return csv(pl.DataFrame({"time_s": 300 * rows, **voltages, "Temp": 22 if loose else 75}), tmp_path, "pack.csv")


@pytest.mark.parametrize(("loose", "held", "flag"), [(True, 1, "over-discharged"), (False, 4, "overheated")])
def test_a_doubt_in_a_log(tmp_path, loose, held, flag):
    result = cellsift.screen(log := string_log(tmp_path, loose))
    assert (result.questions.height, result.summary["counts"]["hold"]) == (1, held)
    assert ("sense wire" if loose else "has no unit") in result.questions["question"].item()
    assert set(cellsift.screen(log, answers=answered(result, "harmless")).cells["route"]) == {"retest"}
    unsafe = cellsift.screen(log, answers=answered(result, "hazard")).cells.filter(route="quarantine")
    assert unsafe["flags"].str.contains(flag).to_list() == [True] * held
    with pytest.raises(cellsift.InputError, match="Write one of: harmless, hazard"):
        cellsift.screen(log, answers=answered(result, "celsius"))


def test_a_list_of_capacities_for_several_lots(tmp_path):
    tests = pulse_table(3)[0]
    reference = write(tmp_path, "cell_id,Lot,capacity_ah\nc000,May,1.8\nc000,June,1.0\n")
    result = cellsift.screen(tests, reference=reference)
    assert result.questions["cells", "choices"].rows() == [("c000", "June|May|harmless")]
    for answer, route in {"may": "reuse", "June": "recycle", "harmless": "recycle"}.items():
        after = cellsift.screen(tests, reference=reference, answers=answered(result, answer))
        assert (by_id(after, "route")["c000"], after.questions.height) == (route, 0)
    with pytest.raises(cellsift.InputError, match="no answer"):
        cellsift.screen(tests, reference=reference, answers=answered(result, "July"))


@pytest.mark.parametrize(
    ("doubt", "effects"),
    [
        (Doubt.FOREIGN_CAPACITY, {"yes": "reuse", "no": "retest"}),
        (Doubt.NAMESAKE, {"same cells": "reuse", "other cells": "reuse"}),
        (Doubt.OTHER_RESULTS, EITHER),
    ],
)
def test_a_doubt_that_a_model_a_stock_or_a_folder_raises(doubt, effects):
    cell = pl.DataFrame({"cell_id": ["a"]})
    known = observed(Quantity.LISTED, cell) + observed(Quantity.CAPACITY, cell, value=2.2)
    if doubt is Doubt.FOREIGN_CAPACITY:
        known += observed(Quantity.FOREIGN, cell, value=2.2)
    else:
        known += observed(Quantity.DOUBT, cell, code=doubt.value, text="May")
    ((question_id, kind),) = assess(known.entered(), Settings(nominal=2.5)).questions["question_id", "doubt"].rows()
    assert kind == doubt
    for answer, route in (effects | {"maybe": "hold"}).items():
        answers = observed(Quantity.ANSWER, code=question_id, text=answer)
        assert assess((known + answers).entered(), Settings(nominal=2.5)).cells["route"].item() == route


def test_no_kind_of_doubt_is_left_untested():
    in_logs, raised = {Doubt.LOOSE_WIRE, Doubt.LOGGED_TEMPERATURE}, {Doubt.NAMESAKE, Doubt.OTHER_RESULTS}
    beside_their_rules = {Doubt.UNKNOWN_SENSOR, Doubt.TEMPERATURE_JUMP, Doubt.UNREAD_TAP, Doubt.SEVERAL_PACKS}
    in_logs |= beside_their_rules | {Doubt.WAS_FULL, Doubt.DEAD_CELL, Doubt.IMBALANCE, Doubt.ABOVE_LFP}
    raised |= {Doubt.NAMED_BY_OTHER, Doubt.CAPACITY_FELL, Doubt.AS_LABELLED}  # in tests/grading
    raised |= {Doubt.UNKNOWN_VOLTAGE, Doubt.UNKNOWN_FALL, Doubt.ODD_NUMBER, Doubt.LOGGED_ALARM}  # test_unused_columns
    raised |= {Doubt.OTHER_CAPACITY, Doubt.IN_USE, Doubt.UNREAD, Doubt.HOTTER, Doubt.ALL_HIGH}
    in_logs |= {Doubt.CHARGE_LOST, Doubt.WEAK_IN_LOG, Doubt.UNMEASURED_TAPS, Doubt.ODD_LOG}
    in_stock = {Doubt.WHICH_LOT, Doubt.FOREIGN_CAPACITY, Doubt.HELD_BY_HAND, Doubt.SPELLINGS, Doubt.CAPACITY_ROSE}
    assert {*IN_TABLES, *in_logs, *raised, *in_stock} == set(Doubt)


def test_a_columns_entries_are_answered_one_by_one(tmp_path):
    given = {"inputs": write(tmp_path, LOT), "intake": write(tmp_path, IN_TABLES[Doubt.COLUMN][0], "intake.csv")}
    each = cellsift.screen(**given, answers=(first := answered(cellsift.screen(**given), "ask each")))
    second = each.questions.with_columns(answer=pl.col("cells").replace({"a": "hazard", "b": "harmless"}))
    assert cellsift.screen(**given, answers=[first, second]).cells["route"].to_list() == ["quarantine", *["reuse"] * 3]


@pytest.mark.parametrize(
    ("separator", "encoding"),
    [(",", "utf-8-sig"), (";", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16"), (",", "gb18030"), (None, "xlsx")],
)
def test_the_questions_as_a_spreadsheet_saves_them(tmp_path, separator, encoding):
    lot, intake = write(tmp_path, LOT), write(tmp_path, 'ID,Notes\na,"für Jörg; grün, 2°"\nb,zerknüllt\nc,?\n', "i.csv")
    cellsift.screen(lot, intake=intake).write(tmp_path / "out")
    questions = pl.read_csv(tmp_path / "out" / "questions.csv")
    filled = questions.with_columns(answer=pl.col("cells").replace({"a": "Harmless ", "b": "HAZARD", "c": None}))
    if separator:
        path = write(tmp_path, filled.write_csv(separator=separator, line_terminator="\r\n"), "q.csv", encoding)
    else:
        filled.write_excel(path := tmp_path / "q.xlsx")
    routes = cellsift.screen(lot, intake=intake, answers=path).cells["route"]
    assert routes.to_list() == ["reuse", "quarantine", "hold", "reuse"]


def test_another_table_is_no_file_of_answers(tmp_path):
    with pytest.raises(cellsift.InputError, match="question_id and answer"):
        cellsift.screen(lot := write(tmp_path, LOT), answers=write(tmp_path, lot.read_text(), "answers.csv"))

"""What is known of a cell is not lost under another spelling of its id, or behind a later entry."""

import polars as pl
import pytest

import cellsift
from cellsift.cells.similar_ids import spelt_twice
from cellsift.packs.cells import pack_cells

from helpers import by_id
from stock_helpers import FIRST, answer, codes, column, members, planned, record, screened, stocked


@pytest.mark.parametrize(
    ("ids", "alike"),
    [
        ("005,5,6,50,500", "005,5"),
        ("C005,c005,C-5,C006", "C-5,C005,c005"),
        ("C005,C005 (2),C005_retest,C005-2,C005_2026-12-01,C0050", "C005,C005 (2),C005-2,C005_2026-12-01,C005_retest"),
        ("1,2,10,11,100,101", ""),
        ("A-1,A-2,A-10,A,B-1", ""),
        ("1-11,11-1,111,1-1", ""),
        ("01A1,1A01,0005,5A3F", ""),
        ("cell,cell (2),cell (3)", ""),
    ],
)
def test_which_ids_may_be_one_cells(ids, alike):
    assert ",".join(spelt_twice(pl.Series(ids.split(",")))["cell_id"].sort()) == alike


def test_a_hazard_reaches_the_other_spelling():
    cells = pl.DataFrame({"cell_id": ["005", "5", "6"], "capacity_ah": 9.0, "Notes": ["swollen", None, None]})
    result = cellsift.screen(cells, nominal=10)
    assert by_id(result, "route") == {"005": "quarantine", "5": "hold", "6": "reuse"}
    for said, route in (("same cells", "quarantine"), ("other cells", "reuse")):
        after = cellsift.screen(cells, nominal=10, answers=result.questions.with_columns(answer=pl.lit(said)))
        assert by_id(after, "route") == {"005": "quarantine", "5": route, "6": "reuse"}


def test_a_lot_that_has_lost_its_zeros_adds_no_free_cell(tmp_path):
    stock = stocked(tmp_path, [f"{number:03d}" for number in range(1, 9)])
    stock.plan("2s2p", packs=1)
    stock.set(FIRST, "shipped")
    left = {f"{number:03d}" for number in range(1, 9)} - set(members(stock))
    assert "cells-held" in codes(stock.add(screened(list("12345678")), "A"))
    assert set(column(stock, "route").values()) == {"hold"} and stock.questions().table.height == 1
    answer(stock, "same cells")
    assert set(stock.plan("1s1p").assignments["cell_id"]) == left


def test_a_pack_with_a_cell_of_another_chemistry_goes_no_further(tmp_path):
    (stock := stocked(tmp_path)).plan("2s2p", packs=1)
    odd = members(stock)[0]
    assert "mixed-pack" in codes(record(stock, [odd], chemistry="lfp"))
    for status in ("built", "shipped"):
        with pytest.raises(cellsift.CellsiftError, match=rf"mixes chemistries: {odd} \(LFP\)"):
            stock.set(FIRST, status)
    stock.replace(odd, tmp_path / "repair", note="it is LFP")
    assert stock.set(FIRST, "built").entries


def test_one_plan_may_hold_packs_of_several_chemistries(tmp_path):
    plan = stocked(tmp_path, "abcd", chemistry=["nmc", "nmc", "lfp", "lfp"]).plan("2s1p")
    assert plan.summary["counts"]["packs"] == 2 and "outdated" not in plan.summary


def test_a_chemistry_that_contradicts_the_cells_own_is_asked_about(tmp_path):
    record(stock := stocked(tmp_path, chemistry="nmc"), "a", chemistry="lfp")
    assert stock.questions().table["cells"].to_list() == ["a"]


def test_a_hazard_in_the_note_on_a_delivery_holds_its_cells(tmp_path):
    stock, flooded = cellsift.Workspace(tmp_path), "box was flooded, cells corroded"
    stock.add(screened("ab"), "A", note="from the shop next door")
    stock.add(screened("cd"), "B", note=flooded)
    assert column(stock, "route") == {"a": "reuse", "b": "reuse", "c": "hold", "d": "hold"}
    stock.add(screened("ab"), "A", note=flooded)
    answer(stock, "hazard")
    assert set(column(stock, "route").values()) == {"quarantine"}


@pytest.mark.parametrize(("said", "route"), [("yes", "reuse"), ("no", "recycle")])
def test_a_failed_cell_that_gains_too_much_is_asked_about(said, route):
    days = {"cell_id": list("aabbcc"), "date": ["2024-03-01", "2024-03-02"] * 3}
    cells = pl.DataFrame({**days, "capacity_ah": [0.9, 2.3, 1.5, 1.6, 2.3, 0.9]})  # it needs 1.56 Ah
    result = cellsift.screen(cells, nominal=2.6)
    assert by_id(result, "route") == {"a": "hold", "b": "reuse", "c": "recycle"}
    assert "900 mAh, and later 2300 mAh" in result.questions["question"].item()
    after = cellsift.screen(cells, nominal=2.6, answers=result.questions.with_columns(answer=pl.lit(said)))
    assert by_id(after, "route")["a"] == route


def test_a_negative_resistance_is_an_unknown_one():
    cells = pl.DataFrame({"capacity_ah": 2.0, "capacity_low_ah": 2.0, "resistance_mohm": [-500.0, -1.0, 40.0, 50.0]})
    assert pack_cells(cells).resistance_mohm.tolist() == [45, 45, 40, 50]


@pytest.mark.parametrize(("limit_pct", "ids"), [(80, "a"), (50, "ab")])
def test_a_limit_that_is_set_for_a_plan_can_only_leave_cells_out(tmp_path, limit_pct, ids):
    stock = cellsift.Workspace(tmp_path)
    stock.add(screened("abc", [9.0, 7.0, 5.5]), "A")
    assert planned(stock, reuse_limit=limit_pct) == {f"A/{name}" for name in ids}


def test_a_spare_meets_the_limit_of_its_plan(tmp_path):
    stock, first, more = cellsift.Workspace(tmp_path / "w"), screened("ab", [8.1, 8.2]), screened("cd", [7.9, 9.5])
    stock.add(first, "A")
    stock.plan("2s1p", reuse_limit=80)
    stock.add(more, "B")
    assert stock.replace("a", note="wanted elsewhere", state="sound").summary["replaced"] == {"a": "d"}
    cellsift.regroup(first, "2s1p", reuse_limit=80).write(tmp_path / "plan")
    assert cellsift.regroup(more, replace="a", earlier=tmp_path / "plan").summary["replaced"] == {"a": "d"}


def test_a_list_of_the_stock_offers_only_its_free_cells(tmp_path):
    stock = stocked(tmp_path / "w", "abcdef", [9.5, 9.5, 8.0, 8.0, 8.0, 8.0])
    record(stock, ["c", "d"], Notes="sold")
    stock.set("d", "shipped")
    stock.set("e", "recycled")
    assert stock.plan("2s1p", packs=1).assignments["cell_id"].sort().to_list() == ["a", "b"]
    stock.list().write(path := tmp_path / "list.csv")
    assert cellsift.regroup(path, "1s1p").assignments["cell_id"].to_list() == ["f"]
    stock.set(FIRST, "cancelled")
    stock.record(path)  # where its cells were is no news
    assert planned(stock) == {"A/a", "A/b", "A/f"}

"""Ids that recur in other lots, and odd names."""

import json

import polars as pl
import pytest

import cellsift
from cellsift import CellsiftError

from stock_helpers import (
    FIRST,
    SECOND,
    answer,
    assert_cache_follows_from_record,
    column,
    members,
    now,
    planned,
    record,
    screened,
    stocked,
    undo_last,
)


@pytest.fixture
def stock(tmp_path):
    return stocked(tmp_path, "ab")


def test_a_recurring_id_waits_until_it_is_told_apart(stock):
    assert stock.add(screened("bc", 8.0), "B").warnings
    assert (now(stock, "A/b", "capacity_ah", "namesakes"), now(stock, "B/b", "capacity_ah")) == ((9, ["B/b"]), 8)
    for ambiguous in (lambda: stock.set("b", "failed"), lambda: record(stock, "b", note="leaking")):
        with pytest.raises(CellsiftError):
            ambiguous()
    assert planned(stock) == {"A/a", "A/b", "B/c"}
    answer(stock, "other cells")
    assert planned(stock) == {"B/b"}


def test_one_answer_joins_all_namesakes_of_two_lots(stock):
    stock.add(screened("abc", 8.0), "B")
    answer(stock, "same cells")
    assert column(stock, "capacity_ah") == {"a": 8, "b": 8, "c": 8}
    assert (stock.list().table.height, stock.questions().table.height) == (3, 0)


def test_a_join_is_not_undone_once_it_is_unknown_which_cell_leaks(stock):
    stock.add(screened("b", 8.0), "B")
    stock.identify("B/b", same_as="A")
    undo_last(stock)
    assert [now(stock, name, "route", "capacity_ah") for name in ("A/b", "B/b")] == [("reuse", 9), ("hold", 8)]
    stock.identify("B/b", same_as="A")
    join = stock.log().table["number"][-1]
    record(stock, "B/b", note="leaking")
    with pytest.raises(CellsiftError, match="not known which"):
        stock.undo(join, note="they are two")


@pytest.mark.parametrize("before", [True, False])
@pytest.mark.parametrize("fault", ["leaking", "failed", "failed, then recycled"])
def test_the_namesake_of_a_bad_cell_waits(stock, before, fault):
    def spoil():
        record(stock, "A/b", note=fault) if fault == "leaking" else stock.set("A/b", "failed")
        if "recycled" in fault:
            stock.set("A/b", "recycled")

    steps = [spoil, lambda: stock.add(screened("bc", 8.0), "B")]
    for step in steps if before else steps[::-1]:
        step()
    assert now(stock, "B/b", "hold")
    assert planned(stock) == {"A/a", "B/c"}
    stock.identify("B/b", same_as=None)
    assert planned(stock) == {"B/b"}


def test_an_earlier_cell_waits_if_its_later_namesake_is_bad(stock):
    stock.add(screened("bc", 8.0, note=["leaking", None]), "B")
    assert planned(stock) == {"A/a", "B/c"}


def test_new_cells_are_planned_at_once(stock):
    record(stock, "b", note="leaking")
    stock.add(screened("bc", 8.0), "B", new_cells=True)
    assert planned(stock) == {"A/a", "B/b", "B/c"}


@pytest.mark.parametrize("at_once", [True, False])
def test_the_same_cell_has_one_history_and_keeps_its_flag(stock, at_once):
    record(stock, "b", "2026-02-01", note="leaking")
    stock.add(screened("abc", 8.0), "B", same_cells=at_once)
    if not at_once:
        stock.identify(["B/a", "B/b"], same_as="A")
    assert now(stock, "B/b", "route", "capacity_ah") == now(stock, "b", "route", "capacity_ah") == ("quarantine", 8)
    assert now(stock, "B/b", "history") == now(stock, "A/b", "history")
    assert stock.list().table.height == 3
    assert {name[-1] for name in planned(stock, lot="B")} == {"a", "c"}
    with pytest.raises(CellsiftError):
        stock.plan("1s1p")


@pytest.mark.parametrize("bad", ["A/b", "B/b"])
@pytest.mark.parametrize("names", [("B/b", "A"), ("A/b", "B")])
def test_a_failed_cell_stays_failed_when_it_is_identified(stock, bad, names):
    stock.add(screened("b", 8.0), "B")
    stock.set(bad, "failed")
    stock.identify(names[0], same_as=names[1])
    assert now(stock, "b", "status") == "failed"
    assert planned(stock) == {"A/a"}


def test_clearing_one_name_does_not_clear_the_other_when_they_are_joined(stock):
    stock.add(screened("b", 8.0), "B")
    record(stock, ["A/b", "B/b"], note="leaking")
    stock.clear("B/b", note="not this one")
    stock.identify("B/b", same_as="A")
    assert now(stock, "b", "route") == "quarantine"


@pytest.mark.parametrize("fault", ["leaking", "failed"])
def test_bad_news_counts_for_both_when_cells_are_told_apart_again(stock, fault):
    stock.add(screened("b", 8.0), "B", same_cells=True)
    record(stock, "B/b", note=fault) if fault == "leaking" else stock.set("B/b", fault)
    stock.identify("B/b", same_as=None)
    assert planned(stock) == {"A/a"}


def test_a_cell_in_a_pack_stays_there_when_it_is_screened_again(stock):
    stock.plan("2s1p")
    stock.set(FIRST, "shipped")
    stock.add(screened("bc", 8.0, note=["swollen", None]), "B", same_cells=True)
    assert now(stock, "B/b", "status") == "shipped"
    assert now(stock, FIRST, "recall", "unfit") == (True, ["b"])


def test_a_used_cell_needs_its_test_whatever_was_planned_under_its_other_name(stock):
    stock.add(screened("ab", 8.0), "B", new_cells=True)
    stock.plan("2s1p", lot="A")
    stock.set(FIRST, "built")
    stock.plan("2s1p", lot="B")
    stock.set(SECOND, "cancelled")
    stock.set(FIRST, "dismantled")
    stock.identify("B/b", same_as="A")
    assert now(stock, "b", "route") == "retest"


def test_cells_of_two_packs_cannot_be_the_same(stock):
    stock.add(screened("ab", 8.0), "B", new_cells=True)
    stock.plan("2s1p")
    with pytest.raises(CellsiftError):
        stock.identify("B/b", same_as="A")


def test_an_id_without_a_counterpart_is_named(stock):
    stock.add(screened("bc", 8.0), "B")
    assert [warning.facts["ids"] for warning in stock.identify(["B/b", "B/c"], same_as="A").warnings] == [["c"]]


@pytest.mark.parametrize(("status", "following"), [("planned", "built"), ("built", "shipped")])
def test_a_pack_does_not_move_on_while_a_namesake_is_in_doubt(stock, status, following):
    stock.plan("2s1p")
    stock.set(FIRST, status)
    stock.add(screened("b", 8.0, note=["leaking"]), "B")
    with pytest.raises(CellsiftError):
        stock.set(FIRST, following)
    stock.identify("B/b", same_as=None)
    assert now(stock, FIRST, "unfit") == []
    undo_last(stock)
    assert now(stock, FIRST, "unfit") == ["A/b"]


def test_a_shipped_cell_waits_for_its_namesake_only_once_it_is_back(stock, tmp_path):
    stock.plan("2s1p")
    stock.set(FIRST, "shipped")
    stock.add(screened("b", 8.0, note=["leaking"]), "B")
    assert now(stock, FIRST, "unfit") == []
    stock.set(FIRST, "returned")
    assert now(stock, FIRST, "unfit") == ["A/b"]
    assert_cache_follows_from_record(tmp_path / "stock")


@pytest.mark.parametrize("bad", [{"note": ["leaking"]}, {"ah": 4.0}])
@pytest.mark.parametrize(("said", "is_free"), [("same cells", False), ("other cells", True)])
def test_bad_news_of_another_spelling_in_a_later_lot_is_a_question(tmp_path, bad, said, is_free):
    stock = stocked(tmp_path, ["005", "006"])
    stock.add(screened(["5"], **bad), "B")
    assert (planned(stock), now(stock, "005", "namesakes")) == ({"A/006"}, ["B/5"])
    stock.record(stock.questions(lot="A").table.with_columns(answer=pl.lit(said)))
    assert (now(stock, "A/005", "route") == "reuse", stock.questions().table.height) == (is_free, 0)
    assert_cache_follows_from_record(tmp_path / "stock")


def test_a_low_capacity_of_a_held_namesake_holds_the_earlier_cell_too(tmp_path):
    stock = stocked(tmp_path, ["005"])
    stock.add(screened(["5"], 8.0), "B")
    assert column(stock, "route") == {"005": "reuse", "5": "hold"}
    record(stock, "B/5", capacity_ah=4.0)
    assert column(stock, "route") == {"005": "hold", "5": "hold"}
    undo_last(stock)
    assert now(stock, "005", "route") == "reuse"


def test_a_table_that_may_have_lost_its_zeros_must_name_its_lot(tmp_path):
    stock = stocked(tmp_path, ["005"])
    stock.add(screened(["5"], 8.0), "B", new_cells=True)
    with pytest.raises(CellsiftError, match="add a column lot"):
        record(stock, "5", note="leaking")
    record(stock, "5", note="leaking", lot="B")
    assert column(stock, "route") == {"005": "reuse", "5": "quarantine"}


def test_ids_that_agree_to_the_letter_are_joined_first(tmp_path):
    stock = stocked(tmp_path, ["1-11", "11-1", "007"], [9.0, 8.0, 7.0])
    stock.add(screened(["11-1", "1-11", "7"], [7.9, 8.9, 6.9]), "B", same_cells=True)
    assert column(stock, "capacity_ah") == {"1-11": 8.9, "11-1": 7.9, "007": 6.9}
    with pytest.raises(CellsiftError, match="not known which are the same"):
        stock.add(screened(["111"]), "C", same_cells=True)


ODD_IDS = ["007", "7", "a/b", "=1+1", "<b>x</b>", "电池一", "50%_", "it's", "1e3"]


@pytest.mark.parametrize("lot", ["=2026/03 <i>三月</i>", "007"])
def test_odd_ids_and_lot_names(tmp_path, run, lot):
    stock, at = cellsift.Workspace(tmp_path / "stock"), ("--workspace", tmp_path / "stock")
    screened(ODD_IDS).write(tmp_path / "out")
    assert run("stock", "add", tmp_path / "out", "--lot", lot, *at).status == 0
    answer(stock, "other cells")  # 007 and 7
    for cell in ODD_IDS:
        assert now(stock, cell, "cell_id", "lot") == now(stock, f"{lot}/{cell}", "cell_id", "lot") == (cell, lot)
    stock.plan("3s3p", tmp_path / "plan")
    assert sorted(members(stock)) == sorted(ODD_IDS)
    record(stock, "007", note="leaking")
    stock.record(stock.list().write(tmp_path / "list.csv"))
    assert json.loads(run("stock", "trace", FIRST, "--json", *at).out)["unfit"] == ["007"]
    assert "<b>x</b>" in run("stock", "trace", "<b>x</b>", *at).out
    stock.documents(FIRST, tmp_path / "pack")
    stock.documents("<b>x</b>", tmp_path / "cell")
    for page in tmp_path.rglob("*.html"):
        assert not any(raw in page.read_text("utf-8") for raw in ("<b>x</b>", "<i>三月")), page
    assert ",=" not in (tmp_path / "list.csv").read_text("utf-8")

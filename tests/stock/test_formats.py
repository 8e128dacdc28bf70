"""Work goes on in frozen workspaces. tests/test_frozen.py has what an upgrade must keep. All cells are made up."""

import shutil
import sqlite3
from contextlib import closing

import polars as pl
import pytest

import cellsift
from cellsift.api.desk.entries import typed_voltage_v

from helpers import ROOT, pulse_table
from stock_helpers import (
    FIRST,
    answer,
    assert_cache_follows_from_record,
    column,
    members,
    now,
    planned,
    record,
    rows_in,
    stocked,
)

FROZEN = ROOT / "tests" / "frozen"


def opened(name, folder):
    shutil.copy(FROZEN / name, folder / "workspace.sqlite")
    return cellsift.Workspace(folder)


@pytest.fixture
def retested(tmp_path):
    """Of format 2. In the lot A, a had 5.5 Ah in March. Its 5.8 Ah of January were added later, with a limit of 50%.

    b has the note "smashed corner". The lot P had a pulse test in 2025, and another in 2026. B has its results folder.
    """
    return cellsift.Workspace(shutil.copytree(FROZEN / "workspace-2-retested", tmp_path / "stock"))


def test_an_upgrade_keeps_each_entry_once_and_each_cell_at_its_own_limit(tmp_path, retested):
    assert [len(now(retested, name, "history")) for name in ("a", "b", "c000", "x")] == [2, 2, 2, 1]
    assert now(retested, "a", "route", "capacity_ah", "capacity_date") == ("recycle", 5.5, "2026-03-01")
    assert_cache_follows_from_record(tmp_path / "stock")


def test_an_upgrade_asks_about_an_old_note(retested):
    assert now(retested, "b", "route") == "hold"
    answer(retested, "harmless")
    assert now(retested, "b", "route") == "reuse"


def test_a_test_from_before_the_upgrade_stays_old(retested):
    table, truth = pulse_table(4, 0, low=0.5)
    retested.add(cellsift.screen(table, reference=truth), "P")
    assert now(retested, "c000", "route", "capacity_ah") == ("recycle", 1.0)
    assert [test["date"] for test in now(retested, "c000", "tests")] == ["2025-01-01", "2026-01-01"]


def test_results_from_before_the_upgrade_are_known_and_cannot_be_undone(retested):
    assert retested.add(FROZEN / "workspace-2-retested" / "lots" / "3" / "results", "C").entries == 0
    with pytest.raises(cellsift.CellsiftError, match="before the upgrade"):
        retested.undo(4, note="a slip")


def test_flags_and_packs_of_format_2_are_worked_on(tmp_path):
    stock = opened("workspace-2.sqlite", tmp_path)
    assert (now(stock, "A/e", "flags"), now(stock, "B/e", "route")) == ("self-discharge", "hold")
    stock.clear("A/e", note="someone had loaded it")
    assert now(stock, "A/e", "route") == now(stock, "B/e", "route") == "reuse"
    (shipped,) = now(stock, FIRST, "shipments")
    stock.set(FIRST, "returned")
    stock.set(FIRST, "dismantled")
    record(stock, "b", capacity_ah=8.05)
    assert now(stock, FIRST, "shipments") == [shipped]
    assert (now(stock, "b", "route"), now(stock, "c", "route")) == ("reuse", "retest")
    assert_cache_follows_from_record(tmp_path)


def test_format_3_is_still_what_a_new_workspace_gets(tmp_path):
    opened("workspace-3.sqlite", tmp_path)
    stocked(tmp_path)
    query = "SELECT name, sql FROM sqlite_master ORDER BY name"
    assert rows_in(tmp_path, query) == rows_in(tmp_path / "stock", query)


def test_the_workspace_of_format_3(tmp_path):
    """10 Ah cells. PACK-00001 was shipped with a and b, and c has replaced a. d lost 0.5 V in ten days.

    e was flagged and cleared, and its 5 Ah were undone. The note on f was answered, and that on g was not.
    Lot B has the same h, and an e of which nobody has said anything.
    """
    stock = opened("workspace-3.sqlite", tmp_path)
    assert stock.list().table.select("lot", "cell_id", "status", "route").rows() == [
        ("A", "a", "failed", "quarantine"),
        ("A", "b", "shipped", "reuse"),
        ("A", "c", "shipped", "reuse"),
        ("A", "d", "in-stock", "quarantine"),
        ("A", "e", "in-stock", "reuse"),
        ("A", "f", "in-stock", "reuse"),
        ("A", "g", "in-stock", "hold"),
        ("A", "h", "in-stock", "recycle"),
        ("B", "e", "in-stock", "hold"),
    ]
    assert (sorted(members(stock)), now(stock, FIRST, "dates")["shipped"]) == (["b", "c"], "2026-01-04")
    kinds = [entry["kind"] for entry in now(stock, "A/e", "history") if entry["kind"] != "rerouted"]
    assert kinds == ["screened", "note", "cleared", "capacity", "withdrawn"]
    asked = stock.questions().table
    assert asked["cells"].to_list() == ["g", "B/e"]
    stock.record(asked.with_columns(answer=pl.Series(["harmless", "other cells"])))
    stock.record(pl.DataFrame({"lot": "A", "cell_id": ["f"], "capacity_ah": 7.5}))  # the lot is judged anew
    assert (column(stock, "capacity_ah")["h"], now(stock, "d", "flags")) == (4.9, "self-discharge")
    assert planned(stock) == {"A/e", "A/f", "A/g", "B/e"}


def test_a_stock_that_other_rules_have_judged_is_judged_anew(tmp_path):
    opened("workspace-3.sqlite", tmp_path)
    with closing(sqlite3.connect(next(tmp_path.rglob("workspace.sqlite")))) as database, database:
        # As if a laxer rule had passed d, which lost 0.5 V in ten days.
        database.execute("UPDATE cells SET route = 'reuse', flags = NULL WHERE cell_id = 'd'")
        database.execute("UPDATE rules SET sha256 = 'earlier'")
        folder = next(tmp_path.rglob("workspace.sqlite")).parent
    stock = cellsift.Workspace(folder)
    assert now(stock, "d", "route") == "quarantine" and now(stock, "d", "history")[-1]["kind"] == "rerouted"


@pytest.mark.parametrize("text", ["3,650 mV", "3.650mV", "3650 m", "V"])
def test_a_typed_voltage_that_may_be_read_in_two_ways_is_refused(text):
    with pytest.raises(cellsift.InputError, match="is no voltage"):
        typed_voltage_v(text)

"""Packs from plan to repair, and their trace, list and papers."""

import json
import sqlite3
from contextlib import closing

import pytest

import cellsift
from cellsift import CellsiftError

from stock_helpers import DAY, FIRST, SECOND, column, copied, members, now, planned, record, screened, stocked


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """a to d are in the first pack. e and f, of the lot B, are free."""
    stock = stocked(folder := tmp_path_factory.mktemp("original"), "abcd", origin=["van", "van", "bus", "bus"])
    stock.plan("2s2p", date=DAY)
    stock.add(screened("ef", [9.0, 7.0], origin=["van", "car"]), "B", date=DAY)
    return folder / "stock"


@pytest.fixture
def stock(original, tmp_path):
    return copied(original, tmp_path)


def test_a_pack_takes_its_cells_along(stock):
    assert now(stock, "a", "status") == "reserved"
    for status, day in (("built", "2026-02-01"), ("shipped", "2026-03-01")):
        stock.set(FIRST, status, date=day)
        assert list(column(stock, "status").values()) == [status] * 4 + ["in-stock"] * 2
    assert stock.set(FIRST, "shipped").entries == 0
    assert now(stock, FIRST, "dates") == {"planned": DAY, "built": "2026-02-01", "shipped": "2026-03-01"}
    for name, status in ((FIRST, "cancelled"), (FIRST, "built"), (FIRST, "failed"), ("a", "in-stock"), ("e", "lost")):
        with pytest.raises(CellsiftError):
            stock.set(name, status)
    stock.set(FIRST, "built", note="it never left")
    assert planned(stock) == {"B/e", "B/f"}


def test_cancelling_frees_the_cells_but_not_the_serial_number(stock):
    stock.set("a", "failed")
    stock.set(FIRST, "cancelled")
    assert stock.plan("5s1p").assignments["pack_serial"].unique().to_list() == [SECOND]
    assert sorted(members(stock, SECOND)) == list("bcdef")
    with pytest.raises(CellsiftError):
        stock.set(FIRST, "planned", note="by mistake")


def test_cells_of_a_dismantled_pack_need_a_new_test(stock):
    stock.set(FIRST, "shipped", date="2026-02-01")
    stock.set(FIRST, "dismantled", date="2026-06-01")
    assert now(stock, "a", "status", "route") == ("in-stock", "retest")
    record(stock, "a", capacity_ah=8.0)
    record(stock, "b", ocv_v=3.7)
    record(stock, "c", "2026-01-15", capacity_ah=8.9)  # from before its use
    stock.add(screened("d", 8.8), "A", date="2026-01-15")
    assert planned(stock, lot="A") == {"A/a"}


def test_no_capacity_from_before_its_service_passes_a_cell(stock):
    stock.add(screened("a", 8.5), "A")
    stock.set(FIRST, "built")
    stock.set(FIRST, "dismantled")
    stock.add(screened("ax", 9.0), "A")
    assert now(stock, "a", "route") == "retest"


def test_an_exported_list_is_no_new_test(stock):
    record(stock, "a", soh_pct=88.0)
    record(stock, "b", capacity_ah=8.123456789)
    stock.set(FIRST, "built")
    stock.set(FIRST, "dismantled")
    stock.record(stock.list().table)
    assert planned(stock) == {"B/e", "B/f"}


@pytest.mark.parametrize("columns", [{"note": "leaking"}, {"capacity_ah": 5.0}])
@pytest.mark.parametrize("status", ["built", "shipped"])
def test_a_pack_with_an_unfit_cell_goes_no_further(stock, columns, status):
    stock.plan("2s1p")
    record(stock, "a", **columns)
    with pytest.raises(CellsiftError):
        stock.set([SECOND, FIRST], status)
    assert stock.overview().packs["status"].to_list() == ["planned"] * 2


def test_a_built_pack_is_not_shipped_after_a_low_capacity(stock):
    stock.set(FIRST, "built")
    assert FIRST in record(stock, "a", capacity_ah=5.0).warnings[-1]
    with pytest.raises(CellsiftError, match="no longer fit"):
        stock.set(FIRST, "shipped")


def test_a_fit_cell_is_replaced_only_with_a_reason(stock):
    with pytest.raises(CellsiftError, match="is fit"):
        stock.replace("a")
    assert "taken-out-fit" in [warning.code for warning in stock.replace("a", note="no leaks").warnings]
    assert now(stock, "a", "status", "route") == ("in-stock", "reuse")


def test_recall(stock, run, tmp_path):
    stock.set(FIRST, "shipped")
    assert not stock.overview().warnings
    assert FIRST in str(record(stock, "a", note="leaking").warnings[-1])
    assert "recall" in run("stock", "list", "--workspace", tmp_path / "stock").out.lower()
    stock.clear("a", note="it was glue")
    assert not now(stock, FIRST, "recall")
    stock.set("b", "failed")
    assert now(stock, FIRST, "recall", "unfit") == (True, ["b"])


@pytest.mark.parametrize(("day", "warned"), [("2026-04-01", False), ("2026-04-02", True)])  # 90 and 91 days
def test_old_checks(stock, day, warned):
    assert any("last checked" in str(warning) for warning in stock.plan("2s1p", date=day).warnings) == warned


@pytest.mark.parametrize(
    "statement",
    [
        "INSERT INTO placements SELECT 2, cell, 9, 9, 0 FROM placements WHERE pack = 3 LIMIT 1",
        "UPDATE placements SET cell = (SELECT min(cell) FROM placements WHERE pack = 3) WHERE pack = 2",
        "UPDATE packs SET status = 'built' WHERE id = 1",
        "UPDATE history SET note = 'x'",
        "DELETE FROM history",
        "UPDATE observations SET value = 1",
        "DELETE FROM observations",
        "UPDATE sources SET note = 'x'",
        "DELETE FROM cells",
        "DELETE FROM packs",
    ],
)
def test_the_database_itself_refuses(stock, tmp_path, statement):
    stock.set(FIRST, "cancelled")
    stock.plan("3s1p")
    with closing(sqlite3.connect(tmp_path / "stock/workspace.sqlite")) as raw, pytest.raises(sqlite3.IntegrityError):
        raw.execute(statement)


def test_replace_moves_one_cell(stock, run, tmp_path):
    stock.set(FIRST, "shipped")
    before = members(stock)
    stock.set("a", "failed")
    stock.set(FIRST, "returned")
    said = run("stock", "replace", "a", "-o", tmp_path / "repair", "--workspace", tmp_path / "stock").out
    assert "Take out a from PACK-00001" in said
    assert "Put in   e of the lot B" in said
    assert members(stock) == ["e" if cell == "a" else cell for cell in before]
    assert now(stock, FIRST, "issue", "recall") == (2, True)
    assert (now(stock, "a", "status", "pack"), now(stock, "e", "status")) == (("failed", None), "built")
    assert [pack["serial"] for pack in now(stock, "a", "earlier_packs")] == [FIRST]


def test_replace_takes_no_unfit_held_or_foreign_cell(stock):
    record(stock, "e", note="leaking")
    stock.set("f", "shipped")
    stock.add(screened("e", 9.01), "C")
    lfp = screened("g").cells.select("cell_id", "capacity_ah")
    stock.add(cellsift.screen(lfp, nominal=10, chemistry="lfp"), "D")
    stock.add(cellsift.screen(lfp.with_columns(cell_id=lfp["cell_id"] + "2"), nominal=14, chemistry="nmc"), "E")
    for cell in ("a", "f"):
        with pytest.raises(CellsiftError):
            stock.replace(cell, note="weak")
    assert now(stock, "a", "status") == "reserved"


def test_an_unfit_cell_that_was_never_built_in_goes_back(stock):
    record(stock, "a", capacity_ah=5.0)
    stock.replace("a")
    assert now(stock, "a", "status", "route") == ("in-stock", "recycle")
    stock.set(FIRST, "built")


def test_replace_says_if_another_cell_is_still_unfit(stock):
    record(stock, ["a", "b"], note="leaking")
    assert any(FIRST in str(warning) for warning in stock.replace("a").warnings)
    with pytest.raises(CellsiftError):
        stock.set(FIRST, "built")


def test_the_offered_swap_evens_the_groups(tmp_path):
    stock = stocked(tmp_path, "abcd", [9.5, 9.0, 8.5, 8.0])  # a + d = b + c = 17.5 Ah
    stock.plan("2s2p")
    stock.add(screened("e", 7.5), "B")
    offered = stock.replace("a", note="weak").summary["offered_swaps"]  # 15.5 and 17.5; e + b = d + c = 16.5
    assert len(offered) == 1
    assert now(stock, FIRST, "figures")["usable_ah"] == 15.5
    assert stock.rebalance(FIRST).summary["swaps"] == offered
    assert (now(stock, FIRST, "figures")["usable_ah"], now(stock, FIRST, "issue")) == (16.5, 3)


def test_trace_goes_both_ways(stock):
    stock.plan("1s1p")
    assert {cell["name"]: cell["origin"] for cell in now(stock, FIRST, "cells")} == dict(
        zip("abcd", ["van", "van", "bus", "bus"], strict=True)
    )
    pack_of = column(stock, "pack_serial")
    assert now(stock, "a", "pack")["serial"] == FIRST
    assert [pack["serial"] for pack in now(stock, "a", "packs_of_same_origin")] == [pack_of["e"]]
    assert [pack["serial"] for pack in now(stock, "e", "packs_of_same_lot")] == [pack_of["f"]]
    assert now(stock, "c", "packs_of_same_origin") == []


def test_list_counts_energy_and_yield(stock):
    record(stock, "f", note="leaking")
    overview = stock.overview()
    assert overview.lots.select("lot", "cells", "yield_pct").rows() == [("A", 4, 100), ("B", 2, 50)]
    assert overview.cells.filter(status="reserved")["energy_kwh"].item() == pytest.approx(4 * 9 * 3.65e-3, abs=1e-4)
    assert stock.list(lot="B", status="in-stock").table["cell_id"].to_list() == ["e", "f"]


def test_papers_of_estimated_cells(tmp_path, lot):
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(lot.out, "Spring")
    stock.plan("4s4p", packs=1)
    stock.set(FIRST, "built", date="2026-02-03")
    cell = next(cell for cell in now(stock, FIRST, "cells") if cell["capacity_source"] == "estimated")
    assert (cell["model"]["references"], cell["checks"]["low-insulation"]) == (14, "not made")
    stock.documents(FIRST, tmp_path / "pack")
    stock.documents(cell["name"], tmp_path / "cell")
    for page in ("pack/datasheet.html", "cell/certificate.html"):
        text = (tmp_path / page).read_text("utf-8").lower()
        assert all(word in text for word in ("pack-00001", "spring", "estimated", cellsift.__version__, cell["name"]))
    nameplate = (tmp_path / "pack/passport/NameplateBattery.json").read_text("utf-8")
    assert FIRST in nameplate
    assert "2026-02-03" in nameplate
    assert json.loads((tmp_path / "pack/passport/missing.json").read_text("utf-8"))

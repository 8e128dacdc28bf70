"""Slips in what a user enters are refused, flagged or pointed out, and sound entries still pass."""

import functools

import polars as pl
import pytest

import cellsift
from cellsift import CellsiftError
from cellsift.stock.lots import mark_changed
from cellsift.stock.schema import open_store

from helpers import write
from stock_helpers import DAY, FIRST, codes, column, flagged, members, now, planned, record, screened, stocked


@pytest.fixture
def stock(tmp_path):
    return stocked(tmp_path, ocv_v=3.7)


@pytest.fixture
def pack(stock):
    stock.plan("2s1p", packs=1, date=DAY)
    return members(stock)


def table(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    return path


@pytest.mark.parametrize("source", ["result", "out"])
def test_a_reference_cell_can_be_measured_again(tmp_path, lot, source):
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(getattr(lot, source), "A", date=DAY)
    cell = lot.result.cells.filter(capacity_source="measured").row(0, named=True)
    row = now(stock, cell["cell_id"], "history")[0]["data"]["row"]
    numeric = [name for name, kind in lot.result.cells.schema.items() if kind.is_numeric()]
    assert not [name for name in numeric if isinstance(row.get(name), str)]
    record(stock, cell["cell_id"], capacity_ah=1.0)
    assert now(stock, cell["cell_id"], "capacity_ah") == 1.0


def test_a_doubted_capacity_is_pointed_out_though_the_route_stays(tmp_path, lot):
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(lot.result, "A", date=DAY)
    weak = lot.result.cells.filter(capacity_source="estimated").sort("soh_pct")["cell_id"][1]
    record(stock, weak, capacity_ah=1.9)
    assert codes(record(stock, weak, capacity_ah=1.85)) == ["check-capacity"]


@pytest.mark.parametrize(
    ("note", "flag"), [("leaking, swollen", "damaged"), ("overheated", "overheated"), ("no leaks", None)]
)
def test_a_hazard_in_a_note_flags_the_cells_of_the_command(stock, pack, note, flag):
    stock.replace(pack[0], note=note)
    first, second, *_ = sorted(set("abcdef") - {*pack, *members(stock)})
    stock.set(first, "recycled", note=note)
    stock.record(pl.DataFrame({"cell_id": [second]}).with_columns(ocv_v=3.7), note=note)
    assert flagged(stock) == (dict.fromkeys([pack[0], first, second], flag) if flag else {})


def test_a_hazard_in_a_packs_note_stops_its_shipping_and_holds_its_cells_when_it_is_dismantled(stock, pack):
    stock.set(FIRST, "built")
    with pytest.raises(CellsiftError, match="names a hazard"):
        stock.set(FIRST, "shipped", note="leaking")
    assert (now(stock, FIRST, "status"), flagged(stock)) == ("built", {})
    stock.set(FIRST, "shipped", note="order 17")
    assert now(stock, FIRST, "unfit") == []
    stock.set(FIRST, "dismantled", note="leaking")
    assert not flagged(stock) and [now(stock, cell, "route") for cell in pack] == ["hold", "hold"]


@pytest.mark.parametrize("status", ["reserved", "shipped", "failed"])
def test_a_cell_is_not_restocked_with_a_hazard_in_its_note(stock, status):
    stock.set("a", status)
    with pytest.raises(CellsiftError, match="names a hazard"):
        stock.set("a", "in-stock", note="leaking")
    assert now(stock, "a", "status") == status


def test_unknown_words_hold_a_cell_that_is_restocked(stock):
    stock.set("a", "reserved")
    stock.set("a", "in-stock", note="the forklift went over it")
    assert now(stock, "a", "route") == "hold"


def test_the_reason_for_going_back_flags_nothing(stock):
    stock.set("a", "failed", note="swollen")
    stock.clear("a", note="the swollen one is b")
    stock.set("a", "in-stock", note="mixed up with b")
    assert now(stock, "a", "route", "flags") == ("reuse", None)


@pytest.mark.parametrize(
    "text",
    [
        "Cell,1 Jul,1 Aug,1 Sep\na,3.7,3.1,1.2",
        "Cell,2026-07-01,2026-08-01\na,3.7,1.2",
        "Cell,7/1,8/1\na,3.7,1.2",
        "Cell,July 2026\na,1.2",
        "Cell,OCV\nb,3.7\na,low",
        "Cell,Volts\nb,3.7\na,dead",
        "Cell,OCV\nb,3.7\na,34.5",
    ],
)
def test_readings_that_are_unclear_or_cannot_be_true_stop_their_cell(tmp_path, stock, text):
    stock.record(table(tmp_path, text))
    assert {cell for cell, route in column(stock, "route").items() if route in ("hold", "quarantine")} == {"a"}


def test_voltages_may_have_their_dates_in_their_headers(tmp_path, stock):
    stock.record(table(tmp_path, "Cell,V 2026-07-01,V 2026-08-01,1 Sep\na,3.7,1.2,seen\nb,3.7,3.7,seen"))
    assert list(flagged(stock)) == ["a"]


def test_a_module_may_have_a_modules_voltage(tmp_path):
    stock = stocked(tmp_path, ocv_v=22.0)
    record(stock, ["a", "b"], ocv_v=[24.1, 75.0])
    assert (now(stock, "a", "route"), now(stock, "b", "route")) == ("reuse", "hold")


@functools.cache
def _delivery(ids, ocv_v, **columns):
    return cellsift.screen(pl.DataFrame({"cell_id": list(ids), "capacity_ah": 9.0, "ocv_v": ocv_v, **columns}))


@pytest.mark.parametrize("other", [{"nominal_ah": 20.0}, {"chemistry": "lfp"}, {"origin": "Van 2"}])
def test_another_delivery_under_a_lots_name_is_refused(tmp_path, other):
    def delivery(ids, ocv_v, **columns):
        return _delivery(ids, ocv_v, **{"nominal_ah": 10.0, "chemistry": "nmc", "origin": "Van 1"} | columns)

    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(delivery("ab", 3.3), "A")
    with pytest.raises(CellsiftError, match="lot name of its own"):
        stock.add(delivery("ab", 3.31, **other), "A")
    assert "tested-again" in codes(stock.add(delivery("ab", 3.32), "A"))
    assert ("new-cell-type" in codes(stock.add(delivery("cd", 3.3, **other), "A"))) == ("origin" not in other)
    assert stock.add(delivery("ab", 3.31, **other), "A", same_cells=True).entries


def test_saying_too_late_which_cells_they_are_points_to_identify(stock):
    assert codes(stock.add(screened(ocv_v=3.7), "A", same_cells=True)) == ["identify-instead"]


def test_a_packs_date_is_checked_and_can_be_corrected(stock, pack):
    assert not stock.set(FIRST, "built", date="2026-03-01").warnings
    assert codes(stock.set(FIRST, "shipped", date="2026-02-04")) == ["dates-out-of-order"]
    assert not stock.set(FIRST, "shipped", date="2026-04-02", note="typo").warnings
    assert now(stock, FIRST, "dates") == {"planned": DAY, "built": "2026-03-01", "shipped": "2026-04-02"}


def test_a_namesake_is_held_whatever_its_case(stock):
    record(stock, "a", note="leaking")
    assert "cells-held" in codes(stock.add(screened("AX"), "B"))
    assert planned(stock, lot="B") == {"B/X"}


def test_a_sold_cell_is_neither_built_in_nor_freed_by_cancelling(stock, pack):
    record(stock, pack[0], status=pl.Series(["sold"]))
    with pytest.raises(CellsiftError, match="sold"):
        stock.set(FIRST, "built")
    stock.set(FIRST, "cancelled")
    assert f"A/{pack[0]}" not in planned(stock)


def test_a_sold_cell_that_is_there_after_all_is_built_in(stock, pack):
    record(stock, pack[0], status=pl.Series(["sold"]))
    stock.set(pack[0], "reserved")
    assert stock.set(FIRST, "built").entries


def test_a_pack_waits_for_its_changed_lot_to_be_screened(stock, pack):
    with stock._store.writing() as database:
        mark_changed(database, 1)
    with pytest.raises(CellsiftError, match="has changed since"):
        stock.set(FIRST, "built")
    assert stock.set(FIRST, "cancelled").entries


@pytest.mark.parametrize(
    ("mass_kg", "donor", "expected"),
    [(0.6, "Van 1", []), (600, "Van 1", ["unlikely-mass"]), (0.06, "Van1", ["unknown-donor", "unlikely-mass"])],
)
def test_slips_in_a_passports_details_get_a_warning(tmp_path, mass_kg, donor, expected):
    stock = stocked(tmp_path, origin=pl.Series(["Van 1"] * 6))
    stock.plan("2s1p", packs=1)  # 9 Ah at 7.3 V are 66 Wh
    (details := tmp_path / "d.toml").write_text(
        f'[packs.PACK-00001.pack]\nmass_kg = {mass_kg}\n[packs.PACK-00001.donors]\n"{donor}" = "id"'
    )
    assert codes(stock.documents(FIRST, tmp_path / "papers", details=details)) == expected


def test_a_date_in_the_header_of_one_voltage_is_its_date(tmp_path, stock):
    stock.record(table(tmp_path, "Cell,V 2026-07-01\na,3.69"))
    assert now(stock, "a", "history")[-1]["date"] == "2026-07-01"


def test_a_cell_that_is_not_on_the_intake_list_has_not_passed_its_inspection(tmp_path):
    cells = pl.DataFrame({"cell_id": list("abc"), "capacity_ah": 9.0})
    intake = pl.DataFrame({"cell_id": ["a", "b"], "damaged": ["no", "yes"]})
    stock = cellsift.Workspace(tmp_path)
    stock.add(cellsift.screen(cells, intake=intake, nominal=10), "A")
    assert [now(stock, name, "checks")["damaged"] for name in "abc"] == ["passed", "failed", "not made"]


def estimated(tmp_path, name, capacity_ah, resistance_mohm):
    """A screening of cell a, with an estimate and an interval of 0.4 Ah to either side."""
    sizes = {"capacity_ah": capacity_ah, "capacity_low_ah": capacity_ah - 0.4, "capacity_high_ah": capacity_ah + 0.4}
    row = {"cell_id": "a", "capacity_source": "estimated", "resistance_mohm": resistance_mohm, **sizes}
    pl.DataFrame([row]).write_csv(tmp_path / name)
    return cellsift.screen(tmp_path / name, nominal=10)


def test_an_old_capacity_never_hides_a_newer_and_worse_test(tmp_path):
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(estimated(tmp_path, "first.csv", 8.0, 10.0), "A", date="2025-01-01")
    stock.add(estimated(tmp_path, "second.csv", 6.8, 14.0), "A", date="2026-06-01")
    record(stock, "a", "2025-01-02", capacity_ah=8.1)
    assert now(stock, "a", "capacity_ah", "capacity_source") == (6.8, "estimated")


def test_a_capacity_from_before_service_does_not_come_back_with_a_screening(tmp_path):
    stock = stocked(tmp_path, "a", 9.0, resistance_mohm=10.0)
    stock.plan("1s1p", date=DAY)
    stock.set(FIRST, "built", date=DAY)
    stock.set(FIRST, "dismantled", date="2026-05-01")
    stock.add(estimated(tmp_path, "worse.csv", 5.0, 20.0), "A", date="2026-06-01")
    old = pl.DataFrame({"cell_id": ["a"], "capacity_ah": [9.0]})
    stock.add(cellsift.screen(tmp_path / "worse.csv", reference=old, nominal=10), "A", date="2026-06-02")
    assert now(stock, "a", "capacity_ah", "route") == (5.0, "recycle")


def test_a_stated_self_discharge_counts_beside_a_storage_voltage(stock):
    record(stock, "a", "2026-02-01", voltage=3.699, self_discharge_mv_per_day=30.0)
    assert flagged(stock) == {"a": "self-discharge"}


def test_a_sheet_warns_of_a_namesake_before_the_pack_is_built(tmp_path, stock, pack):
    stock.add(screened(pack[:1], 8.0, damaged="yes"), "B")
    stock.documents(FIRST, tmp_path / "papers")
    assert "Do not build from this sheet" in (tmp_path / "papers" / "build-sheet.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "rows", ["cell_id,note\nb,ok\nnobody,ok", "cell_id,capacity_ah\nb,9\nc,90", "pack_serial,capacity_ah\nPACK-7,9", ""]
)
def test_a_refused_record_says_that_nothing_was_recorded(stock, tmp_path, run, rows):
    files = write(tmp_path, "cell_id,note\na,leaking", "1.csv"), write(tmp_path, rows, "2.csv")
    refused = run("stock", "record", *files, "--workspace", tmp_path / "stock")
    assert (refused.status, refused.err.count("Nothing was recorded."), "2.csv" in refused.err) == (1, 1, True)
    assert flagged(stock) == {}


def test_lives_of_aged_cells_that_the_stock_lacks_are_named_by_their_lines(stock, tmp_path):
    lines = ["cell_id,cycles,life_cycles,life_low_cycles,life_high_cycles,end_of_life_pct"]
    lines += [f"{cell},0,500,400,600,60" for cell in ("x1", "x2", "x3", "a", "x4", "b")]
    with pytest.raises(cellsift.InputError, match="lines 2, 3, 4, 6: the stock has no cell 'x1'"):
        stock.record(write(tmp_path, "\n".join(lines), "life.csv"))
    kept = (line for number, line in enumerate(lines, 1) if number not in (2, 3, 4, 6))
    assert stock.record(write(tmp_path, "\n".join(kept), "life.csv")).done == "Recorded 2 lives of 2 cells."


@pytest.mark.parametrize("status", ["built", "shipped"])
def test_a_pack_is_not_built_with_voltages_too_far_apart(tmp_path, status):
    stock = stocked(tmp_path, "ab", ocv_v=[3.6, 3.7])
    stock.plan("1s2p")
    with pytest.raises(CellsiftError, match=r"group 1 of PACK-00001 .* Charge a from 3\.600 V to 3\.700 V"):
        stock.set(FIRST, status)
    record(stock, "a", "2026-01-02", ocv_v=3.64)  # 60 mV apart, and 50 mV are allowed
    with pytest.raises(CellsiftError, match="too far apart"):
        stock.set(FIRST, status)
    assert now(stock, FIRST, "status") == "planned"
    record(stock, "a", "2026-01-03", ocv_v=3.65)
    assert stock.set(FIRST, status).done == f"{FIRST} is {status}."  # though both checks are months old


def test_real_cells_in_a_lot_that_counts_as_simulated_are_charged_too(tmp_path):
    stock = stocked(tmp_path, "ab", ocv_v=[3.6, 3.7])
    with open_store(tmp_path / "stock").writing() as database:
        database.execute("UPDATE lots SET simulated = 1")
    stock.plan("1s2p")
    with pytest.raises(CellsiftError, match="too far apart"):
        stock.set(FIRST, "built")


def test_small_cells_are_told_in_milliampere_hours(tmp_path):
    stock, table = cellsift.Workspace(tmp_path), pl.DataFrame({"cell_id": ["a", "b"], "capacity_ah": [2.45, 2.4]})
    stock.add(cellsift.screen(table, nominal=2.5, chemistry="nmc"), "A", date=DAY)
    record(stock, "a", "2026-02-01", capacity_ah=2.3)
    texts = [entry["text"] for entry in now(stock, "a", "history")]
    assert texts[0].startswith("Screened: measured 2450 mAh") and texts[1] == "Capacity measured: 2300 mAh."
    record(stock, "b", "2026-02-01", capacity_ah=2.2, soh_pct=50)
    assert "2200 mAh, but 50%" in stock.questions().table["question"].item()


def test_an_undoing_says_what_was_undone(stock):
    stock.record(pl.DataFrame({"cell_id": ["a"], "note": "leaking"}), date="2026-02-01")
    said = "Undone: “Findings from Python” (number 2, of 2026-02-01)."
    assert stock.undo(2, note="another cell").done.startswith(said)
    assert said in [entry["text"] for entry in now(stock, "a", "history")]

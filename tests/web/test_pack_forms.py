"""A pack from its plan to its repair."""

import io
import re
import zipfile

import polars as pl
import pytest

import cellsift

from log_helpers import field_log
from web_helpers import ADDED, PACK, table_of

PLAN = "Plan, and reserve the cells"
SHIP = "Mark as shipped all the same"


def test_a_second_pack_takes_free_cells(shop):
    first = shop.places()
    assert shop.open("/packs").press(PLAN, {"layout": "4s2p", "lot": "2"}).address.path == "/packs/2"
    shop.api("POST", f"{ADDED}/regroup", json={"layout": "4s2p", "packs": 1})
    assert shop.finished(ADDED) == "done"
    assert shop.places() == first and len(first | shop.places("/packs/2") | shop.places("/packs/3")) == 24


def test_a_plan_that_cannot_be_made_keeps_its_text(shop):
    tab = shop.open("/packs").press(PLAN, {"layout": "big", "packs": "-1", "cell_spread_pct": "x"})
    assert tab.refused == ["layout", "packs", "cell_spread_pct"]
    assert tab.go("/packs").press(PLAN, {"layout": "96s9p"}).fields["layout"] == "96s9p"
    assert shop.open("/packs/2").status == 404


def test_a_damaged_cell_takes_one_swap_and_the_old_sheets_say_so(shop):
    shop.api("POST", f"{ADDED}/regroup", json={"layout": "7s2p", "packs": 1})
    assert shop.finished(ADDED) == "done"
    before, old_sheet = shop.places("/packs/2"), f"/api{ADDED}/download/packs/report.html"
    assert "Do not build" not in shop.open(old_sheet).text
    shop.mark(damaged := next(iter(before)), ADDED)
    assert all("do not build" in shop.open(sheet).text.lower() for sheet in (old_sheet, "/packs/2/print/sheet"))
    assert "RepairPACK-00002" in shop.open("/").text
    assert f"Take out {damaged} from" in shop.open("/packs/2").press("Replace it").text
    after = shop.places("/packs/2")
    assert len(after) == 14 and dict(before.items() - after.items()) == {damaged: before[damaged]}
    assert ["do not build" in shop.open(s).text.lower() for s in (old_sheet, "/packs/2/print/sheet")] == [True, False]


def test_the_datasheet_at_a_design_current(shop):
    tab = shop.open(PACK).press("Show the datasheet", {"current": "a lot"})
    assert tab.fields["current"] == "a lot" and "“Design current” cannot be" in tab.text
    assert "design current of 12.5 A" in tab.press("Show the datasheet", {"current": "12,5 A"}).text


def test_an_old_tab_cannot_build_a_pack_that_has_changed(shop):
    unaware, too_late = shop.open(PACK), shop.open(PACK)
    shop.mark(next(iter(shop.places())), ADDED)
    assert "PACK-00001 planned" in unaware.press("Mark as built").text
    shop.open(PACK).press("Replace it")
    assert "has been changed since you opened" in too_late.press("Mark as built").text


def test_shipped_recalled_repaired_and_its_papers(shop):
    tab = shop.open(PACK).press("Mark as built").press("Mark as shipped", {"note": "order 77"}).press(SHIP)
    assert "PACK-00001 shipped" in tab.text and "order 77" in tab.text
    for paper in ("sheet", "label", "datasheet"):
        assert "PACK-00001" in shop.open(f"{PACK}/print/{paper}").text
    cell = shop.open(shop.cell_page(next(iter(shop.places()))))
    assert "PACK-00001" in shop.open(f"{cell.address.path}/certificate").text
    assert "RECALL PACK-00001" in cell.press("Mark as damaged").text
    assert "RecallPACK-00001" in shop.open("/").text and "RECALL PACK-00001" in tab.go(PACK).text
    assert "Replace it" not in tab.text  # it is not back yet
    assert "The recall is still open" in tab.press("Mark as returned").press("Replace it").text
    assert "RecallPACK-00001" in shop.open("/").text
    assert "no test since its return or repair" in tab.press("Mark as shipped").text
    assert "The recall is closed" in tab.press(SHIP).text and "RecallPACK" not in shop.open("/").text
    assert "Issue 1" in shop.open(f"{PACK}/print/datasheet?shipment=1").text
    assert "order 77" not in shop.open(f"{PACK}/print/datasheet").text
    for address in (f"{PACK}/passport.zip", "/backup.zip"):
        assert zipfile.ZipFile(io.BytesIO(shop.http.get(address).content)).namelist()


def test_a_packs_own_test_and_log(shop):
    tab = shop.open(PACK).press("Mark as built")
    assert "is no capacity" in tab.press("Record the test", {"capacity": "lots"}).text
    assert "Do not ship this pack" in tab.press("Record the test", {"capacity": "15,5 Ah"}).text
    assert "On holdPACK-00001" in shop.open("/").text and "on hold" in shop.open("/packs").text
    assert "Do not ship" not in tab.press("End the hold", {"accepted": "sold as 15 Ah"}).text
    assert "15.50 Ah" in shop.open(f"{PACK}/print/datasheet").text
    log = field_log("2026-05-01", sinking=2).write_csv()
    answer = shop.http.put(f"/api{PACK}/log?name=bms.csv", content=log).json()
    assert "In group 2" in answer["text"] and "no longer fit" in answer["warnings"][-1]
    assert "bms.csv" in shop.open(f"{ADDED}/history").text  # where it can be undone


def test_one_packs_details_reach_no_other(shop):
    def condition(pack):
        archive = zipfile.ZipFile(io.BytesIO(shop.http.get(f"{pack}/passport.zip").content))
        return archive.read("passport/ProductConditionBattery.json").decode()

    shop.open("/packs").press(PLAN, {"layout": "4s2p", "lot": "2"})
    typed = {"condition.accident_reports": "FIRE-1", "pack.mass_kg": "11,5", "maker.name": 'A "B" Ltd'}
    shop.open(f"{PACK}/passport").press("Save the details", typed)
    assert ["FIRE-1" in condition(pack) for pack in (PACK, "/packs/2")] == [True, False]
    assert [shop.open("/packs/2/passport").fields[name] for name in typed] == ["", "11.5", 'A "B" Ltd']


def test_a_wrong_shipping_date_is_corrected_also_after_the_return(shop):
    def correct(day, reason="a slip"):
        return tab.press("Correct the date", {"date_of": "shipped", "right_date": day, "date_reason": reason}).text

    tab = shop.open(PACK).press("Mark as built", {"date": "2026-02-01"})
    tab.press("Mark as shipped", {"date": "2026-03-30"}).press(SHIP)
    assert "only with a reason" in correct("2026-03-03", " ") and "that date for shipped" in correct("2026-03-30")
    assert "Shipped 2026-03-03" in correct("2026-03-03")
    tab.press("Mark as returned", {"date": "2026-04-01"})
    assert "after it was returned on 2026-04-01" in correct("2026-04-04")
    assert "Shipped 2026-03-04 Returned 2026-04-01" in correct("2026-03-04") and "PACK-00001 returned" in tab.text
    for address in (f"{PACK}/print/datasheet", f"{PACK}/print/datasheet?shipment=1"):
        assert "2026-03-04" in (text := shop.open(address).text) and "2026-03-30" not in text
    assert "2026-04-01" in shop.open(f"{PACK}/print/datasheet").text


def test_the_sheet_of_one_pack_counts_no_spares(shop):
    assert "8 cells placed." in (text := shop.open(f"{PACK}/print/sheet").text) and "Not placed" not in text


def test_returned_cells_are_chosen_by_the_lot_of_their_new_test(shop):
    returned = list(shop.places())
    shop.open(PACK).press("Mark as built").press("Mark as dismantled").press("Mark as dismantled all the same")
    cells = pl.DataFrame({"cell_id": returned, "capacity_ah": 8.2, "nominal_ah": 10})
    cellsift.Workspace(shop.workspace).add(cellsift.screen(cells, chemistry="nmc"), "Returns", same_cells=True)
    free = 130 + list(shop.routes("/lots/1").values()).count("reuse")
    tab = shop.open("/packs")
    assert "Returns (8)" in tab.text and f"all {free} free cells" in tab.text
    tab.press(PLAN, {"layout": "4s2p", "lot": "3"})
    assert shop.places("/packs/2").keys() == set(returned)


def test_a_status_is_corrected_with_a_reason(shop):
    tab = shop.open(PACK).press("Mark as built")
    assert "PACK-00001 built" in tab.press("Set it back to planned").text
    assert "PACK-00001 planned" in tab.press("Set it back to planned", {"reason": "the wrong pack"}).text


def test_a_fit_cell_is_taken_out_only_with_a_reason(shop):
    before, tab = shop.places(), shop.open(PACK)
    number = re.search(r"/cells/(\d+)", shop.open(PACK).html)[1]
    assert "Say why you take it out" in tab.press("Replace it", {"cell": number}).text and shop.places() == before
    assert "is kept out of packs" in tab.press("Replace it", {"cell": number, "why": "it looks odd"}).text
    assert len(shop.places().keys() - before.keys()) == 1


@pytest.mark.parametrize(
    ("state", "why", "route", "said"),
    [
        ("sound", "same donor as the leaker", "reuse", "is back in stock, routed to reuse"),
        ("missing", "cannot find it", "reuse", "is kept out of packs (not available: missing)"),
        ("damaged", "it looks odd", "quarantine", "Keep it apart"),
    ],
)
def test_the_chosen_state_decides_where_a_swapped_cell_goes(shop, state, why, route, said):
    before, tab = shop.places(), shop.open(PACK)
    tab.press("Replace it", {"cell": re.search(r"/cells/(\d+)", tab.html)[1], "state": state, "why": why})
    (cell,) = before.keys() - shop.places().keys()
    assert said in tab.text and shop.cell(cell, ADDED)["route"] == route


def test_a_doubtful_shipment_is_asked_about(shop):
    text = (tab := shop.open(PACK).press("Mark as shipped", {"date": "2999-01-01"})).text
    assert all(part in text for part in ("00001 planned", "not marked as built", "no test", "is in the future"))
    assert "use “Correct a date”" in tab.press(SHIP).text and "Shipped 2999-01-01" in tab.text


def test_a_mistyped_test_is_undone_on_the_packs_page(shop):
    tab = shop.open(PACK).press("Mark as built")
    assert "PACK-00001 cannot hold 172 Ah" in tab.press("Record the test", {"capacity": "172"}).text
    assert "frame" not in tab.text
    assert tab.press("Record the test", {"capacity": "7.2"}).text.count("is on hold") == 1
    assert 'class="notice good"' not in tab.html and "PACK-00001 gave 7.2 Ah" in shop.open(f"{ADDED}/history").text
    assert "does not count" in tab.press("Record the test", {"capacity": "17.5"}).text
    (wrong,) = (number for number, text in tab.options["source"].items() if "7.2 Ah" in text)
    assert "Do not ship" not in tab.press("Undo it", {"source": wrong, "slip": "a typo"}).text
    assert "Measured 17.50 Ah" in tab.text and "PACK-00001 shipped" in tab.press("Mark as shipped").text


def test_swaps_are_offered_only_until_the_pack_is_built(shop):
    stock = cellsift.Workspace(shop.workspace)
    stock.add(cellsift.screen(table_of(*"abcd", capacity_ah=pl.Series([1.9, 1.8, 1.7, 1.6])), chemistry="nmc"), "A")
    stock.plan("2s2p", lot="A")
    stock.add(cellsift.screen(table_of("e", capacity_ah=1.5), chemistry="nmc"), "B")
    stock.replace("a", lot="B", note="weak")  # 3.1 and 3.5 Ah, where one swap gives 3.3 Ah twice
    assert "Make these swaps" in (tab := shop.open("/packs/2")).text
    assert "Make these swaps" not in tab.press("Mark as built").text


def test_a_pack_names_the_stale_lot_that_its_cell_was_in_again(shop):
    cells = pl.DataFrame({"cell_id": list(shop.places())[:1], "capacity_ah": 8.6, "nominal_ah": 10})
    cellsift.Workspace(shop.workspace).add(cellsift.screen(cells, chemistry="nmc"), "Again", same_cells=True)
    assert "Stale" not in shop.open(PACK).text
    shop.api("PUT", "/lots/3/settings", json={"reuse_limit": 70})
    assert "The lot Again has changed since it was screened" in shop.open(PACK).text


def shipped(shop, capacity="17.5"):
    tab = shop.open(PACK).press("Mark as built").press("Record the test", {"capacity": capacity})
    return tab.press("Mark as shipped")


def test_a_hazard_in_the_remark_on_a_return_holds_the_cells_and_leaves_no_trace_if_harmless(shop):
    tab, first = shipped(shop), next(iter(shop.places()))
    assert "each cell of PACK-00001 is on hold" in tab.press("Mark as returned", {"note": "leak in donor"}).text
    assert {shop.routes(ADDED)[cell] for cell in shop.places()} == {"hold"}
    shop.open(ADDED).press("Harmless (8 cells)")
    assert "hold" not in shop.open(f"{shop.cell_page(first)}/certificate").text.split("History")[1]
    shop.mark(first, ADDED)
    cellsift.Workspace(shop.workspace).clear(first, note="it was another cell")
    assert "quarantine" not in shop.open(f"{PACK}/print/datasheet").text
    assert "ReturnedPACK-00001 waits to be tested" in shop.open("/").text
    tab.go(PACK).press("Mark as shipped", {"note": "after leak recall"}).press(SHIP)
    assert "names a hazard" in tab.text and "“Reason”" not in tab.text and "PACK-00001 returned" in tab.text


def test_a_return_is_taken_back_and_a_question_names_the_shipped_pack(shop):
    tab = shipped(shop).press("Mark as returned", {"note": "it leaks"})
    assert "PACK-00001 shipped" in tab.press("Set it back to shipped", {"reason": "the wrong pack"}).text
    text = shop.open(f"{PACK}/print/datasheet").text
    assert "17.50 Ah measured" in text and "returned" not in text and text.count("Now shipped") == 1
    assert "8 cells are inside a shipped pack (PACK-00001)" in shop.open(ADDED).text
    shop.open(shop.cell_page(first := next(iter(shop.places())))).press("Hazard")
    tab.go(PACK).press("Mark as returned").press("Replace it")
    assert "it leaks" in shop.cell(first, ADDED)["reason"] and "Set it back" not in tab.text


def test_a_confirmation_takes_the_date_as_it_then_stands(shop):
    tab = shop.open(PACK).press("Mark as built", {"date": "2026-02-01"})
    tab.press("Mark as shipped", {"date": "2999-01-01"}).press(SHIP, {"date": "2998-01-01"})
    assert "2998-01-01 is in the future" in tab.text and tab.html.count('name="date"') == 1
    assert "Shipped 2026-03-01" in tab.press(SHIP, {"date": "2026-03-01"}).text
    tab.press("Correct the date", {"date_of": "built", "right_date": "2016-02-01", "date_reason": "a slip"})
    assert "built on 2016-02-01, before it was planned" in tab.text


def test_a_test_that_is_undone_after_shipping_calls_for_new_papers(shop):
    tab = shipped(shop, "18")
    assert "0.26 kWh by that test" in tab.text  # 18 Ah at 14.6 V
    assert tab.press("Undo it", {"slip": "a typo"}).refused == ["source"]
    (wrong,) = (number for number, text in tab.options["source"].items() if text.endswith(": PACK-00001 gave 18 Ah"))
    assert tab.press("Undo it", {"source": wrong}).text.count("the 18 Ah on its papers is wrong") == 1
    assert "Capacity withdrawn" in shop.open(f"{PACK}/print/datasheet").text
    assert "Tell customerPACK-00001" in shop.open("/").text
    tab.press("Set it back to built", {"reason": "new papers"}).press("Record the test", {"capacity": "17.5"})
    assert "is wrong" not in tab.press("Mark as shipped").text.split("What it gives")[0]
    assert "17.50 Ah measured" in (text := shop.open(f"{PACK}/print/datasheet").text) and "withdrawn" not in text

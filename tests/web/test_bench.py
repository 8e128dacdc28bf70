"""The bench never misleads, whether the scanner is fast or slow."""

import datetime

import polars as pl
import pytest
from playwright.sync_api import expect

import cellsift
from cellsift.report.pages import qr_code

from web_helpers import ADDED, PACK, Shop, scan, send_keys

FAST_S, SLOW_S = 0.005, 0.25
SPEEDS_S = (FAST_S, 0.06, SLOW_S)


def says(page, text, word, gap_s=FAST_S):
    scan(page, text, gap_s)
    expect(page.locator(".verdict-word")).to_have_text(word)


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).click()


def place_of(shop, cell_id, pack=PACK):
    return "Group {}, slot {}".format(*shop.places(pack)[cell_id])


def add_lot(shop, name, cell_ids, date=None, **columns):
    """Cells of 9 Ah, which are others than those of the same ids."""
    cells = pl.DataFrame({"cell_id": cell_ids, "capacity_ah": 9.0, "nominal_ah": 10, **columns})
    stock = cellsift.Workspace(shop.workspace)
    stock.add(cellsift.screen(cells, chemistry="nmc"), name, new_cells=True, date=date)
    return stock


def test_the_large_word_is_what_to_do_with_the_cell_now(shop, page):
    stock, reserved = cellsift.Workspace(shop.workspace), next(iter(shop.places()))
    free, recycled, sold, failed = [str(number) for number in range(1, 13) if str(number) not in shop.places()][:4]
    for cell_id, status in ((recycled, "recycled"), (sold, "shipped"), (failed, "failed")):
        stock.set(cell_id, status)
    page.goto(f"{shop.address}/bench")
    words = {recycled: "Recycle", sold: "Put aside", failed: "Quarantine", reserved: "Keep for PACK-00001"}
    words |= {"nothing": "Put aside", "PACK-00009": "Put aside"}
    for (text, word), gap_s in zip(words.items(), SPEEDS_S * 2, strict=True):
        says(page, text, word, gap_s)
        assert page.locator(".answer.reuse").count() == 0 and "grade" not in page.locator(".answer").inner_text()
    says(page, free, "Reuse")
    expect(page.locator(".answer.reuse")).to_contain_text("grade")
    stock.set("PACK-00001", "built")
    says(page, reserved, "Leave in PACK-00001")
    stock.set("PACK-00001", "shipped")
    says(page, reserved, "Put aside")


@pytest.mark.parametrize("gap_s", SPEEDS_S)
def test_no_scan_is_lost_while_the_server_is_slow_and_no_old_verdict_stays(shop, page, gap_s):
    (*cell_ids, last), held, loads = shop.places(), [], []
    page.goto(f"{shop.address}/bench")
    page.on("load", lambda _: loads.append(page.url))
    says(page, last, "Keep for PACK-00001", gap_s)
    page.route("**/bench?scan=PACK-*", lambda route: held.append(route))
    send_keys(page, "P", gap_s)
    expect(page.locator(".verdict-word")).to_be_hidden()
    page.keyboard.press("Backspace")
    session = page.context.new_cdp_session(page)
    for text in ("PACK-00001", *cell_ids, "c001", last):
        send_keys(page, f"{text}\n", gap_s, session)
    expect(page.locator(".answer")).to_have_text(f"{last}…")
    while not held:
        page.wait_for_timeout(10)
    held[0].continue_()
    expect(page.locator(".verdict-word")).to_have_text(place_of(shop, last))
    expect(page.get_by_text("8 of 8 cells scanned")).to_be_visible()
    expect(page.locator("#earlier li").first).to_have_text("c001Put aside")
    assert loads == []


def test_leftover_text_joins_no_scan_and_a_failed_scan_says_so(shop, page):
    page.goto(f"{shop.address}/bench")
    for gap_s in SPEEDS_S:
        send_keys(page, "1", gap_s)  # with the next scan, this would be the cell 130
        with page.expect_navigation():
            send_keys(page, "30\n", gap_s, after_s=2)
        expect(page.locator(".scanned")).to_have_text("30")
    page.route("**/bench?scan=*", lambda route: route.fulfill(body="Bad gateway"))
    send_keys(page, "31\n")
    expect(page.locator(".answer")).to_contain_text("31Try again")


def test_a_recall_is_not_covered_by_the_next_scan(shop, page):
    cell_id, held = next(iter(shop.places())), []
    shop.open(PACK).press("Mark as shipped").press("Mark as shipped all the same")
    page.goto(f"{shop.address}/bench?scan={cell_id}")
    page.route("**/damaged", lambda route: held.append(route))
    page.get_by_role("button", name="Mark as damaged").click()
    send_keys(page, "nothing\n")
    while not held:
        page.wait_for_timeout(10)
    held[0].continue_()
    expect(page.locator(".answer")).to_contain_text("no such label")
    expect(page.get_by_text("RECALL PACK-00001")).to_be_visible()


def test_a_builds_scans_outlast_a_swap_and_a_restart(shop, page):
    before = shop.places()
    first, second, third, *_ = before
    page.goto(f"{shop.address}/bench?pack=1")
    for cell_id, gap_s in zip((first, second, third), SPEEDS_S, strict=True):
        says(page, cell_id, place_of(shop, cell_id), gap_s)
    press(page, "Mark as damaged")
    expect(page.locator(".verdict-word")).to_have_text("Quarantine")
    shop.open(PACK).press("Replace it")
    shop.app.state.jobs.stop()
    Shop(shop.app, shop.http, shop.workspace)  # all that the server had in memory is new
    page.goto(f"{shop.address}/bench")
    says(page, "PACK-00001", "Scan its cells")
    expect(page.locator(".groups .done")).to_have_text([f"{first} ✓", f"{second} ✓"])
    (new,) = shop.places().keys() - before.keys()
    says(page, new, "Group {}, slot {}".format(*before[third]))
    expect(page.get_by_text("3 of 8 cells scanned")).to_be_visible()
    page.get_by_text("Start again").click()
    press(page, "Forget these scans")
    expect(page.get_by_text("0 of 8 cells scanned")).to_be_visible()


def test_a_scan_ends_when_its_cell_leaves_its_place(shop):
    stock, (first, second, *_) = cellsift.Workspace(shop.workspace), shop.places()
    for cell_id in (first, second):
        shop.http.post("/bench/1/scan", data={"scan": cell_id})
    (spare,) = stock.replace(first, note="wrong shelf", state="sound").summary["replaced"].values()
    others = stock.list(status="in-stock").table.filter(pl.col("cell_id") != first, route="reuse")
    stock.set(others["cell_id"].to_list(), "reserved")
    assert stock.replace(spare, note="ok").summary["replaced"] == {spare: first}
    assert "1 of 8 cells scanned" in shop.open(PACK).text
    shop.open(PACK).press("Cancel the pack").press("Set it back to planned", {"reason": "the wrong pack"})
    assert "0 of 8 cells scanned" in shop.open("/bench?pack=1").text


def save_voltage(page, text, word):
    page.get_by_label("Its voltage now").fill(text)
    press(page, "Save the voltage")
    expect(page.locator(".verdict-word")).to_have_text(word)


def test_voltages_too_far_apart_stop_the_builder(shop, page):
    add_lot(shop, "Uneven", ["low", "high"], ocv_v=[3.6, 3.7]).plan("1s2p", lot="Uneven")
    assert "low from 3.600 V to 3.700 V" in shop.open("/packs/2").text
    page.goto(f"{shop.address}/bench")
    says(page, "PACK-00002", "Check first")
    for gap_s in SPEEDS_S:
        says(page, "high", "Do not connect", gap_s)
        says(page, "low", "Charge first", gap_s)
        page.get_by_label("Its voltage now").focus()  # the next scan lands here
    save_voltage(page, "three", "Charge first")
    save_voltage(page, "3.64", "Charge first")  # 60 mV apart, and 50 mV are allowed
    expect(page.get_by_text("0 of 2 cells scanned")).to_be_visible()
    save_voltage(page, "3,65", place_of(shop, "low", "/packs/2"))
    says(page, "high", place_of(shop, "high", "/packs/2"))
    press(page, "Mark as built")
    assert "PACK-00002 built" in (text := shop.open("/packs/2").text) and "too far apart" not in text


def test_an_old_check_stops_the_builder_also_in_a_repair(shop, page):
    day = datetime.date.today() - datetime.timedelta(91)
    stock = add_lot(shop, "Old", ["a", "b"], day, ocv_v=3.7)
    (cell_id,) = stock.plan("1s1p", packs=1, lot="Old").assignments["cell_id"]
    assert f"Measure the voltage of {cell_id}" in shop.open("/packs/2").text
    page.goto(f"{shop.address}/bench?pack=2")
    for gap_s in SPEEDS_S:
        says(page, cell_id, "Measure first", gap_s)
    expect(page.get_by_role("button", name="Mark as built")).to_have_count(0)
    save_voltage(page, "3.7", "Group 1, slot 1")
    press(page, "Mark as built")
    (spare,) = stock.replace(cell_id, lot="Old", note="ok").summary["replaced"].values()
    says(page, spare, "Measure first")
    save_voltage(page, "2.0", "Quarantine")


def test_a_printed_label_works_for_ever(shop, page):
    """Release 0.2.0 printed the id alone, or `LOT/ID` where lots shared it."""
    first, second, third, fourth, *_ = shop.places()
    label = f"LOT-00002/{first}"
    for paper in (f"{PACK}/print/sheet", f"{shop.cell_page(first)}/certificate"):
        assert qr_code(label) in [attributes.get("src") for _, attributes in shop.open(paper).tags]
    shop.api("PATCH", ADDED, json={"name": "Renamed"})
    page.goto(f"{shop.address}/bench")
    says(page, f"Added/{second}", "Keep for PACK-00001")
    stock = add_lot(shop, "Added", [first, second, third, fourth])
    for gap_s in SPEEDS_S:
        says(page, label, "Keep for PACK-00001", gap_s)
    assert stock.trace(label)["lot"] == "Renamed"
    for unsure in (first, f"Added/{first}", f"Forgotten/{first}"):
        says(page, unsure, "Which lot?")
    press(page, f"Added/{first}")
    expect(page.locator(".verdict-word")).to_have_text("Reuse")

    says(page, "PACK-00001", "Scan its cells")
    for text, gap_s in zip((first, f"Added/{second}", f"Forgotten/{third}"), SPEEDS_S, strict=True):
        says(page, text, place_of(shop, text.rpartition("/")[2]), gap_s)
        expect(page.locator(".answer")).to_contain_text("Check that it is from the lot Renamed")
    says(page, f"LOT-00003/{fourth}", "Put aside")
    shop.mark(fourth, "/lots/3")
    says(page, fourth, "Which lot?")  # it may be the damaged one
    says(page, f"LOT-00002/{fourth}", place_of(shop, fourth))
    expect(page.get_by_text("4 of 8 cells scanned")).to_be_visible()

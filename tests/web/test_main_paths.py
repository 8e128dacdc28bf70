"""The day in the workshop, in a browser. The `page` fixture fails a test on any console error."""

import re

import fastexcel
import pytest
from playwright.sync_api import expect

import cellsift

from helpers import csv, data, write
from web_helpers import MARCH, PACK, scan


def simulated(folder):
    lot = cellsift.simulate("pulse", cells=40)
    lot.write(folder)
    write(folder / "input", "Dear all", "<img src=x onerror=alert(1)>.txt")
    return "Choose a folder", folder / "input", "40 files with pulse tests", lot.truth, "32.5"


def real(folder):
    sheet = fastexcel.read_excel(data("pulse", "tables", "NMC_21Ah_W_5000.xlsx")).load_sheet("SOC5").to_polars()
    table = csv(sheet.select("ID", r"^U\d+$"), folder, "table.csv")
    return "Choose files", table, "1 file with pulse tests", sheet.select(cell_id="ID", capacity_ah="Q"), "21"


def click(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).first.click()
    page.wait_for_load_state()


@pytest.mark.parametrize("prepare", [simulated, real])
def test_from_files_to_a_build_sheet(shop, page, tmp_path, prepare):
    chooser, path, recognised, truth, nominal = prepare(tmp_path / "sent")
    capacities = dict(truth.select("cell_id", "capacity_ah").iter_rows())
    page.goto(shop.address)
    page.get_by_label("Name of a new lot").fill("<b>May</b>")
    click(page, "Make the lot")
    expect(page.locator("h1")).to_have_text("<b>May</b>")
    page.get_by_label(chooser).set_input_files(path)
    expect(page.get_by_text(recognised)).to_be_visible()
    assert page.locator("main img").count() == 0
    page.get_by_label("Nominal capacity").fill(nominal)
    click(page, "Screen the lot")
    expect(page.locator(".card.retest .big")).to_have_text(str(truth.height))

    expect(page.locator("#round")).to_be_visible()
    page.wait_for_load_state()
    first, *others = page.locator(".entries label").all_inner_texts()
    page.get_by_label(first, exact=True).fill(f"{capacities[first]} Ah".replace(".", ","))
    page.get_by_text("Paste or upload").click()
    page.get_by_label("Paste from a spreadsheet").fill("\n".join(f"{i} {capacities[i]}" for i in others))
    click(page, "Read the pasted text")
    expect(page.locator("tbody tr")).to_have_count(9)
    click(page, "Save and screen")
    expect(page.locator("#trust")).to_contain_text("10 measured")
    expect(page.locator("#trust")).to_contain_text("Estimates are good to about ±")

    click(page, "Cells", "link")
    scan(page, best := max(capacities, key=capacities.get))
    expect(page.locator(".verdict-word")).to_have_text("reuse")
    click(page, "See its curves", "link")
    expect(page.locator(".legendtext")).to_have_text(["Others of its lot", "This cell"])
    page.go_back()
    click(page, "Mark as damaged")
    expect(page.locator(".verdict-word")).to_have_text("quarantine")

    click(page, "Packs", "link")
    page.get_by_label("Layout", exact=True).fill("4s3p")
    page.get_by_label("<b>May</b>").check()
    click(page, "Plan, and reserve the cells")
    click(page, "Build sheet and cell labels", "link")
    expect(page.locator(".label")).to_have_count(12)
    expect(page.locator("header .stamp")).to_contain_text("PACK-00002 issue 1")
    assert shop.places("/packs/2").keys() < capacities.keys() - {best}


def test_the_demo_and_its_model_in_the_next_lot(shop, page):
    page.goto(shop.address)
    page.get_by_role("button", name="Load the demo").dblclick()
    expect(page.locator("#trust")).to_contain_text("100 estimated")
    expect(page.get_by_text("These figures say nothing about real cells.")).to_be_visible()
    assert len(shop.api("GET", "/lots")) == 3
    page.goto(shop.address + shop.new_lot("Next"))
    log = cellsift.simulate("pulse", cells=1, seed=3).logs["SIM-001.csv"]().write_csv()
    dropped = page.evaluate_handle(
        "text => { const d = new DataTransfer(); d.items.add(new File([text], 'x.csv')); return d; }", log
    )
    page.locator(".drop").dispatch_event("drop", {"dataTransfer": dropped})
    expect(page.get_by_text("1 file with pulse tests")).to_be_visible()
    page.get_by_label("Model of an earlier lot").select_option(label="Demo (simulated)")
    click(page, "Screen the lot")
    expect(page.locator("#trust")).to_contain_text("1 estimated")
    expect(page.locator("#trust")).to_contain_text("The model used was that of Demo (simulated)")


def tab_to(page, name):
    """Press the control of that text by keyboard alone."""
    page.wait_for_load_state()
    for _ in range(60):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent.trim()") == name:
            assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") != "none"
            with page.expect_navigation():
                page.keyboard.press("Enter")
            return
    pytest.fail(f"Tab does not reach {name}")


def test_a_pack_from_the_bench_to_its_repair_with_no_mouse(shop, page):
    places, answer = shop.places(), page.locator(".verdict-word")
    page.goto(shop.address)
    tab_to(page, "Bench")
    scan(page, "PACK-00001")
    for cell_id, (group, slot) in places.items():
        expect(page.get_by_role("button", name="Mark as built")).to_have_count(0)
        scan(page, cell_id)
        expect(answer).to_have_text(f"Group {group}, slot {slot}")
    scan(page, cell_id)
    expect(page.get_by_text("It was scanned before")).to_be_visible()
    tab_to(page, "Mark as built")
    expect(page.get_by_role("heading", name="PACK-00001 is built")).to_be_visible()
    for name in ("Open the pack", "Mark as shipped", "Mark as shipped all the same"):
        tab_to(page, name)
    expect(page.locator("h1")).to_have_text("PACK-00001 shipped")
    scan(page, cell_id)
    tab_to(page, "Mark as damaged")
    expect(page.get_by_text("RECALL PACK-00001")).to_be_visible()
    for name in ("Replace it in the pack", "Mark as returned", "Replace it", "Datasheet"):
        tab_to(page, name)
    assert places.keys() - shop.places(PACK).keys() == {cell_id}


def test_a_double_click_makes_one_lot(shop, page):
    page.goto(shop.address)
    page.get_by_label("Name of a new lot").fill("May")
    page.get_by_role("button", name="Make the lot").dblclick()
    expect(page.locator("h1")).to_have_text("May")
    assert len(shop.api("GET", "/lots")) == 3 and page.locator(".notice").count() == 0


def test_back_keeps_filter_and_position_and_shows_the_mark(shop, page):
    page.goto(f"{shop.address}/stock?lot=2&sort=-cell_id&start=50")
    row = page.locator("tr", has=page.get_by_role("link", name="35", exact=True))
    row.get_by_role("link").first.click()
    click(page, "Mark as damaged")
    click(page, "← Back to the list", "link")
    expect(row).to_be_in_viewport()
    for _ in range(3):
        page.go_back()
    expect(page).to_have_url(re.compile("lot=2&sort=-cell_id&start=50$"))
    expect(row).to_contain_text("quarantine")
    expect(row).to_be_in_viewport()


def test_a_reload_keeps_the_error_and_what_was_typed(shop, page):
    page.goto(f"{shop.address}/lots/1/capacities")
    page.get_by_label("c001", exact=True).fill("1.2.3")
    click(page, "Save only")
    page.get_by_label("c002", exact=True).fill("1700")
    page.reload()
    expect(page.get_by_label("c001", exact=True)).to_have_value("1.2.3")
    expect(page.get_by_label("c001", exact=True)).to_have_accessible_description(re.compile("is no capacity"))
    expect(page.get_by_label("c002", exact=True)).to_have_value("1700")


def test_a_draft_does_not_undo_another_tabs_change(shop, page):
    page.goto(f"{shop.address}/lots/1/settings")
    page.get_by_label("Reuse limit").fill("70")
    shop.open("/lots/1/settings").press("Save only", {"reuse_limit": "80"})
    page.reload()
    expect(page.get_by_label("Reuse limit")).to_have_value("80")


def test_the_programme_of_a_new_lot(shop, page):
    page.goto(shop.address + (lot := shop.new_lot("May")))
    page.get_by_label("Capacity on the label").fill("60 Ah")
    page.get_by_label("Type on the label").select_option("lfp")
    page.get_by_label("Highest current").fill("1A")
    (write := page.get_by_role("button", name="Write the programme")).click()
    expect(page.get_by_role("alert")).to_contain_text("needs at least 6 A")
    page.get_by_label("Highest current").fill("100")
    write.click()
    expect(page.locator("#steps")).to_contain_text("98 A")
    xml, table = (page.get_by_role("link", name=name).get_attribute("href") for name in ("neware.xml", "steps.csv"))
    assert 'Curr Value="98000.0' in shop.http.get(xml).text and ",charge,98.0,5.0,3.65," in shop.http.get(table).text
    assert shop.api("GET", lot)["settings"] == {"nominal": "60 Ah", "chemistry": "lfp"}


def chosen(name, text):
    return {"name": name, "mimeType": "text/csv", "buffer": text.encode()}


@pytest.fixture
def lot_page(shop, page):
    page.goto(f"{shop.address}{shop.new_lot('New')}/files")
    return page


def test_a_folder_of_several_batches(lot_page, tmp_path):
    (folder := tmp_path / "März" / "rack").mkdir(parents=True)
    for n in range(260):
        (folder / f"{n}.csv").write_text(f"cell_id,capacity_ah\nc{n},2\n")
    lot_page.get_by_label("Choose a folder").set_input_files(folder.parent)
    expect(lot_page.locator("#files")).to_contain_text("260 files with capacities or voltages")
    expect(lot_page.locator(".upload-report")).to_have_text("Stored 260 files.")


def test_a_dropped_file_is_mapped_and_replaced(lot_page):
    table = "Kennung;Inhalt\na;1900\nb;1800\n"
    drop = "text => { const held = new DataTransfer(); held.items.add(new File([text], 'odd.csv')); return held; }"
    lot_page.locator(".drop").dispatch_event("drop", {"dataTransfer": lot_page.evaluate_handle(drop, table)})
    lot_page.get_by_role("link", name="odd.csv").click()
    lot_page.get_by_label("Meaning of Kennung").select_option("cell_id")
    lot_page.get_by_label("Meaning of Inhalt").select_option("capacity_ah")
    lot_page.get_by_label("Unit of Inhalt").select_option("mAh")
    lot_page.get_by_role("button", name="Save the columns").click()
    expect(lot_page.locator("#understood")).to_contain_text("A table of cells with 2 rows")
    lot_page.get_by_label("Replace it").set_input_files(chosen("new.csv", table + "c;1700\n"))
    expect(lot_page.get_by_role("heading", level=1)).to_have_text("new.csv")
    expect(lot_page.locator("#understood")).to_contain_text("A table of cells with 3 rows")


def test_an_intake_list_that_is_not_understood_is_kept_and_replaced(lot_page):
    lot_page.get_by_label("Add an intake list").set_input_files(chosen("odd.csv", "Kennung;Q7\na;ja\n"))
    lot_page.get_by_role("link", name="odd.csv").first.click()
    lot_page.get_by_label("Replace it").set_input_files(chosen("new.csv", "cell_id,damaged\na,no\n"))
    expect(lot_page.get_by_role("heading", level=1)).to_have_text("new.csv")
    expect(lot_page.locator(".upload-report")).to_contain_text("The earlier list is removed")


def test_a_refusal_and_typed_text_outlast_a_reload(shop, page):
    page.goto(f"{shop.address}{MARCH}/capacities")
    page.get_by_label("c001", exact=True).fill("1710")
    page.get_by_label("Upload capacities").set_input_files(chosen("typo.csv", "cell_id,capacity_ah\nc020,2x\n"))
    for _ in range(2):
        expect(page.locator("#capacities .upload-report")).to_contain_text("typo.csv")
        expect(page.get_by_label("c001", exact=True)).to_have_value("1710")
        page.reload()


def test_an_upload_can_be_cancelled(lot_page):
    lot_page.route("**/files?*", lambda route: None)  # it is never answered
    lot_page.get_by_label("Choose files").set_input_files(chosen("a.csv", "x"))
    expect(lot_page.locator("[data-uploading]")).to_contain_text("Uploaded 0 of 1 file")
    lot_page.get_by_role("button", name="Cancel the upload").click()
    expect(lot_page.locator(".upload-report")).to_contain_text("Cancelled after 0 of 1 file")


def test_every_paper_is_printed_and_downloaded(shop, page):
    errors, report = [], f"/api{MARCH}/download/results/report.html"
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.add_init_script("window.print = () => { document.title = 'printed'; }")
    papers = [f"{PACK}/print/{name}" for name in ("datasheet?current=5", "label", "passport", "sheet")]
    for address in (*papers, "/cells/1/certificate", report):
        page.goto(shop.address + address)
        page.get_by_role("button", name="Print", exact=True).click()
        expect(page).to_have_title("printed")
        kept = shop.http.get(page.get_by_role("link", name="Download", exact=True).get_attribute("href"))
        assert kept.headers["content-disposition"].endswith(".html") and "paper-bar" not in kept.text
        assert ("design current of 5 A" in kept.text) == ("current" in address)
    assert not errors and "paper-bar" not in shop.http.get(report).text
    sheet = shop.open(papers[-1]).text
    assert sheet.index("by slot") < sheet.index("Pick list") < sheet.index("What the packs will give")

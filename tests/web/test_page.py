"""The day in the workshop, in a browser."""

import fastexcel
import polars as pl
import pytest
from playwright.sync_api import expect

import cellsift

from helpers import csv, data, write

expect.set_options(timeout=90_000)


def simulated(folder):
    lot = cellsift.simulate("pulse", cells=40)
    lot.write(folder)
    write(folder / "input", "Dear all", "<img src=x onerror=alert(1)>.txt")
    return "Choose a folder", folder / "input", "40 files with pulse tests", lot.truth, "32.5"


def real(folder):
    sheet = fastexcel.read_excel(data("pulse", "tables", "NMC_21Ah_W_5000.xlsx")).load_sheet("SOC5").to_polars()
    return (
        "Choose files",
        csv(sheet.select("ID", r"^U\d+$"), folder, "table.csv"),
        "1 file with pulse tests",
        sheet.select(cell_id="ID", capacity_ah="Q"),
        "21",
    )


@pytest.mark.parametrize("prepare", [simulated, real])
def test_from_files_to_a_build_sheet(page, serve, tmp_path, prepare):
    chooser, path, recognised, truth, nominal = prepare(tmp_path)
    capacities = dict(truth.select("cell_id", "capacity_ah").iter_rows())
    page.goto(serve().address)
    page.get_by_label("Name of a new lot").fill("<b>March</b>")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("<b>March</b>")
    page.get_by_label(chooser).set_input_files(path)
    expect(page.get_by_text(recognised)).to_be_visible()
    assert page.locator("main img").count() == 0
    page.get_by_label("Nominal capacity").fill(nominal)
    page.keyboard.press("Enter")
    expect(page.locator(".card.retest .big")).to_have_text(str(truth.height))

    first, *others = page.locator(".entries label").all_inner_texts()
    page.locator(".entries input").first.fill(str(capacities[first]).replace(".", ","))
    page.get_by_label("Or paste from a spreadsheet").fill(
        "\n".join(f"{cell_id}\t{capacities[cell_id]}" for cell_id in others)
    )
    page.get_by_role("button", name="Save and screen again").click()
    expect(page.locator("#trust")).to_contain_text("20 measured")
    expect(page.locator("#trust")).to_contain_text("intervals are ±")

    best = max(capacities, key=capacities.get)
    page.get_by_label("Find a cell").press_sequentially(f"{best}\n")
    expect(page.locator(".big .route")).to_have_text("reuse")
    expect(page.locator("path.own")).to_have_count(1)
    expect(page.get_by_label("Find a cell")).to_be_focused()
    page.get_by_role("button", name="Mark as damaged").click()
    expect(page.locator(".big .route")).to_have_text("quarantine")

    page.locator("#trail a").click()
    page.get_by_label("Layout").fill("4s3p")
    page.keyboard.press("Enter")
    with page.expect_download(timeout=90_000) as download:
        page.get_by_role("link", name="assignments.csv").click(timeout=90_000)
    placed = pl.read_csv(download.value.path())["cell_id"]
    assert placed.len() >= 12 and best not in placed
    with page.expect_popup() as sheet:
        page.get_by_role("link", name="Print the build sheet").click()
    expect(sheet.value.locator(".label")).to_have_count(placed.len())
    expect(sheet.value.locator("header .stamp")).to_contain_text("PACK-00001 issue 1")


def test_the_demo_and_its_model_in_the_next_lot(page, serve, tmp_path):
    page.goto(address := serve().address)
    page.get_by_role("button", name="Load the demo").click()
    expect(page.locator("#trust")).to_contain_text("100 estimated")
    expect(page.get_by_text("This lot is simulated.")).to_be_visible()
    page.goto(address)
    page.get_by_label("Name of a new lot").fill("Next")
    page.keyboard.press("Enter")
    log = cellsift.simulate("pulse", cells=1, seed=3).logs["SIM-001.csv"]().write_csv()
    dropped = page.evaluate_handle(
        "text => { const d = new DataTransfer(); d.items.add(new File([text], 'x.csv')); return d; }", log
    )
    page.locator(".drop").dispatch_event("drop", {"dataTransfer": dropped})
    expect(page.get_by_text("1 file with pulse tests")).to_be_visible()
    with page.expect_response("**/model"):
        page.get_by_label("Model of an earlier lot").select_option(label="Demo (simulated)")
    page.get_by_role("button", name="Screen", exact=True).click()
    expect(page.locator("#trust")).to_contain_text("1 estimated")

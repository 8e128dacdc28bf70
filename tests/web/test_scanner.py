"""A scan opens its cell, wherever the focus is, and at no speed saves anything. In a round, it chooses a field."""

import polars as pl
import pytest
from playwright.sync_api import expect

from helpers import pulse_table
from web_helpers import MARCH, PACK, scan, send_keys

SCANNERS_GAP_S = (0.005, 0.06, 0.3)


@pytest.fixture
def posts(page):
    sent = []
    page.on("request", lambda request: request.method != "GET" and sent.append(request.url))
    return sent


def opened(page, cell_id):
    expect(page.locator("h1, .scanned").last).to_contain_text(cell_id)


@pytest.mark.parametrize("start", ["/", "/bench"])
def test_scan_mark_scan(shop, page, posts, start):
    first, second, *_ = shop.fit_cells()
    page.goto(shop.address + start)
    scan(page, first)
    page.get_by_role("button", name="Mark as damaged").click()
    expect(page.locator(".verdict-word")).to_have_text("quarantine", ignore_case=True)
    scan(page, second)
    opened(page, second)
    assert len(posts) == 1 and [shop.cell(i)["route"] for i in (first, second)] == ["quarantine", "reuse"]


def test_a_scanner_may_end_with_tab(shop, page, posts):
    page.goto(f"{shop.address}/bench")
    for cell_id, gap_s in (("c030", 0.005), ("130", 0.2)):
        send_keys(page, f"{cell_id}\t", gap_s)
        expect(page.locator(".answer:not(.waiting) .scanned")).to_have_text(cell_id)
    page.goto(shop.address + shop.cell_page("c001"))
    page.locator("#field-capacity").focus()
    send_keys(page, "25\t", gap_s=0.3)  # typed by hand, and also a cell's id
    expect(page.locator("#field-voltage")).to_be_focused()
    send_keys(page, "c030\t")
    opened(page, "c030")
    page.goto(f"{shop.address}{MARCH}/capacities")
    send_keys(page, "c003\t")
    expect(page.get_by_label("c003", exact=True)).to_be_focused()
    assert not posts


@pytest.mark.parametrize("early", ["130\n", "1"])
def test_a_scan_that_begins_while_the_mark_is_on_its_way(shop, page, early):
    cell_id, held = shop.fit_cells()[0], []
    page.goto(shop.address + shop.cell_page(cell_id))
    page.get_by_role("button", name="Mark as damaged").focus()
    page.route("**/damaged", lambda route: held.append(route))
    session = page.context.new_cdp_session(page)
    with page.expect_request("**/damaged"):
        send_keys(page, "\n", session=session)
    send_keys(page, early, session=session)
    while not held:
        page.wait_for_timeout(10)
    held[0].continue_()
    if early == "1":
        expect(page.get_by_text("A scan was cut in two")).to_be_visible()
        send_keys(page, "30\n", after_s=-60)  # so that it began as the page came, however slow this machine is
        expect(page.get_by_text("A scan was cut in two")).to_be_visible()
        expect(page.locator("#scan")).to_have_value("")
        scan(page, "130")
    expect(page.locator("h1")).to_have_text("Cell 130")
    assert shop.cell(cell_id)["route"] == "quarantine"


def test_a_scan_opens_its_cell_from_every_page_and_every_kind_of_control(shop, page, posts):
    shop.mark("c020")
    marked = shop.cell_page("c020")
    page.route("**/find?scan=c030", lambda route: route.fulfill(body="<h1>c030</h1>", content_type="text/html"))
    for address, focus in (
        ("/", "#field-name"),
        (marked, "button[name=flag]"),
        (marked, "#field-reason"),
        (marked, "#field-capacity"),
        (marked, "#field-date"),
        (f"{MARCH}/settings", "#field-model"),
        (f"{MARCH}/files", "input[type=file]"),
        (f"{MARCH}/pasted", "textarea"),
        (f"{MARCH}/file?name=tests.csv", "button[name=name]"),
        ("/stock", "#filter-search"),
        ("/stock", "tbody input"),
        ("/packs", "#field-layout"),
        (PACK, "button[value=cancelled]"),
        (f"{PACK}/passport", "summary"),
        (f"{PACK}/print/sheet", "body"),
        (f"{marked}/certificate", "body"),
        ("/find?scan=x", "main a"),
        ("/bench?scan=c001", "button.danger"),
    ):
        page.goto(shop.address + address)
        page.evaluate("for (const folded of document.querySelectorAll('details')) folded.open = true")
        page.locator(focus).first.focus()
        scan(page, "c030", gap_s=0.06)
        opened(page, "c030")
        assert (posts, page.evaluate("Object.keys(sessionStorage)")) == ([], []), (address, focus)


def test_a_scan_leaves_what_was_typed_for_later(shop, page):
    page.goto(f"{shop.address}{MARCH}/settings")
    page.get_by_label("Reuse limit").fill("75")
    scan(page, "130")
    expect(page.locator("h1")).to_have_text("Cell 130")
    page.go_back()
    expect(page.get_by_label("Reuse limit")).to_have_value("75")


@pytest.mark.parametrize("gap_s", [0.005, 0.06, 1.5])
def test_at_no_speed_is_a_scan_saved_as_a_capacity_or_a_lot(shop, page, posts, gap_s):
    for address, field in ((shop.cell_page("1"), "#field-capacity"), ("/", "#field-name")):
        page.goto(shop.address + address)
        page.locator(field).focus()
        send_keys(page, "825\n", gap_s)  # no cell has this id
        expect(page.get_by_text("Nothing is saved yet")).to_be_visible()
        send_keys(page, "\n")  # some scanners end with two
        page.locator(field).fill("")
        send_keys(page, "25\n", gap_s)
        if gap_s > 0.1:  # a person may have meant the number
            page.get_by_role("button", name="I scanned it").click()
        expect(page.locator("h1")).to_have_text("Cell 25")
    assert (posts, page.evaluate("Object.keys(sessionStorage)")) == ([], [])


def test_a_person_may_type_a_capacity_that_is_also_an_id(shop, page):
    page.goto(shop.address + shop.cell_page("1"))
    page.locator("#field-capacity").focus()
    send_keys(page, "8\n", gap_s=0.2)
    expect(page.get_by_text("“8” is also a cell’s")).to_be_visible()
    page.get_by_role("button", name="Save", exact=True).click()
    expect(page.locator(".notice.good")).to_be_visible()
    assert shop.cell("1", "/lots/2")["capacity_ah"] == 8


def test_no_form_of_any_page_can_be_sent_by_enter_in_a_field(shop):
    """Enter presses a form's first button, unless that is disabled. So this holds before any script has loaded."""
    cell, lot_file = shop.cell_page("c020"), f"{MARCH}/file?name=tests.csv"
    for address in ("/", "/stock", "/packs", "/bench?scan=1", MARCH, lot_file, cell, PACK, f"{PACK}/passport"):
        saving = [form for form in shop.open(address).forms if form.attributes.get("method") == "post"]
        assert saving and all("disabled" in form.buttons[0] for form in saving), address


@pytest.fixture
def numbered(shop, page):
    """The lot's address, and each cell's true mAh. The ids could pass for capacities. Its round is on the page."""
    table, truth = (part.with_columns(cell_id=pl.format("{}", pl.int_range(201, 241))) for part in pulse_table(seed=2))
    shop.screen(lot := shop.new_lot("Numbered", table))
    page.goto(shop.address + lot)
    return lot, {cell_id: round(1000 * capacity_ah) for cell_id, capacity_ah in truth.rows()}


def the_round(page):
    page.wait_for_load_state()
    return page.locator("#round .entries label").all_inner_texts()


def filled(page):
    fields = "fields => fields.filter((field) => field.value).map((field) => [field.labels[0].innerText, field.value])"
    return dict(page.locator(".entries input[type=text]").evaluate_all(fields))


def test_a_whole_lot_in_rounds(shop, page, numbered):
    (lot, true_mah), measured, rounds = numbered, {}, 0
    while cell_ids := the_round(page):
        for cell_id in reversed(cell_ids):
            send_keys(page, f"{cell_id}\n", SCANNERS_GAP_S[rounds % 3])
            send_keys(page, f"{true_mah[cell_id]}\n", 0.2)
        assert shop.capacities(lot) == measured
        measured, rounds = measured | {cell_id: true_mah[cell_id] / 1000 for cell_id in cell_ids}, rounds + 1
        page.get_by_role("button", name="Save and screen").click()
        expect(page.locator("#trust")).to_contain_text(f"{len(measured)} measured")
        expect(page.locator(".step")).to_be_visible()
    assert shop.capacities(lot) == measured and rounds > 1 and len(measured) < 40
    expect(page.locator("#standing")).to_contain_text("40 of 40 settled")
    page.get_by_label("Layout").fill("4s2p")
    page.get_by_role("button", name="Plan, and reserve the cells").click()
    expect(page.locator("h1")).to_contain_text("PACK-00002")
    assert min(true_mah[cell_id] for cell_id in shop.places("/packs/2")) >= 1200  # 60% of 2 Ah


def test_a_scan_only_moves_the_focus(page, numbered):
    posts, (first, second, third, *_) = [], (cell_ids := the_round(page))
    outside = next(cell_id for cell_id in numbered[1] if cell_id not in cell_ids)
    page.on("request", lambda request: request.method != "GET" and posts.append(request.url))
    for gap_s in SCANNERS_GAP_S:
        page.get_by_role("button", name="Save and screen").focus()
        send_keys(page, f"{first}\n{second}\n", gap_s)
        expect(page.get_by_label(second, exact=True)).to_be_focused()
        for other in (outside, "PACK-00001", "88888"):  # nor may the number after it land in the last cell's field
            send_keys(page, f"{first}\n{other}\n1750\n", gap_s)
            expect(page.locator("#round-said")).to_contain_text("Nothing was entered for 1750")
        assert filled(page) == {}

    send_keys(page, f"{first}\n1750\n{first}\n{second}\n{third}.0\n")
    assert filled(page) == {first: "1750", second: f"{third}.0"}
    # The Enter after a number is forgotten.
    send_keys(page, f"{third}\n")
    page.keyboard.insert_text("1800")
    send_keys(page, f"{first}\n", gap_s=0.06)
    expect(page.get_by_label(first, exact=True)).to_be_focused()
    assert filled(page)[third] == "1800" and posts == []


def test_a_wrong_capacity_is_undone(shop, page):
    page.goto(f"{shop.address}{MARCH}/capacities")
    before = shop.cell(cell_id := next(i for i, capacity_ah in shop.capacities().items() if capacity_ah > 1.5))
    page.get_by_label(cell_id, exact=True).fill("900")
    page.get_by_role("button", name="Save only").click()
    expect(page.get_by_text("The capacities are saved")).to_be_visible()
    assert shop.cell(cell_id)["route"] != "reuse"
    page.get_by_role("link", name="History").click()
    entry = page.locator(".sources li", has_text=f"Typed for {cell_id}").first
    entry.locator("summary").click()
    entry.get_by_label("Why was it wrong?").fill("another cell's")
    entry.get_by_role("button", name="Undo it").click()
    expect(entry).to_contain_text("undone by number")
    expect(page.locator(".sources li").first).to_contain_text("another cell's")
    page.get_by_role("button", name="Screen again").click()
    expect(page.locator(".step")).to_be_visible()
    assert shop.cell(cell_id) == before

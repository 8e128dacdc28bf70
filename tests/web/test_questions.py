"""Questions are answered with buttons, notes go wherever a route goes, and a source is undone on its lot's page."""

import pytest

from web_helpers import ADDED, MARCH, PACK, table_of


def undo_last(shop, lot):
    tab = shop.open(f"{lot}/history")
    return tab.press("Undo it", {f"why-{tab.choices('source')[0]}": "a slip"})


@pytest.mark.parametrize(("button", "route"), [("Harmless", "reuse"), ("Hazard", "quarantine")])
def test_one_answer_settles_a_note_on_all_its_cells_and_in_later_lots(shop, button, route):
    shop.screen(lot := shop.new_lot("Noted", table_of("a", "b", "c", notes=["from the blue crate"] * 2 + [None])))
    assert shop.routes(lot) == {"a": "hold", "b": "hold", "c": "reuse"}
    assert "Noted: Answer the questions that hold 2 cells" in shop.open("/").text
    tab = shop.open(lot)
    assert "1 question to answer" in tab.text and "from the blue crate" in tab.text
    assert "to answer" not in tab.press(f"{button} (2 cells)").text and tab.address.path == lot
    assert shop.routes(lot) == {"a": route, "b": route, "c": "reuse"}
    shop.screen(later := shop.new_lot("Later", table_of("d", notes="from the blue crate")))
    shop.screen(lot)
    assert shop.routes(lot) | shop.routes(later) == dict.fromkeys("abd", route) | {"c": "reuse"}


def test_a_cells_page_asks_only_its_own_question(shop):
    shop.open("/stock").press("Record", {"table": "cell_id\tnote\n1\tsmashed corner\n2\trevived from 0.8V"})
    tab = shop.open(shop.cell_page("1"))
    assert "smashed corner" in tab.text and "revived" not in tab.text
    tab.press("Harmless")
    assert [shop.cell(i, ADDED)["route"] for i in "12"] == ["reuse", "hold"]


def test_a_hazard_is_not_overruled_from_a_page_that_was_open_before(shop):
    first = shop.open(shop.cell_page("1")).press("Save", {"note": "smashed corner"})
    second = shop.open(ADDED)
    first.press("Hazard")
    second.press("Harmless")
    assert shop.cell("1", ADDED)["route"] == "quarantine"


@pytest.mark.parametrize(("button", "route", "cells"), [("Same cells", "quarantine", 1), ("Other cells", "reuse", 2)])
def test_a_namesake_waits_until_it_is_told(shop, button, route, cells):
    shop.mark("c020")
    shop.screen(lot := shop.new_lot("Again", table_of("c020", "new")))
    assert shop.routes(lot) == {"c020": "hold", "new": "reuse"}
    tab = shop.open(lot)
    assert "The lot 'March' has cells with such ids" in tab.text
    tab.press(button)
    shop.screen(lot)
    assert shop.routes(lot) == {"c020": route, "new": "reuse"} and shop.cell("c020")["route"] == "quarantine"
    assert shop.open("/stock?search=c020").html.count('aria-label="Tick ') == cells


@pytest.mark.parametrize(
    ("button", "typed", "unsafe"),
    [("A-17", None, ["A-17"]), ("Answer", {"typed": "B-2"}, ["B-2"]), ("Harmless", None, [])],
)
def test_a_hazard_under_a_stray_id_goes_to_the_cell_that_was_meant(shop, button, typed, unsafe):
    shop.screen(lot := shop.new_lot("Stray", table_of("A-17", "B-2")))
    shop.api("PUT", f"{lot}/intake?name=arrival.csv", content="cell_id,notes\nA17,leaking\n")
    assert shop.cell("A-17", lot)["route"] == "hold"
    shop.open(lot).press(button, typed)
    for _ in range(2):
        assert shop.routes(lot) == {"A-17": "reuse", "B-2": "reuse"} | dict.fromkeys(unsafe, "quarantine")
        shop.screen(lot)


@pytest.mark.parametrize("typed", ["", "C-99"])
def test_an_id_of_no_cell_is_no_answer(shop, typed):
    shop.screen(lot := shop.new_lot("Stray", table_of("A-17", "B-2")))
    shop.api("PUT", f"{lot}/intake?name=arrival.csv", content="cell_id,notes\nA17,leaking\n")
    assert 'class="notice bad"' in shop.open(lot).press("Answer", {"typed": typed}).html
    assert shop.cell("A-17", lot)["route"] == "hold"


def test_the_downloaded_questions_are_the_open_ones(shop):
    address = f"/api{ADDED}/download/results/questions.csv"
    tab = shop.open(shop.cell_page("1")).press("Save", {"note": "smashed corner"})
    assert address in shop.open(ADDED).html and "smashed corner" in shop.http.get(address).text
    tab.press("Harmless")
    assert address not in shop.open(ADDED).html and "smashed corner" not in shop.http.get(address).text


def test_a_note_is_shown_wherever_its_route_is(shop):
    note, cell_id = "bought from Ana", next(iter(shop.places()))
    shop.open(shop.cell_page(cell_id)).press("Save", {"note": note}).press("Harmless")
    pages = [shop.cell_page(cell_id), f"/stock?search={cell_id}", f"{ADDED}/cells?search={cell_id}", PACK, "/stock.csv"]
    pages += [f"/bench?scan={cell_id}", f"/bench?pack=1&scan={cell_id}", f"/api{ADDED}/download/results/cells.csv"]
    pages += [f"/api{ADDED}/cells?search={cell_id}", f"/api{ADDED}/cell?cell_id={cell_id}"]
    assert [address for address in pages if note not in shop.open(address).text] == []
    shop.screen(shop.new_lot("Again", table_of(cell_id)))
    pages = [f"/find?scan={cell_id}", f"/bench?scan={cell_id}", shop.cell_page(f"Again/{cell_id}")]
    assert [address for address in pages if note not in shop.open(address).text] == []


def test_the_bench_says_hold_of_a_held_cell(shop):
    shop.open(shop.cell_page(cell_id := next(iter(shop.places())))).press("Save", {"note": "smashed corner"})
    for address in (f"/bench?scan={cell_id}", f"/bench?pack=1&scan={cell_id}"):
        assert f"{cell_id} Hold " in (tab := shop.open(address)).text and "answer huge hold" in tab.html
    assert "Answer the question" in shop.open(PACK).text


def test_a_source_is_undone_with_a_reason_and_both_steps_stay(shop):
    shop.open("/stock").press("Record", {"table": "cell_id\tcapacity_ah\n1\t3\n2\t3"})
    number = (tab := shop.open(f"{ADDED}/history")).choices("source")[0]
    assert "only with a reason" in tab.press("Undo it", {f"why-{number}": " "}).text
    assert shop.cell("1", ADDED)["route"] == "recycle"
    tab.press("Undo it", {f"why-{number}": "another lot's list"})
    assert [shop.cell(i, ADDED)["capacity_ah"] for i in "12"] == [8.501, 8.502]
    assert all(text in tab.text for text in ("pasted table", f"Undid number {number}", "another lot's list"))
    assert number not in tab.choices("source")


def test_an_undone_answer_is_asked_again(shop):
    shop.open(shop.cell_page("1")).press("Save", {"note": "smashed corner"}).press("Hazard")
    assert "1 question to answer" in undo_last(shop, ADDED).go(ADDED).text and shop.cell("1", ADDED)["route"] == "hold"


@pytest.mark.parametrize("route", ["intake", "capacity-table"])
def test_an_undone_list_does_not_come_back_at_the_next_screening(shop, route):
    cell_id = shop.fit_cells()[0]
    shop.api("PUT", f"{MARCH}/{route}?name=wrong.csv", content=f"cell_id,capacity_ah,notes\n{cell_id},1.8,leaking\n")
    assert shop.cell(cell_id)["route"] == "quarantine"
    undo_last(shop, MARCH)
    shop.screen(MARCH)
    assert shop.cell(cell_id)["route"] == "reuse" and shop.api("GET", MARCH)["intake"] == []


def test_undoing_the_results_of_an_added_lot_waits_for_its_pack(shop):
    assert "must stay traceable" in undo_last(shop, ADDED).text
    shop.open(PACK).press("Cancel the pack")
    assert undo_last(shop, ADDED).address.path == "/"
    assert [lot["name"] for lot in shop.api("GET", "/lots")] == ["March"]


def test_an_undone_screening_brings_back_the_one_before(shop):
    before = shop.routes(MARCH)
    shop.open(f"{MARCH}/settings").press("Save and screen", {"reuse_limit": "90"})
    assert shop.finished(MARCH) == "done" and shop.routes(MARCH) != before
    assert "Stale" in undo_last(shop, MARCH).text and shop.routes(MARCH) == before

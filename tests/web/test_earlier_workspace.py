"""A workspace that the web app of cellsift 0.2.0 made, in format 2. Only its reports and workbooks were taken out.

March: 40 pulse tests, typed and uploaded capacities, an intake list, marks, findings, and one planned pack.
Stale: screened, and then given a list, a typed capacity and a table of capacities. Its first list was removed.
Unscreened: a file, a list and a typed capacity.
"""

import zipfile
from pathlib import Path

import pytest

import cellsift

from web_helpers import MARCH, PACK, table_of

STALE, UNSCREENED = "/lots/2", "/lots/3"
# As 0.2.0 routed them. All the others were `reuse`.
ROUTED = {
    "quarantine": ["c016", "c020", "c021", "c026", "c027", "s1", "s3", "s4", "s7"],
    "recycle": ["c002", "c005", "c006", "c009", "c019", "c023", "c025", "c034"],
    "retest": ["c022", "c028", "c032"],
    "hold": ["c017"],  # it was `reuse`, with the note "smashed corner"
}
AS_IT_WAS = dict.fromkeys([*(f"c{i:03d}" for i in range(40)), *(f"s{i}" for i in range(1, 9))], "reuse") | {
    cell_id: route for route, cell_ids in ROUTED.items() for cell_id in cell_ids
}
# On its page c025 got 1.1 Ah, and truly has 1.6. That is a reference now, so its fast test contradicts it.
# u2 was typed as 0.9 Ah, and its undated file, which is entered only now, says 1.8 Ah.
SCREENED_AGAIN = AS_IT_WAS | {
    "c025": "retest",
    "s2": "recycle",
    "u1": "quarantine",
    "u2": "hold",
    "u3": "reuse",
}


@pytest.fixture(scope="module")
def stocked_workspace(tmp_path_factory):
    """In place of the usual one of `shop`. It is brought up to date once."""
    with zipfile.ZipFile(Path(__file__).with_name("workspace-2.zip")) as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("earlier"))
    cellsift.Workspace(folder)
    return folder


def test_every_page_opens_and_no_route_is_more_lenient(shop):
    assert shop.routes(MARCH) | shop.routes(STALE) == AS_IT_WAS | {"s2": "recycle"}  # its capacity now counts at once
    pages = ["/", "/stock", "/packs", "/bench?pack=1", "/bench?scan=c017", MARCH, STALE, UNSCREENED, PACK]
    pages += [f"{MARCH}/{tab}" for tab in ("cells", "files", "settings", "history")]
    pages += [f"{PACK}/{name}" for name in ("print/sheet", "print/datasheet", "print/label", "passport")]
    pages += [f"{MARCH}/file?name=tests.csv", f"{MARCH}/file?name=arrival.csv&intake=1", "/stock.csv"]
    pages += [f"/api{MARCH}/download/results/{name}" for name in ("cells.csv", "suggested.csv", "summary.json")]
    for cell_id in (*ROUTED["quarantine"], "c000", "c017", "c024", "c025", "c039", "s2"):
        pages += [address := shop.cell_page(cell_id), f"{address}/certificate"]
    assert [address for address in pages if shop.http.get(address).status_code != 200] == []
    assert {lot["name"]: lot["stale"] for lot in shop.api("GET", "/lots") if lot["screened"]} == {
        "March": False,
        "Stale": True,
    }
    assert len(shop.capacities()) >= 17 and "full.csv 8 cells" in shop.open(f"{MARCH}/capacities").text


def test_a_new_screening_loses_nothing(shop):
    for lot in (MARCH, STALE, UNSCREENED):
        shop.screen(lot)
    routes = shop.routes(MARCH) | shop.routes(STALE) | shop.routes(UNSCREENED)
    changed = {
        cell_id: {route, routes[cell_id]} for cell_id, route in SCREENED_AGAIN.items() if route != routes[cell_id]
    }
    # A new fit may settle or unsettle a few estimates near the limit. It passes none that had not passed.
    assert len(changed) <= 4 and routes.keys() == SCREENED_AGAIN.keys()
    for cell_id, both in changed.items():
        assert "retest" in both and routes[cell_id] != "reuse" and shop.cell(cell_id)["capacity_source"] == "estimated"


def test_the_hazards_outlast_their_files(shop):
    shop.api("DELETE", f"{STALE}/files?name=b.csv")
    for lot, name, table in ((MARCH, "arrival.csv", "more.csv"), (STALE, "late.csv", "late capacities.csv")):
        shop.http.post(f"{lot}/intake/remove", data={"name": name})
        shop.http.post(f"{lot}/entries", data={"remove_file": table})
        assert shop.api("GET", lot)["intake"] == [] and f"Remove {table}" not in shop.open(f"{lot}/capacities").html
        shop.screen(lot)
    routes = shop.routes(MARCH) | shop.routes(STALE)
    assert {routes[cell_id] for cell_id in ROUTED["quarantine"]} == {"quarantine"} and routes["c017"] == "hold"


def test_an_open_question_outlasts_the_file_of_its_cell(shop):
    """The note may have stood in that file."""
    shop.http.post(f"{MARCH}/files/remove", data={"name": "tests.csv"})
    (shop.workspace / "lots" / "1" / "intake" / "arrival.csv").unlink()
    shop.api("PUT", f"{MARCH}/files?name=again.csv", content=table_of("c017", "c018").write_csv())
    shop.screen(MARCH)
    assert [shop.cell(cell_id)["route"] for cell_id in ("c017", "c018")] == ["hold", "reuse"]


def test_an_old_mark_is_taken_back(shop):
    shop.api("PUT", f"{MARCH}/damaged", json={"cell_id": "c021", "damaged": False, "reason": "another cell fell"})
    shop.screen(MARCH)
    assert shop.cell("c021")["route"] == "reuse"

"""The guards on every route, and what no page may show."""

import re
from urllib.parse import quote

import httpx
import polars as pl
import pytest

from cellsift.web import routes
from cellsift.web.guard import Guard
from cellsift.web.server import PAGES

from web_helpers import ADDED, MARCH, PACK

MARKUP = "\"'><blink x=y>&amp;{{7*7}}"


def every_route(app):
    """Each method and an address for it, of the JSON routes and of the pages."""
    found = {
        (method, re.sub(r"{[^}]+}", "1", route.path))
        for router in (routes.router, *PAGES)
        for route in router.routes
        for method in route.methods
    }
    declared = {re.sub(r"{[^}]+}", "1", path) for path in app.openapi()["paths"]}
    assert declared <= {path for _, path in found} and ("POST", "/cells/1/damaged") in found
    others = "/api/openapi.json", "/static/app.css", "/static/report.css", "/no-such-page"
    return sorted(found | {("GET", path) for path in others})


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"origin": "http://elsewhere.example"}, 403),
        ({"origin": "null"}, 403),
        ({"sec-fetch-site": "same-site"}, 403),
        ({"host": "elsewhere.example"}, 400),
    ],
)
def test_every_route_refuses_other_sites(served, headers, status):
    app, http = served
    assert {http.request(*route, headers=headers).status_code for route in every_route(app)} == {status}


def test_every_route_needs_the_token(shop, monkeypatch):
    shop.open("/")
    guard = shop.app.middleware_stack
    while not isinstance(guard, Guard):
        guard = guard.app
    monkeypatch.setitem(vars(guard), "token", "0123456789abcdef")
    for headers in ({}, {"authorization": "Bearer 0123456789abcdeX"}):
        assert {shop.http.request(*route, headers=headers).status_code for route in every_route(shop.app)} == {401}
    assert shop.open("/?token=0123456789abcdef").press("Make the lot", {"name": "New"}).address.path == "/lots/3"


def test_no_form_fails_when_empty_or_leads_to_another_site(shop):
    for method, path in every_route(shop.app):
        if method == "POST" and not path.startswith("/api/") and not path.endswith(("demo", "screen", "delete")):
            answer = shop.http.post(path, data={"here": "//elsewhere.example"}, follow_redirects=False)
            assert answer.status_code in (303, 404), path
            assert httpx.URL(answer.headers.get("location", "/")).host == "", path


def pages_of(shop, lot, name, pack):
    cell = shop.cell_page(name)
    printed = (f"{pack}/print/{paper}" for paper in ("sheet", "label", "datasheet"))
    scans = (str(httpx.URL(path, params={"scan": name, "pack": pack[-1]})) for path in ("/find", "/bench"))
    report = f"/api{lot}/download/results/report.html"
    tabs = (f"{lot}/{tab}" for tab in ("cells", "capacities", "files", "settings", "history"))
    own = (
        lot,
        *tabs,
        cell,
        f"{cell}/curves",
        f"{cell}/certificate",
        pack,
        f"{pack}/passport",
        report,
        *printed,
        *scans,
    )
    return [shop.open(address) for address in ("/", "/stock", "/packs", *own)]


def test_users_text_stays_text(shop):
    cells = pl.DataFrame({"cell_id": [f"{MARKUP}{i}" for i in range(4)], "origin": MARKUP, MARKUP: MARKUP})
    lot = shop.new_lot(MARKUP, cells.with_columns(capacity_ah=9.0, nominal_ah=10.0, chemistry=pl.lit("nmc")))
    shop.screen(lot)
    asked = [shop.open(lot), shop.open(f"/bench?scan={quote(MARKUP)}0")]
    shop.open(lot).press("Harmless (4 cells)")
    tab = shop.open("/packs").press("Use this name", {"operator": MARKUP})
    tab.press("Plan, and reserve the cells", {"layout": "2s1p", "lot": "3"}).press("Mark as built", {"note": MARKUP})
    name = next(iter(shop.places("/packs/2")))
    tabs = [tab, shop.open(shop.cell_page(name)).press("Save", {"note": MARKUP}).press("Mark as damaged")]
    tabs += [shop.open(f"{lot}/settings").press("Save only", {"nominal": MARKUP})]
    tabs += [shop.open(f"{lot}/capacities").press("Save only", {"pasted": f"{MARKUP}\t9"})]
    tabs += [shop.open(httpx.URL(path, params={"scan": MARKUP, "search": MARKUP})) for path in ("/find", "/stock")]
    tabs.append(shop.open(f"{lot}/file?name=tests.csv"))
    assert f"Marked as damaged: {name}" in shop.open(f"{lot}/history").text
    for tab in asked + tabs + pages_of(shop, lot, name, "/packs/2"):
        assert tab.status == 200 and ("<blink" in tab.text or tab.address.path.endswith("label")), tab.address
        assert not [tag for tag, attributes in tab.tags if tag == "blink" or "<blink" in attributes], tab.address


@pytest.mark.parametrize(("lot", "name"), [(MARCH, "c020"), (ADDED, "130")])
def test_no_page_names_a_flag_or_a_path_on_the_server(shop, tmp_path_factory, lot, name):
    tabs = pages_of(shop, lot, name, PACK)
    wrong = ("nominal", "reuse_limit", "soc", "window", "pulse_width", "pulses", "id_pattern", "classes")
    shop.api("PUT", f"{MARCH}/files?name=unknown.csv", content="Zeitpunkt,Kanal A\n1,3.6\n2,3.7\n")
    tabs += [
        shop.open(f"{MARCH}/file?name=unknown.csv"),
        shop.open(f"{MARCH}/settings").press("Save only", dict.fromkeys(wrong, "(")),
        shop.open(f"{MARCH}/capacities").press("Save only", {"pasted": "what\tever"}),
        shop.open("/stock").press("Record", {"table": "what\tever"}),
        shop.open("/packs").press("Plan, and reserve the cells", {"layout": "96s9p"}),
        shop.open("/packs").press("Plan, and reserve the cells", {"layout": "2s2p"}),
        shop.open(f"{PACK}/passport").press("Save the details", {"ratings.max_voltage_v": "4.2"}),
        shop.open(shop.cell_page(name)).press("Failed", {"why": "swollen"}),
    ]
    forbidden = rf".{{0,60}}(?:(?<![\w-])--[a-z]|{re.escape(tmp_path_factory.getbasetemp().name)}|{{@).{{0,40}}"
    leaks = [f"{tab.address.path}: {found}" for tab in tabs for found in re.findall(forbidden, tab.text)]
    assert not leaks, "\n".join(leaks)

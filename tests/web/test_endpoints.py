import shutil
import socket

import httpx
import polars as pl
import pytest

import cellsift

from helpers import ROOT, by_id
from web_helpers import PATIENCE_S, Shop


def test_a_kill_loses_nothing_and_a_line_with_the_token_gets_its_grades(serve, lot, tmp_path):
    server = serve()
    own = server.new_lot()
    assert (
        server.http.put(f"{own}/files?name=a/tests.csv", content=lot.tests.read_bytes()).json()["holds"]
        == "pulse tests"
    )
    server.http.put(f"{own}/capacity-table", content=lot.reference.read_bytes())
    server.http.post(f"{own}/screen")
    server.kill()
    server = serve("--token", "0123456789abcdef")
    assert server.http.get("lots").status_code == 401
    assert server.http.get("lots", headers={"authorization": "Bearer 0123456789abcdef"}).status_code == 200
    server.http.get(f"{server.address}/?token=0123456789abcdef")  # from here on, its cookie is enough
    assert len(server.http.get(own).json()["capacities"]) == 14
    server.http.post(f"{own}/screen")
    server.http.delete(f"{own}/job")
    assert server.finished(own)["state"] == "cancelled"
    server.http.post(f"{own}/screen")
    assert server.finished(own)["state"] == "done"
    assert (server.workspace / own / "files" / "a" / "tests.csv").read_bytes() == lot.tests.read_bytes()
    assert server.http.get(f"{own}/download/results/model.cellsift").status_code == 200

    line = server.new_lot("line")
    server.http.put(f"{line}/model-file?name=m.cellsift", content=lot.model.read_bytes())
    (cell,) = server.http.post(
        f"{line}/grade?name=one.csv", content=lot.table.filter(cell_id="c030").write_csv()
    ).json()["cells"]
    alone = cellsift.screen(lot.table.filter(cell_id="c030"), model=lot.model)
    assert cell["soh_low_pct"] == by_id(alone, "soh_low_pct")["c030"]
    assert all(cell[name] == by_id(lot.result, name)["c030"] for name in ("soh_pct", "route"))
    assert "empty" in server.http.post(f"{line}/grade", content=b"").json()["detail"]


def test_what_must_be_refused(shop, http):
    own = shop.new_lot("lot").lstrip("/")
    for name in ("../x", "a/../../x", "/x", "C:\\x", "..\\x", "nul.csv"):
        assert http.put(f"{own}/files", params={"name": name}, content=b"x").status_code == 400
    assert not list(shop.workspace.parent.rglob("x"))
    assert http.get(f"{own}/download/results/..%2F..%2F..%2Fworkspace.sqlite").status_code == 400
    assert [http.put(f"{own}/files?name=a.csv", content=text).status_code for text in (b"1", b"1", b"2")] == [
        200,
        200,
        409,
    ]
    assert http.put(f"{own}/settings", json={"config": "x.toml"}).status_code == 400
    assert http.post("lots", json={"name": "x"}, headers={"origin": "http://elsewhere.example"}).status_code == 403
    assert http.get("lots", headers={"host": "elsewhere.example"}).status_code == 400
    assert http.get(f"{shop.address}/docs").status_code == 404
    with socket.create_connection(("127.0.0.1", http.base_url.port)) as raw:
        raw.sendall(
            f"PUT /api/{own}/files?name=big HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {3 << 30}\r\n\r\n".encode()
        )
        assert raw.recv(100).startswith(b"HTTP/1.1 413")
    assert len(http.get("lots").json()) == 1


def test_no_other_address_without_a_token(run, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it tried to listen"))
    result = run("serve", "--host", "0.0.0.0", "--workspace", tmp_path)
    assert (result.status, "--token" in result.err) == (2, True)


def test_the_frozen_workspace_of_format_1_is_served(served, tmp_path):
    (tmp_path / "workspace").mkdir()
    shutil.copy(ROOT / "tests" / "frozen" / "workspace-1.sqlite", tmp_path / "workspace" / "workspace.sqlite")
    shop = Shop(*served, tmp_path / "workspace")
    lot = shop.api("GET", "/lots/1")
    assert (lot["name"], lot["settings"]) == ("Frozen", {"nominal": "2Ah"})
    assert lot["capacities"] == [{"cell_id": "007", "capacity_ah": 1.5, "soh_pct": None}]
    assert shop.api("GET", "/lots/1/cell?cell_id=007")["marked_damaged"]


@pytest.fixture
def shop(served, tmp_path):
    """With an empty workspace."""
    yield (shop := Shop(*served, tmp_path / "workspace"))
    shop.app.state.jobs.stop()


@pytest.fixture
def http(shop):
    with httpx.Client(base_url=f"{shop.address}/api/", timeout=PATIENCE_S, trust_env=False) as client:
        yield client


def test_all_that_is_known_of_a_cell_reaches_its_grade(shop, http, lot):
    own = shop.new_lot("lot")
    http.put(f"{own}/files?name=tests.csv", content=lot.tests.read_bytes())
    reference = lot.truth.head(14).with_columns(batch=pl.lit("b7"), ocv_v=pl.Series([0.4, *[3.6] * 13]))
    http.put(f"{own}/capacity-table", content=reference.write_csv())
    http.post(f"{own}/screen")
    assert shop.finished(own) == "done"
    cell = http.get(f"{own}/cell?cell_id=c000").json()["cell"]
    assert (cell["flags"], cell["batch"]) == ("over-discharged", "b7")

    def route(cell_id, written=None):
        posted = lot.table.filter(cell_id=cell_id).with_columns(cell_id=pl.lit(written or cell_id)).write_csv()
        return http.post(f"{own}/grade?name=one.csv", content=posted).json()["cells"][0]["route"]

    first, second = lot.result.cells.filter(route="reuse", capacity_source="estimated")["cell_id"].head(2)
    assert route(first) == "reuse"
    http.put(f"{own}/damaged", json={"cell_id": first, "damaged": True})
    assert (route(first), route(second), route("c000")) == ("quarantine", "reuse", "quarantine")
    respelt = first.replace("c0", "c-")  # with the marked cell's own test it is that cell; with another it may be
    assert (route(first, first.upper()), route(first, respelt), route(second, respelt)) == (*["quarantine"] * 2, "hold")


def test_hazards_in_a_table_of_capacities_reach_the_results(shop, http):
    lot = shop.new_lot("lot")
    http.put(
        f"{lot}/files?name=a.csv", content="cell_id,capacity_ah,nominal_ah\n" + "".join(f"{i},2,2\n" for i in "abc")
    )
    table = "cell_id,capacity_ah,Notes,Leak,Shelf\na,2,swollen,no,1\nb,2,,yes,1\nb,2,,no,1\nc,2,,no,2\n"
    http.put(f"{lot}/capacity-table", content=table)
    http.post(f"{lot}/screen")
    assert shop.finished(lot) == "done"
    assert [cell["route"] for cell in http.get(f"{lot}/cells").json()["cells"]] == ["quarantine", "quarantine", "reuse"]
    assert http.get(f"{lot}/cell?cell_id=a").json()["cell"]["reason"].endswith('"swollen" (Notes)')
    assert [entry["column"] for entry in http.get(lot).json()["results"]["unused_columns"]] == ["Shelf"]


def test_a_confirmation_does_not_outlive_its_capacity(shop, http):
    lot = shop.new_lot("lot")
    http.put(f"{lot}/files?name=a.csv", content="cell_id,capacity_ah,nominal_ah\na,2,2\nb,2,2\n")
    http.put(f"{lot}/capacity-table", content="cell_id,capacity_ah,confirmed\na,1.9,yes\nb,1.9,yes\n")
    http.put(f"{lot}/capacities", json={"a": 1.6})
    http.post(f"{lot}/screen")
    assert shop.finished(lot) == "done"
    assert [http.get(f"{lot}/cell?cell_id={i}").json()["cell"].get("confirmed") for i in "ab"] == [None, "yes"]

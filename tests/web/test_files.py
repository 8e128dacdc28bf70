"""A lot's files, through the routes that its page and the released API use."""

import gc
import html
import mimetypes
import re

import pytest

import cellsift
from cellsift.io.provenance import SUMMARY
from cellsift.web.server import create_app

from web_helpers import Shop, ended_job

CELLS = "cell_id,capacity_ah,nominal_ah\na,1.9,2\nb,1.9,2\nc,1.9,2\n"
ODD = "Kennung;Inhalt;Soll;Regal\na;1900;2;7\nb;1800;2;7\n"
ODD_COLUMNS = {"meaning-1": "cell_id", "meaning-2": "capacity_ah", "unit-2": "mAh", "meaning-3": "nominal_ah"}


class Lot:
    def __init__(self, shop, own):
        self.app, self.http, self.own, self.api = shop.app, shop.http, own, f"/api{own}"
        self.folder = shop.workspace / own.lstrip("/")

    def upload(self, files):
        parts = [part for name, text in files.items() for part in (("file", ("file", text)), ("name", (None, name)))]
        answer = self.http.put(f"{self.api}/files?batch=true", files=[*parts, ("end", (None, ""))])
        assert answer.status_code == 200
        return {file["file"]: file["outcome"] for file in answer.json()["files"]}

    def put(self, kind, content, **parameters):
        """As the pages' script sends it."""
        parameters |= {"quiet": True} | ({"keep_unread": True} if kind == "intake" else {})
        answer = self.http.put(f"{self.api}/{kind}", content=content, params=parameters)
        assert answer.status_code == 200
        return answer.json()

    def post(self, action, **fields):
        return html.unescape(self.http.post(f"{self.own}/{action}", data={"here": f"{self.own}/files", **fields}).text)

    def page(self, path="/files", **parameters):
        answer = self.http.get(self.own + path, params=parameters)
        assert answer.status_code == 200
        return html.unescape(answer.text)

    def names(self, **parameters):
        return re.findall(r'/file\?name=[^"&]+">([^<]+)', self.page(**parameters))

    def map(self, name, choices, **parameters):
        page = self.page("/file", name=name, **parameters)
        fields = dict(re.findall(r'name="(place|was|here)" value="([^"]*)"', page))
        return self.post(re.search(r"file/columns[^\"]+", page)[0], **fields, **choices)

    def screen(self):
        self.http.post(f"{self.api}/screen")
        return ended_job(self.app, self.http, self.own)

    def cells(self, column="route"):
        return {cell["cell_id"]: cell[column] for cell in self.http.get(f"{self.api}/cells").json()["cells"]}

    @property
    def files(self):
        return self.http.get(self.api).json()["files"]

    @property
    def is_stale(self):
        return "<strong>Stale." in self.page()


@pytest.fixture(scope="module")
def stocked_workspace(served, tmp_path_factory):
    """In place of the usual one of `shop`: one screened lot of three cells."""
    shop = Shop(*served, tmp_path_factory.mktemp("files") / "workspace")
    (lot := Lot(shop, shop.new_lot("screened"))).upload({"cells.csv": CELLS})
    assert lot.screen()["state"] == "done"
    shop.app.state.jobs.stop()
    return shop.workspace


@pytest.fixture
def new_lot(shop):
    return lambda name="lot": Lot(shop, shop.new_lot(name))


@pytest.fixture
def screened(shop):
    return Lot(shop, "/lots/1")


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    cellsift.simulate("pulse", cells=12).write(folder := tmp_path_factory.mktemp("simulated") / "out")
    paths = sorted(path for path in folder.rglob("*.*") if not path.name.startswith("."))
    return {f"sim/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in paths}


def test_the_list_has_problems_first_and_then_natural_order(new_lot):
    lot = new_lot()
    lot.upload({f"{n}.csv": f"cell_id,capacity_ah,Shelf\nc{n},2,4\n" for n in range(60)} | {"z.txt": "hello"})
    assert lot.names()[:13] == ["z.txt", *(f"{n}.csv" for n in range(12))]
    assert lot.names(files_from=50) == lot.names(files_from=999) == [f"{n}.csv" for n in range(49, 60)]
    assert lot.names(file="9.C") == [f"{n}.csv" for n in range(9, 60, 10)]
    assert "60 files with capacities or voltages" in lot.page()


def test_names_that_differ_only_in_case(new_lot):
    """They are one file on Windows, and two on Linux. Either way, the list has each file once."""
    lot = new_lot()
    lot.upload({"logs/a.csv": CELLS})
    lot.upload({"Logs/A.CSV": CELLS, "Logs/b.csv": CELLS})
    stored = lot.folder / "files"
    assert sorted(lot.names()) == sorted(path.relative_to(stored).as_posix() for path in stored.glob("*/*"))


def test_a_download_has_its_type_whatever_the_registry_says(screened, monkeypatch, tmp_path):
    mimetypes.init()
    monkeypatch.setitem(mimetypes.types_map, ".csv", "application/vnd.ms-excel")
    create_app(tmp_path / "other")  # as a server starts
    answer = screened.http.get(f"{screened.api}/download/results/cells.csv")
    assert answer.headers["content-type"].startswith("text/csv")
    for name, kind in (("forms.js", "text/javascript"), ("app.css", "text/css"), ("report.css", "text/css")):
        assert screened.http.get(f"/static/{name}").headers["content-type"].startswith(kind)


def test_one_bad_file_costs_no_other(new_lot):
    lot = new_lot()
    outcomes = lot.upload({"../x.csv": CELLS, "a": CELLS, "a/b.csv": CELLS, "empty.csv": ""})
    assert outcomes == {"../x.csv": "refused", "a": "stored", "a/b.csv": "refused", "empty.csv": "stored"}
    assert lot.upload({"a/b.csv": CELLS}) == {"a/b.csv": "refused"}


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # Starlette leaves a cut part's file to the garbage collector
def test_a_broken_batch_stores_nothing(new_lot):
    lot, headers = new_lot(), {"content-type": "multipart/form-data; boundary=b"}
    file = '--b\r\nContent-Disposition: form-data; name="file"; filename="file"\r\n\r\nxy\r\n'
    name = '--b\r\nContent-Disposition: form-data; name="name"\r\n\r\na.csv\r\n'
    end = '--b\r\nContent-Disposition: form-data; name="end"\r\n\r\n\r\n--b--\r\n'

    def status(body):
        return lot.http.put(f"{lot.api}/files?batch=true", content=body, headers=headers).status_code

    for body in ("", "xy", file[:-3], file + end, name + end, file + name[:-4], file + name + file[:-3]):
        assert (status(body), lot.names()) == (400, []), body
    assert (status(file + name + end), lot.names()) == (200, ["a.csv"])
    gc.collect()


def test_a_form_may_have_many_fields_and_a_long_one(new_lot):
    """The form parser's own limits are 1,000 fields of 1 MB."""
    fields = {"name": "New", "pasted": "x" * (2 << 20)} | {f"field-{number}": "" for number in range(1100)}
    assert "The lot is renamed." in new_lot().post("rename", **fields)


def test_uploads_may_be_larger_than_forms_but_not_from_other_sites(new_lot):
    lot, large = new_lot(), b"\x01" * (9 << 20)
    assert lot.put("model-file", large, name="m.cellsift")["code"]
    assert lot.http.post(f"{lot.own}/files/remove", content=large).status_code == 413
    assert lot.http.put(f"{lot.api}/files?batch=true", headers={"origin": "http://other.example"}).status_code == 403


def test_an_upload_that_changes_nothing_leaves_the_results_current(screened):
    def upload():
        screened.upload({"cells.csv": CELLS})
        screened.http.put(f"{screened.api}/files?name=cells.csv", content=CELLS)
        screened.put("intake", "cell_id,notes\na,fine\n", name="in.csv")
        screened.put("capacity-table", "cell_id,capacity_ah\na,1.9\n", name="c.csv")

    upload()
    screened.screen()
    upload()
    screened.upload({"Thumbs.db": "x"})
    assert not screened.is_stale


def test_a_changed_file_is_offered_and_no_version_is_lost(screened):
    second, third = CELLS.replace("1.9", "1.8"), CELLS.replace("1.9", "1.7")
    assert screened.upload({"cells.csv": second}) == {"cells.csv": "offered"}
    assert "came again with other content" in screened.page() and not screened.is_stale
    assert "came again" not in screened.post("files/offers", answer="keep")
    screened.upload({"cells.csv": third})
    assert "came again" not in screened.post("files/offers", answer="replace", name="cells.csv")
    assert screened.is_stale and (screened.folder / "files" / "cells.csv").read_text() == third
    assert {path.read_text() for path in (screened.folder / "removed").rglob("*.csv")} == {CELLS, second}


def test_replacing_and_removing(new_lot):
    lot = new_lot()
    lot.upload({"a/1.csv": CELLS, "a/b/2.csv": CELLS, "ab/3.csv": CELLS, "ab/4.csv": "x", "ab/5.csv": "y"})
    assert lot.put("files", "z", name="3.csv", replaces="ab/4.csv")["code"] == "name-taken"
    assert lot.put("files", CELLS, name="6.csv", replaces="ab/4.csv")["file"] == "ab/6.csv"
    lot.post("files/remove", folder="a")
    assert "changed meanwhile" in lot.post("files/remove", not_used="1")
    lot.post("files/remove", not_used=re.search(r'name="not_used" value="(\d+)', lot.page())[1])
    assert lot.names() == ["ab/3.csv", "ab/6.csv"]


def test_a_duplicate_is_skipped_only_while_its_original_is_there(screened):
    screened.upload({"cells copy.csv": CELLS, "other.txt": "x"})
    screened.screen()
    screened.post("files/remove", name="other.txt")
    assert "duplicate of cells.csv" in screened.files["skipped"][0]["reason"]
    screened.post("files/remove", name="cells.csv")
    assert screened.files["skipped"] == []


@pytest.mark.parametrize("order", [1, -1])
def test_a_simulated_folder_in_any_order(new_lot, simulated, order):
    lot = new_lot()
    for name in sorted(simulated, key=lambda name: name.endswith(SUMMARY))[::order]:
        lot.http.put(f"{lot.api}/files", params={"name": name}, content=simulated[name])
    assert lot.files["recognised"] == {"pulse tests": 12}
    assert [file["file"] for file in lot.files["skipped"]] == ["sim/reference.csv", "sim/summary.json", "sim/truth.csv"]
    assert "<strong>Simulated." in lot.page()
    assert "Saved the capacities of 6 cells" in lot.post("files/use", name="sim/reference.csv", **{"as": "capacities"})
    assert "<strong>Simulated." not in lot.post("files/remove", folder="sim")


def test_every_intake_list_counts_at_once_and_its_flags_outlast_it(screened):
    for cell in "ab":
        screened.http.put(f"{screened.api}/intake", content=f"cell_id,notes,Shelf\n{cell},swollen,4\n")
    assert screened.http.get(screened.api).json()["intake"] == ["upload (2).csv", "upload.csv"]
    assert screened.cells() == {"a": "quarantine", "b": "quarantine", "c": "reuse"}
    assert "stay until you clear them" in screened.post("intake/remove", name="upload.csv")
    screened.screen()
    assert screened.cells() == {"a": "quarantine", "b": "quarantine", "c": "reuse"}


def test_an_intake_list_that_is_not_understood_stops_the_screening_until_it_is_mapped(screened):
    screened.put("intake", "Kennung;Q7\na;ja\nb;nein\n", name="in.csv")
    assert "cannot be screened" in screened.page()
    assert "in.csv" in screened.screen()["error"]
    screened.map("in.csv", {"meaning-1": "cell_id", "meaning-2": "damaged"}, intake=1)
    assert screened.cells() == {"a": "quarantine", "b": "reuse", "c": "reuse"}
    assert screened.screen()["state"] == "done"


def test_a_meaning_holds_for_its_own_layout_only(screened, new_lot):
    screened.put("intake", "cell_id,Look\na,burnt\n", name="1.csv")
    screened.map("1.csv", {"meaning-2": "ignore"}, intake=1)
    later = new_lot("later")
    later.upload({"cells.csv": "cell_id,capacity_ah,nominal_ah\nd,2,2\ne,2,2\n"})
    later.put("intake", "cell_id,Look\nd,burnt\n", name="1.csv")
    later.put("intake", "cell_id,Look,Shelf\ne,burnt,1\n", name="2.csv")
    later.screen()
    assert later.cells() == {"d": "reuse", "e": "quarantine"}


def test_a_layout_is_remembered_changed_and_forgotten(screened, new_lot):
    first, second = new_lot("first"), new_lot("second")
    first.upload({"odd.csv": ODD, "other.csv": ODD.replace("Regal", "Fach")})
    second.upload({"titled.csv": "Lieferung 7\n\n" + ODD.replace(";", "\t")})
    assert "2 files, in second" in first.map("odd.csv", ODD_COLUMNS)
    assert [file["file"] for file in first.files["skipped"]] == ["other.csv"]
    second.screen()
    assert second.cells("capacity_ah") == {"a": 1.9, "b": 1.8}
    assert second.http.get(second.api).json()["results"]["settings"]["read"]["layouts"][0]["units"] == {
        "capacity_ah": "mAh"
    }
    assert "Nothing was changed" in first.map("odd.csv", ODD_COLUMNS) and not second.is_stale
    first.map("odd.csv", ODD_COLUMNS | {"meaning-4": "ignore"})
    assert second.is_stale and not screened.is_stale
    first.map("odd.csv", {"forget": "yes"})
    assert second.files["recognised"] == {}


@pytest.mark.parametrize(
    ("choices", "said"),
    [
        ({"unit-2": "V"}, "cannot be in V"),
        ({"meaning-3": "capacity_ah"}, "same meaning as column 2"),
        ({"meaning-4": "frequency_hz"}, "another kind of table"),
        ({"unit-4": "V"}, "what “Regal” means"),
    ],
)
def test_choices_that_do_not_fit_are_refused_and_kept(new_lot, choices, said):
    lot = new_lot()
    lot.upload({"odd.csv": ODD})
    page = lot.map("odd.csv", ODD_COLUMNS | choices)
    assert said in page and 'value="cell_id" selected' in page and lot.files["recognised"] == {}


@pytest.mark.parametrize("header", ["Rig 4\nK1,K2,K3,K4\n", ""])
def test_a_log_is_mapped_with_its_units_and_sign(new_lot, header):
    rows = "".join(f"{minute},{2000 * (0 < minute < 62)},{4200 - 20 * min(minute, 61)},7\n" for minute in range(64))
    lot, other = new_lot(), new_lot("other")
    lot.upload({"log.csv": header + rows})
    other.upload({"log.csv": header + rows})
    meanings = {"meaning-1": "time_s", "meaning-2": "current_a", "meaning-3": "voltage_v"}
    units = {"unit-1": "min", "unit-2": "mA", "unit-3": "mV"}
    page = lot.map("log.csv", meanings | units | {"sign": "discharge-positive"})
    assert "over 3,780 s, from -2 to 0 A, from 2.98 to 4.2 V" in page
    assert ("over 3,780 s" in other.page("/file", name="log.csv")) == bool(header)


def test_the_header_is_found_above_rows_that_begin_with_a_tab(new_lot):
    lot = new_lot()
    lot.upload({"a.csv": "Kennung,Inhalt,Soll\n" + "\ta,1,2\n" * 5})
    assert "Meaning of Inhalt" in lot.page("/file", name="a.csv")


@pytest.mark.parametrize(
    "content", [b"", b"\x00\x01\xff" * 99, b"PK\x03\x04cut", b"one\nword\n", b"\n\n,,\n", b"1,2\n"]
)
def test_any_file_has_a_page(new_lot, content):
    lot = new_lot()
    lot.upload({"a & b#.csv": content})
    lot.put("intake", content, name="in.csv")
    assert "Columns" in lot.page("/file", name="a & b#.csv", header="9-9")
    assert "Columns" in lot.page("/file", name="in.csv", intake=1)
    assert lot.http.get(f"{lot.own}/file", params={"name": "../../../workspace.sqlite"}).status_code == 404


@pytest.mark.parametrize("header", ["Time (s),Current (A),Max A1,Max A2,Max A3,Max A4,Max A9\n", ""])
def test_a_bms_log_is_mapped_by_one_of_its_cells(new_lot, header):
    rows = "".join(f"{60 * n},5,{3500 + n},{3510 + n},{3520 + n},{3490 + n},25\n" for n in range(64))
    (lot := new_lot()).upload({"bms.csv": header + rows})
    choices = {"meaning-1": "time_s", "meaning-2": "current_a", "meaning-3": "cell-voltage", "unit-3": "mV"}
    choices |= {} if header else {"meaning-7": "ignore"}  # without names, it may be a cell with a faulty sensor
    page = lot.map("bms.csv", choices)
    assert "4 columns became" in page and ("Max A3, Max A4<" if header else "column 5, column 6<") in page
    assert "is one cell of a pack" in lot.map("bms.csv", choices | {"meaning-4": "voltage_v"})
    assert "3 columns became" in lot.map("bms.csv", choices | {"meaning-4": "ignore"})

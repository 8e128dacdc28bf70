"""No file takes down a run: it is read, or skipped by name."""

import gzip
import io
import mmap
import re
import struct
import weakref
import zipfile
from types import SimpleNamespace

import polars as pl
import pytest
import xlsxwriter

import cellsift
from cellsift.core.settings import ReadOptions
from cellsift.io import reading
from cellsift.io.discovery import find_inputs
from cellsift.io.loading import load
from cellsift.io.tables.table_format import TableFormat
from cellsift.lot.reduction import observations_of, reduce_records
from cellsift.parallel.runner import LocalRunner

from helpers import read, write

GOOD = "cell_id,capacity_ah\ngood,2.5\n"
LOG = b"time_s,current_a,voltage_v\n"


def zipped(parts):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return buffer.getvalue()


def workbook(strays, old=b"^", new=b""):
    """Two cells and some strays, with a replacement made in the XML."""
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([("cell_id", "capacity_ah"), ("a", 8), ("b", 7)]):
            sheet.write_row(number, 0, row)
        for place in strays:
            sheet.write(place, "solver")
    with zipfile.ZipFile(buffer) as archive:
        return zipped({name: re.sub(old, new, archive.read(name)) for name in archive.namelist()})


def spreadsheet(gap_rows, gap_columns):
    """The same as an .ods, with one stray."""
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    row = "<table:table-row>{}</table:table-row>".format
    rows = "".join(row(cell(a) + cell(b)) for a, b in [("cell_id", "capacity_ah"), ("a", 8), ("b", 7)])
    if gap_rows:
        rows += f'<table:table-row table:number-rows-repeated="{gap_rows}"><table:table-cell/></table:table-row>'
        rows += row(f'<table:table-cell table:number-columns-repeated="{gap_columns}"/>' + cell("x"))
    content = f'<office:document-content><table:table table:name="s">{rows}</table:table></office:document-content>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def beside_a_good_file(folder, name, content):
    write(folder, GOOD, "good.csv")
    (folder / name).write_bytes(content)
    return load(find_inputs(folder), reduce_records, ReadOptions(), LocalRunner(1))


def ids_in(loaded):
    return set(observations_of(loaded).table()["cell_id"])


def why_skipped(folder, name, content):
    result = beside_a_good_file(folder, name, content)
    assert (ids_in(result), [entry.file for entry in result.skipped]) == ({"good"}, [name])
    return result.skipped[0].reason.code


@pytest.mark.parametrize(
    ("stray", "dimension"),
    [("XFD1048576", rb"\g<0>"), ("XFD900", b'<dimension ref="A1:B3"/>'), ("ZZ9999", b"")],
)
def test_a_stray_cell_is_named_and_the_table_read(tmp_path, stray, dimension):
    (table,) = read(write(tmp_path, workbook([stray], b"<dimension[^>]*>", dimension), "x.xlsx"))
    assert table.known.rows() == [("a", 8), ("b", 7)]
    assert [warning.facts["places"] for warning in table.reading.warnings if warning.code == "stray-cells"] == [[stray]]


def test_a_far_cell_in_a_cells_row_is_read_or_else_asked_about(tmp_path):
    (table,) = read(write(tmp_path, workbook(["A5000", "FZ2"]), "x.xlsx"))
    assert (table.known["cell_id"].to_list(), table.other.row(0)) == (["a", "b", "solver"], ("solver",))
    (table,) = read(write(tmp_path, workbook(["XFD3", "XFD1048576"]), "y.xlsx"))
    assert table.asides.filter(kind="unread")["line"].to_list() == [3]


def test_many_far_cells_may_be_a_table_and_are_not_dropped(tmp_path):
    assert why_skipped(tmp_path, "x.xlsx", workbook(f"XFD{1_000_000 + i}" for i in range(200))) == "sheet-too-large"


def test_other_workbooks_are_tried_first(tmp_path):
    assert why_skipped(tmp_path, "x.ods", spreadsheet(60_000, 1000)) == "sheet-too-large"
    assert ids_in(beside_a_good_file(tmp_path, "x.ods", spreadsheet(0, 0))) == {"a", "b", "good"}


def test_a_parquet_file_of_too_many_rows(tmp_path):
    pl.select(time_s=pl.repeat(True, 20_000_000)).write_parquet(buffer := io.BytesIO(), row_group_size=20_000_000)
    assert why_skipped(tmp_path, "x.parquet", buffer.getvalue()) == "unpacks-too-large"


def test_a_matlab_file_that_crashes_scipy(tmp_path):
    from scipy.io import savemat

    savemat(buffer := io.BytesIO(), {"a": [[1.0] * 3] * 3})
    damaged = buffer.getvalue().replace(struct.pack("<II", 9, 72), struct.pack("<II", 0, 72))  # the numbers' type
    assert why_skipped(tmp_path, "x.mat", damaged) == "matlab-unreadable"


def test_a_damaged_gzip_file_once_fastnda_has_replaced_zlib(tmp_path):
    import fastnda.ndax  # noqa: F401

    assert why_skipped(tmp_path, "x.gz", gzip.compress(LOG)[:10] + b"\xff" * 40) == "damaged-file"


def test_a_gzip_bomb_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    (path := tmp_path / "x.gz").write_bytes(gzip.compress(LOG + b"0,0,3.6\n" * 3_000_000))
    monkeypatch.setattr(reading, "all_readers", None)
    with pytest.raises(cellsift.InputError, match="300 times its own size"):
        list(reading.read_file(path, ReadOptions()))


@pytest.mark.parametrize(
    ("failure", "code"),
    [
        (MemoryError, "out-of-memory"),
        (ZeroDivisionError, "reading-failed"),
        (type("PanicException", (BaseException,), {}), "reading-failed"),
    ],
)
def test_any_failure_costs_only_its_file(tmp_path, monkeypatch, failure, code):
    sound = TableFormat.read

    def failing(self, source, context):
        if source.path.name == "x.csv":
            raise failure
        return sound(self, source, context)

    monkeypatch.setattr(TableFormat, "read", failing)
    assert why_skipped(tmp_path, "x.csv", LOG) == code


def nda(version):
    """A rest of 100 records, in the layout of versions 3 and 4."""
    rows = (struct.pack("<BIIBBIii20x", 85, i + 1, 1, 1, 4, 600 * i, 37000, 0) for i in range(100))
    header = struct.pack("<6s8xBxI44xII", b"NEWARE", version, 100, 4096, 4300).ljust(126, b"\0")
    return (header + struct.pack("<i", 10)).ljust(4096, b"\0") + b"".join(rows)


def test_doubts_about_a_neware_file_reach_the_results_and_the_cache(tmp_path, monkeypatch):
    def doubts(name, content):
        (tmp_path / name).write_bytes(content)
        warnings = cellsift.screen(tmp_path / name, jobs=1).warnings
        return {warning.code: warning for warning in warnings if warning.code.startswith("neware")}

    monkeypatch.setattr("fastnda.nda._CONFIRMED_NDA_VERSIONS", {3})
    assert doubts("whole.nda", nda(3)) == {}
    for _ in range(2):
        assert doubts("cut.nda", nda(3)[:-2150])["neware-cut-off"].facts["share_pct"] == 50
        assert "results may be incorrect" in doubts("new.nda", nda(4))["neware-unverified"]
        monkeypatch.setattr("fastnda.read", None)


@pytest.mark.parametrize("name", ["a.nda", "A.NDA", "a.dat"])
@pytest.mark.parametrize("version", [3, 99], ids=["sound", "unreadable"])
def test_a_neware_file_is_let_go_once_it_is_read(tmp_path, monkeypatch, name, version):
    """Windows neither moves nor deletes a file while it is mapped into memory."""
    maps, real = [], mmap.mmap

    def noted(*arguments, **options):
        maps.append(weakref.ref(new := real(*arguments, **options)))
        return new

    monkeypatch.setattr("fastnda.nda.mmap", SimpleNamespace(mmap=noted, ACCESS_READ=mmap.ACCESS_READ))
    (tmp_path / name).write_bytes(nda(version))
    if version == 3:
        assert cellsift.convert(tmp_path / name).table.height == 100
    else:
        with pytest.raises(cellsift.InputError) as refusal:
            cellsift.convert(tmp_path / name)
        assert refusal.value.code == "neware-unreadable"
    assert [reference() for reference in maps] == [None]
    (tmp_path / name).unlink()

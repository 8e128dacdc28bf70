"""Words outside a table's columns reach the cells that they are about, and ordinary ones ask nothing."""

import io
import struct
import zipfile
import zlib

import numpy as np
import openpyxl
import pytest
import xlsxwriter

import cellsift
from cellsift.cells.asides import remark_in_id

from helpers import read, write

HEADER = ["Cell ID", "Capacity (mAh)"]


def rows_of(*numbers):
    return [[f"C{number:03}", 2300 + number] for number in numbers]


def text_of(*parts):
    return "".join(f"{part}\n" if isinstance(part, str) else f"C{part:03},23{part:02}\n" for part in parts)


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def screened(path):
    return cellsift.screen(path, chemistry="nmc", nominal="2600mAh", jobs=1)


def not_reused(result):
    routes = result.cells.select("cell_id", "route").rows()
    return {cell_id: route for cell_id, route in routes if route != "reuse"}


def test_other_sheets_and_their_names_reach_their_cells(tmp_path):
    sheets = {
        "Cells": [HEADER, *rows_of(*range(1, 13))],
        "Sheet2": [["Cell ID", "Why"], ["C001", "leaking"], ["c2", "swollen"]],
        "Inspection": [["Cell ID", "Notes"], ["C003", "dented"], ["C012", "ok"]],
        "Rejects": [["Cell ID"], ["C004"]],
        "Scrap": [HEADER, *rows_of(5)],
        "Sheet3": [[*HEADER, "Notes"], [*rows_of(6)[0], "swollen"]],
        "Diary": [["Cells 7 and 8 got hot"], ["Mark swollen cells in red"]],
        "Damaged": [[9]],
        "Do not use": [HEADER, *rows_of(13)],
        "Ausgemustert": [HEADER, *rows_of(14)],
        "Sold": [HEADER, *rows_of(15)],
        "LFP": [HEADER, *rows_of(16)],
        "Batch 7": [HEADER, *rows_of(17)],
        "March": [HEADER, *rows_of(18)],
        "About": [["Battery", "Laptop"], ["Tested by", "Ann"]],
    }
    result = screened(workbook(tmp_path / "lot.xlsx", sheets))
    unfit = dict.fromkeys(["c2", *(row[0] for row in rows_of(*range(1, 9), 13))], "quarantine")
    assert not_reused(result) == unfit | {"C009": "hold", "C014": "hold"}
    assert result.cells.drop_nulls("availability")["cell_id"].to_list() == ["C015"]
    assert result.cells.filter(chemistry="lfp")["cell_id"].to_list() == ["C016"]


def test_words_around_and_between_the_rows_reach_their_cells(tmp_path):
    above = "Cells 1 to 3 leak", "Capacity test of cells 1-16", "", ",".join(HEADER), 1, 2, 3
    beside = "C004,2304,swollen", "C005,2305,,,leaking", 6, ",,dented", 7, "C008 swollen,2308", 9, "C010"
    below = "", "Do not use", "since 2026", ",".join(HEADER), 11, 12, "Box 2", 13, 14, 15, 16, "", "C014 and 15 got hot"
    result = screened(write(tmp_path, text_of(*above, *beside, *below), "lot.csv"))
    unfit = dict.fromkeys((row[0] for row in rows_of(1, 2, 3, 4, 5, 6, 11, 12, 14, 15)), "quarantine")
    assert not_reused(result) == unfit | dict.fromkeys(("C008 swollen", "C013", "C016"), "hold") | {"C010": "retest"}


def test_a_hazard_over_a_whole_table_asks_and_an_ordinary_title_does_not(tmp_path):
    header = ",".join(HEADER)
    write(tmp_path, text_of("All of these were flooded", header, 1, 2), "a.csv")
    write(tmp_path, text_of(header, 3), "Defekt.csv")
    write(tmp_path, text_of("Laptop cells of batch 4", header, "C004,2304,,Average", 5, "", "Tested by Ann"), "b.csv")
    result = screened(tmp_path)
    assert not_reused(result) == dict.fromkeys(("C001", "C002", "C003"), "hold")
    answers = result.questions.with_columns(answer=result.questions["choices"].str.extract("(harmless)"))
    assert not not_reused(cellsift.screen(tmp_path, nominal="2600mAh", jobs=1, answers=answers))


def test_comments_and_struck_hidden_and_merged_rows_count(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "lot.xlsx") as book:
        sheet = book.add_worksheet()
        for line, row in enumerate([[*HEADER, "Notes"], *rows_of(*range(1, 10))], 3):
            sheet.write_row(f"B{line}", row, book.add_format({"font_strikeout": row[0] == "C002", "bold": True}))
        sheet.write_comment("C3", "measured at 1 A")
        sheet.write_comment("C4", "swollen, do not use")
        sheet.set_row(5, options={"hidden": True})
        sheet.merge_range("D8:D10", "leaking")
        sheet.write_comment("B12", "Tom:\nok", {"author": "Tom"})
    unfit = dict.fromkeys(("C001", "C005", "C006", "C007"), "quarantine")
    assert not_reused(screened(path)) == unfit | {"C002": "hold", "C003": "hold"}


def test_text_boxes_partly_struck_text_and_the_comments_on_other_sheets_count(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "lot.xlsx") as book:
        sheet, other = book.add_worksheet(), book.add_worksheet()
        for line, row in enumerate([[*HEADER, "Notes"], *rows_of(*range(1, 7))]):
            sheet.write_row(line, 0, row)
        sheet.insert_textbox("F2", "Tested by Ann")
        sheet.write_rich_string("C2", "o", book.add_format({"font_strikeout": True}), "k")
        sheet.write_rich_string("C3", "o", book.add_format({"bold": True}), "k")
        sheet.conditional_format("B2:B7", {"type": "3_color_scale"})
        other.write_row("A3", ["C003"])
        other.write_comment("A3", "swollen")
        book.add_worksheet().insert_textbox("A1", "C004\nleaks")
    assert not_reused(screened(path)) == {"C001": "hold", "C003": "quarantine", "C004": "quarantine"}


def coloured(path, formats, columns="AB"):
    """Twelve cells under a blue header. `formats` has the format of some cells' rows."""
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", HEADER, book.add_format({"bg_color": "blue"}))
        for number, row in enumerate(rows_of(*range(1, 13)), 1):
            sheet.write_row(number, 0, row)
            for column in columns if number in formats else "":
                value = dict(zip("AB", row, strict=True)).get(column)
                sheet.write(f"{column}{number + 1}", value, book.add_format(formats[number]))
    return path


RED = {"bg_color": "red"}


@pytest.mark.parametrize(
    ("formats", "columns", "held"),
    [
        ({2: RED, 7: {"font_color": "red"}, 8: {"font_color": "black", "bg_color": "white"}}, "AB", [2, 7]),
        ({3: RED}, "C", [3]),
        (dict.fromkeys(range(2, 13), RED), "A", range(1, 13)),
        (dict.fromkeys(range(1, 13), RED), "B", []),
        (dict.fromkeys(range(1, 13, 2), RED), "AB", []),
    ],
    ids=["rows", "beside", "all but one", "a column", "bands"],
)
def test_a_colour_that_sets_rows_apart_is_a_question(tmp_path, formats, columns, held):
    result = screened(coloured(tmp_path / "lot.xlsx", formats, columns))
    assert not_reused(result) == {row[0]: "hold" for row in rows_of(*held)}


def picture():
    """A PNG of one grey dot."""
    chunks = b"IHDR" + struct.pack(">2I5B", 1, 1, 8, 0, 0, 0, 0), b"IDAT" + zlib.compress(b"\0\x80"), b"IEND"
    png = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return {"image_data": io.BytesIO(b"\x89PNG\r\n\x1a\n" + png)}


def test_pictures_and_conditional_formats_ask_about_the_rows_that_they_mark(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "lot.xlsx") as book:
        sheet, rack, red = book.add_worksheet(), book.add_worksheet(), book.add_format(RED)
        for line, row in enumerate([HEADER, *rows_of(*range(1, 13))], 3):
            sheet.write_row(f"B{line}", row)
        sheet.insert_image("A1", "logo.png", picture() | {"y_scale": 90})
        sheet.insert_image("E5", "photo.png", picture())
        sheet.embed_image("D6", "photo.png", picture())
        sheet.insert_textbox("F7", "X", {"height": 10})
        (chart := book.add_chart({"type": "line"})).add_series({"values": "=Sheet1!$C$4:$C$15"})
        sheet.insert_chart("H4", chart)
        for place, rule in [
            ("C4:C99", {"type": "cell", "criteria": "between", "minimum": 2305, "maximum": 2305.5}),
            ("B4:B99", {"type": "text", "criteria": "containing", "value": "c006"}),
            ("A10:C10", {"type": "formula", "criteria": "=$Z$1>0"}),
            ("C4:C99", {"type": "cell", "criteria": "<", "value": 2000}),
            ("C4:C99", {"type": "cell", "criteria": ">", "value": 2000}),
            ("C4:C99", {"type": "data_bar", "data_bar_2010": True}),
            ("C4:C99", {"type": "icon_set", "icon_style": "3_arrows"}),
            ("B4:C99", {"type": "formula", "criteria": "=MOD(ROW(),2)=0"}),
        ]:
            sheet.conditional_format(place, rule | {"format": red})
        rack.write_column("A1", ["C009", "C010"])
        rack.write("A3", "C008", red)
    assert not_reused(screened(path)) == {row[0]: "hold" for row in rows_of(*range(2, 9))}


def test_the_colours_of_the_routes_in_a_result_ask_nothing(tmp_path):
    screened(write(tmp_path, text_of(",".join(HEADER), 1, 2, "C003,900"))).write(tmp_path / "out")
    assert read(tmp_path / "out" / "cells.xlsx")[0].asides.filter(kind="unread").is_empty()


def test_a_note_counts_however_far_beyond_the_table_it_stands(tmp_path):
    text = text_of(",".join(HEADER), 1, *[""] * 400, "C002,2302" + "," * 40 + "swollen")
    assert not_reused(screened(write(tmp_path, text))) == {"C002": "quarantine"}


def test_the_marks_in_an_xls_file(tmp_path):
    import xlwt

    styles = {2: "pattern: pattern solid, fore_colour red", 3: "font: colour red", 4: "font: struck_out on"}
    sheet = (book := xlwt.Workbook()).add_sheet("Cells")
    for number, row in enumerate([HEADER, *rows_of(*range(1, 8))]):
        for column, value in enumerate(row, 1):
            sheet.write(number + 1, column, value, xlwt.easyxf(styles.get(number, "font: bold on")))
    sheet.row(6).hidden = True
    book.save(tmp_path / "lot.xls")
    assert not_reused(screened(tmp_path / "lot.xls")) == dict.fromkeys(("C002", "C003", "C004", "C005"), "hold")


def xls_text(kind, words):
    """The records OBJ, TXO and CONTINUE of [MS-XLS] for a comment (25), a text box (6) or a picture (8)."""
    records = [
        (0x5D, struct.pack("<5H16x", 0x15, 18, kind, 1, 0)),
        (0x1B6, struct.pack("<2H6x2H4x", 0x212, 0, len(words), 16)),
        (0x3C, b"\0" + words.encode()),
        (0x3C, struct.pack("<H6xH6x", 0, len(words))),
        *[(0x1C, struct.pack("<5HB3sx", 2, 0, 0, 1, 3, 0, b"Tom"))] * (kind == 25),  # NOTE, on the third row
    ]
    return b"".join(struct.pack("<2H", code, len(data)) + data for code, data in records)


@pytest.mark.parametrize(
    ("kind", "words", "expected"),
    [
        (25, "Tom:\nswollen", {"C002": "quarantine"}),
        (25, "Tom:\nok", {}),
        (8, "", dict.fromkeys(("C001", "C002"), "hold")),
        (6, "swollen", dict.fromkeys(("C001", "C002"), "hold")),
    ],
)
def test_the_comments_and_text_boxes_in_an_xls_file(tmp_path, kind, words, expected):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("Cells")
    for number, row in enumerate([HEADER, *rows_of(1, 2)]):
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    sheet.write_rich_text(3, 0, ["C00", ("3", xlwt.easyfont("struck_out on"))])
    sheet.write(3, 1, 2303)
    records = sheet.get_biff_data
    sheet.get_biff_data = lambda: records()[:-4] + xls_text(kind, words) + records()[-4:]  # before its end
    book.save(tmp_path / "lot.xls")
    assert not_reused(screened(tmp_path / "lot.xls")) == {"C003": "hold"} | expected


def test_the_marks_in_an_ods_file(tmp_path):
    styles = (
        '<style:style style:name="C002"><style:table-cell-properties fo:background-color="#ff0000"/></style:style>'
        '<style:style style:name="C003"><style:text-properties style:text-line-through-style="solid"/></style:style>'
    )
    styles += '<style:style style:name="C007"><style:map style:condition="cell-content()&lt;2"/></style:style>'
    notes = {"C004": "<office:annotation><text:p>swollen</text:p></office:annotation>"}
    notes["C008"] = "<draw:frame><draw:image/></draw:frame>"
    field = (
        '<table:table-cell table:style-name="{0}" office:value-type="string">{1}<text:p>{0}</text:p></table:table-cell>'
    )
    rows = '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
    for row in (HEADER, *rows_of(*range(1, 10))):
        fields = "".join(field.format(value, notes.get(value, "")) for value in row)
        shown = "collapse" if row[0] == "C005" else "visible"
        rows += f'<table:table-row table:visibility="{shown}">{fields}</table:table-row>'
    spaces = " ".join(f'xmlns:{name}="{name}"' for name in ("office", "table", "text", "style", "fo", "draw"))
    with zipfile.ZipFile(path := tmp_path / "lot.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        box = "<table:shapes><draw:text-box><text:p>C006 leaks</text:p></draw:text-box></table:shapes>"
        rows = rows.replace(">C001<", '>C00<text:span text:style-name="C003">1</text:span><')
        table = f'<table:table table:name="s">{box}{rows}</table:table>'
        book.writestr("content.xml", f"<office:document-content {spaces}>{styles}{table}</office:document-content>")
    held = dict.fromkeys(("C001", "C002", "C003", "C005", "C007", "C008"), "hold")
    assert not_reused(screened(path)) == held | {"C004": "quarantine", "C006": "quarantine"}


@pytest.mark.parametrize(
    ("parts", "held"),
    [
        ((1, "Sold", 2, "Box 1", 3, "Box 2", 4), [3, 4]),
        (("Ausgemustert", 1, "Box 2", 2), [1, 2]),
        (("Box 1", 1, "Box 2", 2, "March", 3), []),
        ((1, 2, ",1200", 3), [2]),
        ((1, 2, 3, ",1200"), [3]),
        ((1, 2, 3, ",6906"), []),
        ((1, 2, ",".join(HEADER), 3, "", ",17"), []),
    ],
)
def test_what_stands_between_the_rows_and_was_not_read_is_a_question(tmp_path, parts, held):
    result = screened(write(tmp_path, text_of(",".join(HEADER), *parts), "lot.csv"))
    assert not_reused(result) == {row[0]: "hold" for row in rows_of(*held)}


def test_a_field_that_names_another_rows_cell_holds_that_cell(tmp_path):
    text = text_of(",".join([*HEADER, "Shelf", "Notes"]), "C001,2301,C2,c3 is swollen", 2, 3, 4)
    assert not_reused(screened(write(tmp_path, text))) == {"C001": "quarantine", "C003": "hold"}


@pytest.mark.parametrize(("header", "route"), [("Rejected", "hold"), ("Pack", "reuse")])
def test_a_short_list_of_numbers_beside_the_table_may_name_cells(tmp_path, header, route):
    text = f"ID,Capacity (mAh),,{header}\n1,2300,,3\n2,2300,,\n3,2300,,\n"
    assert screened(write(tmp_path, text)).cells["route"].to_list()[1:] == ["reuse", route]


@pytest.mark.parametrize(
    "text",
    [
        "ID,Capacity (mAh),IR\nA,2300,45\nID,IR,Capacity (mAh)\nB,2300,450\n",
        "ID,Capacity (mAh),IR\nA,2300,45\nID,Capacity (mAh),Max temp\nB,2300,80\n",
        "ID,IR,OCV\nA,45,3.6\nOCV,Cell,IR\n0.4,B,45\n",
        "ID,Capacity (mAh),,Serial,IR\nA,2300,,B,450\nB,2300,,A,45\n",
        "ID,Capacity (mAh),Weight\nA,2300,45\nBatch 2,,IR\nB,2300,450\n",
        "ID,IR,OCV\nA,45,3.6\n\nID,,Max temp\nA,,75\n",
    ],
)
def test_a_second_table_below_or_beside_the_first_is_refused(tmp_path, text):
    with pytest.raises(cellsift.InputError, match="another table begins"):
        cellsift.read(write(tmp_path, text))


def test_letters_that_may_head_a_column_are_ordinary_ids(tmp_path):
    (table,) = cellsift.read(write(tmp_path, "ID,Shelf\nP,Q\nQ,R\nR,top\n"))
    assert table.frame["cell_id"].to_list() == ["P", "Q", "R"]


LOG_HEADER = ["Time (s)", "Current (A)", "Voltage (V)"]


def discharge(hours=2.3):
    """From full to empty at 1 A."""
    return [LOG_HEADER, [0, 0, 4.19], *([36 * hours * i, -1, 4.1 - 1.35 * (i / 100) ** 2] for i in range(1, 101))]


@pytest.mark.parametrize(
    ("others", "held"),
    [
        ({"Sheet3": [["Cell", "Smell"], ["B2", "odd"]]}, ["B2"]),
        ({"Sheet3": [["One of them got hot"]]}, ["lot-A1", "lot-B2"]),
        ({"Sheet3": [[1, 2]] * 500 + [[3, "it got hot"]]}, ["lot-A1", "lot-B2"]),
        ({"Notes": [["riecht komisch"]]}, ["lot-A1", "lot-B2"]),
        ({"Info": [["Operator", "Ann"], ["Date", "3 Nov 2026"]]}, []),
    ],
)
def test_the_other_sheets_in_a_workbook_of_logs(tmp_path, others, held):
    result = screened(workbook(tmp_path / "lot.xlsx", {"A1": discharge(), "B2": discharge(2.4), **others}))
    assert not_reused(result) == dict.fromkeys(held, "hold")


@pytest.mark.parametrize(
    ("mark", "words", "route"),
    [
        ("write_comment", "smells odd", "hold"),
        ("write_comment", "ok", "reuse"),
        ("insert_textbox", "it got hot", "hold"),
        ("insert_textbox", "Tested by Ann", "reuse"),
    ],
)
def test_the_marks_on_a_log(tmp_path, mark, words, route):
    with xlsxwriter.Workbook(path := tmp_path / "c1.xlsx") as book:
        getattr(sheet := book.add_worksheet(), mark)("C50", words)
        for line, row in enumerate(discharge()):
            sheet.write_row(line, 0, row)
    assert screened(path).cells["route"].to_list() == [route]


def test_a_colour_or_a_picture_that_sets_a_part_of_a_log_apart_is_a_question(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "lot.xlsx") as book:
        sheets, red = [book.add_worksheet(name) for name in ("row", "tab", "photo", "plain")], book.add_format(RED)
        for number, sheet in enumerate(sheets):
            for line, row in enumerate(discharge(2.3 + number / 100)):
                sheet.write_row(line, 0, row, red if line == 0 or (sheet.name, line) == ("row", 50) else None)
        sheets[1].set_tab_color("red")
        sheets[2].insert_image("F9", "photo.png", picture())
    assert not_reused(screened(path)) == dict.fromkeys(("lot-row", "lot-tab", "lot-photo"), "hold")


@pytest.mark.parametrize(("coloured_headers", "remarks"), [("D", 1), ("ABCDE", 0)])
def test_a_colour_on_one_cells_column_in_a_log_is_a_question(tmp_path, coloured_headers, remarks):
    with xlsxwriter.Workbook(path := tmp_path / "pack.xlsx") as book:
        sheet, red = book.add_worksheet(), book.add_format(RED)
        for column, header in zip("ABCDE", [*LOG_HEADER[:2], "V1", "V2", "V3"], strict=True):
            sheet.write(f"{column}1", header, red if column in coloured_headers else None)
        for line in range(1, 4):
            sheet.write_row(line, 0, [line, 0, 3.6, 3.6, 3.6])
    assert [kind for kind, _ in read(path)[0].reading.asides] == ["unread"] * remarks


@pytest.mark.parametrize(
    ("header", "value", "route"),
    [
        ("Can", lambda i: 24 + i**2 / 200, "hold"),
        ("", lambda i: 24 + i / 2, "hold"),
        ("Cover temp", lambda i: 24 + i / 2 if i else 0, "hold"),
        ("Aux", lambda i: 75 + 0.9 * i, "hold"),  # in °F
        ("Can", lambda i: 70 - i / 4, "hold"),
        ("Can", lambda i: 66 + i % 2, "hold"),
        ("Can", lambda i: "" if i < 60 else i - 30.5 + i % 2, "hold"),
        ("Seen", lambda i: "it smokes" if i == 70 else "", "hold"),
        ("Temp (C)", lambda i: "swollen" if i == 70 else 24, "hold"),
        ("X", lambda i: "0,,,,,,,,,,,,leaking" if i == 70 else 0, "hold"),
        ("", lambda i: "riecht komisch" if i == 70 else "", "hold"),
        ("Notes", lambda i: "riecht komisch" if i == 70 else "", "hold"),
        ("Notes", lambda i: "ok" if i == 70 else "", "reuse"),
        ("Smoke", lambda i: int(i > 70), "hold"),
        ("Smoke", lambda i: 0, "reuse"),
        ("Smoke alarm enabled", lambda i: 1, "reuse"),
        ("Alarm", lambda i: "\n5000,,,E03" if i == 60 else "", "hold"),  # in a row of its own
        ("Event", lambda i: "\n5000,,,over temp" if i == 60 else "", "hold"),
        ("Temp (C)", lambda i: "24\n5000,,,80" if i == 60 else 24, "hold"),
        ("Alarm", lambda i: "\n" + ",".join([*LOG_HEADER, "Alarm"]) if i == 60 else "", "reuse"),
        ("Tester", lambda i: "Ann", "reuse"),
        ("Temp limit", lambda i: 60, "reuse"),
        ("X", lambda i: 62 - i / 10 if i else 0, "reuse"),
        ("X", lambda i: 96 - 0.9 * i, "reuse"),
        ("Can", lambda i: 24 + i / 10, "reuse"),
        ("Cover temp", lambda i: 24 + i / 10, "reuse"),
        ("Can", lambda i: 85 if i == 40 else 24 + i / 10, "reuse"),
        ("X", lambda i: 20 + i, "reuse"),
        ("X", lambda i: 0.9 * i, "reuse"),
        ("X", lambda i: 100 - 0.9 * i, "reuse"),
        ("X", lambda i: 20 if i < 50 else 70, "reuse"),
        ("SOC", lambda i: 20 + 0.8 * i, "reuse"),
        ("P (W)", lambda i: 40 + i / 5, "reuse"),
        ("MOSFET", lambda i: 24 + i / 2, "reuse"),
    ],
)
def test_an_unknown_column_of_a_log_asks_if_it_may_show_heat_or_damage(tmp_path, header, value, route):
    rows = [[*LOG_HEADER, header], *([*row, value(i)] for i, row in enumerate(discharge()[1:]))]
    text = text_of(*(",".join(map(str, row)) for row in rows))
    assert screened(write(tmp_path, text)).cells["route"].to_list() == [route]


@pytest.mark.parametrize(
    ("first_c", "route"), [([85, 24, 24], "reuse"), ([85, 85, 24], "hold"), ([85, 85, 84], "quarantine")]
)
def test_a_sensors_power_on_value_is_a_doubt_and_no_fact(tmp_path, first_c, route):
    rows = [f"{second - 3},0,4.19,{value}" for second, value in enumerate(first_c)]
    rows += [f"{t},{a},{v},{max(24, first_c[-1] - i)}" for i, (t, a, v) in enumerate(discharge()[1:])]
    text = text_of("Time (s),Iout (A),Vbat,Temp (C)", *rows)
    assert screened(write(tmp_path, text)).cells["route"].to_list() == [route]


@pytest.mark.parametrize(
    ("above", "below", "route"),
    [
        ("Laptop cell, tested by Ann", "End of test", "reuse"),
        ("Swollen after the test", "", "hold"),
        ("", "it got hot", "hold"),
        ("", "Time (s),Voltage (V),Current (A)\n8400,0.4,0", "hold"),
    ],
)
def test_the_words_around_a_log(tmp_path, above, below, route):
    text = text_of(above, *(",".join(map(str, row)) for row in discharge()), below)
    assert screened(write(tmp_path, text)).cells["route"].to_list() == [route]


@pytest.mark.parametrize(
    ("cell_id", "remark"),
    [("C007_DO_NOT_USE", "DO_NOT_USE"), ("C5 (hot)", "hot)"), ("C007_discharge", None), ("RUST-007", None)],
)
def test_only_a_warning_after_its_number_counts_in_an_id(cell_id, remark):
    assert remark_in_id(cell_id) == remark


def stopped(*inputs):
    cells = cellsift.screen(list(inputs), nominal=2.6, chemistry="nmc").cells
    return {cell_id: route for cell_id, route in cells["cell_id", "route"].rows() if route != "reuse"}


@pytest.mark.parametrize("header", ["Tested mAh", "Test 1 (mAh)", "Remaining capacity", "Capacity @1A (mAh)"])
def test_a_capacity_by_another_name(tmp_path, header):
    assert stopped(write(tmp_path, f"ID,{header}\nC1,2300\nC2,900\n")) == {"C2": "recycle"}


@pytest.mark.parametrize(
    ("row", "expected"), [("retest,1100", {"C002": "hold"}), ("Std dev,17\nTotal Wh,136\nNumber of cells,3", {})]
)
def test_a_row_that_names_no_cell_is_none(tmp_path, row, expected):
    assert stopped(write(tmp_path, text_of(",".join(HEADER), 1, 2, row))) == expected


def test_models_are_not_taken_for_ids(tmp_path):
    rows = "".join(f"{i},{'LG B4' if i % 2 else 'Samsung 26F'},2300\n" for i in range(6))
    with pytest.raises(cellsift.InputError, match="both 'Cell' and '#' could be cell_id"):
        stopped(write(tmp_path, "#,Cell,mAh\n" + rows))


@pytest.mark.parametrize(
    ("name", "text", "held"),
    [
        ("retest.csv", "ID,mAh\nC001,1100\nC002,dead\n", {"C001", "C002"}),
        ("long.csv", "ID,mAh\n" + "".join(f"D{i},2300\n" for i in range(500)) + "C002,dead\n", {"C002"}),
        ("heat.csv", "Time (s),Which,Temp\n0,C004,70\n", {"C004"}),
        ("c3.csv", "Time (s),Temp\n0,70\n", {"C003"}),
    ],
    ids=["listed", "far down", "under any header", "by name"],
)
def test_a_skipped_file_holds_the_cells_that_it_names(tmp_path, name, text, held):
    lot = write(tmp_path, text_of(",".join(HEADER), 1, 2, 3, 4), "lot.csv")
    assert stopped(lot, write(tmp_path, text, name)) == dict.fromkeys(held, "hold")


def test_an_alarm_counts_in_a_sparse_log_and_in_a_long_table(tmp_path):
    sparse = "".join(f"{t},0,,,{'E03' * (t == 3)}\n{t + 1},,3.6,3.6,\n" for t in range(0, 30, 3))
    assert read(write(tmp_path, "time_s,current_a,V1,V2,Alarm\n" + sparse))[0].reading.alarms == {"Alarm": ["E03"]}
    long = "".join(f"{t},current,0\n{t},voltage,3.6\n{t},alarm,on\n{t},mode,overheat\n" for t in range(9))
    reading = read(write(tmp_path, "time,sensor,value\n" + long))[0].reading
    assert (reading.alarms["alarm"], ("title", "overheat") in reading.asides) == (["1.0"], True)


def test_a_title_and_another_sheet_count_beside_a_known_devices_log(tmp_path):
    log = [["DateTime", "SlaveNum", "FastAmps", "AhrIN", "AhrOUT", "PackVolts"], [1741942800, 0, 0, 0, 0, 3.6]]
    (trace,) = read(workbook(tmp_path / "c1.xlsx", {"log": [["swollen"], *log], "x": [["it got hot"]]}))
    assert [words for _, words in trace.reading.asides] == ["x\nit got hot", "swollen"]


def test_the_words_in_a_log_without_a_test_reach_its_cell(tmp_path):
    lot = write(tmp_path, text_of(",".join(HEADER), 1, 2), "lot.csv")
    log = write(tmp_path, text_of(",".join(LOG_HEADER), "0,0,3.7", "9,0,3.7,swollen"), "C002.csv")
    assert stopped(lot, log) == {"C002": "hold"}


def test_a_list_counts_beside_a_sheet_of_its_cells_voltages(tmp_path):
    voltages = [["Date", "C001", "C002", "C003", "C004"], ["2026-10-01", *[4.19] * 4], ["2026-11-01", *[4.18] * 4]]
    workbook(path := tmp_path / "a.xlsx", {"Cells": [HEADER, *rows_of(1, 2, 3), ["C004", 900]], "V": voltages})
    assert stopped(path) == {"C004": "recycle"}


@pytest.mark.parametrize("name", ["Sales", "Pack 1"])
def test_a_sheet_of_cells_that_are_gone(tmp_path, name):
    sales = [["Date", "Cell", "Price"], ["2026-10-01", "C001", 3]]
    workbook(path := tmp_path / "a.xlsx", {"Cells": [HEADER, *rows_of(1, 2, 3)], name: sales})
    assert cellsift.regroup(path, "1s1p").spares["cell_id"].to_list() == ["C001"]


@pytest.mark.parametrize(("hours", "expected"), [(2.3, {}), (5, {"c1": "hold"})])
def test_a_cell_that_takes_far_more_than_it_gives_is_held(tmp_path, hours, expected):
    charge = [(1, 3.4 + 0.8 * i / (60 * hours)) for i in range(int(60 * hours))] + [(0.1, 4.2)] * 5
    rows = [*charge, *[(0, 4.18)] * 5, *((-1, 4.1 - i / 125) for i in range(138))]
    text = "".join(f"{60 * i},{current_a},{voltage_v:.3f}\n" for i, (current_a, voltage_v) in enumerate(rows))
    assert stopped(write(tmp_path, "Time (s),Current (A),Voltage (V)\n" + text, "c1.csv")) == expected


@pytest.mark.parametrize("voltage", ["v0", "x"])
def test_a_list_of_unknown_figures_is_refused_with_their_names(tmp_path, voltage):
    with pytest.raises(cellsift.InputError, match=r"not recognised: .*'res_st'.*name them with read"):
        stopped(write(tmp_path, f"num,{voltage},res_st\n001,3.6,0.021\n002,3.6,0.022\n"))


def test_points_beside_a_capacity_in_hundreds_of_mah_part_the_thousands(tmp_path):
    assert stopped(write(tmp_path, "ID;mAh\nC1;2.310\nC2;2.250\nC3;400\nC4;2.290\n")) == {"C3": "recycle"}


FOUR = [["Cell", "Capacity (mAh)"], *([f"C0{number}", 2100 + number] for number in range(1, 5))]
FULL_TEST = [["time_s", "current_a", "voltage_v"], [0, 0, 4.19], [60, 0, 4.19]]
FULL_TEST += [[120 + 60 * minute, -1, round(4.15 - 1.2 * minute / 130, 3)] for minute in range(131)]


@pytest.mark.parametrize(
    ("sheets", "held"),
    [
        ({"Storage": [["Week", "C01", "C02"], [0, 4.1, 4.1], [4, 4.09, 3.6]]}, ["C01", "C02"]),
        ({"Storage": [["Cell", "V after 30 days"], [2, 3.6]]}, ["C02"]),
        ({"Storage": [[f"C0{number}", 4.1 / number] for number in range(1, 5)]}, ["C01", "C02", "C03", "C04"]),
        ({"C03": [["Max temp (C)", 71]]}, ["C03"]),
        ({"Costs": [["Charger", 35.5], ["Postage", 4.9]]}, []),
    ],
)
def test_unread_numbers_hold_the_cells_that_their_sheet_names(tmp_path, sheets, held):
    result = screened(workbook(tmp_path / "cells.xlsx", {"Cells": FOUR, **sheets}))
    assert result.cells.filter(route="hold")["cell_id"].to_list() == held
    assert result.questions["question"].str.contains("numbers that were not read").sum() == bool(held)


@pytest.mark.parametrize(("log_sheet", "more"), [("C02", []), ("Curve", ["reuse"])])
def test_a_list_beside_a_log_is_read(tmp_path, log_sheet, more):
    rows = [[*row, start] for row, start in zip(FOUR, ["Start V", 3.6, 0.8, 3.6, 3.6], strict=True)]
    cells = screened(workbook(tmp_path / "cells.xlsx", {"Cells": rows, log_sheet: FULL_TEST})).cells
    assert cells["route"].to_list() == ["reuse", "quarantine", "reuse", "reuse", *more]


@pytest.mark.parametrize(
    ("rows", "route"),
    [([["Cell", "Start V"], ["C05", 0.8]], "quarantine"), ([["Start V", 0.8]], "hold"), ([["By", "Ann"]], "reuse")],
)
def test_a_sheet_of_readings_beside_a_cells_log(tmp_path, rows, route):
    cells = screened(workbook(tmp_path / "C05.xlsx", {"Info": rows, "Log": FULL_TEST})).cells
    assert cells.select("cell_id", "route").rows() == [("C05", route)]


LOG_TEXT = "".join(",".join(map(str, row)) + "\n" for row in FULL_TEST)


def routes_of(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write(folder, text, name)
    return dict(screened(folder).cells["cell_id", "route"].rows())


def test_a_reading_above_or_below_a_log_asks_if_it_would_fail(tmp_path):
    lines = {"Start voltage (V),0.9": "hold", "Max temp (C),71": "hold", "IR (mOhm),480": "hold"}
    lines |= {"start voltage 0.9V": "hold", "Start voltage (V),3.6": "reuse", "Max temp (C),31": "reuse"}
    files = {f"A{number}.csv": f"{line}\n{LOG_TEXT}" for number, line in enumerate(lines)}
    files |= {f"B{number}.csv": f"{LOG_TEXT}\n{line}\n" for number, line in enumerate(lines)}
    assert [*routes_of(tmp_path, files).values()] == 2 * [*lines.values()]


@pytest.mark.parametrize(
    ("note", "route"), [("All from a flooded e-bike.", "hold"), ("Tested on the new rig.", "reuse")]
)
def test_a_short_note_in_a_file_of_its_own(tmp_path, note, route):
    assert routes_of(tmp_path, {"C1.csv": LOG_TEXT, "README.txt": note}) == {"C1": route}


def test_a_long_description_holds_only_the_cell_of_which_it_warns(tmp_path):
    text = "The cells are C1 to C3.\nC2 leaked.\nA leak would show as a fall.\n" + "Each was tested twice.\n" * 30
    files = {f"C{number}.csv": LOG_TEXT + "\n" * number for number in (1, 2, 3)}
    assert routes_of(tmp_path, files | {"README.md": text}) == {"C1": "reuse", "C2": "hold", "C3": "reuse"}


def test_a_folder_names_the_cell_if_its_files_do_not(tmp_path):
    names = (
        "C1/capacity.csv",
        "C2/capacity.csv",
        "C2/Discharge log.csv",
        "May/slot1.csv",
        "June/slot1.csv",
        "box/C3.csv",
    )
    files = {name: LOG_TEXT + "\n" * number for number, name in enumerate(names)}
    assert routes_of(tmp_path, files) == dict.fromkeys(("C1", "C2", "C3", "June_slot1", "May_slot1"), "reuse")


@pytest.mark.parametrize(
    ("names", "ids"),
    [
        ("C1/Neware.csv C2/Neware.csv C3/results/raw.csv", "C1 C2 C3"),
        ("C1/2026-11-02.csv C2/2026-11-02/test.csv logs/2026-11-05.csv", "2026-11-05 C1_2026-11-02 C2_2026-11-02"),
        ("week1/red.csv week2/red.csv pulse/C1.csv", "C1 red"),
    ],
)
def test_which_part_of_a_path_is_the_id(tmp_path, names, ids):
    files = {name: LOG_TEXT + "\n" * number for number, name in enumerate(names.split())}
    assert list(routes_of(tmp_path, files)) == ids.split()


@pytest.mark.parametrize("header", ["ocv_v", "<Ewe>/V", "Vdc"])
def test_the_voltage_and_the_temperature_of_a_spectrum_count(tmp_path, header):
    def sweep(voltage_v, temperature_c):
        rows = (
            f"{10**power},{0.04 - power / 500},{power / 900 - 0.004},{voltage_v},{temperature_c}\n"
            for power in np.arange(3, -1, -0.2)
        )
        return f"frequency_hz,z_real_ohm,z_imag_ohm,{header},temperature_c\n{''.join(rows)}"

    files = {"A.csv": sweep(3.7, 23), "B.csv": sweep(1.1, 23), "C.csv": sweep(3.7, 68), "D.csv": sweep(0.01, 23)}
    assert routes_of(tmp_path, files) == {"A": "retest", "B": "quarantine", "C": "hold", "D": "retest"}


@pytest.mark.parametrize(("listed", "logged"), [("3", "cell_3"), ("C03", "Samsung_C03")])
def test_a_log_may_be_of_a_listed_cell_under_a_longer_id(tmp_path, listed, logged):
    files = {"list.csv": f"Cell,Start V\n{listed},0.6\n", f"{logged}.csv": LOG_TEXT}
    assert routes_of(tmp_path, files) == {listed: "quarantine", logged: "hold"}


def test_a_namesake_in_another_folder_does_not_pass_a_failed_cell(tmp_path):
    def dated(day, seconds):
        rows = (
            f"2026-03-{day} {t * seconds // 3600:02}:{t * seconds // 60 % 60:02}:{t * seconds % 60:02},{a},{v}\n"
            for t, (_, a, v) in enumerate(FULL_TEST[1:])
        )
        return "Date time,current_a,voltage_v\n" + "".join(rows)

    assert routes_of(tmp_path, {"Dell/1.csv": dated(10, 41), "HP/1.csv": dated(11, 45)}) == {"1": "hold"}
    assert "same-name-one-cell" in [warning.code for warning in screened(tmp_path).warnings]


def test_a_shelf_log_keeps_a_cell_whose_id_is_unlike_the_others(tmp_path):
    ids, files = [*(f"LG{number}" for number in range(1, 6)), "Sanyo1"], {}
    files["cells.csv"] = "Cell,Capacity (mAh)\n" + "".join(f"{cell_id},2100\n" for cell_id in ids)
    rows = (f"2026-03-{day},{'4.18,' * 5}{last_v}\n" for day, last_v in {10: 4.18, 17: 1.9, 24: 0.6}.items())
    files["shelf.csv"] = f"Date,{','.join(ids)}\n{''.join(rows)}"
    assert [*routes_of(tmp_path, files).values()] == ["reuse"] * 5 + ["quarantine"]


@pytest.mark.parametrize(
    ("later", "route"), [("V after 30 days\nC01,2.7", "hold"), ("IR check (mOhm)\nC01,250", "quarantine")]
)
def test_a_lone_later_reading(tmp_path, later, route):
    files = {"cells.csv": "Cell,Capacity (mAh),IR (mOhm)\nC01,2100,45\nC02,2200,46\n", "later.csv": f"Cell,{later}\n"}
    assert routes_of(tmp_path, files) == {"C01": route, "C02": "reuse"}

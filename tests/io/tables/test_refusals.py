"""A refusal names the true cause, and the remedy that it offers works."""

import polars as pl
import pytest
import xlsxwriter

import cellsift
from cellsift.core.errors import InputError

from helpers import read, write
from log_helpers import HEADER, one

LOG = "time_s,current_a,voltage_v\n"
ROWS = "0,0,3.7\n1,-1,3.6\n2,-1,3.5\n"
NAMED = {"time_s": "Uhr", "current_a": "Load", "voltage_v": "Sense"}
NUMBERED = {"time_s": 1, "current_a": 2, "voltage_v": 3}
FOUR = "0,0,3.7,9\n1,-1,3.6,9\n2,-1,3.5,9\n"
SENSED = "Uhr,Load,Sense\n" + ROWS
COMMAS = 'time_s,current_a,voltage_mv\n0,0,"3,700"\n1,-1,"3,600"\n2,-1,"3,500"\n'
DECADES = LOG + "0,0,3.7\n1000000000,-1,3.6\n2000000000,-1,3.5\n"
DATES = "Date Time,current_a,voltage_v\n" + "".join(f"25/03/2025 09:00:0{row}\n" for row in ROWS.split())

# The code, the file, the options that fail, and the options or the file that the message asks for.
LOGS = [
    ("no-battery-data", SENSED, {}, {"columns": NAMED}),
    ("no-battery-data", SENSED, {}, {"columns": NUMBERED}),
    ("missing-column", "Uhr,current_a,voltage_v\n" + ROWS, {}, {"columns": {"time_s": "Uhr"}}),
    ("missing-column", "time_s,Load,voltage_v\n" + ROWS, {}, {"columns": {"current_a": 2}}),
    ("no-header", FOUR, {}, {"columns": NUMBERED}),
    ("no-header", FOUR, {}, "time_s,current_a,voltage_v,x\n" + FOUR),
    ("unknown-unit", LOG + "s,Amper,V\n" + ROWS, {}, {"units": {"current_a": "A"}}),
    ("unknown-unit", LOG + "s,A,Vlt\n" + ROWS, {}, {"units": {"voltage_v": "V"}}),
    ("wrong-unit-setting", LOG + ROWS, {"units": {"time_s": "V"}}, {"units": {"time_s": "s"}}),
    ("unknown-encoding", LOG + ROWS, {"encoding": "nonesuch"}, {"encoding": "utf-8"}),
    ("not-text", (LOG + ROWS).encode("utf-16-le"), {"encoding": "cp1252"}, {"encoding": "utf-16-le"}),
    ("ambiguous-comma", COMMAS, {}, {"decimal": "."}),
    ("times-span-decades", DECADES, {}, {"units": {"time_s": "us"}}),
    ("no-usable-time", DATES, {"day_first": False}, {"day_first": True}),
    ("too-many-fields", LOG + "0,0,3,7\n1,-1,3,6\n2,-1,3,5\n", {}, (LOG + ROWS).replace(",", ";").replace(".", ",")),
    ("too-many-fields", LOG + FOUR, {}, "time_s,current_a,voltage_v,x\n" + FOUR),
]
UNCLEAR = "cell_id,capacity\na,300\nb,310\n"
LISTS = [
    ("missing-column", "Tag,capacity_ah\na,300\nb,310\n", {}, {"columns": {"cell_id": "Tag"}}),
    ("ambiguous-column", "id,capacity_ah,Capacity (Ah)\na,1,300\nb,1,310\n", {}, {"columns": {"capacity_ah": 3}}),
    (
        "ambiguous-column",
        "id,capacity_ah,Capacity (Ah)\na,1,300\nb,1,310\n",
        {},
        {"columns": {"capacity_ah": "Capacity (Ah)"}},
    ),
    ("not-a-number", "id,capacity_ah\na,300\nb,310\nc,dead\n", {}, "id,capacity_ah\na,300\nb,310\nc,\n"),
    ("shifted-row", "id\t\tcapacity_ah\ncell-0001\t300\nc2\t\t310\n", {}, "id\tcapacity_ah\ncell-0001\t300\nc2\t310\n"),
    ("mixed-soh", "id,capacity_ah,soh\na,300,90\nb,310,1\n", {}, "id,capacity_ah,soh_pct\na,300,90\nb,310,1\n"),
    (
        "ambiguous-soh",
        "id,capacity_ah,soh_pct\na,300,1.1\nb,310,1.2\n",
        {},
        "id,capacity_ah,soh\na,300,1.1\nb,310,1.2\n",
    ),
]


def remedied(folder, code, text, failing, remedy):
    with pytest.raises(InputError) as refusal:
        read(write(folder, text), **failing)
    assert refusal.value.message.code == code
    if isinstance(remedy, str):
        return read(write(folder, remedy))[0]
    assert f"@read.{next(iter(remedy))}" in refusal.value.message.templates[1] or code == "wrong-unit-setting"
    return read(write(folder, text), **remedy)[0]


@pytest.mark.parametrize("case", LOGS, ids=lambda case: case[0])
def test_the_remedy_reads_the_log(tmp_path, case):
    trace = remedied(tmp_path, *case)
    assert (trace.current_a.tolist(), trace.voltage_v.tolist()) == ([0, -1, -1], [3.7, 3.6, 3.5])


@pytest.mark.parametrize("case", LISTS, ids=lambda case: case[0])
def test_the_remedy_reads_the_list(tmp_path, case):
    assert remedied(tmp_path, *case).known["capacity_ah"].to_list()[:2] == [300, 310]


@pytest.mark.parametrize("remedy", [{"nominal": "320Ah"}, {"read": {"units": {"capacity_ah": "Ah"}}}])
def test_the_remedies_for_an_unclear_unit(tmp_path, remedy):
    path = write(tmp_path, UNCLEAR)
    with pytest.raises(InputError, match="has no unit"):
        cellsift.screen(path, jobs=1)
    assert cellsift.screen(path, jobs=1, **remedy).cells["capacity_ah"].to_list() == [300, 310]


def test_the_remedies_for_sheets(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "cell.xlsx") as book:
        pl.read_csv((LOG + ROWS).encode()).write_excel(book, "log")
        pl.DataFrame({"f": [9, 3, 1], "z_real_ohm": 0.02, "z_imag_ohm": -0.01}).write_excel(book, "sweep")
    for options in ({}, {"sheet": "none"}):
        with pytest.raises(InputError, match="'sheet'"):
            cellsift.convert(path, read=options)
    assert cellsift.convert(path, read={"sheet": "sweep"}).table["Frequency / Hz"].to_list() == [9, 3, 1]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Uhr,Load,Voltage,Temperature,SOC", "{},1,3.7,25,50"),
        ("Uhr,Load,V1,V2,V3,SOC", "{},1,3.7,3.7,3.7,50"),
        ("Time,Load,Voltage,Temperature,SOC,SOH", "{},1,3.7,25,50,90"),
        ("Uhr,Cell,Amps,Volts", "{},a,-1,3.7"),
    ],
)
def test_a_log_is_not_taken_for_a_list_without_ids(tmp_path, header, row):
    with pytest.raises(InputError) as refusal:
        read(write(tmp_path, "\n".join([header, *map(row.format, range(8))])))
    assert "table of cells" not in str(refusal.value)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("cell_id,capacity_ah,Capacity (mAh)", "a,,2100"),
        ("cell_id,capacity_ah,Q", "a,,2.1"),
        ("cell_id,capacity_ah,capacity_ah", "a,2.1,"),
        ("cell_id,ID,capacity_ah", ",a,2.1"),
        ("cell_id,capacity_ah,nominal_ah,nominal,soh_pct,", "a,2.1,,,,"),
    ],
)
def test_an_empty_column_gives_way(tmp_path, header, row):
    (table,) = read(write(tmp_path, f"{header}\n{row}\n"))
    assert table.known.select("cell_id", "capacity_ah").rows() == [("a", 2.1)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "0,0,0,1377\n1,0,0,1385\n", "more fields than the header"),
        ("time_s\tcurrent_a\tvoltage_mv\n0\t0\t3,812\n", "decimal comma or a thousands"),
        ("time_s,current (C),voltage_v\n0,1,3.6\n", r"current is missing.*'current \(C\)'"),
        (HEADER, "no complete row"),
        ("1,2,3,4\n2,3,4,5\n3,4,5,6\n", "no header"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, content, message):
    with pytest.raises(cellsift.InputError, match=message):
        one(tmp_path, content)

"""A small sample of each format for which there is no real file to test."""

import re

import numpy as np
import pytest
import scipy.io
import xlsxwriter

import cellsift
from cellsift.io import formats
from cellsift.io.reading import all_readers

from helpers import ROOT, pulse_steps, read, resistor, write
from log_helpers import one


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "Neware",
            "数据序号,循环号,工步号,工步类型,时间,总时间,电流(A),电压(V)\n1,1,1,搁置,00:00:00,00:00:00,0,3.7\n2,1,2,恒流放电,00:00:00,00:01:00,-2,3.6\n".encode(
                "gb18030"
            ),
        ),
        (
            "Digatron",
            "Battery Name,x\n" * 15 + "Time Stamp,Step,Status,Prog Time,Step "
            "Time,Voltage,Current,\n,,,,,[V],[mA],\n,1,PAU,00:00:00.000,00:00:00.000,3.7,0,\n,2,DCH,00:01:00.000,00:00:00.000,3.6,-2000,\n",
        ),
        ("ZKETECH", "Mode,D-CC\nTestVal,2.00A\n\nTime(S),Cur(A),Vol(V)\n0,0.000,3.700\n60,2.000,3.600\n"),
    ],
)
def test_formats_known_only_by_their_headers(tmp_path, name, content):
    trace = one(tmp_path, content)
    assert (trace.reading.format, trace.time_s.tolist(), trace.current_a.tolist()) == (name, [0, 60], [0, -2])


def test_a_neware_workbook_with_excel_durations_over_two_sheets(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "cell.xlsx") as book:
        book.add_worksheet("step").write_row(0, 0, ["Step Index", "Step Time", "Current(A)", "Voltage(V)"])
        for name, days in (("record", (0, 0.5)), ("record_2", (1.5, 70))):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["DataPoint", "Step Type", "Current(mA)", "Voltage(V)", "Total Time"])
            for row, day in enumerate(days, 1):
                sheet.write_row(row, 0, [row, "CC Chg", 500, 3.7])
                sheet.write(row, 4, day, book.add_format({"num_format": "[h]:mm:ss"}))
    (trace,) = read(tmp_path / "cell.xlsx")
    assert (trace.labels.cell_id, (trace.time_s / 86400).tolist(), trace.current_a[0]) == (
        "cell",
        [0, 0.5, 1.5, 70],
        0.5,
    )


def test_a_matlab_matrix(tmp_path):
    trace = resistor(pulse_steps())
    scipy.io.savemat(tmp_path / "m.mat", {"data": np.column_stack((trace.voltage_v, trace.time_s, trace.current_a))})
    assert read(tmp_path / "m.mat")[0].current_a.tolist() == trace.current_a.tolist()
    scipy.io.savemat(tmp_path / "m.mat", {"a": np.ones((5, 3)), "b": np.ones((5, 3))})
    with pytest.raises(cellsift.InputError, match="just one real matrix"):
        read(tmp_path / "m.mat")


def test_the_manuals_example_is_all_that_a_new_tester_needs(tmp_path, monkeypatch, request):
    page = (ROOT / "docs" / "adding-a-tester.md").read_text(encoding="utf-8")
    module = write(tmp_path, re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], "formats/acme.py")
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(module.parent)])
    request.addfinalizer(all_readers.cache_clear)
    all_readers.cache_clear()
    trace = one(tmp_path, "Acme Cycler 3000\nElapsed,Load,Terminal,Phase\n0,0,3.7,Rest\n1,500,3.6,Discharge\n")
    assert (trace.reading.format, trace.time_s.tolist(), trace.current_a.tolist()) == ("Acme", [0, 60], [0, -0.5])

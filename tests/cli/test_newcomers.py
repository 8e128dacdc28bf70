"""A newcomer's slips get a remedy, and no wording makes an unsafe cell look good."""

from pathlib import Path

import pytest

import cellsift

from helpers import write

ROWS = ("1,2.2,swollen", "2,2.3,label torn", "3,2.4,", "4,2.3,ok", "5,1.0,", "6,2.4,")
SCREEN = ("screen", "cells.csv", "--chemistry", "nmc", "-o", "out", "--nominal")


@pytest.fixture(autouse=True)
def bench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "\n".join(("cell_id,capacity_ah,Notes", *ROWS)), "cells.csv")


def test_a_cell_in_quarantine_or_on_hold_is_neither_grade_a_nor_a_spare(run):
    assert "1 cell is on hold, for 1 question." in run(*SCREEN, "2.5Ah").out
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "<b>A</b> 3<" in report and "count only the cells that are fit for reuse" in report
    planned = run("regroup", "out/cells.csv", "--layout", "2s1p", "-o", "pack").out
    assert "and 1 spare; 3 more cells are not fit for reuse (1 in quarantine, 1 on hold)" in planned


def test_the_stock_shows_no_good_grade_on_an_unsafe_cell(run, tmp_path):
    run(*SCREEN, "2.5Ah")
    assert f"A new stock was started in {tmp_path}" in run("stock", "add", "out", "--lot", "A").out
    assert ["quarantine", "-", "1"] in [line.split()[-4:-1] for line in run("stock", "list").out.splitlines()]
    assert ["; grade A" in run("stock", "trace", cell_id).out for cell_id in "14"] == [False, True]


def test_a_nominal_capacity_with_a_missing_or_stray_unit(run, tmp_path):
    write(tmp_path, "cell_id,capacity_ah\n1,22.1\n2,2.2\n3,2.3\n", "cells.csv")
    refused = run(*SCREEN, "2600")
    assert refused.status == 1 and "cell 2 " in refused.err and "as in 2600mAh" in refused.err
    assert "without a space" in run(*SCREEN, "2.6", "Ah").err


def test_a_table_of_ids_that_two_lots_use_is_told_of_the_option_lot():
    stock = cellsift.Workspace("stock")
    for lot, nominal in (("A", 2.5), ("B", 2.6)):
        stock.add(cellsift.screen("cells.csv", nominal=nominal), lot, new_cells=True)
    with pytest.raises(cellsift.InputError, match="Give lot=, or add a column lot"):
        stock.record("cells.csv")

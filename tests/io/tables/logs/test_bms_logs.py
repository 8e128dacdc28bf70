"""Logs of any BMS: which columns are cells, the shapes that they come in, and what a record keeps."""

import os
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.core.records import BmsClaims, CellTable

from helpers import read, write
from log_helpers import codes, one

CASES = Path(os.environ.get("CELLSIFT_DATA", "absent")).parent / "cases" / "logs"
CELLS, VOLTS = "V1,V2,V3,V4", "3.70,3.71,3.72,3.73"  # they add up to 14.86 V


def log(folder, header, fields, **options):
    rows = "".join(f"{60 * i},0,{fields}\n" for i in range(5))
    return one(folder, f"time_s,current_a,{header}\n{rows}", **options)


@pytest.mark.parametrize(
    ("header", "fields"),
    [
        ("Ambient,Vtot,12v Bat Volts", "4,14.86,12.6"),
        ("Gear,Speed,Hx,Tire1,Tire2,Tire3,Tire4,Tire5", "4,30,55,36,36,36,36,36"),
        ("R1,R2,R3,R4", "3.1,3.2,3.3,3.4"),
        ("Module 1 (V),Module 2 (V)", "7.41,7.45"),
        ("V5,V6,V7", "0,0,65535"),
        ("V5,Pack Voltage", "0,14.86"),
    ],
)
def test_what_is_no_cell(tmp_path, header, fields):
    assert log(tmp_path, f"{CELLS},{header}", f"{VOLTS},{fields}").cell_ids == ("V1", "V2", "V3", "V4")


@pytest.mark.parametrize(
    ("header", "fields", "cells"),
    [("V5", "0", 5), ("V5,V6", "0,3.7", 6), ("V5,V6,V7,V8,Vtot", "0,0,0,0,22.3", 6), ("W1,W2,V9", "0,0,3.7", 5)],
)
def test_a_dead_sensor_is_no_unused_slot(tmp_path, header, fields, cells):
    assert len(log(tmp_path, f"{CELLS},{header}", f"{VOLTS},{fields}").cell_ids) == cells


@pytest.mark.parametrize(("pack", "warned"), [(14.9, False), (14860, False), (1486, False), (18.6, True), (11.1, True)])
def test_the_cells_must_add_up_to_the_pack(tmp_path, pack, warned):
    assert ("cells-do-not-add-up" in codes(log(tmp_path, f"{CELLS},Vtot", f"{VOLTS},{pack}"))) == warned


def test_a_column_that_looks_like_a_cell_is_not_left_out_in_silence(tmp_path):
    assert codes(log(tmp_path, f"{CELLS},Spare", f"{VOLTS},3.7")) == ["not-taken-for-cells"]
    assert len(log(tmp_path, f"{CELLS},Spare", f"{VOLTS},3.7", cells=r"V\d|Spare").cell_ids) == 5
    assert not codes(log(tmp_path, f"{CELLS},Speed", f"{VOLTS},30"))


def test_a_pattern_names_the_cells(tmp_path):
    record = log(tmp_path, "low a (mV),low b (mV),low c (mV),V1,V2", "3700,3710,0,3.3,3.3", cells="low .")
    assert record.cell_ids == ("low a", "low b", "low c")
    assert record.voltage_v[0, :2].tolist() == [3.7, 3.71]
    with pytest.raises(cellsift.UsageError, match="regular expression"):
        cellsift.screen(tmp_path, read={"cells": "("})


@pytest.mark.parametrize("scale", [1, 1000, 1_000_000])
def test_unix_time_under_any_name_and_no_current(tmp_path, scale):
    record = one(tmp_path, f"when,{CELLS}\n" + "".join(f"{(1_700_000_000 + t) * scale},{VOLTS}\n" for t in (0, 5, 10)))
    assert record.time_s.tolist() == [0, 5, 10]
    assert record.started == datetime(2023, 11, 14, 22, 13, 20)
    assert not record.has_current
    assert codes(record) == ["no-current"]


def test_a_current_with_a_strange_name_is_not_passed_over(tmp_path):
    content = f"time_s,Shunt Curr X,{CELLS}\n0,1,{VOLTS}\n9,1,{VOLTS}\n"
    with pytest.raises(cellsift.InputError):
        one(tmp_path, content)
    assert one(tmp_path, content, columns={"current_a": "Shunt Curr X"}).has_current


def test_dated_pulse_features_are_no_log(tmp_path):
    rows = "".join(f"c{i},2025-03-14 09:0{i}:00,{VOLTS},3.7\n" for i in range(4))
    assert isinstance(one(tmp_path, f"cell_id,timestamp,{CELLS},V5\n{rows}"), CellTable)


def test_a_long_table(tmp_path):
    changes = {
        "current": {0: 0, 2: -5},
        "cell_voltage_10": {0: 3.5, 1: "unavailable", 3: 3.4},
        "cell_voltage_2": {0: 3.6, 2: 3.55},
        "state_of_charge": {0: 80, 3: 79},
    }
    rows = (f"sensor.my_bms_{n},{v},2025-03-14T09:0{t}:00.1Z\n" for n, at in changes.items() for t, v in at.items())
    record = one(tmp_path, "entity_id,state,last_changed\n" + "".join(rows))
    assert record.cell_ids == ("cell_voltage_2", "cell_voltage_10")
    assert record.current_a.tolist() == [0, 0, -5, -5]
    np.testing.assert_equal(record.voltage_v.T, [[3.6, 3.6, 3.55, 3.55], [3.5, np.nan, np.nan, 3.4]])
    assert (record.started, record.claims.soc_pct) == (datetime(2025, 3, 14, 9), 79)


def test_a_sparse_log_holds_the_current_but_no_voltage(tmp_path):
    rows = (
        "0,-1,,,,\n1,,3.7,3.6,,\n2,,,,3.5,3.4\n10,-2,,,,\n11,,3.69,3.59,,\n12,,,,3.49,\n21,,3.68,3.58,,\n22,,,,3.48,\n"
    )
    record = one(tmp_path, f"time_s,current_a,{CELLS}\n{rows}")
    assert (record.time_s.tolist(), record.current_a.tolist()) == ([2, 12, 22], [-1, -2, -2])
    np.testing.assert_equal(record.voltage_v[:, 2:].T, [[3.5, 3.49, 3.48], [3.4, np.nan, np.nan]])


@pytest.mark.parametrize("field", ['"3.7,3.6,3.5"', '"[3700, 3600, 3500]"', "3.7|3.6|3.5", "3.7 3.6 3.5"])
@pytest.mark.parametrize("pack", ["voltage", "other"])
def test_all_cells_in_one_field(tmp_path, field, pack):
    assert log(tmp_path, f"{pack},cell_voltages", f"10.8,{field}").voltage_v[0].tolist() == [3.7, 3.6, 3.5]


def test_doubled_delimiters_are_refused(tmp_path):
    with pytest.raises(cellsift.InputError, match="doubled delimiter"):
        one(tmp_path, "time_s;current_a;V1;V2;V3;V4\n" + "".join(f"{t};0;3.7;;3.7;;3.7;;3.7;\n" for t in range(5)))


def test_the_claims_and_the_hottest_cell_sensor_are_kept(tmp_path):
    header = f"{CELLS},SOC,SOH (%),Full capacity (mAh),Temp 1,Temp 2 (°F),MOS temp,Temp 3,Temp 4"
    record = log(tmp_path, header, f"{VOLTS},55,91,48000,21,86,70,-40,185")
    assert record.claims == BmsClaims(55, 91, 48)
    assert record.temperature_c == pytest.approx([30] * 5)
    assert record.labels.soh_pct is None


def test_the_clock_beside_a_test_time_dates_a_trace(tmp_path):
    rows = "".join(f"{60 * i},2025-03-14 09:0{i}:00,0,3.7\n" for i in range(5))
    assert one(tmp_path, f"time_s,date time,current_a,voltage_v\n{rows}").started == datetime(2025, 3, 14, 9)


@pytest.mark.parametrize(("hot_rows", "overheated"), [((), False), ((50,), False), ((50, 51, 52), True)])
def test_a_logged_temperature_quarantines_unless_it_is_stray(tmp_path, hot_rows, overheated):
    rows = (f"{60 * i},-2,{4.15 - 1.4 * (i / 99) ** 3:.4f},{85 if i in hot_rows else 30}\n" for i in range(100))
    path = write(tmp_path, "time_s,current_a,voltage_v,temperature_c\n" + "".join(rows))
    cells = cellsift.screen(path, nominal="3.5Ah", chemistry="nmc").cells
    assert ("overheated" in (cells["flags"][0] or "")) == overheated


@pytest.mark.skipif(not CASES.exists(), reason="needs the cases beside CELLSIFT_DATA")
@pytest.mark.parametrize(
    "name",
    [
        *("bms_control", "bms_unused_slots", "bms_v1_v8_as_pulse", "bms_cells_in_one_field"),
        *("homeassistant_history", "scanmytesla_sparse", "diybms_sd_log"),
    ],
)
def test_the_cases(name):
    expected = pl.read_csv(CASES / "expected.csv").row(by_predicate=pl.col("file") == f"{name}.csv", named=True)
    (record,) = read(CASES / f"{name}.csv")
    assert len(record.cell_ids) == expected["cells"]
    assert np.ptp(record.time_s) == pytest.approx(expected["duration_s"], abs=1)
    extremes_v = [expected["voltage_min_v"], expected["voltage_max_v"]]
    assert [np.nanmin(record.voltage_v), np.nanmax(record.voltage_v)] == pytest.approx(extremes_v, abs=0.01)
    if expected["discharge_ah"]:
        assert -record.current_a[1:] @ np.diff(record.time_s) / 3600 == pytest.approx(expected["discharge_ah"], 0.02)

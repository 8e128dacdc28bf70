"""The logs of BMSs and hobby chargers. The layouts are the devices' own, and the numbers are made up."""

import csv
import re
from datetime import datetime

import numpy as np
import pytest
import xlsxwriter

import cellsift
from cellsift.core.records import BmsClaims, Spectrum, Trace

from helpers import data, read, write

VIN, LATITUDE, LONGITUDE = "SJNFAAZE0U6012345", "51 28.67312", "-3 10.98765"
STARTED = datetime(2025, 3, 14, 9)  # Unix time 1741942800


def one(folder, content, **options):
    (record,) = read(write(folder, content, "log.csv"), **options)
    return record


def leafspy(amperes=(0, 30, 30, 0), millivolts=(4000, 3950, 3940, 3990)):
    lines = [
        "Date/Time,Lat,Long,Elv,Speed,Gids,SOC,AHr,Pack Volts,Pack Amps,Avg CP mV,Pack T1 F,Pack T1 C,Pack T2 C,"
        "Pack T3 C,CP1,CP2,CP3,CP4,12v Bat Amps,VIN,12v Bat Volts,Ambient,SOH,epoch time"
    ]
    for i, (a, mv) in enumerate(zip(amperes, millivolts, strict=True)):
        lines.append(
            f"03/14/2025 10:0{i}:00,{LATITUDE},{LONGITUDE},12,0,150,{800000 - 5000 * i},551234,{mv / 250},{a},{mv},"
            f"59,15,{16 + i},none,{mv},-{mv},{mv},{mv},1.5,{VIN},12.9,4,{84.5 if i < 3 else 0},{1741942800 + 60 * i}"
        )
    return "\n".join(lines) + "\n"


def test_leafspy(tmp_path):
    log = one(tmp_path, leafspy())
    assert (log.reading.format, log.cell_ids, log.reading.warnings) == ("LeafSpy", ("CP1", "CP2", "CP3", "CP4"), ())
    assert (log.time_s.tolist(), log.current_a.tolist()) == ([0, 60, 120, 180], [0, -30, -30, 0])
    assert (log.voltage_v[1].tolist(), log.temperature_c.tolist()) == ([3.95] * 4, [16, 17, 18, 19])
    assert log.started == STARTED
    assert log.claims == BmsClaims(soc_pct=78.5, soh_pct=84.5, capacity_ah=55.1234)


def test_a_declared_sign_is_kept_but_doubted_and_the_setting_overrules_it(tmp_path):
    log = one(tmp_path, leafspy(amperes=(0, -30, -30, 0)))
    assert (log.current_a[1], [warning.code for warning in log.reading.warnings]) == (30, ["current-sign-unclear"])
    log = one(tmp_path, leafspy(amperes=(0, -30, -30, 0)), current_sign="charge-positive")
    assert (log.current_a[1], log.reading.warnings) == (-30, ())


@pytest.mark.parametrize(
    "content",
    [
        leafspy(),
        leafspy().replace(",1741942860", f",{VIN}"),
        leafspy().replace(",12,0,150,795000,", ","),
        leafspy().replace("Date/Time", "When").replace("epoch time", "Then"),
        leafspy().partition("\n")[2],
    ],
    ids=["whole", "stray-field", "shifted-row", "no-time", "no-header"],
)
def test_no_vin_and_no_position_reaches_a_result(tmp_path, run, content):
    log, out = write(tmp_path, content, "log.csv"), tmp_path / "out"
    out.mkdir()
    runs = [
        run("inspect", log),
        run("convert", log, "-o", out / "converted.csv"),
        run("screen", log, "--nominal", "66Ah", "-o", out / "screened"),
        run("screen", log, "--intake", log, "-o", out / "with-intake"),
    ]
    assert not any("No such option" in result.err for result in runs)
    if content == leafspy():
        assert [result.status for result in runs[:2]] == [0, 0]
    shown = [result.out + result.err for result in runs]
    shown += [path.read_text("utf-8", "ignore") for path in out.rglob("*") if path.is_file()]
    assert not [secret for secret in (VIN, "28.673", "10.987") for text in shown if secret in text]


def test_a_devices_undeclared_columns_count_like_any_logs(tmp_path):
    more = [",Hx,Can,Oven temp,Seen", ",71,66,30,", ",71,67,40,", ",71,67,70,swollen", ",71,66,70,"]
    log = one(tmp_path, "".join(f"{line}{end}\n" for line, end in zip(leafspy().splitlines(), more, strict=True)))
    assert (log.reading.other_temperatures, log.temperature_c.max()) == ({"Can": 67, "Oven temp": 70}, 19)
    assert [words for _, words in log.reading.asides] == ["none", "swollen"]


def test_a_faulty_row_is_named_by_its_place_in_the_file(tmp_path):
    log = one(tmp_path, "My Leaf\n\n" + leafspy().replace(",1741942920", ",?"))
    assert (log.time_s.tolist(), log.reading.warnings[0].facts["line"]) == ([0, 60, 180], 6)


def test_a_device_log_that_is_empty_or_in_other_units_is_refused(tmp_path):
    with pytest.raises(cellsift.InputError, match="no complete row"):
        one(tmp_path, leafspy((), ()))
    with pytest.raises(cellsift.InputError, match="not in the unit that LeafSpy writes"):
        one(tmp_path, leafspy(millivolts=(4.0, 3.95, 3.94, 3.99)))


TESLA = (
    "Time,Battery voltage,Battery current,SOC,Cell min,Cell avg,Cell max,"
    "Cell  1 voltage,Cell  2 voltage,Cell  3 voltage,Cell  1 temp,Cell  4 voltage,\n"
)


def test_scan_my_tesla(tmp_path):
    log = one(tmp_path, TESLA + "0,16,0,80,4,4,4,4,4,4,21.5,4,\n500,15.6,90,79,3.9,3.9,3.9,3.9,3.9,3.9,22,3.9,\n")
    assert (log.reading.format, log.cell_ids) == ("Scan My Tesla", ("Cell 1", "Cell 2", "Cell 3", "Cell 4"))
    assert (log.time_s.tolist(), log.current_a.tolist(), log.temperature_c[1]) == ([0, 0.5], [0, -90], 22)
    assert log.claims == BmsClaims(soc_pct=79)


def test_scan_my_tesla_with_one_can_message_in_a_row(tmp_path):
    rows = (
        f"{ms},{4 * v},{a},,,,,,,,,,\n{ms + 10},,,,,,,{v},{v},{v},21,,\n{ms + 20},,,,{v},{v},{v},,,,,,\n"
        f"{ms + 30},,,,,,,,,,,{v},\n"
        for ms, v, a in ((1741942800000, 4, 0), (1741942801000, 3.9, 90), (1741942802000, 3.9, 90))
    )
    log = one(tmp_path, TESLA + "".join(rows))
    assert (log.time_s.tolist(), log.current_a.tolist()) == ([0, 1, 2], [0, -90, -90])
    assert (log.voltage_v[1].tolist(), log.temperature_c[1]) == ([3.9] * 4, 21)
    assert log.started.replace(microsecond=0) == STARTED


def test_diybms_has_no_current_and_its_boards_heat_does_not_count(tmp_path):
    header = "".join(f",VoltagemV_{n},InternalTemp_{n},ExternalTemp_{n},Bypass_{n}" for n in range(3))
    rows = (f"2025-03-14 09:0{i}:00,4100,70,-40,Y,4050,25,22,N,4060,25,21,N\r\n" for i in range(3))
    log = one(tmp_path, f"DateTime{header}\r\n" + "".join(rows))
    assert (log.reading.format, log.cell_ids[0], log.has_current) == ("diyBMS", "VoltagemV_0", False)
    assert (log.voltage_v[0].tolist(), log.temperature_c[0], log.started) == ([4.1, 4.05, 4.06], 22, STARTED)


def test_a_last_cell_that_reads_nothing_is_not_lost_in_silence(tmp_path):
    log = one(tmp_path, re.sub(r"\d+,1\.5,", "0,1.5,", leafspy()))
    assert (log.cell_ids[-1], np.isnan(log.voltage_v[:, -1]).all()) == ("CP4", True)
    for cells in (2, 3):
        log = one(tmp_path, re.sub(r";\d{4};0;0;0", ";0;0;0;0", icharger(cells)))
        assert [warning.code for warning in log.reading.warnings] == ["cells-do-not-add-up"]


def test_the_setting_picks_a_devices_cells_by_their_own_headers(tmp_path):
    assert one(tmp_path, leafspy(), cells="CP[123]").cell_ids == ("CP1", "CP2", "CP3")


def test_a_log_with_everyday_headers_is_not_taken_for_a_device(tmp_path):
    header = "Time,Battery voltage,Battery current,Cell min,Cell avg,Cell max,Cell 1 voltage,Cell 2 voltage\n"
    assert one(tmp_path, header + "0,8,0,4,4,4,4,4\n60,7.8,-9,3.9,3.9,3.9,3.9,3.9\n").reading.format == "table"


def icharger(cells, channel=1, probe=0):
    rows = (
        f"${channel};2;{i * 36000};1;0;-150;12050;{(mv := 3900 - i) * max(cells, 1)};{-15 * i};429;{probe};"
        + ";".join([str(mv)] * cells + ["0"] * (6 - cells))
        + ";37\r\n"
        for i in range(4)
    )
    return "".join(rows)


def test_icharger(tmp_path):
    log = one(tmp_path, "@Model:X6\r\n" + icharger(6, probe=253) + "$1;128;108000;90;80;20;20;20;20;20;20;12\r\n")
    assert (log.reading.format, log.cell_ids) == ("Junsi iCharger", tuple(f"log-{n}" for n in range(1, 7)))
    assert (log.time_s.tolist(), log.current_a[0], log.voltage_v[1, 5]) == ([0, 36, 72, 108], -1.5, 3.899)
    assert (log.temperature_c[0], log.reading.warnings) == (25.3, ())


def test_an_icharger_with_two_channels_and_one_without_balance_leads(tmp_path):
    string, cell = read(write(tmp_path, icharger(2) + icharger(0, channel=2), "log.txt"))
    assert (string.cell_ids, string.temperature_c) == (("log-ch1-1", "log-ch1-2"), None)
    assert (cell.labels.cell_id, cell.voltage_v[0]) == ("log-ch2", 3.9)


def test_powerlab_reads_the_cell_and_not_the_leads(tmp_path):
    trace = one(
        tmp_path,
        "DateTime\tSlaveNum\tMode\tSecTimer\tAvgAmps\tFastAmps\tAhrIN\tAhrOUT\tPackVolts\tCell1Volts\tCell2Volts\tCell1IR\t\n"
        "14/03/2025 09:00:00\t0\t11\t57\t0\t0\t0\t0\t4.23\t4.197\t0\t17.2\t\n"
        "14/03/2025 09:00:10\t0\t8\t6\t-3.8\t-4.2\t0\t0.005\t4.18\t4.147\t0\t17.2\t\n",
    )
    assert (trace.reading.format, trace.time_s.tolist(), trace.current_a.tolist()) == ("PowerLab", [0, 10], [0, -4.2])
    assert (trace.voltage_v.tolist(), trace.started) == ([4.197, 4.147], STARTED)


def test_overkill_with_one_reading_in_a_row_and_with_two(tmp_path):
    rows = (f"{1741942800 + 10 * i},{10000 * i},-20.00,{3300 - i},3310,21,24\n" for i in range(3))
    log = one(tmp_path, "unix time,milliseconds,current,cell 1,cell 2,NTC 1,NTC 2\n" + "".join(rows))
    assert (log.time_s[-1], log.current_a[0], log.voltage_v[2, 0], log.temperature_c[0]) == (20, -20, 3.298, 24)
    header = ",".join(f"{kind}loaded reading unix time,current,cell 1 mv,cell 2 mv" for kind in ("", "un"))
    rows = (f"\n{1741942800 + 10 * i},-20,3300,3310,{1741942801 + 10 * i},0,3350,3360" for i in range(3))
    log = one(tmp_path, header + "".join(rows) + "\n")
    assert (log.voltage_v.tolist(), log.current_a.tolist()) == (
        [[3.3, 3.31]] * 3,
        [-18] * 3,
    )  # off for one second in ten


def test_bitrode_with_its_header_and_without(tmp_path):
    rows = (
        "No,0.0,1,1,1,1,1,0.0,0.00,4.1,0.0,0.00,0.00,REST, ,\nNo,60.0,1,1,1,1,2,1.0,-2.00,4.0,-8.0,0.00,0.00,DCHG,S,\n"
    )
    header = (
        "Exclude,Total Time,Cycle,Loop Counter #1,Loop Counter #2,Loop Counter #3,Step,Step time,Current,Voltage,"
        "Power,Amp-Hours,Watt-Hours,Mode,Data Acquisition Flag,\n"
    )
    for trace in (one(tmp_path, rows), one(tmp_path, header + rows)):
        assert (trace.reading.format, trace.time_s.tolist(), trace.current_a.tolist()) == ("Bitrode", [0, 60], [0, -2])


@pytest.mark.parametrize("per_second", [1, 1000])
def test_digatron_with_units_after_a_hash(tmp_path, per_second):
    header = "Step,Status,Timestamp,Program Duration#s,Step Duration#s,Voltage#V,Current#mA,T1#degC\n"
    rows = (f"1,DCH,2025-06-16 10:00:{i:02},{i * per_second},{i * per_second},3.7,-500,25\n" for i in range(30))
    trace = one(tmp_path, header + "".join(rows))
    assert trace.reading.format == "Digatron"
    assert (trace.time_s[-1], trace.current_a[0], trace.temperature_c[0]) == (29, -0.5, 25)


def test_an_arbin_workbook_gives_one_cell_its_log_and_its_spectrum(tmp_path):
    sheets = {
        "Channel_1_1": [
            ["Data Point", "Test Time (s)", "Step Index", "Current (A)", "Voltage (V)"],
            *([i, i, 1, 0, 3.7] for i in range(3)),
        ],
        "ACIM_chan_1": [
            ["Test_ID", "Channel_ID", "Frequency", "Zmod", "Zphz"],
            *([7, 1, hz, 0.02, -30] for hz in (100, 10, 1)),
        ],
    }
    with xlsxwriter.Workbook(tmp_path / "cell.xlsx") as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i, 0, row)
    log, sweep = read(tmp_path / "cell.xlsx")
    assert [(type(r), r.labels.cell_id) for r in (log, sweep)] == [(Trace, "cell"), (Spectrum, "cell")]
    assert sweep.z_imag_ohm == pytest.approx([-0.01] * 3)


@pytest.mark.parametrize("mark", ".,")
def test_an_mc3000_gives_each_slot_in_use(tmp_path, mark):
    header = ";".join(f"#{slot};Time;Voltage(V);Curent(A);Capacity(mAh);Batt.Temp(C)" for slot in range(1, 5))
    rows = ""
    for i in range(8):
        falling = f" ;00:00:0{i};{4.1 - i / 100:.3f};0.720;{i / 5:.1f};25.5"
        rising = f" ;00:00:0{i};{3.6 + i / 100:.3f};0.360;{i / 10:.1f};24.0" if i < 3 else ";;;;;"
        rows += f"{falling};;;;;;;{rising}; ;00:00:0{i};0.000;0.000;0.0;0.0\r\n".replace(".", mark)
    first, third = read(write(tmp_path, f"{header}\r\n{rows}\r\n", "log.CSV"))
    assert (first.reading.format, first.labels.cell_id, third.labels.cell_id) == ("SkyRC MC3000", "log-ch1", "log-ch3")
    assert (first.time_s[-1], first.current_a[0], first.voltage_v[0], first.temperature_c[0]) == (7, -0.72, 4.1, 25.5)
    assert (third.time_s.tolist(), third.current_a[0]) == ([0, 1, 2], 0.36)


def test_a_jk_history_is_refused_for_what_it_is(tmp_path):
    header = (
        "Time,Max Cell Voltage No,Min Cell Voltage No,Max Cell Voltage (V),Min Cell Voltage (V),Battery Voltage (V),"
        "Battery Current (A),SOC Cap. Remain (AH)\n"
    )
    with pytest.raises(cellsift.InputError, match="only the highest and the lowest cell"):
        one(tmp_path, header + "2025-03-14 09:00:00,3,7,3.65,3.38,27.6,35,279\n")


@pytest.mark.parametrize(
    "name",
    [
        "leafspy.csv",
        "scanmytesla_dense.csv",
        "scanmytesla_sparse.csv",
        "diybms_sd_log.csv",
        "overkill_two_readings_per_row.txt",
        "icharger.txt",
        "powerlab8.txt",
        "bitrode_headerless.csv",
        "digatron_hash.csv",
        "arbin_acim.xlsx",
    ],
)
def test_the_cases(name):
    folder = data("..", "cases", "logs")
    rows = csv.DictReader((folder / "expected.csv").read_text(encoding="utf-8").splitlines())
    expected = next(row for row in rows if row["file"] == name)
    log = read(folder / name)[0]
    charge_ah = log.current_a[1:] * np.diff(log.time_s) / 3600
    found = {
        "cells": log.voltage_v[0].size,
        "duration_s": np.ptp(log.time_s),
        "voltage_min_v": np.nanmin(log.voltage_v),
        "voltage_max_v": np.nanmax(log.voltage_v),
        "charge_ah": charge_ah[charge_ah > 0].sum(),
        "discharge_ah": -charge_ah[charge_ah < 0].sum(),
    }
    stated = {key: float(expected[key]) for key in found if expected[key]}
    assert {key: found[key] for key in stated} == pytest.approx(stated, rel=0.02 if "overkill" in name else 0.002)

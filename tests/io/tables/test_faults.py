"""Faults that testers really produce."""

import gzip

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.core.records import StringLog
from cellsift.io import source
from cellsift.io.tables import decoding

from helpers import pulse_steps, read, resistor, save, write

HEADER = "time_s,current_a,voltage_v\n"


def one(folder, content, **options):
    (record,) = read(write(folder, content), **options)
    return record


def timed(folder, header, *times):
    return one(folder, f"{header},current_a,voltage_v\n" + "".join(f"{t},1,3.{600 + i}\n" for i, t in enumerate(times)))


def test_the_state_column_signs_the_current(tmp_path):
    trace = one(tmp_path, "time_s,current_a,voltage_v,state\n0,2,3.7,C\n1,2,3.71,C\n2,2,3.6,D\n3,2,3.59,D\n")
    assert trace.current_a.tolist() == [2, 2, -2, -2]


def test_discharge_logged_as_positive(tmp_path):
    content = HEADER + "0,0,4.1\n1,2,4.0\n2,2,3.99\n3,2,3.98\n"
    trace = one(tmp_path, content)
    assert trace.current_a.tolist() == [0, -2, -2, -2]
    assert "sign was turned" in trace.reading.warnings[0]
    assert one(tmp_path, content, current_sign="charge-positive").current_a.tolist() == [0, 2, 2, 2]


def test_unsigned_current_without_a_state(tmp_path):
    trace = resistor(pulse_steps())
    unsigned = save(trace, tmp_path).read_text().replace(",-", ",")
    assert one(tmp_path, unsigned).current_a.tolist() == trace.current_a.tolist()


@pytest.mark.parametrize("name", ["Step Time (s)", "Time (s)"])
def test_only_step_times(tmp_path, name):
    rows = [
        f"{step},{t},{3 - 2 * step},{3.7 + (3 - 2 * step) * 0.05}\n" for step in (1, 2, 1, 2) for t in range(0, 61, 10)
    ]
    trace = one(tmp_path, f"Step,{name},Current (A),Voltage (V)\n" + "".join(rows))
    assert (len(trace.time_s), trace.time_s[-1]) == (28, 240)


@pytest.mark.parametrize(
    ("header", "times", "elapsed_s"),
    [
        ("time", ["23:59:58", "23:59:59", "00:00:00", "00:00:01"], [0, 1, 2, 3]),
        ("clock", ["11:59:59 PM", "12:00:01 AM"], [0, 2]),
        ("timestamp", ["01/03/2026 23:59:58", "02/03/2026 00:00:01"], [0, 3]),
        ("timestamp", ["03/01/2026 23:59:58", "03/02/2026 00:00:01"], [0, 3]),
        ("Date Time", ["31.12.2025 23:59:59.5", "01.01.2026 00:00:00.5"], [0, 1]),
        ("time", ["2026-03-29T01:59:59+01:00", "2026-03-29T03:00:00+02:00"], [0, 1]),
        ("timestamp", [1770000000000, 1770000001500], [0, 1.5]),
        ("Test Time", ["0d 00:00:00.00", "3d 18:47:23.42"], [0, 326843.42]),
        ("Total Time", ["00:00:00", "144:02:18"], [0, 518538]),
        ("Time (min)", [0, 1.5], [0, 90]),
        ("Date,Time", ["2026-03-01,08:00:00", "2026-03-03,08:00:01"], [0, 172801]),
    ],
)
def test_clocks(tmp_path, header, times, elapsed_s):
    time_s = timed(tmp_path, header, *times).time_s
    assert (time_s - time_s[0]).tolist() == pytest.approx(elapsed_s)


def test_milliseconds_called_seconds(tmp_path):
    trace = timed(tmp_path, "Time (s),Date Time", *(f"{1000 * i},2026-03-01 10:00:0{i}" for i in range(3)))
    assert trace.time_s.tolist() == [0, 1, 2]
    assert "milliseconds" in trace.reading.warnings[0]


def test_time_that_drops_for_one_row_and_a_clock_that_steps_back(tmp_path):
    assert timed(tmp_path, "time_s", 10, 20, 0, 40, 50).time_s.tolist() == [10, 20, 20, 40, 50]
    clock = [f"2026-10-25 02:{text}" for text in ("59:40", "59:50", "00:00", "00:10")]
    trace = timed(tmp_path, "timestamp", *clock)
    assert (trace.time_s.tolist(), trace.voltage_v.tolist()) == ([0, 10, 20, 30], [3.6, 3.601, 3.602, 3.603])


@pytest.mark.parametrize("order", [[0, 1, 1, 2, 3, 4], [0, 1, 2, 3, 1, 2, 3, 4], [0, 1, 2, 3, 1, 4]])
def test_repeated_rows_add_no_charge(tmp_path, order):
    trace = one(tmp_path, HEADER + "".join(f"{10 * i},1,3.6{i}\n" for i in order))
    assert np.trapezoid(trace.current_a, trace.time_s) == 40


def test_volts_that_hold_millivolts(tmp_path):
    trace = one(tmp_path, "Time (s),Amps,Volts\n0,0,3800\n1,0,3801\n")
    assert trace.voltage_v.tolist() == [3.8, 3.801]
    assert "millivolts" in trace.reading.warnings[0]


@pytest.mark.parametrize(("current", "warnings"), [(1, 0), (1000, 1)])
def test_the_counter_checks_the_current(tmp_path, current, warnings):
    rows = "".join(f"{360 * i},{current},3.6{i},{i / 10}\n" for i in range(9))
    trace = one(tmp_path, "Time (s),Current (A),Voltage (V),Capacity (Ah)\n" + rows)
    assert ["own counter" in text for text in trace.reading.warnings] == [True] * warnings


@pytest.mark.parametrize(
    "content",
    [
        "Channel,time_s,current_a,voltage_v\n1,0,0,3.6\n2,0,0,3.9\n1,1,0,3.6\n2,1,0,3.9\n",
        "time_s,CH1 Current (A),CH1 Voltage (V),CH2 Current (A),CH2 Voltage (mV)\n0,0,3.6,0,3900\n1,0,3.6,0,3900\n",
        "time_s,current_a,voltage_v,time_s,current_a,voltage_v\n0,0,3.6,0,0,3.9\n1,0,3.6,1,0,3.9\n",
    ],
)
def test_two_channels_are_two_cells(tmp_path, content):
    found = {trace.labels.cell_id: trace.voltage_v.tolist() for trace in read(write(tmp_path, content))}
    assert found == {"cell-ch1": [3.6, 3.6], "cell-ch2": [3.9, 3.9]}


@pytest.mark.parametrize(
    "tail",
    ["3,1", "3,1,3.", "3,1,3.6", "\nStep,Capacity,Energy\n1,0.5,1.8\n2,0.4,1.5\n", "End of test\n", "Total,3,10.8\n"],
)
def test_only_complete_rows_are_read(tmp_path, tail):
    trace = one(tmp_path, HEADER + "0,1,3.601\n1,1,3.602\n2,1,3.603\n" + tail)
    assert trace.voltage_v.tolist() == [3.601, 3.602, 3.603]
    assert trace.reading.warnings


def test_a_remark_or_a_repeated_header_does_not_end_the_log(tmp_path):
    trace = one(tmp_path, f"{HEADER}0,1,3.6\n1,1,3.6\n{HEADER}2,1,3.6\npaused,by user,\n9,1,3.6\n")
    assert trace.time_s.tolist() == [0, 1, 2, 9]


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


def test_the_settings_name_columns_units_and_sign(tmp_path):
    config = (
        '[read]\ncurrent_sign = "discharge-positive"\n[read.columns]\ntime_s = "a"\ncurrent_a = "b"\nvoltage_v = '
        '3\n[read.units]\ncurrent_a = "mA"\n'
    )
    result = cellsift.convert(
        write(tmp_path, "a,b,c\n0,500,3.6\n1,500,3.6\n"), config=write(tmp_path, config, "s.toml")
    )
    assert result.table.row(1) == (1, 3.6, -0.5)


def test_a_management_systems_log(tmp_path):
    header = "Time (s),Pack Voltage (V),Current (A),SOC,Cell 1,Cell 2,Cell 3,Min Cell,T1,Temp 2\n"
    log = one(tmp_path, header + "0,9.9,0,50,3301,3302,0,3301,25,4\n1,9.9,0,50,3301,65535,0,3301,25,4\n")
    assert isinstance(log, StringLog)
    assert log.cell_ids == ("Cell 1", "Cell 2", "Cell 3")
    np.testing.assert_equal(log.voltage_v, [[3.301, 3.302, np.nan], [3.301, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("f (kHz),Z' (mΩ),-Z'' (mΩ)", "{},30,40"),
        ("frequency (kHz),|Z| (Ohm),Phase (deg)", "{},0.05,-53.130102"),
        ("f/kHz,re,im", "{},0.03,0.04"),
    ],
)
def test_spectra_get_the_true_imaginary_part(tmp_path, header, row):
    spectrum = one(tmp_path, "\n".join([header, *(row.format(f) for f in (0.01, 0.001, 0.0001)), ""]))
    assert (spectrum.frequency_hz[0], spectrum.z_real_ohm[0], spectrum.z_imag_ohm[0]) == pytest.approx(
        (10, 0.03, -0.04)
    )


def test_a_long_file_is_read_in_blocks(tmp_path, monkeypatch):
    trace = resistor(pulse_steps())
    content = save(trace, tmp_path).read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 4096)
    assert one(tmp_path, content.encode("utf-16")).voltage_v.tolist() == trace.voltage_v.tolist()


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(cellsift.InputError, match="limit is 20,000"):
        one(tmp_path, "a," * 30_000 + "\n")
    monkeypatch.setattr(source, "_HARMLESS_BYTES", 1000)
    with pytest.raises(cellsift.InputError, match="unpacked size"):
        one(tmp_path, gzip.compress(HEADER.encode() + b"0,0,3.6\n" * 500_000))


def test_a_fault_names_its_line_as_a_fact(tmp_path):
    (warning,) = one(tmp_path, HEADER + "0,1,3.6\n1,{x},3.6\n2,1,3.6\n").reading.warnings
    assert warning == "left out 1 row without a usable value; line 3 has '{x}' under 'current_a'."
    assert (warning.code, warning.facts["line"], warning.facts["sheet"]) == ("unusable-rows", 3, None)


def test_a_fault_names_its_sheet_as_a_fact(tmp_path):
    pl.DataFrame({"cell_id": ["a", "b"], "capacity_ah": ["2", "low"]}).write_excel(tmp_path / "r.xlsx", "May")
    with pytest.raises(cellsift.InputError, match="sheet 'May', row 3 has 'low'") as caught:
        read(tmp_path / "r.xlsx")
    assert (caught.value.code, caught.value.facts["line"], caught.value.facts["sheet"]) == ("not-a-number", 3, "May")

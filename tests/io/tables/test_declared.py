"""What a file declares is trusted, no stray reading decides, and nothing that it holds is lost."""

import csv
import gzip

import numpy as np
import pytest

import cellsift
from cellsift.core.records import Spectrum, Trace
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.signals.steps import steps_of

from helpers import data, read, resistor, save, write

LOG = "time_s,current_a,voltage_v"


def table(header, *columns):
    return "\n".join([header, *(",".join(f"{value:g}" for value in row) for row in zip(*columns, strict=True))]) + "\n"


def cycle(*steps, start_v=3.6, v_per_ah=0.3):
    """Time, current and voltage of a cell of 20 mΩ, a row a minute, for steps of (current, rows)."""
    current_a = np.concatenate([np.full(rows, float(current)) for current, rows in steps])
    voltage_v = start_v + v_per_ah * np.cumsum(current_a) / 60 + 0.02 * current_a
    return 60.0 * np.arange(len(current_a)), current_a, voltage_v.round(4)


def one(folder, text, **options):
    (record,) = read(write(folder, text), **options)
    return record


def codes(record):
    return [warning.code for warning in record.reading.warnings]


@pytest.mark.parametrize(
    "header", ["Data_Point,Test_Time(s),Step_Index,Current(A),Voltage(V)", "n,time_s,step,I/A,U/V"]
)
def test_a_gentler_charge_after_a_strong_one_stays_a_charge(tmp_path, header):
    current_a = [0, 6, 6, 6, 0, 1, 1, 1]
    voltage_v = [3.6, 3.8, 3.9, 3.95, 3.78, 3.785, 3.72, 3.69]
    trace = one(tmp_path, table(header, range(8), range(8), [1, 2, 2, 2, 3, 4, 4, 4], current_a, voltage_v))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a, [])


def test_a_signed_format_is_kept_against_its_voltage_unless_the_user_says_otherwise(tmp_path):
    time_s, current_a, voltage_v = cycle((0, 3), (-2, 20))
    text = table("Test Time / s,Voltage / V,Current / A", time_s, voltage_v, -current_a)
    kept = one(tmp_path, text)
    assert (kept.current_a[-1], codes(kept)) == (2, ["current-sign-unclear"])
    assert one(tmp_path, text, current_sign="discharge-positive").current_a[-1] == -2


@pytest.mark.parametrize("names", [("Charge", "Discharge"), ("Discharge",), ("Charge",)])
@pytest.mark.parametrize("logged", [np.abs, np.negative, np.positive])
def test_counters_give_the_sign_where_no_rest_parts_the_steps(tmp_path, names, logged):
    time_s, current_a, voltage_v = cycle((0, 3), (2, 30), (-2, 40), (2, 20))
    counters = [np.cumsum((current_a * (1 if name == "Charge" else -1)).clip(0)) / 60 for name in names]
    header = LOG + "".join(f",{name} capacity (Ah)" for name in names)
    trace = one(tmp_path, table(header, time_s, logged(current_a), voltage_v, *counters))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), [])


def test_a_reversal_that_nothing_marks_is_reported_and_a_step_column_settles_it(tmp_path):
    time_s, current_a, voltage_v = cycle((2, 60), (-2, 70))
    columns = time_s, np.abs(current_a), voltage_v
    assert "hidden-reversal" in codes(one(tmp_path, table(LOG, *columns)))
    trace = one(tmp_path, table(LOG + ",step", *columns, 1 + (current_a < 0)))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), ["current-unsigned"])


def test_a_lone_counter_that_counts_both_ways_gives_no_sign(tmp_path):
    time_s, current_a, voltage_v = cycle((0, 3), (2, 40), (0, 3), (-2, 40))
    columns = time_s, np.abs(current_a), voltage_v, np.cumsum(np.abs(current_a)) / 60
    assert one(tmp_path, table(LOG + ",Discharge capacity (Ah)", *columns)).current_a.tolist() == current_a.tolist()


def test_a_lone_discharge_counter_checks_the_current(tmp_path):
    time_s, current_a, voltage_v = cycle((0, 3), (-2, 30))
    text = table(LOG + ",DChg. Cap.(Ah)", time_s, current_a, voltage_v, np.cumsum(-current_a) / 120)
    (warning,) = one(tmp_path, text).reading.warnings
    assert (warning.facts["integral_ah"], warning.facts["counted_ah"]) == pytest.approx((1, 0.5), rel=1e-3)


@pytest.mark.parametrize("rest", [0, 4])
def test_a_table_of_steps_gives_the_signs_and_checks_the_charge(tmp_path, rest):
    time_s, current_a, voltage_v = cycle((0, 1), (2, 30), (0, rest), (-2, 45), (0, rest), (2, 15))
    rows = table("Time(S),Cur(A),Vol(V)", time_s, np.abs(current_a), voltage_v)
    steps = "*Step,Mode,Capacity,Energy\n*1-1,C-CV,1.00,3.7\n*1-2,D-CC,{},5.5\n*1-3,C-CV,0.50,1.8\n"
    trace = one(tmp_path, steps.format("1.50") + rows)
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), [])
    assert "counter-disagrees" in codes(one(tmp_path, steps.format("3.00") + rows))


@pytest.mark.parametrize(
    ("row", "stray_a"), [(20, -655.35), (20, 655.35), (20, 0), (20, 2), (2, 655), (5, -655), (0, 655), (49, 655)]
)
def test_a_stray_current_is_replaced_and_reported(tmp_path, row, stray_a):
    time_s, current_a, voltage_v = cycle((0, 5), (-2, 40), (0, 5))
    trace = one(tmp_path, table(LOG, time_s, np.where(np.arange(50) == row, stray_a, current_a), voltage_v))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), ["stray-current"])


@pytest.mark.parametrize(
    ("row", "stray_v"), [(20, 4.9), (20, 2.0), (20, 3.9), (0, 4.9), (4, 4.9), (44, 4.9), (49, 4.9)]
)
@pytest.mark.parametrize("cells", [1, 4])
def test_a_stray_voltage_is_replaced_and_reported(tmp_path, row, stray_v, cells):
    time_s, current_a, voltage_v = cycle((0, 5), (-2, 40), (0, 5))
    header = LOG if cells == 1 else "time_s,current_a,V1,V2,V3,V4"
    spiked_v = np.where(np.arange(50) == row, stray_v, voltage_v)
    log = one(tmp_path, table(header, time_s, current_a, spiked_v, *[voltage_v] * (cells - 1)))
    assert log.voltage_v.reshape(50, -1)[:, 0] == pytest.approx(voltage_v, abs=0.011)
    assert (log.current_a.tolist(), codes(log)) == (current_a.tolist(), ["stray-voltage"])


def test_real_pulses_of_one_row_and_the_knee_of_a_curve_are_kept(tmp_path):
    time_s, current_a, voltage_v = cycle((0, 5), (-20, 1), (0, 5), (-1, 9), (-15, 1), (-1, 9), (0, 5), v_per_ah=0.01)
    voltage_v[29] = 2.5
    trace = one(tmp_path, table(LOG, time_s, current_a, voltage_v))
    assert (trace.current_a.tolist(), trace.voltage_v.tolist()) == (current_a.tolist(), voltage_v.tolist())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cars_bursts_are_kept_and_show_its_sign(tmp_path, sign):
    random = np.random.default_rng(0)
    current_a = random.choice([0, 0, 0, 0, -60, 20], 600).astype(float)
    felt_a = np.where(random.random(600) < 0.3, np.roll(current_a, 1), current_a)  # the BMS reads some rows late
    voltage_v = 3.8 + 0.0003 * felt_a + random.normal(0, 0.004, 600)
    trace = one(tmp_path, table(LOG, 30 * np.arange(600), sign * current_a, voltage_v))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), ["current-sign-turned"] * (sign < 0))


@pytest.mark.parametrize("noise_a", [1e-6, 2e-4])
def test_noise_in_a_rest_is_no_step(noise_a):
    assert steps_of(resistor([(0, 30), (-noise_a, 2), (0, 30)], every=1)).direction.tolist() == [0]
    assert steps_of(resistor([(0, 30), (-2e-4, 2), (0, 30)], every=1, ohm=50)).direction.tolist() == [0, -1, 0]


@pytest.mark.parametrize(
    ("start_v", "between_a", "v_per_ah", "expected_ah"),
    [(4.19, 0, 0.65, [2]), (3.8, 0, 0.65, []), (4.19, 0, 0.3, []), (4.19, 0.2, 0.65, [])],
)
def test_stages_are_a_capacity_test_only_from_full_to_empty(tmp_path, start_v, between_a, v_per_ah, expected_ah):
    steps = (0, 3), (-2, 20), (0, 3), (-1, 20), (between_a, 3), (-2, 30), (0, 3)  # 2/3, 1/3 and 1 Ah
    trace = one(tmp_path, table(LOG, *cycle(*steps, start_v=start_v, v_per_ah=v_per_ah)))
    assert [test.capacity_ah for test in find_capacity_tests(trace, "nmc")] == pytest.approx(expected_ah)


@pytest.mark.parametrize("empty", ["", "0"])
@pytest.mark.parametrize("sweep", [[], [1000, 100, 10]])
def test_a_log_with_impedance_columns_gives_the_log_and_its_sweep(tmp_path, empty, sweep):
    rows = [f"{t},3.7,0,{empty},{empty},{empty}" for t in range(9)]
    rows += [f"{9 + i},3.7,0,{hz},0.02,-0.003" for i, hz in enumerate(sweep)]
    header = "Test Time / s,Voltage / V,Current / A,Frequency / Hz,Real Impedance / ohm,Imaginary Impedance / ohm"
    trace, *spectra = read(path := write(tmp_path, "\n".join([header, *rows, ""])))
    assert (len(trace.time_s), codes(trace)) == (len(rows), [])
    assert [(found.frequency_hz.tolist(), codes(found)) for found in spectra] == [(sweep, [])] * bool(sweep)
    assert cellsift.convert(path).table.height == len(rows) + len(sweep)


def test_two_test_ids_are_two_cells(tmp_path):
    text = table("Test_ID,Data_Point,Test_Time,Step_Index,Current,Voltage", [7, 7, 8, 8], *[[0, 1, 0, 1]] * 4, [4] * 4)
    assert [trace.labels.cell_id for trace in read(write(tmp_path, text))] == ["cell-test7", "cell-test8"]


@pytest.mark.parametrize("unit", ["Ohm.cm²", "Ω·cm2", "ohm*cm^2"])
def test_an_impedance_times_area_is_read_as_it_stands(tmp_path, unit):
    spectrum = one(tmp_path, table(f"Freq(Hz),Z'({unit}),Z''({unit})", [100, 10, 1], [2, 3, 4], [-1, -2, -3]))
    assert spectrum.z_real_ohm.tolist() == [2, 3, 4]
    assert any("area" in note for note in spectrum.reading.notes)


@pytest.mark.parametrize(
    "text",
    [
        '"time_s,current_a,voltage_v"\r\n"0,0,3.75"\r\n"1,-1,3.62"\r\n"2,-1,3.61"\r\n"3,-1,3.6"\r\n',
        '"""time_s"";""current_a"";""voltage_v"""\n"0;0;3,75"\n"1;-1;3,62"\n"2;-1;3,61"\n"3;-1;3,6"',
        '"time_s","current_a","voltage_v"\n"0","0","3.75"\n"1","-1","3.62"\n"2","-1","3.61"\n"3","-1","3.6"\n',
        "Test,Test (Sec),Amps,Volts\n9,0,0,3.75\n9,1,-1,3.62\n9,2,-1,3.61\n9,3,-1,3.6\n",
        LOG + "\n0,0,3.75\n1,-1,3.62\n2,-1,3.61\n3,-1,3.6",
    ],
)
def test_wrapped_lines_a_test_column_and_an_open_last_line(tmp_path, text):
    trace = one(tmp_path, text)
    assert (trace.time_s.tolist(), trace.voltage_v.tolist()) == ([0, 1, 2, 3], [3.75, 3.62, 3.61, 3.6])
    assert not codes(trace)


@pytest.mark.parametrize("name", ["out.bdf", "out.BDF.gz"])
def test_convert_writes_the_formats_own_endings(tmp_path, name):
    trace = resistor([(0, 1), (-1, 1)])
    path = cellsift.convert(save(trace, tmp_path)).write(tmp_path / name)
    text = gzip.decompress(path.read_bytes()) if name.endswith("gz") else path.read_bytes()
    assert text.startswith(b"Test Time / s,Voltage / V,Current / A\n0.0,3.6,0.0\n")
    (again,) = read(path)
    assert (again.labels.cell_id, again.current_a.tolist()) == ("out", trace.current_a.tolist())


CASES = {  # the kinds of record, and the warning that the case calls for
    "bms_current_outlier": (None, ["stray-current"]),
    "zke_no_wait": ([Trace], []),
    "zke_stepped_discharge": ([Trace], []),
    "pec_idle_microamp": ([Trace], []),
    "counter_mismatch": ([Trace], ["counter-disagrees"]),
    "arbin_two_test_ids": ([Trace, Trace], []),
    "arbin_two_charge_rates": ([Trace], []),
    "bdf_empty_impedance": ([Trace], []),
    "bdf_log_and_sweep": ([Trace, Spectrum], []),
}


@pytest.mark.parametrize("name", CASES)
def test_the_collected_cases(name):
    folder, (kinds, warnings) = data("..", "cases", "logs"), CASES[name]
    rows = csv.DictReader((folder / "expected.csv").read_text().splitlines())
    expected, records = next(row for row in rows if row["file"] == f"{name}.csv"), read(folder / f"{name}.csv")
    assert (kinds and list(map(type, records)), codes(records[0])) == (kinds, warnings)
    charge_ah = np.concatenate([steps_of(log).charge_ah for log in records if not isinstance(log, Spectrum)])
    found = {"duration_s": records[0].time_s[-1], "charge_ah": charge_ah.clip(0).sum()}
    found["discharge_ah"] = -charge_ah.clip(None, 0).sum()
    if expected["capacity_ah"]:
        (described,) = cellsift.inspect(folder / f"{name}.csv").files[0]["records"]
        found["capacity_ah"] = described["capacity_ah"]
        assert described["test"] not in ("pulse", "discharge")
    for key in filter(expected.get, found):
        assert found[key] == pytest.approx(float(expected[key]), rel=0.01), key

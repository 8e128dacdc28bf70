import numpy as np
import pytest

from helpers import pulse_steps, resistor, save
from log_helpers import HEADER, LOG, codes, cycle, one, table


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


def test_a_reversal_that_nothing_marks_is_reported_and_a_step_column_settles_it(tmp_path):
    time_s, current_a, voltage_v = cycle((2, 60), (-2, 70))
    columns = time_s, np.abs(current_a), voltage_v
    assert "hidden-reversal" in codes(one(tmp_path, table(LOG, *columns)))
    trace = one(tmp_path, table(LOG + ",step", *columns, 1 + (current_a < 0)))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), ["current-unsigned"])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cars_bursts_are_kept_and_show_its_sign(tmp_path, sign):
    random = np.random.default_rng(0)
    current_a = random.choice([0, 0, 0, 0, -60, 20], 600).astype(float)
    felt_a = np.where(random.random(600) < 0.3, np.roll(current_a, 1), current_a)  # the BMS reads some rows late
    voltage_v = 3.8 + 0.0003 * felt_a + random.normal(0, 0.004, 600)
    trace = one(tmp_path, table(LOG, 30 * np.arange(600), sign * current_a, voltage_v))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), ["current-sign-turned"] * (sign < 0))

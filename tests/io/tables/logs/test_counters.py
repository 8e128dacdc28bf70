import numpy as np
import pytest

from log_helpers import LOG, codes, cycle, one, table


@pytest.mark.parametrize(("current", "warnings"), [(1, 0), (1000, 1)])
def test_the_counter_checks_the_current(tmp_path, current, warnings):
    rows = "".join(f"{360 * i},{current},3.6{i},{i / 10}\n" for i in range(9))
    trace = one(tmp_path, "Time (s),Current (A),Voltage (V),Capacity (Ah)\n" + rows)
    assert ["own counter" in text for text in trace.reading.warnings] == [True] * warnings


@pytest.mark.parametrize("names", [("Charge", "Discharge"), ("Discharge",), ("Charge",)])
@pytest.mark.parametrize("logged", [np.abs, np.negative, np.positive])
def test_counters_give_the_sign_where_no_rest_parts_the_steps(tmp_path, names, logged):
    time_s, current_a, voltage_v = cycle((0, 3), (2, 30), (-2, 40), (2, 20))
    counters = [np.cumsum((current_a * (1 if name == "Charge" else -1)).clip(0)) / 60 for name in names]
    header = LOG + "".join(f",{name} capacity (Ah)" for name in names)
    trace = one(tmp_path, table(header, time_s, logged(current_a), voltage_v, *counters))
    assert (trace.current_a.tolist(), codes(trace)) == (current_a.tolist(), [])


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

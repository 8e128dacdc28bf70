import numpy as np
import pytest

from log_helpers import LOG, codes, cycle, one, table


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

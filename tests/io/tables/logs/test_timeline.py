import numpy as np
import pytest

from log_helpers import HEADER, one


def timed(folder, header, *times):
    return one(folder, f"{header},current_a,voltage_v\n" + "".join(f"{t},1,3.{600 + i}\n" for i, t in enumerate(times)))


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

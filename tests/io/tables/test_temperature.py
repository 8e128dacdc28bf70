import numpy as np
import pytest

import cellsift

from helpers import read, write


def log(header, values):
    rows = (f"{i},1,{3.6 + i / 100},{value}" for i, value in enumerate(values))
    return "\n".join([f"time_s,current_a,voltage_v,{header}", *rows])


@pytest.mark.parametrize("header", ["temperature_c", "Temperature (°C)", "Temp 1", "Aux_Temperature_1 (C)", "温度"])
def test_a_log_keeps_its_temperature_and_no_row_is_lost_for_it(tmp_path, header):
    (trace,) = read(write(tmp_path, log(header, [21.5, "", "n/a", -40, 255, 23])))
    np.testing.assert_equal(trace.temperature_c, [21.5, np.nan, np.nan, np.nan, np.nan, 23])


@pytest.mark.parametrize(("header", "value"), [("Temp", 0), ("Temp", -9999), ("Temp", "off"), ("Temp (°F)", 77)])
def test_a_missing_sensor_or_another_unit_gives_no_temperature(tmp_path, header, value):
    assert read(write(tmp_path, log(header, [value] * 4)))[0].temperature_c is None


def test_the_cells_sensor_comes_before_the_rooms(tmp_path):
    (trace,) = read(write(tmp_path, log("Ambient temperature,Cell temperature", ["20,26"] * 3)))
    assert trace.temperature_c.tolist() == [26] * 3


def test_a_converted_log_keeps_its_temperature(tmp_path):
    cellsift.convert(write(tmp_path, log("Temp", [21, 22, 23]))).write(tmp_path / "out.csv")
    assert read(tmp_path / "out.csv")[0].temperature_c.tolist() == [21, 22, 23]

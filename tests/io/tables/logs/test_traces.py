import numpy as np
import pytest

import cellsift
from cellsift.core.records import StringLog

from helpers import read, write
from log_helpers import one, table


def test_volts_that_hold_millivolts(tmp_path):
    trace = one(tmp_path, "Time (s),Amps,Volts\n0,0,3800\n1,0,3801\n")
    assert trace.voltage_v.tolist() == [3.8, 3.801]
    assert "millivolts" in trace.reading.warnings[0]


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


def test_two_test_ids_are_two_cells(tmp_path):
    text = table("Test_ID,Data_Point,Test_Time,Step_Index,Current,Voltage", [7, 7, 8, 8], *[[0, 1, 0, 1]] * 4, [4] * 4)
    assert [trace.labels.cell_id for trace in read(write(tmp_path, text))] == ["cell-test7", "cell-test8"]


def test_a_management_systems_log(tmp_path):
    header = "Time (s),Pack Voltage (V),Current (A),SOC,Cell 1,Cell 2,Cell 3,Min Cell,T1,Temp 2\n"
    log = one(tmp_path, header + "0,9.9,0,50,3301,3302,0,3301,25,4\n1,9.9,0,50,3301,65535,0,3301,25,4\n")
    assert isinstance(log, StringLog)
    assert log.cell_ids == ("Cell 1", "Cell 2", "Cell 3")
    np.testing.assert_equal(log.voltage_v, [[3.301, 3.302, np.nan], [3.301, np.nan, np.nan]])


def test_the_settings_name_columns_units_and_sign(tmp_path):
    config = (
        '[read]\ncurrent_sign = "discharge-positive"\n[read.columns]\ntime_s = "a"\ncurrent_a = "b"\nvoltage_v = '
        '3\n[read.units]\ncurrent_a = "mA"\n'
    )
    result = cellsift.convert(
        write(tmp_path, "a,b,c\n0,500,3.6\n1,500,3.6\n"), config=write(tmp_path, config, "s.toml")
    )
    assert result.table.row(1) == (1, 3.6, -0.5)

"""BMS logs that look like a plain string and are not: several packs, taps, second readings and counted units."""

import numpy as np
import pytest

import cellsift
from cellsift.core.errors import InputError

from helpers import read, write
from log_helpers import codes

CELLS, VOLTS = "V1,V2,V3,V4", "3.70,3.71,3.72,3.73"


def logs(folder, header, *fields, **options):
    rows = "".join(f"{60 * i},{fields[i % len(fields)]}\n" for i in range(8))
    return read(write(folder, f"time_s,{header}\n{rows}"), **options)


@pytest.mark.parametrize(
    ("header", "a", "b"), [("Pack", 1, 2), ("Pack", "A", "B"), ("BMS ID", 101, 102), ("Bank", 0, 1)]
)
def test_interleaved_packs_are_split(tmp_path, header, a, b):
    first, second = logs(tmp_path, f"{header},current_a,{CELLS}", f"{a},0,{VOLTS}", f"{b},0,3.5,3.5,3.5,3.1")
    assert (first.voltage_v[:, 3].tolist(), second.voltage_v[:, 3].tolist()) == ([3.73] * 4, [3.1] * 4)
    assert not {*first.cell_ids} & {*second.cell_ids}
    assert not codes(first)


@pytest.mark.parametrize(("a", "b"), [(15, 14), (14.86, 14.87), (1, 1)])
def test_a_pack_voltage_or_a_single_pack_splits_nothing(tmp_path, a, b):
    (log,) = logs(tmp_path, f"Pack,current_a,{CELLS}", f"{a},0,{VOLTS}", f"{b},0,{VOLTS}")
    assert (log.cell_ids, codes(log)) == (("V1", "V2", "V3", "V4"), [])


@pytest.mark.parametrize(
    ("fields", "cells_v"),
    [
        ("3.7,7.3,11.1,14.1", [3.7, 3.6, 3.8, 3.0]),
        ("3700,7300,11100,14100", [3.7, 3.6, 3.8, 3.0]),
        ("14.1,11.1,7.3,3.7", [3.0, 3.8, 3.6, 3.7]),
        ("3.7,7.3,8.1,11.8", [3.7, 3.6, 0.8, 3.7]),
        ("2.2,3.0,3.6,4.2", [2.2, 3.0, 3.6, 4.2]),
    ],
)
def test_only_balance_taps_become_differences(tmp_path, fields, cells_v):
    (log,) = logs(tmp_path, f"current_a,{CELLS}", f"0,{fields}")
    np.testing.assert_allclose(log.voltage_v[0], cells_v)


@pytest.mark.parametrize(
    ("word", "cells", "code"),
    [("Open Voltage", 2, "not-taken-for-cells"), ("OCV", 2, "not-taken-for-cells"), ("B", 4, "cells-numbered-twice")],
)
def test_a_second_voltage_of_a_cell_is_not_counted_in_silence(tmp_path, word, cells, code):
    second = f"Cell 1 {word} (V),Cell 2 {word} (V)"
    (log,) = logs(tmp_path, f"current_a,Cell 1 Voltage,Cell 2 Voltage,{second}", f"0,{VOLTS}")
    assert (len(log.cell_ids), codes(log)) == (cells, [code])


@pytest.mark.parametrize(
    ("header", "cool", "hot", "warned"),
    [
        ("Temp1", 250, 770, True),
        ("NTC1", 2981, 3501, True),
        ("NTC1", 298.15, 350.15, True),
        ("Temp1(0.1°C)", 250, 770, False),
        ("NTC1 (0.1℃)", 250, 770, False),
        ("NTC1 (K)", 298.15, 350.15, False),
    ],
)
def test_scaled_temperatures(tmp_path, header, cool, hot, warned):
    (log,) = logs(tmp_path, f"current_a,{header},{CELLS}", f"0,{cool},{VOLTS}", f"0,{hot},{VOLTS}")
    np.testing.assert_allclose(log.temperature_c[:2], [25, 77], atol=0.06)
    assert ("temperature-unit" in codes(log)) == warned


@pytest.mark.parametrize(("unit", "count"), [("10mA", -250), ("0.1A", -25), ("0,01 A", -250), ("x100mA", -25)])
def test_a_step_in_a_unit_is_honoured(tmp_path, unit, count):
    (log,) = logs(tmp_path, f'"Current({unit})",V1(10mV),V2(10mV)', f"{count},370,371")
    np.testing.assert_allclose([log.current_a[0], *log.voltage_v[0]], [-2.5, 3.7, 3.71])


def test_a_refusal_names_only_what_is_missing(tmp_path):
    with pytest.raises(InputError, match=r"for current is missing \(not recognised: 'Amps in', 'Amps out'\)"):
        logs(tmp_path, f"Amps in,Amps out,{CELLS}", f"0,0,{VOLTS}")
    rows = "".join(f"2025-03-14 09:0{i}:00,0,33.5,4.19,4.18\n" for i in range(8))
    with pytest.raises(InputError, match="only the lowest and the highest cell"):
        read(write(tmp_path, f"Time,Current(A),Pack Voltage,Max Cell Voltage,Min Cell Voltage\n{rows}"))


def test_a_dated_string_log_without_a_header(tmp_path):
    path = write(tmp_path, "".join(f"2025-03-14 09:0{i}:00,0.0,{VOLTS}\n" for i in range(8)))
    with pytest.raises(InputError, match="no header"):
        read(path)
    (log,) = read(path, columns={"time_s": 1, "current_a": 2})
    assert (log.voltage_v.shape, log.time_s[-1]) == ((8, 4), 420)


def test_inspect_invents_no_current(tmp_path):
    path = write(tmp_path, f"time_s,{CELLS}\n" + "".join(f"{60 * i},{VOLTS}\n" for i in range(8)))
    (record,) = cellsift.inspect(path).files[0]["records"]
    assert record["cells"] == 4
    assert not {"current_a", "steps"} & record.keys()

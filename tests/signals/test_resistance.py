"""Cells of 100 Ah and 1.5 mΩ, whose open-circuit voltage rises evenly by 0.8 V. So 1 Ah moves it by 8 mV."""

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.signals.resistance import step_resistance_mohm

from helpers import data

CELLS, NOT_CHECKED = 10, "resistance-not-checked"
SPIKES_A = np.tile([*[-5.0] * 9, -25.0], 5)[:-1]


def voltages_v(time_s, current_a, bad_mohm):
    """Cell 0 has the resistance `bad_mohm`. Each row's current has flowed since the row before."""
    passed_ah = np.cumsum(current_a * np.diff(time_s, prepend=0)) / 3600
    return (4.1 + 0.008 * passed_ah)[:, None] + np.outer(current_a, [bad_mohm, *[1.5] * (CELLS - 1)]) / 1000


def string_log(every_s, current_a, bad_mohm):
    time_s = every_s * np.arange(len(current_a), dtype=float)
    cells = {f"C{i}": cell_v for i, cell_v in enumerate(voltages_v(time_s, current_a, bad_mohm).T)}
    return pl.DataFrame({"time_s": time_s, "current_a": current_a, **cells})


def screened(log):
    """The result; and the numbers of cells that were checked and flagged, and whether a warning says so."""
    result = cellsift.screen(log, nominal=100, chemistry="nmc")
    check = result.summary["safety_checks"]["high-resistance"]
    warned = NOT_CHECKED in [warning.code for warning in result.warnings]
    return result, (check["checked"], check["flagged"], warned)


@pytest.mark.parametrize(("every_s", "added_mohm"), [(18, 0.05), (900, 2.5)])  # 25 A × time × 8 mV/Ah ÷ 20 A
def test_the_open_circuit_voltage_adds_alike_to_every_cell(every_s, added_mohm):
    time_s = every_s * np.arange(len(SPIKES_A), dtype=float)
    resistance_mohm, delta_t_s = step_resistance_mohm(time_s, SPIKES_A, voltages_v(time_s, SPIKES_A, 3.9))
    assert (*resistance_mohm[:2], delta_t_s) == pytest.approx((3.9 + added_mohm, 1.5 + added_mohm, every_s))


def test_a_few_quick_jumps_beat_many_slow_ones():
    time_s = np.cumsum(np.where(np.arange(len(SPIKES_A)) == 19, 18.0, 900.0))
    resistance_mohm, delta_t_s = step_resistance_mohm(time_s, SPIKES_A, voltages_v(time_s, SPIKES_A, 3.9))
    assert (*resistance_mohm[:2], delta_t_s) == pytest.approx((3.95, 1.55, 18))


def test_a_jump_that_is_averaged_spans_all_its_rows():
    time_s, current_a = 30.0 * np.arange(40), np.repeat([0.0, -2.0], 20)
    assert step_resistance_mohm(time_s, current_a, voltages_v(time_s, current_a, 1.5))[1] == 10 * 30


@pytest.mark.parametrize(
    ("every_s", "bad_mohm", "expected"),
    [
        (18, 1.5, (CELLS, 0, False)),
        (18, 3.9, (CELLS, 1, False)),  # 3.95 ÷ 1.55 = 2.5
        (900, 1.5, (0, 0, True)),
        (900, 3.9, (0, 0, True)),  # 6.4 ÷ 4 = 1.6
        (900, 7.5, (1, 1, True)),  # 10 ÷ 4 = 2.5
    ],
)
def test_a_slow_log_of_a_pack_can_fail_a_cell_but_passes_none(every_s, bad_mohm, expected):
    result, found = screened(string_log(every_s, SPIKES_A, bad_mohm))
    assert found == expected
    assert result.cells["resistance_mohm"].count() == (0 if every_s == 900 else CELLS)
    not_shown = [gap["what"] for gap in result.summary["packs"][0]["not_shown"]]
    which = "another" if expected[1] else "a"
    assert (f"Whether {which} cell has a high resistance" in not_shown) == (every_s == 900)


@pytest.mark.parametrize(("every_s", "expected"), [(10, (CELLS, 1, False)), (450, (0, 0, True))])  # 4.9 ÷ 2.5 < 2
def test_a_short_discharge_and_its_table_of_features(every_s, expected):
    log = string_log(every_s, np.repeat([0.0, -30.0], [900 // every_s + 1, 1800 // every_s]), 3.9)
    assert screened(log)[1] == expected
    assert screened(cellsift.features(log).table)[1] == expected


@pytest.mark.parametrize(
    ("rest_every_s", "every_s", "expected"),
    [(10, 10, (CELLS, 1, False)), (600, 10, (CELLS, 1, False)), (600, 600, (0, 0, True))],  # 5.23 ÷ 2.83 < 2
)
def test_a_partial_charge(rest_every_s, every_s, expected):
    time_s = np.append(np.arange(0.0, 1201, rest_every_s), np.arange(1200.0 + every_s, 7201, every_s))
    current_a = np.where(time_s > 1200, 30.0, 0.0)
    logs = [
        pl.DataFrame({"cell_id": f"C{i}", "time_s": time_s, "current_a": current_a, "voltage_v": cell_v - 0.6})
        for i, cell_v in enumerate(voltages_v(time_s, current_a, 3.9).T)
    ]
    assert screened(pl.concat(logs))[1] == expected


@pytest.mark.parametrize("test", ["discharge", "pack"])
def test_a_reading_that_is_missing_at_the_jump_gives_no_resistance(test):
    log = string_log(10, np.repeat([0.0, -30.0], [90, 90]), 3.9)  # interpolated, C0 would read about half
    log = log.with_columns(log["C0"].scatter(90, None))
    resistance_mohm = cellsift.features(log, test=test).table["resistance_mohm"]
    assert resistance_mohm.to_list() == [None, *[pytest.approx(1.5 + 10 * 8 / 3600)] * (CELLS - 1)]


def test_a_real_car_logged_every_30_s_is_checked_and_loses_no_cell():
    assert screened(data("pack", "cars", "car4.csv.gz"))[1] == (87, 0, False)

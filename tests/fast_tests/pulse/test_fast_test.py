import fastexcel
import numpy as np
import polars as pl
import pytest

import cellsift

from helpers import RATES, by_id, csv, data, pulse_steps, resistor, save

POINTS = [f"u{i}_v" for i in range(1, 22)]
TEN_AH = "LMO_C_10_B_2_SOC_5-55_Part_1-1_ID_PIP15827A00221240.xlsx"


@pytest.mark.parametrize(("width_s", "every"), [(5, 0.1), (0.5, 0.02), (10, 1), (30, 1)])
def test_turning_points_of_a_resistor(tmp_path, width_s, every):
    row = cellsift.features(save(resistor(pulse_steps(width_s=width_s), every), tmp_path), nominal=2).table.row(
        0, named=True
    )
    expected = [3.6, *(volts for rate in RATES for volts in (3.6 + 0.1 * rate, 3.6 + 0.1 * rate, 3.6, 3.6))]
    assert [row[point] for point in POINTS] == pytest.approx(expected)
    assert (row["pulse_width_s"], row["rest_s"], row["pulse_currents_a"]) == (width_s, 25, "1|-1|2|-2|3")
    assert row["resistance_mohm"] == pytest.approx(50)


def test_the_width_nearest_five_seconds_is_the_default(tmp_path):
    path = save(resistor([step for width_s in (1, 3, 10) for step in pulse_steps(width_s=width_s)]), tmp_path)
    assert cellsift.features(path).table["pulse_width_s"].to_list() == [3]
    assert cellsift.features(path, pulse_width=10).table["pulse_width_s"].to_list() == [10]
    with pytest.raises(cellsift.InputError, match="one of 1, 3, 10"):
        cellsift.features(path, pulse_width=5)


def test_a_cut_pulse_is_written_but_not_estimated_from(tmp_path, lot):
    steps = pulse_steps()
    steps[9] = (3, 3.8)
    save(resistor(steps, cell_id="cut"), tmp_path / "logs")
    save(resistor(pulse_steps(), cell_id="whole"), tmp_path / "logs")
    save(resistor([*pulse_steps()[:-1], (0, 4)], cell_id="ends-early"), tmp_path / "logs")
    table = cellsift.features(tmp_path / "logs").table
    assert table.select("cut_pulses", "flags").rows() == [("5", "cut-short"), ("5", "cut-short"), (None, None)]
    expected = {"cut": "unknown", "ends-early": "unknown", "whole": "estimated"}
    assert by_id(cellsift.screen(tmp_path / "logs", model=lot.model), "capacity_source") == expected
    assert by_id(cellsift.screen(csv(table, tmp_path, "again.csv"), model=lot.model), "capacity_source") == expected


def test_a_long_last_rest_is_read_when_the_others_end(tmp_path):
    trace = resistor([*pulse_steps(), (0, 600)])
    trace.voltage_v[trace.time_s >= 161] = 3.5
    assert cellsift.features(save(trace, tmp_path)).table["u21_v"][0] == pytest.approx(3.6)


def test_the_step_table_gives_the_published_rows_and_capacity():
    path = data("pulse", "step_tables", TEN_AH)
    sheet = fastexcel.read_excel(data("pulse", "tables", "LMO_10Ah_W_5000.xlsx")).load_sheet("SOC ALL").to_polars()
    published = sheet.filter(ID="PIP15827A00221240").sort("SOC")
    table = cellsift.features(path).table.head(10)
    assert table["soc_pct"].to_list() == published["SOC"].to_list()
    assert np.abs(table[POINTS].to_numpy() - published[[f"U{i}" for i in range(1, 22)]].to_numpy()).max() < 1e-4
    assert table["flags"].to_list() == [None] * 9 + ["cut-short"]
    assert cellsift.screen(path).cells.select("capacity_ah", "nominal_ah", "chemistry").row(0) == (6.0513, 10, "lmo")


def test_step_tables_with_blank_steps_are_all_read():
    result = cellsift.features(data("pulse", "step_tables"))
    assert not result.skipped
    # The names give 5–55%, 5–50%, 5–50%, 5–75% and 5–55% in steps of 5.
    assert result.table.group_by("cell_id").len().sort("cell_id")["len"].to_list() == [11, 10, 10, 15, 11]


@pytest.mark.parametrize(("name", "cells", "physical"), [("LFP_35Ah", 56, 56), ("NMC_2.1Ah", 67, 12)])
def test_published_workbooks_give_each_row_once_and_no_capacity(name, cells, physical):
    path = data("pulse", "tables", f"{name}_W_5000.xlsx")
    table = cellsift.features(path).table
    assert (table.height, cellsift.features(path, soc=5).table.height) == (10 * cells, cells)
    assert table["physical_cell" if physical < cells else "cell_id"].n_unique() == physical
    assert not {"capacity_ah", "soh_pct", "Q", "SOH", "SOE"} & set(table.columns)


def test_real_lmo_cells_from_twenty_suggested_references(tmp_path):
    path = data("pulse", "tables", "LMO_10Ah_W_5000.xlsx")
    truth = fastexcel.read_excel(path).load_sheet("SOC5").to_polars().select(cell_id="ID", capacity_ah="Q")
    tests = csv(cellsift.features(path, soc=5).table, tmp_path, "tests.csv")
    reference = csv(truth.join(cellsift.suggest(tests).table.select("cell_id"), "cell_id"), tmp_path, "reference.csv")
    cells = cellsift.screen(tests, reference=reference).cells
    assert not cells["flags"].str.contains("over-discharged").any()
    both = cells.filter(capacity_source="estimated").join(truth, "cell_id", suffix="_true")
    assert (both["capacity_ah"] / both["capacity_ah_true"] - 1).abs().mean() <= 0.028
    assert (
        both.select(pl.col("capacity_ah_true").is_between("capacity_low_ah", "capacity_high_ah").mean()).item() >= 0.86
    )
    unmeasured = cellsift.screen(tests).cells.join(truth, "cell_id", suffix="_true")
    means = unmeasured.group_by("class_id").agg(pl.col("capacity_ah_true").mean()).sort("class_id")["capacity_ah_true"]
    assert means[0] < truth["capacity_ah"].mean() < means[-1]

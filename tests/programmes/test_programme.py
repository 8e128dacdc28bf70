"""The written steps keep within every limit, and give logs that `screen` knows."""

import re
import xml.etree.ElementTree as ET

import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cellsift
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.fast_tests.schedule import Step
from cellsift.simulation.benches import LotSpec, on_channels

from helpers import csv, pulse_table

TESTS = ("pulse", "discharge", "window", "pack", "capacity")
# One for each curve and pair of cut-offs: NCA and LCO get the steps of NMC, and are simulated alike.
SIMULATED = list({(own.curve, own.tested_v): name for name, own in reversed(CHEMISTRIES.items()) if own.curve}.values())
# From data sheets: the lowest cut-off and the highest end of charge of the usual types.
WINDOWS_V = {"lfp": (2.0, 3.65), "lto": (1.5, 2.8), "sodium": (1.5, 4.1), "lmo": (2.0, 4.2)}
WINDOWS_V |= dict.fromkeys(("nmc", "nca", "lco"), (2.5, 4.2))


def run_written(folder, spec, tmp_path):
    """Run steps.csv as a user would type it, on simulated cells. Gives the logs' folder and the true capacities."""
    rows = pl.read_csv(folder / "steps.csv").select(
        "purpose", "current_a", "duration_s", "until_voltage_v", "log_every_s"
    )
    run = on_channels(spec, [Step(*row, 0) for row in rows.iter_rows()])
    for name, log in run.logs.items():
        csv(log(), tmp_path / "fast-tests", name)
    return tmp_path / "fast-tests", spec.by_module(run.cells.capacity_ah).min(axis=1)


@pytest.mark.parametrize(("chemistry", "series"), [*((name, 1) for name in SIMULATED), ("lfp", 4), ("nmc", 4)])
@pytest.mark.parametrize("test", ["pulse", "discharge", "window", "capacity"])
def test_the_written_steps_give_logs_that_are_recognised(tmp_path, test, chemistry, series):
    cell = {"nominal": 20, "chemistry": chemistry, "series": series}
    cellsift.programme(test, **cell).write(tmp_path / "p")
    logs, true_ah = run_written(tmp_path / "p", LotSpec(4, chemistry, 20, 0, series), tmp_path)
    listed = pl.DataFrame({"cell_id": LotSpec(4, chemistry, 20, 0).cell_ids, "ocv_v": 3.3 * series})
    inputs = {"inputs": listed, "reference": logs} if test == "capacity" else {"inputs": logs}
    cells = cellsift.screen(**inputs, jobs=1, **cell).cells
    if test == "capacity":  # the cautious cut-offs leave up to 3% in a cell
        assert set(cells["capacity_source"]) == {"measured"}
        assert (cells["capacity_ah"].to_numpy() / true_ah).tolist() == pytest.approx([0.99] * 4, abs=0.03)
    else:
        assert set(cells["test"]) == {test} and set(cells["capacity_source"]) == {"unknown"}
    assert cells["flags"].drop_nulls().to_list() == [] and "hold" not in cells["route"]


@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])  # a flat curve, and a sloping one
def test_the_written_pack_test_is_recognised(tmp_path, chemistry):
    cellsift.programme("pack", nominal=60, chemistry=chemistry, series=12).write(tmp_path / "p")
    logs, _ = run_written(tmp_path / "p", LotSpec(1, chemistry, 60, 0, 12), tmp_path)
    cells = cellsift.screen(logs, nominal=60, chemistry=chemistry, test="pack", jobs=1).cells
    assert cells["test"].to_list() == ["pack"] * 12 and set(cells["flags"].drop_nulls()) <= {"small-class"}  # no fault


def steps_in(xml):
    """As BTS counts: in mA, ms and tenths of a millivolt. Type 1 charges, 2 discharges, 4 rests and 6 ends."""
    *steps, end = ET.fromstring(xml).find("config/Step_Info")
    assert end.get("Step_Type") == "6"
    for step in steps:
        values = {limit.tag: float(limit.get("Value")) for limit in step.find("Limit/Main")}
        sign = {"1": 1, "2": -1, "4": 0}[step.get("Step_Type")]
        yield sign * values.get("Curr", 0) / 1e3, values["Time"] / 1e3, values.get("Stop_Volt", 0) / 1e4


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.sampled_from(TESTS),
    st.sampled_from(list(CHEMISTRIES)),
    st.floats(0.04, 1500),
    st.integers(1, 200),
    st.floats(0.02, 4),
    st.none() | st.floats(0.1, 2),
)
def test_no_step_exceeds_a_limit(test, chemistry, nominal_ah, series, max_rate, charge_rate):
    max_a, charge_a = max_rate * nominal_ah, charge_rate and charge_rate * nominal_ah
    asked = {"nominal": nominal_ah, "chemistry": chemistry, "series": series, "max_charge_current": charge_a}
    try:
        result = cellsift.programme(test, max_current=max_a, **asked)
    except cellsift.UsageError as error:
        assert error.code == "tester-too-weak" and min(max_rate, charge_rate or 9) < 0.1001
        assume(False)
    low_v, high_v = (series * end_v for end_v in WINDOWS_V[chemistry])
    loads, limits = result.steps.filter(pl.col("mode") != "rest"), result.summary["protection"]
    assert loads.height and loads["duration_s"].min() > 0 and loads["until_voltage_v"].null_count() == 0
    assert -max_a <= -limits["max_discharge_a"] < loads["current_a"].min()
    assert loads["current_a"].max() < limits["max_charge_a"] <= min(max_a, charge_a or max_a)
    assert low_v - 1e-6 <= limits["min_voltage_v"] < loads["until_voltage_v"].min()
    assert loads["until_voltage_v"].max() <= high_v + 1e-6
    assert loads["until_voltage_v"].max() < limits["max_voltage_v"] <= high_v + 0.0501 * series
    xml = result.neware_xml()
    table = result.steps.select("current_a", "duration_s", pl.col("until_voltage_v").fill_null(0)).rows()
    assert [*steps_in(xml)] == [pytest.approx(row, rel=1e-6) for row in table]
    protect = ET.fromstring(xml).find("config/Whole_Prt/Protect/Main")
    written = [float(protect.find(path).get("Value")) for path in ("Volt/Lower", "Volt/Upper", "Curr/Upper")]
    assert written == pytest.approx(
        [1e4 * limits["min_voltage_v"], 1e4 * limits["max_voltage_v"], 1e3 * limits["max_charge_a"]]
    )


def test_the_steps_for_a_module_by_hand(run, tmp_path):
    arguments = "--nominal", "60Ah", "--chemistry", "lfp", "--series", "8", "--soc", "50", "--pulses", "P1-P5"
    assert run("programme", "pulse", "-o", tmp_path, *arguments, "--min-voltage", "22,4 V").status == 0
    steps = pl.read_csv(tmp_path / "steps.csv").filter(pl.col("mode") != "rest")
    assert steps["current_a"].to_list() == [-60, 60, 30, -30, 60, -60, 90]
    assert steps["duration_s"].to_list() == [4320, 1800, 5, 5, 5, 5, 5]
    assert steps["until_voltage_v"].to_list() == [22.4, 29.2, 29.2, 22.4, 29.2, 22.4, 29.2]
    sheet = (tmp_path / "programme.html").read_text(encoding="utf-8")
    for words in ("datasheet", "not been run on a real cycler", "any cell falls to 2.8 V", "--series 8 -o results"):
        assert words in sheet


def test_a_weak_tester_is_told_the_cost():
    result = cellsift.programme("pulse", nominal=60, chemistry="nmc", pulses="P1-P5", soc=50, max_current="45A")
    assert result.steps["current_a"].abs().max() == pytest.approx(0.98 * 45)
    assert "49% of its usual current" in result.summary["notes"][0] and "adds 19 minutes" in result.summary["notes"][0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nominal": None}, "depend on nominal"),
        ({"max_voltage": 4.2}, "for LFP it lies from"),
        ({"min_voltage": "1V"}, "for LFP it lies from"),
        ({"max_current": "100mA"}, "at least 6 A"),
        ({"max_current": "lots"}, "write it as"),
        ({"soc": 90}, "at most 60%"),
    ],
)
def test_what_cannot_be_run_is_refused(options, words):
    with pytest.raises(cellsift.UsageError, match=f"(?i){words}"):
        cellsift.programme("pulse", **{"nominal": 60, "chemistry": "lfp"} | options)


@pytest.mark.parametrize("test", ["pulse", "discharge", "window"])
def test_a_model_gives_back_its_programme(tmp_path, test):
    choices = {"soc": 30, "pulses": "P1-P4"} if test == "pulse" else {}
    first = cellsift.programme(test, nominal=20, chemistry="nmc", max_current=5, **choices)
    first.write(tmp_path / "p")
    spec = LotSpec(6, "nmc", 20, 0)
    logs, true_ah = run_written(tmp_path / "p", spec, tmp_path)
    reference = pl.DataFrame({"cell_id": spec.cell_ids, "capacity_ah": true_ah})
    model = cellsift.screen(logs, reference=reference, nominal=20, chemistry="nmc", jobs=1).model
    again = cellsift.programme(test, model=model, max_current=5).steps
    for column in ("current_a", "duration_s"):
        assert again[column].to_list() == pytest.approx(first.steps[column].to_list(), rel=0.03)
    with pytest.raises(cellsift.UsageError, match="more than your limits allow"):
        cellsift.programme(test, model=model, max_current=3)
    with pytest.raises(cellsift.UsageError, match="not 4 cells in series"):
        cellsift.programme(test, model=model, series=4)


def test_a_model_that_has_not_seen_the_preparation_says_so():
    table, truth = pulse_table(8)
    model = cellsift.screen(table, reference=truth, chemistry="nmc").model
    assert "did not show how its cells were prepared" in cellsift.programme("pulse", model=model).report()


def test_a_sweep_gets_only_its_sheet(tmp_path):
    written = cellsift.programme("impedance", nominal=5, chemistry="nmc").write(tmp_path)
    assert {path.name for path in written} == {"programme.html", "summary.json"}
    assert "10,000 Hz down to 0.01 Hz" in (tmp_path / "programme.html").read_text(encoding="utf-8")


def test_the_longest_sheet_is_one_page(page):
    page.set_content(cellsift.programme("pulse", nominal=60, chemistry="lfp", series=8, max_current=50).report())
    assert [len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper))) for paper in ("A4", "Letter")] == [1, 1]

import numpy as np
import polars as pl
import pytest

import cellsift

from helpers import ROOT, by_id, csv, mape_pct

LAI = ROOT / "examples" / "lai-2018"


def log(cell_id, rest_v=4.15, current_a=11.0, seconds=600, rest_s=60, drift_v=0.0, every=1.0):
    """22 mV of ohmic drop at 11 A, then 0.1 mV a second."""
    time_s = np.arange(-rest_s + every, seconds + every / 2, every).round(6)
    loaded = time_s > 0
    voltage_v = np.where(loaded, rest_v - 0.002 * current_a - 1e-4 * (time_s - 1), rest_v - drift_v * time_s / 60)
    return pl.DataFrame(
        {"cell_id": cell_id, "time_s": time_s + rest_s, "current_a": -current_a * loaded, "voltage_v": voltage_v}
    )


@pytest.mark.parametrize("every", [1.0, 0.1])
def test_the_papers_equations_by_hand(tmp_path, every):
    row = cellsift.features(csv(log("a", every=every), tmp_path, "a.csv")).table.row(0, named=True)
    assert (row["test"], row["flags"]) == ("discharge", None)
    names = ("corrected_voltage_v", "resistance_mohm", "delta_t_s", "duration_s")
    assert [row[name] for name in names] == pytest.approx([4.15 - 0.0599, 2, 1, 600])


def test_a_string_gives_what_its_cells_do_alone(tmp_path):
    alone = [log("a"), log("b", 4.16)]
    string = alone[0].select("time_s", "current_a", a="voltage_v", b=alone[1]["voltage_v"])
    tables = [cellsift.features(csv(logs, tmp_path, "x.csv")).table.drop("file") for logs in (pl.concat(alone), string)]
    assert tables[0].equals(tables[1])


def test_cells_that_were_tested_otherwise_are_flagged(tmp_path):
    odd = {
        "not-full": log("not-full", rest_v=4.08),
        "not-rested": log("not-rested", drift_v=0.02),
        "other-current": log("other-current", current_a=13.0),
        "other-duration": log("other-duration", seconds=400),
    }
    logs = pl.concat([*(log(f"ok{i}") for i in range(5)), *odd.values(), log("under-load", rest_s=0)])
    flags = by_id(cellsift.screen(csv(logs, tmp_path, "x.csv")), "flags")
    assert {name: flag for name, flag in flags.items() if flag} == {name: name for name in odd} | {
        "under-load": "not-rested"
    }


def test_a_discharge_that_is_too_short(tmp_path):
    with pytest.raises(cellsift.InputError, match="lasts only 20 s, which is too short"):
        cellsift.screen(csv(log("a", seconds=20), tmp_path, "a.csv"))


@pytest.mark.parametrize(("estimator", "worst_pct"), [("auto", 4.6), ("ga-bp", 3.6)])
def test_the_papers_twenty_cells(estimator, worst_pct):
    cells = cellsift.screen(LAI / "discharge.csv", reference=LAI / "reference.csv", estimator=estimator).cells
    assert 100 * (cells["capacity_ah"] / pl.read_csv(LAI / "truth.csv")["capacity_ah"] - 1).abs().max() <= worst_pct


def test_a_simulated_string_and_a_stored_model(tmp_path):
    lot = cellsift.simulate("discharge", cells=108, references=12)
    lot.write(tmp_path)
    result = cellsift.screen(tmp_path / "input", reference=tmp_path / "reference.csv")
    assert mape_pct(result, lot.truth) < 2
    result.write(tmp_path / "out")
    other = cellsift.screen(csv(log("x", 4.19, 16.0), tmp_path, "x.csv"), model=tmp_path / "out" / "model.cellsift")
    assert {"unfamiliar", "other-current"} <= set(other.cells["flags"][0].split("|"))

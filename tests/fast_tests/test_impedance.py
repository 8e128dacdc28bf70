import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.fast_tests.impedance import kramers_kronig_pct, seven_points

from helpers import by_id, csv, data, mape_pct

HERTZ = 10 ** (np.arange(40, -21, -1) / 10)


def circuit(hertz=HERTZ, soh=0.9, contact_ohm=0.0, henry=2e-7):
    jw = 2j * np.pi * hertz
    return (
        0.02
        + contact_ohm
        + jw * henry
        + 0.004 / soh**3 / (1 + jw * 0.002)
        + 0.015 / soh / (1 + jw * 0.3)
        + 0.002 / np.sqrt(jw)
    )


def table(cell_id, hertz=HERTZ, z=None, **more):
    z = circuit(hertz, **more) if z is None else z
    return pl.DataFrame(
        {"cell_id": cell_id, "frequency_hz": hertz, "z_real_ohm": z.real, "z_imag_ohm": z.imag, "temperature_c": 25.0}
    )


def test_the_published_example():
    path = data("eis", "warwick", "spectra", "Cell02_95SOH_15degC_05SOC_9505.xls")
    row = cellsift.features(path).table.row(0, named=True)
    # The publishers' table holds −Im.
    stored = [
        (10000, 0.02995, -0.0316),
        (1585, 0.02383, -0.004985),
        (0.01, 0.07366, 0.02007),
        (631, 0.02477, -0.0004907),
        (0.5012, 0.04803, 0.01376),
    ]
    for i, point in enumerate(stored, 1):
        assert (row[f"f{i}_hz"], row[f"f{i}_real_ohm"], -row[f"f{i}_imag_ohm"]) == pytest.approx(point, rel=1e-4)
    assert (row["cell_id"], row["temperature_c"], row["soc_pct"]) == ("Cell02", 15, 5)
    assert cellsift.screen(path).cells.select("soh_pct", "capacity_ah", "grade").row(0) == (95.05, None, "A")


def test_the_published_folders_duplicates_are_reported():
    result = cellsift.features(data("eis", "warwick"))
    assert (result.table.height, result.table["cell_id"].n_unique()) == (360, 24)
    assert result.table["flags"].str.contains("duplicate").sum() == 12
    assert "Cell02_95SOH_35degC_05SOC_9505.xls = spectra/Cell31" in result.warnings[-1]


def test_points_that_a_spectrum_lacks_are_empty():
    hertz = HERTZ[20:35]
    z = 0.02 + 0.002 / np.sqrt(2j * np.pi * hertz)
    assert np.isfinite(seven_points(hertz, z.real, z.imag)[::3]).tolist() == [True] * 3 + [False] * 4


def test_kramers_kronig_tells_drift_and_noise_from_a_steady_cell(tmp_path):
    z = circuit()
    assert kramers_kronig_pct(HERTZ, z.real, z.imag) < 0.1
    noisy = z * (1 + np.random.default_rng(0).normal(0, 0.02, (61, 2)) @ [1, 1j])
    assert kramers_kronig_pct(HERTZ, noisy.real, noisy.imag) == pytest.approx(2, rel=0.2)
    drifting = z + 0.008 * np.cumsum(1 / HERTZ + 1) / np.sum(1 / HERTZ + 1)
    lot = pl.concat([table("steady"), table("noisy", z=noisy), table("drifting", z=drifting)])
    flags = by_id(cellsift.screen(csv(lot, tmp_path, "x.csv")), "flags")
    assert flags == {"drifting": "inconsistent-spectrum", "noisy": "inconsistent-spectrum", "steady": None}


def test_conditions_from_file_names(tmp_path):
    csv(table("x").drop("cell_id", "temperature_c"), tmp_path, "B7_T-10_S50.csv")
    found = cellsift.features(
        tmp_path, id_pattern=r"(?P<cell_id>\w+?)_T(?P<temperature_c>-?\d+)_S(?P<soc_pct>\d+)"
    ).table
    assert found.select("cell_id", "temperature_c", "soc_pct").row(0) == ("B7", -10, 50)


def test_a_model_survives_another_bench(tmp_path):
    soh = np.linspace(0.7, 1, 12)
    reference = csv(pl.DataFrame({"cell_id": [f"r{i}" for i in range(12)], "soh_pct": 100 * soh}), tmp_path, "r.csv")
    cellsift.screen(
        csv(pl.concat(table(f"r{i}", soh=value) for i, value in enumerate(soh)), tmp_path, "a.csv"), reference=reference
    ).write(tmp_path / "out")
    others = [
        table("contact", soh=0.83, contact_ohm=0.003),
        table("leads", soh=0.83, henry=1e-6),
        table("grid", np.geomspace(3000, 0.009, 33), soh=0.83),
        table("sparse", HERTZ[::2], soh=0.83),
        table("short", HERTZ[:41], soh=0.83),
        table("unrecorded", soh=0.8301).with_columns(temperature_c=pl.lit(None, pl.Float64)),
        table("cold", soh=0.83).with_columns(temperature_c=5.0),
    ]
    result = cellsift.screen(csv(pl.concat(others), tmp_path, "b.csv"), model=tmp_path / "out" / "model.cellsift")
    is_short = result.cells["cell_id"] == "short"  # it is estimated from fewer features
    assert result.cells["soh_pct"].filter(~is_short).to_list() == pytest.approx([83] * 6, abs=0.7)
    assert result.cells["soh_pct"].filter(is_short).item() == pytest.approx(83, abs=1)
    assert result.cells.filter(route="retest")["cell_id"].to_list() == ["cold"]
    widths = dict(result.cells.select("cell_id", pl.col("soh_high_pct") - pl.col("soh_low_pct")).iter_rows())
    widths = {name: (width**2 - (2 * 1.645 * 3.5) ** 2) ** 0.5 for name, width in widths.items()}  # less the allowance
    assert widths["sparse"] / widths["contact"] >= 1.5**0.5  # √((1 + 2) / 2), and more where it is unlike the others


def test_fusion_and_a_lot_that_mixes_tests(tmp_path):
    for test in ("pulse", "impedance"):
        lot = cellsift.simulate(test, cells=90, references=24)
        lot.write(tmp_path / test)
    reference, folders = (
        tmp_path / "pulse" / "reference.csv",
        [tmp_path / test / "input" for test in ("pulse", "impedance")],
    )
    singly = [cellsift.screen(folder, reference=reference) for folder in folders]
    alone = [mape_pct(result, lot.truth) for result in singly]
    both = cellsift.screen(folders, reference=reference)
    assert mape_pct(both, lot.truth) <= min(alone)
    both.write(tmp_path / "out")
    # Each test's figure is its own, and a lot with only one test is told that one.
    errors = [result.summary["validation"]["mape_pct"] for result in singly]
    assert both.summary["validation"]["mape_pct_by_test"] == {"pulse": errors[0], "impedance": errors[1]}
    later = cellsift.screen(folders[1], model=tmp_path / "out" / "model.cellsift")
    assert later.summary["validation"]["mape_pct"] == errors[1]
    assert "That model is for NMC 32.5 Ah" in later.report()
    mixed = [
        folders[0] / "SIM-001.csv",
        folders[0] / "SIM-002.csv",
        folders[1] / "SIM-002.csv",
        folders[1] / "SIM-003.csv",
    ]
    cells = cellsift.screen(mixed, model=tmp_path / "out" / "model.cellsift").cells
    assert cells["test"].to_list() == ["pulse", "impedance|pulse", "impedance"]
    assert (cells["soh_high_pct"] - cells["soh_low_pct"]).n_unique() == 3


def test_the_sweep_study(tmp_path, page):
    cellsift.simulate("impedance", cells=25, references=25).write(tmp_path)
    result = cellsift.evaluate(tmp_path / "input", reference=tmp_path / "reference.csv", study="sweep")
    table = result.tables["sweep"]
    assert table["lowest_hz"].drop_nulls().to_list() == [100, 31.6, 10, 3.16, 1, 0.316, 0.1, 0.0316, 0.01]
    errors = dict(table.select("change", "mape_pct").iter_rows())
    assert errors["as measured"] < errors["1% noise added"] and errors["as measured"] < errors["the mean alone"]
    result.write(tmp_path / "out")
    page.goto((tmp_path / "out" / "report.html").as_uri())
    assert page.locator(".plot .cartesianlayer").count() == 2

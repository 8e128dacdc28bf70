import json
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

import cellsift
from cellsift.fast_tests.pack_log.criteria import voltage_proportions
from cellsift.fast_tests.pack_log.verdicts import string_capacity
from cellsift.simulation import benches

from helpers import by_id, csv, data, mape_pct, write


def test_voltage_proportions_by_hand():
    low, high = voltage_proportions(np.array([3.0, 3.25, 3.6]), np.array([3.5, 3.35, 3.1]), 3.2, 3.4)
    assert (low.tolist(), high.tolist()) == (pytest.approx([0.4, 0, 0.2]), pytest.approx([0.2, 0, 0.4]))


def through(start_v, end_v, peaks):
    """The voltage of a module whose dQ/dV is a floor plus these peaks (voltage, area), at even steps of charge."""
    grid_v = np.linspace(start_v, end_v, 4000)
    passed = np.abs((q := 0.2 * grid_v + sum(area * norm.cdf(grid_v, at_v, 0.006) for at_v, area in peaks)) - q[0])
    return np.interp(np.linspace(0, passed[-1], 720), passed, grid_v)


def criteria_of(tmp_path, current_a, modules):
    log = pl.DataFrame(
        {"time_s": np.arange(720) * 10.0, "current_a": current_a, **{str(i): v for i, v in enumerate(modules)}}
    )
    return cellsift.features(
        csv(log.rename({str(i): f"m{i}" for i in range(len(modules))}), tmp_path, "x.csv"), chemistry="lfp"
    ).table


def test_table_1_on_charge(tmp_path):
    peaks = [(3.34, 1.0), (3.385, 0.4)]
    table = criteria_of(tmp_path, 5.0, [through(3.1, end_v, peaks) for end_v in (3.34, 3.362, 3.385, 3.5)])
    assert table["ic_react_charge"].to_list() == [0.5, 1, 1.5, 2]
    assert (table["vl_charge"][3], table["vh_charge"][3]) == pytest.approx((0.25, 0.25))
    assert table["ic_react_discharge"].null_count() == 4


def test_table_1_on_discharge(tmp_path):
    alike, unlike = [(3.27, 1.0), (3.315, 0.8)], [(3.27, 1.0), (3.315, 0.3)]
    ranges = [(3.27, 3.1, alike), (3.293, 3.1, alike), (3.4, 3.27, alike), (3.4, 3.1, unlike), (3.4, 3.1, alike)]
    assert criteria_of(tmp_path, -5.0, [through(*module) for module in ranges])["ic_react_discharge"].to_list() == [
        0.5,
        1,
        1.5,
        1.5,
        2,
    ]


def test_usable_capacity_by_hand():
    # Room: 25, 9.6, 36 Ah. Held: 25, 38.4, 9 Ah.
    gives = string_capacity(pl.Series(["a", "b", "c"]), np.array([50.0, 48, 45]), np.array([0.5, 0.8, 0.2]))
    assert list(gives.values()) == [18.6, 45, 48, "b", "c", ["c"], 60]


@cache
def simulated(chemistry="lfp", soc_spread=0.3, weak=1.0, bend_v=0.0, rate=0.1):
    order = benches.LotSpec(24, chemistry, 60.0, 1)
    cells = benches.pack(order).cells
    cells = replace(
        cells,
        capacity_ah=cells.capacity_ah * np.where(np.arange(24) == 7, weak, 1),
        bend_v=order.random(5).normal(0, bend_v, 24),
    )
    run = benches.cycle_string(order, cells, order.random(6).uniform(0, soc_spread, 24), rate)
    return run.logs["pack.csv"](), pl.DataFrame(
        {"cell_id": order.cell_ids, "capacity_ah": cells.capacity_ah, **run.truth}
    )


@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
def test_capacity_and_state_of_charge_from_ten_references(tmp_path, chemistry):
    log, truth = simulated(chemistry)
    result = cellsift.screen(csv(log, tmp_path, "p.csv"), reference=csv(truth.head(10), tmp_path, "r.csv"), nominal=60)
    assert mape_pct(result, truth) < 0.3
    assert np.ptp((result.cells["soc_start_pct"] - truth["soc_start_pct"]).to_numpy()) < 2
    passed_ah = log.filter(pl.col("current_a") > 1).height * log["time_s"].diff().median() * 6 / 3600
    assert result.summary["packs"][0]["usable_ah"] == pytest.approx(passed_ah, rel=0.02)
    assert (result.summary["verdict"], result.summary["packs"][0]["settled_by"]) == ("balance", None)


def test_uneven_shapes_widen_the_logs_own_intervals(tmp_path):
    widths = []
    for bend_v in (0, 0.008):
        log, truth = simulated("nmc", bend_v=bend_v)
        cells = cellsift.screen(csv(log, tmp_path, "p.csv")).cells
        assert truth["capacity_ah"].is_between(cells["capacity_low_ah"], cells["capacity_high_ah"]).mean() >= 0.9
        widths.append((cells["capacity_high_ah"] - cells["capacity_low_ah"]).mean())
    assert widths[1] > 1.1 * widths[0]


@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
@pytest.mark.parametrize(
    ("verdict", "pack", "rows"),
    [
        ("keep", {"soc_spread": 0.005, "rate": 0.3}, None),
        ("open", {"weak": 0.75, "rate": 0.3}, None),
        ("cannot-tell", {}, (900, 400)),
    ],
)
def test_each_other_verdict(tmp_path, chemistry, verdict, pack, rows):
    log, _ = simulated(chemistry, **pack)
    result = cellsift.screen(csv(log.slice(*rows) if rows else log, tmp_path, "p.csv"))
    (found,) = result.summary["packs"]
    assert found["verdict"] == verdict
    assert (
        bool(found["settled_by"]) == (verdict == "cannot-tell") == (set(result.cells["capacity_source"]) == {"unknown"})
    )
    assert ("SIM-008" in found["reason"]) == (verdict == "open")


def test_a_management_systems_faults_change_little(tmp_path, page):
    log, truth = simulated("lfp")
    random = np.random.default_rng(0)
    messy = log.filter(random.random(log.height) < 0.7).with_columns(
        (pl.col("^SIM.*$") * 1000).round().cast(int), -pl.col("current_a")
    )
    messy = messy.with_columns(
        pl.lit(0).alias("SIM-002"),
        pl.lit(3300).alias("SIM-003"),
        pl.col("SIM-004") * pl.Series(random.random(messy.height) > 0.02),
        pack_voltage_v=79.0, max_cell_mv=3400, temperature_1=25,
    )  # fmt: skip
    half = messy["time_s"][messy.height // 2]
    csv(messy.filter(pl.col("time_s") < half), tmp_path / "in", "charge.csv")
    csv(messy.filter(pl.col("time_s") >= half), tmp_path / "in", "discharge.csv")
    result = cellsift.screen(tmp_path / "in", nominal=60)
    faults = {name: flags for name, flags in by_id(result, "flags").items() if flags not in (None, "small-class")}
    assert faults == {"SIM-002": "sensor-dead", "SIM-003": "sensor-stuck"}
    assert (result.cells.height, result.summary["counts"]["quarantine"], result.summary["verdict"]) == (
        24,
        0,
        "cannot-tell",
    )
    assert mape_pct(result, truth) < 2
    result.write(tmp_path / "out")
    assert next(iter(json.loads((tmp_path / "out" / "summary.json").read_text()))) == "verdict"
    page.goto((tmp_path / "out" / "report.html").as_uri())
    assert "cannot tell" in page.locator("h2").first.inner_text()
    assert page.locator(".plot").count() == page.locator(".plot .cartesianlayer").count() >= 8


def test_self_discharge_in_a_long_rest_after_a_load(tmp_path):
    """All cells relax by 20 mV; one also loses 12 mV a day."""
    time_s = np.concatenate((np.arange(0.0, 600, 10), np.arange(600, 2 * 86400, 600)))
    days = (time_s - 600).clip(0) / 86400
    common_v = np.where(time_s < 600, 3.7 + time_s / 2e4, 3.68 + 0.02 * np.exp(-2 * days))
    cells = {f"c{i}": (common_v + 0.001 * i - 0.012 * days * (i == 4)).round(3) for i in range(10)}
    result = cellsift.screen(
        csv(pl.DataFrame({"time_s": time_s, "current_a": 5.0 * (time_s < 600), **cells}), tmp_path, "x.csv")
    )
    assert result.cells.filter(route="quarantine").select("cell_id", "flags").row(0)[0] == "c4"
    assert result.summary["safety_checks"]["self-discharge"] == {"checked": 10, "flagged": 1}


def test_the_real_string_in_any_order_of_columns(tmp_path):
    path = data("pack", "henan", "charge.csv")
    log = pl.read_csv(path)
    result = cellsift.screen(path)
    assert result.cells["class_id"].count() == 252
    assert set(result.cells["capacity_source"]) == {"unknown"}  # no cell is seen full
    assert result.summary["tests"]["pack"]["description"] == "a charge only"
    shuffled = log.select(np.random.default_rng(0).permutation(log.columns).tolist())
    assert by_id(cellsift.screen(csv(shuffled, tmp_path, "x.csv")), "class_id") == by_id(result, "class_id")


@pytest.mark.parametrize("names", [["rest.csv"], ["rest.csv", "charge.csv"]])
def test_the_two_real_leaking_cells(names):
    rest = pl.read_csv(data("pack", "henan", "rest.csv")).select("^C.*$")
    leaking = [name for name in rest.columns if rest[name][0] - rest[name][-1] > 0.01]
    result = cellsift.screen([data("pack", "henan", name) for name in names])
    assert result.cells.filter(pl.col("flags").str.contains("self-discharge"))["cell_id"].to_list() == leaking
    assert (len(leaking), result.summary["verdict"]) == (2, "open")


@pytest.mark.parametrize(("chemistry", "offset_v"), [("lfp", -0.3), ("lfp", 0.1), ("nmc", -0.5), ("nmc", 0.3)])
def test_one_sensors_offset_does_not_stretch_the_other_modules(tmp_path, chemistry, offset_v):
    log, truth = simulated(chemistry)
    middling = truth.sort("soc_start_pct")["cell_id"][12]
    result = cellsift.screen(csv(log.with_columns(pl.col(middling) + offset_v), tmp_path, "p.csv"), nominal=60)
    assert mape_pct(result, truth) < 1
    assert result.cells.filter(pl.col("flags").str.contains("odd-curve")).select("cell_id", "route").rows() == [
        (
            middling,
            "hold" if chemistry == "nmc" else "retest",
        )  # it seems to pass 4.25 V, or to be empty among full ones
    ]
    assert (result.summary["verdict"], middling in result.summary["verdict_reason"]) == ("cannot-tell", True)


def test_a_module_that_collapses_is_quarantined_but_not_a_slip_or_an_unplugged_string(tmp_path):
    log, _ = simulated("lfp")
    row, last = pl.int_range(pl.len()), int(np.flatnonzero(log["current_a"].to_numpy() < -1)[-1])
    log = log.with_columns(
        pl.col("SIM-002") - 0.3 * pl.when(row <= last).then((row - last + 12).clip(0)).otherwise(0),
        pl.when(row == 500).then(1.0).otherwise("SIM-003").alias("SIM-003"),
    ).with_columns(pl.col("^SIM.*$") * pl.when(row >= pl.len() - 4).then(0.3).otherwise(1))
    result = cellsift.screen(csv(log, tmp_path, "p.csv"))
    assert result.cells.filter(pl.col("flags").str.contains("over-discharged"))["cell_id"].to_list() == ["SIM-002"]
    assert any("the negative voltages of SIM-002" in text for text in result.warnings)


def test_no_module_is_lost_invented_or_given_its_neighbours_voltage(tmp_path):
    log, truth = simulated("lfp")
    header, rows = log.write_csv().split("\n", 1)
    with pytest.raises(cellsift.InputError, match="column 5 holds a cell's voltage, but has no header"):
        cellsift.features(write(tmp_path, header.replace("SIM-003", "") + "\n" + rows))
    with pytest.raises(cellsift.InputError, match="line 2 and the next have fewer fields than the header"):
        cellsift.features(write(tmp_path, header + "\n" + log.drop("SIM-003").write_csv(include_header=False)))
    means = csv(log.with_columns(Mittelwert=pl.mean_horizontal("^SIM.*$")), tmp_path, "p.csv")
    assert cellsift.features(means).table["cell_id"].equals(truth["cell_id"])


def test_the_one_log_that_a_buyer_is_asked_for_leaves_nothing_open():
    def verdict(log):
        return cellsift.screen(log, chemistry="lfp", nominal=60).summary["packs"][0]

    cycle = cellsift.simulate("pack", cells=8).logs["pack.csv"]()
    part = verdict(cycle.slice(cycle.height // 8, cycle.height // 8))
    assert len(part["not_shown"]) == 3 and part["next_log"].count("; then ") == 1
    seconds = [86400.0 * day + second for day in range(2, 17, 2) for second in range(0, 60, 5)]
    rests = cycle.tail(1).join(pl.DataFrame({"later_s": seconds}), how="cross")
    rests = rests.with_columns(time_s=pl.col("time_s") + pl.col("later_s"), current_a=0.0).drop("later_s")
    assert verdict(pl.concat([cycle, rests], how="vertical_relaxed"))["next_log"] is None

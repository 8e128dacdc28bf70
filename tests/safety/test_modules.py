"""A module is graded whole, and judged by each of its cells."""

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.core.chemistry import CHEMISTRIES, chemistry_key

from helpers import by_id, mape_pct, pulse_steps, pulse_table, sampled

SIX = [22.2, 22.1, 22.3, 22.2, 22.25, 22.15]


def listed(voltages_v, **columns):
    ids = [f"M{i}" for i in range(len(voltages_v))]
    return pl.DataFrame({"cell_id": ids, "capacity_ah": 50.0, "nominal_ah": 60.0, "ocv_v": voltages_v, **columns})


def tapped(rest_v, ohm=0.002, name="Aux_Voltage_{}(V)", steps=None):
    time_s, current_a = sampled(steps or pulse_steps(30), 0.5)
    taps_v = np.array(rest_v) + current_a[:, None] * ohm
    taps = {name.format(number): tap_v for number, tap_v in enumerate(taps_v.T, 1)}
    return pl.DataFrame({"time_s": time_s, "current_a": current_a, "voltage_v": np.nansum(taps_v, axis=1), **taps})


def screen_logs(folder, logs, **options):
    for name, log in logs.items():
        log.write_csv(folder / f"{name}.csv")
    return cellsift.screen(folder, nominal=30, chemistry="nmc", jobs=1, **options)


@pytest.mark.parametrize("options", [{}, {"series": 6}, {"series": "6s"}])
def test_limits_scale_with_the_cells_in_series(options):
    result = cellsift.screen(listed([*SIX, 6 * 1.5, 6 * 4.7]), chemistry="nmc", **options)
    assert result.cells["flags"].to_list() == [None] * 6 + ["over-discharged", "overcharged"]
    assert set(result.cells["cells_in_series"]) == {6}
    assert "1.5 V for each cell" in by_id(result, "reason")["M6"]


@pytest.mark.parametrize("column", [{"cells_in_series": 12}, {"Config": "12s2p"}, {"Cells in series": "12S"}])
def test_a_column_states_the_series(column):
    cells = cellsift.screen(listed([44.4] * 3, **column), chemistry="nmc").cells
    assert cells.select("route", "cells_in_series").unique().rows() == [("reuse", 12)]


def test_a_voltage_that_fits_several_numbers_is_one_question():
    table = listed([44.4, 44.3, 44.5, 29.0])  # 11 to 13 cells; the last is 2.64 V a cell of 11, and 2.42 V of 12
    first = cellsift.screen(table, chemistry="nmc")
    assert first.questions.height == 1 and {"11", "12", "13"} <= set(first.questions["choices"][0].split("|"))
    assert "reuse" not in first.cells["route"] and first.cells["cells_in_series"].count() == 0
    for series, last in ((11, "hold"), (12, "quarantine")):  # one of 11 may be dead
        answered = cellsift.screen(table, chemistry="nmc", answers=first.questions.with_columns(answer=pl.lit(series)))
        assert answered.cells["route"].to_list() == ["reuse"] * 3 + [last]


@pytest.mark.parametrize(
    ("column", "rest_v", "choices"),
    [
        ({"Nominal voltage (V)": "22.2"}, 11.2, "3|4|6"),
        ({"Type": "Leaf 2s2p"}, 3.9, "1|2"),
        ({"Type": "6s1p"}, 22.2, None),
    ],
)
def test_a_rating_that_contradicts_the_voltage_asks(column, rest_v, choices):
    result = cellsift.screen(listed([rest_v] * 3, **column), chemistry="nmc")
    assert result.questions["choices"].to_list() == [choices] * bool(choices)
    assert set(result.cells["route"]) == {"quarantine" if choices else "reuse"}


def test_the_taps_in_a_table_are_cells():
    taps = {f"Cell {number} (V)": [3.7, 3.7, 2.0 if number == 2 else 4.04] for number in range(1, 7)}
    assert cellsift.screen(listed(SIX[:3], **taps), chemistry="nmc").cells["flags"].to_list()[1:] == [
        None,
        "over-discharged",
    ]


SPREADS = [  # the chemistry, one tap's voltage, that of the others, and the route
    ("nmc", 2.7, 3.8, "hold"),
    ("nmc", 4.15, 3.6, "hold"),
    ("nmc", 3.7, 3.8, "reuse"),
    ("lfp", 3.2, 3.3, "hold"),  # a tenth full, and half full
    ("lfp", 3.35, 3.55, "reuse"),  # both full
    ("lmo", 2.7, 3.8, "hold"),
    ("lmo", 2.7, 3.4, "reuse"),  # both empty
    ("lto", 1.9, 2.3, "hold"),
    (None, 3.2, 3.3, "hold"),
]


@pytest.mark.parametrize("given", ["log", "loaded log", "table"])
def test_the_spread_between_taps_is_judged_as_charge(tmp_path, given):
    chemistries, odd_v, usual_v, routes = map(list, zip(*SPREADS, strict=True))
    taps_v = np.column_stack((odd_v, *[usual_v] * 5))
    table = listed(taps_v.sum(axis=1), chemistry=chemistries, cells_in_series=6)
    for i, rest_v in enumerate(taps_v if "log" in given else ()):
        tapped(rest_v, 0.0005 + 1e-6 * i, steps=pulse_steps(30)[given != "log" :]).write_csv(tmp_path / f"M{i}.csv")
    taps = pl.DataFrame(taps_v, [f"Cell {number} (V)" for number in range(1, 7)], orient="row")
    inputs = [table.drop("ocv_v"), tmp_path] if "log" in given else table.hstack(taps)
    assert cellsift.screen(inputs, jobs=1).cells["route"].to_list() == routes


def test_the_lowest_tap_alone_is_held_against_the_modules_mean():
    table = listed([22.7, 21.7], **{"Lowest cell V": [3.75, 2.7]})
    assert cellsift.screen(table, chemistry="nmc", series=6).cells["route"].to_list() == ["reuse", "hold"]


def test_a_packs_cell_that_lies_far_below_the_others_is_held(tmp_path):
    log = tapped([3.8, 3.7, 2.7, 3.8, 3.9], name="Cell {} (V)", steps=[(0, 300), (10, 600), (0, 60)])
    assert (screen_logs(tmp_path, {"A": log}).cells["route"] == "hold").arg_true().to_list() == [2]


def test_energy_follows_the_series_and_lengths_never_share_a_pack():
    table = listed([22.2] * 4 + [29.6] * 3, cells_in_series=[6] * 4 + [8] * 3)
    plan = cellsift.regroup(table, layout="2s2p", chemistry="nmc", mix_sizes=True)
    (pack,) = plan.summary["packs"]
    assert set(plan.assignments["cells_in_series"]) == {6}
    assert (pack["voltage_v"], pack["usable_wh"]) == pytest.approx((2 * 6 * 3.65, 100 * 2 * 6 * 3.65))


@pytest.mark.parametrize("name", ["Aux_Voltage_{}(V)", "Cell {} (V)"])
def test_each_log_with_taps_is_one_module(tmp_path, name):
    logs = {"A": tapped([3.6, 3.61, 3.62, 3.6], name=name), "B": tapped([3.6, 3.6, 1.4, 3.6], name=name)}
    cells = screen_logs(tmp_path, logs).cells
    assert cells.select("cell_id", "test", "cells_in_series", "flags", "tap_spread_mv").rows() == [
        ("A", "pulse", 4, None, 20.0),
        ("B", "pulse", 4, "over-discharged", 2200.0),
    ]
    assert cells["weakest_tap"][1] == 3 and "tap 3" in cells["reason"][1]


def test_a_tap_of_high_resistance_or_without_readings_stops_its_module(tmp_path):
    logs = {"A": tapped([3.6] * 6, np.array([2, 2, 2, 7, 2, 2]) / 1000), "B": tapped([3.6, np.nan, 3.6, 3.6, 3.6, 3.6])}
    cells = screen_logs(tmp_path, {name: log.fill_nan(0) for name, log in logs.items()}).cells
    assert cells.select("route", "flags").rows() == [("quarantine", "high-resistance"), ("hold", None)]
    assert "tap 4 shows 7 mΩ" in cells["reason"][0] and "tap 2 of B" in cells["reason"][1]


def test_a_module_with_more_cells_than_taps_is_held(tmp_path):
    log = tapped([3.6] * 6).drop("Aux_Voltage_6(V)")
    assert screen_logs(tmp_path, {"A": log}).cells["route"].to_list() == ["hold"]


@pytest.mark.parametrize(
    ("name", "taps", "odd_v", "route"),
    [("V", 6, 2.7, "hold"), ("V", 9, 1.2, "quarantine"), ("U", 13, 0.0, "quarantine"), ("V", 5, 4.6, "quarantine")],
)
def test_numbered_voltages_without_the_shape_of_pulses_are_taps(name, taps, odd_v, route):
    taps_v = np.random.default_rng(taps).normal(3.8, 0.004, (3, taps)).round(3)
    taps_v[2, 2] = odd_v
    table = listed([0] * 3, **{f"{name}{n}": tap_v for n, tap_v in enumerate(taps_v.T, 1)}).drop("ocv_v")
    cells = cellsift.screen(table, chemistry="nmc").cells
    assert cells["route"].to_list() == ["reuse", "reuse", route] and set(cells["cells_in_series"]) == {taps}
    assert cells["resistance_mohm"].count() == 0


@pytest.mark.parametrize(("header", "route"), [("G{} (V)", "quarantine"), ("Tap {} [V]", "quarantine"), ("{}", "hold")])
def test_a_tap_is_known_by_its_number_and_its_values(header, route):
    taps = {header.format(n): [3.7, 1.0 if n == 3 else 3.7] for n in range(1, 7)}
    cells = cellsift.screen(listed([0, 0], **taps).drop("ocv_v"), chemistry="nmc", series=6).cells
    assert cells["route"].to_list() == ["reuse", route]


@pytest.mark.parametrize(("odd_mv", "route"), [(3690, "reuse"), (2900, "hold"), (1000, "hold")])
def test_one_modules_taps_need_no_unit(odd_mv, route):
    taps = {f"G{n}": tap_mv for n, tap_mv in enumerate((3700, 3712, odd_mv, 3705, 3698, 3703), 1)}
    assert cellsift.screen(listed([0], **taps).drop("ocv_v"), chemistry="nmc", series=6).cells["route"][0] == route


@pytest.mark.parametrize(
    "column",
    [{"Taps": ["3.7/3.7/3.7", "3.7/1.0/3.7"]}, {"Imbalance (V)": [0.01, 0.4]}, {"Max cell V": [4.2, 4.35]}],
)
def test_what_a_table_says_of_all_taps_at_once_asks(column):
    table = listed([0, 0], **column).drop("ocv_v")
    assert cellsift.screen(table, chemistry="nmc", series=3).cells["route"].to_list() == ["reuse", "hold"]


def test_every_voltage_of_a_pulse_test_counts_whatever_its_header():
    table = pulse_table(4)[0].drop("pulse_width_s").with_columns(capacity_ah=1.8)
    table[1, "u7_v"], table[2, "u19_v"], table[3, "u21_v"] = 1.0, 4.9, 0.0
    table = table.with_columns(u22_v=0.0)  # no cell had that pulse
    cells = cellsift.screen(table.rename(lambda name: name.replace("u", "V", name[0] == "u")), chemistry="nmc").cells
    assert cells["route"].to_list() == ["reuse", "quarantine", "quarantine", "hold"] and set(cells["test"]) == {"pulse"}


def test_the_taps_settle_the_series_and_a_missing_one_asks():
    taps = {f"Cell {n} (V)": [3.7, 3.7, None if n == 3 else 3.7] for n in range(1, 13)}
    cells = cellsift.screen(listed([44.4] * 3, **taps), chemistry="nmc").cells
    assert cells["route"].to_list() == ["reuse", "reuse", "hold"] and set(cells["cells_in_series"]) == {12}


def test_one_cells_readings_in_turn_are_no_taps():
    table = listed([0], **{f"V{n}": 4.15 - 0.03 * n for n in range(1, 7)}).drop("ocv_v")
    cells = cellsift.screen(table, chemistry="nmc").cells
    assert cells["route"][0] == "hold" and set(cells.get_column("cells_in_series", default=[1])) == {1}


@pytest.mark.parametrize("wide", [False, True])
def test_a_tables_taps_are_checked_for_self_discharge_like_cells(wide):
    """In 60 days: none falls; one falls by 60 mV against the others; one by 400 mV; all do."""
    later = {f"Cell {n} (V)": [4.09, 4.03 if n == 3 else 4.09, 3.7 if n == 3 else 4.09, 3.7] for n in range(1, 5)}
    first, last = listed([0] * 4, **dict.fromkeys(later, 4.1)).drop("ocv_v"), listed([0] * 4, **later).drop("ocv_v")
    if wide:
        inputs = first.with_columns(last[name].alias(f"{name} after 60 days") for name in later)
    else:
        dated = first.with_columns(date=pl.lit("2026-03-01")), last.with_columns(date=pl.lit("2026-04-30"))
        inputs = [listed([0] * 4).drop("ocv_v").with_columns(date=pl.lit("2026-02-01")), pl.concat(dated)]
        inputs[1] = inputs[1].drop("capacity_ah")
    cells = cellsift.screen(inputs, chemistry="nmc").cells
    assert cells["route"].to_list() == ["reuse", "hold", "quarantine", "quarantine"] and "tap 3" in cells["reason"][2]


def test_a_bms_log_is_a_module_only_if_the_user_says_so(tmp_path):
    logs = {"A": tapped([3.9] * 4, name="Cell {} (V)", steps=[(0, 300), (-10, 600), (0, 60)])}
    assert screen_logs(tmp_path, logs).cells.height == 4
    assert screen_logs(tmp_path, logs, series=4).cells["cell_id"].to_list() == ["A"]
    with pytest.raises(cellsift.InputError, match="4 single cells"):
        screen_logs(tmp_path, logs, series=6)


def test_a_modules_full_discharge_is_its_capacity(tmp_path):
    time_s = np.arange(0, 7800, 10.0)
    current_a = np.where((time_s >= 300) & (time_s < 7500), -12.0, 0)
    cell_v = np.interp(time_s, [0, 290, 300, 7490, 7500], [4.18, 4.18, 4.1, 2.9, 3.2])
    log = pl.DataFrame({"time_s": time_s, "current_a": current_a, "voltage_v": 6 * cell_v})
    assert screen_logs(tmp_path, {"A": log}, series=6).cells["capacity_ah"][0] == pytest.approx(24, rel=0.005)


def test_the_weakest_tap_gives_a_simulated_modules_capacity(tmp_path):
    lot = cellsift.simulate("discharge", cells=40, series=8, seed=3)
    lot.write(tmp_path)
    result = cellsift.screen(tmp_path / "input", reference=lot.reference, jobs=1)
    assert mape_pct(result, lot.truth) < 2
    assert (
        result.cells["weakest_tap"] == lot.truth["weakest_tap"]
    ).sum() >= 10  # at least the quarter with a weak cell
    result.write(tmp_path / "out")
    (tmp_path / "bare").mkdir()
    lot.logs["SIM-001.csv"]().select("time_s", "current_a", "voltage_v").write_csv(tmp_path / "bare" / "X.csv")
    bare = cellsift.screen(tmp_path / "bare", model=tmp_path / "out" / "model.cellsift", series=8).cells
    assert bare["soh_low_pct"][0] < lot.truth["soh_pct"][0] < bare["soh_high_pct"][0]


def test_the_charge_before_its_pulses_gives_a_simulated_lfp_modules_capacity():
    lot = cellsift.simulate("pulse", cells=32, references=16, chemistry="lfp", series=8, seed=9)
    logs = pl.concat(log().with_columns(cell_id=pl.lit(name.removesuffix(".csv"))) for name, log in lot.logs.items())
    result = cellsift.screen(logs, reference=lot.reference)
    assert mape_pct(result, lot.truth.filter(pl.col("capacity_ah") > lot.reference["capacity_ah"].min())) < 1
    assert lot.truth.filter(result.cells["route"] == "reuse")["soh_pct"].min() > 60


@pytest.mark.parametrize(
    ("text", "key"), [("Lithium titanate", "lto"), ("Na-ion", "sodium"), ("Sodium ion", "sodium"), ("n/a?", "n/a?")]
)
def test_spellings_of_chemistries(text, key):
    assert chemistry_key(text) == key


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_chemistrys_voltages_are_in_order(name):
    own = CHEMISTRIES[name]
    ordered = [
        own.over_discharged_v,
        own.empty_v,
        own.stored_v,
        own.nominal_v,
        own.relaxed_full_v,
        own.full_v,
        own.highest_v,
    ]
    assert ordered == sorted(ordered) and own.highest_v < own.module_v


def test_lto_has_its_own_voltage_and_limits():
    table = listed([2.3] * 6 + [1.8, 1.2, 3.2], chemistry="LTO")
    assert cellsift.screen(table).cells["flags"].to_list()[6:] == [None, "over-discharged", "overcharged"]
    assert cellsift.regroup(table.head(6), layout="6s1p").summary["packs"][0]["voltage_v"] == 13.8


def test_what_needs_a_voltage_curve_says_so():
    with pytest.raises(cellsift.UsageError, match="no voltage curve for SODIUM"):
        cellsift.simulate("pulse", chemistry="sodium")
    result = cellsift.screen(listed([2.3] * 3, chemistry="lto", **{"V after 30 days": 2.29}))
    assert "no-voltage-curve" in [warning.code for warning in result.warnings]


def _table_of_modules(*volts):
    ids = [f"M{i}" for i in range(len(volts))]
    return pl.DataFrame({"cell_id": ids, "ocv_v": volts, "capacity_ah": 50.0})


def test_a_module_that_lacks_one_cells_voltage_is_held():
    lot = _table_of_modules(29.6, 29.7, 29.5, 29.6, 25.9)  # seven cells of 3.7 V, where the others have eight
    result = cellsift.screen(lot, nominal=55, chemistry="nmc", series=8)
    assert result.cells["route"].to_list() == ["reuse"] * 4 + ["hold"]
    answers = result.questions.with_columns(answer=pl.lit("hazard"))
    flags = cellsift.screen(lot, nominal=55, chemistry="nmc", series=8, answers=answers).cells["flags"]
    assert "over-discharged" in flags[-1]


TIGHT, MIXED = [29.6, 29.7, 29.5, 29.6], [32.8, 29.5, 31.6, 31.0, 33.0, 27.5, 28.4]


@pytest.mark.parametrize(
    ("volts", "series", "held", "checked"),
    [
        ([*TIGHT, 26.9], 8, 1, 4),  # one cell at 1 V
        ([*TIGHT, 28.2, 26.9], 8, 2, 4),  # and one at 2.3 V
        ([*TIGHT, 28.9], 8, 0, 5),  # even if one cell lacks it all, that has 3 V
        ([32.8, 32.9, 32.8, 32.7, 32.8, *TIGHT, 26.9], 8, 1, 4),  # from two packs
        (MIXED, 8, 2, 1),  # seven cells could have the two lowest voltages, and a charger may have set the highest
        ([29.6, 25.9], 8, 1, 0),
        ([26.9], 8, 1, 0),
        ([7.4], 2, 0, 1),  # beside a full cell, the other has 3.2 V
    ],
)
def test_without_taps_a_dead_cell_shows_only_against_like_modules(volts, series, held, checked):
    result = cellsift.screen(_table_of_modules(*volts), nominal=55, chemistry="nmc", series=series)
    assert result.cells["route"].to_list() == ["reuse"] * (len(volts) - held) + ["hold"] * held
    checks = result.summary["safety_checks"]
    assert (checks["over-discharged"]["checked"], checks["overcharged"]["checked"]) == (checked, 0)


def test_modules_that_may_hide_a_dead_cell_are_one_question():
    given = {"inputs": _table_of_modules(*MIXED), "nominal": 55, "chemistry": "nmc", "series": 8}
    questions = cellsift.screen(**given).questions
    assert questions["cells"].to_list() == ["M5|M6"]
    answered = cellsift.screen(**given, answers=questions.with_columns(answer=pl.lit("harmless")))
    assert set(answered.cells["route"]) == set(cellsift.screen(answered.cells).cells["route"]) == {"reuse"}


def test_a_module_with_a_dead_cell_gives_more_than_its_voltage_shows(tmp_path):
    soc = np.append([0] * 10, np.arange(0, 0.8, 0.005))
    logs = {}
    for name, alive, start in (("dead", 7, 0.8), ("low", 8, 0.2), ("high", 8, 0.65)):  # the first two rest alike
        volts = alive * np.interp(start - soc, *CHEMISTRIES["nmc"].curve)
        log = pl.DataFrame({"time_s": 60 * np.arange(len(soc)), "current_a": -7.5 * (soc > 0), "voltage_v": volts})
        logs[name] = log.filter(pl.col("voltage_v") > 8 * 3.0)
    logs["list"] = pl.DataFrame({"cell_id": list(logs), "capacity_ah": 25.0})
    assert by_id(screen_logs(tmp_path, logs, series=8), "route") == {"dead": "hold", "high": "reuse", "low": "reuse"}


def test_a_module_is_compared_with_those_of_its_own_pack():
    lot = _table_of_modules(*TIGHT, 32.8, 32.7, 32.8, 29.7).with_columns(Origin=pl.Series(list("AAAABBBB")))
    assert cellsift.screen(lot, nominal=55, chemistry="nmc", series=8).cells["route"].to_list() == ["reuse"] * 7 + [
        "hold"
    ]


def test_without_taps_a_fall_may_all_be_in_one_cell():
    table = listed([32.0] * 4, **{"V after 30 days": [31.97, 31.98, 31.96, 31.6]})  # 13 mV a day, or 1.7 for each
    result = cellsift.screen(table, chemistry="nmc", series=8)
    assert result.cells["route"].to_list() == ["reuse"] * 3 + ["hold"]
    assert result.summary["safety_checks"]["self-discharge"]["checked"] == 3


def test_a_high_voltage_among_what_may_be_lfp_is_a_question():
    lot = _table_of_modules(26.4, 26.3, 26.5, 31.8)  # 3.98 V a cell
    result = cellsift.screen(lot, nominal=55, series=8)
    assert result.cells["route"].to_list() == ["reuse"] * 3 + ["hold"]
    for answer, route in {"hazard": "quarantine", "harmless": "reuse"}.items():
        answers = result.questions.with_columns(answer=pl.lit(answer))
        assert cellsift.screen(lot, nominal=55, series=8, answers=answers).cells["route"][-1] == route


def _charge_with_a_dead_tap(folder):
    time_s = np.arange(0, 3600, 10.0)
    rise_v = 0.5 * time_s / 3600
    taps = {f"Tap {n}": (1.3 if n == 3 else 3.6) + rise_v for n in range(1, 7)}
    log = pl.DataFrame({"time_s": time_s, "current_a": 15.0, **taps})
    log.write_csv(folder / "M1.csv")
    return log.columns


def test_a_dead_tap_outside_the_window_quarantines_its_module(tmp_path):
    _charge_with_a_dead_tap(tmp_path)
    assert by_id(screen_logs(tmp_path, {}), "route") == {"M1": "quarantine"}


def test_taps_that_the_user_marks_as_a_packs_cells_stay_cells(tmp_path):
    layout = {"header": _charge_with_a_dead_tap(tmp_path), "meanings": {3: "cell-voltage"}}
    routes = by_id(screen_logs(tmp_path, {}, read={"layouts": [layout]}), "route")
    assert len(routes) == 6 and [name for name in routes if routes[name] == "quarantine"] == ["Tap 3"]


MIXED_V = np.array([3.55, 3.7, 3.85, 4.0])


def test_the_lowest_and_the_highest_tap_are_compared():
    extremes = {"Min Cell (V)": [*(MIXED_V[:3] - 0.005), 3.05], "Max Cell (V)": MIXED_V + 0.005}
    table = listed([*(4 * MIXED_V[:3]), 15.0], **extremes)
    assert cellsift.screen(table, chemistry="nmc", series=4).cells["route"].to_list() == ["reuse"] * 3 + ["hold"]


@pytest.mark.parametrize(("header", "scale"), [("B{}", 1), ("V{}", 1), ("Tap {} (mV)", 1000)])
def test_a_table_may_have_the_taps_as_at_a_balance_plug(header, scale):
    taps_v = np.tile(MIXED_V[:, None], 4)
    taps_v[3, 3] = 0.9
    sums = {header.format(number): (scale * sum_v).round(3) for number, sum_v in enumerate(taps_v.cumsum(1).T, 1)}
    result = cellsift.screen(listed(taps_v.sum(axis=1), **sums), chemistry="nmc", series=4)
    assert result.cells["route"].to_list() == ["reuse"] * 3 + ["quarantine"]
    assert "tap 4 shows 0.9 V" in by_id(result, "reason")["M3"]


def test_other_numbers_that_rise_evenly_are_no_taps():
    result = cellsift.screen(listed([3.7] * 2, **{f"Year {n}": 3.5 * n for n in (1, 2, 3)}), chemistry="nmc")
    assert "Year 3" in result.cells.columns and "Cell 3 (V)" not in result.cells.columns


def test_a_taps_number_is_not_its_days_of_storage():
    taps = {
        f"Cell {tap} day {day} (V)": MIXED_V - 0.1 * (tap == 2) * (day > 0) * (MIXED_V == 4)
        for day in (0, 14)
        for tap in (1, 2, 3, 4)
    }
    cells = cellsift.screen(listed(4 * MIXED_V, **taps).drop("ocv_v"), chemistry="nmc", series=4).cells
    assert cells["route"].to_list() == ["reuse"] * 3 + ["quarantine"]


@pytest.mark.parametrize(("header", "scale"), [("Cell delta (mV)", 1000), ("Cell diff", 1000), ("Cell diff", 1)])
def test_a_log_may_have_only_the_spread_of_its_taps(tmp_path, header, scale):
    whole = tapped([3.7] * 4)["time_s", "current_a", "voltage_v"]
    logs = {name: whole.with_columns(pl.lit(scale * v).alias(header)) for name, v in {"a": 0.003, "b": 0.4}.items()}
    assert by_id(screen_logs(tmp_path, logs, series=4), "route") == {"a": "retest", "b": "hold"}


def test_the_further_columns_of_a_log_with_taps(tmp_path):
    whole = tapped([3.7] * 4)
    lowest_v = pl.min_horizontal("^Aux.*$")
    logs = {"a": whole.with_columns(lowest_v.alias("Min Cell (V)")), "b": whole.with_columns(**{"Min Cell (V)": 1.5})}
    for name, third_mohm in {"c": 2.2, "d": 9}.items():
        logs[name] = whole.with_columns(**{f"Cell {n} IR (mOhm)": third_mohm if n == 3 else 2 for n in (1, 2, 3, 4)})
    assert by_id(screen_logs(tmp_path, logs), "route") == {"a": "retest", "b": "hold", "c": "retest", "d": "quarantine"}

"""Columns and words that are only carried along must not let a bad cell through, nor ask about sound ones."""

import numpy as np
import polars as pl
import pytest

import cellsift

from helpers import by_id, pulse_table, write

TYPE = {"nominal": 2.6, "chemistry": "nmc"}
# The header, what the sound cells have in turn, and what one cell has instead.
DOUBTFUL = [
    ("Retest (mAh)", "", "900"), ("Capacity 2 (mAh)", "", "900"), ("2nd test", "", "900"),
    ("Measured", "2250 2310", "900"), ("Test result (mAh)", "2.250 2.310", "900"), ("Nennkapazität", "2600", "5000"),
    ("Min voltage (V)", "3.0 2.45", "0.5"), ("Max voltage (V)", "4.2", "4.7"), ("End voltage (V)", "3.0", "0.5"),
    ("After 30 days", "4.16 4.15", "0.9"), ("Day 30", "4.16 4.15", "3.45"), ("Final voltage", "4.16 4.15", "3.45"),
    ("Voltage drop (mV)", "10 14", "700"), ("Spanning", "3.7 3.4 3.9", "0.62"), ("Cell 3", "3.7", "1.2"),
    ("Teplota", "30 33 28", "78"), ("Brand", "LG Sony", "LG (leaking)"), ("Model", "26F", "26F swollen"),
    ("Colour", "pink", "pink, dented"), ("Operator", "Tom", "DO NOT USE"), ("Donor", "Dell", "burnt ebike"),
    ("Pack", "", "P3"), ("Pack #", "", "3"), ("Date sold", "", "2024-11-02"), ("Customer", "", "Miller"),
    ("Pass", "x", ""), ("Notes", "", "not too swollen"), ("Comment", "", "no further swelling"),
    ("Remarks", "", "not very hot"), ("Notiz", "", "!"), ("IR (mOhm)", "45 50", ">999"), ("Temp (C)", "30", ">55"),
    ("K value", "0.05 0.04 0.06", "25"), ("Health", "97 80 88", "55"), ("Left (%)", "84 86", "35"), ("SD", "0", "40"),
    ("IR 2", "45 50 41", "300"), ("Wärme", "30 33 28", "78 °C"), ("V after storage", "4.15 4.16", "3.45"),
    ("Energy (Wh)", "8.5 8.1", "3.3"), ("Sag (mV)", "200 215", "900"), ("Cycle 2", "2200 2250", "1100"),
    ("Capacity after 10 cycles", "2200", "1100"), ("Redo", "", "1100"), ("Box", "A B", "Dead box"),
    ("Case to terminal (V)", "0", "3.1"),
    ("Cycle 3", "2200 2250", "1600"), ("Charged (mAh)", "2300 2400", "5200"), ("Thickness (mm)", "7.1 7.2", "10.4"),
    ("Shelf", "A B", "Recycling bin"), ("Self discharge (V)", "4.16", "3.3"), ("Group 3", "3.8", "1.2"),
    ("Grade", "A B", "F"), ("Drift", "5.0E-02 4.0E-02", "2.5E+01"), ("Leak test", "0.5 0.6", "40"),
    ("G2", "3.8 3.81", "1.2"), ("Origin", "Dell", "burnt scooter"), ("Date", "2026-05-01", "dead"),
    ("ACIR (mOhm)", "45 50", "0.35"), ("Date failed", "", "2026-11-02"), ("Entsorgt am", "", "2026-11-02"),
    ("Pack id", "spare", "P1"), ("Wh", "8.4 8.3", "3.2"),
]  # fmt: skip
UNFIT = [
    ("Lagerort", "A1", "Sondermüll"),
    ("Heat (C)", "30", "68"),
    ("T (C)", "30", "78"),
    ("Zustand", "gut", "kein gut"),
]
ORDINARY = [
    ("Weight", "45", "68"), ("Price", "3.5", "1.5"), ("Stars", "3 4", "1"), ("Jahr", "2019 2021", "2015"),
    ("Wh in", "8.5 9.4", "7.3"), ("Charge (mAh)", "1200 1700 900", "600"), ("Capacity loss (mAh)", "300 200", "500"),
    ("Wait", "1 2 5 12 30", "200"), ("SOC (%)", "100", "30"), ("Tested", "yes", "yes"), ("State", "ok", "ok"),
    ("Cell condition", "used", "good cell"), ("Self discharge (mV)", "3.5 4.1", "5.2"),
    ("Test current", "1000", "500"), ("Test run", "1", "2"), ("As found", "3.7", "3.1"), ("Pack no", "P1 P2", ""),
    ("Supplier", "Scrap_Kings", "Scrap_Kings"), ("Nominal V", "3.7", "3.6"), ("Visual", "ok", ""),
    ("Condition", "", "very good, no dents"), ("Original capacity", "2600", "2900"), ("Sag", "200 240", "300"),
    ("SD (mV)", "12", "14"), ("Used in", "unused", "spare"), ("Next leak test date", "", "2026-11-02"),
]  # fmt: skip


def table(folder, cases, cells=12, capacity_mah=None):
    """Cell number i has the odd entry of case i."""
    columns = {"ID": [f"c{i}" for i in range(cells)], "mAh": [capacity_mah or 2200 + i * 7 % 90 for i in range(cells)]}
    for odd, (header, usual, entry) in enumerate(cases):
        sound = usual.split() or [None]
        columns[header] = [entry or None if i == odd else sound[i % len(sound)] for i in range(cells)]
    return write(folder, pl.DataFrame(columns).write_csv())


def answered(result, answer):
    return result.questions.with_columns(answer=pl.lit(answer))


def test_only_the_cell_with_the_odd_entry_is_stopped(tmp_path):
    cases = DOUBTFUL + UNFIT + ORDINARY
    routes = by_id(cellsift.screen(table(tmp_path, cases, len(cases)), **TYPE), "route")
    expected = ["hold"] * len(DOUBTFUL) + ["quarantine"] * len(UNFIT) + ["reuse"] * len(ORDINARY)
    assert {case[0]: routes[f"c{i}"] for i, case in enumerate(cases)} == {
        case[0]: route for case, route in zip(cases, expected, strict=True)
    }


@pytest.mark.parametrize(
    ("case", "answer", "column", "expected"),
    [
        (("Retest (mAh)", "", "900"), "measured", "route", "recycle"),
        (("Original capacity", "2600", "5000"), "nominal", "soh_pct", 44),
        (("Min voltage (V)", "3.0", "0.5"), "hazard", "route", "quarantine"),
        (("Pack", "", "P3"), "taken", "availability", "not available: 'Pack' says 'P3'"),
    ],
)
def test_an_answer_says_what_the_column_is(tmp_path, case, answer, column, expected):
    path = table(tmp_path, [case])
    result = cellsift.screen(path, answers=answered(cellsift.screen(path, **TYPE), answer), **TYPE)
    assert (by_id(result, column)["c0"], by_id(result, "route")["c1"], len(result.questions)) == (expected, "reuse", 0)


def test_a_fall_is_from_the_cells_own_voltage(tmp_path):
    path = table(tmp_path, [("Day 0", "3.7 4.15 3.9", "4.15"), ("Day 30", "3.69 4.14 3.89", "4.14")])
    assert {
        cell_id for cell_id, route in by_id(cellsift.screen(path, **TYPE), "route").items() if route != "reuse"
    } == {"c0"}


@pytest.mark.parametrize(
    ("entries", "questions"), [("0.05 0.04 25 0.06 9", 2), ("25 0.05 40", 2), ("0 40", 2), ("1 24", 0)]
)
def test_two_large_groups_of_numbers_far_apart_each_ask(tmp_path, entries, questions):
    result = cellsift.screen(table(tmp_path, [("K value", entries, entries.split()[0])], 30), **TYPE)
    assert (result.questions.height, set(result.cells["route"])) == (questions, {"hold" if questions else "reuse"})


@pytest.mark.parametrize("seed", range(4))
def test_ordinary_numbers_of_any_shape_ask_nothing(seed):
    random, cells = np.random.default_rng(seed), 10 * 3**seed
    shapes = {
        "a": random.normal(500, 60, cells),
        "b": random.lognormal(6, 1, cells),
        "c": random.uniform(0, 900, cells),
    }
    frame = pl.DataFrame({"cell_id": np.arange(cells), "capacity_ah": 2.3, **shapes, "d": random.poisson(3, cells)})
    assert cellsift.screen(frame, **TYPE).questions.is_empty()


@pytest.mark.parametrize(
    "more",
    [
        "K value\nC1,0.05\nC2,0.06\nC3,0.05\nc04,25",
        "capacity_ah\nc1,2.2\nC04,0.9",
        "Notes\nc04,sold",
        "Retest (mAh)\nc04,900",
    ],
)
def test_what_keeps_a_cell_out_holds_it_under_a_misspelt_id(tmp_path, more):
    result = cellsift.screen(table(tmp_path, [], 6), intake=write(tmp_path, f"cell_id,{more}\n", "more.csv"), **TYPE)
    assert result.cells.filter(pl.col("route") != "reuse")["cell_id", "route"].rows() == [("c4", "hold")]


@pytest.mark.parametrize(("usual", "route"), [("4.16 4.17", "hold"), ("3.7 3.71", "reuse")])
def test_one_low_voltage_asks_only_in_a_lot_that_was_charged(tmp_path, usual, route):
    result = cellsift.screen(table(tmp_path, [("Voltage", usual, "3.3")]), **TYPE)
    assert (by_id(result, "route")["c0"], by_id(result, "route")["c1"]) == (route, "reuse")


@pytest.mark.parametrize(
    ("name", "route"), [("leaking cells", "hold"), ("Box 3 dead", "hold"), ("sold", "hold"), ("leak test", "reuse")]
)
def test_a_files_name_may_say_what_its_cells_are(tmp_path, name, route):
    path = write(tmp_path, "cell_id,capacity_ah\nc1,2.3\n", f"{name}.csv")
    assert by_id(cellsift.screen(path, **TYPE), "route") == {"c1": route}


def test_so_may_the_name_of_a_folder_within_the_lot(tmp_path):
    folders = {"swollen": "hold", "May/Box 3 dead": "hold", "rejects": "hold", "May": "reuse", "leak test": "reuse"}
    folders["zero volt"] = "hold"
    for number, folder in enumerate(folders):
        write(tmp_path, f"cell_id,capacity_ah\nc{number},2.3\n", f"{folder}/list.csv")
    assert cellsift.screen(tmp_path, **TYPE).cells["route"].to_list() == list(folders.values())


@pytest.mark.parametrize(
    ("ids", "held"),
    [
        ("C05_run1,C05_run2,C06_run1", 2), ("C05_1A,C05_2A,C06_1A", 2), ("C05_slot1,C05_slot4,C06_slot1", 2),
        ("3,B-3,4", 0), ("C03,Ch1_C03_20261102,C04", 2), ("ch1_X9,ch3_X9", 2), ("1-3,2-3,3-3", 0),
        ("2026-11-02_slot1,2026-11-03_slot1", 0),
        ("C05_20261102_0900,C05_20261108_1130,C06_20261102_0900", 2),
        ("C05,cell5,C06", 2), ("C05,2026-10-01 C05,C06", 2),
        ("C05_2026-10-01,C05_2026-11-02", 2), ("test1,test2", 0), ("C05,C05b", 2), ("1a,1b", 0),
        ("20261001-1,20261002-1", 0), ("C05_charge,C05_discharge,C06", 2), ("C05,retest_C05,C06", 2),
        (",".join(f"lot7_test{i}" for i in range(6)), 0),
    ],
)  # fmt: skip
def test_two_tests_of_one_cell_are_not_two_cells(ids, held):
    result = cellsift.screen(pl.DataFrame({"cell_id": ids.split(","), "capacity_ah": 2.3}), **TYPE)
    assert result.summary["counts"]["hold"] == held


@pytest.mark.parametrize(
    ("column", "typed", "ratio", "spares"),
    [("reason", "leaking", 2, ["hold"]), ("resistance_mohm", 300, 2, ["quarantine"]), ("resistance_mohm", 300, 8, [])],
)
def test_a_hazard_that_was_typed_into_a_result_counts(tmp_path, column, typed, ratio, spares):
    cells = cellsift.screen(table(tmp_path, [("IR (mOhm)", "45", "50")], 3), **TYPE).cells
    cells = cells.with_columns(pl.when(cell_id="c1").then(pl.lit(typed)).otherwise(column).alias(column))
    plan = cellsift.regroup(cells, "1s1p", safety={"resistance_ratio": ratio})
    assert plan.spares["cell_id", "route"].rows() == [("c1", route) for route in spares]


def test_an_odd_number_beside_a_fast_test_holds_its_cell():
    tests = pulse_table(12, seed=1)[0].with_columns(pl.Series("K value", [25.0] + [0.05] * 11))
    assert cellsift.screen(tests).cells.filter(route="hold")["cell_id"].to_list() == [tests["cell_id"][0]]


def test_no_cell_passes_by_its_label_beside_its_test(tmp_path):
    path = table(tmp_path, [("Tested (mAh)", "2080 2340", "2210")], capacity_mah=2600)
    assert set((asking := cellsift.screen(path, **TYPE)).cells["route"]) == {"hold"}
    assert set(cellsift.screen(path, answers=answered(asking, "measured"), **TYPE).cells["soh_pct"]) == {80, 85, 90}


def test_a_type_names_the_chemistry(tmp_path):
    result = cellsift.screen(table(tmp_path, [("Cell type", "NMC 18650", "26650 LiFePO4")], 3), **TYPE)
    assert by_id(result, "chemistry") == {"c0": "lfp", "c1": "nmc", "c2": "nmc"}


def test_single_rows_in_the_stock(tmp_path):
    cellsift.screen(table(tmp_path, [], 4), **TYPE).write(tmp_path / "out")
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(tmp_path / "out", "lot")
    stock.record(write(tmp_path, "ID,Retest (mAh),After 30 days,Min voltage (V)\nc0,900,,\nc1,,0.4,\nc2,,,0.4\n", "a"))
    assert [stock.trace(f"c{i}")["route"] for i in range(4)] == ["hold", "hold", "hold", "reuse"]
    stock.record(stock.questions().table.filter(cells="c0").with_columns(answer=pl.lit("measured")))
    assert stock.trace("c0")["route"] == "recycle"


def test_heat_and_alarms_in_logs(tmp_path):
    cases = {"T": (25, 72), "Tcell": (25, 72), "Cell T": (25, 72), "Alarm": ("", "OVER TEMP"), "Error": ("none", 0)}
    for header, (usual, odd) in cases.items():
        rows = (f"{60 * i},-1,{4.1 - i / 125:.3f},{odd if 60 < i < 70 else usual}\n" for i in range(138))
        start = f"Time (s),Current (A),Voltage (V),{header}\n-60,0,4.19,{usual}\n"
        write(tmp_path, start + "".join(rows), f"{header}.csv")
    routes = by_id(cellsift.screen(tmp_path, **TYPE), "route")
    assert routes == {"T": "hold", "Tcell": "quarantine", "Cell T": "quarantine", "Alarm": "hold", "Error": "reuse"}


@pytest.mark.parametrize(
    ("row", "held"),
    [
        ("c2,c2-c5 leaking", "345"),
        ("c2,swollen like c7", "7"),
        ("c3 to c5,smashed", "345"),
        ("c4 & c6,leaking", "46"),
        ("c2,stored for 3-6 months", "2"),
    ],
)
def test_a_row_may_be_about_several_cells(tmp_path, row, held):
    result = cellsift.screen(table(tmp_path, []), intake=write(tmp_path, f"cell_id,Notes\n{row}\n", "i.csv"), **TYPE)
    named = result.questions.filter(~pl.col("question").str.contains("no cell has that id"))
    assert named["cells"].to_list() == ["|".join(f"c{digit}" for digit in held)]

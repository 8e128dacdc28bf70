"""Later capacities, voltages, damage and screenings, as docs/stock.md describes them."""

import polars as pl
import pytest

import cellsift
from cellsift import CellsiftError

from stock_helpers import DAY, FIRST, answer, codes, column, flagged, now, planned, record, screened, stocked, undo_last

TEN = list("abcdefghij")


@pytest.fixture
def stock(tmp_path):
    return stocked(tmp_path, TEN, ocv_v=3.7, resistance_mohm=20.0)


def test_a_correction_leaves_both_entries_with_their_stamps(stock):
    stock.record(pl.DataFrame({"cell_id": ["a"], "capacity_ah": 0.85}), date="2026-02-01", operator="Ann")
    assert now(stock, "a", "route") == "recycle"
    before = now(stock, "a", "history")
    stock.undo(2, note="typo", operator="Bo")
    stock.record(pl.DataFrame({"cell_id": ["a"], "capacity_ah": 8.5}), date="2026-02-01", operator="Bo")
    assert now(stock, "a", "route", "soh_pct", "grade", "last_checked") == ("reuse", 85, "A", "2026-02-01")
    history = now(stock, "a", "history")
    stored = ("kind", "date", "data", "operator", "source", "note", "entered")
    assert all(then[name] == later[name] for then, later in zip(before, history, strict=False) for name in stored)
    assert [entry["happened_on"] for entry in history if entry["kind"] == "capacity"] == [None, "2026-02-01"]
    stamps = [(entry["kind"], entry["operator"], entry["note"]) for entry in history if entry["kind"] != "rerouted"]
    assert stamps[1:] == [("capacity", "Ann", None), ("withdrawn", "Bo", "typo"), ("capacity", "Bo", None)]


def test_of_two_capacities_of_one_day_the_lower_counts(stock):
    record(stock, "a", "2026-02-01", capacity_ah=5.0)
    assert codes(record(stock, "a", "2026-02-01", capacity_ah=8.5)) == ["lower-capacity-stands"]
    assert now(stock, "a", "capacity_ah") == 5


@pytest.mark.parametrize("ah", [9.5, 5.0])
def test_an_older_capacity_does_not_count(stock, ah):
    record(stock, "a", "2025-06-01", capacity_ah=ah)
    assert now(stock, "a", "capacity_ah", "last_checked") == (9, DAY)


@pytest.mark.parametrize("backwards", [False, True])
def test_the_latest_row_of_a_table_counts(stock, backwards):
    table = pl.DataFrame({"cell_id": "a", "capacity_ah": [9.2, 5.0], "date": ["2026-02-01", "2026-03-01"]})
    stock.record(table.reverse() if backwards else table)
    assert now(stock, "a", "capacity_ah", "route") == (5.0, "recycle")


@pytest.mark.parametrize("capacities", [[9.2, 5.0], [5.0, 9.2]])
def test_two_capacities_in_one_undated_table_do_not_pass_a_weak_cell(stock, capacities):
    record(stock, ["a", "a"], capacity_ah=capacities)
    assert now(stock, "a", "route") != "reuse"


@pytest.mark.parametrize(("ids", "ah"), [(["a", "nobody"], 8.0), (["a", "b"], [8.0, 80.0]), (["a", "b"], [8.0, -1.0])])
def test_one_bad_row_records_nothing(stock, ids, ah):
    with pytest.raises(CellsiftError):
        record(stock, ids, capacity_ah=ah)
    assert len(now(stock, "a", "history")) == 1


@pytest.mark.parametrize(
    ("measured_ah", "doubted"),
    [
        ([5.0], ""),  # one miss has a chance of 5%
        ([5.0, 5.5], "efg"),  # two in two have 0.25%. The worse is 25 points, so 85% and less are in doubt
        ([6.9, 6.9], "e"),  # 6 points
        ([5.0, 5.5, 7.5, 7.4], ""),  # two in four have 1.4%
    ],
)
def test_capacities_that_disprove_the_estimates_stop_the_other_cells(tmp_path, measured_ah, doubted):
    ah = pl.Series([7.5, 7.5, 7.5, 7.5, 6.55, 7.0, 8.4, 8.6, 5.0])
    results = screened("abcdefghi", ah, capacity_low_ah=ah - 0.4, capacity_high_ah=ah + 0.4)
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(results, "A")
    stock.record(later := pl.DataFrame({"cell_id": TEN[: len(measured_ah)], "capacity_ah": measured_ah}))
    flags = {cell: flag for cell, flag in flagged(stock).items() if cell > "d"}
    assert flags == dict.fromkeys(doubted, "disproved")
    assert [now(stock, cell, "route") for cell in doubted] == ["retest"] * len(doubted)
    assert set(cellsift.regroup(results, "1s1p", intake=later).assignments["cell_id"]) == {
        name[-1] for name in planned(stock)
    }


def test_a_capacity_far_above_the_estimate_waits_to_be_confirmed(tmp_path, lot):
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(lot.result, "A", date=DAY)
    weak = lot.result.cells.filter(capacity_source="estimated").sort("soh_pct")["cell_id"][1]
    record(stock, weak, capacity_ah=1.9)
    assert now(stock, weak, "route", "flags") == ("retest", "check-capacity")
    record(stock, weak, capacity_ah=1.9, confirmed=pl.Series(["yes"]))
    assert now(stock, weak, "route", "flags", "capacity_source") == ("reuse", None, "measured")


@pytest.mark.parametrize(
    ("readings", "flags"),
    [
        ({"2026-01-11": 3.69}, None),  # 1 mV a day
        ({"2026-01-11": 3.60}, "self-discharge"),  # 10 mV a day
        ({"2026-01-11": 3.69, "2026-01-21": 3.63}, "self-discharge"),  # 6 mV a day of late, 3.5 on average
        ({"2026-01-11": 4.10, "2026-01-21": 4.09}, None),  # charged
        ({"2026-01-11": 4.10, "2026-01-21": 3.90}, "self-discharge"),
        ({"2026-01-21": 3.62, "2026-01-11": 3.70}, "self-discharge"),  # entered out of order
        ({"2026-01-11": 3.7, "2026-01-12": 3.69}, None),  # a meter's last digits
        ({"2026-12-01": 3.60}, None),
        ({"2026-12-01": 2.4}, "over-discharged"),
        ({"2026-01-11": 4.6}, "overcharged"),
    ],
)
def test_storage_voltages(tmp_path, readings, flags):
    stock = stocked(tmp_path)
    for day, volts in {DAY: 3.7, **readings}.items():
        record(stock, "a", day, ocv_v=volts)
    assert now(stock, "a", "flags") == flags


def test_a_slow_leak_stands_out_from_its_table(stock):
    record(stock, TEN, "2026-02-01", ocv_v=3.7)
    record(stock, TEN, "2026-03-03", ocv_v=[3.61] + [3.697, 3.696, 3.698] * 3)  # 3 mV a day against 0.1
    assert flagged(stock) == {"a": "self-discharge"}


def test_a_capacity_test_starts_the_series_anew(stock):
    record(stock, "a", "2026-02-01", ocv_v=4.1)
    record(stock, "a", "2026-02-05", capacity_ah=9.0)
    record(stock, "a", "2026-02-11", ocv_v=3.5)
    assert flagged(stock) == {}
    record(stock, "a", "2026-02-21", ocv_v=3.4)
    assert flagged(stock) == {"a": "self-discharge"}


def test_a_cell_in_use_does_not_leak(stock):
    record(stock, TEN, "2026-02-01", ocv_v=4.1)
    stock.plan("5s2p", date="2026-02-02")
    stock.set(FIRST, "shipped", date="2026-02-03")
    record(stock, "a", "2026-02-10", ocv_v=3.9)
    record(stock, "a", "2026-02-20", ocv_v=3.4)
    assert flagged(stock) == {}


@pytest.mark.parametrize("day", [None, "2026-02-01"])
@pytest.mark.parametrize(("said", "route"), [("harmless", "reuse"), ("hazard", "quarantine")])
def test_a_fall_between_two_voltages_of_one_day_is_a_question(tmp_path, day, said, route):
    stock = stocked(tmp_path)
    record(stock, "a", day, ocv_v=4.1)
    record(stock, "a", day, ocv_v=3.1)
    assert now(stock, "a", "route") == "hold"
    answer(stock, said)
    assert now(stock, "a", "route") == route


def test_a_first_voltage_that_is_dated_a_year_early_is_a_question(tmp_path):
    stock = cellsift.Workspace(tmp_path)
    stock.add(screened(), "A", date="2025-01-01")
    record(stock, "a", "2025-02-01", ocv_v=4.1)
    record(stock, "a", "2026-02-11", ocv_v=3.8)
    assert now(stock, "a", "route") == "hold"
    assert "2025-02-01" in stock.questions().table["question"].item()


def test_first_voltages_are_judged_against_the_fast_test(tmp_path, lot):
    cells = lot.result.cells.filter(capacity_source="estimated").head(10)
    leak = pl.Series([0.15] + [0.002] * 9)
    for name, discharged in (("rested", 0), ("discharged", 0.2)):
        stock = cellsift.Workspace(tmp_path / name)
        stock.add(lot.result, "A", date=DAY)
        change = record(stock, cells["cell_id"], "2026-01-11", ocv_v=cells["ocv_v"] - leak - discharged)
        assert column(stock, "route")[cells["cell_id"][0]] == "quarantine"
        assert list(column(stock, "route").values()).count("quarantine") == 1
        assert any("discharged" in str(warning) for warning in change.warnings) == bool(discharged)


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"note": "leaking"}, "damaged"),
        ({"Swelling": "yes"}, "damaged"),
        ({"Swelling": "no"}, None),
        ({"note": "no swelling"}, None),
        ({"status": "do not use"}, "damaged"),
        ({"Max temp (C)": 70}, "overheated"),
        ({"Max temp (C)": 30}, None),
        ({"IR (mOhm)": 90}, "high-resistance"),
        ({"IR (mOhm)": 22}, None),
        ({"OCV (mV)": 1200}, "over-discharged"),
        ({"voltage": 0.0}, "over-discharged"),
        ({"flags": "drifting"}, "drifting"),
    ],
)
def test_hazards_in_a_later_table(stock, columns, flags):
    record(stock, "a", "2026-12-01", **columns)
    assert flags in (now(stock, "a", "flags") or "").split("|") if flags else not flagged(stock)
    assert ("A/a" in planned(stock)) == (flags is None)


def test_a_flag_stays_until_it_is_cleared(stock):
    record(stock, "a", note="leaking", **{"Max temp (C)": 70})
    record(stock, "a", "2026-02-01", note="looks fine", capacity_ah=9.1, **{"Max temp (C)": 30})
    stock.add(screened(TEN, 9.2), "A", date="2026-03-01")
    assert flagged(stock) == {"a": "damaged|overheated"}
    for note in ("", "  "):
        with pytest.raises(CellsiftError):
            stock.clear("a", note=note)
    stock.clear("a", note="the sensor was loose", flag="overheated")
    assert now(stock, "a", "route", "flags") == ("quarantine", "damaged")
    stock.clear("a", note="it was water")
    assert now(stock, "a", "route", "flags", "capacity_ah") == ("reuse", None, 9.2)
    assert now(stock, "a", "checks")["damaged"] == "cleared"


@pytest.mark.parametrize("day", [DAY, None])
def test_a_flag_of_a_screening_outlives_the_next_and_returns_only_with_a_new_test(tmp_path, day):
    stock = cellsift.Workspace(tmp_path)
    stock.add(screened("ab", note=["swollen", None]), "A", date=day)
    stock.add(screened("ab", 9.1), "A")
    assert flagged(stock) == {"a": "damaged"}
    stock.clear("a", note="it was the other one")
    assert codes(stock.add(screened("abc", note=["swollen", None, None]), "A", date=day)) == ["cleared-before"]
    assert now(stock, "a", "route") == "reuse"
    stock.add(screened("ab", 9.2, note=["swollen", None]), "A")
    assert flagged(stock) == {"a": "damaged"}


def test_a_hazard_counts_whatever_its_date_and_again_after_clearing(stock):
    for day in ("2025-01-01", None, None):
        record(stock, "a", day, note="leaking")
        assert flagged(stock) == {"a": "damaged"}
        stock.clear("a", note="wiped")


def test_a_cleared_leak_is_not_raised_again_by_the_old_voltages(stock):
    record(stock, "a", "2026-02-01", ocv_v=3.7)
    record(stock, "a", "2026-02-11", ocv_v=3.5)
    stock.clear("a", note="someone had loaded it", date="2026-02-12")
    record(stock, "a", "2026-02-21", ocv_v=3.499)
    assert flagged(stock) == {}
    record(stock, "a", "2026-03-03", ocv_v=3.4)
    assert flagged(stock) == {"a": "self-discharge"}


def test_the_same_results_twice_change_nothing(tmp_path):
    stock, results = cellsift.Workspace(tmp_path / "stock"), screened()
    results.write(tmp_path / "out")
    assert stock.add(results, "A").entries == 6
    for again, lot in ((results, "A"), (tmp_path / "out", "A"), (screened(), "B")):
        assert stock.add(again, lot).entries == 0
    assert stock.overview().lots["lot"].to_list() == ["A"]


def test_a_growing_list_does_not_undo_a_later_measurement(stock):
    record(stock, "a", capacity_ah=9.3)
    record(stock, "a", capacity_ah=5.0)
    assert record(stock, ["a", "b"], capacity_ah=[9.3, 8.0]).entries == 1
    assert now(stock, "a", "capacity_ah") == 5
    assert record(stock, "a", "2026-02-01", capacity_ah=9.3).entries == 1


def test_a_low_capacity_that_is_measured_again_counts(stock):
    for ah in (5.0, 9.3, 5.0):
        change = record(stock, "a", capacity_ah=ah)
    assert now(stock, "a", "route") != "reuse" or change.warnings


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_an_exported_list_changes_no_cell_when_it_is_recorded(tmp_path, lot, ending):
    stock = stocked(tmp_path, "abc", ocv_v=3.7, note=["swollen", None, None])
    stock.add(lot.result, "B", date=DAY)
    stock.set("b", "failed")
    stock.plan("2s2p", lot="B")
    kept = ("route", "flags", "capacity_ah", "capacity_source", "soh_low_pct", "last_checked", "status")
    before = stock.list().table.select(kept)
    stock.record(stock.list().write(tmp_path / f"list.{ending}"))
    assert stock.list().table.select(kept).rows() == before.rows()


def test_what_is_typed_into_an_exported_list_is_recorded(stock):
    table = stock.list().table.with_columns(
        note=pl.when(cell_id="a").then(pl.lit("leaking")),
        capacity_ah=pl.when(cell_id="b").then(5.0).otherwise("capacity_ah"),
        ocv_v=pl.when(cell_id="c").then(1.0).otherwise("ocv_v"),
        resistance_mohm=pl.when(cell_id="d").then(90.0).otherwise("resistance_mohm"),
    )
    stock.record(table)
    assert planned(stock) == {f"A/{cell}" for cell in "efghij"}


@pytest.mark.parametrize(
    "text",
    [
        "Cell ID;Capacity (mAh);Date;Notes\r\na;5000;15.02.2026;\r\nb;9000;15.02.2026;leaking\r\n;;;\r\n",
        "\ufeffChecks\n\ncell_id,capacity_ah,date,note\n a ,5 Ah,2026-02-15 14:30,\nb,n/a,2026-02-15,leaking\n",
        "cell_id\tSOH (%)\tDate\tRemarks\na\t50\t2/15/2026\t\nb\t\t2/15/2026\tleaking\n",
    ],
)
def test_messy_tables(stock, tmp_path, text):
    (tmp_path / "found.csv").write_bytes(text.encode())
    stock.record(tmp_path / "found.csv")
    assert now(stock, "a", "capacity_ah", "route", "last_checked") == (5, "recycle", "2026-02-15")
    assert flagged(stock) == {"b": "damaged"}


def test_a_note_is_no_check(stock):
    record(stock, "a", shelf="B4")
    assert now(stock, "a", "last_checked") == DAY
    assert "B4" in now(stock, "a", "history")[-1]["text"]


@pytest.mark.parametrize("reading", [{"ocv_v": 3.7}, {"capacity_ah": 8.8}])
def test_a_date_in_the_future_holds_the_cell_until_it_is_corrected(stock, reading):
    assert "2062-02-01 cannot be true" in str(record(stock, "a", "2062-02-01", **reading).warnings)
    assert now(stock, "a", "route") == "hold"
    undo_last(stock)
    record(stock, "a", "2026-02-01", **reading)
    assert now(stock, "a", "route", "last_checked") == ("reuse", "2026-02-01")


def test_percent_and_ampere_hours_are_one_measure(stock):
    assert record(stock, "a", soh_pct=90.0).entries == 0
    record(stock, "a", "2026-03-01", soh_pct=50.0)
    record(stock, "a", "2026-02-01", capacity_ah=9.3)
    assert now(stock, "a", "route", "capacity_ah") == ("recycle", 5)


def test_an_old_fast_test_does_not_hide_a_newer_one(tmp_path, lot):
    by_health = lot.result.cells.filter(capacity_source="estimated").sort("soh_pct")["cell_id"]
    weak, strong = by_health[0], by_health[-1]
    swapped = lot.table.with_columns(pl.col("cell_id").replace({weak: strong, strong: weak}))
    stock = cellsift.Workspace(tmp_path)
    stock.add(lot.result, "A", date="2026-06-01")
    stock.add(cellsift.screen(swapped, reference=lot.reference), "A", date=DAY)
    assert (now(stock, weak, "route"), now(stock, strong, "route")) == ("recycle", "reuse")
    assert len(now(stock, weak, "tests")) == 2


def test_damage_that_is_found_again_counts_although_the_voltage_is_the_same(tmp_path):
    stock = stocked(tmp_path, "a", ocv_v=3.7, note=["swollen"])
    stock.clear("a", note="only its sleeve")
    stock.add(screened("a", 8.5, ocv_v=3.7, note=["swollen"]), "A")
    assert flagged(stock) == {"a": "damaged"}


def test_an_old_capacity_does_not_end_the_watch_on_the_voltage(stock):
    record(stock, "a", "2025-12-01", capacity_ah=8.9)
    record(stock, "a", "2026-01-11", ocv_v=3.6)
    assert flagged(stock) == {"a": "self-discharge"}


@pytest.mark.parametrize(("volts", "flags"), [(3.3, {"a": "self-discharge"}), (3.69, {})])
def test_a_lone_voltage_after_storage_is_judged_against_the_stock(stock, volts, flags):
    record(stock, "a", "2026-01-31", **{"V after 30 days": volts})
    assert (flagged(stock), now(stock, "a", "ocv_v")) == (flags, volts)


def test_each_row_keeps_its_operator(stock):
    record(stock, ["a", "a"], ocv_v=3.7, date=["2026-02-01", "2026-02-11"], operator=["Ann", "Bo"])
    assert [entry["operator"] for entry in now(stock, "a", "history")[1:]] == ["Ann", "Bo"]


def test_a_cleared_hazard_returns_only_with_a_new_row(stock):
    record(stock, "a", note="leaking", date=["2026-02-01"])
    stock.clear("a", note="wiped")
    assert record(stock, "a", note="leaking", date=["2026-02-01"]).entries == 0
    record(stock, ["a", "a"], note="leaking", date=["2026-03-01", "2026-02-01"])  # the newest on top
    assert flagged(stock) == {"a": "damaged"}


def test_only_a_worse_route_is_a_warning(stock):
    assert [warning.code for warning in record(stock, "a", "2026-02-01", capacity_ah=5.5).warnings] == ["rerouted"]
    change = record(stock, "a", "2026-02-02", capacity_ah=6.2)
    assert ("Now routed to reuse: a" in change.done, change.warnings) == (True, ())

"""A pack's own tests and logs, its recall and return, and its papers as they were issued. The logs are simulated."""

import json
import re

import numpy as np
import polars as pl
import pytest

from cellsift import CellsiftError

from log_helpers import field_log, log_of
from stock_helpers import (
    DAY,
    FIRST,
    SECOND,
    assert_cache_follows_from_record,
    codes,
    copied,
    members,
    now,
    record,
    stocked,
    undo_last,
)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A built 4s2p pack of 9 Ah cells, so of 18 Ah, and four spares."""
    stock = stocked(folder := tmp_path_factory.mktemp("original"), "abcdefghijkl")
    stock.plan("4s2p", packs=1, date=DAY)
    stock.set(FIRST, "built", date="2026-01-10")
    return folder / "stock"


@pytest.fixture
def stock(original, tmp_path):
    return copied(original, tmp_path)


def measure(stock, capacity_ah, day=None, **columns):
    return stock.record(pl.DataFrame({"pack_serial": [FIRST], "capacity_ah": capacity_ah, **columns}), date=day)


def discharge(start, minutes, groups=4, end_v=2.8):
    """From a full rest, 6 A for so many minutes: 0.1 Ah each. Only the first group reaches `end_v`."""
    share = np.concatenate([np.zeros(20), np.linspace(0.03, 1, minutes), np.full(20, 0.7)])
    current_a = np.concatenate([np.zeros(20), np.full(minutes, -6.0), np.zeros(20)])
    voltage_v = 4.18 - np.outer(share, 4.18 - np.array([end_v, *np.linspace(3.2, 3.25, groups - 1)]))
    return log_of(start, 60 * np.arange(len(share)), current_a, voltage_v)


def group(stock, number):
    return [cell["name"] for cell in now(stock, FIRST, "cells") if cell["series_position"] == number]


def papers(stock, folder):
    """The words of each page, and the content of each JSON file."""
    files = {
        path.relative_to(folder).as_posix(): path.read_text("utf-8") for path in stock.documents(FIRST, folder).paths
    }
    return {
        name: json.loads(text)
        if name.endswith(".json")
        else " ".join(re.sub("<[^>]*>", " ", text.split("<body>")[-1]).split())
        for name, text in files.items()
    }


def test_from_plan_to_second_shipment(stock, run, tmp_path):
    def command(*arguments):
        return run("stock", *arguments, "--workspace", tmp_path / "stock")

    (tmp_path / "final.csv").write_text("Pack serial,Capacity (Ah),Date,Operator\npack-1,18.25,2026-01-12,Ana\n")
    assert "PACK-00001 gave 18.25 Ah" in command("record", tmp_path / "final.csv").out
    stock.set(FIRST, "shipped", date="2026-02-01", note="pays late")
    first = papers(stock, tmp_path / "first")
    assert "18.25 Ah measured" in first["datasheet.html"] and "18.25 Ah measured" in first["label.html"]
    assert not any(re.search("pays late|was not tested", str(text)) for text in first.values())
    condition = first["passport/ProductConditionBattery.json"]
    assert condition["RemainingCapacity"] == {
        "RemainingCapacityValue": 0.266,
        "LastUpdate": "2026-01-12T00:00:00",
    }  # 14.6 V

    field_log("2026-05-01", sinking=3).write_csv(tmp_path / "bms.csv")
    said, suspects = command("record", tmp_path / "bms.csv", "--pack", FIRST), group(stock, 3)
    assert f"In group 3: {', '.join(suspects)} (drifting)" in said.out and "RECALL PACK-00001" in said.out + said.err
    assert now(stock, FIRST, "recall", "unfit") == (True, suspects)
    assert stock.record(tmp_path / "bms.csv", pack=FIRST).entries == 0
    with pytest.raises(CellsiftError, match="is shipped"):
        stock.replace(suspects)

    command("set", FIRST, "--status", "returned", "--date", "2026-06-10")
    with pytest.raises(CellsiftError, match="no longer fit"):
        stock.set(FIRST, "shipped", note="order 18")
    stock.replace(suspects, date="2026-06-11")
    assert now(stock, FIRST, "recall", "unfit", "final_test") == (True, [], None)
    assert codes(stock.overview()) == ["recall"]
    stock.record(discharge("2026-06-12", 185), pack=FIRST)
    stock.set(FIRST, "shipped", date="2026-06-15")
    assert not now(stock, FIRST, "recall") and not stock.overview().warnings

    steps = [(entry["date"][5:], entry["data"].get("status", entry["kind"])) for entry in now(stock, FIRST, "history")]
    assert steps == [
        ("01-01", "planned"), ("01-10", "built"), ("01-12", "tested"), ("02-01", "shipped"), ("05-30", "logged"),
        ("05-30", "harmed"), ("06-10", "returned"), ("06-11", "replaced"), ("06-11", "replaced"), ("06-12", "logged"),
        ("06-12", "tested"), ("06-15", "shipped"),
    ]  # fmt: skip
    assert now(stock, FIRST, "history")[2]["operator"] == "Ana"
    assert now(stock, FIRST, "final_test")["capacity_ah"] == pytest.approx(18.5, abs=0.11)  # within one row
    second = papers(stock, tmp_path / "second")
    assert "Issue 2" in second["datasheet.html"] and "The recall is closed" in second["datasheet.html"]
    assert all(
        part in second["shipment-1/datasheet.html"] for part in ("Issue 1", "18.25 Ah measured", "Earlier shipment")
    )
    (event,) = second["passport/ProductConditionBattery.json"]["NegativeEvents"]
    assert "group 3 (drifting" in event["NegativeEventValue"] and event["LastUpdate"].startswith("2026-05-30")
    assert "18.25 Ah measured on its papers of 2026-02-01" in command("trace", FIRST).out
    assert_cache_follows_from_record(tmp_path / "stock")


def test_a_result_below_the_bound_holds_the_pack(stock, tmp_path):
    def is_held():
        return codes(stock.overview()) == ["pack-on-hold"]

    assert codes(measure(stock, 17.9, "2026-01-12")) == ["pack-on-hold"]
    with pytest.raises(CellsiftError, match=r"gave 17\.9 Ah on 2026-01-12, and its plan says at least 18 Ah"):
        stock.set(FIRST, "shipped")
    assert "On hold: do not ship" in papers(stock, tmp_path / "papers")["label.html"]
    assert codes(measure(stock, 18.1, "2026-01-12")) == ["test-not-newest", "pack-on-hold"] and is_held()
    measure(stock, 18.0, "2026-01-13")
    assert not is_held()
    undo_last(stock)
    stock.replace(members(stock)[0], note="for another pack", state="sound", date="2026-01-14")
    assert is_held()
    measure(stock, 17.5, "2026-01-14")
    stock.clear(FIRST, note="sold as 17 Ah")
    stock.set(FIRST, "shipped")
    assert "17.50 Ah measured" in papers(stock, tmp_path / "papers")["datasheet.html"]


def test_a_test_from_before_a_return_is_outdated_and_a_low_one_holds_the_pack(stock, tmp_path):
    measure(stock, 18.0, "2026-01-12")
    stock.set(FIRST, "shipped", date="2026-01-13")
    stock.set(FIRST, "returned", date="2026-06-01")
    assert "The pack itself was not tested" in papers(stock, tmp_path / "papers")["datasheet.html"]
    stock.set(FIRST, "shipped", date="2026-06-02")
    measure(stock, 6.0, "2026-09-01")
    stock.set(FIRST, "returned", date="2026-09-02")
    with pytest.raises(CellsiftError, match="gave 6 Ah on 2026-09-01"):
        stock.set(FIRST, "shipped")


def test_what_is_no_result_of_this_pack_is_refused(stock):
    def refusal(table, **options):
        with pytest.raises(CellsiftError) as caught:
            stock.record(table, **options)
        return caught.value.code

    def table(serial=FIRST, **columns):
        return pl.DataFrame({"pack_serial": [serial], **columns})

    assert refusal(table(capacity_ah=181.0)) == "impossible-capacity"
    assert refusal(table(capacity_ah=20.2)) == "impossible-capacity"  # 12% above its measured cells
    assert refusal(table(note="fine")) == "no-pack-capacity"
    assert refusal(table(SECOND, capacity_ah=18.0)) == "no-such-pack"
    assert refusal(discharge(DAY, 180, groups=5), pack=FIRST) == "other-layout"
    assert refusal(pl.DataFrame({"cell_id": ["a"], "capacity_ah": 9.0}), pack=FIRST) == "not-a-pack-log"
    assert len(now(stock, FIRST, "history")) == 2
    assert "gives no capacity" in stock.record(discharge(DAY, 100, end_v=3.3), pack=FIRST).done
    assert measure(stock, 18.2).entries == 1 and measure(stock, 18.2).entries == 0


def test_a_tester_logs_only_the_whole_packs_voltage(stock):
    log = discharge("2026-01-12", 190, end_v=2.2).with_columns(pl.sum_horizontal("^Cell.*$").alias("Voltage (V)"))
    stock.record(log.select("Date time", "Current (A)", "Voltage (V)"), pack=FIRST)
    assert now(stock, FIRST, "final_test")["capacity_ah"] == pytest.approx(19, abs=0.11)


def test_a_hazard_in_a_packs_row_counts_for_its_cells(stock):
    measure(stock, 18.1, "2026-01-11", note="bench 2, second try")
    assert not now(stock, FIRST, "unfit")
    for _ in range(2):
        measure(stock, 18.2, "2026-01-12", note="swollen")
    assert now(stock, FIRST, "unfit") == members(stock) and stock.questions().table.height == 8


def test_a_doubt_on_a_packs_row_holds_its_cells(stock, tmp_path):
    (path := tmp_path / "leaking.csv").write_text(f"pack_serial,capacity_ah\n{FIRST},18\n")
    stock.record(path)
    assert now(stock, FIRST, "unfit") == members(stock)


def test_a_sound_log_recalls_nothing_and_a_wrong_one_is_undone(stock):
    stock.set(FIRST, "shipped", date="2026-02-01")
    assert not stock.record(field_log("2026-03-01"), pack=FIRST).warnings
    assert now(stock, members(stock)[0], "checks")["drifting"] == "passed"
    stock.record(field_log("2026-05-01", sinking=1), pack=FIRST)
    undo_last(stock)
    assert now(stock, FIRST, "recall", "harmful_events") == (False, [])
    assert now(stock, FIRST, "history")[-1]["text"].endswith("The recall is lifted.")


@pytest.mark.parametrize("taps", [True, False])
def test_a_pack_of_modules_is_logged_by_tap_or_by_module(tmp_path, taps):
    stock = stocked(tmp_path, "abcd", cells_in_series=2)
    stock.plan("4s1p", date=DAY)
    log = field_log("2026-05-01", sinking=6, groups=8)
    pairs = {f"Cell {n} (V)": pl.col(f"Cell {2 * n - 1} (V)") + pl.col(f"Cell {2 * n} (V)") for n in range(1, 5)}
    stock.record(log if taps else log.select("Date time", "Current (A)", **pairs), pack=FIRST)
    assert now(stock, FIRST, "unfit") == group(stock, 3)


def test_a_log_from_before_a_repair_spares_the_new_cell(stock):
    old, stays = group(stock, 2)
    stock.replace(old, note="for another pack", state="sound", date="2026-07-01")
    assert "log-before-repair" in codes(stock.record(field_log("2026-05-01", sinking=2), pack=FIRST))
    assert now(stock, FIRST, "unfit") == [stays]


@pytest.mark.parametrize("status", ["built", "shipped"])
def test_papers_stay_as_issued(stock, tmp_path, status):
    stock.set(FIRST, status, date="2026-01-10")
    stock.set(FIRST, "dismantled", date="2026-06-01")
    record(stock, members(stock), "2026-06-02", capacity_ah=7.0)
    issued = papers(stock, tmp_path / "papers")
    assert issued["datasheet.html"].count("9.00") > 8 and "7.00" not in issued["datasheet.html"]
    assert "18.00 Ah" in issued["label.html"] and "Dismantled" in issued["label.html"]
    assert issued["passport/estimates.json"]["remaining_ah"]["value"] == 18


def test_a_shipment_that_was_a_mistake_is_not_kept(stock, tmp_path):
    stock.set(FIRST, "built", date="2026-01-09", note="a day earlier")
    stock.set(FIRST, "shipped", date="2026-02-01")
    stock.set(FIRST, "built", note="it never left")
    measure(stock, 18.4, "2026-02-02")
    stock.set(FIRST, "shipped", date="2026-02-03")
    stock.set(FIRST, "shipped", date="2026-02-04", note="a day later")
    assert not measure(stock, 15.0, "2026-09-01").warnings
    assert [(sent["issued_on"], sent["final_test"]["capacity_ah"]) for sent in now(stock, FIRST, "shipments")] == [
        ("2026-02-04", 18.4)
    ]
    datasheet = papers(stock, tmp_path / "papers")["datasheet.html"]
    assert all(part in datasheet for part in ("18.40 Ah measured", "2026-01-09 Now built", "2026-02-04 Now shipped"))


def test_a_returned_pack_keeps_its_cells(stock):
    stock.set(FIRST, "shipped")
    stock.set(FIRST, "returned")
    assert now(stock, FIRST, "recall", "unfit") == (False, [])
    assert stock.plan("1s1p").assignments.height == 4
    stock.set(FIRST, "shipped")
    stock.set(FIRST, "returned", note="it smoked")
    assert now(stock, FIRST, "unfit") == members(stock)
    assert len(now(stock, FIRST, "shipments")) == 2


@pytest.mark.parametrize(
    ("note", "state", "after", "said"),
    [
        ("no leaks", None, ("in-stock", "retest"), "is back in stock, routed to retest"),
        ("the forklift met it", None, ("in-stock", "hold"), "Answer its question"),
        ("the customer asked", "sound", ("in-stock", "retest"), "is back in stock, routed to retest"),
        ("leaks", None, ("failed", "quarantine"), "Keep it apart"),
    ],
)
def test_the_reason_for_a_swap_is_judged_unless_a_state_is_given(stock, note, state, after, said):
    assert said in " ".join(stock.replace(cell := members(stock)[0], note=note, state=state).warnings)
    assert now(stock, cell, "status", "route") == after


def test_a_cell_is_held_and_a_return_taken_back_on_the_command_line(stock, run, tmp_path):
    def command(*arguments):
        return run("stock", *arguments, "--note", "a second look", "--workspace", tmp_path / "stock")

    stock.set(FIRST, "shipped")
    stock.set(FIRST, "returned")
    assert "is shipped" in command("set", FIRST, "--status", "shipped", "--back").out
    assert (list(now(stock, FIRST, "dates")), len(now(stock, FIRST, "shipments"))) == (
        ["planned", "built", "shipped"],
        1,
    )
    assert "tell the customer" in command("hold", cell := members(stock)[0]).err
    assert now(stock, cell, "route") == "hold" and stock.questions().table["cells"].to_list() == [cell]


def test_a_test_is_of_the_time_since_the_pack_was_built_or_repaired(stock):
    for day, said in (("2026-01-09", "before it was built on 2026-01-10"), ("2999-01-01", "in the future")):
        with pytest.raises(CellsiftError, match=said):
            measure(stock, 9.0, day)
    stock.set(FIRST, "built", date="2025-06-01", note="it is entered late")
    measure(stock, 18.1, "2025-06-02")
    stock.replace(members(stock)[0], note="weak", state="sound", date="2026-02-01")
    assert measure(stock, 18.1, "2025-06-02").entries == 0  # as in a growing list
    with pytest.raises(CellsiftError, match="before its repair of 2026-02-01"):
        measure(stock, 18.2, "2026-01-31")


def test_a_log_with_a_wrong_clock_can_hold_a_pack_but_not_pass_it(stock):
    assert codes(stock.record(discharge("2025-01-12", 185), pack=FIRST)) == ["misdated-test"]
    assert now(stock, FIRST, "final_test") is None
    assert codes(stock.record(discharge("2025-01-13", 150), pack=FIRST)) == ["misdated-test", "pack-on-hold"]


def test_a_low_result_holds_the_pack_though_it_is_dated_before_a_good_one(stock):
    measure(stock, 18.1, "2026-03-01")
    measure(stock, 9.0, "2026-02-01")
    with pytest.raises(CellsiftError, match="gave 9 Ah on 2026-02-01"):
        stock.set(FIRST, "shipped")
    assert "(PACK-00001 gave 9 Ah)" in undo_last(stock).done
    both = pl.DataFrame({"pack_serial": FIRST, "capacity_ah": [18.2, 9.0], "date": ["2026-03-03", "2026-03-02"]})
    assert not stock.record(both).warnings  # one list tells of the fault and of its cure
    measure(stock, 9.5, "2026-02-02")
    assert "Its papers give 18.2 Ah" in stock.clear(FIRST, note="before it was balanced").done
    assert codes(stock.set(FIRST, "shipped", date="2026-02-01")) == ["dates-out-of-order"]


def test_a_customers_papers_list_only_what_happened(stock, tmp_path):
    stock.set(FIRST, "shipped", date="2026-02-01")
    stock.set(FIRST, "shipped", date="2026-02-02", note="a day later")
    stock.set(FIRST, "built", note="it never left")
    record(stock, cell := members(stock)[0], note="leaking")
    undo_last(stock)
    stock.set(FIRST, "shipped", date="2026-03-01")
    history = papers(stock, tmp_path / "papers")["datasheet.html"].split("History ")[1].split(" Cells, from")[0]
    assert history == "2026-01-01 Now planned. 2026-01-10 Now built. 2026-03-01 Now shipped."
    stock.documents(cell, tmp_path / "cell")
    certificate = (tmp_path / "cell" / "certificate.html").read_text("utf-8")
    assert certificate.count("Now shipped") == certificate.count("Now built") == 1 and "Undone" not in certificate


@pytest.mark.parametrize(
    ("columns", "route"),
    [
        ({"ocv_v": 15.2, "Min Cell (V)": 3.78, "Max Cell (V)": 3.82, "Cell delta (mV)": 40}, "reuse"),
        ({"ocv_v": 4.8}, "hold"),
        ({"Max Cell (V)": 4.7}, "hold"),
        ({"Cell delta (mV)": 1400}, "hold"),
        ({f"Cell {number} (V)": volts for number, volts in enumerate((4.1, 4.1, 1.1, 4.1), 1)}, "hold"),
        ({"Notes": "reached 85C while charging"}, "hold"),
        ({"Notes": "48V pack, tested at 25C"}, "reuse"),
    ],
)
def test_the_readings_beside_a_packs_capacity_count(stock, columns, route):
    measure(stock, 18.25, **columns)
    assert {cell["route"] for cell in now(stock, FIRST, "cells")} == {route}


def test_a_groups_resistance_in_a_log(stock):
    current_a = np.repeat([0.0, -6.0, 0.0], 30)
    voltage_v = 3.9 + np.outer(current_a, [0.01, 0.011, 0.05, 0.01])
    stock.record(log_of("2026-01-12", 2 * np.arange(90), current_a, voltage_v), pack=FIRST)
    assert [cell["name"] for cell in now(stock, FIRST, "cells") if cell["route"] != "reuse"] == group(stock, 3)


@pytest.mark.parametrize("as_log", [True, False])
def test_a_group_that_rests_far_below_the_others(stock, as_log):
    groups_v = [3.9, 2.65, 3.9, 3.9]
    if as_log:
        stock.record(log_of("2026-01-12", 60 * np.arange(20), np.zeros(20), np.tile(groups_v, (20, 1))), pack=FIRST)
    else:
        rows = [(name, volts) for number, volts in enumerate(groups_v, 1) for name in group(stock, number)]
        stock.record(pl.DataFrame(rows, ["cell_id", "ocv_v"], orient="row"))
    assert [cell["name"] for cell in now(stock, FIRST, "cells") if cell["route"] != "reuse"] == group(stock, 2)


@pytest.mark.parametrize(("note", "route"), [("charged with 24 V", "hold"), ("the customer wants more range", "reuse")])
def test_a_voltage_in_the_reason_for_a_return_asks(stock, note, route):
    stock.set(FIRST, "shipped")
    stock.set(FIRST, "returned", note=note)
    assert {cell["route"] for cell in now(stock, FIRST, "cells")} == {route}


def test_a_pack_that_failed_its_test_cannot_be_cancelled(stock):
    stock.set(FIRST, "planned", note="marked too early")
    measure(stock, 6)
    with pytest.raises(CellsiftError, match="built and then dismantled"):
        stock.set(FIRST, "cancelled")


def test_a_fall_after_a_clearance_is_counted_from_the_last_reading(stock):
    spare = stock.list().table.filter(status="in-stock")["cell_id"][0]
    for day, volts in {"2026-02-01": 4.18, "2026-02-15": 3.9}.items():
        stock.record(pl.DataFrame({"cell_id": [spare], "ocv_v": volts}), date=day)
    stock.clear(spare, note="the meter was wrong")
    for day, volts, route in (("2026-03-01", 3.9, "reuse"), ("2026-03-15", 3.6, "quarantine")):
        stock.record(pl.DataFrame({"cell_id": [spare], "ocv_v": volts}), date=day)
        assert now(stock, spare, "route") == route
        if route == "reuse":
            undo_last(stock)

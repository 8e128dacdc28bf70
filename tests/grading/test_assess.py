"""One judgement: `screen` and `regroup` agree on each table, whatever the order of its rows."""

import datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cellsift
from cellsift.cells.observations import Observations, Quantity, observed
from cellsift.core.settings import Settings
from cellsift.grading.assess import assess

from helpers import by_id, csv, pulse_steps, pulse_table, resistor, write

IDS = [f"c{i}" for i in range(10)]
LOT = pl.DataFrame({"cell_id": IDS, "capacity_ah": np.linspace(2.6, 2.8, 10), "nominal_ah": 3.0, "chemistry": "nmc"})


def column(*first, rest):
    return [*first, *[rest] * (len(IDS) - len(first))]


# Columns beside the lot's, and the routes of the first cells. The others go to reuse.
CASES = {
    "dated columns": ({"V 2024-05-01": 4.0, "V 2024-06-01": column(3.0, rest=3.99)}, ["quarantine"]),
    "bare dates": ({"2024-05-01": 4.0, "2024-06-01": column(1.4, rest=3.99)}, ["hold"] * 10),
    "bare dates, too high for capacities": (
        {"nominal_ah": 2.6, "2024-05-01": 4.0, "2024-06-01": column(1.4, rest=3.99)}, ["quarantine"],
    ),
    "a date to come": (
        {"ocv_1_v": 4.0, "date_1": "2024-05-01", "ocv_2_v": column(3.6, rest=3.99),
         "date_2": column("2204-05-15", rest="2024-05-15")},
        ["hold"],
    ),
    "mostly drained": ({"V after 4 weeks": column(*[3.1] * 8, rest=4.16)}, ["hold"] * 8),
    "a temperature without a unit": ({"Temp": list(range(60, 70))}, ["hold"] * 10),
    "five volts": ({"ocv_v": 5.1}, ["quarantine"] * 10),
    "another chemistry": ({"chemistry": "lfp", "ocv_v": column(2.3, rest=3.8)}, ["hold"] * 10),
    "notes": ({"Notes": column("mangled end", "woken from 0.7V", "nice and toasty", rest="")}, ["hold"] * 3),
}  # fmt: skip


def routes_of_both(cells, **options):
    """By `screen`, and the cells that `regroup` places."""
    routes = by_id(cellsift.screen(cells, **options), "route")
    if "reuse" not in routes.values():
        with pytest.raises(cellsift.InputError, match="0 can be used"):
            cellsift.regroup(cells, "1s1p", **options)
    else:
        plan = cellsift.regroup(cells, "1s1p", **options)
        assert set(plan.assignments["cell_id"]) == {name for name in routes if routes[name] == "reuse"}
        assert dict(plan.spares["cell_id", "route"].rows()).items() <= routes.items()
    return list(routes.values())


@pytest.mark.parametrize("as_intake", [False, True])
@pytest.mark.parametrize(("columns", "routes"), CASES.values(), ids=CASES)
def test_an_unfit_cell_is_kept_out_by_either_way_in(tmp_path, columns, routes, as_intake):
    table = pl.DataFrame(LOT.to_dict() | columns)
    cells, intake = (table[LOT.columns], table.drop(LOT.columns[1:])) if as_intake else (table, None)
    intake = csv(intake, tmp_path, "intake.csv") if as_intake else None
    assert routes_of_both(csv(cells, tmp_path, "lot.csv"), intake=intake) == column(*routes, rest="reuse")


def test_a_leak_that_begins_late(tmp_path):
    rows = [f"{name},2024-{day},3.85" for name in IDS for day in ("01-01", "03-01", "03-07")]
    rows[2] = "c0,2024-03-07,3.76"  # 1.4 mV a day over the whole time
    intake = write(tmp_path, "\n".join(["cell_id,date,voltage_v", *rows]))
    assert routes_of_both(LOT, intake=intake) == column("quarantine", rest="reuse")


def test_drained_cells_do_not_count_as_checked():
    result = cellsift.screen(pl.DataFrame(LOT.to_dict() | CASES["mostly drained"][0]))
    assert result.summary["safety_checks"]["self-discharge"] == {"checked": 2, "flagged": 0}


def test_the_right_chemistry_brings_its_limits():
    table = pl.DataFrame(LOT.to_dict() | CASES["another chemistry"][0])
    answers = cellsift.screen(table).questions.with_columns(answer=pl.lit("nmc"))
    assert routes_of_both(table, answers=answers) == column("quarantine", rest="reuse")


def test_an_estimate_has_the_date_of_its_log(tmp_path, lot):
    trace = resistor(pulse_steps())
    log = pl.DataFrame({"time_s": trace.time_s, "current_a": trace.current_a, "voltage_v": trace.voltage_v})
    clock = datetime.datetime(2024, 2, 5, 9) + pl.duration(milliseconds=(1000 * pl.col("time_s")).round())
    result = cellsift.screen(csv(log.with_columns(Date_Time=clock), tmp_path, "a.csv"), model=lot.model, nominal=2)
    assert result.cells["capacity_source", "tested_on"].rows() == [("estimated", "2024-02-05")]


def test_the_last_day_of_a_long_history_counts():
    days = pl.date_range(datetime.date(2020, 1, 1), datetime.date(2023, 12, 31), eager=True).cast(pl.String)
    history = pl.DataFrame({"cell_id": "a", "date": days, "capacity_ah": [1.8] * (len(days) - 1) + [2.0]})
    result = cellsift.screen(history.sample(fraction=1, shuffle=True, seed=0), nominal=2.5)
    assert result.cells["capacity_ah", "tested_on", "route"].rows() == [(2.0, "2023-12-31", "reuse")]


def facts(quantity, **fields):
    """Few different values, so that they often tie."""
    days = [None, *(datetime.date(year, month, 1) for year, month in ((2023, 1), (2024, 2), (2024, 3), (2204, 1)))]
    usual = {"cell_id": [*IDS[:3], "C0"], "measured_at": days, "source": [1, 2], "file": ["a.csv", "b.csv"]}
    drawn = {name: st.sampled_from(values) for name, values in (usual | fields).items()}
    return st.tuples(st.just(quantity), st.fixed_dictionaries(drawn))


VOLTS = {"value": [1.0, 3.3, 3.7, 4.1, 37.0], "column": ["V", "OCV"], "code": [None, "ocv_v"]}
WORDS = {"text": ["ok", "swollen", "blue", "Blue", "yes", "no", "x", "3"], "column": ["A", "B"]}
FACTS = st.one_of(
    facts(Quantity.CAPACITY, value=[1.0, 2.2, 2.3, 65.0], basis=[None, 40.0, 88.0]),
    facts(Quantity.ESTIMATE_AH, value=[2.0], low=[1.2, 1.9], high=[2.1, 2.4], text=[None, "unfamiliar"]),
    facts(Quantity.TEST, code=["pulse", "window"], value=[30.0, 40.0]),
    facts(Quantity.NOMINAL, value=[2.5, 4.0]),
    facts(Quantity.CHEMISTRY, text=["nmc", "lfp"]),
    *(facts(quantity, **VOLTS) for quantity in (Quantity.REST_VOLTAGE, Quantity.START_VOLTAGE)),
    facts(Quantity.STORED_VOLTAGE, value=[3.3, 4.1], column=["V after 30 days"], basis=[30.0]),
    facts(Quantity.RESISTANCE, value=[30.0, 31.0, 200.0], column=["IR"], code=["resistance_mohm"]),
    facts(Quantity.BARE_TEMPERATURE, value=[30.0, 70.0, 200.0], column=["Temp"]),
    *(facts(quantity, **WORDS) for quantity in (Quantity.NOTE, Quantity.DAMAGE, Quantity.INSPECTION, Quantity.FIELD)),
    facts(Quantity.ROUTED, code=["retest", "recycle"], text=["old", "worn"]),
    facts(Quantity.CLEARED, code=["damaged", "self-discharge"]),
    facts(Quantity.SERVICE, value=[0.0, 1.0, 2.0]),
)


@settings(max_examples=25)
@given(st.lists(FACTS, min_size=15, max_size=50), st.integers(0, 1000))
def test_the_order_of_the_observations_does_not_matter(drawn, seed):
    found = [observed(Quantity.LISTED, LOT[:3, ["cell_id"]], source=1)]
    found += (observed(quantity, **fields) for quantity, fields in drawn)
    found += [observed(Quantity.MENTIONED, pl.DataFrame({"cell_id": [row["cell_id"] for _, row in drawn]}), source=1)]
    table = (
        Observations.joined(found)
        .with_columns(first_source=pl.col("source"), entered_on=datetime.date(2024, 6, 1))
        .table()
        .rechunk()
    )
    first, *others = (
        assess(Observations.from_table(rows), Settings(nominal=2.5))
        for rows in (table, table.reverse(), table.sample(fraction=1, shuffle=True, seed=seed))
    )
    for other in others:
        assert other.cells.to_dicts() == first.cells.to_dicts()
        assert other.questions.to_dicts() == first.questions.to_dicts()


def test_a_capacity_that_falls_fast_asks():
    later = {"faded": (1.4, "2026-03-04"), "aged": (1.4, "2026-09-01"), "kept": (1.8, "2026-03-04")}
    later["failed"] = 1.0, "2026-03-04"
    rows = [(name, *test) for name, last in later.items() for test in ((1.9, "2026-03-01"), last)]
    result = cellsift.screen(pl.DataFrame(rows, ["cell_id", "capacity_ah", "date"], orient="row"), nominal=2)
    assert by_id(result, "route") == {"faded": "hold", "aged": "reuse", "kept": "reuse", "failed": "recycle"}


@pytest.mark.parametrize(("answer", "route"), [("yes", "reuse"), ("no", "retest")])
def test_capacities_that_may_be_copied_from_the_label_ask(answer, route):
    tests, truth = pulse_table(4)
    labels = truth.select("cell_id", capacity_ah=tests["nominal_ah"]).head(3)
    first = cellsift.screen(tests, reference=labels)
    assert first.cells["route"].to_list() == ["hold"] * 3 + ["retest"]
    second = cellsift.screen(tests, reference=labels, answers=first.questions.with_columns(answer=pl.lit(answer)))
    assert second.cells["route"].to_list() == [route] * 3 + ["retest"]
    assert cellsift.screen(tests, reference=labels.head(2)).questions.is_empty()

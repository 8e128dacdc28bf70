import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cellsift
from cellsift.core.settings import ReadOptions
from cellsift.signals.full_tests import find_capacity_tests

from log_helpers import LOG, cycle, one, table


@pytest.mark.parametrize(
    ("start_v", "between_a", "v_per_ah", "expected_ah"),
    [(4.19, 0, 0.65, [2]), (3.8, 0, 0.65, []), (4.19, 0, 0.3, []), (4.19, 0.2, 0.65, [1.99])],
)
def test_stages_are_a_capacity_test_only_from_full_to_empty(tmp_path, start_v, between_a, v_per_ah, expected_ah):
    steps = (0, 3), (-2, 20), (0, 3), (-1, 20), (between_a, 3), (-2, 30), (0, 3)  # 2/3, 1/3 and 1 Ah
    trace = one(tmp_path, table(LOG, *cycle(*steps, start_v=start_v, v_per_ah=v_per_ah)))
    assert [test.capacity_ah for test in find_capacity_tests(trace, ReadOptions(chemistry="nmc"))] == pytest.approx(
        expected_ah
    )


def logged(current_a, time_s, start_soc=1.0, capacity_ah=2.5):
    """A cell of 40 mΩ under this current, up to the row in which it has given its capacity."""
    drawn = -np.cumsum(np.diff(time_s, prepend=0) * np.r_[0, current_a[:-1]]) / 3600 / capacity_ah
    rows = slice(int(np.argmax(drawn >= start_soc)) + 1)
    ocv_v = np.interp(start_soc - drawn, [0, 0.002, 0.05, 0.5, 1], [2.7, 3.3, 3.45, 3.72, 4.19])
    return pl.DataFrame({"time_s": time_s, "current_a": current_a, "voltage_v": ocv_v + 0.04 * current_a})[rows]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**16),
    st.sampled_from([0.5, 1, 2, 5]),
    st.sampled_from([0, 1, 20]),
    st.lists(st.floats(0.05, 0.9), max_size=3),
    st.lists(st.sampled_from([0, 0, -2.5, 1.5]), max_size=30),
    st.sampled_from([0, 0.01]),
)
def test_a_capacity_is_the_net_charge_whatever_the_load_did(seed, interval_s, resting_rows, soft_start, breaks, noise):
    random = np.random.default_rng(seed)
    time_s = np.cumsum(interval_s * random.uniform(0.8, 1.2, int(16_000 / interval_s)))
    current_a = np.r_[np.zeros(resting_rows), -1.25 * np.sort(soft_start), np.full(len(time_s), -1.25)][: len(time_s)]
    for level_a in breaks:  # a pause, or a pulse either way
        start = random.integers(50, int(5000 / interval_s))
        current_a[start : start + random.integers(2, int(40 / interval_s))] = level_a
    log = logged(current_a, time_s - time_s[0])
    noisy = {
        name: pl.col(name) + random.normal(0, size, log.height)
        for name, size in (("current_a", noise), ("voltage_v", noise / 10))
    }
    (record,) = cellsift.inspect(log.with_columns(**noisy), chemistry="nmc").files[0]["records"]
    assert record["capacity_ah"] == pytest.approx(2.5, rel=0.01)


def test_a_log_that_starts_under_a_heavy_load_asks_whether_the_cell_was_full():
    log = logged(np.full(4000, -4.0), np.arange(4000.0)).with_columns(cell_id=pl.lit("a"))
    result = cellsift.screen(log, nominal=3, chemistry="nmc")
    assert result.cells["route"].item() == "hold" and "4.03 V (0.08 V short)" in result.questions["question"].item()
    for answer, expected in (("yes", ("reuse", pytest.approx(2.5, rel=0.01))), ("no", ("retest", None))):
        answers = result.questions.with_columns(answer=pl.lit(answer))
        assert (
            cellsift.screen(log, nominal=3, chemistry="nmc", answers=answers).cells["route", "capacity_ah"].row(0)
            == expected
        )


@pytest.mark.parametrize(
    ("start_soc", "rows", "said"), [(0.6, 9000, "starts at 3.764 V, 0.35 V short"), (1, 4000, "V above empty")]
)
def test_the_missed_end_is_named(start_soc, rows, said):
    log = logged(np.full(9000, -1.25), np.arange(9000.0), start_soc).head(rows)
    assert said in cellsift.inspect(log, chemistry="nmc").files[0]["records"][0]["problem"]


def test_the_devices_counter_knows_what_happened_between_the_rows():
    """The load is off for a tenth of the time, and no row shows that."""
    log = logged(np.full(900, -1.25), 10.0 * np.arange(900)).with_columns(
        capacity_mah=0.9 * 1250 * pl.col("time_s") / 3600
    )
    assert cellsift.inspect(log, chemistry="nmc").files[0]["records"][0]["capacity_ah"] == pytest.approx(
        2.25, rel=0.005
    )


def discharge_of(capacity_ah, resting_rows=10, start_s=0.0):
    current_a = np.r_[np.zeros(resting_rows), np.full(1200, -1.0)]
    return logged(current_a, start_s + 10.0 * np.arange(len(current_a)), capacity_ah=capacity_ah)


@pytest.mark.parametrize("resting_rows", [0, 10])
@pytest.mark.parametrize("capacities_ah", [(1.2, 1.25), (1.2, 2.5), (2.5, 1.2)])
def test_two_discharges_with_no_charge_between_are_two_tests(capacities_ah, resting_rows):
    first, second = (discharge_of(ah, resting_rows, 86400.0 * day) for day, ah in enumerate(capacities_ah))
    result = cellsift.screen(pl.concat([first, second.with_columns(pl.col("voltage_v") - 0.005)]), nominal=3)
    assert result.cells["capacity_ah"].to_list() == pytest.approx([1.2], rel=0.01)


def test_a_cell_that_takes_far_more_than_it_has_given_is_held():
    log = discharge_of(2.5)
    time_s = log["time_s"][-1] + 10.0 * np.arange(1, 1800)  # 5 Ah
    charge = pl.DataFrame({"time_s": time_s, "current_a": 1.0, "voltage_v": np.linspace(3.3, 4.2, len(time_s))})
    assert cellsift.screen(pl.concat([log, charge]), nominal=3).cells["route"].to_list() == ["hold"]


@pytest.mark.parametrize(("header", "code"), [("Slot", None), ("Fach", "unnamed-channels"), (None, "packs-in-turn")])
def test_cells_that_take_turns_in_a_log_are_never_one(header, code):
    logs = (discharge_of(ah).with_columns(slot=slot) for slot, ah in enumerate((2.5, 1.2), 1))
    log = pl.concat(logs).sort("time_s", "slot").rename({"slot": header or "slot"}).drop("slot", strict=False)
    if code:
        with pytest.raises(cellsift.InputError, match=r"2 (rows|cells)"):
            cellsift.screen(log, nominal=3)
    else:
        assert cellsift.screen(log, nominal=3).cells["capacity_ah"].to_list() == pytest.approx([2.5, 1.2], rel=0.01)


def test_a_numbered_log_with_a_counter_is_read_by_its_interval():
    log = discharge_of(2.5).with_row_index("No", 1).with_columns((-pl.col("current_a").cum_sum() / 0.36).alias("mAh"))
    result = cellsift.screen(log.drop("time_s"), nominal=3, read={"interval_s": 10})
    assert result.cells["capacity_ah"].to_list() == pytest.approx([2.5], rel=0.01)


@pytest.mark.parametrize(
    ("header", "offset_v", "flag"),
    [
        ("Min Cell (V)", -0.02, None),
        ("Low Cell Voltage", -1.0, "over-discharged"),
        ("Cell Max (V)", 0.45, "overcharged"),
    ],
)
def test_a_modules_log_may_have_only_its_extreme_cells(header, offset_v, flag):
    log = discharge_of(2.5).with_columns((pl.col("voltage_v") + offset_v).alias(header), pl.col("voltage_v") * 12)
    log = log.with_columns(pl.lit(1).alias("Min cell"))  # which cell that is
    result = cellsift.screen(log, nominal=3, chemistry="nmc", series=12)
    assert result.cells.select("flags", "route").row(0) == (flag, "quarantine" if flag else "reuse")


def test_an_energy_is_no_capacity_even_if_it_is_named_as_one():
    table = pl.DataFrame({"cell_id": ["a", "b"], "Capacity (kWh)": [1.06, 1.07]})
    with pytest.raises(cellsift.InputError, match="is an energy"):
        cellsift.screen(table, nominal=60, read={"columns": {"capacity_ah": "Capacity (kWh)"}})

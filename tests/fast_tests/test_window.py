import numpy as np
import polars as pl
import pytest

import cellsift

from helpers import by_id, csv, data, mape_pct, pulse_steps, resistor, save


def charge(cell_id, ah_per_v=2.0, start_v=3.4, end_v=4.2, uneven=False, tail=False, rest_v=None):
    """The voltage is a straight line in the charge."""
    time_s = np.arange(0.0, 20_000, 7)
    current_a = 1 + 0.4 * uneven * np.sin(time_s / 500)
    voltage_v = start_v + (time_s + 200 * uneven * (1 - np.cos(time_s / 500))) / 3600 / ah_per_v
    reached = int((voltage_v >= end_v).argmax())
    current_a[reached:] *= np.exp(-(time_s[reached:] - time_s[reached]) / 600)
    rows = pl.DataFrame(
        {"time_s": time_s, "current_a": current_a, "voltage_v": np.minimum(voltage_v, end_v if tail else 9)}
    )
    rows = rows.head(reached + (250 if tail else 1))
    if rest_v:
        rows = pl.concat([pl.DataFrame({"time_s": [-14.0, -7], "current_a": 0.0, "voltage_v": rest_v}), rows])
    return rows.with_columns(cell_id=pl.lit(cell_id))


def test_charge_and_delta_by_hand(tmp_path):
    logs = pl.concat([charge("plain"), charge("tail", 2.5, tail=True), charge("uneven", 3.0, uneven=True)])
    table = cellsift.features(csv(logs, tmp_path, "x.csv"), window="3.5:4.2").table
    assert table["window_charge_ah"].to_list() == pytest.approx([1.4, 1.75, 2.1], rel=2e-3)
    assert table["relative_charge"].to_list() == pytest.approx([1, 1.25, 1.5], rel=2e-3)


def test_charges_that_miss_some_or_all_of_the_window(tmp_path):
    logs = [
        charge("whole"),
        charge("jumps", 1, 3.7, rest_v=3.3),
        charge("late", 2, 3.8, rest_v=3.75),
        charge("early", end_v=3.9),
    ]
    path = csv(pl.concat([*logs, charge("outside", 2, 3.0, 3.4)]), tmp_path, "x.csv")
    result = cellsift.screen(path, window=(3.5, 4.2), classes=2)
    assert by_id(result, "flags") == dict.fromkeys(("early", "jumps", "late"), "partial-window") | {
        "outside": "outside-window",
        "whole": None,
    }
    assert by_id(result, "window_charge_ah") == {
        "early": None,
        "jumps": 0.5,
        "late": None,
        "outside": None,
        "whole": 1.4,
    }
    assert by_id(result, "class_id") == {"early": 2, "jumps": 1, "late": 2, "outside": None, "whole": 2}
    with pytest.raises(cellsift.InputError, match="no charge enters the window"):
        cellsift.screen(path, window="4.3:4.4")


def test_the_papers_two_sortings(tmp_path):
    path = csv(
        pl.concat(charge(f"c{i}", size) for i, size in enumerate([1.0, 1.1, 1.2, 1.85, 2.1, 2.2, 3.0])),
        tmp_path,
        "x.csv",
    )
    assert cellsift.screen(path, clustering="equal-width", classes=2).cells["class_id"].to_list() == [
        1,
        1,
        1,
        1,
        2,
        2,
        2,
    ]
    assert cellsift.screen(path, clustering="kmeans", classes=2).cells["class_id"].to_list() == [1, 1, 1, 2, 2, 2, 2]


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_simulated_lot_in_its_own_window(tmp_path, chemistry):
    lot = cellsift.simulate("window", cells=30, references=12, chemistry=chemistry)
    lot.write(tmp_path)
    assert mape_pct(cellsift.screen(tmp_path / "input", reference=tmp_path / "reference.csv"), lot.truth) < 4


def test_a_folder_that_mixes_tests(tmp_path):
    csv(charge("a"), tmp_path, "a.csv")
    save(resistor(pulse_steps(), cell_id="b"), tmp_path)
    assert by_id(cellsift.screen(tmp_path), "test") == {"a": "window", "b": "pulse"}
    assert "no window test" in cellsift.screen(tmp_path, test="window").skipped[0].reason


def test_the_real_charges_set_their_own_window():
    table = cellsift.features(data("curves", "sdu_second_life", "charges.csv")).table
    assert (table.height, table["window_upper_v"][0]) == (602, 4.1)
    assert 3.8 <= table["window_lower_v"][0] <= 3.85

"""The charge in all of a cell's logs must add up, whichever files hold it."""

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.core.chemistry import NMC

from helpers import by_id, csv

FULL_TEST = (0.5, 1, 0)


def log(socs, day, capacity_ah=2.2, rest_s=600):
    """A cell of 50 mΩ is taken through these states of charge at 1 A, and rests at each. A charge ends tapered."""
    current_a = [0.0] * (rest_s // 60)
    for change in np.diff(socs):
        current_a += [np.sign(change)] * round(60 * abs(change) * capacity_ah) + [0.1] * int(change > 0)
        current_a += [0.0] * (rest_s // 60)
    current_a = np.array(current_a)
    voltage_v = np.interp(socs[0] + np.cumsum(current_a) / 60 / capacity_ah, *NMC.curve) + 0.05 * current_a
    clock = (np.datetime64(f"2026-03-{day:02}T08:00:00") + 60 * np.arange(len(current_a))).astype(str)
    return pl.DataFrame({"Date time": clock, "current_a": current_a, "voltage_v": voltage_v.round(3)})


def screened(folder, logs, **options):
    for name, rows in logs.items():
        csv(rows.with_columns(cell_id=pl.lit(name.rpartition("/")[2])), folder, f"{name}.csv")
    return cellsift.screen(folder, nominal=2.5, chemistry="nmc", jobs=1, **options)


def listed(day, **columns):
    return pl.DataFrame({"cell_id": "", "date": f"2026-03-{day:02}", **columns})


CASES = {  # beside a full test on the 10th, which leaves the cell full: its other files, and its route
    "kept": ([log((0.97, 0.6), 19)], "reuse"),
    "leaked": ([log((0.45, 0), 19)], "hold"),
    "leaked-and-loaded-at-once": ([log((0.4, 0), 19, rest_s=0)], "hold"),
    "loaded-at-once": ([log((0.97, 0.6), 19, rest_s=0)], "reuse"),
    "emptier-before": ([log((0.45, 0.1), 1)], "reuse"),
    "emptied-in-a-log": ([log((1, 0.45), 12), log((0.45, 0), 19)], "reuse"),
    "emptied-by-a-listed-test": ([listed(12, capacity_ah=2.2), log((0.45, 0), 19)], "reuse"),
    "leaked-by-a-table": ([listed(19, ocv_v=3.68)], "hold"),
    "leaked-since-a-table": ([listed(1, ocv_v=4.15)], "hold"),
    "took-its-capacity": ([log((0.05, 0.5), 1)], "reuse"),
    "took-far-more": ([log((0.05, 0.5), 1, capacity_ah=12)], "hold"),
    "gave-too-little": ([log((1, 0.08), 19, capacity_ah=1.4)], "hold"),
    "took-too-little": ([log((0.03, 0.9), 1, capacity_ah=1)], "hold"),
    "gave-enough": ([log((1, 0.35), 19, capacity_ah=1.9)], "reuse"),
}


def test_the_files_of_one_cell_are_compared(tmp_path):
    files = {f"test/{name}": log((*FULL_TEST, 1), 10) for name in CASES}
    files["test/took-too-little"] = log((0.9, 1, 0), 10)
    for name, (others, _) in CASES.items():
        for number, rows in enumerate(others):
            files[f"{number}/{name}"] = rows
    first = screened(tmp_path, files)
    assert by_id(first, "route") == {name: route for name, (_, route) in CASES.items()}
    answers = first.questions.with_columns(answer=pl.col("choices").str.extract("(yes|hazard)"))
    second = screened(tmp_path, {}, answers=answers)
    assert {by_id(second, "route")[name] for name in ("leaked", "took-far-more")} == {"quarantine"}
    assert by_id(second, "capacity_ah")["gave-too-little"] == pytest.approx(1.4, rel=0.1)


def test_an_unlogged_discharge_of_all_cells_is_one_question_and_hides_no_leak(tmp_path):
    socs = {"a": 0.5, "b": 0.51, "c": 0.49, "d": 0.5, "e": 0.12}
    files = {name: log((*FULL_TEST, 1), 10) for name in socs}
    files |= {f"later/{name}": log((soc, soc + 0.02), 12) for name, soc in socs.items()}
    assert sorted(screened(tmp_path, files).questions["cells"]) == ["a|b|c|d", "e"]


@pytest.mark.parametrize("name", ["later/C5", "C5_retest"])
def test_a_log_without_a_test_is_skipped_but_counts(tmp_path, name):
    result = screened(tmp_path, {"C5": log(FULL_TEST, 10), name: log((0.9, 0.08), 19, capacity_ah=1)[12:]})
    assert by_id(result, "route") == {"C5": "hold"} and len(result.skipped) == 1


def test_the_course_of_a_log_shows_what_no_sound_cell_does(tmp_path):
    whole, row = log(FULL_TEST, 1).drop("Date time"), pl.int_range(pl.len())

    def held_at_top(currents_a):
        return pl.concat([whole[:76], pl.DataFrame({"current_a": currents_a, "voltage_v": 4.2}), whole[76:]])

    def again(capacity_ah):
        return pl.concat([whole, log((0, 1, 0), 1, capacity_ah).drop("Date time")])

    sound = {"tapers": held_at_top(np.geomspace(0.9, 0.1, 60)), "repeats": again(2.1)}
    sound["cool"] = whole.with_columns(temperature_c=3.0)
    unsound = {"stalls": held_at_top([0.3] * 200), "rises": held_at_top(np.linspace(0.2, 0.8, 40)), "fades": again(1.7)}
    unsound["sinks"] = whole.with_columns(pl.col("voltage_v") - 0.2 * row.is_between(40, 50))
    unsound["frost"] = whole.with_columns(temperature_c=-15.0)
    sound["warmed-by-its-load"] = whole.with_columns(temperature_c=np.interp(range(len(whole)), [90, 210], [25, 52]))
    unsound["warms-as-it-charges"] = whole.with_columns(temperature_c=np.interp(range(len(whole)), [30, 70], [25, 52]))
    sound["takes-it-back"], unsound["takes-more-back"] = (
        pl.concat([whole, log((0, 1), 1, capacity_ah).drop("Date time")]) for capacity_ah in (2.3, 3)
    )
    unsound["fades-in-steps"] = pl.concat([whole, *(again(size_ah)[len(whole) :] for size_ah in (2.1, 2, 1.9, 1.8))])
    on_plateau = pl.when(pl.col("current_a") < 0, pl.col("voltage_v") > 3.2).then(3.2).otherwise("voltage_v")
    unsound["is-lfp"] = whole.with_columns(voltage_v=on_plateau)
    for name, dip_v in {"dips": 0.25, "dips-far": 0.5}.items():
        unsound[name] = whole.with_columns(pl.col("voltage_v") - dip_v * row.is_between(130, 145))
    sound["is-metered"] = whole.with_columns(**{"IR (mOhm)": 45, "Insulation (MOhm)": 50})
    unsound["is-metered-high"] = whole.with_columns(**{"IR (mOhm)": 400})
    unsound["is-ill-insulated"] = whole.with_columns(**{"Insulation (kOhm)": 20})
    gone, again_full = pl.DataFrame({"current_a": [0.0] * 5, "voltage_v": 0.02}), log((0, 1), 1).drop("Date time")
    sound["taken-out"], unsound["goes-open"] = (pl.concat([whole, again_full[:end], gone]) for end in (None, 100))
    logs = {name: rows.with_columns(time_s=60 * row) for name, rows in (sound | unsound).items()}
    result = screened(tmp_path, logs, safety={"resistance_ratio": 10})  # a charge from empty begins steeply
    assert by_id(result, "route") == dict.fromkeys(sound, "reuse") | dict.fromkeys(unsound, "hold")
    assert "gave 2.2 Ah from full, and took 3 Ah back." in " ".join(result.questions["question"])


def test_a_long_log_is_searched_for_a_charge_that_did_not_come_back(tmp_path):
    cycles = log((0, *(1, 0) * 10), 2).drop("Date time")
    firsts = {"leaky": log((0, 1), 1, capacity_ah=5), "aged": log((0, 1, 0), 1, capacity_ah=3.5)}
    logs = {name: pl.concat([first.drop("Date time"), cycles]) for name, first in firsts.items()}
    logs = {name: rows.with_columns(time_s=60 * pl.int_range(pl.len())) for name, rows in logs.items()}
    assert by_id(screened(tmp_path, logs), "route") == {"aged": "reuse", "leaky": "hold"}

"""Simulated strings in ordinary use, and two real cars."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.cli.summaries import screening_lines
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.records import BmsClaims, Labels, StringLog
from cellsift.fast_tests.pack_log.strings import bms_claims, measure_standing
from cellsift.report.words import claimed
from cellsift.safety import drifting, self_discharge, voltage_limits

CELLS, ODD = 12, 4
IDS = tuple(f"C{number:02}" for number in range(CELLS))
ONE = np.arange(CELLS) == ODD


def in_use(chemistry="nmc", days=40, *, leak=0.0, onset=0, behind=0.0, capacity=1.0, ohm=1.0, season=0.0, current=True):
    """A daily cycle of 100 Ah cells. One may leak (a share of its charge a day), lag, be small, or resist more."""
    rng, day = np.random.default_rng(0), np.arange(0, days, 1 / 288)
    depth = np.interp(day, np.arange(days + 1), rng.uniform(0.25, 0.45, days + 1))
    soc = 0.99 - season * day / days - depth * (1 - np.cos(2 * np.pi * day)) / 2
    current_a = np.gradient(soc, day * 24) * 100 + np.diff(rng.choice([0, 0, 0, -25], len(day) + 1))
    own = 0.99 - (0.99 - soc) / capacity - behind - leak * np.maximum(day - onset, 0)
    points, ocv_v = CHEMISTRIES[chemistry].ocv_curve()
    socs = np.where(ONE, own[:, None], soc[:, None]) + rng.normal(0, 0.002, CELLS)
    voltage_v = np.interp(socs, points, ocv_v) + np.outer(current_a, np.where(ONE, ohm, 1) * 0.001)
    voltage_v = (voltage_v + rng.normal(0, 0.001, voltage_v.shape)).round(3)
    return StringLog(Labels(), IDS, day * 86400, current_a if current else current_a * np.nan, voltage_v)


def sinking(log):
    return [cell for readings in [*drifting.CHECK.from_log(log)][1:] for cell in np.flatnonzero(readings.values > 0.3)]


@pytest.mark.parametrize("current", [True, False])
@pytest.mark.parametrize("chemistry", ["nmc", "lmo", "lfp"])
@pytest.mark.parametrize(
    "sound",
    [
        {},
        {"behind": 0.08},
        {"capacity": 0.75},
        {"capacity": 0.75, "season": 0.25},
        {"behind": 0.08, "season": 0.4},
        {"ohm": 1.8},
        {"behind": -0.06, "leak": 0.0015, "season": 0.0},  # a balancer brings a high cell down to the others
    ],
    ids=str,
)
def test_a_sound_cell_is_no_leak(chemistry, current, sound):
    assert sinking(in_use(chemistry, current=current, **sound)) == []


@pytest.mark.parametrize("current", [True, False])
@pytest.mark.parametrize(
    ("chemistry", "leaking"),
    [
        ("nmc", {"leak": 0.001}),
        ("lmo", {"leak": 0.002, "days": 14}),
        ("nmc", {"leak": 0.001, "capacity": 0.8, "season": 0.2}),
        ("nmc", {"leak": 0.005, "days": 120, "onset": 108}),
        ("lfp", {"leak": 0.005}),
    ],
    ids=str,
)
def test_a_leak_is_found(chemistry, current, leaking):
    assert sinking(in_use(chemistry, current=current, **leaking)) == [ODD]


def test_offset_drift_and_resistance_are_those_put_in():
    log = in_use(ohm=1.5)
    log.time_s[:] /= 10  # a jump must be quick
    assert measure_standing(log)["relative_resistance"].to_list() == pytest.approx(np.where(ONE, 1.5, 1), abs=0.05)
    log = in_use()
    log.voltage_v[:, ODD] -= 0.001 * log.time_s / 86400
    log.voltage_v[::97, 2] = 66.535
    standing = measure_standing(log)
    assert standing["drift_mv_per_day"].to_list() == pytest.approx(-1.0 * ONE, abs=0.06)
    assert standing["offset_mv"].to_list() == pytest.approx(-36.5 * ONE, abs=5)  # the middle of the last week


@pytest.mark.parametrize(("fall_rows", "low"), [(100, True), (1, False)])
def test_voltages_alone_show_over_discharge_but_a_loose_wire_is_none(fall_rows, low):
    log = in_use(days=2, current=False)
    dip = np.interp(np.arange(len(log.time_s)), [200 - fall_rows, 200, 220, 220 + fall_rows], [0, 1, 1, 0])
    log.voltage_v[:, ODD] += dip * (1.9 - log.voltage_v[:, ODD])
    *_, held, loose = voltage_limits.OVER_DISCHARGE.from_log(log)
    assert (held.values < 2).tolist() == (ONE & low).tolist()
    assert (loose.code, np.isfinite(loose.values).tolist()) == ("loose-wire", (ONE & (not low)).tolist())


def test_use_without_a_current_is_no_rest():
    assert not list(self_discharge.CHECK.from_log(in_use(capacity=0.75, season=0.25, current=False)))


def written(log, path, rows=slice(None)):
    columns = {"time_s": log.time_s, "current_a": log.current_a} | dict(zip(IDS, log.voltage_v.T, strict=True))
    pl.DataFrame({name: values[rows] for name, values in columns.items()}).write_csv(path)
    return path


def test_the_buyer_is_told_of_a_car_that_is_logged_only_while_on(tmp_path):
    log = in_use(leak=0.001)
    result = cellsift.screen(written(log, tmp_path / "car.csv", log.time_s % 86400 < 10_000))
    (pack,) = result.summary["packs"]
    assert result.cells.filter(route="quarantine").select("cell_id", "flags").rows() == [("C04", "drifting")]
    assert (pack["verdict"], [cell["cell_id"] for cell in pack["weak_cells"]]) == ("open", ["C04"])
    assert "usable_ah" not in pack  # no trip is a steady charge or discharge
    assert pack["logged_days"] == pytest.approx(39.1, abs=0.1)
    for text in (result.report(), "\n".join(screening_lines(result.summary))):
        assert "sinks against" in text and "one slow charge" in text
        assert "Next: give" not in text and "Next, give" not in text


@pytest.mark.parametrize("truth", ["nmc", "lmo"])
@pytest.mark.parametrize("typed", ["nmc", "lmo"])
def test_the_range_of_capacity_holds_whichever_oxide_is_typed(tmp_path, truth, typed):
    time_s, (points, ocv_v) = np.arange(0, 14_400, 30.0), CHEMISTRIES[truth].ocv_curve()
    socs = 0.3 + 10 * time_s[:, None] / 3600 / 80 + np.linspace(0, 0.004, CELLS)  # 10 A into 80 Ah
    log = StringLog(Labels(), IDS, time_s, np.full(len(time_s), 10.0), np.interp(socs, points, ocv_v) + 0.005)
    result = cellsift.screen(written(log, tmp_path / "charge.csv"), chemistry=typed)
    (pack,) = result.summary["packs"]
    assert (
        39 <= pack["usable_low_ah"] < 80 < pack["usable_high_ah"] < 250
    )  # on NMC's curve, LMO's range is about a fifth
    assert f"{pack['usable_low_ah']:.1f} to {pack['usable_high_ah']:.1f} Ah" in result.report()


def test_the_claims_of_the_bms_are_worded():
    log = StringLog(
        Labels(), IDS, np.arange(3.0), np.zeros(3), np.full((3, CELLS), 3.7), claims=BmsClaims(None, 81, 53)
    )
    assert claimed({"bms_claims": bms_claims(measure_standing(log))}) == "SOH 81%, capacity 53.0 Ah"


@pytest.mark.parametrize(("car", "unsafe"), [("car2", ["C082"]), ("car4", [])])
def test_real_cars(car, unsafe):
    if not (path := Path(os.environ.get("CELLSIFT_DATA", ""), "pack", "cars", f"{car}.csv.gz")).exists():
        pytest.skip("needs CELLSIFT_DATA")
    assert cellsift.screen(path).cells.filter(route="quarantine")["cell_id"].to_list() == unsafe

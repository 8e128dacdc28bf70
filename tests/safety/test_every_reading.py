"""Every reading counts, by the cell's own chemistry, and a check passes only if it could have failed."""

import datetime

import numpy as np
import polars as pl
import pytest

import cellsift

from helpers import by_id, data, write

TIME_S = np.arange(0, 4800, 10.0)
LOADED = (TIME_S >= 300) & (TIME_S < 3900)


def discharge(end_v=2.9, **columns):
    voltage_v = np.interp(TIME_S, [0, 290, 300, 3600, 3890, 3900], [4.18, 4.18, 4.1, 3.3, end_v, 3.2])
    return pl.DataFrame({"time_s": TIME_S, "current_a": -2.0 * LOADED, "voltage_v": voltage_v, **columns})


def judged(tmp_path, log, **options):
    log.write_csv(tmp_path / "cell.csv")
    result = cellsift.screen(tmp_path / "cell.csv", **{"nominal": 2.2, "chemistry": "nmc"} | options)
    return result.cells.row(0, named=True), result.summary["safety_checks"]


def cells(chemistry="nmc", number=3, **columns):
    fixed = {"capacity_ah": 9.0, "nominal_ah": 10.0, "chemistry": chemistry}
    return pl.DataFrame({"cell_id": [f"c{i:02}" for i in range(number)], **fixed, **columns})


WARMING = np.interp(TIME_S, [300, 3900], [25, 70])


@pytest.mark.parametrize(
    ("columns", "route", "checked"),
    [
        ({"Aux_Temperature_1(C)": 25.0, "Aux_Temperature_2(C)": WARMING}, "quarantine", 1),
        ({"Ambient Temperature / degC": 25.0, "LogTemp001": WARMING}, "quarantine", 1),
        ({"Ambient Temperature / degC": 25.0}, "reuse", 0),
        ({"Ambient Temperature / degC": WARMING}, "quarantine", 1),
        ({"Temperature (C)": 25.0, "MOSFET temp (C)": WARMING}, "reuse", 1),
        ({"TC2 (°C)": WARMING}, "hold", 0),
        ({"Internal temperature (C)": WARMING}, "hold", 0),
        ({"Temperature (C)": 25.0, "Board temp": WARMING}, "hold", 1),
        ({"Thermosensor": WARMING}, "hold", 0),
        ({"Temperature (C)": np.where(LOADED, WARMING, 25.0)}, "quarantine", 1),
        ({"Tmax": WARMING}, "hold", 0),
        ({"TC2 (°C)": 25.0}, "reuse", 0),
        ({"Temperature (C)": np.where(TIME_S < 2000, 1.0, 101.0)}, "hold", 1),
        ({"Temperature (C)": np.where(TIME_S < 2000, WARMING + 20, 190.0)}, "quarantine", 1),
    ],
)
def test_temperatures_in_a_log(tmp_path, columns, route, checked):
    cell, checks = judged(tmp_path, discharge(**columns))
    assert (cell["route"], checks["overheated"]["checked"]) == (route, checked)


ALARMS = [
    ("Alarm", "", "E03", "hold"),
    ("BMS fault", "0", "4", "hold"),
    ("ErrorCode", "0x00", "0x10", "hold"),
    ("Protection status", "Normal", "COV", "hold"),
    ("Fault", "7", "7", "hold"),
    ("OVP", "false", "true", "hold"),
    ("BMS status", "Discharge", "over temp", "hold"),
    ("State", "DChg", "FAULT", "hold"),
    ("Flags", "0x00", "0x10", "hold"),
    ("Status", "Running", "OTP", "hold"),
    ("Status", "Running", "High Temp", "hold"),
    ("Alarm", "0x0000", "E00", "reuse"),
    ("Warning", "No error", "OK", "reuse"),
    ("Voltage error (mV)", "0.2", "0.3", "reuse"),
    ("SumError", "-0.034", "-0.046", "reuse"),
    ("Alarm threshold", "4.25", "4.25", "reuse"),
    ("Event", "1", "2", "reuse"),
]


def test_a_column_of_faults_passes_only_on_its_all_clear(tmp_path):
    for i, (header, usual, odd, _) in enumerate(ALARMS):
        discharge(**{header: np.where(TIME_S == 2000, odd, usual)}).write_csv(tmp_path / f"c{i:02}.csv")
    module = discharge(Alarm=np.where(TIME_S == 2000, 4, 0))
    taps = {f"Tap {number}": pl.col("voltage_v") for number in (1, 2, 3)}
    module.with_columns(**taps, voltage_v=3 * pl.col("voltage_v")).write_csv(tmp_path / "module.csv")
    result = cellsift.screen(tmp_path, nominal=2.2, chemistry="nmc", jobs=1)
    assert result.cells["route"].to_list() == [*(route for *_, route in ALARMS), "hold"]
    assert "'Alarm: E03'" in result.cells["reason"][0]


def test_the_real_bdf_files_second_sensor_counts():
    flags = [
        cellsift.screen(path).cells["flags"][0]
        for path in data("formats", "bdf").glob("*")
        if "T2" in path.read_text(errors="replace")[:600].upper()
    ]
    assert "overheated" in flags


@pytest.mark.parametrize(
    ("end_v", "flags"), [(2.5, None), (2.0, None), (1.7, "over-discharged"), (0.5, "over-discharged")]
)
def test_the_whole_log_is_checked_for_over_discharge(tmp_path, end_v, flags):
    assert judged(tmp_path, discharge(end_v))[0]["flags"] == flags


@pytest.mark.parametrize(("peak_v", "rows", "flags"), [(4.8, 20, "overcharged"), (4.8, 1, None), (4.45, 20, None)])
def test_a_brief_overcharge_counts_if_no_pulse_explains_it(tmp_path, peak_v, rows, flags):
    log = discharge()
    log = log.with_columns(log["voltage_v"].scatter(range(5, 5 + rows), peak_v))
    assert judged(tmp_path, log)[0]["flags"] == flags


def test_a_cell_that_is_taken_out_of_its_holder_was_not_over_discharged(tmp_path):
    log = discharge().with_columns(voltage_v=pl.when(pl.col("time_s") < 4200).then("voltage_v").otherwise(0.0))
    assert judged(tmp_path, log)[0]["route"] == "reuse"


@pytest.mark.parametrize(("chemistry", "voltages_v"), [("nmc", [4.24, 4.33, 4.45]), ("lfp", [3.68, 3.8, 3.95])])
def test_above_a_full_charge_is_a_question_and_a_setting(chemistry, voltages_v):
    table = cells(chemistry, 7, ocv_v=[*voltages_v, *[voltages_v[0] - 0.35] * 4])
    first = cellsift.screen(table)
    assert first.cells["route"].to_list()[:3] == ["reuse", "hold", "quarantine"]
    for answer, route in (("harmless", "reuse"), ("hazard", "quarantine")):
        answers = first.questions.with_columns(answer=pl.lit(answer))
        assert cellsift.screen(table, answers=answers).cells["route"][1] == route
    rated = cellsift.screen(table, safety={"overcharged_v": voltages_v[1] + 0.02})
    assert rated.cells["route"].to_list()[:3] == ["reuse", "reuse", "quarantine"]


@pytest.mark.parametrize(
    ("chemistry", "first_v", "later_v", "route"),
    [
        ("lfp", 3.299, 3.255, "quarantine"),  # from half full to a quarter
        ("lfp", 3.45, 3.34, "reuse"),  # it only relaxed
        ("nmc", 4.18, 4.136, "reuse"),
        (None, 3.299, 3.255, "hold"),  # an oxide would have lost 2%
    ],
)
def test_self_discharge_is_a_loss_of_charge(chemistry, first_v, later_v, route):
    table = cells(chemistry, OCV=first_v, **{"V after 30 days": later_v})
    assert set(cellsift.screen(table).cells["route"]) == {route}


@pytest.mark.parametrize(
    ("column", "held"),
    [
        ({"Max temp (C)": [28.0, 31, 29, 30, 52]}, 1),
        ({"Max temp (C)": [28.0, 31, 29, 30, 38]}, 0),
        ({"resistance_mohm": [110.0, 120, 115, 130, 125]}, 5),  # over a volt at 1C
    ],
)
def test_a_reading_within_the_limits_may_still_be_too_high(column, held):
    result = cellsift.screen(cells(number=5, **column))
    assert result.cells["route"].to_list() == ["reuse"] * (5 - held) + ["hold"] * held
    assert result.questions.height == bool(held)


def test_a_full_discharge_alone_shows_a_high_resistance(tmp_path):
    for i, more_ohm in enumerate((0, 0.005, 0.01, 0.17)):
        discharge().with_columns(pl.col("voltage_v") + more_ohm * pl.col("current_a")).write_csv(tmp_path / f"c{i}.csv")
    assert cellsift.screen(tmp_path, nominal=2.2, jobs=1).cells["route"].to_list() == ["reuse"] * 3 + ["hold"]


def test_a_slow_loss_fails_even_if_the_whole_lot_has_it():
    table = cells(number=12, **{"V 2025-01-01": 4.1, "V 2025-04-01": 3.67})  # 4.8 mV a day, and nearly half the charge
    assert set(cellsift.screen(table).cells["flags"]) == {"self-discharge"}


def test_a_rest_too_short_to_show_a_leak_is_no_check(tmp_path):
    rest = pl.DataFrame({"time_s": np.arange(0, 3 * 3600, 60.0), "current_a": 0.0, "voltage_v": 3.7})
    assert judged(tmp_path, rest)[1]["self-discharge"]["checked"] == 0


def rest_log(hours, volts, after_a=0.0):
    """A rest whose voltage is a function of its hours, after ten minutes at `after_a`."""
    time_s = np.arange(-600 * bool(after_a), hours * 3600 + 1, 60.0)
    voltage_v = volts(time_s.clip(0) / 3600) + np.where(time_s < 0, 0.03 * after_a, 0)
    return pl.DataFrame({"time_s": time_s + 600, "current_a": after_a * (time_s < 0), "voltage_v": voltage_v.round(3)})


RESTS = {
    "steady": ("nmc", rest_log(10, lambda h: 4.1 - 0.03 * h), "quarantine"),
    "steady-after-charge": ("nmc", rest_log(10, lambda h: 3.3 - 0.03 * h, 1.0), "quarantine"),
    "steady-lfp": ("lfp", rest_log(10, lambda h: 3.3 - 0.03 * h, -1.0), "quarantine"),
    "steady-lto": ("lto", rest_log(10, lambda h: 2.5 - 0.03 * h), "quarantine"),
    "slow-under-relaxation": ("nmc", rest_log(48, lambda h: 4.1 + 0.06 * np.exp(-h) - 0.0005 * h), "quarantine"),
    "sudden": ("nmc", rest_log(10, lambda h: np.interp(h, [3, 4], [4.0, 3.7])), "hold"),
    "quick": ("nmc", rest_log(1, lambda h: 4.0 - 0.3 * h, 1.0), "hold"),
    "empty": ("nmc", rest_log(1, lambda h: 3.1 - 0.4 * h, -1.0), "hold"),
    "relaxing": ("nmc", rest_log(24, lambda h: 4.1 + 0.09 * np.exp(-h / 0.7)), "reuse"),
    "relaxing-for-long": ("nmc", rest_log(24, lambda h: 4.19 - 0.008 * np.log1p(60 * h), 1.0), "reuse"),
    "relaxing-lfp": ("lfp", rest_log(12, lambda h: 3.34 + 0.3 * np.exp(-h / 1.5), 1.0), "reuse"),
    "recovering": ("nmc", rest_log(12, lambda h: 3.4 - 0.3 * np.exp(-h), -1.0), "reuse"),
    "taken-out": ("nmc", rest_log(12, lambda h: 3.8 * (h < 9), 1.0), "reuse"),
}


@pytest.mark.parametrize("together", [True, False])
def test_a_fall_in_a_logged_rest_is_told_from_relaxation(tmp_path, together):
    for name, (_, log, _) in RESTS.items():
        log.write_csv(tmp_path / f"{name}.csv")
    for names in [sorted(RESTS)] if together else [[name] for name in RESTS]:
        table = cells([RESTS[name][0] for name in names], len(names)).with_columns(cell_id=pl.Series(names))
        result = cellsift.screen([table, *(tmp_path / f"{name}.csv" for name in names)], jobs=1)
        assert by_id(result, "route") == {name: RESTS[name][2] for name in names}


def test_taps_that_all_fall_at_rest_hold_their_module(tmp_path):
    log = rest_log(10, lambda h: 4.1 - 0.01 * h)
    log.with_columns(pl.col("voltage_v").alias(f"Tap {n}") for n in (1, 2, 3)).drop("voltage_v").write_csv(
        tmp_path / "c00.csv"
    )
    assert by_id(cellsift.screen([cells(number=1), tmp_path]), "route") == {"c00": "hold"}


def test_without_a_voltage_curve_a_large_loss_in_storage_asks():
    table = cells("lto", 2, OCV=2.45, **{"V after 30 days": [2.44, 2.32]})
    assert cellsift.screen(table).cells["route"].to_list() == ["reuse", "hold"]


def test_resistance_is_read_a_second_after_the_step(tmp_path):
    time_s = np.concatenate(([0, 300, 600], 600 + np.arange(1, 11) / 20, np.arange(601.0, 3000, 10)))
    for cell, ohm in enumerate([0.03] * 8 + [0.09]):
        rising_v = np.minimum(0.005 * np.arange(-2, len(time_s) - 2).clip(0), 3 * ohm)
        voltage_v = 3.4 + cell / 1000 + np.where(time_s > 600.9, 3 * ohm + (time_s - 601) * 2e-4, rising_v)
        log = {"time_s": time_s, "current_a": 3.0 * (time_s > 600), "voltage_v": voltage_v}
        pl.DataFrame(log).write_csv(tmp_path / f"k{cell}.csv")
    result = cellsift.screen(tmp_path, nominal=3, chemistry="nmc", jobs=1).cells
    assert result["resistance_mohm"].to_list() == pytest.approx([30] * 8 + [90], abs=0.1)
    assert result["flags"].str.contains("high-resistance").fill_null(False).to_list() == [False] * 8 + [True]


def test_a_chargers_own_resistance_and_its_error_code_are_used(tmp_path):
    header = "DateTime\tSlaveNum\tFastAmps\tAhrIN\tAhrOUT\tPackVolts\tCell1Volts\tCell1IR\tErrorCode\n"
    rows = (
        f"2025-01-01 10:{minute:02}:00\t0\t{2 * (minute > 2)}\t{max(minute - 2, 0) / 30}\t0\t"
        f"{volts}\t{volts}\t{21.5 * (minute > 5)}\t{17 * (minute == 30)}\n"
        for minute in range(50)
        for volts in [round(3.4 + (minute > 2) * (0.09 + minute / 100), 3)]
    )
    (tmp_path / "a.txt").write_text(header + "".join(rows))
    assert cellsift.screen(tmp_path).cells.select("resistance_mohm", "route").rows() == [(21.5, "hold")]


@pytest.mark.parametrize(
    ("header", "entries"),
    [
        ("Expiry date", ["2019-01-01", "2099-01-01", None]),
        ("Use by", ["03/2019", "2099", None]),
        ("Best before", ["01.02.2019", "01.02.2099", None]),
        ("Exp. date", ["2019-01-01", "2099-01-01", None]),
        ("Expiry", ["Mar-21", "Mar-88", None]),
        ("Expiry", ["February 2020", "2099-03", "2099"]),
        ("Use by", ["03/21", "03/2099", "Feb 2099"]),
        ("Expired", ["yes", "no", "no"]),
        ("BMS fault", ["yes", "no", "no"]),
    ],
)
def test_expiry_and_bms_faults_are_hazards(header, entries):
    assert cellsift.screen(cells(**{header: entries})).cells["route"].to_list() == ["quarantine", "reuse", "reuse"]


@pytest.mark.parametrize(
    "column", [{"Fault code": ["0x10", "0x00", None]}, {"DTC": ["P0A80", None, None]}, {"Alarm": [4, 0, 0]}]
)
def test_a_code_of_a_fault_in_a_table_asks(column):
    assert cellsift.screen(cells(**column)).cells["route"].to_list() == ["hold", "reuse", "reuse"]


KINDS = {
    "Type": [
        "NiMH",
        "Ni-Cd AA",
        "lead-acid",
        "Alkaline",
        "Li-SOCl2",
        "CR123A",
        "primary lithium",
        "18650",
        "Panasonic",
    ],
    "Model": ["eneloop", "AGM 12-7", "NiCd", "ER14505", "ER34615", "NiMH", "镍氢", "NCR18650B", "ICR18650-26F"],
    "Chemistry": ["NiMH", "Pb", "zinc-air", "Li-MnO2", "NiCd", "SLA", "silver oxide", "Li-ion", "LiPo"],
}


@pytest.mark.parametrize(("header", "chemistry"), [("Type", None), ("Model", "nmc"), ("Chemistry", None)])
def test_another_kind_of_battery_is_not_reused(header, chemistry):
    table = cells(number=9).drop("chemistry").with_columns(pl.Series(header, KINDS[header]))
    first = cellsift.screen(table, chemistry=chemistry)
    assert first.cells["route"].to_list() == ["hold"] * 7 + ["reuse"] * 2
    answered = cellsift.screen(
        table, chemistry=chemistry, answers=first.questions.with_columns(answer=pl.lit("hazard"))
    )
    assert answered.cells["route"].to_list() == ["quarantine"] * 7 + ["reuse"] * 2


@pytest.mark.parametrize(
    ("types", "held"),
    [
        (["Li-ion", "redox flow", "NMC", "pouch", "18650"], [1]),  # the column names chemistries
        (["SLA 12-7", "Pb", "laptop", "high drain", "Lithium nickel cobalt"], [0, 1, 2, 3]),
        (["Gel", "silver oxide", "laptop", "high drain", "power tool"], [0, 1]),
    ],
)
def test_a_word_among_chemistries_may_be_another_kind(types, held):
    assert (cellsift.screen(cells(number=5, Type=types)).cells["route"] == "hold").arg_true().to_list() == held


def test_a_number_under_status_is_a_code_that_must_be_explained():
    first = cellsift.screen(table := cells(Status=[3, 3, 2]))
    answers = first.questions.with_columns(
        answer=pl.when(cells="c02").then(pl.lit("hazard")).otherwise(pl.lit("harmless"))
    )
    assert cellsift.screen(table, answers=answers).cells["route"].to_list() == ["reuse", "reuse", "quarantine"]


@pytest.mark.parametrize(("name", "chemistry", "prefix"), [("a", "NiMH", ""), ("NiMH", None, ""), ("a", None, "NiCd-")])
def test_no_option_makes_lithium_cells_of_a_whole_lot_of_another_kind(tmp_path, name, chemistry, prefix):
    cells(chemistry).with_columns(cell_id=prefix + pl.col("cell_id")).write_csv(tmp_path / f"{name}.csv")
    result = cellsift.screen(tmp_path, chemistry="nmc")
    assert set(result.cells["route"]) == {"hold"} and result.questions.height == 1


def test_a_log_without_a_test_still_counts_if_it_shows_a_fault(tmp_path):
    for i, rest_v in enumerate((2.3, 4.5, 3.7)):
        rest_log(0.2, lambda h, rest_v=rest_v: rest_v + 0 * h).write_csv(tmp_path / f"c{i:02}.csv")
    assert cellsift.screen([cells(), tmp_path]).cells["flags"].to_list() == ["over-discharged", "overcharged", None]


@pytest.mark.parametrize(
    ("header", "others"), [("Expiry", "2099-01-01"), ("Date", "2026-01-01"), ("Date", "03/04/2026")]
)
def test_a_day_that_no_calendar_has_holds_its_cell(header, others):
    result = cellsift.screen(cells(**{header: ["2020-02-30", others, others]}))
    assert result.cells["route"].to_list() == ["hold", "reuse", "reuse"]


def test_a_cell_that_expires_on_the_shelf_is_not_planned(tmp_path, monkeypatch):
    today = datetime.date.today()
    stock = cellsift.Workspace(tmp_path)
    stock.add(cellsift.screen(cells(**{"Expiry date": [str(today), "2099-01-01", "2099-01-01"]})), lot="A")
    assert set(stock.list().table["route"]) == {"reuse"}

    class Later(datetime.date):
        @classmethod
        def today(cls):
            return today + datetime.timedelta(2)

    for module in ("cellsift.safety.damage", "cellsift.stock.present"):
        monkeypatch.setattr(f"{module}.datetime", type("Clock", (), {"date": Later}))
    with pytest.raises(cellsift.InputError, match="too few cells"):
        stock.plan(layout="3s1p")
    assert stock.list().table["flags"].to_list() == ["expired", None, None]


def test_a_charge_that_begins_far_too_low_shows_an_over_discharge(tmp_path):
    time_s = np.arange(0, 1200, 10.0)
    revived = pl.DataFrame({"time_s": time_s, "current_a": 0.1, "voltage_v": np.linspace(0.6, 3.6, len(time_s))})
    assert judged(tmp_path, revived)[0]["flags"] == "over-discharged"


@pytest.mark.parametrize(
    ("name", "text", "route"),
    [
        ("notes.txt", "C05 got very hot, do not use\n", "hold"),
        ("notes.txt", "Tested on bench B2\n", "reuse"),
        ("C05_temp.csv", "time_s,Temp (C)\n0,25\n60,80\n", "hold"),
    ],
    ids=["note", "other note", "logger"],
)
def test_a_file_beside_a_good_test_may_hold_its_cell(tmp_path, name, text, route):
    write(tmp_path, discharge().write_csv(), "C05.csv")
    write(tmp_path, text, name)
    assert by_id(cellsift.screen(tmp_path, nominal=2.2, chemistry="nmc"), "route") == {"C05": route}


@pytest.mark.parametrize(("header", "value"), [("Drift (mV/day)", -30), ("K value (mV/h)", 1.2), ("ESR", 400)])
def test_a_lone_reading_in_another_table_counts(header, value):
    later = pl.DataFrame({"cell_id": ["c01"], header: value})
    result = cellsift.screen(cells(resistance_mohm=45.0), intake=later)
    assert result.cells["route"].to_list() == ["reuse", "quarantine", "reuse"]

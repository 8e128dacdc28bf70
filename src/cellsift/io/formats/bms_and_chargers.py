"""The logs of battery management systems, of the apps that read them, and of hobby chargers."""

from typing import NoReturn

import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.context import ReadContext
from cellsift.io.formats import OwnFormat
from cellsift.io.source import Source
from cellsift.io.tables.contents import opening
from cellsift.io.tables.table_format import DeviceLog, TableFormat

# The cell logs on the SD card of a diyBMS v4 controller. They have no current, and count the cells from 0.
DIYBMS = DeviceLog(
    "diyBMS",
    signatures=("voltagemvinternaltempexternaltemp",),
    columns={"clock": "DateTime"},
    cells=r"(VoltagemV_\d+)",
    temperatures=r"ExternalTemp_\d+",
    ignored=r"(InternalTemp|BadPackets)_\d+",  # that sensor is on the board, which balancing heats
    scales={"cells": 1e-3},
)


def _without_shunt_marks(rows: pl.DataFrame, _: ReadContext) -> pl.DataFrame:
    """A minus sign marks a cell pair that is being balanced."""
    return rows.with_columns(pl.col("^cell .*$").abs())


# The logs of LeafSpy Pro, an app that reads a Nissan Leaf's BMS. They also hold the VIN and the car's position.
LEAFSPY = DeviceLog(
    "LeafSpy",
    signatures=("gids packvolts packamps", "avgcpmv cpmvdiff"),
    columns={
        "time_s": "epoch time:s",
        "clock": "Date/Time",
        "current_a": "Pack Amps:A",
        "voltage_v": "Pack Volts:V",
        "soc_pct": "SOC",
        "soh_pct": "SOH",
        "capacity_ah": "AHr",
    },
    cells=r"(CP\d+)",
    temperatures=r"Pack T\d C",
    ignored=r"VIN|Lat|Long|Elv|Gids|Hx|QC|L1/L2|TP-..|Ambient|Pack T\d F|Debug|(Odo|Judgment|Torque|.*Pwr|A/C).*",
    scales={"cells": 1e-3, "soc_pct": 1e-4, "capacity_ah": 1e-4},
    discharge_positive=True,
    adjust=_without_shunt_marks,
)


# The CSV logs of the app Scan My Tesla. A row holds every signal, or only those of one CAN message.
SCAN_MY_TESLA = DeviceLog(
    "Scan My Tesla",
    # Its headers are everyday words, so it is told by their odd order, or by signals that only a Tesla has.
    signatures=(
        "cellmincellavgcellmax cellvoltagecellvoltagecellvoltagecelltempcellvoltage",
        "nominalfullpack nominalremaining",
    ),
    mark="Cell  1 voltage",  # with two spaces
    columns={"time_s": "Time:ms", "current_a": "Battery current:A", "voltage_v": "Battery voltage:V", "soc_pct": "SOC"},
    cells=r"(Cell +\d+) voltage",
    temperatures=r"Cell +\d+ temp|Cell temp max",
    ignored=r".*(pack|remaining|buffer|range|total|odometer|consumption|regen|torque|pedal|brake|oil|pump|valve).*",
    discharge_positive=True,
)


def _with_mean_current(rows: pl.DataFrame, context: ReadContext) -> pl.DataFrame:
    """The load is off from each loaded reading to the unloaded one."""
    if "unloaded_s" not in rows.columns:
        return rows
    share = rows.select((pl.col("unloaded_s") - pl.col("time_s")).mean() / pl.col("time_s").diff().median()).item()
    share = share if 0 < (share or 0) < 1 else 0
    context.note(
        f"the loaded readings were read. The load was off for {share:.0%} of the time, so the current is its mean"
    )
    return rows.with_columns(pl.col("current_a") * (1 - share))


# The logs of Overkill Solar's Arduino capacity tester for JBD BMSs. One version breaks the circuit in every cycle, and
# adds a second, unloaded reading to the row.
OVERKILL = DeviceLog(
    "Overkill Solar (JBD)",
    signatures=("unixtimemillisecondscurrentcell cellntc", "loadedreadingunixtime unloadedreading"),
    columns={
        "time_s": "loaded reading unix time:s|unix time:s",
        "unloaded_s": "unloaded reading unix time",
        "current_a": "current:A",
    },
    cells=r"cell (\d+)(?: mv)?",
    temperatures=r"NTC \d+",
    scales={"cells": 1e-3},
    charger=True,
    adjust=_with_mean_current,
)


_JK_HEADERS = ("soccapremain", "mincellvoltageno", "maxcellvoltageno")
_MAX_CELL_HEADERS = 4  # the highest and lowest voltage, and their cells' numbers; a file with more lists the cells
_JK_HEADER_LETTERS = 100  # our own choice: it ends within so many of the first of those; events name cells too


def _is_jk_history(source: Source) -> bool:
    letters = opening(source)
    header = letters[: letters.find(_JK_HEADERS[0]) + _JK_HEADER_LETTERS]
    return all(word in letters for word in _JK_HEADERS) and header.count("cellvol") <= _MAX_CELL_HEADERS


def _refuse_jk_history(*_: object) -> NoReturn:
    cause = "it is a JK BMS's history of events, which has only the highest and the lowest cell"
    raise InputError("event-log", cause, "Log every cell's voltage and the current at a fixed interval")


JK_BMS = OwnFormat("JK BMS history", _is_jk_history, _refuse_jk_history)


# The text export of the Charge Control Software for Revolectrix's Cellpro PowerLab chargers.
POWERLAB = DeviceLog(
    "PowerLab",
    signatures=("slavenum ahrin ahrout",),
    columns={
        "clock": "DateTime",  # `SecTimer` starts again in each mode
        "channel": "SlaveNum",
        "current_a": "FastAmps:A|AvgAmps:A",  # the averages lag behind the voltage
        "voltage_v": "PackVolts:V",
        "charged_ah": "AhrIN:Ah",
        "discharged_ah": "AhrOUT:Ah",
    },
    cells=r"Cell(\d+)Volts",
    resistances=r"Cell(\d+)IR",  # in mΩ
    ignored=r"AvgIR|Debug\d",
    charger=True,
)


_MAX_STATE = 99  # our own choice: the states of a test end at 12, and a row with three digits here is no reading


def _readings(rows: pl.DataFrame, _: ReadContext) -> pl.DataFrame:
    return rows.filter(pl.col("kind") <= _MAX_STATE, pl.col("channel").str.starts_with("$"))


# The logs that Junsi's iCharger DUO and X models write to their SD card. They have no header.
ICHARGER = DeviceLog(
    "Junsi iCharger",
    row=r"\$\d;\d\d?;\d+;\d\d?;\d\d?;-?\d+;\d+;\d+;-?\d+;-?\d+;-?\d+;\d+;\d",
    header=(
        *("Channel", "State", "Time", "Programme", "Cycle", "Current", "Supply", "Voltage", "Capacity"),
        *("Charger temperature", "Probe temperature", *(f"Cell {number}" for number in range(1, 17))),
    ),
    trailer=1,  # a checksum
    columns={
        "channel": "Channel",
        "kind": "State",
        "time_s": "Time:ms",
        "current_a": "Current",
        "voltage_v": "Voltage:mV",
        "counter_ah": "Capacity:mAh",
    },
    cells=r"Cell (\d+)",
    temperatures="Probe temperature",
    ignored="Programme|Supply|",  # and the checksum, which has no name
    scales={"current_a": 0.01, "cells": 1e-3, "temperatures": 0.1},
    charger=True,
    adjust=_readings,
)


# What SkyRC's PC software saves for an MC3000: its four slots side by side, each until it stopped.
MC3000 = TableFormat(
    "SkyRC MC3000",
    signatures=("timevoltagevcurentacapacitymahbatttemp",),
    columns={"current_a": "Curent", "temperature_c": "Batt.Temp"},
)

"""The logs that Junsi's iCharger DUO and X models write to their SD card. They have no header."""

import polars as pl

from cellsift.io.remarks import Remarks
from cellsift.io.tables.device_logs import DeviceLog

_MAX_STATE = 99  # our own choice: the states of a test end at 12, and a row with three digits here is no reading


def _readings(rows: pl.DataFrame, _: Remarks) -> pl.DataFrame:
    return rows.filter(pl.col("kind") <= _MAX_STATE, pl.col("channel").str.starts_with("$"))


READER = DeviceLog(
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
    scales={"current_a": 0.01, "cells": 1e-3, "temperatures": 0.1},
    charger=True,
    adjust=_readings,
)

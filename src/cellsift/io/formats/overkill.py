"""The logs of Overkill Solar's Arduino capacity tester for JBD BMSs.

One version breaks the circuit in every cycle, and adds a second, unloaded reading to the row.
"""

import polars as pl

from cellsift.io.remarks import Remarks
from cellsift.io.tables.device_logs import DeviceLog

_MAX_PAUSE_SHARE = 0.02  # our own choice: less is within the error of a BMS's current sensor


def _with_pauses_reported(rows: pl.DataFrame, remarks: Remarks) -> pl.DataFrame:
    if "unloaded_s" in rows.columns:
        remarks.note("the loaded reading of each row was read, and the unloaded one was not")
        share = rows.select((pl.col("unloaded_s") - pl.col("time_s")).mean() / pl.col("time_s").diff().median()).item()
        if share and _MAX_PAUSE_SHARE < share < 1:
            cause = "the load was off for about {share:.0%} of the time, so the charge may be too high by as much"
            remarks.warn("load-interrupted", cause, "Confirm the capacity with a steady load", share=share)
    return rows


READER = DeviceLog(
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
    adjust=_with_pauses_reported,
)

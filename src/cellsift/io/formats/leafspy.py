"""The logs of LeafSpy Pro, an app that reads a Nissan Leaf's BMS. They also hold the VIN and the car's position."""

import polars as pl

from cellsift.io.remarks import Remarks
from cellsift.io.tables.device_logs import DeviceLog


def _without_shunt_marks(rows: pl.DataFrame, _: Remarks) -> pl.DataFrame:
    """A minus sign marks a cell pair that is being balanced."""
    return rows.with_columns(pl.col("^cell .*$").abs())


READER = DeviceLog(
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
    scales={"cells": 1e-3, "soc_pct": 1e-4, "capacity_ah": 1e-4},
    discharge_positive=True,
    adjust=_without_shunt_marks,
)

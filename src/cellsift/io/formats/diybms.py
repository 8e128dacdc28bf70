"""The cell logs on the SD card of a diyBMS v4 controller. They have no current, and count the cells from 0."""

from cellsift.io.tables.device_logs import DeviceLog

READER = DeviceLog(
    "diyBMS",
    signatures=("voltagemvinternaltempexternaltemp",),
    columns={"clock": "DateTime"},
    cells=r"(VoltagemV_\d+)",
    temperatures=r"ExternalTemp_\d+",  # the internal sensor is on the board, which balancing heats
    scales={"cells": 1e-3},
)

"""The CSV files of ZKETECH's EB testers. Their current has no sign, so the voltage gives it."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "ZKETECH", signatures=("timescuravolv",), columns={"time_s": "Time", "current_a": "Cur", "voltage_v": "Vol"}
)

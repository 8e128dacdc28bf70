"""Basytec's result files, whose header starts with a tilde."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Basytec",
    signatures=("basytec", "dataset tstep command"),
    columns={
        "time_s": "Time",
        "step_time_s": "t-Step",
        "current_a": "I",
        "voltage_v": "U",
        "state": "Command",
        "step": "Line",
        "counter_ah": "Ah",
        "temperature_c": "T1",
    },
    signed=True,
)

"""Digatron's exports: a preamble, the names, and the units on the next line."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Digatron",
    signatures=("progtime steptime", "programmdauer schrittdauer"),
    columns={
        "time_s": "Prog Time|Programmdauer",
        "step_time_s": "Step Time|Schrittdauer",
        "step": "Step|Schritt",
        "state": "Status|Zustand",
        "clock": "Time Stamp|Zeitstempel",
        "counter_ah": "Capacity|AhAccu|AhAkku",
    },
)

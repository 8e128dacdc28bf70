"""Digatron's exports: the units stand on the line under the names, or follow them as in `Voltage#V`.

Some exports write milliseconds under `Program Duration#s`. The wall clock shows that.
"""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Digatron",
    signatures=("progtime steptime", "programmdauer schrittdauer", "programduration stepduration"),
    columns={
        "time_s": "Prog Time|Program Duration|Programmdauer",
        "step_time_s": "Step Time|Step Duration|Schrittdauer",
        "step": "Step|Schritt",
        "state": "Status|Zustand",
        "clock": "Time Stamp|Zeitstempel",
        "counter_ah": "Capacity|AhAccu|AhAkku",
        "temperature_c": "T1",
    },
)

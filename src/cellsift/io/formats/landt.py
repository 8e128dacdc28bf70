"""Landt's CSV and Excel exports."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Landt",
    signatures=("channelindex datetimeisostring", "record testtime systime"),
    columns={
        "time_s": "test_time",
        "clock": "date_time_iso_string|SysTime",
        "state": "step_name|Step-State|State",
        "step": "step_index|Step",
        "channel": "",
    },
    sheets=r"^record",
)

"""Arbin's CSV and Excel exports."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Arbin",
    signatures=("testtime steptime stepindex cycleindex dvdt", "datapoint testtime stepindex"),
    columns={
        "time_s": "Test Time:s",
        "current_a": "Current:A",
        "voltage_v": "Voltage:V",
        "clock": "Date Time",
        "step": "Step Index",
    },
    sheets=r"^channel(?!.*chart)|^acim",
    signed=True,
)

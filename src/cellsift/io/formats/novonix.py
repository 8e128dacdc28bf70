"""Novonix's CSV files."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Novonix",
    signatures=("summarynovonix", "runtimeh steptimeh potentialv"),
    columns={
        "time_s": "Run Time",
        "voltage_v": "Potential",
        "step": "Step Number",
        "clock": "Date and Time",
        "state": "",
    },
    start=r"^\[Data\]",
    signed=True,
)

"""Gamry's DTA files. Other tables may come before the spectrum."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Gamry",
    signatures=("explaintag",),
    columns={"frequency_hz": "Freq", "z_real_ohm": "Zreal", "z_imag_ohm": "Zimag", "temperature_c": ""},
    start=r"^ZCURVE\b",
)

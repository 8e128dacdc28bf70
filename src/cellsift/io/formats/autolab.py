"""Autolab's exports for ZView. The header is one quoted string, and the rows have commas."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Autolab",
    signatures=("zwdatafile",),
    start=r"^.*Z''\(b\)",
    positions={"frequency_hz": 0, "z_real_ohm": 4, "z_imag_ohm": 5},
)

"""The impedance text files of CH Instruments."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "CH Instruments",
    signatures=("instrumentmodelchi",),
    columns={"frequency_hz": "Freq", "z_real_ohm": "Z'", "z_imag_ohm": 'Z"'},
)

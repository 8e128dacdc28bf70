"""Scribner ZPlot's text files."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "ZPlot",
    signatures=("zplotascii", "zplotwdatafile", "zviewcalculateddata"),
    start=r"^End Comments|^.*Z''\(b\).*$(?!\nEnd Comments)",
    positions={"frequency_hz": 0, "z_real_ohm": 4, "z_imag_ohm": 5},
)

"""The files of impedance analysers. BioLogic's exports hold logs too, and are among the `cyclers`."""

import re
from collections.abc import Iterator

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.io.context import ReadContext
from cellsift.io.formats import OwnFormat
from cellsift.io.source import Source
from cellsift.io.tables.sheets import frame_sheet
from cellsift.io.tables.table_format import PLAIN_TABLE, TableFormat

# Autolab's exports for ZView. The header is one quoted string, and the rows have commas.
AUTOLAB = TableFormat(
    "Autolab",
    signatures=("zwdatafile",),
    start=r"^.*Z''\(b\)",
    positions={"frequency_hz": 0, "z_real_ohm": 4, "z_imag_ohm": 5},
)


# The impedance text files of CH Instruments.
CH_INSTRUMENTS = TableFormat(
    "CH Instruments",
    signatures=("instrumentmodelchi",),
    columns={"frequency_hz": "Freq", "z_real_ohm": "Z'", "z_imag_ohm": 'Z"'},
)


# Gamry's DTA files. Other tables may come before the spectrum.
GAMRY = TableFormat(
    "Gamry",
    signatures=("explaintag",),
    columns={"frequency_hz": "Freq", "z_real_ohm": "Zreal", "z_imag_ohm": "Zimag", "temperature_c": ""},
    start=r"^ZCURVE\b",
)


# Scribner ZPlot's text files.
ZPLOT = TableFormat(
    "ZPlot",
    signatures=("zplotascii", "zplotwdatafile", "zviewcalculateddata"),
    start=r"^End Comments|^.*Z''\(b\).*$(?!\nEnd Comments)",
    positions={"frequency_hz": 0, "z_real_ohm": 4, "z_imag_ohm": 5},
)


_IVIUM_HEADER = ("Z real (ohm)", "Z imag (ohm)", "Frequency (Hz)")
_IVIUM_BLOCK = re.compile(r"^primary_data\s+3\s+(\d+)\s", re.MULTILINE)  # the numbers of columns and of rows follow


def _read_ivium(source: Source, context: ReadContext) -> Iterator[Record]:
    text = source.whole().decode("latin-1")
    if "Method=Impedance" not in text or not (block := _IVIUM_BLOCK.search(text)):
        cause = "it is an Ivium file, but of no impedance sweep"
        raise InputError("no-battery-data", cause, "Export its time, current and voltage as text")
    rows = [line.split() for line in text[block.end() :].strip().splitlines()[: int(block[1])]]
    if len(rows) < int(block[1]) or any(len(row) != len(_IVIUM_HEADER) for row in rows):
        raise InputError("damaged-file", "its sweep is cut off or damaged", "Save or copy it again")
    return PLAIN_TABLE.read_sheets([frame_sheet(pl.DataFrame(rows, _IVIUM_HEADER, orient="row"))], context)


# IviumSoft's .idf files of an impedance sweep: lines of text between binary parts.
IVIUM = OwnFormat("Ivium", lambda source: bool(re.search(rb"Method=.*\s+Technique=", source.start)), _read_ivium)

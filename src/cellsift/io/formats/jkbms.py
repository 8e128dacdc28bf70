"""The history that a JK BMS exports. It lists events, with only the highest and lowest cell, and is refused."""

from collections.abc import Iterator

from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.source import Source
from cellsift.io.tables.confidence import OWN_TEST_CONFIDENCE
from cellsift.io.tables.sheets.contents import opening

_HEADERS = ("soccapremain", "mincellvoltageno", "maxcellvoltageno")
_MAX_CELL_HEADERS = 4  # the highest and lowest voltage, and their cells' numbers; a file with more lists the cells
_HEADER_LETTERS = 100  # our own choice: it ends within so many of the first of `_HEADERS`; events name cells too


class JkHistory:
    name = "JK BMS history"

    def sniff(self, source: Source) -> float:
        letters = opening(source)
        header = letters[: letters.find(_HEADERS[0]) + _HEADER_LETTERS]
        return OWN_TEST_CONFIDENCE * (
            all(word in letters for word in _HEADERS) and header.count("cellvol") <= _MAX_CELL_HEADERS
        )

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        cause = "it is a JK BMS's history of events, which has only the highest and the lowest cell"
        raise InputError("event-log", cause, "Log every cell's voltage and the current at a fixed interval")


READER = JkHistory()

"""The CSV file that SkyRC's PC software saves for an MC3000: its four slots side by side, each until it stopped."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.remarks import Remarks, with_warnings
from cellsift.io.source import Source
from cellsift.io.tables.columns.headers import name_key
from cellsift.io.tables.sheets.contents import sheets_of
from cellsift.io.tables.sheets.sheet import frame_sheet
from cellsift.io.tables.table_format import TableFormat

_FIELDS = ("Time", "Voltage(V)", "Curent(A)", "Capacity(mAh)", "Batt.Temp(C)")  # they follow a slot's `#1`
_SLOT = TableFormat(
    "SkyRC MC3000",
    signatures=("timevoltagevcurentacapacitymahbatttemp",),
    columns={"current_a": "Curent", "temperature_c": "Batt.Temp"},
)


class Mc3000:
    name = _SLOT.name

    def sniff(self, source: Source) -> float:
        return _SLOT.sniff(source)

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        remarks = Remarks()
        slots = self._slots(source, options, remarks)
        if not slots:
            raise InputError("no-cell-voltage", "no slot holds a voltage", "Save the log while a programme runs")
        for number, rows in slots.items():
            for record in _SLOT.read_sheets([frame_sheet(rows)], source.path, options):
                labels = record.labels.of_channel(number) if len(slots) > 1 else record.labels
                yield with_warnings(replace(record, labels=labels), remarks.warnings)

    def _slots(self, source: Source, options: ReadOptions, remarks: Remarks) -> dict[int, pl.DataFrame]:
        """The rows of each slot that held a cell, as text."""
        for sheet in sheets_of(source, options):
            for row, fields in enumerate(sheet.head()):
                keys = list(map(name_key, fields))
                if starts := [i for i in range(len(keys)) if keys[i : i + len(_FIELDS)] == [*map(name_key, _FIELDS)]]:
                    blocks = list(sheet.blocks(row + 1, len(fields), range(len(fields)), (), remarks, log=True))
                    slots = (
                        pl.concat(blocks)
                        .select(**{name: str(start + i) for i, name in enumerate(_FIELDS)})
                        .filter(pl.col("Time").is_not_null())
                        for start in (starts if blocks else ())
                    )
                    return {
                        n: rows for n, rows in enumerate(slots, 1) if rows["Voltage(V)"].str.contains("[1-9]").any()
                    }
        return {}


READER = Mc3000()

"""Neware's .nda and .ndax files, through fastnda."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.source import Source
from cellsift.io.tables.sheets import FrameSheet
from cellsift.io.tables.table_format import TableFormat

_COLUMNS = ("total_time_s", "current_mA", "voltage_V", "step_count")


class NewareBinary:
    name = "Neware binary"

    def sniff(self, source: Source) -> float:
        return float(source.container in ("nda", "ndax"))

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        import fastnda

        with tempfile.TemporaryDirectory() as folder:
            path = source.path
            if source.packed or path.suffix != f".{source.container}":  # fastnda goes by the name's ending
                path = Path(folder, f"test.{source.container}")
                path.write_bytes(source.whole())
            try:
                # By way of text, so that the single-precision 3.7 stays 3.7.
                frame = fastnda.read(path).select(pl.col(_COLUMNS).cast(pl.String).cast(pl.Float64))
            except (Exception, pl.exceptions.PanicException) as error:  # a damaged binary may fail in any way
                cause = "the Neware file is cut off, damaged, or of a version that cannot be read"
                raise InputError("neware-unreadable", cause, "Export it as CSV or Excel in BTSDA") from error
        yield from TableFormat(self.name).read_sheets([FrameSheet("", frame, _COLUMNS)], source.path, options)


READER = NewareBinary()

"""A Parquet file as one sheet."""

import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.source import Source
from cellsift.io.tables.sheets.sheet import Sheet, frame_sheet
from cellsift.io.trial import survives

_MAX_TRIED_BYTES = 256 << 20  # our own choice: copying a larger Parquet file for a trial takes too much memory
_MIN_FIELD_BYTES = 2  # a digit and a delimiter: what a Parquet file's field would take as text


def parquet_sheets(source: Source) -> list[Sheet]:
    try:
        if source.size <= _MAX_TRIED_BYTES and not survives("parquet", source.whole()):
            raise pl.exceptions.ComputeError("polars aborts on it")
        table = pl.scan_parquet(source.whole() if source.packed else source.path, glob=False)
        # Asked first, since a few bytes can stand for more rows than memory holds, and polars then aborts.
        source.check_unpacked(_MIN_FIELD_BYTES * table.select(pl.len()).collect().item() * len(table.collect_schema()))
        frame = table.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError("damaged-file", "the Parquet file is cut off or damaged", "Export or copy it again") from error
    return [frame_sheet(frame)]

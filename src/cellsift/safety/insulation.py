"""Low insulation resistance between a cell's terminals and its case. Values are in MΩ."""

from collections.abc import Iterator

import polars as pl

from cellsift.core.flags import Flag
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.evidence import CellsToCheck, Check


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    if "insulation_megaohm" in rows.frame.columns:
        yield rows.readings("insulation_megaohm", rows.numbers("insulation_megaohm"))


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    return readings.with_columns(failed=pl.col("value") < to_check.limits.insulation_megaohm)


CHECK = Check(Flag.LOW_INSULATION, "MΩ", _judge, _from_table)

"""Low insulation resistance between a cell's terminals and its case. Values are in MΩ."""

from collections.abc import Iterator

import polars as pl

from cellsift.core.flags import Flag
from cellsift.safety.evidence import CellRows, CellsToCheck, Check


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    if "insulation_megaohm" in rows.frame.columns:
        yield rows.frame.select("cell_id", value="insulation_megaohm")


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    return readings.group_by("cell_id").agg(failed=pl.col("value").min() < to_check.limits.insulation_megaohm)


CHECK = Check(Flag.LOW_INSULATION, _judge, _from_table)

"""Runs of rows in a table that many files share. Thousands of one-row tables are slow to store, send and stack."""

from collections.abc import Iterable
from typing import NamedTuple

import polars as pl


class Rows(NamedTuple):
    table: pl.DataFrame
    start: int
    height: int


def all_rows(tables: Iterable[pl.DataFrame]) -> Rows:
    first, *others = tables
    table = pl.concat([first, *others]) if others else first
    return Rows(table, 0, table.height)


def stacked(parts: Iterable[Rows]) -> pl.DataFrame:
    """One table of all the parts. Those that are neighbours in theirs are taken in one piece."""
    runs: list[Rows] = []
    for part in parts:
        if runs and runs[-1].table is part.table and runs[-1].start + runs[-1].height == part.start:
            runs[-1] = Rows(part.table, runs[-1].start, runs[-1].height + part.height)
        else:
            runs.append(part)
    return pl.concat([run.table.slice(run.start, run.height) for run in runs], rechunk=True)

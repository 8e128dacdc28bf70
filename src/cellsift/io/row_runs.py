"""Runs of rows in a table that many files share. Thousands of one-row tables are slow to make, store and stack."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl

from cellsift.core.arrays import ListedRows, Part


class Rows(NamedTuple):
    """One file's rows in a shared table: `height` of them, from row `start` on."""

    table: pl.DataFrame
    start: int
    height: int


def table_of(parts: Sequence[Part]) -> pl.DataFrame:
    """The parts one below the other. In a column of numbers NaN becomes an empty field."""
    return pl.concat(_frame_of(list(alike)) for _, alike in groupby(parts, lambda part: isinstance(part, ListedRows)))


def height_of(part: Part) -> int:
    return len(part.rows if isinstance(part, ListedRows) else next(iter(part.values())))


def _frame_of(parts: Sequence[Part]) -> pl.DataFrame:
    """Parts that are all listed, or all in columns, as one frame."""
    if listed := [part for part in parts if isinstance(part, ListedRows)]:
        return pl.from_dicts([row for part in listed for row in part.rows], listed[0].schema).fill_nan(None)
    columns = [part for part in parts if not isinstance(part, ListedRows)]
    return pl.DataFrame([_column([part[name] for part in columns]).alias(name) for name in columns[0]])


def _column(pieces: Sequence[np.ndarray | pl.Series]) -> pl.Series:
    if len(pieces) > 1 and all(isinstance(piece, np.ndarray) for piece in pieces):
        pieces = [np.concatenate(pieces)]
    return pl.concat(piece if isinstance(piece, pl.Series) else _series(piece) for piece in pieces)


def _series(values: np.ndarray) -> pl.Series:
    if values.dtype == object:
        return pl.Series(values.tolist(), dtype=pl.String)
    return pl.Series(values, nan_to_null=values.ndim == 1)


def stacked(parts: Iterable[Rows]) -> pl.DataFrame:
    """One table of all the parts. Parts that follow each other in a shared table are copied in one piece."""
    runs: list[Rows] = []
    for part in parts:
        if runs and runs[-1].table is part.table and runs[-1].start + runs[-1].height == part.start:
            runs[-1] = Rows(part.table, runs[-1].start, runs[-1].height + part.height)
        else:
            runs.append(part)
    return pl.concat([run.table.slice(run.start, run.height) for run in runs], rechunk=True)

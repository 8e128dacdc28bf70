"""What a safety check is given, and what it gives."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import StepTable, StringLog, Trace
from cellsift.core.settings import Safety
from cellsift.safety.cell_rows import CellRows

Log: TypeAlias = Trace | StringLog | StepTable
UsualResistance: TypeAlias = tuple[float, float]  # the median in mΩ, and the deviation of the logarithms

FEWEST_TO_COMPARE = 8  # our own choice: fewer cells say too little about what is usual in a lot
EVIDENCE = pl.Schema({
    "cell_id": pl.String(),
    "flag": pl.String(),  # of the check that this row is for
    "column": pl.String(),  # the header, where it comes from a table
    "text": pl.String(),  # the field as it was written, unless that is just the value
    "value": pl.Float64(),  # in that check's unit
    "rest_days": pl.Float64(),  # where the value comes from a logged rest: its length
    "stated": pl.Boolean(),  # the cell has the fault, whatever the limits
})  # fmt: skip


@dataclass(frozen=True, eq=False)
class LogReadings:
    """Evidence from a log: a value for each of its cells, NaN where there is none."""

    values: Array
    rest_days: float = np.nan
    stated: bool = False
    stands_alone: bool = False  # the log is worth keeping for this, even if it holds no test
    warnings: tuple[Message, ...] = ()


@dataclass(frozen=True, eq=False)
class CellsToCheck:
    """The cells to judge, and what to judge them by.

    Parameters
    ----------
    cells
        `cell_id`, `nominal_ah`, `chemistry`, `resistance_mohm`, and the `resistance_test` that measured it. Cells
        that come from fast tests also have their `test`, and an `apparent_resistance_mohm`.
    limits
        The settings of the checks.
    stored_resistance
        By test, what was usual in a stored model's lot. It serves where the cells are too few to compare.
    """

    cells: pl.DataFrame
    limits: Safety
    stored_resistance: Mapping[str, UsualResistance] = field(default_factory=dict)


@dataclass(frozen=True)
class Check:
    """One safety check.

    Parameters
    ----------
    flag
        What a cell gets that fails it.
    unit
        Of its readings; empty if they are no quantity.
    judge
        Takes this check's rows of `EVIDENCE`, with their `file`. Returns those that it could judge, with `failed`.
    from_table
        The readings in a table: frames of `cell_id`, `column` and `value`, and perhaps more of `EVIDENCE`.
    from_log
        The readings in a log.
    written_as
        The column of cells.csv that gets each cell's highest reading, if there is one.
    """

    flag: Flag
    unit: str
    judge: Callable[[pl.DataFrame, CellsToCheck], pl.DataFrame]
    from_table: Callable[[CellRows], Iterable[pl.DataFrame]] = lambda rows: ()
    from_log: Callable[[Log], Iterable[LogReadings]] = lambda log: ()
    written_as: str = ""
    needs_evidence: bool = True  # False if the cells' own columns are enough to judge them

"""What a safety check is given, and what it gives."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import StepTable, StringLog, Trace
from cellsift.core.settings import ReadOptions, Safety

Log: TypeAlias = Trace | StringLog | StepTable
UsualResistance: TypeAlias = tuple[float, float]  # the median in mΩ, and the deviation of the logarithms

FEWEST_TO_COMPARE = 8  # our own choice: fewer cells say too little about what is usual in a lot
EVIDENCE = pl.Schema({
    "cell_id": pl.String(),
    "flag": pl.String(),  # of the check that this row is for
    "value": pl.Float64(),  # in that check's unit
    "rest_days": pl.Float64(),  # where the value comes from a logged rest: its length
    "stated": pl.Boolean(),  # the cell has the fault, whatever the limits
})  # fmt: skip


class TableRole(Enum):
    """Why a table was given. That decides what its voltages mean."""

    MEASUREMENTS = auto()  # features or capacities: several voltages may be those before and after a test
    INTAKE = auto()  # notes on stored cells: every voltage is a rest voltage
    ROUTED = auto()  # cells that were screened before, and whose dated voltages were judged then


@dataclass(frozen=True, eq=False)
class CellRows:
    """A table of cells, as the checks see it. They add their warnings to `warnings`."""

    frame: pl.DataFrame
    lines: Indices
    role: TableRole
    options: ReadOptions
    warnings: list[Message]


@dataclass(frozen=True, eq=False)
class LogReadings:
    """Evidence from a log: a value for each of its cells, NaN where there is none."""

    values: Array
    rest_days: float = np.nan
    stated: bool = False
    stands_alone: bool = False  # the log is worth keeping for this, even if it holds no test


@dataclass(frozen=True, eq=False)
class CellsToCheck:
    """The cells to judge, and what to judge them by.

    Parameters
    ----------
    cells
        `cell_id`, `nominal_ah`, `chemistry`, `resistance_mohm`, and the `resistance_test` that measured it.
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
    judge
        From this check's rows of `EVIDENCE`, with their `file`, to a row for each cell that could be checked:
        `cell_id`, `failed`, and any further column for cells.csv.
    from_table
        The readings in a table: frames of `cell_id` and `value`.
    from_log
        The readings in a log.
    """

    flag: Flag
    judge: Callable[[pl.DataFrame, CellsToCheck], pl.DataFrame]
    from_table: Callable[[CellRows], Iterable[pl.DataFrame]] = lambda rows: ()
    from_log: Callable[[Log], Iterable[LogReadings]] = lambda log: ()

"""What a safety check is given, and what it gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import polars as pl

from cellsift.cells.observations import AT_REST, OBSERVATION, Observations, Quantity
from cellsift.cells.questions import Doubt, answers_of
from cellsift.cells.types import TYPE
from cellsift.core.arrays import Array
from cellsift.core.chemistry import by_chemistry
from cellsift.core.flags import Flag
from cellsift.core.records import StepTable, StringLog, Trace
from cellsift.core.settings import Safety

Log: TypeAlias = Trace | StringLog | StepTable
UsualResistance: TypeAlias = tuple[float, float]  # the median in mΩ, and the deviation of the logarithms

FEWEST_TO_COMPARE = 8  # our own choice: fewer cells say too little about what is usual in a lot
MOST_ASKED_SINGLY = 5  # our own choice: what happened to more cells than this was done to them all
# For `is_far`, and our own choice too.
_FAR_WIDTHS = 3  # of the rest's range; in a large lot that is about eight standard deviations
_BY_CHANCE = 0.01  # with few cells the range says little, and so seldom a value lies far from it by chance
_LEAST_SHARE, _LEAST_COUNT = 0.03, 2  # a value is never far by less than this share of the usual one, or by so few
HAS_DECIMALS = (pl.col("value") % 1 != 0).any()  # whole numbers count or rate something
_NOT_ASKED = pl.DataFrame(schema=dict.fromkeys(("question_id", "doubt", "flag", "text"), pl.String))


@dataclass(frozen=True, eq=False)
class LogReadings:
    """Observations from a log: a value for each of its cells, NaN where there is none; or one for them all."""

    quantity: Quantity
    values: Array | float
    basis: float = np.nan
    high: Array | float = np.nan
    low: float = np.nan
    code: str | None = None
    column: str | None = None
    stands_alone: bool = False  # the log is worth keeping for this, even if it holds no test


def odd_log(what: str) -> LogReadings:
    """A doubt on all of a log's cells. Logs that show the very same share its question."""
    return LogReadings(Quantity.DOUBT, 0.0, code=Doubt.ODD_LOG.value, column=what, stands_alone=True)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The observations of some cells; their `cell_id` and their `TYPE`; and the limits."""

    observations: Observations
    cells: pl.DataFrame
    limits: Safety
    taps: pl.DataFrame = field(default_factory=OBSERVATION.to_frame)  # see `modules.per_cell`

    def of(self, *quantities: Quantity) -> pl.DataFrame:
        return self.observations.of(*quantities)

    def typed(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows with their cell's `TYPE`."""
        types = self.cells.select(TYPE)
        if all(column.n_unique() == 1 for column in types):  # a join would take much room in a large lot
            return rows.with_columns(pl.lit(column[0], column.dtype).alias(column.name) for column in types)
        return rows.join(self.cells.select("cell_id", *types.columns), "cell_id")

    def voltages(self, *logged: Quantity) -> pl.DataFrame:
        """Every rest voltage in a table, and these of the logs."""
        kept = "cell_id", "quantity", "code", "column", "value", "file", "first_source"
        rows = self.of(*AT_REST, *logged).select(kept)
        return self.typed(rows.filter(pl.col("column").is_not_null() | (pl.col("quantity") != Quantity.TEST_VOLTAGE)))

    def uncleared(self, rows: pl.DataFrame, flag: Flag | pl.Expr) -> pl.DataFrame:
        """The rows that were first entered after their cell was last cleared of the flag."""
        if not self.observations.has(Quantity.CLEARED):
            return rows
        last = self.of(Quantity.CLEARED).group_by("cell_id", of_flag="code").agg(cleared_by=pl.max("source"))
        both = rows.with_columns(of_flag=flag if isinstance(flag, pl.Expr) else pl.lit(flag.value))
        both = both.join(last, ["cell_id", "of_flag"], "left", maintain_order="left")
        return both.filter((pl.col("first_source") > pl.col("cleared_by")).fill_null(True)).select(rows.columns)

    def with_answer(self, doubts: pl.DataFrame) -> pl.DataFrame:
        """Rows from `asked`, with the `answer` to each, if there is one, and its source as `answered_by`."""
        return doubts.join(self.answers, "question_id", "left", maintain_order="left")

    @property
    def lowest_v(self) -> pl.Expr:
        """At which a sound cell rests, for rows with a `chemistry`."""
        return pl.coalesce(self.limits.over_discharged_v, by_chemistry(lambda own: own.over_discharged_v))

    @cached_property
    def answers(self) -> pl.DataFrame:
        return answers_of(self.observations)


def asked(rows: pl.DataFrame, doubt: Doubt, subject: pl.Expr | str, **facts: pl.Expr) -> pl.DataFrame:
    """The rows as doubts. Those with one `subject` share a question. `facts` are further columns, such as `text`."""
    if rows.is_empty():  # as for most kinds of doubt in any lot
        return rows.hstack(_NOT_ASKED.drop(rows.columns, strict=False))
    rows = rows.with_columns(**facts)
    subjects = rows.with_columns(subject=pl.lit(subject) if isinstance(subject, str) else subject)["subject"]
    return rows.with_columns(doubt.ids_of(subjects), doubt=pl.lit(doubt.value), flag=pl.lit(doubt.flag.value))


def asked_of_readings(
    rows: pl.DataFrame, doubt: Doubt, text: pl.Expr, alike: pl.Expr, most_singly: int = MOST_ASKED_SINGLY
) -> pl.DataFrame:
    """A question for each row, or one for many `alike` rows. An answer holds only for these very readings."""
    if rows.is_empty():
        return asked(rows, doubt, "")
    rows = rows.with_columns(text=text, alike=alike).unique(["cell_id", "text"]).sort("cell_id", "text")
    rows = rows.with_columns(own=pl.format("{} {}", "cell_id", "text"))
    subjects = rows.group_by("alike").agg(pl.len(), together=pl.col("own").str.join("\n"))
    subjects = subjects.filter(pl.col("len") > most_singly)
    shared = subjects.select("alike", shared=doubt.ids_of(subjects["together"]))
    return asked(rows.join(shared, "alike", "left"), doubt, pl.coalesce("shared", "own"))


def asked_of_entries(rows: pl.DataFrame, doubt: Doubt) -> pl.DataFrame:
    """Likewise, of the `text` that stands in a table's `column`."""
    return asked_of_readings(rows, doubt, pl.col("text"), pl.col("column")).with_columns(value=None)


def is_far(value: pl.Expr) -> pl.Expr:
    """Whether a value lies far outside the range of the rest, which are the three quarters nearest to the median.

    It must do so by its ratio too, or the long tail of a skewed column would count.
    """
    distance = (value - value.median()).abs()
    is_rest = distance <= distance.quantile(0.75, "lower")

    def beyond(scaled: pl.Expr, widths: pl.Expr | float) -> pl.Expr:
        low, high = scaled.filter(is_rest).min(), scaled.filter(is_rest).max()
        return pl.max_horizontal(low - scaled, scaled - high) > widths * (high - low)

    widths = (_BY_CHANCE ** (-1 / (is_rest.sum() - 1))).clip(_FAR_WIDTHS)
    by_ratio = (value.filter(is_rest).min() <= 0) | (value <= 0) | beyond(value.log(), _FAR_WIDTHS)
    least = pl.max_horizontal(_LEAST_SHARE * value.median().abs(), _LEAST_COUNT * ~HAS_DECIMALS)
    return (is_rest.sum() > 1) & beyond(value, widths) & by_ratio & (distance > least)


def number(value: pl.Expr | str, digits: int = 4) -> pl.Expr:
    """As text, for a reason or a question."""
    value = pl.col(value) if isinstance(value, str) else value
    return value.round_sig_figs(digits).cast(pl.String).str.strip_suffix(".0")


@dataclass(frozen=True)
class Check:
    """One safety check, from the readings that it takes of a log to its flag and its questions.

    `judge` gives frames of two kinds. One has readings with `failed`, which is null where a reading could not have
    failed. The other has doubts, from `asked`.
    """

    flag: Flag  # what a cell gets that fails it
    unit: str  # of its readings; empty if they are no quantity
    reads: tuple[Quantity, ...]  # without any of these it has nothing to judge
    judge: Callable[[Evidence], Iterable[pl.DataFrame]]
    from_log: Callable[[Log], Iterable[LogReadings]] = lambda log: ()
    written_as: str = ""  # the column of cells.csv that gets each cell's highest reading, if there is one

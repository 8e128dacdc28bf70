"""How a module's readings come before the checks, whose limits are those of one cell.

A tap is judged as a cell. The module's own voltage shows only its mean cell, behind which one bad cell can hide. So it
can fail a module, but passes one only where that cell would have shown. The thresholds are our own choice.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import polars as pl

from cellsift.cells.columns import origin_column
from cellsift.cells.observations import AT_REST, Observations, Quantity, observed
from cellsift.cells.questions import Doubt
from cellsift.cells.types import SERIES, TAP_NUMBER, is_tap
from cellsift.safety.evidence import Evidence, asked_of_readings

TAP = "tap "  # with its number, the `column` of a reading of a module's tap
TAP_NAME = pl.coalesce(TAP + TAP_NUMBER.cast(pl.String), pl.format(TAP + "'{}'", "column"))  # from a table's header
IS_TAP = pl.col("column").str.starts_with(TAP).fill_null(False)
IS_MODULE = pl.col(SERIES) > 1

_OUTLYING_DEVIATIONS = 6  # median deviations, or four standard ones
_FULLEST_SHARE = 0.9  # a quantile of like modules; the very highest may be overcharged
_OF_TAPS = (Quantity.LOWEST_VOLTAGE, Quantity.HIGHEST_VOLTAGE, Quantity.SERIES_VOLTAGE)  # what a table's tap is
_OF_LOGS = (Quantity.LOADED_VOLTAGE, Quantity.FALLEN_VOLTAGE, Quantity.LOG_ENDS)
_VOLTAGES = (*AT_REST, *_OF_TAPS, *_OF_LOGS, Quantity.VOLTAGE_LOSS)
_OF_EVERY_TAP = (Quantity.CAPACITY, Quantity.TEST, Quantity.SERVICE, Quantity.CLEARED)


def per_cell(evidence: Evidence) -> Evidence:
    """With the modules' own voltages divided by their cells in series, and the tables' `taps` set apart."""
    if (modules := evidence.cells.filter(IS_MODULE).select("cell_id", "chemistry", SERIES)).is_empty():
        return evidence
    taps = evidence.of(*AT_REST).join(modules, "cell_id").filter(is_tap("chemistry")).drop("chemistry", SERIES)

    def divided(rows: pl.DataFrame) -> pl.DataFrame:
        own = rows.join(taps, ["cell_id", "quantity", "column"], "anti", maintain_order="left")
        both = own.join(modules, "cell_id", "left", maintain_order="left")
        series = pl.when(IS_TAP).then(1).otherwise(pl.col(SERIES).fill_null(1))
        return both.with_columns(pl.col("value", "high") / series).select(rows.columns)

    as_logged = (observed(quantity, taps, column=TAP_NAME) for quantity in _OF_TAPS)
    parts = [evidence.observations.map(divided, *_VOLTAGES), *as_logged]
    return replace(evidence, observations=Observations.joined(parts), taps=taps)


def tap_by_tap(evidence: Evidence, judge: Callable[[Evidence], Iterable[pl.DataFrame]]) -> Iterator[pl.DataFrame]:
    """What `judge` finds of the tables' taps, were each a cell with its module's type and history."""
    if evidence.taps.is_empty():
        return
    taps = evidence.taps.with_columns(module="cell_id", tap=TAP_NAME, cell_id=pl.format("{} {}", "cell_id", TAP_NAME))
    ids = taps.select("cell_id", "module", "tap").unique()

    def for_each_tap(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.rename({"cell_id": "module"}).join(ids, "module").select(rows.columns)

    history = evidence.observations.only(*_OF_EVERY_TAP).map(for_each_tap) + evidence.observations.only(Quantity.ANSWER)
    cells = for_each_tap(evidence.cells).with_columns(pl.lit(1).alias(SERIES))
    for rows in filter(len, judge(Evidence(Observations.from_table(taps) + history, cells, evidence.limits))):
        text = pl.format("{}: {}", "tap", "text") if "question_id" in rows else "text"
        yield rows.join(ids, "cell_id").with_columns(cell_id="module", column="tap", text=text)


def unread_taps(evidence: Evidence) -> pl.DataFrame:
    """Doubts on the modules whose tables have some of their numbered taps, but not all."""
    series, numbered = pl.col(SERIES), evidence.typed(evidence.taps).filter(TAP_NUMBER.is_not_null())
    read = numbered.group_by("cell_id").agg(pl.max(SERIES, "file", "first_source"), taps=TAP_NUMBER.n_unique())
    text = pl.format("{} of the {} taps", series - pl.col("taps"), series)
    return asked_of_readings(read.filter(pl.col("taps") < series), Doubt.UNREAD_TAP, text, series)


def with_origin(rows: pl.DataFrame, evidence: Evidence) -> pl.DataFrame:
    """With the pack that each module came from, where a table names it."""
    entries = evidence.of(Quantity.DETAIL, Quantity.FIELD).drop_nulls("column")
    origins = entries.filter(column=origin_column(sorted(entries["column"].unique())) or "")
    return rows.join(origins.group_by("cell_id").agg(origin=pl.max("text")), "cell_id", "left")


def among_like_modules(rows: pl.DataFrame, alike: Iterable[str], fewest: int = 3) -> pl.DataFrame:
    """Rows with a `value` for the mean cell, and now the `usual` one, the `fullest`, and the `reach` of the scatter.

    `one_cell` is the value of a module's odd cell, if all its others are as usual. Too few modules have no `reach`.
    """
    value, usual, keys = pl.col("value"), pl.col("usual"), list(alike)
    rows = rows.with_columns(usual=value.quantile(0.5, "higher").over(keys))
    rows = rows.with_columns(fullest=value.quantile(_FULLEST_SHARE, "higher").over(keys))
    reach = pl.when(pl.col("cell_id").n_unique() >= fewest).then(_OUTLYING_DEVIATIONS * (value - usual).abs().median())
    return rows.with_columns(reach=reach.over(keys), one_cell=usual + pl.col(SERIES) * (value - usual))

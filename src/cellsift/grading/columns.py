"""The columns of cells.csv. docs/results.md explains each."""

import polars as pl

from cellsift.cells.columns import NOT_AVAILABLE
from cellsift.cells.observations import REUSE_UP_TO
from cellsift.core.flags import Flag, joined_flags
from cellsift.core.records import free_names
from cellsift.core.settings import Settings
from cellsift.grading.assess import Assessment
from cellsift.grading.figures import SMALL_CLASS, TEST_CURRENT, own_columns, worked_out
from cellsift.results.csv_json import rounded

_TEXT, _NUMBER = pl.String(), pl.Float64()
ALWAYS_WRITTEN = pl.Schema({
    "cell_id": _TEXT, "route": _TEXT, "grade": _TEXT, "soh_pct": _NUMBER, "soh_low_pct": _NUMBER,
    "soh_high_pct": _NUMBER, "capacity_ah": _NUMBER, "capacity_source": _TEXT, "class_id": pl.Int64(), "flags": _TEXT,
    "reason": _TEXT, "resistance_mohm": _NUMBER, "ocv_v": _NUMBER, "nominal_ah": _NUMBER, "chemistry": _TEXT,
    "soh_left_out_pct": _NUMBER, "capacity_low_ah": _NUMBER, "capacity_high_ah": _NUMBER,
    "cells_in_series": pl.Int64(), "risk_pct": _NUMBER,
})  # fmt: skip
_OF_THE_CELL = ("physical_cell", "batch", "cutoff_v", "rate_c")
_WRITTEN_LAST = ("test", "files")
_MEASURED_DIGITS = 5  # no tester is more exact


def as_written(assessment: Assessment) -> pl.DataFrame:
    """The table of cells: the columns that are always there, then those that hold anything, then the user's own."""
    cells, observations = assessment.cells, assessment.observations
    figures = pl.DataFrame([cells["cell_id"], *worked_out(observations, cells)])

    def figure(name: str, kind: pl.DataType = _NUMBER) -> pl.Expr:
        return pl.lit(figures[name]) if name in figures else pl.lit(None, kind).alias(name)

    limit_pct, loss = pl.col("reuse_limit_pct"), "self_discharge_mv_per_day"
    is_other_cell = (figure("physical_cell", _TEXT) != pl.col("cell_id")).any()
    known = {*cells.columns, *ALWAYS_WRITTEN, *_OF_THE_CELL, SMALL_CLASS, TEST_CURRENT}
    optional = cells.with_columns(
        pl.coalesce(loss, figure(loss)),
        physical_cell=pl.when(is_other_cell).then(figure("physical_cell", _TEXT).fill_null(pl.col("cell_id"))),
        batch=figure("batch", _TEXT),
        cutoff_v=figure("cutoff_v"),
        rate_c=figure("rate_c").fill_null(figure(TEST_CURRENT) / pl.col("nominal_ah")),
        tested_on=pl.col("tested_on").cast(pl.String),
        unchecked_estimate=pl.when("unchecked").then(pl.lit("yes")),
        reuse_limit_pct=pl.when((limit_pct != Settings().reuse_limit).any()).then(limit_pct),
    )
    provisos = ("unchecked_estimate", REUSE_UP_TO)
    optional = optional.select(
        "question_id", "notes", loss, *_OF_THE_CELL, "confirmed", "tested_on", *provisos, limit_pct
    )
    filled = [column for column in (*optional, *figures.drop(known, strict=False)) if column.count()]
    table = cells.with_columns(
        joined_flags({Flag.SMALL_CLASS: figure(SMALL_CLASS).is_not_null()}, [pl.col("flags")]),
        figure("class_id", pl.Int64()),
        files=figure("files", _TEXT).fill_null(pl.col("files")),
    )
    measures = rounded(pl.DataFrame([table["resistance_mohm"], table["ocv_v"], *filled]), _MEASURED_DIGITS)
    table = table.with_columns(measures).select(*ALWAYS_WRITTEN, *(column.name for column in filled), *_WRITTEN_LAST)

    own = {column.name: column for column in own_columns(observations, cells)}
    if name := next((name for name in own if name.lower() == "notes"), None):  # it gains all the cell's other notes
        table, own[name] = table.drop("notes", strict=False), cells["notes"].fill_null(own[name])
    if cells["unavailable"].count():
        # The finding and not only its column, whose blanks would say something else beside the cells of other tables.
        name = next((name for name in own if name.lower() == "availability"), "availability")
        found = f"{NOT_AVAILABLE}: " + cells["unavailable"]
        own[name] = found.fill_null(own[name]) if name in own else found
    names = free_names(list(own), {*table.columns, *optional.drop("notes").columns})
    return table.with_columns(column.alias(names[name]) for name, column in own.items())


def notes_of(table: pl.DataFrame) -> pl.Series:
    """The notes in such a table. Their column keeps the user's capitals."""
    name = next((name for name in table.columns if name.lower() == "notes"), None)
    return table[name].alias("notes") if name else pl.repeat(None, table.height, dtype=_TEXT, eager=True).alias("notes")

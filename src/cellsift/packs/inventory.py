"""The cells on offer for packs: tables with a capacity for each cell, routed if they have no route yet."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from cellsift.core.arrays import floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, free_names
from cellsift.core.settings import ReadOptions, Settings
from cellsift.core.wording import quoted, some
from cellsift.grading import routes as grading
from cellsift.io.discovery import HashedInput, Input, Inputs, as_inputs, find_inputs, hashed
from cellsift.io.provenance import SUMMARY, read_manifest
from cellsift.io.reading import read_cell_tables
from cellsift.packs.routing import routed
from cellsift.safety.condition import condition_of
from cellsift.safety.voltages import rest_voltages, voltage_columns

NUMBERS = (
    "capacity_ah", "capacity_low_ah", "capacity_high_ah", "resistance_mohm", "ocv_v", "soh_pct", "soh_low_pct",
    "soh_high_pct", "nominal_ah",
)  # fmt: skip
PLACE = ("pack", "series_position", "slot")
TEXTS = ("route", "grade", "capacity_source", "chemistry", "flags")
_RESULTS = ("cells.csv", "spares.csv")


@dataclass(frozen=True, eq=False)
class Stock:
    """`cells` has `cell_id`, `NUMBERS`, `TEXTS`, `source_file`, `model_sha256`, and whatever else the tables had."""

    cells: pl.DataFrame
    files: tuple[HashedInput, ...]
    warnings: tuple[str, ...]


def read_stock(inputs: Inputs, settings: Settings) -> Stock:
    """A result folder stands for its cells.csv or spares.csv."""
    paths = [
        next((Path(item.given, name) for name in _RESULTS if (item.path / name).is_file()), item)
        for item in as_inputs(inputs)
    ]
    frames, judged, files, warnings = [], [], [], []
    for entry in find_inputs(paths):
        try:
            tables = read_cell_tables(entry, settings.read)
            if not any({"capacity_ah", "soh_pct"} & set(table.known.columns) for table in tables):
                raise InputError(
                    "it has no column capacity_ah. Give the cells.csv that `screen` wrote, or add that column."
                )
            remarks = [text for table in tables for text in table.reading.warnings]
            judged += [_judged(table, settings.read, remarks).with_columns(file=pl.lit(entry.name)) for table in tables]
        except InputError as error:
            raise InputError(f"{entry.given}: {error}") from error
        frames += [_traced(table, entry) for table in tables]
        warnings += [f"{entry.name}: {text}." for text in remarks]
        files.append(hashed(entry))
    cells, notes = _completed(pl.concat(frames, how="diagonal_relaxed"), settings), pl.concat(judged)
    _check(cells.select("cell_id", "route", *NUMBERS).with_columns(notes.select("file", "line", "routed")))
    return Stock(routed(cells, notes, settings, warnings).sort("cell_id"), tuple(files), tuple(warnings))


def _traced(table: CellTable, entry: Input) -> pl.DataFrame:
    """The table with where it came from. A user's own `pack` or `reason` makes way for those of the plan."""
    frame = table.whole()
    taken = [*(() if set(PLACE) <= set(frame.columns) else PLACE), *(() if "route" in frame.columns else ("reason",))]
    frame = frame.rename(free_names(frame.columns, taken))
    origin = {"source_file": entry.name, "model_sha256": _model_behind(entry.path)}
    return frame.with_columns(
        pl.lit(value, pl.String).alias(name) for name, value in origin.items() if name not in frame
    )


def _judged(table: CellTable, options: ReadOptions, warnings: list[str]) -> pl.DataFrame:
    """What the safety flags go by, row for row. `screen` has already judged the dated voltages of a routed table."""
    rows, is_routed = table.whole(), "route" in table.known.columns
    voltages = rows.select(
        "cell_id", first_rest_v=nullable("", floats(rows, "ocv_v")), loss_mv_per_day=pl.lit(None, pl.Float64)
    )
    if not is_routed and voltage_columns(rows) not in ([], ["ocv_v"]):
        found = rest_voltages(rows, table.lines, options, warnings)
        voltages = rows.select("cell_id").join(found, "cell_id", "left", maintain_order="left")
    return condition_of(rows, warnings).with_columns(
        *voltages.select("first_rest_v", "loss_mv_per_day"), line=table.lines, routed=is_routed
    )


def _model_behind(path: Path) -> str | None:
    """The SHA-256 of the model file that made this table's estimates."""
    summary = read_manifest(path.with_name(SUMMARY))
    if not summary or path.stem != "cells" or not isinstance(summary.get("inputs"), list):
        return None
    entries = [entry for entry in (*summary["outputs"], *summary["inputs"]) if isinstance(entry, dict)]
    return next((str(entry.get("sha256")) for entry in entries if str(entry.get("file")).endswith(".cellsift")), None)


def _completed(cells: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    kinds = {**dict.fromkeys(NUMBERS, pl.Float64), **dict.fromkeys(TEXTS, pl.String)}
    cells = cells.with_columns(
        pl.lit(None, kind).alias(name) for name, kind in kinds.items() if name not in cells.columns
    )
    cells = cells.with_columns(
        pl.col("nominal_ah").fill_null(pl.lit(settings.nominal, pl.Float64)),
        pl.col("chemistry").fill_null(pl.lit(settings.read.chemistry, pl.String)),
        pl.col("route", "capacity_source").str.to_lowercase(),
        pl.col("grade").str.to_uppercase(),
    )
    per_point_ah = pl.coalesce(pl.col("capacity_ah") / pl.col("soh_pct"), pl.col("nominal_ah") / 100)
    pairs = (("capacity_ah", "soh_pct"), ("capacity_low_ah", "soh_low_pct"), ("capacity_high_ah", "soh_high_pct"))
    return cells.with_columns(
        column
        for size, soh in pairs
        for column in (
            pl.col(size).fill_null(pl.col(soh) * per_point_ah),
            pl.col(soh).fill_null((pl.col(size) / per_point_ah).round(6)),
        )
    )


def _check(cells: pl.DataFrame) -> None:
    def first(wrong: pl.Expr) -> dict[str, object] | None:
        found = cells.filter(wrong).sort("cell_id", "file", "line")
        return found.row(0, named=True) if found.height else None

    if row := first(pl.col("cell_id").is_duplicated()):
        places = some(
            f"{file} line {line}"
            for file, line in cells.filter(cell_id=row["cell_id"]).select("file", "line").sort(pl.all()).rows()
        )
        raise InputError(
            f"the id {quoted(row['cell_id'])} is a duplicate ({places}). A cell can be used once: "
            "remove a row. Change an id only if they are different cells."
        )
    wanted = ~pl.col("routed") | (pl.col("route") == "reuse")
    faults = (
        (
            ~pl.col("route").is_in(grading.ROUTES),
            f"has a route that is none of {', '.join(grading.ROUTES)}. Correct it.",
        ),
        (
            wanted & pl.col("capacity_ah").is_null(),
            "has a missing capacity. Fill it in, remove the row, or give --nominal if it has only an SOH.",
        ),
        (
            (pl.col("capacity_ah") < 0) | (wanted & (pl.col("capacity_ah") == 0)),
            "has a zero or negative capacity. Correct it.",
        ),
        (
            wanted & (pl.col("soh_pct") > 150),
            "has over 150% of its nominal capacity. Check whether one of them is in mAh.",
        ),
        (
            wanted & ~pl.col("capacity_ah").is_between("capacity_low_ah", "capacity_high_ah"),
            "has a capacity outside its own interval. If it was measured since, screen again with it as --reference.",
        ),
        (
            wanted & (pl.col("resistance_mohm") <= 0),
            "has a zero or negative resistance. Correct it, or leave the field empty.",
        ),
    )
    for wrong, words in faults:
        if row := first(wrong):
            raise InputError(f"{row['file']}, line {row['line']}: cell {row['cell_id']} {words}")

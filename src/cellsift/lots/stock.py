"""The cells on offer for packs: tables with a capacity for each cell, routed if they have no route yet."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from cellsift import grading
from cellsift.errors import InputError
from cellsift.lots.files import InputFile, Inputs, as_paths, find_files
from cellsift.lots.intake import damaged
from cellsift.provenance import SUMMARY, read_record, sha256_of
from cellsift.readers import read_cell_tables
from cellsift.records import floats
from cellsift.settings import Settings
from cellsift.wording import count, quoted, some

NUMBERS = (
    "capacity_ah",
    "capacity_low_ah",
    "capacity_high_ah",
    "resistance_mohm",
    "ocv_v",
    "soh_pct",
    "soh_low_pct",
    "soh_high_pct",
    "nominal_ah",
)
TEXTS = ("route", "grade", "capacity_source", "chemistry", "flags")
_RESULTS = ("cells.csv", "spares.csv")


@dataclass(frozen=True, eq=False)
class Stock:
    """`cells` has `cell_id`, `NUMBERS`, `TEXTS`, `source`, `model`, and whatever else the tables had."""

    cells: pl.DataFrame
    files: tuple[InputFile, ...]
    warnings: tuple[str, ...]


def read_stock(inputs: Inputs, settings: Settings) -> Stock:
    """A result folder stands for its cells.csv or spares.csv."""
    paths = [next((path / name for name in _RESULTS if (path / name).is_file()), path) for path in as_paths(inputs)]
    frames, files, warnings = [], [], []
    for entry in find_files(paths):
        try:
            tables = read_cell_tables(entry.path, settings.read)
            if not any({"capacity_ah", "soh_pct"} & set(table.known.columns) for table in tables):
                raise InputError(
                    "it has no column capacity_ah. Give the cells.csv that `screen` wrote, or add that column."
                )
        except InputError as error:
            raise InputError(f"{entry.given}: {error}") from error
        origin = {"source": pl.lit(entry.name), "model": pl.lit(_model_behind(entry.path), pl.String)}
        for table in tables:
            frame = table.whole().with_columns(
                _line=table.lines, _file=pl.lit(entry.name), _routed="route" in table.known.columns
            )
            frames.append(
                frame.with_columns(**{name: value for name, value in origin.items() if name not in frame.columns})
            )
            warnings += [f"{entry.name}: {text}." for text in table.reading.warnings]
        files.append(InputFile(entry, sha256_of(entry.path)))
    cells = _completed(pl.concat(frames, how="diagonal_relaxed"), settings, warnings)
    _check(cells)
    cells = _routed(cells, settings, warnings)
    return Stock(cells.drop("_line", "_file", "_routed").sort("cell_id"), tuple(files), tuple(warnings))


def _model_behind(path: Path) -> str | None:
    """The SHA-256 of the model file that made this table's estimates."""
    summary = read_record(path.with_name(SUMMARY))
    if not summary or path.stem != "cells" or not isinstance(summary.get("inputs"), list):
        return None
    entries = [entry for entry in (*summary["outputs"], *summary["inputs"]) if isinstance(entry, dict)]
    return next((str(entry.get("sha256")) for entry in entries if str(entry.get("file")).endswith(".cellsift")), None)


def _completed(cells: pl.DataFrame, settings: Settings, warnings: list[str]) -> pl.DataFrame:
    kinds = {
        **dict.fromkeys((*NUMBERS, "insulation_megaohm"), pl.Float64),
        **dict.fromkeys((*TEXTS, "damaged"), pl.String),
    }
    cells = cells.with_columns(
        pl.lit(None, kind).alias(name) for name, kind in kinds.items() if name not in cells.columns
    )
    cells = cells.with_columns(
        pl.col("nominal_ah").fill_null(pl.lit(settings.nominal, pl.Float64)),
        pl.col("chemistry").fill_null(pl.lit(settings.read.chemistry, pl.String)),
        pl.col("route", "capacity_source").str.to_lowercase(),
        pl.col("grade").str.to_uppercase(),
        _damaged=damaged(cells["damaged"], warnings),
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
        found = cells.filter(wrong).sort("cell_id", "_file", "_line")
        return found.row(0, named=True) if found.height else None

    if row := first(pl.col("cell_id").is_duplicated()):
        places = some(
            f"{file} line {line}"
            for file, line in cells.filter(cell_id=row["cell_id"]).select("_file", "_line").sort(pl.all()).rows()
        )
        raise InputError(
            f"the id {quoted(row['cell_id'])} is a duplicate ({places}). A cell can be used once: remove or "
            "rename a row."
        )
    wanted = ~pl.col("_routed") | (pl.col("route") == "reuse")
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
            wanted & (pl.col("resistance_mohm") <= 0),
            "has a zero or negative resistance. Correct it, or leave the field empty.",
        ),
    )
    for wrong, words in faults:
        if row := first(wrong):
            raise InputError(f"{row['_file']}, line {row['_line']}: cell {row['cell_id']} {words}")


def _routed(cells: pl.DataFrame, settings: Settings, warnings: list[str]) -> pl.DataFrame:
    """By the rules of `screen`, as far as the columns allow. A given route yields only to a safety flag."""
    fresh, high = ~pl.col("_routed"), np.zeros(cells.height, dtype=bool)
    for _, group in cells.with_row_index("_row").filter(fresh).group_by("chemistry", "nominal_ah"):
        if usual := grading.usual_resistance(floats(group, "resistance_mohm")):
            high[group["_row"].to_numpy()] = grading.high_resistance(
                floats(group, "resistance_mohm"), usual, settings.safety
            )
    raised = {
        "damaged": pl.col("_damaged"),
        "low-insulation": pl.col("insulation_megaohm") < settings.safety.insulation_megaohm,
        "over-discharged": grading.over_discharged(settings.safety),
        "high-resistance": pl.lit(pl.Series(high)),
    }
    source = pl.when(pl.col("capacity_low_ah").is_null()).then(pl.lit("measured")).otherwise(pl.lit("estimated"))
    cells = cells.with_columns(pl.col("capacity_source").fill_null(source), first_rest_v="ocv_v")
    cells = cells.with_columns(
        grading.joined_flags(
            {name: own & (fresh | (name == "damaged")) & ~grading.has_flag(name) for name, own in raised.items()},
            [pl.col("flags")],
        )
    )
    unsafe = grading.has_flag(*grading.SAFETY_FLAGS)
    # Without a nominal capacity the reuse limit cannot be applied, but the other rules can.
    unjudged = fresh & pl.col("soh_pct").is_null() & ~unsafe & ~grading.has_flag(grading.UNFAMILIAR)
    if number := cells.filter(unjudged).height:
        warnings.append(
            f"The reuse limit was not applied to {count(number, 'cell')} without a route and a nominal capacity. "
            "Give --nominal to apply it."
        )
    if (overruled := cells.filter(unsafe, route="reuse")).height:
        warnings.append(
            f"{some(overruled['cell_id'])}: routed to reuse, but damaged or with a safety flag, and so not used."
        )
    route = (
        pl.when(unjudged)
        .then(pl.lit("reuse"))
        .when(fresh | unsafe)
        .then(grading.route(settings.reuse_limit))
        .otherwise(pl.col("route").fill_null("retest"))
    )
    cells = cells.with_columns(route.alias("route"), pl.col("grade").fill_null(grading.grade(settings.grades)))
    return cells.drop(
        "first_rest_v", "_damaged", *(name for name in ("damaged", "insulation_megaohm") if not cells[name].count())
    )

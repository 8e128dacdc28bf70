"""The cells on offer for packs: tables with a capacity for each cell, checked for safety and routed."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.flags import SAFETY_FLAGS, has_flag, joined_flags
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, free_names
from cellsift.core.settings import Settings
from cellsift.grading.columns import CELLS
from cellsift.grading.routes import Route, assign_routes, letter_grade
from cellsift.io.discovery import HashedInput, Input, Inputs, as_inputs, find_inputs, hashed
from cellsift.io.provenance import SUMMARY, read_manifest
from cellsift.io.reading import read_cell_tables
from cellsift.lot.capacities import MAX_SOH_PCT
from cellsift.safety.checking import check_safety, evidence_in_table, typed_flags
from cellsift.safety.evidence import CellRows, CellsToCheck, TableRole

PLACE = ("pack", "series_position", "slot")
_SIZES = {"capacity_ah": "soh_pct", "capacity_low_ah": "soh_low_pct", "capacity_high_ah": "soh_high_pct"}
_COLUMNS = (
    *_SIZES,
    "resistance_mohm",
    "ocv_v",
    *_SIZES.values(),
    "nominal_ah",
    "route",
    "grade",
    "capacity_source",
    "chemistry",
    "flags",
)
_RESULT_FILES = ("cells.csv", "spares.csv")


@dataclass(frozen=True, eq=False)
class Inventory:
    """`cells` has the columns of cells.csv that planning needs, `source_file`, `model_sha256`, and any others."""

    cells: pl.DataFrame
    files: tuple[HashedInput, ...]
    warnings: tuple[Message, ...]


def read_inventory(inputs: Inputs, settings: Settings) -> Inventory:
    """The cells of all the tables. A result folder stands for its cells.csv or spares.csv."""
    named = (
        next((Path(item.given, name) for name in _RESULT_FILES if (item.path / name).is_file()), item)
        for item in as_inputs(inputs)
    )
    frames, evidence, origins, warnings = [], [], [], list[Message]()
    for item in (items := find_inputs(named)):
        try:
            tables = read_cell_tables(item, settings.read)
            if not any({"capacity_ah", "soh_pct"} & set(table.known.columns) for table in tables):
                remedy = "Give the cells.csv that `screen` wrote, or add that column"
                raise InputError("no-capacity-column", "it has no column capacity_ah", remedy)
            found = [warning for table in tables for warning in table.reading.warnings]
            for table in tables:
                role = TableRole.ROUTED if (routed := "route" in table.known.columns) else TableRole.INTAKE
                evidence.append(evidence_in_table(CellRows(table.whole(), table.lines, role, settings.read, found)))
                origins.append(pl.DataFrame({"line": table.lines, "file": item.name, "routed": routed}))
                frames.append(_with_source(table, item))
        except InputError as error:
            raise error.at(item.given) from error
        warnings += [warning.at(item.name) for warning in found]
    cells, origin = _completed(pl.concat(frames, how="diagonal_relaxed"), settings), pl.concat(origins)
    _refuse_faulty_rows(cells.select("cell_id", *_COLUMNS).hstack(origin))
    cells = _routed(cells, origin["routed"], pl.concat(evidence).with_columns(file=pl.lit("")), settings, warnings)
    return Inventory(cells.sort("cell_id"), tuple(map(hashed, items)), tuple(warnings))


def _with_source(table: CellTable, item: Input) -> pl.DataFrame:
    """The table with where it came from. A user's own `pack` or `reason` makes way for those of the plan."""
    frame = table.whole()
    taken = [*(() if set(PLACE) <= set(frame.columns) else PLACE), *(() if "route" in frame.columns else ("reason",))]
    frame = frame.rename(free_names(frame.columns, taken))
    source = {"source_file": item.name, "model_sha256": _model_sha256(item.path)}
    return frame.with_columns(pl.lit(text, pl.String).alias(name) for name, text in source.items() if name not in frame)


def _model_sha256(path: Path) -> str | None:
    """The checksum of the model file that made this table's estimates."""
    summary = read_manifest(path.with_name(SUMMARY))
    if not summary or path.stem != "cells" or not isinstance(summary.get("inputs"), list):
        return None
    entries = [entry for entry in (*summary["outputs"], *summary["inputs"]) if isinstance(entry, dict)]
    return next((str(entry.get("sha256")) for entry in entries if str(entry.get("file")).endswith(".cellsift")), None)


def _completed(cells: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The cells with every column that planning needs. Capacity and SOH each follow from the other."""
    cells = cells.with_columns(pl.lit(None, CELLS[name]).alias(name) for name in _COLUMNS if name not in cells.columns)
    source = pl.when(pl.coalesce("capacity_low_ah", "soh_low_pct").is_null()).then(pl.lit("measured"))
    cells = cells.with_columns(
        pl.col("nominal_ah").fill_null(pl.lit(settings.nominal, pl.Float64)),
        pl.col("chemistry").fill_null(pl.lit(settings.read.chemistry, pl.String)),
        pl.col("capacity_source").str.to_lowercase().fill_null(source.otherwise(pl.lit("estimated"))),
        pl.col("route").str.to_lowercase(),
        pl.col("grade").str.to_uppercase(),
        typed_flags(),
    )
    per_point_ah = pl.coalesce(pl.col("capacity_ah") / pl.col("soh_pct"), pl.col("nominal_ah") / 100)
    return cells.with_columns(
        *(pl.col(size).fill_null(pl.col(soh) * per_point_ah) for size, soh in _SIZES.items()),
        *(pl.col(soh).fill_null((pl.col(size) / per_point_ah).round(6)) for size, soh in _SIZES.items()),
    )


def _routed(
    cells: pl.DataFrame, routed: pl.Series, evidence: pl.DataFrame, settings: Settings, warnings: list[Message]
) -> pl.DataFrame:
    # Cells that were routed were compared with their own lots, whose resistance may have been measured in other ways.
    compared = cells.with_columns(resistance_mohm=pl.when(~routed).then("resistance_mohm"), resistance_test=None)
    raised = check_safety(evidence, CellsToCheck(compared, settings.safety)).raised
    flags = joined_flags({flag: pl.lit(cell) & ~has_flag(flag) for flag, cell in raised.items()}, [pl.col("flags")])
    cells = cells.with_columns(flags, route=pl.when(routed).then(pl.col("route").fill_null(Route.RETEST.value)))
    new_limit = "reuse_limit" in settings.model_fields_set
    route = assign_routes(cells, settings.reuse_limit, for_packs=True, new_limit=new_limit)["route"]
    if number := ((route == Route.REUSE) & cells["soh_pct"].is_null() & (~routed | new_limit)).sum():
        cause = "The reuse limit was not applied to {cells:#cell} without a nominal capacity"
        warnings.append(Message("no-nominal", cause, "Give {@nominal} to apply it", cells=number))
    if (overruled := cells.filter(has_flag(*SAFETY_FLAGS), route=Route.REUSE)).height:
        cause = "{cells:some}: routed to reuse, but with a safety flag ({flags:some}), and so not used"
        facts = {"cells": overruled["cell_id"], "flags": overruled["flags"].unique().sort()}
        warnings.append(
            Message("route-overruled", cause, "If `screen` had other limits, give the same {@config}", **facts)
        )
    return cells.with_columns(route, pl.col("grade").fill_null(letter_grade(settings.grades)))


def _refuse_faulty_rows(cells: pl.DataFrame) -> None:
    cells, capacity_ah = cells.sort("cell_id", "file", "line"), pl.col("capacity_ah")
    if (twice := cells.filter(pl.col("cell_id").is_duplicated())).height:
        places = (
            f"{file} line {line}" for file, line in twice.filter(cell_id=twice["cell_id"][0])["file", "line"].rows()
        )
        remedy = "A cell can be used once: remove a row. Change an id only if they are different cells"
        cause = "the id {cell_id:quoted} is a duplicate ({places:some})"
        raise InputError("duplicate-id", cause, remedy, cell_id=twice["cell_id"][0], places=places)
    wanted = ~pl.col("routed") | (pl.col("route") == Route.REUSE)
    faults = {
        (f"a route that is none of {', '.join(Route)}", "Correct it"): ~pl.col("route").is_in([*map(str, Route)]),
        ("a missing capacity", "Fill it in, remove the row, or give {@nominal} if it has only an SOH"): wanted
        & capacity_ah.is_null(),
        ("a zero or negative capacity", "Correct it"): (capacity_ah < 0) | (wanted & (capacity_ah == 0)),
        (f"over {MAX_SOH_PCT}% of its nominal capacity", "Check whether one of them is in mAh"): wanted
        & (pl.col("soh_pct") > MAX_SOH_PCT),
        (
            "a capacity outside its own interval",
            "If it was measured since, screen again with it as {@reference}",
        ): wanted & ~capacity_ah.is_between("capacity_low_ah", "capacity_high_ah"),
        ("a zero or negative resistance", "Correct it, or leave the field empty"): wanted
        & (pl.col("resistance_mohm") <= 0),
    }
    for (fault, remedy), wrong in faults.items():
        for row in cells.filter(wrong).select("file", "line", "cell_id").iter_rows(named=True):
            raise InputError(
                "unusable-cell", "{file}, line {line}: cell {cell_id} has {fault}", remedy, fault=fault, **row
            )

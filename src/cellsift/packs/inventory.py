"""The cells on offer for packs: tables with a capacity for each cell, checked for safety and routed."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag, joined_flags
from cellsift.core.messages import Message
from cellsift.core.records import free_names
from cellsift.core.settings import Settings
from cellsift.grading.columns import CELLS
from cellsift.grading.routes import UNCHECKED, Route, assign_routes, letter_grade
from cellsift.io.discovery import HashedInput, Inputs, as_inputs, find_inputs, hashed
from cellsift.io.loading import LoadedInputs
from cellsift.io.reading import read_cell_tables
from cellsift.lot.availability import NOT_AVAILABLE, unavailable
from cellsift.lot.intake import CARRIED_TABLE, load_intake
from cellsift.lot.matching import check_stray_hazards, matched
from cellsift.lot.reduction import evidence_of, facts_of, unused_of
from cellsift.lot.unused_columns import UNUSED, cell_rows, unused_column_warnings, unused_columns
from cellsift.packs.cells import UNCHECKED_ESTIMATE
from cellsift.packs.impossible_cells import without_impossible_values
from cellsift.packs.provenance import provenance_of
from cellsift.safety.cell_rows import TableRole
from cellsift.safety.checking import SafetyFindings, check_safety, evidence_in_table
from cellsift.safety.damage import typed_flags
from cellsift.safety.dated_voltages import DATED_VOLTAGES, storage_voltages
from cellsift.safety.evidence import CellsToCheck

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
    """The cells on offer.

    Attributes
    ----------
    cells
        The columns of cells.csv that planning needs, `source_file`, `model_sha256`, and the tables' other columns.
        `reason` says why a cell is in quarantine, or not available.
    checked
        For each safety flag, how many cells had the data for it, now or when they were screened.
    judged
        For each safety flag, the ids of the cells whose rows here had the data for it.
    voltages
        The dated storage voltages in the tables, as `DATED_VOLTAGES`.
    unused_columns
        The `file` and `column` of each column that nothing has used, now or then.
    """

    cells: pl.DataFrame
    checked: Counter[str]
    judged: Mapping[Flag, pl.Series]
    voltages: pl.DataFrame
    unused_columns: pl.DataFrame
    files: tuple[HashedInput, ...]
    warnings: tuple[Message, ...]


def read_inventory(
    inputs: Inputs, settings: Settings, intake: Inputs | None = None, *, intake_may_miss: bool = False
) -> Inventory:
    """The cells of all the tables. A result folder stands for its cells.csv or spares.csv.

    An intake that names none of these cells is refused, unless it may be for other tables (`intake_may_miss`).
    The caller then checks its unknown ids against all the tables.
    """
    named = (
        next((Path(item.given, name) for name in _RESULT_FILES if (item.path / name).is_file()), item)
        if item.frame is None
        else item
        for item in as_inputs(inputs)
    )
    noted = load_intake(as_inputs(intake, "intake"), settings.read, unavailable)
    items, warnings = find_inputs(named, besides=as_inputs(intake, "intake")), list(noted.warnings)
    frames, evidence, origins, unused, checked = [], [], [], [*unused_of(noted).select(*UNUSED).rows()], Counter[str]()
    voltages = [DATED_VOLTAGES.to_frame()]
    for item in items:
        earlier = provenance_of(item)
        try:
            tables = read_cell_tables(item, settings.read)
            if not any({"capacity_ah", "soh_pct"} & set(table.known.columns) for table in tables):
                remedy = "Give the cells.csv that `screen` wrote, or add that column"
                raise InputError("no-capacity-column", "it has no column capacity_ah", remedy)
            found = [warning for table in tables for warning in table.reading.warnings]
            for table in tables:
                rows = cell_rows([table], TableRole.PLANNED, settings.read, found)
                evidence.append(evidence_in_table(rows).with_columns(file=pl.lit(item.name)))
                lines = {"line": table.lines, "file": item.name, "routed": "route" in table.known.columns}
                bare = pl.lit(table.reading.open_unit, pl.String)
                origins.append(pl.DataFrame(lines).with_columns(unavailable(rows), bare_capacity=bare))
                frames.append(_with_source(rows.frame, item.name, earlier.model_sha256))
                known = {column.removeprefix("intake_") for column, _ in earlier.unused_columns}
                unused += [
                    (name, item.name) for name in unused_columns(rows) if name.removeprefix("intake_") not in known
                ]
                with suppress(InputError):  # a result may hold a cell's several readings in one field
                    voltages.append(storage_voltages(rows).drop_nulls("date"))
                checked += {flag: min(number, rows.frame.height) for flag, number in earlier.checked.items()}
                unused += [(name, file) for name, file in earlier.unused_columns if name not in rows.used]
        except InputError as error:
            raise error.at(item.given) from error
        warnings += [warning.at(item.name) for warning in found]
    cells, origin = _completed(pl.concat(frames, how="diagonal_relaxed"), settings), pl.concat(origins)
    if noted.files:
        if not intake_may_miss:
            matched(facts_of(noted), cells["cell_id"], "intake", warnings)
            check_stray_hazards(noted, cells, "intake", settings.safety, warnings)
        cells, origin = _with_intake(cells, origin, noted, settings)
    cells = _completed(without_impossible_values(cells, origin, warnings), settings)
    _refuse_faulty_rows(cells.select("cell_id", *_COLUMNS).hstack(origin))
    # Cells that were routed were compared with their own lots, whose resistance may have been measured in other ways.
    compared = cells.with_columns(
        resistance_mohm=pl.when(~origin["routed"]).then("resistance_mohm"), resistance_test=None
    )
    to_check = CellsToCheck(compared, settings.safety)
    safety = check_safety(pl.concat([*evidence, evidence_of(noted).join(cells, "cell_id", "semi")]), to_check)
    without_intake = check_safety(pl.concat(evidence), to_check) if noted.files else safety
    origin = origin.with_columns(unsafe_without_intake=without_intake.unsafe)
    cells = _routed(cells, origin, safety, settings, warnings).sort("cell_id")
    listed = pl.DataFrame(unused, UNUSED, orient="row").unique(maintain_order=True)
    checked |= {flag.value: number for flag, number in safety.checked.items()}
    files = (*map(hashed, items), *noted.files)
    return Inventory(
        cells, checked, safety.judged, pl.concat(voltages), listed, files, (*warnings, *unused_column_warnings(listed))
    )


def _with_source(frame: pl.DataFrame, file: str, model_sha256: str | None) -> pl.DataFrame:
    """The table with where it came from. A user's own `pack` or `reason` makes way for those of the plan."""
    taken = [*(() if set(PLACE) <= set(frame.columns) else PLACE), *(() if "route" in frame.columns else ("reason",))]
    frame = frame.rename(free_names(frame.columns, taken))
    if "reason" in frame and (unchecked := frame["reason"].cast(pl.String).str.contains(UNCHECKED)).any():
        frame = frame.with_columns(pl.when(unchecked).then(pl.lit("yes")).alias(UNCHECKED_ESTIMATE))
    source = {"source_file": file, "model_sha256": model_sha256, "reason": None}
    return frame.with_columns(pl.lit(text, pl.String).alias(name) for name, text in source.items() if name not in frame)


def _with_intake(
    cells: pl.DataFrame, origin: pl.DataFrame, intake: LoadedInputs, settings: Settings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The cells with the intake's columns and any cell type that they lack, and their origin with its availability."""
    facts = cells.select("cell_id").join(facts_of(intake), "cell_id", "left", maintain_order="left")
    carried = intake.tables[CARRIED_TABLE]
    cells = _completed(
        cells.with_columns(pl.col(name).fill_null(facts[name]) for name in ("nominal_ah", "chemistry")), settings
    )
    carried = carried.rename(free_names(carried.columns[1:], [*map(str.lower, cells.columns), *PLACE]))
    cells = cells.join(carried, "cell_id", "left", maintain_order="left")
    return cells, origin.with_columns(pl.col("unavailable").fill_null(facts["unavailable"]))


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
    cells: pl.DataFrame, origin: pl.DataFrame, safety: SafetyFindings, settings: Settings, warnings: list[Message]
) -> pl.DataFrame:
    routed, raised = origin["routed"], {flag: pl.lit(cell) & ~has_flag(flag) for flag, cell in safety.raised.items()}
    given = pl.when(routed).then(pl.col("route").fill_null(Route.RETEST.value))
    cells = cells.with_columns(joined_flags(raised, [pl.col("flags")]), route=given)
    new_limit = "reuse_limit" in settings.model_fields_set
    ruled = assign_routes(cells, settings.reuse_limit, causes=safety.causes, for_packs=True, new_limit=new_limit)
    route, was_held = ruled["route"], pl.col("route").eq_missing(Route.QUARANTINE) & pl.col("reason").is_not_null()
    reason = pl.coalesce(
        pl.when(pl.lit(route == Route.QUARANTINE) & ~was_held).then(ruled["reason"]),
        pl.when(route != Route.QUARANTINE).then(origin["unavailable"]),
        pl.when(~pl.col("reason").str.starts_with(NOT_AVAILABLE)).then("reason"),
    )
    if number := ((route == Route.REUSE) & cells["soh_pct"].is_null() & (~routed | new_limit)).sum():
        cause = "The reuse limit was not applied to {cells:#cell} without a nominal capacity"
        warnings.append(Message("no-nominal", cause, "Give {@nominal} to apply it", cells=number))
    if (overruled := cells.filter(has_flag(*SAFETY_FLAGS), route=Route.REUSE)).height:
        cause = "{cells:some}: routed to reuse, but with a safety flag ({flags:some}), and so not used"
        facts = {"cells": overruled["cell_id"], "flags": overruled["flags"].unique().sort()}
        judged_otherwise = (origin["unsafe_without_intake"] & (cells["route"] == Route.REUSE)).any()
        remedy = "If `screen` had other limits, give the same {@config}" if judged_otherwise else ""
        warnings.append(Message("route-overruled", cause, remedy, **facts))
    return cells.with_columns(route, pl.col("grade").fill_null(letter_grade(settings.grades)), reason=reason)


def _refuse_faulty_rows(cells: pl.DataFrame) -> None:
    cells, capacity_ah = cells.sort("cell_id", "file", "line"), pl.col("capacity_ah")
    if (twice := cells.filter(pl.col("cell_id").is_duplicated())).height:
        places = (
            f"{file} line {line}" for file, line in twice.filter(cell_id=twice["cell_id"][0])["file", "line"].rows()
        )
        remedy = "A cell can be used once: remove a row. Change an id only if they are different cells"
        cause = "the id {cell_id:quoted} is a duplicate ({places:some})"
        raise InputError("duplicate-id", cause, remedy, cell_id=twice["cell_id"][0], places=places)
    wanted = (~pl.col("routed") | (pl.col("route") == Route.REUSE)) & pl.col("unavailable").is_null()
    wanted &= ~has_flag(Flag.IMPOSSIBLE_CAPACITY)
    faults = {
        (f"a route that is none of {', '.join(Route)}", "Correct it"): ~pl.col("route").is_in([*map(str, Route)]),
        ("a missing capacity", "Fill it in, remove the row, or give {@nominal} if it has only an SOH"): wanted
        & capacity_ah.is_null(),
        ("a zero or negative capacity", "Correct it"): (capacity_ah < 0) | (wanted & (capacity_ah == 0)),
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

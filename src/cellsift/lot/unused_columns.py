"""Account for every column of a table of cells: it is used, or it is listed as not used."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from cellsift.core.messages import Message
from cellsift.core.records import CellTable
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count, quoted
from cellsift.lot.carried import origin_column
from cellsift.lot.facts import FACTS
from cellsift.lot.price_columns import holds_only_amounts, price_column
from cellsift.safety.cell_rows import CellRows, TableRole

UNUSED = pl.Schema({"column": pl.String(), "file": pl.String()})
_FACTS = set(FACTS) - {"flags", "route"}  # these two are left to the safety checks
_IDENTITY = {"cell_id", "nominal_ah", "chemistry", "physical_cell"}
_OF_FAST_TESTS = {
    "soc_pct", "pulse_width_s", "rest_s", "pulse_currents_a", "cut_pulses", "corrected_voltage_v", "current_a",
    "duration_s", "delta_t_s", "test", "file",
}  # fmt: skip
_INTERVAL = {"capacity_source", "capacity_low_ah", "capacity_high_ah", "soh_low_pct", "soh_high_pct"}
# What cellsift writes into cells.csv and spares.csv besides. It is nobody's note, so it is not searched or listed.
OF_RESULTS = {
    "route", "grade", "reason", "class_id", "soh_left_out_pct", "test", "files", "source_file", "model_sha256", "pack",
    "unchecked_estimate", "pack_serial",
    "series_position", "slot", "window_charge_ah", "relative_charge", "corrected_voltage_v", "position",
    "soc_start_pct", "relative_capacity", "self_discharge_mv_per_day", "offset_mv", "drift_mv_per_day",
    "relative_resistance",
}  # fmt: skip
_USED_BY_ROLE = {
    TableRole.INTAKE: _IDENTITY,
    TableRole.MEASUREMENTS: {*_FACTS, "capacity_source"},
    TableRole.PLANNED: {*_IDENTITY, *_INTERVAL, "capacity_ah", "soh_pct", "resistance_mohm", "ocv_v", "route"},
}


def cell_rows(
    tables: Sequence[CellTable],
    role: TableRole,
    options: ReadOptions,
    warnings: list[Message],
    *,
    has_test: bool = False,
) -> CellRows:
    """The tables as one, for the safety checks. The columns that cellsift reads in this role are taken already."""
    frame = pl.concat([table.whole() for table in tables], how="diagonal_relaxed")
    taken = set(_USED_BY_ROLE[role])
    if has_test:
        taken |= _OF_FAST_TESTS | {name for name in frame.columns if re.fullmatch(r"u\d+_v", name)}
    if is_result := {"route", "capacity_source"} <= set(frame.columns):
        taken |= {*_FACTS, *_INTERVAL, *OF_RESULTS}
    headers = {
        name: re.sub(r" \[\S+\]$", "", header) for table in tables for name, header in table.reading.columns.items()
    }
    lines = np.concatenate([table.lines for table in tables])
    used = {
        origin_column(frame.columns) or "origin",
        *["grade"] * (role is TableRole.PLANNED),
    }  # and still searched for hazards
    return CellRows(frame, lines, headers, role, is_result, options, warnings, frozenset(taken), used)


def unused_columns(rows: CellRows) -> list[str]:
    """The headers of the columns that nothing has used, once the checks have run."""
    if (price := price_column(rows)) and holds_only_amounts(rows.frame[price]):
        rows.used.add(price)  # by `economics`
    unused = (name for name in rows.frame.columns if name not in rows.taken | rows.used)
    return [rows.header(name) for name in unused if rows.meaning(name) != "ignore"]


def unused_with_notes(rows: CellRows) -> pl.DataFrame:
    """Each unused `column`, with the `notes` in it that were not understood."""
    unused = [(header, rows.unread.get(header)) for header in unused_columns(rows)]
    return pl.DataFrame(unused, {"column": pl.String, "notes": pl.String}, orient="row")


def unused_column_warnings(unused: pl.DataFrame) -> Iterator[Message]:
    """From `file`, `column` and any `notes`: a warning that names them all, once for all files that have the same."""
    quotes = pl.coalesce(pl.selectors.by_name("notes", require_all=False), pl.lit(None, pl.String))
    by_file = unused.with_columns(notes=quotes).group_by("file", maintain_order=True)
    alike = by_file.agg("column", pl.col("notes").drop_nulls().first()).group_by("column", maintain_order=True)
    alike_files = alike.agg("file", pl.col("notes").drop_nulls().unique(maintain_order=True))
    for columns, files, notes in alike_files.iter_rows():
        place = files[0] + f" (likewise in {count(len(files) - 1, 'more file')})" * (len(files) > 1)
        cause = "{number:#column still needs/columns still need} reading: {columns}. "
        cause += "Not understood: {notes:some}. " * bool(notes)
        cause += "Notes there were only searched for words of hazard, and nothing else was used"
        remedy = 'Read them yourself. If a column does not matter, set it to "ignore" with {@read.meanings}'
        listed = ", ".join(map(quoted, columns))
        yield Message("unused-columns", cause, remedy, place=place, number=len(columns), columns=listed, notes=notes)

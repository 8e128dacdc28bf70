"""Results as the input of a later job: the observations behind a table of cells, lot by lot.

A result folder holds them in `RECORD_FILE`. A table that was edited, or is of another origin, is read for what it says.
"""

import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import polars as pl

from cellsift.cells.observations import (
    ESTIMATES,
    LOT,
    PEER,
    SCREENING,
    Observations,
    Quantity,
    observed,
    settings_observed,
)
from cellsift.cells.plausibility import in_known_units
from cellsift.cells.questions import Doubt
from cellsift.cells.tables import as_listed, read_tables
from cellsift.cells.types import cell_types, type_warnings
from cellsift.core.errors import InputError
from cellsift.core.large_tables import SLICE_ROWS
from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions, Settings, checked
from cellsift.grading.taken_out import TAKEN_OUT_FILE, read_taken_out
from cellsift.io.discovery import Input, Inputs, as_inputs, file_input, find_inputs
from cellsift.io.provenance import EARLIER_MODEL_FILE, FORMAT_VERSION, SUMMARY, has_later_format, unedited
from cellsift.io.tables.delimited import without_formula_guard
from cellsift.results.summary import StoredSummary, stored_summary

RECORD_FILE = "observations.parquet"
CELLS_FILE, SPARES_FILE, ASSIGNMENTS_FILE = "cells.csv", "spares.csv", "assignments.csv"
WORKBOOK_FILE = "cells.xlsx"
_TABLES = tuple(Path(name).stem for name in (CELLS_FILE, SPARES_FILE, ASSIGNMENTS_FILE))
_SIZES = (Quantity.CAPACITY, Quantity.BARE_CAPACITY, *ESTIMATES)


@dataclass(frozen=True, eq=False)
class OfferedLot:
    """The observations of some cells that belong together. Those that are only `PEER` are not on offer."""

    observations: Observations
    items: tuple[Input, ...]
    summary: StoredSummary | None = None
    from_record: bool = False  # and not from what the tables say
    taken_out: Input | None = None  # the list that later repairs have left in its folder, which counts too

    def with_found(self, found: Observations) -> Self:
        own = found.about(self.observations.cell_ids()).entered(self.observations.last_source())
        return replace(self, observations=self.observations + own)

    @property
    def model_sha256(self) -> str | None:
        """Of the model file that made a screening's estimates."""
        if self.summary is None or self.summary.command != "screen":
            return None
        files = (*(entry for entry in self.summary.outputs if entry.file != EARLIER_MODEL_FILE), *self.summary.inputs)
        return next((entry.sha256 for entry in files if entry.file.endswith(".cellsift")), None)


def record_table(lots: Iterable[Observations]) -> pl.DataFrame:
    """The observations of several lots as one table."""
    return pl.concat(lot.table().with_columns(lot=pl.lit(number, pl.Int32)) for number, lot in enumerate(lots))


def write_record(record: pl.DataFrame, file: io.BufferedIOBase) -> None:
    record.with_columns(pl.col("quantity").cast(pl.Categorical)).write_parquet(file, statistics=False)  # type: ignore[arg-type]


def write_lot(lot: Observations, file: io.BufferedIOBase) -> None:
    """The record of one lot, in slices: as one table, a large lot's constant columns take more room than all else."""
    parts = (lot.of(quantity) for quantity in Quantity if lot.has(quantity))
    slices = pl.concat(part.lazy() for rows in parts for part in rows.iter_slices(SLICE_ROWS))
    slices = slices.with_columns(pl.col("quantity").cast(pl.String), lot=pl.lit(0, pl.Int32))
    slices.sink_parquet(file, statistics=False)  # type: ignore[call-overload]


def tables_of(inputs: Inputs, besides: Sequence[Input] = ()) -> list[Input]:
    """The files and frames. A result folder stands for its cells.csv or spares.csv."""
    named = (
        next((Path(item.given, name) for name in (CELLS_FILE, SPARES_FILE) if (item.path / name).is_file()), item)
        if item.frame is None
        else item
        for item in as_inputs(inputs)
    )
    return find_inputs(named, besides=besides)


def summary_with(item: Input) -> StoredSummary | None:
    """The summary of the result that this table belongs to, if any."""
    if item.frame is not None or item.path.stem not in _TABLES:
        return None if item.summary is None else StoredSummary.model_validate(item.summary)
    return stored_summary(item.path.parent)


def _as_written(folder: Path, summary: StoredSummary, names: Collection[str]) -> set[str]:
    return unedited(folder, {"outputs": [dict(entry) for entry in summary.outputs if entry.file in names]})


def recorded_lots(folder: Path, summary: StoredSummary) -> list[Observations]:
    """The record of a result, whatever was typed into its tables since. Format 1 has none."""
    if has_later_format(dict(summary)) or not _as_written(folder, summary, [RECORD_FILE]):
        return []
    return [*map(Observations.from_table, pl.read_parquet(folder / RECORD_FILE, glob=False).partition_by("lot"))]


def edited_tables(folder: Path, summary: StoredSummary) -> list[Path]:
    """Those of a screening's two tables of cells that are no longer as it wrote them."""
    names = {entry.file for entry in summary.outputs} & {CELLS_FILE, WORKBOOK_FILE}
    return [folder / name for name in sorted(names - _as_written(folder, summary, names)) if (folder / name).is_file()]


def refuse_unread_edits(items: Iterable[Input]) -> None:
    """A screening's cells stand in two tables, and what was typed into one must not be lost by giving the other."""
    for item in items:
        summary = summary_with(item) if item.frame is None else None
        for path in edited_tables(item.path.parent, summary) if summary else ():
            if path.name != item.path.name:
                cause = "it was changed after `screen` wrote it, and {other} does not have those changes"
                remedy = "To have them count, give this file itself. Otherwise move it out of the folder"
                raise InputError("edit-not-read", cause, remedy, place=path, other=item.path.name)


def read_lots(items: Sequence[Input], settings: Settings, warnings: list[Message]) -> list[OfferedLot]:
    """Each result is a lot, or the several that it was made from. All other tables together are one."""
    results: dict[object, list[Input]] = {}
    for item in items:
        origin = None if summary_with(item) is None else item.name if item.frame is not None else item.path.parent
        results.setdefault(origin, []).append(item)
    lots = [_with_taken_out(lot) for tables in results.values() for lot in _lots_of(tables, settings, warnings)]
    if not any(lot.observations.has(*_SIZES, Quantity.TEST, Quantity.SETTINGS) for lot in lots):
        remedy = "Give the cells.csv that `screen` wrote, or add that column"
        raise InputError("no-capacity-column", "it has no column capacity_ah", remedy, place=items[0].given)
    return lots


def _with_taken_out(lot: OfferedLot) -> OfferedLot:
    if lot.summary and lot.items[0].frame is None and (path := lot.items[0].path.with_name(TAKEN_OUT_FILE)).is_file():
        return replace(lot.with_found(read_taken_out(path.parent)), taken_out=file_input(path))
    return lot


def _lots_of(items: Sequence[Input], settings: Settings, warnings: list[Message]) -> Iterator[OfferedLot]:
    summary, folder = summary_with(items[0]), items[0].path.parent
    if summary and (not isinstance(summary.format_version, int) or summary.format_version > FORMAT_VERSION):
        summary = None  # a later release's table is read for what it says
    record, intact = items[0].record, True
    if summary and items[0].frame is None:
        wanted = {RECORD_FILE, *(item.path.name for item in items)}
        kept = _as_written(folder, summary, wanted)
        record = pl.read_parquet(folder / RECORD_FILE, glob=False) if RECORD_FILE in kept else None
        intact = kept == wanted
    if record is not None and intact:
        code = pl.col("code")
        if summary and summary.command != "screen":  # only the cells in the tables are on offer
            on_offer = pl.col("cell_id").is_in(_ids_in(items, summary).implode())
            code = pl.when(on_offer).then(code).otherwise(pl.lit(PEER))
        for lot in map(Observations.from_table, record.partition_by("lot")):
            lot = lot.map(lambda rows: rows.with_columns(code=code), Quantity.LISTED)
            yield OfferedLot(lot, tuple(items), summary, from_record=True)
        return
    stated = _as_stated(items, summary, settings, warnings)
    if record is not None:  # an answer holds for its question, wherever that is asked
        answers = record.filter(pl.col("quantity").cast(pl.String) == Quantity.ANSWER)
        stated += Observations.from_table(answers).entered(1)
    yield OfferedLot(stated, tuple(items), summary)


def _ids_in(items: Sequence[Input], summary: StoredSummary) -> pl.Series:
    if items[0].frame is not None:
        return items[0].frame["cell_id"]
    filled = [item for item in items if item.path.name != SPARES_FILE or summary.counts.get("spares")]
    return read_tables(filled, ReadOptions(), []).of(Quantity.MENTIONED)["cell_id"]


def _as_stated(
    items: Sequence[Input], summary: StoredSummary | None, given: Settings, warnings: list[Message]
) -> Observations:
    """The tables' own words, with the settings, the date and the checks of any summary."""
    stored = checked(Settings, summary.settings, items[0].path.with_name(SUMMARY)) if summary else Settings()
    options = given.read.model_copy(update={"meanings": stored.read.meanings | given.read.meanings})
    found = as_listed(read_tables(items, options, warnings))
    sizes = found.of(*_SIZES).select("cell_id", "measured_at", "file").sort("cell_id", "file")
    if (twice := sizes.filter(sizes.drop("file").is_duplicated())).height:
        raise duplicate_error(twice["cell_id"][0], twice.filter(cell_id=twice["cell_id"][0])["file"])
    cells = found.cell_ids().to_frame()
    # A screening has sent a cell without an SOH to retest. Only a plan takes a bare capacity.
    screened = summary.command == "screen" if summary else found.of(Quantity.ROUTED).filter(column=SCREENING).height
    if summary or screened:
        found += settings_observed(stored, SCREENING if screened else None)
    if summary:
        if not found.has(Quantity.LIMIT):
            found += observed(Quantity.LIMIT, cells, value=stored.reuse_limit)
        # Only a check of all its cells is known to hold for each.
        for flag, check in summary.safety_checks.items():
            of_all = check.checked >= summary.counts.get("cells", 1)
            found += observed(Quantity.CHECKED, cells if of_all else cells.clear(), code=flag)
        lifted = pl.DataFrame(map(dict, summary.quarantine_lifted), {"cell_id": pl.String, "reason": pl.String})
        lifted = lifted.with_columns(without_formula_guard(lifted["cell_id"])).join(cells, "cell_id")
        was = pl.concat_str(pl.lit("it was in quarantine before"), "reason", separator=": ", ignore_nulls=True)
        found += observed(Quantity.DOUBT, lifted, code=Doubt.HELD_BEFORE.value, text=was)
    return found.entered(1, summary.created if summary else None)


def duplicate_error(cell_id: str, files: Iterable[str]) -> InputError:
    remedy = "A cell can be used once: remove a row, or date each. Change an id only if they are different cells"
    cause = "the id {cell_id:quoted} is a duplicate ({places:some})"
    return InputError("duplicate-id", cause, remedy, cell_id=cell_id, places=list(dict.fromkeys(files)))


def with_later(lot: OfferedLot, later: Observations, settings: Settings, warnings: list[Message]) -> OfferedLot:
    """The lot with a further source, and with the settings that the user gives now."""
    source = lot.observations.last_source() + 1
    found = lot.observations + (later + settings_observed(settings, LOT)).entered(source)
    types = cell_types(found, settings, found.cell_ids())
    warnings += type_warnings(found, settings, types)
    return replace(lot, observations=in_known_units(found, types, warnings))

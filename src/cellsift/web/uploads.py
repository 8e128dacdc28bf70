"""What an upload holds, judged at once so that the user sees it."""

from pathlib import Path
from typing import Any

import polars as pl

import cellsift
from cellsift.api.simulate import LOGS
from cellsift.core.errors import InputError
from cellsift.core.flags import joined_flags
from cellsift.core.messages import worded
from cellsift.core.settings import ReadOptions, Safety
from cellsift.io.cache import cache_file
from cellsift.io.discovery import file_input, is_system_file
from cellsift.io.file_groups import reduce_files
from cellsift.io.pasted import with_capacity_header
from cellsift.io.reading import read_cell_tables
from cellsift.io.writing.csv_json import csv_bytes
from cellsift.lot.facts import facts_in_table
from cellsift.lot.reduction import EVIDENCE_TABLE, reduce_records, reduce_table, tests_in
from cellsift.safety.checking import check_safety
from cellsift.safety.evidence import CellsToCheck
from cellsift.web.wording import web_field
from cellsift.workspace.lot_files import note_files
from cellsift.workspace.lots import create_lot, set_settings
from cellsift.workspace.store import Store
from cellsift.workspace.typed_capacities import set_capacities


def recognised(path: Path, name: str, options: ReadOptions) -> tuple[str, str | None, str | None]:
    """The name, what the file holds, and otherwise why it is skipped."""
    if any(map(is_system_file, Path(name).parts)):
        return name, "hidden or system files, passed over", None
    ((_, reduced),) = reduce_files([file_input(path, name)], reduce_records, options, cache_file())
    if reduced.problem:
        return name, None, worded(reduced.problem, web_field)
    return name, " and ".join(f"{test} tests" for test in tests_in(reduced.tables)) or "capacities or voltages", None


def capacities_in(
    path: Path, options: ReadOptions, limits: Safety
) -> tuple[list[tuple[str, float | None, float | None]], dict[str, dict[str, Any]]]:
    """Capacities, and what else is said of each cell. Two columns pasted from a spreadsheet may lack their header."""
    tables = read_cell_tables(with_capacity_header(file_input(path), options), options)
    facts = pl.concat(map(facts_in_table, tables))
    rows = (
        facts.select("cell_id", "capacity_ah", "soh_pct")
        .filter(pl.any_horizontal(pl.col(pl.Float64).is_not_null()))
        .unique(maintain_order=True)
    )
    if rows.is_empty():
        raise InputError(
            "no-capacity", "no capacity was found", "Give two columns: the cell's id, and its capacity in Ah"
        )
    if (twice := rows.filter(pl.col("cell_id").is_duplicated())).height:
        raise InputError(
            "several-capacities", "cell {cell_id} is given two capacities", "Remove one", cell_id=twice["cell_id"][0]
        )
    # Every other column is kept, so that the library judges it when the lot is screened.
    others = [row for table in tables for row in table.whole().drop("capacity_ah", "soh_pct", strict=False).to_dicts()]
    evidence = pl.concat(pl.DataFrame(reduce_table(table, options, [])[EVIDENCE_TABLE][0]) for table in tables)
    # Only one row of a cell is kept, so the faults that any of its rows show are written out.
    repeated = facts.filter(pl.col("cell_id").is_duplicated()).unique("cell_id").with_columns(resistance_test=None)
    evidence = evidence.join(repeated, "cell_id", "semi").with_columns(file=pl.lit(path.name))
    worst = repeated.select("cell_id", joined_flags(check_safety(evidence, CellsToCheck(repeated, limits)).raised))
    notes: dict[str, dict[str, Any]] = {}
    for row in (*others, *worst.to_dicts()):
        if noted := {name: value for name, value in row.items() if value is not None and name != "cell_id"}:
            notes.setdefault(row["cell_id"], {}).update(noted)
    return rows.rows(), notes


def demo_lot(store: Store) -> int:
    simulation = cellsift.simulate("pulse", cells=120)
    first, sizes = simulation.reference.row(0, named=True), simulation.reference.select("cell_id", "capacity_ah")
    with store.writing() as database:
        lot = create_lot(store, database, "Demo (simulated)", simulated=True)
        store.of(lot, "files", LOGS).mkdir(parents=True)
        for name, log in simulation.logs.items():
            store.of(lot, "files", LOGS, name).write_bytes(csv_bytes(log()))
        note_files(database, lot, ((f"{LOGS}/{name}", "pulse tests", None) for name in simulation.logs))
        set_settings(database, lot, {"nominal": f"{first['nominal_ah']:g}Ah", "chemistry": first["chemistry"]})
        set_capacities(database, lot, ((cell_id, size_ah, None) for cell_id, size_ah in sizes.rows()))
    return lot

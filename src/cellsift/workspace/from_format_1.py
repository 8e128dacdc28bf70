"""Fill the stock from a workspace of format 1, which kept results and plans only as files."""

from contextlib import suppress

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.settings import Settings
from cellsift.io.discovery import file_input
from cellsift.io.provenance import SUMMARY, read_manifest
from cellsift.packs.inventory import PLACE, read_inventory
from cellsift.packs.layout import PackLayout
from cellsift.workspace.adding import add_results, rows_of
from cellsift.workspace.flags import MARKED
from cellsift.workspace.history import Kind, NewEntry, Stamp, histories
from cellsift.workspace.knowledge import Knowledge
from cellsift.workspace.lots import LotRow, all_lots, free_name, mark_changed, set_problem
from cellsift.workspace.packs import create_packs
from cellsift.workspace.present import enter
from cellsift.workspace.results import read_results
from cellsift.workspace.screenings import limits_in
from cellsift.workspace.store import Database, Store

_SOURCE = "workspace of format 1"


def fill_stock(store: Store, database: Database) -> None:
    """No file is changed. Format 1 kept no operator, and no date but the lot's, which its entries get."""
    for lot in all_lots(database):  # the newest first, so that the oldest of one name keeps it
        if (
            len(database.execute("SELECT 1 FROM lots WHERE name = ? COLLATE NOCASE", (lot.name.strip(),)).fetchall())
            > 1
            or lot.name != lot.name.strip()
        ):
            database.execute(
                "UPDATE lots SET name = ? WHERE id = ?", (free_name(database, lot.name.strip() or "Lot"), lot.id)
            )
    for lot in reversed(all_lots(database)):
        stamp = Stamp(lot.created, None, _SOURCE)
        for part, take_over in (("results", _results), ("packs", _plan)):
            try:
                take_over(store, database, lot, stamp) if store.of(lot.id, part).is_dir() else None
            except InputError as error:
                set_problem(database, lot.id, f"Its {part} could not be taken over: {error.message.code}.")
                mark_changed(database, lot.id)
        _typed(database, lot, stamp)


def _results(store: Store, database: Database, lot: LotRow, stamp: Stamp) -> None:
    add_results(database, lot, read_results(file_input(store.of(lot.id, "results"))), stamp, whole_lot=True)


def _plan(store: Store, database: Database, lot: LotRow, stamp: Stamp) -> None:
    """Its packs become planned ones. Whether they were built was not kept, and either way their cells are not free."""
    settings = Settings()
    with suppress(ValueError, AttributeError):  # the places matter more than the limits
        settings = limits_in(read_manifest(store.of(lot.id, "packs", SUMMARY)) or {})
    cells = read_inventory(file_input(store.of(lot.id, "packs", "assignments.csv")), settings).cells
    places = cells.select(
        "cell_id", pl.selectors.by_name(PLACE, require_all=False).cast(pl.Int64, strict=False)
    ).drop_nulls()
    if places.width <= len(PLACE) or places.is_empty() or places.select(PLACE).is_duplicated().any():
        raise InputError("edited-plan", "it no longer fills each place once")
    layout = PackLayout(*places.select(pl.max("series_position", "slot")).row(0))
    if places.height != places["pack"].n_unique() * layout.cell_count:
        raise InputError("edited-plan", "it no longer fills each place once")
    rows = _with_rows(database, lot, places["cell_id"].to_list())
    create_packs(
        store, database, places.with_columns(id=pl.col("cell_id").replace_strict(rows)), layout, settings, stamp
    )


def _typed(database: Database, lot: LotRow, stamp: Stamp) -> None:
    """Damage marks move into the history. Capacities stay the lot's references, and count at once if they are new."""
    typed = database.execute("SELECT * FROM typed WHERE lot = ?", (lot.id,)).fetchall()
    unscreened = not rows_of(database, lot.id)
    sized = [row for row in typed if row["capacity_ah"] is not None or row["soh_pct"] is not None]
    marked = [row["cell_id"] for row in typed if row["damaged"]]
    rows = _with_rows(database, lot, [*marked, *(row["cell_id"] for row in sized if unscreened)])
    known, entries = histories(database, rows.values()), []
    for row in (row for row in sized if row["cell_id"] in rows):
        size = "soh_pct" if row["capacity_ah"] is None else "capacity_ah"
        if Knowledge.of(known[rows[row["cell_id"]]]).row.get(size) != row[size] and lot.screened != lot.revision:
            entries.append(NewEntry(rows[row["cell_id"]], Kind.CAPACITY, {size: row[size], "whole_lot": True}, stamp))
    flag = {"flag": Flag.DAMAGED.value, "cause": MARKED}
    enter(database, entries + [NewEntry(rows[cell_id], Kind.FLAGGED, flag, stamp) for cell_id in marked])
    database.execute("UPDATE typed SET damaged = NULL WHERE lot = ?", (lot.id,))


def _with_rows(database: Database, lot: LotRow, cell_ids: list[str]) -> dict[str, int]:
    database.executemany("INSERT OR IGNORE INTO cells (lot, cell_id) VALUES (?, ?)", ((lot.id, i) for i in cell_ids))
    return rows_of(database, lot.id)

"""Fill the stock from a workspace of format 1, which kept results and plans only as files."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import polars as pl

from cellsift.cells.observations import Quantity
from cellsift.core.errors import CellsiftError, InputError
from cellsift.core.flags import Flag
from cellsift.core.settings import ReadOptions, Settings
from cellsift.core.wording import some
from cellsift.io.discovery import file_input
from cellsift.io.reading import read_cell_tables
from cellsift.packs.cells import PLACE, PackLayout
from cellsift.results.summary import stored_summary
from cellsift.safety.checking import MARK
from cellsift.stock.adding import add_screening, read_results, with_rows
from cellsift.stock.cells import ROW, cell_table, cells_numbered
from cellsift.stock.changes import Change, set_cell_status
from cellsift.stock.from_format_2 import typed_references
from cellsift.stock.history import CellStatus, EntryKind, SignOff, today
from cellsift.stock.lots import LotRow, all_lots, free_name, mark_changed
from cellsift.stock.packs import create_packs
from cellsift.stock.present import refresh
from cellsift.stock.sources import Kind
from cellsift.stock.store import AMONG, Database, Store

_SOURCE = "workspace of format 1"
_UNREADABLE = (CellsiftError, LookupError, TypeError, ValueError, AttributeError)  # an edited file may hold anything
_NO_RESULTS = "Its results could not be read. Screen it again."
_NO_PLAN = "Its plan could not be read, so the cells that may be in it are reserved. Set the free ones to in-stock."


def fill_stock(database: Database) -> None:
    """No file is changed. Format 1 kept no operator, and no date but the lot's, which its entries get."""
    store = database.store
    for lot in all_lots(database):  # the newest first, so that the oldest of one name keeps it
        database.update("lots", lot.id, name="")
        database.update("lots", lot.id, name=free_name(database, " ".join(lot.name.split()) or "Lot"))
    for lot in reversed(all_lots(database)):
        sign_off, problems = SignOff(lot.created, None, _SOURCE), list[str]()
        if lot.screened is not None or any(store.of(lot.id, "results").glob("*.csv")):
            with _or_else(database, problems, _NO_RESULTS):
                results = read_results(file_input(store.of(lot.id, "results")))
                with_rows(database, lot.id, results.observations.cell_ids())
                database.execute("UPDATE cells SET taken_for_new = 1 WHERE lot = ?", (lot.id,))
                observations = results.observations.with_columns(entered_on=sign_off.day)
                add_screening(database, lot.id, replace(results, observations=observations), sign_off)
        if problems:
            mark_changed(database, lot.id)
        if lot.regrouped is not None or any(store.of(lot.id, "packs").glob("*.csv")):
            with _or_else(database, problems, _NO_PLAN):
                _plan(database, lot, sign_off)
        if _NO_PLAN in problems:
            _reserve_all_but_spares(database, lot, sign_off)
        database.update("lots", lot.id, problem=" ".join(problems) or None)
        typed_references(database, lot, "SELECT rowid AS id, *, NULL AS file FROM typed")
        if marked := database.column("SELECT cell_id FROM typed WHERE lot = ? AND damaged", lot.id):
            change = Change(database, Kind.MARK, sign_off, lot=lot.id, about=some(marked))
            change.observe(Quantity.HAZARD, _with_rows(database, lot, marked), code=Flag.DAMAGED.value, column=MARK)
            change.judge()
        refresh(database, [lot.id])
    _set_copies_aside(database)


@contextmanager
def _or_else(database: Database, problems: list[str], problem: str) -> Iterator[None]:
    """One damaged file must not lock the user out of all other lots."""
    database.execute("SAVEPOINT part")
    try:
        yield
    except _UNREADABLE:
        database.execute("ROLLBACK TO part")
        problems.append(problem)
    database.execute("RELEASE part")


def _plan(database: Database, lot: LotRow, sign_off: SignOff) -> None:
    """Its packs become planned ones. Whether they were built was not kept, and either way their cells are not free."""
    summary, settings = stored_summary(database.store.of(lot.id, "packs")), Settings()
    with suppress(*_UNREADABLE):  # the places matter more than the limits
        settings = Settings.model_validate({"regroup": summary and summary.settings["regroup"]})
    cells = _table(database.store, lot, "packs", "assignments.csv")
    places = cells.select("cell_id", *(cells.to_dict()[name].cast(pl.Int64, strict=False) for name in PLACE))
    layout = PackLayout(*places.select(pl.max("series_position", "slot")).row(0))
    sizes = places["pack"].n_unique() * layout.cell_count, summary.counts.get("placed", 0) if summary else 0
    if places.drop_nulls().select(PLACE).n_unique() != max(places.height, *sizes):
        raise InputError("edited-plan", "it no longer fills each place once")
    places = places.join(_with_rows(database, lot, places["cell_id"]), "cell_id", maintain_order="left")
    create_packs(database, places, layout, settings, sign_off)


def _reserve_all_but_spares(database: Database, lot: LotRow, sign_off: SignOff) -> None:
    def ids_in(*parts: str) -> set[str]:
        with suppress(*_UNREADABLE):
            return set(_table(database.store, lot, *parts)["cell_id"])
        return set()

    cell_ids = ids_in("results", "cells.csv") - ids_in("packs", "spares.csv") | ids_in("packs", "assignments.csv")
    cells = _with_rows(database, lot, sorted(cell_ids))["id"]
    change = Change(database, Kind.MIGRATION, replace(sign_off, note=_NO_PLAN))
    set_cell_status(database, cells, CellStatus.RESERVED)
    for cell in cells:
        change.log(EntryKind.STATUS, {"status": CellStatus.RESERVED}, cell=cell)


def _table(store: Store, lot: LotRow, *parts: str) -> pl.DataFrame:
    return read_cell_tables(file_input(store.of(lot.id, *parts)), ReadOptions())[0].whole()


def _set_copies_aside(database: Database) -> None:
    """Format 1 could not delete a lot, so the same files may be in several. Such a cell is planned only once."""
    query = """
        SELECT cells.id, cell_id, min("column") AS sha256
        FROM observations JOIN cells USING (lot, cell_id) JOIN lots ON lots.id = lot
        WHERE quantity = 'listed' AND "column" NOT NULL GROUP BY cells.id
        ORDER BY status = 'in-stock', route = 'reuse', screened IS NOT revision, lot DESC"""
    copies = defaultdict(list)
    for cell, cell_id, sha256 in database.execute(query):
        copies[cell_id, sha256].append(cell)
    original_of = {cell: first for first, *others in copies.values() for cell in others}
    cells = cells_numbered(database, {*original_of, *original_of.values()})
    why = {cell: f"its test is that of {cells.filter(id=first)['name'][0]}" for cell, first in original_of.items()}
    if (copies_free := cells.filter(pl.col("id").is_in(list(why)), status=CellStatus.IN_STOCK.value)).height:
        change = Change(database, Kind.MIGRATION, SignOff(today(), None, _SOURCE))
        change.observe(Quantity.UNAVAILABLE, copies_free, text=pl.col("id").replace_strict(why))
        change.judge()


def _with_rows(database: Database, lot: LotRow, cell_ids: Iterable[str]) -> pl.DataFrame:
    with_rows(database, lot.id, ids := pl.Series(list(cell_ids), dtype=pl.String))
    return cell_table(database, f"cells.lot = ? AND cells.cell_id {AMONG}", lot.id, ids, columns=ROW)

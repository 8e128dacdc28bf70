"""Take a source back as a whole."""

import polars as pl

from cellsift.cells.observations import Quantity
from cellsift.core.errors import ConflictError, NotFoundError
from cellsift.core.routes import BARRED
from cellsift.stock import sources
from cellsift.stock.cells import OF_LOTS, cell_table
from cellsift.stock.changes import Change, StockChange, lots_with_words
from cellsift.stock.history import SignOff, today
from cellsift.stock.identity import refresh_identities, refuse_parting_placed_cells
from cellsift.stock.packs import packs_in_trouble
from cellsift.stock.present import lots_of_namesakes
from cellsift.stock.sources import EVERY_LOT, IN_FORCE, SCREENINGS, Kind, Source
from cellsift.stock.store import Database

_REMEDIES: dict[str, str] = {
    Kind.STATUS: "To correct a status, set the earlier one again with {@stock.set} and a {@note}",
    Kind.UNDO: "Enter that source again",
}
_COLUMNS = ("id", "name", "lot_number", "cell_id", "route", "status", "pack_serial")


def undo(database: Database, number: int, sign_off: SignOff) -> tuple[Source, StockChange]:
    """Its observations no longer count, and those that it had replaced do again. Both steps stay in the history."""
    source = _undoable(database, number)
    sign_off.require_reason("an entry is undone")
    lots = set(database.column("SELECT lot FROM source_lots WHERE source IN (?, ?)", source.id, source.replaces))
    before, known = cell_table(database, OF_LOTS, lots, columns=_COLUMNS), packs_in_trouble(database)
    if source.kind == Kind.IDENTITY:
        _refuse_parting(database, source, before)
    change = Change(database, Kind.UNDO, sign_off, undoes=source.id)
    if source.kind in (Kind.IDENTITY, Kind.RESULTS):
        lots |= lots_of_namesakes(database, refresh_identities(database, lots), told_apart_too=True)
    if source.kind in SCREENINGS and source.lot:
        _refuse_losing_used_cells(database, source, before)
        # The lot is again what its other screenings make it. One that only this source had made is deleted.
        others = sources.standing(database, source.lot, *SCREENINGS)
        simulated = any("simulated" in sources.summary_of(database, other.id) for other in others)
        database.run("UPDATE lots SET simulated = ? WHERE id = ? AND NOT revision", simulated, source.lot)
        statement = "UPDATE lots SET screened = NULL, deleted = CASE WHEN NOT revision THEN ? END WHERE id = ? AND ?"
        database.run(statement, today(), source.lot, not others)
    if source.kind in (*SCREENINGS, Kind.INTAKE, Kind.CAPACITIES, Kind.TYPED):  # a lot with uploads is now out of date
        database.run("UPDATE lots SET revision = revision + 1 WHERE id = ? AND revision", source.lot)
    change.judge(*lots, *before["lot_number"].unique(), *(lots_with_words(database) if EVERY_LOT in lots else ()))
    papers = (found for found in packs_in_trouble(database) if found.code == "wrong-papers" and found not in known)
    return source, change.outcome(source.said_undone(), 1, *papers)


def _undoable(database: Database, number: int) -> Source:
    if not (found := sources.sources_where(database, "id = ?", number)):
        raise NotFoundError("no-such-source", "there is no source {number}", "{@stock.log} lists them", number=number)
    source, facts = found[0], {"number": number, "later": found[0].ended_by}
    if source.ended_by:
        raise ConflictError("cannot-undo", "source {number} no longer counts: see source {later}", **facts)
    if not source.can_be_undone:
        remedy = _REMEDIES.get(source.kind, "Clear a flag with {@stock.clear}, or record a newer finding")
        raise ConflictError("cannot-undo", "source {number} cannot be undone", remedy, **facts)
    if source.kind in SCREENINGS and source.id < sources.last_migration(database):
        cause = "source {number} is from before the upgrade, which has not kept what it had replaced"
        raise ConflictError("cannot-undo", cause, "Add the right results, or delete the lot in the web app", **facts)
    return source


def _refuse_parting(database: Database, source: Source, cells: pl.DataFrame) -> None:
    """What was entered of a joined cell stands under one of its names, and the other would come free."""
    joins = sources.stored_where(database, "quantity IN ('same_as', 'distinct') AND source = ?", source.id)
    kept = joins.filter(quantity=Quantity.SAME_AS.value).select(id=pl.col("value").cast(pl.Int64))
    refuse_parting_placed_cells(joined := cells.join(kept, "id", "semi"))
    for own, known in sources.record_by_lot(database, joined.filter(BARRED)):
        if (found := own.join(known.table().filter(pl.col("source") > source.id), "cell_id", "semi")).height:
            cause = "{cells:some} is not safe to use, and it is not known which of the two cells that was found of"
            remedy = "Part them with {@stock.identify} and {@new_cells}, which keeps the flags of both"
            raise ConflictError("cannot-undo", cause, remedy, cells=found["name"])


def _refuse_losing_used_cells(database: Database, source: Source, cells: pl.DataFrame) -> None:
    query = f"""
        SELECT id FROM cells WHERE lot = ?1 AND status IN ('reserved', 'built', 'shipped') AND NOT EXISTS (
            SELECT 1 FROM observations WHERE lot = ?1 AND cell_id = cells.cell_id AND quantity = 'listed' AND {IN_FORCE}
        )"""
    if (used := cells.filter(pl.col("id").is_in(database.column(query, source.lot)))).height:
        cause = "{cells:some} came with source {number}, and is {statuses:some}, so it must stay traceable"
        facts = {"cells": used["name"], "number": source.id, "statuses": used["status"].unique().sort()}
        raise ConflictError("lot-in-packs", cause, "Cancel or dismantle its pack first", **facts)

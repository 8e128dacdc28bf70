"""The cells as they are now: as tables, by name, and those that need attention after a change."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl

from cellsift.core.errors import NotFoundError
from cellsift.core.ids import lasting_lot_number
from cellsift.core.messages import Message
from cellsift.core.records import free_names
from cellsift.core.routes import Route
from cellsift.core.wording import count, some
from cellsift.stock.history import LIVE, SERIAL_FORMAT, PackStatus
from cellsift.stock.present import CACHED, FIGURES, SPELT
from cellsift.stock.store import AMONG, WITH_OWN, Database

# What was uploaded since a screening may condemn a cell, under any of its names.
_STALE_LOT = """coalesce(CASE WHEN lots.screened IS NOT lots.revision THEN lots.name END, (
    SELECT its_lot.name FROM cells AS twin JOIN lots AS its_lot ON its_lot.id = twin.lot
    WHERE twin.same_as = cells.id AND its_lot.screened != its_lot.revision
))"""
WHY_HELD = f"""CASE WHEN cells.route = 'hold' THEN cells.reason
    WHEN cells.route = 'reuse' AND cells.status IN ('in-stock', 'reserved', 'built') THEN coalesce(
        'the lot ' || {_STALE_LOT} || ' has changed since it was screened', 'not available: ' || cells.unavailable
    ) END"""
UNFIT = "(cells.route != 'reuse' OR cells.status IN ('failed', 'recycled'))"
_NAME = """CASE WHEN cells.listed AND NOT EXISTS (
    SELECT 1 FROM cells AS other INDEXED BY cells_by_id
    WHERE other.cell_id = cells.cell_id COLLATE NOCASE AND other.listed AND other.id != cells.id
) THEN cells.cell_id ELSE lots.name || '/' || cells.cell_id END"""
_TEXT, _COUNT = pl.String(), pl.Int64()
_STORED_TEXTS = ("cell_id", "status", "origin", "last_checked", "checks", "cause", "notes", "other_columns")
_COLUMNS: dict[str, tuple[str, pl.DataType]] = {
    "id": ("cells.id", _COUNT),
    "name": (_NAME, _TEXT),
    "lot": ("lots.name", _TEXT),
    "lot_number": ("lots.id", _COUNT),
    "simulated": ("lots.simulated", pl.Boolean()),
    "stale": (f"{_STALE_LOT} IS NOT NULL", pl.Boolean()),
    "unfit": (UNFIT, pl.Boolean()),
    "hold": (WHY_HELD, _TEXT),
    "pack": ("packs.id", _COUNT),
    "pack_status": ("packs.status", _TEXT),
    "pack_serial": (f"CASE WHEN packs.id THEN printf('{SERIAL_FORMAT}', packs.id) END", _TEXT),
    "series_position": ("placements.series_position", _COUNT),
    "slot": ("placements.slot", _COUNT),
    **{name: (f"cells.{name}", kind) for name, kind in FIGURES.items()},
    **{name: (f"cells.{name}", _TEXT) for name in _STORED_TEXTS},
}
_ON_REQUEST = {name: (f"cells.{name}", kind) for name, kind in CACHED.items()} | _COLUMNS
# Not the view live_placements: in a LEFT JOIN, SQLite would build all of it to answer for one cell.
_TABLES = f"""cells JOIN lots ON lots.id = cells.lot
    LEFT JOIN placements ON placements.cell = cells.id
        AND (SELECT status FROM packs WHERE id = placements.pack) {LIVE}
    LEFT JOIN packs ON packs.id = placements.pack"""
OF_LOTS = f"cells.id IN (SELECT coalesce(same_as, id) FROM cells WHERE lot {AMONG})"
ROW = ("id", "lot_number", "cell_id")  # the columns that say which row of the table a cell is


def cell_table(
    database: Database,
    condition: str,
    *values: object,
    columns: Sequence[str] = tuple(_COLUMNS),
    lots: Sequence[int] = (),
) -> pl.DataFrame:
    """The cells that meet this SQL condition, of these `lots` if any are given.

    `name` is the id, or `LOT/ID` where that is needed. `hold` says why a cell that may be fit cannot be used yet.
    `stale` says that one of its lots has changed since it was screened, whatever the cell's route.
    """
    if lots:
        condition, values = f"{OF_LOTS} AND {condition}", (lots, *values)
    selected = ", ".join(f"{_ON_REQUEST[name][0]} AS {name}" for name in columns)
    schema = {name: _ON_REQUEST[name][1] for name in columns}
    return database.frame(f"SELECT {selected} FROM {_TABLES} WHERE {condition}", *values, **schema)


def cells_numbered(database: Database, cells: Iterable[int], *columns: str, also: Sequence[str] = ()) -> pl.DataFrame:
    """With these columns, or else the usual ones and `also` some."""
    return cell_table(database, f"cells.id {AMONG}", cells, columns=columns or (*_COLUMNS, *also))


def cells_known_as(database: Database, numbers: Collection[int], also: Sequence[str] = ()) -> pl.DataFrame:
    """The cells that these numbers stand for. They may come from a page, and so be out of date or wrong."""
    query = f"""
        SELECT own.id FROM {WITH_OWN} JOIN lots ON lots.id = own.lot
        WHERE cells.id {AMONG} AND deleted IS NULL AND own.route NOT NULL"""
    if len(found := database.column(query, numbers)) < len(set(numbers)):
        raise NotFoundError("no-such-cell", "there is no such cell")
    return cells_numbered(database, found, also=also)


def cell_numbered(database: Database, number: int) -> dict[str, Any]:
    return cells_known_as(database, [number]).row(0, named=True)


def with_other_columns(cells: pl.DataFrame) -> pl.DataFrame:
    """The cells with the rest of their rows of cells.csv, as text. No column takes a name of the stock's own."""
    texts, cells = cells["other_columns"], cells.drop("other_columns")
    if not texts.count():
        return cells
    others = pl.read_ndjson(texts.fill_null("{}").str.join("\n").item().encode(), infer_schema_length=None)
    others = others.select(column for column in others if column.count())
    return cells.with_columns(others.rename(free_names(others.columns, _COLUMNS)))


class Candidate(NamedTuple):
    """A cell that a name may mean. `row` is that of the lot, and `cell` the one that it stands for."""

    cell: int
    row: int
    name: str


def candidates(database: Database, name: str, lot: str | None = None, *, printed: bool = False) -> list[Candidate]:
    """The cells with this id, or else of this `LOT/ID`. Upper and lower case matter only where both exist.

    `LOT` may be any name that the lot has had. The lot that has it now comes first, unless the name was `printed`.
    """
    query = """
        SELECT coalesce(own.id, cells.id), cells.id, lots.name, cells.cell_id FROM cells INDEXED BY cells_by_id
        JOIN lots ON lots.id = cells.lot LEFT JOIN cells AS own ON own.id = cells.same_as
        WHERE cells.cell_id = :id COLLATE NOCASE AND lots.deleted IS NULL AND {} ORDER BY +cells.id DESC"""
    anywhere = "coalesce(own.listed, cells.listed)"
    of_lots = """cells.lot IN (SELECT id FROM lots WHERE name = :lot COLLATE NOCASE {})
        AND coalesce(own.route, cells.route) NOT NULL"""
    now = of_lots.format("")
    ever = of_lots.format("UNION SELECT :number UNION SELECT lot FROM former_lot_names WHERE name = :lot")
    name = name.strip()
    splits = [(name[i + 1 :], name[:i].strip()) for i, letter in enumerate(name) if letter == "/"]
    readings = [(anywhere, name, "") if lot is None else (now, name, lot.strip())]
    readings += [(condition, *split) for condition in ([ever] if printed else [now, ever]) for split in splits]
    for condition, cell_id, lot_name in readings:
        values = {"id": cell_id, "lot": lot_name, "number": lasting_lot_number(lot_name)}
        if rows := database.execute(query.format(condition), values).fetchall():
            rows = [row for row in rows if row[3] == cell_id] or rows
            return sorted({row[0]: Candidate(row[0], row[1], f"{row[2]}/{row[3]}") for row in rows}.values())
    return []


def cells_scanned(database: Database, text: str) -> list[dict[str, Any]]:
    """The cells that a label with this text may be on.

    Release 0.2.0 forgot a renamed lot's name. It printed `LOT/ID` only where lots shared the id, so those are offered.
    """
    found = candidates(database, text, printed=True)
    lot, slash, cell_id = text.strip().partition("/")
    if not found and slash and lasting_lot_number(lot) is None:
        query = """SELECT 1 FROM lots WHERE name = ?1 COLLATE NOCASE
            UNION SELECT 1 FROM former_lot_names WHERE name = ?1"""
        if not database.value(query, lot) and len(sharing := candidates(database, cell_id)) > 1:
            found = sharing
    return cells_numbered(database, (one.cell for one in found)).to_dicts()


def cell_named(database: Database, name: str, lot: str | None = None) -> Candidate:
    found = candidates(database, name, lot)
    if len(found) > 1:
        cause, remedy = "several lots have a cell {name:quoted}", "Name it with its lot: {names:some}"
        raise NotFoundError("ambiguous-cell", cause, remedy, name=name, names=[one.name for one in found])
    if not found:
        near = spelt_like(database, name.rpartition("/")[2])["name"].to_list()
        cause = "the lot {lot:quoted} has no cell {name:quoted}" if lot else "the stock has no cell {name:quoted}"
        remedy = "Did you mean {near:some}?" if near else "Check the id, and that its lot has been added"
        raise NotFoundError("no-such-cell", cause, remedy, name=name, lot=lot, near=near)
    return found[0]


def cells_of_rows(database: Database, names: Sequence[tuple[str, str | None]], lines: Sequence[int]) -> list[int]:
    """From each row's id and lot. A spreadsheet may have changed an id's spelling, so that tells no lots apart."""
    query = """
        SELECT 1 FROM cells AS own CROSS JOIN cells AS other USING (spelling)
        WHERE own.id = ? AND other.listed AND other.lot != own.lot AND other.id IS NOT own.same_as"""
    found = {}
    for cell_id, lot in dict.fromkeys(names):
        own = found[cell_id, lot] = candidates(database, cell_id, lot)
        if own and not lot and own[0].name != cell_id and database.value(query, own[0].row):
            cause, alike = "several lots have a cell like {name:quoted}: {names:some}", spelt_like(database, cell_id)
            remedy = "Give {@lot}, or add a column lot"
            raise NotFoundError("ambiguous-cell", cause, remedy, name=cell_id, names=alike["name"])
    unknown = {line: name for line, name in zip(lines, names, strict=True) if len(found[name]) != 1}
    try:
        return [(found[name][0] if len(found[name]) == 1 else cell_named(database, *name)).cell for name in names]
    except NotFoundError as error:
        raise error.at(f"line{'s' * (len(unknown) > 1)} {some(unknown, 20)}") if len(lines) > 1 else error from None


def spelt_like(database: Database, cell_id: str) -> pl.DataFrame:
    """The cells that have this id in any lot, in any spelling. A cell's names in all its lots are spelt alike."""
    spelling = pl.DataFrame({"cell_id": [cell_id]}).select(SPELT).item()
    return cell_table(database, "cells.spelling = ? AND cells.listed", spelling)


def namesakes_of(database: Database, cell: int) -> dict[int, str]:
    """By its number, the `LOT/ID` of each cell of another lot whose id is spelt alike."""
    query = """
        SELECT cells.id, name || '/' || cells.cell_id FROM cells AS own CROSS JOIN cells USING (spelling)
        JOIN lots ON lots.id = cells.lot WHERE own.id = ? AND cells.listed AND cells.lot != own.lot ORDER BY cells.id"""
    return dict(database.run(query, cell))


def unfit_in_packs(database: Database, cells: Iterable[int] | None = None) -> Iterator[Message]:
    """A warning for each live pack that holds an unfit one of these cells, or of all."""
    chosen, values = ("cells.status != 'in-stock'", []) if cells is None else (f"cells.id {AMONG}", [cells])
    columns = ("name", "route", "pack_serial", "pack_status")
    unfit = cell_table(database, f"{chosen} AND {UNFIT} AND packs.id ORDER BY packs.id", *values, columns=columns)
    return (on_unfit(own, own["pack_status"][0]) for own in unfit.partition_by("pack_serial"))


def on_unfit(unfit: pl.DataFrame, status: str) -> Message:
    """What to do about the unfit cells of a pack with this status. One that is `held` may yet prove fit."""
    unsafe, held = (unfit.filter(route=route.value)["name"].to_list() for route in (Route.QUARANTINE, Route.HOLD))
    lost = [name for name in unfit["name"] if name not in held]
    facts = {"serial": unfit["pack_serial"][0], "status": status, "lost": lost, "held": held}
    if status == PackStatus.SHIPPED and unsafe:
        cause = "RECALL {serial}: tell the customer not to use it, and get it back. "
        cause += "It holds {number:#cell} in quarantine or failed"
        return Message("recall", cause, "Mark it as returned, and repair it", cells=unsafe, number=len(unsafe), **facts)
    states = ["{lost:some}, no longer fit for reuse"] * bool(lost) + ["{held:some}, on hold"] * bool(held)
    steps = ["Replace {number:#cell}"] * bool(lost) + ["Check each cell on hold, and answer its question"] * bool(held)
    cause = "{serial} is {status}, and holds " + ", and ".join(states)
    if status == PackStatus.SHIPPED:
        cause = "{serial}: tell the customer" + " not to use it until each cell on hold has been checked" * bool(held)
        states = ["{number:#cell} no longer fit for reuse"] * bool(lost)
        states += [f"{count(len(held), 'cell')} on hold"] * bool(held)
        cause, steps = f"{cause}. It is shipped, and holds {', and '.join(states)}", []
    return Message("unfit-cell-in-pack", cause, ". ".join(steps), cells=unfit["name"], number=len(lost), **facts)


def mixed_packs(database: Database, pack: int | None = None) -> Iterator[Message]:
    """A warning for each live pack, or this one, whose cells have turned out to be of several chemistries."""
    chosen = f"cells.id IN (SELECT cell FROM placements WHERE pack = {pack})" if pack else "cells.status != 'in-stock'"
    cells = cell_table(database, f"{chosen} AND packs.id", columns=("name", "chemistry", "pack_serial"))
    chemistry = pl.col("chemistry")
    cells = cells.with_columns(chemistry.str.to_uppercase().fill_null("of unknown chemistry"))
    for own in cells.filter(chemistry.n_unique().over("pack_serial") > 1).partition_by("pack_serial"):
        odd = own.filter(chemistry != (usual := own["chemistry"].mode().max()))
        cause = "{serial} mixes chemistries: {cells:some} ({own:some}) among cells that are {usual}"
        remedy = "Replace what does not belong, and say why. If a chemistry is wrong or missing, put the record right"
        facts = {"cells": odd["name"], "own": odd["chemistry"].unique().sort(), "usual": usual}
        yield Message("mixed-pack", cause, remedy, serial=own["pack_serial"][0], **facts)

"""The lots: their names, their settings and their folders of results.

A deleted lot keeps its files, cells and history, out of sight.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

from cellsift.core.errors import ConflictError, NotFoundError, UsageError
from cellsift.core.settings import Options, load_settings
from cellsift.core.wording import numbered_name
from cellsift.io.provenance import SUMMARY, read_manifest
from cellsift.stock.cells import OF_LOTS, cell_table
from cellsift.stock.history import today
from cellsift.stock.present import refresh
from cellsift.stock.store import AMONG, Database

MAX_NAME_LENGTH = 200  # our own choice: it is printed on labels
DAMAGED_RESULTS = "The files of its results are damaged or missing. Screen it again. The stock still has its cells."
MOST_LISTED = 50  # of a summary's skipped and written files; summary.json has them all


@dataclass(frozen=True)
class LotRow:
    """`revision` counts the changes; `screened` and `regrouped` are the revisions that the results were made from.

    `problem` says why the last screening failed, or why its results could not be read.
    """

    id: int
    name: str
    created: str
    simulated: bool
    settings: dict[str, Any]
    model_from: str | None
    revision: int
    screened: int | None
    regrouped: int | None
    deleted: str | None
    problem: str | None

    @property
    def is_stale(self) -> bool:
        """Whether it has results, and has changed since."""
        return self.screened not in (None, self.revision)

    @property
    def has_uploads(self) -> bool:
        """Whether it is screened from files in the workspace, and was not added as results."""
        return self.screened is None or bool(self.revision)


def _rows(database: Database, condition: str, *values: object) -> list[LotRow]:
    rows = database.run(f"SELECT * FROM lots WHERE {condition} ORDER BY id DESC", *values)
    lots = (LotRow(*row) for row in rows)
    return [replace(lot, simulated=bool(lot.simulated), settings=json.loads(str(lot.settings))) for lot in lots]


def all_lots(database: Database, *, deleted: bool = False) -> list[LotRow]:
    """The newest first."""
    return _rows(database, "(deleted IS NOT NULL) = ?", deleted)


def stale_lots_of(database: Database, cells: Iterable[int]) -> list[LotRow]:
    """The stale lots that these cells came with, or were in again later."""
    condition = f"screened != revision AND id IN (SELECT lot FROM cells WHERE id {AMONG} OR same_as {AMONG})"
    return _rows(database, condition, *[list(cells)] * 2)


def lot_numbered(database: Database, lot: int) -> LotRow:
    if not (rows := _rows(database, "id = ? AND deleted IS NULL", lot)):
        raise NotFoundError("no-such-lot", "there is no lot {lot}", lot=lot)
    return rows[0]


def find_lot(database: Database, name: str) -> LotRow | None:
    return next(iter(_rows(database, "name = ? COLLATE NOCASE AND deleted IS NULL", name.strip())), None)


def lot_named(database: Database, name: str) -> LotRow:
    if not (lot := find_lot(database, name)):
        names = [other.name for other in all_lots(database)]
        remedy = "The lots are {names:some quoted}" if names else "The stock is empty"
        raise NotFoundError("no-such-lot", "there is no lot {name:quoted}", remedy, name=name, names=names)
    return lot


def checked_name(name: str) -> str:
    if not 0 < len(name := " ".join(name.split())) <= MAX_NAME_LENGTH or not name.isprintable():
        cause = "a lot's name must have 1 to {most} printable characters"
        raise UsageError("bad-lot-name", cause, "Choose another", most=MAX_NAME_LENGTH)
    return name


def free_name(database: Database, name: str) -> str:
    """The first of `name`, `name (2)` and so on that no lot has."""
    return numbered_name(name, lambda text: find_lot(database, text))


def create_lot(database: Database, name: str, *, simulated: bool = False) -> int:
    """The new lot's number. It is above every folder's too, since an older backup does not know the last lots."""
    number = 1 + max(database.store.last_lot_folder(), database.value("SELECT max(id) FROM lots") or 0)
    return database.insert("lots", id=number, name=free_name(database, checked_name(name)), simulated=simulated)


def options_of(database: Database, lot: LotRow) -> Options:
    """What the lot's files are read and screened with: its settings, and the remembered layouts of columns."""
    texts = database.column("SELECT layout FROM column_layouts WHERE lot IN (0, ?) ORDER BY header", lot.id)
    layouts = list(map(json.loads, texts))
    read = {"read": lot.settings.get("read", {}) | {"layouts": layouts}} if layouts else {}
    return cast(Options, lot.settings | read)


def mark_changed(database: Database, lot: int, **values: object) -> None:
    """Its results are out of date from now on, and its cells are not planned until it is screened again."""
    revision = database.value("SELECT revision + 1 FROM lots WHERE id = ?", lot)
    database.update("lots", lot, revision=revision, **values)


def set_settings(database: Database, lot: int, settings: dict[str, Any]) -> None:
    """An empty one is not set."""
    settings = {name: value for name, value in settings.items() if value not in (None, "")}
    load_settings(cast(Options, settings))
    if settings != lot_numbered(database, lot).settings:
        mark_changed(database, lot, settings=json.dumps(settings))


def rename_lot(database: Database, lot: int, name: str) -> None:
    if (other := find_lot(database, name := checked_name(name))) and other.id != lot:
        raise ConflictError("name-taken", "another lot is called {name:quoted}", "Choose another name", name=name)
    _set_name(database, lot, name)
    asking = database.column("SELECT DISTINCT lot FROM cells WHERE namesake = ?", lot)  # their questions name this lot
    refresh(database, asking)


def _set_name(database: Database, lot: int, name: str, **more: object) -> None:
    """The name that it had is kept, since labels may carry it."""
    database.execute("INSERT OR IGNORE INTO former_lot_names SELECT name, id FROM lots WHERE id = ?", (lot,))
    database.update("lots", lot, name=name, **more)


def delete_lot(database: Database, lot: LotRow) -> None:
    cells = cell_table(database, OF_LOTS, [lot.id], columns=("name", "status", "pack_serial"))
    if (placed := cells.drop_nulls("pack_serial")).height:
        cause = "the lot cannot be deleted, since its cells are in {packs:some}"
        packs = placed["pack_serial"].unique().sort()
        raise ConflictError("lot-in-packs", cause, "Cancel or dismantle those packs first", packs=packs)
    if (gone := cells.filter(cells["status"].is_in(["built", "shipped"]))).height:
        cause = "the lot cannot be deleted, since {cells:some} must stay traceable: it is built in or shipped"
        raise ConflictError("lot-in-packs", cause, cells=gone["name"])
    query = """
        SELECT DISTINCT name FROM cells JOIN cells AS own ON own.id = cells.same_as
        JOIN lots ON lots.id IN (cells.lot, own.lot) WHERE ?1 IN (cells.lot, own.lot) AND lots.id != ?1"""
    if others := database.column(query, lot.id):
        cause = "the lot cannot be deleted, since it shares cells with the lot {lots:some quoted}"
        remedy = "If they are other cells, take that back with {@stock.undo}"
        raise ConflictError("lot-shares-cells", cause, remedy, lots=others)
    database.update("lots", lot.id, deleted=today())
    refresh(database, [lot.id])


def restore_lot(database: Database, number: int) -> None:
    """If another lot has taken its name, it gets a number."""
    if not (found := _rows(database, "id = ? AND deleted NOT NULL", number)):
        raise NotFoundError("no-such-lot", "there is no deleted lot {lot}", lot=number)
    _set_name(database, number, free_name(database, found[0].name), deleted=None)
    refresh(database, [number])


@lru_cache(maxsize=4096)
def _summary(path: Path, changed_ns: int, size: int) -> dict[str, Any] | None:
    summary = read_manifest(path)
    if not summary or not isinstance(summary.get("skipped"), list) or not isinstance(summary.get("counts"), dict):
        return None
    outputs = [entry["file"] for entry in summary["outputs"]]
    lists = {"skipped": summary["skipped"][:MOST_LISTED], "outputs": outputs[:MOST_LISTED]}
    return {key: value for key, value in summary.items() if key != "inputs"} | lists


def summary_in(folder: Path) -> dict[str, Any] | None:
    """That of a folder of results, without its inputs; None if there is none, or it is damaged."""
    try:
        status = (folder / SUMMARY).stat()
    except OSError:
        return None
    return _summary(folder / SUMMARY, status.st_mtime_ns, status.st_size)


def problem_of(database: Database, lot: LotRow) -> str | None:
    damaged = lot.screened is not None and not summary_in(database.store.of(lot.id, "results"))
    return lot.problem or (DAMAGED_RESULTS if damaged else None)

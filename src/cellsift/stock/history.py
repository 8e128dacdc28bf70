"""The statuses of cells and packs, and the history of their places and routes. Entries are appended, and never changed.

A status says where a cell or a pack is; what a cell is fit for is its route. A shipped pack is recalled while one of
its cells is in quarantine. Once it is returned, the recall stays open until it is shipped again or dismantled.
"""

import datetime
import getpass
import json
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from cellsift.cells.hazard_words import Says, says
from cellsift.cells.observations import Service
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.errors import UsageError
from cellsift.core.settings import Safety
from cellsift.io.tables.clocks import parse_dates
from cellsift.stock.store import AMONG, WITH_NAMES, Database


class CellStatus(StrEnum):
    IN_STOCK = "in-stock"
    RESERVED = "reserved"
    BUILT = "built"
    SHIPPED = "shipped"
    FAILED = "failed"
    RECYCLED = "recycled"


class PackStatus(StrEnum):
    """With the status that its cells have, and those that it may get next."""

    of_cells: CellStatus
    next: tuple[str, ...]

    def __new__(cls, name: str, of_cells: CellStatus = CellStatus.IN_STOCK, *following: str) -> Self:
        status = str.__new__(cls, name)
        status._value_, status.of_cells, status.next = name, of_cells, following
        return status

    PLANNED = "planned", CellStatus.RESERVED, "built", "shipped", "cancelled"
    BUILT = "built", CellStatus.BUILT, "shipped", "dismantled"
    SHIPPED = "shipped", CellStatus.SHIPPED, "returned", "dismantled"
    RETURNED = "returned", CellStatus.BUILT, "shipped", "dismantled"
    CANCELLED = "cancelled"
    DISMANTLED = "dismantled"

    @property
    def is_live(self) -> bool:
        return bool(self.next)

    @property
    def in_workshop(self) -> bool:
        return self.is_live and self != "shipped"


LIVE = f"IN {tuple(status.value for status in PackStatus if status.is_live)}"  # in SQL
SERIAL_FORMAT = "PACK-%05d"  # for both Python and SQLite


SERVICE_OF: dict[str, float] = {CellStatus.BUILT: Service.BUILT, CellStatus.SHIPPED: Service.SHIPPED}
# After such a word, a number was read and is no rating.
_READING = re.compile(
    r"(?i)\b(?:at|to|only|was|reached|hit|reads?|bei|auf) ~?(\d+(?:[.,]\d+)?) ?(?:°|deg\w* ?)?([vc])\b"
)
_DEAD_V = min(own.over_discharged_v for own in CHEMISTRIES.values())
RETIRED = (CellStatus.FAILED, CellStatus.RECYCLED)  # whatever becomes of its pack, such a cell stays so


class EntryKind(StrEnum):
    """What an entry is about. The first eight are shown for observations, and only format 2 has stored them."""

    SCREENED = "screened"
    WITHDRAWN = "withdrawn"
    CAPACITY = "capacity"
    VOLTAGE = "voltage"
    RESISTANCE = "resistance"
    NOTE = "note"
    FLAGGED = "flagged"
    CLEARED = "cleared"
    STATUS = "status"
    IDENTIFIED = "identified"
    PLACED = "placed"
    REMOVED = "removed"
    REPLACED = "replaced"
    REBALANCED = "rebalanced"
    REROUTED = "rerouted"
    # These are only of a pack.
    TESTED = "tested"
    ACCEPTED = "accepted"  # its test, though below the bound
    LOGGED = "logged"
    HARMED = "harmed"  # cells in it went to quarantine
    FREED = "freed"  # they came out again


REPAIRS = (EntryKind.REPLACED, EntryKind.REBALANCED)


@dataclass(frozen=True)
class SignOff:
    """When something happened, who entered it, from where, and why. `dated` says that the user gave the day."""

    date: str
    operator: str | None
    source: str
    note: str | None = None
    dated: bool = False

    @property
    def day(self) -> datetime.date:
        return datetime.date.fromisoformat(self.date)

    def require_reason(self, what: str) -> None:
        if not self.note:
            raise UsageError("no-reason", what + " only with a reason", "Give it as {@note}")


class Entry(NamedTuple):
    """`cell` is None in an entry about the pack itself."""

    id: int
    cell: int | None
    pack: int | None
    kind: str
    date: str
    data: dict[str, Any]
    operator: str | None
    source: str
    note: str | None
    entered: str
    source_id: int | None
    undone: bool


def today() -> str:
    return datetime.date.today().isoformat()


def sign_off_of(
    source: str, operator: str | None = None, date: datetime.date | str | None = None, note: str | None = None
) -> SignOff:
    """Without an operator it is the user who is logged in, and without a date today."""
    if not operator:
        with suppress(OSError, KeyError):  # an account may have no name
            operator = getpass.getuser()
    return SignOff(iso_day(str(date)) if date else today(), operator, source, (note or "").strip() or None, bool(date))


def iso_day(text: str) -> str:
    readings_s = parse_dates(pl.Series([text])).candidates(None)
    if len(readings_s) > 1 or np.isnan(readings_s[0][0]):
        fault = "may have the day or the month first" if len(readings_s) > 1 else "is no date"
        raise UsageError("bad-date", "{@date}: {text:quoted} {fault}", "Write it as 2026-03-31", text=text, fault=fault)
    return str(np.datetime64(int(readings_s[0][0]), "s").astype("datetime64[D]"))


def entries_in(database: Database, tables: str, *values: object, cell: str = "cell") -> list[Entry]:
    """Of these SQL tables and their condition, as they were entered."""
    undone = "EXISTS (SELECT 1 FROM sources WHERE undoes = source_id)"
    rows = database.run(f"SELECT history.*, {undone} AS undone, {cell} FROM {tables} ORDER BY history.id", *values)
    entries = (Entry(*row[:-1])._replace(cell=row[-1]) for row in rows)
    return [entry._replace(data=json.loads(str(entry.data)), undone=bool(entry.undone)) for entry in entries]


def names_hazard(note: str | None) -> bool:
    """In words, or as a reading that no sound cell or pack has."""
    for number, unit in _READING.findall(note or ""):
        value = float(number.replace(",", "."))
        if value < _DEAD_V if unit in "vV" else value > Safety().overheated_c:
            return True
    return says(note or "") in (Says.HAZARD, Says.HEAT)


def histories(database: Database, cells: Iterable[int]) -> dict[int, list[Entry]]:
    """Each cell's entries, with those made under its names in other lots."""
    found = defaultdict(list)
    tables = f"{WITH_NAMES} CROSS JOIN history ON cell = cells.id WHERE own.id {AMONG}"
    for entry in entries_in(database, tables, cells, cell="own.id"):
        found[entry.cell or 0].append(entry)
    return found

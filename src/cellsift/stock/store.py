"""A workspace's folder, transactions on its database, and copies of it that are made while others work."""

import json
import re
import secrets
import shutil
import sqlite3
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import polars as pl

from cellsift.core.errors import CellsiftError, ConflictError, InputError, OutputError
from cellsift.core.wording import TO_RESTORE
from cellsift.io.provenance import STAGE_PREFIX
from cellsift.results.staging import LOCK

DATABASE_FILE = "workspace.sqlite"
AMONG = "IN (SELECT value FROM json_each(?))"  # takes a collection of any size as one value
# Each cell as `own`, with its rows in all lots. CROSS fixes the order of joins, for SQLite would rather read a
# whole table than sort a few rows.
WITH_NAMES = "cells AS own CROSS JOIN cells ON cells.id = own.id OR cells.same_as = own.id"
WITH_OWN = "cells CROSS JOIN cells AS own ON own.id = coalesce(cells.same_as, cells.id)"  # each row, with its cell
_MAX_INTEGER = 2**63  # SQLite cannot even look for a larger number
_WAIT_S = 120  # for another program's transaction; our own choice: longer than the largest lot takes to add
_BATCH_ROWS = 50_000  # bounds the memory that Python's tuples take
_CACHE_KIB = 64_000  # our own choice: a large lot's pages fit, so none is written twice
_LAST_ROWS = (
    "SELECT id, created FROM lots",
    "SELECT id, lot, cell_id FROM cells",
    "SELECT id, cell, data, entered FROM history",
    "SELECT id, name, sha256, entered FROM sources",
)


def _bound(value: object) -> object:
    if isinstance(value, int) and abs(value) >= _MAX_INTEGER:
        return None
    return json.dumps(list(value)) if isinstance(value, Iterable) and not isinstance(value, str) else value


class Database(sqlite3.Connection):
    """In these queries, a collection is a value for `AMONG`, and a number that is too large matches no row."""

    store: "Store"

    def run(self, query: str, *values: object) -> sqlite3.Cursor:
        return self.execute(query, list(map(_bound, values)))

    def column(self, query: str, *values: object) -> list[Any]:
        return [row[0] for row in self.run(query, *values)]

    def value(self, query: str, *values: object) -> Any:
        """The first of the first row; None without a row."""
        return (self.run(query, *values).fetchone() or [None])[0]

    def frame(self, query: str, *values: object, **schema: Any) -> pl.DataFrame:
        """The rows, under these names and types."""
        cursor = self.run(query, *values)
        cursor.row_factory = None
        batches = iter(lambda: cursor.fetchmany(_BATCH_ROWS), [])
        frames = (pl.DataFrame(rows, schema, orient="row") for rows in batches)
        return pl.concat([pl.DataFrame(schema=schema), *frames], rechunk=True)

    def insert(self, table: str, **row: object) -> int:
        """Gives the row's number."""
        statement = f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
        return self.run(statement, *row.values()).lastrowid or 0

    def update(self, table: str, number: int, **values: object) -> None:
        self.run(f"UPDATE {table} SET {' = ?, '.join(values)} = ? WHERE id = ?", *values.values(), number)


class Store:
    """Get one from `schema.open_store`. Each transaction has a connection of its own, so threads may share it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.database_file = folder, folder / DATABASE_FILE
        self.details_file = folder / "details.toml"  # the maker's own details for passports, saved in the web app

    def of(self, lot: int, *parts: str | Path) -> Path:
        """A path in the lot's folder."""
        return self.folder.joinpath("lots", str(lot), *parts)

    def last_lot_folder(self) -> int:
        """The highest number of a lot that has a folder, whether or not the database knows it; 0 without any."""
        names = (path.name for path in self.folder.glob("lots/*"))
        return max((int(name) for name in names if re.fullmatch(r"[0-9]{1,18}", name)), default=0)

    @contextmanager
    def aside(self) -> Iterator[Path]:
        """A folder for a file until it is kept. On Windows a temporary folder's files stay private when moved out."""
        folder = self.folder / ".uploading" / secrets.token_hex(8)
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def reading(self) -> AbstractContextManager[Database]:
        """A transaction that sees one state of the stock."""
        return self._transaction("BEGIN")

    def writing(self) -> AbstractContextManager[Database]:
        """A transaction that no other writer runs beside. It is on disk when the block ends, or else undone."""
        return self._transaction("BEGIN IMMEDIATE")

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Database]:
        # The rollback journal stays: a write-ahead log fails on network drives, and spoils a file that is copied back.
        try:
            database = sqlite3.connect(self.database_file, _WAIT_S, isolation_level=None, factory=Database)
            with closing(database):
                database.store, database.row_factory = self, sqlite3.Row
                database.execute("PRAGMA foreign_keys = ON")
                database.execute("PRAGMA synchronous = EXTRA")
                database.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
                database.execute(begin)
                with database:  # commits, or rolls back. Closing would leave the lock to a cursor in a traceback
                    yield database
        except sqlite3.DatabaseError as error:
            if refusal := _refusal(error):
                raise refusal.at(self.folder.name) from error
            raise
        except json.JSONDecodeError as error:
            raise damaged("an entry cannot be read").at(self.folder.name) from error
        except UnicodeEncodeError as error:
            cause = "{text:quoted} holds bytes that are no letters"
            raise InputError("not-text", cause, "Type it again", text=error.object) from error


def damaged(why: str) -> InputError:
    return InputError("bad-workspace", DATABASE_FILE + " is damaged ({why})", "Restore it from a backup", why=why)


def unwritable(why: str) -> OutputError:
    remedy = "Check that there is room on the disk, and that you may write there"
    return OutputError("cannot-write", "the stock cannot be written ({why}). Nothing was changed", remedy, why=why)


def _refusal(error: sqlite3.DatabaseError) -> CellsiftError | None:
    """What to tell the user; None if the fault is cellsift's own."""
    kind = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if kind == sqlite3.SQLITE_BUSY:
        return ConflictError("stock-busy", "another program keeps the stock busy. Nothing was changed", "Try again")
    if kind in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return damaged(str(error))
    if str(error).startswith("Could not decode to UTF-8"):  # from Python, so it has no code
        return damaged("a text cannot be read")
    if kind in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
        return unwritable(str(error))
    return None


def copy_database(store: Store, folder: Path) -> Path:
    """A copy of one state of the database, in that folder. A damaged one must not replace a good backup."""
    with store.reading() as database, closing(sqlite3.connect(folder / DATABASE_FILE)) as copy:
        database.execute("SELECT count(*) FROM lots").fetchall()  # takes the read lock, which waits for a writer
        database.backup(copy)
        database.commit()  # writers need not wait for the check
        if copy.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
            raise damaged("it fails SQLite's check").at(store.folder.name)
    return folder / DATABASE_FILE


def refuse_other_backup(store: Store, file: Path) -> None:
    """A backup may give way only to one that has all of its entries. So another stock's stays, and a later one too."""
    with store.aside() as scratch:
        try:
            if zipfile.is_zipfile(file):
                with zipfile.ZipFile(file) as archive:
                    archive.extract(DATABASE_FILE, scratch)
            else:
                shutil.copy(file, scratch / DATABASE_FILE)
        except (OSError, KeyError, zipfile.BadZipFile):
            return  # it is no backup, and writing decides whether it may be replaced
        with store.reading() as database, closing(sqlite3.connect(scratch / DATABASE_FILE)) as backup:
            for rows in _LAST_ROWS:
                with suppress(sqlite3.DatabaseError):  # an earlier format lacks a table, and any other file all
                    last = backup.execute(f"{rows} ORDER BY id DESC").fetchone()
                    if last and last != tuple(database.run(f"{rows} WHERE id = ?", last[0]).fetchone() or ()):
                        cause = "{path} is the backup of another stock, or has entries that this one lacks"
                        raise OutputError("other-backup", cause, "Choose another name, or give {@force}", path=file)


def write_backup(store: Store, file: IO[bytes], *, with_files: bool) -> None:
    """The database by itself, or a ZIP archive of it and the lots' files."""
    with store.aside() as scratch:
        copy = copy_database(store, scratch)
        if not with_files:
            with copy.open("rb") as source:
                shutil.copyfileobj(source, file)
            return
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            archive.write(copy, DATABASE_FILE)
            archive.writestr("how-to-restore.txt", TO_RESTORE.format("unpack it"))
            for path in (store.details_file, *sorted(store.folder.glob("lots/**/*"))):
                name = path.relative_to(store.folder)
                if path.is_file() and not any(part.startswith((STAGE_PREFIX, LOCK)) for part in name.parts):
                    with suppress(FileNotFoundError):  # the server has just removed it
                        archive.write(path, name)

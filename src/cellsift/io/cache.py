"""What each file was reduced to, kept in the user's cache folder. The cache may fail or vanish at any time.

Files that were read together are stored together, as a bundle, and each is found by a key of its own.
"""

import hashlib
import io
import json
import sqlite3
import time
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs
import polars as pl

from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions
from cellsift.core.version import __version__
from cellsift.io.reduction import Reduction
from cellsift.io.row_runs import Rows
from cellsift.io.split_logs import Span

_MOST_BUNDLE_BYTES = 16 << 20  # a table that large is read as fast as its copy would be
_MOST_BYTES = 1 << 30
# A crash may lose what was written last, or damage it, which the checksums show.
_SCHEMA = """
PRAGMA synchronous = OFF;
CREATE TABLE IF NOT EXISTS bundles (id INTEGER PRIMARY KEY AUTOINCREMENT, checksum INTEGER, data BLOB);
CREATE TABLE IF NOT EXISTS keys (key TEXT PRIMARY KEY, bundle INTEGER) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS stamps (stamp TEXT PRIMARY KEY, sha256 TEXT, stored REAL) WITHOUT ROWID;
"""


def cache_file() -> Path:
    return platformdirs.user_cache_path("cellsift", appauthor=False) / "features.sqlite"


@cache
def code_version() -> str:
    """The source itself, so that an edited checkout never reads what other code has stored."""
    digest = hashlib.sha256(f"{__version__} {pl.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


def context_of(options: ReadOptions) -> str:
    return code_version() + options.model_dump_json()


def key_of(context: str, sha256: str, name: str) -> str:
    """The name counts too, since it may hold the cell's id and conditions."""
    return hashlib.sha256(f"{context}{sha256}{name}".encode(errors="replace")).hexdigest()


@dataclass(frozen=True)
class Cache:
    """Without a database it holds nothing, and keeps nothing."""

    path: Path | None = None
    database: sqlite3.Connection | None = None

    def sums(self, stamps: Collection[str]) -> dict[str, str]:
        """The SHA-256 of the files that had these stamps when they were hashed."""
        return dict(self._rows("SELECT stamp, sha256 FROM stamps WHERE stamp IN ({})", stamps))

    def fetch(self, key: str) -> dict[str, Reduction]:
        """By key, the results of that file and of all in its bundle; nothing if it is not known."""
        found = self._rows("SELECT checksum, data FROM bundles JOIN keys ON id = bundle WHERE key = {}", [key])
        return next((_decoded(data) for checksum, data in found if zlib.crc32(data) == checksum), {})

    def store(self, results: Mapping[str, Reduction], sums: Mapping[str, str]) -> None:
        """`results` are by key, and share their tables. `sums` are by stamp."""
        if self.database is None or not (results or sums):
            return
        tables = {name: rows.table for own in results.values() for name, rows in own.tables.items()}
        small = sum(table.estimated_size() for table in tables.values()) < _MOST_BUNDLE_BYTES
        data = _encoded(results, tables) if results and small else None
        with _tolerated(self.path), self.database as database:
            stamps = [(stamp, sha256, time.time()) for stamp, sha256 in sums.items()]
            database.executemany("INSERT OR REPLACE INTO stamps VALUES (?, ?, ?)", stamps)
            if data:
                bundle = database.execute("INSERT INTO bundles VALUES (NULL, ?, ?)", (zlib.crc32(data), data)).lastrowid
                database.executemany("INSERT OR REPLACE INTO keys VALUES (?, ?)", [(key, bundle) for key in results])
            _keep_small(database)

    def _rows(self, query: str, values: Collection[str]) -> list[Any]:
        if self.database is not None and values:
            with _tolerated(self.path):
                return self.database.execute(query.format(",".join("?" * len(values))), list(values)).fetchall()
        return []


@contextmanager
def opened(path: Path | None) -> Iterator[Cache]:
    # The first try may find the file damaged, and empty it.
    database = (_connection(path) or _connection(path)) if path else None
    try:
        yield Cache(path, database)
    finally:
        if database:
            database.close()


def _connection(path: Path) -> sqlite3.Connection | None:
    with suppress(OSError), _tolerated(path), ExitStack() as failing:
        path.parent.mkdir(parents=True, exist_ok=True)
        database = failing.enter_context(closing(sqlite3.connect(path, timeout=5)))
        database.executescript(_SCHEMA)
        failing.pop_all()
        return database
    return None


@contextmanager
def _tolerated(path: Path | None) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if path and getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            with suppress(OSError):
                path.write_bytes(b"")  # an empty file is a new database, and Windows cannot delete an open one


def _keep_small(database: sqlite3.Connection) -> None:
    pages, free, size = (
        database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
    )
    if (pages - free) * size > _MOST_BYTES:
        database.execute("DELETE FROM bundles WHERE id <= (SELECT avg(id) FROM bundles)")
        database.execute("DELETE FROM keys WHERE bundle NOT IN (SELECT id FROM bundles)")
        database.execute("DELETE FROM stamps WHERE stored <= (SELECT avg(stored) FROM stamps)")


def _encoded(results: Mapping[str, Reduction], tables: Mapping[str, pl.DataFrame]) -> bytes:
    """A line of JSON, then the tables in Arrow's format."""
    streams = {name: table.write_ipc_stream(None).getvalue() for name, table in tables.items()}
    files = {
        key: (
            {name: (rows.start, rows.height) for name, rows in own.tables.items()},
            [(w if isinstance(w, Message) else Message("text", "{text}", text=w)).as_data() for w in own.warnings],
            own.span,
        )
        for key, own in results.items()
    }
    head = {"sizes": {name: len(stream) for name, stream in streams.items()}, "files": files}
    return b"".join((json.dumps(head).encode(), b"\n", *streams.values()))


def _decoded(data: bytes) -> dict[str, Reduction]:
    stream = io.BytesIO(data)
    head = json.loads(stream.readline())
    tables = {name: pl.read_ipc_stream(stream.read(size)) for name, size in head["sizes"].items()}
    return {
        key: Reduction(
            {name: Rows(tables[name], *run) for name, run in runs.items()},
            [*map(Message.from_data, warnings)],
            None,
            span and Span(*span),
        )
        for key, (runs, warnings, span) in head["files"].items()
    }

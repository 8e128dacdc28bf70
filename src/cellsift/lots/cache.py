"""What each file was reduced to, kept in the user's cache folder. The cache may fail or vanish at any time."""

import hashlib
import io
import json
import sqlite3
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path

import platformdirs
import polars as pl

from cellsift.lots.reduction import Reduced, Span
from cellsift.settings import ReadOptions
from cellsift.version import __version__

_MOST_ENTRY_BYTES = 16 << 20  # a table that large is read as fast as its copy would be
_MOST_BYTES = 1 << 30


def cache_file() -> Path:
    return platformdirs.user_cache_path("cellsift", appauthor=False) / "features.sqlite"


@cache
def code_version() -> str:
    """The source itself, so that an edited checkout never reads what other code has stored."""
    digest = hashlib.sha256(f"{__version__} {pl.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


def keys_of(files: Sequence[tuple[str, str]], options: ReadOptions) -> list[str]:
    """For pairs of a file's SHA-256 and its name, which may hold its cell's id and conditions."""
    shared = code_version() + options.model_dump_json()
    return [hashlib.sha256(f"{shared}{sha256}{name}".encode(errors="replace")).hexdigest() for sha256, name in files]


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(path, timeout=5)) as database, database:
            database.execute("PRAGMA synchronous = OFF")  # each entry has a checksum instead
            database.execute(
                "CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, stored REAL, checksum INTEGER, data BLOB)"
            )
            yield database
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            path.unlink()
        raise


def fetch(path: Path, keys: Sequence[str]) -> dict[str, Reduced]:
    with suppress(OSError, sqlite3.Error), _opened(path) as database:
        rows = database.execute(
            f"SELECT key, checksum, data FROM entries WHERE key IN ({','.join('?' * len(keys))})", keys
        )
        return {key: _decoded(data) for key, checksum, data in rows if zlib.crc32(data) == checksum}
    return {}


def store(path: Path, results: Mapping[str, Reduced]) -> None:
    small = {
        key: own
        for key, own in results.items()
        if sum(frame.estimated_size() for frame in _frames(own).values()) < _MOST_ENTRY_BYTES
    }
    rows = [(key, time.time(), zlib.crc32(data), data) for key, own in small.items() if (data := _encoded(own))]
    with suppress(OSError, sqlite3.Error), _opened(path) as database:
        database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", rows)
        pages, free, size = (
            database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
        )
        if (pages - free) * size > _MOST_BYTES:
            database.execute(
                "DELETE FROM entries WHERE key IN (SELECT key FROM entries ORDER BY stored LIMIT (SELECT count(*) / "
                "2 FROM entries))"
            )


def _frames(reduced: Reduced) -> dict[str, pl.DataFrame]:
    return reduced.digests | ({} if reduced.facts is None else {"": reduced.facts})


def _encoded(reduced: Reduced) -> bytes:
    """A line of JSON, then the tables in Arrow's format."""
    tables = {name: frame.write_ipc_stream(None).getvalue() for name, frame in _frames(reduced).items()}
    head = {
        "warnings": reduced.warnings,
        "problem": reduced.problem,
        "span": reduced.span and asdict(reduced.span),
        "sizes": {name: len(own) for name, own in tables.items()},
    }
    return b"".join((json.dumps(head).encode(), b"\n", *tables.values()))


def _decoded(data: bytes) -> Reduced:
    stream = io.BytesIO(data)
    head = json.loads(stream.readline())
    frames = {name: pl.read_ipc_stream(stream.read(size)) for name, size in head["sizes"].items()}
    facts = frames.pop("", None)
    return Reduced(frames, facts, head["warnings"], head["problem"], head["span"] and Span(**head["span"]))

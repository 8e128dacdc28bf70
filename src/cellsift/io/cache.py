"""What each file was reduced to, kept in the user's cache folder. The cache may fail or vanish at any time.

The reductions of files that were read together share their tables, so they are stored together, as one bundle.
A file's key gives the name of its bundle, and that name gives the bundle. A bundle is named by its checksum, which
shows any damage. One more entry for each group of files gives their SHA-256 by their size and times.
"""

import hashlib
import io
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import diskcache
import platformdirs
import polars as pl

from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions
from cellsift.core.version import __version__
from cellsift.io.reduction import Reducer, Reduction
from cellsift.io.row_runs import Rows
from cellsift.io.split_logs import Span

_MAX_BUNDLE_BYTES = 16 << 20  # our own choice: a table that large is read as fast as its copy would be
# At most 1 GB, all of it inside the database. Writes do not wait for the disk, since the checksums show any damage.
_SETTINGS = {"timeout": 5, "size_limit": 1 << 30, "disk_min_file_size": 1 << 30, "sqlite_synchronous": 0}
_SETTINGS["cull_limit"] = 0  # `_set` makes room once, and not for each entry


def cache_file() -> Path:
    return platformdirs.user_cache_path("cellsift", appauthor=False) / "cache.db"  # diskcache's name for it


@cache
def code_version() -> str:
    """A hash of the source files' sizes and times, so that an edited checkout never reads what other code stored."""
    sha256 = hashlib.sha256(f"{__version__} {pl.__version__}".encode())
    for status in map(Path.stat, sorted(Path(__file__).parents[1].rglob("*.py"), key=str)):
        sha256.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    return sha256.hexdigest()


def key_prefix(reducer: Reducer, options: ReadOptions) -> str:
    """A hash of all that a reduction depends on, other than the file."""
    name = f"{reducer.__module__}.{getattr(reducer, '__qualname__', reducer)}"
    return hashlib.sha256(f"{code_version()} {name} {options.model_dump_json()}".encode()).hexdigest()


class _NoPickle(diskcache.Disk):  # type: ignore[misc]
    """Returns each value as it is stored. diskcache itself would unpickle one that is marked as a pickle."""

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        return value


class Cache:
    """The open cache. Without a path, or if its database cannot be used, it holds nothing and keeps nothing."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._fetched = path, dict[str, Reduction]()
        self._entries: Any = None
        for _ in range(2):  # the first try may find the file damaged, and empty it
            with self._ignoring_faults():
                if path and self._entries is None:
                    self._entries = diskcache.Cache(path.parent, disk=_NoPickle, **_SETTINGS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._entries is not None:
            self._entries.close()

    def hashes(self, group: str) -> dict[str, str]:
        """The SHA-256 of a group's files by their stamps, as far as they are known."""
        text = self._get(f"hashes {group}")
        lines = text.splitlines() if isinstance(text, str) else ()
        return {stamp: sha256 for sha256, _, stamp in (line.partition(" ") for line in lines)}

    def reduction(self, key: str) -> Reduction | None:
        """The reduction that was stored under this key, if any."""
        if key not in self._fetched and (name := self._get(key)):
            bundle = self._get(name)
            if isinstance(bundle, bytes) and hashlib.sha256(bundle).hexdigest() == name:
                self._fetched |= _decoded(bundle)
        return self._fetched.get(key)

    def store_hashes(self, group: str, hashes: Mapping[str, str]) -> None:
        self._set({f"hashes {group}": "\n".join(f"{sha256} {stamp}" for stamp, sha256 in hashes.items())})

    def store_reductions(self, reductions: Mapping[str, Reduction]) -> None:
        """Keep reductions that share their tables, by key."""
        tables = {name: rows.table for result in reductions.values() for name, rows in result.tables.items()}
        if reductions and sum(table.estimated_size() for table in tables.values()) < _MAX_BUNDLE_BYTES:
            name = hashlib.sha256(bundle := _encoded(reductions, tables)).hexdigest()
            self._set({name: bundle} | dict.fromkeys(reductions, name))

    def _get(self, key: str) -> Any:
        """The text or bytes under this key, or None."""
        if self._entries is not None:
            with self._ignoring_faults():
                return self._entries.get(key)
        return None

    def _set(self, entries: Mapping[str, str | bytes]) -> None:
        if self._entries is not None:
            with self._ignoring_faults():
                with self._entries.transact():
                    for key, value in entries.items():
                        self._entries.set(key, value)
                self._entries.cull()

    @contextmanager
    def _ignoring_faults(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, diskcache.Timeout) as error:
            if self._path and getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                with suppress(OSError):
                    self._path.write_bytes(b"")  # an empty file is a new database; Windows cannot delete an open one


def _encoded(reductions: Mapping[str, Reduction], tables: Mapping[str, pl.DataFrame]) -> bytes:
    """A bundle: a line of JSON, then the tables in Arrow's format."""
    streams = {name: table.write_ipc_stream(None).getvalue() for name, table in tables.items()}
    files = {
        key: (
            {name: (rows.start, rows.height) for name, rows in result.tables.items()},
            [warning.as_data() for warning in result.warnings],
            result.span,
        )
        for key, result in reductions.items()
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

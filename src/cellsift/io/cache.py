"""What each file was reduced to, as one entry in the user's cache folder. The cache may fail or vanish at any time."""

import hashlib
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import diskcache
import platformdirs
import polars as pl

from cellsift.core.version import __version__

_MAX_BYTES = 1 << 30  # our own choice
_CHECKSUM_BYTES = 32  # a SHA-256 leads each entry and shows any damage, so no write waits for the disk
_SETTINGS = {"timeout": 5, "size_limit": _MAX_BYTES, "disk_min_file_size": _MAX_BYTES, "sqlite_synchronous": 0}
_SETTINGS["cull_limit"] = 0  # `close` makes room once, and not for each entry


def cache_file() -> Path:
    return platformdirs.user_cache_path("cellsift", appauthor=False) / "cache.db"  # diskcache's name for it


@cache
def code_version() -> str:
    """A hash of the source files' sizes and times, so that an edited checkout never reads what other code stored."""
    sha256 = hashlib.sha256(f"{__version__} {pl.__version__}".encode())
    for status in map(Path.stat, sorted(Path(__file__).parents[1].rglob("*.py"), key=str)):
        sha256.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    return sha256.hexdigest()


def fetch(path: Path, key: str) -> bytes | None:
    """The bytes that the cache in this file has under the key, if they are whole."""
    with _ignoring_faults(path):
        if isinstance(entry := _entries(path).get(key), bytes):
            checksum, data = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
            return data if hashlib.sha256(data).digest() == checksum else None
    return None


def store(path: Path, data_by_key: Mapping[str, bytes]) -> None:
    with _ignoring_faults(path), _entries(path).transact():
        for key, data in data_by_key.items():
            _entries(path).set(key, hashlib.sha256(data).digest() + data)


def close(path: Path) -> None:
    """Drop the oldest entries beyond the limit, and let go of the file, so that the user can delete it."""
    with _ignoring_faults(path), _entries(path) as entries:
        entries.cull()
    _entries.cache_clear()


class _NoPickle(diskcache.Disk):  # type: ignore[misc]
    """Returns each value as it is stored. diskcache itself would unpickle one that is marked as a pickle."""

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        return value


@lru_cache(maxsize=1)
def _entries(path: Path) -> Any:
    return diskcache.Cache(path.parent, disk=_NoPickle, **_SETTINGS)


@contextmanager
def _ignoring_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, diskcache.Timeout) as error:
        if getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            _entries.cache_clear()
            with suppress(OSError):
                path.write_bytes(b"")  # an empty file is a new database; Windows cannot delete an open one

"""A worker's share of the files: each is hashed, and then taken from the cache or reduced."""

import hashlib
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from cellsift.core.settings import ReadOptions
from cellsift.io import cache
from cellsift.io.discovery import Input
from cellsift.io.provenance import sha256_of
from cellsift.io.reduction import Parts, Reducer, Reduction, reduce_to_parts, with_tables
from cellsift.io.source import MAX_FILE_BYTES, Source
from cellsift.io.tables.company import COMPANY_BYTES, Company

_BATCH_BYTES = 16 << 20
_SETTLED_S = 3.0  # a clock may tick as slowly as 2 s, and a second change within one tick would not show


class _Stamp(NamedTuple):
    text: str
    trusted: bool


@dataclass(frozen=True, eq=False)
class _File:
    entry: Input
    stamp: _Stamp
    sha256: str  # empty if it could not be read
    key: str


def batches(entries: Sequence[Input]) -> Iterator[list[Input]]:
    """Small files travel together. Packed ones, which are slow for their size, count for more."""
    batch: list[Input] = []
    size = 0
    for entry in entries:
        batch.append(entry)
        weight = 40 if entry.name.lower().endswith((".xlsx", ".gz", ".ndax")) else 1
        size += 100_000 + weight * (status.st_size if (status := _status(entry.path)) else 0)
        if size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def reduce_batch(
    entries: Sequence[Input], reducer: Reducer, options: ReadOptions, cache_file: Path | None
) -> list[tuple[str, Reduction]]:
    """Each file's SHA-256, and what it was reduced to, now or earlier."""
    stamps, context = [_stamp(entry.path) for entry in entries], cache.context_of(options)
    files: list[_File] = []
    known: dict[str, Reduction] = {}
    unread: dict[_File, bytes | None] = {}
    gathered: dict[_File, tuple[Reduction, Parts]] = {}
    with cache.opened(cache_file) as kept:
        hashed = kept.sums([stamp.text for stamp in stamps])
        for entry, stamp in zip(entries, stamps, strict=True):
            sha256, content = (hashed[stamp.text], None) if stamp.text in hashed else _hashed(entry.path)
            file = _File(entry, stamp, sha256, cache.key_of(context, sha256, entry.path.name))
            files.append(file)
            if file.key not in known:
                known |= kept.fetch(file.key)
            if file.key not in known:
                unread[file] = content
            if sum(map(len, filter(None, unread.values()))) > COMPANY_BYTES:
                gathered |= _gathered(unread, reducer, options)
                unread = {}
        gathered |= _gathered(unread, reducer, options)
        fresh = dict(zip(gathered, with_tables(list(gathered.values())), strict=True))
        # A tester may still be writing a file, and one that failed may have been locked: neither is kept.
        new = [file for file in files if file.sha256 and (file in fresh or file.stamp.text not in hashed)]
        steady = [file for file in new if _stamp(file.entry.path).text == file.stamp.text]
        kept.store(
            {file.key: fresh[file] for file in steady if file in fresh and not fresh[file].problem},
            {file.stamp.text: file.sha256 for file in steady if file.stamp.trusted},
        )
    return [(file.sha256, fresh.get(file) or known[file.key]) for file in files]


def _gathered(
    contents: Mapping[_File, bytes | None], reducer: Reducer, options: ReadOptions
) -> dict[_File, tuple[Reduction, Parts]]:
    company = Company([*filter(None, contents.values())])
    return {
        file: reduce_to_parts([file.entry], reducer, options, Source(file.entry.path, content, company))
        for file, content in contents.items()
    }


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except OSError:
        return None  # reading will say why


def _stamp(path: Path) -> _Stamp:
    """What changes with a file, and whether it is sure to, so that the file need not be hashed again until then.

    A program can set back the time of modification, but not that of the last change, which Windows does not report.
    """
    if (status := _status(path)) is None:
        return _Stamp("", False)
    stamp = f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {os.fsencode(path)!r}"
    return _Stamp(stamp, os.name == "posix" and time.time() - max(status.st_ctime, status.st_mtime) > _SETTLED_S)


def _hashed(path: Path) -> tuple[str, bytes | None]:
    """The SHA-256, and with it a small file's content, so that it is read only once."""
    try:
        if (size := path.stat().st_size) > _BATCH_BYTES:
            return sha256_of(path) if size <= MAX_FILE_BYTES else "", None
        content = path.read_bytes()
    except OSError:
        return "", None
    return hashlib.sha256(content).hexdigest(), content

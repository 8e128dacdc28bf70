"""A worker's share of the files: each is hashed, and then taken from the cache or reduced."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from cellsift.core.settings import ReadOptions
from cellsift.io.cache import Cache, key_prefix
from cellsift.io.discovery import Input
from cellsift.io.provenance import sha256_of
from cellsift.io.reduction import Reducer, Reduction, reduce_to_parts, with_tables
from cellsift.io.source import MAX_FILE_BYTES, Source
from cellsift.io.tables.read_ahead import ReadAhead

_GROUP_BYTES = 16 << 20  # our own choice: a fraction of a second of work, so that an interruption loses little
_OVERHEAD_BYTES = 100_000  # our own estimate: opening any file takes as long as reading this much
_COMPRESSED_COST = 40  # our own estimate: a compressed byte takes this many times as long as one of text
_SETTLED_S = 3.0  # file times may tick as slowly as 2 s (FAT), and a second change within one tick would not show


def file_groups(files: Sequence[Input]) -> Iterator[list[Input]]:
    """The files in their order, in groups that take about equally long to read."""
    group: list[Input] = []
    size = 0
    for file in files:
        group.append(file)
        cost = _COMPRESSED_COST if file.name.lower().endswith((".xlsx", ".gz", ".ndax")) else 1
        with suppress(OSError):  # reading will say why
            size += _OVERHEAD_BYTES + cost * file.path.stat().st_size
        if size > _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def reduce_files(
    files: Sequence[Input], reducer: Reducer, options: ReadOptions, cache_file: Path | None
) -> list[tuple[str, Reduction]]:
    """Reduce a group of files, or take their results from the cache.

    Parameters
    ----------
    files
        The files, usually one of `file_groups`.
    reducer
        What turns a file's records into rows.
    options
        How to read the files.
    cache_file
        The cache's database, or None to work without one.

    Returns
    -------
    list
        For each file its SHA-256 (empty if it cannot be read) and its reduction.
    """
    prefix, hashes, reductions, new_hashes, unread = key_prefix(reducer, options), [], [], {}, []
    with Cache(cache_file) as cache:
        for i, file in enumerate(files):
            stamp, settled = _stamp(file.path)
            sha256, content = (known, None) if (known := cache.get(stamp)) else _hashed(file.path)
            if sha256 and settled and not known and _stamp(file.path)[0] == stamp:
                new_hashes[stamp] = sha256
            key = f"{prefix} {sha256} {file.path.name!a}"  # the name may hold the cell's id and conditions
            hashes.append(sha256)
            reductions.append(cache.reduction(key))
            if not reductions[i]:
                unread.append((i, key, stamp, content))
        ahead, new_reductions = ReadAhead(content for *_, content in unread if content), {}
        parts = [reduce_to_parts([files[i]], reducer, options, Source(files[i].path, c, ahead)) for i, *_, c in unread]
        for (i, key, stamp, _), reduction in zip(unread, with_tables(parts), strict=True):
            reductions[i] = reduction
            # A tester may still be writing a file, and one that failed may have been locked: neither is stored.
            if hashes[i] and not reduction.problem and _stamp(files[i].path)[0] == stamp:
                new_reductions[key] = reduction
        cache.store(new_reductions, new_hashes)
    return list(zip(hashes, filter(None, reductions), strict=True))


def _stamp(path: Path) -> tuple[str, bool]:
    """A text made of the file's size and times, and whether any later change to the file is sure to alter it.

    A program can set back the time of modification, but not that of the last change, which Windows does not report.
    """
    try:
        status = path.stat()
    except OSError:
        return "", False
    stamp = f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {os.fsencode(path)!r}"
    return stamp, os.name == "posix" and time.time() - max(status.st_ctime, status.st_mtime) > _SETTLED_S


def _hashed(path: Path) -> tuple[str, bytes | None]:
    """The SHA-256, and with it a small file's content, so that it is read only once."""
    try:
        if (size := path.stat().st_size) > _GROUP_BYTES:
            return sha256_of(path) if size <= MAX_FILE_BYTES else "", None
        content = path.read_bytes()
    except OSError:
        return "", None
    return hashlib.sha256(content).hexdigest(), content

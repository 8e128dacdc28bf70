"""A worker's share of the files: each is hashed, and then taken from the cache or reduced."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from cellsift.core.settings import ReadOptions
from cellsift.io.cache import Cache, key_prefix
from cellsift.io.discovery import Input
from cellsift.io.provenance import sha256_of
from cellsift.io.reduction import Reducer, Reduction, reduce_to_parts, with_tables
from cellsift.io.source import MAX_FILE_BYTES, Source
from cellsift.io.tables.read_ahead import ReadAhead

_GROUP_BYTES = 16 << 20  # our own choice: a fraction of a second of work, so that an interruption loses little
_MAX_GROWTH = 3  # our own choice: in a large lot groups are so many times as large, which saves their fixed costs
_MIN_GROUPS_LEFT = 8  # our own choice: towards the end they shrink again, so that the workers finish together
_OVERHEAD_BYTES = 100_000  # our own estimate: opening any file takes as long as reading this much
_COMPRESSED_COST = 40  # our own estimate: a compressed byte takes this many times as long as one of text
_SETTLED_S = 3.0  # file times may tick as slowly as 2 s (FAT), and a second change within one tick would not show


def file_groups(files: Sequence[Input]) -> Iterator[list[Input]]:
    """The files in their order, in groups. The first is small, since its time decides whether workers start."""
    costs = list(map(_cost_bytes, files))
    start, size, limit, left = 0, 0, _GROUP_BYTES, sum(costs)
    for end, cost in enumerate(costs, 1):
        size += cost
        if size > limit or end == len(files):
            yield list(files[start:end])
            start, size, left = end, 0, left - size
            limit = min(max(left // _MIN_GROUPS_LEFT, _GROUP_BYTES), _MAX_GROWTH * _GROUP_BYTES)


def _cost_bytes(file: Input) -> int:
    """The size of a text that takes as long to read."""
    factor = _COMPRESSED_COST if file.name.lower().endswith((".xlsx", ".gz", ".ndax")) else 1
    try:
        return _OVERHEAD_BYTES + factor * file.path.stat().st_size
    except OSError:  # reading will say why
        return 0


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
    prefix, hashes, reductions, unread = key_prefix(reducer, options), [], [], []
    with Cache(cache_file) as cache:
        known, lasting = cache.hashes(group := ascii(str(files[0].path))), {}
        for i, file in enumerate(files):
            stamp, settled = _stamp(file.path)
            sha256, content = (known[stamp], None) if stamp in known else _hashed(file.path)
            if stamp in known or (sha256 and settled and _stamp(file.path)[0] == stamp):
                lasting[stamp] = sha256
            key = f"{prefix} {sha256} {file.path.name!a}"  # the name may hold the cell's id and conditions
            hashes.append(sha256)
            reductions.append(cache.reduction(key))
            if not reductions[i]:
                unread.append((i, key, stamp, content))
        if lasting != known:
            cache.store_hashes(group, lasting)
        ahead, new_reductions = ReadAhead(content for *_, content in unread if content), {}
        parts = [reduce_to_parts([files[i]], reducer, options, Source(files[i].path, c, ahead)) for i, *_, c in unread]
        for (i, key, stamp, _), reduction in zip(unread, with_tables(parts), strict=True):
            reductions[i] = reduction
            # A tester may still be writing a file, and one that failed may have been locked: neither is stored.
            if hashes[i] and not reduction.problem and _stamp(files[i].path)[0] == stamp:
                new_reductions[key] = reduction
        cache.store_reductions(new_reductions)
    return list(zip(hashes, filter(None, reductions), strict=True))


def _stamp(path: Path) -> tuple[str, bool]:
    """A text made of the file's size and times, and whether any later change to the file is sure to alter it.

    A program can set back the time of modification, but not that of the last change, which Windows does not report.
    """
    try:
        status = path.stat()
    except OSError:
        return "", False
    stamp = f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {str(path)!a}"
    return stamp, os.name == "posix" and time.time() - max(status.st_ctime, status.st_mtime) > _SETTLED_S


def _hashed(path: Path) -> tuple[str, bytes | None]:
    """The SHA-256, and with it a small file's content, so that it is read only once."""
    try:
        with path.open("rb", buffering=0) as file:
            if (size := os.fstat(file.fileno()).st_size) > _GROUP_BYTES:
                return sha256_of(path) if size <= MAX_FILE_BYTES else "", None
            content = file.read()
    except OSError:
        return "", None
    return hashlib.sha256(content).hexdigest(), content

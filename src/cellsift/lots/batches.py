"""A worker's share of the files: each is hashed, and then taken from the cache or reduced."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from cellsift.lots import cache
from cellsift.lots.files import Entry
from cellsift.lots.reduction import Gathered, Reduced, gather, with_tables
from cellsift.provenance import sha256_of
from cellsift.readers.company import COMPANY_BYTES, Company
from cellsift.readers.source import MAX_FILE_BYTES, Source
from cellsift.settings import ReadOptions

_BATCH_BYTES = 16 << 20
_SETTLED_S = 3.0  # a clock may tick as slowly as 2 s, and a second change within one tick would not show


def batches(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Small files travel together. Packed ones, which are slow for their size, count for more."""
    batch: list[Entry] = []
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


def reduce_batch(entries: Sequence[Entry], options: ReadOptions, cache_file: Path | None) -> list[tuple[str, Reduced]]:
    """Each file's SHA-256, and what it was reduced to, now or earlier."""
    stamps, context = [_stamp(entry.path) for entry in entries], cache.context_of(options)
    files: list[tuple[str, str]] = []
    known: dict[str, Reduced] = {}
    unread: dict[int, bytes | None] = {}
    fresh: dict[int, Gathered] = {}
    with cache.opened(cache_file) as kept:
        hashed = kept.sums([stamp for stamp, _ in stamps])
        for i, (entry, (stamp, _)) in enumerate(zip(entries, stamps, strict=True)):
            sha256, content = (hashed[stamp], None) if stamp in hashed else _hashed(entry.path)
            files.append((sha256, key := cache.key_of(context, sha256, entry.path.name)))
            if key not in known:
                known |= kept.fetch(key)
            if key not in known:
                unread[i] = content
            if i == len(entries) - 1 or sum(map(len, filter(None, unread.values()))) > COMPANY_BYTES:
                company = Company([*filter(None, unread.values())])
                fresh |= {j: gather([entries[j]], options, Source(entries[j].path, unread[j], company)) for j in unread}
                unread = {}
        reduced = dict(zip(fresh, with_tables(list(fresh.values())), strict=True))
        # A tester may still be writing a file, and one that failed may have been locked: neither is kept.
        new = [i for i, (sha256, _) in enumerate(files) if sha256 and (i in fresh or stamps[i][0] not in hashed)]
        steady = [i for i in new if _stamp(entries[i].path)[0] == stamps[i][0]]
        kept.store(
            {files[i][1]: reduced[i] for i in steady if i in reduced and not reduced[i].problem},
            {stamps[i][0]: files[i][0] for i in steady if stamps[i][1]},
        )
    return [(sha256, reduced.get(i) or known[key]) for i, (sha256, key) in enumerate(files)]


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except OSError:
        return None  # reading will say why


def _stamp(path: Path) -> tuple[str, bool]:
    """What changes with a file, and whether it is sure to, so that the file need not be hashed again until then.

    A program can set back the time of modification, but not that of the last change, which Windows does not report.
    """
    if (status := _status(path)) is None:
        return "", False
    stamp = f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {os.fsencode(path)!r}"
    return stamp, os.name == "posix" and time.time() - max(status.st_ctime, status.st_mtime) > _SETTLED_S


def _hashed(path: Path) -> tuple[str, bytes | None]:
    """The SHA-256, and with it a small file's content, so that it is read only once."""
    try:
        if (size := path.stat().st_size) > _BATCH_BYTES:
            return sha256_of(path) if size <= MAX_FILE_BYTES else "", None
        content = path.read_bytes()
    except OSError:
        return "", None
    return hashlib.sha256(content).hexdigest(), content

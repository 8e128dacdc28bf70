"""A worker's share of the files: each is hashed, and then taken from the cache or reduced."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from cellsift.lots import cache
from cellsift.lots.files import Entry
from cellsift.lots.reduction import Reduced, reduce_each
from cellsift.provenance import sha256_of
from cellsift.readers.source import MAX_FILE_BYTES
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
    stamps, trusted = zip(*(_stamp(entry.path) for entry in entries), strict=True)
    with cache.opened(cache_file) as kept:
        hashed = kept.sums(stamps)
        sums = [hashed.get(stamp) or _sha256(entry.path) for stamp, entry in zip(stamps, entries, strict=True)]
        keys = cache.keys_of([(sha256, entry.path.name) for sha256, entry in zip(sums, entries, strict=True)], options)
        known = kept.fetch(keys)
        unread = [i for i, key in enumerate(keys) if key not in known]
        fresh = dict(zip(unread, reduce_each([[entries[i]] for i in unread], options), strict=True))
        # A tester may still be writing a file, and one that failed may have been locked: neither is kept.
        new = [i for i, stamp in enumerate(stamps) if sums[i] and (i in fresh or stamp not in hashed)]
        steady = [i for i in new if _stamp(entries[i].path)[0] == stamps[i]]
        kept.store(
            {keys[i]: fresh[i] for i in steady if i in fresh and not fresh[i].problem},
            {stamps[i]: sums[i] for i in steady if trusted[i]},
        )
    return [(sums[i], fresh.get(i) or known[key]) for i, key in enumerate(keys)]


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


def _sha256(path: Path) -> str:
    try:
        return sha256_of(path) if path.stat().st_size <= MAX_FILE_BYTES else ""
    except OSError:
        return ""

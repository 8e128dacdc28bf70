"""Tell what files hold by their SHA-256, which need not be computed again while their size and times stay."""

import hashlib
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from cellsift.io.discovery import Input
from cellsift.io.provenance import sha256_of
from cellsift.io.source import MAX_FILE_BYTES

_BATCH_BYTES = 7 << 20  # our own choice: parsed in one call. Half as much is slower, and twice as much no faster
_SETTLED_S = 3.0  # file times may tick as slowly as 2 s (FAT), and a second change within one tick would not show


class HashedFile(NamedTuple):
    stamp: str  # these two are its `stamp_of` before it was hashed
    settled: bool
    sha256: str
    key: str  # of its reduction in the cache


def hashed_batches(
    files: Sequence[Input], known: Mapping[str, str], prefix: str
) -> Iterator[list[tuple[HashedFile, bytes | None]]]:
    """The files, each with its content if that was loaded for hashing, a few megabytes at a time.

    `known` gives SHA-256s by stamp, and `prefix` begins each key.
    """
    batch, size = [], 0
    for number, file in enumerate(files, 1):
        stamp, settled = stamp_of(file.path)
        sha256, content = (known[stamp], None) if stamp in known else _hashed(file.path)
        key = f"{prefix} {sha256} {file.path.name!a}"  # the name may hold the cell's id and conditions
        batch.append((HashedFile(stamp, settled, sha256, key), content))
        size += len(content or b"")
        if size > _BATCH_BYTES or number == len(files):
            yield batch
            batch, size = [], 0


def stamp_of(path: Path) -> tuple[str, bool]:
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
            if (size := os.fstat(file.fileno()).st_size) > _BATCH_BYTES:
                return sha256_of(path) if size <= MAX_FILE_BYTES else "", None
            content = file.read()
    except OSError:
        return "", None
    return hashlib.sha256(content).hexdigest(), content

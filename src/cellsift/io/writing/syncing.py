"""Wait until what was written would survive a power cut."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_SYNCS_AT_ONCE = 16  # our own choice: the system joins waits for the disk that overlap


def _sync(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def sync_files(paths: Iterable[Path]) -> None:
    """Wait until all of them are on the disk."""
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        list(pool.map(_sync, paths))


def sync_names(paths: Iterable[Path], top: Path) -> None:
    """Wait until the folders within `top` that lead to these files are on the disk. Windows has no call for that."""
    folders = {folder for parent in {path.parent for path in paths} for folder in (parent, *parent.parents)}
    sync_files(folder for folder in folders if os.name == "posix" and folder.is_relative_to(top))

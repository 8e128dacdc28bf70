"""The files that were uploaded to a lot. They are kept untouched, and none is ever deleted."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cellsift.core.errors import UsageError
from cellsift.io.provenance import sha256_of
from cellsift.workspace.errors import ConflictError, NotFoundError
from cellsift.workspace.lots import mark_changed
from cellsift.workspace.store import Database, Store

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def safe_name(name: str) -> Path:
    """A relative path that stays inside its folder, on every system."""
    parts = name.replace("\\", "/").split("/")
    fine = (
        part.strip(". ") and len(part.encode(errors="replace")) < 250 and not _DEVICES.fullmatch(part) for part in parts
    )
    windows = os.name == "nt" and re.search(r'[<>"|?*]|[. ]([/\\]|$)', name)
    if len(name) > 800 or not all(fine) or windows or re.search(r"[\x00-\x1f:]", name):
        raise UsageError(
            "bad-file-name",
            "the file name {name:quoted} is not allowed",
            "Use a plain name, with / between folders",
            name=name,
        )
    return Path(*parts)


def keep(upload: Path, target: Path, *, replace: bool = False) -> None:
    """Move a finished upload into place. Another file of that name is never lost."""
    if target.exists() and not replace and (target.is_dir() or sha256_of(target) != sha256_of(upload)):
        raise ConflictError(
            "name-taken",
            "the lot already has another file named {name:quoted}",
            "Rename the new one",
            name=target.name,
        )
    with upload.open("r+b") as file:
        os.fsync(file.fileno())
    target.parent.mkdir(parents=True, exist_ok=True)
    upload.replace(target)


def note_files(database: Database, lot: int, files: Iterable[tuple[str, str | None, str | None]]) -> None:
    """Each file's name, what it holds, and otherwise why it is skipped."""
    database.executemany("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?)", ((lot, *file) for file in files))
    mark_changed(database, lot)


def remove_file(store: Store, database: Database, lot: int, name: str) -> None:
    """It is set aside, not deleted."""
    path = store.of(lot, "files", relative := safe_name(name))
    if not path.is_file():
        raise NotFoundError("no-such-file", "the lot has no file {name:quoted}", name=name)
    keep(path, store.of(lot, "removed", sha256_of(path)[:12], relative.name))
    database.execute("DELETE FROM files WHERE lot = ? AND name = ?", (lot, relative.as_posix()))
    mark_changed(database, lot)


def file_counts(database: Database, lot: int) -> dict[str, Any]:
    """How many files hold what, and the first that were skipped."""
    tally = database.execute(
        "SELECT holds, count(*) FROM files WHERE lot = ? GROUP BY holds ORDER BY 2 DESC", (lot,)
    ).fetchall()
    skipped = database.execute(
        "SELECT name, problem FROM files WHERE lot = ? AND holds IS NULL ORDER BY name LIMIT 50", (lot,)
    )
    return {
        "recognised": {holds: number for holds, number in tally if holds},
        "skipped_count": sum(number for holds, number in tally if not holds),
        "skipped": [{"file": name, "reason": problem} for name, problem in skipped],
    }

"""Where lots live: uploaded files untouched, results as the command line writes them, and what was typed in SQLite."""

import json
import os
import re
import secrets
import shutil
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cellsift.core.errors import InputError, UsageError
from cellsift.io.provenance import sha256_of

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE lots (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, created TEXT NOT NULL DEFAULT (date('now', 'localtime')),
    simulated INTEGER NOT NULL, settings TEXT NOT NULL DEFAULT '{{}}', model_from TEXT,
    revision INTEGER NOT NULL DEFAULT 0, screened INTEGER, regrouped INTEGER
);
CREATE TABLE files (lot INTEGER, name TEXT, holds TEXT, problem TEXT, PRIMARY KEY (lot, name));
CREATE TABLE typed (
    lot INTEGER, cell_id TEXT, capacity_ah REAL, soh_pct REAL, damaged INTEGER, notes TEXT,
    PRIMARY KEY (lot, cell_id)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


class NotFoundError(InputError):
    """There is no such lot, cell or file."""


class ConflictError(InputError):
    """The request would lose something, or the lot is busy."""


@dataclass(frozen=True)
class LotRow:
    """`revision` counts the changes; `screened` and `regrouped` are the revisions that the results were made from."""

    id: int
    name: str
    created: str
    simulated: bool
    settings: dict[str, Any]
    model_from: str | None
    revision: int
    screened: int | None
    regrouped: int | None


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


class Workspace:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        try:
            self.scratch.mkdir(parents=True, exist_ok=True)
            with self._database() as database:
                version = database.execute("PRAGMA user_version").fetchone()[0]
                if version == 0 and self._last_lot_folder():
                    cause = (
                        "workspace.sqlite is empty or missing, but the folder lots holds earlier lots. "
                        "Their damage marks and typed capacities were in that file"
                    )
                    remedy = (
                        "Restore workspace.sqlite from a backup. Without one, move the folder lots elsewhere, "
                        "upload its files as new lots, and mark the damaged cells again"
                    )
                    raise InputError("workspace-emptied", cause, remedy, place=folder)
                if version == 0:
                    database.executescript(_SCHEMA)
        except (OSError, sqlite3.Error) as error:
            cause = "it cannot be used as a workspace ({why})"
            remedy = "Choose another with {@workspace}, or restore a damaged workspace.sqlite from a backup"
            raise InputError("bad-workspace", cause, remedy, place=folder, why=str(error)) from error
        if version > FORMAT_VERSION:
            raise InputError(
                "later-format", "it was made by a later cellsift", "Upgrade cellsift to open it", place=folder
            )

    @property
    def scratch(self) -> Path:
        return self.folder / ".uploading"

    def of(self, lot: int, *parts: str | Path) -> Path:
        return self.folder.joinpath("lots", str(lot), *parts)

    def _last_lot_folder(self) -> int:
        """The highest number of a lot that has a folder, whether or not the database knows it; 0 without any."""
        names = (path.name for path in self.folder.glob("lots/*"))
        return max((int(name) for name in names if re.fullmatch(r"[0-9]{1,18}", name)), default=0)

    @contextmanager
    def aside(self) -> Iterator[Path]:
        """A folder for a file until it is kept. On Windows a temporary folder's files stay private when moved out."""
        folder = self.scratch / secrets.token_hex(8)
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        """One transaction, on disk before the request is answered."""
        with closing(sqlite3.connect(self.folder / "workspace.sqlite", timeout=60)) as database, database:
            yield database

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._database() as database:
            return database.execute(query, values).fetchall()

    def _change(self, lot: int, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        with self._database() as database:
            database.executemany(statement, rows)
            database.execute("UPDATE lots SET revision = revision + 1 WHERE id = ?", (lot,))

    def create(self, name: str, *, simulated: bool = False) -> int:
        """The new lot's number. It is above every folder's too, since an older backup does not know the last lots."""
        statement = (
            "INSERT INTO lots (id, name, simulated) "
            "SELECT 1 + max(?, coalesce(max(seq), 0)), ?, ? FROM sqlite_sequence WHERE name = 'lots'"
        )
        with self._database() as database:
            return database.execute(statement, (self._last_lot_folder(), name, simulated)).lastrowid or 0

    def lots(self, only: int | None = None) -> list[LotRow]:
        rows = self._rows("SELECT * FROM lots WHERE id = coalesce(?, id) ORDER BY id DESC", only)
        return [
            LotRow(i, name, created, bool(simulated), json.loads(settings), *rest)
            for i, name, created, simulated, settings, *rest in rows
        ]

    def lot(self, lot: int) -> LotRow:
        if not (0 < lot < 2**62 and (rows := self.lots(lot))):
            raise NotFoundError("no-such-lot", "there is no lot {lot}", lot=lot)
        return rows[0]

    def set_settings(self, lot: int, settings: dict[str, Any]) -> None:
        if settings != self.lot(lot).settings:
            self._change(lot, "UPDATE lots SET settings = ? WHERE id = ?", [(json.dumps(settings), lot)])

    def set_model_from(self, lot: int, origin: str | None) -> None:
        self._change(lot, "UPDATE lots SET model_from = ? WHERE id = ?", [(origin, lot)])

    def set_screened(self, lot: int, revision: int) -> None:
        self._rows("UPDATE lots SET screened = ? WHERE id = ?", revision, lot)

    def set_regrouped(self, lot: int, revision: int) -> None:
        self._rows("UPDATE lots SET regrouped = ? WHERE id = ?", revision, lot)

    def keep(self, upload: Path, target: Path, *, replace: bool = False) -> None:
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

    def note_files(self, lot: int, files: Iterable[tuple[str, str | None, str | None]]) -> None:
        self._change(lot, "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?)", ((lot, *file) for file in files))

    def remove_file(self, lot: int, name: str) -> None:
        """It is set aside, not deleted."""
        path = self.of(lot, "files", relative := safe_name(name))
        if not path.is_file():
            raise NotFoundError("no-such-file", "the lot has no file {name:quoted}", name=name)
        self.keep(path, self.of(lot, "removed", sha256_of(path)[:12], relative.name))
        self._change(lot, "DELETE FROM files WHERE lot = ? AND name = ?", [(lot, relative.as_posix())])

    def files(self, lot: int) -> dict[str, Any]:
        """How many files hold what, and the first that were skipped."""
        tally = self._rows("SELECT holds, count(*) FROM files WHERE lot = ? GROUP BY holds ORDER BY 2 DESC", lot)
        skipped = self._rows(
            "SELECT name, problem FROM files WHERE lot = ? AND holds IS NULL ORDER BY name LIMIT 50", lot
        )
        return {
            "recognised": {holds: number for holds, number in tally if holds},
            "skipped_count": sum(number for holds, number in tally if not holds),
            "skipped": [{"file": name, "reason": problem} for name, problem in skipped],
        }

    def set_capacities(self, lot: int, rows: Iterable[tuple[str, float | None, float | None]]) -> None:
        statement = (
            "INSERT INTO typed (lot, cell_id, capacity_ah, soh_pct) VALUES (?, ?, ?, ?) "
            "ON CONFLICT DO UPDATE SET capacity_ah = excluded.capacity_ah, soh_pct = excluded.soh_pct, "
            # A confirmation holds only for the value that it came with.
            "notes = CASE WHEN (capacity_ah, soh_pct) IS (excluded.capacity_ah, excluded.soh_pct) THEN notes "
            "ELSE json_remove(notes, '$.confirmed') END"
        )
        self._change(lot, statement, ((lot, *row) for row in rows))

    def set_notes(self, lot: int, notes: Mapping[str, Mapping[str, Any]]) -> None:
        """What a reference table said of each cell besides its capacity. It adds to what earlier ones said."""
        earlier = self.notes(lot)
        statement = (
            "INSERT INTO typed (lot, cell_id, notes) VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET notes = excluded.notes"
        )
        self._change(lot, statement, ((lot, i, json.dumps({**earlier.get(i, {}), **new})) for i, new in notes.items()))

    def notes(self, lot: int) -> dict[str, dict[str, Any]]:
        rows = self._rows("SELECT cell_id, notes FROM typed WHERE lot = ? AND notes NOT NULL ORDER BY cell_id", lot)
        return {cell_id: json.loads(notes) for cell_id, notes in rows}

    def set_damaged(self, lot: int, cell_id: str, damaged: bool) -> None:
        statement = (
            "INSERT INTO typed (lot, cell_id, damaged) VALUES (?, ?, "
            "?) ON CONFLICT DO UPDATE SET damaged = excluded.damaged"
        )
        self._change(lot, statement, [(lot, cell_id, damaged)])

    def manual_entries(self, lot: int) -> list[tuple[str, float | None, float | None, int | None]]:
        return self._rows(
            "SELECT cell_id, capacity_ah, soh_pct, damaged FROM typed WHERE lot = ? ORDER BY cell_id", lot
        )

"""A lot's files: add, recognise, remove and list them.

They are kept untouched, and none is ever deleted. One bad file never costs the others. What each holds is judged at
once, so that the user sees it, and a screening then finds it in the cache.
"""

import filecmp
import hashlib
import os
import re
import shutil
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

import polars as pl

from cellsift.core.errors import CellsiftError, ConflictError, NotFoundError, OutputError, UsageError
from cellsift.core.ids import natural_order
from cellsift.core.messages import Interface, Message, worded
from cellsift.core.settings import Options, Settings, load_settings
from cellsift.io.discovery import file_input, is_system_file
from cellsift.io.loading import reduce_files
from cellsift.io.provenance import LEDGER, SUMMARY, read_manifest, result_files, sha256_of, unedited
from cellsift.lot.reduction import reduce_records, tests_in
from cellsift.parallel.runner import LocalRunner
from cellsift.results.staging import move, sync_files, sync_names
from cellsift.stock.history import SignOff
from cellsift.stock.lots import LotRow, lot_numbered, mark_changed
from cellsift.stock.store import AMONG, Database, Store

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
IfChanged = Literal["refuse", "offer", "replace"]
Outcome = Literal["stored", "unchanged", "offered", "refused"]
_HIDDEN = "it is a hidden or system file. Nothing needs doing."
_RESULT = "cellsift wrote it as a result, not as a measurement. Add the tester's own files instead."
_WRITTEN = {
    SUMMARY: "it lists what cellsift wrote into this folder. Nothing needs doing.",
    "reference.csv": "it holds the simulation's measured capacities. Open it, and choose “Use it as capacities”.",
    "truth.csv": "it holds the simulation's true capacities, to compare the results with. Nothing needs doing.",
}


class FileOutcome(NamedTuple):
    """What came of an upload. A file that is `offered` waits for the user to say that it replaces its namesake."""

    file: str
    outcome: Outcome
    text: str = ""


class ListedFile(NamedTuple):
    """`text` is what a file that is used holds, and otherwise why it is not used."""

    name: str
    state: str  # used, skipped or ignored
    text: str


def safe_name(name: str) -> Path:
    """A relative path that stays inside its folder, on every system."""
    parts = name.replace("\\", "/").split("/")
    fine = (p.strip(". ") and len(p.encode(errors="replace")) < 250 and not _DEVICES.fullmatch(p) for p in parts)
    windows = os.name == "nt" and re.search(r'[<>"|?*]|[. ]([/\\]|$)', name)
    if len(name) > 800 or not all(fine) or windows or re.search(r"[\x00-\x1f:]", name):
        cause, remedy = "the file name {name:quoted} is not allowed", "Use a plain name, with / between folders"
        raise UsageError("bad-file-name", cause, remedy, name=name)
    return Path(*parts)


def name_taken(name: str) -> ConflictError:
    cause = "the lot already has another file named {name:quoted}"
    return ConflictError("name-taken", cause, "Rename the new one", name=name)


def no_such_file(name: str) -> NotFoundError:
    return NotFoundError("no-such-file", "the lot has no file {name:quoted}", name=name)


def keep(upload: Path, target: Path, *, replace: bool = False) -> None:
    """Move a finished upload into place. Another file of that name is never lost."""
    if target.exists() and not replace and (target.is_dir() or sha256_of(target) != sha256_of(upload)):
        raise name_taken(target.name)
    sync_files([upload])
    _move(upload, target)


def set_aside(store: Store, lot: int, path: Path) -> None:
    """Move the file, if it is there, to the lot's folder `removed`."""
    if path.is_file():
        _move(path, store.of(lot, "removed", sha256_of(path)[:12], path.name))


def is_hidden(name: str) -> bool:
    """Whether a screening passes over the file for its own name, or for that of a folder above it."""
    return any(map(is_system_file, name.split("/")))


def _counts(name: str) -> bool:
    """Whether the file can change what a screening gives."""
    return not is_hidden(name) or name.endswith(LEDGER)


def _refused(name: str, error: CellsiftError | OSError) -> FileOutcome:
    if isinstance(error, CellsiftError):
        return FileOutcome(name, "refused", error.message)
    cause, remedy = "it cannot be moved ({why})", "Close other programs, and check its name and the room on the disk"
    return FileOutcome(name, "refused", Message("cannot-write", cause, remedy, why=error.strerror))


def _move(path: Path, target: Path) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    return move(path, target)


def _as_spelled(folder: Path, name: Path) -> Path:
    """The name as the folder has it already. On Windows, `A1.CSV` and `a1.csv` are one file."""
    if os.name != "nt":
        return name
    found = Path(*(folder / name).resolve().parts[-len(name.parts) :])
    return found if found == name else name  # paths compare without case there; a link leads to another name


@lru_cache(maxsize=16)
def _skipped_in(summary_file: Path, changed_ns: int) -> dict[str, tuple[str, str | None]]:
    """Each file's reason for being skipped, and the file with the same bytes that was used instead."""
    try:
        summary = read_manifest(summary_file) or {}
        reasons = {name: entry["reason"] for entry in summary["skipped"] for name in entry["file"].split("|")}
        above = f"lots/{summary_file.parents[1].name}/files/"  # the inputs are named by their whole paths
        hashes = {entry["file"].partition(above)[2]: entry["sha256"] for entry in summary["inputs"]}
    except (LookupError, TypeError, AttributeError):  # the lot's page says that its results are damaged
        return {}
    used = {sha256: name for name, sha256 in hashes.items() if name and name not in reasons}
    return {name: (str(reason), used.get(hashes.get(name))) for name, reason in reasons.items()}


def tally(files: list[ListedFile]) -> dict[str, int]:
    """How many of the files that are used hold what."""
    return dict(Counter(file.text for file in files if file.state == "used").most_common())


@dataclass(frozen=True)
class LotFiles:
    """A lot's folder, with the settings by which its files are read, and who is working on it."""

    store: Store
    lot: LotRow
    options: Options
    sign_off: SignOff
    interface: Interface

    @cached_property
    def settings(self) -> Settings:
        return load_settings(self.options)

    def path(self, *parts: str | Path) -> Path:
        return self.store.of(self.lot.id, *parts)

    def set_aside(self, path: Path) -> None:
        set_aside(self.store, self.lot.id, path)

    @cached_property
    def _read_with(self) -> str:
        """Stands for the settings. Without the layouts, since a change to one finds the files that it affects."""
        return hashlib.sha256(self.settings.read.model_dump_json(exclude={"layouts"}).encode()).hexdigest()[:12]

    def recognised(self, paths: Mapping[str, Path]) -> dict[str, tuple[str | None, str | None]]:
        """By its name in the lot, what each file holds, or else why it is skipped."""
        found: dict[str, tuple[str | None, str | None]] = dict.fromkeys(paths, (None, None))
        files = [file_input(path, name) for name, path in paths.items() if not is_hidden(name)]
        reductions = reduce_files(files, reduce_records, self.settings.read, LocalRunner(1))
        for item, (_, reduced) in zip(files, reductions, strict=True):
            holds = " and ".join(f"{test} tests" for test in tests_in(reduced.tables)) or "capacities or voltages"
            found[item.name] = (None, worded(reduced.problem, self.interface)) if reduced.problem else (holds, None)
        return found

    def list_files(self, database: Database, found: Mapping[str, tuple[object, object]], names: Iterable[str]) -> None:
        """Keep what was `recognised` of those of these files."""
        rows = ((self.lot.id, name, *found[name], self._read_with) for name in found.keys() & names)
        database.executemany("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?)", rows)

    def catch_up(self) -> None:
        """Judge anew the files that were judged by other settings than these."""
        stale = "SELECT name FROM files WHERE lot = ? AND read_with IS NOT ?", self.lot.id, self._read_with
        with self.store.reading() as database:
            paths = {name: self.path("files", name) for name in database.column(*stale)}
        if found := self.recognised(paths):
            with self.store.writing() as database:
                self.list_files(database, found, database.column(*stale))  # some may be gone by now

    def add(self, uploads: Sequence[tuple[str, Path]], if_changed: IfChanged = "offer") -> list[FileOutcome]:
        """Move the uploads into the lot under these names. They are on the disk when this returns.

        `if_changed` says what becomes of one whose name the lot has already, for other content.
        """
        outcomes, staged = [], dict[str, Path]()
        with self.store.aside() as stage:
            for name, upload in uploads:  # a file's name may hold its cell's id, so it is read under that
                try:
                    if (target := stage / (relative := _as_spelled(self.path("files"), safe_name(name)))).exists():
                        raise name_taken(name)
                    staged[relative.as_posix()] = _move(upload, target)
                except (CellsiftError, OSError) as error:
                    outcomes.append(_refused(name, error))
            sync_files(staged.values())
            found, placed = self.recognised(staged), []
            with self.store.writing() as database:
                query = f"SELECT name FROM files WHERE lot = ? AND name {AMONG}"
                known = set(database.column(query, self.lot.id, staged))
                for name, path in staged.items():
                    try:
                        outcome, target = self._place(name, path, if_changed)
                    except (CellsiftError, OSError) as error:
                        outcomes.append(_refused(name, error))
                        continue
                    # A server that was killed may have left the file in place, and not entered it.
                    is_new = outcome == "unchanged" and name not in known
                    outcomes.append(FileOutcome(name, "stored" if is_new else outcome))
                    placed.append(target)
                sync_names(placed, self.store.folder)
                stored = {file for file, outcome, _ in outcomes if outcome == "stored"}
                self.list_files(database, found, stored)
                if any(map(_counts, stored)):
                    is_simulated = lot_numbered(database, self.lot.id).simulated or bool(self._simulated(database))
                    mark_changed(database, self.lot.id, simulated=is_simulated)
        return outcomes

    def _place(self, name: str, path: Path, if_changed: IfChanged) -> tuple[Outcome, Path]:
        if (target := self.path("files", name)).exists():
            if filecmp.cmp(path, target, shallow=False):
                return "unchanged", target
            if if_changed == "refuse" or target.is_dir():
                raise name_taken(target.name)
            if if_changed == "offer" and _counts(name):
                self.set_aside(offer := self.path("offered", name))
                return "offered", _move(path, offer)
            self.set_aside(target)
        return "stored", _move(path, target)

    def add_one(self, name: str, upload: Path, replaces: str = "") -> FileOutcome:
        """A replacement goes into the old file's folder. It keeps its own name, since that may hold its cell's id."""
        same = False
        if replaces:
            name = PurePosixPath(self.named(replaces).name).with_name(upload.name).as_posix()
            same = Path(name) == Path(replaces)  # Windows ignores the case
        (added,) = self.add([(replaces if same else name, upload)], "replace" if same else "refuse")
        if added.outcome == "refused":
            raise (ConflictError if getattr(added.text, "code", "") == "name-taken" else OutputError)(added.text)
        if not replaces or (same and added.outcome == "unchanged"):
            return added
        if not same and (refusals := self.remove([replaces])):
            raise OutputError(refusals[0].text).at(f"{added.file} is stored, beside {replaces}")
        return added._replace(text=f"{added.file} has replaced the earlier file.")

    def offers(self) -> list[str]:
        """The names of the files for which a changed one waits."""
        folder = self.path("offered")
        return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())

    def accept_offers(self, names: Collection[str]) -> list[FileOutcome]:
        with self.store.aside() as folder:  # copies, so that a failure loses no offer
            copies = [shutil.copyfile(self.path("offered", name), folder / str(n)) for n, name in enumerate(names)]
            outcomes = self.add(list(zip(names, copies, strict=True)), "replace")
        for name in (file for file, outcome, _ in outcomes if outcome != "refused"):
            self.path("offered", name).unlink(missing_ok=True)
        return outcomes

    def decline_offers(self, names: Collection[str]) -> None:
        for name in names:
            self.set_aside(self.path("offered", name))

    def remove(self, names: Collection[str]) -> list[FileOutcome]:
        """Set these files of the lot aside. Returns those that could not be moved."""
        with self.store.writing() as database:
            simulated, refusals = self._simulated(database), []
            for name in names:
                if not database.value("SELECT 1 FROM files WHERE lot = ? AND name = ?", self.lot.id, name):
                    raise no_such_file(name)
            for name in names:
                try:
                    self.set_aside(self.path("offered", name))
                    self.set_aside(self.path("files", name))
                except OSError as error:
                    refusals.append(_refused(name, error))
            removed = set(names) - {refusal.file for refusal in refusals}
            database.run(f"DELETE FROM files WHERE lot = ? AND name {AMONG}", self.lot.id, removed)
            if any(map(_counts, removed)):
                mark_changed(database, self.lot.id)
            # They were dropped into a real lot by mistake. It is stale now, and its next screening drops their cells.
            if simulated and not any(path.exists() for path in simulated):
                database.update("lots", self.lot.id, simulated=False)
        return refusals

    def _simulated(self, database: Database) -> list[Path]:
        """Those that the lot would be screened from, and that a summary of simulated cells lists."""
        paths = []
        for folder in (self.path("files", name) for name in self._manifest_folders(database)):
            if (summary := read_manifest(folder / SUMMARY)) and summary.get("simulated"):
                inputs = [entry for entry in summary["outputs"] if entry.get("input")]
                paths += [folder / name for name in unedited(folder, {"outputs": inputs})]
        return paths

    def _manifest_folders(self, database: Database) -> set[str]:
        """The folders among the lot's files that cellsift may have written."""
        query = "SELECT name FROM files WHERE lot = ? AND (name LIKE ? OR name LIKE ?)"
        return {name.rpartition("/")[0] for name in database.column(query, self.lot.id, f"%{SUMMARY}", f"%{LEDGER}")}

    def _skipped_last_time(self, database: Database) -> Mapping[str, str]:
        """Once the lot has changed, a duplicate counts only while it and its original are still as they were."""

        def changed_ns(*parts: str) -> int | None:
            return path.stat().st_mtime_ns if (path := self.path(*parts)).is_file() else None

        if not (screened_ns := changed_ns("results", SUMMARY)):
            return {}
        is_stale = lot_numbered(database, self.lot.id).is_stale  # as by an upload just now
        return {
            name: reason
            for name, (reason, original) in _skipped_in(self.path("results", SUMMARY), screened_ns).items()
            if not is_stale
            or (original and all(0 < (changed_ns("files", file) or 0) <= screened_ns for file in (name, original)))
        }

    def named(self, name: str) -> ListedFile:
        if not (found := self.listed(name)):
            raise no_such_file(name)
        return found[0]

    def listed(self, only: str | None = None) -> list[ListedFile]:
        """All files, or the one of that name: the skipped, the ignored, and then the used, in natural order."""
        query = "SELECT name, holds, problem FROM files WHERE lot = ?" + " AND name = ?" * (only is not None)
        with self.store.reading() as database:
            rows = database.run(query, self.lot.id, *[only] * (only is not None)).fetchall()
            folders, skipped, files = self._manifest_folders(database), self._skipped_last_time(database), []
        # The folders are asked as they are now, so no order of upload matters.
        results = ((folder, name) for folder in folders for name in result_files(self.path("files", folder)))
        written = {f"{top}/{name}".lstrip("/"): _WRITTEN.get(name, _RESULT) for top, name in results if "/" not in name}
        for name, holds, problem in rows:
            ignored, fault = _HIDDEN if is_hidden(name) else written.get(name), problem or skipped.get(name)
            state = "ignored" if ignored else "skipped" if fault else "used"
            files.append(ListedFile(name, state, ignored or fault or holds))
        order = pl.Schema({"state": pl.Enum(["skipped", "ignored", "used"]), "name": pl.String()})
        keys = pl.DataFrame([(file.state, file.name.casefold()) for file in files], order, orient="row")
        return [files[i] for i in keys.select(pl.arg_sort_by("state", natural_order("name"))).to_series()]

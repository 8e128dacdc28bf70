"""Writing results safely. They go to a hidden staging folder and are then swapped in: all of them, or none.

A result never replaces an input, a file that was edited, or one that a program has open. One run at a time writes into
a folder, and what it has written survives a power cut.
"""

import hashlib
import itertools
import os
import secrets
import shutil
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import IO, Any, TypeVar

from cellsift.core.errors import OutputError
from cellsift.io.provenance import (
    FORMAT_VERSION,
    LEDGER,
    STAGE_PREFIX,
    SUMMARY,
    has_later_format,
    read_manifest,
    sha256_of,
    unedited,
)
from cellsift.results.csv_json import json_bytes

Content = bytes | Callable[[IO[bytes]], object]  # the bytes, or a function that writes them if they are large
Contents = Mapping[str, Callable[[], Content]]  # by file name; made one at a time, as they may be large
FORCE_REMEDY = "Choose another place, move the file away, or give {@force}"
LOCK = ".cellsift-lock"  # hidden, so it is never taken for input
WAIT_S = 120.0  # our own choice: longer than the results of a very large lot take to write
T = TypeVar("T")

OPEN_FILES_ARE_LOCKED = os.name == "nt"
_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6)  # our own choice: a second, in which a virus scanner is done with a new file
_SYNCS_AT_ONCE = 16  # our own choice: the system joins waits for the disk that overlap
_FEWEST_FOR_THREADS = 30  # our own choice: fewer files are not worth starting them


def write_results(
    folder: Path,
    contents: Contents,
    summary: Mapping[str, Any],
    inputs: Iterable[Path],
    *,
    force: bool = False,
    to_edit: Collection[str] = (),
    as_input: Callable[[str], bool] | None = None,
    when_staged: Callable[[], None] = lambda: None,
) -> list[Path]:
    """Write a folder of results: either all of them, or none. It waits for any other run that writes there.

    Parameters
    ----------
    folder
        Where to write. Unedited results of an earlier run are replaced, or removed if this run has no such file.
    contents
        For each file's name, a function that makes its content.
    summary
        The content of `summary.json`. It gains `outputs`, the name and checksum of each file.
    inputs
        The run's input files. They are never replaced, not even with `force`.
    force
        Whether to replace files that were edited, or that another command or program wrote.
    to_edit
        Names of files that the user is meant to fill in. An edited one stays, and the new one gets a number.
    as_input
        Tells by its name whether a file is data for a later run, such as a simulated log.
    when_staged
        Called once all is checked and on the disk, before anything is swapped in.

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    OutputError
        If anything cannot or may not be written. Nothing was changed then.
    """
    with _as_output_error(folder), locked(folder):
        protected = set(map(file_identity, inputs))
        earlier = read_manifest(folder / SUMMARY)
        ours = unedited(folder, earlier)
        for stage in folder.glob(f"{STAGE_PREFIX}*"):  # what a killed run had already swapped in
            ours |= unedited(folder, read_manifest(stage / SUMMARY))
        remedy = "Choose another folder, or give {@force}"
        if earlier and (command := earlier.get("command")) != summary["command"] and not force:
            cause = "{path} holds the results of `cellsift {command}`"
            raise OutputError("other-results", cause, remedy, path=folder, command=str(command))
        if has_later_format(earlier) and not force:
            raise OutputError("later-results", "{path} holds the results of a later cellsift", remedy, path=folder)
        replaceable = {name for name in ours if file_identity(folder / name) not in protected}
        contents = {free_name(folder, n, replaceable) if n in to_edit else n: make for n, make in contents.items()}
        names = list(contents)
        for name in (*names, SUMMARY):
            _check_writable(folder / name, protected, force or name in ours or (name == SUMMARY and bool(earlier)))
        left_over = sorted(ours - set(names))
        stale = [name for name in left_over if name in replaceable]
        for name in stale:
            _check_writable(folder / name, protected, True)
        with _stage(folder) as stage:
            staged = [_staged(stage, name, contents[name](), bool(as_input and as_input(name))) for name in names]
            # An earlier result that served as an input stays, and is still listed as cellsift's.
            kept = [{"file": name, "sha256": sha256_of(folder / name)} for name in left_over if name not in replaceable]
            _staged(stage, SUMMARY, json_bytes({**summary, "outputs": staged + kept}))
            # Thousands of simulated logs can be made again, and are not worth the wait.
            sync_files([stage / SUMMARY, *(stage / entry["file"] for entry in staged if "input" not in entry)])
            when_staged()
            _swap(folder, stage, names, stale, SUMMARY)
        return [folder / name for name in (*names, SUMMARY)]


def write_file(
    path: Path, content: Content, command: str, inputs: Iterable[Path], *, force: bool = False, as_input: bool = False
) -> Path:
    """Write one file by the rules of `write_results`, and list it in a hidden ledger beside it."""
    folder = path.parent
    with _as_output_error(path), locked(folder):
        ledger = read_manifest(folder / LEDGER) or {"outputs": []}
        entries = [entry for entry in ledger["outputs"] if entry["file"] == path.name]
        with _stage(folder) as stage:
            others = [e for e in ledger["outputs"] if e["file"] != path.name and (folder / e["file"]).exists()]
            outputs = [*others, _staged(stage, path.name, content, as_input) | {"command": command}]
            for other in (str(entry.get("command")) for entry in entries):
                if other != command and path.exists() and not force:
                    cause = "{path} is a result of `cellsift {command}`"
                    raise OutputError("other-results", cause, FORCE_REMEDY, path=path, command=other)
            ours = unedited(folder, {"outputs": [*entries, outputs[-1]]})  # or identical to the new file
            _check_writable(path, set(map(file_identity, inputs)), force or bool(ours))
            _staged(stage, LEDGER, json_bytes({"format_version": FORMAT_VERSION, "outputs": outputs}))
            sync_files([stage / LEDGER, stage / path.name])
            _swap(folder, stage, [path.name], [], LEDGER)
        return path


@contextmanager
def _as_output_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "{path} cannot be written ({reason}). Nothing was changed"
        remedy = "Check that there is room, that you may write there, and that no program has the files open"
        raise OutputError("cannot-write", cause, remedy, path=path, reason=error.strerror) from error


@contextmanager
def _stage(folder: Path) -> Iterator[Path]:
    """A new staging folder inside `folder`, which is removed afterwards."""
    # Not a temporary folder: on Windows, files made in one stay private to their owner when they are moved out.
    stage = folder / f"{STAGE_PREFIX}{secrets.token_hex(4)}"
    stage.mkdir()
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _staged(stage: Path, name: str, content: Content, as_input: bool = False) -> dict[str, Any]:
    """Write one file into the staging folder, and return its entry for the manifest."""
    path = stage / name
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content) if isinstance(content, bytes) else content(file)
    sha256 = hashlib.sha256(content).hexdigest() if isinstance(content, bytes) else sha256_of(path)
    return {"file": name, "sha256": sha256, **({"input": True} if as_input else {})}


def file_identity(path: Path) -> object:
    """A value that is equal for all names of one file: its inode or, on drives without inodes, its real path."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.realpath(path)


def _check_writable(path: Path, protected: set[object], replaceable: bool) -> None:
    """Refuse to replace an input, a folder, a file that is not `replaceable`, or one that a program has open."""
    if file_identity(path) in protected:
        cause = "{path} is an input of this run, and is never replaced"
        raise OutputError("output-is-input", cause, "Choose another place with {@output}", path=path)
    if not os.path.lexists(path):
        return
    if path.is_dir():
        raise OutputError("output-is-folder", "{path} is a folder", "Name a file, or move the folder away", path=path)
    if not replaceable:
        cause = "{path} was edited, or was not written by cellsift, so nothing was changed"
        raise OutputError("output-edited", cause, FORCE_REMEDY, path=path)
    try:
        path.open("r+b").close()
    except PermissionError as error:
        cause = "{path} is open in another program, or read-only"
        raise OutputError("output-locked", cause, "Close it and run again", path=path) from error
    # Where files are not locked, spreadsheets leave a marker beside them.
    for marker in (f"~${path.name}", f".~lock.{path.name}#"):
        if path.with_name(marker).exists():
            remedy = "Close it and run again; if it is closed, delete {marker}"
            raise OutputError("output-open", "{path} is open in a spreadsheet", remedy, path=path, marker=marker)


def free_name(folder: Path, name: str, replaceable: Collection[str]) -> str:
    """The first of `name.csv`, `name-2.csv` and so on that does not exist or may be replaced."""
    numbered = (Path(name).with_stem(f"{Path(name).stem}-{number}").as_posix() for number in itertools.count(2))
    return next(n for n in itertools.chain([name], numbered) if n in replaceable or not os.path.lexists(folder / n))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold its lock. The system frees the lock of a killed run. No empty new folder stays."""
    import filelock

    made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / LOCK, timeout=WAIT_S, mode=0o666):  # colleagues share folders
            try:
                yield
            finally:
                # While it is held, so that a waiting run sees that it has gone. On Windows, filelock deletes it.
                with suppress(OSError):
                    (folder / LOCK).unlink()
    except filelock.Timeout as error:
        cause = "another run of cellsift is writing to {path}. Nothing was changed"
        remedy = "Wait until it has finished, or choose another place with {@output}"
        raise OutputError("output-busy", cause, remedy, path=folder) from error
    finally:
        for parent in made:
            with suppress(OSError):
                parent.rmdir()  # only if the run failed and it is empty


def _swap(folder: Path, stage: Path, names: list[str], stale: list[str], manifest: str) -> None:
    """Move the staged files into place, and delete the stale ones.

    No file is ever half written, and the manifest moves last. After a failure the earlier files are put back.
    """
    backup = stage / ".earlier"
    backup.mkdir()
    for number, name in enumerate([*names, *stale]):
        if (folder / name).exists():
            _keep_copy(folder / name, backup / str(number))
    begun = []
    try:
        for name in names:
            begun.append(name)
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            move(stage / name, folder / name)
        for name in stale:
            begun.append(name)
            (folder / name).unlink()
        move(stage / manifest, folder / manifest)
    except BaseException:
        for number, name in enumerate(begun):
            with suppress(OSError):
                if (backup / str(number)).exists():
                    move(backup / str(number), folder / name)
                else:
                    (folder / name).unlink()
        raise
    # Under the lock, any other staging folder is a killed run's. Its summary tells the next results what is ours.
    for old in folder.glob(f"{STAGE_PREFIX}*"):
        if manifest == SUMMARY or not (old / SUMMARY).exists():
            shutil.rmtree(old, ignore_errors=True)


def _keep_copy(path: Path, copy: Path) -> None:
    """A link is quicker. But on Windows a link to a file that a program has open cannot be deleted again."""
    if not OPEN_FILES_ARE_LOCKED:
        with suppress(OSError):  # FAT and some network drives have no links
            os.link(path, copy)
            return
    shutil.copy2(path, copy)


def patiently(action: Callable[[], T]) -> T:
    """The result of an action on a file, which waits a little for a program that only looks at that file."""
    for pause_s in _PAUSES_S if OPEN_FILES_ARE_LOCKED else ():
        try:
            return action()
        except PermissionError:
            time.sleep(pause_s)
    return action()


def move(path: Path, target: Path) -> Path:
    return patiently(lambda: path.replace(target))


def _sync(path: Path) -> None:
    handle = patiently(lambda: os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR))
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def sync_files(paths: Iterable[Path]) -> None:
    """Wait until all of them are on the disk."""
    if len(waiting := list(paths)) < _FEWEST_FOR_THREADS:
        for path in waiting:
            _sync(path)
        return
    with ThreadPool(_SYNCS_AT_ONCE) as pool:  # a ThreadPoolExecutor takes no work once a script's main thread has ended
        pool.map(_sync, waiting)


def sync_names(paths: Iterable[Path], top: Path) -> None:
    """Wait until the folders within `top` that lead to these files are on the disk. Windows has no call for that."""
    folders = {folder for parent in {path.parent for path in paths} for folder in (parent, *parent.parents)}
    sync_files(folder for folder in folders if os.name == "posix" and folder.is_relative_to(top))

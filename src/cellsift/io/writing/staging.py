"""Results are written aside, then swapped in, so that a failed run leaves the earlier ones whole."""

import contextlib
import itertools
import os
import secrets
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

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
from cellsift.io.writing.csv_json import json_bytes

Content = bytes | Callable[[IO[bytes]], object]  # or what writes them, if they may not fit in memory twice
Contents = Mapping[str, Callable[[], bytes]]  # by file name; made one at a time, as they may be large
_FORCE = "Choose another place, move the file away, or give --force."


def write_results(
    folder: Path,
    contents: Contents,
    summary: Mapping[str, Any],
    inputs: Iterable[Path],
    *,
    force: bool = False,
    to_edit: Collection[str] = (),
    as_input: Callable[[str], bool] | None = None,
) -> list[Path]:
    """Write the files and `summary.json`. An edited file `to_edit` stays, and the new one gets a number."""
    with _explained(folder):
        protected = set(map(_identity, inputs))
        earlier = read_manifest(folder / SUMMARY)
        ours = unedited(folder, earlier)
        for stage in folder.glob(f"{STAGE_PREFIX}*"):  # what a killed run had already swapped in
            ours |= unedited(folder, read_manifest(stage / SUMMARY))
        if earlier and earlier.get("command") != summary["command"] and not force:
            raise OutputError(
                f"{folder} holds the results of `cellsift {earlier.get('command')}`. "
                "Choose another folder, or give --force."
            )
        if has_later_format(earlier) and not force:
            raise OutputError(
                f"{folder} holds the results of a later cellsift. Choose another folder, or give --force."
            )
        spare = {name for name in ours if _identity(folder / name) not in protected}
        contents = {_free(folder, name, spare) if name in to_edit else name: own for name, own in contents.items()}
        names = list(contents)
        for name in (*names, SUMMARY):
            _check(folder / name, protected, force or name in ours or (name == SUMMARY and earlier is not None))
        left_over = sorted(ours - set(names))
        stale = [name for name in left_over if name in spare]
        for name in stale:
            _check(folder / name, protected, True)
        with _stage(folder) as stage:
            outputs = [_staged(stage, name, contents[name](), bool(as_input and as_input(name))) for name in names]
            # An earlier result that served as an input stays, and is still cellsift's own.
            outputs += [{"file": name, "sha256": sha256_of(folder / name)} for name in left_over if name not in stale]
            _staged(stage, SUMMARY, json_bytes({**summary, "outputs": outputs}))
            _swap(folder, stage, names, stale, SUMMARY)
        return [folder / name for name in (*names, SUMMARY)]


def _free(folder: Path, name: str, spare: Collection[str]) -> str:
    numbered = (Path(name).with_stem(f"{Path(name).stem}-{number}").name for number in itertools.count(2))
    return next(own for own in itertools.chain([name], numbered) if own in spare or not os.path.lexists(folder / own))


def write_file(
    path: Path, content: Content, command: str, inputs: Iterable[Path], *, force: bool = False, as_input: bool = False
) -> Path:
    """Write one file. A hidden ledger beside it remembers that it is cellsift's."""
    folder = path.parent
    with _explained(path):
        ledger = read_manifest(folder / LEDGER) or {"outputs": []}
        entries = [entry for entry in ledger["outputs"] if entry["file"] == path.name]
        with _stage(folder) as stage:
            others = [e for e in ledger["outputs"] if e["file"] != path.name and (folder / e["file"]).exists()]
            outputs = [*others, _staged(stage, path.name, content, as_input) | {"command": command}]
            for entry in entries:
                if entry.get("command") != command and path.exists() and not force:
                    raise OutputError(f"{path} is a result of `cellsift {entry.get('command')}`. {_FORCE}")
            ours = unedited(folder, {"outputs": [*entries, outputs[-1]]})  # or the very same as the new one
            _check(path, set(map(_identity, inputs)), force or bool(ours))
            _staged(stage, LEDGER, json_bytes({"format_version": FORMAT_VERSION, "outputs": outputs}))
            _swap(folder, stage, [path.name], [], LEDGER)
        return path


@contextlib.contextmanager
def _explained(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"{place} cannot be written ({error.strerror}). Nothing was changed. "
            "Check that there is room, that you may write there, and that no program has the files open."
        ) from error


def _identity(path: Path) -> object:
    """The same for every name of one file. Some network drives do not number their files."""
    with contextlib.suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.realpath(path)


def _check(path: Path, protected: set[object], replaceable: bool) -> None:
    if _identity(path) in protected:
        raise OutputError(f"{path} is an input of this run, and is never replaced. Choose another place with -o.")
    if not os.path.lexists(path):
        return
    if path.is_dir():
        raise OutputError(f"{path} is a folder. Name a file, or move the folder away.")
    if not replaceable:
        raise OutputError(f"{path} was edited, or was not written by cellsift, so nothing was changed. {_FORCE}")
    try:
        path.open("r+b").close()
    except PermissionError as error:
        raise OutputError(f"{path} is open in another program, or read-only. Close it and run again.") from error
    # Where files are not locked, spreadsheets leave a marker beside them.
    for marker in (f"~${path.name}", f".~lock.{path.name}#"):
        if path.with_name(marker).exists():
            raise OutputError(
                f"{path} is open in a spreadsheet. Close it and run again; if it is closed, delete {marker}."
            )


@contextlib.contextmanager
def _stage(folder: Path) -> Iterator[Path]:
    made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    # Not a temporary folder: on Windows, files made in one stay private to their owner when they are moved out.
    stage = folder / f"{STAGE_PREFIX}{secrets.token_hex(4)}"
    stage.mkdir()
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        for parent in made:
            with contextlib.suppress(OSError):
                parent.rmdir()  # only if the run failed and it is empty


def _staged(stage: Path, name: str, content: Content, as_input: bool = False) -> dict[str, Any]:
    path = stage / name
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content) if isinstance(content, bytes) else content(file)
        if not as_input:  # thousands of simulated logs can be made again, and are not worth the wait
            file.flush()
            os.fsync(file.fileno())
    return {"file": name, "sha256": sha256_of(path), **({"input": True} if as_input else {})}


def _swap(folder: Path, stage: Path, names: list[str], stale: list[str], record: str) -> None:
    """Each name holds a whole file at every moment, and the record moves last. On a failure all are put back."""
    backup = stage / ".earlier"
    backup.mkdir()
    touched = [*names, *stale]
    for number, name in enumerate(touched):
        if (folder / name).exists():
            try:
                os.link(folder / name, backup / str(number))
            except OSError:  # FAT and some network drives have no links
                shutil.copy2(folder / name, backup / str(number))
    done = 0
    try:
        for name in touched:
            done += 1
            if done <= len(names):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (stage / name).replace(folder / name)
            else:
                (folder / name).unlink()
        (stage / record).replace(folder / record)
    except BaseException:
        for number, name in enumerate(touched[:done]):
            with contextlib.suppress(OSError):
                if (backup / str(number)).exists():
                    (backup / str(number)).replace(folder / name)
                else:
                    (folder / name).unlink()
        raise
    if record == SUMMARY:
        for old in folder.glob(f"{STAGE_PREFIX}*"):
            if (old / SUMMARY).exists():
                shutil.rmtree(old, ignore_errors=True)

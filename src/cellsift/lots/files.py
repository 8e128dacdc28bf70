"""Which files the user's inputs stand for."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

from cellsift.errors import InputError, UsageError
from cellsift.provenance import own_files, sha256_of
from cellsift.settings import PathLike
from cellsift.wording import printable

Inputs: TypeAlias = PathLike | Iterable[PathLike]

_LITTER = ("thumbs.db", "desktop.ini", "__macosx", "$recycle.bin", "system volume information")


@dataclass(frozen=True)
class Entry:
    path: Path  # absolute, since a worker has its own working folder
    name: str  # as results show it: from the folder that was given
    given: str  # the path as the user would write it


@dataclass(frozen=True)
class InputFile:
    entry: Entry
    sha256: str


def entry_of(path: Path, name: str | None = None) -> Entry:
    return Entry(path.absolute(), name or printable(path.name), printable(path.as_posix()))


def input_file(path: Path) -> InputFile:
    return InputFile(entry_of(path), sha256_of(path))


def as_paths(inputs: Inputs | None) -> list[Path]:
    if inputs is None:
        return []
    items = list(inputs) if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    # A table can be iterated too, and its columns' names would pass for paths.
    if hasattr(inputs, "columns") or not all(isinstance(item, str | os.PathLike) for item in items):
        raise UsageError(f"a {type(inputs).__name__} was given where paths belong. Write it to a file, and give that.")
    return [Path(item) for item in items]


def find_files(inputs: Inputs, besides: Iterable[Path] = ()) -> list[Entry]:
    """Each file once, in an order that does not depend on the order of the inputs. Folders do not yield `besides`."""
    other_roles = {os.path.realpath(path) for path in besides}
    given = sorted({match for path in as_paths(inputs) for match in _matches(path)})
    if not given:
        raise UsageError("no input was given. Name a file or a folder.")
    found: dict[str, Entry] = {}
    for root in given:
        if not root.is_dir():
            found.setdefault(os.path.realpath(root), entry_of(root))
            continue
        # Names are joined as text: with thousands of files, pathlib takes longer than the disk.
        above = f"{root.name}/" if len(given) > 1 and root.name else ""
        start = "" if root == Path() else root.as_posix().rstrip("/") + "/"
        for path, below, real in _walk(root.absolute(), "", set()):
            if real not in other_roles:
                found.setdefault(real, Entry(path, printable(above + below), printable(start + below)))
    if not found:
        raise InputError(f"{given[0]} holds no files to read. Name the folder with the tester's exports.")
    entries = list(found.values())
    if len({entry.name for entry in entries}) < len(entries):
        entries = [replace(entry, name=entry.given) for entry in entries]
    return sorted(entries, key=lambda entry: entry.name)


def is_litter(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _LITTER


def _matches(path: Path) -> list[Path]:
    """Windows' shells leave `*.csv` to the program."""
    if path.exists():
        return [path]
    if any(mark in path.name for mark in "*?") and (matches := list(path.parent.glob(path.name))):
        return matches
    raise InputError(f"{path}: no such file or folder. Check the path.")


def _walk(folder: Path, below: str, visited: set[str]) -> Iterator[tuple[Path, str, str]]:
    """Each file, its name from the top folder, and its real path. No hidden files, lock files or unedited results."""
    if (real := os.path.realpath(folder)) in visited:
        return
    visited.add(real)
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be opened ({error.strerror}). Check its permissions.") from error
    own = own_files(folder)
    for entry in entries:
        hidden = os.name == "nt" and getattr(entry.stat(), "st_file_attributes", 0) & 2
        if hidden or is_litter(entry.name) or entry.name in own:
            continue
        if entry.is_dir():
            yield from _walk(folder / entry.name, f"{below}{entry.name}/", visited)
        elif entry.is_file():
            target = os.path.realpath(entry) if entry.is_symlink() else real.rstrip(os.sep) + os.sep + entry.name
            yield folder / entry.name, below + entry.name, target

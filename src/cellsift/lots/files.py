"""Which files the user's inputs stand for."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from cellsift.errors import InputError, UsageError
from cellsift.provenance import own_files
from cellsift.settings import PathLike

Inputs: TypeAlias = PathLike | Iterable[PathLike]

_LITTER = ("thumbs.db", "desktop.ini", "__macosx", "$recycle.bin", "system volume information")


@dataclass(frozen=True)
class Entry:
    path: Path
    name: str  # as results show it: from the folder that was given

    def absolute(self) -> "Entry":
        """For a worker, which has its own working folder."""
        return Entry(self.path.absolute(), self.name)


def as_paths(inputs: Inputs | None) -> list[Path]:
    if inputs is None:
        return []
    return [Path(inputs)] if isinstance(inputs, str | os.PathLike) else [Path(item) for item in inputs]


def find_files(inputs: Inputs, besides: Iterable[Path] = ()) -> list[Entry]:
    """Each file once, in an order that does not depend on the order of the inputs. Folders do not yield `besides`."""
    other_roles = {os.path.realpath(path) for path in besides}
    given = sorted({match for path in as_paths(inputs) for match in _matches(path)})
    if not given:
        raise UsageError("no input was given. Name a file or a folder.")
    found: dict[str, Entry] = {}
    for root in given:
        for path in _walk(root, set()) if root.is_dir() else [root]:
            below = path.relative_to(root.parent if len(given) > 1 or path == root else root)
            if (real := os.path.realpath(path)) not in other_roles or path == root:
                found.setdefault(real, Entry(path, shown(below)))
    if not found:
        raise InputError(f"{given[0]} holds no files to read. Name the folder with the tester's exports.")
    names = [entry.name for entry in found.values()]
    entries = (
        found.values() if len(set(names)) == len(names) else [Entry(e.path, shown(e.path)) for e in found.values()]
    )
    return sorted(entries, key=lambda entry: entry.name)


def shown(path: Path) -> str:
    return path.as_posix().encode(errors="replace").decode()  # a name need not be valid Unicode


def is_litter(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _LITTER


def _matches(path: Path) -> list[Path]:
    """Windows' shells leave `*.csv` to the program."""
    if path.exists():
        return [path]
    if any(mark in path.name for mark in "*?") and (matches := list(path.parent.glob(path.name))):
        return matches
    raise InputError(f"{path}: no such file or folder. Check the path.")


def _walk(folder: Path, visited: set[str]) -> Iterator[Path]:
    """Without hidden files, spreadsheets' lock files and cellsift's own unedited results."""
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
            yield from _walk(folder / entry.name, visited)
        elif entry.is_file():
            yield folder / entry.name

"""How cellsift knows the files that it wrote itself, and that nobody has edited since.

A manifest lists output files with their SHA-256. For a folder of results it is `summary.json`. For single files it is
a hidden ledger beside them.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

from cellsift.core.version import __version__

FORMAT_VERSION = 2
SUMMARY = "summary.json"
MODEL_FILE = "model.cellsift"
EARLIER_MODEL_FILE = "earlier-model.cellsift"  # only kept: it made none of the results beside it
LEDGER = ".cellsift-written.json"
STAGE_PREFIX = ".cellsift-stage-"


def heading(command: str) -> dict[str, Any]:
    """The first entries of every summary: the command and the versions that wrote it, and on which day."""
    created = date.today().isoformat()
    return {"command": command, "version": __version__, "format_version": FORMAT_VERSION, "created": created}


def has_later_format(manifest: dict[str, Any] | None) -> bool:
    """Whether a later cellsift wrote it, in a form that this one may misread."""
    version = manifest["format_version"] if manifest else FORMAT_VERSION
    return not isinstance(version, int) or version > FORMAT_VERSION


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_manifest(path: Path) -> dict[str, Any] | None:
    """The manifest in this file; None if it holds none, or names a file outside its folder."""
    try:
        manifest = json.loads(path.read_bytes())
        names = [Path(entry["file"]) for entry in manifest["outputs"] if isinstance(entry["sha256"], str)]
        inside = all(not name.anchor and ".." not in name.parts for name in names)
        complete = "format_version" in manifest and len(names) == len(manifest["outputs"])
        return dict(manifest) if inside and complete else None
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


def unedited(folder: Path, manifest: dict[str, Any] | None) -> set[str]:
    """The names of the manifest's outputs that are still as they were written."""
    names = set()
    for entry in manifest["outputs"] if manifest else ():
        with suppress(OSError):
            if (path := folder / entry["file"]).is_file() and sha256_of(path) == entry["sha256"]:
                names.add(entry["file"])
    return names


def result_files(folder: Path) -> set[str]:
    """The names in `folder` to pass over when it is searched for input. Converted and simulated logs are input."""
    summary, ledger = read_manifest(folder / SUMMARY), read_manifest(folder / LEDGER)
    outputs = [entry for manifest in (summary, ledger) if manifest for entry in manifest["outputs"]]
    results = unedited(folder, {"outputs": [entry for entry in outputs if not entry.get("input")]})
    return results | {SUMMARY} if summary else results


def any_simulated(paths: Iterable[Path], checksums: Iterable[str]) -> bool:
    """Whether any of these files is listed by a summary of simulated cells, beside it or one folder up."""
    folders = {Path(folder) for folder in set(map(os.path.dirname, paths))}
    folders |= {folder.absolute().parent for folder in folders}
    manifests = (read_manifest(folder / SUMMARY) for folder in folders)
    listed = {entry["sha256"] for found in manifests if found and found.get("simulated") for entry in found["outputs"]}
    return not listed.isdisjoint(checksums)

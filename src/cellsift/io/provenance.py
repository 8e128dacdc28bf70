"""How cellsift knows the files that it wrote itself, and that nobody has edited since."""

import hashlib
import json
from pathlib import Path
from typing import Any

from cellsift.core.version import __version__

FORMAT_VERSION = 1
SUMMARY = "summary.json"
LEDGER = ".cellsift-written.json"  # for single files, which have no summary beside them
STAGE_PREFIX = ".cellsift-stage-"


def heading(command: str) -> dict[str, Any]:
    return {"command": command, "version": __version__, "format_version": FORMAT_VERSION}


def has_later_format(record: dict[str, Any] | None) -> bool:
    """Whether a later cellsift wrote it, in a form that this one may misread."""
    return record is not None and not (
        isinstance(version := record["format_version"], int) and version <= FORMAT_VERSION
    )


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_manifest(path: Path) -> dict[str, Any] | None:
    """A summary or a ledger, if the file is one."""
    try:
        record = json.loads(path.read_bytes())
        names = [Path(entry["file"]) for entry in record["outputs"] if isinstance(entry["sha256"], str)]
        safe = all(not name.anchor and ".." not in name.parts for name in names)
        return dict(record) if safe and "format_version" in record and len(names) == len(record["outputs"]) else None
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


def unedited(folder: Path, record: dict[str, Any] | None) -> set[str]:
    """The record's outputs that are still as they were written."""
    outputs = record["outputs"] if record else []
    return {e["file"] for e in outputs if (path := folder / e["file"]).is_file() and _digest(path) == e["sha256"]}


def _digest(path: Path) -> str | None:
    try:
        return sha256_of(path)
    except OSError:
        return None


def result_files(folder: Path) -> set[str]:
    """The names in `folder` to pass over when it is searched for input. Converted and simulated logs are input."""
    summary, ledger = read_manifest(folder / SUMMARY), read_manifest(folder / LEDGER)
    names = {SUMMARY} if summary else set()
    for record in filter(None, (summary, ledger)):
        results = [entry for entry in record["outputs"] if not entry.get("input")]
        names |= unedited(folder, {"outputs": results})
    return names

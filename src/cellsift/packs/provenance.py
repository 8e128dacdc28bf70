"""What the summary.json beside a table of results says about its cells."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from cellsift.io.discovery import Input
from cellsift.io.provenance import EARLIER_MODEL_FILE, SUMMARY, read_manifest


@dataclass
class Provenance:
    """It stays empty for a table that cellsift did not write."""

    model_sha256: str | None = None  # of the model file that made the estimates
    checked: dict[str, int] = field(default_factory=dict)  # by safety flag: the cells that had the data for it
    unused_columns: list[tuple[str, str]] = field(default_factory=list)  # column and file


def summary_with(item: Input) -> Mapping[str, Any] | None:
    """The summary of the result that this table belongs to, if any."""
    if item.frame is not None or item.path.stem not in ("cells", "spares", "assignments"):
        return item.summary
    return read_manifest(item.path.with_name(SUMMARY))


def provenance_of(item: Input) -> Provenance:
    found, table = Provenance(), item.path
    if summary := summary_with(item):
        with suppress(LookupError, TypeError, ValueError, AttributeError):  # an edited summary may lack anything
            outputs = (entry for entry in summary.get("outputs", ()) if entry["file"] != EARLIER_MODEL_FILE)
            models = [entry for entry in (*outputs, *summary["inputs"]) if entry["file"].endswith(".cellsift")]
            found.model_sha256 = str(models[0]["sha256"]) if models and table.stem == "cells" else None
            # A plan splits its cells between two tables, so only a check of them all holds for each table.
            whole = {"cells": 0}.get(table.stem, summary["counts"]["cells"])
            checks = summary["safety_checks"].items()
            found.checked = {flag: int(check["checked"]) for flag, check in checks if check["checked"] >= whole}
            found.unused_columns = [(str(entry["column"]), str(entry["file"])) for entry in summary["unused_columns"]]
    return found

"""What the summary.json beside a table of results says about its cells."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cellsift.io.provenance import SUMMARY, read_manifest


@dataclass
class Provenance:
    """It stays empty for a table that cellsift did not write."""

    model_sha256: str | None = None  # of the model file that made the estimates
    checked: dict[str, int] = field(default_factory=dict)  # by safety flag: the cells that had the data for it
    unused_columns: list[tuple[str, str]] = field(default_factory=list)  # column and file


def provenance_of(table: Path) -> Provenance:
    found = Provenance()
    if table.stem in ("cells", "spares", "assignments") and (summary := read_manifest(table.with_name(SUMMARY))):
        with suppress(LookupError, TypeError, ValueError, AttributeError):  # an edited summary may lack anything
            models = [
                entry for entry in (*summary["outputs"], *summary["inputs"]) if entry["file"].endswith(".cellsift")
            ]
            found.model_sha256 = str(models[0]["sha256"]) if models and table.stem == "cells" else None
            # A plan splits its cells between two tables, so only a check of them all holds for each table.
            whole = {"cells": 0}.get(table.stem, summary["counts"]["cells"])
            checks = summary["safety_checks"].items()
            found.checked = {flag: int(check["checked"]) for flag, check in checks if check["checked"] >= whole}
            found.unused_columns = [(str(entry["column"]), str(entry["file"])) for entry in summary["unused_columns"]]
    return found

"""The files that a name with `*` or `?` stands for."""

import glob
from pathlib import Path


def matching(pattern: Path) -> list[Path]:
    """The paths that match, in order; none without a wildcard. Brackets are part of a name, as in `cell[1].csv`."""
    if not any(mark in str(pattern) for mark in "*?"):
        return []
    found = glob.glob(str(pattern).replace("[", "[[]"), recursive=True)  # noqa: PTH207  Path.glob takes no whole path
    return sorted(map(Path, found))

"""What a page is about, and when and by what it was made: the line that every report and label carries."""

from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import PurePosixPath
from typing import Any

from cellsift.core.version import __version__

MAX_NAMED = 3  # files or packs that a stamp names one by one; our own choice: it must fit on a line
FOLDER_SHARE = 0.8  # of the input files, for a folder to stand for them; our own choice: references may lie elsewhere


def stamp(summary: Mapping[str, Any], subject: str = "") -> str:
    """The subject, the date and cellsift's version, on one line."""
    return " · ".join(filter(None, (subject, summary.get("created"), f"cellsift {__version__}")))


def subject_of(summary: Mapping[str, Any], test_files: Collection[str] = ()) -> str:
    """The lot's name; failing that, the name of the input folder or files, without the path above them.

    `test_files` tell the lot's own files from its references and intake sheets. They are named as in cells.csv.
    """
    if (lot := summary.get("lot")) and isinstance(lot, str):  # `economics` keeps the lot's value under this key
        return f"Lot {lot}"
    # Paths are taken apart as text: with thousands of files, pathlib would take longer than the page.
    paths = [entry["file"].rpartition("/") for entry in summary.get("inputs", ())]
    names = {name.rpartition("/")[2] for name in test_files}
    paths = [path for path in paths if path[2] in names] or paths
    if len(paths) <= MAX_NAMED:
        return f"From {', '.join(dict.fromkeys(name for *_, name in paths))}" if paths else ""
    held: Counter[PurePosixPath] = Counter()
    for above, files in Counter(above + slash for above, slash, _ in paths).items():
        held.update(dict.fromkeys((PurePosixPath(above), *PurePosixPath(above).parents), files))
    enough = len(paths) * (1 if names else FOLDER_SHARE)
    folder = max((folder for folder in held if held[folder] >= enough), key=lambda f: len(f.parts), default=None)
    if folder and folder.name not in ("", ".."):
        return f"From {folder.name}"
    return f"From {paths[0][2]} and {len(paths) - 1:,} more files"

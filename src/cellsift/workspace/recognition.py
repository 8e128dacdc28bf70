"""What an uploaded file holds, judged at once so that the user sees it."""

from pathlib import Path

from cellsift.core.messages import Interface, worded
from cellsift.core.settings import ReadOptions
from cellsift.io.cache import cache_file
from cellsift.io.discovery import file_input, is_system_file
from cellsift.io.file_groups import reduce_files
from cellsift.lot.reduction import reduce_records, tests_in


def recognised(path: Path, name: str, options: ReadOptions, interface: Interface) -> tuple[str, str | None, str | None]:
    """The name, what the file holds, and otherwise why it is skipped."""
    if any(map(is_system_file, Path(name).parts)):
        return name, "hidden or system files, passed over", None
    ((_, reduced),) = reduce_files([file_input(path, name)], reduce_records, options, cache_file())
    if reduced.problem:
        return name, None, worded(reduced.problem, interface)
    return name, " and ".join(f"{test} tests" for test in tests_in(reduced.tables)) or "capacities or voltages", None

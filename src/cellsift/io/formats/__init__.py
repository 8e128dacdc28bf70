"""The readers of testers' files. Every reader that a module here defines under a public name is found by itself.

`docs/adding-a-tester.md` has a worked example, and says where the test goes.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from cellsift.core.records import Record
from cellsift.io.context import ReadContext
from cellsift.io.source import Source


@dataclass(frozen=True)
class OwnFormat:
    """A reader for a file that is no plain table, so that no `TableFormat` or `DeviceLog` can declare it."""

    name: str
    sniff: Callable[[Source], bool]  # whether a file is of this format, by its content alone
    read: Callable[[Source, ReadContext], Iterable[Record]]  # or an `InputError` with the cause and the remedy

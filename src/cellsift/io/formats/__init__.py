"""One module for each tester's file format.

To add a device, add one module here that defines `READER`. It is found by itself, and needs no registration.

- For a CSV or Excel export, copy `basytec.py`. It declares the words that identify the file, and the tester's header
  for each column. `cellsift.io.tables.table_format.TableFormat` explains each field.
- For a binary file, copy `neware_binary.py`: a class with `name`, `sniff` and `read`.

`docs/adding-a-tester.md` has a worked example, and says where the test goes.
"""

from collections.abc import Iterator
from typing import Protocol

from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.source import Source


class Reader(Protocol):
    """What each module here offers as its `READER`."""

    @property
    def name(self) -> str: ...

    def sniff(self, source: Source) -> float:
        """The confidence, from 0 to 1, that the file is of this format, judged by its content alone."""

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        """The file's records, or an `InputError` with the cause and the remedy."""

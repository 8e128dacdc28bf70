"""From bytes to records. Readers are chosen by content, and know no protocol."""

import importlib
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record
from cellsift.core.settings import ReadOptions
from cellsift.io import formats
from cellsift.io.discovery import Input
from cellsift.io.file_names import labels_of
from cellsift.io.source import Source
from cellsift.io.tables.cell_sheets import read_cell_sheets
from cellsift.io.tables.contents import TABULAR, release, sheets_of
from cellsift.io.tables.sheets import frame_sheet
from cellsift.io.tables.table_format import Reader, TableFormat

__all__ = ["Reader", "all_readers", "read_cell_tables", "read_file", "read_input"]


@cache
def all_readers() -> tuple[Reader, ...]:
    """The `READERS` of every module in `formats`."""
    names = sorted(module.name for module in pkgutil.iter_modules(formats.__path__))
    return tuple(reader for name in names for reader in importlib.import_module(f"{formats.__name__}.{name}").READERS)


@contextmanager
def _opened(source: Source) -> Iterator[Source]:
    try:
        if not source.start.strip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n") and source.size < 4096:
            raise InputError("the file is empty. Export it again.")
        yield source
    except OSError as error:
        raise InputError(
            f"it cannot be opened ({error.strerror}). Check the path, and close other programs."
        ) from error
    finally:
        release()


def read_file(file: Path | Source, options: ReadOptions) -> Iterator[Record]:
    """A file's records. An `InputError` says what is wrong with it, and leaves naming the file to the caller."""
    with _opened(file if isinstance(file, Source) else Source(file)) as source:
        sureness, reader = max(((reader.sniff(source), reader) for reader in all_readers()), key=lambda pair: pair[0])
        if not sureness:
            raise InputError("it is no tester's file that cellsift knows. Export the test as CSV or Excel.")
        yield from reader.read(source, options)


def read_input(item: Input, options: ReadOptions) -> Iterator[Record]:
    """The records of a file or a frame."""
    if item.frame is None:
        return read_file(item.path, options)
    return TableFormat("table", signs=()).read_sheets([frame_sheet(item.frame)], labels_of(item.path, options), options)


def read_cell_tables(item: Input, options: ReadOptions) -> list[CellTable]:
    """An input that the user has named as a table of cells, whatever other columns it has."""
    labels = labels_of(item.path, options)
    if item.frame is not None:
        return list(read_cell_sheets([frame_sheet(item.frame)], labels, "table", options))
    with _opened(Source(item.path)) as source:
        if source.container not in TABULAR:
            raise InputError("it is not a table. Save it as CSV, Excel or Parquet.")
        return list(read_cell_sheets(sheets_of(source, options), labels, "table", options))

"""From a file or a frame to records. The reader is chosen by the file's content, and knows nothing of fast tests."""

import importlib
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record
from cellsift.core.settings import ReadOptions
from cellsift.io import formats
from cellsift.io.context import ReadContext, ids_from_folders, labels_of, published_labels, with_published_labels
from cellsift.io.discovery import Input
from cellsift.io.formats import OwnFormat
from cellsift.io.source import Source
from cellsift.io.tables.asides import comments_beside_logs, words_in
from cellsift.io.tables.cell_sheets import possible_ids, read_cell_sheets
from cellsift.io.tables.contents import TABULAR, for_headerless, opened, sheets_of
from cellsift.io.tables.histories import read_history_sheets
from cellsift.io.tables.sheets import Sheet, frame_sheet
from cellsift.io.tables.table_format import PLAIN_TABLE, DeviceLog, TableFormat

Reader = TableFormat | DeviceLog | OwnFormat


@cache
def all_readers() -> tuple[Reader, ...]:
    """Those in `formats` in the order of their names, which settles a tie, and that of plain tables."""
    names = (f"{formats.__name__}.{module.name}" for module in pkgutil.iter_modules(formats.__path__))
    public = (value for name in names for key, value in vars(importlib.import_module(name)).items() if key[0] != "_")
    readers = [value for value in public if isinstance(value, Reader) and value is not PLAIN_TABLE]
    return *sorted(readers, key=lambda reader: reader.name.lower()), PLAIN_TABLE


def _best_reader(source: Source) -> Reader:
    confidences = [reader.sniff(source) for reader in all_readers()]
    if not (best := max(confidences)):
        cause = "it is no tester's file that cellsift knows"
        raise InputError("unknown-format", cause, "Export the test as CSV or Excel")
    return all_readers()[confidences.index(best)]


def has_free_columns(path: Path) -> bool:
    """Whether the settings can name the file's columns. Those of a binary format or a device's own log are fixed."""
    try:
        with opened(Source(path)) as source:
            return isinstance(reader := _best_reader(source), TableFormat) and not reader.positions
    except InputError:
        return False


def read_file(file: Path | Source, options: ReadOptions) -> Iterator[Record]:
    """The records in a file, by the reader that is surest of its format. The caller adds its name to any error."""
    with opened(file if isinstance(file, Source) else Source(file)) as source:
        reader, named = _best_reader(source), published_labels(source.path, options)
        context = ReadContext(reader.name, labels_of(source.path, options), options)
        if source.container in ("xlsx", "xls"):
            context.asides = tuple(comments_beside_logs(sheets_of(source, options)))
        yield from (with_published_labels(record, named) for record in reader.read(source, context))


def read_input(item: Input, options: ReadOptions) -> Iterator[Record]:
    """The records of a file or a frame."""
    if item.frame is None:
        return read_file(item.path, options)
    context = ReadContext(labels=labels_of(item.path, options), options=options)
    return PLAIN_TABLE.read_sheets([frame_sheet(item.frame)], context)


@contextmanager
def _sheets(item: Input, options: ReadOptions) -> Iterator[list[Sheet] | None]:
    if item.frame is not None:
        yield [frame_sheet(item.frame)]
        return
    with opened(Source(item.path)) as source:
        yield sheets_of(source, options) if source.container in TABULAR else None


def read_cell_tables(item: Input, options: ReadOptions) -> list[CellTable]:
    """The tables of cells in a reference, intake or stock input, even if it also has the columns of a log."""
    with _sheets(item, options) as sheets:
        if sheets is None:
            raise InputError("not-a-table", "it is not a table", "Save it as CSV, Excel or Parquet")
        context = ReadContext(PLAIN_TABLE.name, labels_of(item.path, options), for_headerless(sheets, options))
        return list(read_cell_sheets(sheets, context))


def cells_named_in(item: Input, options: ReadOptions) -> Iterator[str]:
    """The ids that a file which cannot be read may be about: its name's, and those anywhere in its sheets."""
    yield ids_from_folders([item.name]).get(item.name) or labels_of(item.path, options).cell_id
    with suppress(InputError), _sheets(item, options) as sheets:
        for sheet in sheets or ():
            yield from possible_ids(sheet, options)


def lines_of(item: Input, options: ReadOptions) -> list[str]:
    """The first lines with words in a file that holds no table."""
    with suppress(InputError), _sheets(item, options) as sheets:
        return [words for sheet in sheets or () for words in map(words_in, sheet.head()) if words]
    return []


def read_history_tables(item: Input, options: ReadOptions, nominal_ah: float | None) -> list[CellTable]:
    """The input's tables of capacity against cycles, if it has any. `nominal_ah` settles a unit that is not stated."""
    labels = labels_of(item.path, options)
    context = ReadContext(PLAIN_TABLE.name, replace(labels, nominal_ah=labels.nominal_ah or nominal_ah), options)
    with _sheets(item, options) as sheets:
        return list(read_history_sheets(sheets or [], context))

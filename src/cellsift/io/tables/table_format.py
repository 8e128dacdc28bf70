"""A tabular format is a declaration: how to recognise it, and what it calls its columns."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Protocol

from cellsift.core.errors import InputError
from cellsift.core.records import Labels, Record, Trace
from cellsift.core.settings import ReadOptions
from cellsift.io.file_names import labels_of
from cellsift.io.remarks import Remarks
from cellsift.io.source import Source
from cellsift.io.tables.cell_sheets import read_cell_sheets
from cellsift.io.tables.cell_tables import CELL_TABLES
from cellsift.io.tables.contents import TABULAR, opening, sheets_of, text_of
from cellsift.io.tables.headerless import find_bare
from cellsift.io.tables.sheets import Sheet
from cellsift.io.tables.spectra import SPECTRA, read_spectra
from cellsift.io.tables.structure import Kind, Layout, bare_layout, find_layout
from cellsift.io.tables.traces import TRACES, carries_on, joined, read_traces


class Reader(Protocol):
    @property
    def name(self) -> str: ...

    def sniff(self, source: Source) -> float:
        """How sure the reader is that the file is its own, from 0 to 1, judged by content alone."""

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]: ...


@dataclass(frozen=True, eq=False)
class TableFormat:
    """`signs`: the file is of this format if its opening holds all the words of one entry (letters only, lower case).

    `columns`: the tester's own spellings for roles of the glossary, as `name` or `name:unit`, joined by `|`. They
    come before the glossary's; an empty one switches the role off.
    `sheets`: a pattern for the sheets that hold the records.
    `start`: a pattern for the line before the table, where other tables come first.
    `positions`: a spectrum's columns by number, from 0, where the header is of no use.
    `layered`: rows about cycles and steps stand between the records, which are indented like their header.
    `finish`: a last touch to each record.
    """

    name: str
    signs: Sequence[str]
    columns: Mapping[str, str] = field(default_factory=dict)
    sheets: str = ""
    start: str = ""
    positions: Mapping[str, int] = field(default_factory=dict)
    layered: bool = False
    finish: Callable[[Record], Record] | None = None

    def sniff(self, source: Source) -> float:
        if not self.signs:
            return 0.1 if source.container in TABULAR else 0.0
        return _sureness(tuple(self.signs), opening(source))

    @cached_property
    def _measurements(self) -> list[Kind]:
        return [SPECTRA.worded(self.columns), TRACES.worded(self.columns)]

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        skip = self._lines_before(source, options)
        sheets = sheets_of(source, options, skip)
        if self.sheets and not options.sheet:
            sheets = [sheet for sheet in sheets if re.search(self.sheets, sheet.name, re.IGNORECASE)] or sheets
        labels = labels_of(source.path, options)
        records = (
            self._by_position(sheets[0], labels, options)
            if skip and self.positions
            else self.read_sheets(sheets, labels, options)
        )
        for record in records:
            yield self.finish(record) if self.finish else record

    def _lines_before(self, source: Source, options: ReadOptions) -> int:
        if not self.start or source.container != "text":
            return 0
        text = text_of(source, options.encoding).first_block.decode()
        found = re.search(self.start, text, re.MULTILINE)
        return text.count("\n", 0, found.end()) + 1 if found else 0

    def _by_position(self, sheet: Sheet, labels: Labels, options: ReadOptions) -> Iterator[Record]:
        width = max(max(map(len, sheet.head(0, 5)), default=0), max(self.positions.values()) + 1)
        layout = bare_layout(sheet, 0, width, self.positions, SPECTRA.vocabulary, options)
        yield from self._read_layout(SPECTRA, layout, labels, options, Remarks())

    def read_sheets(self, sheets: Sequence[Sheet], labels: Labels, options: ReadOptions) -> Iterator[Record]:
        remarks = Remarks()
        found = _layouts(sheets, self._measurements, options)
        if not found and not any(find_layout(sheet, [CELL_TABLES], options) for sheet in sheets):
            found = list(filter(None, [find_bare(sheets, options, remarks)]))
        if len(found) == 1:
            yield from self._read_layout(*found[0], labels, options, remarks)
        elif found:
            yield from self._read_several(found, labels, options)
        else:
            yield from read_cell_sheets(sheets, labels, self.name, options, self._measurements)

    def _read_layout(
        self, kind: Kind, layout: Layout, labels: Labels, options: ReadOptions, remarks: Remarks
    ) -> Iterator[Record]:
        if kind.name == SPECTRA.name:
            spectra = read_spectra(layout, labels, self.name, options, remarks)
            if (first := next(spectra, None)) is not None:
                yield from (first, *spectra)
                return
            if not (found := find_layout(layout.sheet, self._measurements[1:], options)):
                raise InputError("no row has a frequency above zero. Check the export.")
            layout = found[1]
        if self.layered:
            layout = replace(layout, indent=next(i for i, header in enumerate(layout.headers) if header.strip()))
        yield from read_traces(layout, labels, self.name, options, remarks)

    def _read_several(
        self, layouts: list[tuple[Kind, Layout]], labels: Labels, options: ReadOptions
    ) -> Iterator[Record]:
        """A sheet that carries on from the one before is the same test; any other is a cell of its own."""
        records: list[tuple[str, Record]] = []
        for kind, layout in layouts:
            for record in self._read_layout(kind, layout, labels, options, Remarks()):
                before = records[-1][1] if records else None
                if isinstance(record, Trace) and isinstance(before, Trace) and carries_on(before, record):
                    records[-1] = (records[-1][0], joined(before, record))
                else:
                    records.append((layout.sheet.name, record))
        for name, record in records:
            unnamed = len(records) > 1 and record.labels.cell_id == labels.cell_id
            yield replace(record, labels=record.labels.of(f"{labels.cell_id}-{name}")) if unnamed else record


@lru_cache(maxsize=256)  # the files of a lot mostly open with the same words
def _sureness(signs: tuple[str, ...], words: str) -> float:
    fitting = [len(sign) for sign in signs if all(map(words.__contains__, sign.split()))]
    return 0.5 + min(max(fitting), 39) / 100 if fitting else 0.0  # the longer sign is the surer


def _layouts(sheets: Sequence[Sheet], kinds: Sequence[Kind], options: ReadOptions) -> list[tuple[Kind, Layout]]:
    found = []
    for sheet in sheets:
        if layout := find_layout(sheet, kinds, options):
            found.append(layout)
            if sheet.delimiter:
                break  # the others are the same text, cut another way
    return found

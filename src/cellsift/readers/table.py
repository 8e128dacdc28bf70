"""A tabular format is a declaration: how to recognise it, and what it calls its columns."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import polars as pl

from cellsift.errors import InputError
from cellsift.readers.bare import find_bare
from cellsift.readers.cell_tables import CELL_TABLES, read_cell_table
from cellsift.readers.layout import Kind, Layout, bare_layout, explain_failure, find_layout
from cellsift.readers.names import labels_of
from cellsift.readers.remarks import Remarks
from cellsift.readers.sheets import Sheet, parquet_sheets, workbook_sheets
from cellsift.readers.source import Source
from cellsift.readers.spectra import SPECTRA, read_spectra
from cellsift.readers.text import Text, text_sheets
from cellsift.readers.traces import TRACES, read_traces
from cellsift.records import CellTable, Labels, Record, Trace
from cellsift.settings import ReadOptions
from cellsift.wording import quoted, some

TABULAR = ("text", "xlsx", "xls", "parquet")


class Reader(Protocol):
    @property
    def name(self) -> str: ...

    def sniff(self, source: Source) -> float:
        """How sure the reader is that the file is its own, from 0 to 1, judged by content alone."""

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]: ...


@lru_cache(maxsize=1)  # every reader in turn asks about the same file
def text_of(source: Source, encoding: str | None) -> Text:
    return Text(source, encoding)


@lru_cache(maxsize=1)
def _grids(source: Source) -> list[Sheet]:
    return parquet_sheets(source) if source.container == "parquet" else workbook_sheets(source)


@lru_cache(maxsize=1)
def opening(source: Source) -> str:
    """The letters at the top of the file, in lower case: enough to tell formats apart, however they were re-saved."""
    if source.container == "text":
        top = text_of(source, None).first_block[:5000]
    elif source.container in TABULAR:
        top = " ".join(" ".join(row[:80]) for sheet in _grids(source)[:12] for row in sheet.head(0, 35))
    else:
        return ""
    return "".join(re.findall(r"[^\W\d_]+", top.translate(_NO_DIGITS).casefold()))


_NO_DIGITS = str.maketrans("", "", "0123456789.,;:-+\t\n ")


def sheets_of(source: Source, options: ReadOptions, skip: int = 0) -> list[Sheet]:
    """A workbook's sheets, or the ways to cut a text file."""
    if source.container == "text":
        return list(text_sheets(text_of(source, options.encoding), skip))
    sheets = _grids(source)
    if options.sheet is None or source.container == "parquet":
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.name == options.sheet]:
        return chosen
    raise InputError(f"it has no sheet {quoted(options.sheet)}, only {some(s.name for s in sheets)}. Mend read.sheet.")


def release() -> None:
    """Let go of the last file's content."""
    for cached in (text_of, _grids, opening):
        cached.cache_clear()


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
        words = opening(source)
        fitting = [len(sign) for sign in self.signs if all(map(words.__contains__, sign.split()))]
        return 0.5 + min(max(fitting), 39) / 100 if fitting else 0.0  # the longer sign is the surer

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
        text = text_of(source, options.encoding).first_block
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


def carries_on(first: Trace, second: Trace) -> bool:
    return first.labels.cell_id == second.labels.cell_id and 0 < first.time_s[-1] <= second.time_s[0]


def joined(first: Trace, second: Trace) -> Trace:
    """Two pieces of one test. If the second's time starts again, it follows on at once."""
    shift_s = 0.0 if second.time_s[0] >= first.time_s[-1] else first.time_s[-1]
    return replace(
        first,
        time_s=np.concatenate((first.time_s, np.maximum(second.time_s + shift_s, first.time_s[-1]))),
        current_a=np.concatenate((first.current_a, second.current_a)),
        voltage_v=np.concatenate((first.voltage_v, second.voltage_v)),
        reading=replace(first.reading, warnings=(*first.reading.warnings, *second.reading.warnings)),
    )


def _layouts(sheets: Sequence[Sheet], kinds: Sequence[Kind], options: ReadOptions) -> list[tuple[Kind, Layout]]:
    found = []
    for sheet in sheets:
        if layout := find_layout(sheet, kinds, options):
            found.append(layout)
            if sheet.delimiter:
                break  # the others are the same text, cut another way
    return found


def read_cell_sheets(
    sheets: Sequence[Sheet], labels: Labels, name: str, options: ReadOptions, others: Sequence[Kind] = ()
) -> Iterator[CellTable]:
    """Each sheet's table of cells, without the rows that an earlier sheet has. `others` were looked for in vain."""
    layouts = [best for sheet in sheets if (best := _best_cell_layout(sheet, others, options))]
    if not layouts:
        raise explain_failure(sheets, [*others, CELL_TABLES], options)
    if layouts[0].sheet.delimiter:
        layouts = [max(layouts, key=lambda layout: len(layout.columns))]
    elif any(len(layout.columns) > 1 for layout in layouts):
        layouts = [layout for layout in layouts if len(layout.columns) > 1]
    seen: list[pl.DataFrame] = []
    for layout in layouts:
        table = read_cell_table(layout, labels, name, options, Remarks())
        earlier = [frame for frame in seen if frame.columns == table.known.columns]
        seen.append(table.known)
        if earlier:
            fresh = table.known.with_row_index().join(pl.concat(earlier), table.known.columns, "anti", nulls_equal=True)
            rows = fresh["index"].sort()
            other = table.other[rows] if table.other.width else table.other
            table = replace(table, known=table.known[rows], other=other, lines=table.lines[rows.to_numpy()])
        if table.known.height:
            yield table


def _best_cell_layout(sheet: Sheet, others: Sequence[Kind], options: ReadOptions) -> Layout | None:
    """A title such as `Battery, lot 7` can pass for a header, so a fuller header soon after it wins."""
    best: Layout | None = None
    start = 0
    while found := find_layout(sheet, [CELL_TABLES], options, start, best.first_row + 30 if best else None):
        start = found[1].first_row
        if best is None or len(found[1].columns) > len(best.columns):
            best = found[1]
    if best is None:
        return None
    # A log that lacks a column is not a table of cells, though it may name its cell.
    for kind in others:
        for fields in sheet.head(max(0, best.first_row - 2), best.first_row + 30):
            roles = {match.role for header in fields[:100] if (match := kind.vocabulary.match(header))}
            if roles & {"time_s", "frequency_hz"} and len(roles - {"cell_id"}) > 1 and len(best.columns) < 3:
                return None
    return best

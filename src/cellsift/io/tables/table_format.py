"""`TableFormat`: a reader that is only a declaration of a format's columns."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

from cellsift.core.errors import InputError
from cellsift.core.records import Aside, Record, Trace
from cellsift.io.context import ReadContext
from cellsift.io.source import Source
from cellsift.io.tables.asides import beside_logs, words_in
from cellsift.io.tables.cell_sheets import listed_ids, no_table_error, read_cell_sheets
from cellsift.io.tables.cell_tables import CELL_TABLES
from cellsift.io.tables.contents import (
    PLAIN_CONFIDENCE,
    TABULAR,
    for_headerless,
    opening,
    sheets_of,
    signature_confidence,
    text_of,
)
from cellsift.io.tables.headerless import find_headerless_table
from cellsift.io.tables.logs.reshaping import widened
from cellsift.io.tables.logs.timeline import continues, joined
from cellsift.io.tables.logs.traces import TRACES, read_traces
from cellsift.io.tables.sheets import Sheet
from cellsift.io.tables.spectra import SPECTRA, has_rows_between_sweeps, read_spectra
from cellsift.io.tables.structure import (
    TableStructure,
    TableType,
    find_table,
    headerless_structure,
    with_rows,
)

_REMARK = re.compile(r"(?i)\W*(comment|remark|note|kommentar|备注)")  # the rest of a preamble is the tester's own
_HEADER_ROWS = 4  # a header, its row of units, and empty rows between them


@dataclass(frozen=True, eq=False)
class TableFormat:
    """A reader for a tester's CSV, Excel or Parquet export.

    Parameters
    ----------
    name
        The format's name, as `cellsift inspect` shows it.
    signatures
        How to recognise the format. A signature is some words, separated by spaces. A file matches if the top of it
        holds all the words of any one signature. Only letters are compared, in lower case, so ``Test Time (s)`` is
        ``testtimes``. A format without signatures takes any table that no other format recognises.
    columns
        The tester's headers for the roles in `cellsift.io.tables.vocabularies`. Alternatives are joined by
        ``|``. ``Load:mA`` gives the unit to assume if the header states none. These headers take precedence over the
        usual ones. An empty string means that the role is not read.
    sheets
        A regular expression for the names of the sheets that hold the measurements.
    start
        A regular expression for the line before the table, for files in which other tables come first.
    positions
        A spectrum's columns by number, from 0, for files whose header is of no use. It needs `start`.
    layered
        Whether summary rows for cycles and steps stand between the measurements, which are then indented.
    signed
        Whether the format always writes charge as positive and discharge as negative. Its sign is then never changed.
    steps_ah
        A function from the rows above the header to the charge of each step that they list, negative for a discharge.
    finish
        A function to apply to each record after reading.
    """

    name: str
    signatures: Sequence[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    sheets: str = ""
    start: str = ""
    positions: Mapping[str, int] = field(default_factory=dict)
    layered: bool = False
    signed: bool = False
    steps_ah: Callable[[Iterable[Sequence[str]]], Sequence[float]] | None = None
    finish: Callable[[Record], Record] | None = None

    def sniff(self, source: Source) -> float:
        if not self.signatures:
            return PLAIN_CONFIDENCE if source.container in TABULAR else 0.0
        return signature_confidence(tuple(self.signatures), opening(source))

    def read(self, source: Source, context: ReadContext) -> Iterator[Record]:
        skip = 0
        if self.start and source.container == "text":
            text = text_of(source, context.options.encoding).first_block.decode()
            found = re.search(self.start, text, re.MULTILINE)
            skip = text.count("\n", 0, found.end()) + 1 if found else 0
        sheets = sheets_of(source, context.options, skip)
        if skip and self.positions:
            width = max([max(self.positions.values()) + 1, *map(len, sheets[0].head(0, 5))])
            table = headerless_structure(sheets[0], 0, width, self.positions, SPECTRA, context.options)
            return self._read_table(table, context)
        records = self.read_sheets(sheets, context)
        return map(self.finish, records) if self.finish else records

    def read_sheets(self, sheets: Sequence[Sheet], context: ReadContext) -> Iterator[Record]:
        """The logs and spectra in these sheets or, if there are none, their tables of cells."""
        options = context.options = for_headerless(sheets, context.options)
        found: list[TableStructure] = []
        for sheet in [sheet for sheet in sheets if re.search(self.sheets, sheet.name, re.IGNORECASE)] or sheets:
            table = find_table(sheet, self._measurement_types, options)
            if (wide := widened(sheet, table, context)) and not (
                table := find_table(wide, self._measurement_types, options)
            ):
                raise no_table_error([wide], [TRACES], options)
            found += [table] if table else []
        if not found and not any(find_table(sheet, [CELL_TABLES], options) for sheet in sheets):
            found = [table] if (table := find_headerless_table(sheets, context)) else []
        if not found:
            return read_cell_sheets(sheets, context, self._measurement_types)
        if len(sheets) == 1:
            return self._read_table(found[0], context)
        others = [sheet for sheet in sheets if all(sheet.name != table.sheet.name for table in found)]
        headers = {header.strip() for table in found for header in table.headers}
        lists = [sheet for sheet in others if headers.intersection(listed_ids(sheet, options))]  # of the logs' cells
        records = self._read_several(with_rows(found), [sheet for sheet in others if sheet not in lists], context)
        return chain(read_cell_sheets(lists, context.copy()), records) if lists else records

    @cached_property
    def _measurement_types(self) -> tuple[TableType, TableType]:
        logs = replace(TRACES, missing_columns=_missing_in_layers) if self.layered else TRACES
        return SPECTRA.with_spellings(self.columns), logs.with_spellings(self.columns)

    def _read_table(self, table: TableStructure, context: ReadContext) -> Iterator[Record]:
        titles = filter(_REMARK.match if self.signatures else None, map(words_in, table.titles()))
        context.asides += tuple((Aside.TITLE, words) for words in titles)
        if table.type.name != SPECTRA.name:
            return self._read_log(table, context)
        # Some testers write impedance columns into every log, and fill them only during a sweep.
        header_rows = max(0, table.first_row - _HEADER_ROWS), table.first_row
        log = find_table(table.sheet, self._measurement_types[1:], context.options, *header_rows)
        if log and has_rows_between_sweeps(table, log, context):
            return chain(self._read_log(log, context.copy()), read_spectra(table, context, amid_log=True))
        if spectra := list(read_spectra(table, context)):
            return iter(spectra)
        raise InputError("no-frequency", "no row has a frequency above zero", "Check the export")

    def _read_log(self, table: TableStructure, context: ReadContext) -> Iterator[Record]:
        context.signed, context.options = self.signed, table.options
        if self.steps_ah:
            context.steps_ah = self.steps_ah(table.sheet.head(0, table.first_row))
        if self.layered:
            table = replace(table, indent=next(i for i, header in enumerate(table.headers) if header.strip()))
        return read_traces(table, context)

    def _read_several(self, found: list[TableStructure], others: list[Sheet], context: ReadContext) -> Iterator[Record]:
        """The records of several sheets. A sheet is a separate cell, unless its time continues the sheet before."""
        records: list[tuple[str, Record]] = []
        for table in found:
            for record in self._read_table(table, context.copy()):
                before = records[-1][1] if records else None
                if isinstance(record, Trace) and isinstance(before, Trace) and continues(before, record):
                    records[-1] = (records[-1][0], joined(before, record))
                else:
                    records.append((table.sheet.name, record))
        file_id = context.labels.cell_id
        # A tester that names its own sheets puts one cell's log on one of them, and its sweeps on another.
        kinds = [kind for _, kind in {(sheet_name, type(record)) for sheet_name, record in records}]
        one_cell = len(found) == 1 or len(records) == 1 or (bool(self.sheets) and len(kinds) == len(set(kinds)) > 1)
        names = [(sheet_name, record.labels.cell_id) for sheet_name, record in records]
        for (sheet_name, record), asides in zip(records, beside_logs(others, names), strict=True):
            record = replace(record, reading=replace(record.reading, asides=(*record.reading.asides, *asides)))
            unnamed = not one_cell and record.labels.cell_id == file_id
            yield replace(record, labels=record.labels.of(f"{file_id}-{sheet_name}")) if unnamed else record


PLAIN_TABLE = TableFormat("table")  # any table whose headers are in `vocabularies`, whichever program wrote it


def _missing_in_layers(table: TableStructure) -> list[str]:
    """The header of the steps' summaries has a time and several voltages, and is no string log without a current."""
    return TRACES.missing_columns(table) or ([] if "current_a" in table.columns else ["current"])

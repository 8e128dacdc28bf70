"""Readers that are only a declaration of a format's columns: `TableFormat`, and for a BMS or a charger `DeviceLog`."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import Aside, Record, Trace
from cellsift.core.settings import ReadOptions
from cellsift.io.context import ReadContext
from cellsift.io.source import Source
from cellsift.io.tables import structure
from cellsift.io.tables.asides import Names, beside_logs, marked_columns, unread_numbers, words_in
from cellsift.io.tables.cell_sheets import listed_ids, no_table_error, read_cell_sheets
from cellsift.io.tables.cell_tables import CELL_TABLES
from cellsift.io.tables.contents import TABULAR, for_headerless, opening, sheets_of, text_of
from cellsift.io.tables.data_rows import check_alignment, holds_times, log_blocks, numeric_columns
from cellsift.io.tables.headerless import find_headerless_table
from cellsift.io.tables.headers import Role, Vocabulary
from cellsift.io.tables.logs.log_columns import CLAIM_UNITS, alarm_columns, alarms_in, claims_in
from cellsift.io.tables.logs.reshaping import widened
from cellsift.io.tables.logs.temperatures import READING_RANGE_C, sensor_columns, temperatures_in
from cellsift.io.tables.logs.timeline import continues, joined
from cellsift.io.tables.logs.traces import TRACES, read_log, read_traces
from cellsift.io.tables.sheets import LINE, FrameSheet, Sheet
from cellsift.io.tables.spectra import SPECTRA, has_rows_between_sweeps, read_spectra
from cellsift.io.tables.structure import Column, TableStructure, TableType, find_table, structure_at, with_rows
from cellsift.io.tables.vocabularies import CELSIUS, NUMBER, TRACE, VOLTS

_REMARK = re.compile(r"(?i)\W*(comment|remark|note|title|kommentar|备注)")
_TYPED_ROWS = 3  # our own choice: people type at the top, and but for its remarks a preamble is the tester's own
_PLAIN_CONFIDENCE = 0.1  # any format that recognises the file wins over a plain table
_SIGNATURE_CONFIDENCE = 0.5  # it gains 0.01 a character, so that the longer signature wins
_MARK_CONFIDENCE = 0.6  # for a device's mark or the form of its rows: that of a short signature
_MAX_SIGNATURE_CONFIDENCE = 0.89  # a format with a test of its own outbids any signature
_HEADER_ROWS = 4  # a header, its row of units, and empty rows between them
_TIMES = ("time_s", "clock")
_UNITS = {"time_s": "s", "clock": "s", "step": "", "current_a": "a", "voltage_v": "v", "temperature_c": "c"}
_UNITS |= dict.fromkeys(("counter_ah", "charged_ah", "discharged_ah"), "ah")
# A car logs many rows that are not about its battery.
_HAS_READING = pl.any_horizontal(
    pl.exclude(*_TIMES, "channel", LINE, "^(alarm|remark|other|unnamed) .*$").is_not_null()
)
_OPENING_CHARS = 2000  # our own choice: a file without a header shows its first row within these
_MIN_SCALED_V = 0.01  # our own choice: volts that were taken for millivolts stay below this
_ONE_CELL_RATIO = 1.5  # our own choice: halfway between a pack of one cell and one of two


@lru_cache(maxsize=256)  # the files of a lot mostly open with the same words
def _signature_confidence(signatures: tuple[str, ...], letters: str) -> float:
    """How sure it is that a file which opens with these letters has a format with these signatures."""
    lengths = [len(signature) for signature in signatures if all(word in letters for word in signature.split())]
    return min(_SIGNATURE_CONFIDENCE + max(lengths) / 100, _MAX_SIGNATURE_CONFIDENCE) if lengths else 0.0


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
            return _PLAIN_CONFIDENCE if source.container in TABULAR else 0.0
        return _signature_confidence(tuple(self.signatures), opening(source))

    def read(self, source: Source, context: ReadContext) -> Iterator[Record]:
        skip = 0
        if self.start and source.container == "text":
            text = text_of(source, context.options.encoding).first_block.decode()
            found = re.search(self.start, text, re.MULTILINE)
            skip = text.count("\n", 0, found.end()) + 1 if found else 0
        sheets = sheets_of(source, context.options, skip)
        if skip and self.positions:
            width = max([max(self.positions.values()) + 1, *map(len, sheets[0].head(0, 5))])
            table = structure.headerless_structure(sheets[0], 0, width, self.positions, SPECTRA, context.options)
            return self._read_table(table, context)
        records = self.read_sheets(sheets, context)
        return map(self.finish, records) if self.finish else records

    def read_sheets(self, sheets: Sequence[Sheet], context: ReadContext) -> Iterator[Record]:
        """The logs and spectra in these sheets or, if there are none, their tables of cells."""
        options = context.options = for_headerless(sheets, context.options)
        found: list[TableStructure] = []
        for sheet in [sheet for sheet in sheets if re.search(self.sheets, sheet.name, re.IGNORECASE)] or sheets:
            table = find_table(sheet, self._measurement_types, options)
            wide = widened(sheet, table, context)
            if wide and not (table := find_table(wide, self._measurement_types, options)):
                raise no_table_error([wide], [TRACES], options)
            found += [table] if table else []
        if not found and not any(find_table(sheet, [CELL_TABLES], options) for sheet in sheets):
            found = [table] if (table := find_headerless_table(sheets, context)) else []
        if not found:
            return read_cell_sheets(sheets, context, self._measurement_types)
        if len(sheets) == 1:
            return self._read_table(found[0], context)
        others = [sheet for sheet in sheets if all(sheet.name != table.sheet.name for table in found)]
        # A tester's own sheets, or a summary, may number anything. A list of cells names the logs' cells, or others.
        names = {name.strip() for table in found for name in (*table.headers, table.sheet.name, context.labels.cell_id)}
        listed = {sheet: set(listed_ids(sheet, options)) for sheet in others}
        lists = [sheet for sheet in others if names & listed[sheet] or self._are_typed_ids(listed[sheet])]
        unread = [sheet for sheet in others if sheet not in lists]
        records = self._read_several(with_rows(found), unread, set().union(*listed.values()), context)
        return chain(read_cell_sheets(lists, context.copy()), records) if lists else records

    def _are_typed_ids(self, ids: set[str]) -> bool:
        return not self.signatures and sum(bool(re.search(r"[^\W\d].*\d", text)) for text in ids) > 1

    @cached_property
    def _measurement_types(self) -> tuple[TableType, TableType]:
        logs = replace(TRACES, missing_columns=_missing_in_layers) if self.layered else TRACES
        return SPECTRA.with_spellings(self.columns), logs.with_spellings(self.columns)

    def _read_table(self, table: TableStructure, context: ReadContext) -> Iterator[Record]:
        context.asides += _titles(table, has_preamble=bool(self.signatures))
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

    def _read_several(
        self, found: list[TableStructure], others: list[Sheet], listed: set[str], context: ReadContext
    ) -> Iterator[Record]:
        """The records of several sheets. A sheet is a separate cell, unless its time continues the sheet before.

        The `others` are not read, and `listed` are the ids in the workbook's tables of cells.
        """
        if not self.signatures:  # so they are not the tester's own
            context.asides += tuple(unread_numbers(others, Names(pl.Series([*listed], dtype=pl.String))))
        records: list[tuple[str, Record]] = []
        tabs = [table.sheet.markup().tab_colour for table in found]
        for table, tab in zip(found, tabs, strict=True):
            marked = ((Aside.UNREAD, f"the tabs of these cells have the colour {tab}"),) * (
                tab > "" and len(set(tabs)) > 1
            )
            for record in self._read_table(table, replace(context, asides=context.asides + marked)):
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
        are_listed = any(sheet_name in listed for sheet_name, _ in records)
        for (sheet_name, record), asides in zip(records, beside_logs(others, names), strict=True):
            record = replace(record, reading=replace(record.reading, asides=(*record.reading.asides, *asides)))
            own_id = sheet_name if are_listed else file_id if one_cell else f"{file_id}-{sheet_name}"
            yield replace(record, labels=record.labels.of(own_id)) if record.labels.cell_id == file_id else record


PLAIN_TABLE = TableFormat("table")  # any table whose headers are in `vocabularies`, whichever program wrote it


def _titles(table: TableStructure, *, has_preamble: bool) -> tuple[tuple[Aside, str], ...]:
    rows = enumerate(filter(any, table.titles()))
    typed = (row for n, row in rows if not has_preamble or n < _TYPED_ROWS or _REMARK.match("".join(row)))
    return tuple((Aside.TITLE, words) for words in map(words_in, typed) if words)


def _missing_in_layers(table: TableStructure) -> list[str]:
    """The header of the steps' summaries has a time and several voltages, and is no string log without a current."""
    return TRACES.missing_columns(table) or ([] if "current_a" in table.columns else ["current"])


@dataclass(frozen=True, eq=False)
class DeviceLog:
    """A reader for the log of a BMS or a charger, whose units and sign are known.

    The declared columns get every check that any log gets. The others may raise a question, like any unknown column.

    Parameters
    ----------
    name, signatures
        As in `TableFormat`.
    mark
        Text that only this device writes near the top of a file, if its words alone do not tell it.
    columns
        The header for each role of a log, as in `TableFormat`, and for the BMS's claims `soc_pct`, `soh_pct` and
        `capacity_ah`. Any other role is a number that only `adjust` sees.
    cells, temperatures, resistances
        Regular expressions for the headers of the cells' voltages, of the sensors on the cells, and of the cells'
        resistances in mΩ. The first group in a cell's header is its id. Of the sensors, the hottest is kept.
    ignored
        A regular expression for the headers that say nothing of the cells. These columns are never parsed, so a car's
        VIN or position cannot reach a result.
    scales
        The factor for a role, for `cells` or for `temperatures`, if the device has a unit of its own.
    discharge_positive
        Whether the device counts a discharge as positive.
    charger
        Whether each file may be of another battery, so that the cells are named after the file.
    row, header, trailer
        For a file without a header: a regular expression for the start of a row, with ``;`` for any delimiter; the
        names of its fields; and how many fields at its end are not read.
    adjust
        A function of the table and the remarks that gives the corrected table. Its columns are named by role, and
        those of the cells ``cell <id>``.
    """

    name: str
    signatures: Sequence[str] = ()
    mark: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    cells: str = ""
    temperatures: str = ""
    resistances: str = ""
    ignored: str = ""
    scales: Mapping[str, float] = field(default_factory=dict)
    discharge_positive: bool = False
    charger: bool = False
    row: str = ""
    header: Sequence[str] = ()
    trailer: int = 0
    adjust: Callable[[pl.DataFrame, ReadContext], pl.DataFrame] | None = None

    def sniff(self, source: Source) -> float:
        top = text_of(source, None).top if source.container == "text" else ""
        if (self.mark and self.mark in top) or (self.row and self._row.search("\n" + top[:_OPENING_CHARS])):
            return _MARK_CONFIDENCE
        return _signature_confidence(tuple(self.signatures), opening(source))

    def read(self, source: Source, context: ReadContext) -> Iterator[Record]:
        table = self._find(sheets := sheets_of(source, context.options), context.options)
        table = replace(table, meanings={**dict.fromkeys(_matching(self.ignored, table), "ignore"), **table.meanings})
        columns = self._columns(table)
        (elsewhere,) = beside_logs([sheet for sheet in sheets if sheet is not table.sheet], [[context.labels.cell_id]])
        context.asides += (*elsewhere, *marked_columns(table.sheet, _matching(self.cells, table)))
        context.asides += _titles(table, has_preamble=True)
        frame = self._frame(table, columns, context)
        if self.adjust and frame.height:
            frame = self.adjust(frame, context)
        by_channel = frame.drop_nulls("channel").partition_by("channel") if "channel" in frame else [frame]
        if not (channels := [rows for rows in by_channel if rows.height and rows.filter(_HAS_READING).height]):
            raise InputError("no-rows", "it has no complete row of data", "Export the file again")
        for rows in channels:
            channel = context.copy()
            if len(channels) > 1:
                channel.labels = context.labels.of_channel(str(rows["channel"][0]).strip("$ "))
            yield from self._records(rows, columns, channel)

    @cached_property
    def _row(self) -> re.Pattern[str]:
        """A line end and the start of a row. A pattern with `^` would be tried at every character."""
        return re.compile('\n"?' + self.row.replace(";", r'"? ?[;,\t] ?"?'))

    @cached_property
    def _type(self) -> TableType:
        def missing(table: TableStructure) -> list[str]:
            has_voltage = "voltage_v" in table.columns or _matching(self.cells, table)
            return ["time"] * (not table.columns_for(*_TIMES)) + ["voltage"] * (not has_voltage)

        units = {role: entry.units for role, entry in TRACE.roles.items()} | CLAIM_UNITS
        roles = {role: Role(names, units.get(role, NUMBER)) for role, names in self.columns.items()}
        return TableType(f"a log of {self.name}", Vocabulary(roles), missing)

    def _find(self, sheets: Sequence[Sheet], options: ReadOptions) -> TableStructure:
        for sheet in sheets:
            if not self.row and (table := find_table(sheet, [self._type], options)):
                return table
            for fields in sheet.head() if self.row else ():
                if len(fields) >= self.row.count(";") and self._row.match("\n" + ";".join(fields)):
                    width = len(";".join(fields).rstrip("; ").split(";"))
                    headers = (*self.header[: width - self.trailer], *[""] * len(fields))[: len(fields)]
                    first_row = [len(row) for row in sheet.head()].index(len(fields))  # it may have a faulty field
                    return replace(structure_at(sheet, 0, headers, self._type, ReadOptions()), first_row=first_row)
        raise no_table_error(sheets, [self._type], options)

    def _columns(self, table: TableStructure) -> dict[str, Column]:
        """Every column to read. Of two with the same header, it is the first."""
        columns = dict(table.columns)
        if columns.keys() >= set(_TIMES):  # the first is finer, if it is filled in
            del columns["clock" if table.sample_of(columns["time_s"].position) else "time_s"]
        cells = _matching(self.cells, table).items()
        for i, found in sorted(cells, key=lambda cell: int(re.sub(r"\D", "", cell[1][1]))):
            columns.setdefault(f"cell {' '.join(found[1].split())}", Column(i, found[0], VOLTS))
        for i, found in _matching(self.temperatures, table).items():
            columns[f"sensor {i}"] = Column(i, found[0], CELSIUS)
        for i, found in _matching(self.resistances, table).items():
            columns[f"resistance of cell {found[1]}"] = Column(i, found[0], NUMBER)
        columns |= alarm_columns(table)
        unknown = sensor_columns(replace(table, columns={}, alternatives={}), {**table.columns, **columns})
        columns |= {role.replace("sensor", "other"): column for role, column in unknown.items()}
        families = {"cell": "cells", "sensor": "temperatures"}
        scales = {role: self.scales.get(families.get(role.split()[0], role), 1.0) for role in columns}
        return {role: replace(column, scale=scales[role]) for role, column in columns.items()}

    def _frame(self, table: TableStructure, columns: Mapping[str, Column], context: ReadContext) -> pl.DataFrame:
        """The columns by role, in cellsift's units and with the hottest sensor as `temperature_c`."""
        stamped = {role for role in _TIMES if role in columns and holds_times(table, columns[role])}
        numbers = {role: column for role, column in columns.items() if column.units is not None and role not in stamped}
        sensors = [pl.col(role) for role in columns if role.startswith("sensor ")]
        parts = []
        for block in log_blocks(table, columns, numbers, context):
            check_alignment(block, table)
            texts = {role: column.fields(block) for role, column in columns.items() if role not in numbers}
            part = pl.DataFrame(numeric_columns(block, numbers, table, context) | texts | {LINE: block[LINE]})
            if sensors:
                hottest = pl.max_horizontal(pl.when(c.is_between(*READING_RANGE_C)).then(c) for c in sensors)
                part = part.with_columns(temperature_c=hottest).drop(r"^sensor .*$")
            parts.append(part)
        return pl.concat(parts) if parts else pl.DataFrame()

    def _cells_in_use(self, rows: pl.DataFrame, columns: Mapping[str, Column], context: ReadContext) -> list[str]:
        """The roles of the cells. A charger lists all its balance leads, and the pack's voltage shows a lost one."""
        cells = [role for role in columns if role.startswith("cell ")]
        if pattern := context.options.cells:
            cells = [role for role in cells if re.fullmatch(pattern, columns[role].header)] or cells
        highest_v = [rows.select(pl.col(role).max().fill_null(0)).item() for role in cells]
        if 0 < max(highest_v, default=0) < _MIN_SCALED_V:
            cause = "its cells' voltages are not in the unit that {device} writes"
            raise InputError("edited-log", cause, "Use the file as the device wrote it", device=self.name)
        if not (self.charger and "voltage_v" in columns) or pattern:
            return cells
        while cells and highest_v[len(cells) - 1] <= 0:
            cells.pop()
        if len(cells) == 1 and (rows["voltage_v"] > _ONE_CELL_RATIO * rows[cells[0]]).arg_true().len() > len(rows) / 2:
            cause = "the pack has several cells, but only the first one's voltage was logged"
            context.warn("cells-do-not-add-up", cause, "Check the balance leads")
        return cells

    def _records(self, rows: pl.DataFrame, columns: Mapping[str, Column], context: ReadContext) -> Iterator[Record]:
        """One channel's log: a string, or a trace if only one cell is connected or none has a lead of its own."""
        said = {role: column for role, column in columns.items() if role.startswith(("alarm ", "remark "))}
        unknown = {role: column for role, column in columns.items() if role.startswith(("other ", "unnamed "))}
        numbers = {role: rows[role].to_numpy() for role in unknown}
        *_, others_c = temperatures_in(numbers, unknown, context, is_string=False)
        alarms, remarks = alarms_in([rows.to_dict()], said)
        rows = rows.drop(*said, *unknown).filter(_HAS_READING)
        in_use, context.signed = self._cells_in_use(rows, columns, context), True
        if self.discharge_positive and context.options.current_sign == "auto" and "current_a" in rows:
            rows = rows.with_columns(current_a=0.0 - pl.col("current_a"))
        headers = {role: column.header for role, column in columns.items()}
        if sensors := [header for role, header in headers.items() if role.startswith("sensor ")]:
            headers["temperature_c"] = sensors[0] if len(sensors) == 1 else f"the hottest of {len(sensors)} sensors"
        read = {
            role: Column(rows.columns.index(role), headers[role], {unit: 1}, unit)
            for role, unit in _UNITS.items()
            if role in rows
        }
        prefix = f"{context.labels.cell_id}-" if self.charger else ""
        cells = {
            prefix + role.removeprefix("cell "): Column(rows.columns.index(role), headers[role], VOLTS, "v")
            for role in in_use
        }
        if len(cells) == 1:
            read["voltage_v"] = cells.popitem()[1]
        if self.charger:  # its unused leads are known
            context.options = context.options.model_copy(update={"cells": self.cells})
        sheet, others = FrameSheet("", rows, lines=rows[LINE]), dict.fromkeys(range(rows.width), "ignore")
        table = TableStructure(sheet, TRACES, ("",) * rows.width, 0, read, meanings=others)
        # A BMS that did not answer is logged as zero, so here not even an SOC of zero counts.
        claims = {role: rows[role].replace(0, None).to_numpy() for role in CLAIM_UNITS if role in rows}
        own = (rows.get_column(f"resistance of {role}", default=pl.Series([0.0])) for role in in_use)
        own_mohm = tuple(float(np.median(logged)) if len(logged := mohm.filter(mohm > 0)) else 0.0 for mohm in own)
        for log in read_log(table, cells, context):
            shown = {role: str(columns[role]) for role in claims} | dict(log.reading.columns)
            reading = replace(log.reading, columns=shown, cell_columns=(), own_resistance_mohm=own_mohm * any(own_mohm))
            reading = replace(reading, alarms=alarms, remarks=remarks, other_temperatures=others_c)
            yield replace(log, reading=reading, claims=claims_in(claims))


def _matching(pattern: str, table: TableStructure) -> dict[int, re.Match[str]]:
    """The headers that the pattern matches in full, by position."""
    headers = enumerate(table.headers if pattern else ())
    return {i: found for i, header in headers if (found := re.fullmatch(pattern, header.strip(), re.IGNORECASE))}

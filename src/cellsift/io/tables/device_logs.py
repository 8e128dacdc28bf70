"""`DeviceLog`: a reader that is only a declaration of the columns that a BMS or a charger logs.

No other column is ever parsed, so a car's VIN or position cannot reach a result. The declared ones get every check
that any log gets.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.context import ReadContext
from cellsift.io.source import Source
from cellsift.io.tables.cell_sheets import no_table_error
from cellsift.io.tables.contents import MARK_CONFIDENCE, opening, sheets_of, signature_confidence, text_of
from cellsift.io.tables.data_rows import check_alignment, float_positions, holds_times, numeric_columns
from cellsift.io.tables.headers import Role, Vocabulary
from cellsift.io.tables.logs.log_columns import CLAIM_UNITS, alarm_columns, alarms_in, claims_in
from cellsift.io.tables.logs.temperatures import READING_RANGE_C
from cellsift.io.tables.logs.traces import TRACES, read_log
from cellsift.io.tables.sheets import LINE, FrameSheet, Sheet
from cellsift.io.tables.structure import Column, TableStructure, TableType, find_table, structure_at
from cellsift.io.tables.vocabularies import CELSIUS, NUMBER, TRACE, VOLTS

_TIMES = ("time_s", "clock")
_UNITS = {"time_s": "s", "clock": "s", "step": "", "current_a": "a", "voltage_v": "v", "temperature_c": "c"}
_UNITS |= dict.fromkeys(("counter_ah", "charged_ah", "discharged_ah"), "ah")
_OPENING_CHARS = 2000  # our own choice: a file without a header shows its first row within these
_MIN_SCALED_V = 0.01  # our own choice: volts that were taken for millivolts stay below this
_ONE_CELL_RATIO = 1.5  # our own choice: halfway between a pack of one cell and one of two


@dataclass(frozen=True, eq=False)
class DeviceLog:
    """A reader for the log of a BMS or a charger, whose units and sign are known.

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
            return MARK_CONFIDENCE
        return signature_confidence(tuple(self.signatures), opening(source))

    def read(self, source: Source, context: ReadContext) -> Iterator[Record]:
        table = self._find(sheets_of(source, context.options), context.options)
        columns = self._columns(table)
        frame = self._frame(table, columns, context)
        if self.adjust and frame.height:
            frame = self.adjust(frame, context)
        if not frame.height:
            raise InputError("no-rows", "it has no complete row of data", "Export the file again")
        channels = frame.drop_nulls("channel").partition_by("channel") if "channel" in columns else [frame]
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
        families = {"cell": "cells", "sensor": "temperatures"}
        scales = {role: self.scales.get(families.get(role.split()[0], role), 1.0) for role in columns}
        return {role: replace(column, scale=scales[role]) for role, column in columns.items()}

    def _frame(self, table: TableStructure, columns: Mapping[str, Column], context: ReadContext) -> pl.DataFrame:
        """The columns by role, in cellsift's units and with the hottest sensor as `temperature_c`."""
        stamped = {role for role in _TIMES if role in columns and holds_times(table, columns[role])}
        numbers = {role: column for role, column in columns.items() if column.units is not None and role not in stamped}
        wanted = {column.position for column in columns.values()}
        sensors = [pl.col(role) for role in columns if role.startswith("sensor ")]
        parts = []
        for block in table.blocks(context, wanted, float_positions(numbers, table), log=True):
            check_alignment(block, table)
            texts = {role: column.fields(block) for role, column in columns.items() if role not in numbers}
            part = pl.DataFrame(numeric_columns(block, numbers, table, context) | texts | {LINE: block[LINE]})
            if sensors:
                hottest = pl.max_horizontal(pl.when(c.is_between(*READING_RANGE_C)).then(c) for c in sensors)
                part = part.with_columns(temperature_c=hottest).drop(r"^sensor .*$")
            # A car logs many rows that are not about its battery.
            parts.append(part.filter(pl.any_horizontal(pl.exclude(*_TIMES, "channel", LINE).is_not_null())))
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
        said = {role: column for role, column in columns.items() if role.startswith(("alarm ", "remark "))}
        alarms, remarks = alarms_in(rows.to_dict(), said)
        for log in read_log(table, cells, context):
            shown = {role: str(columns[role]) for role in claims} | dict(log.reading.columns)
            reading = replace(log.reading, columns=shown, cell_columns=(), own_resistance_mohm=own_mohm * any(own_mohm))
            yield replace(log, reading=replace(reading, alarms=alarms, remarks=remarks), claims=claims_in(claims))


def _matching(pattern: str, table: TableStructure) -> dict[int, re.Match[str]]:
    """The headers that the pattern matches in full, by position."""
    headers = enumerate(table.headers if pattern else ())
    return {i: found for i, header in headers if (found := re.fullmatch(pattern, header.strip(), re.IGNORECASE))}

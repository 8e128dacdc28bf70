"""Tables without a header: logs, spectra, lists of cells, and columns pasted from a spreadsheet.

Three columns of numbers can be told apart by their values; more need the settings. The thresholds are our own choice.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.io.context import ReadContext
from cellsift.io.discovery import Input, frame_input
from cellsift.io.source import Source
from cellsift.io.tables.cell_tables import CELL_TABLES
from cellsift.io.tables.clocks import looks_like_time
from cellsift.io.tables.delimited import Text, TextSheet, text_sheet
from cellsift.io.tables.logs.traces import TRACES
from cellsift.io.tables.numbers import is_number, is_quantity
from cellsift.io.tables.sheets import Sheet, Wanted
from cellsift.io.tables.spectra import SPECTRA
from cellsift.io.tables.structure import TableStructure, TableType, headerless_structure
from cellsift.io.tables.vocabularies import CELLS

_SPECTRUM_ROLES = ("frequency_hz", "z_real_ohm", "z_imag_ohm")
_TRACE_ROLES = ("time_s", "current_a", "voltage_v")
_MIN_WORKING_V, _MAX_WORKING_V = 2, 4.5  # the working range of lithium-ion cells
_MIN_RISING_SHARE = 0.8  # a column of time rises in most rows, though a coarse clock may repeat itself
_MIN_ONE_WAY_SHARE = 0.9  # a sweep goes one way, except where the next one starts
_MAX_UNEVENNESS = 0.3  # steps are even if they typically differ from their median by less than this share
_MIN_ROWS = 3  # our own choice: fewer bare numbers may be anything
_REST_RANGE_V = (2.4, 4.35)  # our own choice: a column that stays within this may as well hold rest voltages
_CAPACITY = r"\d[\d.,]*\s*(?:m?[aA][hH])?"
_SPACED = r"^\s*(?P<cell_id>[^\t;\"]*[^\s;,\"]) +(?P<size>\d+(?:[.,]\d+)?(?: ?m?[aA][hH])?)\s*$"
_TWO_COLUMNS = "Paste two columns from a spreadsheet: the cell's id, and its capacity"
_PASTED_TITLE_ROWS = 5  # our own choice: a pasted header follows its title within so many rows


def find_headerless_table(sheets: Sequence[Sheet], context: ReadContext) -> TableStructure | None:
    """The first table of three or more rows and columns of numbers, unless a header stands above it."""
    if numbered_list(sheets, context.options):
        return None
    for sheet in sheets:
        rows = list(sheet.head())
        filled = [[i for i, field in enumerate(row) if field.strip()] for row in rows]
        numeric = [
            n
            for n, row in enumerate(rows)
            if len(filled[n]) > 2 and all(is_number(row[i]) or looks_like_time(row[i]) for i in filled[n])
        ]
        if len(numeric) < 3:
            continue
        first, positions, width = numeric[0], filled[numeric[0]], len(rows[numeric[0]])
        if any(len(filled[n]) >= len(positions) and not rows[n][filled[n][0]].startswith("#") for n in range(first)):
            return None  # it has a header, though not one that is known
        sample = [
            [rows[n][i].replace(",", ".") if is_number(rows[n][i]) else "nan" for i in positions]
            for n in numeric
            if filled[n] == positions
        ]
        try:
            values = np.array(sample[: max(len(sample) - 1, 3)], dtype=np.float64)  # the last row may be cut off
        except ValueError:
            continue
        type_, roles = _roles_from_settings(context.options, width) or _roles_from_values(values, positions, context)
        table = headerless_structure(sheet, first, width, roles, type_, context.options)
        layouts = (layout for layout in context.options.layouts if layout.header == ("",) * width)
        meanings = {number - 1: meaning for layout in layouts for number, meaning in layout.meanings.items()}
        table = replace(table, meanings=meanings)
        if type_.missing_columns(table):
            cause = "it has no header, and no columns that look like the voltages of a string's cells"
            raise InputError("no-header", cause, "Give the number of voltage_v too in {@read.columns}")
        return table
    return None


def _roles_from_settings(options: ReadOptions, width: int) -> tuple[TableType, dict[str, int]] | None:
    numbered = {role: n - 1 for role, n in options.columns.items() if isinstance(n, int) and 0 < n <= width}
    for type_, needed in ((SPECTRA, _SPECTRUM_ROLES), (TRACES, _TRACE_ROLES[bool(options.interval_s) : 2])):
        if all(role in numbered for role in needed):
            return type_, {role: position for role, position in numbered.items() if type_.vocabulary.knows(role)}
    return None


def _roles_from_values(values: Array, positions: list[int], context: ReadContext) -> tuple[TableType, dict[str, int]]:
    if values.shape[1] == 3 and len(values) > 2 and np.isfinite(values).all():
        if _is_sweep(values[:, 0]):
            context.note("there is no header; the columns were read as frequency, real part and imaginary part")
            return SPECTRA, dict(zip(_SPECTRUM_ROLES, positions, strict=True))
        rises = np.diff(values, axis=0)
        is_voltage = ((values > _MIN_WORKING_V) & (values < _MAX_WORKING_V)).all(axis=0) & rises.any(axis=0)
        is_time = ~is_voltage & (rises >= 0).all(axis=0) & ((rises > 0).mean(axis=0) > _MIN_RISING_SHARE)
        if is_voltage.sum() == is_time.sum() == 1:
            found = [positions[chosen.argmax()] for chosen in (is_time, ~is_time & ~is_voltage, is_voltage)]
            cause = "there is no header; by their values column {columns[0]} was read as seconds, {columns[1]} as"
            context.warn("columns-guessed", cause + " amperes and {columns[2]} as volts", columns=np.add(found, 1))
            return TRACES, dict(zip(_TRACE_ROLES, found, strict=True))
    cause = "it has {columns} columns of numbers and no header, and their values do not tell which is which"
    remedy = "Add a header, or number them with {@read.columns}, as in time_s = 1 and current_a = 2 for a log,"
    remedy += " or cell_id = 1 and capacity_ah = 2 for a list of cells"
    raise InputError("no-header", cause, remedy, columns=values.shape[1])


def _is_sweep(values: Array) -> bool:
    """Whether the values step by an even factor over a decade or more, as frequencies do and times do not."""
    if values.min() <= 0 or values.max() < 10 * values.min():
        return False
    log_steps = np.diff(np.log(values))
    one_way = bool(max((log_steps > 0).mean(), (log_steps < 0).mean()) > _MIN_ONE_WAY_SHARE)
    return one_way and _unevenness(log_steps) < _MAX_UNEVENNESS < _unevenness(np.diff(values))


def _unevenness(steps: Array) -> float:
    return float(np.median(np.abs(np.abs(steps) / np.median(np.abs(steps)) - 1)))


def numbered_list(sheets: Sequence[Sheet], options: ReadOptions) -> list[TableStructure]:
    """The list in each sheet whose first full row has numbers where the settings expect them."""
    roles, tables = {role: n - 1 for role, n in options.columns.items() if isinstance(n, int) and n > 0}, []
    numeric = [i for role, i in roles.items() if all(map(CELLS.knows, roles)) and CELLS.units(role) is not None]
    for sheet in sheets if numeric else ():
        rows = list(sheet.head())
        full = (n for n, row in enumerate(rows) if any(row[i].strip() for i in numeric if i < len(row)))
        first, width = next(full, None), max(map(len, rows), default=0)
        if first is None or width <= max(roles.values()):
            continue
        if any(is_quantity(rows[first][i]) for i in numeric if i < len(rows[first])):
            while first and sum(bool(text.strip()) for text in rows[first - 1]) > 1:
                first -= 1  # a cell that was not measured
            tables.append(headerless_structure(sheet, first, width, roles, CELL_TABLES, options))
    return tables


def bare_capacities(sheets: Sequence[Sheet], context: ReadContext) -> list[TableStructure]:
    """A file's only column, if it holds numbers under no header, or under that of a capacity."""
    if not sheets:
        return []
    # In a single column, a comma is a decimal mark.
    sheet = replace(sheets[0], delimiter="\t") if isinstance(sheets[0], TextSheet) else sheets[0]
    rows = [(n, "\t".join(row).strip("\t,; ")) for n, row in enumerate(sheet.head()) if "".join(row).strip()]
    named = CELLS.match(rows[0][1]) if rows else None
    body = [text for _, text in rows[bool(named) :]]
    quantities = [is_quantity(text) and text.count(",") < 2 for text in body]
    if len(body) < _MIN_ROWS or not quantities[0] or 2 * sum(quantities) <= len(body):
        return []  # a stray word further down is refused later, with its line
    is_several = any(len(row) > 1 for row in sheet.head()) or any(re.search(r":|,.*\.|\..*,", text) for text in body)
    if is_several or (named and named.role != "capacity_ah"):
        return []
    before_comma = [int(text.partition(",")[0]) for text in body if re.fullmatch(r"\d+,\d+", text)]
    if len(before_comma) == len(body) and before_comma == sorted(set(before_comma)) and not named:
        cause = "the comma in {value:quoted} may be a decimal mark, or may stand between an id and a capacity"
        remedy = "Write a header above it: cell_id,capacity_mah or cell_id,capacity_ah, or for one column capacity_ah"
        raise InputError("ambiguous-comma", cause, remedy, value=body[0])
    table = headerless_structure(sheet, rows[bool(named)][0], 1, {"capacity_ah": 0}, CELL_TABLES, context.options)
    if named:
        column = table.columns["capacity_ah"]
        column = replace(column, header=rows[0][1], unit=column.unit or named.unit)
        return [replace(table, headers=(column.header,), columns={"capacity_ah": column})]
    numbers = [float(text.replace(",", ".")) for text in body if is_number(text) and text.count(".") < 2]
    if numbers and 2 * sum(_REST_RANGE_V[0] < number < _REST_RANGE_V[1] for number in numbers) > len(numbers):
        cause = "it is one column of numbers without a header, which may be capacities in Ah or voltages"
        raise InputError("no-header", cause, "If they are capacities, write capacity_ah above them")
    context.warn("columns-guessed", "there is no header; its one column was read as capacities")
    return [table]


def with_capacity_header(file: Input, options: ReadOptions, header: str = "capacity_ah") -> Input:
    """A frame of `cell_id`, that `header` and notes, if the file is such rows without a header; otherwise the file."""
    if (source := Source(file.path)).container != "text":
        return file
    sheet = text_sheet(Text(source, options.encoding))
    head = [row for row in sheet.head() if "".join(row).strip()]
    lines = [sheet.delimiter.join(row).strip() for row in head]
    if lines and all(re.fullmatch(_CAPACITY, line) and "." not in line.partition(",")[2] for line in lines):
        cause = "each line is one number, such as {line:quoted}, so it does not say which cell is meant"
        raise InputError("no-id-column", cause, _TWO_COLUMNS, line=lines[0])
    if (spaced := _spaced(sheet)) is not None:
        return frame_input(spaced.rename({"size": header}), file.name)
    if not head or any(map(CELLS.match, head[0][:2])):
        return file
    sizes = [row[1].strip() if len(row) > 1 else "" for row in head]
    has_title = not sizes[0] and any(CELLS.match(text) for row in head[:_PASTED_TITLE_ROWS] for text in row[:2])
    if has_title or not re.fullmatch(_CAPACITY, next(filter(None, sizes), "")):
        return file
    rows = pl.concat(sheet.blocks(Wanted(0, 2, range(2)), ReadContext()), how="diagonal")
    if sheet.delimiter == "," and "2" in rows and rows["2"].str.contains(r"^\s*\d").any():
        raise InputError("shifted-row", "a row has more than two fields", "Put semicolons between ids and capacities")
    filled = (i for i in range(2, rows.width - 1) if rows[str(i)].str.contains(r"\S").any())
    notes = {f"note {i - 1}".removesuffix(" 1"): str(i) for i in filled}
    return frame_input(rows.select(cell_id="0", **{header: "1"}, **notes), file.name)


def _spaced(sheet: TextSheet) -> pl.DataFrame | None:
    """`cell_id` and `size`, if each line is those with a space between, as people type them."""
    lines = [line for line in sheet.rows if line.strip()]
    if not lines or not all(re.match(_SPACED, line) for line in lines):
        return None
    blocks = replace(sheet, delimiter="\t").blocks(Wanted(0, 1, range(1)), ReadContext())
    whole = pl.concat(block["0"] for block in blocks)
    rows = whole.filter(whole.str.contains(r"\S")).str.extract_groups(_SPACED).struct.unnest()
    # In "cell 1,2450" and "cell 2,2300" the comma parts the columns.
    is_comma_list = rows["size"].str.contains(",").all() and rows["cell_id"].is_duplicated().any()
    return None if is_comma_list or rows["size"].has_nulls() else rows

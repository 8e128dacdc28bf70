"""Find the tables of cells in a file that holds no log or spectrum, or else say why it holds no usable table."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, filterfalse

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import Aside, CellTable
from cellsift.core.settings import ReadOptions
from cellsift.io.context import ReadContext
from cellsift.io.tables import structure
from cellsift.io.tables.asides import Names, by_id, mentions, named_on, on_lines, said_of, unread_numbers
from cellsift.io.tables.cell_tables import CELL_TABLES, read_cell_table
from cellsift.io.tables.clocks import looks_like_time
from cellsift.io.tables.headerless import bare_capacities, numbered_list
from cellsift.io.tables.logs.strings import string_columns
from cellsift.io.tables.logs.timeline import TIMES
from cellsift.io.tables.numbers import is_number
from cellsift.io.tables.sheets import HEAD_ROWS, LINE, Sheet, Wanted
from cellsift.io.tables.structure import TITLE_ROWS, TableStructure, TableType, find_table
from cellsift.io.tables.vocabularies import TRACE

_SEARCHED_COLUMNS = 100  # our own choice: a log's time and current stand further left
_EXPLAINED_ROWS = 120  # our own choice: a faulty header is looked for no further than testers' preambles reach
_EXTREME = re.compile(r"(?=.*(min|max|low|high|最))(?=.*(cell|volt|电压))(?!.*temp)|[uv]_?m(in|ax)", re.IGNORECASE)
_LIKE_AN_ID = r"^[^:]*(\pL[^:]*\d|\d[^:]*\pL)[^:]*$"  # a colon shows a time
_SAMPLE_ROWS = 12  # our own choice: enough to see whether the rows are of one cell or of many


def read_cell_sheets(
    sheets: Sequence[Sheet], context: ReadContext, tried: Sequence[TableType] = ()
) -> Iterator[CellTable]:
    """Each sheet's table of cells, without the rows that an earlier sheet has.

    `tried` are the types of table that were looked for first. If nothing is found, the error considers them too.
    """
    tables = numbered_list(sheets, context.options)
    tables = tables or [table for sheet in sheets if (table := _best_table(sheet, tried, context.options))]
    if not (tables := tables or bare_capacities(sheets, context)):
        raise no_table_error(sheets, [*tried, CELL_TABLES], context.options)
    if len(sheets) > 1:
        return _read_workbook(sheets, structure.with_rows(tables), context)
    cells = read_cell_table(tables[0], context.copy())
    name = said_of(_places(cells).select(LINE), Aside.TITLE, pl.lit(tables[0].sheet.name or None, pl.String))
    return iter([replace(cells, asides=pl.concat([cells.asides, name]))])


def _read_workbook(sheets: Sequence[Sheet], tables: list[TableStructure], context: ReadContext) -> Iterator[CellTable]:
    """The tables of several sheets. What one sheet says of a cell, by its name too, reaches that cell on the others."""
    main = [table for table in tables if len(table.columns) > 1] or tables
    read = {table.sheet.name: read_cell_table(table, context.copy()) for table in main}
    ids = [cells.known["cell_id"] for cells in read.values()]
    names, most, said = Names(pl.concat(ids)), max(ids, key=pl.Series.n_unique), list[pl.DataFrame]()
    # Any page may have a word such as `Battery` over some others. It is a table of notes if it has these cells' ids.
    for table in tables:
        column = None if table in main else table.columns.get("cell_id")
        if column and not set(names.ids).isdisjoint(map(str.strip, table.sample_of(column.position, HEAD_ROWS))):
            read[table.sheet.name] = read_cell_table(table, context.copy())
    kept: list[CellTable] = []
    for name, cells in read.items():
        places, new = _places(cells), _without_repeats(cells, kept)
        is_known = places["cell_id"].is_in(most.implode())
        is_apart = not is_known.all() or (new.known.is_empty() and places["cell_id"].n_unique() < most.n_unique())
        own_ids = places.select("cell_id").unique()
        said.append(said_of(own_ids, Aside.SECTION if is_apart else Aside.TITLE, pl.lit(name)))
        if is_known.all() and places.height < len(most) and "capacity_ah" not in cells.known:  # such as "Pack 1"
            said.append(said_of(own_ids, Aside.TITLE, pl.lit(f"in {name}")))
        said.append(places.join(_places(new), LINE, "anti").join(cells.asides, LINE).drop(LINE))
        kept += [new] if new.known.height else []
    for sheet in sheets:
        if not any(sheet is table.sheet for table in main):
            own = set(read[sheet.name].known["cell_id"]) if sheet.name in read else set()
            said.append(by_id([aside for aside in mentions(sheet, names) if aside[0] not in own]))
            for aside in unread_numbers(() if own else [sheet], names):
                said.append(by_id([(cell_id, *aside) for cell_id in named_on(sheet, names)]))
    everywhere = pl.concat(said).unique(maintain_order=True)
    return (replace(cells, asides=pl.concat([cells.asides, on_lines(everywhere, _places(cells))])) for cells in kept)


def listed_ids(sheet: Sheet, options: ReadOptions) -> Iterator[str]:
    """The ids in the sheet's column of ids, if it has one. The rest of that table may be unreadable."""
    if (table := find_table(sheet, [CELL_TABLES], options)) and (ids := table.columns.get("cell_id")):
        for block in table.blocks(ReadContext(), [ids.position]):
            yield from ids.fields(block).drop_nulls().str.strip_chars().unique()


def possible_ids(sheet: Sheet, options: ReadOptions) -> Iterator[str]:
    """The `listed_ids`, and any other field or word with both letters and digits, under whatever header."""
    yield from listed_ids(sheet, options)
    width, top = max(map(len, sheet.head()), default=0), pl.Series(next(sheet.head(), ()), dtype=pl.String)
    blocks = sheet.blocks(Wanted(1, width, range(width)), ReadContext())
    for fields in chain([top], (column for block in blocks for column in block.select(pl.col(pl.String)))):
        texts = fields.filter(fields.str.contains(r"\pL")).unique()
        texts = pl.concat([texts, texts.str.extract_all(r"[\w-]+").explode()])
        yield from texts.filter(texts.str.contains(_LIKE_AN_ID))


def _places(cells: CellTable) -> pl.DataFrame:
    return cells.known.select("cell_id", pl.Series(LINE, cells.lines, pl.Int64))


def _without_repeats(cells: CellTable, earlier: Sequence[CellTable]) -> CellTable:
    """Without the rows that an earlier table has, with all their fields."""
    whole = cells.whole()
    if not (alike := [table.whole() for table in earlier if table.known.columns == cells.known.columns]):
        return cells
    seen = pl.concat([whole.clear(), *alike], how="diagonal")
    rows = whole.with_row_index("\0row").join(seen, whole.columns, "anti", nulls_equal=True)["\0row"].sort()
    other = cells.other[rows] if cells.other.width else cells.other
    return replace(cells, known=cells.known[rows], other=other, lines=cells.lines[rows.to_numpy()])


def _best_table(sheet: Sheet, tried: Sequence[TableType], options: ReadOptions) -> TableStructure | None:
    """The table with the fullest header, since a title such as `Battery, lot 7` can pass for a header too."""
    if not (found := find_table(sheet, [CELL_TABLES], options)):
        return None
    best = found
    while found := find_table(sheet, [CELL_TABLES], options, found.first_row, best.first_row + TITLE_ROWS):
        best = max(best, found, key=lambda table: len(table.columns))
    # A log that lacks a column is not a table of cells, though it may name its cell.
    if len(best.columns) < 3 and any(_is_near_header_of(type_, best) for type_ in tried):
        return None
    return None if tried and "cell_id" in best.columns and may_be_log(best) else structure.without_empty_rivals(best)


def _is_near_header_of(type_: TableType, table: TableStructure) -> bool:
    """Whether a row around the table's header names a time or a frequency, and another column of that type."""
    for fields in table.sheet.head(max(0, table.first_row - 2), table.first_row + TITLE_ROWS):
        headers = filterfalse(is_number, fields[:_SEARCHED_COLUMNS])
        roles = {match.role for header in headers if (match := type_.vocabulary.match(header))}
        if roles & {"time_s", "frequency_hz"} and len(roles - {"cell_id"}) > 1:
            return True
    return False


def no_table_error(sheets: Sequence[Sheet], types: Sequence[TableType], options: ReadOptions) -> InputError:
    """The error for a file without a usable table, which names the columns that its likeliest header lacks."""
    incomplete = [
        (len(table.columns) + ("frequency_hz" in table.columns) - len(missing) / 10, row, table, missing)
        for sheet in sheets
        for row, table in structure.header_candidates(sheet, types, options, 0, _EXPLAINED_ROWS)
        if (missing := table.type.missing_columns(table))
        and not (missing == ["cell_id"] and len(types) > 1 and may_be_log(table))
    ]
    if not incomplete:
        cause = "no battery data was recognised: there is no header that names time, current and voltage, or frequency"
        remedy = "If it is such a table, name its columns with {@read.columns}: by their numbers if it has no header"
        return InputError("no-battery-data", cause + " and impedance, or cell_id", remedy)
    _, row, table, missing = max(incomplete, key=lambda entry: (entry[0], -entry[1]))
    cells: set[int] = set()
    if "voltage" in missing:
        with suppress(InputError):  # a fault in the cells' columns shows once the rest is corrected
            cells = {column.position for column in string_columns(table).values()}
    missing = [name for name in missing if not (cells and name == "voltage")] or missing
    unknown = [table.headers[i] for i in table.unused_positions if table.headers[i].strip() and i not in cells]
    if missing == ["voltage"] and len(extremes := list(filter(_EXTREME.match, unknown))) > 1:
        cause = "it logs only the lowest and the highest cell ({headers:some quoted}), each time perhaps another"
        return InputError("only-extreme-cells", cause, "Export the voltage of every cell", headers=extremes)
    cause = "{where} looks like the header of {table}, but the column for {missing} is missing"
    cause += " (not recognised: {unknown:some quoted})" if unknown else ""
    remedy = "Export that column too, rename it, or name it with {@read.columns}"
    if "time" in missing:
        remedy += ". If the rows are evenly spaced, give the seconds between them as {@read.interval_s}"
    if "frequency_hz" in table.columns:
        remedy += ": z_real_ohm and z_imag_ohm, or z_modulus_ohm and z_phase_deg"
    facts = {"table": table.type.name, "missing": " and ".join(missing), "unknown": unknown}
    return InputError("missing-column", cause, remedy, **facts, **table.locate(row + 1))


def may_be_log(table: TableStructure) -> bool:
    """Whether what passes for a table of cells is more likely a log, by its headers and its first rows."""
    roles = {match.role for header in table.headers if (match := TRACE.match(header))}
    rows = [row for row in table.sample(_SAMPLE_ROWS) if len(row) >= len(table.headers)]
    has_results = bool(table.columns_for("capacity_ah", "resistance_mohm", "corrected_voltage_v"))
    if ids := table.columns.get("cell_id"):
        repeats = 2 * len({row[ids.position] for row in rows}) < len(rows)
        return repeats and {"current_a", "voltage_v"} <= roles and not has_results and "u5_v" not in table.columns
    unknown = ({row[i].strip() for row in rows} for i in table.unused_positions)
    if any(len(texts) == len(rows) and not any(is_number(t) or looks_like_time(t) for t in texts) for texts in unknown):
        return False  # a column of names, each in one row
    timed = bool(roles.intersection(TIMES))
    if has_results or "soh_pct" in table.columns:
        return timed and ("current_a" in roles or "u2_v" in table.columns or (not has_results and "voltage_v" in roles))
    return True

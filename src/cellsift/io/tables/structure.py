"""Find a table's header in a sheet, and say which column has which role.

A role is what a column means to cellsift, such as `voltage_v`. Rows and column positions count from 0. Lines count
from 1, as the user sees them.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import quoted, some
from cellsift.io.context import ReadContext
from cellsift.io.tables.asides import marks
from cellsift.io.tables.headers import Match, Units, Vocabulary, layout_of, name_key, normalised, unit_key, with_layout
from cellsift.io.tables.numbers import is_number, is_quantity
from cellsift.io.tables.sheets import HEAD_ROWS, LINE, Sheet, Wanted

TITLE_ROWS = 30  # our own choice: the true header follows a title within so many rows
SAMPLE_ROWS = 30  # our own choice: enough to tell names from numbers, and for a coarse clock to move


@dataclass(frozen=True)
class Column:
    """One column of a table, with its unit."""

    position: int
    header: str
    units: Units | None = None  # all that its role allows; None for a column of text
    unit: str | None = None  # None where the file does not say
    scale: float = 1.0  # -1 under a header such as -Im(Z); or the step in which a known device counts

    @property
    def factor(self) -> float:
        """What to multiply its values by, to get the unit in the role's name."""
        return self.scale * (self.units[self.unit] if self.units and self.unit else 1.0)

    def fields(self, block: pl.DataFrame) -> pl.Series:
        """This column's fields in a block of rows from `Sheet.blocks`."""
        return block.get_column(str(self.position))

    def __str__(self) -> str:
        return f"{self.header.strip()} [{self.unit}]" if self.unit else self.header.strip()


@dataclass(frozen=True, eq=False)
class TableStructure:
    """Where a table's data begin in a sheet, and the column for each role."""

    sheet: Sheet
    type: "TableType"
    headers: tuple[str, ...]
    first_row: int
    columns: Mapping[str, Column]
    alternatives: Mapping[str, Sequence[Column]] = field(default_factory=dict)  # later columns that fit a role as well
    unit_row: Mapping[int, str] = field(default_factory=dict)  # the units written under the header, by position
    meanings: Mapping[int, str] = field(default_factory=dict)  # that its layout declares, by position
    indent: int = 0  # rows that fill any of so many leading fields are not data
    options: ReadOptions = field(default_factory=ReadOptions)  # with those of its layout

    def sample(self, rows: int) -> list[Sequence[str]]:
        """The first rows of data, as text."""
        head = self.sheet.head(self.first_row, self.first_row + rows)
        return [row for row in head if not "".join(row[: self.indent]).strip()] if self.indent else list(head)

    def titles(self) -> Iterator[Sequence[str]]:
        """The rows above the header."""
        return takewhile(lambda row: tuple(row) != self.headers, self.sheet.head(0, self.first_row))

    def sample_of(self, position: int, rows: int = SAMPLE_ROWS) -> list[str]:
        """The fields of one column in the first rows, without the empty ones."""
        return [row[position] for row in self.sample(rows) if len(row) > position and row[position].strip()]

    def blocks(
        self, context: ReadContext, columns: Collection[int] = (), numeric: Collection[int] = (), *, log: bool = False
    ) -> Iterator[pl.DataFrame]:
        """The rows of data, in these columns or in all. See `Wanted`. The context learns of a log's marked rows."""
        width = len(self.headers)
        columns = {*(columns or range(width)), *range(self.indent)}
        for block in self.sheet.blocks(Wanted(self.first_row, width, columns, numeric, log), context):
            if self.indent:
                block = block.filter(pl.col(str(i)).str.strip_chars().fill_null("") == "" for i in range(self.indent))
            marked = marks(self.sheet, block[LINE], self.first_row) if log else ()
            context.asides += tuple(dict.fromkeys((kind, text) for _, kind, text in marked))
            yield block

    def columns_for(self, *roles: str) -> dict[str, Column]:
        """The columns for those of these roles that the table has."""
        return {role: self.columns[role] for role in roles if role in self.columns}

    def headers_by_role(self) -> dict[str, str]:
        """The header and unit that were read for each role."""
        return {role: str(column) for role, column in self.columns.items()}

    @cached_property
    def unused_positions(self) -> Sequence[int]:
        """The positions of the columns that have no role, and are not declared to be ignored."""
        taken = {column.position for column in self.columns.values()}
        taken |= {position for position, meaning in self.meanings.items() if meaning == "ignore"}
        return [position for position in range(len(self.headers)) if position not in taken]

    def locate(self, line: int) -> dict[str, object]:
        """A line's place as facts for a message: `line`, `sheet`, and both in words as `where`."""
        name = self.sheet.name
        noun = f"sheet {quoted(name)}, row" if name else "line" if self.sheet.delimiter else "row"
        return {"where": f"{noun} {line:,}", "line": line, "sheet": name or None}


@dataclass(frozen=True)
class TableType:
    """A log, a spectrum or a table of cells: the headers that it knows, and the columns that it cannot do without."""

    name: str
    vocabulary: Vocabulary
    missing_columns: Callable[[TableStructure], list[str]]
    by_values: Callable[[TableStructure], TableStructure] = lambda table: table  # adds roles that no header names

    def with_spellings(self, spellings: Mapping[str, str]) -> "TableType":
        """The same type, with a tester's spellings of the headers taking precedence."""
        return replace(self, vocabulary=self.vocabulary.with_spellings(spellings)) if spellings else self


def find_table(
    sheet: Sheet, types: Sequence[TableType], options: ReadOptions, start: int = 0, stop: int = HEAD_ROWS
) -> TableStructure | None:
    """The first table of one of these types that has all its columns, and its header between `start` and `stop`."""
    candidates = header_candidates(sheet, types, options, start, stop)
    return next((table for _, table in candidates if not table.type.missing_columns(table)), None)


def with_rows(tables: list[TableStructure]) -> list[TableStructure]:
    """The tables that are more than a header, if any is."""
    return [table for table in tables if any("".join(row).strip() for row in table.sample(HEAD_ROWS))] or tables


def without_empty_rivals(table: TableStructure) -> TableStructure:
    """The structure in which an empty column neither takes a role from a filled one, nor competes for it."""
    matches = _matches(table.headers, table.type.vocabulary, table.options)
    counts = Counter(match.role for match in matches.values())
    empty = {i for i, match in matches.items() if counts[match.role] > 1 and match.role not in table.options.columns}
    for block in table.blocks(ReadContext(), sorted(empty)) if empty else ():
        empty -= {i for i in empty if block[str(i)].cast(pl.String).str.contains(r"\S").any()}
    filled = {i: match for i, match in matches.items() if i not in empty}
    columns, alternatives = _columns(table.headers, filled, table.unit_row, table.type.vocabulary, table.options)
    return replace(table, columns={**table.columns, **columns}, alternatives=alternatives)


def headerless_structure(
    sheet: Sheet, first_row: int, width: int, positions: Mapping[str, int], type_: TableType, options: ReadOptions
) -> TableStructure:
    """The structure of a table without a header, given each role's position."""
    headers = tuple(f"column {i + 1}" for i in range(width))
    columns, _ = _columns(headers, {i: Match(role) for role, i in positions.items()}, {}, type_.vocabulary, options)
    return TableStructure(sheet, type_, headers, first_row, columns, options=options)


def header_candidates(
    sheet: Sheet, types: Sequence[TableType], options: ReadOptions, start: int, stop: int
) -> Iterator[tuple[int, TableStructure]]:
    """Each row that may be a header, with the structure of the table that it would begin."""
    for row, fields in enumerate(sheet.head(start, stop), start):
        if len(fields) > 1 and sum(bool(text.strip()) and not is_number(text) for text in fields[:60]) > 1:
            for type_ in types:
                table = type_.by_values(structure_at(sheet, row, tuple(fields), type_, options))
                if len(table.columns) > 1 or (table.columns and _is_rectangular(table)):
                    yield row, table


def _is_rectangular(table: TableStructure) -> bool:
    """Whether most rows below have as many fields as the header, as a table's do and lines of prose do not."""
    rows = [row for row in table.sample(10) if "".join(row).strip()]
    return 2 * sum(len(row) == len(table.headers) for row in rows) >= len(rows)


def structure_at(
    sheet: Sheet, row: int, headers: tuple[str, ...], type_: TableType, options: ReadOptions
) -> TableStructure:
    """The structure that results from taking this row as the header."""
    options = with_layout(options, layout := layout_of(headers, options))
    meanings = {n - 1: meaning for n, meaning in layout.meanings.items() if 0 < n <= len(headers)} if layout else {}
    matches = _matches(headers, type_.vocabulary, options)
    unit_row, first_row = _unit_row(sheet, row + 1, matches, type_.vocabulary) if matches else ({}, row + 1)
    columns, alternatives = _columns(headers, matches, unit_row, type_.vocabulary, options)
    return TableStructure(sheet, type_, headers, first_row, columns, alternatives, unit_row, meanings, options=options)


def _matches(headers: Sequence[str], vocabulary: Vocabulary, options: ReadOptions) -> dict[int, Match]:
    """What each header stands for, by position, unless the user has said what else it means."""
    layout = layout_of(headers, options)
    named = _named_in_settings(headers, vocabulary, options, is_header=layout is not None)
    explained = {i for name in options.meanings for i, text in enumerate(headers) if name_key(text) == name_key(name)}
    explained |= {number - 1 for number in layout.meanings} if layout else set()
    found = ((i, named.get(i) or vocabulary.match(header)) for i, header in enumerate(headers) if i not in explained)
    return {i: match for i, match in found if match}


def _columns(
    headers: Sequence[str],
    matches: Mapping[int, Match],
    below: Mapping[int, str],
    vocabulary: Vocabulary,
    options: ReadOptions,
) -> tuple[dict[str, Column], dict[str, list[Column]]]:
    """The first column with the best spelling for each role, and the later ones that are spelt as well."""
    columns, alternatives = {}, {}
    for role in dict.fromkeys(match.role for match in matches.values()):
        best_rank = min(match.rank for match in matches.values() if match.role == role)
        best = [i for i, match in matches.items() if match.role == role and match.rank == best_rank]
        found = [_column(i, headers[i], matches[i], below.get(i, ""), vocabulary, options) for i in best]
        columns[role], *alternatives[role] = found
    return columns, alternatives


def _named_in_settings(
    headers: Sequence[str], vocabulary: Vocabulary, options: ReadOptions, *, is_header: bool
) -> dict[int, Match]:
    """The columns that `read.columns` names, by header or by number. They outrank every known spelling."""
    named = {}
    for role, wanted in options.columns.items():
        if isinstance(wanted, int):
            fits = 0 < wanted <= len(headers) and (is_header or not any(map(is_quantity, headers)))
            positions = [wanted - 1] if fits else []
        else:
            positions = [i for i, header in enumerate(headers) if name_key(header) == name_key(wanted) != ""]
            positions.sort(key=lambda i: headers[i].strip() != wanted.strip())  # `Capacity (Ah)` beside `capacity_ah`
        if positions and vocabulary.knows(role):
            last_word = re.search(r"(?:[(\[/_ ]\s*)([^\s(\[/_)\]]+)[)\]]?$", normalised(headers[positions[0]]))
            unit = unit_key(last_word[1]) if last_word else None
            if role.endswith("_ah") and unit in ("wh", "kwh", "mwh") and role not in options.units:
                remedy = "Divide it by the nominal voltage, and give that in Ah"
                raise InputError(
                    "energy-for-capacity", "{header:quoted} is an energy", remedy, header=headers[positions[0]]
                )
            named[positions[0]] = Match(role, -1, unit if unit in (vocabulary.units(role) or ()) else None)
            if (known := vocabulary.match(headers[positions[0]])) and known.role == role:  # `-Im(Z)` keeps its sign
                named[positions[0]] = replace(known, rank=-1)
    return named


def _unit_row(
    sheet: Sheet, row: int, matches: Mapping[int, Match], vocabulary: Vocabulary
) -> tuple[dict[int, str], int]:
    """The row of units under the header, if there is one, and the first row of data."""
    filled = ((i, fields) for i, fields in enumerate(sheet.head(row, row + 3), row) if "".join(fields).strip())
    below, fields = next(filled, (row, ()))
    words = {i: unit_key(text) for i, text in enumerate(fields) if re.search(r"[\w%]", text)}
    fitting = any(words.get(i) in (vocabulary.units(match.role) or ()) for i, match in matches.items())
    # Under the known columns there may be only dashes, or nothing.
    only_units = bool(words) and not words.keys() & matches and vocabulary.all_units.issuperset(words.values())
    is_unit_row = (fitting or only_units) and not any(map(is_number, fields))
    return (dict(enumerate(fields)), below + 1) if is_unit_row else ({}, row)


def _column(index: int, header: str, match: Match, below: str, vocabulary: Vocabulary, options: ReadOptions) -> Column:
    """The column with its unit: from the settings, else from the field `below` the header, else from the header."""
    if not (units := vocabulary.units(match.role)):
        return Column(index, header, units)
    named, written = unit_key(options.units.get(match.role, "")), unit_key(below)
    if named and named not in units:
        cause, remedy = "the unit of {role} in {@read.units} cannot be {unit:quoted}", "Choose from {choices}"
        raise InputError("wrong-unit-setting", cause, remedy, role=match.role, unit=named, choices=some(units, 12))
    if not named and written not in ("", *units) and ":" not in written and match.role in ("current_a", "voltage_v"):
        cause = "the unit {unit:quoted} of {header:quoted} is not known"
        raise InputError("unknown-unit", cause, "Set {@read.units}", unit=below, header=header)
    return Column(index, header, units, named or (written if written in units else match.unit), match.sign)

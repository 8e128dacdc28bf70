"""Find a table's header in a sheet, and say which column is what."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import quoted, some
from cellsift.io.tables.headers import Match, Vocabulary, name_key, plain, unit_key
from cellsift.io.tables.sheets import HEAD_ROWS, Sheet

_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,:]*(?:[eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    unit: str | None = None  # None where the file does not say
    factor: float = 1.0  # to the unit in the role's name

    def __str__(self) -> str:
        return f"{self.header.strip()} [{self.unit}]" if self.unit else self.header.strip()


@dataclass(frozen=True, eq=False)
class Layout:
    sheet: Sheet
    vocabulary: Vocabulary
    headers: tuple[str, ...]
    unit_row: tuple[str, ...]
    first_row: int
    columns: Mapping[str, Column]
    rivals: Mapping[str, tuple[Column, ...]]  # further columns with just as good a claim to a role
    indent: int = 0  # rows that fill any of so many leading fields are not data

    def sample(self, rows: int) -> list[Sequence[str]]:
        """The first rows of data, as text."""
        head = self.sheet.head(self.first_row, self.first_row + rows)
        return [row for row in head if not "".join(row[: self.indent]).strip()]

    def described(self) -> dict[str, str]:
        return {role: str(column) for role, column in self.columns.items()}

    def unclaimed(self) -> list[int]:
        taken = {column.position for column in self.columns.values()}
        return [position for position in range(len(self.headers)) if position not in taken]

    def place(self, line: int) -> str:
        if self.sheet.name:
            return f"sheet {quoted(self.sheet.name)}, row {line:,}"
        return f"{'line' if self.sheet.delimiter else 'row'} {line:,}"


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def layout_at(sheet: Sheet, row: int, fields: Sequence[str], vocabulary: Vocabulary, options: ReadOptions) -> Layout:
    """The layout if `fields`, the sheet's row `row`, were the header."""
    headers = tuple(fields)
    claims: dict[str, list[tuple[int, Match]]] = {}
    named = _named_columns(headers, vocabulary, options)
    for position, header in enumerate(headers):
        if match := named.get(position) or vocabulary.match(header):
            claims.setdefault(match.role, []).append((position, match))
    unit_row, first_row = _unit_row(sheet, row + 1, claims, vocabulary) if claims else ((), row + 1)
    columns, rivals = {}, {}
    for role, found in claims.items():
        best = min(match.rank for _, match in found)
        first, *others = (
            _column(position, headers[position], match, unit_row, vocabulary, options)
            for position, match in found
            if match.rank == best
        )
        columns[role] = first
        if others:
            rivals[role] = tuple(others)
    return Layout(sheet, vocabulary, headers, unit_row, first_row, columns, rivals)


def bare_layout(
    sheet: Sheet, first_row: int, width: int, roles: Mapping[str, int], vocabulary: Vocabulary, options: ReadOptions
) -> Layout:
    """The layout of a table without a header, given each role's position."""
    headers = tuple(f"column {i + 1}" for i in range(width))
    columns = {r: _column(i, headers[i], Match(r, 0, None), (), vocabulary, options) for r, i in roles.items()}
    return Layout(sheet, vocabulary, headers, (), first_row, columns, {})


def _named_columns(headers: Sequence[str], vocabulary: Vocabulary, options: ReadOptions) -> dict[int, Match]:
    """The columns that the settings name, by header or by number."""
    named = {}
    for role, wanted in options.columns.items():
        if not vocabulary.knows(role):
            continue
        if isinstance(wanted, int):
            positions = [wanted - 1] if 0 < wanted <= len(headers) and not any(map(is_number, headers)) else []
        else:
            positions = [i for i, header in enumerate(headers) if name_key(header) == name_key(wanted) != ""]
        for position in positions[:1]:
            tail = re.search(r"(?:[(\[/_ ]\s*)([^\s(\[/_)\]]+)[)\]]?$", plain(headers[position]))
            unit = unit_key(tail[1]) if tail else None
            named[position] = Match(role, -1, unit if unit in (vocabulary.units(role) or ()) else None)
    return named


def _unit_row(
    sheet: Sheet, row: int, claims: Mapping[str, list[tuple[int, Match]]], vocabulary: Vocabulary
) -> tuple[tuple[str, ...], int]:
    """The row of units under the header, if there is one, and the first row of data."""
    for offset, fields in enumerate(sheet.head(row, row + 3)):
        if not "".join(fields).strip():
            continue
        if not any(map(is_number, fields)):
            for role, found in claims.items():
                if any(i < len(fields) and unit_key(fields[i]) in (vocabulary.units(role) or ()) for i, _ in found):
                    return tuple(fields), row + offset + 1
        break
    return (), row


def _column(
    position: int, header: str, match: Match, unit_row: Sequence[str], vocabulary: Vocabulary, options: ReadOptions
) -> Column:
    units = vocabulary.units(match.role)
    if not units:
        return Column(position, header)
    below = unit_key(unit_row[position]) if position < len(unit_row) else ""
    named = unit_key(options.units.get(match.role, ""))
    if named and named not in units:
        raise InputError(f"read.units.{match.role} cannot be {quoted(named)}. Choose from {some(units, 12)}.")
    if not named and below and below not in units and ":" not in below and match.role in ("current_a", "voltage_v"):
        raise InputError(f"the unit {quoted(unit_row[position])} of {quoted(header)} is not known. Set read.units.")
    unit = named or (below if below in units else match.unit)
    return Column(position, header, unit, match.sign * (units[unit] if unit else 1.0))


@dataclass(frozen=True)
class Kind:
    """A kind of table: its words, and what a header of that kind still lacks (nothing, if it is one)."""

    name: str
    vocabulary: Vocabulary
    lacks: Callable[[Layout], list[str]]

    def worded(self, names: Mapping[str, str]) -> "Kind":
        return replace(self, vocabulary=self.vocabulary.overruled_by(names)) if names else self


def find_layout(
    sheet: Sheet, kinds: Sequence[Kind], options: ReadOptions, start: int = 0, stop: int | None = None
) -> tuple[Kind, Layout] | None:
    """The first row from `start` on that is a complete header of one of the kinds."""
    for row, fields in enumerate(sheet.head(start, stop or HEAD_ROWS), start):
        if _may_be_header(fields):
            for kind in kinds:
                layout = layout_at(sheet, row, fields, kind.vocabulary, options)
                if layout.columns and not kind.lacks(layout) and (len(layout.columns) > 1 or _tidy(layout)):
                    return kind, layout
    return None


def _may_be_header(fields: Sequence[str]) -> bool:
    return len(fields) > 1 and sum(bool(field.strip()) and not is_number(field) for field in fields[:60]) > 1


def _tidy(layout: Layout) -> bool:
    """Whether most rows below have as many fields as the header, as a table's do and lines of prose do not."""
    rows = [row for row in layout.sample(10) if "".join(row).strip()]
    return 2 * sum(len(row) == len(layout.headers) for row in rows) >= len(rows)


def explain_failure(sheets: Sequence[Sheet], kinds: Sequence[Kind], options: ReadOptions) -> InputError:
    """Say what the most promising header lacks."""
    tried = [
        (len(layout.columns) - len(lacks) / 10, -row, kind, layout, lacks)
        for sheet in sheets
        for row, fields in enumerate(sheet.head(0, 120))
        if _may_be_header(fields)
        for kind in kinds
        if (layout := layout_at(sheet, row, fields, kind.vocabulary, options)).columns
        and len(layout.columns) + _tidy(layout) > 1
        and (lacks := kind.lacks(layout))
    ]
    if not tried:
        return InputError(
            "no battery data was recognised: there is no header that names time, current and voltage, or frequency "
            "and impedance, or cell_id. If it is such a table, name its columns under [read.columns] with --config."
        )
    _, row, kind, layout, lacks = max(tried, key=lambda entry: entry[:2])
    unknown = [quoted(layout.headers[i]) for i in layout.unclaimed() if layout.headers[i].strip()]
    return InputError(
        f"{layout.place(1 - row)} looks like the header of {kind.name}, but the column for {' and '.join(lacks)} is "
        f"missing{f' (not recognised: {some(unknown)})' if unknown else ''}. Export that column too, rename it, or "
        "name it under [read.columns] with --config."
    )

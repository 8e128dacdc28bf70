"""The rows below a header as arrays, without the rows that are not measurements.

Identifiers are text. What spreadsheets do to them is undone, or refused if it cannot be.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.errors import InputError
from cellsift.core.records import Aside
from cellsift.io.context import ReadContext
from cellsift.io.tables.clocks import Dates, date_seconds, looks_like_time, parse_times
from cellsift.io.tables.delimited import without_formula_guard
from cellsift.io.tables.headers import header_key, name_key
from cellsift.io.tables.numbers import decimal_mark, is_number, scaled, tidy, to_floats
from cellsift.io.tables.sheets import LINE
from cellsift.io.tables.structure import Column, TableStructure
from cellsift.io.tables.vocabularies import SETTING

_DIGIT = re.compile(r"\d")
_WORD_OR_TIME = re.compile(r"(?i)(?!nan|null|none)\b[^\W\d_]{4}|\d[:/-]\d")
_WITH_DIGITS = re.compile(r"[-.,:]*\b\w*\d\w*")
IS_SET = r"(?i)^\s*(1|1\.0|y|yes|true|x|on|ja)\s*$"
_SAMPLE_ROWS = 8  # our own choice: enough to show how a column is written
_MOST_REMARKS = 1000  # our own choice: more lines of text within a log are not looked at
_OVERLOAD = 1e30  # instruments write 9.9E37 for a reading beyond their range
_MAX_PAUSE_INTERVALS = 1000  # our own choice: a log may resume so many sampling intervals after a line of text
_MAX_PAUSE_AFTER_GAP_INTERVALS = 3  # our own choice: fewer if a non-data row comes first, as before a new table
_SCIENTIFIC_NOTATION = r"^\d(?:[.,]\d+)?[eE]\+\d+$|^\d\.\d+[eE]\d\d$"


@dataclass
class DataRows:
    """A table's parsed columns by role, all of the same length."""

    numbers: dict[str, Array]
    texts: dict[str, pl.Series]  # as categories, since their values repeat
    left_out: Sequence["DataRows"] = ()  # the table's rows without a usable reading, which may yet tell of a fault

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    def take(self, rows: Mask | Indices | slice) -> "DataRows":
        """Only these rows."""
        indices = np.flatnonzero(rows) if isinstance(rows, np.ndarray) and rows.dtype == np.bool_ else rows
        numbers = {role: values[indices] for role, values in self.numbers.items()}
        return DataRows(numbers, {role: text[indices] for role, text in self.texts.items()}, self.left_out)

    def has_value(self, role: str) -> Mask:
        """Which rows hold a usable value for this role; for a date, in either order of day and month."""
        usable = np.abs(self.numbers[role]) < _OVERLOAD
        return usable if usable.ndim == 1 else np.asarray(usable.any(axis=1))


def read_rows(
    table: TableStructure, columns: Mapping[str, Column], required: Sequence[str], context: ReadContext
) -> DataRows:
    """These columns of a log or a spectrum, in the unit of each role's name, up to where another table begins.

    A row without a value for each `required` role is left out, with a warning. The first of these roles is the one that
    orders the rows, such as the time.
    """
    texts = {role: column for role, column in columns.items() if column.units is None}
    times = {role: column for role, column in columns.items() if holds_times(table, column)}
    numbers = {role: column for role, column in columns.items() if role not in texts and role not in times}
    parts, left_out, dropped, first_fault = list[DataRows](), list[DataRows](), 0, dict[str, object]()
    for block in log_blocks(table, columns, numbers, context):
        values = {role: series.to_numpy() for role, series in numeric_columns(block, numbers, table, context).items()}
        values |= {role: np.column_stack(parse_times(column.fields(block))) for role, column in times.items()}
        part = DataRows(values, {role: column.fields(block).cast(pl.Categorical) for role, column in texts.items()})
        end = block.height
        if not all(part.has_value(role).all() for role in required):
            usable = np.logical_and.reduce([part.has_value(role) for role in required])
            order = values[required[0]].reshape(end, -1)[:, 0]
            end, faulty = _end_and_faulty_rows(block, table, [columns[r] for r in required], usable, order, context)
            if len(faulty) and not dropped:
                row = int(faulty[0])
                column = next(columns[role] for role in required if not part.has_value(role)[row])
                value = "" if (written := column.fields(block)[row]) is None else str(written)
                first_fault = {"value": value, "header": column.header, **table.locate(block[LINE][row])}
            dropped += len(faulty)
            left_out.append(part.take(np.flatnonzero(~usable[:end])))
            usable[end:] = False
            part = part.take(usable)
        check_alignment(block if end == block.height else block.head(end), table)
        parts.append(part)
        if end < block.height:
            cause = "another table begins at {where}, and was left out"
            context.warn("second-table", cause, **table.locate(block[LINE][end]))
            break
    kept, example = sum(map(len, parts)), "{where} has {value:quoted} under {header:quoted}"
    if not kept and not dropped:
        raise InputError("no-rows", "it has a header but no complete row of data", "Export the file again")
    if dropped > kept:
        cause = "most rows lack a usable value: " + example
        raise InputError("most-rows-unusable", cause, "Check the export and its columns", **first_fault)
    if dropped:
        cause = "left out {rows:#row} without a usable value; " + example
        context.warn("unusable-rows", cause, rows=dropped, **first_fault)
    rows = parts[0]
    if len(parts) > 1:  # the parts are emptied column by column, so that only one column is in memory twice
        joined = {role: np.concatenate([part.numbers.pop(role) for part in parts]) for role in (*numbers, *times)}
        rows = DataRows(joined, {role: pl.concat(part.texts[role] for part in parts) for role in texts})
    rows.numbers |= {role: date_seconds(Dates(*rows.numbers[role].T), context) for role in times}
    return DataRows(rows.numbers, rows.texts, left_out)


def log_blocks(
    table: TableStructure, columns: Mapping[str, Column], numbers: Mapping[str, Column], context: ReadContext
) -> Iterator[pl.DataFrame]:
    """The blocks of a log with these columns. Words anywhere else, or in the place of `numbers`, become asides."""
    wordy = (i for i in table.unused_positions if not any(map(_DIGIT.match, map(str.strip, table.sample_of(i)))))
    wanted = {*(column.position for column in columns.values()), *wordy}
    known = {str(column.position) for role, column in columns.items() if role not in numbers}
    unused = {
        str(i): table.headers[i].strip() for i in table.unused_positions if not re.search(SETTING, table.headers[i])
    }
    for block in table.blocks(context, wanted, float_positions(numbers, table), log=True):
        said = [words for fields in block if fields.name not in known for words in _said_in(fields, table, unused)]
        context.asides += tuple((Aside.TITLE, words) for words in said)
        yield block


def _said_in(fields: pl.Series, table: TableStructure, unused: Mapping[str, str]) -> list[str]:
    """The different words in a column; and the header of an unused one that says yes, as under `Smoke`.

    A few words under no header were typed by hand, like a comment.
    """
    if fields.dtype != pl.String:
        return [unused[fields.name]] if fields.name in unused and fields.max() == 1 else []
    texts = fields.filter(fields.str.contains(rf"{IS_SET}|\pL\pL")).unique(maintain_order=True).to_list()
    header = [unused[fields.name]] if fields.name in unused and any(re.match(IS_SET, text) for text in texts) else []
    is_nameless = not "".join(table.headers[int(fields.name) :][:1]).strip()
    lead = "comment\n" if is_nameless and 2 * fields.count() < len(fields) else ""
    return header + [lead + words for words in _without_numbers(text for text in texts if text not in table.headers)]


def _without_numbers(texts: Iterable[str]) -> list[str]:
    said = dict.fromkeys(_WITH_DIGITS.sub("", text).strip() for text in texts)
    return list(filter(None, said))[:_MOST_REMARKS]


def holds_words(table: TableStructure, position: int) -> bool:
    """Whether a column begins with words or times, and so is none of readings."""
    return bool(fields := table.sample_of(position)) and all(map(_WORD_OR_TIME.search, fields))


def float_positions(numbers: Mapping[str, Column], table: TableStructure) -> set[int]:
    """The columns that a sheet may give as floats: none where a point may be no decimal mark."""
    positions = {column.position for column in numbers.values()}
    fields = (row[i] for row in table.sample(_SAMPLE_ROWS) for i in positions if i < len(row))
    return set() if table.options.decimal == "," or any("," in text for text in fields) else positions


def numeric_columns(
    block: pl.DataFrame, columns: Mapping[str, Column], table: TableStructure, context: ReadContext
) -> dict[str, pl.Series]:
    """Each column as floats in its role's unit. A column that leaves the decimal mark open follows the others."""
    fields = {role: column.fields(block) for role, column in columns.items()}
    texts = {role: series for role, series in fields.items() if isinstance(series.dtype, pl.String)}
    commas = any(series.head(5000).str.contains(",", literal=True).any() for series in texts.values())
    fallback = decimal_mark(texts.values()) if commas else None
    if commas and not fallback and table.sheet.delimiter:  # the columns that came as floats have shown their mark too
        shown = (series.head(5000).cast(pl.String).str.strip_suffix(".0") for series in fields.values())
        fallback = decimal_mark(shown) or ("," if table.sheet.delimiter == ";" else None)
    to_numbers = partial(to_floats, decimal=context.options.decimal, fallback=fallback)
    for role, column in columns.items():
        if role not in texts:
            fields[role] = scaled(fields[role], column.factor)
            continue
        fields[role], comma = to_numbers(texts[role], column.header, units=column.units or {}, factor=column.factor)
        if comma:
            context.note("numbers have a decimal comma")
    return fields


def check_alignment(block: pl.DataFrame, table: TableStructure) -> None:
    """Refuse rows with numbers where the header has no name, if their fields may be shifted."""
    gaps = [str(i) for i, name in enumerate(header_key(table.headers)) if i and not name and str(i) in block]
    for fields in block.select(gaps) if gaps and table.sheet.delimiter == "\t" else ():
        if (row := fields.cast(pl.String).str.contains(r"^\s*\d").index_of(True)) is not None:
            cause = "{where} has a number between the header's names, as if several tabs lined up its columns"
            remedy = "Put one tab between the fields, or add the missing name"
            raise InputError("shifted-row", cause, remedy, **table.locate(block[LINE][row]))
    if table.sheet.delimiter == "," and (beyond := str(len(table.headers))) in block and block[beyond].count():
        if (row := block[beyond].cast(pl.String).str.contains(r"^\s*-?\d+(\.\d*)?\s*$").index_of(True)) is None:
            return
        cause = "{where} has more fields than the header has names"
        remedy = "If its numbers have decimal commas, save the file with semicolons between the fields; otherwise add"
        raise InputError("too-many-fields", cause, remedy + " the missing name", **table.locate(block[LINE][row]))


def holds_times(table: TableStructure, column: Column) -> bool:
    """Whether a column of time is mostly written as durations or dates, and not as plain numbers."""
    is_time = "s" in (column.units or ())
    fields = [*filter(_DIGIT.search, table.sample_of(column.position, _SAMPLE_ROWS))] if is_time else []
    return 2 * sum(map(looks_like_time, fields)) > len(fields)


def _end_and_faulty_rows(
    block: pl.DataFrame, table: TableStructure, columns: list[Column], usable: Mask, order: Array, context: ReadContext
) -> tuple[int, Indices]:
    """The row at which another table begins (else the block's height), and the faulty rows before it.

    Empty rows and repeats of the header are not faulty. `order` holds each row's time or frequency.
    """
    unusable, kept = np.flatnonzero(~usable), np.flatnonzero(usable)
    fields = [tidy(column.fields(block)[unusable].cast(pl.String)).fill_null("") for column in columns]
    faulty = np.logical_or.reduce([(text.str.strip_chars("-=") != "").to_numpy() for text in fields])
    has_words = np.sum([text.str.contains(r"\p{L}").to_numpy() for text in fields], axis=0) > 1
    lines = pl.select(pl.concat_str(fields, separator=" ").str.strip_chars().unique(maintain_order=True)).to_series()
    said = _without_numbers(lines) if len(lines) > _MOST_REMARKS else lines.filter(lines.str.contains(r"\pL"))
    context.asides += tuple((Aside.TITLE, words) for words in said)
    for i in np.flatnonzero(has_words)[:_MOST_REMARKS].tolist():
        row, texts = int(unusable[i]), [text[i] for text in fields]
        if all(name_key(text) == name_key(column.header) for text, column in zip(texts, columns, strict=True)):
            faulty[i] = False
            continue
        kept_before = int(np.searchsorted(kept, row))
        if kept_before and all(map(table.type.vocabulary.match, texts)):
            context.asides += ((Aside.UNREAD, "the header changes part of the way down, and the rest was not read"),)
            return row, unusable[:i][faulty[:i]]
        after_gap = i > 0 and unusable[i - 1] == row - 1
        under_repeated_header = after_gap and has_words[i - 1] and not faulty[i - 1]  # so it is the row of units
        if not kept_before or any(map(is_number, texts)) or under_repeated_header:
            continue
        # After a comment within a log, the rows carry on where they stopped. Those of another table do not.
        if 1 < kept_before < len(kept):
            interval = np.abs(np.diff(order[kept[max(0, kept_before - 50) : kept_before]])).max()
            pause = order[kept[kept_before]] - order[kept[kept_before - 1]]
            if 0 <= pause <= (_MAX_PAUSE_AFTER_GAP_INTERVALS if after_gap else _MAX_PAUSE_INTERVALS) * interval:
                continue
        return row, unusable[:i][faulty[:i] & (unusable[:i] < kept[kept_before - 1])]
    return len(usable), unusable[faulty]


def clean_ids(text: pl.Series, lines: pl.Series, table: TableStructure, context: ReadContext) -> pl.Series:
    """The ids without padding or a spreadsheet's `.0`, and null where a field is empty."""
    ids = text.str.strip_chars(" \t\n\u00a0\u3000\u200b\ufeff").str.normalize("NFC")
    if table.sheet.delimiter:
        ids = without_formula_guard(ids)
    if (row := ids.str.contains(_SCIENTIFIC_NOTATION).index_of(True)) is not None:
        cause = "{where}: the id {id:quoted} has lost its digits, because a spreadsheet took it for a number"
        remedy = "Format the column as text, and enter or import the ids again"
        raise InputError("id-lost-digits", cause, remedy, id=ids[row], **table.locate(lines[row]))
    whole = ids.str.contains(r"^\d+[.,]0+$")
    # Beside 12.1, the id 12.0 is a name and not a number.
    if whole.any() and not (ids.str.contains(r"^\d+[.,]\d+$") & ~whole).any():
        context.note("ids such as 12.0 were read as 12")
        ids = ids.str.replace(r"^(\d+)[.,]0+$", "$1")
    return ids.replace("", None)


def rows_by_id(text: pl.Series, table: TableStructure, context: ReadContext) -> Iterator[tuple[str, Indices]]:
    """The rows of each id in a log. An id that is written only in its first row holds until the next."""
    rows = text.forward_fill().backward_fill().to_frame("text").with_row_index("row")
    groups = rows.group_by("text", maintain_order=True).agg("row")
    lines = groups["row"].list.first() + table.first_row + 1
    ids = clean_ids(groups["text"].cast(pl.String), lines, table, context)
    if (row := ids.index_of(None)) is not None:
        raise InputError("missing-id", "{where} has no id", "Fill it in", **table.locate(lines[row]))
    merged = groups.with_columns(text=ids).group_by("text", maintain_order=True).agg(pl.col("row").explode().sort())
    for cell_id, indices in zip(merged["text"], merged["row"], strict=True):
        yield cell_id, indices.to_numpy().astype(np.intp)

"""The rows of a log or a spectrum as arrays, less the rows that are not measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count, quoted
from cellsift.io.remarks import Remarks
from cellsift.io.tables import clocks
from cellsift.io.tables.headers import Units, name_key
from cellsift.io.tables.numbers import decimal_mark, scaled, tidy, to_floats
from cellsift.io.tables.sheets import LINE
from cellsift.io.tables.structure import Column, Layout, is_number

_OVERLOAD = 1e30  # instruments write 9.9E37 for one


@dataclass
class Body:
    numbers: dict[str, Array] = field(default_factory=dict)
    times: dict[str, clocks.Dates] = field(default_factory=dict)  # columns written as durations or dates
    texts: dict[str, pl.Series] = field(default_factory=dict)  # as categories: they repeat
    first_line: int = 0

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    def take(self, rows: Mask | Indices | slice) -> "Body":
        return Body(
            {key: values[rows] for key, values in self.numbers.items()},
            {key: clocks.Dates(d.day_first_s[rows], d.month_first_s[rows]) for key, d in self.times.items()},
            {key: _taken(text, rows) for key, text in self.texts.items()},
            self.first_line,
        )


def _taken(text: pl.Series, rows: Mask | Indices | slice) -> pl.Series:
    if isinstance(rows, slice):
        return text[rows]
    return text.filter(pl.Series(rows)) if rows.dtype == np.bool_ else text.gather(rows)


def numeric_columns(
    block: pl.DataFrame,
    columns: Mapping[str, tuple[Column, Units]],
    layout: Layout,
    options: ReadOptions,
    remarks: Remarks,
) -> dict[str, pl.Series]:
    """Each column as floats in its role's unit. The columns help each other to settle the decimal mark."""
    raw = {key: block.get_column(str(column.position)) for key, (column, _) in columns.items()}
    if not (texts := [series for series in raw.values() if isinstance(series.dtype, pl.String)]):
        return {key: scaled(raw[key], column.factor) for key, (column, _) in columns.items()}
    commas = any(series.head(5000).str.contains(",", literal=True).any() for series in texts)
    fallback = (decimal_mark(texts) or ("," if layout.sheet.delimiter == ";" else None)) if commas else None
    parsed = {}
    for key, (column, units) in columns.items():
        if raw[key].dtype != pl.String:
            parsed[key] = scaled(raw[key], column.factor)
            continue
        parsed[key], comma = to_floats(
            raw[key], column.header, decimal=options.decimal, fallback=fallback, units=units, factor=column.factor
        )
        if comma:
            remarks.note("numbers have a decimal comma")
    return parsed


def check_alignment(block: pl.DataFrame, layout: Layout) -> None:
    """Refuse rows with more numbers than the header has names: their fields are shifted."""
    beyond = str(len(layout.headers))
    if layout.sheet.delimiter != "," or beyond not in block.columns or block[beyond].null_count() == block.height:
        return
    shifted = block.filter(pl.col(beyond).str.contains(r"^\s*-?\d+(\.\d*)?\s*$"))
    if shifted.height:
        raise InputError(
            f"{layout.place(shifted[LINE][0])} has more fields than the header has names. If its numbers have decimal "
            "commas, save the file with semicolons between the fields; otherwise add the missing name."
        )


def read_body(
    layout: Layout,
    numbers: Mapping[str, tuple[Column, Units]],
    texts: Mapping[str, Column],
    required: Sequence[str],
    options: ReadOptions,
    remarks: Remarks,
) -> Body:
    """Read the columns. A row without one of the `required` ones is left out; the first of them orders the rows."""
    sample = layout.sample(8)
    timed = {key: column for key, (column, units) in numbers.items() if "s" in units and _holds_times(sample, column)}
    plain = {key: entry for key, entry in numbers.items() if key not in timed}
    numeric = {column.position for column, _ in plain.values()}
    wanted = numeric | {column.position for column in (*timed.values(), *texts.values())} | set(range(layout.indent))
    parts: list[Body] = []
    dropped, first_dropped = 0, ""
    as_floats = () if options.decimal == "," else numeric
    for block in layout.sheet.blocks(layout.first_row, len(layout.headers), wanted, as_floats, remarks, log=True):
        if layout.indent:
            block = block.filter(pl.col(str(i)).str.strip_chars().fill_null("") == "" for i in range(layout.indent))
        parsed = numeric_columns(block, plain, layout, options, remarks)
        part = Body(
            {key: np.asarray(series.to_numpy(), dtype=np.float64) for key, series in parsed.items()},
            {key: clocks.parse_times(block[str(column.position)]) for key, column in timed.items()},
            {key: block[str(column.position)].cast(pl.Categorical) for key, column in texts.items()},
            layout.first_row + 1,
        )
        end = block.height
        if not all(_all_present(part, key) for key in required):
            good = np.logical_and.reduce([_present(part, key) for key in required])
            columns = [numbers[key][0] for key in required]
            end, bad = _bad_rows(block, part, good, columns, required[0])
            if len(bad) and not dropped:
                key = next(key for key in required if not _present(part, key)[bad[0]])
                value = block[str(numbers[key][0].position)][int(bad[0])]
                place = layout.place(block[LINE][int(bad[0])])
                first_dropped = (
                    f"{place} has {quoted('' if value is None else value)} under {quoted(numbers[key][0].header)}"
                )
            dropped += len(bad)
            good[end:] = False
            part = part.take(good)
        check_alignment(block if end == block.height else block.head(end), layout)
        parts.append(part)
        if end < block.height:
            remarks.warn(f"another table begins at {layout.place(block[LINE][end])}, and was left out")
            break
    kept = sum(map(len, parts))
    if not kept and not dropped:
        raise InputError("it has a header but no complete row of data. Export the file again.")
    if dropped > kept:
        raise InputError(f"most rows lack a usable value: {first_dropped}. Check the export and its columns.")
    if dropped:
        remarks.warn(f"left out {count(dropped, 'row')} without a usable value; {first_dropped}")
    return _joined(parts)


def _holds_times(sample: Sequence[Sequence[str]], column: Column) -> bool:
    fields = [row[column.position] for row in sample if len(row) > column.position]
    fields = [text for text in fields if any(c.isdigit() for c in text)]
    return 2 * sum(map(clocks.looks_like_time, fields)) > len(fields)


def _present(part: Body, key: str) -> Mask:
    if key in part.times:
        return np.asarray(np.isfinite(part.times[key].day_first_s) | np.isfinite(part.times[key].month_first_s))
    return np.abs(part.numbers[key]) < _OVERLOAD


def _all_present(part: Body, key: str) -> bool:
    if key in part.times:
        return bool(_present(part, key).all())
    return bool(-_OVERLOAD < part.numbers[key].min(initial=0) <= part.numbers[key].max(initial=0) < _OVERLOAD)


def _bad_rows(block: pl.DataFrame, part: Body, good: Mask, columns: list[Column], order: str) -> tuple[int, np.ndarray]:
    """Where the table ends, and its faulty rows. Empty rows and repeats of the header are no faults."""
    rows = np.flatnonzero(~good)
    fields = [tidy(block[str(column.position)].gather(rows).cast(pl.String)).fill_null("") for column in columns]
    filled = np.logical_or.reduce([(text.str.strip_chars("-=") != "").to_numpy() for text in fields])
    worded = np.sum([text.str.contains(r"\p{L}").to_numpy() for text in fields], axis=0) > 1
    position = part.numbers[order] if order in part.numbers else part.times[order].day_first_s
    kept = np.flatnonzero(good)
    for i in np.flatnonzero(worded)[:1000].tolist():
        row, texts = int(rows[i]), [text[i] for text in fields]
        if all(name_key(text) == name_key(column.header) for text, column in zip(texts, columns, strict=True)):
            filled[i] = False
            continue
        after = int(np.searchsorted(kept, row))
        if (
            after == 0
            or sum(map(is_number, texts))
            or (i and rows[i - 1] == row - 1 and not filled[i - 1] and worded[i - 1])
        ):
            continue
        # A remark within a log is followed by rows that carry on where it stopped; another table is not.
        if after < len(kept) and after > 1:
            stride = np.abs(np.diff(position[kept[max(0, after - 50) : after]])).max()
            jump = position[kept[after]] - position[kept[after - 1]]
            gap = i and rows[i - 1] == row - 1
            if 0 <= jump <= (3 if gap else 1000) * stride:
                continue
        return row, rows[:i][filled[:i] & (rows[:i] < kept[after - 1])]
    return len(good), rows[filled]


def _joined(parts: list[Body]) -> Body:
    if len(parts) == 1:
        return parts[0]
    whole = Body(first_line=parts[0].first_line)
    for key in list(parts[0].numbers):  # column by column, so that only one is held twice
        whole.numbers[key] = np.concatenate([part.numbers.pop(key) for part in parts])
    for key in list(parts[0].times):
        dates = [part.times.pop(key) for part in parts]
        day_first = np.concatenate([d.day_first_s for d in dates])
        same = all(d.day_first_s is d.month_first_s for d in dates)
        whole.times[key] = clocks.Dates(
            day_first, day_first if same else np.concatenate([d.month_first_s for d in dates])
        )
    whole.texts = {key: pl.concat([part.texts[key] for part in parts]) for key in parts[0].texts}
    return whole

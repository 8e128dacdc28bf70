"""Tables of capacity against cycles: a row for each reading, a column for each cell, or a column for each cycle."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import CellTable
from cellsift.io.context import ReadContext
from cellsift.io.tables.cell_tables import NO_ROWS, read_cell_table
from cellsift.io.tables.data_rows import check_alignment
from cellsift.io.tables.headers import Role, Vocabulary, splits
from cellsift.io.tables.numbers import tidy
from cellsift.io.tables.sheets import LINE, FrameSheet, Sheet, labels_totals
from cellsift.io.tables.structure import TITLE_ROWS, Column, TableStructure, TableType, find_table, without_empty_rivals
from cellsift.io.tables.vocabularies import AMPERE_HOURS, CELLS, PERCENT, ROW_NUMBERS

_CYCLES = Role(
    "cycles|cycle|cycle number|cycle no|cycle nr|cycle num|cycle count|cycle index|cycle id|cyc|n cycles|no of cycles"
    "|number of cycles|total cycles|cycles run|cycles done|full cycles|equivalent full cycles|efc|zyklus|zyklen"
    "|zyklenzahl|ciclo|ciclos|循环|循环次数|循环号|循环序号|圈数"
)
_OF_A_CELL = ("soh_pct", "nominal_ah", "chemistry", "temperature_c", "rate_c", "capacity_low_ah", "soh_low_pct")
_HISTORY = Vocabulary({
    "cell_id": Role(CELLS.roles["cell_id"].names.removesuffix(f"|{ROW_NUMBERS}")),
    "cycles": _CYCLES,
    "capacity_ah": Role(
        f"discharge capacity|dchg cap|q discharge|discharge|放电容量|{CELLS.roles['capacity_ah'].names}", AMPERE_HOURS
    ),
    **{role: CELLS.roles[role] for role in _OF_A_CELL},
})  # fmt: skip
_SIZES = {"capacity_ah": AMPERE_HOURS, "soh_pct": PERCENT}
_READINGS = TableType(
    "a table of cycles",
    _HISTORY,
    lambda table: [] if "cycles" in table.columns and _SIZES.keys() & table.columns.keys() else ["cycles", "capacity"],
)
_ONE_CYCLE = re.compile(r"(?i)(?=.*(?:cyc|zykl|cicl|循环)|[\d.,]+$)\D*?(\d[\d.,]*)\D*")  # "100", or "Ah at cycle 100"
_CELL_NAME = re.compile(r"(?i).*\d.*|(cell\W*)?\w{1,2}")  # and not "Energy" or "Efficiency"


def cycles_in(table: CellTable) -> pl.Series | None:
    """The cycles that each row's cell had run, if the table has such a column. Null where a field is no such number."""
    named = (column for column in table.whole() if (match := _HISTORY.match(column.name)) and match.role == "cycles")
    return next((cycle_numbers(column) for column in named), None)


def cycle_numbers(fields: pl.Series) -> pl.Series:
    """The fields as numbers of cycles; null where a field is none."""
    text = tidy(fields.cast(pl.String)).str.replace(r"(?i)\s*cycles?\s*", "")
    grouped = text.str.contains(r"^[1-9]\d{0,2}([., '’]\d{3})+$")
    # Cycles are counted, so 1,200 has no decimals unless other fields of the column have.
    if not (text.str.contains(r"[.,]") & ~grouped).any():
        text = text.str.replace_all(r"[., '’]", "").zip_with(grouped, text)
    text = text.str.replace_all(r"[ '’]", "").str.replace(r"[.,](\d{3}[.,])", "$1").str.replace(",", ".")
    numbers = text.cast(pl.Float64, strict=False)
    return numbers.set(~(numbers.is_finite() & (numbers >= 0)).fill_null(False), None).alias("cycles")


def read_history_sheets(sheets: Sequence[Sheet], context: ReadContext) -> Iterator[CellTable]:
    """Each sheet's readings, with `cycles` among the known columns. Nothing, if no sheet has cycles.

    A sheet without ids is about one cell, which is named after the file, and after the sheet if there are several.
    """
    for sheet in sheets:
        own, is_one_of_several = context.copy(), len(sheets) > 1
        if table := _by_rows(sheet, sheet.name if is_one_of_several else "", own) or _by_columns(sheet, own):
            yield _with_cycles(read_cell_table(table, own), table)


def _with_cycles(read: CellTable, table: TableStructure) -> CellTable:
    written = read.known["cycles"]
    cycles, sizes = cycle_numbers(written), read.known.select(pl.selectors.by_name(*_SIZES, require_all=False))
    filled = sizes.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    # A cell that was never cycled may have its only row without a number.
    uncycled = tidy(written).is_null() & read.known["cell_id"].is_unique()
    if (row := (cycles.is_null() & filled & ~uncycled).index_of(True)) is not None:
        cause = "{where} has {value:quoted} under {header:quoted}, which is no number of cycles"
        facts = {"value": written[row] or "", "header": table.columns["cycles"].header}
        raise InputError("not-a-number", cause, "Correct it", **facts, **table.locate(int(read.lines[row])))
    return replace(read, known=read.known.with_columns(cycles.fill_null(0)))


def _fields(table: TableStructure, context: ReadContext) -> pl.DataFrame:
    """The table's rows as text, with each column named by its position."""
    if not (blocks := list(table.blocks(context))):
        raise InputError(NO_ROWS)
    rows = pl.concat(blocks, how="diagonal")
    check_alignment(rows, table)
    return rows.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))


def _as_table(table: TableStructure, rows: pl.DataFrame, columns: dict[str, Column]) -> TableStructure:
    """The structure of `rows`, which has a column for each of these roles."""
    frame = rows.select(*(pl.col(role).alias(str(i)) for i, role in enumerate(columns)))
    return replace(
        table,
        sheet=FrameSheet(table.sheet.name, frame, delimiter=table.sheet.delimiter, lines=rows[LINE]),
        headers=tuple(column.header for column in columns.values()),
        first_row=0,
        columns={role: replace(column, position=i) for i, (role, column) in enumerate(columns.items())},
        meanings={},
    )


def _id_unless_total(cell_id: pl.Expr) -> pl.Expr:
    """A row of totals is told by its id, so it takes its label for one."""
    return pl.when(labels_totals(pl.col("cycles"))).then("cycles").otherwise(cell_id)


def _by_rows(sheet: Sheet, sheet_name: str, context: ReadContext) -> TableStructure | None:
    """A row for each reading. An id that is written only in its first row holds until the next."""
    if not (found := find_table(sheet, [_READINGS], context.options)):
        return None
    table = without_empty_rivals(found)
    positions = {role: str(column.position) for role, column in table.columns.items()}
    rows = _fields(table, context).select(LINE, **positions).filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
    held = pl.lit("-".join(filter(None, (context.labels.cell_id, sheet_name))))
    if "cell_id" in rows:
        held = pl.when(pl.col("cycles").is_not_null()).then(pl.col("cell_id").forward_fill()).otherwise("cell_id")
    rows = rows.with_columns(cell_id=_id_unless_total(held))
    return _as_table(table, rows, {"cell_id": Column(0, "cell_id"), **table.columns})


def _by_columns(sheet: Sheet, context: ReadContext) -> TableStructure | None:
    """Cycles down the side and a column for each cell, or cells down the side and a column for each cycle."""
    for row, headers in enumerate(sheet.head(0, TITLE_ROWS)):
        matches = {i: match.role for i, header in enumerate(headers) if (match := _HISTORY.match(header))}
        if (side := next((i for i, role in matches.items() if role in ("cycles", "cell_id")), None)) is None:
            continue
        down, across = ("cycles", "cell_id") if matches[side] == "cycles" else ("cell_id", "cycles")
        parts = {i: _name_and_unit(header) for i, header in enumerate(headers) if i != side and header.strip()}
        pattern = _CELL_NAME if across == "cell_id" else _ONE_CYCLE
        found = {i: label for i, (name, _) in parts.items() if (label := pattern.fullmatch(name))}
        if len(found) < 2:
            continue
        labels = {str(i): match[0 if across == "cell_id" else 1] for i, match in found.items()}
        if len(units := {parts[i][1] for i in found} - {None}) > 1 or len(set(labels.values())) < len(labels):
            cause = "the columns {headers:some quoted} are not one capacity for each cell and cycle, in one unit"
            remedy = "Give a row for each reading, with the columns cell_id, cycles and capacity_ah"
            raise InputError("unclear-history", cause, remedy, headers=[headers[i] for i in found])
        if others := [headers[i] for i in parts if i not in found]:
            context.warn("column-ignored", "the columns {headers:some quoted} were not read", headers=others)
        table = TableStructure(sheet, _READINGS, tuple(headers), row + 1, {})
        unit, first = next(iter(units), None), headers[min(found)]
        size = "soh_pct" if unit in PERCENT or "soh" in first.lower() else "capacity_ah"
        rows = _fields(table, context).rename({str(side): down})
        rows = rows.unpivot(list(labels), index=[LINE, down], variable_name=across, value_name=size).drop_nulls(size)
        rows = rows.with_columns(pl.col(across).replace(labels))
        rows = rows.with_columns(cell_id=_id_unless_total(pl.col("cell_id")))
        columns = {down: Column(0, headers[side]), across: Column(0, across)}
        columns[size] = Column(0, "capacity", _SIZES[size], unit)
        return _as_table(table, rows.sort(LINE, maintain_order=True), columns)
    return None


def _name_and_unit(header: str) -> tuple[str, str | None]:
    known = ((name.strip(), unit) for name, unit in splits(header) if unit in AMPERE_HOURS or unit in PERCENT)
    return next(known, (header.strip(), None))

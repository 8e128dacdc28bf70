"""Tables with a row per cell or per test: features, references, intake notes and cell lists."""

import numpy as np
import polars as pl

from cellsift.core.chemistry import chemistry_key
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Labels
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count, quoted
from cellsift.io.remarks import Remarks
from cellsift.io.tables.body import check_alignment, numeric_columns
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.ids import clean_ids, unguarded
from cellsift.io.tables.numbers import tidy
from cellsift.io.tables.sheets import LINE, TOTALS
from cellsift.io.tables.structure import Column, Kind, Layout
from cellsift.io.tables.vocabularies import CELLS

# A wrong guess in these would pass a bad cell, so a field that is no number stops the reading.
_DECISIVE = ("capacity_ah", "soh_pct", "nominal_ah", "insulation_megaohm")


def _lacks(layout: Layout) -> list[str]:
    features = {
        "u1_v",
        "u2_v",
        "u3_v",
        "u4_v",
        "u5_v",
    } <= layout.columns.keys() or "corrected_voltage_v" in layout.columns
    return [] if "cell_id" in layout.columns or features else ["cell_id"]


CELL_TABLES = Kind("a table of cells", CELLS, _lacks)


def read_cell_table(
    layout: Layout, labels: Labels, format_name: str, options: ReadOptions, remarks: Remarks
) -> CellTable:
    for role in ("cell_id", *_DECISIVE):
        if role in layout.rivals:
            raise InputError(
                f"both {quoted(layout.columns[role].header)} and {quoted(layout.rivals[role][0].header)} could be "
                f"{role}. Rename one, or name the right one under [read.columns] with --config."
            )
    numbers = {r: (c, units) for r, c in layout.columns.items() if (units := layout.vocabulary.units(r)) is not None}
    positions = [i for i, header in enumerate(layout.headers) if header.strip()]
    as_floats = () if options.decimal == "," else [column.position for column, _ in numbers.values()]
    known, other = [], []
    for block in layout.sheet.blocks(layout.first_row, len(layout.headers), positions, as_floats, remarks):
        block = _with_ids(block, layout, labels, remarks)
        check_alignment(block, layout)
        if insulation := layout.columns.get("insulation_megaohm"):
            block = _without_bounds(block, str(insulation.position))
        parsed = numeric_columns(block, numbers, layout, options, remarks)
        values = [_checked(role, series, block, layout, remarks) for role, series in parsed.items()]
        texts = [
            _text(block, c, layout).alias(r) for r, c in layout.columns.items() if r not in numbers and r != "cell_id"
        ]
        known.append(pl.DataFrame([block[LINE], block["cell_id"], *values, *texts]))
        other.append(_own_columns(block, layout))
    if not sum(frame.height for frame in known):
        raise InputError("it has a header but no rows. Fill it in, or export it again.")
    table = _in_known_units(pl.concat(known), layout, remarks)
    lines = table[LINE].to_numpy().astype(np.intp)
    return CellTable(
        labels, table.drop(LINE), pl.concat(other), lines, remarks.reading(format_name, layout.described())
    )


def _with_ids(block: pl.DataFrame, layout: Layout, labels: Labels, remarks: Remarks) -> pl.DataFrame:
    """The rows that describe a cell, with its id."""
    data = [name for name in block.columns if name != LINE]
    filled = [
        pl.col(name).str.contains(r"[^\s\-=]") if block.schema[name] == pl.String else pl.col(name).is_not_null()
        for name in data
    ]
    block = block.filter(pl.any_horizontal(filled).fill_null(False))
    if "cell_id" not in layout.columns:
        if block.height > 1:
            remarks.warn("it has no cell_id column, so all its rows count as tests of one cell, named after the file")
        return block.with_columns(cell_id=pl.lit(labels.cell_id))
    column = layout.columns["cell_id"]
    block = block.with_columns(cell_id=clean_ids(block[str(column.position)], block[LINE], layout, remarks))
    header = pl.col("cell_id").eq_missing(column.header.strip())
    total = pl.col("cell_id").str.to_lowercase().str.strip_chars(":").is_in(TOTALS)
    comment = pl.col("cell_id").str.contains("^(# |```)") & (pl.sum_horizontal(filled) == 1)
    for left_out, what in ((pl.col("cell_id").is_null(), "without an id"), (total | comment, "of totals or comments")):
        if (lines := block.filter(left_out)[LINE]).len():
            remarks.warn(f"left out {count(lines.len(), 'row')} {what}, first at {layout.place(lines[0])}")
            block = block.filter(~left_out)
    return block.filter(~header)


def _without_bounds(block: pl.DataFrame, name: str) -> pl.DataFrame:
    """An insulation tester shows `>550` beyond its range: the bound is the safe reading. `<1` is read as nothing."""
    if block.schema[name] != pl.String:
        return block
    return block.with_columns(pl.col(name).str.replace(r"^\s*[>≥]=?\s*", "").str.replace(r"^\s*[<≤].*", "0"))


def _checked(role: str, values: pl.Series, block: pl.DataFrame, layout: Layout, remarks: Remarks) -> pl.Series:
    column = layout.columns[role]
    raw = block[str(column.position)]
    values = values.fill_nan(None)
    faulty = values.is_infinite().fill_null(False)
    if raw.dtype == pl.String and values.null_count() > raw.null_count():
        faulty = faulty | (values.is_null() & tidy(raw).is_not_null())
    if faulty.any():
        row = faulty.arg_true()[0]
        problem = (
            f"{layout.place(block[LINE][row])} has {quoted(raw[row])} under {quoted(column.header)}, which is no number"
        )
        if role in _DECISIVE:
            beyond = " Write a reading beyond the meter's range as >500." * (role == "insulation_megaohm")
            raise InputError(f"{problem}. Correct it, or leave the field empty.{beyond}")
        remarks.warn(f"{problem}; {count(int(faulty.sum()), 'such field')} counted as empty")
        values = values.set(faulty, None)
    return values.alias(role)


def _text(block: pl.DataFrame, column: Column, layout: Layout) -> pl.Series:
    text = block[str(column.position)].str.strip_chars()
    text = text.set((text == "").fill_null(False), None)
    return unguarded(text) if layout.sheet.delimiter else text


def _own_columns(block: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    own: dict[str, pl.Series] = {}
    for position in layout.unclaimed():
        if name := unguarded(pl.Series([layout.headers[position].strip()]))[0]:
            while name in own:
                name += "_"
            own[name] = _text(block, Column(position, name), layout)
    return pl.DataFrame(own)


def _in_known_units(table: pl.DataFrame, layout: Layout, remarks: Remarks) -> pl.DataFrame:
    """Settle the units that only the values can tell."""
    for role in ("soh_pct", "soh_low_pct", "soh_high_pct", "soc_pct"):
        if role in table.columns and layout.columns[role].factor == 1:
            table = table.with_columns(_percent(table, role, layout, remarks))
    volts = [role for role in table.columns if role.endswith("_v") and layout.columns[role].factor == 1]
    if wrong := [role for role in volts if (table[role] > 1000).sum() * 2 > table[role].count()]:
        remarks.warn("the voltages are in the thousands, and were read as millivolts")
        table = table.with_columns(pl.Series(role, table[role].to_numpy() / 1000, nan_to_null=True) for role in wrong)
    if "resistance_mohm" in table.columns and layout.columns["resistance_mohm"].unit is None:
        remarks.warn(f"{quoted(layout.columns['resistance_mohm'].header)} has no unit, and was read as milliohms")
    if "chemistry" in table.columns:
        keys = {text: chemistry_key(text) for text in table["chemistry"].drop_nulls().unique()}
        table = table.with_columns(pl.col("chemistry").replace(keys))
    if "physical_cell" in table.columns:
        table = table.with_columns(clean_ids(table["physical_cell"], table[LINE], layout, Remarks()))
    return table


def _percent(table: pl.DataFrame, role: str, layout: Layout, remarks: Remarks) -> pl.Series:
    values, column = table[role], layout.columns[role]
    small = (values > 0) & (values <= (1 if role == "soc_pct" else 1.5))
    stated = column.unit is not None or "percent" in name_key(column.header)
    if not small.any() or (role == "soc_pct" and (stated or (values > 1).any())):
        return values
    if not (values > 1.5).any():
        # A spreadsheet stores 85% as 0.85, under whatever header.
        if stated and not (small & (values <= 1)).any():
            raise InputError(
                f"{quoted(column.header)} holds only values from 1 to 1.5, which may be percent or fractions. "
                "Name the column soh if they are fractions, or give capacities instead."
            )
        say = remarks.warn if stated else remarks.note
        say(f"{quoted(column.header)} holds fractions, which were turned into percent")
        return (values * 100).round(10)
    if not stated:
        row = small.fill_null(False).arg_true()[0]
        raise InputError(
            f"{layout.place(table[LINE][row])} has {values[row]:g} under {quoted(column.header)}, "
            "which otherwise holds percent. Write every SOH the same way, or name the column soh_pct."
        )
    return values

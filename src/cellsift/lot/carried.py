"""The user's own columns that go on into the results, where `regroup` and `economics` read them."""

import re

import polars as pl

from cellsift.lot.availability import unavailable
from cellsift.lot.price_columns import price_column
from cellsift.safety.cell_rows import CellRows

FIELDS = pl.Schema({"cell_id": pl.String(), "column": pl.String(), "text": pl.String()})
_NOTES = re.compile(r"(?i)note|comment|remark|bemerk|备注")
_ORIGIN = re.compile(
    r"(?i)(cell.)?(origin|herkunft|donor|(donor|source|from).(pack|battery|vehicle))(.(id|no|serial))?"
)


def origin_column(names: list[str]) -> str | None:
    """The column that names each cell's donor battery."""
    return next((name for name in names if _ORIGIN.fullmatch(name.strip())), None)


def fields_to_carry(rows: CellRows) -> pl.DataFrame:
    """The `FIELDS` of an input or a reference table: all the user's in a result; else origin, price, availability."""
    reasons = unavailable(rows)
    own = [name for name in rows.frame.columns if name not in {*rows.taken, "flags"}]
    kept = price_column(rows), origin_column(rows.frame.columns)
    columns = {rows.header(name): rows.frame[name] for name in own if rows.is_result or name in kept}
    if reasons.count() and not rows.is_result:
        # The finding and not its column, whose blanks would say something else beside the cells of other tables.
        columns["availability"] = reasons
    fields = (
        rows.frame.select("cell_id", column=pl.lit(header), text=values.cast(pl.String))
        for header, values in columns.items()
    )
    return pl.concat([FIELDS.to_frame(), *fields])


def carried_columns(fields: pl.DataFrame, intake: pl.DataFrame | None) -> pl.DataFrame | None:
    """A row for each cell. Under the same header the intake's entry replaces an earlier one, but notes add up."""
    if fields.is_empty():
        return intake
    every_text = pl.element().drop_nulls().unique(maintain_order=True).str.join("|")
    earlier = fields.pivot("column", index="cell_id", values="text", aggregate_function=every_text)
    earlier = earlier.with_columns(pl.exclude("cell_id").replace("", None))
    if intake is None:
        return earlier
    both = earlier.join(intake, "cell_id", "full", coalesce=True, suffix="\0")
    for name in set(earlier.columns[1:]) & set(intake.columns):
        old, new = both[name], both[f"{name}\0"].cast(pl.String)
        if _NOTES.search(name):
            new = (old + "|" + new).zip_with((old != new).fill_null(False), new)
        both = both.with_columns(new.fill_null(old).alias(name)).drop(f"{name}\0")
    return both

"""What was noted when the cells arrived: damage, insulation, dated voltages, and the user's own columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import CellTable
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import some
from cellsift.io.discovery import Input
from cellsift.io.reading import read_cell_tables
from cellsift.safety.condition import condition_of, worst_condition
from cellsift.safety.voltages import rest_voltages

_IDENTITY = {"nominal_ah": pl.Float64, "chemistry": pl.String, "physical_cell": pl.String}


@dataclass(frozen=True, eq=False)
class Intake:
    """A row for each cell. `carried` is what goes into the results as the user wrote it."""

    facts: pl.DataFrame  # `cell_id`, `_IDENTITY`, `CONDITION`, `loss_mv_per_day`, `first_rest_v` and `file`
    carried: pl.DataFrame
    warnings: tuple[str, ...]

    def about(self, cell_ids: pl.Series) -> "Intake | None":
        """The part for a few cells of the lot, if it names any."""
        facts = self.facts.filter(pl.col("cell_id").is_in(cell_ids.implode()))
        return Intake(facts, self.carried, ()) if facts.height else None


def read_intake(paths: Sequence[Input], options: ReadOptions) -> Intake:
    """Several files are read as one table."""
    tables: list[tuple[str, CellTable]] = []
    try:
        for path in paths:
            place = path.given
            tables += [(place, table) for table in read_cell_tables(path, options)]
        place, warnings = (
            some(path.given for path in paths),
            [text for _, table in tables for text in table.reading.warnings],
        )
        rows = pl.concat([table.whole() for _, table in tables], how="diagonal")
        voltages = rest_voltages(rows, np.concatenate([table.lines for _, table in tables]), options, warnings)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    identity = (
        pl.col(name) if name in rows.columns else pl.lit(None, kind).alias(name) for name, kind in _IDENTITY.items()
    )
    files = pl.Series("file", [name for name, table in tables for _ in range(table.known.height)])
    facts = (
        rows.select("cell_id", *identity)
        .with_columns(files, *condition_of(rows, warnings))
        .group_by("cell_id")
        .agg(pl.col(*_IDENTITY, "file").drop_nulls().first(), *worst_condition())
        .join(voltages, "cell_id", "left")
    )
    if (wrong := facts.filter(pl.col("nominal_ah") <= 0)).height:
        raise InputError(
            f"{place}: the nominal capacity of {some(wrong['cell_id'].sort())} is not positive. Correct it."
        )
    carried = rows.drop(*_IDENTITY, strict=False)
    if carried["cell_id"].n_unique() < carried.height:  # several rows of one cell: nothing is dropped
        every = pl.all().drop_nulls().unique(maintain_order=True).cast(pl.String).str.join("|").replace("", None)
        carried = carried.group_by("cell_id").agg(every)
    return Intake(facts, carried, tuple(f"{some(path.name for path in paths)}: {text}." for text in warnings))

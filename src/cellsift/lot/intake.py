"""Read the intake: what was noted when the cells arrived, such as damage, insulation and dated voltages."""

from collections.abc import Callable, Sequence

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import some
from cellsift.io.discovery import Input, hashed
from cellsift.io.loading import LoadedInputs
from cellsift.io.reading import read_cell_tables
from cellsift.lot.facts import FACTS
from cellsift.lot.reduction import EVIDENCE_TABLE, FACTS_TABLE, UNUSED_TABLE
from cellsift.lot.unused_columns import UNUSED, cell_rows, unused_with_notes
from cellsift.safety.cell_rows import CellRows, TableRole
from cellsift.safety.checking import evidence_in_table

CARRIED_TABLE = "carried"  # a row for each cell, with the columns that go into the results as the user wrote them
_IDENTITY = ("nominal_ah", "chemistry", "physical_cell")


def load_intake(
    inputs: Sequence[Input], options: ReadOptions, also_read: Callable[[CellRows], pl.Series] | None = None
) -> LoadedInputs:
    """The intake's facts, evidence, carried and unused columns. `also_read` makes one more fact of its rows.

    Several files are read as one table, since a cell's dated voltages may be spread over them.
    """
    if not inputs:
        return LoadedInputs()
    tables = []
    try:
        for item in inputs:
            place = item.given
            tables += [(item.given, table) for table in read_cell_tables(item, options)]
        place = some(item.given for item in inputs)
        warnings = [warning for _, table in tables for warning in table.reading.warnings]
        checked = cell_rows([table for _, table in tables], TableRole.INTAKE, options, warnings)
        rows, evidence = checked.frame, evidence_in_table(checked)
    except InputError as error:
        raise error.at(place) from error
    files = pl.Series("file", [name for name, table in tables for _ in table.lines])
    identity = rows.select(
        pl.selectors.by_name("cell_id", *_IDENTITY, require_all=False),
        files,
        *([also_read(checked)] if also_read else []),
    )
    facts = (
        pl.concat([FACTS.to_frame(), identity], how="diagonal").group_by("cell_id").agg(pl.all().drop_nulls().first())
    )
    if (wrong := facts.filter(pl.col("nominal_ah") <= 0)).height:
        cause = "the nominal capacity of {cells:some} is not positive"
        raise InputError("not-positive", cause, "Correct it", place=place, cells=wrong["cell_id"].sort())
    carried = rows.drop(*_IDENTITY, strict=False)
    if facts.height < carried.height:  # several rows of one cell: nothing is dropped
        every_value = pl.all().drop_nulls().unique(maintain_order=True).cast(pl.String).str.join("|").replace("", None)
        carried = carried.group_by("cell_id").agg(every_value)
    evidence = evidence.join(facts.select("cell_id", "file"), "cell_id")
    placed = tuple(warning.at(some(item.name for item in inputs)) for warning in warnings)
    left = unused_with_notes(checked)
    unused = [(header, file) for file, table in tables for header in map(checked.header, table.whole().columns)]
    named = {FACTS_TABLE: facts, EVIDENCE_TABLE: evidence, CARRIED_TABLE: carried}
    named[UNUSED_TABLE] = pl.DataFrame(unused, UNUSED, orient="row").join(left, "column", maintain_order="left")
    return LoadedInputs(named, tuple(map(hashed, inputs)), (), placed)

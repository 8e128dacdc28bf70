"""What a record says about its cells, besides the features of their tests and the evidence on their safety."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Spectrum, StepTable, StringLog, Trace
from cellsift.core.settings import ReadOptions
from cellsift.safety.damage import typed_flags
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.signals.resistance import read_too_late

_TEXTS = (
    "cell_id", "physical_cell", "batch", "chemistry", "sensor_fault", "bare_capacity", "bare_current", "confirmed",
    "flags", "route",
)  # fmt: skip
_NUMBERS = ("capacity_ah", "soh_pct", "nominal_ah", "cutoff_v", "rate_c", "test_current_a", "resistance_mohm", "ocv_v")
ESTIMATE = ("estimate_ah", "estimate_pct", "capacity_low_ah", "capacity_high_ah", "soh_low_pct", "soh_high_pct")
FACTS = pl.Schema({**dict.fromkeys(_TEXTS, pl.String()), **dict.fromkeys((*_NUMBERS, *ESTIMATE), pl.Float64())})
IS_MEASURED = pl.col("capacity_ah").is_not_null() | pl.col("soh_pct").is_not_null()


def facts_in_measurement(
    record: Trace | StringLog | StepTable | Spectrum, sensor_faults: Sequence[str | None], options: ReadOptions
) -> list[dict[str, Any]]:
    """A row of `FACTS` for each of the record's cells."""
    labels = record.labels
    cell_type = {"chemistry": labels.chemistry, "nominal_ah": labels.nominal_ah}
    if isinstance(record, StringLog):
        cells = zip(record.cell_ids, sensor_faults, strict=True)
        return [{**cell_type, "cell_id": cell_id, "sensor_fault": fault and str(fault)} for cell_id, fault in cells]
    row = {**cell_type, "cell_id": labels.cell_id, "physical_cell": labels.physical_cell, "soh_pct": labels.soh_pct}
    if not isinstance(record, Spectrum) and (
        tests := find_capacity_tests(record, options.chemistry or labels.chemistry)
    ):
        last = tests[-1]  # the cell as it is now
        row |= {"capacity_ah": last.capacity_ah, "cutoff_v": last.cutoff_v, "test_current_a": last.current_a}
        row["bare_current"] = record.reading.open_unit
    return [row]


def facts_in_table(table: CellTable) -> pl.DataFrame:
    """A row of `FACTS` for each row of the table."""
    resistance = pl.when(~read_too_late(table.known)).then(pl.col("^resistance_mohm$"))
    known = table.known.with_columns(resistance).select(pl.selectors.by_name(*FACTS, require_all=False))
    facts = pl.concat([FACTS.to_frame(), known], how="diagonal")
    facts = facts.with_columns(bare_capacity=pl.lit(table.reading.open_unit, pl.String))
    facts = _with_estimates_apart(facts, table.known).with_columns(typed_flags(), pl.col("route").str.to_lowercase())
    for name in ("capacity_ah", "soh_pct", "nominal_ah"):
        if (wrong := (facts[name] <= 0 if name == "nominal_ah" else facts[name] < 0).arg_true()).len():
            cause = "line {line:,} gives cell {cell_id} a {column} of {value:g}"
            remedy = "It must be positive: correct it, or leave the field empty"
            found = {
                "line": table.lines[wrong[0]],
                "cell_id": facts["cell_id"][wrong[0]],
                "value": facts[name][wrong[0]],
            }
            raise InputError("not-positive", cause, remedy, column=name, **found)
    unstated = (name for name in ("chemistry", "nominal_ah") if name not in known.columns)
    return facts.with_columns(pl.lit(getattr(table.labels, name), FACTS[name]).alias(name) for name in unstated)


def _with_estimates_apart(facts: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    """An estimate is no reference. Where a table names no source, a capacity with an interval is an estimate."""
    bounded = pl.coalesce("capacity_low_ah", "soh_low_pct").is_not_null()
    source: pl.Expr = pl.when(bounded).then(pl.lit("estimated"))
    if "capacity_source" in known.columns:
        source = pl.coalesce(pl.lit(known["capacity_source"].str.to_lowercase()), source)
    else:
        source = pl.coalesce(source, pl.lit("measured"))
    return facts.with_columns(
        pl.when(source == "measured").then(pl.col("capacity_ah", "soh_pct")),
        estimate_ah=pl.when(source == "estimated").then("capacity_ah"),
        estimate_pct=pl.when(source == "estimated").then("soh_pct"),
    )

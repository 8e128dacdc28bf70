"""What a record says about its cells, besides their tests' features."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Columns
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Spectrum, StepTable, StringLog, Trace
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import quoted, some
from cellsift.safety.condition import condition_of
from cellsift.safety.voltages import voltage_columns
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.signals.rests import longest_watch
from cellsift.signals.sensors import collapsed
from cellsift.signals.steps import first_rest_v, steps_of

_TEXTS = ("cell_id", "physical_cell", "batch", "chemistry", "sensor", "noted_flags")
_NUMBERS = (
    "capacity_ah", "soh_pct", "nominal_ah", "cutoff_v", "rate_c", "test_current_a", "resistance_mohm", "ocv_v",
    "first_rest_v", "rest_loss_mv_per_day", "rest_days", "damaged", "insulation_megaohm",
)  # fmt: skip
FACTS = pl.Schema({**dict.fromkeys(_TEXTS, pl.String()), **dict.fromkeys(_NUMBERS, pl.Float64())})


def as_columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """Rows with some of the `FACTS` each."""
    numbers = np.array([[row.get(name) for row in rows] for name in _NUMBERS], dtype=np.float64)
    words = np.array([[row.get(name) for row in rows] for name in _TEXTS], dtype=object)
    return dict(zip((*_TEXTS, *_NUMBERS), (*words, *numbers), strict=True))


def measured_facts(
    record: Trace | StringLog | StepTable | Spectrum, sensors: list[str | None], options: ReadOptions
) -> list[dict[str, Any]]:
    labels = record.labels
    row: dict[str, Any] = {
        name: getattr(labels, name) for name in ("cell_id", "physical_cell", "chemistry", "nominal_ah", "soh_pct")
    }
    if isinstance(record, Spectrum):
        return [row]
    steps = steps_of(record)
    if isinstance(record, StringLog):
        shared = {"chemistry": labels.chemistry, "nominal_ah": labels.nominal_ah}
        rows = [
            {**shared, "cell_id": cell_id, "sensor": fault, "noted_flags": "over-discharged" if low else None}
            for cell_id, fault, low in zip(record.cell_ids, sensors, collapsed(record), strict=True)
        ]
        resting = steps.direction[0] == 0
        numbers = {"first_rest_v": np.fmax.reduce(record.voltage_v[: steps.last_row[0] + 1])} if resting else {}
    else:
        if tests := find_capacity_tests(record, options.chemistry or labels.chemistry):
            last = tests[-1]  # the cell as it is now
            row |= {"capacity_ah": last.capacity_ah, "cutoff_v": last.cutoff_v, "test_current_a": last.current_a}
        rows, numbers = [row], {"first_rest_v": np.array([first_rest_v(steps)])}
    if not isinstance(record, StepTable) and (watch := longest_watch(record)):
        numbers |= {"rest_loss_mv_per_day": watch.loss_mv_per_day, "rest_days": np.full(len(rows), watch.days)}
    for name, values in numbers.items():
        for own, value in zip(rows, values.tolist(), strict=True):
            if np.isfinite(value):
                own[name] = value
    return rows


def table_facts(table: CellTable, warnings: list[str]) -> pl.DataFrame:
    whole = table.whole()
    known = table.known.with_columns(condition_of(whole, warnings))
    # Beside a capacity they may as well be the voltages before and after its test, so they are not judged here.
    if len(voltages := voltage_columns(whole)) > 1 and "u5_v" not in known.columns:
        warnings.append(
            f"{some(map(quoted, voltages))} were not checked for self-discharge; "
            "if they are dated rest voltages, give the file with --intake too"
        )
    if "capacity_source" in known.columns:  # cellsift's own results: an estimate is no reference
        measured = pl.col("capacity_source") == "measured"
        known = known.with_columns(
            pl.when(measured).then(name) for name in ("capacity_ah", "soh_pct") if name in known.columns
        )
    for name in ("capacity_ah", "soh_pct", "nominal_ah"):
        if name in known.columns and (wrong := known[name] <= 0 if name == "nominal_ah" else known[name] < 0).any():
            row = wrong.fill_null(False).arg_true()[0]
            raise InputError(
                f"line {table.lines[row]:,} gives cell {known['cell_id'][row]} a {name} of {known[name][row]:g}. "
                "It must be positive: correct it, or leave the field empty."
            )
    rest = next((name for name in ("u1_v", "ocv_v") if name in known.columns), None)
    defaults = {
        "chemistry": pl.lit(table.labels.chemistry),
        "nominal_ah": pl.lit(table.labels.nominal_ah),
        "first_rest_v": pl.col(rest) if rest else pl.lit(None),
    }
    return known.select(
        (pl.col(name) if name in known.columns else defaults.get(name, pl.lit(None))).cast(kind).alias(name)
        for name, kind in FACTS.items()
    )

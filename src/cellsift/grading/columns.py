"""The columns of cells.csv."""

import polars as pl

from cellsift.core.records import free_names
from cellsift.io.writing.csv_json import rounded

LEADING = (
    "cell_id", "route", "grade", "soh_pct", "soh_low_pct", "soh_high_pct", "capacity_ah", "capacity_source", "class_id",
    "flags", "reason", "resistance_mohm", "ocv_v", "nominal_ah", "chemistry", "soh_left_out_pct", "capacity_low_ah",
    "capacity_high_ah",
)  # fmt: skip
_WORKING = (
    "sign", "resistance_test", "resistance_checked", "test_flags", "noted_flags", "unfamiliar", "disagreeing",
    "mismatched", "first_rest_v", "damaged", "insulation_megaohm", "sensor", "rest_group", "rest_loss_mv_per_day",
    "rest_days",
)  # fmt: skip


def as_written(cells: pl.DataFrame, carried: pl.DataFrame | None) -> pl.DataFrame:
    """Columns beyond the fixed ones appear only where they hold something."""
    cells = cells.drop(*_WORKING).rename({"loss_mv_per_day": "self_discharge_mv_per_day"})
    if (cells["physical_cell"] == cells["cell_id"]).all():
        cells = cells.drop("physical_cell")
    further = [name for name in cells.columns if name not in (*LEADING, "test", "files") and cells[name].count()]
    measures = rounded(cells.select("resistance_mohm", "ocv_v", *further), 5)
    cells = cells.with_columns(measures).select(*LEADING, *further, "test", "files")
    if carried is None:
        return cells
    return cells.join(
        carried.rename(free_names(carried.columns[1:], cells.columns)), "cell_id", "left", maintain_order="left"
    )

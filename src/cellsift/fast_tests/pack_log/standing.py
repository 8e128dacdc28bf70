"""How each module stands against the rest of its string in any log, and what the BMS claims of the pack."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import nullable
from cellsift.core.records import DAY_S, BmsClaims, StringLog, median_cell_v
from cellsift.signals.drift import drift_of
from cellsift.signals.ordinary_use import quiet_rows
from cellsift.signals.resistance import relative_resistance

WRITTEN = ("offset_mv", "drift_mv_per_day", "relative_resistance")  # to cells.csv
OFFSET_DAYS = 7.0  # at the log's end; our own choice: a week of use visits the usual states of charge
_CLAIMS = {f"bms_{claim.name}": claim.name for claim in fields(BmsClaims)}


def measure_standing(log: StringLog) -> pl.DataFrame:
    """A row for each module: the `WRITTEN` columns, the log's length, and the BMS's claims."""
    rows, unknown = quiet_rows(log), np.full(len(log.cell_ids), np.nan)
    offset_v = median_cell_v(rows.offset_v[rows.day >= rows.day[-1] - OFFSET_DAYS].T) if len(rows.day) else unknown
    drift = drift_of(rows)
    values = (1000 * offset_v).round(1), drift.mv_per_day.round(2) if drift else unknown, relative_resistance(log)
    columns = [nullable(name, value + 0.0) for name, value in zip(WRITTEN, values, strict=True)]  # no -0.0
    return pl.DataFrame(columns).with_columns(
        logged_days=float(np.ptp(log.time_s)) / DAY_S,
        **{f"bms_{name}": pl.lit(value, pl.Float64) for name, value in asdict(log.claims).items()},
    )


def standing_of(measurements: pl.DataFrame) -> pl.DataFrame:
    """A row for each module. Each figure comes from the longest of its logs that gives it."""
    known = pl.col(*WRITTEN, "logged_days", *_CLAIMS).fill_nan(None).drop_nulls().first()
    return measurements.sort("logged_days", "file", descending=True).group_by("cell_id").agg(known)


def bms_claims(modules: pl.DataFrame) -> dict[str, Any]:
    """The figures that the string's BMS logged, by their names in `BmsClaims`."""
    return {name: modules[column].drop_nulls()[0] for column, name in _CLAIMS.items() if modules[column].count()}

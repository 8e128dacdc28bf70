"""What its fast tests say of each cell, without any model."""

import numpy as np
import polars as pl

from cellsift.core.arrays import nullable
from cellsift.lot.assembly import Lot
from cellsift.signals.resistance import read_too_late

_MEASURES = ("resistance_mohm", "ocv_v", "health_indicator", "apparent_resistance_mohm")
_TESTS = pl.Schema({
    **dict.fromkeys(("cell_id", "test", "flags"), pl.String()), **dict.fromkeys(_MEASURES, pl.Float64()),
    "sound": pl.Boolean(),
})  # fmt: skip


def tested_cells(lot: Lot) -> pl.DataFrame:
    """A row for each of the lot's cells.

    Returns
    -------
    polars.DataFrame
        `cell_id`, `nominal_ah` and `chemistry`; the names (`test`) and `flags` of all its tests; and from its first
        sound test `resistance_mohm`, `ocv_v`, `health_indicator` and which test gave the resistance
        (`resistance_test`). A resistance or voltage from a table serves where no test gave one. A resistance that
        was read too late after the step in current is kept apart, as `apparent_resistance_mohm`.
    """
    tables = [
        features.table.with_columns(
            nullable("health_indicator", np.where(features.usable, features.health_indicator, np.nan)),
            resistance_mohm=pl.when(~read_too_late(features.table)).then("resistance_mohm"),
            apparent_resistance_mohm=pl.when(read_too_late(features.table)).then("resistance_mohm"),
            test=pl.lit(name),
            sound=pl.Series(features.usable & ~features.nonconforming),
        ).select(*_TESTS)
        for name, features in lot.features.items()
    ]
    tests = pl.concat([_TESTS.to_frame(), *tables])
    tests = tests.with_columns(resistance_test=pl.when(pl.col("resistance_mohm").is_not_null()).then("test"))
    if tests["cell_id"].n_unique() < tests.height:
        flags = pl.col("flags").drop_nulls().str.split("|").explode().drop_nulls().unique(maintain_order=True)
        tests = tests.sort(~pl.col("sound"), maintain_order=True).group_by("cell_id").agg(
            pl.col(*_MEASURES, "resistance_test").drop_nulls().first(),
            pl.col("test").unique().sort().str.join("|"),
            flags.str.join("|").replace("", None),
        )  # fmt: skip
    cells = lot.cells.select("cell_id", "nominal_ah", "chemistry").join(tests, "cell_id", "left", maintain_order="left")
    return cells.with_columns(pl.col(name).fill_null(lot.cells[name]) for name in _MEASURES[:2]).drop(
        "sound", strict=False
    )

"""The report of `regroup`: a build sheet, with a drawing of each pack, a pick list and labels."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from cellsift.report.labels import qr_code
from cellsift.report.pages import render

MAX_DRAWN_CELLS = 20_000  # our own choice: a longer page is slow to open and to print
_COLUMNS = ("cell_id", "pack", "series_position", "slot", "capacity_ah", "resistance_mohm", "ocv_v", "capacity_source")
MAX_HELD = 200  # quarantined cells that are named; our own choice: spares.csv has them all


def build_sheet(assignments: pl.DataFrame, spares: pl.DataFrame, summary: Mapping[str, Any]) -> str:
    """The HTML page from which the packs are built."""
    pack_size = assignments.height // len(summary["packs"])
    shown = assignments.head(max(MAX_DRAWN_CELLS // pack_size, 1) * pack_size)
    shown = shown.select(pl.col(name) if name in shown else pl.lit(None, pl.Float64).alias(name) for name in _COLUMNS)
    labelled = shown.head(summary["settings"]["regroup"]["labels"])
    return render(
        "build_sheet.html",
        {},
        summary=summary,
        packs=list(zip(summary["packs"], map(_groups, shown.partition_by("pack")), strict=False)),
        picks=_in_id_order(shown).to_dicts(),
        labels=[row | {"code": qr_code(row["cell_id"])} for row in _in_id_order(labelled).to_dicts()],
        spares=spares["reason"]
        .str.replace(":.*", "")
        .value_counts()
        .sort("count", "reason", descending=True)
        .head(20)
        .rows(),
        held=spares.filter(route="quarantine").select("cell_id", "reason").head(MAX_HELD).rows(),
        has_voltages=shown["ocv_v"].count() > 0,
    )


def _in_id_order(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows sorted by id as people count, with cell 9 before cell 10."""
    padded = pl.col("cell_id").str.replace_all(r"\d+", "0" * 24 + "$0").str.replace_all(r"0*(\d{24})", "$1")
    return rows.sort(padded, "cell_id")


def _groups(pack: pl.DataFrame) -> list[dict[str, Any]]:
    """Each parallel group of one pack, with its cells and its totals."""
    median_mohm = pack["resistance_mohm"].median()
    parallel_mohm = 1 / (1 / pl.col("resistance_mohm").fill_null(median_mohm)).sum() if median_mohm else pl.lit(None)
    groups = pack.group_by("series_position", maintain_order=True).agg(
        cells=pl.struct("cell_id", "capacity_ah", "capacity_source", "ocv_v"),
        capacity_ah=pl.col("capacity_ah").sum(),
        resistance_mohm=parallel_mohm,
        gap_mv=1000 * (pl.col("ocv_v").max() - pl.col("ocv_v").min()),
    )
    return groups.to_dicts()

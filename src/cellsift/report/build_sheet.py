"""The report of `regroup`: a build sheet, with a drawing of each pack, a pick list and labels."""

from collections.abc import Mapping
from typing import Any

import polars as pl
import segno

from cellsift.report.pages import render

_MOST_CELLS = 20_000


def build_sheet(assignments: pl.DataFrame, spares: pl.DataFrame, summary: Mapping[str, Any]) -> str:
    size = assignments.height // len(summary["packs"])
    wanted = (
        "cell_id",
        "pack",
        "series_position",
        "slot",
        "capacity_ah",
        "resistance_mohm",
        "ocv_v",
        "capacity_source",
    )
    shown = assignments.head(max(_MOST_CELLS // size, 1) * size)
    shown = shown.select(
        pl.col(name) if name in shown.columns else pl.lit(None, pl.Float64).alias(name) for name in wanted
    )
    labelled = shown.head(summary["settings"]["regroup"]["labels"])
    return render(
        "build_sheet.html",
        {},
        summary=summary,
        packs=[
            (figures, _groups(rows))
            for figures, rows in zip(summary["packs"], shown.partition_by("pack"), strict=False)
        ],
        picks=_in_id_order(shown).to_dicts(),
        labels=[row | {"code": qr_code(row["cell_id"])} for row in _in_id_order(labelled).to_dicts()],
        spares=spares["reason"].value_counts().sort("count", "reason", descending=True).head(20).rows(),
        has_voltages=shown["ocv_v"].count() > 0,
    )


def _in_id_order(rows: pl.DataFrame) -> pl.DataFrame:
    """As people count: cell 9 before cell 10."""
    padded = pl.col("cell_id").str.replace_all(r"\d+", "0" * 24 + "$0").str.replace_all(r"0*(\d{24})", "$1")
    return rows.sort(padded, "cell_id")


def _groups(rows: pl.DataFrame) -> list[dict[str, Any]]:
    resistance = (
        pl.col("resistance_mohm").fill_null(rows["resistance_mohm"].median())
        if rows["resistance_mohm"].count()
        else None
    )
    return (
        rows.group_by("series_position", maintain_order=True)
        .agg(
            cells=pl.struct("cell_id", "capacity_ah", "capacity_source", "ocv_v"),
            capacity_ah=pl.col("capacity_ah").sum(),
            resistance_mohm=pl.lit(None) if resistance is None else 1 / (1 / resistance).sum(),
            gap_mv=1000 * (pl.col("ocv_v").max() - pl.col("ocv_v").min()),
        )
        .to_dicts()
    )


def qr_code(cell_id: str) -> str:
    """It holds just the id, which is what a scanner should type."""
    return segno.make_qr(cell_id[:500], error="m", encoding="utf-8", mask=2).png_data_uri(border=2, compresslevel=1)

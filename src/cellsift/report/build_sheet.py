"""The report of `regroup`: a build sheet, with a drawing of each pack, a pick list and labels."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import polars as pl

from cellsift.core.ids import lasting_name, natural_order
from cellsift.core.routes import BARRED, strictness
from cellsift.grading.columns import notes_of
from cellsift.packs.cells import SPARE_KIND
from cellsift.report.pages import MAX_NAMED, qr_code, render, subject_of
from cellsift.report.words import left_over

MAX_DRAWN_CELLS = 20_000  # our own choice: a longer page is slow to open and to print
_COLUMNS = (
    "cell_id", "pack", "series_position", "slot", "capacity_ah", "nominal_ah", "resistance_mohm", "ocv_v",
    "capacity_source",
)  # fmt: skip
MAX_HELD = 200  # unsafe or held cells that are named; our own choice: spares.csv has them all


def build_sheet(assignments: pl.DataFrame, spares: pl.DataFrame, summary: Mapping[str, Any]) -> str:
    """The HTML page from which the packs are built, from the placed cells after any swaps, and the others.

    From the stock, both have a `lot`. It adds to `regroup`'s summary a `serial` and an `issue` for each of the `packs`,
    the `lot_numbers` for the labels' codes, and perhaps `shared_ids` (shown as LOT/ID), `swaps` to make,
    `offered_swaps`, a sentence under `outdated`, and `packs_only` if the other cells were not looked at. A swap is two
    of `name`, `series_position` and `slot`, with the places before it.
    """
    serials = {pack["pack"]: pack["serial"] for pack in summary["packs"] if "serial" in pack}
    cells = _named(assignments, summary, in_stock=bool(serials)).select(
        *(pl.col(name) if name in assignments else pl.lit(None, pl.Float64).alias(name) for name in _COLUMNS),
        "name",
        "lot",
        notes_of(assignments),
        serial=pl.col("pack").replace_strict(serials, return_dtype=pl.String) if serials else pl.lit(None, pl.String),
    )
    pack_size = cells.height // len(summary["packs"])
    shown = cells.head(max(MAX_DRAWN_CELLS // pack_size, 1) * pack_size)
    before_swaps = {cell["name"]: cell for pair in summary.get("swaps", ()) for cell in pair}
    moved = cells.filter(pl.col("name").is_in([*summary.get("replaced", {}).values(), *before_swaps]))
    barred = spares.filter(BARRED).sort(strictness(pl.col("route")), descending=True, maintain_order=True)
    held = _named(barred.head(MAX_HELD), summary, in_stock=bool(serials))
    kinds = spares.select(SPARE_KIND).to_series().value_counts()
    return render(
        "build_sheet.html",
        {},
        summary=summary,
        subject=_serial_numbers(summary["packs"]) if serials else subject_of(summary),
        packs=list(zip(summary["packs"], _groups(shown), strict=False)),
        picks=_in_id_order(shown).to_dicts(),
        labels=_in_id_order(shown.head(summary["settings"]["regroup"]["labels"])).to_dicts(),
        label_code=partial(_label_code, summary.get("lot_numbers", {})),
        moved={cell["name"]: cell for cell in moved.to_dicts()},
        before_swaps=before_swaps,
        spares=kinds.sort("count", "reason", descending=True).head(20).rows(),
        left_over=left_over(spares["route"]),
        held=held.select("name", "reason", notes_of(held)).rows(),
        held_left_out=barred.height - held.height,
        has_voltages=shown["ocv_v"].count() > 0,
    )


def _label_code(lot_numbers: Mapping[str, int], cell: Mapping[str, Any]) -> str:
    number = lot_numbers.get(cell["lot"])
    return qr_code(lasting_name(number, cell["cell_id"]) if number else cell["name"])


def _named(cells: pl.DataFrame, summary: Mapping[str, Any], *, in_stock: bool) -> pl.DataFrame:
    """The cells with the `name` that they go by, and their `lot`. Outside the stock such a column is the user's own."""
    lot, cell_id = pl.col("lot") if in_stock else pl.lit(None, pl.String), pl.col("cell_id")
    shared = cell_id.is_in(list(summary.get("shared_ids", ())))
    return cells.with_columns(name=pl.when(shared).then(lot + "/" + cell_id).otherwise(cell_id), lot=lot)


def _serial_numbers(packs: Sequence[Mapping[str, Any]]) -> str:
    if len(packs) > MAX_NAMED:
        return f"{len(packs):,} packs from {packs[0]['serial']} to {packs[-1]['serial']}"
    return ", ".join(f"{pack['serial']} issue {pack.get('issue', 1)}" for pack in packs)


def _in_id_order(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows sorted by lot and id as people count, with cell 9 before cell 10."""
    return rows.sort(natural_order("lot"), "lot", natural_order("cell_id"), "cell_id")


def _groups(cells: pl.DataFrame) -> list[list[dict[str, Any]]]:
    """For each pack, its parallel groups with their cells and totals."""
    resistance_mohm = pl.col("resistance_mohm")
    cells = cells.with_columns(resistance_mohm.fill_null(resistance_mohm.median().over("pack")))
    groups = cells.group_by("pack", "series_position", maintain_order=True).agg(
        cells=pl.struct("name", "cell_id", "lot", "capacity_ah", "nominal_ah", "capacity_source", "ocv_v"),
        capacity_ah=pl.col("capacity_ah").sum(),
        resistance_mohm=pl.when(resistance_mohm.count() > 0).then(1 / (1 / resistance_mohm).sum()),
        gap_mv=1000 * (pl.col("ocv_v").max() - pl.col("ocv_v").min()),
    )
    return [list(rows) for _, rows in groupby(groups.to_dicts(), itemgetter("pack"))]

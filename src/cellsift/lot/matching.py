"""Rows of a reference table or an intake that name a cell which the lot does not have."""

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.settings import Safety
from cellsift.safety.checking import check_safety
from cellsift.safety.evidence import CellsToCheck


def matched(rows: pl.DataFrame, cell_ids: pl.Series, role: str, warnings: list[Message]) -> pl.DataFrame:
    """The rows about cells of the lot. The others are named, with a guess at the cause."""
    if (strays := _strays(rows, cell_ids)).is_empty():
        return rows
    cause = f"{{number:#{role} id matches/{role} ids match}} no cell ({{ids:some}})"
    facts = {"place": strays["file"][0], "number": strays.height, "ids": strays["cell_id"]}
    if (near := _near_misses(strays, cell_ids)).height:
        remedy = (
            "The lot has {lot_id:quoted}, not {cell_id:quoted}: ids must match in case, punctuation and leading zeros"
        )
        message = Message("unknown-ids", cause, remedy, **facts, lot_id=near["lot_id"][0], cell_id=near["cell_id"][0])
    else:
        remedy = "The lot's ids look like {examples:some quoted}; correct them, or use {@id_pattern}"
        message = Message("unknown-ids", cause, remedy, **facts, examples=cell_ids.head(3))
    if strays.height == rows["cell_id"].n_unique():
        raise InputError(message)
    warnings.append(message)
    return rows.join(strays, "cell_id", "anti", maintain_order="left")


def refuse_near_misses(evidence: pl.DataFrame, cells: pl.DataFrame, role: str, limits: Safety) -> None:
    """A safety fault under an id that all but matches a cell stops the run, for that cell would pass as sound."""
    if (strays := _strays(evidence, cells["cell_id"])).is_empty():
        return
    near = _near_misses(strays, cells["cell_id"]).unique("cell_id", keep="first", maintain_order=True)
    near = near.join(cells.select("nominal_ah", "chemistry", lot_id="cell_id"), "lot_id", maintain_order="left")
    to_check = CellsToCheck(near.with_columns(resistance_mohm=None, resistance_test=None), limits)
    unsafe = near.filter(check_safety(evidence.join(near, "cell_id", "semi"), to_check).unsafe)
    for row in unsafe.select("cell_id", "lot_id", place="file").iter_rows(named=True):
        cause = "the {role} id {cell_id:quoted} has a safety fault and matches no cell, but the lot has {lot_id:quoted}"
        remedy = "Correct the id, or remove the row if it is another cell"
        raise InputError("unsafe-near-miss", cause, remedy, role=role, **row)


def _strays(rows: pl.DataFrame, cell_ids: pl.Series) -> pl.DataFrame:
    return rows.filter(~pl.col("cell_id").is_in(cell_ids.implode())).unique("cell_id", keep="first").sort("cell_id")


def _near_misses(strays: pl.DataFrame, cell_ids: pl.Series) -> pl.DataFrame:
    """Each stray beside the `lot_id` that differs from it only in case, punctuation, leading zeros or a file ending."""
    plain = pl.col("cell_id").str.to_lowercase().str.replace(r"\.(csv|txt|xlsx?)$", "").str.replace_all(r"[\W_]", "")
    key = plain.str.replace_all(r"(^|\D)0+(\d)", "$1$2")
    lot = cell_ids.to_frame().select(lot_id="cell_id", key=key)
    return strays.select("cell_id", "file", key=key).join(lot, "key").sort("cell_id", "lot_id")

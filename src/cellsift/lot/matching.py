"""Rows of a reference table or an intake that name a cell which the lot does not have."""

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.settings import Safety
from cellsift.core.wording import quoted
from cellsift.io.loading import LoadedInputs
from cellsift.lot.reduction import evidence_of, facts_of
from cellsift.lot.similar_ids import SPELLING, SimilarIds
from cellsift.safety.checking import check_noted


def matched(
    rows: pl.DataFrame, cell_ids: pl.Series, role: str, warnings: list[Message], *, of_other_lots: bool = False
) -> pl.DataFrame:
    """The rows about cells of the lot. The others are named, with a guess at the cause.

    If no row matches, that is an error, unless the rows may be `of_other_lots`.
    """
    if rows.is_empty() or (strays := _strays(rows, cell_ids)).is_empty():
        return rows
    cause = f"{{number:#{role} id matches/{role} ids match}} no cell ({{ids:some}})"
    facts = {"place": strays["file"][0], "number": strays.height, "ids": strays["cell_id"]}
    if (near := _near_misses(strays, cell_ids)).height:
        remedy = (
            "The lot has {lot_id:quoted}, not {cell_id:quoted}: ids must match in case, punctuation and leading zeros"
        )
        message = Message("unknown-ids", cause, remedy, **facts, lot_id=near["lot_id"][0], cell_id=near["cell_id"][0])
    else:
        remedy = "The lot's ids look like {examples:some quoted}. Unless the others are of other lots, correct them, "
        remedy += "or use {@id_pattern}"
        message = Message("unknown-ids", cause, remedy, **facts, examples=cell_ids.head(3))
    if strays.height == rows["cell_id"].n_unique() and (near.height or not of_other_lots):
        raise InputError(message)
    warnings.append(message)
    return rows.join(strays, "cell_id", "anti", maintain_order="left")


def check_stray_hazards(
    noted: LoadedInputs, cells: pl.DataFrame, role: str, limits: Safety, warnings: list[Message]
) -> None:
    """Warn of a safety fault under an unknown id. Stop if a cell of the lot may be meant: it would pass as sound."""
    evidence = evidence_of(noted).filter(pl.col("rest_days").is_null())
    if evidence.is_empty() or (strays := _strays(evidence, cells["cell_id"])).is_empty():
        return
    lot = cells.select("cell_id", "nominal_ah", "chemistry")
    near = _near_misses(strays, cells["cell_id"]).unique("cell_id", keep="first").drop("file")
    strays = strays.select("cell_id", "file").join(near, "cell_id", "left", maintain_order="left")
    # A stray is judged as a cell of the type of its look-alike, or else of the lot's commonest type.
    strays = strays.join(lot, left_on="lot_id", right_on="cell_id", how="left", maintain_order="left").with_columns(
        pl.col(name).fill_null(pl.lit(lot[name].drop_nulls().mode().min(), lot.schema[name]))
        for name in ("nominal_ah", "chemistry")
    )
    judged = pl.concat([strays, lot], how="diagonal")
    found = check_noted(evidence, judged, limits)
    if (unsafe := judged.with_columns(fault=found.causes).filter(found.unsafe).drop_nulls("file")).is_empty():
        return
    similar = SimilarIds(cells["cell_id"], set(facts_of(noted)["cell_id"]))
    for cell_id, lot_id, file, fault in unsafe.select("cell_id", "lot_id", "file", "fault").rows():
        meant, well_formed = ([lot_id], False) if lot_id else similar.meant_by(cell_id)
        if meant:
            cause = "the {role} id {cell_id:quoted} has a safety fault ({fault}) and matches no cell"
            facts = {"place": file, "role": role, "cell_id": cell_id, "fault": fault}
            remedy = "Correct the id. If it is another cell, remove its row"
            remedy += ", or list the lot's cells in that table too, if only by their ids" * well_formed
            cause += ", but the lot has {lot_ids:some quoted}"
            raise InputError("unsafe-near-miss", cause, remedy, **facts, lot_id=meant[0], lot_ids=meant)
    for (file,), rows in unsafe.group_by("file", maintain_order=True):
        cause = "{number:#id has/ids have} a safety fault, but no cell in this lot: {faults}"
        remedy = "If a cell of this lot is meant, correct the id: that cell has not been held back"
        faults = "; ".join(f"{quoted(cell_id)} ({fault})" for cell_id, fault in rows["cell_id", "fault"].rows())
        warnings.append(Message("unsafe-unknown-ids", cause, remedy, place=file, number=rows.height, faults=faults))


def _strays(rows: pl.DataFrame, cell_ids: pl.Series) -> pl.DataFrame:
    return rows.filter(~pl.col("cell_id").is_in(cell_ids.implode())).unique("cell_id", keep="first").sort("cell_id")


def _near_misses(strays: pl.DataFrame, cell_ids: pl.Series) -> pl.DataFrame:
    """Each stray beside the `lot_id` that differs from it only in case, punctuation, leading zeros or a file ending."""
    lot = cell_ids.to_frame().select(lot_id="cell_id", key=SPELLING)
    return strays.select("cell_id", "file", key=SPELLING).join(lot, "key").sort("cell_id", "lot_id")

"""Rows that name a cell which the lot does not have."""

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.wording import count, quoted, some


def matched(rows: pl.DataFrame, cell_ids: pl.Series, what: str, warnings: list[str]) -> pl.DataFrame:
    """The rows about cells of the lot. The others are named, with a guess at the cause."""
    if (strays := _strays(rows, cell_ids)).is_empty():
        return rows
    near = _near_misses(strays, cell_ids)
    hint = (
        f"The lot has {quoted(near['own'][0])}, not {quoted(near['cell_id'][0])}: "
        "ids must match in case, punctuation and leading zeros."
        if near.height
        else f"The lot's ids look like {some(map(quoted, cell_ids.head(3)))}; correct them, or use --id-pattern."
    )
    number = count(strays.height, f"{what} id matches", f"{what} ids match")
    text = f"{strays['file'][0]}: {number} no cell ({some(strays['cell_id'])}). {hint}"
    if strays.height == rows["cell_id"].n_unique():
        raise InputError(text)
    warnings.append(text)
    return rows.join(strays, "cell_id", "anti", maintain_order="left")


def refuse_near_misses(unsafe: pl.DataFrame, cell_ids: pl.Series, what: str) -> None:
    """A safety fault under an id that all but matches a cell stops the run, for that cell would pass as sound."""
    if unsafe.height and (near := _near_misses(_strays(unsafe, cell_ids), cell_ids)).height:
        raise InputError(
            f"{near['file'][0]}: the {what} id {quoted(near['cell_id'][0])} has a safety fault and matches no cell, "
            f"but the lot has {quoted(near['own'][0])}. Correct the id, or remove the row if it is another cell."
        )


def _strays(rows: pl.DataFrame, cell_ids: pl.Series) -> pl.DataFrame:
    return rows.filter(~pl.col("cell_id").is_in(cell_ids.implode())).unique("cell_id", keep="first").sort("cell_id")


def _near_misses(strays: pl.DataFrame, cell_ids: pl.Series) -> pl.DataFrame:
    """Each stray beside the lot's `own` id that it resembles."""
    loose = _loose(pl.col("cell_id"))
    lot = cell_ids.to_frame().select(own="cell_id", key=loose)
    return strays.select("cell_id", "file", key=loose).join(lot, "key").sort("cell_id", "own")


def _loose(cell_id: pl.Expr) -> pl.Expr:
    """Without case, punctuation, leading zeros and a file's ending."""
    plain = cell_id.str.to_lowercase().str.replace(r"\.(csv|txt|xlsx?)$", "").str.replace_all(r"[\W_]", "")
    return plain.str.replace_all(r"(^|\D)0+(\d)", "$1$2")

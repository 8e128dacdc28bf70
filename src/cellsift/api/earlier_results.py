"""What a new result would take away from the earlier one in its folder, since an option is easily forgotten."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from cellsift.core.errors import OutputError
from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag
from cellsift.core.messages import Message
from cellsift.core.wording import count
from cellsift.grading.columns import CELLS
from cellsift.grading.routes import Route
from cellsift.io.formula_guard import with_formula_guard
from cellsift.io.provenance import EARLIER_MODEL_FILE, MODEL_FILE, SUMMARY, read_manifest, unedited
from cellsift.io.writing.protection import file_identity
from cellsift.packs.replacement import FAILED

Summary: TypeAlias = Mapping[str, Any]


def earlier_summary(folder: Path, command: str) -> dict[str, Any] | None:
    """The summary of the results in the folder, if this command wrote them."""
    earlier = read_manifest(folder / SUMMARY)
    return earlier if earlier and earlier.get("command") == command else None


def released_cells(table: Path, earlier: Summary, cells: pl.DataFrame, new: Summary, *, force: bool) -> list[Message]:
    """A warning of the cells that the earlier `table` has in quarantine, and the new `cells` have not.

    Raises
    ------
    OutputError
        Unless forced, if nothing in the new run speaks for such a cell: it has failed in a pack, or the file that
        may have flagged it was left out. A file that was corrected, or a limit that was changed, is the user's word.
    """
    with suppress(OSError, pl.exceptions.PolarsError, LookupError, TypeError):  # edited results may lack anything
        held = pl.scan_csv(table, infer_schema=False, glob=False).filter(route=Route.QUARANTINE).collect()
        if held.is_empty():
            return []
        free = cells.select("cell_id", "route").filter(pl.col("route") != Route.QUARANTINE)
        free = free.select(with_formula_guard(pl.col("cell_id")).alias("cell_id"))
        if (released := held.join(free, "cell_id", "semi", maintain_order="left")).is_empty():
            return []
        if not force:
            _refuse_failed(released, table.parent)
            _refuse_forgotten(released, earlier, cells, new, table.parent)
        cause = "{number:#cell was/cells were} in quarantine in the earlier results in {folder}, but not in these: "
        remedy = "If they are the same cells, make sure that they are safe before you use them"
        facts = {"number": released.height, "folder": table.parent, "cells": _with_reasons(released)}
        return [Message("quarantine-lifted", cause + "{cells:some}", remedy, **facts)]
    return []


def _with_reasons(cells: pl.DataFrame) -> pl.Series:
    return cells.select(pl.format("{} ({})", "cell_id", pl.col("reason").fill_null("no reason given"))).to_series()


def _refuse_failed(released: pl.DataFrame, folder: Path) -> None:
    if (failed := released.filter(pl.col("reason").str.starts_with(FAILED))).height:
        cause = "the plan in {folder} records that {cells:some} failed, and the new plan takes that back. "
        remedy = "To repair that plan further, give it as {@earlier}, with a new folder as {@output}. "
        remedy += "If the record is wrong, or of other cells, give {@force}"
        raise OutputError(
            "failed-cell-forgotten", cause + "Nothing was changed", remedy, folder=folder, cells=failed["cell_id"]
        )


def _refuse_forgotten(released: pl.DataFrame, earlier: Summary, cells: pl.DataFrame, new: Summary, at: Path) -> None:
    left_out = _files_only_in(earlier, new)
    if not left_out or len(left_out) == len(earlier["inputs"]):  # with no file in common, it is another lot
        return
    if _files_only_in(new, earlier) and _has_same_evidence(released, cells, new):
        return
    cause = "the results in {folder} have {cells:some} in quarantine, and the new ones have not. "
    cause += "They were made without {files:some}. Nothing was changed"
    remedy = "Give every {@intake} and other file again. If these are other cells, choose another {@output}. "
    remedy += "If they are safe, give {@force}"
    raise OutputError("flag-forgotten", cause, remedy, folder=at, cells=_with_reasons(released), files=left_out)


def _files_only_in(one: Summary, other: Summary) -> list[str]:
    """The inputs of one run that the other had neither by name nor by content."""
    names, checksums = ({entry[key] for entry in other["inputs"]} for key in ("file", "sha256"))
    return [entry["file"] for entry in one["inputs"] if entry["file"] not in names and entry["sha256"] not in checksums]


def _has_same_evidence(released: pl.DataFrame, cells: pl.DataFrame, new: Summary) -> bool:
    """Whether a new file may be a corrected copy: it has the same columns, or says in another what is damaged."""
    if all(name in cells.columns or name in CELLS or not released[name].count() for name in released.columns):
        return True
    others = (flag for flag in SAFETY_FLAGS if flag is not Flag.DAMAGED)
    only_damaged = "flags" in released.columns and released.filter(has_flag(*others)).is_empty()
    return only_damaged and bool(new["safety_checks"][Flag.DAMAGED]["checked"])


def model_to_keep(folder: Path, earlier: Summary, inputs: tuple[Path, ...]) -> Path | None:
    """The folder's model, which a result without one of its own would remove. An input stays where it is."""
    entries = [entry for entry in earlier["outputs"] if entry["file"] in (MODEL_FILE, EARLIER_MODEL_FILE)]
    models = [folder / name for name in sorted(unedited(folder, {"outputs": entries}), reverse=True)]
    return models[0] if models and set(map(file_identity, models)).isdisjoint(map(file_identity, inputs)) else None


def lost_from_screening(folder: Path, earlier: Summary, new: Summary, kept_model: Path | None) -> Iterator[Message]:
    """A warning if the earlier screening had references or a model that the new one lacks."""
    notes = []
    with suppress(LookupError, TypeError):
        if (before := earlier["counts"]["measured"]) > new["counts"]["measured"]:
            notes.append(f"had {count(before, 'measured cell')}, and these have {new['counts']['measured']:,}")
    if kept_model and kept_model.name == MODEL_FILE:
        notes.append(f"had a {MODEL_FILE}, which is kept as {EARLIER_MODEL_FILE}")
    if notes:
        cause = "The earlier results in {folder} {losses}"
        remedy = "If this is the same lot, screen it again with all its references"
        yield Message("results-lost", cause, remedy, folder=folder, losses="; they ".join(notes))

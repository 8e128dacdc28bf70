"""What needs attention: packs that hold a cell which is no longer fit."""

from collections.abc import Iterable, Iterator

import polars as pl

from cellsift.core.messages import Message
from cellsift.workspace.cells import cell_table
from cellsift.workspace.statuses import CellStatus
from cellsift.workspace.store import AMONG, Database, listed

UNFIT = "(cells.route != 'reuse' OR cells.status IN ('failed', 'recycled'))"
_COLUMNS = ("name", "route", "status", "reason", "pack", "pack_serial", "pack_status")
RECALLED = (pl.col("pack_status") == CellStatus.SHIPPED) & (pl.col("route") == "quarantine")


def unfit_cells(database: Database, cells: Iterable[int] | None = None) -> pl.DataFrame:
    """Those in live packs, of these cells or of all."""
    if cells is None:
        return cell_table(
            database, f"cells.status != 'in-stock' AND {UNFIT} AND packs.id ORDER BY packs.id", columns=_COLUMNS
        )
    return cell_table(
        database, f"cells.id {AMONG} AND {UNFIT} AND packs.id ORDER BY packs.id", listed(cells), columns=_COLUMNS
    )


def unfit_in_packs(database: Database, cells: Iterable[int] | None = None) -> Iterator[Message]:
    """A warning for each pack that holds such a cell."""
    for rows in unfit_cells(database, cells).partition_by("pack"):
        facts = {"serial": rows["pack_serial"][0], "status": rows["pack_status"][0], "cells": rows["name"]}
        if rows.filter(RECALLED).height:
            cause = "RECALL {serial}: it was shipped, and holds {cells:some}, now in quarantine or failed"
            facts["cells"] = rows.filter(RECALLED)["name"]
            yield Message("recall", cause, "Get the pack back, and replace that cell", **facts)
        else:
            cause = "{serial} is {status}, and holds {cells:some}, no longer fit for reuse"
            yield Message("unfit-cell-in-pack", cause, "Replace that cell before the pack goes further", **facts)

"""What a lot keeps of a screening: the model in use, and the curves for its cells' pages."""

import shutil
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.errors import NotFoundError
from cellsift.fast_tests.base import Curves, Plot
from cellsift.io.provenance import MODEL_FILE, sha256_of
from cellsift.results.staging import move
from cellsift.soh.model_file import load_model
from cellsift.stock.cells import cell_table
from cellsift.stock.lots import LotRow, lot_numbered, mark_changed
from cellsift.stock.sources import last_summary
from cellsift.stock.store import Database, Store
from cellsift.uploads.lot_files import keep

_PEERS = 40  # curves of other cells, drawn behind a cell's; our own choice: more only cover each other
_MOST_PLOTS = 4
_TITLES = ("title", "x_label", "y_label", "log_x")
_NO_CURVES = pl.DataFrame(schema={"cell_id": pl.String, "title": pl.String})
EARLIER_MODEL = "earlier.cellsift"  # in the folder of the lot that has chosen it


def earlier_sha256(store: Store, lot: LotRow) -> str | None:
    return sha256_of(store.of(lot.id, EARLIER_MODEL)) if lot.model_from else None


def model_in_use(database: Database, lot: LotRow) -> Path | None:
    """The model that the lot's last screening fitted, unless another was chosen since; or else the chosen one."""
    store = database.store
    fitted, chosen = store.of(lot.id, "results", MODEL_FILE), store.of(lot.id, EARLIER_MODEL)
    was_chosen = lot.is_stale and last_summary(database, lot.id).get("earlier_model")
    if fitted.is_file() and (not lot.is_stale or was_chosen == earlier_sha256(store, lot)):
        return fitted
    return chosen if lot.model_from and chosen.is_file() else None


def choose_model(database: Database, lot: int, of_lot: int | None) -> str | None:
    """Use that lot's model, or none, and give its name. A copy is kept, which later work on that lot leaves alone."""
    if of_lot is None:
        mark_changed(database, lot, model_from=None)
        return None
    if not (path := model_in_use(database, origin := lot_numbered(database, of_lot))):
        cause = "the lot {lot:quoted} has no model"
        raise NotFoundError("no-model", cause, "Screen it with measured capacities first", lot=origin.name)
    with database.store.aside() as folder:
        keep_model(database, lot, Path(shutil.copy(path, folder)), origin.name)
    return origin.name


def keep_model(database: Database, lot: int, upload: Path, name: str) -> None:
    load_model(upload)
    chosen, target = lot_numbered(database, lot), database.store.of(lot, EARLIER_MODEL)
    if not (chosen.model_from == name and target.is_file() and sha256_of(target) == sha256_of(upload)):
        mark_changed(database, lot, model_from=name)
        keep(upload, target, replace=True)


def save_curves(store: Store, lot: int, plots: Iterable[Plot]) -> None:
    curves = []
    for plot in (plot for plot in plots if isinstance(plot, Curves) and len(plot.cell_ids)):
        points = {"cell_id": plot.cell_ids, "x": np.broadcast_to(plot.x, plot.y.shape).copy(), "y": plot.y}
        titles = {name: pl.lit(getattr(plot, name)) for name in _TITLES}
        curves.append(pl.DataFrame(points).with_columns(pl.col("x", "y").arr.to_list(), **titles))
    store.of(lot, "view").mkdir(exist_ok=True)
    with store.aside() as folder:
        (pl.concat(curves) if curves else _NO_CURVES).write_parquet(folder / "new.parquet")
        move(folder / "new.parquet", store.of(lot, "view", "curves.parquet"))


@lru_cache(maxsize=4)
def _read(path: Path, changed_ns: int) -> pl.DataFrame:
    return pl.read_parquet(path.read_bytes())


def plots_of_cell(database: Database, lot: int, cell_id: str) -> list[dict[str, Any]]:
    """Each plot's titles, the cell's `own` curve, and a sample of those of its `lot`."""
    path = database.store.of(lot, "view", "curves.parquet")
    try:
        curves = _read(path, path.stat().st_mtime_ns)
    except (OSError, pl.exceptions.PolarsError):  # a lot that was added as results has none
        return []
    # The curves of flagged cells may be off any scale.
    odd, plots = cell_table(database, "cells.lot = ? AND flags NOT NULL", lot, columns=("cell_id",)), []
    for curve in curves.filter(cell_id=cell_id).head(_MOST_PLOTS).to_dicts():
        like = curves.filter(title=curve["title"])
        peers = like.join(odd, "cell_id", "anti", maintain_order="left")
        lines = pl.concat([peers.gather_every(1 + peers.height // _PEERS), like.filter(cell_id=cell_id)])
        points = lines.select(pl.col("x", "y").list.eval(pl.element().fill_nan(None).round_sig_figs(6))).to_dicts()
        plots.append({key: curve[key] for key in _TITLES} | {"lot": points[:-1], "own": points[-1]})
    return plots

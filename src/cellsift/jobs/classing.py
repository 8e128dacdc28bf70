"""Sort a lot's cells into classes, by capacity and resistance or by what their test suggests."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from cellsift import clustering
from cellsift.clustering.centres import nearest
from cellsift.grading import FEWEST_FOR_LOT, SAFETY_FLAGS, has_flag
from cellsift.protocols.base import Features
from cellsift.records import Array, Indices, floats
from cellsift.settings import Settings

_RESISTANCE_WEIGHT = 0.5  # a string's weakest capacity limits it outright; resistance matters less


def _size(cells: pl.DataFrame) -> str | None:
    """The column that tells most cells' capacity, if one does."""
    name = max(("capacity_ah", "soh_pct"), key=lambda name: cells[name].count())
    return name if cells[name].count() >= max(0.8 * cells["sign"].count(), 1) else None


def _points(health: Array, resistance_mohm: Array, typical: slice | np.ndarray) -> Array:
    """Both in units of their spread among the `typical` cells. A missing resistance counts as the usual one."""
    columns = [health]
    known = resistance_mohm > 0
    if known.mean() > 0.5 and np.ptp(resistance_mohm[known]) > 0:
        columns.append(np.log(np.where(known, resistance_mohm, np.median(resistance_mohm[known]))))
    points = np.column_stack(columns)
    spread = points[typical].std(axis=0)
    return np.asarray(
        (points - points[typical].mean(axis=0))
        / np.where(spread > 0, spread, 1)
        * [1, _RESISTANCE_WEIGHT][: len(columns)]
    )


def with_classes(
    cells: pl.DataFrame,
    features: Mapping[str, Features],
    stored_centres: Array | None,
    quantity: str,
    settings: Settings,
) -> pl.DataFrame:
    """Cells of different types never share a class. Nor do those known only by different tests."""
    class_id = np.zeros(cells.height, dtype=np.intp)
    size = _size(cells)
    columns = ("nominal_ah", "chemistry", "test", "capacity_ah", "soh_pct", "sign", "resistance_mohm")
    rows = cells.select(*columns, safe=~has_flag(*SAFETY_FLAGS)).with_row_index().drop_nulls(size or "sign")
    if stored_centres is not None and len(stored_centres) and cells.height < FEWEST_FOR_LOT and not settings.classes:
        rows = rows.drop_nulls(quantity)
        if rows.height:
            class_id[rows["index"].to_numpy()] = _by_centres(rows, stored_centres, quantity)
    elif (own := _own_points(cells, features, size, settings)) is not None:
        classed, points, method = own
        health = floats(cells, size or "sign")[classed]
        labels = clustering.classify(points, method, settings.classes, settings.seed)
        class_id[classed] = clustering.weakest_first(labels, health)
    elif rows.height:
        kinds = ["nominal_ah", "chemistry", *([] if size else ["test"])]
        for group in rows.sort(kinds, maintain_order=True).partition_by(kinds):
            class_id[group["index"].to_numpy()] = class_id.max() + _classes(group, size or "sign", settings)
        if size:
            classed = rows["index"].to_numpy()
            class_id[classed] = clustering.weakest_first(class_id[classed], floats(rows, size))
    return cells.with_columns(class_id=pl.Series(class_id, dtype=pl.Int64).replace(0, None))


def _own_points(
    cells: pl.DataFrame, features: Mapping[str, Features], size: str | None, settings: Settings
) -> tuple[Indices, Array, str] | None:
    """The cells, points and method of a test that sorts cells in a way of its own, where that way applies."""
    own = max(features.values(), key=lambda own: own.table["cell_id"].n_unique(), default=None)
    if own is None or own.class_points is None or own.table["cell_id"].n_unique() < cells["test"].count():
        return None
    method = settings.clustering or own.clustering or (None if size else "kmeans")
    if method is None or cells.select("nominal_ah", "chemistry").n_unique() > 1:
        return None
    rows = np.flatnonzero(np.isfinite(own.class_points).all(axis=1))
    classed, first = np.unique(
        cells["cell_id"].search_sorted(own.table["cell_id"].gather(rows)).to_numpy(), return_index=True
    )
    return (classed.astype(np.intp), own.class_points[rows[first]], method) if len(rows) else None


def _classes(group: pl.DataFrame, health_name: str, settings: Settings) -> Indices:
    health, safe = floats(group, health_name), group["safe"].to_numpy()
    # One quarantined oddity would take a class to itself and squeeze the others, so it only joins the nearest.
    shaping = safe if safe.sum() >= max(settings.classes or 0, FEWEST_FOR_LOT) else np.ones(len(safe), dtype=bool)
    points = _points(health, floats(group, "resistance_mohm"), shaping)
    found = clustering.classify(points[shaping], settings.clustering or "kmeans", settings.classes, settings.seed)
    labels = np.empty(len(points), dtype=np.intp)
    labels[shaping] = found
    if not shaping.all():
        distinct = np.unique(found)
        labels[~shaping] = distinct[
            nearest(points[~shaping], np.array([points[shaping][found == k].mean(axis=0) for k in distinct]))
        ]
    return clustering.weakest_first(labels, health)


def centres_of(cells: pl.DataFrame, quantity: str) -> Array:
    """Each class's mean `quantity` and resistance, for a model to remember."""
    means = (
        cells.drop_nulls(["class_id", quantity])
        .group_by("class_id")
        .agg(pl.col(quantity, "resistance_mohm").median())
        .sort("class_id")
    )
    return np.column_stack((floats(means, quantity), floats(means, "resistance_mohm")))


def _by_centres(rows: pl.DataFrame, centres: Array, quantity: str) -> Indices:
    health = np.concatenate((centres[:, 0], floats(rows, quantity)))
    points = _points(health, np.concatenate((centres[:, 1], floats(rows, "resistance_mohm"))), slice(len(centres)))
    return nearest(points[len(centres) :], points[: len(centres)]) + 1

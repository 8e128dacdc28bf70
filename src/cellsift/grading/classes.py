"""Sort a lot's cells into classes, by capacity and resistance or by what their test suggests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats
from cellsift.core.flags import SAFETY_FLAGS, has_flag, joined_flags
from cellsift.core.settings import Settings
from cellsift.fast_tests.base import Features
from cellsift.grading import clustering
from cellsift.grading.clustering import Classes
from cellsift.grading.clustering.centres import nearest
from cellsift.safety.checks import FEWEST_FOR_LOT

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
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The cells with `class_id`, and how the classes were found."""
    class_id, stray = np.zeros(cells.height, dtype=np.intp), np.zeros(cells.height, dtype=bool)
    size = _size(cells)
    how: dict[str, Any] = {"method": settings.clustering or "kmeans", "silhouettes": {}, "agreement_pct": {}}
    columns = ("nominal_ah", "chemistry", "test", "capacity_ah", "soh_pct", "sign", "resistance_mohm")
    rows = cells.select(*columns, safe=~has_flag(*SAFETY_FLAGS)).with_row_index().drop_nulls(size or "sign")
    if stored_centres is not None and len(stored_centres) and cells.height < FEWEST_FOR_LOT and not settings.classes:
        how["method"] = "stored"
        if (rows := rows.drop_nulls(quantity)).height:
            class_id[rows["index"].to_numpy()] = _by_centres(rows, stored_centres, quantity)
    elif own := _sorting_test(cells, features, size, settings):
        how["method"] = settings.clustering or own.clustering or "kmeans"
        classed, found, how["agreement_pct"] = _by_own_points(cells, own, how["method"], settings)
        class_id[classed] = clustering.weakest_first(found.labels, floats(cells, size or "sign")[classed])
        stray[classed], how["silhouettes"] = found.from_small_class, found.silhouettes
    elif rows.height:
        # Cells of different types never share a class. Nor do those known only by different tests.
        kinds = ["nominal_ah", "chemistry", *([] if size else ["test"])]
        for group in rows.sort(kinds, maintain_order=True).partition_by(kinds):
            classed, found = group["index"].to_numpy(), _by_health(group, size or "sign", settings)
            class_id[classed] = class_id.max() + found.labels
            stray[classed], how["silhouettes"] = found.from_small_class, found.silhouettes
        if size:
            classed = rows["index"].to_numpy()
            class_id[classed] = clustering.weakest_first(class_id[classed], floats(rows, size))
    how["silhouettes"] = {str(number): round(score, 4) for number, score in how["silhouettes"].items()}
    if stray.any():
        cells = cells.with_columns(joined_flags({"small-class": pl.lit(pl.Series(stray))}, [pl.col("flags")]))
    return cells.with_columns(class_id=pl.Series(class_id, dtype=pl.Int64).replace(0, None)), how


def _sorting_test(
    cells: pl.DataFrame, features: Mapping[str, Features], size: str | None, settings: Settings
) -> Features | None:
    """The test that sorts the lot in a way of its own, if one does and that way applies."""
    if cells.select("nominal_ah", "chemistry").n_unique() > 1:
        return None
    for own in sorted(features.values(), key=lambda own: own.clustering is None):
        covers = (
            own.class_points is not None
            and np.isfinite(own.class_points).any()
            and own.table["cell_id"].n_unique() == cells["test"].count()
        )
        if covers and (settings.clustering or own.clustering or size is None):
            return own
    return None


def _by_own_points(
    cells: pl.DataFrame, own: Features, method: str, settings: Settings
) -> tuple[Indices, Classes, dict[str, float]]:
    """The cells that have points, their classes, and how many keep their class under the test's other choices."""
    assert own.class_points is not None
    rows = np.flatnonzero(np.isfinite(own.class_points).all(axis=1))
    classed, first = np.unique(
        cells["cell_id"].search_sorted(own.table["cell_id"].gather(rows)).to_numpy(), return_index=True
    )
    found, *others = (
        clustering.classify(points[rows[first]], method, settings.classes, settings.seed)
        for points in (own.class_points, *own.other_class_points.values())
    )
    kept_pct = [round(100 * clustering.agreement(found.labels, other.labels), 1) for other in others]
    return classed.astype(np.intp), found, dict(zip(own.other_class_points, kept_pct, strict=True))


def _by_health(group: pl.DataFrame, health_name: str, settings: Settings) -> Classes:
    health, safe = floats(group, health_name), group["safe"].to_numpy()
    # One quarantined oddity would take a class to itself and squeeze the others, so it only joins the nearest.
    shaping = safe if safe.sum() >= max(settings.classes or 0, FEWEST_FOR_LOT) else np.ones(len(safe), dtype=bool)
    points = _points(health, floats(group, "resistance_mohm"), shaping)
    found = clustering.classify(points[shaping], settings.clustering or "kmeans", settings.classes, settings.seed)
    labels, stray = np.empty(len(points), dtype=np.intp), np.zeros(len(points), dtype=bool)
    labels[shaping], stray[shaping] = found.labels, found.from_small_class
    if not shaping.all():
        distinct = np.unique(found.labels)
        means = np.array([points[shaping][found.labels == k].mean(axis=0) for k in distinct])
        labels[~shaping] = distinct[nearest(points[~shaping], means)]
    return Classes(clustering.weakest_first(labels, health), stray, found.silhouettes)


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

"""How well estimates matched the measured values of cells that the fit had not seen."""

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.soh.conformal import FEWEST_FOR_INTERVAL


def beats(error_pct: float, mean_only_pct: float) -> bool:
    """A model that keeps four fifths of the mean's error has learnt little."""
    return error_pct <= 0.8 * mean_only_pct


def accuracy(left_out: pl.DataFrame, quantity: str) -> dict[str, float | int | None]:
    """From `measured`, `estimate`, `low`, `high`, `physical_cell` and `fold`. Errors in percent are relative."""
    cells = left_out.drop_nulls("estimate")
    measured, error = floats(cells, "measured"), floats(cells, "estimate") - floats(cells, "measured")
    # The yardstick: no test at all, only the mean of the other folds' references.
    others = (pl.col("measured").sum() - pl.col("measured").sum().over("fold")) / (pl.len() - pl.len().over("fold"))
    mean = cells.select(others).to_series().to_numpy()
    bounded = cells.drop_nulls("low")
    inside = (bounded["low"] <= bounded["measured"]) & (bounded["measured"] <= bounded["high"])
    in_points = quantity == "soh_pct"
    figures = {
        "mape_pct": 100 * np.mean(np.abs(error) / measured),
        "max_error_pct": 100 * np.max(np.abs(error) / measured),
        "rmse_soh_points": np.sqrt(np.mean(error**2)) if in_points else None,
        "coverage_pct": 100 * inside.to_numpy().mean() if bounded.height else None,
        "half_width_soh_points": np.mean(floats(bounded, "high") - floats(bounded, "low")) / 2
        if bounded.height and in_points
        else None,
        "mean_only_mape_pct": 100 * np.mean(np.abs(mean - measured) / measured),
    }
    rounded = {
        name: None if value is None or np.isnan(value) else round(float(value), 3) for name, value in figures.items()
    }
    return {**rounded, "cells": cells.height, "physical_cells": cells["physical_cell"].n_unique()}


def mismatched() -> pl.Expr:
    """Among left-out cells, those whose measured value is too far off their estimate to be an error of the model."""
    off = (pl.col("measured") / pl.col("estimate")).log().abs()
    # Seven times the median error is nearly five standard deviations. A wrong value also pulls its neighbours'
    # estimates off, but less far. Beyond the others' range errors are larger anyway.
    limit = pl.max_horizontal(7 * off.median(), 0.6 * off.filter(~pl.col("unfamiliar")).max(), 0.15)
    return (off > limit).and_(~pl.col("unfamiliar"), pl.len() >= FEWEST_FOR_INTERVAL).alias("mismatched")

"""How well estimates matched the measured values of cells that the fit had not seen."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats

USEFUL_ERROR_RATIO = 0.8  # our own choice: a model that keeps more of the error of guessing the mean has learnt little


def mape_pct(estimates: Array | float, measured: Array) -> float:
    """Mean absolute percentage error.

    Parameters
    ----------
    estimates, measured
        SOH [%] or capacity [Ah].

    Returns
    -------
    float
        The mean error, relative to each measured value [%].

    References
    ----------
    Tao et al. (2024), eq. 4.
    """
    return 100 * float(np.mean(np.abs(estimates - measured) / measured))


def rmse(estimates: Array, measured: Array) -> float:
    """Root mean square error, in the unit of the values."""
    return float(np.sqrt(np.mean((estimates - measured) ** 2)))


def mean_of_other_folds(measured: Array, fold: Indices) -> Array:
    """The baseline estimate of each row, which uses no test at all."""
    others = len(fold) - np.bincount(fold)[fold]
    return np.asarray((measured.sum() - np.bincount(fold, measured)[fold]) / np.where(others, others, np.nan))


def beats(error_pct: float, mean_only_pct: float) -> bool:
    """Whether an error is clearly below that of guessing the references' mean."""
    return error_pct <= USEFUL_ERROR_RATIO * mean_only_pct


def accuracy(left_out: pl.DataFrame, quantity: str) -> dict[str, float | int | None]:
    """The validation figures of `summary.json`, from the result of `estimating.left_out`."""
    cells, in_soh = left_out.drop_nulls("estimate"), quantity == "soh_pct"
    measured, estimates, bounded = floats(cells, "measured"), floats(cells, "estimate"), cells.drop_nulls("low")
    inside = bounded["measured"].is_between(bounded["low"], bounded["high"]).to_numpy()
    widths = floats(bounded, "high") - floats(bounded, "low")
    figures = {
        "mape_pct": mape_pct(estimates, measured),
        "max_error_pct": 100 * np.max(np.abs(estimates - measured) / measured),
        "rmse_soh_points": rmse(estimates, measured) if in_soh else np.nan,
        "coverage_pct": 100 * inside.mean() if bounded.height else np.nan,
        "half_width_soh_points": widths.mean() / 2 if bounded.height and in_soh else np.nan,
        "mean_only_mape_pct": mape_pct(mean_of_other_folds(measured, cells["fold"].to_numpy()), measured),
    }
    rounded = {name: None if np.isnan(value) else round(float(value), 3) for name, value in figures.items()}
    return {**rounded, "cells": cells.height, "physical_cells": cells["physical_cell"].n_unique()}

"""How well estimates match the measured cells that the fit had not seen, and which capacities they contradict.

A wrong capacity also pulls its neighbours' estimates off. So the worst suspects are left out first, and each is judged
only by a fit that has seen none of them. A lot without a suspect is fitted once.
"""

from collections.abc import Callable, Collection

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats
from cellsift.lot.opening import Lot
from cellsift.soh.estimating import estimate_cells, left_out
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.model import Model

USEFUL_ERROR_RATIO = 0.8  # our own choice: a model that keeps more of the error of guessing the mean has learnt little

# All our own choices, tried with benchmarks/faults.py. Errors are logarithms of measured over estimated.
MIN_ERROR = 0.15  # true references are off by nearly this much, and without them the intervals would be too narrow
UNFAMILIAR_ERRORS = (-0.27, 0.18)  # an odd cell's estimate errs further, and mostly too high
SLIP_FACTOR = 5  # a capacity so far from its estimate has a slipped decimal, though the estimate errs twofold
SUSPECT_MEDIANS = 3.5  # of the references' errors, which the wrong value itself has raised
ALWAYS_SUSPECT = 0.16  # two wrong values can spoil every estimate, and then the median says nothing
CONTRADICTION_RMS = 4  # of the other references' errors
SHARE_OF_WORST = 0.8  # suspects that are nearly as far off as the worst are left out with it
MAX_SUSPECT_SHARE = 0.4  # of the references, but always one swapped pair: with more, the model is at fault
FEWEST_UNSEEN_BAD = 3  # slips of the pen go both ways
MAX_ROUNDS = 4  # bounds the time

_ERROR = (pl.col("measured") / pl.col("estimate")).log()
IS_SLIP = _ERROR.abs() > np.log(SLIP_FACTOR)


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


def fit_without_contradicted(lot: Lot, fit: Callable[[Collection[str]], Model | None]) -> tuple[Model | None, set[str]]:
    """The model, and the ids of the references that it was fitted without. `fit` is given the ids to leave out."""
    if (first := fit(())) is None:
        return None, set()
    model, suspects, errors = first, set[str](), _errors(first, lot)
    checked = errors.filter("in_lot").height
    for _ in range(MAX_ROUNDS):
        worst = _worst(errors).head(max(2, int(MAX_SUSPECT_SHARE * checked)) - len(suspects))
        if worst.is_empty() or (refitted := fit(suspects | set(worst))) is None:
            break
        model, suspects, errors = refitted, suspects | set(worst), _errors(refitted, lot)
    while suspects:  # the cleared ones go back into the fit, which then judges the rest again
        wrong = _contradicted(model, lot, suspects, errors)
        # If half of a lot's references are off to one side, the lot differs from a stored model's, and must be learnt.
        one_way = max(wrong.filter(_ERROR > 0).height, wrong.filter(_ERROR < 0).height)
        # Several that are all too low are bad cells which the test misses. The intervals must not be blind to more.
        unseen_bad = wrong.height >= FEWEST_UNSEEN_BAD and wrong.filter(_ERROR > 0).is_empty()
        if wrong.is_empty() or one_way >= max(2, checked / 2) or unseen_bad:
            break
        if wrong.height == len(suspects):
            return model, suspects
        suspects = set(wrong["cell_id"])
        model = fit(suspects) or first
        errors = _errors(model, lot)
    return first, set()


def _errors(model: Model, lot: Lot) -> pl.DataFrame:
    """The references' left-out estimates. Those of a stored model's earlier lots are not `in_lot`."""
    given = lot.cells.select("cell_id", "confirmed", measured=model.quantity, in_lot=True).drop_nulls("measured")
    errors = left_out(model, tuple(lot.features)).filter(pl.col("estimate") > 0)
    return errors.join(given, ["cell_id", "measured"], "left", maintain_order="left")


def _beyond_any_model(errors: pl.DataFrame) -> pl.Expr:
    """Whether an error is too large to be the model's. With few references, every cell is as good as unfamiliar."""
    odd = pl.col("unfamiliar") | (errors["physical_cell"].n_unique() < FEWEST_FOR_INTERVAL - 1)
    return pl.when(odd).then(~_ERROR.is_between(*UNFAMILIAR_ERRORS)).otherwise(_ERROR.abs() > MIN_ERROR)


def _worst(errors: pl.DataFrame) -> pl.Series:
    """The ids of the unconfirmed references that are furthest off, if they are suspect at all; the worst first."""
    size = _ERROR.abs()
    far = _beyond_any_model(errors) & (size > pl.min_horizontal(SUSPECT_MEDIANS * size.median(), ALWAYS_SUSPECT))
    suspects = errors.filter(far, "in_lot", ~pl.col("confirmed"))
    return suspects.filter(size >= SHARE_OF_WORST * size.max()).sort(-size, "cell_id")["cell_id"]


def _contradicted(model: Model, lot: Lot, suspects: set[str], errors: pl.DataFrame) -> pl.DataFrame:
    """The suspects that are far off, by a model that has not seen them and by its `errors` on the other references."""
    squared = _ERROR.pow(2)
    rms = errors.select(pl.max_horizontal(squared.mean(), squared.filter("in_lot").mean()).sqrt()).item()
    cells = estimate_cells(model, lot.features, lot.cells).hstack(lot.cells.select("cell_id", measured=model.quantity))
    # The interval of an unfamiliar cell, or from few references, may hold any capacity. Then the error's size counts.
    outside = pl.col("unfamiliar") | IS_SLIP | ~pl.col("measured").is_between("low", "high").fill_null(False)
    far = _beyond_any_model(errors) & (_ERROR.abs() > CONTRADICTION_RMS * rms)
    return cells.filter(pl.col("cell_id").is_in(suspects), far, outside)

"""Fit and apply `auto` to a matrix that comes from no lot. Each row stands for a cell with one sound test."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.fast_tests.base import Features
from cellsift.parallel.runner import LocalRunner
from cellsift.soh.estimating import estimate_cells
from cellsift.soh.fitting import fit_model, with_submodels_for
from cellsift.soh.model import Model, References, TrainingSet
from cellsift.soh.training_set import assign_folds

_NAME = "matrix"  # of the one kind of test, and of its one feature set
_RUNNER = LocalRunner(1)  # the caller may be one of many workers already


def fit_rows(x: Array, target: Array, physical_cells: Sequence[str], seed: int) -> Model | None:
    """A calibrated model; None if too few physical cells have features."""
    rows = np.arange(len(x))
    references = References(
        cell_id=tuple(f"{row:012d}" for row in rows),
        physical_cell=tuple(physical_cells),
        value=target,
        nominal_ah=np.full(len(x), np.nan),
        chemistry=("",) * len(x),
        fold=assign_folds(np.unique(physical_cells, return_inverse=True)[1], len(x)),
        lot=np.zeros_like(rows),
    )
    training_sets = {_NAME: TrainingSet(1, {}, rows, {_NAME: x}, {})}
    return fit_model(Model("soh_pct", "auto", seed, references, training_sets), {}, _RUNNER)


def estimate_rows(model: Model, x: Array) -> pl.DataFrame:
    """What `estimate_cells` gives, for each row."""
    cells, sound = pl.DataFrame({"cell_id": np.arange(len(x))}), np.ones(len(x), dtype=bool)
    unknown = np.full(len(x), np.nan)
    features = {_NAME: Features(cells, {_NAME: x}, (), unknown, usable=sound, nonconforming=~sound, duration_s=unknown)}
    return estimate_cells(with_submodels_for(model, features, _RUNNER), features, cells)

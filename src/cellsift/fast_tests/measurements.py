"""Make, read and compare the columns of a fast test's measurements."""

import numpy as np

from cellsift.core.arrays import Array, Columns, Mask
from cellsift.core.large_tables import is_large_and_constant
from cellsift.fast_tests.base import Measurements


def single_row(**values: str | float | Array | None) -> Columns:
    """The columns of one test, from texts, numbers and curves. None becomes NaN."""
    return {name: np.array([value], object if isinstance(value, str) else float) for name, value in values.items()}


def matrix(measurements: Measurements, name: str) -> Array:
    """A column of curves as a matrix, with one row for each test."""
    if is_large_and_constant(measurements, name):
        first = matrix(measurements.head(1), name)
        return np.broadcast_to(first, (measurements.height, *first.shape[1:]))
    return np.asarray(measurements[name].to_numpy(), dtype=np.float64)


def finite_median(values: Array) -> float | None:
    """The median of the finite values. None if there are none, since a recipe cannot hold NaN."""
    return float(np.median(finite)) if len(finite := values[np.isfinite(values)]) else None


def differs(values: Array, expected: float | None, tolerance: float) -> Mask:
    """Where a value is off `expected` by more than the fraction `tolerance`. False where either is unknown."""
    return np.zeros(len(values), bool) if expected is None else np.abs(values - expected) > tolerance * abs(expected)

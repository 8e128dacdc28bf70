"""NumPy's array types, and the way between a frame's empty fields and NaN."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
# A few rows, before a frame is made of them. An array of objects holds text; one of two dimensions, a curve a row.
Columns: TypeAlias = Mapping[str, np.ndarray | pl.Series]


def floats(frame: pl.DataFrame, name: str) -> Array:
    """A column as floats, with NaN where it is empty or absent."""
    if name not in frame.columns:
        return np.full(frame.height, np.nan)
    return np.asarray(frame[name].to_numpy(), dtype=np.float64)


def nullable(name: str, values: Array) -> pl.Series:
    """The values as a column, in which NaN has become an empty field."""
    return pl.Series(name, values, dtype=pl.Float64, nan_to_null=True)


def thinned(values: Array, rows: int = 200) -> Array:
    """Evenly spaced rows, at least so many if there are. The default is our own choice: enough for a median."""
    return values[:: max(1, len(values) // rows)]

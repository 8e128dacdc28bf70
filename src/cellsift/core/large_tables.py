"""Ways to keep a lot of a million cells within the memory of an ordinary computer. None changes a value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import NDArray

SLICE_ROWS = 20_000  # our own choice: copies of so many rows are small, and a smaller table is not worth any effort


def by_slices(function: Callable[..., NDArray[Any]], *arrays: NDArray[Any]) -> NDArray[Any]:
    """`function(*arrays)`, where each row of the result depends on only that row of the arrays."""

    def of_slice(start: int) -> NDArray[Any]:
        return function(*(np.ascontiguousarray(array[start : start + SLICE_ROWS]) for array in arrays))

    first, rows = of_slice(0), len(arrays[0])
    result = np.empty((rows, *first.shape[1:]), first.dtype)
    result[:SLICE_ROWS] = first
    for start in range(SLICE_ROWS, rows, SLICE_ROWS):
        result[start : start + SLICE_ROWS] = of_slice(start)
    return result


class Rows(Protocol):
    """A matrix, as far as it is read by rows or whole."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice, /) -> NDArray[np.float64]: ...
    def __array__(self) -> NDArray[np.float64]: ...


@dataclass(frozen=True, eq=False)
class Derived:
    """The result of `by_slices`, which takes no room, since its rows are worked out whenever they are read."""

    function: Callable[..., NDArray[np.float64]]
    arrays: tuple[NDArray[Any], ...]

    def __len__(self) -> int:
        return len(self.arrays[0])

    def __getitem__(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice) -> NDArray[np.float64]:
        return by_slices(self.function, *(array[rows] for array in self.arrays))

    def __array__(self, dtype: None = None, copy: None = None) -> NDArray[np.float64]:
        return self[:]


def compacted(table: pl.DataFrame) -> pl.DataFrame:
    """The same table, in which polars stores a column of equal values as one value."""
    constant = [pl.first(name) for name in table.columns if is_large_and_constant(table, name)]
    return table.with_columns(constant) if constant else table


def is_large_and_constant(table: pl.DataFrame, name: str) -> bool:
    """Whether the table has more than `SLICE_ROWS` rows, and the same value in each of them in this column."""
    if table.height <= SLICE_ROWS:
        return False
    alike = pl.col(name).eq_missing(pl.col(name).first()).all()
    return all(rows.select(alike).item() for rows in (table.head(100), table))  # most show at once that they vary


def sorted_by(table: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """The table in a stable order, with empty fields last. It is not copied if it is in that order already."""
    order = table.select(pl.arg_sort_by(columns, nulls_last=True, maintain_order=True)).to_series()
    return table if order.is_sorted() else table[order]

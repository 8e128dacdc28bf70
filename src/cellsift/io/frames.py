"""Take a polars or pandas frame as input. pandas is never imported: who has such a frame has it already."""

from typing import Any, Protocol, TypeAlias

import polars as pl


class PandasFrame(Protocol):
    """What sets a pandas DataFrame apart, for type checkers."""

    @property
    def columns(self) -> Any: ...

    @property
    def iloc(self) -> Any: ...


Frame: TypeAlias = pl.DataFrame | pl.LazyFrame | PandasFrame


def as_polars(value: Any) -> pl.DataFrame | None:
    """The value as a polars frame, if it is a frame. A pandas index is a column, unless it only counts the rows."""
    if isinstance(value, pl.DataFrame | pl.LazyFrame):
        return value.lazy().collect()
    if not (hasattr(value, "iloc") and hasattr(value, "columns")):
        return None
    # polars' own conversion needs pyarrow for text, and refuses a column that mixes text and numbers.
    series: dict[str, pl.Series] = {}
    for label, column in [*_index_columns(value), *value.items()]:
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        while name in series:
            name += " "  # headers are read without their spaces, so the reader meets the name twice, as in a file
        series[name] = _series(column)
    return pl.DataFrame(series)


def _index_columns(frame: Any) -> list[tuple[Any, Any]]:
    """The levels of the index, with their names. An unnamed one of text holds the ids."""
    unnamed = frame.index.names == [None]
    if unnamed and frame.index.dtype.kind in "iu":
        return []
    is_id = unnamed and frame.index.dtype.kind == "O" and "cell_id" not in frame.columns
    index = frame.index.to_frame(index=False, name="cell_id") if is_id else frame.index.to_frame(index=False)
    return [(name, column) for name, column in index.items() if name not in frame.columns]


def _series(column: Any) -> pl.Series:
    values = column.to_numpy()
    if values.dtype != object:
        return pl.Series(values, nan_to_null=True)
    present = zip(values, column.notna(), strict=True)
    return pl.Series([str(value) if is_there else None for value, is_there in present], dtype=pl.String)

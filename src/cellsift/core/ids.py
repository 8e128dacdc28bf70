"""The order in which people count ids."""

import polars as pl

_DIGITS = 24  # our own choice: no number within an id is longer


def natural_order(column: str) -> pl.Expr:
    """A key that sorts cell 9 before cell 10."""
    padded = pl.col(column).str.replace_all(r"\d+", "0" * _DIGITS + "$0")
    return padded.str.replace_all(rf"0*(\d{{{_DIGITS}}})", "$1")

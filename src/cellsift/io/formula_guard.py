"""The `'` before any text in a CSV file that a spreadsheet would run as a formula: putting it on, and taking it off.

Text that starts with such a `'` already gets a second one, so that reading it back gives the original.
"""

import re

import polars as pl

_FORMULA = r"('*[=+\-@\t\r])"


def with_formula_guard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^{_FORMULA}", "'$1")


def without_formula_guard(text: pl.Series) -> pl.Series:
    return text.str.replace(f"^'{_FORMULA}", "$1")


def header_without_guard(header: str) -> str:
    return re.sub(f"^'{_FORMULA}", r"\1", header)

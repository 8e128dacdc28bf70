"""How a result shows in a notebook: its headline, its warnings and the start of its main table."""

from collections.abc import Sequence
from html import escape

import polars as pl

MAX_WARNINGS = 10  # our own choice: the result's `warnings` has the rest


def notebook_view(headline: str, warnings: Sequence[str], table: pl.DataFrame) -> str:
    """HTML without scripts, in which users' text is escaped."""
    items = "".join(f"<li>{escape(text)}</li>" for text in warnings[:MAX_WARNINGS])
    return f"<div><p><strong>{escape(headline)}</strong></p><ul>{items}</ul>{table._repr_html_()}</div>"

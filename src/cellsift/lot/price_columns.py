"""Which column holds what was paid for each cell."""

import re
from collections.abc import Iterable

import polars as pl

from cellsift.safety.cell_rows import CellRows

_PRICE = re.compile(r"prices?|costs?|paid|(ein)?(kaufs?)?preis|prix|precio|prezzo|prijs|价格|单价|进价")
# With any other word, such as selling, shipping, total or kWh, the column is not the price paid for one cell.
_HARMLESS = re.compile(r"purchased?|purchasing|buy|buying|acquisition|unit|cell|module|item|piece|each|per|in|net|of")
DOLLARS = r"(?i)us\$|usd|dollars?|\$"
OTHER_CURRENCIES = r"(?i)[€£¥₹元]|euros?|eur|gbp|chf|cny|rmb|jpy|inr|aud|cad|nzd|sek|nok|dkk|pln|czk|zar|brl|kr|zł"


def price_headers(headers: Iterable[str]) -> tuple[list[str], list[str]]:
    """The headers that name any price, and those of them that name the price paid for one cell."""
    alike = [name for name in headers if any(map(_PRICE.fullmatch, _words(name)))]
    return alike, [name for name in alike if all(_PRICE.fullmatch(w) or _HARMLESS.fullmatch(w) for w in _words(name))]


def price_column(rows: CellRows) -> str | None:
    """The column that `economics` will take its prices from."""
    _, fitting = price_headers(name for name in rows.frame.columns if rows.frame[name].count())
    return fitting[0] if len(fitting) == 1 else None


def holds_only_amounts(fields: pl.Series) -> bool:
    """Whether no field has more than a number and a currency."""
    rest = fields.cast(pl.String).str.replace_all(f"{OTHER_CURRENCIES}|{DOLLARS}", "")
    return not rest.str.contains(r"[^\d\s.,'-]").any()


def _words(header: str) -> list[str]:
    """The words of a header, without its currency."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())
    return [word for word in words if not re.fullmatch(OTHER_CURRENCIES, word) and not re.fullmatch(DOLLARS, word)]

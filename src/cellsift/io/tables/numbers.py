"""Numbers as people and testers write them: either decimal mark, grouped digits, a unit in the field."""

from collections.abc import Iterable

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.wording import quoted
from cellsift.io.tables.headers import Units, unit_key

_BLANK = r"(?i)^(|-+|—|\?|n/?a|n\.a\.|#n/a|nan|null|none|nil|tbd)$"
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?$"


def tidy(text: pl.Series) -> pl.Series:
    """Without padding and full-width forms; null where the field says that it is empty."""
    text = text.str.normalize("NFKC").str.strip_chars(" \t\n\"'\x00\u200b\ufeff")
    return text.set(text.str.contains(_BLANK).fill_null(False), None)


def _bare(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The number's own characters, and any unit behind them."""
    text = tidy(text).str.replace_all("[−–]", "-").str.replace_all(r"(\d)[ '’](\d{3})", "$1$2")
    text = text.str.replace(r"^\((.*)\)$|^([\d.,]+)-$", "-$1$2")
    parts = text.str.extract_groups(r"^([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*([^\d\s:/-]\D*)?$")
    return parts.struct.field("1"), parts.struct.field("2")


def decimal_mark(columns: Iterable[pl.Series]) -> str | None:
    """The mark that these columns prove to be the decimal one; None if they prove none, or both."""
    proven = {mark for column in columns for mark in _proven(_bare(column.head(5000))[0])}
    return proven.pop() if len(proven) == 1 else None


def _proven(number: pl.Series) -> set[str]:
    marks = set()
    for mark, other in (".,", ",."):
        grouping = number.str.contains(_GROUPED.format(mark=mark, other=other))
        if (number.str.contains(rf"\{mark}\d*([eE].*)?$") & ~grouping).any():
            marks.add(mark)
    return marks


def to_floats(
    text: pl.Series, header: str, *, decimal: str | None, fallback: str | None, units: Units, factor: float
) -> tuple[pl.Series, bool]:
    """Floats in the role's unit, null where a field is no number; and whether the decimal mark was a comma.

    The mark is `decimal` if the user set it, else what the column itself proves, else `fallback`.
    """
    if decimal != "," and fallback != ",":
        quick = text.cast(pl.Float64, strict=False)
        if quick.null_count() == text.null_count():
            return scaled(quick, factor), False
    number, unit = _bare(text)
    proven = _proven(number)
    mark = decimal or (next(iter(proven)) if len(proven) == 1 else fallback)
    if len(proven) == 2 and not decimal:  # typed by hand, now one way and now the other
        number, mark = number.str.replace(r"^([-+]?\d*),(\d+)$", "$1.$2"), "."
    if mark is None and (commas := number.filter(number.str.contains(",", literal=True))).len():
        if factor < 1:
            raise InputError(
                f"{quoted(commas[0])} under {quoted(header)} may have a decimal comma or a thousands separator. "
                'Set decimal = "," or "." under [read] with --config.'
            )
        mark = ","  # no cell has thousands of volts, amperes or ampere-hours
    mark = mark or "."
    other = "." if mark == "," else ","
    grouped = number.str.contains(_GROUPED.format(mark=other, other=mark)).fill_null(False)
    if factor >= 1 and not decimal and not proven and other == ".":
        grouped = grouped & number.str.contains(r"\..*[.,]")  # a lone point in 3.812 V is a decimal one
    number = number.str.replace_all(other, "", literal=True).zip_with(grouped, number)
    values = number.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False)
    factors = {spelling: units.get(unit_key(spelling)) for spelling in unit.drop_nulls().unique().head(200)}
    result = scaled(values, factor)
    if factors:
        own = unit.replace_strict(factors, default=None, return_dtype=pl.Float64) * (-1 if factor < 0 else 1)
        result = (values * own).zip_with(unit.is_not_null(), result)
    return result, mark == ","


def scaled(values: pl.Series, factor: float) -> pl.Series:
    """Dividing by 1000 gives the float that the same digits would in the larger unit; multiplying by 0.001 does not."""
    if factor == 1:
        return values
    if abs(factor) >= 1:
        return values * factor
    return pl.Series(values.name, values.to_numpy() / round(1 / factor), nan_to_null=True)

"""Numbers as people and testers write them: either decimal mark, grouped digits, a unit in the field."""

import re
from collections.abc import Iterable

import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.tables.headers import Units, unit_key

_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,:]*(?:[eE][-+]?\d+)?\s*")
_BLANK = r"(?i)^(|-+|—|\?|n/?a|n\.a\.|#n/a|nan|null|none|nil|tbd)$"
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?$"  # `mark` separates the thousands
_SAMPLE_ROWS = 5000  # our own choice: enough to show the decimal mark
ALIKE_RATIO = 5  # our own choice: a value within this factor of the rest of its column agrees with it
_MAX_UNITS = 200  # our own choice: a column with more spellings of units is free text


def is_number(text: str) -> bool:
    """Whether a field is a number or a time of day, with either decimal mark."""
    return _NUMBER.fullmatch(text) is not None


def is_quantity(text: str) -> bool:
    """Whether a field is a number, perhaps with the unit of a capacity, a voltage or a resistance."""
    return is_number(re.sub(r"(?i)m?(ah|v|ohms?|Ω)\s*$", "", text))


def tidy(text: pl.Series) -> pl.Series:
    """The fields without padding and full-width characters. Those such as `n/a` or `-` become null."""
    text = text.str.normalize("NFKC").str.strip_chars(" \t\n\"'\x00\u200b\ufeff")
    return text.set(text.str.contains(_BLANK).fill_null(False), None)


def _number_and_unit(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Each field's number as text, and any unit after it. `(5)` and `5-` are negative."""
    text = tidy(text).str.replace_all("[−–]", "-").str.replace_all(r"(\d)[ '’](\d{3})", "$1$2")
    text = text.str.replace(r"^\((.*)\)$|^([\d.,]+)-$", "-$1$2")
    parts = text.str.extract_groups(r"^([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*([^\d\s:/-]\D*)?$")
    return parts.struct.field("1"), parts.struct.field("2")


def decimal_mark(columns: Iterable[pl.Series]) -> str | None:
    """The decimal mark that these columns show; None if they show neither point nor comma, or both."""
    evident = {mark for column in columns for mark in _evident_marks(_number_and_unit(column.head(_SAMPLE_ROWS))[0])}
    return evident.pop() if len(evident) == 1 else None


def _evident_marks(number: pl.Series) -> set[str]:
    """The marks that stand where no thousands separator could: `3,5` shows a decimal comma, but `3,500` does not."""
    return {m for m in ".," if (number.str.contains(rf"\{m}\d*([eE].*)?$") & ~_has_thousands(number, m)).any()}


def _has_thousands(number: pl.Series, separator: str) -> pl.Series:
    return number.str.contains(_GROUPED.format(mark=separator, other=",.".replace(separator, ""))).fill_null(False)


def to_floats(
    text: pl.Series, header: str, *, decimal: str | None, fallback: str | None, units: Units, factor: float
) -> tuple[pl.Series, bool]:
    """The fields in cellsift's unit, with null for one that is no number; and whether they have a decimal comma.

    `decimal` is the mark that the user set, if any. Otherwise the column's own numbers decide, and then the `fallback`
    from the rest of the file. `units` has the factor of each unit that may follow a number, as in `2150 mAh`, and
    `factor` is that of the header's unit, for the numbers without one.
    """
    # Beside 900 mAh, 2.310 mAh has a thousands separator.
    if not decimal and factor < 1 and "mah" in units and text.str.contains(r"^\s*\d{3}\s*$").any():
        fallback = fallback or (None if decimal_mark([text]) or not _has_thousands(text, ".").any() else ",")
    if decimal != "," and fallback != ",":
        quick = text.cast(pl.Float64, strict=False)
        if quick.null_count() == text.null_count() or not text.str.contains(r"\d").any():
            return scaled(quick, factor), False
    number, unit = _number_and_unit(text)
    evident = _evident_marks(number)
    mark = decimal or (next(iter(evident)) if len(evident) == 1 else fallback)
    if len(evident) == 2 and not decimal:  # typed by hand, now one way and now the other
        number, mark = number.str.replace(r"^([-+]?\d*),(\d+)$", "$1.$2"), "."
    if mark is None and (commas := number.filter(number.str.contains(",", literal=True))).len():
        if factor < 1:
            cause = "{value:quoted} under {header:quoted} may have a decimal comma or a thousands separator"
            remedy = 'Set {@read.decimal} to "," or "."'
            raise InputError("ambiguous-comma", cause, remedy, value=commas[0], header=header)
        mark = ","  # no cell has thousands of volts, amperes or ampere-hours
    mark = mark or "."
    other = "." if mark == "," else ","
    grouped = _has_thousands(number, other)
    # A lone point in 3.812 V is a decimal one. In a column that also holds 990, 1.020 is a thousand and twenty.
    if factor >= 1 and not decimal and not evident and other == "." and not number.str.contains(r"^-?\d{3}$").any():
        grouped = grouped & number.str.contains(r"\..*[.,]")
    number = number.str.replace_all(other, "", literal=True).zip_with(grouped, number)
    values = number.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False)
    spellings = unit.drop_nulls().unique().head(_MAX_UNITS)
    result = scaled(values, factor)
    if spellings.len():
        factors = pl.Series([units.get(unit_key(spelling)) for spelling in spellings], dtype=pl.Float64)
        unit_factor = unit.replace_strict(spellings, factors, default=None) * (-1 if factor < 0 else 1)
        if factor == 1 and "mah" in units and factors.unique().to_list() == [units["mah"]]:
            # Typed by hand, only some have their unit. A bare number of the same size is in mAh too.
            alike = (values / values.filter(unit.is_not_null()).median()).is_between(0.03, 30)
            result = scaled(values, units["mah"]).zip_with(alike, result)
        result = (values * unit_factor).zip_with(unit.is_not_null(), result)
    return result, mark == ","


def agreeing(values: pl.Series, text: pl.Series, header: str) -> pl.Series:
    """The values of a column that people have typed, in which `1,200` is read as fits the rest: as 1.2 or as 1200."""
    if not (values * ALIKE_RATIO < (values.max() or 0)).any():
        return values
    number = _number_and_unit(text)[0]
    has_three_decimals = number.str.contains(r"[.,]\d{3,}$")
    usual = values.filter(~has_three_decimals & (values > 0)).quantile(0.5, "higher") or 0
    odd = (number.str.contains(r"^[1-9]\d{0,2}[.,]\d{3}$") & (values * ALIKE_RATIO < usual)).fill_null(False)
    marks_decimals = "," in _evident_marks(number) or not number.str.contains(",").any()
    is_style = marks_decimals and 2 * has_three_decimals.sum() > number.count()
    if is_style or not odd.any():
        return values
    if (1000 * values.filter(odd) < ALIKE_RATIO * usual).all():
        return (1000 * values).round(9).zip_with(odd, values)
    cause = "{value:quoted} under {header:quoted} may be {small:g} or {large:g}, and neither is like the other values"
    remedy = 'Write it without a thousands separator, or set {@read.decimal} to "," or "."'
    large = int(re.sub(r"\D", "", number.filter(odd)[0]))
    facts = {"value": text.filter(odd)[0], "header": header, "small": large / 1000, "large": large}
    raise InputError("ambiguous-comma", cause, remedy, **facts)


def scaled(values: pl.Series, factor: float) -> pl.Series:
    """The values times the factor."""
    if factor == 1:
        return values
    if abs(factor) >= 1:
        return values * factor
    # Dividing by 1000 turns 3712 mV into exactly the float 3.712, and multiplying by 0.001 may not.
    return pl.Series(values.name, values.to_numpy() / round(1 / factor), nan_to_null=True)

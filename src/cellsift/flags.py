"""The `flags` column: names joined by `|`."""

from collections.abc import Mapping, Sequence

import polars as pl

SAFETY_FLAGS = ("damaged", "low-insulation", "over-discharged", "self-discharge", "high-resistance")
UNFAMILIAR = "unfamiliar"


def has_flag(*names: str, column: str = "flags") -> pl.Expr:
    return pl.col(column).str.contains(rf"(^|\|)({'|'.join(names)})(\||$)").fill_null(False)


def joined_flags(raised: Mapping[str, pl.Expr], earlier: Sequence[pl.Expr] = ()) -> pl.Expr:
    """The `earlier` flags, and then each name whose condition holds; null where there is none."""
    names = [pl.when(condition).then(pl.lit(name)) for name, condition in raised.items()]
    return pl.concat_str([*earlier, *names], separator="|", ignore_nulls=True).replace("", None).alias("flags")


def tidied(text: pl.Expr) -> pl.Expr:
    """Flags as people type them: in capitals, with commas between, or with a space within."""
    words = text.str.to_lowercase().str.replace_all(r"\s*[,;|]\s*", "|").str.strip_chars(" |")
    return words.str.replace_all(r"\b(low|over|self|high)[ _](insulation|discharged?|resistance)", "${1}-${2}")

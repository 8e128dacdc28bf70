"""What a table of cells says of their safety, in whichever role it is given."""

import re

import polars as pl

from cellsift.core.wording import quoted, some
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.numbers import tidy
from cellsift.io.tables.vocabularies import CELLS

CONDITION = pl.Schema({"damaged": pl.Boolean(), "insulation_megaohm": pl.Float64(), "noted_flags": pl.String()})
_YES = ("yes", "y", "true", "1", "1.0", "x", "damaged", "ja", "j", "oui", "si", "sí", "wahr", "是", "有")
_NO = ("no", "n", "false", "0", "0.0", "ok", "good", "intact", "undamaged", "pass", "nein", "non", "falsch", "否", "无")
_UNDECIDED = ("?", "tbd")
_KINDS_OF_DAMAGE = re.compile(r"(is)?(swollen|bulging|leaking|dented|corroded|punctured|vented)|鼓包|漏液")
_ALARMING = r"(?i)^(fail(ed)?|ng|nok|damaged|swollen|leaking|不合格)\.?$"


def condition_of(rows: pl.DataFrame, warnings: list[str]) -> pl.DataFrame:
    """`CONDITION`, row for row."""
    telling = [name for name in rows.columns if _tells_damage(name)]
    verdicts = [_damaged(rows[name], warnings) for name in telling]
    for name, kind in rows.schema.items():
        own = name not in telling and kind == pl.String and not CELLS.knows(name)
        if own and (alarming := rows[name].str.contains(_ALARMING).fill_null(False)).any():
            if verdicts and pl.DataFrame(verdicts).max_horizontal().fill_null(False).filter(alarming).all():
                continue
            warnings.append(
                f"{quoted(rows[name].filter(alarming)[0])} under {quoted(name)} was not taken for damage; "
                "name the column damaged if it is"
            )
    columns = {
        "damaged": pl.max_horizontal(map(pl.lit, verdicts)) if verdicts else None,
        "insulation_megaohm": pl.col("insulation_megaohm") if "insulation_megaohm" in rows.columns else None,
        "noted_flags": tidied(pl.col("flags")) if "flags" in rows.columns else None,
    }
    filled = ((pl.lit(None) if own is None else own).cast(CONDITION[name]).alias(name) for name, own in columns.items())
    return rows.select("cell_id", *filled).drop("cell_id")


def worst_condition() -> list[pl.Expr]:
    """For a cell's several rows."""
    return [pl.col("damaged").max(), pl.col("insulation_megaohm").min(), pl.col("noted_flags").str.join("|")]


def _tells_damage(header: str) -> bool:
    match = CELLS.match(header.removeprefix("intake_").rstrip("_"))
    return (match is not None and match.role == "damaged") or bool(_KINDS_OF_DAMAGE.fullmatch(name_key(header)))


def _damaged(text: pl.Series, warnings: list[str]) -> pl.Series:
    """Anything but a clear no counts as damage: people write `swollen`, `dent` and `?` there."""
    raw = text.str.to_lowercase().str.strip_chars(" .")
    words = raw.set(tidy(raw).is_null() & ~raw.is_in(_UNDECIDED).fill_null(True), "no")
    if (odd := words.filter(~words.is_in([*_YES, *_NO])).unique().sort()).len():
        warnings.append(
            f"{some(map(quoted, odd))} under {quoted(text.name)} counted as damage; "
            "write no, or nothing, for a sound cell"
        )
    return ~words.is_in(_NO)


def tidied(text: pl.Expr) -> pl.Expr:
    words = text.str.to_lowercase().str.replace_all(r"\s*[,;|]\s*", "|").str.strip_chars(" |")
    return words.str.replace_all(r"\b(low|over|self|high)[ _](insulation|discharged?|resistance)", "${1}-${2}")

"""Damage that someone saw and noted in a table."""

import re
from collections.abc import Iterator

import polars as pl

from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.numbers import tidy
from cellsift.io.tables.vocabularies import CELLS
from cellsift.safety.evidence import CellRows, CellsToCheck, Check

_YES = ("yes", "y", "true", "1", "1.0", "x", "damaged", "ja", "j", "oui", "si", "sí", "wahr", "是", "有")
_NO = ("no", "n", "false", "0", "0.0", "ok", "good", "intact", "undamaged", "pass", "nein", "non", "falsch", "否", "无")
_UNDECIDED = ("?", "tbd")
_KINDS_OF_DAMAGE = re.compile(r"(is)?(swollen|bulging|leaking|dented|corroded|punctured|vented)|鼓包|漏液")
_ALARMING = r"(?i)^(fail(ed)?|ng|nok|damaged|swollen|leaking|不合格)\.?$"


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    """1 for a damaged cell and 0 for a sound one, from each column that names damage."""
    frame, damaged = rows.frame, pl.repeat(False, rows.frame.height, eager=True)
    for name in (damage_columns := list(filter(_names_damage, frame.columns))):
        damaged |= (answers := _says_damaged(frame[name], rows.warnings)).fill_null(False)
        yield frame.select("cell_id", value=answers.cast(pl.Float64))
    for name, kind in frame.schema.items():
        if name not in damage_columns and kind == pl.String and not CELLS.knows(name):  # noqa: SIM102
            if (alarming := frame[name].filter(frame[name].str.contains(_ALARMING) & ~damaged)).len():
                cause = "{value:quoted} under {column:quoted} was not taken for damage"
                remedy = "Name the column damaged if it is"
                rows.warnings.append(Message("alarming-word", cause, remedy, value=alarming[0], column=name))


def _names_damage(header: str) -> bool:
    match = CELLS.match(header.removeprefix("intake_").rstrip("_"))
    return (match is not None and match.role == "damaged") or bool(_KINDS_OF_DAMAGE.fullmatch(name_key(header)))


def _says_damaged(text: pl.Series, warnings: list[Message]) -> pl.Series:
    """Anything but a clear no counts as damage: people write `swollen`, `dent` and `?` there."""
    raw = text.str.to_lowercase().str.strip_chars(" .")
    words = raw.set(tidy(raw).is_null() & ~raw.is_in(_UNDECIDED).fill_null(True), "no")
    if (odd := words.filter(~words.is_in([*_YES, *_NO])).unique().sort()).len():
        cause = "{values:some quoted} under {column:quoted} counted as damage"
        remedy = "Write no, or nothing, for a sound cell"
        warnings.append(Message("taken-for-damage", cause, remedy, values=odd, column=text.name))
    return ~words.is_in(_NO)


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    return readings.group_by("cell_id").agg(failed=pl.col("value").max() > 0)


CHECK = Check(Flag.DAMAGED, _judge, _from_table)

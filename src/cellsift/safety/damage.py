"""Damage, a hazard or a prohibition that someone noted in a table.

A column is read by what its header asks. Under a kind of damage, `yes` is the bad answer; under an inspection, `no` is.
Every other text is searched for the words in `hazard_words.py`. A column counts as used only if all of it was
understood. The value of a reading is 1 for a hazard, and 0 for a cell that was found sound.
"""

import re
from collections.abc import Iterator
from enum import Enum, auto

import polars as pl

from cellsift.core.flags import SAFETY_FLAGS, Flag
from cellsift.core.messages import Message
from cellsift.core.wording import quoted
from cellsift.safety.cell_rows import CellRows, TableRole
from cellsift.safety.evidence import CellsToCheck, Check
from cellsift.safety.hazard_words import Says, Topic, is_about_something_else, names_soundness, says

_PROPER_NAMES = re.compile(
    r"\b(by|operator|inspector|technician|tester|name|supplier|seller|vendor|customer|brand|make|manufacturer|model|"
    r"colou?r|file|url|link|serial|barcode)\b"
)
_NO_QUESTION = re.compile(
    r"\b(date|time|id|photos?|zone|location|shelf|needed|required|due|done|pending|protect\w+|temp\w*|volt\w*)\b"
    r"|\bin (a |the )?(fire ?(safe|proof)|safe(ty)? (box|bag|cabinet|store)|safe\W*$)"  # where it is kept
)
_TROUBLE = re.compile(r"\b(issues?|problems?|anomal\w+|concerns?|abnormal\w*|flaws?|shorts?|mangel)\b")
_EXAMINATION = re.compile(r"\b(test|check|inspect|prufung)")
_INSPECTION = re.compile(
    r"\b(insp(ection)?|visual|qc|qa|hi ?pot|safety|integrity|sicht\w+|p(ass)? ?/ ?f(ail)?|ok ?/ ?n\w+)\b|外观"
    r"|\b(physical|cosmetic|mechanical|external|exterior|appearance|condition|incoming) (check|exam)"
    r"|\b(cas(e|ing)|can|body|pouch|wrap\w*|sleeve|terminals?|seal|insulator) (check|exam)"
    r"|^(keep|keeper|keep (it|cell))\W*$"
)
_PAPERWORK = re.compile(r"\b(upload\w*|sync\w*|export\w*|import|backup|print\w*|e ?mail\w*)\b")
_BARE_FAILURE = r"(?i)^\W*(fail(ed|ure)?|error|rejected|bad|nok|ng)\W*$"
_REMARKS = re.compile(r"note|comment|remark|observ|condition|status|result|bemerk|zustand|备注")
_TOPICS = {
    Topic.SOURCE: r"^(cell |pack )?(source|origin|donor|device|salvaged|harvested|herkunft)( (pack|device|from))?$",
    Topic.BUSINESS: r"\b(invoice|payment|order|price|cost|planned|intended|project|application|destination|listing)\b",
}
_NOTES_QUOTED = 5  # in a warning
_TIMES_USUAL = 5  # our own choice: a measured swelling or leakage current this far above the lot's is damage
_HAZARDS = (Says.HAZARD, Says.HEAT)


class _Asks(Enum):
    """What a header asks."""

    DAMAGED = auto()
    PASSED = auto()
    EITHER = auto()  # under "Leak test", yes may mean that it leaks, or that it passed
    NOTHING = auto()


def _what_it_asks(header: str, meaning: str | None) -> _Asks:
    if meaning:
        return {"damaged": _Asks.DAMAGED, "passed": _Asks.PASSED}.get(meaning, _Asks.NOTHING)
    if _NO_QUESTION.search(header) or re.search(_TOPICS[Topic.BUSINESS], header) or is_about_something_else(header):
        return _Asks.NOTHING
    if (says(header) in _HAZARDS and not re.search(r"(pass|ok) ?/", header)) or (
        _TROUBLE.search(header) and not _REMARKS.search(header)
    ):
        return _Asks.EITHER if _EXAMINATION.search(header) else _Asks.DAMAGED
    return _Asks.PASSED if names_soundness(header) or _INSPECTION.search(header) else _Asks.NOTHING


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    yield from _from_flags_and_route(rows)
    for name in rows.text_columns():
        header, meaning = rows.header_words(name), rows.meaning(name)
        if meaning or _REMARKS.search(header) or not _PROPER_NAMES.search(header):
            yield _from_column(rows, name, _what_it_asks(header, meaning))


def _from_column(rows: CellRows, name: str, asks: _Asks) -> pl.DataFrame:
    fields = rows.frame[name]
    # Long numbers say nothing here, and without them a column of serial numbers or dates is a few texts.
    shapes = fields.fill_null("").str.replace_all(r"\d{2,}", "99")
    if asks is _Asks.NOTHING and not rows.meaning(name) and _PAPERWORK.search(rows.header_words(name)):
        shapes = shapes.str.replace(_BARE_FAILURE, "")  # it was not the cell that failed
    topic = next((topic for topic, words in _TOPICS.items() if re.search(words, rows.header_words(name))), Topic.CELL)
    said = shapes.replace_strict({text: says(text, topic).value for text in shapes.unique()}, return_dtype=pl.Int64)

    def any_of(*answers: Says) -> pl.Series:
        return said.is_in([answer.value for answer in answers])

    bad, sound, yes, no = any_of(*_HAZARDS), any_of(Says.ALL_WELL), any_of(Says.YES), any_of(Says.NO)
    if asks is _Asks.DAMAGED:
        bad, sound = bad | yes | any_of(Says.CROSS), sound | no | any_of(Says.NOTHING)
        bad |= _taken_for_damage(rows, name, ~(bad | sound), answered=bool(sound.any()) or name == "damaged")
    elif asks is _Asks.PASSED:
        crossed = (fields.str.to_lowercase() == "x").fill_null(False)  # beside other ticks, an x fails the cell
        bad |= no | any_of(Says.CROSS) | (crossed & ((yes | sound) & ~crossed).any())
        sound |= yes
    elif asks is _Asks.EITHER and yes.any() and no.any():  # most cells are sound
        bad |= no if no.sum() < yes.sum() else yes
    is_remarks = asks is _Asks.NOTHING and (rows.meaning(name) or _REMARKS.search(rows.header_words(name)))
    if (bad | sound | (any_of(Says.NOTHING) & bool(is_remarks))).all() and (is_remarks or asks is not _Asks.NOTHING):
        rows.used.add(name)
    elif is_remarks:
        unread = rows.frame.select("cell_id", note=fields).filter(~(bad | sound | any_of(Says.NOTHING)))
        notes = [f"{cell_id} {quoted(note)}" for cell_id, note in unread.head(_NOTES_QUOTED).rows()]
        more = unread.height - len(notes)
        rows.unread[rows.header(name)] = ", ".join(notes) + f" and {more:,} more" * bool(more)
    heat = bad & (any_of(Says.HEAT) | (asks is _Asks.DAMAGED and says(rows.header_words(name)) is Says.HEAT))
    flag = pl.when(heat).then(pl.lit(Flag.OVERHEATED.value)).otherwise(pl.lit(Flag.DAMAGED.value))
    readings = rows.readings(name, bad.cast(pl.Float64)).with_columns(text=fields, flag=flag, stated=heat)
    return readings.filter(bad | (sound & bool(is_remarks or asks is not _Asks.NOTHING)))


def _taken_for_damage(rows: CellRows, name: str, unclear: pl.Series, *, answered: bool) -> pl.Series:
    """Which unclear fields under a kind of damage count. People write `slight` and `?` there, or a measurement."""
    fields = rows.frame[name]
    numbers = fields.str.replace(",", ".").cast(pl.Float64, strict=False).abs()
    measured_far_above = (numbers > _TIMES_USUAL * numbers.fill_null(0).median()).fill_null(False)  # type: ignore[operator]
    taken = unclear & ((numbers.is_null() & answered) | measured_far_above)
    if taken.any():
        cause = "{values:some quoted} under {column:quoted} counted as damage"
        facts = {"values": fields.filter(taken).unique().sort(), "column": rows.header(name)}
        rows.warnings.append(Message("taken-for-damage", cause, "Write no, or nothing, for a sound cell", **facts))
    return taken


def typed_flags() -> pl.Expr:
    """The column `flags` in cellsift's spelling. People type capitals, commas, and a space for the hyphen."""
    words = pl.col("flags").str.to_lowercase().str.replace_all(r"\s*[,;|]\s*", "|").str.strip_chars(" |")
    return words.str.replace_all(r"\b(low|over|self|high)[ _](insulation|discharged?|resistance)", "${1}-${2}")


def _from_flags_and_route(rows: CellRows) -> Iterator[pl.DataFrame]:
    """A safety flag counts as it stands, and an unknown word as damage. So does a route to quarantine."""
    flagged = pl.Series([], dtype=pl.String)
    if "flags" in rows.frame.columns:
        rows.used.add("flags")
        typed = (
            rows.frame.select("cell_id", text="flags", word=typed_flags().str.split("|")).drop_nulls().explode("word")
        )
        flags = {word: _flag_for(word) for word in typed["word"].unique()}
        typed = typed.with_columns(flag=pl.col("word").replace_strict(flags, default=None, return_dtype=pl.String))
        yield (stated := typed.drop_nulls("flag").drop("word").with_columns(column=pl.lit("flags"), stated=True))
        flagged = stated["cell_id"]
    if "route" in rows.frame.columns and rows.role is not TableRole.PLANNED:
        held = rows.frame.filter(
            pl.col("route").str.to_lowercase() == "quarantine", ~pl.col("cell_id").is_in(flagged.implode())
        )
        yield held.select("cell_id", column=pl.lit("route"), text="route", stated=True)


def _flag_for(word: str) -> str | None:
    if word in set(Flag):
        return word if word in SAFETY_FLAGS else None
    if says(word) in (Says.NOTHING, Says.NO, Says.ALL_WELL):
        return None
    return (Flag.OVERHEATED if says(word) is Says.HEAT else Flag.DAMAGED).value


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    return readings.with_columns(failed=pl.col("value") > 0)


CHECK = Check(Flag.DAMAGED, "", _judge, _from_table)

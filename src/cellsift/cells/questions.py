"""The doubts that hold a cell, how each is put as a question, and the file in which people answer."""

import hashlib
from collections.abc import Sequence
from enum import StrEnum
from typing import Self

import polars as pl

from cellsift.cells.observations import Observations, Quantity, observed
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import quoted, some
from cellsift.io.discovery import Input
from cellsift.io.reading import read_cell_tables
from cellsift.io.tables.headers import without_meaning

QUESTIONS_FILE = "questions.csv"
HARMLESS, HAZARD = "harmless", "hazard"
ASK_EACH, YES, NO, SAME_CELLS, OTHER_CELLS = "ask each", "yes", "no", "same cells", "other cells"
ONE_PACK, SEPARATE_PACKS = "one pack", "separate packs"
MEASURED, NOMINAL, TAKEN = "measured", "nominal", "taken"
_EITHER = (HARMLESS, HAZARD)
QUESTIONS = pl.Schema({
    "question_id": pl.String(),
    "doubt": pl.String(),
    "question": pl.String(),
    "cells": pl.List(pl.String()),
    "choices": pl.List(pl.String()),
})  # fmt: skip
_MOST_LISTED = 1000  # ids in one field; our own choice: Excel cuts a field off at 32,767 characters
MOST_QUOTED = 200  # characters of a note
_ID_DIGITS = 12  # with a million questions, two share an id in one stock of five hundred


class Doubt(StrEnum):
    """A kind of question: its wording, its answers, and the flag that the answer `hazard` raises.

    In the wording, `column` is a header, or as `what` a finding in cellsift's own words. `text` and `note` are the
    entry that raised it, and `texts` all such entries.
    """

    wording: str
    choices: tuple[str, ...]
    flag: Flag

    def __new__(
        cls, code: str, wording: str = "", choices: tuple[str, ...] = _EITHER, flag: Flag = Flag.DAMAGED
    ) -> Self:
        doubt = str.__new__(cls, code)
        doubt._value_, doubt.wording, doubt.choices, doubt.flag = code, wording, choices, flag
        return doubt

    NOTE = "note", "A note says {note}. Is that harmless, or a hazard?"
    ENTRY = "entry", "{column} says {note}. Is that harmless, or a hazard?"
    COLUMN = (
        "column",
        "The column {column} is not understood. It says {texts}. Is all of that harmless, or a hazard?",
        (*_EITHER, ASK_EACH),
    )
    UNKNOWN_VOLTAGE = (
        "unknown-voltage",
        "{column} has {texts}. As a cell's voltage, that is beyond its limits. Is it harmless, or a hazard?",
    )
    UNKNOWN_FALL = (
        "unknown-fall",
        "{column} has {texts}. That may show a cell that loses its voltage. Is it harmless, or a hazard?",
        _EITHER,
        Flag.SELF_DISCHARGE,
    )
    ODD_NUMBER = (
        "odd-number",
        "Under {column}, {texts} is far from the rest. Is it harmless, or a hazard?",
    )
    OTHER_CAPACITY = (
        "other-capacity",
        "{column} was not used, and has {texts}. Is that a measured capacity, a nominal one, or harmless otherwise?",
        (MEASURED, NOMINAL, HARMLESS),
    )
    IN_USE = (
        "in-use",
        "{column} is filled for only some cells: {texts}. Are those taken, as by a pack or a buyer, or is it harmless?",
        (TAKEN, HARMLESS),
    )
    UNREAD = "unread", "{text}. Is that harmless, or a hazard?"
    CHARGE_LOST = (
        "charge-lost",
        "One charge took {texts}. So does a cell with an inner leak. Is it harmless, or a hazard?",
        _EITHER,
        Flag.SELF_DISCHARGE,
    )
    WEAK_IN_LOG = (
        "weak-in-log",
        "The capacity passes, but by a partial charge or discharge it is only about {texts}. Does that one count?",
        (YES, NO),
    )
    LOGGED_ALARM = "logged-alarm", "A log says {column}. Is that harmless, or a hazard?"
    ODD_LOG = "odd-log", "A log shows {what}. Is that harmless, or a hazard?"
    BARE_DATES = (
        "bare-dates",
        "Only a date, such as {column}, stands over some numbers. Are they voltages, or harmless otherwise?",
        ("voltages", HARMLESS),
    )
    TEMPERATURE_UNIT = (
        "temperature-unit",
        "{column} has no unit, and {texts} would be too hot in °C. Which unit is it?",
        ("celsius", "fahrenheit", "kelvin"),
    )
    LOGGED_TEMPERATURE = (
        "logged-temperature",
        "In a log, {column} has no unit, and would be too hot in °C. It is harmless only in another unit. Is it?",
        _EITHER,
        Flag.OVERHEATED,
    )
    UNKNOWN_SENSOR = (
        "unknown-sensor",
        "In a log, {column} reaches {texts}. That is harmless if it is no sensor on the cell. Is it?",
        _EITHER,
        Flag.OVERHEATED,
    )
    TEMPERATURE_JUMP = (
        "temperature-jump",
        "In a log, the temperature jumps at once to or from {texts}, as a sensor's may in frost or at its start. That "
        "is harmless if the cells were not hot. Is it?",
        _EITHER,
        Flag.OVERHEATED,
    )
    HOTTER = "hotter", "At {texts}, it ran far hotter than the others. Is that harmless?", _EITHER, Flag.OVERHEATED
    ALL_HIGH = (
        "all-high",
        "{texts} is too much for a sound cell of this size. That is harmless if most of it is in the contacts. Is it?",
        _EITHER,
        Flag.HIGH_RESISTANCE,
    )
    HIGH_VOLTAGE = (
        "high-voltage",
        "These cells stayed at up to {text}, above the usual end of charge. That is harmless only if their type is "
        "rated for it. Is it?",
        _EITHER,
        Flag.OVERCHARGED,
    )
    ABOVE_LFP = (
        "above-lfp",
        "Most of the lot rests where LFP does, but these rest at {texts} a cell. LFP would be overcharged there. That "
        "is harmless only if they are of another chemistry. Is it?",
        _EITHER,
        Flag.OVERCHARGED,
    )
    OTHER_KIND = (
        "other-kind",
        "{note} does not name a lithium-ion or sodium-ion cell, and no other kind can be judged. That is harmless "
        "only if the cell is one after all. Is it?",
    )
    SERIES = "series", "The modules show {text}. How many cells does each have in series?", ()
    UNREAD_TAP = (
        "unread-tap",
        "There are no sound readings of {texts}. Measure by hand: is it harmless, or a hazard?",
        _EITHER,
        Flag.OVER_DISCHARGED,
    )
    DEAD_CELL = (
        "dead-cell",
        "The module rests at {texts}, as if one of its cells were dead. Measure each cell by hand: is it harmless, "
        "or a hazard?",
        _EITHER,
        Flag.OVER_DISCHARGED,
    )
    UNMEASURED_TAPS = (
        "unmeasured-taps",
        "These modules rest at {texts}. So would a fuller one with a dead cell. Measure their cells by hand, and note "
        "any dead one. Are the others harmless?",
        _EITHER,
        Flag.OVER_DISCHARGED,
    )
    IMBALANCE = (
        "imbalance",
        "Cells in series lie far apart in charge: {texts}. That is harmless if the low one is only out of balance, and "
        "keeps its charge. Is it?",
        _EITHER,
        Flag.DRIFTING,
    )
    SEVERAL_PACKS = (
        "several-packs",
        "{text} name their cells alike. Are they logs of one pack, or of separate packs? To join them, answer and "
        "screen again.",
        (ONE_PACK, SEPARATE_PACKS),
    )
    IMPOSSIBLE_DATE = "impossible-date", "The date {text} cannot be true. It is harmless if it is only a slip. Is it?"
    IMPOSSIBLE_VOLTAGE = (
        "impossible-voltage",
        "No cell of this lot can have {texts}. That is harmless only as a slip. Is it? For a larger module, state "
        "cells_in_series in its table.",
        _EITHER,
        Flag.OVERCHARGED,
    )
    LOOSE_WIRE = (
        "loose-wire",
        "In its log, the voltage of {note} dropped at once and jumped back. That is harmless if a sense wire was "
        "loose. Measure the cell by hand: is it?",
        _EITHER,
        Flag.OVER_DISCHARGED,
    )
    VOLTAGE_FALL = (
        "voltage-fall",
        "The voltage fell: {texts}. That is harmless if the cell was charged or discharged between the readings, or "
        "one is a slip. Is it?",
        _EITHER,
        Flag.SELF_DISCHARGE,
    )
    SLOW_FALL = (
        "slow-fall",
        "The voltage fell: {texts}. That is harmless only if those dates are right. Is it?",
        _EITHER,
        Flag.SELF_DISCHARGE,
    )
    CHEMISTRY = "chemistry", "{text}. Which chemistry are these cells?", tuple(CHEMISTRIES)
    SOH_DISAGREES = (
        "soh-disagrees",
        "The capacity passes, but the SOH beside it is below the limit: {texts}. Is the capacity right?",
        (YES, NO),
    )
    CAPACITY_ROSE = (
        "capacity-rose",
        "No cell gains so much capacity: {texts}. A test or an id was wrong. Is the higher capacity right?",
        (YES, NO),
    )
    CAPACITY_FELL = (
        "capacity-fell",
        "No sound cell fades so fast: {texts}. That is harmless if the tests differ, or one is a slip. Is it?",
    )
    AS_LABELLED = (
        "as-labelled",
        "These cells all have exactly their nominal capacity. Was that measured, and not copied from the label?",
        (YES, NO),
    )
    FOREIGN_CAPACITY = (
        "foreign-capacity",
        "Another lot has the same ids. Is {text} the capacity of this lot's cell?",
        (YES, NO),
    )
    WAS_FULL = (
        "was-full",
        "These discharges start at {texts}, which does not show that the cell was full. Was it?",
        (YES, NO),
    )
    WHICH_LOT = "which-lot", "The list of capacities names several lots with the same ids. Which is this one?", ()
    STRAY_HAZARD = (
        "stray-hazard",
        "{text}, but no cell has that id. Answer with the id that was meant, or with harmless if it is of another lot.",
        (),
    )
    NAMED_BY_OTHER = "named-by-other", "Another row names these cells: {note}. Is that harmless, or a hazard?"
    NAMESAKE = (
        "namesake",
        "The lot {note} has cells with such ids. Are they the same cells, or other cells?",
        (SAME_CELLS, OTHER_CELLS),
    )
    SPELLINGS = (
        "spellings",
        "These ids may be two names for one cell: {texts}. Are they the same cells, or other cells?",
        (SAME_CELLS, OTHER_CELLS),
    )
    OTHER_RESULTS = (
        "other-results",
        "In {text}, cells with such ids are not fit for use. That is harmless if they are other cells. Is it?",
    )
    HELD_BY_HAND = "held-by-hand", "Put on hold: {note}. What did the check show: harmless, or a hazard?"
    HELD_BEFORE = "held-before", "A table has it on hold ({text}). Is that harmless, or a hazard?"

    def id_of(self, subject: str) -> str:
        """The id of the question on this subject. Answers are stored under it, so the formula must never change."""
        letter = OF_WORDS if self in ABOUT_WORDS else "Q"
        return letter + hashlib.sha256(f"{self.value}\0{subject}".encode()).hexdigest()[:_ID_DIGITS]

    def ids_of(self, subjects: pl.Series) -> pl.Series:
        ids = {subject: self.id_of(subject) for subject in subjects.unique()}
        return subjects.replace_strict(ids, return_dtype=pl.String).alias("question_id")


# What words mean holds for every lot. Any other answer holds only for the lot that it was asked of.
ABOUT_WORDS = (Doubt.NOTE, Doubt.ENTRY, Doubt.COLUMN)
OF_WORDS = "W"  # how their ids begin


def answers_of(observations: Observations) -> pl.DataFrame:
    """For each `question_id`, the `answer` in lower case and its source, `answered_by`. `hazard` beats any other."""
    if not observations.has(Quantity.ANSWER):
        return pl.DataFrame(schema={"question_id": pl.String, "answer": pl.String, "answered_by": pl.Int64})
    answer = pl.col("text").str.to_lowercase().str.strip_chars(" .!")
    answers = observations.of(Quantity.ANSWER).select(question_id="code", answer=answer, answered_by="first_source")
    return answers.sort(pl.col("answer") == HAZARD, "answered_by", "answer").unique("question_id", keep="last")


def answer_by_id(observations: Observations) -> dict[str, str]:
    return dict(answers_of(observations).select("question_id", "answer").iter_rows())


def questions_of(doubts: pl.DataFrame) -> pl.DataFrame:
    """The `QUESTIONS`, from findings with a `question_id`."""
    if doubts.is_empty():
        return QUESTIONS.to_frame()
    grouped = doubts.sort("cell_id", "column", "text", "question_id").group_by("question_id", maintain_order=True)
    asked = grouped.agg(
        pl.first("doubt", "column", "choices"),
        cells=pl.col("cell_id").unique(maintain_order=True),
        texts=pl.col("text").fill_null("").unique(maintain_order=True),
    )
    rows = []
    for question_id, code, column, choices, cells, texts in asked.iter_rows():
        doubt = Doubt(code)
        listed = some(map(quoted, texts) if doubt is Doubt.COLUMN else texts)
        note = quoted(texts[0], MOST_QUOTED) if texts[0] else "nothing"
        question = doubt.wording.format(
            column=quoted(without_meaning(column or "")), what=column, text=texts[0], note=note, texts=listed
        )
        rows.append((question_id, code, question, cells, choices or list(doubt.choices)))
    return pl.DataFrame(rows, QUESTIONS, orient="row")


def to_answer(questions: pl.DataFrame) -> pl.DataFrame:
    """questions.csv."""
    more = pl.col("cells").list.len().cast(pl.Int64) - _MOST_LISTED
    cells = pl.col("cells").list.head(_MOST_LISTED).list.join("|")
    return questions.select(
        "question_id",
        "question",
        cells=pl.concat_str(cells, pl.when(more > 0).then(pl.format(" and {} more", more)), ignore_nulls=True),
        choices=pl.col("choices").list.join("|"),
        answer=pl.lit(None, pl.String),
    )


def answers_in(item: Input, options: ReadOptions) -> Observations | None:
    """The answers in a file of questions; None if it is no such file."""
    as_ids = ReadOptions(columns={"cell_id": "question_id"}, encoding=options.encoding)
    try:
        tables = read_cell_tables(item, as_ids)
    except InputError:
        return None
    columns = [table.whole().rename(str.lower) for table in tables]
    if not all("answer" in table for table in columns):
        return None
    rows = pl.concat(table.select(code="cell_id", text="answer") for table in columns).drop_nulls()
    return observed(Quantity.ANSWER, rows, file=item.name)


def read_answers(items: Sequence[Input], options: ReadOptions) -> Observations:
    found = []
    for item in items:
        if (answers := answers_in(item, options)) is None:
            cause = "it cannot be read as a table with the columns question_id and answer"
            raise InputError("not-answers", cause, f"Fill in the {QUESTIONS_FILE} of the results", place=item.given)
        found.append(answers)
    return Observations.joined(found)


def refuse_unusable_answers(answers: Observations, still_open: pl.DataFrame) -> None:
    """An answer that leaves its question open is none of its choices."""
    unusable = answers.of(Quantity.ANSWER).join(still_open, left_on="code", right_on="question_id")
    unusable = unusable.filter(pl.col("text").str.to_lowercase() != ONE_PACK)  # it takes effect in the next screening
    for file, question_id, answer, choices in unusable.select("file", "code", "text", "choices").iter_rows():
        cause, remedy = "{answer:quoted} is no answer to the question {question_id}", "Write one of: {choices}"
        facts = {"answer": answer, "question_id": question_id, "choices": ", ".join(choices)}
        raise InputError("bad-answer", cause, remedy, **facts, **({"place": file} if file else {}))
